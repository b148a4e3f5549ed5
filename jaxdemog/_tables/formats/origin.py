"""Where a table came from, so that a message can name the file and the line."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._core.errors import listing


@dataclass(frozen=True)
class Origin:
    """Where a table came from. It travels in the frame's `attrs`."""

    name: str = "the table"
    unit: str = "row"
    title: str = ""
    decimal: str | None = None
    across: str | None = None  # the column made of what were the names of columns, if a wide table was made long
    guess: str = ""  # where the table was taken to be in its file
    total: float = 0.0  # the sum of a last row of totals, which was left out
    day: str = ""  # the month and day on which a stock was counted, if its dates say
    notes: str = ""


def origin(table: pd.DataFrame) -> Origin:
    return Origin(**table.attrs.get("origin", {}))


def where(table: pd.DataFrame, row: Hashable) -> str:
    """Name the row with this index label, as in "births.csv, line 12"."""
    source = origin(table)
    return f"{source.name}, {source.unit} {row}"


def rows_named(table: pd.DataFrame, rows: np.ndarray) -> str:
    """Name the first few of the rows that are marked, as in "line 4, 9, 12 and 3 more"."""
    return f"{origin(table).unit} {listing(table.index[rows].unique(), 3)}"


def has_origin(table: pd.DataFrame) -> bool:
    """Whether the table has been through `read_table`."""
    return "origin" in table.attrs


def guessed(table: pd.DataFrame) -> str:
    """To end a message that a wrong guess at the layout could have caused."""
    guess = origin(table).guess
    return guess and f" There {guess}; if that is wrong, give header=" + " or separator=" * ("separator" in guess) + "."


def with_origin(table: pd.DataFrame, old: pd.DataFrame, **changes: object) -> pd.DataFrame:
    table.attrs = {"origin": vars(origin(old)) | changes}
    return table
