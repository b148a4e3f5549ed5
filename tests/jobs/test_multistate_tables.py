"""Life tables of states, against the matrix exponential."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import jaxdemog as jd
from jaxdemog.forces import Constant, Gompertz

RATES = {("well", "ill"): 0.05, ("well", "dead"): 0.02, ("ill", "well"): 0.1, ("ill", "dead"): 0.15}
MODEL = jd.Model({move: Constant(rate) for move, rate in RATES.items()})
AGES = [50, 60, 80]


def generator(a, b, c, d):
    return np.array([[-a - b, a], [c, -c - d]])


def wide(table, column):
    return table.pivot(index="age", columns="state", values=column)[["well", "ill", "all"]].to_numpy()


@pytest.mark.parametrize(
    ("start", "shares"), [({"state": "ill"}, [0, 1]), ({"mix": {"well": 0.9, "ill": 0.1}}, [0.9, 0.1])]
)
def test_constant_forces(start, shares):
    table, forces = jd.multistate_life_table(MODEL, AGES, **start), generator(*RATES.values())
    alive = np.array([shares @ linalg.expm(forces * (age - 50)) for age in AGES])
    ahead = alive @ np.linalg.inv(-forces)
    np.testing.assert_allclose(wide(table, "lx")[:, :2], alive, atol=1e-6)
    np.testing.assert_allclose(wide(table, "Lx")[:, :2], -np.diff(ahead, axis=0, append=0), rtol=1e-5)
    np.testing.assert_allclose(wide(table, "ex")[:, :2], ahead / alive.sum(1, keepdims=True), rtol=1e-5)
    np.testing.assert_allclose(wide(table, "ex")[:, 2], wide(table, "ex")[:, :2].sum(1))


@pytest.mark.slow
def test_errors_of_a_fit_for_each_population():
    lives = pd.concat({n: jd.simulate(MODEL, n, 50, 90, seed=n) for n in (300, 1200)}, names=["size"])
    fit = jd.fit(MODEL, jd.Episodes(lives.reset_index("size")), "size")
    table = jd.multistate_life_table(fit, AGES).query("age == 50 and state == 'ill'")

    def years_ill(model):
        a, b, c, d = (model.parameters[f"{old}_to_{new}.rate"] for old, new in RATES)
        return a / ((a + b) * (c + d) - a * c)

    expected = fit.estimate(years_ill)
    assert list(table["size"]) == [300, 1200]
    np.testing.assert_allclose(table[["ex", "ex_se"]], expected[["value", "se"]], rtol=1e-4)
    np.testing.assert_allclose(table[["ex_lower", "ex_upper"]], expected[["lower", "upper"]], rtol=0.01)


def test_one_living_state_is_the_ordinary_table():
    force, ages = Gompertz(2e-5, 0.1), np.array([0.0, 65, 100])
    table = jd.multistate_life_table(jd.Model({("alive", "dead"): force}), ages).query("state == 'all'")
    np.testing.assert_allclose(table["ex"], jd.measures.life_expectancy(force, ages), rtol=1e-5)
    np.testing.assert_allclose(jd.measures.survival(force, 0, ages), np.exp(-2e-4 * np.expm1(0.1 * ages)), rtol=1e-5)


def test_a_model_without_deaths_needs_a_last_age():
    model = jd.models.parity([Constant(0.1)])
    with pytest.raises(jd.InputError, match="Give `last_age`"):
        jd.multistate_life_table(model, [15])
    table = jd.multistate_life_table(model, [15], of="parity", last_age=45)
    np.testing.assert_allclose(table["ex"], [10 - 10 * np.exp(-3), 20 + 10 * np.exp(-3), 30], rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ages": [60, 50]}, "must be increasing"),
        ({"mix": {"well": 0.5}}, "add up to 1"),
        ({"mix": {"well": 1}, "state": "ill"}, "not both"),
        ({"state": "dead"}, "Nobody lives"),
        ({"mix": {"sick": 1}}, "sick"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(jd.InputError, match=message):
        jd.multistate_life_table(MODEL, **{"ages": AGES} | arguments)
