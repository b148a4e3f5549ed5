"""Cells made from other cells: sums over a column, and exposure from a stock."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from ..formats.origin import origin
from .age_labels import AND_OVER, RANGE
from .cells import Cells, check_distinct
from .grouping import combine, total_among, totals_by, year_column
from .roles import plain

_TOTALS = {"t", "tot", "total", "totals", "all", "both", "bothsexes", "allsexes", "persons", "sum"}
STOCKS = {"end": "at the end of each year", "start": "at the start of each year", "mid": "in the middle of each year"}


def _without_total(cells: Cells, name: str) -> Cells:
    """A sum over a column must leave out a label that is itself the sum of the others."""
    labels, source = cells.groups[name], origin(cells.table).name
    apart = cells.cell_without(cells.with_twins([name]))
    total, times = total_among(labels, apart, cells.values[:, 0]) or (None, 0)
    if any(total_among(labels, apart, values) != (total, times) for values in cells.values.T[1:] if np.any(values > 0)):
        total, times = None, 0  # a coincidence, for another measure does not add up
    if times == 1:
        remark(
            "totals", f"{source}: {total!r} in column {name!r} is the total of the others, so the sum leaves it out."
        )
        return cells.take(np.flatnonzero(np.asarray(labels != total)))
    worded = [label for label in labels.unique() if plain(str(label)) in _TOTALS] * (labels.nunique() > 1)
    for label in [total] if times else worded:
        raise InputError(
            f"Column {name!r} of {source} has the label {label!r}, so a sum over it would count twice. Take the "
            f'totals instead, with select={{"{name}": "{label}"}}.'
        )
    return cells


def remark_on_totals(cells: Cells) -> None:
    for name, labels in cells.groups.items():
        sums = totals_by(labels, cells.values[:, 0])
        if len(sums) < 3 or abs(sums.sum() - 2 * sums.max()) > 0.02 * sums.max():  # a quick look first
            continue
        if found := total_among(labels, cells.cell_without(cells.with_twins([name])), cells.values[:, 0]):
            remark(
                "totals",
                f"{origin(cells.table).name}: {found[0]!r} in column {name!r} is the total of the others. Keep it "
                "apart with `by`, or choose with select=.",
            )
            return


def summed(cells: Cells, over: Sequence[str], exposure_from: int | None = None) -> Cells:
    """Add up the cells that differ only in the columns `over`. Values from `exposure_from` on are exposure."""
    names = [name for name in cells.groups if plain(name) in map(plain, over)]
    if not names:
        return cells
    for name in names:
        cells = _without_total(cells, name)
    names = cells.with_twins(names)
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
    dated = {"12-31": "end", "01-01": "start", "06-30": "mid", "07-01": "mid"}.get(origin(cells.table).day, stock)
    if dated != stock:
        raise InputError(f'By its dates {source} was counted {STOCKS[dated]}. Give stock="{dated}".')
    years, ages = int(stock != "mid"), int(by_age_reached)  # how far back the earlier stock lies
    if not (years or ages):
        return cells
    check_distinct(cells, combine([cells.runs(), cells.age], len(cells.age)))
    if ages and ((cells.width[cells.kind == RANGE] > 1).any() or (np.diff(np.unique(cells.age)) != 1).any()):
        raise InputError(f"For ages at the end of the year, {source} must have every single year of age.")
    name = year_column(cells.groups)
    texts = None if name is None else cells.groups[name].astype(str)
    if years and (texts is None or not texts.str.fullmatch(r"\d+[-+]?").all()):
        raise InputError(f"To turn {source} into exposure, give it a column year of single years, or years across.")

    # Where a territory changes, the HMD has two stocks: "1975-" ends the year before, and "1975+" begins the new one.
    size, opens, closes = len(cells.age), np.ones(len(cells.age), bool), np.ones(len(cells.age), bool)
    year: np.ndarray = np.zeros(size, int)
    if years and texts is not None:
        year, opens, closes = (
            np.asarray(column)
            for column in (texts.str.rstrip("+-").astype(int), ~texts.str.endswith("-"), ~texts.str.endswith("+"))
        )
        cells = replace(cells, groups=cells.groups | {str(name): pd.Series(year, cells.table.index)})
    of_years = cells.with_twins([str(name)] * years)
    cells = replace(
        cells, groups={column: labels for column, labels in cells.groups.items() if column not in of_years[1:]}
    )
    rest = [labels for other, labels in cells.groups.items() if other not in of_years]
    place = np.tile(combine([*rest, *cells.clocks.values()], size), 2)
    run = combine([place, np.append(year, year - years)], 2 * size)

    def earlier_cell(younger: int) -> np.ndarray:
        key = combine([run, np.append(cells.age, cells.age - younger), np.tile(cells.width, 2) * (not ages)], 2 * size)
        return np.append(np.flatnonzero(opens), -1)[pd.Index(key[:size][opens]).get_indexer(pd.Index(key[size:]))]

    other = earlier_cell(ages)
    is_open = cells.kind == AND_OVER
    paired = (other >= 0) & (is_open == is_open[other] if not ages else ~is_open[other])
    before = np.where(paired[:, None], cells.values[other], np.nan)
    if ages:  # those who reach age 0 were not yet born, and an open group also keeps its own people
        same = earlier_cell(0)
        before[cells.age == 0] = 0
        before[is_open] += np.where((same >= 0) & is_open[same], cells.values[same].T, np.nan).T[is_open]
    values = (cells.values + before) / 2

    neighboured = np.isin(run[size:], run[:size][opens]) & closes
    if not neighboured.any():
        raise InputError(
            f'{source} has no two years running. For one year alone, give a mid-year population, and stock="mid".'
        )
    if stock == "start":  # the later stock is that of the next 1 January
        cells = replace(cells, groups=cells.groups | {str(name): cells.groups[str(name)] - 1})
    earlier, later = {"end": ("t - 1", "t"), "start": ("t", "t + 1"), "mid": ("t", "t")}[stock]
    remark(
        "stock",
        f"{source} is a stock P {STOCKS[stock]}, so the exposure at age x in year t is taken as "
        f"(P({'x - 1' if ages else 'x'}, {earlier}) + P(x, {later})) / 2, where it has both.",
    )
    return replace(cells, values=values).take(np.flatnonzero(neighboured))
