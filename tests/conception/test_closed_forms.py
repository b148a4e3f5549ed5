"""Constant forces, for which counting the fetal losses gives every answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxdemog as jd
from jaxdemog import conception
from jaxdemog.conception import Conception
from jaxdemog.forces import Constant
from tests.conception import exact

YEARS = np.arange(61) / 12
delays = st.just(0.0) | st.floats(1e-4, 1.5) | st.sampled_from([1 / 12, 0.25, 1 / 3, 0.5, 1.0])


def model(rho=2.4, theta=0.25, c=4 / 12, g=9 / 12, postpartum=6 / 12, **others):
    return Conception(Constant(rho), Constant(theta), c, g, postpartum, **others)


def test_the_values_for_a_monthly_fecundability_of_a_fifth():
    ages = 20 + YEARS
    months = np.array([6, 12, 60])
    q, s = conception.susceptible(model(), 20.0, ages), conception.waiting(model(), 20.0, ages)
    np.testing.assert_allclose(q[months], [0.368226216516, 0.180463139770, 0.000585516374], atol=1e-11, rtol=0)
    np.testing.assert_allclose(s[months], [0.464354671, 0.226740083, 0.000735620], atol=1e-9, rtol=0)
    printed = conception.waiting(model(), 20.0, ages, as_published=True)
    np.testing.assert_allclose(printed[months], [0.5853, 0.4615, 0.3682], atol=5e-5)
    np.testing.assert_allclose(conception.unconditional_fecundability(model(), 20.0, ages), 2.4 * q, atol=1e-12)


@given(st.floats(0, 6), st.floats(0, 0.8), delays)
def test_any_delay_matches_the_closed_form(rho, theta, c):
    q, s = (f(model(rho, theta, c), 20.0, 20 + YEARS) for f in (conception.susceptible, conception.waiting))
    np.testing.assert_allclose(q, exact.susceptible(YEARS, rho, theta, c), atol=1e-7, rtol=0)
    np.testing.assert_allclose(s, 1 - exact.conceived(YEARS, rho, theta, c), atol=1e-7, rtol=0)
    assert 0 <= min(q.min(), s.min()) <= max(q.max(), s.max()) <= 1


def test_a_large_force_is_refined_or_reported():
    np.testing.assert_allclose(
        conception.susceptible(model(60.0), 20.0, 20 + YEARS), exact.susceptible(YEARS, 60, 0.25, 1 / 3), atol=1e-7
    )
    with pytest.raises(jd.SolverError, match="max_steps"):
        conception.susceptible(model(60.0), 20.0, 20 + YEARS, max_steps=25)


def test_gradients_in_a_batch_match_differences_of_the_closed_form():
    ages = np.array([0.2, 0.9, 4.1])

    def ours(p):
        q = conception.susceptible(model(*p), 20.0, 20 + ages)
        return q, q

    points = np.array([[2.4, 0.25, 1 / 3], [1.0, 0.6, 0.037], [3.0, 0.3, 0.0], [60.0, 0.25, 1 / 3], [2.4, 0.25, -0.1]])
    slopes, values = jax.jit(jax.vmap(jax.jacrev(ours, has_aux=True)))(points)
    for p, slope, value in zip(points[:3], slopes, values, strict=False):
        at = [np.array([exact.susceptible(ages, *(p + k * 1e-5 * e)) for e in np.eye(3)]).T for k in range(3)]
        np.testing.assert_allclose(slope, (4 * at[1] - 3 * at[0] - at[2]) / 2e-5, atol=1e-6)
        np.testing.assert_allclose(value, conception.susceptible(model(*p), 20.0, 20 + ages), atol=1e-13)
    # Too large a force and a negative delay cannot be reported by an error here.
    assert np.isnan(values[3:]).all()
    assert np.isnan(slopes[3:]).all()


def test_the_truncation_factor_conditions_on_a_conception():
    years = np.array([0.0, 0.5, 1.0, 2.0])
    s = 1 - exact.conceived(years, 2.4, 0.25, 1 / 3)
    factor = conception.truncation_factor(model(), 20.0, 20 + years, 22.0)
    np.testing.assert_allclose(factor * s, (s - s[-1]) / (1 - s[-1]), atol=1e-9)
    h = np.exp(s - 1)
    printed = conception.truncation_factor(model(), 20.0, 20 + years, 22.0, as_published=True)
    np.testing.assert_allclose(printed, (1 - h[-1] / h) / (1 - h[-1]), atol=1e-9)


def test_fetal_losses_are_not_poisson():
    n, rho, theta, c = np.arange(41), 2.4, 0.25, 1 / 3
    live = theta**n * (1 - theta) * stats.gamma.cdf(rho * (2 - n * c), n + 1)
    at_least = np.append(1, theta ** (n + 1) * stats.gamma.cdf(rho * (2 - n * c), n + 1))
    np.testing.assert_allclose(conception.fetal_losses(model(), 20.0, 22.0), -np.diff(at_least), atol=1e-8)
    h = conception.fetal_losses(model(), 20.0, 22.0, among="waiting")
    np.testing.assert_allclose(h, -np.diff(at_least) - live, atol=1e-8)

    printed = conception.fetal_losses(model(), 20.0, 22.0, among="waiting", as_published=True)
    np.testing.assert_allclose(printed, np.exp(-live.sum()) * stats.poisson.pmf(n, at_least[1:].sum()), atol=1e-8)
    with pytest.raises(jd.SolverError, match="Raise `most`"):
        conception.fetal_losses(model(5.0, 1.0, 0.0), 20.0, 25.0)


@given(st.floats(0, 4), st.floats(0, 0.6), delays)
def test_the_chances_of_fetal_losses_sum_to_1(rho, theta, c):
    chances = np.asarray(conception.fetal_losses(model(rho, theta, c), 20.0, 22.0))
    assert np.all((chances >= 0) & (chances <= 1))
    np.testing.assert_allclose(chances.sum(), 1, atol=1e-9)


@given(st.floats(0, 6), st.floats(0, 0.7), delays, delays, delays)
def test_parities_match_the_closed_form_and_no_birth_is_lost(rho, theta, c, g, postpartum):
    m, years = model(rho, theta, c, g, postpartum, parities=4), np.arange(11.0)
    reached = exact.attainment(years, rho, theta, c, g, postpartum, 110)
    chances = jd.measures.parity_distribution(m, 20.0, 20 + years)
    np.testing.assert_allclose(chances, -np.diff(reached[:, :5], append=0), atol=1e-7)
    np.testing.assert_allclose(jd.measures.expected_births(m, 20.0, 20 + years), reached[:, 1:].sum(1), atol=1e-6)
    np.testing.assert_allclose(chances.sum(1), 1, atol=1e-14)
    assert np.all((chances >= 0) & (chances <= 1))


def test_the_mean_birth_interval():
    m = model(parities=4)
    wait = jd.measures.mean_wait_for_birth(m, 20.0, 30.0, parity=1)
    assert float(wait) + 0.5 == pytest.approx((1 / 2.4 + 0.25 / 3) / 0.75 + 0.75 + 0.5, abs=1e-4)


def test_a_gamma_fecundability_matches_quadrature():
    years, variances = np.array([0.1, 1.0, 5.0]), np.array([1e-6, 0.3, 2.0])
    ours = conception.waiting(model(heterogeneity=variances), 20.0, 20 + years)
    np.testing.assert_allclose(ours[0], 1 - exact.conceived(years, 2.4, 0.25, 1 / 3), atol=1e-6)

    def weighted(w):
        density = stats.gamma.pdf(np.exp(w), 1 / variances[1:], scale=variances[1:]) * np.exp(w)
        return density[:, None] * exact.conceived(years, 2.4 * np.exp(w), 0.25, 1 / 3)

    np.testing.assert_allclose(ours[1:], 1 - integrate.quad_vec(weighted, -15, 5, epsabs=1e-8)[0], atol=1e-7)


def test_with_no_dead_time_it_is_brass_model():
    m = model(0.3, 0.0, 0.0, 0.0, 0.0, heterogeneity=0.5, parities=4)
    expected = stats.nbinom(2, 2 / (2 + 0.3 * 10))
    chances = jd.measures.parity_distribution(m, 20.0, 30.0)
    np.testing.assert_allclose(chances, [*expected.pmf(range(4)), expected.sf(3)], atol=1e-7)
    assert float(jd.measures.expected_births(m, 20.0, 30.0)) == pytest.approx(3, abs=1e-6)


@pytest.mark.slow
def test_float32_works_and_lowers_for_accelerators():
    def births(p):
        return jd.measures.expected_births(model(*p, parities=4), 20.0, 30.0)

    point = np.array([2.4, 0.25, 0.3, 0.75, 0.55])
    with jax.enable_x64(False):
        compiled = jax.jit(jax.value_and_grad(births))
        program = jax.export.export(compiled, platforms=["cuda", "tpu"])(jnp.asarray(point)).mlir_module()
        value, slope = compiled(jnp.asarray(point))
    assert "callback" not in program
    assert "f64" not in program
    assert value.dtype == np.float32

    def expected(p):
        return exact.attainment(10.0, *p, 12)[0, 1:].sum()

    assert float(value) == pytest.approx(expected(point), rel=1e-5)
    differences = [(expected(point + 1e-5 * e) - expected(point - 1e-5 * e)) / 2e-5 for e in np.eye(5)]
    np.testing.assert_allclose(slope, differences, rtol=1e-3)


def test_a_cohort_keeps_the_women_whose_marriage_has_ended():
    women = model(terminal=Constant(0.05), mortality=Constant(0.01), parities=3)
    assert conception.cohort(women, 20.0, [30.0], 1000.0).mean.sum() == pytest.approx(1000 * np.exp(-0.1))


def test_a_conception_ends_the_wait_of_a_woman_who_dies_pregnant():
    women, conceived = model(theta=0.0, mortality=Constant(1.0)), 2.4 / 3.4 * -np.expm1(-3.4 * 2)
    assert conception.waiting(women, 20.0, 22.0) == pytest.approx(1 - conceived)
    assert conception.fetal_losses(women, 20.0, 22.0, among="waiting", most=2)[0] == pytest.approx(1 - conceived)
