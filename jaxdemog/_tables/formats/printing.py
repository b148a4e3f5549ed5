"""A table as text that fits a given width."""

import numpy as np
import pandas as pd

# Left out in this order when there is no room, and after them the last columns.
_LEAST_WANTED = ("loglik", "deviance", "age_width", "Tx", "dx", "Lx", "aic", "lower_50", "upper_50", "ax")
_MOST_COLUMNS = 40


def _number(value: float, digits: int) -> str:
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"


def as_lines(frame: pd.DataFrame, width: int, rows: int, *, missing: str = "NaN") -> tuple[str, list[str]]:
    """The text, with fewer digits or columns if need be, and the names of the columns that were left out."""
    shown = frame if len(frame) <= rows else frame.iloc[np.r_[: rows // 2 + 1, -(rows // 2) - 1 : 0]]
    spare = [name for name in frame.columns[:_MOST_COLUMNS][:0:-1] if name not in ("status", *_LEAST_WANTED)]
    never = [name for name in frame.columns[_MOST_COLUMNS:] if name != "status"]
    spare, omitted = [name for name in _LEAST_WANTED if name in frame.columns[:_MOST_COLUMNS]] + spare, []
    for digits in (6, 4, *[4] * len(spare)):
        layout = {"max_rows": rows, "min_rows": rows, "na_rep": missing, "index": False}
        text = shown.drop(columns=never + omitted).to_string(float_format=lambda x, n=digits: _number(x, n), **layout)
        if max(map(len, text.splitlines())) <= width or len(omitted) == len(spare):
            return text, [name for name in frame.columns if name in never + omitted]
        omitted = spare[: len(omitted) + (digits == 4)]
    raise AssertionError("the last try returns")
