"""Read the cells of a workbook as text, so that a sheet is treated like any other grid."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ..._core.errors import InputError, check_limit, listing
from . import limits
from .grid import Grid, extent
from .numerals import is_mark

_FRONT_MATTER = re.compile(r"cover([ _]?(sheet|page))?|(table of )?contents|(foot)?notes|read ?me|meta ?data", re.I)
Sheets = dict[str, Iterable[Sequence[object]]]  # each sheet's rows, read only when asked for


def _text(value: object) -> str:
    if isinstance(value, float):
        # A stored number is not ambiguous: the added zero keeps 1.234 from looking like thousands.
        return str(int(value)) if value.is_integer() else re.sub(r"\.\d{3}$", r"\g<0>0", repr(value))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def _grid(cells: Iterable[Sequence[object]], subject: str) -> Grid:
    rows, lines, width, seen = [], [], 0, 0
    for line, values in enumerate(cells, 1):
        if values.count(None) < len(values):
            rows.append(row := [_text(value) for value in values])
            lines.append(line)
            width = max(width, extent(row))
        seen += len(values) + 1
        remedy = "Delete any stray cells far from the table, or save it as CSV."
        check_limit(max(len(rows) * width, seen), limits.SHEET_CELLS, subject, "cells", remedy)
    return Grid.from_rows([row[:width] + [""] * (width - len(row)) for row in rows], lines)


def _xlsx(raw: bytes, source: str) -> Sheets:
    import openpyxl  # slow to import, and seldom needed

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        size = sum(part.file_size for part in archive.infolist())  # `zipfile` never unpacks more than is declared
    check_limit(size, limits.WORKBOOK_BYTES, f"{source}, unpacked,", "bytes", "Save the table as CSV.")

    def rows(sheet: Any) -> Iterator[Sequence[object]]:
        sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
        yield from sheet.iter_rows(values_only=True)

    try:
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    except TypeError:
        book = openpyxl.load_workbook(_without_fills(raw), read_only=True, data_only=True)
    return {sheet.title: rows(sheet) for sheet in book.worksheets}


def _without_fills(raw: bytes) -> io.BytesIO:
    """Some programs write an empty fill, which openpyxl refuses. The other styles are needed, for they mark dates."""
    mended = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as old, zipfile.ZipFile(mended, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if name.endswith("styles.xml"):
                content = re.sub(
                    rb"<(\w+:|)fill\s*(?:/>|>\s*</\1fill>)", rb"<\1fill><\1patternFill/></\1fill>", content
                )
            new.writestr(name, content)
    return mended


def _xls(raw: bytes) -> Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=raw, on_demand=True, ragged_rows=True, logfile=io.StringIO())
    readers = {
        xlrd.XL_CELL_DATE: lambda days: xlrd.xldate_as_datetime(days, book.datemode),
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
    }

    def rows(name: str) -> Iterator[Sequence[object]]:
        for row in book.sheet_by_name(name).get_rows():
            yield [readers[cell.ctype](cell.value) if cell.ctype in readers else cell.value for cell in row]

    return {name: rows(name) for name in book.sheet_names()}


def _has_values(row: list[str]) -> bool:
    return extent(row) > 1 and any(is_mark(field) or re.match(r"[-+−]?[.,]?\d", field) for field in row)


def read_sheet(raw: bytes, source: str, sheet: str | None) -> Grid:
    """The sheet of that name, or the only one that holds a table."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles, which are not read
            sheets = _xlsx(raw, source) if raw.startswith(b"PK") else _xls(raw)
            wanted = [
                name for name in sheets if sheet is None or name.strip().casefold() == str(sheet).strip().casefold()
            ]
            grids = {name: _grid(sheets[name], f"The sheet {name!r} of {source}") for name in wanted}
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or openpyxl layer, each in its own way
        raise InputError(f"{source} is not a readable Excel workbook ({error}). Save it as .xlsx or CSV.") from error
    if not grids:
        raise InputError(f"{source} has no sheet {sheet!r}. Its sheets are {listing(sheets, 20)}.")
    tables = [name for name, grid in grids.items() if any(map(_has_values, grid.head()))]
    tables = [name for name in tables if not _FRONT_MATTER.fullmatch(name)] or tables
    if len(tables) > 1:
        raise InputError(f"{source} has tables on the sheets {listing(tables, 20)}. Choose one with sheet=.")
    return grids[(tables or list(grids))[0]]
