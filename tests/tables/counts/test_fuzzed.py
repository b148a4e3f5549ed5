"""Whatever a file holds, it is read or refused with a message."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxdemog as jd
from jaxdemog._tables.counts.age_labels import read_labels
from tests.tables.counts.test_exports import CUBES

SAMPLES = [*CUBES, *(path.read_bytes() for path in sorted(Path(__file__).parents[1].glob("published/*.[ct]*")))]
_FIELDS = (
    "age|year|sex|deaths|exposure|rate|qx|value|population|Total|F|Male|2020|2021|31.12.2020|0|1|5|15|20|0.5|1,5|-3|"
    '1e400|15-19|20-24|85+|<1|(14, 19]|Y20:20|..|:|-|||"|a"b|label_0|Unnamed: 0|age_width|thousands'
)
_WORDS = "0|1|4|15|19|20|999|1.5|²|٣|-|+|<|(|]|,|:|Y|_GE|to|under|over|years|total|inf| "
FIELDS, WORDS = (st.sampled_from(texts.split("|")) for texts in (_FIELDS, _WORDS))
OPTIONS = st.sampled_from(
    [{}, {}, {}, {"per": 1000}, {"holds": "qx"}, {"stock": "end", "age_at": "year-end"}, {"tfr": 2}]
)


@pytest.fixture
def _remedies_work():
    """No remedy can mend such files."""


def read_or_refuse(folder, content, options):
    (path := folder.getbasetemp() / "fuzzed").write_bytes(content)
    with contextlib.suppress(jd.InputError):
        counts = jd.read_counts(path, **options)
        assert len(counts)
        assert np.all(counts.get("age_width", 1) > 0)


@settings(max_examples=300)
@given(st.integers(1, 5).flatmap(lambda n: st.lists(st.lists(FIELDS, min_size=n, max_size=n + 1), max_size=6)), OPTIONS)
@example(rows=[["age", "2020", "31.12.2020"], ["20", "1", "2"]], options={})
@example(rows=[["age", "births"], ["+0", "1"], ["", "1"]], options={})
def test_any_fields(tmp_path_factory, rows, options):
    read_or_refuse(tmp_path_factory, "\n".join(";".join(row) for row in rows).encode(), options)


@settings(max_examples=300)
@given(st.sampled_from(SAMPLES), st.lists(st.tuples(st.floats(0, 1), st.integers(0, 40), FIELDS), max_size=3), OPTIONS)
def test_any_damage(tmp_path_factory, content, changes, options):
    for share, cut, field in changes:
        at = int(share * min(len(content), 600))
        content = content[:at] + field.encode() + content[at + cut :]
    read_or_refuse(tmp_path_factory, content, options)


@settings(max_examples=300)
@given(st.lists(st.lists(WORDS, max_size=5).map("".join), min_size=1, max_size=4, unique=True))
def test_any_age_labels(tmp_path_factory, labels):
    assert len(read_labels(labels)) == len(labels)
    text = "age;deaths;exposure\n" + "".join(f"{label};1;10\n" for label in labels)
    read_or_refuse(tmp_path_factory, text.encode(), {})
