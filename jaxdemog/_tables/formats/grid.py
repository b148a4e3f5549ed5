"""Rows of text, as a file or a sheet holds them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from .numerals import pc

HEAD = 200  # the header is looked for in this many rows


@dataclass(frozen=True)
class Grid:
    """Rows of trimmed fields, end to end: row i is `fields[starts[i]:starts[i] + lengths[i]]`, from line `lines[i]`."""

    fields: pa.Array
    starts: np.ndarray
    lengths: np.ndarray
    lines: np.ndarray

    @classmethod
    def of(cls, fields: pa.Array, lengths: np.ndarray, lines: np.ndarray) -> "Grid":
        """The rows that are not empty."""
        ends = np.cumsum(lengths)
        starts = ends - lengths
        filled = np.concatenate([[0], np.cumsum(pc.binary_length(fields).to_numpy())])
        keep = filled[ends] > filled[starts]
        return cls(fields, starts[keep], lengths[keep], lines[keep])

    @classmethod
    def from_rows(cls, rows: Sequence[Sequence[str]], lines: Sequence[int]) -> "Grid":
        fields = pc.utf8_trim_whitespace(pa.array([field for row in rows for field in row], pa.large_string()))
        return cls.of(fields, np.array([len(row) for row in rows], dtype=int), np.array(lines, dtype=int))

    def row(self, i: int) -> list[str]:
        return self.fields.slice(self.starts[i], self.lengths[i]).to_pylist()

    def take(self, rows: np.ndarray) -> "Grid":
        return Grid(self.fields, self.starts[rows], self.lengths[rows], self.lines[rows])

    def head(self) -> list[list[str]]:
        return [self.row(i) for i in range(min(HEAD, len(self.lines)))]


def extent(row: Sequence[str]) -> int:
    """The number of fields up to the last that is filled."""
    return next((i + 1 for i in reversed(range(len(row))) if row[i]), 0)
