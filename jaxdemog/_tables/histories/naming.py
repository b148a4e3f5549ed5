"""The columns that an argument names: one, several side by side, or the parts of dates."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

import pandas as pd

from ..._core.errors import InputError, listing
from ..columns import find_column
from ..formats.origin import origin

Columns = str | Sequence[str]
DateColumns = str | Sequence[str | Sequence[str]]
Slot = tuple[str, ...]  # the column of one value, or those of one date's year, month and perhaps day


def one_date(table: pd.DataFrame, given: Columns) -> Slot:
    return tuple(find_column(table, name) for name in _parts(given))


def slots(table: pd.DataFrame, given: DateColumns) -> list[Slot]:
    """A name, a pattern such as "mardat*", patterns for the parts of dates, or a list of names or of parts."""
    if isinstance(given, str):
        return [(name,) for name in _matching(table, given)]
    if len(given) > 1 and all(isinstance(item, str) and _is_pattern(table, item) for item in given):
        given = [[str(item) for item in given]]
    found: list[Slot] = []
    for item in given:
        parts = [_matching(table, part) for part in _parts(item)]
        check_pairing(table, parts)
        found += zip(*parts, strict=True)
    return found or [(find_column(table, ""),)]


def check_pairing(table: pd.DataFrame, lists: Sequence[Sequence[str]]) -> None:
    if uneven := [names for names in lists if len(names) != len(lists[0])]:
        raise InputError(
            f"In {origin(table).name}, the columns {listing(lists[0])} do not pair with {listing(uneven[0])}. "
            "Give each as many as the other."
        )


def _parts(given: Columns) -> Sequence[str]:
    if not isinstance(given, tuple | list):
        return [given]  # pyright: ignore[reportReturnType]
    if not 1 <= len(given) <= 3 or not all(isinstance(name, str) for name in given) or len(set(given)) < len(given):
        raise InputError(f"Name a date by its column, or by those of its year, month and perhaps day, not {given!r}.")
    return given


def _is_pattern(table: pd.DataFrame, name: str) -> bool:
    return "*" in str(name) and name not in table.columns


def _matching(table: pd.DataFrame, given: str) -> list[str]:
    if not _is_pattern(table, given):
        return [find_column(table, given)]
    matches = [name for name in table.columns if fnmatchcase(name.casefold(), given.casefold())]
    matches.sort(key=lambda name: [int(number) for number in re.findall(r"\d+", name)])
    return matches or [find_column(table, given)]
