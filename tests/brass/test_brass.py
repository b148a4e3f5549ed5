"""Brass's model and the geometric waits, against SciPy, the paper's figures and simulated women."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxdemog as jd
from jaxdemog import brass
from jaxdemog.brass import BetaGeometric, Brass, Geometric
from tests.conception.women import agree


@given(st.floats(0.05, 1e4), st.floats(0.01, 1), st.floats(0, 30), st.integers(0, 8), st.floats(0, 20))
def test_further_births_are_negative_binomial(k, rate, t, had, elapsed):
    model, a = Brass.of(k, k / rate), k / rate
    chances = np.asarray(brass.births(model, t, had=had, elapsed=elapsed))
    expected = stats.nbinom(k + had, (a + elapsed) / (a + elapsed + t))
    np.testing.assert_allclose(chances, [*expected.pmf(range(30)), expected.sf(29)], atol=1e-10)
    assert np.all((chances >= 0) & (chances <= 1))
    np.testing.assert_allclose(chances.sum(), 1, atol=1e-12)
    np.testing.assert_allclose(brass.expected_births(model, t, had=had, elapsed=elapsed), expected.mean(), atol=1e-9)
    np.testing.assert_allclose([model.k, model.a], [k, a])


def test_like_women_are_poisson_in_a_batch():
    chances = brass.births(Brass(0.2, np.array([0.0, 1e-12, 0.5])), 10.0)
    np.testing.assert_allclose(chances[:2, :-1], [stats.poisson.pmf(range(30), 2)] * 2, atol=1e-11)
    np.testing.assert_allclose(chances[2], brass.births(Brass(0.2, 0.5), 10.0), atol=1e-15)


def test_palm_and_conditional_births_against_simulated_women():
    rng, model = np.random.default_rng(0), Brass.of(k=2.0, a=12.0)
    rates = rng.gamma(2.0, 1 / 12, 200_000)
    past, future = rng.poisson(8 * rates), rng.poisson(20 * rates)
    # The Palm distribution picks a birth at random, not a woman.
    mothers = rng.choice(len(rates), 20_000, p=past / past.sum())
    agree(brass.palm(model, 20.0, cap=7), np.minimum(future[mothers], 7)[:, None] == np.arange(8))
    capped = np.minimum(future[past == 3], 7)
    agree(brass.births(model, 20.0, had=3, elapsed=8.0, cap=7), capped[:, None] == np.arange(8))
    agree(brass.expected_births(model, 20.0, had=3, elapsed=8.0, cap=7), capped)


def test_the_gradient_of_capped_births():
    def ours(p):
        return brass.expected_births(Brass(p[0], p[1]), p[2], had=2, elapsed=5.0, cap=7)

    def expected(rate, spread, t):
        a = 1 / (spread * rate) + 5
        return stats.nbinom(1 / spread + 2, a / (a + t)).sf(range(7)).sum()

    p = np.array([0.2, 0.4, 15.0])
    differences = [(expected(*(p + 1e-6 * e)) - expected(*(p - 1e-6 * e))) / 2e-6 for e in np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(p), differences, rtol=1e-6)


def test_the_papers_figures():
    np.testing.assert_allclose(brass.shifted_gamma(0.242, 0.012963, 0.0021288), [1.9227, 12.1787, 0.0841], atol=5e-5)
    np.testing.assert_allclose(brass.shifted_gamma(0.273, 0.01638, 0.0027128), [2.3887, 12.0761, 0.0752], atol=1e-4)
    printed = brass.expected_births(Brass.of(1.9333, 12.178692), 20.0, cap=7, as_published=True)
    np.testing.assert_allclose(printed, 3.4814, atol=5e-5)
    table = brass.conceptions(Geometric(np.array([0.242, 0.158])), [1, 2, 6, 12])
    np.testing.assert_allclose(
        table, [[0.242, 0.183436, 0.060556, 0.011486], [0.158, 0.133036, 0.066868, 0.023828]], atol=2e-6
    )


def test_moments_recover_the_model():
    counts = stats.nbinom(3, 10 / (10 + 25))
    model = brass.from_moments(counts.mean(), counts.var(), 25.0)
    np.testing.assert_allclose([model.k, model.a], [3, 10])
    with pytest.raises(jd.InputError, match="under the mean"):
        brass.from_moments(2.4, 2.3)


def test_the_beta_geometric_wait():
    model, expected, cycles = BetaGeometric(3 / 7, 1 / 7), stats.betanbinom(1, 3, 4, loc=1), np.arange(13)
    np.testing.assert_allclose(brass.conceptions(model, cycles), expected.pmf(cycles), atol=1e-14)
    np.testing.assert_allclose(brass.waiting(model, cycles), expected.sf(cycles), atol=1e-14)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: brass.births(Brass(0.2, 0.5), -1.0), "`t` must be finite and at least 0"),
        (lambda: brass.births(Brass(0.2, 0.5), 1.0, cap=2.5), "`cap` must be a whole number"),
        (lambda: brass.births(Geometric(0.2), 1.0), "Expected a Brass"),
        (lambda: brass.expected_births(Brass(0.2, 0.5), 1.0, as_published=True), "needs `cap`"),
        (lambda: brass.waiting(Geometric(0.2), 1.5), "whole number"),
        (lambda: brass.shifted_gamma(0.2, 0.01, -0.001), "`third` must be finite and above 0"),
        (lambda: brass.compare_cohorts(Brass(0.2, 0.5), Brass(0.2, 0.5), 1.0, had=3), "must each be a pair"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(jd.InputError, match=message):
        call()
