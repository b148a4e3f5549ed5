"""A table's column of years, as bands of calendar time."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._core.errors import InputError, listing
from ..columns import columns_of_years, find_column, numbers, refuse_rows
from .roles import YEARS, among

Bands = tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]


def has_years(table: pd.DataFrame) -> bool:
    return bool(among(table, YEARS) or columns_of_years(table))


def year_column(table: pd.DataFrame) -> str:
    if not (names := among(table, ["year"]) or among(table, YEARS) or columns_of_years(table)):
        raise InputError(f"There is no column `year` among {listing(table.columns, 40)}. Add it, or rename one.")
    return names[0]


def year_bands(table: pd.DataFrame) -> Bands:
    """A year alone is that calendar year. 1950-1954 has five years, and so has 1950-1955 if 1955 begins the next."""
    name = year_column(table)
    codes, labels = pd.factorize(table[name], use_na_sentinel=False)
    spans = [re.fullmatch(r"\s*(\d{4})\s*[-–/]\s*(\d{4})\s*", str(label)) for label in labels]
    if not any(spans):
        first = numbers(table, name, ", the calendar year")
        widths = among(table, ["year_width"])
        return first, first + (numbers(table, find_column(table, widths[0]), least=0) if widths else 1)
    refuse_rows(table, np.array([span is None for span in spans])[codes], name, "Give all years as periods, or none.")
    first, last = np.array([[float(span[1]), float(span[2])] for span in spans if span]).T
    adjoining = np.isin(last[last > first], first).any() or (len(first) == 1 and (last - first)[0] % 5 == 0)
    return first[codes], (last + (not adjoining))[codes]
