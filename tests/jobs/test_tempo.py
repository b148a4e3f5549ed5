"""Tempo-adjusted fertility: against the Human Fertility Database, a known postponement, and repeated draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdemog as jd
from tests.cli import test_commands


def postponed(years=range(2000, 2004)):
    """Simulated: each order's schedule moves up by a fifth of a year each year."""
    rows = pd.MultiIndex.from_product([years, [1, 2], range(12, 55)], names=["year", "order", "age"]).to_frame(False)
    mean = 24 + 3 * rows["order"] + 0.2 * (rows["year"] - 2000)
    rates = 0.8 * (1.2 - 0.3 * rows["order"]) * stats.norm.pdf(rows["age"] + 0.5, mean, 3)
    return rows.assign(events=5000 * rates, exposure=5000.0, age_width=1)


@pytest.mark.remarks("undefined")
def test_a_known_postponement():
    table = jd.tempo_table(postponed())
    np.testing.assert_allclose(table["tfr"], 1.2, rtol=1e-5)
    np.testing.assert_allclose(table["adjusted_tfr"], [np.nan, 1.5, 1.5, np.nan], rtol=1e-4)
    assert list(table["status"]) == ["undefined", "converged", "converged", "undefined"]
    by_order = jd.tempo_table(postponed(), by_order=True).query("year == 2001")
    np.testing.assert_allclose(by_order[["adjusted_tfr", "mean_age"]], [[0.9, 27.2], [0.6, 30.2]], rtol=1e-4)


@pytest.mark.remarks("undefined")
def test_the_errors_are_the_spread_of_repeated_draws():
    counts = postponed(range(2000, 2003)).merge(pd.DataFrame({"draw": range(1000)}), how="cross")
    counts["events"] = np.random.default_rng(0).poisson(counts["events"])
    table = jd.tempo_table(counts, by="draw").query("year == 2001")
    assert table["adjusted_tfr_se"].mean() == pytest.approx(table["adjusted_tfr"].std(), rel=0.07)
    assert ((table["adjusted_tfr_lower"] < 1.5) & (table["adjusted_tfr_upper"] > 1.5)).mean() == pytest.approx(
        0.95, abs=0.02
    )


@pytest.mark.remarks("*")
def test_a_missing_order_is_not_taken_for_no_births():
    counts = postponed(range(2000, 2006)).query("year != 2001 or order == 1")
    table = jd.tempo_table(counts).set_index("year")
    assert table.loc[2001, ["tfr", "adjusted_tfr"]].isna().all()
    np.testing.assert_allclose(table["adjusted_tfr"][[2002, 2003]], [np.nan, 1.5], rtol=1e-4)
    with pytest.raises(jd.InputError, match="a year on each side"):
        jd.tempo_table(postponed([2000, 2001]))


@pytest.mark.remarks("*")
def test_the_orders_must_divide_the_births_of_all_women():
    counts = postponed()
    for extra in ("Total", "2+"):
        with pytest.raises(jd.InputError, match="Keep each order once"):
            jd.tempo_table(pd.concat([counts.astype({"order": str}), counts.query("order == 2").assign(order=extra)]))
    with pytest.raises(jd.InputError, match="different exposures"):
        jd.tempo_table(counts.eval("exposure = exposure / order"))
    areas = {"both": counts, "first": counts.query("order == 1"), "second": counts.query("order == 2")}
    table = jd.tempo_table(pd.concat(areas, names=["area"]).reset_index("area"), by="area").query("year == 2001")
    np.testing.assert_allclose(table["tfr"], [1.2, np.nan, np.nan], rtol=1e-5)


@pytest.mark.remarks("*")
def test_the_databases_own_figures(data):
    files = [data / "hfd" / f"DEUTE{name}.txt" for name in ("birthsRRbo", "exposRR")]
    published = pd.read_csv(data / "hfd/DEUTEadjtfrRRbo.txt", sep=r"\s+", skiprows=2, na_values=".").set_index("Year")
    table = jd.tempo_table(*files)
    found = table.set_index("year")["adjusted_tfr"].dropna()
    assert list(found.index) == list(published["adjTFR"].dropna().index)
    np.testing.assert_allclose(found, published["adjTFR"].dropna(), atol=0.002)
    printed = test_commands.table("tempo", *files)
    np.testing.assert_allclose(printed["adjusted_tfr"], table["adjusted_tfr"], rtol=1e-5)
