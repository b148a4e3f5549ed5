"""Every job on a table by age meets the same awkward tables in the same way. All data are simulated."""

import ast
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd

pytestmark = [pytest.mark.slow, pytest.mark.remarks("*")]

YEARS = np.arange(2012, 2020)
GROUPS = {"deaths": np.r_[0, 1, 5:95:5], "births": np.arange(15, 50, 5)}
WIDTHS = {"deaths": np.r_[1, 4, [5] * 18], "births": 5}
STATUSES = {"converged", "interpolated", "undefined", "boundary", "not_identified", "impossible", "no_data"}


def counts(kind, area="a"):
    """Women of one area, by year. Each has its own level."""
    rng, ages = np.random.default_rng(ord(area)), GROUPS[kind]
    table = pd.DataFrame({"area": area, "sex": "female", "age": 1.0 * ages, "age_width": 1.0 * WIDTHS[kind]})
    table = table.merge(pd.DataFrame({"year": YEARS}), how="cross").sort_values(["year", "age"], ignore_index=True)
    middle = table["age"] + table["age_width"] / 2
    rates = 5e-4 + 3e-5 * np.exp(0.095 * middle) if kind == "deaths" else 0.12 * np.exp(-(((middle - 29) / 8) ** 2))
    exposure = 1e5 * table["age_width"] * np.exp(-middle / 60)
    events = rng.poisson(exposure * rates * rng.uniform(0.8, 1.2) * 0.985 ** (table["year"] - 2012))
    return table.assign(events=1.0 * events, exposure=exposure, age_open=table["age"] == 90)


def projection(**tables):
    (table,) = tables.values()
    people = table[["area"]].drop_duplicates().merge(pd.DataFrame({"age": np.arange(0.0, 95, 5)}), how="cross")
    usual = {kind: counts(kind).drop(columns="area") for kind in GROUPS} | tables
    return jd.projection_table(people.assign(count=1e3), usual["births"], usual["deaths"], "area", start=2018, years=3)


def by_parity(table):
    return pd.concat([table.assign(parity=0), table.assign(parity=1, events=table["events"] // 2)])


class Job(NamedTuple):
    kind: str
    run: Callable
    value: str


BY = ["area", "year"]
JOBS = {
    "life_table": Job("deaths", lambda table: jd.life_table(table, BY), "ex"),
    "split deaths": Job("deaths", lambda table: jd.split_ages(table, BY), "events"),
    "forecast deaths": Job("deaths", lambda table: jd.forecast_table(table, "area", horizon=2, draws=50), "observed"),
    "project deaths": Job("deaths", lambda table: projection(deaths=table), "population"),
    "fertility_table": Job("births", lambda table: jd.fertility_table(table, BY), "tfr"),
    "split births": Job("births", lambda table: jd.split_ages(table, BY), "events"),
    "parity_table": Job("births", lambda table: jd.parity_table(by_parity(table), BY), "tfr"),
    "cohorts": Job("births", lambda table: jd.complete_cohorts(table, "area"), "observed"),
    "forecast births": Job("births", lambda table: jd.forecast_table(table, "area", horizon=2), "observed"),
    "project births": Job("births", lambda table: projection(births=table), "population"),
}


def jobs(*, without=(), kind=None):
    chosen = {name: job for name, job in JOBS.items() if not name.startswith(without) and kind in (None, job.kind)}
    return pytest.mark.parametrize("job", chosen.values(), ids=chosen)


def assert_same(found, expected):
    found, expected = (
        table.drop(columns=["sex", "age_open"], errors="ignore").reset_index(drop=True) for table in (found, expected)
    )
    found, expected = (table.astype({"status": str} if "status" in table else {}) for table in (found, expected))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6, check_dtype=False)


def remarks_of(job, table):
    with warnings.catch_warnings(record=True, action="always", category=jd.Remark) as said:
        return job.run(table), [one.message for one in said]


def neighbours(kind):
    """One like it, one with fewer ages and years, and one with no events."""
    short = counts(kind, "c").query("year > 2013")
    short = short.query("age < 85").assign(age_open=short["age"] == 80) if kind == "deaths" else short.query("age < 45")
    return [counts(kind, "b"), short, counts(kind, "d").assign(events=0.0)]


@jobs()
def test_each_population_is_the_same_alone_as_in_company(job):
    tables = [counts(job.kind), *neighbours(job.kind)]
    together = job.run(pd.concat(tables))
    for table in tables[:3]:
        assert_same(together.loc[together["area"] == table["area"].iloc[0]], job.run(table))


@jobs()
def test_the_order_of_the_rows_does_not_matter(job):
    table = pd.concat([counts(job.kind), counts(job.kind, "b")])
    assert_same(job.run(table.sample(frac=1, random_state=0)), job.run(table))


@jobs(without="split")
def test_a_failed_neighbour_has_a_status_and_stops_nothing(job):
    result = job.run(pd.concat([counts(job.kind), counts(job.kind, "b").assign(events=0.0, exposure=0.0)]))
    assert_same(result.query("area == 'a'"), job.run(counts(job.kind)))
    assert set(result.query("area == 'b'")["status"]) <= {"no_data", "not_identified"}


@jobs(without="split")
def test_an_area_with_no_events_has_no_births_or_an_unknown_life_expectancy(job):
    result = job.run(pd.concat([counts(job.kind), counts(job.kind, "b").assign(events=0.0)])).query("area == 'b'")
    assert set(result["status"]) <= STATUSES
    if job.kind == "deaths":
        assert "converged" not in set(result["status"])
        assert result[job.value].iloc[1:].isna().all()
    else:
        assert np.nanmax(result["births" if "births" in result else job.value]) == 0


@jobs(without="split")
def test_a_gap_keeps_its_status_through_every_step(job):
    gapped = counts(job.kind, "b").query("not (year == 2019 and age == 20)")
    result, said = remarks_of(job, pd.concat([counts(job.kind), gapped]))
    assert ("interpolated" if job.kind == "deaths" else "not_identified") in set(result.query("area == 'b'")["status"])
    (about,) = (one.populations for one in said if one.code in ("statuses", "missing-cells"))
    assert set(about["area"]) == {"b"}


@jobs(kind="deaths")
def test_an_open_group_that_is_not_marked_is_guessed_with_one_remark(job):
    marked, quiet = remarks_of(job, counts("deaths"))
    unmarked, said = remarks_of(job, counts("deaths").drop(columns="age_open"))
    assert_same(unmarked, marked)
    assert [[one.code for one in remarks].count("open-group") for remarks in (quiet, said)] == [0, 1]


@jobs(kind="births")
def test_an_open_group_of_births_ends_after_its_width(job):
    table = counts("births")
    assert_same(job.run(table.assign(age_open=table["age"] == 45)), job.run(table.drop(columns="age_open")))


@jobs()
def test_a_sex_may_be_spelt_in_other_ways_but_not_misspelt(job):
    table = counts(job.kind)
    for spelling in ("F", "Women"):
        assert_same(job.run(table.assign(sex=spelling)), job.run(table))
    with pytest.raises(jd.InputError, match="must be female or male"):
        job.run(table.assign(sex="femal"))


@jobs(without="project")
def test_two_sexes_are_kept_apart(job):
    table = counts(job.kind)
    both = job.run(pd.concat([table, counts(job.kind, "b").assign(area="a", sex="male")]))
    women, alone = both.query("sex == 'female'"), job.run(table)
    if job.value == "observed":  # their futures are forecast together
        np.testing.assert_allclose(women["value"], alone["value"], rtol=0.01)
        women, alone = women[["observed", "status"]], alone[["observed", "status"]]
    assert_same(women, alone)


@jobs()
@pytest.mark.parametrize("name", ["cause", "icd_chapter"])
def test_causes_that_share_their_exposure_are_refused_or_added_up(job, name):
    table = pd.concat([counts(job.kind).assign(**{name: cause}) for cause in "CI"])
    if job is JOBS["life_table"] and name == "cause":
        with warnings.catch_warnings(action="ignore", category=jd.Remark):
            assert_same(job.run(table), job.run(counts(job.kind).eval("events = 2 * events")))
        return
    with pytest.raises(jd.InputError, match=r"share their exposure|several rows for one age|causes other than"):
        job.run(table)


@jobs()
def test_rates_per_thousand_are_refused(job):
    table = counts(job.kind)
    table = table.assign(rate=1000 * table["events"] / table["exposure"])
    if job is JOBS["parity_table"]:
        job = job._replace(run=lambda table: jd.parity_table(table.assign(parity=0), BY))
    with pytest.raises(jd.InputError, match="too high for a rate per person-year"):
        job.run(table.drop(columns=["events", "exposure"]))


@jobs(without=("life", "split", "fertility", "parity"))
def test_a_year_typed_as_a_date_is_refused(job):
    table = counts(job.kind)
    with pytest.raises(jd.InputError, match=r"20191231.*no calendar year"):
        job.run(table.assign(year=table["year"].replace(2019, 20191231)))


def test_no_public_job_calls_another():
    public = {name for name in jd.__all__ if "._jobs." in getattr(getattr(jd, name), "__module__", "")}
    assert {"fit", "life_table", "backtest"} <= public
    for path in (Path(jd.__file__).parent / "_jobs").rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        bound = {node.name for node in tree.body if isinstance(node, ast.FunctionDef)}
        bound |= {alias.name for node in tree.body if isinstance(node, ast.ImportFrom) for alias in node.names}
        called = {getattr(node.func, "id", None) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        assert not called & bound & public, path
