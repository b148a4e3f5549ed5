"""SPSS and SAS files, which the ReadStat library parses."""

import tempfile
import warnings
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from . import limits
from .coded import with_codes

_EXACT = 2**53  # floats hold every whole number under this


def read_spss(raw: bytes, source: str, encoding: str | None, sheet: str | None) -> pd.DataFrame:
    """An SPSS file with its value labels. A code declared missing stays as a label, for it is not an empty field."""
    frame, about = _parse("read_sav", "SPSS", raw, source, encoding=encoding, user_missing=True)
    unclear = []
    for name in frame.columns:
        labels = _labels(frame[name], about.variable_value_labels.get(name, {}), about.missing_ranges.get(name, []))
        if not labels:
            continue
        column = pd.Categorical(frame[name])
        shown = [labels.get(code, code) for code in column.categories]
        if len(set(shown)) < len(shown):
            unclear.append(name)
            shown = [f"{labels[code]} ({_plain(code)})" if code in labels else code for code in column.categories]
        codes = dict(zip(shown, map(_plain, column.categories), strict=True))
        frame[name] = with_codes(column.rename_categories(pd.Index(shown, dtype=object)), codes)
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


def _labels(
    column: Any, given: Mapping[Hashable, str], missing: Sequence[Mapping[str, float | str]]
) -> dict[Hashable, str]:
    """The label of each code in `column` that has one, or that lies in a range declared `missing`."""
    if not (given or missing) or column.dtype.kind == "M":
        return {}
    codes = column.dropna().unique().tolist()
    absent = [code for code in codes if any(span["lo"] <= code <= span["hi"] for span in missing)]
    labelled = {code: given[code] for code in codes if given.get(code)}
    return {code: f"missing ({_plain(code)})" for code in absent} | labelled


def _plain(code: Hashable) -> Hashable:
    return int(code) if isinstance(code, float) and code.is_integer() else code
