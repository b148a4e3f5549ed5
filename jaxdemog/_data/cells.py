"""The one way from the rows of a counts table to the cells of arrays."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._tables.columns import factorise
from .populations import Rows

_ROUNDING = 1e-9  # years


def band_of(
    edges: Float[np.ndarray, " edges"], lo: Float[np.ndarray, " rows"], hi: Float[np.ndarray, " rows"]
) -> tuple[Int[np.ndarray, " rows"], np.ndarray]:
    """The band between `edges` in which each row begins, from -1 before the first, and whether an edge cuts the row."""
    first, last = np.searchsorted(edges, lo + _ROUNDING) - 1, np.searchsorted(edges, hi - _ROUNDING) - 1
    return first, first != last


class Layout:
    """Where each row goes in a batch's arrays.

    Populations usually have the same cells, give or take a few. They then share one list of cells, so that whatever
    depends on the ages alone is computed once, and each has a count for every cell, or an `index` into the list if it
    has several rows for some. Otherwise each has a list of its own.
    """

    def __init__(self, rows: Rows, keys: list[np.ndarray]) -> None:
        self.rows = rows
        cell, self.first = factorise(keys, len(rows.population))
        self.place: Int[np.ndarray, " rows"] = rows.population * len(self.first) + cell
        self.shared = len(self.first) <= 2 * rows.counts.max()
        self.repeats = np.bincount(self.place).max() > 1 if self.shared else len(np.unique(self.place)) < len(cell)
        self.index: Any = rows.pad(cell) if self.shared and self.repeats else None

    def cells(self, values: np.ndarray) -> Any:
        """Values that describe a cell."""
        return values[self.first][None] if self.shared else self.rows.pad(values)

    def counts(self, values: np.ndarray) -> Any:
        """Values that belong to a row, with zeros for padding."""
        if self.repeats or not self.shared:
            return self.rows.pad(values, 0)
        laid = np.zeros(self.rows.populations * len(self.first), values.dtype)
        laid[self.place] = values
        return laid.reshape(self.rows.populations, -1)
