"""Directly standardised rates."""

from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._core.errors import InputError, remark
from ..._data.base import as_table
from ..._schedules.grid import Grid
from ..._tables.columns import factorise, numbers, refuse_rows
from ..._tables.formats.reading import Source

Population: TypeAlias = Literal["total"] | Mapping[float, float] | pd.Series | Source

_LAST_BIRTHS = 60.0


def _weights(population: Population, grid: Grid) -> Float[np.ndarray, " ages"]:
    """The standard's people in each group of one population. Those younger or older than all are left out."""
    if isinstance(population, Mapping | pd.Series):
        population = pd.Series(population).rename_axis("age").reset_index(name="count")
    table = as_table(population)
    if not (
        names := [name for name in ("count", "weight", "share", "population", "exposure") if name in table.columns]
    ):
        raise InputError("The standard population needs the columns `age` and `count`, or is a dictionary by age.")
    ages, people = numbers(table, "age", " of the standard population"), numbers(table, names[0], least=0)
    inside = (ages >= grid.edges[0] - 1e-9) & (grid.open.all() | (ages < grid.edges[-1] - 1e-9))
    group = np.minimum(np.searchsorted(grid.edges, ages + 1e-9) - 1, grid.groups[-1])
    if len(lacking := np.setdiff1d(grid.edges[:-1].round(9), ages.round(9))):
        raise InputError(
            f"The standard population has no group that begins at age {lacking[0]:g}. Give it the table's ages or "
            "narrower ones, or widen the table's with `rates(counts, edges=...)`."
        )
    if "age_width" in table.columns and not grid.open.all():
        ends = ages + table["age_width"].to_numpy(float)
        refuse_rows(table, inside & (ends > grid.edges[-1] + 1e-9), "age", "Its group runs beyond the table's last.")
    if grid.edges[-1] > _LAST_BIRTHS and np.any(people[ages >= grid.edges[-1] - 1e-9]) and not grid.open.all():
        remark(
            "standard-cut", f"The table ends at age {grid.edges[-1]:g}, so the standard's older people are left out."
        )
    if not people[inside].any():
        raise InputError("The standard population has nobody at the table's ages. Check its counts.")
    return np.bincount(group[inside], people[inside], len(grid.groups))


def standardised(grid: Grid, population: Population, level: float) -> dict[str, Float[np.ndarray, " populations"]]:
    """The `rate`, its `se`, and Fay and Feuer's (1997) limits. All are NaN if a group with weight has no exposure."""
    from scipy.special import gammaincinv  # slow to import

    weights = np.zeros(grid.events.shape)
    if isinstance(population, str) and population == "total":
        weights[:] = grid.total().exposure
    else:
        first, last = np.asarray(grid.first), np.asarray(grid.last)
        span, examples = factorise([first, last, grid.open * 1], len(grid))
        for kind, i in enumerate(examples):
            weights[span == kind, first[i] : last[i] + 1] = _weights(
                population, grid[i : i + 1].between(first.item(i), last.item(i))
            )
    per_event = np.where(
        weights > 0, weights / weights.sum(1, keepdims=True) / np.where(grid.exposure > 0, grid.exposure, np.nan), 0
    )
    rate, variance, most = np.sum(per_event * grid.events, 1), np.sum(per_event**2 * grid.events, 1), per_event.max(1)

    def quantile(mean: np.ndarray, variance: np.ndarray, share: float) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(mean == 0, 0, gammaincinv(mean**2 / variance, share) * variance / mean)

    return {
        "rate": rate,
        "se": np.sqrt(np.where(variance > 0, variance, np.nan)),
        "lower": quantile(rate, variance, (1 - level) / 2),
        "upper": quantile(rate + most, variance + most**2, (1 + level) / 2),
    }
