"""Model IV: against closed forms and SciPy, its order of convergence, and its reduction to Model III."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import jaxdemog as jd
from jaxdemog import measures as M
from jaxdemog._solvers import expectation, problem
from jaxdemog._solvers.duration import grid as duration_grid
from jaxdemog._solvers.duration import scheme as duration
from jaxdemog.forces import Constant, Function, Gompertz, Hadwiger, Piecewise
from tests.helpers import central_difference


def renewal(dead_time, rate=0.6):
    """Births at a constant rate, but for a dead time after each."""
    return jd.models.age(Piecewise([dead_time, np.inf], [rate]).on("since_birth"), parities=1)


def renewal_births(dead_time, years, first_wait=0.0, rate=0.6):
    return sum(stats.gamma(n + 1, scale=1 / rate).cdf(years - first_wait - n * dead_time) for n in range(60))


def test_a_dead_time_from_any_starting_duration():
    since = np.array([0.0, 0.3, 5.0])
    expected = [renewal_births(0.8, 10, max(0.8 - duration, 0)) for duration in since]
    np.testing.assert_allclose(
        M.expected_births(renewal(0.8), 20, 30, parity=1, since_birth=since), expected, atol=1e-5
    )


def errors_by_steps(model, truth, steps):
    """The true and the estimated errors, from the solver itself, for the measures choose their own steps."""
    tally = problem.Tally(moves=model._graph.births[None] * 1.0)
    ages = np.array(20.0), None, np.array(32.0)
    task = problem.Problem(np.eye(len(model.states))[:1], *ages, problem.start_clocks(model, 20.0, 0, {}), tally)
    answers = [
        expectation.run(
            duration.forward, model, task, np.array(1.0), duration_grid.GridSettings(float(h), (20, 32), True)
        )
        for h in steps
    ]
    return np.array([[abs(a.value.item() - truth), a.error.item()] for a in answers]).T


def test_the_error_falls_as_the_cube_of_the_step():
    steps = np.array([1 / 4, 1 / 8, 1 / 32])
    # No grid has a knot at 0.7 years after a birth.
    errors, estimates = errors_by_steps(renewal(0.7), renewal_births(0.7, 12), steps)
    assert np.all(errors < 0.01 * steps**3)
    assert np.all(errors < 1.5 * estimates)

    smooth = jd.models.parity([Constant(0.3), Gompertz(0.8, -0.3).on("since_birth")])
    second = quad(lambda t: 0.3 * np.exp(-0.3 * t) * -np.expm1(0.8 / 0.3 * np.expm1(-0.3 * (12 - t))), 0, 12)[0]
    errors, estimates = errors_by_steps(smooth, -np.expm1(-3.6) + second, steps[:2])
    assert np.log2(errors[0] / errors[1]) > 2.8
    assert np.all(errors < estimates)


def couple(both):
    """Marriage, a first birth, and a second whose force is `both`."""
    fertility = {"single": None, "married": [Constant(0.5), both]}
    return jd.models.marital(fertility, {("single", "married"): Constant(0.2)})


def test_a_force_that_reads_both_durations_at_once():
    both = Function(lambda u, v: 0.6 * jnp.exp(-0.3 * u) / (1 + 0.2 * (v - u)), clocks=["since_birth", "since_status"])

    x, w = np.polynomial.legendre.leggauss(40)
    wedding, weights = 6 * (x[:, None] + 1), 6 * w[:, None] * w
    wait = (12 - wedding) * (x + 1) / 2
    density = 0.2 * np.exp(-0.2 * wedding) * 0.5 * np.exp(-0.5 * wait) * (12 - wedding) / 2
    second = -np.expm1(2 * np.expm1(-0.3 * (12 - wedding - wait)) / (1 + 0.2 * wait))
    expected = [np.sum(weights * density), np.sum(weights * density * second)]
    np.testing.assert_allclose(M.expected_births(couple(both), 20, 32, by="order"), expected, atol=1e-4)


def marriages(flat):
    fertility = {
        "single": [Hadwiger(0.4, 24.0, 5.0), None],
        "married": [Hadwiger(3.0, 26.0, 5.0), Constant(0.2) * flat],
    }
    nuptiality = {("single", "married"): Constant(0.15), ("married", "single"): Constant(0.03)}
    return jd.models.marital(fertility, nuptiality, [Constant(0.01), Constant(0.02), Constant(0.05)])


@pytest.mark.slow
def test_model_four_reduces_to_model_three():
    three = marriages(1.0)
    four = marriages(Gompertz(1.0, 0.0).on("since_birth") * Gompertz(1.0, 0.0).on("since_status"))
    for measure, z in [(M.mean_age_at_birth, None), (M.expected_births, 28.0), (M.parity_distribution, 34.0)]:
        values = [measure(model if z is None else model.purged(z), 20.0, 30.5) for model in (three, four)]
        np.testing.assert_allclose(*values, atol=1e-4)


def test_every_start_and_the_purged_forces():
    relapse = Gompertz(0.5, -0.4).on("since_status")
    model = jd.Model({("well", "ill"): Constant(0.2), ("ill", "dead"): relapse})

    def lives(years, duration=0.0):
        return np.exp(1.25 * np.exp(-0.4 * duration) * np.expm1(-0.4 * years))

    ill = quad(lambda t: 0.2 * np.exp(-0.2 * t) * lives(5 - t), 0, 5)[0]
    expected = [[np.exp(-1), ill, 1 - np.exp(-1) - ill], [0, lives(5), 1 - lives(5)], [0, 0, 1]]
    np.testing.assert_allclose(jd.transition_probabilities(model, 20, 25), expected, atol=1e-5)
    forces = M.transition_forces(model.purged(25.0), 20.0, since_status=1.0)
    assert forces[0, 1] == pytest.approx(0.2 * lives(5) / (np.exp(-1) + ill), abs=1e-5)
    assert forces[1, 2] == 0


def test_gradients_in_a_rate_and_in_the_dead_time():
    def births(v):
        dead_time = jnp.stack([v[0], 99.0])
        return M.expected_births(jd.models.age(Piecewise(dead_time, v[1:]).on("since_birth"), parities=1), 20, 30)

    expected = [
        central_difference(lambda d: renewal_births(d, 10), 0.8),
        central_difference(lambda r: renewal_births(0.8, 10, rate=r), 0.6),
    ]
    np.testing.assert_allclose(jax.jit(jax.grad(births))(np.array([0.8, 0.6])), expected, rtol=2e-4)
    values = jax.jit(jax.vmap(births))(np.array([[0.8, 0.6], [0.5, 0.3], [0.8, 500.0]]))
    np.testing.assert_allclose(values[:2], [renewal_births(0.8, 10), renewal_births(0.5, 10, rate=0.3)], atol=1e-5)
    assert np.isnan(values[2])


def test_a_force_too_sharp_for_the_grid_is_reported():
    model = jd.models.age(Hadwiger(1.0, 2.0, 1e-3).on("since_birth"), parities=1)
    with pytest.raises(jd.SolverError, match="max_steps"):
        M.expected_births(model, 20, 30, parity=1, max_steps=128)


def test_a_grid_beyond_the_limit_is_refused():
    model = marriages(Gompertz(1.0, 0.0).on("since_birth") * Gompertz(1.0, 0.0).on("since_status"))
    with pytest.raises(jd.InputError, match="numbers in the duration solver"):
        M.expected_births(model, 0, 50, tolerance=1e-12, max_steps=10**5)


def test_a_model_pays_only_for_the_clocks_that_it_reads():
    model = couple(Gompertz(0.6, -0.3).on("since_birth"))
    assert [
        state for state, spread in zip(model.states, model._spread_states("since_birth"), strict=True) if spread
    ] == ["married, parity 1"]
    assert not any(model._spread_states("since_status"))


@pytest.mark.slow
def test_forces_purged_at_several_ages():
    model = jd.Model({("well", "ill"): Constant(0.2), ("ill", "dead"): Gompertz(0.5, -0.4).on("since_status")})

    def lives(years):
        return np.exp(1.25 * np.expm1(-0.4 * years))

    def force(years):
        ill = quad(lambda t: 0.2 * np.exp(-0.2 * t) * lives(years - t), 0, years)[0]
        return 0.2 * lives(years) / (np.exp(-0.2 * years) + ill)

    z, ages = np.array([22.0, 26.0]), np.array([20.0, 21.0])
    forces = M.transition_forces(model.purged(z), ages, since_status=1.0)[..., 0, 1]
    np.testing.assert_allclose(forces, [[force(end - age) for age in ages] for end in z], atol=1e-5)


def test_the_durations_of_the_dead_run_on_to_the_last_age():
    model = jd.models.parity([Constant(0.2)], mortality=Constant(0.05), open_ended=True)
    run_on = quad(lambda z: 0.05 * np.exp(-0.05 * z) * -np.expm1(-0.2 * (z - 13)), 13, 15)[0]
    assert M.duration_probabilities(model, 20.0, 35.0, birth_within=2.0, alive=False) == pytest.approx(run_on, abs=1e-6)
