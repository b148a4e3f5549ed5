"""Read the cells of a workbook as text, so that a sheet is treated like any other grid."""

import datetime
import io
import re
import warnings
from typing import Any

from .._errors import InputError, listing
from .grid import Grid, extent, has_values


def _text(value: Any) -> str:
    if isinstance(value, float):
        # A stored number is not ambiguous: the added zero keeps 1.234 from looking like thousands.
        return str(int(value)) if value.is_integer() else re.sub(r"\.\d{3}$", r"\g<0>0", repr(value))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def _grid(sheet: Any) -> Grid:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    rows = [[_text(value) for value in row] for row in sheet.iter_rows(values_only=True)]
    width = max(map(len, rows), default=0)
    return Grid.from_rows([row + [""] * (width - len(row)) for row in rows], range(1, len(rows) + 1))


def read_sheet(raw: bytes, source: str, sheet: str | None) -> Grid:
    """The sheet of that name, or the only one that holds a table."""
    import openpyxl  # slow to import, and seldom needed

    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles, which are not read
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            grids = {page.title: _grid(page) for page in book.worksheets if sheet in (None, page.title)}
    except Exception as error:  # a damaged workbook fails in the zip, XML or openpyxl layer, each in its own way
        raise InputError(f"{source} is not a readable Excel workbook ({error}). Save it as .xlsx or CSV.") from error
    if not grids:
        raise InputError(f"{source} has no sheet {sheet!r}. Its sheets are {listing(book.sheetnames, 20)}.")
    tables = [name for name, grid in grids.items() if any(extent(row) > 1 and has_values(row) for row in grid.head())]
    if len(tables) > 1:
        raise InputError(f"{source} has tables on the sheets {listing(tables, 20)}. Choose one with sheet=.")
    return grids[(tables or list(grids))[0]]
