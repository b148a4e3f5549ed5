"""Folders of parts that earlier releases began."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxdemog as jd
from jaxdemog.forces import Constant, Function

SAVED = Path(__file__).with_name("saved") / "parts-format-1"


def level(x, rate):
    return rate + 0 * x


@pytest.mark.parametrize(
    ("name", "model"), [("law", Constant(0.1)), ("function", Function(level, {"rate": 0.1}, positive=["rate"]))]
)
def test_a_run_of_format_1_resumes(name, model, tmp_path):
    if name == "function" and sys.version_info[:2] != (3, 13):
        pytest.skip("format 1 knows a function by its bytecode, and this folder is from Python 3.13")
    folder = shutil.copytree(SAVED / name, tmp_path / name)
    result = jd.fit_in_parts(model, SAVED / "counts.parquet", "area", folder, part_size=2)
    np.testing.assert_allclose(result[["area", "rate"]], [[1, 0.1], [2, 0.2], [3, 0.3]])
    with pytest.raises(jd.InputError, match="different model"):
        jd.fit_in_parts(model.replace(rate=0.2), SAVED / "counts.parquet", "area", folder, part_size=2)
