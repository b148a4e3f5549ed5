"""`fit_arrays` against `fit`, closed forms and finite differences. All data are simulated."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdemog as jd
from jaxdemog.forces import Constant, Gompertz, Hadwiger

EDGES, EXPOSURE = np.arange(60.0, 95, 5), np.full(6, 2000.0)
DEATHS = 1.0 * np.random.default_rng(0).poisson([21, 30, 55, 83, 147, 236], (5, 6))


def as_table(edges, events, exposure):
    size, cells = events.shape
    columns = {"age": np.tile(edges[:-1], size), "age_width": np.tile(np.diff(edges), size), "events": events.ravel()}
    return pd.DataFrame(columns | {"exposure": np.tile(exposure, size), "area": np.repeat(range(size), cells)})


@pytest.mark.parametrize(
    ("law", "edges", "events"),
    [
        (Gompertz, EDGES, DEATHS),
        pytest.param(Gompertz, np.append(EDGES[:-1], np.inf), DEATHS, marks=pytest.mark.slow),
        pytest.param(Hadwiger, EDGES - 45, DEATHS[:, [1, 4, 5, 4, 2, 0]], marks=pytest.mark.slow),
    ],
)
@pytest.mark.remarks("overdispersion")
def test_it_agrees_with_fit(law, edges, events):
    found, fit = jd.fit_arrays(law, edges, events, EXPOSURE), jd.fit(law, as_table(edges, events, EXPOSURE), "area")
    table = fit.to_frame()
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(found))
    assert np.all(found.converged)
    assert_allclose(found.deviance, table["deviance"], rtol=1e-6)
    for place, name in enumerate(fit.names):
        assert_allclose(getattr(found.model, name), table[name], rtol=1e-5)
        assert_allclose(np.sqrt(found.covariance[:, place, place]), table[f"{name}_se"], rtol=1e-4)


@given(st.lists(st.integers(1, 10**6), min_size=6, max_size=6), st.floats(1e-2, 1e8))
def test_a_constant_rate_is_events_over_exposure(events, exposure):
    found = jd.fit_arrays(Constant, EDGES, np.array(events), np.full(6, exposure))
    rate = sum(events) / (6 * exposure)
    assert_allclose([found.model.rate, found.covariance[0, 0]], [rate, rate**2 / sum(events)], rtol=1e-4)


def test_what_one_cell_cannot_determine_is_nan():
    found = jd.fit_arrays(Gompertz, EDGES, DEATHS, np.tile(EXPOSURE * (EDGES[:-1] == 70), (5, 1)))
    assert np.isnan(found.model.b).all()
    assert not found.converged.any()


def test_a_failed_neighbour_and_a_missing_cell():
    events, exposure = jnp.array(DEATHS).at[1].set(0).at[3, 2].set(-1), jnp.tile(EXPOSURE, (5, 1)).at[2].set(0)
    found = jd.fit_arrays(Gompertz, EDGES, events, exposure.at[4, 0].set(0))
    assert list(found.converged) == [True, False, False, False, True]
    assert np.isnan(found.model.b[2:4]).all()
    assert_allclose(found.model.b[0], jd.fit_arrays(Gompertz, EDGES, DEATHS, EXPOSURE).model.b[0], rtol=1e-6)
    assert_allclose(
        found.model.b[4], jd.fit_arrays(Gompertz, EDGES[1:], DEATHS[4, 1:], EXPOSURE[1:]).model.b, rtol=1e-5
    )


@pytest.mark.slow
def test_derivatives_are_those_of_the_optimum_under_jit_and_vmap():
    def summary(scales, events):
        law = Gompertz(1e-4, 0.09)
        found = jd.fit_arrays(law, EDGES * scales[0], events.at[0].multiply(scales[1]), EXPOSURE ** scales[2])
        return jnp.stack([found.model.b, jnp.log(found.model.a), 1e4 * found.covariance[1, 1], found.deviance])

    run = jax.jit(jax.vmap(jax.jacrev(lambda *given: (summary(*given),) * 2, has_aux=True)))
    scales = 1 + np.vstack([np.zeros(3), 1e-3 * np.eye(3), -1e-3 * np.eye(3)])
    slopes, values = run(scales, jnp.tile(DEATHS[0], (7, 1)))
    assert np.isnan(run(scales * [-1, 1, 1], jnp.tile(DEATHS[0], (7, 1)))[1]).all()  # edges that fall
    assert_allclose(slopes[0].T, (values[1:4] - values[4:]) / 2e-3, rtol=2e-3, atol=2e-4)
    assert_allclose(values[0, 0], jd.fit_arrays(Gompertz, EDGES, DEATHS, EXPOSURE).model.b[0], rtol=1e-5)


@pytest.mark.slow
def test_a_bootstrap_never_leaves_the_device():
    @jax.jit
    def spread(key):
        fitted = jd.fit_arrays(Gompertz, EDGES, jnp.array(DEATHS[0]), EXPOSURE)
        expected = EXPOSURE * fitted.model.integral(EDGES[:-1], EDGES[1:]) / 5
        again = jd.fit_arrays(fitted.model, EDGES, jax.random.poisson(key, expected, (2000, 6)), EXPOSURE)
        return again.model.b.std() / jnp.sqrt(fitted.covariance[1, 1])

    program = spread.lower(key := jax.random.key(0))
    assert "callback" not in program.as_text()
    assert float(program.compile()(key)) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_float32():
    exact = jd.fit_arrays(Gompertz, EDGES, DEATHS, EXPOSURE)
    with jax.enable_x64(False):
        rough = jd.fit_arrays(Gompertz, EDGES.copy(), DEATHS.copy(), EXPOSURE.copy())
    assert rough.model.b.dtype == np.float32
    assert_allclose(rough.model.b, exact.model.b, rtol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Gompertz, EDGES[1:], DEATHS, EXPOSURE), "last axis of 5"),
        ((Gompertz, EDGES[::-1], DEATHS, EXPOSURE), "increasing"),
        ((Gompertz, EDGES, -DEATHS, EXPOSURE), r"`events` must be finite and 0 or more.* at \[0, 0\]"),
        ((Hadwiger, np.append(EDGES[:-1], np.inf), DEATHS, EXPOSURE), "Only mortality"),
        ((Gompertz(np.full(3, 1e-4), 0.1), EDGES, DEATHS, EXPOSURE), "batch of shape"),
        (("gompertz", EDGES, DEATHS, EXPOSURE), "law's class or a force"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(jd.InputError, match=message):
        jd.fit_arrays(*arguments)
