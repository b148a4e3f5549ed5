"""The one way from the rows of a counts table to the cells of arrays."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._engine.batches import padded_size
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
        self.rows, size = rows, int(rows.counts.max())
        # In the commonest table every population has the first one's rows, so those alone need looking at.
        alike = rows.is_grid and all((key.reshape(-1, size) == key[:size]).all() for key in keys)
        cell, self.first = (
            factorise([key[:size] for key in keys], size) if alike else factorise(keys, len(rows.population))
        )
        self._width = padded_size(len(self.first))
        self._in_order = alike and np.array_equal(cell, np.arange(size))
        self.shared, self.repeats, self.index = len(self.first) <= 2 * size, False, None
        if self._in_order:
            return
        cell = np.tile(cell, rows.populations) if alike else cell
        self._place = rows.population * self._width + cell
        self.repeats = np.bincount(self._place).max() > 1 if self.shared else len(np.unique(self._place)) < len(cell)
        self.index: Any = rows.pad(cell) if self.shared and self.repeats else None

    def cells(self, values: np.ndarray) -> Any:
        """Values that describe a cell. The padding repeats the last."""
        if not self.shared:
            return self.rows.pad(values)
        return values[self.first[np.minimum(np.arange(self._width), len(self.first) - 1)]][None]

    def counts(self, values: np.ndarray) -> Any:
        """Values that belong to a row, with zeros for padding."""
        if self.repeats or not self.shared:
            return self.rows.pad(values, 0)
        if self._in_order and self._width == len(self.first):
            return values.reshape(-1, self._width)
        laid = np.zeros((self.rows.populations, self._width), values.dtype)
        if self._in_order:
            laid[:, : len(self.first)] = values.reshape(len(laid), -1)
        else:
            laid.ravel()[self._place] = values
        return laid


def edges_of(lo: np.ndarray, hi: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """The edges of some bands. A stretch that none covers is cut into bands like the one before it."""
    edges = np.unique(np.concatenate([pd.unique(lo), pd.unique(hi[~is_open])]).round(9))
    if lo.max() > edges[-1] - 1e-9:
        edges = np.append(edges, hi[np.argmax(lo)])
    widths, filled = np.diff(edges), [edges]
    for gap in np.flatnonzero(~np.isin(edges[:-1], pd.unique(lo).round(9))):
        if (pieces := widths[gap] / widths[gap - 1]) == round(pieces) and edges[gap - 1] > 0:
            filled.append(edges[gap] + widths[gap - 1] * np.arange(1, pieces))
    return np.unique(np.concatenate(filled))
