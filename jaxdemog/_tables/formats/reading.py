"""The one place that reads a table."""

import os
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ..._core.errors import InputError
from . import text
from .detection import load
from .excel import read_sheet
from .frames import FORMATS, read_parquet
from .grid import Grid, cut_table
from .limits import check_shape
from .numerals import typed_columns
from .origin import Origin, origin

Source = str | os.PathLike[str] | pd.DataFrame | Any  # or anything with the Arrow stream interface


def read_table(
    source: Source, *, decimal: str | None = None, encoding: str | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """Read text, Excel, Parquet, Stata or R data, known by content, or take a pandas, Polars or Arrow table.

    The index is the line of a text file, or the row of a sheet or of any other file counted from 1. A table in
    memory keeps an index of distinct integers, and is otherwise counted from 0.

    Args:
        source: A path or a table.
        decimal: "." or ",", for numbers such as 1.234 when nothing else in the file shows which is meant.
        encoding: The encoding of text that has no byte-order mark and is not UTF-8.
        sheet: The name of the sheet or data frame, when a workbook or an R file has several tables.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    if isinstance(source, pd.DataFrame):
        known = origin(source)
        return _from_frame(source, Origin(known.name, known.unit, known.title, decimal or known.decimal))
    if hasattr(source, "__arrow_c_stream__"):
        return _from_frame(_from_arrow(source), Origin(decimal=decimal))
    if not isinstance(source, str | os.PathLike):
        lazy = " Call its collect() first." * hasattr(source, "collect")
        raise InputError(f"Give a file's path, or a pandas, Polars or Arrow table, not {type(source).__name__}.{lazy}")

    name = os.fspath(source)
    kind, raw = load(name)
    place = Origin(name, decimal=decimal)
    if kind == "parquet" or isinstance(raw, Path):
        return _from_file(read_parquet(raw, name), place)
    if kind in FORMATS:
        return _from_file(FORMATS[kind].read(raw, name, encoding, sheet), place)
    if kind != "text":
        return _from_grid(read_sheet(raw, name, sheet), place, usual=None)
    content = text.decode(raw, name, encoding)
    separator = text.find_separator(content)
    # Where the comma is the decimal mark, spreadsheets separate by semicolons or tabs.
    usual = "." if separator in (",", text.SPACES) else None
    return _from_grid(text.split(content, separator, name), Origin(name, "line", decimal=decimal), usual)


def _from_grid(grid: Grid, source: Origin, usual: str | None) -> pd.DataFrame:
    title, texts, lines = cut_table(grid, source.name, source.unit)
    columns = typed_columns(texts, source.decimal, lambda i: f"{source.name}, {source.unit} {lines[i]}", usual=usual)
    table = pd.DataFrame(columns, index=lines, copy=False)
    table.attrs["origin"] = vars(source) | {"title": title}
    return table


def _from_arrow(source: Any) -> pd.DataFrame:
    try:
        return pa.table(source).to_pandas()
    except (pa.ArrowException, TypeError) as error:
        raise InputError(f"This {type(source).__name__} cannot be read as a table ({error}).") from error


def _from_file(frame: pd.DataFrame, source: Origin) -> pd.DataFrame:
    table = _from_frame(frame, source)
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
