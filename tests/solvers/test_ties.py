"""Gradients where knots coincide, as they do whenever people type round numbers.

Each function is piecewise smooth in its knots, and has a closed form. Along any one knot the derivative must lie
between the two one-sided ones, so it is exact wherever they agree. Along all knots together it must be exact.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import jaxdemog as jd
from jaxdemog import measures as M
from jaxdemog.conception import Conception
from jaxdemog.forces import Constant, Gompertz, Piecewise

pytestmark = pytest.mark.slow

ROUND = st.sampled_from([20.0, 22.0, 23.0, 26.0])


def step(edge, before, after, clock="age", last=9999.0):
    return Piecewise(jnp.stack([0.0, edge, last]), [before, after]).on(clock)


def lived(cuts, x, y, gain, loss):
    """The integral from x to y of gain(age) times the chance of no loss so far, when both change only at `cuts`."""
    cuts = np.sort(np.clip([x, *cuts, y], x, y))
    middle, width = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
    left = np.exp(-np.cumsum(np.append(0, loss(middle) * width)))
    return np.sum(gain(middle) * -np.diff(left) / loss(middle))


def check(slopes, closed_form, knots, tolerance):
    knots, h = np.array(knots), 1e-6

    def one_sided(direction):
        return (closed_form(*(knots + h * direction)) - closed_form(*knots)) / h

    right, left = (side * np.array([one_sided(side * unit) for unit in np.eye(len(knots))]) for side in (1, -1))
    for slope in slopes(knots):
        assert np.all(np.minimum(abs(slope - right), abs(slope - left)) < tolerance), (slope, left, right)
        assert slope.sum() == pytest.approx(one_sided(np.ones(len(knots))), abs=tolerance)


def in_both_modes(fn):
    def of_vector(knots):
        return fn(*knots)

    return jax.jit(lambda knots: (jax.jacfwd(of_vector)(knots), jax.grad(of_vector)(knots)))


def fertility(a, b, year):
    """A sum of two tables of age, and one of the year for a woman born in 1960."""
    return step(a, 0.2, 0.1) + step(b, 0.0, 0.05) + step(1960 + year, 0.03, 0.07, "year")


def exact_births(a, b, year, death, x, y):
    def births(age):
        return np.where(age < a, 0.2, 0.1) + 0.05 * (age >= b) + np.where(age < year, 0.03, 0.07)

    return lived([a, b, year, death], x, y, births, lambda age: np.where(age < death, 0.01, 0.2))


def births(factor, tolerance):
    def measure(a, b, year, death, x, y):
        model = jd.models.age(fertility(a, b, year) * factor, step(death, 0.01, 0.2), parities=1)
        return M.expected_births(model, x, y, cohort=1960.0, tolerance=tolerance)

    return measure


def conceptions(a, b, year, death, x, y):
    """With no delays, conceptions are Model I's births."""
    model = Conception(fertility(a, b, year), 0.0, 0.0, 0.0, 0.0, mortality=step(death, 0.01, 0.2), parities=1)
    return M.expected_births(model, x, y, cohort=1960.0, max_steps=20)


SOLVERS = {
    "forward": (in_both_modes(births(1.0, 1e-9)), 1e-5),
    "duration": (in_both_modes(births(Gompertz(1.0, 0.0).on("since_birth"), 1e-3)), 1e-4),
    "delay": (in_both_modes(conceptions), 1e-5),
}


@pytest.mark.parametrize("solver", SOLVERS)
@given(st.tuples(ROUND, ROUND, ROUND, ROUND, st.sampled_from([20.0, 22.0]), st.sampled_from([23.0, 26.0])))
@example(knots=(22.0, 22.0, 22.0, 22.0, 20.0, 26.0))
def test_edges_and_the_ends_of_the_span(solver, knots):
    slopes, tolerance = SOLVERS[solver]
    check(slopes, exact_births, knots, tolerance)


def purged(factor, tolerance):
    def measure(birth, death, z, y):
        mortality = [Constant(0.01) * factor, step(death, 0.05, 0.3) * factor]
        model = jd.models.parity([step(birth, 0.2, 0.1)], mortality)
        return M.expected_births(model.purged(z), 19.0, y, tolerance=tolerance)

    return in_both_modes(measure)


def exact_purged(birth, death, z, y):
    """The chance of a first birth by y, given survival to z. Mothers die faster than the childless."""

    def mothers_hazard(age):
        return 0.05 * (np.minimum(age, death) - 19) + 0.3 * np.maximum(age - death, 0)

    def childless(age):
        return np.exp(-0.01 * (age - 19) - 0.2 * (np.minimum(age, birth) - 19) - 0.1 * np.maximum(age - birth, 0))

    def mothers(last):
        cuts = np.sort(np.clip([19, birth, death, z, last], 19, last))
        nodes, weights = np.polynomial.legendre.leggauss(12)
        half = np.diff(cuts)[:, None] / 2
        age = cuts[:-1, None] + half * (nodes + 1)
        survives = np.exp(np.minimum(mothers_hazard(age) - mothers_hazard(z), 0))
        return np.sum(half * weights * childless(age) * np.where(age < birth, 0.2, 0.1) * survives)

    return mothers(y) / (mothers(z) + childless(z))


PURGED = {"forward": (purged(1.0, 1e-9), 1e-5), "duration": (purged(Gompertz(1.0, 0.0).on("since_birth"), 1e-3), 1e-4)}


@pytest.mark.parametrize("solver", PURGED)
@given(st.tuples(ROUND, ROUND, ROUND, ROUND))
@example(knots=(23.0, 23.0, 23.0, 23.0))
def test_the_purging_age(solver, knots):
    slopes, tolerance = PURGED[solver]
    check(slopes, exact_purged, knots, tolerance)


@in_both_modes
def first_birth_by_duration(birth, death, age):
    """Her marriage is a year old at 20, so a duration of d comes at the age 19 + d."""
    model = jd.models.first_birth(
        step(birth - 19, 0.3, 0.1, "since_status"), step(death - 19, 0.01, 0.2, "since_status"), step(age, 0.0, 0.1)
    )
    return M.expected_births(model, 20.0, 26.0, since_status=1.0, tolerance=1e-9)


@given(st.tuples(*[st.sampled_from([22.0, 23.0])] * 3))
def test_the_edges_of_a_duration_that_runs_from_the_start(knots):
    def closed_form(birth, death, other):
        def births(age):
            return np.where(age < birth, 0.3, 0.1)

        def exits(age):
            return births(age) + np.where(age < death, 0.01, 0.2) + 0.1 * (age >= other)

        return lived([birth, death, other], 20.0, 26.0, births, exits)

    check(first_birth_by_duration, closed_form, knots, 1e-5)


def test_an_edge_in_the_age_at_marriage():
    def measure(edge):
        births = {"single": None, "married": [step(edge, 0.5, 0.2, "age_at_status")]}
        return M.expected_births(jd.models.marital(births, {("single", "married"): 0.3}), 20.0, 26.0)

    # Moving the edge changes the force of those who marry at 22 from 0.2 to 0.5, for the four years left.
    expected = 0.3 * np.exp(-0.6) * (np.exp(-0.8) - np.exp(-2.0))
    assert jax.jit(jax.grad(measure))(22.0) == pytest.approx(expected, rel=1e-4)


NET_REPRODUCTION = in_both_modes(
    lambda a, b, year, death: (
        jd.reproduction.one_sex(
            fertility(a, b, year), step(death, 0.01, 0.2), cohort=1960.0, end=26.0
        ).net_reproduction_rate
    )
)
INTEGRAL = in_both_modes(lambda a, b, x, y: (step(a, 0.2, 0.1) + step(b, 0.0, 0.05)).integral(x, y))


@given(st.tuples(*[st.sampled_from([15.0, 22.0, 23.0])] * 4))
def test_quadrature_too(knots):
    def integral(a, b, x, y):
        return np.diff([0.2 * min(t, a) + 0.1 * max(t - a, 0) + 0.05 * max(t - b, 0) for t in (x, y)])[0]

    check(NET_REPRODUCTION, lambda *knots: exact_births(*knots, 0.0, 26.0), knots, 1e-5)
    check(INTEGRAL, integral, (*knots[:3], knots[3] + (knots[2] == knots[3])), 1e-5)


def test_the_cohort_whose_birthdays_fall_on_new_year():
    deaths = 0.001 + 0.0001 * np.arange(60)
    model = jd.models.age(step(1990.0, 0.10, 0.05, "year"), Piecewise(np.arange(61), deaths), parities=1)
    slope = jax.grad(lambda cohort: M.expected_births(model, 15.0, 50.0, cohort=cohort))(1960.0)
    assert slope == pytest.approx(-0.05 * np.exp(-deaths[15:30].sum()), rel=1e-6)
