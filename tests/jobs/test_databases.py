"""The Human Fertility and Mortality Databases, against independent fits and published tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import jaxdemog as jd
from jaxdemog.forces import Hadwiger, HadwigerMixture, Makeham
from tests.helpers import cell_average, hadwiger

pytestmark = [pytest.mark.main_job, pytest.mark.remarks("rows-left-out", "unmatched")]

BY = ["Code", "Year"]


@pytest.fixture(scope="module")
def hfd(data):
    return jd.read_counts(data / "hfd/birthsRR.txt", data / "hfd/exposRR.txt")


@pytest.fixture(scope="module")
def east_germany(data):
    return jd.read_counts(data / "hfd/DEUTEbirthsRRbo.txt", data / "hfd/DEUTEexposRRpa.txt")


@pytest.mark.remarks("overdispersion")
def test_hadwiger_converges_everywhere_in_both_precisions(hfd):
    double, single = (
        jd.fit(Hadwiger, hfd, BY, dtype=dtype).to_frame().set_index(BY) for dtype in ("float64", "float32")
    )
    assert len(double) == 2244
    assert set(double["status"]) == set(single["status"]) == {"converged"}
    norway = double.loc["NOR", 1970]
    assert [round(norway[name], digits) for name, digits in (("tfr", 4), ("mean", 3), ("sd", 3), ("deviance", 2))] == [
        2.5079,
        26.967,
        5.602,
        2422.57,
    ]
    np.testing.assert_allclose(single[["tfr", "mean", "sd"]], double[["tfr", "mean", "sd"]], rtol=1e-4)


@pytest.mark.remarks("overdispersion")
def test_the_mixture_finds_the_best_optimum(hfd):
    sample = hfd[hfd["Year"].isin([1970, 2005]) & hfd["Code"].isin(["NOR", "USA", "GBR_SCO"])]
    frame = jd.fit(HadwigerMixture, sample, BY).to_frame().set_index(BY)
    assert set(frame["status"]) == {"converged"}
    assert round(frame.loc[("NOR", 1970), "deviance"], 2) == 498.23
    for key, cells in sample.groupby(BY, observed=True):
        age, events, exposure = (cells[name].to_numpy() for name in ("age", "events", "exposure"))

        def residuals(u, age=age, events=events, exposure=exposure):
            mu = exposure * cell_average(lambda x: hadwiger(x, *np.exp(u[:3])) + hadwiger(x, *np.exp(u[3:])), age)
            return np.sign(events - mu) * np.sqrt(2 * special.kl_div(events, mu + 1e-300))

        starts = np.log([[0.5, 21, 3, 1.4, 30, 5], [1.2, 25, 5, 0.6, 32, 4]])
        best = min(2 * optimize.least_squares(residuals, start).cost for start in starts)
        assert frame.loc[key, "deviance"] <= best * 1.001


@pytest.mark.remarks("overdispersion")
def test_norwegian_mortality(data):
    deaths = jd.read_counts(
        data / "hmd/NOR.Deaths_1x1.txt", data / "hmd/NOR.Exposures_1x1.txt", events="Female", ages=(30, 100)
    )
    fit = jd.fit(Makeham, deaths, "Year")
    assert list(fit.status) == ["converged"] * 177
    # At the maximum, a law with a free level gives each year its observed deaths.
    expected = np.asarray(fit.model.integral(np.arange(30, 100), np.arange(31, 101)))[
        deaths["Year"] - 1846, deaths["age"].astype(int) - 30
    ]
    totals = deaths.assign(expected=expected * deaths["exposure"]).groupby("Year").sum()
    np.testing.assert_allclose(totals["expected"], totals["events"], rtol=1e-6)


def published(data, item):
    return pd.read_csv(data / f"hfd/DEUTE{item}.txt", sep=r"\s+", skiprows=2).drop_duplicates()


@pytest.mark.remarks("no-exposure", "short-ages")
def test_east_germany_by_the_hfds_method(data, east_germany):
    table, patfr = jd.parity_table(east_germany, "Year", method="hfd"), published(data, "patfr")
    assert table["tfr"].round(3).tolist() == patfr["PATFR"].tolist() == [1.753, 1.787, 1.730, 1.652]
    np.testing.assert_allclose(table["mean_age"], published(data, "pmab")["TMAB"], atol=0.0051)
    reached = table[["ppr_0", "ppr_1", "ppr_2", "ppr_3"]].cumprod(axis=1)
    np.testing.assert_allclose(reached, patfr[["PATFR1", "PATFR2", "PATFR3", "PATFR4"]], atol=0.00051)


@pytest.mark.remarks("short-ages")
def test_east_germany_in_continuous_time(east_germany):
    table = jd.parity_table(east_germany, "Year")
    assert table["tfr"].round(5).tolist() == [1.75272, 1.78633, 1.72974, 1.65160]
    first = east_germany[east_germany["parity"] == 0]
    sums = (
        first.assign(rate=first["events"] / first["exposure"], variance=first["events"] / first["exposure"] ** 2)
        .groupby("Year")
        .sum()
    )
    np.testing.assert_allclose(table["childless"], np.exp(-sums["rate"]), atol=1e-7)
    np.testing.assert_allclose(table["childless_se"], np.exp(-sums["rate"]) * np.sqrt(sums["variance"]), rtol=1e-5)
