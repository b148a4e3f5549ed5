"""The one place that reads a table."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ..._core.errors import InputError
from . import text
from .cutting import cut_table
from .detection import load
from .excel import read_sheet
from .file import File, as_file
from .frames import FORMATS, read_parquet
from .grid import Grid
from .limits import check_shape
from .numerals import typed_columns
from .origin import Origin, origin
from .overrides import frame_with_marks, relabelled, with_marks

Source = str | os.PathLike[str] | pd.DataFrame | File | Any  # or anything with the Arrow stream interface


def read_table(
    source: Source, *, decimal: str | None = None, encoding: str | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """Read a file of any format, known by its content, or take a pandas, Polars or Arrow table.

    The index is the line of a text file, or the row of a sheet or of any other file counted from 1. A table in
    memory keeps an index of distinct integers, and is otherwise counted from 0.

    Args:
        source: A path, a `File` or a table.
        decimal: "." or ",", for numbers such as 1.234 when nothing else in the file shows which is meant.
        encoding: The encoding of text that has no byte-order mark and is not UTF-8.
        sheet: The name of the sheet or data frame, when a workbook or an R file has several tables.
    """
    given = as_file(source, decimal=decimal, encoding=encoding, sheet=sheet)
    if given.scale is not None or given.select is not None:
        raise InputError("A File's scale= and select= are for `read_counts`. Leave them out.")
    table = _read(given)
    attrs, table = table.attrs, relabelled(table, given.labels or {}, origin(table).name)
    table.attrs = attrs
    return table


def _read(given: File) -> pd.DataFrame:
    source = given.source
    if isinstance(source, pd.DataFrame):
        known = origin(source)
        return _typed(
            _from_frame(source, Origin(known.name, known.unit, known.title, given.decimal or known.decimal)), given
        )
    if hasattr(source, "__arrow_c_stream__"):
        return _typed(_from_frame(_from_arrow(source), Origin(decimal=given.decimal)), given)
    if not isinstance(source, str | os.PathLike):
        lazy = " Call its collect() first." * hasattr(source, "collect")
        raise InputError(f"Give a file's path, or a pandas, Polars or Arrow table, not {type(source).__name__}.{lazy}")

    name = os.fspath(source)
    kind, raw, sheet = load(name, given.sheet)
    place = Origin(name, decimal=given.decimal)
    if kind == "parquet" or isinstance(raw, Path):
        return _typed(_from_file(read_parquet(raw, name), place), given)
    if kind in FORMATS:
        return _typed(_from_file(FORMATS[kind].read(raw, name, given.encoding, sheet), place), given)
    if kind != "text":
        return _from_grid(read_sheet(raw, name, sheet), place, given, None)
    content = text.decode(raw, name, given.encoding)
    separator = {"tab": "\t", "space": text.SPACES}.get(given.separator or "", given.separator)
    separator = separator or text.find_separator(content)
    return _from_grid(text.split(content, separator, name), replace(place, unit="line"), given, separator)


def _typed(table: pd.DataFrame, given: File) -> pd.DataFrame:
    if (given.header, given.rows, given.separator) != (None, None, None):
        raise InputError(
            f"header=, rows= and separator= are for text and workbooks, which {origin(table).name} is not."
        )
    return frame_with_marks(table, given)


def _from_grid(grid: Grid, source: Origin, given: File, separator: str | None) -> pd.DataFrame:
    cut = cut_table(grid, source.name, source.unit, given)
    # Where the comma is the decimal mark, spreadsheets separate by semicolons or tabs.
    usual = "." if separator in (",", text.SPACES) else None
    texts = with_marks(cut.columns, given)
    columns = typed_columns(
        texts, source.decimal, lambda i: f"{source.name}, {source.unit} {cut.lines[i]}", usual=usual
    )
    table = pd.DataFrame(columns, index=cut.lines, copy=False)
    guess = cut.guess + ("" if separator is None else f", and {separator!r} for the separator")
    table.attrs["origin"] = vars(source) | {"title": cut.title, "guess": guess, "total": cut.total}
    return table


def _from_arrow(source: object) -> pd.DataFrame:
    try:
        table = pa.table(source)
        # Polars numbers its categories with unsigned integers, which PyArrow 16 cannot hand to pandas.
        fields = [
            field.with_type(pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered))
            if pa.types.is_dictionary(field.type)
            else field
            for field in table.schema
        ]
        return table.cast(pa.schema(fields, table.schema.metadata)).to_pandas()
    except (pa.ArrowException, TypeError) as error:
        raise InputError(f"This {type(source).__name__} cannot be read as a table ({error}).") from error


def _from_file(frame: pd.DataFrame, source: Origin) -> pd.DataFrame:
    table = _from_frame(frame, replace(source, title=frame.attrs.get("title", ""), notes=frame.attrs.get("about", "")))
    table.index = pd.RangeIndex(1, len(table) + 1)
    return table


def _from_frame(frame: pd.DataFrame, source: Origin) -> pd.DataFrame:
    check_shape(*frame.shape, source.name)
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    table = frame.reset_index(levels) if levels else frame.copy(deep=False)
    if not (pd.api.types.is_integer_dtype(table.index) and table.index.is_unique):
        table.index = pd.RangeIndex(len(table))
    table.index = table.index.rename(None)
    # A pivoted frame has names of several parts, such as ("births", 1990).
    names = (" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in table.columns)
    table.columns = pd.Index([name.strip() for name in names])
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()][0]
        raise InputError(f"Several columns of {source.name} are named {repeated!r}. Give each its own name.")
    if table.empty:
        raise InputError(f"There are no rows of data in {source.name}.")
    table.attrs = {"origin": dict(vars(source))}
    return table
