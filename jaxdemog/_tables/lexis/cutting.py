"""Life lines cut at the edges of any number of clocks, and summed by cell. Arrays only.

A cell is numbered by a key: the group's number followed by one digit for each clock's band.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

_PIECES = 1 << 17  # cut at once: few enough to stay in the processor's cache
_DENSE = 1 << 22  # keys summed in a plain array
_SLOTS = 1 << 16  # in a clock's look-up table


class Bands:
    """The bands of one clock. Band 0 lies below the first edge, and the last band above the last."""

    def __init__(self, edges: Float[np.ndarray, " edge"]) -> None:
        self.edges = edges
        self.upper = np.append(edges, np.inf)
        finite = edges[np.isfinite(edges)]
        # Binary search is the slowest step by far. A grid with at most one edge in each slot needs one comparison.
        self._step = np.diff(finite).min() / 2 if len(finite) > 1 else 1.0
        slots = (finite[-1] - finite[0]) / self._step + 2
        self._table = None
        if slots <= _SLOTS:
            self._table = edges.searchsorted(edges[0] + (np.arange(int(slots)) - 0.5) * self._step)

    def __len__(self) -> int:
        return len(self.upper)

    def find(self, readings: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """The band [lo, hi) of each reading."""
        if self._table is None:
            return self.edges.searchsorted(readings, side="right")
        slot = (readings - self.edges[0]) * (1 / self._step)
        band = self._table.take(slot.clip(0, len(self._table) - 1, out=slot).astype(np.intp))
        band += readings >= self.upper.take(band)
        return band


class Pieces(NamedTuple):
    """Parts of episodes, each from `begin` to `end` after its episode's start."""

    episode: Int[np.ndarray, " piece"]
    key: Int[np.ndarray, " piece"]
    begin: Float[np.ndarray, " piece"]
    end: Float[np.ndarray, " piece"]


def split(
    pieces: Pieces, clocks: Sequence[tuple[Bands, Float[np.ndarray, " episode"]]], tolerance: float
) -> Iterator[Pieces]:
    """Cut `pieces` wherever a clock, given as its bands and its reading at each episode's start, passes an edge.

    An edge within `tolerance` of a piece's end cuts nothing, so rounding leaves no slivers and loses no time.
    """
    if not clocks:
        yield pieces
        return
    bands, readings = clocks[0]
    origin = readings.take(pieces.episode)
    first = bands.find(origin + pieces.begin + tolerance)
    count = np.maximum(bands.find(origin + pieces.end - tolerance) - first, 0) + 1
    total = count.cumsum()
    stops = np.unique(total.searchsorted(np.arange(_PIECES, total[-1] + _PIECES, _PIECES), side="right"))
    for start, stop in zip([0, *stops], stops, strict=False):
        if start == stop:
            continue
        part = slice(start, stop)
        after = total[part] - (total[start] - count[start])
        before = after - count[part]
        parent = np.zeros(after[-1], np.intp)
        parent[before[1:]] = 1
        parent = parent.cumsum(out=parent)
        band = (first[part] - before).take(parent) + np.arange(len(parent))
        end = bands.upper.take(band) - origin[part].take(parent)
        end[after - 1] = pieces.end[part]
        begin = np.roll(end, 1)
        begin[before] = pieces.begin[part]
        key = (pieces.key[part] * len(bands)).take(parent) + band
        yield from split(Pieces(pieces.episode[part].take(parent), key, begin, end), clocks[1:], tolerance)


def locate(
    group: Int[np.ndarray, " event"],
    length: Float[np.ndarray, " event"],
    clocks: Sequence[tuple[Bands, Float[np.ndarray, " event"]]],
    tolerance: float,
    closed: str,
) -> Int[np.ndarray, " event"]:
    """The key of the cell in which each episode ends."""
    key = group
    for bands, readings in clocks:
        reading = readings + length
        band = bands.find(reading + (tolerance if closed == "left" else -tolerance))
        if bands.edges[0] == 0:
            # A clock that has just been reset has no earlier band to give its event to.
            band[(np.abs(reading) <= tolerance) & (length <= tolerance)] = 1
        key = key * len(bands) + band
    return key


class Sums:
    """Running sums by key, in memory that grows with the number of keys met and not with the number possible."""

    def __init__(self) -> None:
        self._dense = np.zeros(0)
        self._keys, self._values = [np.zeros(0, np.int64)], [np.zeros(0)]
        self._held = self._merged = 0

    def add(self, keys: Int[np.ndarray, " n"], values: Float[np.ndarray, " n"], size: int) -> None:
        """Add `values` at `keys`, which are all under `size`."""
        if size <= _DENSE:
            if size > len(self._dense):
                self._dense = np.pad(self._dense, (0, size - len(self._dense)))
            np.add.at(self._dense, keys, values)
            return
        self._keys.append(keys)
        self._values.append(values)
        self._held += len(keys)
        if self._held > _DENSE + 2 * self._merged:
            self._merge()

    def _merge(self) -> None:
        dense = np.flatnonzero(self._dense)
        codes, keys = pd.factorize(np.concatenate([dense, *self._keys]))
        values = np.bincount(codes, np.concatenate([self._dense[dense], *self._values])).astype(float)
        self._dense, self._keys, self._values = np.zeros(0), [keys], [values]
        self._held = self._merged = len(keys)

    def totals(self) -> tuple[Int[np.ndarray, " key"], Float[np.ndarray, " key"]]:
        """The keys whose sums are not zero, and those sums."""
        self._merge()
        used = self._values[0] != 0
        return np.asarray(self._keys[0][used]), self._values[0][used]
