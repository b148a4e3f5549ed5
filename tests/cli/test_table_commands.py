"""The commands for life tables and fertility, what `fit` adds, and their plots."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import exp1

import jaxdemog as jd
from tests.cli.test_commands import run, table
from tests.helpers import hadwiger, simulated_counts
from tests.plots.drawn import band, find


def test_one_sex_of_the_hmds_files_is_closed_by_both(data, tmp_path):
    files = data / "hmd/NOR.Deaths_1x1.txt", data / "hmd/NOR.Exposures_1x1.txt"
    options = "--events", "Female", "--by", "Year", "--method", "hmd", "--age-groups", "0,65"
    result = table("life-table", *files, *options, "--plot", tmp_path / "e0.png")
    published = pd.read_csv(data / "hmd/NOR.fltper_1x1.txt", sep=r"\s+", skiprows=2).query("Age == '0'")
    assert list(result.columns[:3]) == ["Year", "age", "age_width"]
    assert_allclose(result.query("age == 0")["ex"][: len(published)], published["ex"], atol=0.01)
    assert (tmp_path / "e0.png").stat().st_size > 10_000
    last = result[result["Year"] == 2020]
    assert_allclose(band(jd.plots.life_table(last).axes[2], [0, 65]), last[["ex_lower", "ex_upper"]].T)


def test_fertility_alone_and_pooled(tmp_path):
    parts = [
        simulated_counts(lambda x: hadwiger(x, 1.8, 29, 5), range(15, 50, 5), 400.0, width=5.0, seed=i, area=i)
        for i in range(8)
    ]
    pd.concat(parts).to_csv(file := tmp_path / "births.csv", index=False)
    alone = table("fertility", file, "--by", "area", "--standardise", "total", "--plot", tmp_path / "tfr.svg")
    assert_allclose(alone["tfr"], [own["events"].sum() / 80 for own in parts])
    assert_allclose(find(jd.plots.fertility(alone).axes[0], "value")[0].get_ydata(), alone["tfr"])
    rates = table("fertility", file, "--by", "area", "--by-age")
    assert_allclose(find(jd.plots.fertility(rates).axes[0], "value")[0].get_ydata(), parts[0]["events"] / 400)
    result = run("fit", file, "--by", "area", "--pool", "--measure", "tfr", "-o", tmp_path / "fit.csv")
    assert "The pool of topals" in result.stderr
    pooled = table("fertility", file, "--by", "area", "--pool")
    assert_allclose(pd.read_csv(tmp_path / "fit.csv")["tfr"], pooled["tfr"], rtol=1e-4)
    assert pooled["tfr"].std() < alone["tfr"].std()


def test_fit_compares_laws_and_reports_measures(tmp_path):
    simulated_counts(lambda x: 2e-5 * np.exp(0.1 * x), range(40, 90), 1e4).to_csv(
        file := tmp_path / "d.csv", index=False
    )
    result = table("fit", file, "--force", "constant,gompertz(1e-4, 0.08)", "--measure", "e0")
    assert list(result["best"]) == [False, True]
    assert result["e0"][1] == pytest.approx(np.exp(2e-4) * exp1(2e-4) / 0.1, rel=1e-5)
    assert result["e0_lower"][1] < result["e0"][1] < result["e0_upper"][1]
    assert "There is no --measure 'x'" in run("fit", file, "--force", "gompertz", "--measure", "x").stderr
