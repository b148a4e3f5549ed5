"""Folders of parts that earlier releases began."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxdemog as jd
from jaxdemog._results import folders
from jaxdemog.forces import Constant, Function, Law, parameter

pytestmark = pytest.mark.slow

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


def law_times(factor):
    class Level(Law):
        rate: float = parameter(above=0.0)

        def hazard(self, x):
            return factor * self.rate + 0 * x

        def guesses(self, seen):
            return [{"rate": seen.rate()}]

    Level.__qualname__ = "Level"
    return Level


def function_times(factor):
    def level(x, rate):
        return factor * rate + 0 * x

    return Function(level, {"rate": 0.1}, positive=["rate"])


@pytest.mark.parametrize(("name", "times"), [("law", None), ("function", function_times), ("own-law", law_times)])
def test_a_run_of_format_2_resumes_unless_the_code_has_changed(name, times, tmp_path):
    folder = shutil.copytree(SAVED.with_name("parts-format-2") / name, tmp_path / name)
    first = (folder / "part-000000.parquet").stat().st_mtime_ns
    if times:
        with pytest.raises(jd.InputError, match="different code"):
            jd.fit_in_parts(times(1.01), SAVED / "counts.parquet", "area", folder, part_size=2)
    result = jd.fit_in_parts(
        times(1.0) if times else Constant(0.1), SAVED / "counts.parquet", "area", folder, part_size=2
    )
    np.testing.assert_allclose(result[["area", "rate"]], [[1, 0.1], [2, 0.2], [3, 0.3]])
    assert (folder / "part-000000.parquet").stat().st_mtime_ns == first


def test_a_run_resumes_after_an_upgrade_that_changes_the_digests(tmp_path, monkeypatch):
    def run(factor):
        return jd.fit_in_parts(function_times(factor), SAVED / "counts.parquet", "area", tmp_path, part_size=2)

    before = run(1.0)
    monkeypatch.setattr(folders, "_tracer", lambda: "a later JAX")
    monkeypatch.setattr(folders, "known_part", lambda digest: f"another {digest[:64]}")
    assert run(1.0).equals(before)
    with pytest.raises(jd.InputError, match="different code"):
        run(1.01)
