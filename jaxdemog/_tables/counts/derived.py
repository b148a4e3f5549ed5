"""Cells made from other cells: sums over a column, and exposure from a stock."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from ..formats.origin import origin
from .ages import AND_OVER, RANGE
from .cells import Cells, check_distinct
from .roles import YEARS, combine, plain

_TOTALS = {"t", "tot", "total", "totals", "all", "both", "bothsexes", "allsexes", "persons", "sum"}
STOCKS = {"end": "at the end of each year", "start": "at the start of each year", "mid": "in the middle of each year"}


def summed(cells: Cells, over: Sequence[str], exposure_from: int | None = None) -> Cells:
    """Add up the cells that differ only in the columns `over`. Values from `exposure_from` on are exposure."""
    names = [name for name in cells.groups if plain(name) in map(plain, over)]
    if not names:
        return cells
    for name in names:
        labels = cells.groups[name].unique()
        if len(labels) > 1 and (totals := [label for label in labels if plain(str(label)) in _TOTALS]):
            raise InputError(
                f"Column {name!r} of {origin(cells.table).name} has the label {totals[0]!r}, so a sum over it would "
                f'count twice. Take the totals instead, with select={{"{name}": "{totals[0]}"}}.'
            )
    size, rest = len(cells.age), {name: labels for name, labels in cells.groups.items() if name not in names}
    check_distinct(cells, combine([cells.runs(), cells.age], size))
    key = combine([*rest.values(), *cells.clocks.values(), cells.age, cells.width], size)
    first = np.unique(key, return_index=True)[1]
    if exposure_from is not None and len(first) < size:
        exposure = cells.values[:, exposure_from:]
        if np.array_equal(exposure, exposure[first[key]], equal_nan=True):
            raise InputError(
                f"In {origin(cells.table).name} every {listing(names)} has the same exposure, so a sum would count it "
                "more than once. Choose one with select=, or give the exposure in a file of its own."
            )
    values = np.column_stack([np.bincount(key, column) for column in cells.values.T])
    return replace(replace(cells, groups=rest).take(first), values=values)


def exposure_from_stock(cells: Cells, stock: str, by_age_reached: bool) -> Cells:
    """A year's exposure as the mean of two stocks, which for ages reached in the year are of the same people."""
    source = origin(cells.table).name
    years, ages = int(stock != "mid"), int(by_age_reached)  # how far back the earlier stock lies
    if not (years or ages):
        return cells
    check_distinct(cells, combine([cells.runs(), cells.age], len(cells.age)))
    if ages and ((cells.width[cells.kind == RANGE] > 1).any() or (np.diff(np.unique(cells.age)) != 1).any()):
        raise InputError(f"For ages at the end of the year, {source} must have every single year of age.")
    name = next((name for name in cells.groups if plain(name) in YEARS), None)
    if years and (name is None or cells.groups[name].dtype.kind not in "iu" or cells.groups[name].hasnans):
        raise InputError(f"To turn {source} into exposure, give it a column year of single years, or years across.")

    size = len(cells.age)
    year: Any = cells.groups[name].to_numpy(int) if name and years else np.zeros(size, int)
    rest = [labels for other, labels in cells.groups.items() if other != name or not years]
    place = np.tile(combine([*rest, *cells.clocks.values()], size), 2)
    run = combine([place, np.append(year, year - years)], 2 * size)
    key = combine([run, np.append(cells.age, cells.age - ages), np.tile(cells.width, 2) * (not ages)], 2 * size)
    other = pd.Index(key[:size]).get_indexer(pd.Index(key[size:]))
    is_open = cells.kind == AND_OVER
    paired = (other >= 0) & (is_open == is_open[other]) & ~(is_open & bool(ages))
    values = np.where(paired[:, None], (cells.values + cells.values[other]) / 2, np.nan)

    neighboured = np.isin(run[size:], run[:size])
    if not neighboured.any():
        raise InputError(
            f'{source} has no two years running. For one year alone, give a mid-year population, and stock="mid".'
        )
    if stock == "start":  # the later stock is that of the next 1 January
        cells = replace(cells, groups=cells.groups | {str(name): cells.groups[str(name)] - 1})
    earlier, later = {"end": ("t - 1", "t"), "start": ("t", "t + 1"), "mid": ("t", "t")}[stock]
    remark(
        f"{source} is a stock P {STOCKS[stock]}, so the exposure at age x in year t is taken as "
        f"(P({'x - 1' if ages else 'x'}, {earlier}) + P(x, {later})) / 2, where it has both."
    )
    return replace(cells, values=values).take(np.flatnonzero(neighboured))
