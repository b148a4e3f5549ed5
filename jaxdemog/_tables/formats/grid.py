"""Find the table in rows of text: titles above, a header, the data, footnotes below."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_high

import numpy as np
import pyarrow as pa

from ..._core.errors import InputError, remark
from .limits import check_shape
from .numerals import MISSING, pc

HEAD = 200  # the header is looked for in this many rows
_VALUE = re.compile(r"[-+−]?[.,]?\d")
PERIOD = r"(?:1[5-9]|2[0-2])\d\d(?:[-–/](?:\d\d){1,2})?"  # 1968, 1950-1955
_AGE_NAME = re.compile(r"\D*\bages?\b\D*", re.IGNORECASE)
_NOTE = re.compile(r"[#*†©`]|(sources?|notes?|footnotes?)\b|[a-z ]*[a-z]:(\s|$)", re.IGNORECASE)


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

    def head(self) -> list[list[str]]:
        return [self.row(i) for i in range(min(HEAD, len(self.lines)))]


def extent(row: Sequence[str]) -> int:
    """The number of fields up to the last that is filled."""
    return next((i + 1 for i in reversed(range(len(row))) if row[i]), 0)


def has_values(row: Sequence[str]) -> bool:
    return any(field and (field in MISSING or _VALUE.match(field)) for field in row)


def is_heading(row: Sequence[str]) -> bool:
    """Whether a row may name columns: it has words alone, or words and then years."""
    values = [field for field in row if has_values([field])]
    if not all(re.fullmatch(PERIOD, field) for field in values):
        return False
    steps = set(np.diff([int(field[:4]) for field in values]))
    return not values or any(map(_AGE_NAME.fullmatch, row)) or (len(values) > 3 and len(steps) == 1 and steps != {0})


def _is_note(row: Sequence[str]) -> bool:
    return bool(_NOTE.match(" ".join(row).strip()))


def usual_extent(rows: Sequence[Sequence[str]]) -> int:
    return median_high([extent(row) for row in rows if has_values(row)] or [max(map(extent, rows), default=0)])


def find_header(rows: Sequence[Sequence[str]]) -> int:
    """The heading above the data that fits them best; failing that (ages as names, say), the first full row."""
    width = usual_extent(rows)
    full = [i for i, row in enumerate(rows) if extent(row) >= width]
    data = {i for i in full if extent(rows[i]) == width and has_values(rows[i]) and not _is_note(rows[i])}
    start = next((i for i in sorted(data) if i + 1 in data), max(data, default=0))
    words = [i for i in range(start + bool(data)) if is_heading(rows[i]) and 2 * extent(rows[i]) > width]
    length = len(rows[start])
    return max(
        words or full[:1] or [0],
        key=lambda i: (i in full, len(rows[i]) == length, len(set(rows[i]) - {""}), i),
    )


def _is_footnote(row: list[str], width: int) -> bool:
    words = sum(any(map(str.isalpha, field)) for field in row)
    if _is_note(row) and (len(row) != width or not has_values(row[1:])):
        return True
    if extent(row) > width:
        return 2 * words > extent(row) and not has_values(row[1:2])
    return words > 0 and (len(row) < width or extent(row) == 1 < width) and not has_values(row[1:])


def _is_sum(grid: Grid, top: int, last: int) -> bool:
    """Whether the last row alone starts with "Total". A spreadsheet's sums include those of the ages and years."""
    label = grid.row(last)[0]
    if not re.fullmatch(r"(grand )?totals?:?|sum:?", label, re.IGNORECASE):
        return False
    return not pc.equal(grid.fields.take(grid.starts[top + 1 : last]), label).true_count


def _names(header: list[str], place: str) -> list[str]:
    names = [re.sub(r"^'(?='*[-=+@])", "", " ".join(name.split())) for name in header]
    if all(_VALUE.match(name) for name in names if name) and (names[0] or not is_heading(names)):
        raise InputError(f"{place}: the table starts with numbers. Put a row of column names above them.")
    for name, count in Counter(names).items():
        if name and count > 1:
            raise InputError(f"{place}: {count} columns are named {name!r}. Give each its own name.")
    return names


def cut_table(grid: Grid, source: str, unit: str) -> tuple[str, dict[str, pa.Array], np.ndarray]:
    """The title, the columns by name, and each row's line."""
    if not len(grid.lines):
        raise InputError(f"{source} is empty.")
    head = grid.head()
    top = find_header(head)
    names = _names(head[top], f"{source}, {unit} {grid.lines[top]}")
    width, end = extent(names), len(grid.lines)
    check_shape(end, int(grid.lengths.max()), source)
    while end > top + 1 and _is_footnote(grid.row(end - 1), width):
        end -= 1
    if end == top + 1:
        raise InputError(f"{source} has no rows of data below its header on {unit} {grid.lines[top]}.")
    if end < len(grid.lines):
        text = " ".join(grid.row(end)).strip()
        remark(f"{source}: the text from {unit} {grid.lines[end]} on ({text[:40]!r}) is taken for footnotes.")

    if end > top + 3 and _is_sum(grid, top, end - 1):
        end -= 1
        remark(f"{source}: left out the last row, of totals ({unit} {grid.lines[end]}).")

    starts, lengths, lines = (part[top + 1 : end] for part in (grid.starts, grid.lengths, grid.lines))
    ragged = lengths < width
    for j in range(width, lengths.max()):
        longer = np.flatnonzero(lengths > j)
        ragged[longer] |= pc.binary_length(grid.fields.take(starts[longer] + j)).to_numpy() > 0
    if ragged.any():
        i = int(ragged.argmax())
        raise InputError(
            f"{source}, {unit} {lines[i]}: {lengths[i]} fields, but the header on {unit} {grid.lines[top]} names "
            f"{width} columns. Give the row one field for each, with quotes round a value that holds the separator."
        )
    columns = {}
    for j, name in enumerate(names[:width]):
        texts = grid.fields.take(starts + j)
        if name or pc.not_equal(texts, "").true_count:
            columns[name or f"Unnamed: {j}"] = texts
    return "\n".join(" ".join(row).strip() for row in head[:top]), columns, lines
