"""Hoem's models as the source of the net maternity function."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxdemog as jd
from jaxdemog import reproduction as rep
from jaxdemog.forces import Constant, Piecewise
from tests.reproduction.compare import approx

pytestmark = pytest.mark.slow


def test_parity_model_against_scipy(forces):
    model = jd.models.parity([forces[2], forces[0]], forces[3], childbirth_mortality=forces[2] * 0.01)
    result = rep.one_sex(model, sex_ratio=1.05)
    ages = np.linspace(0, 100, 20001)
    first, second, mortality = (np.asarray(force(ages)) for force in (forces[2], forces[0], forces[3]))

    def change(x, y):
        f0, f1, mu = (np.interp(x, ages, rates) for rates in (first, second, mortality))
        births = (1.01 * f0 * y[0] + (f1 + 0.01 * f0) * y[1]) / 2.05
        stay = [-(1.01 * f0 + mu) * y[0], f0 * y[0] - (f1 + 0.01 * f0 + mu) * y[1]]
        return [*stay, births, births * np.exp(-float(result.rate) * x)]

    *_, total, discounted = solve_ivp(change, (0, 100), [1, 0, 0, 0], rtol=1e-9, atol=1e-12, max_step=1).y[:, -1]
    assert result.net_reproduction_rate == approx(total, rel=2e-6)
    assert discounted == approx(1, rel=5e-6)


def test_purged_model_is_gross_when_mortality_ignores_parity(forces):
    purged = rep.one_sex(jd.models.age(*forces[2:], parities=1).purged(50.0), end=50)
    gross = rep.one_sex(forces[2], end=50)
    assert purged.rate == approx(gross.rate, abs=1e-7)
    assert purged.variance == approx(gross.variance, rel=1e-5)


def test_model_with_durations_is_clark_dyne():
    # Marriage at a constant force from age 16; a child within five years, at a constant force; no deaths.
    nuptiality, fertility = Piecewise([16, 26], [0.3]), Piecewise([0, 5], [0.25]).on("since_status")
    model = jd.Model({("single", "married"): nuptiality, ("married", "married", "birth"): fertility})
    rate = float(rep.intrinsic_rate(model, end=32.5))
    marriages = 0.3 * np.exp(-16 * rate) * -np.expm1(-10 * (0.3 + rate)) / (0.3 + rate)
    assert marriages * 0.25 * -np.expm1(-5 * rate) / rate == approx(1, rel=3e-5)

    first_marriages = rep.karmel(nuptiality, fertility, Piecewise([16, 26], [0.3]) * Constant(1.0))
    assert rep.intrinsic_rate(first_marriages) == approx(rate, abs=2e-6)
