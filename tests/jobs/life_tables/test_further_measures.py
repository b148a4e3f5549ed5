"""Healthy years, disparity, the median, the mode and annuities: against integrals, and against repeated draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxdemog as jd
from tests.jobs.life_tables.gompertz import ABRIDGED, MODE, SINGLE, alive, as_rates, integral, redrawn, stationary

ALL = {"measures": ["disparity", "median_age", "modal_age"], "until": 82.5, "interest": 0.03, "prevalence": "ill"}
NAMES = ["healthy_ex", *ALL["measures"], "temporary_ex", "annuity", "continuous_annuity"]


def surveyed(counts):
    return counts.assign(ill=np.where(counts["age"] < 65, 0.1, 0.4), surveyed=400)


def exact(x):
    def left(age):
        return alive(age) / alive(x)

    return [
        0.9 * integral(left, x, 65) + 0.6 * integral(left, 65),
        integral(lambda age: -left(age) * np.log(left(age)), x),
        optimize.brentq(lambda age: left(age) - 0.5, x, 120),
        MODE,
        integral(left, x, 82.5),
        left(x + np.arange(135 - x)) @ 1.03 ** -np.arange(135 - x),
        integral(lambda age: left(age) * 1.03 ** (x - age), x),
    ]


@pytest.mark.parametrize(("ages", "error"), [pytest.param(SINGLE, 0.002, marks=pytest.mark.slow), (ABRIDGED, 0.03)])
def test_gompertzs_law(ages, error):
    table = jd.life_table(surveyed(stationary(ages)), **ALL).set_index("age")
    assert set(table["status"]) == {"converged"}
    for age in (0, 65):
        gaps = abs(table.loc[age, NAMES].astype(float) - exact(age))
        assert (gaps < np.where(gaps.index == "modal_age", 0.05, error)).all(), gaps
    assert list(table["temporary_ex"][[85, 105]]) == [0, 0]


@pytest.mark.parametrize("slope", [0.08, 0.14])
def test_the_mode_under_other_slopes_with_makehams_term(slope):
    def log_alive(age):
        return -np.exp(slope * (age - MODE)) - 0.002 * age

    def density(age):
        return (slope * np.exp(slope * (age - MODE)) + 0.002) * np.exp(log_alive(age))

    survivors = pd.DataFrame({"age": ABRIDGED, "lx": np.exp(log_alive(ABRIDGED))})
    with pytest.warns(jd.Remark, match="no standard errors"):
        found = jd.life_table(survivors, measures="modal_age")["modal_age"][0]
    assert found == pytest.approx(optimize.fminbound(lambda age: -density(age), 60, 100), abs=0.1)


def test_the_errors_are_the_spread_of_repeated_draws():
    counts = surveyed(redrawn(stationary(births=2e4), 1000))
    counts["ill"] = np.random.default_rng(1).binomial(400, counts["ill"]) / 400
    table = jd.life_table(counts, "draw", **ALL)
    for age in (0, 70):
        rows = table[table["age"] == age]
        np.testing.assert_allclose(rows[[f"{name}_se" for name in NAMES]].mean(), rows[NAMES].std(), rtol=0.08)
    alone = jd.life_table(counts.query("draw == 7"), "draw", **ALL)
    pd.testing.assert_frame_equal(alone, table.query("draw == 7").reset_index(drop=True), rtol=1e-6)


def test_the_general_derivative_is_that_of_life_expectancy():
    counts = surveyed(stationary(births=300)).assign(ill=0.0)
    table = jd.life_table(counts, **ALL | {"until": 1e4, "interest": 0.0})
    for name in ("healthy_ex", "temporary_ex", "continuous_annuity"):
        np.testing.assert_allclose(table[[name, f"{name}_se"]], table[["ex", "ex_se"]], rtol=1e-9)


@pytest.mark.slow
def test_rates_alone_wider_groups_and_float32():
    counts = surveyed(stationary())
    whole = jd.life_table(counts, **ALL).query("age in (0, 65)")
    of_rates = jd.life_table(as_rates(counts), age_groups=[0, 65], dtype="float32", **ALL)
    np.testing.assert_allclose(of_rates[NAMES], whole[NAMES], rtol=2e-4)
    np.testing.assert_allclose(of_rates["healthy_ex_se"], whole["healthy_ex_se"], rtol=1e-3)
    assert of_rates[["ex_se", "disparity_se"]].isna().all(axis=None)
    split = jd.life_table(counts, age_groups="single", prevalence="ill").query("age in (0, 65)")
    np.testing.assert_allclose(
        split[["healthy_ex", "healthy_ex_se"]], whole[["healthy_ex", "healthy_ex_se"]], rtol=0.002
    )


@pytest.mark.slow
@pytest.mark.remarks("statuses")
def test_what_cannot_be_known_is_undefined():
    counts = surveyed(stationary(ABRIDGED[ABRIDGED <= 80]))
    table = jd.life_table(counts.assign(ill=counts["ill"].where(counts["age"] >= 15)), prevalence="ill")
    assert list(table["healthy_ex"].isna()) == list(table["age"] < 15) == list(table["status"] == "undefined")
    table = jd.life_table(counts, measures="modal_age")
    assert table["modal_age"].isna().all()
    assert table["ex"].notna().all()
    assert jd.life_table(stationary(np.arange(65.0, 90, 5), mode=81), measures="modal_age")["modal_age"].isna().all()


@pytest.mark.remarks("open-group")
def test_the_sullivan_guide(data):
    """Its tables take half of each group for the years lived before death, and its own q0."""
    for name, error in [("single", 0.003), ("abridged", 0.04)]:
        guide = pd.read_csv(data / f"sullivan/sullivan_{name}.csv")
        counts = jd.read_counts(guide.filter(regex="^(?!ref)"), keep=["prevalence", "surveyed"])
        counts = counts if name == "abridged" else counts.assign(prevalence_se=0.0)
        table = jd.life_table(counts, sex="female", prevalence="prevalence")
        np.testing.assert_allclose(table["healthy_ex"], guide["ref_healthy"], atol=error + 0.01)
    np.testing.assert_allclose(table["healthy_ex_se"] ** 2, guide["ref_variance_total"], rtol=0.04)
    of_survey = jd.life_table(as_rates(counts), sex="female", prevalence="prevalence")["healthy_ex_se"]
    np.testing.assert_allclose(of_survey, guide["ref_se_prevalence"], rtol=0.005)


def test_a_wide_group_of_the_survey_is_one_sample():
    counts = surveyed(stationary()).assign(surveyed=lambda rows: np.where(rows["age"] < 65, 900, 400))
    with pytest.warns(jd.Remark, match="one sample"):
        table = jd.life_table(counts, **ALL)
    young, old = integral(alive, 0, 65), integral(alive, 65)
    assert table["healthy_ex_se"][0] == pytest.approx(np.hypot(young * 0.3 / 30, old * 0.24**0.5 / 20), rel=1e-3)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"ill": 12.0}, {"prevalence": "ill"}, "from 0 to 1"),
        ({"ill": 0.1, "surveyed": 0}, {"prevalence": "ill"}, "number who were asked"),
        ({}, {"prevalence": "ill"}, "no column `ill`"),
        ({}, {"measures": "gini"}, "Choose from disparity"),
        ({}, {"interest": 3}, "Divide it by 100"),
        ({}, {"until": -1}, "above 0"),
        ({}, {"cohort": True, "pool": True}, "Leave out `pool` or `cohort`"),
    ],
)
def test_bad_input(columns, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.life_table(stationary().assign(**columns), **options)
