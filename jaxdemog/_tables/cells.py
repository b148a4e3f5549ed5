"""The cells of one file, and the joining of events to exposure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listing, remark
from .ages import EDGE, TOTAL, UNKNOWN, parse_ages
from .columns import clock_columns, combine, grouping_columns
from .files import as_text, find_column, numeric_column, origin, where
from .numerals import typed_columns


@dataclass(frozen=True)
class Cells:
    """The rows of `table` that are cells. Every array has one entry for each."""

    table: pd.DataFrame
    groups: dict[str, pd.Series]
    clocks: dict[str, np.ndarray]  # edges and widths of the clocks other than age
    has_age: bool
    kind: np.ndarray
    age: np.ndarray
    width: np.ndarray
    values: np.ndarray  # a column for each column of counts

    def place(self, row: int) -> str:
        return where(self.table, self.table.index[row])

    def population(self, row: int, names: Sequence[str] | None = None) -> str:
        return " ".join(str(self.groups[name].iloc[row]) for name in (self.groups if names is None else names))

    def describe(self, row: int) -> str:
        parts = [f"{name} {column.iloc[row]}" for name, column in self.groups.items()]
        clocks = ({"age": self.age} if self.has_age else {}) | self.clocks
        return ", ".join(parts + [f"{name} {values[row]:g}" for name, values in clocks.items()])


def _checked(table: pd.DataFrame, name: str, values: np.ndarray, bad: np.ndarray, rule: str) -> np.ndarray:
    if bad.any():
        i = int(bad.argmax())
        value = "nothing" if np.isnan(values[i]) else f"{values[i]:g}"
        raise InputError(f"{where(table, table.index[i])}: column {name!r} holds {value}. {rule}")
    return values


def _counts(table: pd.DataFrame, name: str) -> np.ndarray:
    values = numeric_column(table, name)
    rule = "A count is finite and not negative. Correct it, or leave the field empty if it is not known."
    return _checked(table, name, values, (values < 0) | np.isinf(values), rule)


def _edges(table: pd.DataFrame, name: str) -> np.ndarray:
    values = numeric_column(table, name)
    return _checked(table, name, values, ~np.isfinite(values), "Give every cell its lower edge.")


def _widths(table: pd.DataFrame, name: str) -> np.ndarray:
    values = numeric_column(table, name)
    return _checked(table, name, values, ~(values > 0), "Give every cell a width above zero.")


def _labels(column: Any) -> pd.Series:
    """Whole numbers as integers, and text as categories."""
    if column.dtype.kind == "f" and ((known := column.dropna()) % 1 == 0).all() and (known.abs() < 2**53).all():
        return column.astype("Int64" if len(known) < len(column) else "int64")
    return column.astype("category") if column.dtype.kind in "OU" else column


def _without_non_ages(table: pd.DataFrame, kind: np.ndarray, counts: np.ndarray, role: str) -> pd.DataFrame:
    """Leave out the rows of totals and of unknown age."""
    source, notes = origin(table), []
    unplaced = f"unknown age, with {np.nansum(counts[kind == UNKNOWN]):,.10g} in {role}"
    for which, what in ((TOTAL, "totals"), (UNKNOWN, unplaced)):
        if (rows := kind == which).any():
            notes.append(f"{what} ({source.unit} {listing(table.index[rows], 3)})")
    remark(f"{source.name}: left out the rows of {' and of '.join(notes)}.")
    rest: Any = table[kind < TOTAL].copy()
    if rest.empty:
        raise InputError(f"No row of {source.name} has an age. Name the column of ages with age_column=.")
    for name in rest.columns:  # "Total" under Year made text of that column
        if rest[name].dtype.kind == "O" and all(str(label).isdecimal() for label in rest[name].unique()):
            rest[name] = typed_columns({name: as_text(rest[name])}, None, str)[name]
    return rest


def read_cells(
    table: pd.DataFrame, names: list[str], counted: int, role: str, age_column: str | None, by: Sequence[str] | None
) -> Cells:
    """The cells of `table`, with the counts in the columns `names`, of which the first `counted` hold `role`."""
    pairs = clock_columns(table, age_column)
    taken = [*names, *(name for pair in pairs.values() for name in pair if name)]
    tidy = names == ["events", "exposure"] and all(width for _, width in pairs.values())
    values = np.column_stack([_counts(table, name) for name in names])
    ages, widths = pairs.pop("age", (None, None))
    if ages is None:
        kind, age, width = np.full(len(table), EDGE), np.zeros(len(table)), np.ones(len(table))
    elif widths and table[ages].dtype.kind in "iuf" and not table[ages].hasnans:
        kind, age, width = np.full(len(table), EDGE), _edges(table, ages), np.full(len(table), np.nan)
    else:
        kind, age, width = parse_ages(table, ages)
    if not (keep := kind < TOTAL).all():
        table = _without_non_ages(table, kind, values[:, :counted], role)
        kind, age, width, values = kind[keep], age[keep], width[keep], values[keep]
    if widths:
        given = _widths(table, widths)
        width = _checked(table, widths, given, (width > 0) & (width != given), "Make it agree with the age's label.")

    clocks = {}
    for name, (edge, span) in pairs.items():
        clocks |= {name: _edges(table, edge), f"{name}_width": _widths(table, str(span))}
    if by is None:
        groups = grouping_columns(table, taken, [age, *clocks.values()], tidy=tidy, bare=not (width > 0).any())
    else:
        groups = [find_column(table, name) for name in by]
        if clash := [name for name in groups if name in {*taken, "age", "age_width", "events", "exposure"}]:
            raise InputError(f"Column {clash[0]!r} holds a clock or counts, so it cannot group. Take it out of by=.")
    labels = {name: _labels(table[name]) for name in groups}
    for name, column in labels.items():
        if column.hasnans:
            blank = table.index[column.isna().to_numpy()]
            remark(f"{where(table, listing(blank, 3))}: {name} is missing, which counts as a label of its own.")
    return Cells(table, labels, clocks, ages is not None, kind, age, width, values)


def check_distinct(cells: Cells, key: np.ndarray, unshared: Sequence[str] = ()) -> None:
    """Refuse two rows with the same `key`."""
    if np.bincount(key).max() == 1:
        return
    second = int(pd.Index(key).duplicated().argmax())
    first = int(np.argmax(key == key[second]))
    place = f"{cells.place(second)}: the cell {cells.describe(second)}"
    earlier = f"{origin(cells.table).unit} {cells.table.index[first]}"
    if apart := [name for name in unshared if cells.population(first, [name]) != cells.population(second, [name])]:
        raise InputError(
            f"{place} differs from {earlier} only in {listing(apart)}, which the other file lacks. "
            "Give both files the same grouping columns."
        )
    raise InputError(f"{place} is also on {earlier}. Remove one, or name with by= the columns that tell them apart.")


def _stacked(first: pd.Series, second: pd.Series) -> np.ndarray:
    """Codes for two columns of labels, end to end. Labels that print alike match, whatever their types."""
    (a, a_labels), (b, b_labels) = (column.factorize(use_na_sentinel=False) for column in (first, second))
    shared = pd.factorize(np.array(["" if pd.isna(x) else str(x) for x in (*a_labels, *b_labels)], dtype=object))[0]
    return shared[np.concatenate([a, b + len(a_labels)])]


def shared_groups(events: Cells, exposure: Cells) -> dict[str, str]:
    """The grouping columns of `events` that `exposure` has too, each with its name there."""
    folded = {name.casefold(): name for name in exposure.groups}
    return {
        name: name if name in exposure.groups else folded[name.casefold()]
        for name in events.groups
        if name.casefold() in folded
    }


def join(events: Cells, exposure: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each cell of the populations in both files: its row in each (-1 if none), and its run of ages."""
    files = [origin(cells.table).name for cells in (events, exposure)]
    if (events.clocks.keys(), events.has_age) != (exposure.clocks.keys(), exposure.has_age):
        raise InputError(f"{files[0]} and {files[1]} have different clocks. Give both the same edges and widths.")
    shared = shared_groups(events, exposure)
    n, total = len(events.age), len(events.age) + len(exposure.age)
    population = combine((_stacked(events.groups[a], exposure.groups[b]) for a, b in shared.items()), total)
    run = population
    if events.clocks:
        run = combine([run, *(np.concatenate([v, exposure.clocks[c]]) for c, v in events.clocks.items())], total)
    age, ages = pd.factorize(np.concatenate([events.age, exposure.age]))
    key = pd.factorize(run * len(ages) + age)[0]

    sides = ((events, slice(n), list(shared)), (exposure, slice(n, None), list(shared.values())))
    rows = np.full((2, key.max() + 1), -1)
    present = np.zeros((2, population.max() + 1), dtype=bool)
    for i, (cells, part, names) in enumerate(sides):
        check_distinct(cells, key[part], [name for name in cells.groups if name not in names])
        rows[i, key[part]] = np.arange(len(cells.age))
        present[i, population[part]] = True
    both = present[0] & present[1]
    notes = []
    for (cells, part, names), file in zip(sides, files, strict=True):
        if len(alone := np.flatnonzero(~both[population[part]])):
            firsts = alone[np.unique(population[part][alone], return_index=True)[1]]
            notes.append(f"only {file} has {_populations(cells, firsts, names)}")
    if not both.any():
        raise InputError(f"No population is in both files: {'; '.join(notes)}. Give both the same labels.")
    if notes:
        remark(f"Left out the populations that are not in both files: {'; '.join(notes)}.")
    source = np.where(rows[0] >= 0, rows[0], n + rows[1])
    keep = both[population[source]]
    return rows[0, keep], rows[1, keep], run[source[keep]]


def _populations(cells: Cells, rows: np.ndarray, names: list[str]) -> str:
    """Name populations briefly, with consecutive years as ranges: "NOR 1956-1985, NOR 1990"."""
    spans: list[list[Any]] = []
    for *labels, last in zip(*(cells.groups[name].iloc[rows].tolist() for name in names), strict=True):
        if spans and spans[-1][0] == labels and isinstance(last, int) and str(spans[-1][2]) == str(last - 1):
            spans[-1][2] = last
        else:
            spans.append([labels, last, last])
    return listing(" ".join([*map(str, labels), str(a) if a is b else f"{a}-{b}"]) for labels, a, b in spans)
