"""Write a table to a file, whole or not at all."""

import csv
import os
import re
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._core.atomic import replacing
from ..._core.errors import InputError

_FORMULA = re.compile(r"'*\s*[-=+@]")
_NUMBER = re.compile(r"-\d+(\.\d+)?")
_EXCEL_ROWS, _EXCEL_COLUMNS = 1_048_575, 16_384
_EXCEL_DIGITS = 15  # that a number keeps


def _guard(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run. `read_table` takes it off again."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value


def write_csv(frame: pd.DataFrame, target: Path | TextIO, separator: str = ",") -> None:
    """Write CSV to a file or a stream, with every digit kept and no text that a spreadsheet takes for a formula."""
    safe, quoting = frame.copy(deep=False), csv.QUOTE_MINIMAL
    texts: list[pd.Index | np.ndarray] = [frame.columns]
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OU":
            codes, labels = pd.factorize(frame.iloc[:, j])
            safe.isetitem(j, np.array([*map(_guard, labels), None], object)[codes])
            texts.append(labels)
    if any("\r" in str(label) for labels in texts for label in labels):
        quoting = csv.QUOTE_NONNUMERIC  # left bare, it would start a row, whose first field has no guard
    safe.rename(columns=_guard).to_csv(target, sep=separator, index=False, lineterminator="\n", quoting=quoting)


def _long_integers_as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Excel would round them, and so could make one label of two."""
    safe = frame.copy(deep=False)
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind in "iuO":
            codes, values = pd.factorize(frame.iloc[:, j])
            if any(isinstance(value, int | np.integer) and abs(int(value)) >= 10**_EXCEL_DIGITS for value in values):
                safe.isetitem(j, np.array([*map(str, values), None], object)[codes])
    return safe


def _write_excel(frame: pd.DataFrame, path: Path) -> None:
    from openpyxl.utils.exceptions import IllegalCharacterError

    if len(frame) > _EXCEL_ROWS or frame.shape[1] > _EXCEL_COLUMNS:
        raise InputError(f"{len(frame):,} rows by {frame.shape[1]:,} columns do not fit a sheet. Use CSV or Parquet.")
    notes = pd.DataFrame([*frame.attrs.get("notes", ()), ("Version", f"jaxdemog {version('jaxdemog')}")])
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as writer:
        try:
            _long_integers_as_text(frame).to_excel(writer, index=False, freeze_panes=(1, 0))
            notes.to_excel(writer, sheet_name="Notes", header=False, index=False)
        except IllegalCharacterError:
            raise InputError("A label holds a control character, which Excel cannot. Use CSV or Parquet.") from None
        for cell in (cell for sheet in writer.book for row in sheet.iter_rows() for cell in row):
            if cell.data_type in ("f", "e"):  # openpyxl takes "=..." for a formula and "#N/A" for an error
                cell.data_type = "s"
        writer.book["Notes"].column_dimensions["A"].width = 16


_WRITERS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    ".csv": write_csv,
    ".tsv": lambda frame, path: write_csv(frame, path, "\t"),
    ".parquet": lambda frame, path: frame.to_parquet(path, index=False),
    ".xlsx": _write_excel,
}


def check_output(path: str | os.PathLike[str]) -> Path:
    """Refuse a path that `write_table` could not write, so that no long work is done in vain. Links are followed."""
    given = Path(path).expanduser()
    target = Path(os.path.realpath(given))
    if given.suffix.lower() not in _WRITERS:
        raise InputError(f"Cannot write {path}: end its name with one of {', '.join(_WRITERS)}.")
    if not os.path.isdir(target.parent):
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}. Create it first.")
    if os.path.exists(target) and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    if not all(os.access(place, os.W_OK) for place in (target.parent, target) if os.path.exists(place)):
        raise InputError(f"Cannot write {path}: permission denied. Choose another place.")
    return target


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the columns of `frame` as CSV, TSV, Parquet or Excel, by suffix. A failure leaves an earlier file whole.

    A workbook's second sheet has the version, and the pairs of a heading and a text in `frame.attrs["notes"]`.
    """
    check_output(path)
    with replacing(path) as draft:
        try:
            _WRITERS[Path(path).suffix.lower()](frame, draft)
        except pa.ArrowException as error:
            raise InputError(f"Cannot write {path}: {error}.") from error
