"""Tables with years or ages across the columns, made long; and the choice of rows."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from ..columns import as_text, numeric_columns
from ..formats.grid import PERIOD
from ..formats.limits import check_shape
from ..formats.numerals import pc, typed_columns
from ..formats.origin import origin, where
from ..formats.text import PACKED
from ..labels import label
from .ages import TOTAL, parse_label
from .roles import age_columns, among, measure_columns, plain

# 1968 and 1950-1955; X1950.1955 from R; 1960 [YR1960] from the World Bank; births1968 from Stata.
_YEAR_NAME = re.compile(rf"(?:(\D*?)[ _.]*)({PERIOD}|\d{{4}}[._ ]\d{{4}})(?:\.0)?(?:\s*(?:[\[(].*[\])]|\*+))?")
_NO_STEM = {"", "x", "y", "yr", "year", "v"}


def _with_origin(table: pd.DataFrame, old: pd.DataFrame, **changes: Any) -> pd.DataFrame:
    table.attrs = {"origin": vars(origin(old)) | changes}
    return table


def unpacked(table: pd.DataFrame) -> pd.DataFrame:
    """Give each of the labels that Eurostat packs into one field a column of its own."""
    packed = next(filter(PACKED.fullmatch, table.columns), None)
    if packed is None:
        return table
    names, parts = packed.partition("\\")[0].split(","), pc.split_pattern(as_text(table[packed]), ",")
    if (bad := np.asarray(pc.list_value_length(parts)) != len(names)).any():
        raise InputError(f"{where(table, table.index[bad.argmax()])}: give one label for each of {listing(names)}.")
    texts = {name: pc.utf8_trim_whitespace(pc.list_element(parts, i)) for i, name in enumerate(names)}
    labels = pd.DataFrame(typed_columns(texts, ".", str), table.index)
    rest = {str(name): column.array for name, column in table.items() if name != packed}
    return _with_origin(labels.assign(**rest), table, decimal=origin(table).decimal or ".")


def _years_across(table: pd.DataFrame) -> dict[str, dict[str, str]]:
    """For each measure, its column for each year."""
    found: dict[str, dict[str, str]] = {}
    for name in table.columns:
        if match := _YEAR_NAME.fullmatch(name):
            stem, year = "value" if plain(match[1]) in _NO_STEM else match[1], re.sub(r"[–._ ]", "-", match[2])
            if (other := found.setdefault(stem, {}).setdefault(year, name)) != name:
                raise InputError(f"The columns {other!r} and {name!r} of {origin(table).name} are both for {year}.")
    return {stem: years for stem, years in found.items() if stem == "value" or len(years) > 1}


def _ages_across(table: pd.DataFrame) -> dict[str, dict[str, str]]:
    kinds = {name: parsed[0] for name in table.columns if (parsed := parse_label(name))}
    return {"value": {name: name for name in kinds}} if sum(kind < TOTAL for kind in kinds.values()) > 2 else {}


def lengthened(table: pd.DataFrame, named: Iterable[str], age_column: str | None) -> pd.DataFrame:
    """A row for each cell, if the table has none of the columns `named` and has years or ages across instead.

    The names of those columns go into a column `year` or `age`. Their values go into `value`, or for names such as
    births1968 into `births`. Each row keeps the index of the row that it came from.
    """
    if measure_columns(table) or among(table, named):
        return table
    across, measures = "year", {} if among(table, ["year"]) else _years_across(table)
    if not measures and age_column is None and not age_columns(table):
        across, measures = "age", _ages_across(table)
    spread = [name for columns in measures.values() for name in columns.values()]
    if not measures or not measures.keys().isdisjoint(table.columns):
        return table
    if totals := [name for name in among(table, ["total"]) if name not in spread]:
        remark(f"{origin(table).name}: left out the column {totals[0]}, which is not a year.")
    keys = list(dict.fromkeys(key for columns in measures.values() for key in columns))
    labels = [name for name in table.columns if name not in {*spread, *totals}]
    check_shape(len(table) * len(keys), len(labels) + 1 + len(measures), f"{origin(table).name}, made long,")

    numbers = dict(zip(spread, numeric_columns(table, spread, flags=True), strict=True))
    rows, blank = np.repeat(np.arange(len(table)), len(keys)), np.full(len(table), np.nan)
    long: dict[str, Any] = {name: table[name].array.take(rows) for name in labels}
    long[across] = np.tile(np.array(keys, int if all(map(str.isdecimal, keys)) else object), len(table))
    for stem, columns in measures.items():
        long[stem] = np.column_stack([numbers[columns[key]] if key in columns else blank for key in keys]).ravel()
    return _with_origin(pd.DataFrame(long, table.index[rows]), table, across=across)


def selected(table: pd.DataFrame, select: Mapping[str, Any]) -> pd.DataFrame:
    """The rows that have the wanted labels, in those of the columns that this table has."""
    for name, wanted in select.items():
        for column in among(table, [name]):
            codes, labels = pd.factorize(table[column])
            folded = [label(value).casefold() for value in labels]
            values = wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
            asked = {label(value).casefold(): value for value in values}
            if absent := [repr(value) for text, value in asked.items() if text not in folded] or ["nothing"] * (
                not asked
            ):
                raise InputError(
                    f"select= asks for {listing(absent)} in column {column!r} of {origin(table).name}, "
                    f"which has {listing(labels, 20)}."
                )
            table = table.loc[np.append([text in asked for text in folded], False)[codes]]
    return table
