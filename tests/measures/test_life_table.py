import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxdemog as jd
from jaxdemog import measures as M
from jaxdemog.forces import Constant, Gompertz, Piecewise
from tests.helpers import central_difference


def gompertz_expectancy(a, b=0.11, x=0.0):
    return np.exp(a / b * np.exp(b * x)) * special.exp1(a / b * np.exp(b * x)) / b


def test_life_expectancy_in_closed_form():
    ages = np.array([0.0, 65.0, 105.0])
    np.testing.assert_allclose(
        M.life_expectancy(Gompertz(2e-5, 0.11), ages), gompertz_expectancy(2e-5, x=ages), atol=1e-6
    )
    assert M.life_expectancy(Constant(0.01)) == pytest.approx(100, abs=1e-6)
    slope = jax.jacfwd(lambda a: M.life_expectancy(Gompertz(a, 0.11)))(2e-5)
    assert slope == pytest.approx(central_difference(gompertz_expectancy, 2e-5, 1e-9), rel=1e-6)


def test_a_table_inside_a_force_does_not_cut_it_short():
    law = Gompertz(2e-5, 0.11)
    assert M.life_expectancy(Piecewise([0, 1], [0.0]) + law) == pytest.approx(gompertz_expectancy(2e-5))
    assert M.life_expectancy(Piecewise([0, 50, np.inf], [2, 2]) * law) == pytest.approx(gompertz_expectancy(4e-5))


def test_a_table_worked_by_hand():
    table = M.life_table(Piecewise([0, 1, 5, 6], [0.1, 0.0, 0.5]), [0, 1, 5])
    q = 1 - np.exp(-0.1)
    expected = {"mx": [0.1, 0, 0.5], "qx": [q, 0, 1], "ax": [10 - (1 - q) / q, 2, 2], "lx": [1, 1 - q, 1 - q]}
    expected |= {"dx": [q, 0, 1 - q], "Lx": [10 * q, 4 * (1 - q), 2 * (1 - q)], "ex": [10 * q + 6 * (1 - q), 6, 2]}
    for name, values in expected.items():
        np.testing.assert_allclose(getattr(table, name), values, atol=1e-7, err_msg=name)
    with pytest.raises(jd.InputError, match="never die"):
        M.life_table(Piecewise([0, 1, 5, 6], [0.1, 0.5, 0.0]), [0, 1, 5])


def test_norway_agrees_with_the_hmd(data):
    published = pd.read_csv(data / "hmd/NOR.fltper_1x1.txt", sep=r"\s+", skiprows=2)
    mx, ax, ex = (published[name].to_numpy().reshape(-1, 111) for name in ("mx", "ax", "ex"))
    table = M.life_table(Piecewise(range(112), mx), [0, 1, 65])
    difference = table.ex - ex[:, [0, 1, 65]]
    assert abs(difference[:, 1:]).max() < 0.02
    # The HMD has infants die early in their year, so that fewer die at one rate than under a level force.
    infant = mx[:, 0] / (1 + (1 - ax[:, 0]) * mx[:, 0])
    np.testing.assert_allclose(infant / mx[:, 0] + (1 - infant) * table.ex[:, 1], ex[:, 0], atol=0.02)
    assert -0.09 < difference[:, 0].min() < -0.08
    assert abs(difference[-60:, 0]).max() < 0.02


def test_tempo_adjustment_agrees_with_the_hfd(data):
    def orders(item, prefix):
        table = pd.read_csv(data / f"hfd/DEUTE{item}.txt", sep=r"\s+", skiprows=2, na_values=".", index_col="Year")
        return table.reindex(range(1956, 2018))[[prefix + order for order in ("1", "2", "3", "4", "5p")]].to_numpy()

    adjusted, published = (
        M.tempo_adjusted_fertility(orders("tfrRRbo", "TFR"), orders("mabRRbo", "MAB")),
        orders("adjtfrRRbo", "adjTFR"),
    )
    assert np.isfinite(published).all(1).sum() == 39
    np.testing.assert_allclose(adjusted, published, atol=0.006)  # the mean ages have two decimals
