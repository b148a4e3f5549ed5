"""Dates as surveys hold them: in one column or in parts, among codes for an unknown date and for no event."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ..._core.errors import InputError, listing
from ..columns import numeric_column
from ..formats.coded import Labelled, Year, is_declared_missing
from ..formats.numerals import MISSING
from ..formats.origin import where
from ..labels import label, spellings
from .dates import Ticks, from_parts, ticks

Codes = str | float | Collection[str | float]
Marks = Bool[np.ndarray, " row"]

# Surveys fill a field with nines, or with one of these, where they have no date.
_NINES = 9990
_NEGATIVE = (*range(-9, 0), -66, -77, -88, -97, -98, -99, -999, -9999)
# A value label that is itself a number or a date, as when text has been encoded. Its code is then arbitrary.
_LITERAL = re.compile(r"[\d\W]*\d|(\d\d?\W*[^\W\d]{3,}|[^\W\d]{3,}\W*\d\d?\w*\W)\W*\d{4}")


class Dates(NamedTuple):
    time: Ticks  # NaN where the field is empty, or is one of the next three
    absent: Marks  # declared to mean no event
    unknown: Marks  # declared to mean an unknown date
    impossible: Marks
    suspect: Marks  # a usual negative code, though it could be a date long ago


@dataclass(frozen=True)
class Coding:
    """How the dates of one survey are written."""

    kind: str | None
    unknown: frozenset[str]
    no_event: frozenset[str]

    @classmethod
    def of(cls, kind: str | None, unknown: Codes, no_event: Codes) -> "Coding":
        coding = cls(kind, _declared(unknown), _declared(no_event))
        if both := coding.unknown & coding.no_event:
            raise InputError(f"Both unknown= and no_event= have {listing(sorted(both))}. Give each code one meaning.")
        return coding

    def read(self, table: pd.DataFrame, names: tuple[str, ...]) -> Dates:
        """The dates in one column, or in the columns of their year, month and perhaps day."""
        name, *smaller_parts = names
        if smaller_parts:
            return self._in_parts(table[list(names)])  # pyright: ignore[reportArgumentType]
        absent, unknown = self._coded(table[name])
        column = _without(table[name], absent | unknown)
        given, nowhere = column.dropna(), np.zeros(len(table), bool)

        def place(i: int) -> str:
            return f"{where(table, table.index[i])}: column {name!r}"

        if len(given) and isinstance(given.iloc[0], Year):
            return Dates(ticks(column, "years", place), absent, unknown, nowhere, nowhere)
        if self.kind not in ("years", "cmc", "ym") or column.dtype.kind == "M":
            return Dates(ticks(column, self.kind, place), absent, unknown, nowhere, nowhere)
        numbers = _numbers(column)
        if self.kind == "ym" and not np.isnan(numbers).all():
            year, month = np.divmod(_checked_numbers(table, name, column), 100)
            found = self._in_parts(pd.DataFrame({"year": year, "month": month}))
            return found._replace(absent=found.absent | absent, unknown=found.unknown | unknown)
        impossible = np.abs(numbers) >= _NINES
        time = ticks(column.mask(impossible), self.kind, place)
        return Dates(time, absent, unknown, impossible, np.isin(numbers, _NEGATIVE))

    def _coded(self, column: Any) -> tuple[Marks, Marks]:
        """Where there is no event, and where its date is unknown, as it is wherever the file declares it missing."""
        absent, unknown = _among(column, self.no_event), _among(column, self.unknown)
        if isinstance(column.dtype, pd.CategoricalDtype):
            unknown |= column.isin(list(filter(is_declared_missing, column.cat.categories))).to_numpy() & ~absent
        return absent, unknown

    def _in_parts(self, parts: pd.DataFrame) -> Dates:
        """The year says whether there was an event. If there was, every part is needed."""
        absent, unknown = np.array([self._coded(column) for _, column in parts.items()]).swapaxes(0, 1)
        values = np.array(
            [
                _checked_numbers(parts, str(name), _without(column, coded))
                for (name, column), coded in zip(parts.items(), absent | unknown, strict=True)
            ]
        )
        empty = (np.isnan(values) & ~unknown).all(axis=0)
        no_event = absent[0] | (empty & absent.any(axis=0))
        not_known = unknown.any(axis=0) & ~no_event
        time = np.where(values[0] < _NINES, from_parts(*values), np.nan)
        impossible = np.isnan(time) & ~(empty | no_event | not_known)
        return Dates(time, no_event, not_known, impossible, np.zeros(len(time), bool))


def coded_numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column of numbers, some or all of which may have value labels."""
    return _checked_numbers(table, name, _without(table[name], np.zeros(len(table), bool)))


def _declared(codes: Any) -> frozenset[str]:
    several = isinstance(codes, Iterable) and not isinstance(codes, str)
    return frozenset(map(label, codes if several else [] if codes is None else [codes]))


def _by_value(column: Any, convert: Callable[[Any], np.ndarray], missing: float) -> np.ndarray:
    """`convert` each distinct value once."""
    positions, values = pd.factorize(column)
    return np.append(convert(values), missing)[positions]


def _among(column: Any, codes: frozenset[str]) -> Marks:
    if not codes:
        return np.zeros(len(column), bool)
    return _by_value(column, lambda values: np.array([not codes.isdisjoint(spellings(v)) for v in values], bool), False)


def _without(column: Any, coded: Marks) -> pd.Series:
    """The column's own values, not their labels, and none where it is `coded`."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = pd.Series([*map(_meant, column.cat.categories), None], dtype=object)
        column = values.take(np.where(coded, -1, column.cat.codes)).set_axis(column.index).infer_objects()
    return column.mask(coded) if coded.any() else column


def _meant(value: Any) -> Any:
    in_words = isinstance(value, Labelled) and value not in MISSING and not _LITERAL.fullmatch(value)
    return value.code if in_words else value


def _numbers(column: pd.Series) -> np.ndarray:
    """NaN for anything but a number."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    return _by_value(column, lambda values: np.asarray(pd.to_numeric(values.astype(str), "coerce"), float), np.nan)


def _checked_numbers(table: pd.DataFrame, name: str, values: pd.Series) -> np.ndarray:
    """`values` as numbers, with any error placed in the column `name` of `table`."""
    frame = values.to_frame(name)
    frame.attrs = table.attrs
    return numeric_column(frame, name)
