"""Directly standardised rates."""

from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._core.errors import InputError, remark
from .._data.base import as_table
from .._data.schedules import Schedules
from .._tables.columns import factorise, numbers, refuse_rows
from .._tables.formats.reading import Source

Population: TypeAlias = Literal["total"] | Mapping[float, float] | pd.Series | Source

_LAST_BIRTHS = 60.0


def _weights(population: Population, own: Schedules) -> Float[np.ndarray, " ages"]:
    """The standard's people in each group of one population. Those younger or older than all are left out."""
    if isinstance(population, Mapping | pd.Series):
        population = pd.Series(population).rename_axis("age").reset_index(name="count")
    table = as_table(population)
    if not (
        names := [name for name in ("count", "weight", "share", "population", "exposure") if name in table.columns]
    ):
        raise InputError("The standard population needs the columns `age` and `count`, or is a dictionary by age.")
    ages, people = numbers(table, "age", " of the standard population"), numbers(table, names[0], least=0)
    inside = (ages >= own.edges[0] - 1e-9) & (own.open.all() | (ages < own.edges[-1] - 1e-9))
    group = np.minimum(np.searchsorted(own.edges, ages + 1e-9) - 1, own.groups[-1])
    if len(lacking := np.setdiff1d(own.edges[:-1].round(9), ages.round(9))):
        raise InputError(
            f"The standard population has no group that begins at age {lacking[0]:g}. Give it the table's ages or "
            "narrower ones, or widen the table's with `rates(counts, edges=...)`."
        )
    if "age_width" in table.columns and not own.open.all():
        ends = ages + table["age_width"].to_numpy(float)
        refuse_rows(table, inside & (ends > own.edges[-1] + 1e-9), "age", "Its group runs beyond the table's last.")
    if own.edges[-1] > _LAST_BIRTHS and np.any(people[ages >= own.edges[-1] - 1e-9]) and not own.open.all():
        remark("standard-cut", f"The table ends at age {own.edges[-1]:g}, so the standard's older people are left out.")
    if not people[inside].any():
        raise InputError("The standard population has nobody at the table's ages. Check its counts.")
    return np.bincount(group[inside], people[inside], len(own.groups))


def standardised(own: Schedules, population: Population, level: float) -> dict[str, Float[np.ndarray, " populations"]]:
    """The `rate`, its `se`, and Fay and Feuer's (1997) limits. All are NaN if a group with weight has no exposure."""
    from scipy.special import gammaincinv  # slow to import

    weights = np.zeros(own.events.shape)
    if isinstance(population, str) and population == "total":
        weights[:] = own.total().exposure
    else:
        span, examples = factorise([own.first, own.last, own.open * 1], len(own))
        for kind, i in enumerate(examples):
            weights[span == kind, own.first[i] : own.last[i] + 1] = _weights(population, own[i : i + 1].trimmed())
    per_event = np.where(
        weights > 0, weights / weights.sum(1, keepdims=True) / np.where(own.exposure > 0, own.exposure, np.nan), 0
    )
    rate, variance, most = np.sum(per_event * own.events, 1), np.sum(per_event**2 * own.events, 1), per_event.max(1)

    def quantile(mean: np.ndarray, variance: np.ndarray, share: float) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(mean == 0, 0, gammaincinv(mean**2 / variance, share) * variance / mean)

    return {
        "rate": rate,
        "se": np.sqrt(np.where(variance > 0, variance, np.nan)),
        "lower": quantile(rate, variance, (1 - level) / 2),
        "upper": quantile(rate + most, variance + most**2, (1 + level) / 2),
    }
