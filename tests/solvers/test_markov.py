"""The forward equations: against closed forms and SciPy, under JAX's transformations, and at their limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import jaxdemog as jd
from jaxdemog import measures as M
from jaxdemog.forces import Constant, Function, Gompertz, Hadwiger, Makeham, Piecewise
from tests.helpers import central_difference, hadwiger, solve_reference


def illness(a=0.1, b=0.3, c=0.05):
    moves = {("healthy", "ill"): a, ("ill", "dead"): b, ("ill", "healthy"): c}
    return jd.Model({move: Constant(rate) for move, rate in moves.items()})


@given(st.floats(0, 3), st.floats(0, 3), st.floats(0, 3), st.floats(0, 40))
def test_constant_forces_give_the_matrix_exponential(a, b, c, span):
    model = illness(a, b, c)
    assert model.states == ("healthy", "ill", "dead")
    expected = linalg.expm(span * np.array([[-a, a, 0], [c, -b - c, b], [0, 0, 0]]))
    np.testing.assert_allclose(jd.transition_probabilities(model, 15.0, 15 + span), expected, atol=1e-6)


def test_model_one_is_poisson():
    """Hoem (1969), §3.C."""
    model = jd.models.age(Hadwiger(3.0, 28.0, 6.0), Gompertz(1e-3, 0.06), parities=6)
    births = 3 * stats.invgauss(36 / 784, scale=28**3 / 36).cdf([20, 45]) @ [-1, 1]
    alive = np.exp(-1e-3 / 0.06 * (np.exp(0.06 * 45) - np.exp(0.06 * 20)))
    expected = alive * np.append(stats.poisson(births).pmf(range(6)), stats.poisson(births).sf(5))
    np.testing.assert_allclose(M.parity_distribution(model, 20, 45, alive=True), expected, atol=1e-7)
    assert M.expected_births(model.gross(), 20, 45) == pytest.approx(births, abs=1e-7)


ELEVEN = [(2.5 - 0.2 * m, 25.0 + m, 5.0) for m in range(10)]


def eleven_parities(level=1.0):
    return jd.models.parity([Hadwiger(level * tfr, mean, sd) for tfr, mean, sd in ELEVEN])


def test_accuracy_by_default_and_when_tightened():
    def derivative(x, p):
        flows = p[:-1] * [hadwiger(x, *law) for law in ELEVEN]
        return np.append(0, flows) - np.append(flows, 0)

    p = solve_reference(derivative, np.eye(11)[0], 0, 50)
    reached = np.cumsum(p[::-1])[::-1]
    model = eleven_parities()
    np.testing.assert_allclose(M.parity_distribution(model, 0, 50), p, atol=1e-6, rtol=0)
    np.testing.assert_allclose(M.parity_distribution(model, 0, 50, tolerance=1e-11), p, atol=1e-11, rtol=0)
    np.testing.assert_allclose(M.parity_progression(model, 0, 50), reached[1:] / reached[:-1], atol=1e-6, rtol=0)
    with jax.enable_x64(False):
        single = M.parity_distribution(model, 0, 50)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, p, atol=2e-6)


def births(v):
    """Moves a rate, a jump of a force, and both ends of the span."""
    first = Piecewise(jnp.stack([15.0, 22.0 + v, 50.0]), jnp.stack([0.05 * (1 + v), 0.2]))
    return M.expected_births(
        jd.models.parity([first, Hadwiger(2.0, 29.0 + v, 5.0)]), 16.0 + v, 40.0 - v, tolerance=1e-10
    )


def test_derivatives_in_both_modes_and_of_second_order():
    at = jax.jit(births)
    slope = float(central_difference(at, 0.3))
    assert jax.jit(jax.jacfwd(births))(0.3) == pytest.approx(slope, rel=1e-6)
    gradient, curvature = jax.jit(lambda v: jax.jvp(jax.grad(births), (v,), (1.0,)))(0.3)
    assert gradient == pytest.approx(slope, rel=1e-6)
    assert curvature == pytest.approx(float(at(0.31) - 2 * at(0.3) + at(0.29)) / 1e-4, rel=1e-3)


def test_batches_equal_single_solves():
    levels = np.array([0.5, 1.0, 1.7])
    singly = [M.parity_distribution(eleven_parities(level), 0, 50) for level in levels]
    np.testing.assert_allclose(M.parity_distribution(eleven_parities(levels), 0, 50), singly, atol=1e-12)
    by_age = M.survival(illness(), 0, [0.0, 10.0, 30.0])
    np.testing.assert_allclose(
        by_age, [1 - jd.transition_probabilities(illness(), 0.0, y)[0, 2] for y in (0, 10, 30)], atol=1e-7
    )


def test_derivatives_in_several_last_ages():
    """They share one solve, and one of them is on a jump."""
    model = jd.models.age(Piecewise([15, 20, 50], [0.1, 0.3]), parities=1)
    slopes = jax.jacfwd(lambda ages: M.expected_births(model, 15.0, ages))(np.array([40.0, 17.0, 20.0]))
    np.testing.assert_allclose(slopes, np.diag([0.3, 0.1, 0.3]), atol=1e-9)


def test_many_states():
    """Beyond a few dozen states the solver indexes in place of multiplying matrices."""
    model = jd.models.age(Constant(1.5), parities=80)
    np.testing.assert_allclose(M.parity_distribution(model, 0, 30)[:80], stats.poisson(45).pmf(range(80)), atol=1e-7)


@pytest.mark.parametrize(
    ("force", "integral"),
    [
        (Hadwiger(2.0, 27.3, 0.01), 2.0),
        (Hadwiger(300.0, 20.0, 2.0), 300.0),
        (Piecewise([30, 30.001], [1000.0]), 1.0),
        (Function(lambda x: jnp.where(x < 20.3, 0.0, 0.05)), 0.05 * 29.7),
    ],
    ids=["sharp", "large", "spike", "undeclared jump"],
)
@pytest.mark.remarks("table-ends")
def test_hard_forces_are_handled(force, integral):
    assert M.survival(jd.Model({("alive", "dead"): force}), 0, 50) == pytest.approx(np.exp(-integral), abs=2e-6)


def test_what_cannot_be_solved_is_reported():
    stiff = illness(1e5, 0.1, 1e5)
    with pytest.raises(jd.SolverError, match="max_steps"):
        jd.transition_probabilities(stiff, 0.0, 50.0)
    rates = jnp.array([0.1, 1e5, -0.1, jnp.nan])
    values, slopes = jax.vmap(lambda r: jax.jvp(lambda r: M.survival(illness(r, 0.1, r), 0, 50), (r,), (1.0,)))(rates)
    assert np.isnan(np.stack([values, slopes])).tolist() == [[False, True, True, True]] * 2
    with pytest.warns(jd.Remark, match="1 of 2 results are NaN"):
        assert np.isfinite(M.survival(illness([0.1, 1e5], 0.1, [0.1, 1e5]), 0, 50)[0])


F3, MU = [Constant(0.1)] * 3, Makeham(5e-5, 0.09, 1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jd.models.parity(F3, mortality=[MU, MU]), "lists 2 forces, but needs 4"),
        (lambda: jd.models.marital({"s": F3, "m": F3[:2]}, {}), "`fertility_m` lists 2 forces, but needs 3"),
        (lambda: jd.models.marital({"s": F3}, {("s", "wed"): MU}), "unknown state 'wed'"),
        (lambda: jd.models.marital({"s": F3, "m": F3}, {}, {"s": MU, "wed": MU}), "They should be 's', 'm'"),
        (lambda: jd.models.parity([MU.on("since_wedding")]), "reads since_wedding"),
        (lambda: jd.models.age(MU, parities=10**9), "more than the limit of 10,000"),
        (lambda: jd.transition_probabilities(jd.models.age(MU, parities=3000), 0, 1), "limit of 2,000"),
        (lambda: jd.models.marital({"s": F3, "m": F3}, {}, {"S": MU, "M": MU}), "They should be"),
        (lambda: jd.models.parity(Constant(0.1)), "models.age"),
        (lambda: jd.Model({("a", "b"): -0.1}), "at least 0"),
        (lambda: jd.Model({("a", "a"): 0.1}), "goes nowhere"),
        (lambda: jd.Model({("a", "b"): 0.1}).gross(), "dead="),
        (lambda: jd.Model({("a", "b"): 0.1}, dead=["c"]), "unknown state c"),
        (lambda: jd.models.parity(F3, MU).without("emigration"), "Choose from birth, death"),
        (lambda: M.expected_births(jd.models.parity(F3), 0, 50, parity=7), "no state with parity 7"),
        (lambda: M.expected_births(jd.models.parity(F3), 50, 15), "no less than the first"),
        (lambda: M.expected_births(jd.models.parity(F3), 0, 50, partiy=1), "Unknown keyword partiy"),
        (lambda: M.expected_births(illness(), 0, 50), "no births"),
        (lambda: M.expected_births(MU, 0, 50), "Expected a model"),
        (lambda: M.expected_births(jd.models.parity([MU.on("year")]), 0, 50), "cohort="),
        (lambda: M.survival(jd.Model({("a", "dead"): Function(lambda x: 0.3 - x / 100)}), 0, 50), "negative"),
        (lambda: M.survival(illness(0.5, 0.5, 0.0).purged(1000.0), 0, 50), "Nobody survives"),
    ],
)
def test_impossible_models_are_refused(make, message):
    with pytest.raises(jd.InputError, match=message):
        make()
