"""Where the table is among rows of text. The rectangle of numbers is found first, and the rest is read around it."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .grid import extent
from .numerals import PERIOD, is_mark, looks_numeric

Row = Sequence[str]

LEVELS = " | "  # joins the parts of a name that stands on several rows
_AGE_NAME = re.compile(r"(\w+'s )?age\b\D*", re.IGNORECASE)
_NOTE = re.compile(r"[#*†©`]|(sources?|notes?|footnotes?)\b|[a-z ]*[a-z]:(\s|$)", re.IGNORECASE)


class Rectangle(NamedTuple):
    length: int  # the fields in each of its rows
    columns: list[int]  # those that hold numbers
    rows: list[int]  # those that are well filled with numbers. A header of years is among them

    def over(self, row: Row) -> list[str]:
        """A row's fields in the columns of numbers."""
        return [row[j] if j < len(row) else "" for j in self.columns]

    def holds(self, row: Row) -> bool:
        """Whether a row may be one of data: it has a value, and is not mostly words from its first value on."""
        fields = [field for field in self.over(row) if field]
        values = [looks_numeric(field) or is_mark(field) for field in fields]
        begins = bool(fields) and values[0] and fields[0] != "x"  # which may name the ages
        return any(values) and 2 * len(row) > self.length and (begins or 2 * sum(values) >= len(values))

    def is_stub(self, row: Row) -> bool:
        """Whether it has labels alone, as a section's title has."""
        return not any(self.over(row)[extent(row) == 1 and self.columns[:1] == [0] :])


def find_rectangle(rows: Sequence[Row]) -> Rectangle:
    numeric = [[looks_numeric(field) for field in row] for row in rows]
    numbers, lines = Counter[int](), Counter(map(len, rows))
    for row, marks in zip(rows, numeric, strict=True):
        numbers[len(row)] += sum(marks)
    length = max(lines, key=lambda size: (numbers[size], lines[size], size), default=0)
    counts = {i: sum(marks) for i, marks in enumerate(numeric) if len(marks) == length and any(marks)}
    full = [i for i, count in counts.items() if 2 * count >= max(counts.values())]

    def holds_numbers(j: int) -> bool:
        votes = [numeric[i][j] for i in full[len(full) > 1 :] if rows[i][j] and not is_mark(rows[i][j])]
        return 2 * sum(votes) >= len(votes) if votes else any(is_mark(rows[i][j]) for i in full)

    return Rectangle(length, [j for j in range(length) if holds_numbers(j)], full)


def _are_years(row: Row, rectangle: Rectangle) -> bool:
    """Whether the numbers in a row plainly name columns."""
    numbers = [field for field in row if looks_numeric(field)]
    if not numbers or not all(re.fullmatch(PERIOD, field) for field in numbers):
        return False
    steps = set(np.diff([int(field[:4]) for field in numbers]))
    among_words = not all(looks_numeric(field) or is_mark(field) for field in rectangle.over(row) if field)
    series = len(steps) <= 1 and steps != {0}
    return series and (any(map(_AGE_NAME.fullmatch, row)) or (among_words and len(numbers) > 1))


def can_name(row: Row) -> bool:
    """Whether any numbers in a row are such as name columns: whole ones, in order, and not alone."""
    numbers = [field for field in row if looks_numeric(field)]
    if not numbers:
        return True
    return (
        len(numbers) < len(row) and all(map(str.isdecimal, numbers)) and not any(map(is_mark, row)) and _is_ordered(row)
    )


def _names_all(row: Row, rectangle: Rectangle) -> bool:
    """The first column may hold the rows' own names, which need none."""
    names = [name for j, name in zip(rectangle.columns, rectangle.over(row), strict=True) if j or name]
    return all(names) and len(set(names)) == len(names) > 0


def find_header(rows: Sequence[Row], rectangle: Rectangle) -> int:
    """The last row of names above the data."""
    if not rectangle.columns:
        return next((i for i, row in enumerate(rows) if extent(row) == rectangle.length), 0)
    order = [i for i, row in enumerate(rows) if not rectangle.is_stub(row) or i == rectangle.rows[-1]]
    pairs = itertools.pairwise(order)
    first = next((a for a, b in pairs if a in rectangle.rows and rectangle.holds(rows[b])), rectangle.rows[-1])
    above = [i for i in order if i < first]
    # Under a row of plain names, rows whose numbers are oddly written are data too, and are refused there.
    for i in above:
        if len(rows[i]) == rectangle.length and any(map(_AGE_NAME.fullmatch, rows[i])) and i + 1 < first:
            later = [rectangle.over(rows[j]) for j in range(i + 1, first)]
            if not _has_values(rows[i]) and all(all(re.search(r"^\W?\d", field) for field in row) for row in later):
                return i
    if not rectangle.holds(rows[first]):
        return first
    while above and rectangle.holds(rows[above[-1]]) and not _are_years(rows[first], rectangle):
        first = above.pop()

    # Rows of years or of single ages look like data. They are names for as long as the columns still lack names.
    header = above[-1] if above else None
    for i in order[order.index(first) :][:3]:
        named = header is not None and _names_all(rows[header], rectangle) and len(rows[header]) >= extent(rows[i])
        named = named or (header is not None and has_row_names(rows[header], rows[i:]))
        repeats = (
            header is None
            or i == first
            or not all(rectangle.over(rows[header]))
            or len(set(rows[header])) < len(rows[header])
        )
        if not (
            _are_years(rows[i], rectangle)
            or (not named and repeats and can_name(rows[i]) and any(map(looks_numeric, rows[i])))
        ):
            break
        header = i
    return first if header is None else header


def _is_ordered(row: Row) -> bool:
    """Whether its numbers rise or fall in steps, perhaps over and over, as names do."""
    distinct = list(dict.fromkeys(int(field) for field in row if field.isdecimal()))
    among_groups = any(re.fullmatch(r"\d+ ?[-–] ?\d+\D*", field) for field in row[1:])
    if all(re.fullmatch(PERIOD, str(number)) for number in distinct):
        return bool(distinct) and distinct in (sorted(distinct), sorted(distinct, reverse=True))
    return (
        distinct == sorted(distinct)
        and (among_groups or (len(distinct) > 2 and int(max(np.diff(distinct))) <= 10))
        and distinct[-1] <= 150
    )


def has_row_names(header: Row, data: Sequence[Row]) -> bool:
    """R writes the rows' numbers with no name above them."""
    numbered = all(row[0] == str(i) for i, row in enumerate(data[:3], 1))
    return bool(data) and numbered and len(data[0]) == len(header) + 1 == extent(data[0])


def has_labels_across(header: Row, rectangle: Rectangle) -> bool:
    names = [name for name in rectangle.over(header) if name]
    return 2 * sum(map(_starts_with_digit, names)) > len(names)


def header_rows(rows: Sequence[Row], rectangle: Rectangle, last: int) -> list[int]:
    """With those above `last` that tell its names apart, or that span groups of them."""
    chosen = [last]
    while chosen[0] > 0 and len(chosen) < 4:
        upper, names = rows[chosen[0] - 1], column_names([rows[i] for i in chosen], rectangle)
        entries = [field for field in rectangle.over(upper)[rectangle.columns[:1] == [0] :] if field]
        aligned = upper[0] in ("", rows[last][0]) and len(entries) > 1 and has_labels_across(rows[last], rectangle)
        unnamed = len(chosen) == 1 and not rows[last][0] and upper[0] and len(upper) == len(rows[last])
        if not entries or not (aligned or unnamed or not _names_all(names, rectangle)):
            break
        chosen.insert(0, chosen[0] - 1)
    return chosen


def column_names(header: Sequence[Row], rectangle: Rectangle) -> list[str]:
    """A caption spans the columns of numbers up to the next. One caption alone, or a row of units, names nothing."""
    width = max(map(len, header))
    levels = [[" ".join(field.split()) for field in row] + [""] * (width - len(row)) for row in header]
    if len(levels) == 1:
        return levels[0]
    if _names_all(levels[0], rectangle) and not levels[-1][0] and not any(map(_starts_with_digit, levels[-1])):
        return levels[0]
    stubs = [j for j in range(width) if j not in rectangle.columns or (j == 0 and width > 2)]
    for level in levels[:-1]:
        captions = [j for j in range(width) if level[j] and j not in stubs]
        for j in range(captions[0] + 1 if captions else width, width):
            if j not in stubs and not level[j] and levels[-1][j]:
                level[j] = level[j - 1] or level[max(k for k in captions if k < j)]
        if len(captions) == 1:
            level[:] = [name if j in stubs or not levels[-1][j] else "" for j, name in enumerate(level)]
    parts = [list(dict.fromkeys(filter(None, words))) for words in zip(*levels, strict=True)]
    ages = [next(filter(_AGE_NAME.fullmatch, words[::-1]), None) for words in parts]
    return [(ages[j] or words[-1]) if words and j in stubs else LEVELS.join(words) for j, words in enumerate(parts)]


def with_blocks_apart(names: list[str]) -> list[str]:
    """A run of three or more names that comes twice, with nothing above it to say why, is two blocks."""
    repeated = [j for j, name in enumerate(names) if name and names.count(name) == 2]
    first, second = repeated[: len(repeated) // 2], repeated[len(repeated) // 2 :]
    if len(first) < 3 or [names[j] for j in first] != [names[j] for j in second]:
        return names
    blocks = dict.fromkeys(first, "first") | dict.fromkeys(second, "second")
    return [f"{blocks[j]}{LEVELS}{name}" if j in blocks else name for j, name in enumerate(names)]


def _starts_with_digit(field: str) -> bool:
    return field[:1].isdecimal()


def _has_values(fields: Row) -> bool:
    return any(is_mark(field) or re.match(r"[-+−]?[.,]?\d", field) for field in fields)


def is_footnote(row: Row, width: int) -> bool:
    words = sum(any(map(str.isalpha, field)) for field in row)
    if _NOTE.match(" ".join(row).strip()) and (len(row) != width or not _has_values(row[1:])):
        return True
    prose = len(" ".join(row).split()) > 5 + len(row)  # which stray quotes may have cut into fields
    if extent(row) > width or prose:
        fits = extent(row) <= width and (
            _has_values(row[-1:]) or (len(row) == width and any(map(looks_numeric, row[1:])))
        )
        return 2 * words > extent(row) and not (_has_values(row[1:2]) or fits)
    return (
        (words > 0 or set(row[0]) <= set("-=_"))
        and (len(row) < width or extent(row) == 1 < width)
        and not _has_values(row[1:])
    )


def may_be_legend(row: Row, rectangle: Rectangle) -> bool:
    """Such a row counts as a footnote if one comes before it."""
    return (
        not any(map(looks_numeric, rectangle.over(row)[rectangle.columns[:1] == [0] :]))
        and extent(row) < rectangle.length
    )
