"""Cohort tables, against a surface whose cohorts' lives are known."""

import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd
from tests.jobs.life_tables.gompertz import ABRIDGED, SLOPE, as_rates, integral

pytestmark = pytest.mark.remarks("statuses", "no-errors")
FALL = 0.01  # of the log rate, each year


def force(age, year):
    return SLOPE * np.exp(SLOPE * (age - 78) - FALL * (year - 1950))


def true_ex(cohort, age):
    return integral(lambda x: np.exp((force(age, cohort + age) - force(x, cohort + x)) / (SLOPE - FALL)), age)


def surface(ages, years, period=1):
    """Each year's population is stationary."""
    fine, year = np.arange(0.05, 130, 0.1), np.array(years)[:, None]
    rates = force(fine, year + period / 2)
    people = 1e6 * np.exp((rates / 2 - np.cumsum(rates, 1)) / 10)
    events, exposure = (np.add.reduceat(v, (10 * ages).astype(int), 1).ravel() for v in (people * rates, people))
    cells = pd.MultiIndex.from_product([years, ages], names=["year", "age"]).to_frame(False)
    widths = np.tile(np.diff(ages, append=np.inf), len(years))
    return cells.assign(year_width=period, age_width=widths, events=events, exposure=exposure)


@pytest.mark.parametrize(
    ("ages", "period"),
    [pytest.param(np.arange(101.0), 1, marks=pytest.mark.slow), (ABRIDGED[:-3], 1), (ABRIDGED[:-3], 5)],
)
def test_a_known_surface(ages, period):
    counts = surface(ages, range(1880, 2020, period), period)
    table = jd.life_table(counts, cohort=True).set_index(["cohort", "age"])
    for cohort, age in [(1880, 0), (1915, 0), (1915, 65), (1840, 60)]:
        assert table["ex"][cohort, age] == pytest.approx(true_ex(cohort, age), abs=0.04)
    assert table.loc[1840].index[0] == 40
    living = table.loc[1950]
    assert (living.index[-1] + living["age_width"].iloc[-1], set(living["status"])) == (70, {"not_identified"})
    assert living["ex"].isna().all()
    assert living["lx"][65] == pytest.approx(1e5 * np.exp((force(0, 1950) - force(65, 2015)) / 0.09), rel=1e-3)
    assert table.loc[1925, "ex"].isna().all()
    np.testing.assert_allclose(
        jd.life_table(as_rates(counts), cohort=True).query("cohort == 1900")["ex"], table.loc[1900, "ex"], rtol=0.01
    )


@pytest.mark.slow
def test_the_errors_are_the_spread_of_repeated_draws():
    counts = pd.DataFrame({"draw": range(300)}).merge(surface(ABRIDGED[13:-3], range(1950, 1992)), how="cross")
    counts["exposure"] /= 1e4
    counts["events"] = np.random.default_rng(0).poisson(counts["events"] / 1e4)
    rows = jd.life_table(counts, "draw", cohort=True).query("cohort == 1891 and age == 60")
    assert rows["ex_se"].mean() == pytest.approx(rows["ex"].std(), rel=0.12)


@pytest.mark.slow
@pytest.mark.remarks("too-few-years", "statuses")
def test_a_forecast_completes_the_living_and_leaves_the_rest():
    counts = surface(ABRIDGED[:-3], range(1900, 2020))
    areas = pd.concat({"long": counts, "short": counts.query("year > 2016")}, names=["area"]).reset_index("area")
    table = jd.life_table(areas, "area", complete=True, until=65)
    assert table.query("area == 'short' and age < 90")["ex"].isna().all()
    table = table.query("area == 'long'").set_index(["cohort", "age"])
    finished = jd.life_table(counts, cohort=True).query("cohort == 1905")
    np.testing.assert_allclose(table.loc[1905, ["ex", "ex_se"]], finished[["ex", "ex_se"]])
    rows = table.xs(0, level="age").loc[[1940, 1970, 2019]]
    truth = [true_ex(cohort, 0) for cohort in rows.index]
    np.testing.assert_allclose(rows["ex"], truth, rtol=0.015)
    assert ((rows["ex_lower"] < truth) & (truth < rows["ex_upper"])).all()
    assert list(rows["observed_to"]) == [80, 50, 1]
    assert rows["temporary_ex_se"][1940] < 0.002 < 10 * rows["ex_se"][1940] < 10 * rows["ex_se"][1970]


def test_a_table_with_its_own_cohorts():
    counts = surface(ABRIDGED[:-3], [1900, 1950]).drop(columns="year_width").rename(columns={"year": "cohort"})
    table = jd.life_table(counts.query("cohort == 1900 or age < 70"), cohort=True)
    assert list(table.query("age == 0")["ex"].isna()) == [False, True]
