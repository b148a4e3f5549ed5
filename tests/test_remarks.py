"""Every remark has a code that the manual lists, names what the user wrote, and is said once."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd
from jaxdemog.forces import Constant, Hadwiger, Piecewise
from tests.manual import ROOT

SHORT = Piecewise([0, 40], [0.01])


def test_the_manual_lists_every_code():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("jaxdemog/**/*.py"))
    used = set(re.findall(r'(?:\bremark|_remark_once)\(\s*"([\w-]+)",', source))
    assert used == set(re.findall(r"`([\w-]+)`", (ROOT / "docs/remarks.md").read_text("utf-8").partition("## ")[2]))
    assert not re.findall(r'(?<!def )\bremark\(\s*+(?!"[a-z-]+",).*', source)


def test_a_remark_knows_its_code_its_populations_and_the_users_line():
    counts = pd.DataFrame({"area": ["a", "b"], "events": [5.0, 0.0], "exposure": 100.0})
    with pytest.warns(jd.Remark) as said:
        jd.fit(Constant, counts, "area")
    (remark,) = (pickle.loads(pickle.dumps(warning.message)) for warning in said)
    assert (remark.code, remark.populations["area"].tolist(), said[0].filename) == ("boundary", ["b"], __file__)
    assert str(remark).startswith("At a boundary")


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: jd.measures.life_table(Piecewise([0, 60], [0.01]) + Constant(0.01), [0.0, 70.0]), "mortality"),
        (lambda: jd.reproduction.two_sex(*[Hadwiger(1.0, 28.0, 5.0), SHORT] * 2), "mortality"),
        (
            lambda: jd.projection.project(
                jd.models.age(0.1, 0.01, parities=1), np.ones(50), 1, men=np.ones(50), male_model=SHORT
            ),
            "male_model",
        ),
    ],
)
def test_a_force_is_called_what_the_user_called_it_and_only_once(call, name):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", jd.Remark)
        call()
    (text,) = (str(warning.message) for warning in said)
    assert f"`{name}`" in text
