"""Batches: pytrees whose arrays have a first axis over the populations, or one of length 1 if they all share it."""

import dataclasses
import threading
from collections.abc import Iterator, Sequence
from typing import Self, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Int, PyTree

from .._core.components import Component, batch_shape, core_shape, slots, with_values
from .._core.errors import InputError

Index: TypeAlias = Int[np.ndarray, " rows"]
Selection: TypeAlias = tuple[PyTree, Index]  # a batch, and its population for each row of some work
_T = TypeVar("_T")
_C = TypeVar("_C", bound=Component)

_SIZE_RATIO = 4  # between the largest and the smallest of the populations that are padded to one size
_LITTLE_PADDING = 2**17  # records, which take less time than compiling for another size would


def padded_size(size: int) -> int:
    """One of a few sizes, so that data of nearly one size share a compiled program. It adds at most a quarter."""
    step = 1 if size <= 8 else 4 if size <= 64 else 1 << size.bit_length() - 3
    return -(-size // step) * step


@dataclasses.dataclass(frozen=True, eq=False)
class Ragged:
    """An array of a batch whose rows differ in length. They are padded only when some are wanted."""

    values: np.ndarray
    starts: Int[np.ndarray, " populations"]
    lengths: Int[np.ndarray, " populations"]
    fill: float | None  # None for a copy of the row's own first value

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, rows: Index | slice) -> Self:
        return dataclasses.replace(self, starts=self.starts[rows], lengths=self.lengths[rows])

    def _fills(self) -> np.ndarray | float:
        if self.fill is not None or not len(self.values):
            return self.fill or 0
        return self.values[np.minimum(self.starts, len(self.values) - 1), None]

    def padded(self) -> np.ndarray:
        result = np.full((len(self), padded_size(max(int(self.lengths.max()), 1))), self._fills(), self.values.dtype)
        if len(self) == 1:
            result[0, : self.lengths[0]] = self.values[self.starts[0] :][: self.lengths[0]]
            return result
        before = np.cumsum(self.lengths) - self.lengths
        present = np.arange(result.shape[1]) < self.lengths[:, None]
        result[present] = self.values[np.repeat(self.starts - before, self.lengths) + np.arange(self.lengths.sum())]
        return result


def shared(tree: _T) -> _T:
    """One population's `tree` as a batch in which all share it."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)


def as_batch(model: _C, populations: int) -> _C:
    """`model`, which is one population or has one for each, as a batch."""
    if batch_shape(model) not in ((), (populations,)):
        raise InputError(
            f"The model is a batch of shape {batch_shape(model)}, but there are {populations:,} populations. "
            "Start from one model, or from one for each population."
        )
    values = {slot.name: np.asarray(slot.value).reshape(-1, *core_shape(slot)) for slot in slots(model)}
    return with_values(shared(model), values)


def single(batch: _T) -> _T:
    """The first population of a batch."""
    return jax.tree.map(lambda leaf: np.asarray((leaf[:1].padded() if isinstance(leaf, Ragged) else leaf)[0]), batch)


def take(batch: _T, rows: Index) -> _T:
    return jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[rows], batch)


def by_size(selections: Sequence[Selection]) -> Iterator[tuple[Index, Sequence[Selection]]]:
    """Groups of rows of about one size, each with its selections as rectangular arrays."""
    remaining = np.arange(len(selections[0][1]))
    ragged = [(leaf, rows) for batch, rows in selections for leaf in jax.tree.leaves(batch) if isinstance(leaf, Ragged)]
    if not ragged:
        yield remaining, selections
        return
    sizes = np.max([leaf.lengths[rows] for leaf, rows in ragged], axis=0)
    while len(remaining):
        largest = sizes[remaining].max()
        alike = (sizes[remaining] * _SIZE_RATIO >= largest) | (largest * len(remaining) <= _LITTLE_PADDING)
        group, remaining = remaining[alike], remaining[~alike]
        batches = [take(batch, rows[group]) for batch, rows in selections]
        batches = jax.tree.map(lambda leaf: leaf.padded() if isinstance(leaf, Ragged) else leaf, batches)
        yield group, [(batch, np.arange(len(group))) for batch in batches]


def as_slice(rows: Index) -> Index | slice:
    """Rows that follow one another, as is usual, need no gathering."""
    in_a_run = len(rows) > 0 and rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    return slice(rows[0], rows[-1] + 1) if in_a_run else rows


class Results:
    """Those of a batch's rows, which come some at a time, in any order and from any thread."""

    def __init__(self, rows: int) -> None:
        self.whole: PyTree = None
        self._rows, self._lock = rows, threading.Lock()

    def put(self, rows: Index, results: PyTree) -> None:
        """The `results` may have more rows, which are padding."""
        with self._lock:
            if self.whole is None:
                self.whole = jax.tree.map(lambda part: np.empty((self._rows, *part.shape[1:]), part.dtype), results)
        places = as_slice(rows)
        for whole, part in zip(jax.tree.leaves(self.whole), jax.tree.leaves(results), strict=True):
            whole[places] = part[: len(rows)]
