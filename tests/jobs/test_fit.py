"""Fits to counts: estimates and errors against closed forms and SciPy, batches, and every status."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxdemog as jd
from jaxdemog.forces import Constant, Gompertz, Hadwiger, Makeham, Piecewise, Spline
from tests.helpers import cell_average, hadwiger, simulated_counts

AGES, NAMES = np.arange(15.0, 50), ["tfr", "mean", "sd"]


def population(tfr=2.0, mean=28.0, sd=5.5, ages=AGES, exposure=3000.0, **options):
    return simulated_counts(lambda x: hadwiger(x, tfr, mean, sd), ages, exposure, **options)


def test_everything_against_scipy():
    counts = population(seed=1)
    events = counts["events"].to_numpy()

    def expected(theta):
        return 3000 * cell_average(lambda x: hadwiger(x, *theta), AGES)

    def loss(theta):
        return -stats.poisson.logpmf(events, expected(theta)).sum()

    best = optimize.minimize(loss, [2, 28, 5], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12})
    mu, slopes = expected(best.x), optimize.approx_fprime(best.x, expected, 1e-7)
    bread = np.linalg.inv(slopes.T / mu @ slopes)
    dispersion = np.sum((events - mu) ** 2 / mu) / 32
    meat = slopes.T * (events / mu - 1) ** 2 @ slopes

    fit = jd.fit(Hadwiger, counts)
    frame = fit.to_frame()
    assert list(frame) == [
        "status",
        "deviance",
        "dispersion",
        "tfr",
        "tfr_se",
        "mean",
        "mean_se",
        "sd",
        "sd_se",
        "loglik",
        "aic",
    ]
    assert (fit.status, fit.names, fit.remarks) == ("converged", NAMES, ())
    np.testing.assert_allclose(frame.loc[0, NAMES].astype(float), best.x, rtol=1e-6)
    deviance = 2 * (stats.poisson.logpmf(events, events).sum() + best.fun)
    np.testing.assert_allclose(
        [fit.loglik, fit.aic, fit.deviance, fit.dispersion],
        [-best.fun, 2 * best.fun + 6, deviance, dispersion],
        rtol=1e-5,
    )
    for errors, covariance in {
        "poisson": bread,
        "quasi-poisson": bread * dispersion,
        "sandwich": bread @ meat @ bread,
    }.items():
        np.testing.assert_allclose(jd.fit(Hadwiger, counts, errors=errors).covariance, covariance, rtol=1e-3, atol=1e-8)
    np.testing.assert_allclose(frame.filter(like="_se").loc[0], np.sqrt(np.diag(bread)), rtol=1e-4)
    assert "tfr (mean/x)" in repr(fit)
    assert fit.history["loss"].iloc[-1] == pytest.approx(deviance / 2)

    table = fit.estimate(
        lambda f: {"sum": f.tfr + f.sd, "both": jnp.stack([f.mean, f.sd])}, level=0.9, method="symmetric"
    )
    assert list(table) == ["quantity", "element", "value", "se", "lower", "upper", "status"]
    assert table["se"][0] == pytest.approx(np.sqrt([1, 0, 1] @ bread @ [1, 0, 1]), rel=1e-4)
    assert table["upper"][2] == pytest.approx(best.x[2] + 1.644854 * np.sqrt(bread[2, 2]))


@given(st.floats(0.5, 7), st.floats(22, 34), st.floats(3, 7))
def test_five_year_groups_carry_no_bias(tfr, mean, sd):
    model = jd.fit(Hadwiger, population(tfr, mean, sd, np.arange(15, 50, 5), width=5.0)).model
    np.testing.assert_allclose([model.tfr, model.mean, model.sd], [tfr, mean, sd], rtol=1e-5)


def test_a_hump_narrower_than_a_cell_gets_finer_quadrature():
    law = stats.invgauss(0.3**2 / 28.3**2, scale=28.3**3 / 0.3**2)
    counts = population().assign(events=np.round(1e7 * np.diff(law.cdf(np.arange(15, 51))), 3), exposure=1e7)
    fit = jd.fit(Hadwiger, counts)
    assert fit.status == "converged"
    np.testing.assert_allclose([fit.model.mean, fit.model.sd], [28.3, 0.3], rtol=1e-5)


@pytest.mark.parametrize("repeated", [False, True], ids=["one row a cell", "repeated cells"])
@pytest.mark.remarks("statuses")
def test_a_batch_equals_its_members_and_failures_stay_apart(repeated):
    good = population(seed=2, name="good")
    parts = [
        good,
        population(3, 25, 4, AGES[::2], seed=3, name="gaps"),
        population(name="empty").assign(events=0.0, exposure=0.0),
        population(ages=AGES[10:12], seed=4, name="two cells"),
        population(name="no births").assign(events=0.0),
        *[good.assign(name="twice")] * (1 + repeated),
    ]
    with pytest.warns(jd.Remark) as remarks:
        fit = jd.fit(Hadwiger, pd.concat(parts).sample(frac=1, random_state=0), by="name")
    frame = fit.to_frame().set_index("name")
    statuses = {"empty": "no_data", "gaps": "converged", "good": "converged", "no births": "boundary"}
    assert frame["status"].to_dict() == statuses | {"twice": "converged", "two cells": "not_identified"}
    assert [str(remark.message) for remark in remarks] == list(fit.remarks)
    assert frame.loc[["empty", "two cells"]].filter(like="_se").isna().all(axis=None)
    alone = jd.fit(Hadwiger, good).to_frame().loc[0]
    np.testing.assert_allclose(frame.loc["good"].iloc[1:].astype(float), alone.iloc[1:].astype(float), rtol=1e-7)
    assert frame.loc["twice", "tfr_se"] == pytest.approx(alone["tfr_se"] / np.sqrt(1 + repeated))
    np.testing.assert_allclose(frame.loc["gaps", NAMES].astype(float), [3, 25, 4], rtol=0.03)
    np.testing.assert_allclose(fit.model.fix(sd=alone["sd"])(25.0)[2], hadwiger(25, *alone[NAMES]))
    np.testing.assert_allclose(fit.estimate(lambda f: f.tfr)["se"], frame["tfr_se"])
    assert any("repeat an earlier one" in remark for remark in fit.remarks) == repeated


def test_populations_with_cells_of_their_own():
    parts = [population(1 + i, ages=np.arange(15, 45, 5) + i / 3, width=5.0 - i, area=i) for i in range(3)]
    np.testing.assert_allclose(jd.fit(Hadwiger, pd.concat(parts), "area").model.tfr, [1, 2, 3], rtol=1e-6)


def test_intervals_cover_the_truth():
    """For parameters, and for a quantity that passes through the solver, in 2,000 simulated populations."""
    rng = np.random.default_rng(5)
    truth = rng.uniform([1.2, 25, 4.5], [3.5, 32, 6.5], (2000, 3))
    events = rng.poisson(1500 * cell_average(lambda x: hadwiger(x, *truth.T[:, :, None]), AGES))
    counts = pd.DataFrame({"area": np.repeat(range(2000), 35), "age": np.tile(AGES, 2000), "events": events.ravel()})
    fit = jd.fit(Hadwiger, counts.assign(age_width=1.0, exposure=1500.0), by="area")
    assert set(fit.status) == {"converged"}
    assert fit.remarks == ()

    def quantities(law):
        net = jd.measures.expected_births(jd.models.age(law, Constant(0.01), parities=1), 0, 50)
        return jnp.stack([law.tfr, law.mean, law.sd, net])

    net = cell_average(lambda x: hadwiger(x, *truth.T[:, :, None]) * np.exp(-0.01 * x), np.arange(50.0)).sum(1)
    table, wanted = fit.estimate(quantities), np.column_stack([truth, net]).ravel()
    coverage = ((table["lower"] <= wanted) & (wanted <= table["upper"])).groupby(table["element"]).mean()
    assert coverage.between(0.93, 0.97).all()


def test_fixed_and_shared_parameters_in_a_model():
    counts = pd.concat(
        [population(2.5, 25, 5, parity=0), population(1.5, 29, 5, parity=1), population(1.5, 29, 5, parity=4)]
    )
    model = jd.models.parity([Hadwiger(1, 27, 6)] * 2, Makeham(5e-5, 0.09, 1e-3), open_ended=True)
    with pytest.warns(jd.Remark, match="No data bear on mortality"):
        fit = jd.fit(model.share("*.sd").fix(**{"fertility_0.mean": 25.0}), counts)
    row = fit.to_frame().loc[0]
    assert fit.names == ["fertility_0.tfr", "fertility_0.sd", "fertility_1.tfr", "fertility_1.mean"]
    np.testing.assert_allclose(
        row[[*fit.names, "fertility_1.sd", "mortality.c"]].astype(float), [2.5, 5, 1.5, 29, 5, 1e-3], rtol=1e-6
    )
    assert row["fertility_0.mean_se"] == 0
    assert row["fertility_0.sd_se"] == row["fertility_1.sd_se"] > 0


@pytest.mark.remarks("statuses")
def test_piecewise_rates_are_events_over_exposure():
    counts = pd.DataFrame({"age": [15, 20, 25], "age_width": 5, "events": [0, 12.5, 30], "exposure": [100, 200, 150]})
    with pytest.warns(jd.Remark, match="rates_3"):
        fit = jd.fit(Piecewise([15, 20, 25, 30, 35], [0.1] * 4), counts)
    row = fit.to_frame().iloc[0, 3:-2].astype(float)
    np.testing.assert_allclose(row, [0, np.nan, 0.0625, 12.5**0.5 / 200, 0.2, 30**0.5 / 150, np.nan, np.nan], atol=1e-9)
    np.testing.assert_allclose(
        fit.estimate(lambda f: f.rates[1:] + f.rates[0])[["value", "se"]],
        row.iloc[2:].to_numpy().reshape(3, 2),
        atol=1e-9,
    )


def test_a_singular_information_names_its_parameters():
    with pytest.warns(jd.Remark, match="do not determine hadwiger.tfr, constant.rate,"):
        fit = jd.fit(Hadwiger(2, 28, 5) * Constant(1.5), population(seed=1))
    assert fit.status == "not_identified"
    assert list(np.isnan(np.diag(fit.covariance))) == [True, False, False, True]
    np.testing.assert_allclose(fit.covariance[1:3, 1:3], jd.fit(Hadwiger, population(seed=1)).covariance[1:, 1:], 1e-4)


def test_a_boundary_is_reported_and_can_be_left():
    def deaths(c):
        return simulated_counts(lambda x: 5e-5 * np.exp(0.09 * x) + c, range(40, 90), 1e5)

    start = Makeham(1e-4, 0.08, 0.0)
    with pytest.warns(jd.Remark, match="inside the bounds of c"):
        fit = jd.fit(start, deaths(-5e-4))
    assert fit.status == "boundary"
    assert fit.deviance == pytest.approx(jd.fit(Gompertz, deaths(-5e-4)).deviance)
    assert jd.fit(start, deaths(2e-3)).model.c == pytest.approx(2e-3, rel=1e-5)


@pytest.mark.remarks("impossible", "not-converged", "overdispersion")
def test_other_failures_and_remarks():
    start, noisy = Hadwiger(0.1, 45, 9), population(exposure=1e5)
    noisy["events"] *= np.random.default_rng(0).lognormal(0, 0.1, 35)
    with pytest.warns(jd.Remark, match="times too narrow"):
        assert jd.fit(start, noisy).status == "converged"
    assert jd.fit(start, noisy, errors="quasi-poisson").remarks == ()
    unfinished = jd.fit(start, noisy, max_steps=2)
    assert unfinished.status == "not_converged"
    assert np.isnan(unfinished.covariance).all()
    assert jd.fit(Piecewise([20, 30], [0.1]), noisy).status == "impossible"
    with pytest.warns(jd.Remark, match="differ in year"):
        jd.fit(Constant, pd.concat([noisy.assign(year=1), noisy.assign(year=2)]))
    with pytest.warns(jd.Remark, match="1 cells with no exposure, which held 7 events"):
        jd.fit(Constant, pd.DataFrame({"events": [7, 2], "exposure": [0, 10]}))


def test_rates_alone_give_no_errors():
    counts = population()
    with pytest.warns(jd.Remark, match="no standard errors"):
        row = (
            jd.fit(Hadwiger, counts.assign(rate=counts["events"] / 3000).drop(columns=["events", "exposure"]))
            .to_frame()
            .loc[0]
        )
    np.testing.assert_allclose(row[NAMES].astype(float), [2, 28, 5.5], rtol=1e-6)
    assert row[["tfr_se", "deviance", "aic"]].isna().all()


def test_smoothing_goes_from_free_to_a_straight_line():
    counts = simulated_counts(lambda x: 5e-5 * np.exp(0.09 * x), range(40, 90), 1e4, seed=1)
    rough, smooth = (jd.fit(Spline(range(40, 91, 10), smoothing=s), counts) for s in (0.0, 1e8))
    line = jd.fit(Gompertz, counts)
    assert rough.aic + 2 * rough.loglik == pytest.approx(16)
    np.testing.assert_allclose([smooth.aic, smooth.model(60.0)], [line.aic, line.model(60.0)], rtol=1e-4)


def test_float64_whatever_the_setting_and_float32_on_request():
    with jax.enable_x64(False):
        exact, single = (jd.fit(Hadwiger, population(2.123456789), dtype=dtype) for dtype in ("float64", "float32"))
        assert exact.estimate(lambda f: f.tfr)["value"].item() == pytest.approx(2.123456789, abs=2e-8)
        assert not jax.config.jax_enable_x64
    assert (single.status, single.model.tfr.dtype) == ("converged", np.float32)
    assert single.model.tfr == pytest.approx(2.123456789, rel=1e-5)


@pytest.mark.remarks("same-data")
def test_independent_fits_combine():
    counts = pd.DataFrame({"year": [1, 2], "events": [40.0, 90.0], "exposure": 100.0})
    table = jd.estimate(lambda a, b: a.rate - b.rate, jd.fit(Constant, counts, by="year"), jd.fit(Constant, counts[:1]))
    np.testing.assert_allclose(
        table[["year", "value", "se"]], [[1, 0, 80**0.5 / 100], [2, 0.5, 130**0.5 / 100]], atol=1e-9
    )


def test_a_function_is_read_afresh_each_time():
    fit = jd.fit(Constant, pd.DataFrame({"year": [1, 2], "events": [40.0, 90.0], "exposure": 100.0}), by="year")

    def scaled(force):
        return force.rate * factor

    for factor in (1, 10):
        np.testing.assert_allclose(fit.estimate(scaled)["value"], [0.4 * factor, 0.9 * factor])
        assert jd.calibrate(Constant(1.0), scaled, 2.0).model.rate == pytest.approx(2 / factor)


def test_a_force_need_not_make_sense_in_other_populations_cells():
    force = jd.forces.Function(lambda x, start: 0.02 * jnp.sqrt(x - start), {"start": 10.0})
    parts = [simulated_counts(lambda x, s=s: 0.02 * np.sqrt(x - s), range(s + 2, 40), 1e4, area=s) for s in (9, 18)]
    np.testing.assert_allclose(jd.fit(force, pd.concat(parts), "area").model.parameters["start"], [9, 18], rtol=1e-6)


COUNTS = population()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jd.fit(Hadwiger, COUNTS.drop(columns="age_width")), "no column `age_width`"),
        (lambda: jd.fit(Hadwiger, COUNTS.assign(events=[1, -1, *[1] * 33])), "Row 1 has `events` = -1"),
        (lambda: jd.fit(Hadwiger, COUNTS.assign(exposure=np.nan)), r"Row 0 \(and 34 more rows\)"),
        (lambda: jd.fit(Hadwiger, COUNTS.assign(age_width=np.inf)), "end the last band"),
        (lambda: jd.fit(Hadwiger, COUNTS[:0]), "no rows"),
        (lambda: jd.fit(Hadwiger, COUNTS, by="Year"), "no column `Year`"),
        (lambda: jd.fit(Hadwiger, COUNTS.assign(status=1), by="status"), "own column called status"),
        (lambda: jd.fit(Hadwiger, COUNTS.assign(area=None), by="area"), "needs a group"),
        (lambda: jd.fit(Hadwiger, COUNTS.assign(cause=["a", "b"] * 17 + ["a"])), "several causes"),
        (lambda: jd.fit(Hadwiger, COUNTS, errors="robust"), "`errors` must be"),
        (lambda: jd.fit(Hadwiger, COUNTS, dtype="int32"), "`dtype` must be"),
        (lambda: jd.fit(Hadwiger, COUNTS, max_steps=0), "`max_steps` must be"),
        (lambda: jd.fit(COUNTS, Hadwiger), "model comes first"),
        (lambda: jd.fit(Hadwiger, COUNTS).estimate(lambda law: np.log(law.tfr)), "with `jax.numpy`"),
        (lambda: jd.fit(Hadwiger, COUNTS).estimate("tfr"), "a function of the model"),
        (lambda: jd.fit("hadwiger", COUNTS), "`model` must be"),
        (lambda: jd.fit(jd.forces.Topals, jd.Episodes(jd.simulate(jd.models.parity([0.1]), 9, 20, 30))), "a standard"),
        (lambda: jd.fit(Constant(0.1).fix("rate"), COUNTS), "nothing to fit"),
        (
            lambda: jd.fit(jd.Model({("a", "b"): Constant(0.1), ("a", "c"): Constant(0.1)}), COUNTS),
            "could inform any of",
        ),
        (lambda: jd.fit(Hadwiger([1, 2], 28, 5), COUNTS), "batch of shape"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(jd.InputError, match=message):
        call()
