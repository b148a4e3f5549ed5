"""Splitting tables into populations, and laying their rows out in rectangular arrays."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._errors import InputError, listing

Codes = Int[np.ndarray, " rows"]


def column(table: pd.DataFrame, name: Any, role: str = "") -> pd.Series:
    if name not in table.columns:
        raise InputError(f"The table has no column `{name}`{role}. Its columns are {listing(table.columns, 20)}.")
    return table[name]  # pyright: ignore[reportReturnType]


def refuse_rows(table: pd.DataFrame, bad: Any, name: Any, remedy: str) -> None:
    if np.any(bad):
        first, others = int(np.argmax(bad)), int(np.sum(bad)) - 1
        more = f" (and {others:,} more rows)" if others else ""
        raise InputError(f"Row {table.index[first]}{more} has `{name}` = {table[name].iloc[first]}. {remedy}")


def numbers(
    table: pd.DataFrame, name: Any, role: str = "", *, least: float | None = None
) -> Float[np.ndarray, " rows"]:
    """A column of finite numbers."""
    values = column(table, name, role)
    if values.dtype.kind not in "fiub":
        values = pd.Series(pd.to_numeric(values.astype(object), errors="coerce"))
    values = values.to_numpy(np.float64, na_value=np.nan)
    refuse_rows(table, ~np.isfinite(values), name, "It must be a finite number: correct the row or remove it.")
    if least is not None:
        refuse_rows(table, values < least, name, f"It must be at least {least:g}.")
    return values


def _small_range(values: Any) -> Codes | None:
    """Whole numbers in a short range, such as years or ages, are their own codes, which saves hashing them."""
    if not isinstance(values.dtype, np.dtype) or values.dtype.kind not in "if" or not len(values):
        return None
    values = np.asarray(values)
    least = values.min()
    if not float(values.max()) - float(least) <= len(values):
        return None
    codes = np.subtract(values, least, dtype=np.result_type(values, np.int64)).astype(np.int64, copy=False)
    return codes if values.dtype.kind == "i" or np.array_equal(codes + least, values) else None


def factorise(columns: Sequence[Any], rows: int) -> tuple[Codes, Codes]:
    """A number for each row's combination of values, in their sorted order, and the first row with each number."""
    codes, size = np.zeros(rows, np.int64), 1
    for values in columns:
        if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            own, levels = values.cat.codes.to_numpy(), values.cat.categories
        elif (whole := _small_range(values)) is not None:
            own, levels = whole, range(whole.max() + 1)
        else:
            own, levels = pd.factorize(values, sort=True, use_na_sentinel=False)
        codes *= len(levels)
        codes += own
        size *= len(levels)
        if size > 4 * rows:
            codes, kept = pd.factorize(codes, sort=True)
            size = len(kept)
    first = np.full(size, -1)
    first[codes[::-1]] = np.arange(rows)[::-1]
    return (codes if first.min(initial=0) >= 0 else (np.cumsum(first >= 0) - 1)[codes]), first[first >= 0]


@dataclasses.dataclass(frozen=True)
class Rows:
    """The population that each row of a table belongs to."""

    population: Codes
    populations: int

    def __getitem__(self, chosen: Any) -> "Rows":
        return Rows(self.population[chosen], self.populations)

    @functools.cached_property
    def counts(self) -> Int[np.ndarray, " populations"]:
        return np.bincount(self.population, minlength=self.populations)

    @functools.cached_property
    def _places(self) -> Codes:
        order = np.argsort(self.population, kind="stable")
        places = np.empty_like(order)
        places[order] = np.arange(len(order)) - np.repeat(np.cumsum(self.counts) - self.counts, self.counts)
        return places

    def pad(self, values: np.ndarray, fill: Any = None) -> Any:
        """A row per population, filled up with `fill`, or else with a harmless copy of the first value."""
        if not len(values):
            return np.zeros((self.populations, 1), values.dtype)
        padded = np.full((self.populations, self.counts.max()), values[0] if fill is None else fill, values.dtype)
        padded[self.population, self._places] = values
        return padded


def as_names(by: str | Sequence[str] | None) -> list[str]:
    return [] if by is None else [by] if isinstance(by, str) else list(dict.fromkeys(by))


def split(tables: Sequence[pd.DataFrame], by: Sequence[str]) -> tuple[pd.DataFrame, list[Rows]]:
    """The distinct values of the `by` columns, in order, and where the rows of each table belong."""
    for table in tables:
        for name in by:
            refuse_rows(
                table, column(table, name, ", named in `by`").isna().to_numpy(), name, "Every row needs a group."
            )
    sizes = [len(table) for table in tables]
    keys = tables[0][list(by)] if len(tables) == 1 else pd.concat([table[list(by)] for table in tables])
    codes, first = factorise([keys[name] for name in by], sum(sizes))
    rows = [Rows(part, len(first)) for part in np.split(codes, np.cumsum(sizes)[:-1])]
    return pd.DataFrame(keys).iloc[first].reset_index(drop=True), rows


def describe(keys: pd.DataFrame, chosen: Any) -> str:
    """Name the chosen populations for a message."""
    if keys.columns.empty:
        return "the population"
    index = np.flatnonzero(chosen)
    names = [
        " ".join(map(str, key)) for key in zip(*(keys[name].array[index[:3]] for name in keys.columns), strict=True)
    ]
    return f"{len(index):,} of {len(keys):,} populations ({', '.join(names)}{', ...' * (len(index) > 3)})"
