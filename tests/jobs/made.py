"""Simulated deaths and births by year, with plain oracles."""

import numpy as np
import pandas as pd

AGES, YEARS = np.arange(111), np.arange(1980, 2020)
ABRIDGED = np.r_[0, 1, 5:100:5]


def death_rates(elapsed, level=1.0, pace=0.015):
    old = 2.5e-5 * np.exp(0.1 * (AGES + 0.5))
    return level * (0.006 * (AGES == 0) + 3e-4 + old / (1 + old)) * np.exp(-pace * np.asarray(elapsed))[..., None]


def expectancy(rates):
    """With a level force in each single age, of which the last is open."""
    survivors = np.exp(rates - np.cumsum(rates, axis=-1))
    return np.sum(
        survivors * np.where(np.arange(rates.shape[-1]) < rates.shape[-1] - 1, -np.expm1(-rates), 1) / rates, -1
    )


def deaths(size=5e6, seed=0, *, starts=ABRIDGED, shocks=0.0, years=YEARS, level=1.0, pace=0.015, **labels):
    """Of a stationary population. The `shocks` are added to each year's log rates."""
    rates = death_rates(years - 1980, level, pace) * np.exp(np.broadcast_to(shocks, len(years)))[:, None]
    lived = np.exp(rates - np.cumsum(rates, axis=1)) * np.where(AGES < 110, -np.expm1(-rates), 1) / rates
    exposure = size * lived / lived.sum(1, keepdims=True)
    events, exposure = (np.add.reduceat(cells, starts, axis=1).ravel() for cells in (exposure * rates, exposure))
    table = pd.DataFrame({"year": years}).merge(
        pd.DataFrame({"age": 1.0 * starts, "age_width": np.diff(starts, append=np.inf)}), how="cross"
    )
    return table.assign(events=1.0 * np.random.default_rng(seed).poisson(events), exposure=exposure, **labels)


def birth_rates(total=1.8, mean=29.0):
    shape = np.exp(-(((np.arange(15, 50) + 0.5 - np.asarray(mean)[..., None]) / 5.5) ** 2) / 2)
    return np.asarray(total)[..., None] * shape / shape.sum(-1, keepdims=True)


def births(women=3e4, seed=0, *, total=1.8, mean=29.0, **labels):
    expected = women * np.broadcast_to(birth_rates(total, mean), (len(YEARS), 35)).ravel()
    table = pd.DataFrame({"year": YEARS}).merge(
        pd.DataFrame({"age": np.arange(15.0, 50), "age_width": 1.0}), how="cross"
    )
    return table.assign(events=1.0 * np.random.default_rng(seed).poisson(expected), exposure=women, **labels)


def in_periods(table):
    cells = table.assign(year=table["year"] // 5 * 5).groupby(["year", "age", "age_width"], as_index=False)
    return cells[["events", "exposure"]].sum().assign(year_width=5)
