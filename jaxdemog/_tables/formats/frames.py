"""Formats whose columns have types of their own: Parquet, Stata and R, and the list of all the statistical formats."""

import io
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._core.errors import InputError, check_limit, listing, remark
from . import limits
from .coded import Year, code_of, with_codes
from .cubes import read_json_stat, read_px
from .readstat import extended_missing, read_sas, read_sas_transport, read_spss
from .text import encoding_of

if TYPE_CHECKING:
    from pyarrow.parquet import ParquetFile


def read_parquet(content: bytes | Path, source: str) -> pd.DataFrame:
    from pyarrow.parquet import ParquetFile

    try:
        with pa.OSFile(str(content)) if isinstance(content, Path) else pa.BufferReader(content) as stream:
            file = ParquetFile(stream, pre_buffer=False)
            about = file.metadata
            limits.check_shape(about.num_rows, about.num_columns, source)
            size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
            check_limit(size, limits.PARQUET_BYTES, f"{source}, unpacked,", "bytes", limits.SPLIT)
            names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
            # pandas stores an index of ages that go up in even steps as a mere note.
            notes = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
            ranges = [note for note in notes if isinstance(note, dict) and note.get("name") not in (None, *names)]
            indices = {str(note["name"]): np.arange(note["start"], note["stop"], note["step"]) for note in ranges}
            indices = {name: values for name, values in indices.items() if len(values) == about.num_rows}
            return pd.DataFrame(indices | {name: _parquet_column(file, name) for name in names}, copy=False)
    except (pa.ArrowException, OSError, KeyError) as error:
        raise InputError(f"{source} is not a readable Parquet file ({error}).") from error


def _parquet_column(file: "ParquetFile", name: str) -> pd.Series:
    """One column at a time, so that the table is never held twice."""
    column = file.read([name]).column(name).to_pandas().copy()  # what Arrow lends cannot be written to
    pa.default_memory_pool().release_unused()
    return column


def read_stata(raw: bytes, source: str, encoding: str | None, sheet: str | None) -> pd.DataFrame:
    """A Stata file as Stata shows it: value labels, which keep their codes, dates as dates, and years as numbers."""

    def read(**options: Any) -> Any:
        with warnings.catch_warnings(action="ignore"):  # about encodings, which are dealt with below
            return pd.read_stata(io.BytesIO(raw), order_categoricals=False, **options)

    try:
        try:
            frame = read()
        except ValueError:
            frame = read(convert_categoricals=False)
            remark(
                "value-labels",
                f"{source} gives one value label to several codes, so all columns are read as their codes.",
            )
        converted = list(frame.select_dtypes(["category", "datetime"]).columns)
        stored = read(columns=converted, convert_categoricals=False, convert_dates=False) if converted else {}
    except Exception as error:  # a damaged file fails wherever the parser happens to be
        raise InputError(f"{source} is not a readable Stata file ({error}). Save it again, or as CSV.") from error
    if not raw.startswith((b"<stata_dta><header><release>118", b"<stata_dta><header><release>119")):
        frame = _relabelled(frame, source, encoding, lambda label: _bytes(label, "latin-1"))  # as pandas decoded them
    for name, column in frame.items():
        if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = column.mask(column == "")  # Stata's missing text
    for name, numbers in stored.items():
        frame[name] = _as_stored(frame[name], numbers)
    for name, (codes, labels) in extended_missing(raw, source).items() if frame.isna().to_numpy().any() else ():
        shown = frame[name].astype(object).mask(codes.notna().to_numpy(), codes.map(labels).to_numpy())
        known = {value: code_of(value) for value in shown.dropna().unique()} | {
            label: f".{code}" for code, label in labels.items()
        }
        frame[name] = with_codes(pd.Categorical(shown, pd.Index(list(known), dtype=object)), known, labels.values())
    return frame


def _as_stored(shown: Any, numbers: pd.Series) -> pd.Series | pd.Categorical:
    """A column that pandas made labels or dates of, given the `numbers` that the file holds."""
    if isinstance(shown.dtype, pd.CategoricalDtype):
        return with_codes(shown.array, dict(zip(shown.unique(), numbers.unique().tolist(), strict=True)))
    # Only in the format %ty is each date the first day of the year that is stored.
    if shown.dtype.kind == "M" and (shown.isna() | ((shown.dt.year == numbers) & shown.dt.is_year_start)).all():
        return pd.Series([None if pd.isna(year) else Year(year) for year in numbers], shown.index, dtype=object)
    return shown


def _bytes(label: object, encoding: str) -> bytes | None:
    return label.encode(encoding) if isinstance(label, str) and not label.isascii() else None


def _relabelled(frame: pd.DataFrame, source: str, encoding: str | None, raw: Callable[[object], Any]) -> pd.DataFrame:
    """Decode the labels for which `raw` gives bytes, whose encoding the file does not record."""
    texts = [name for name, column in frame.items() if column.dtype.kind == "O"]
    labels = {label: raw(label) for name in texts for label in frame[name].dropna().unique() if raw(label)}
    if labels:
        known = encoding_of(b"\n".join(labels.values()), source, encoding, lines=False)
        decoded = {label: content.decode(known) for label, content in labels.items()}
        for name in texts:
            frame[name] = frame[name].map(lambda label: decoded.get(label, label))
    return frame


def _r_times(seconds: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    zone = str(next(iter(attributes.get("tzone", ())), ""))
    times = pd.to_datetime(_r_floats(seconds), unit="s", utc=True)
    # With no zone of their own, R shows times in the computer's.
    return times.tz_convert(zone or "tzlocal()").tz_localize(None).to_numpy()


def _r_floats(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _r_labelled(codes: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray | pd.Categorical:
    """A column that haven took from Stata or SPSS, read as `read_stata` would."""
    labels = attributes.get("labels")
    names = {} if labels is None else dict(zip(labels.values.tolist(), labels[labels.dims[0]].values, strict=True))
    values = np.ma.asarray(codes).tolist()
    if not names.keys() & values:
        return codes
    shown = [str(names[value]) if value in names else value for value in values]
    return with_codes(pd.Categorical(shown), dict(zip(shown, values, strict=True)))


_R_CLASSES = {
    "Date": lambda days, _: pd.to_datetime(np.floor(_r_floats(days)), unit="D").to_numpy(),
    "POSIXct": _r_times,
    "difftime": lambda n, attributes: np.array([f"{x:g} {attributes['units'][0]}" for x in _r_floats(n)]),
    "integer64": lambda bits, _: np.array([None if n == -(2**63) else str(n) for n in bits.view(np.int64)], object),
    "haven_labelled": _r_labelled,
}


def read_r(raw: bytes, source: str, encoding: str | None, name: str | None) -> pd.DataFrame:
    """The data frame in an .rds file, or the one of that `name`, or the only one, in an .RData file or a list."""
    import rdata  # slow to import, and seldom needed

    classes: Any = {**rdata.conversion.DEFAULT_CLASS_MAP, **_R_CLASSES}
    try:
        with warnings.catch_warnings(action="ignore"):  # about classes such as tibbles, which are data frames too
            parsed = rdata.parser.parse_data(raw)
            content = rdata.conversion.convert(
                parsed, classes, default_encoding=encoding or parsed.extra.encoding or "utf-8"
            )
    except Exception as error:  # a damaged file, or an object that only R can rebuild
        raise InputError(
            f"{source} is not a readable R data file ({error!r}). Save the data frame alone with saveRDS()."
        ) from error
    objects = content if isinstance(content, dict) else {name: content}
    frames = {key: value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not frames:
        raise InputError(f"{source} holds no data frame. Convert its table with as.data.frame() and save that.")
    if name not in frames and (name is not None or len(frames) > 1):
        raise InputError(f"{source} holds the data frames {listing(frames, 20)}. Choose one with sheet=.")
    frame = frames[name] if name in frames else next(iter(frames.values()))
    return _relabelled(frame, source, encoding, lambda label: label if isinstance(label, bytes) else None)


class Format(NamedTuple):
    signature: bytes  # a pattern for a file's first bytes
    read: Callable[[bytes, str, str | None, str | None], pd.DataFrame]  # of its bytes, name, encoding and sheet


FORMATS = {
    "stata": Format(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00", read_stata),
    "r": Format(rb"RD[XAB][23]\r?\n|[XB]\n(\0\0\0[\x02\x03]|[\x02\x03]\0\0\0)|A\r?\n[23]\r?\n\d{6}", read_r),
    "spss": Format(rb"\$FL[23]@\(#\)", read_spss),
    "sas": Format(rb"\x00{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf", read_sas),
    "sas transport": Format(rb"HEADER RECORD\*{7}LIB", read_sas_transport),
    "px": Format(
        rb'(\xef\xbb\xbf)?\s*(CHARSET|AXIS-VERSION|CODEPAGE|LANGUAGES?|CREATION-DATE|MATRIX|DECIMALS) ?= ?["\d]',
        read_px,
    ),
    "json-stat": Format(rb'(\xef\xbb\xbf)?\s*\{\s*"', read_json_stat),
}
