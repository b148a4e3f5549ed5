"""What several test files share: simulated counts, finite differences, and a reference solver."""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp


def hadwiger(x, tfr, mean, sd):
    """The law in its classical form, with a = tfr / sqrt(pi), c = mean and b = c / (sd sqrt(2))."""
    a, b, c = tfr / np.sqrt(np.pi), mean / (sd * np.sqrt(2)), mean
    x = np.maximum(x, 1e-9)
    return a * b / c * (c / x) ** 1.5 * np.exp(-(b**2) * (c / x + x / c - 2))


def cell_average(fn, lo, width=1.0):
    x, w = np.polynomial.legendre.leggauss(12)
    return sum(weight / 2 * np.asarray(fn(lo + width * (node + 1) / 2)) for node, weight in zip(x, w, strict=True))


def simulated_counts(fn, ages, exposure, *, width=1.0, seed=None, **labels):
    """Counts from the force `fn`: Poisson with a seed, and without one just their expectations."""
    ages = np.asarray(ages, float)
    events = exposure * cell_average(fn, ages, width)
    events = events if seed is None else np.random.default_rng(seed).poisson(events).astype(float)
    return pd.DataFrame({**labels, "age": ages, "age_width": width, "events": events, "exposure": exposure})


def central_difference(fn, x, h=1e-4):
    return (np.asarray(fn(x + h)) - np.asarray(fn(x - h))) / (2 * h)


def solve_reference(derivative, y0, x, y):
    return solve_ivp(derivative, (x, y), y0, method="DOP853", rtol=1e-11, atol=1e-13, max_step=1.0).y[:, -1]
