"""Splitting tables into populations, and laying their rows out in rectangular arrays."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from pandas.api.extensions import ExtensionArray

from .._core.errors import InputError, listing
from .._engine.batches import Ragged
from .._tables.columns import Codes, factorise, find_column, refuse_rows, spelling


@dataclasses.dataclass(frozen=True)
class Rows:
    """The population that each row of a table belongs to."""

    runs: Codes  # that of each run of rows
    populations: int
    run_length: int | Int[np.ndarray, " runs"] = 1

    def __getitem__(self, chosen: np.ndarray | slice) -> "Rows":
        return Rows(self.population[chosen], self.populations)

    @functools.cached_property
    def population(self) -> Codes:
        return self.runs if np.all(self.run_length == 1) else np.repeat(self.runs, self.run_length)

    @functools.cached_property
    def counts(self) -> Int[np.ndarray, " populations"]:
        if self.is_grid:
            return np.full(self.populations, len(self.population) // self.populations)
        return np.bincount(self.population, minlength=self.populations)

    @property
    def is_rectangular(self) -> bool:
        """Whether each population is one run of rows, and all are of one length."""
        return len(self.runs) == self.populations and np.ptp(self.run_length) == 0 and np.bincount(self.runs).max() == 1

    def by_population(self, values: np.ndarray) -> np.ndarray:
        """Those of a rectangular table, with a row for each population. If they are in order, nothing is copied."""
        by_run = values.reshape(self.populations, -1)
        return by_run if np.all(self.runs[1:] > self.runs[:-1]) else by_run[np.argsort(self.runs)]

    @functools.cached_property
    def _order(self) -> Codes:
        return np.argsort(self.population, kind="stable")

    @functools.cached_property
    def places(self) -> Codes:
        """The place of each row within its population."""
        places = np.empty_like(self._order)
        places[self._order] = np.arange(len(places)) - np.repeat(np.cumsum(self.counts) - self.counts, self.counts)
        return places

    @functools.cached_property
    def is_grid(self) -> bool:
        """Whether the populations come in order, each with the same number of rows."""
        size, rest = divmod(len(self.population), self.populations)
        return (
            size > 0 and not rest and bool((np.arange(self.populations) == self.population.reshape(-1, size).T).all())
        )

    def totals(self, values: np.ndarray) -> np.ndarray:
        if self.is_grid:
            return np.reshape(values, (self.populations, -1)).sum(1, float)
        return np.bincount(self.population, values, self.populations)

    def pad(self, values: np.ndarray, fill: float | None = None) -> Any:
        """A row per population, filled up with `fill`, or else with a harmless copy of its first value."""
        return self._ragged(values, fill).padded()

    def records(self, values: np.ndarray, fill: float | None = None) -> Any:
        """As `pad`, for populations that may differ greatly in size. The engine pads those of each size apart."""
        return self.pad(values, fill) if self.populations == 1 else self._ragged(values, fill)

    def _ragged(self, values: np.ndarray, fill: float | None) -> Ragged:
        return Ragged(
            values if self.is_grid else values[self._order], np.cumsum(self.counts) - self.counts, self.counts, fill
        )


def split(tables: Sequence[pd.DataFrame], by: Sequence[str]) -> tuple[pd.DataFrame, list[Rows]]:
    """The distinct values of the `by` columns, in order, and where the rows of each table belong.

    The columns are spelled as in the first table. Only the first row of each run of like labels is looked up.
    """
    by, heads, lengths = spelling(tables[0], by, "by"), [], []
    for table in tables:
        columns = [table[name].array for name in spelling(table, by, "by")]
        starts = _run_starts(columns, len(table))
        heads.append(
            pd.DataFrame(
                {name: labels.take(starts) for name, labels in zip(by, columns, strict=True)}, range(len(starts))
            )
        )
        lengths.append(np.diff(starts, append=len(table)))
        for name, labels in zip(by, columns, strict=True):
            if labels.take(starts).isna().any():
                refuse_rows(table, np.asarray(labels.isna()), name, "Every row needs a group.")
    keys = heads[0] if len(tables) == 1 else pd.concat(heads)
    codes, first = factorise([keys[name] for name in by], len(keys))
    parts = np.split(codes, np.cumsum([len(head) for head in heads])[:-1])
    rows = [Rows(part, len(first), run_lengths) for part, run_lengths in zip(parts, lengths, strict=True)]
    return keys.take(first).reset_index(drop=True), rows


def _run_starts(columns: Sequence[ExtensionArray], rows: int) -> Codes:
    starts = np.zeros(rows, bool)
    starts[:1] = True
    for values in columns:
        if isinstance(values, pd.Categorical):
            values = values.codes
        elif isinstance(values, pd.arrays.NumpyExtensionArray) and values.dtype.kind in "fiub":
            values = np.asarray(values)
        else:
            values = pd.factorize(pd.Series(values, copy=False))[0]
        starts[1:] |= values[1:] != values[:-1]
    return np.flatnonzero(starts)


def describe(keys: pd.DataFrame, chosen: Bool[np.ndarray, " populations"] | Sequence[bool]) -> str:
    """Name the chosen populations for a message."""
    if keys.columns.empty:
        return "the population"
    index = np.flatnonzero(chosen)
    columns = [keys[name].array for name in keys.columns]
    names = [" ".join(str(labels[i]) for labels in columns) for i in index[:3]]
    return f"{len(index):,} of {len(keys):,} populations ({', '.join(names)}{', ...' * (len(index) > 3)})"


def position(keys: pd.DataFrame, which: Hashable, labels: Mapping[str, Hashable]) -> int:
    """The one population at the position `which`, or with the labels `which` in order, or with `labels` by name."""
    if (which is None) == (not labels):
        raise InputError("Give a position or labels, as in `population(0)` or `population(Year=2000)`.")
    if isinstance(which, int | np.integer):
        if not -len(keys) <= which < len(keys):
            raise InputError(
                f"There is no position {which} among {len(keys):,} populations. If it is a label, give its column, as "
                f"in `population({next(iter(keys.columns), 'Year')}={which})`."
            )
        return int(which) % len(keys)
    if which is not None:
        values = which if isinstance(which, tuple) else (which,)
        if len(values) != keys.shape[1]:
            raise InputError(f"A population has a label for each of [{listing(keys.columns)}], but got {which!r}.")
        labels = dict(zip(keys.columns, values, strict=True))
    chosen = np.ones(len(keys), bool)
    for name, value in labels.items():
        key_column = keys[find_column(keys, name, " among the fit's labels")]
        if not (matches := (key_column.astype(object) == value).to_numpy()).any():
            raise InputError(f"No population has {name} {value!r}. Choose from {listing(key_column.unique(), 12)}.")
        chosen &= matches
    if chosen.sum() != 1:
        raise InputError(f"{chosen.sum():,} populations have {dict(labels)}. Choose one by {listing(keys.columns)}.")
    return int(np.argmax(chosen))


def matched(each: Sequence[pd.DataFrame], what: str) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """The populations that result from matching some keys on their common columns, and the row of each for them."""
    rows = [f"row of {what} {i}" for i in range(len(each))]

    def match(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
        common = [name for name in left.columns if name in right.columns]
        return left.merge(right, on=common, how="outer") if common else left.merge(right, how="cross")

    tables = [keys.assign(**{row: np.arange(len(keys))}) for keys, row in zip(each, rows, strict=True)]
    joined = functools.reduce(match, tables)
    keys = joined.drop(columns=rows)
    if (unmatched := joined[rows].isna().any(axis=1).to_numpy()).any():  # pyright: ignore[reportAttributeAccessIssue]
        raise InputError(
            f"Not every {what} has {describe(keys, unmatched)}. Give each the same values of {listing(keys.columns)}."
        )
    return keys, [joined[row].to_numpy(int) for row in rows]
