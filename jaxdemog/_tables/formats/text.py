"""Decode a text file and split it into fields."""

import codecs
import csv
import io
import re
from itertools import islice

import numpy as np
import pyarrow as pa

from ..._core.errors import InputError, check_limit, listing, remark
from . import layout, limits
from .grid import HEAD, Grid, extent
from .numerals import pc

SPACES = " "  # as a separator: any run of blanks
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp850",
    "mac_roman",
    "cp1253",
    "cp1254",
    "cp1257",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
]
# Eurostat packs a row's labels into its first field, under a name such as "unit,age,geo\TIME_PERIOD".
PACKED = re.compile(r"((?:\w+,)*\w+)\\(?:time|time_period)", re.IGNORECASE)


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


def _code_page(raw: bytes, start: int, place: str) -> str:
    """Windows-1252, with a remark, unless the words make no sense in it. `start` is the first byte that is not UTF-8.

    On a few labels among numbers a detector can rule code pages out, but cannot choose among the rest.
    """
    from charset_normalizer import from_bytes

    words = re.findall(rb"[A-Za-z\x80-\xff]{2,}", raw[max(start - 40, 0) : start + 2**20])
    sample = b" ".join(dict.fromkeys(word for word in words if not word.isascii()))
    found = {page for match in from_bytes(sample, cp_isolation=_CODE_PAGES) for page in match.could_be_from_charset}
    word = (sample.split() or [raw[start : start + 1]])[0]
    readings = {word.decode(page, "replace"): page for page in reversed(_CODE_PAGES) if page in found}
    others = listing((f"{text!r} in {page}" for text, page in reversed(readings.items()) if page != "cp1252"), 6)
    if (sample and "cp1252" not in found) or any(byte in raw for byte in b"\x81\x8d\x8f\x90\x9d"):
        raise InputError(
            f"{place} is not UTF-8, and the file does not say what it is. Give its encoding=: a word there reads "
            f"{word.decode('cp1252', 'replace')!r} in cp1252{', ' * bool(others)}{others}."
        )
    remark(
        "encoding",
        f"{place} is not UTF-8 and is read as Windows-1252, which gives {word.decode('cp1252')!r}. "
        f"If that is wrong, give its encoding={f' (it is {others})' if others else ''}.",
    )
    return "cp1252"


def encoding_of(raw: bytes, source: str, encoding: str | None, *, lines: bool = True) -> str:
    """The encoding of `raw`, which may be only the start of a file. Messages name the line if it has `lines`."""
    known = _evident_encoding(raw) or encoding
    try:
        "".encode(known or "utf-8")  # refuses codecs that are not for text
        if known or not raw.isascii():
            codecs.getincrementaldecoder(known or "utf-8")().decode(raw)
    except LookupError:
        raise InputError(f'There is no encoding {encoding!r}. Give one such as "utf-8" or "cp1250".') from None
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        line = raw.count(b"\n", 0, start) + 1
        place = f"{source}, line {line}" if lines else f"{source}, in its labels,"
        if known or _is_damaged_utf8(raw):
            raise InputError(
                f"{place.rstrip(',')}: a character is not valid {known or 'utf-8'}. Retype it, or give encoding=."
            ) from None
        return "latin-1" if b"\0" in raw else _code_page(raw, start, place + "," * lines)
    return known or "utf-8"


def decode(raw: bytes, source: str, encoding: str | None) -> str:
    """The text of a file, with plain line ends."""
    try:
        text = raw.decode(encoding_of(raw, source, encoding))
    except UnicodeError:
        raise InputError(f"{source} ends in the middle of a character. Save it again, or give encoding=.") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{source} is not text (line {line} has a zero byte). Save it as CSV, Parquet or .xlsx.")
    if re.match(r"\ufeff?\s*(<(!doctype|html|table|\?xml)|[{\[]\s*[{\"])", text[:200], re.IGNORECASE):
        raise InputError(f"{source} is a web page, XML or JSON, not a table. Download or save the table as CSV.")
    if "\r" in text and "\n" not in text[:65536]:
        text = text.replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _holds_separators(rows: list[list[str]]) -> bool:
    """Commas and blanks occur within numbers, but these seldom occur in both the names and the data."""
    return any(";" in field or "\t" in field for row in rows for field in row)


def find_separator(text: str) -> str:
    """The one that yields the best table: one whose header fits its rows, and then one with most numbers in a row."""
    sample = "\n".join(islice((line for line in text[: 2**18].split("\n") if line.strip()), HEAD // 2))
    quoted = r'"[^"\n]*"' if sample.count('"') % 2 else r'"[^"]*"'  # a stray quote must not swallow lines
    lines = re.sub(quoted, lambda found: re.sub(r"[\s;|,]", "_", found[0][1:-1].strip()), sample).split("\n")
    if any(PACKED.fullmatch(line.partition("\t")[0].strip()) for line in lines if "\t" in line):
        return "\t"
    scores = {}
    for separator in ("\t", ";", "|", ",", SPACES):
        if separator == SPACES and any(fits for fits, _ in scores.values()):  # labels and thousands have blanks too
            break
        rows = [[field.strip() for field in line.split(separator.strip(" ") or None)] for line in lines]
        rows = [row for row in rows if any(row)]
        if (rectangle := layout.find_rectangle(rows)).length > 1:
            last = layout.find_header(rows, rectangle)
            header, below = rows[last], [rows[i] for i in rectangle.rows if i > last] or rows[last + 1 :]
            fits = bool(below) and (len(header) >= min(map(extent, below)) or layout.has_row_names(header, below))
            above = rows[: rows.index(below[0], last + 1)] if below else rows
            unsplit = separator in ", " and _holds_separators(above) and _holds_separators(below)
            fits &= layout.can_name(header) and not unsplit
            scores[separator] = fits, len(rectangle.columns)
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
    if len(text) > limits.TABLE_CELLS:  # runs of blanks are one separator, so at most every other byte starts a field
        cells = text.count("\n") + (len(text) // 2 if separator == SPACES else text.count(separator))
        check_limit(cells, limits.TABLE_CELLS, source, "cells", limits.SPLIT)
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
