"""Each law against its published form, or a distribution that SciPy knows."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, special, stats

from jaxdemog import forces as F
from tests.helpers import central_difference, hadwiger

X = np.linspace(0.1, 70, 234)


def close(actual, expected, **tolerances):
    np.testing.assert_allclose(actual, expected, **({"rtol": 1e-9, "atol": 1e-13} | tolerances))


@given(st.floats(0.1, 8), st.floats(18, 40), st.floats(1, 9))
def test_hadwiger_is_an_inverse_gaussian(tfr, mean, sd):
    shape = mean**3 / sd**2
    close(F.Hadwiger(tfr, mean, sd)(X), tfr * stats.invgauss(mean / shape, scale=shape).pdf(X))
    close(F.Hadwiger(tfr, mean, sd)(X), hadwiger(X, tfr, mean, sd))


def test_mixtures_are_sums():
    close(F.HadwigerMixture(0.5, 21, 2.5, 1.4, 30, 4.5)(X), hadwiger(X, 0.5, 21, 2.5) + hadwiger(X, 1.4, 30, 4.5))
    bells = [
        peak * np.sqrt(np.pi) * s * stats.norm(mode, s / np.sqrt(2)).pdf(X)
        for peak, mode, s in [(0.06, 21, 3), (0.1, 30, 6)]
    ]
    close(F.PeristeraKostaki2(0.06, 21, 3, 0.1, 30, 6)(X), sum(bells))
    close(F.PeristeraKostaki1(0.15, 26, 3, 9).integral(0, 120), 0.15 * np.sqrt(np.pi) * (3 + 9) / 2)


@given(st.floats(24, 33), st.floats(3, 7), st.floats(0, 15))
def test_gamma_and_beta_have_their_moments(mean, sd, start):
    gamma = stats.gamma(((mean - start) / sd) ** 2, loc=start, scale=sd**2 / (mean - start))
    b = ((mean - start) * (55 - mean) / sd**2 - 1) * (55 - mean) / (55 - start)
    beta = stats.beta(b * (mean - start) / (55 - mean), b, loc=start, scale=55 - start)
    for law, known in ((F.Gamma(2, mean, sd, start), gamma), (F.Beta(2, mean, sd, start, 55), beta)):
        close([known.mean(), known.std()], [mean, sd])
        close(law(X), 2 * known.pdf(X))
        close(law.integral(0, 40), 2 * known.cdf(40), rtol=1e-6)


@given(st.floats(10, 16), st.floats(19, 33), st.floats(2, 16))
def test_schmertmann_solves_his_five_conditions(start, mode, fall):
    half = mode + fall
    end = max(min(50, 4 * half - 3 * mode), (4 * half - mode) / 3)
    share = min(0.75, 0.25 + 0.025 * (mode - start))
    knots = np.array([start, start + share * (mode - start), mode, (mode + half) / 2, (half + end) / 2])
    ramps = np.maximum(np.array([[mode], [half], [end]]) - knots, 0)
    theta = np.linalg.solve(np.vstack([ramps**2, ramps[[0, 2]]]), [1, 0.5, 0, 0, 0])
    expected = (np.maximum(X[:, None] - knots, 0) ** 2 @ theta) * (end >= X)
    values = F.Schmertmann(0.2, start, mode, half)(X)
    close(values, 0.2 * expected, atol=1e-11)
    assert np.all(values >= 0)


def test_coale_trussell_has_the_five_year_standards():
    ages = np.arange(20.5, 50)
    natural, controlled = F.CoaleTrussellMarital(1, 0)(ages), F.CoaleTrussellMarital(1, 1)(ages)
    close(natural.reshape(6, 5).mean(1), [0.469, 0.442, 0.399, 0.323, 0.167, 0.025], atol=5e-4)
    close(np.log(natural / controlled).reshape(6, 5).mean(1), [0.069, 0.314, 0.678, 1.040, 1.390, 1.658], atol=5e-4)
    married = special.gammaincc(0.604, np.exp(-1.896 * ((ages - 23) / 4.5 + 0.805)))
    close(F.CoaleTrussell(0.7, 1, 23, 4.5)(ages), 0.7 * married * controlled)


def test_coale_mcneil_is_a_force_not_a_density():
    law, k = F.CoaleMcNeil(0.9, 25, 5), 5 / 6.583
    u = (X - (25 - 11.358 * k)) / k - 6.06
    density = 0.9 * 0.19465 / k * np.exp(-0.174 * u - np.exp(-0.2881 * u))
    single = 1 - 0.9 * special.gammaincc(0.604, np.exp(-1.896 * ((X - 25) / 5 + 0.805)))
    close(np.exp(-law.integral(0, X)), single, rtol=1e-7)
    close(law(X) * single, density, atol=1e-4)  # the published constants are rounded
    assert np.isfinite(F.CoaleMcNeil(1, 25, 1)(np.array([0.0, 200.0]))).all()


def test_hernes_is_a_force_not_a_density():
    def married(age):
        return special.expit(special.logit(0.9) - 0.8 / 0.15 * np.exp(-0.15 * (age - 15)))

    close(F.Hernes(0.9, 0.8, 0.15)(X), central_difference(married, X) / (1 - married(X)), rtol=1e-5, atol=1e-10)


def test_rogers_castro_has_its_integral_and_its_peak():
    law = F.RogersCastro(0.02, 0.1, 0.06, 20.0, 0.12, 0.4, 0.003)
    workers = 0.06 / 0.4 * special.gamma(0.3) * special.gammaincc(0.3, np.exp(-0.4 * (X - 20)))
    close(law.integral(0, X), -0.2 * np.expm1(-0.1 * X) + workers + 0.003 * X, rtol=1e-7)
    assert abs(X[np.argmax(law(X))] - (20 + np.log(0.4 / 0.12) / 0.4)) < 0.3


def test_mortality_laws_have_their_cumulative_forces():
    gompertz = 5e-5 / 0.09 * np.expm1(0.09 * X)
    close(F.Gompertz(5e-5, 0.09).integral(0, X), gompertz)
    close(F.Makeham(5e-5, 0.09, 1e-3).integral(0, X), gompertz + 1e-3 * X)
    close(F.Siler(0.1, 9, 1e-3, 5e-5, 0.09).integral(0, X), gompertz + 1e-3 * X - 0.1 / 9 * np.expm1(-9 * X))
    close(F.Kannisto(2e-5, 0.11).integral(0, X), np.log((1 + 2e-5 * np.exp(0.11 * X)) / (1 + 2e-5)) / 0.11, rtol=1e-8)


def test_heligman_pollard_gives_its_odds_at_whole_ages():
    x = np.arange(0.0, 100)
    hump = 6e-4 * np.exp(-10 * np.log(np.maximum(x, 1) / 21) ** 2) * (x > 0)
    law = F.HeligmanPollard(1e-3, 0.02, 0.11, 6e-4, 10, 21, 4e-5, 1.1)
    close(np.expm1(law(x + 0.3)), 1e-3 ** ((x + 0.02) ** 0.11) + hump + 4e-5 * 1.1**x)


def test_general_forces():
    close(F.Piecewise([15, 20, 50], [0.1, 0.2])([14.9, 15, 20, 49.9, 50]), [0, 0.1, 0.2, 0.2, 0])
    coefficients = [-7, -3, -1.5, -2, -4, -9]
    spline = interpolate.BSpline([-15, -5, 5, 15, 25, 35, 50, 65, 80, 95], coefficients, 3)
    close(F.Spline([15, 25, 35, 50], coefficients)(X), np.exp(spline(X)) * (X >= 15) * (X < 50))
    topals = F.Topals(F.Gompertz(5e-5, 0.09), [10, 30, 60], [0.3, -0.2, 0.1])
    close(topals(X), 5e-5 * np.exp(0.09 * X + np.interp(X, [10, 30, 60], [0.3, -0.2, 0.1])))
    effects = F.Effects(income=0.1, ses={"farmer": 0, "upper": -0.5})
    close(effects(income=[2, 3], ses=["farmer", "upper"]), np.exp([0.2, -0.2]))
