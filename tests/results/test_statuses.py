"""Every estimate carries its status, and what is unknown is never a number. All data here are made up."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import jaxdemog as jd
from jaxdemog.forces import Constant, Effects, Gompertz, Hadwiger, Piecewise
from tests.helpers import simulated_counts

pytestmark = pytest.mark.remarks("boundary")

THREE = pd.DataFrame({"g": list("abc"), "events": [0, 30, 12], "exposure": [100.0, 400, 300]})
AGES = np.arange(15.0, 50)


@pytest.fixture(scope="module")
def three():
    return jd.fit(Constant, THREE, by="g")


@pytest.mark.main_job
@pytest.mark.parametrize("level", [0.95, 0.8])
def test_a_rate_with_no_events_has_a_profile_limit(three, level):
    with pytest.warns(jd.Remark, match="boundary in 1 of 3 populations"):
        table = three.estimate(lambda force: force.rate, level=level)
    assert list(table.columns) == ["g", "value", "se", "lower", "upper", "status"]
    assert list(table["status"]) == ["boundary", "converged", "converged"]
    np.testing.assert_allclose(table.iloc[0, 1:5].astype(float), [0, np.nan, 0, chi2.ppf(level, 1) / 200], rtol=1e-4)


@pytest.mark.remarks("statuses")
def test_what_rests_on_a_bound_is_never_absurdly_finite(three):
    table = three.estimate(lambda force: {"wait": 1 / force.rate, "survival": jnp.exp(-5 * force.rate)})
    limit = chi2.ppf(0.95, 1) / 200
    expected = [[np.inf, np.nan, 1 / limit, np.inf], [1, np.nan, np.exp(-5 * limit), 1]]
    np.testing.assert_allclose(table.loc[:1, ["value", "se", "lower", "upper"]], expected, rtol=1e-4)


@pytest.mark.remarks("statuses")
def test_a_saved_fit_keeps_its_limits_at_a_bound(three, tmp_path):
    three.save(tmp_path / "fit.zip")
    for level in (0.95, 0.8):
        tables = [fit.estimate(lambda force: force.rate, level=level) for fit in (three, jd.load(tmp_path / "fit.zip"))]
        pd.testing.assert_frame_equal(*tables, rtol=1e-4)


@pytest.mark.remarks("not-identified", "statuses")
def test_what_the_data_determine_keeps_its_error_beside_what_they_do_not():
    fit = jd.fit(Constant(0.1) * Effects(g=list("abc")), THREE)
    table = fit.estimate(lambda force: {g: force(30.0, g=g) for g in "abc"})
    np.testing.assert_allclose(table["se"], [np.nan, np.sqrt(30) / 400, np.sqrt(12) / 300], rtol=1e-5)

    fit = jd.fit(Constant(0.1) * Constant(0.3), THREE[1:2])
    table = fit.estimate(lambda force: {"rate": force(30.0), "one factor": force.terms[0].rate})
    assert fit.status == "not_identified"
    np.testing.assert_allclose(table[["value", "se"]], [[0.075, np.sqrt(30) / 400], [np.nan, np.nan]], rtol=1e-5)


@pytest.mark.remarks("not-identified", "statuses")
def test_a_law_with_no_maximum_is_not_converged():
    good = simulated_counts(Hadwiger(1.8, 29.0, 5.5), AGES, 100.0, seed=0)
    events = {
        "a": good["events"],
        "b": 0,
        "c": (AGES == 30) * 1,
        "d": (AGES == 30) * 3,
        "e": np.isin(AGES, [30, 31]) * 2,
    }
    fit = jd.fit(Hadwiger, pd.concat(good.assign(area=name, events=own) for name, own in events.items()), by="area")
    table = fit.estimate(lambda law: law.sd)
    assert list(table["status"]) == list(fit.status) == ["converged", "boundary", *["not_identified"] * 3]
    assert table["value"][1:].isna().all()
    assert fit.to_frame()["tfr"][1] == 0


@pytest.mark.remarks("not-identified")
def test_a_slope_that_would_be_infinite_is_not_converged():
    cells = pd.DataFrame({"age": np.arange(50.0, 90, 5), "age_width": 5.0, "exposure": 5.0})
    ends = pd.concat(cells.assign(end=end, events=np.eye(8)[end] * 2) for end in (0, -1))
    assert "converged" not in jd.fit(Gompertz, ends, "end").status


@pytest.mark.remarks("no-errors")
def test_no_unknown_error_becomes_zero_in_a_large_batch():
    one = pd.DataFrame({"age": AGES[::5], "age_width": 5.0, "rate": [0.02, 0.08, 0.12, 0.1, 0.04, 0.01, 0.001]})
    rates = pd.concat(one.assign(k=k, rate=one["rate"] * (1 + k / 500)) for k in range(249))
    table = jd.fit(Hadwiger, rates, by="k").estimate(lambda force: force(AGES))
    assert table["value"].notna().all()
    assert table[["se", "lower", "upper"]].isna().all(axis=None)


def test_limits_stay_in_range_unless_they_are_asked_to_be_symmetric():
    fit = jd.fit(Constant, pd.DataFrame({"events": [2], "exposure": [100.0]}))

    def quantities(force):
        return {"rate": force.rate, "survival": jnp.exp(-5 * force.rate)}

    rates = 0.02 * np.exp(np.array([-1, 1]) * 1.959964 / np.sqrt(2))
    np.testing.assert_allclose(
        fit.estimate(quantities)[["lower", "upper"]], [rates, np.exp(-5 * rates[::-1])], rtol=1e-5
    )
    symmetric = fit.estimate(quantities, method="symmetric")
    np.testing.assert_allclose(symmetric["lower"][0], 0.02 - 1.959964 * np.sqrt(2) / 100, rtol=1e-5)


@pytest.mark.remarks("few-events", "no-spread")
def test_an_error_with_no_degrees_of_freedom_is_nan():
    cells = pd.DataFrame({"age": [15, 25, 35], "age_width": 10, "events": [20, 50, 9], "exposure": 500.0})
    fit = jd.fit(Piecewise([15, 25, 35, 45], [0.1] * 3), cells, errors="sandwich")
    assert np.isnan(fit.estimate(lambda force: force.rates.sum())["se"][0])
    assert "too few cells or clusters" in fit.remarks[0]

    survey = pd.DataFrame(
        {"district": list("xxxyyz"), "psu": range(6), "events": [9, 14, 12, 10, 17, 11], "exposure": 99}
    )
    assert list(np.isnan(jd.fit(Constant, survey, by="district", cluster="psu").to_frame()["rate_se"])) == [0, 0, 1]


def test_a_cause_that_nobody_met_is_at_its_bound():
    episodes = pd.DataFrame({"from": "well", "age": 40.0, "length": 5.0, "cause": ["ill"] * 20 + [None] * 180})
    model = jd.Model({("well", "ill"): Constant(0.1), ("well", "dead"): Constant(0.1)})
    row = jd.fit(model, jd.Episodes(episodes)).to_frame().iloc[0]
    assert (row["status"], row["well_to_dead.rate"], row["well_to_ill.rate"]) == ("boundary", 0, pytest.approx(0.02))


def test_given_exposure_is_never_overwritten():
    row = jd.fit(Constant, pd.DataFrame({"rate": [0.01, 0.5], "exposure": [10000.0, 2.0]})).to_frame().iloc[0]
    assert (row["rate"], row["rate_se"]) == pytest.approx((101 / 10002, np.sqrt(101) / 10002))
    with pytest.raises(jd.InputError, match="rates alone cannot be weighed"):
        jd.fit(Constant, [THREE, pd.DataFrame({"rate": [0.05]})])


@pytest.mark.remarks("not-identified")
def test_a_parameter_without_data_gives_no_fitted_value_and_no_decomposition():
    cells = pd.DataFrame({"age": [15.0, 25], "age_width": 10.0, "events": [20, 50], "exposure": 500.0})
    fit = jd.fit(Piecewise([15, 25, 35], [0.1, 0.1]), cells[:1])
    np.testing.assert_allclose(fit.fitted(cells)["expected"], [20, np.nan])
    with pytest.raises(jd.InputError, match="is NaN"):
        jd.decompose(lambda force: force.integral(15.0, 35.0), fit.model, fit.model)


def test_observed_rates_say_where_they_have_no_error():
    table = jd.rates(THREE.assign(exposure=[100.0, 400, 0], events=[0, 30, 0]))
    assert list(table["status"]) == ["boundary", "converged", "no_data"]
    np.testing.assert_allclose(table[["rate", "se"]], [[0, np.nan], [0.075, np.sqrt(30) / 400], [np.nan, np.nan]])


@pytest.mark.remarks("few-events", "no-spread", "statuses")
def test_cells_that_show_no_spread_give_no_quasi_poisson_error():
    events = [0, 0, 0, 5, 5, 5, 5, 9, 2, 12, 8, 20]
    counts = pd.DataFrame({"g": np.repeat(list("abcd"), 3), "age": [20, 25, 30] * 4, "age_width": 5, "events": events})
    counts = counts.assign(exposure=100.0)
    table = jd.fit(Constant, counts, "g", errors="quasi-poisson").estimate(lambda force: force.rate)
    expected = [[0, np.nan, chi2.ppf(0.95, 1) / 600], [0.05, np.nan, np.nan]]
    np.testing.assert_allclose(table.loc[:1, ["value", "se", "upper"]], expected, rtol=1e-4)

    poisson, quasi = (jd.fit(Constant, counts[:-2], "g", pool=True, errors=e).to_frame() for e in (None, "quasi"))
    assert quasi["rate_se"][1] == pytest.approx(poisson["rate_se"][1])
    assert np.isnan(quasi["rate_se"][3])  # from one cell
    with pytest.raises(jd.InputError, match="nothing to pool"):
        jd.fit(Constant, counts.assign(events=0), "g", pool=True)


@pytest.mark.remarks("statuses")
def test_the_limit_of_a_level_with_no_events_does_not_shrink_with_a_thin_baseline():
    counts = pd.DataFrame({"kind": ["p", "q"], "events": [1, 0], "exposure": 100.0})
    table = jd.fit(Constant(0.1) * Effects(kind=["p", "q"]), counts).estimate(lambda force: force(1.0, kind="q"))
    assert table["upper"].item() == pytest.approx(chi2.ppf(0.95, 1) / 200, rel=1e-3)
