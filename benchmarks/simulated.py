"""Simulated births, for benchmarks that need more populations than exist, or run where the real data are absent."""

import numpy as np
import pandas as pd

AGES = np.arange(15.0, 50)


def hadwiger(x, tfr, mean, sd):
    return tfr * (mean / x) ** 1.5 * np.exp(-mean * (x - mean) ** 2 / (2 * sd**2 * x)) / (sd * np.sqrt(2 * np.pi))


def births(populations, first=0):
    """A counts table by `area`, and the true parameters."""
    rng = np.random.default_rng(first)
    truth = rng.uniform([1.2, 25, 4.5], [3.5, 32, 6.5], (populations, 3))
    rate = sum(w * hadwiger(AGES + x, *truth.T[:, :, None]) for x, w in ((0, 1 / 6), (0.5, 4 / 6), (1, 1 / 6)))
    columns = {"area": np.repeat(first + np.arange(populations), len(AGES)), "age": np.tile(AGES, populations)}
    return pd.DataFrame(
        columns | {"age_width": 1.0, "events": rng.poisson(3000 * rate).ravel() * 1.0, "exposure": 3000.0}
    ), truth
