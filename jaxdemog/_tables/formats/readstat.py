"""SPSS and SAS files, which the ReadStat library parses."""

import tempfile
import warnings
from collections.abc import Hashable, Mapping, Sequence
from datetime import date, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from . import limits
from .coded import with_codes

_EXACT = 2**53  # floats hold every whole number under this
_FIRST_DAY = datetime(1582, 10, 14)


def read_spss(raw: bytes, source: str, encoding: str | None, sheet: str | None) -> pd.DataFrame:
    """An SPSS file with its value labels. A code declared missing stays as a label, for it is not an empty field."""
    frame, about = _parse("read_sav", "SPSS", raw, source, encoding=encoding, user_missing=True)
    unclear = []
    for name in frame.columns:
        absent = _declared_missing(frame.loc[:, name], about.missing_ranges.get(name, []))
        labels = _labels(frame[name], about.variable_value_labels.get(name, {}), absent)
        if not labels:
            continue
        column = pd.Categorical(frame[name])
        shown = [labels.get(code, code) for code in column.categories]
        if len(set(shown)) < len(shown):
            unclear.append(name)
            shown = [f"{labels[code]} ({_plain(code)})" if code in labels else code for code in column.categories]
        codes = dict(zip(shown, map(_plain, column.categories), strict=True))
        missing = [label for label, code in zip(shown, column.categories, strict=True) if code in absent]
        frame[name] = with_codes(column.rename_categories(pd.Index(shown, dtype=object)), codes, missing)
    if unclear:
        remark(
            "value-labels",
            f"{source} gives one value label to several codes in {listing(unclear)}, so each has its code added.",
        )
    return frame


def read_sas(raw: bytes, source: str, encoding: str | None, sheet: str | None) -> pd.DataFrame:
    return _parse("read_sas7bdat", "SAS", raw, source, encoding=encoding)[0]


def read_sas_transport(raw: bytes, source: str, encoding: str | None, sheet: str | None) -> pd.DataFrame:
    if raw.count(b"HEADER RECORD*******MEMB") > 1:  # ReadStat would take the later ones for rows of the first
        raise InputError(f"{source} holds several SAS data sets. Export each to a file of its own.")
    return _parse("read_xport", "SAS transport", raw, source, encoding=encoding)[0]


def _parse(reader: str, kind: str, raw: bytes, source: str, **options: object) -> tuple[pd.DataFrame, Any]:
    """The table, with empty text missing and whole numbers as integers, and what the file says about it."""
    import pyreadstat  # slow to import, and seldom needed

    read = getattr(pyreadstat, reader)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "table")  # the bytes may have come from a pipe or an archive
        path.write_bytes(raw)
        try:
            about = read(str(path), metadataonly=True, **options)[1]
            limits.check_shape(about.number_rows or 0, about.number_columns, source)
            frame, about = read(str(path), dates_as_pandas_datetime=True, **options)
        except InputError:
            raise
        except Exception as error:  # a damaged file fails wherever the parser happens to be
            raise InputError(
                f"{source} is not a readable {kind} file ({error}). Give its encoding=, or save it again, or as CSV."
            ) from error
    return pd.DataFrame({name: _typed(column) for name, column in frame.items()}), about


def _typed(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "O":
        return column.mask(column == "")
    if column.dtype.kind == "f" and ((column.abs() < _EXACT) & (column == column.round())).all():
        return column.astype(np.int64)  # these formats hold every number as a float
    return column


def _declared_missing(column: pd.Series, ranges: Sequence[Mapping[str, Any]]) -> list[Hashable]:
    """The values in a column that lie in one of these ranges. SPSS counts a date in seconds from 1582."""

    def number(value: Any) -> Any:
        return (pd.Timestamp(value).to_pydatetime() - _FIRST_DAY).total_seconds() if isinstance(value, date) else value

    values = column.dropna().unique().tolist() if ranges else []
    return [
        value for value in values if any(number(span["lo"]) <= number(value) <= number(span["hi"]) for span in ranges)
    ]


def _labels(column: Any, given: Mapping[Hashable, str], absent: Sequence[Hashable]) -> dict[Hashable, str]:
    """The label of each code in `column` that has one, or that is declared missing."""
    codes = column.dropna().unique().tolist() if given and column.dtype.kind != "M" else []
    return {code: f"missing ({_plain(code)})" for code in absent} | {
        code: given[code] for code in codes if given.get(code)
    }


def extended_missing(raw: bytes, source: str) -> dict[str, tuple[pd.Series, dict[str, str]]]:
    """For each column of a Stata file that has any of .a to .z: each row's letter, and the label of each letter."""
    try:
        frame, about = _parse("read_dta", "Stata", raw, source, user_missing=True, disable_datetime_conversion=True)
    except InputError:  # ReadStat knows fewer old versions than pandas does
        return {}
    found = {}
    for name, letters in about.missing_user_values.items():
        given = about.variable_value_labels.get(name, {})
        found[name] = (
            frame[name].where(frame[name].isin(letters)),
            {code: given.get(code) or f".{code}" for code in letters},
        )
    return found


def _plain(code: Hashable) -> Hashable:
    return int(code) if isinstance(code, float) and code.is_integer() else code
