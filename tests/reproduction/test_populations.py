import jax
import numpy as np
import pytest
from scipy.integrate import quad

import jaxdemog as jd
from jaxdemog import reproduction as rep
from jaxdemog.forces import Constant, Function, Piecewise
from tests.reproduction.compare import approx

EDGES = np.array([0, 5, 20, 45, np.inf])


def lived(mortality, rate, lo, hi):
    a, b, c = mortality.parameters.values()
    return quad(lambda x: np.exp(-(rate + c) * x - a / b * np.expm1(b * x)), lo, min(hi, 150))[0]


def test_stable_population_of_two_sexes(forces):
    stable = rep.stable_population(0.01, forces[1], forces[3], edges=EDGES, sex_ratio=1.05)
    people = np.array([[lived(m, 0.01, *EDGES[i : i + 2]) for i in range(4)] for m in forces[1::2]]) * [[1.05], [1]]
    np.testing.assert_allclose(stable.distribution, people / people.sum(), rtol=1e-8)
    assert (stable.birth_rate, stable.death_rate) == approx((2.05 / people.sum(), 2.05 / people.sum() - 0.01))


def test_stable_population_with_an_open_last_group():
    stable = rep.stable_population([-0.01, 0.02, np.nan], Constant(0.02), edges=EDGES)
    np.testing.assert_allclose(stable.death_rate, [0.02, 0.02, np.nan])
    np.testing.assert_allclose(stable.distribution[1], -np.diff(np.exp(-0.04 * EDGES)))
    with pytest.raises(jd.InputError, match="last edge"):
        rep.stable_population([0.01, 0.01, 0.01], Constant(0.0), edges=EDGES)


def test_replacement_indices(forces):
    rate, mortality = 0.01, forces[3]
    children, women = lived(mortality, rate, 0, 5), lived(mortality, rate, 20, 45)
    j1 = rep.replacement_index(children, women, mortality)
    assert j1 == approx(children / women * lived(mortality, 0, 20, 45) / lived(mortality, 0, 0, 5))
    assert np.log(j1) == approx((32.5 - 2.5) * rate, rel=0.02)  # Lotka's relation, §1.3
    assert rep.replacement_index(1.0, women, mortality, junior=None) == approx(lived(mortality, 0, 20, 45) / women)


def test_crude_and_standardised_rates():
    deaths = Piecewise([0, 50, 90], [[0.002, 0.04], [0.001, 0.03]])
    np.testing.assert_allclose(rep.crude_rate(deaths, [0, 50, 90], [[90, 10], [50, 50]]), [0.0058, 0.0155])
    np.testing.assert_allclose(rep.crude_rate(deaths, [0, 50, 90], [70, 30]), [0.0134, 0.0097])
    np.testing.assert_allclose(rep.crude_rate(deaths, [0, 50, 90], [70, 30], total=200), [0.0067, 0.00485])


def test_karmel_and_joint_clark_dyne(queensland):
    edges, daughters = queensland
    marriages = jd.examples.pollard_table(3).annual_marriages.to_numpy() / 1000
    births = jd.examples.pollard_table(1)["all"].to_numpy() / 2000
    result = rep.one_sex(rep.karmel(marriages, births, edges=edges))
    assert result.net_reproduction_rate == approx(marriages.sum() * 1.29)  # (5)

    def discounted(rate, table, first):
        return np.sum(
            marriages[:, None] * table * np.exp(-float(rate) * (first + 5 * np.arange(6)[:, None] + np.arange(30)))
        )

    assert discounted(result.rate, births, 17.5) == approx(1)
    men, women = (rep.clark_dyne(marriages, daughters, edges=edges + older) for older in (3, 0))
    joint = rep.two_sex(men, women).rate
    assert discounted(joint, daughters, 20.5) * discounted(joint, daughters, 17.5) == approx(1)


def test_clark_dyne_from_forces():
    births = Piecewise([0, 10], [0.2]).on("since_status") * Piecewise([0, 25, 40], [1.0, 0.5]).on("age_at_status")
    maternity = rep.clark_dyne(Piecewise([20, 30], [0.09]), births, 0.01)
    alive = -np.diff(np.exp(-0.01 * np.array([20, 25, 30]))) / 0.01
    assert maternity.births.sum() == approx(0.09 * 2 * alive @ [1, 0.5])
    with pytest.raises(jd.InputError, match="may read only since_status"):
        rep.karmel(Piecewise([20, 30], [0.09]), births)


def test_marriage_coefficients():
    low, high = (Function(lambda x, k: 0.9 * (1 - jax.numpy.exp(-k * x)), {"k": k}) for k in (0.05, 0.08))
    a, b, c = rep.marriage_coefficients(low, high, 0.01, [15, 25, 40])

    def marriages(k):  # (8) with no change in time: ∫ l dπ
        return -0.9 * k / (k + 0.01) * np.diff(np.exp(-(k + 0.01) * np.array([15, 25, 40])))

    np.testing.assert_allclose([a, a + b], [marriages(0.05), marriages(0.08)])
    np.testing.assert_allclose(c, marriages(0.05) / 0.05 - marriages(0.08) / 0.08)


def test_marriage_wave_of_any_path():
    # All marry at 20, and have one girl in the year after. The proportion married steps up for two years.
    wave = rep.marriage_wave([[0.8], [0.1], [0.05]], [[0.0, 1.0]], [20, 21], Piecewise([0, 2], [1.0]), years=5)
    np.testing.assert_allclose(wave.marriages[:, 0], [0.95, 0.9, 0.75, 0.8, 0.8])
    np.testing.assert_allclose(wave.net_reproduction_rate, [0.8, 0.95, 0.9, 0.75, 0.8])
    np.testing.assert_allclose([wave.karmel, wave.clark_dyne], [[0.9, 0.9, 0.8, 0.8, 0.8]] * 2)
    with pytest.warns(jd.Remark, match="negative marriages"):
        rep.marriage_wave([[0.8], [0.1], [2.0]], [[0.0, 1.0]], [20, 21], Piecewise([0, 2], [1.0]), years=5)
    with pytest.raises(jd.InputError, match="temporary increase"):
        rep.marriage_path("boom", 6.0)
