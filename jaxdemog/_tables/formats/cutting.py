"""Cut the columns of a table out of rows of text, and say where they were found."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._core.errors import InputError, listing, remark
from . import layout
from .file import File
from .grid import Grid, extent
from .limits import check_shape
from .numerals import pc

_TOTALS = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


class Cut(NamedTuple):
    title: str
    names: list[str]  # of every field in a row
    columns: dict[str, pa.Array]
    lines: np.ndarray
    guess: str  # for messages
    total: float  # the sum of a last row of totals


def cut_table(grid: Grid, source: str, unit: str, given: File | None = None) -> Cut:
    given = given or File(source)
    first, last = given.rows or (None, None)
    grid = grid if last is None else grid.take(np.flatnonzero(grid.lines <= last))
    if not len(grid.lines):
        raise InputError(f"{source} is empty." if last is None else f"{source} has nothing in rows=.")
    check_shape(len(grid.lines), int(grid.lengths.max()), source)
    skipped = _lines_above(grid, given, source, unit)
    title, grid = [grid.row(i) for i in range(min(skipped, 20))], grid.take(np.arange(skipped, len(grid.lines)))
    head = grid.head()
    if given.header is None:
        rectangle = layout.find_rectangle(head)
        header = layout.header_rows(head, rectangle, layout.find_header(head, rectangle))
    else:
        header = list(range(len(given._header_lines)))
        rectangle = layout.find_rectangle(head[len(header) :])

    guess = f"{unit} {listing(grid.lines[header])} was taken for the header"
    names, start = layout.column_names([head[i] for i in header], rectangle), header[-1] + 1
    if layout.has_row_names(names, head[start:]):
        names = ["", *names]
    if _names_the_stubs(head, start, rectangle):
        names, start = [new or old for new, old in zip(head[start] + [""] * len(names), names, strict=False)], start + 1
    names = _checked(
        layout.with_blocks_apart(names), f"{source}, {unit} {grid.lines[header[-1]]}", guessed=given.header is None
    )

    start = max(start, int(np.searchsorted(grid.lines, first or 0)))
    end = len(grid.lines) if last is not None else _end(grid, start, extent(names), rectangle, source, unit)
    if end <= start:
        raise InputError(
            f"{source} has no rows of data below its header on {unit} {grid.lines[header[-1]]}. Give header=."
        )
    body = grid.take(np.arange(start, end))
    sections = len(head) > start and rectangle.is_stub(head[start]) and bool(rectangle.columns)
    _refuse_ragged(
        body, extent(names), sections, rectangle, f"{source}, {unit}", f"header on {unit} {grid.lines[header[-1]]}"
    )
    below = grid.row(end) if end < len(grid.lines) and _TOTALS.fullmatch(grid.row(end)[0]) else []
    total = sum(float(field.replace(",", ".")) for field in below if re.fullmatch(r"\d+([.,]\d+)?", field))
    captions = [*title, *head[: header[0]], *(head[i] for i in header if len(header) > 1)]
    return Cut(
        "\n".join(" ".join(row).strip() for row in captions), names, _columns(body, names), body.lines, guess, total
    )


def _lines_above(grid: Grid, given: File, source: str, unit: str) -> int:
    """The rows before a header that was named."""
    if given.header is None:
        return 0
    places = np.flatnonzero(np.isin(grid.lines, given._header_lines))
    if len(places) < len(given._header_lines) or np.any(np.diff(places) != 1):
        raise InputError(f"header= must name {unit}s of {source} that follow one another and are not empty.")
    return int(places[0])


def _names_the_stubs(head: list[list[str]], start: int, rectangle: layout.Rectangle) -> bool:
    """Under a row of years there may be one that names the labels. A section's title would come again."""
    if start >= len(head) or not rectangle.columns or not rectangle.is_stub(head[start]):
        return False
    data = [i for i in rectangle.rows if i > start]
    across = layout.has_labels_across(head[start - 1], rectangle)
    alone = bool(data) and not any(map(rectangle.is_stub, head[data[0] : data[-1]]))
    return across and alone and not re.search(r"\d", "".join(head[start])) and bool(head[start][0] and head[data[0]][0])


def _checked(names: list[str], place: str, guessed: bool) -> list[str]:
    names = [re.sub(r"^'(?='*[-=+@])", "", name) for name in names]
    if guessed and all(re.match(r"[-+−]?[.,]?\d", name) for name in names if name) and names[0]:
        raise InputError(
            f"{place}: the table starts with numbers. Put a row of column names above them, or if these are the "
            "names, give header=."
        )
    for name, count in Counter(names).items():
        if name and count > 1:
            raise InputError(
                f"{place}: {count} columns are named {name!r}. Give each its own name, or if the names are on other "
                "rows, give header=."
            )
    return names


def _end(grid: Grid, start: int, width: int, rectangle: layout.Rectangle, source: str, unit: str) -> int:
    """Where the footnotes begin, or a spreadsheet's last row of sums."""
    end = len(grid.lines)
    for i in range(end - 1, start - 1, -1):
        if layout.is_footnote(row := grid.row(i), width):
            end = i
        elif not layout.may_be_legend(row, rectangle):
            break
    if start < end < len(grid.lines):
        text = " ".join(grid.row(end)).strip()
        remark(
            "footnotes", f"{source}: the text from {unit} {grid.lines[end]} on ({text[:40]!r}) is taken for footnotes."
        )
    # Such sums include those of the ages and years, so the row cannot stay as a population.
    label = grid.row(end - 1)[0]
    total = end > start + 2 and _TOTALS.fullmatch(label)
    if total and not pc.equal(grid.fields.take(grid.starts[start : end - 1]), label).true_count:
        remark("totals", f"{source}: left out the last row, of totals ({unit} {grid.lines[end - 1]}).")
        return end - 1
    return end


def _refuse_ragged(
    body: Grid, width: int, sections: bool, rectangle: layout.Rectangle, place: str, header: str
) -> None:
    """In a table of `sections`, their titles may be short rows."""
    ragged = body.lengths < width
    if sections:
        ragged[ragged] = [not rectangle.is_stub(body.row(i)) for i in np.flatnonzero(ragged).tolist()]
    for j in range(width, body.lengths.max()):
        longer = np.flatnonzero(body.lengths > j)
        ragged[longer] |= pc.binary_length(body.fields.take(body.starts[longer] + j)).to_numpy() > 0
    if ragged.any():
        i = int(ragged.argmax())
        raise InputError(
            f"{place} {body.lines[i]}: {body.lengths[i]} fields, but the {header} names {width} columns. Give the row "
            "one field for each, with quotes round a value that holds the separator. Or if the table is elsewhere, "
            "give header=, rows= or separator=."
        )


def _columns(body: Grid, names: list[str]) -> dict[str, pa.Array]:
    columns, shortest = {}, body.lengths.min()
    for j, name in enumerate(names[: extent(names)]):
        if j < shortest:
            texts = body.fields.take(body.starts + j)
        else:
            texts = body.fields.take(pa.array(body.starts + j, mask=body.lengths <= j)).fill_null("")
        if name or pc.not_equal(texts, "").true_count:
            columns[name or f"Unnamed: {j}"] = texts
    return columns
