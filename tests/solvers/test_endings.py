"""No force is zero, or frozen, in silence: tables that end, and a name that is both a clock and a covariate."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import jaxdemog as jd
from jaxdemog import measures as M
from jaxdemog.forces import Constant, Effects, Gompertz, Hadwiger, Makeham, Piecewise, Spline

EDGES, RATES = np.array([0, 1, 20, 50, 70, 85, 90.0]), np.array([0.01, 0.0005, 0.002, 0.01, 0.05, 0.15])
TABLE = Piecewise(EDGES, RATES)


def hazard(age, rates=RATES):
    """The cumulative force, with the last rate going on."""
    return rates @ np.clip(age - EDGES[:-1], 0, np.append(np.diff(EDGES)[:-1], np.inf))


def expectancy(cumulative):
    return quad(lambda age: np.exp(-cumulative(age)), 0, 400, points=[*EDGES, 15, 25], limit=200)[0]


def makeham(age):
    return 5e-5 / 0.09 * np.expm1(0.09 * age) + 1e-3 * age


@pytest.mark.parametrize(
    ("force", "cumulative"),
    [
        (TABLE + Constant(0.001), lambda age: hazard(age) + 0.001 * age),
        (2 * (TABLE + TABLE) * Effects(), lambda age: 4 * hazard(age)),
        (TABLE + Piecewise([0, 100], [0.01]), lambda age: hazard(age) + 0.01 * age),
        (TABLE + Piecewise([15, 25], [0.01]), lambda age: hazard(age) + 0.01 * np.clip(age - 15, 0, 10)),
        (Makeham(5e-5, 0.09, 1e-3) + Piecewise([15, 25], [0.01]), lambda a: makeham(a) + 0.01 * np.clip(a - 15, 0, 10)),
        (Makeham(5e-5, 0.09, 1e-3) * Piecewise([0, 90], [2.0]), lambda age: 2 * makeham(age)),
        (Makeham(5e-5, 0.09, 1e-3) + Piecewise([0, 90, np.inf], [0.01, 0]), lambda a: makeham(a) + 0.01 * min(a, 90)),
        (Spline([0, 45, 90], np.full(5, -3.0)) + 0.001, lambda age: (np.exp(-3) + 0.001) * age),
    ],
    ids=["risk added", "product of a sum", "two tables", "hump on a table", "hump", "factor", "told to end", "spline"],
)
def test_a_life_table_goes_on_and_a_hump_ends(force, cumulative):
    assert M.life_expectancy(force) == pytest.approx(expectancy(cumulative), abs=1e-4)


def test_every_measure_follows_the_same_rule():
    force, alive = TABLE + Constant(0.001), np.exp(-hazard(100) - 0.1)
    model, e0 = jd.Model({("alive", "dead"): force}), expectancy(lambda age: hazard(age) + 0.001 * age)
    assert M.survival(model, 0, 100) == pytest.approx(alive, abs=1e-7)
    assert M.time_spent(model, 0, 250) == pytest.approx(e0, abs=1e-4)
    assert M.life_table(force, [0, 95]).ex == pytest.approx([e0, 1 / 0.151], abs=1e-4)
    assert M.transition_forces(model, 95.0)[0, 1] == pytest.approx(0.151)
    assert jd.reproduction.stable_population(0.0, force).birth_rate == pytest.approx(1 / e0)
    woman = jd.conception.Conception(1.0, 0.0, 0.0, 0.75, 0.5, mortality=force)
    assert jd.conception.alive(woman, 95.0, 100.0) == pytest.approx(np.exp(-5 * 0.151))
    by_duration = jd.models.age(Gompertz(0.1, -0.1).on("since_birth"), force, parities=1)
    assert M.survival(by_duration, 88.0, 93.0) == pytest.approx(np.exp(-5 * 0.151), abs=1e-5)
    assert jd.simulate(model, 4000, 90, 200).length.mean() == pytest.approx(1 / 0.151, rel=4 / 4000**0.5)
    assert force(95.0) == 0.001  # by itself a table has no role, and is zero outside its edges


@pytest.mark.slow
def test_the_rule_holds_when_the_edges_are_traced():
    def e0(end):
        return M.life_expectancy(Piecewise(jnp.stack([10.0, end]), [0.01]) + 0.02, 10.0)

    values, slopes = jax.vmap(jax.value_and_grad(e0))(np.array([30.0, 90.0]))
    np.testing.assert_allclose(values, [-np.expm1(-0.6) / 0.03 + np.exp(-0.6) / 0.02, 1 / 0.03], rtol=1e-6)
    np.testing.assert_allclose(slopes, [np.exp(-0.6) * (1 - 0.03 / 0.02), 0], atol=1e-6)


def test_fertility_and_childbirth_mortality_end():
    table = Piecewise([15, 80], [0.01])
    model = jd.models.parity([table], childbirth_mortality=table)
    assert M.expected_births(model, 0, 120) == pytest.approx(-np.expm1(-1.3), abs=1e-6)


@pytest.mark.parametrize("edges", [[1960, 1990, 2015], [2010, 2012, 2015]], ids=["long", "short"])
def test_a_factor_of_calendar_time_goes_on_and_says_so(edges):
    law = Hadwiger(2.0, 30.0, 5.5)
    model = jd.models.age(law * Piecewise(edges, [1.0, 1.0]).on("year"))
    with pytest.warns(jd.Remark, match="ends in 2015, and its last rate is taken to go on"):
        assert M.expected_births(model, 15, 50, cohort=1995.0) == pytest.approx(float(law.integral(15, 50)))
    with pytest.warns(jd.Remark, match="ends in 2015"):
        assert M.expected_births(model, 15, 50, period=2030.0) == pytest.approx(float(law.integral(15, 50)))
    with pytest.warns(jd.Remark, match=f"zero before year {edges[0]}"):
        M.expected_births(model, 15, 50, cohort=1930.0)


@pytest.mark.filterwarnings("error::jaxdemog.Remark")
def test_a_crisis_ends_and_needs_no_remark():
    model = jd.Model({("alive", "dead"): Constant(0.01) + Piecewise([1918, 1919], [0.1]).on("year")})
    assert M.survival(model, 0, 30, cohort=1900.0) == pytest.approx(np.exp(-0.4))


def test_doubtful_endings_are_remarked_on():
    with pytest.warns(jd.Remark, match="ends at age 50, and is taken to be zero"):
        M.survival(jd.Model({("alive", "dead"): Piecewise([15, 50], [0.01])}), 15, 60)
    with pytest.warns(jd.Remark, match="ends at age 75, and is taken to be zero"):
        M.life_expectancy(Piecewise([60, 75], [0.01]) + 0.05, 60)


def test_a_table_says_nothing_of_the_ages_before_it():
    table = Piecewise([65, 100], [0.05])
    assert M.life_expectancy(table, 65) == pytest.approx(20)
    for too_young in (lambda: M.life_expectancy(table), lambda: M.life_table(2 * table, [60, 70])):
        with pytest.raises(jd.InputError, match="begins at age 65"):
            too_young()


def test_a_name_cannot_be_both_a_clock_and_a_covariate():
    law, by_age = Gompertz(2e-5, 0.1), Constant(0.05) * Effects(age=0.0)
    episodes = jd.Episodes(pd.DataFrame({"age": [60.0], "length": 1.0, "cause": 1}))
    for clash in (
        lambda: jd.Model({("here", "dead"): law, ("here", "gone"): by_age}),
        lambda: jd.conception.Conception(by_age, 0.2, 0.3, 0.75, 0.5, mortality=law),
        lambda: jd.fit(law * Effects(age=0.0), episodes),
    ):
        with pytest.raises(jd.InputError, match="`age` is a clock in one force and a covariate in another"):
            clash()


def test_a_covariate_may_have_the_name_of_a_clock_that_nothing_reads():
    model = jd.Model({("here", "dead"): Constant(0.05) * Effects(age=0.01, year=0.1)})
    chance = M.survival(model, 60, 70, covariates={"age": 60.0, "year": 2.0})
    assert chance == pytest.approx(np.exp(-0.5 * np.exp(0.8)))
