"""The cells of one file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from ..._core.errors import InputError, listing, remark
from ..columns import as_text, find_column, flags, numeric_column, numeric_columns
from ..formats.numerals import typed_columns
from ..formats.origin import origin, rows_named, where
from ..labels import remark_on_lookalikes
from .age_labels import AND_OVER, EDGE, RANGE, TOTAL, UNKNOWN, UP_TO, parse_ages
from .ages import counted_twice, nestings
from .grouping import combine, grouping_columns
from .roles import among, clock_columns, plain
from .units import Scale, scales

_OPEN_CODE = 99  # a width of this, or one under 0, marks an open group
_ALL_FERTILE_AGES = 30  # years
_FEW_LABELS = 10_000  # among more, names that differ only in case are no surprise, and slow to find


@dataclass(frozen=True)
class Choices:
    """What `read_counts` lets its user decide about cells."""

    ages: tuple[float, float]
    overlap: str
    negatives: str
    scale: Scale = None
    kept: tuple[str, ...] = ()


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
    total: float = 0.0  # the sum of the rows of totals, which are left out

    def take(self, rows: np.ndarray) -> "Cells":
        groups = {name: labels.iloc[rows] for name, labels in self.groups.items()}
        clocks = {name: values[rows] for name, values in self.clocks.items()}
        arrays = {name: getattr(self, name)[rows] for name in ("kind", "age", "width", "values")}
        return replace(self, table=self.table.iloc[rows], groups=groups, clocks=clocks, **arrays)

    def runs(self) -> np.ndarray:
        """A number for each set of cells that differ in age alone."""
        return combine([*self.groups.values(), *self.clocks.values()], len(self.age))

    def cell_without(self, names: Sequence[str]) -> np.ndarray:
        """A number for each set of cells that differ in these grouping columns alone."""
        rest = [labels for name, labels in self.groups.items() if name not in names]
        return combine([*rest, *self.clocks.values(), self.kind, self.age, self.width], len(self.age))

    def with_twins(self, names: Sequence[str]) -> list[str]:
        """These grouping columns, and those that say the same in other words, as a label does beside its code."""
        codes = [combine([self.groups[name]], len(self.age)) for name in names]
        twins = [
            name
            for name, labels in self.groups.items()
            if any(code.any() and np.array_equal(code, combine([labels], len(code))) for code in codes)
        ]
        return list(dict.fromkeys([*names, *twins]))

    def place(self, row: int | np.integer) -> str:
        return where(self.table, self.table.index[int(row)])

    def population(self, row: int | np.integer, names: Sequence[str] | None = None) -> str:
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


def _edges(table: pd.DataFrame, name: str) -> np.ndarray:
    values = numeric_column(table, name)
    return _checked(table, name, values, ~np.isfinite(values), "Give every cell its lower edge.")


def _widths(table: pd.DataFrame, name: str) -> np.ndarray:
    values = numeric_column(table, name)
    return _checked(table, name, values, ~(values > 0), "Give every cell a width above zero.")


def as_labels(column: Any) -> pd.Series:
    """Whole numbers as integers, and text as categories."""
    if column.dtype.kind == "f" and ((known := column.dropna()) % 1 == 0).all() and (known.abs() < 2**53).all():
        return column.astype("Int64" if len(known) < len(column) else "int64")
    return column.astype("category") if column.dtype.kind in "OU" else column


def without_unused(labels: ExtensionArray | np.ndarray) -> ExtensionArray | np.ndarray:
    """An array of labels, without the categories that no row has. pandas alone would sort every row to find them."""
    if not isinstance(labels, pd.Categorical):
        return labels
    used = np.zeros(len(labels.categories) + 1, bool)
    used[labels.codes] = True
    return labels if used[:-1].all() else labels.set_categories(labels.categories[used[:-1]])


def remark_on_slips(labels: pd.Series) -> None:
    if labels.dtype == "category" and len(labels.cat.categories) <= _FEW_LABELS:
        remark_on_lookalikes(labels.cat.categories, f"labels of {labels.name!r}")


def _without_non_ages(table: pd.DataFrame, kind: np.ndarray, counts: np.ndarray, role: str) -> pd.DataFrame:
    """Leave out the rows of totals and of unknown age."""
    source, notes = origin(table), []
    unplaced = f"unknown age, with {np.nansum(counts[kind == UNKNOWN]):,.10g} in {role}"
    for which, what in ((TOTAL, "totals"), (UNKNOWN, unplaced)):
        if (rows := kind == which).any():
            notes.append(f"{what} ({rows_named(table, rows)})")
    remark("rows-left-out", f"{source.name}: left out the rows of {' and of '.join(notes)}.")
    rest: Any = table[kind < TOTAL].copy()
    if rest.empty:
        raise InputError(f"No row of {source.name} has an age. Name the column of ages with age_column=.")
    for name in rest.columns:  # "Total" under Year made text of that column
        if rest[name].dtype.kind == "O" and all(str(label).isdecimal() for label in rest[name].unique()):
            rest[name] = typed_columns({name: as_text(rest[name])}, None, str)[name]
    return rest


def _column_of_widths(
    table: pd.DataFrame, ages: str, kind: np.ndarray, age: np.ndarray, taken: list[str]
) -> str | None:
    """One whose name begins as that of the bare ages does, and whose numbers lead from each of them to the next."""
    names = [name for name in table.columns if name not in taken and plain(name).startswith(plain(ages))]
    steps = np.diff(age)
    for name in names if (kind == EDGE).all() else ():
        given = table[name].to_numpy()[:-1] if table[name].dtype.kind in "iuf" else np.zeros(len(steps))
        inner = (steps > 0) & (given > 0) & (given < _OPEN_CODE)
        if inner.any() and np.array_equal(given[inner], steps[inner]):
            return name
    return None


def read_cells(
    table: pd.DataFrame,
    names: list[str],
    leading: int,
    role: str,
    age_column: str | None,
    by: Sequence[str] | None,
    choices: Choices | None = None,
) -> Cells:
    """The cells of `table`, with the counts in the columns `names`, of which the first `leading` hold `role`."""
    pairs = clock_columns(table, age_column, needed=not choices or choices.negatives != "keep")  # totals of migrants
    taken = [
        *names,
        *(name for pair in pairs.values() for name in pair if name),
        "age_open",
        *(choices.kept if choices else ()),
    ]
    tidy = names in (["events", "exposure"], ["rate"]) and all(width for _, width in pairs.values())
    values = np.column_stack(numeric_columns(table, names, flags=True))
    if choices and (role != "rates" or choices.scale):
        values = values * scales(table, names, choices.scale)
    ages, widths = pairs.pop("age", (None, None))
    if ages is None:
        kind, age, width = np.full(len(table), EDGE), np.zeros(len(table)), np.ones(len(table))
    elif widths and table[ages].dtype.kind in "iuf" and not table[ages].hasnans:
        kind, age, width = np.full(len(table), EDGE), _edges(table, ages), np.full(len(table), np.nan)
    else:
        kind, age, width = parse_ages(table, ages, values[:, 0])
    total = origin(table).total + np.nansum(values[kind == TOTAL])
    if not (keep := kind < TOTAL).all():
        table = _without_non_ages(table, kind, values[:, :leading], role)
        kind, age, width, values = kind[keep], age[keep], width[keep], values[keep]
    if widths:
        given = _widths(table, widths)
        width = _checked(table, widths, given, (width > 0) & (width != given), "Make it agree with the age's label.")
    elif ages and (spans := _column_of_widths(table, ages, kind, age, taken)):
        given, taken = table[spans].to_numpy(float), [*taken, spans]
        closed = (given > 0) & (given < _OPEN_CODE)
        kind = np.where(closed, RANGE, np.where(age == age.min(), UP_TO, AND_OVER))
        width = np.where(closed, given, np.nan)

    if "age_open" in table.columns:
        kind = np.where(flags(table, "age_open"), AND_OVER, kind)

    clocks = {}
    for name, (edge, span) in pairs.items():
        clocks |= {name: _edges(table, edge), f"{name}_width": _widths(table, str(span))}
    nested = not widths and next(nestings(kind, age, width), None) is not None
    if by is None:
        edges = [age, *clocks.values(), *([kind, width] if nested else [])]
        groups = grouping_columns(table, taken, edges, tidy=tidy)
    else:
        groups = [
            name if name in table.columns else (among(table, [name]) or [find_column(table, name)])[0] for name in by
        ]
        if clash := [name for name in groups if name in {*taken, "age", "age_width", "events", "exposure"}]:
            raise InputError(
                f"Column {clash[0]!r} holds a clock or counts, so it cannot group. Take it out of groups=."
            )
    labels = {re.sub(r"^Unnamed: (\d+)", r"label_\1", name): as_labels(table[name]) for name in groups}
    for name, column in labels.items():
        if column.hasnans:
            blank = table.index[column.isna().to_numpy()].unique()
            remark(
                "missing-label",
                f"{where(table, listing(blank, 3))}: {name} is missing, which counts as a label of its own.",
            )
        remark_on_slips(column)
    cells = _without_negatives(
        Cells(table, labels, clocks, ages is not None, kind, age, width, values, total), names, choices
    )
    return _without_subtotals(cells, str(ages), leading, choices) if nested else cells


def _without_negatives(cells: Cells, names: list[str], choices: Choices | None) -> Cells:
    """Refuse counts that are negative or infinite, unless they are outside the ages wanted or are to be dropped."""
    bad = ((cells.values < 0) & (not choices or choices.negatives != "keep")) | np.isinf(cells.values)
    if not bad.any():
        return cells
    low, high = choices.ages if choices and cells.has_age else (-np.inf, np.inf)
    wanted = bad & ((cells.age >= low) & (cells.age < high))[:, None]
    refused = wanted & np.isinf(cells.values) if choices and choices.negatives == "drop" else wanted
    source, (count, rows) = origin(cells.table), (np.count_nonzero(wanted), wanted.any(axis=1))
    if refused.any():
        row, column = np.argwhere(refused)[0]
        name = cells.table[source.across].iloc[row] if source.across else names[column]
        value = cells.values[row, column]
        others = f" ({count:,} such values in all: {rows_named(cells.table, rows)})" * bool(count > 1)
        drop = ' To leave such cells out, give negatives="drop".' * bool(choices and value > -np.inf and value < 0)
        raise InputError(
            f"{cells.place(row)}: column {str(name)!r} holds {value:g}{others}. A count is finite and not negative. "
            f"Correct it, or leave the field empty if it is not known.{drop}"
        )
    if count:
        remark(
            "negative-values",
            f"{source.name}: took {counted(count, 'negative value')} as missing ({rows_named(cells.table, rows)}).",
        )
    return replace(cells, values=np.where(bad, np.nan, cells.values))


def _without_subtotals(cells: Cells, ages: str, leading: int, choices: Choices | None) -> Cells:
    """Keep each age once, where the file gives it both singly and within a group."""
    run, known = cells.runs(), ~np.isnan(cells.values[:, :leading]).all(axis=1)
    check_distinct(cells, combine([run, cells.kind, cells.age, cells.width], len(run)))
    wide = choices is not None and choices.overlap == "wide"
    out = counted_twice(cells.kind, cells.age, cells.width, run, np.asarray(known), wide)
    if (lost := out & known).any():
        often = cells.table.loc[lost, ages].astype(str).value_counts().index
        other = f' To keep the {"narrower" if wide else "wider"} groups, give overlap="{"narrow" if wide else "wide"}".'
        remark(
            "ages-twice",
            f"{origin(cells.table).name} gives ages both in groups and in their parts. To count each once, left out "
            f"{counted(np.count_nonzero(lost))}, at ages {listing(often)}.{other * (choices is not None)}",
        )
    of_all_ages = np.nansum(cells.values[out & (cells.width >= _ALL_FERTILE_AGES)])
    return replace(cells.take(np.flatnonzero(~out)), total=cells.total or of_all_ages)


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
            f'Add up the rows with sum_over="{apart[0]}", or choose among them, as in '
            f'select={{"{apart[0]}": "{cells.population(second, apart[:1])}"}}.'
        )
    if blank := [name for name, labels in cells.groups.items() if pd.isna(labels.iloc[second])]:
        raise InputError(f"{place} is also on {earlier}. Fill in {listing(blank)} on every row, as under merged cells.")
    raise InputError(
        f"{place} is also on {earlier}. Remove one, or name with groups= the columns that tell them apart."
    )


def counted(count: int | np.integer, thing: str = "cell") -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def usable(events: np.ndarray, exposure: np.ndarray | None, wanted: np.ndarray | bool = True) -> np.ndarray:
    """Which of the `wanted` cells have both events and exposure, or else a rate. The others are remarked on."""
    exposed, known = wanted & (exposure is None or exposure > 0), ~np.isnan(events)
    notes = []
    if exposure is not None and (count := np.count_nonzero(empty := wanted & ~exposed)):
        notes.append(f"{counted(count)} with no exposure, holding {round(np.nansum(events[empty]), 2):,.10g} events")
    if count := np.count_nonzero(exposed & ~known):
        notes.append(f"{counted(count)} whose {'rates' if exposure is None else 'events'} are missing")
    if not (keep := exposed & known).any():
        lacks = "a rate" if exposure is None else "both events and exposure"
        raise InputError(f"No cell has {lacks}: there are {listing(notes)}. Check the columns chosen.")
    if notes:
        remark("rows-left-out", f"Left out {', and '.join(notes)}.")
    if exposure is not None and events.sum(where=keep) > 20 * exposure.sum(where=keep):
        remark("swapped", "There are over 20 events for each year of exposure. Check that the two are not swapped.")
    return keep
