"""An infinite edge is the same as a far one, and an expectation that diverges is infinite."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import jaxdemog as jd
from jaxdemog import conception as C
from jaxdemog import measures as M
from jaxdemog import reproduction as R
from jaxdemog.forces import Constant, Function, Gompertz, Hadwiger, Makeham, Piecewise, Topals
from jaxdemog.forces._quadrature import Band

pytestmark = pytest.mark.slow


def table(edges, s, first=0.1, second=0.3):
    """All of its edges are traced, as soon as one is."""
    return Piecewise(jnp.stack([edges[0], 25.2 * s, edges[1]]), jnp.stack([first * s, second]))


def deaths(edges, s):
    return table(edges, s, 0.002, 0.05)


def spacing(edges, s):
    later = Piecewise(jnp.stack([0.75 * s, edges[1]]), [0.4]).on("since_birth")
    return jd.models.parity([Constant(0.15), later], mortality=Constant(0.02))


def fertile(edges, s):
    return C.Conception(table(edges, s, 2.0, 1.0), 0.25, 0.3, 0.75, 0.5, parities=3)


MEASURES = {
    "integral": lambda e, s: table(e, s).integral(20.0, 30.0 * s),
    "cells": lambda e, s: table(e, s)._average({"age": Band(jnp.array([20.0, 25]), jnp.array([25.0, 30]))}).sum(),
    "topals": lambda e, s: Topals(Constant(0.1), jnp.stack([15.0, 25 * s, e[1]]), [0.0, s, s]).integral(20.0, 30.0),
    "forward": lambda e, s: M.expected_births(jd.models.parity([table(e, s)], deaths(e, s)), 20.0, 30.0 * s),
    "backward": lambda e, s: M.transition_forces(
        jd.models.parity([table(e, s)], [deaths(e, s), 0.1]).purged(45.0), 22.0
    )[0, 1],
    "life table": lambda e, s: M.life_expectancy(deaths(e, s), 20.0 * s),
    "duration": lambda e, s: M.expected_births(spacing(e, s), 20.0, 25.0 * s, parity=1, since_birth=0.3 * s),
    "open interval": lambda e, s: M.duration_probabilities(spacing(e, s), 20.0, 26.0, birth_within=3.0 * s),
    "delay": lambda e, s: C.waiting(fertile(e, s), 24.5, 26.0 * s),
    "root": lambda e, s: R.intrinsic_rate(Hadwiger(1.5, 28.0, 5.0), deaths(e, s)),
    "stable": lambda e, s: R.stable_population(0.01, deaths(e, s)).birth_rate,
    "projection": lambda e, s: jd.projection.project(
        jd.models.age(table(e, s), deaths(e, s), parities=1), np.ones(40), 2
    ).total[-1],
}


@pytest.mark.parametrize("measure", MEASURES.values(), ids=MEASURES)
def test_a_traced_edge_may_be_infinite(measure):
    both = jax.jit(jax.value_and_grad(measure, (0, 1)))
    value, (in_edges, slope) = both(np.array([-np.inf, np.inf]), 1.0)
    far = np.array([-400.0, 400.0])
    np.testing.assert_allclose(value, both(far, 1.0)[0], rtol=1e-6)
    np.testing.assert_allclose(slope, (both(far, 1.0001)[0] - both(far, 0.9999)[0]) / 2e-4, rtol=2e-3)
    np.testing.assert_array_equal(in_edges, 0)


def test_a_function_may_declare_an_infinite_break():
    force = Function(lambda x, a: a * (x > 1), {"a": 0.5}, breaks=[1.0, np.inf])
    assert jax.grad(lambda x: force.integral(0.0, x))(3.0) == pytest.approx(0.5)


def test_life_expectancy_is_infinite_if_some_never_die():
    slopes = np.array([-10.0, -0.02, -1e-3, 0.0])
    np.testing.assert_allclose(M.life_expectancy(Gompertz(0.02, slopes)), [np.inf] * 3 + [50], rtol=1e-6)
    lives = M.life_table(Gompertz(0.02, -0.02), [0.0, 50.0])
    np.testing.assert_allclose(lives.lx, [1, np.exp(np.expm1(-1))], rtol=1e-6)
    assert np.isinf(lives.ex).all()


def test_or_if_they_die_too_slowly():
    """Under k / (10 + x) everyone dies, but the mean is 10 / (k - 1) only if k is above 1."""
    force = Function(lambda x, k: k / (10 + x), {"k": 0.9})
    assert M.life_expectancy(force) == np.inf
    assert M.life_expectancy(force.replace(k=6.0)) == pytest.approx(2, rel=1e-5)


def test_a_level_tail_is_the_users_choice_or_draws_a_remark():
    def alive(x):
        return np.exp(np.expm1(-0.02 * x))

    expected = quad(alive, 0, 100)[0] + alive(100) / (0.02 * np.exp(-2))
    assert M.life_expectancy(Gompertz(0.02, -0.02), last_age=100.0) == pytest.approx(expected, rel=1e-6)
    with pytest.warns(jd.Remark, match="still falling"):
        assert np.isfinite(M.life_expectancy(Makeham(0.02, -0.02, 1e-3)))


def test_an_infinite_estimate_is_undefined():
    cells = pd.DataFrame({"age": range(5), "age_width": 1, "events": [400, 150, 55, 20, 7], "exposure": 1e4})
    with pytest.warns(jd.Remark, match="NaN or infinite"):
        row = jd.fit(Gompertz, cells).estimate(M.life_expectancy).iloc[0]
    assert (row["value"], row["status"]) == (np.inf, "undefined")
    assert row[["se", "lower", "upper"]].isna().all()


def test_a_stable_population_that_diverges_is_refused():
    with pytest.raises((jd.InputError, jd.SolverError)):
        R.stable_population(0.0, Gompertz(0.02, -0.02))
