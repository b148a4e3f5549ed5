"""Brass's model with a shift, against quadrature over the rate, SciPy's distributions and simulated women."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import jaxdemog as jd
from jaxdemog import brass
from jaxdemog.brass import Brass
from tests.conception.women import agree

MOMENTS = 0.242, 0.012963, 0.0021288
PAPER = Brass.of(*brass.shifted_gamma(*MOMENTS))
CAP = 7


def shifted(rate, heterogeneity, shift):
    return Brass.of(1.0, 1.0, 0.0).replace(rate=rate, heterogeneity=heterogeneity, shift=shift)


def by_quadrature(k, a, shift, t, had, elapsed):
    """The chances of further births, and their mean without a cap, by Bayes's rule."""

    def integrand(gamma):
        rate = shift + gamma
        weight = gamma ** (k - 1) * rate**had * np.exp(-a * gamma - rate * elapsed)
        return weight * np.array([1, rate * t, *stats.poisson.pmf(range(CAP), rate * t)])

    total, mean, *chances = integrate.quad_vec(integrand, 0, 20, epsrel=1e-11)[0]
    return np.array([*chances, total - sum(chances)]) / total, mean / total


def by_convolution(rate, heterogeneity, shift, births, years):
    """The chance of so many births, as Poisson ones plus negative binomial ones."""
    part = np.arange(np.max(births) + 1)[:, None]
    varied = stats.nbinom.pmf(part, 1 / heterogeneity, 1 / (1 + rate * heterogeneity * years))
    return np.sum(varied * stats.poisson.pmf(births - part, shift * years), axis=0)


@pytest.mark.parametrize(("had", "elapsed"), [(0, 0.0), (1, 0.0), (3, 8.0), (25, 30.0)])
def test_against_quadrature(had, elapsed):
    chances, mean = by_quadrature(*brass.shifted_gamma(*MOMENTS), 15.0, had, elapsed)
    past = {"had": had, "elapsed": elapsed}
    np.testing.assert_allclose(brass.births(PAPER, 15.0, cap=CAP, **past), chances, rtol=1e-8)
    np.testing.assert_allclose(brass.expected_births(PAPER, 15.0, **past), mean, rtol=1e-8)
    np.testing.assert_allclose(brass.expected_births(PAPER, 15.0, cap=CAP, **past), chances @ range(CAP + 1), rtol=1e-8)


def test_the_model_has_the_moments_it_was_given():
    # After n births in no time, the mean rate is the ratio of raw moments n + 1 and n.
    first, second, third = np.cumprod([brass.expected_births(PAPER, 1.0, had=n) for n in range(3)])
    np.testing.assert_allclose([first, second - first**2, third - 3 * first * second + 2 * first**3], MOMENTS)


def test_against_simulated_women():
    rng = np.random.default_rng(0)
    rates = PAPER.shift + rng.gamma(PAPER.k, 1 / PAPER.a, 200_000)
    past, future = rng.poisson(8 * rates), rng.poisson(15 * rates)
    capped = np.minimum(future, CAP)[:, None] == np.arange(CAP + 1)
    mothers = rng.choice(len(rates), 20_000, p=past / past.sum())
    agree(brass.palm(PAPER, 15.0, cap=CAP), capped[mothers])
    agree(brass.births(PAPER, 15.0, had=3, elapsed=8.0, cap=CAP), capped[past == 3])
    cohorts = brass.compare_cohorts(PAPER, Brass.of(2.0, 10.0), 15.0, lag=5.0, had=(3, 2), elapsed=(8.0, 5.0))
    agree(cohorts["older"], future[past == 3])
    np.testing.assert_allclose(cohorts["difference"], 4 * 20 / 15 - cohorts["older"])


@given(st.floats(0.05, 1e3), st.floats(0.01, 1), st.floats(0, 0.5), st.floats(0.01, 30), st.integers(0, 12))
def test_past_and_future_births_split_their_total_binomially(k, rate, shift, t, had):
    elapsed, further = 10.0, np.arange(CAP)
    total = by_convolution(rate, 1 / k, shift, had + further, elapsed + t)
    joint = total * stats.binom.pmf(further, had + further, t / (elapsed + t))
    chances = brass.births(Brass.of(k, k / rate, shift), t, had=had, elapsed=elapsed, cap=CAP)
    np.testing.assert_allclose(chances[:-1], joint / by_convolution(rate, 1 / k, shift, had, elapsed), rtol=1e-8)
    assert np.all(chances >= 0)
    np.testing.assert_allclose(chances.sum(), 1, atol=1e-12)


def test_special_cases():
    def chances(model, t=15.0):
        return brass.births(model, t, had=3, elapsed=8.0, cap=CAP)

    np.testing.assert_allclose(chances(shifted(0.2, 0.5, 0.0)), chances(Brass(0.2, 0.5)), rtol=1e-12)
    np.testing.assert_allclose(chances(shifted(0.2, 0.0, 0.1))[:-1], stats.poisson.pmf(range(CAP), 4.5), rtol=1e-12)
    np.testing.assert_array_equal(chances(PAPER, 0.0), np.arange(CAP + 1) == 0)


def test_a_batch_is_its_members():
    shifts, t, had = np.array([0.0, 0.1]), np.array([[0.0], [5.0]]), np.array([0, 2, 9])
    for function, options in ((brass.births, {"cap": CAP}), (brass.expected_births, {})):
        batch = function(Brass.of(2.0, 12.0, shifts), t, had=had, elapsed=8.0, **options)
        assert batch.shape[:3] == (2, 2, 3)
        for i, j, n in np.ndindex(2, 2, 3):
            alone = function(Brass.of(2.0, 12.0, shifts[i]), t[j, 0], had=had[n], elapsed=8.0, **options)
            np.testing.assert_allclose(batch[i, j, n], alone, atol=1e-14)


def outputs(p, had):
    model, past = shifted(*p[:3]), {"had": had, "elapsed": p[4]}
    return jnp.append(brass.births(model, p[3], cap=CAP, **past), brass.expected_births(model, p[3], **past))


# The rate, heterogeneity, shift, t and elapsed: inside their bounds, on each bound, and on all at once.
POINTS = np.array([0.2, 0.5, 0.1, 15, 8]) * np.vstack([np.ones(5), 1 - np.eye(5)[1:], np.eye(5)[0]])
values, forward, reverse = (jax.jit(f) for f in (outputs, jax.jacfwd(outputs), jax.jacrev(outputs)))


def differences(function, p, h=1e-6):
    """One-sided and of second order, so as to stay within the bounds."""
    steps = h * np.eye(len(p))
    return np.stack([(4 * function(p + e) - function(p + 2 * e) - 3 * function(p)) / (2 * h) for e in steps], -1)


@pytest.mark.parametrize("had", [0, 3])
def test_derivatives_in_both_modes_with_traced_births(had):
    for p in POINTS:
        expected = differences(lambda p: np.asarray(values(p, had)), p)
        np.testing.assert_allclose(forward(p, had), expected, rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose(reverse(p, had), forward(p, had), atol=1e-11)


def test_second_derivatives_in_reverse_mode():
    gradient = jax.jit(jax.grad(lambda p, had: brass.expected_births(shifted(*p), 15.0, had=had, elapsed=8.0)))
    p = POINTS[0, :3]
    np.testing.assert_allclose(jax.jacrev(gradient)(p, 3), differences(lambda p: gradient(p, 3), p), rtol=1e-5)


@pytest.mark.parametrize("had", [3, 25])
def test_float32(had):
    for p in POINTS[:-1]:
        expected, slopes = np.asarray(values(p, had)), np.asarray(forward(p, had))
        with jax.enable_x64(False):
            single, single_slopes = (np.asarray(f(p.astype(np.float32), had)) for f in (values, reverse))
        assert single.dtype == np.float32
        np.testing.assert_allclose(single, expected, rtol=1e-4, atol=1e-5)
        np.testing.assert_allclose(single_slopes, slopes, rtol=1e-3, atol=1e-4 * abs(slopes).max())


def test_traced_values_that_would_be_refused_give_nan():
    for had in (-1.0, 2.5, 1e12, np.inf):
        assert np.isnan(values(POINTS[0], had)).all()
    for p in POINTS:
        assert np.isnan(values(np.array([*p[:2], -0.01, *p[3:]]), 3)).all()


def test_the_moments_of_a_plain_gamma_have_no_negative_shift():
    k, a = np.random.default_rng(0).uniform(0.5, 20, (2, 1000))
    moments = k / a, k / a**2, 2 * k / a**3
    np.testing.assert_allclose(Brass.of(*brass.shifted_gamma(*moments)).shift, 0, atol=1e-13)
    shift, slope = jax.jvp(lambda mean: brass.shifted_gamma(mean, *moments[1:]).shift, (k / a,), (np.ones(1000),))
    assert np.all(shift >= 0)
    np.testing.assert_array_equal(slope, 1)


@pytest.mark.remarks("boundary")
def test_a_fit_recovers_the_shift_and_is_saved(tmp_path):
    rng, size, truth = np.random.default_rng(0), 20_000, [0.15, 1.0, 0.1]
    years = rng.choice([0.0, 10.0, 20.0, 30.0], size)
    births = rng.poisson(years * (0.1 + rng.gamma(1.0, 0.15, size)))
    varied = pd.DataFrame({"births": births, "years": years}).value_counts().reset_index().assign(group="a")
    # Rates that are skewed to the left are best met by no shift.
    births = rng.poisson(years * 0.4 * rng.beta(2, 1, size))
    unskewed = pd.DataFrame({"births": births, "years": years}).value_counts().reset_index().assign(group="b")
    counts = jd.ParityCounts(pd.concat([varied, unskewed]), exposure="years", weight="count")

    def loss(p):
        return -varied["count"] @ np.log(by_convolution(*p, varied.births.to_numpy(), varied.years.to_numpy()))

    fit = jd.fit(PAPER, counts, by="group")
    frame, names = fit.to_frame(), ["rate", "heterogeneity", "shift"]
    found, errors = frame[names].to_numpy()[0], frame[[f"{name}_se" for name in names]].to_numpy()[0]
    best = optimize.minimize(loss, truth, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-8})
    information = differences(lambda p: differences(loss, p, 1e-4), best.x, 1e-4)
    assert frame.status.tolist() == ["converged", "boundary"]
    assert frame["shift"][1] < 1e-6
    assert np.all(abs(found - truth) < 4 * errors)
    np.testing.assert_allclose([*found, -frame.loglik[0]], [*best.x, best.fun], rtol=1e-4)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-2)

    for again in (jd.fit(Brass.of(2.0, 10.0, 0.0), counts, "group"), jd.fit(PAPER, counts, "group", start="data")):
        np.testing.assert_allclose(again.to_frame().loglik, frame.loglik, atol=1e-4)

    fit.save(tmp_path / "fit.zip")
    loaded = jd.load(tmp_path / "fit.zip")
    pd.testing.assert_frame_equal(loaded.to_frame(), frame)
    assert "plus Poisson with mean shift t" in " ".join(repr(loaded).split())
    np.testing.assert_array_equal(*(brass.expected_births(f.model, 15.0, had=3) for f in (loaded, fit)))


def test_no_shift_means_no_third_parameter():
    assert list(Brass.of(2.0, 10.0).parameters) == ["rate", "heterogeneity"]
    printed = brass.expected_births(Brass.of(1.9333, 12.178692, 0.0), 20.0, cap=CAP, as_published=True)
    np.testing.assert_allclose(printed, 3.4814, atol=5e-5)


def published(model):
    return brass.expected_births(model, 20.0, cap=CAP, as_published=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Brass.of(*brass.shifted_gamma(0.2, 0.01, 0.0005)), r"negative rate.*Brass.of\(mean\*\*2"),
        (lambda: Brass.of(2.0, 10.0, [0.1, -1e-9]), "negative rate"),
        (lambda: Brass.of(2.0, 10.0, np.nan), "`shift` must be finite"),
        (lambda: PAPER.replace(shift=-0.1), "`shift` must be finite and at least 0"),
        (lambda: brass.births(PAPER, 1.0, had=2.5), "`had` must be a whole number"),
        (lambda: brass.expected_births(PAPER, 1.0, had=1e12), "at most 1000"),
        (lambda: published(PAPER), "no place for a shift"),
        (lambda: jax.jit(published)(PAPER), "no place for a shift"),
        (lambda: brass.compare_cohorts(Brass(0.2, 0.5), PAPER, 1.0, cap=7, as_published=True), "no place for a shift"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jd.InputError, match=message):
        call()
