import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdemog as jd
from jaxdemog import reproduction as rep
from jaxdemog.forces import Gamma, Hadwiger
from tests.reproduction.compare import approx

pytestmark = pytest.mark.slow

STEPS = 2400
PAST = np.random.default_rng(0).uniform(50, 150, (2, 100))


def yearly(waves, years):
    """The births in each of these years, from the roots and their coefficients."""
    roots = np.asarray(waves.roots)[:, None]
    return np.real(np.asarray(waves.coefficients) @ (np.exp(roots * years) * np.expm1(roots) / roots))


def test_projection_against_small_steps(forces, net):
    parts = 100
    lags = np.arange(1, 100 * parts + 1) / parts
    men, women = (net(*pair)(lags)[::-1] / parts for pair in (forces[:2], forces[2:]))
    boys, girls = np.pad(np.repeat(PAST, parts, 1), ((0, 0), (0, 80 * parts)))
    for t in range(len(lags), len(boys)):
        girls[t], boys[t] = men @ boys[t - len(lags) : t], women @ girls[t - len(lags) : t]
    expected = np.stack([boys, girls])[:, len(lags) :].reshape(2, 80, parts).mean(-1)
    np.testing.assert_allclose(rep.two_sex(*forces).project(*PAST, STEPS)[:, :80], expected, rtol=1e-6)


@settings(max_examples=8)
@given(st.floats(0.4, 3), st.floats(0.4, 3), st.integers(0, 1000))
def test_births_come_to_grow_at_the_joint_rate(forces, men, women, seed):
    both = rep.two_sex(Hadwiger(men, 33.0, 7.5), forces[1], Hadwiger(women, 28.0, 7.0), forces[3])
    boys, girls = np.asarray(both.project(*np.random.default_rng(seed).uniform(0, 100, (2, 100)), STEPS))
    assert np.log([boys[-1] / boys[-2], girls[-1] / girls[-2]]) == approx([both.rate] * 2, abs=1e-6)
    assert boys[-1] / girls[-1] == approx(both.implied_sex_ratio, rel=1e-5)


def test_waves_sum_to_the_projection(forces, net):
    both = rep.two_sex(*forces)
    waves = both.waves(*PAST, count=4)
    np.testing.assert_allclose(yearly(waves, np.arange(200, STEPS)), both.project(*PAST, STEPS)[:, 200:], rtol=1e-6)
    assert waves.coefficients[0, 0] / waves.coefficients[1, 0] == approx(both.implied_sex_ratio)

    # Each root satisfies (18) on a fine grid. Errors of quadrature at late ages would make false ones.
    ages = np.arange(0.01, 140, 0.02)
    men, women = (np.exp(-np.outer(waves.roots, ages)) @ net(*pair)(ages) * 0.02 for pair in (forces[:2], forces[2:]))
    np.testing.assert_allclose(men * women, 1, atol=2e-5)


def test_roots_of_a_gamma_curve():
    # Its transform is R0 (1 + s scale)^-shape, so the roots lie on a circle.
    def waves(tfr):
        return rep.one_sex(Gamma(tfr, 30.0, 6.0, 0.0)).waves(count=2)

    turns = np.exp(2j * np.pi * np.arange(3) / 25)
    found, slopes = jax.jit(lambda tfr: jax.jvp(waves, (tfr,), (1.0,)))(1.4)
    roots = (1.4 ** (1 / 25) * turns - 1) / 1.2
    np.testing.assert_allclose(found.roots, roots, atol=1e-8)
    np.testing.assert_allclose(slopes.roots, 1.4 ** (1 / 25 - 1) * turns / 30, atol=1e-8)
    # After constant births the residue is (R0 - 1) / (s T(s)), twice over for a conjugate pair.
    np.testing.assert_allclose(found.coefficients, [1, 2, 2] * (0.4 * (1 + 1.2 * roots) / (30 * roots)), rtol=1e-6)


def test_batches_wider_steps_and_short_pasts():
    one = rep.one_sex(rep.NetMaternity.from_groups([0, 10], [[0.1], [0.0]]))
    # With a rate of 0.1 from age 0 to 10, births of 1 a year sustain themselves.
    np.testing.assert_allclose(one.project(5.0, 4, step=5.0), [[5.0] * 4, [np.nan] * 4])
    with pytest.warns(jd.Remark, match="go back 2.5 years"):
        rep.one_sex(rep.NetMaternity.from_groups([0, 10], [[0.1], [0.1]])).project([1.0], 4, step=2.5)
    with pytest.raises(jd.InputError, match="past births"):
        one.project([1.0, -1.0], 4)
