"""Causes of death, and the gap between two tables."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdemog as jd
from tests.jobs.life_tables.gompertz import ABRIDGED, alive, as_rates, integral, redrawn, stationary, with_causes

COUNTS = with_causes(stationary())


def test_in_a_stationary_population_the_shares_are_those_of_the_deaths():
    table = jd.life_table(COUNTS, by_cause=True, age_groups=[0, 65]).set_index(["age", "cause"])
    for age in (0, 65):
        deaths = COUNTS.query("age >= @age").groupby("cause")["events"].sum()
        np.testing.assert_allclose(table["share"][age][deaths.index], deaths / deaths.sum(), atol=2e-4)
    np.testing.assert_allclose(table["dx"].groupby("cause").sum(), 1e5 * table["share"][0].sort_index())


def test_a_cause_with_one_share_at_all_ages_leaves_a_power_of_the_survivors():
    assert jd.life_table(COUNTS, without="cancer")["ex"][0] == pytest.approx(
        integral(lambda x: alive(x) ** 0.8, 0), abs=0.02
    )
    others = COUNTS.query("cause == 'other'")
    pd.testing.assert_frame_equal(jd.life_table(COUNTS, without=["heart", "cancer"]), jd.life_table(others))


def test_a_rare_cause_never_moves_the_age_at_which_the_law_takes_over():
    counts = stationary(births=3000)
    counts.loc[counts["age"] == 95, "events"] = 100.5
    rare = counts.assign(cause="rare", events=1.0 * (counts["age"] == 95))
    both = pd.concat([counts.assign(cause="usual", events=counts["events"] - rare["events"]), rare])
    assert 0 < jd.life_table(both, without="rare")["ex"][0] - jd.life_table(counts)["ex"][0] < 0.003


@pytest.mark.remarks("no-errors", "totals")
def test_rates_alone_a_total_and_codes_beside_the_causes():
    expected = jd.life_table(COUNTS, without="heart")["ex"]
    some = pd.concat([COUNTS.query("cause == 'heart'"), stationary().assign(cause="All causes (A00-Y89)")])
    for counts in (as_rates(COUNTS), some, COUNTS.assign(code=COUNTS["cause"].str[0]).sample(frac=1, random_state=0)):
        np.testing.assert_allclose(jd.life_table(counts, without="heart")["ex"], expected)
    with pytest.warns(jd.Remark, match="all these causes together"):
        pd.testing.assert_frame_equal(jd.life_table(COUNTS), jd.life_table(stationary()))


@pytest.mark.slow
def test_the_errors_of_shares_and_of_gaps_are_the_spread_of_repeated_draws():
    first, second = (redrawn(with_causes(stationary(births=2e4, mode=mode)), 800, mode) for mode in (80, 84))
    shares = jd.life_table(first, "draw", by_cause=True).query("age in (0, 70)").groupby(["age", "cause"])
    np.testing.assert_allclose(shares["share_se"].mean(), shares["share"].std(), rtol=0.1)
    gaps = jd.decompose("ex", first, second, by="draw", ages=[0, 60, 85]).groupby(["age", "cause"])
    np.testing.assert_allclose(gaps["se"].mean(), gaps["contribution"].std(), rtol=0.1)


@pytest.mark.remarks("causes-added")
@given(st.floats(70, 92), st.sampled_from([200, 1e6]), st.floats(0.2, 3))
def test_the_parts_add_up_to_the_gap_and_change_sign_with_it(mode, births, of_cancer):
    first, second = COUNTS.assign(sex="female"), with_causes(stationary(births=births, mode=mode)).assign(sex="male")
    second["events"] *= np.where(second["cause"] == "cancer", of_cancer, 1)
    parts = jd.decompose("ex", first, second)["contribution"]
    assert parts.sum() == pytest.approx(jd.life_table(second)["ex"][0] - jd.life_table(first)["ex"][0], abs=1e-9)
    np.testing.assert_allclose(jd.decompose("ex", second, first)["contribution"], -parts, atol=1e-3)


@pytest.mark.slow
def test_one_reference_for_many_with_other_open_groups_and_a_failed_neighbour():
    areas = {"a": stationary(ABRIDGED[:-4], mode=80), "b": stationary(mode=86), "c": stationary().eval("events = 0")}
    areas = pd.concat(areas, names=["area"]).reset_index("area")
    with pytest.warns(jd.Remark, match="not_identified in 1 of 3"):
        gaps = jd.decompose("e65", stationary(), areas, by="area").groupby("area")
    expected = jd.life_table(areas.query("area != 'c'"), "area").query("age == 65")["ex"]
    expected = [*expected - jd.life_table(stationary()).query("age == 65")["ex"].item(), np.nan]
    np.testing.assert_allclose(gaps["contribution"].sum(min_count=1), expected)
    assert list(gaps["age"].max()) == [85, 105, 105]


@pytest.mark.remarks("units", "no-errors")
def test_demodecomps_example(data):
    """Its life tables differ from ours by their years lived before death, which moves the gap by 0.004."""
    reference = pd.read_csv(data / "causes/ref_decomposition.csv")
    tables = [reference[["age", "cause", rates]].rename(columns={rates: "rate"}) for rates in ("rate1", "rate2")]
    table = jd.decompose("ex", *(jd.read_counts(rates).assign(sex="male") for rates in tables))
    for method in ("horiuchi", "stepwise"):
        np.testing.assert_allclose(table["contribution"], reference[method], rtol=0.015, atol=1e-4)
    ax = jd.plots.decomposition(table)
    assert sum(bar.get_height() for bars in ax.containers for bar in bars) == pytest.approx(table["contribution"].sum())


@pytest.mark.slow
@pytest.mark.remarks("*")
def test_the_united_states_without_cancer_against_chiangs_method(data):
    rows = pd.read_csv(data / "causes/usa.csv.gz").query("year == 2019 and sex == 'female'")
    counts = jd.read_counts(rows.drop(columns="rate"))
    deaths = rows.groupby("age")["deaths"].sum().to_numpy()
    m, rest = (
        deaths / rows.groupby("age")["exposure"].first().to_numpy(),
        1 - rows.query("cause == 'Neoplasms'")["deaths"] / deaths,
    )
    survivors = np.cumprod(np.r_[1, np.exp(-m * rest)[:-1]])
    ex = np.sum(survivors[:-1] + survivors[1:]) / 2 + survivors[-1] / (m * rest).iloc[-1]
    assert jd.life_table(counts, without="Neoplasms")["ex"][0] == pytest.approx(ex, abs=0.01)


def test_a_gap_in_total_fertility_by_age_and_order():
    cells = pd.DataFrame({"order": [1, 1, 2, 2], "age": [15, 30] * 2, "age_width": 15, "exposure": 1000.0})
    table = jd.decompose("tfr", cells.assign(events=[50, 10, 30, 20]), cells.assign(events=[30, 25, 20, 20]))
    assert list(table["order"]) == [1, 1, 2, 2]
    np.testing.assert_allclose(table["contribution"], [-0.3, 0.225, -0.15, 0], atol=1e-12)
    np.testing.assert_allclose(table["se"], 0.015 * np.sqrt([80, 35, 50, 40]))


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: jd.life_table(COUNTS, without="flu"), "no cause 'flu'. Choose from heart, cancer"),
        (lambda: jd.life_table(stationary(), without="heart"), "need a column `cause`"),
        (lambda: jd.life_table(pd.concat([COUNTS, COUNTS[:1]]), by_cause=True), "same cell"),
        (lambda: jd.life_table(COUNTS.eval("exposure = events * 50"), by_cause=True), "exposure of all its people"),
        (lambda: jd.life_table(COUNTS.replace({"heart": "birth", "other": "death"})), "share their exposure"),
        (lambda: jd.decompose("ex", COUNTS, COUNTS.replace({"heart": "lung"})), "Only one table has the cause"),
        (lambda: jd.decompose("ex", stationary(), stationary(np.r_[0, 1:100:10.0])), "different age groups"),
        (lambda: jd.decompose("e62", stationary(), stationary()), "begins at 62"),
        (lambda: jd.life_table(COUNTS.eval("ill = events / 1e9"), without="heart", prevalence="ill"), "same for each"),
        (
            lambda: jd.decompose("ex", pd.concat([COUNTS.assign(sex=s) for s in "FM"]), COUNTS.assign(sex="F")),
            "both sexes",
        ),
        (lambda: jd.decompose("nrr", stationary(), stationary()), "must be 'ex'"),
    ],
)
def test_bad_input(job, message):
    with pytest.raises(jd.InputError, match=message):
        job()
