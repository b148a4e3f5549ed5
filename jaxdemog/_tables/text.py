"""Decode a text file and split it into fields."""

import codecs
import csv
import io
import re
from itertools import islice

import numpy as np
import pyarrow as pa

from .._errors import InputError, remark
from .grid import HEAD, Grid, extent, find_header, has_values, usual_extent
from .numerals import pc

SPACES = " "  # as a separator: any run of blanks
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def _evident_encoding(raw: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    for zeros, encoding in ((raw[1:400:2], "utf-16-le"), (raw[:400:2], "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros):
            return encoding
    return None


def _is_damaged_utf8(raw: bytes) -> bool:
    text = raw.decode("utf-8", errors="replace")
    return b"\0" not in raw and 2 * text.count("\ufffd") <= len(text) - len(text.encode("ascii", errors="ignore"))


def decode(raw: bytes, source: str, encoding: str | None) -> str:
    """The text of a file, with plain line ends."""
    known = _evident_encoding(raw) or encoding
    try:
        text = raw.decode(known or "utf-8")
    except LookupError:
        raise InputError(f'There is no encoding {encoding!r}. Give one such as "utf-8" or "cp1250".') from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if known or _is_damaged_utf8(raw):
            raise InputError(
                f"{source}, line {line}: a character is not valid {known or 'utf-8'}. Retype it, or give encoding=."
            ) from None
        # Code pages differ only in letters, and no detector is reliable on a few labels among numbers.
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            sample = text[max(error.start - 12, text.rfind("\n", 0, error.start) + 1) : error.start + 12]
            remark(
                f"{source} is not UTF-8 and is read as Windows-1252, so that line {line} has "
                f'{sample.splitlines()[0]!r}. If that is wrong, give its encoding, as in encoding="cp1250".'
            )
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{source} is not text (line {line} has a zero byte). Save it as CSV, Parquet or .xlsx.")
    if "\r" in text and "\n" not in text[:65536]:
        text = text.replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a")


def find_separator(text: str) -> str:
    """The separator under which a header fits the rows; of several, the one that gives most columns."""
    sample = islice((line for line in text[: 2**18].split("\n") if line.strip()), HEAD // 2)
    lines = [re.sub(r'"[^"]*"', lambda quoted: re.sub(r"[\s;|,]", "_", quoted[0][1:-1]), line) for line in sample]
    scores = {}
    for separator in ("\t", ";", "|", ",", SPACES):
        if separator == SPACES and scores.keys() - {","}:
            break
        rows = [[field.strip() for field in line.split(separator.strip(" ") or None)] for line in lines]
        if (width := usual_extent(rows)) > 1:
            header = rows[find_header(rows)]
            stray_commas = separator == SPACES and "," in "".join(header)
            scores[separator] = (extent(header) >= width and not (has_values(header) or stray_commas), width)
    return max(scores, key=lambda separator: scores[separator], default=",")


def _unquoted(fields: pa.Array) -> pa.Array | None:
    """The fields without their quotes, or None if a split fell inside a pair of quotes."""
    quotes = pc.count_substring(fields, '"')
    wrapped = pc.and_(pc.equal(quotes, 2), pc.and_(pc.starts_with(fields, '"'), pc.ends_with(fields, '"')))
    if pc.or_(wrapped, pc.equal(quotes, 0)).false_count:
        return None
    return pc.utf8_trim_whitespace(pc.ascii_trim(fields, '"'))


def _split_quoted(text: str, separator: str, source: str) -> Grid:
    """The slower way, for quotes that hold separators, quotes or line ends."""
    stream = (line.strip() + "\n" if separator == SPACES else line for line in io.StringIO(text, newline=None))
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    rows, lines = [], [1]
    try:
        for row in reader:
            rows.append(row)
            lines.append(reader.line_num + 1)
        closed = not (text.count('"') % 2 and "\n" in "".join(rows[-1]))
    except csv.Error:
        closed = False
        rows.append([])
    if not closed:
        raise InputError(f"{source}, line {lines[len(rows) - 1]}: a quote opens and never closes. Close or remove it.")
    return Grid.from_rows(rows, lines[:-1])


def split(text: str, separator: str, source: str) -> Grid:
    lines = pc.split_pattern(pa.array([text], pa.large_string()), "\n").flatten()
    if separator == SPACES:
        rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
        fields = rows.flatten()
    else:
        rows = pc.split_pattern(lines, separator)
        fields = pc.utf8_trim_whitespace(rows.flatten())
    if '"' in text and (fields := _unquoted(fields)) is None:
        return _split_quoted(text, separator, source)
    return Grid.of(fields, np.diff(rows.offsets.to_numpy()), np.arange(1, len(rows) + 1))
