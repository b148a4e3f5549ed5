"""Splitting tables into populations, and laying their rows out in rectangular arrays."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from .._tables.columns import Codes, factorise, refuse_rows, spelling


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
    def places(self) -> Codes:
        """The place of each row within its population."""
        order = np.argsort(self.population, kind="stable")
        places = np.empty_like(order)
        places[order] = np.arange(len(order)) - np.repeat(np.cumsum(self.counts) - self.counts, self.counts)
        return places

    def totals(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.population, values, self.populations)

    def pad(self, values: np.ndarray, fill: Any = None) -> Any:
        """A row per population, filled up with `fill`, or else with a harmless copy of the first value."""
        if not len(values):
            return np.zeros((self.populations, 1), values.dtype)
        padded = np.full((self.populations, self.counts.max()), values[0] if fill is None else fill, values.dtype)
        padded[self.population, self.places] = values
        return padded


def split(tables: Sequence[pd.DataFrame], by: Sequence[str]) -> tuple[pd.DataFrame, list[Rows]]:
    """The distinct values of the `by` columns, in order, and where the rows of each table belong.

    The columns are spelled as in the first table.
    """
    by, labels = spelling(tables[0], by, "by"), []
    for table in tables:
        labels.append(table[spelling(table, by, "by")].set_axis(by, axis=1))
        for name in by:
            refuse_rows(table, labels[-1][name].isna().to_numpy(), name, "Every row needs a group.")
    sizes = [len(table) for table in tables]
    keys = labels[0] if len(tables) == 1 else pd.concat(labels)
    codes, first = factorise([keys[name] for name in by], sum(sizes))
    rows = [Rows(part, len(first)) for part in np.split(codes, np.cumsum(sizes)[:-1])]
    keys = pd.DataFrame(keys).iloc[first].reset_index(drop=True)
    keys.attrs = {}  # they are no longer rows of a file
    return keys, rows


def describe(keys: pd.DataFrame, chosen: Any) -> str:
    """Name the chosen populations for a message."""
    if keys.columns.empty:
        return "the population"
    index = np.flatnonzero(chosen)
    names = [
        " ".join(map(str, key)) for key in zip(*(keys[name].array[index[:3]] for name in keys.columns), strict=True)
    ]
    return f"{len(index):,} of {len(keys):,} populations ({', '.join(names)}{', ...' * (len(index) > 3)})"
