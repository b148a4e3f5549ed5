"""Calendar dates, decimal years and century-month codes on one scale.

The scale counts whole ticks, held in floats so that a missing date is NaN. Sums and differences of dates are
therefore exact, and two events are on one date just when they are equal. Every year has 365 days: 29 February shares
a day with the 28th, which keeps dates in order and puts every anniversary a whole number of years away.
"""

import re
from collections.abc import Callable
from datetime import date

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..._core.errors import InputError
from ..formats.numerals import MISSING

DAY = 86_400_000
YEAR = 365 * DAY
MONTH = YEAR // 12
KINDS = ("years", "cmc", "ymd", "dmy", "mdy", "ym")
IF_A_CODE = "Declare a code in unknown= or no_event=."

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
_TIME_OF_DAY = re.compile(r"[t ,]+\d{1,2}:\d\d.*$")
_FIELD = re.compile(r"(\d+)(?:st|nd|rd|th)?|([^\W\d]+)")

Ticks = Float[np.ndarray, " row"]


def ticks(column: pd.Series, dates: str | None, where: Callable[[int], str]) -> Ticks:
    """The dates in `column`, whose kind is `dates` if their type does not tell. `where` names a position."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    column = column.infer_objects()
    if column.isna().all():
        return np.full(len(column), np.nan)
    if pd.api.types.is_datetime64_any_dtype(column):
        parts = (column.dt.year, column.dt.month, column.dt.day)
        return _from_calendar(*(part.to_numpy(float, na_value=np.nan) for part in parts))
    codes, values = pd.factorize(column)

    def name(value: int) -> str:
        return f"{where(int(np.argmax(codes == value)))} holds {str(values[value])!r}"

    return np.append(_from_values(pd.Series(values), dates, name), np.nan)[codes]


def instant(value: float | str | date, argument: str) -> float:
    """One date given as an argument: a number of years, or a calendar date."""
    if isinstance(value, int | float | np.number):
        return float(np.rint(float(value) * YEAR))
    text = str(value)
    kind = "years" if re.fullmatch(r"\d{4}(\.\d*)?", text) else "ymd"
    return float(ticks(pd.Series([text]), kind, lambda _: f"`{argument}`")[0])


def from_parts(year: Ticks, month: Ticks, day: Ticks | None = None) -> Ticks:
    """NaN where the parts make no date. Without days, months are twelfths of a year, as century-month codes are."""
    valid = np.isin(year, np.arange(1000, 10_000)) & np.isin(month, np.arange(1, 13))
    year, month = np.where(valid, year, 2000), np.where(valid, month, 1)
    if day is None:
        return np.where(valid, year * YEAR + (month - 1) * MONTH, np.nan)
    leap = (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))
    days_in_month = np.diff(_DAYS_BEFORE, append=365)[month.astype(int) - 1] + (leap & (month == 2))
    valid &= np.isin(day, np.arange(1, 32)) & (day <= days_in_month)
    return np.where(valid, _from_calendar(year, month, day), np.nan)


def next_day(earlier: Ticks, later: Ticks) -> Bool[np.ndarray, " row"]:
    """Whether `later` is the calendar day after `earlier`."""
    return (later - earlier == DAY) | (later - earlier == DAY / 2)


def _from_values(values: pd.Series, dates: str | None, name: Callable[[int], str]) -> Ticks:
    if dates in ("years", "cmc") and pd.api.types.is_numeric_dtype(values):
        return _from_numbers(values.to_numpy(float), dates, name)
    text = values.astype(str).str.strip()
    blank = text.isin(MISSING).to_numpy()
    text = text.str.lower().mask(blank, "")
    numbers = np.asarray(pd.to_numeric(text, errors="coerce"), float)
    numeric = ~np.isnan(numbers)
    if dates is None and numeric.any():
        raise InputError(
            f"{name(int(numeric.argmax()))}, a number. Say what it counts: dates='years' for decimal years, "
            "dates='cmc' for century-month codes, dates='ym' for digits such as 198501, or dates='ymd' for 19850131. "
            f"Turn a spreadsheet's counts of days into dates first. {IF_A_CODE}"
        )
    if dates in ("years", "cmc") and numeric.any():
        if (bad := ~numeric & ~blank).any():
            raise InputError(
                f"{name(int(bad.argmax()))}, which is not a number. Correct it, or leave it empty. {IF_A_CODE}"
            )
        return _from_numbers(numbers, dates, name)
    if (text.str.fullmatch(r"\d{4}[-/]\d\d?") | blank).all():  # months stand for their first day, as their codes do
        text = text.where(blank, text + "-01")
    return _from_text(text.tolist(), dates if dates in ("ymd", "dmy", "mdy") else None, name)


def _from_numbers(numbers: Ticks, dates: str, name: Callable[[int], str]) -> Ticks:
    years = numbers if dates == "years" else 1900 + (numbers - 1) / 12
    if (bad := np.abs(years) > 9999).any():
        raise InputError(
            f"{name(int(bad.argmax()))}, which is no date in dates={dates!r}. Correct the one or the other."
        )
    return np.rint(years * YEAR)


def _from_text(texts: list[str], order: str | None, name: Callable[[int], str]) -> Ticks:
    """Day and month are told apart by `order`, or else by the only order that makes every date valid."""
    given = np.array([bool(text) for text in texts])
    readings = {
        candidate: _from_calendar(*np.array([_fields(text, candidate) for text in texts], float).T)
        for candidate in ([order] if order else ["dmy", "mdy"])
    }
    best, *others = sorted(readings.values(), key=lambda reading: np.isnan(reading).sum())
    if (bad := given & np.isnan(best)).any():
        raise InputError(
            f"{name(int(bad.argmax()))}, which is not a date{f' in the order {order}' if order else ''}. "
            f"Write the day, the month and a year of four digits, as in 1985-01-31. {IF_A_CODE}"
        )
    for other in others:
        if not np.isnan(other[given]).any() and (differs := given & (other != best)).any():
            raise InputError(
                f"{name(int(differs.argmax()))}, where the day and the month cannot be told apart. "
                "Give dates='dmy' if the day comes first, or dates='mdy' if the month does."
            )
    return best


def _fields(text: str, order: str) -> tuple[float, float, float]:
    """The year, month and day of `text`, or NaN. A leading year or a month's name overrides `order`."""
    fields = [digits or word for digits, word in _FIELD.findall(_TIME_OF_DAY.sub("", text))]
    if re.fullmatch(r"\d{7,8}(\.0)?", text):  # as a number, it may have lost a zero or gained a point
        digits = fields[0].zfill(8)
        fields = [digits[:4], digits[4:6], digits[6:]] if order == "ymd" else [digits[:2], digits[2:4], digits[4:]]
    if len(fields) == 3:
        if fields[0].isdigit() and len(fields[0]) == 4:
            order = "ymd"
        elif order != "ymd" and not (fields[0] + fields[1]).isdigit():
            order = "dmy" if fields[0].isdigit() else "mdy"
        year, month, day = (fields[order.index(part)] for part in "ymd")
        if month[:3] in _MONTHS:
            month = str(_MONTHS.index(month[:3]) + 1)
        if len(year) == 4 and (year + month + day).isdigit():
            try:
                return date(int(year), int(month), int(day)).timetuple()[:3]
            except (ValueError, OverflowError):
                pass
    return np.nan, np.nan, np.nan


def _from_calendar(year: Ticks, month: Ticks, day: Ticks) -> Ticks:
    days = _DAYS_BEFORE[np.nan_to_num(month, nan=1).astype(int) - 1] + day - 1
    return year * YEAR + (days - 0.5 * ((month == 2) & (day == 29))) * DAY
