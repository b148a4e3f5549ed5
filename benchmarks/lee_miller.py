"""Lee and Miller's (2001) forecast of life expectancy in NumPy, as a peer."""

import numpy as np


def life_expectancy(rates):
    """By single age along the last axis, of which the last is open."""
    survivors = np.exp(rates - np.cumsum(rates, axis=-1))
    return (
        np.sum(survivors[..., :-1] * -np.expm1(-rates[..., :-1]) / rates[..., :-1], -1)
        + survivors[..., -1] / rates[..., -1]
    )


def observed(deaths, exposure):
    least = np.where(np.arange(deaths.shape[-1]) == deaths.shape[-1] - 1, 0.5, 1e-6)
    return life_expectancy(np.maximum(deaths, least) / exposure)


def forecast(deaths, exposure, horizon, draws=1000):
    """The median and 95% limits in each year, from counts by year and age."""
    logs = np.log(np.maximum(deaths, 0.5) / exposure)
    level = logs.mean(0)
    left, sizes, right = np.linalg.svd(logs - level, full_matrices=False)
    slopes, index = right[0], left[:, 0] * sizes[0]
    aims, matched = observed(deaths, exposure), index.copy()
    for _ in range(6):  # the index is moved until it gives each year's life expectancy
        now, beside = (life_expectancy(np.exp(level + slopes * (matched[:, None] + step))) for step in (0, 1e-4))
        matched -= np.clip((now - aims) * 1e-4 / (beside - now), -2, 2)
    # Where mortality rose at some ages and fell at others, there may be no such index.
    if np.allclose(now, aims, atol=0.01) and np.ptp(matched) < 2 * np.ptp(index):
        index = matched
    steps, rng = np.diff(index), np.random.default_rng(0)
    drift = rng.normal(steps.mean(), steps.std(ddof=1) / np.sqrt(len(steps)), draws)
    walks = np.cumsum(rng.normal(drift, steps.std(ddof=1), (horizon, draws)), axis=0)
    start = np.maximum(deaths[-2:].sum(0), 0.5) / exposure[-2:].sum(0)
    drawn = [life_expectancy(start * np.exp(slopes * (walk[:, None] + steps.mean() / 2))) for walk in walks]
    return np.quantile(drawn, [0.5, 0.025, 0.975], axis=1)
