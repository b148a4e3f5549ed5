"""The one place that reads a table, and the means to name its rows and columns in a message."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .._errors import InputError, listing, remark
from . import text
from .excel import read_sheet
from .formats import load
from .frames import read_parquet, read_r, read_stata
from .grid import Grid, cut_table
from .limits import check_shape
from .numerals import first_non_number, parse_numbers, pc, typed_columns, without_flags, without_missing

Source = str | os.PathLike[str] | pd.DataFrame | Any  # or anything with the Arrow stream interface


@dataclass(frozen=True)
class Origin:
    """Where a table came from. It travels in the frame's `attrs`."""

    name: str = "the table"
    unit: str = "row"
    title: str = ""
    decimal: str | None = None
    across: str | None = None  # the column made of what were the names of columns, if a wide table was made long


def origin(table: pd.DataFrame) -> Origin:
    return Origin(**table.attrs.get("origin", {}))


def where(table: pd.DataFrame, row: Hashable) -> str:
    """Name the row with this index label, as in "births.csv, line 12"."""
    source = origin(table)
    return f"{source.name}, {source.unit} {row}"


def rows_named(table: pd.DataFrame, rows: Any) -> str:
    """Name the first few of the rows that are marked, as in "line 4, 9, 12 and 3 more"."""
    return f"{origin(table).unit} {listing(table.index[rows].unique(), 3)}"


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
    if kind == "stata":
        return _from_file(read_stata(raw, name, encoding), place)
    if kind == "r":
        return _from_file(read_r(raw, name, encoding, sheet), place)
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
    return numeric_columns(table, [find_column(table, name)])[0]


def numeric_columns(table: pd.DataFrame, names: Sequence[str], *, flags: bool = False) -> list[np.ndarray]:
    """Several such columns. With `flags`, a value may carry a statistical office's flag, as in "1.23 p"."""
    numbers, texts, flagged = {}, {}, []
    for name in names:
        column: Any = table[name]
        if pd.api.types.is_numeric_dtype(column) or pd.api.types.infer_dtype(column) in ("floating", "decimal"):
            plain = isinstance(column.dtype, np.dtype) and column.dtype.kind != "O"
            numbers[name] = column.to_numpy(float) if plain else column.to_numpy(float, na_value=np.nan)
            continue
        given = as_text(column)
        bare = without_flags(given) if flags else given
        flagged += [(i, given[i].as_py()) for i in np.flatnonzero(np.asarray(pc.not_equal(bare, given)))]
        if without_missing(bare).null_count == len(bare):
            numbers[name] = np.full(len(bare), np.nan)
        else:
            texts[name] = bare
    parsed = parse_numbers(texts, origin(table).decimal, lambda i: where(table, table.index[i]))
    for name, bare in texts.items():
        if name not in parsed:
            i = first_non_number(bare)
            raise InputError(
                f"{where(table, table.index[i])}: {bare[i].as_py()!r} in column {name!r} is not a number. "
                "Write a number (0 for none), or leave the field empty if it is not known."
            )
        numbers[name] = parsed[name].to_numpy(zero_copy_only=False).astype(float)
    if flagged:
        i, example = min(flagged)
        remark(f"{where(table, table.index[i])}: the flag of {example!r} is ignored, as are {len(flagged):,} in all.")
    return [numbers[name] for name in names]
