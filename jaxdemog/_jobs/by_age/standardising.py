"""Directly standardised rates."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._core.errors import InputError, listing, remark
from ..._data.base import as_table
from ..._schedules.closing import FEW_LEFT
from ..._schedules.grid import Grid
from ..._tables.columns import factorise, numbers, refuse_rows
from ..._tables.formats.reading import Source

Population: TypeAlias = Literal["total", "esp2013", "who2000", "us2000"] | Mapping[float, float] | pd.Series | Source

_LAST_BIRTHS, _USUAL_MODE = 60.0, 88.0
# By the age at which each group begins: Eurostat (2013), Ahmad and others (2001), and Klein and Schoenborn (2001).
NAMED = {
    "esp2013": dict(zip((0, 1, *range(5, 96, 5)), (
        1000, 4000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000, 7000, 6500, 6000, 5500, 5000, 4000, 2500,
        1500, 800, 200), strict=True)),
    "who2000": dict(zip(range(0, 101, 5), (
        8860, 8690, 8600, 8470, 8220, 7930, 7610, 7150, 6590, 6040, 5370, 4550, 3720, 2960, 2210, 1520, 910, 440, 150,
        40, 5), strict=True)),
    "us2000": dict(zip((0, 1, *range(5, 86, 5)), (
        13818, 55317, 72533, 73032, 72169, 66478, 64529, 71044, 80762, 81851, 72118, 62716, 48454, 38793, 34264, 31773,
        26999, 17842, 15508), strict=True)),
}  # fmt: skip


def _in_groups_of(ages: Iterable[float], grid: Grid) -> Grid:
    """A table's narrower groups are added up into a standard's. Rates alone count by the years lived at them."""
    starts = np.flatnonzero(np.isin(grid.edges[:-1].round(9), list(ages)) | (grid.groups == 0))
    if not grid.counted:
        # The rates may be those of one cause, which alone would leave nearly everyone alive.
        usual = 0.11 * np.exp(0.11 * (grid.edges[:-1] + grid.widths / 2 - _USUAL_MODE))
        hazards = np.fmax(grid.rates, np.minimum(usual, 1)) * grid.widths * (grid.edges[-1] > _LAST_BIRTHS)
        if len(starts) < len(grid.groups):
            remark("ages-merged", "Rates within a group of the standard are weighted by an assumed survival.")
        lived = np.where(grid.is_open, grid.widths / np.maximum(hazards, 1e-9), grid.widths * np.exp(-hazards / 2))
        lived *= np.exp(hazards - np.cumsum(hazards, axis=-1))
        grid = grid.replace(events=grid.events * lived, exposure=grid.exposure * lived)
    events, exposure, given = (
        np.add.reduceat(1.0 * v, starts, axis=-1) for v in (grid.events, grid.exposure, grid.given)
    )
    # All get the same ages. Below great age, a group that lacks a part is not known.
    lacking = np.add.reduceat(1.0 * (~grid.given & (grid.edges[:-1] < FEW_LEFT)), starts, axis=-1) > 0
    edges = np.append(grid.edges[starts], grid.edges[-1])
    return grid.replace(
        edges=edges, events=events, exposure=exposure * ~lacking, given=given >= 0, open=grid.open | grid.open.any()
    )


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

    if isinstance(population, str) and population.lower() in NAMED:
        population = named = NAMED[population.lower()]
        ends_well = grid.open.any() or grid.edges[-1] in named or grid.edges[-1] > max(named)
        if grid.edges[0] not in named or not ends_well:
            raise InputError(
                f"The table's ages, from {grid.edges[0]:g} to {grid.edges[-1]:g}, begin or end within one of the "
                "standard's groups. Keep whole groups of five years, with `ages` in `read_counts`."
            )
        grid = _in_groups_of(named, grid)
    elif isinstance(population, str) and population != "total" and not Path(population).exists():
        raise InputError(
            f"`standardise` must be a table, its path, or one of total, {listing(NAMED)}, but is {population!r}."
        )
    weights = np.zeros(grid.events.shape)
    if isinstance(population, str) and population == "total":
        weights[:] = grid.total().exposure
    else:
        first, last = np.asarray(grid.first), np.asarray(grid.last)
        span, examples = factorise([first, last, grid.open * 1], len(grid))
        if len(examples) > 1 and (np.ptp(first) or grid.edges[last.min() + 1] < FEW_LEFT < grid.edges[-1]):
            remark("standard-cut", "The populations' ages differ, so each has the standard at its own ages alone.")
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
