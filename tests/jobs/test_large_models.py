"""Optax, networks, pooling, sampling and decomposition."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad

import jaxdemog as jd
from jaxdemog import measures as M
from jaxdemog.forces import Constant, Gompertz, Hadwiger, Makeham, Neural, Piecewise
from tests.helpers import hadwiger, simulated_counts

pytestmark = pytest.mark.slow

AGES = np.arange(15.0, 50)
COUNTS = simulated_counts(lambda x: hadwiger(x, 2, 28, 5.5), AGES, 3000.0, seed=1)


@pytest.mark.parametrize("optimizer", [optax.adam(0.02), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_optax_reaches_the_same_optimum(optimizer):
    start = Hadwiger(1.0, 30.0, 7.0)
    fit = jd.fit(start, COUNTS, optimizer=optimizer)
    assert fit.status == "converged"
    pd.testing.assert_frame_equal(fit.to_frame(), jd.fit(start, COUNTS).to_frame(), rtol=1e-3)
    assert fit.history["loss"].iloc[0] > 10 * fit.history["loss"].iloc[-1] == pytest.approx(5 * fit.deviance)


@pytest.mark.remarks("not-converged")
def test_optax_calibrates_and_owns_up_when_it_stops_short():
    result = jd.calibrate(Hadwiger(1.0, 30.0, 7.0), lambda f: f(25.0), 0.1, free="tfr", optimizer=optax.adam(0.02))
    assert (result.status, result.model(25.0)) == ("converged", pytest.approx(0.1, rel=1e-6))
    assert jd.fit(Hadwiger(1.0, 30.0, 7.0), COUNTS, optimizer=optax.sgd(1e-9), max_steps=5).status == "not_converged"


def test_many_parameters_go_to_optax_and_get_no_errors():
    counts = simulated_counts(lambda x: 0.1 + x / 100, np.arange(450) / 10, 1000.0, width=0.1)
    with pytest.warns(jd.Remark, match="no standard errors"):
        fit = jd.fit(Piecewise(np.arange(451) / 10, np.full(450, 0.2)), counts)
    assert fit.status == "converged"
    np.testing.assert_allclose(fit.model.rates, counts["events"] / 1000, rtol=1e-5)


@pytest.mark.remarks("no-errors", "overdispersion")
def test_a_network_beats_a_wrong_law_on_held_out_cells():
    def two_humps(x, school):
        return hadwiger(x, 0.8 - 0.05 * school, 20, 2.2) + hadwiger(x, 1.2, 27 + 0.4 * school, 4)

    counts = pd.concat(
        [simulated_counts(lambda x, s=s: two_humps(x, s), AGES, 3000.0, seed=s, school=s) for s in range(13)]
    )
    held_out = np.random.default_rng(0).random(len(counts)) < 0.25
    train, test = counts[~held_out], counts[held_out]
    network = jd.fit(Neural({"age": (15, 50)}, {"school": (0, 12)}), train, batch_size=64)
    law = jd.fit(Hadwiger(2, 27, 6) * jd.forces.Effects(school=0.0), train)

    def deviance(fit):
        expected = 3000 * fit.model(test["age"].to_numpy() + 0.5, school=test["school"].to_numpy())
        return 2 * np.mean(
            stats.poisson.logpmf(test["events"], test["events"]) - stats.poisson.logpmf(test["events"], expected)
        )

    assert deviance(network) < 2 < 20 < deviance(law)
    assert list(network.to_frame())[3:5] == ["level", "level_se"]
    assert np.isnan(network.estimate(lambda f: f(25.0, school=3))["se"].item())


def test_pooling_lowers_the_error_of_small_areas():
    truth = np.random.default_rng(1).normal([1.8, 29, 5.5], [0.15, 0.8, 0.2], (200, 3))
    areas = [simulated_counts(lambda x, t=t: hadwiger(x, *t), AGES, 30.0, seed=i, area=i) for i, t in enumerate(truth)]
    names = ["tfr", "mean", "sd"]
    alone, pooled = (jd.fit(Hadwiger, pd.concat(areas), "area", pool=pool) for pool in (False, True))
    assert (set(pooled.status), pooled.remarks) == ({"converged"}, ())
    errors = [fit.to_frame()[names].to_numpy() - truth for fit in (alone, pooled)]
    assert np.all(errors[1].std(0) < 0.8 * errors[0].std(0))
    assert 0.85 < np.mean(abs(errors[1]) < 1.96 * pooled.to_frame().filter(like="_se").to_numpy()) < 0.99


def test_blackjax_samples_a_known_posterior():
    counts = pd.DataFrame({"events": [4.0], "exposure": [10.0]})
    density = jd.log_density(Constant, counts, log_prior=lambda force: -5 * force.rate)
    sampler = blackjax.hmc(density, 0.15, jnp.ones(1), 5)

    def step(state, key):
        state, _ = sampler.step(key, state)
        return state, state.position

    _, draws = jax.lax.scan(step, sampler.init(density.start), jax.random.split(jax.random.key(0), 6000))
    assert density.names == ["rate"]
    assert stats.kstest(density.model(draws[::3]).rate, stats.gamma(5, scale=1 / 15).cdf).pvalue > 0.01


def test_a_decomposition_adds_up_and_blames_the_right_force():
    def model(second, mortality):
        return jd.models.parity([Hadwiger(2.0, 26.0, 5.0), second], mortality)

    def births(model):
        return M.expected_births(model, 0, 50)

    first = model(Hadwiger(2.0, 29.0, 5.0), Makeham(5e-5, 0.09, 1e-3))
    second = model(Piecewise([20, 30, 45], [0.2, 0.05]), Gompertz(1e-3, 0.05))
    table = jd.decompose(births, first, second)
    assert table["contribution"].sum() == pytest.approx(float(births(second) - births(first)), abs=1e-6)
    assert not table.query("force == 'fertility_0' or age >= 50")["contribution"].abs().max() > 1e-12
    assert (table.query("force == 'mortality' and 15 <= age < 45")["contribution"] < 0).all()


def test_a_decomposition_of_life_expectancy_in_closed_form():
    def expectancy(young, old):
        return -np.expm1(-40 * young) / young + np.exp(-40 * young) / old

    def part(t):
        young, old = 0.01 - 0.008 * t, 0.05 - 0.02 * t
        return 0.02 * np.exp(-40 * young) / old**2

    table = jd.decompose(
        M.life_expectancy, Piecewise([0, 40, 41], [0.01, 0.05]), Piecewise([0, 40, 41], [0.002, 0.03]), ages=[0, 40]
    )
    late = quad(part, 0, 1)[0]
    assert table["age"].tolist() == [0, 40]
    np.testing.assert_allclose(
        table["contribution"], [expectancy(0.002, 0.03) - expectancy(0.01, 0.05) - late, late], atol=1e-6
    )
