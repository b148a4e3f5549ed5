import numpy as np
import pytest

import jaxdemog as jd
from jaxdemog.forces import Hadwiger, Makeham


@pytest.fixture(scope="session")
def forces():
    """Made-up laws for the daughters of men, their mortality, the sons of women, and theirs."""
    return Hadwiger(1.3, 33.0, 7.5), Makeham(6e-5, 0.09, 3e-3), Hadwiger(1.25, 28.0, 6.0), Makeham(3e-5, 0.095, 2e-3)


@pytest.fixture(scope="session")
def net():
    """l(x) f(x) for a Hadwiger and a Makeham law, written out in NumPy."""

    def function(fertility, mortality):
        (tfr, mean, sd), (a, b, c) = fertility.parameters.values(), mortality.parameters.values()

        def value(x):
            x = np.maximum(x, 1e-3)
            rate = (
                tfr * (mean / x) ** 1.5 * np.exp(-mean * (x - mean) ** 2 / (2 * sd**2 * x)) / (sd * np.sqrt(2 * np.pi))
            )
            return rate * np.exp(-c * x - a / b * np.expm1(b * x))

        return value

    return function


@pytest.fixture(scope="session")
def queensland():
    """The edges of Pollard's ages at marriage, and his Table 1 as girls born per marriage."""
    return np.arange(15, 50, 5), jd.examples.pollard_table(1).iloc[:, 1:7].to_numpy().T * 1.077 * 0.487 / 1000
