"""Equinox modules in a law, a model as a plain vector, and the bootstrap."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdemog as jd
from jaxdemog.forces import Constant, Gompertz, Hadwiger, Law, parameter
from tests.helpers import simulated_counts

AGES = np.arange(40, 90)
COUNTS = simulated_counts(lambda x: 5e-5 * np.exp(0.09 * x), AGES, 2e4, seed=0)


class LogLinear(Law):
    layer: eqx.Module

    def hazard(self, x):
        return jnp.exp(jnp.vectorize(self.layer)((x - 65) / 10) - 4)


def linear():
    return LogLinear(eqx.nn.Linear("scalar", "scalar", key=jax.random.key(0)))


def test_a_linear_layer_is_fitted_as_gompertzs_law(tmp_path):
    fit, gompertz = jd.fit(linear(), COUNTS), jd.fit(Gompertz, COUNTS)
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(gompertz.loglik, abs=1e-6)
    expected = gompertz.estimate(lambda law: law(70.0))
    pd.testing.assert_frame_equal(fit.estimate(lambda law: law(70.0)), expected, rtol=1e-4)
    fit.save(tmp_path / "fit")
    assert jd.load(tmp_path / "fit").model(70.0) == fit.model(70.0)


@pytest.mark.remarks("overdispersion")
def test_a_law_without_guesses_needs_a_start():
    class Level(Law):
        rate: float = parameter(0.0)

        def hazard(self, x):
            return self.rate + 0 * x

    assert jd.fit(Level(1.0), COUNTS).model.rate == pytest.approx(COUNTS["events"].sum() / COUNTS["exposure"].sum())
    with pytest.raises(jd.InputError, match=r"Fit an instance, `Level\(...\)`"):
        jd.fit(Level, COUNTS)


@pytest.mark.slow
@pytest.mark.remarks("*")
def test_a_network_is_fitted_and_bootstrapped():
    network = LogLinear(eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0)))
    fit = jd.fit(network, COUNTS)
    row = fit.estimate(lambda law: law(70.0), method="bootstrap", draws=40).iloc[0]
    assert row["lower"] < 5e-5 * np.exp(6.3) < row["upper"]
    # It is less sure than the true law, and surer than the one cell.
    least = jd.fit(Gompertz, COUNTS).estimate(lambda law: law(70.0))["se"][0]
    assert 0.8 * least < row["se"] < np.sqrt(row["value"] / 2e4)


@pytest.mark.remarks("no-data", "statuses", "no-exposure")
def test_the_bootstrap_agrees_with_poissons_error():
    counts = pd.DataFrame({"area": ["a", "b", "c"], "age": 20, "events": [400, 25, 0], "exposure": [1e3, 1e3, 0]})
    fit = jd.fit(Constant, counts.assign(age_width=1), "area")
    table, again = (fit.estimate(lambda law: law.rate, method="bootstrap", draws=2000) for _ in range(2))
    np.testing.assert_allclose(table["se"], [0.02, 0.005, np.nan], rtol=0.06)
    np.testing.assert_allclose(table.loc[0, ["lower", "upper"]].astype(float), [0.361, 0.44], atol=0.005)
    pd.testing.assert_frame_equal(table, again)
    with pytest.raises(jd.InputError, match="20 or more"):
        fit.estimate(lambda law: law.rate, method="bootstrap", draws=5)


@pytest.mark.slow
@pytest.mark.remarks("*")
def test_the_bootstrap_draws_whole_clusters():
    rng = np.random.default_rng(0)
    village = np.arange(4000) % 200
    rows = pd.DataFrame({"village": village, "length": rng.exponential(rng.gamma(4, 1, 200)[village]), "cause": 1})
    fit = jd.fit(Constant(1.0), jd.Episodes(rows), cluster="village")
    errors = [fit.estimate(lambda law: law.rate, method=how, draws=600)["se"][0] for how in ("delta", "bootstrap")]
    assert errors[1] == pytest.approx(errors[0], rel=0.1)
    few = jd.fit(Constant(1.0), jd.Episodes(rows.eval("village = village % 6")), cluster="village")
    row = few.estimate(lambda law: law.rate, method="bootstrap", draws=600).iloc[0]
    assert row["upper"] - row["lower"] > 2 * 2.3 * row["se"]  # Student's t has 2.57 for five degrees of freedom
    assert errors[1] > 1.8 * fit.model.rate / np.sqrt(4000)


TWO_HUMPS = (Hadwiger(1.0, 24.0, 4.0) + Hadwiger(1.0, 31.0, 4.0)).share("*.sd").fix("*1.tfr")


@given(st.lists(st.floats(-30, 30), min_size=4, max_size=4))
def test_any_vector_gives_a_sound_model(vector):
    u, rebuild = jd.unconstrain(TWO_HUMPS)
    values = list(rebuild(u + np.array(vector)).parameters.values())
    assert values[0] == 1
    assert values[2] == values[5]
    assert min(values) > 0


def test_an_optax_loop_reaches_the_target():
    u, rebuild = jd.unconstrain(TWO_HUMPS)
    np.testing.assert_allclose(jax.tree.leaves(rebuild(u)), jax.tree.leaves(TWO_HUMPS))
    optimiser = optax.adam(0.01)

    def step(carried, _):
        u, state = carried
        change, state = optimiser.update(jax.grad(lambda u: (rebuild(u)(27.0) - 0.1) ** 2)(u), state)
        return (u + change, state), None

    (u, _), _ = jax.lax.scan(step, (u, optimiser.init(u)), length=400)
    assert rebuild(u)(27.0) == pytest.approx(0.1, abs=1e-5)
    slopes = jax.jacobian(lambda u: jnp.stack([rebuild(u).parameters[name] for name in rebuild.names]))(u)
    assert rebuild.log_jacobian(u) == pytest.approx(np.linalg.slogdet(slopes)[1])
    assert rebuild(jnp.stack([u, u, u]))(27.0).shape == (3,)


def test_the_density_of_each_population_is_its_own():
    tables = {"a": COUNTS, "b": COUNTS.iloc[:20].eval("events = 2 * events")}
    density = jd.log_density(Gompertz, pd.concat(tables, names=["area"]).reset_index("area"), "area")
    assert list(density.keys["area"]) == ["a", "b"]
    u = density.start + 0.01
    alone = [
        jax.value_and_grad(jd.log_density(Gompertz, table))(v) for table, v in zip(tables.values(), u, strict=True)
    ]
    np.testing.assert_allclose(density(u), [value for value, _ in alone])
    np.testing.assert_allclose(jax.grad(lambda u: density(u).sum())(u), [slopes for _, slopes in alone])
    assert density.model(u)(70.0).shape == (2,)
