"""The one place that reads a table, and the means to name its rows and columns in a message."""

import os
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .._errors import InputError, listing
from . import text
from .excel import read_sheet
from .grid import Grid, cut_table
from .numerals import first_non_number, parse_numbers, pc, typed_columns, without_missing

Source = str | os.PathLike[str] | pd.DataFrame | Any  # or anything with the Arrow stream interface


@dataclass(frozen=True)
class Origin:
    """Where a table came from. It travels in the frame's `attrs`."""

    name: str = "the table"
    unit: str = "row"
    title: str = ""
    decimal: str | None = None


def origin(table: pd.DataFrame) -> Origin:
    return Origin(**table.attrs.get("origin", {}))


def where(table: pd.DataFrame, row: Hashable) -> str:
    """Name the row with this index label, as in "births.csv, line 12"."""
    source = origin(table)
    return f"{source.name}, {source.unit} {row}"


def read_table(
    source: Source, *, decimal: str | None = None, encoding: str | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """Read delimited text, Parquet or Excel, known by content, or take a pandas or Arrow table.

    The index is the line of a text file, the row of a sheet, or the row of a Parquet file counted from 1. A table in
    memory keeps an index of distinct integers, and is otherwise counted from 0.

    Args:
        source: A path or a table.
        decimal: "." or ",", for numbers such as 1.234 when nothing else in the file shows which is meant.
        encoding: The encoding of text that has no byte-order mark and is not UTF-8.
        sheet: The name of the sheet, when a workbook has several tables.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    if isinstance(source, pd.DataFrame):
        known = origin(source)
        return _from_frame(source, Origin(known.name, known.unit, known.title, decimal or known.decimal))
    if hasattr(source, "__arrow_c_stream__"):
        return _from_frame(pa.table(source).to_pandas(), Origin(decimal=decimal))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Give a file's path, or a pandas, Polars or Arrow table, not {type(source).__name__}.")

    name = os.fspath(source)
    try:
        raw = Path(name).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {name}: {(error.strerror or str(error)).lower()}.") from error
    if raw.startswith(b"PAR1"):
        return _from_parquet(raw, Origin(name, decimal=decimal))
    if raw.startswith(b"PK\x03\x04"):
        return _from_grid(read_sheet(raw, name, sheet), Origin(name, decimal=decimal), usual=None)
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


def _from_parquet(raw: bytes, source: Origin) -> pd.DataFrame:
    from pyarrow.parquet import ParquetFile

    try:
        frame = ParquetFile(pa.BufferReader(raw)).read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source.name} is not a readable Parquet file ({error}).") from error
    table = _from_frame(frame, source)
    table.index = pd.RangeIndex(1, len(table) + 1)
    return table


def _from_frame(frame: pd.DataFrame, source: Origin) -> pd.DataFrame:
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    table = frame.reset_index(levels) if levels else frame.copy(deep=False)
    if not (pd.api.types.is_integer_dtype(table.index) and table.index.is_unique):
        table.index = pd.RangeIndex(len(table))
    table.index = table.index.rename(None)
    table.columns = pd.Index([str(name).strip() for name in table.columns])
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()][0]
        raise InputError(f"Several columns of {source.name} are named {repeated!r}. Give each its own name.")
    if table.empty:
        raise InputError(f"There are no rows of data in {source.name}.")
    table.attrs = {"origin": dict(vars(source))}
    return table


def find_column(table: pd.DataFrame, name: str) -> str:
    """The column of exactly this name, else the only one that differs from it in letter case alone."""
    if name in table.columns:
        return name
    matches = [column for column in table.columns if column.casefold() == str(name).strip().casefold()]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"{name!r} may be {' or '.join(matches)} in {origin(table).name}. Give the exact name.")
    raise InputError(f"There is no column {name!r} in {origin(table).name}. It has {listing(table.columns, 40)}.")


def as_text(column: Any) -> pa.Array:
    """Any column as trimmed Arrow text, empty where a value is missing."""
    texts = pa.array(column.astype("string").to_numpy(dtype=object, na_value=""), pa.large_string())
    return pc.utf8_trim_whitespace(texts)


def numeric_column(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column as floats, NaN where it is missing, or an error that names the first row with anything else."""
    name = find_column(table, name)
    column: Any = table[name]
    if pd.api.types.is_numeric_dtype(column) or pd.api.types.infer_dtype(column) in ("floating", "decimal"):
        return column.to_numpy(dtype=float, na_value=np.nan)
    texts = as_text(column)
    if without_missing(texts).null_count == len(texts):
        return np.full(len(texts), np.nan)
    numbers = parse_numbers({name: texts}, origin(table).decimal, lambda i: where(table, table.index[i]))
    if name not in numbers:
        i = first_non_number(texts)
        raise InputError(
            f"{where(table, table.index[i])}: {texts[i].as_py()!r} in column {name!r} is not a number. "
            "Write a number (0 for none), or leave the field empty if it is not known."
        )
    return numbers[name].to_numpy(zero_copy_only=False).astype(float)
