"""Tables with years, ages or other labels across the columns, made long."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from ..._core.errors import InputError, listing, remark
from ..columns import numeric_columns
from ..formats.layout import LEVELS
from ..formats.limits import check_shape
from ..formats.numerals import PERIOD, is_mark, looks_numeric
from ..formats.origin import origin, with_origin
from .age_labels import TOTAL, known_form, look_like_ages
from .roles import age_columns, among, are_under_one, is_measure, is_sex, life_table_column, measure_columns, plain

# 1968 and 1950-1955; X1950.1955 from R; 1960 [YR1960] from the World Bank; births1968 from Stata; 1991 Year.
_YEAR_NAME = re.compile(rf"(\D*?)[ _.]*({PERIOD}|\d{{4}}[._ ]\d{{4}})(?:\.0)?\s*(?:[\[(].*[\])]|\*+|([^\d|]*))")
_MEASURE = ""  # among a column's labels, the name of what it holds

Across = dict[str, dict[str, str]]  # for each column that is spread, its label in each new column


def holds_numbers(column: Any) -> bool:
    if column.dtype.kind in "iuf":
        return True
    fields = [str(field) for field in column.dropna().unique()[:50]]
    return column.dtype.kind != "b" and 2 * sum(looks_numeric(text) or is_mark(text) for text in fields) > len(fields)


def _year(name: str) -> tuple[str, str] | None:
    """The year in a name, and the words around it."""
    match = _YEAR_NAME.fullmatch(name)
    return match and (re.sub(r"[–._ ]", "-", match[2]), f"{match[1]} {match[3] or ''}".strip(" _.,:"))


def _years_across(names: Sequence[str]) -> Across:
    """Words that all the names share say nothing, unless they name a measure. Others tell measures apart."""
    found = {name: parsed for name in names if (parsed := _year(name))}
    stems = Counter(stem for _, stem in found.values())
    found = {name: parsed for name, parsed in found.items() if stems[parsed[1]] > 1 or len(plain(parsed[1])) < 2}
    usual = [stem for stem in stems if stems[stem] > 1 and len(plain(stem)) > 1]
    named = len(usual) > 1 or (usual and (is_measure(usual[0]) or is_sex(usual[0])))
    return {
        name: {"year": year, _MEASURE: stem if named and stem in usual else "value"}
        for name, (year, stem) in found.items()
    }


def _ages_across(names: Sequence[str]) -> Across:
    """Names such as "Males 20-24" and "Females 20-24" have two labels."""
    numbered = [name for name in names if re.search(r"\d", name) and not _year(name)]
    parts = [re.split(r"(?=\d)", name, maxsplit=1) for name in numbered]
    stems = [stem for stem, count in Counter(stem for stem, _ in parts).items() if count > 1]
    if len(stems) > 1 and len({rest for _, rest in parts}) < len(parts):
        stem_of = {
            name: max((stem for stem in stems if name.startswith(stem)), key=len, default=None) for name in names
        }
        levels = {name: [stem.strip(" _.,:"), name.removeprefix(stem)] for name, stem in stem_of.items() if stem}
        found = _by_level(levels, True)
        return found if any("age" in labels for labels in found.values()) else {}
    known = [group for name in numbered if (group := known_form(name)) and group.kind < TOTAL]
    if len(known) <= 2 and not (len(numbered) > 2 and look_like_ages(numbered)):
        return {}
    return {name: {"age": name} for name in names if name in numbered or known_form(name)}


def _by_level(parts: dict[str, list[str]], may_be_ages: bool) -> Across:
    """Each level of the names is one of years, of ages, of measures or of other labels."""
    depth = max(map(len, parts.values()))
    parts = {name: levels for name, levels in parts.items() if len(levels) == depth}
    found: Across = {name: {} for name in parts}
    for level in zip(*parts.values(), strict=True):
        labels, taken = list(dict.fromkeys(level)), next(iter(found.values()))
        if all(map(_year, labels)) and "year" not in taken:
            column, level = "year", [parsed[0] for parsed in map(_year, level) if parsed]
        elif may_be_ages and "age" not in taken and (look_like_ages(labels) or all(map(known_form, labels))):
            column = "age"
        elif any(is_measure(label) or life_table_column(label) for label in labels) and _MEASURE not in taken:
            column = _MEASURE
        else:
            column = "sex" if any(map(is_sex, labels)) else "group"
            column += "_2" * (column in taken)
        for name, label in zip(parts, level, strict=True):
            found[name][column] = label
    return found


def _are_plainly_ages(names: Sequence[str]) -> bool:
    labels = list(dict.fromkeys(name.rpartition(LEVELS)[2] for name in names if re.search(r"\d", name)))
    groups = [group for label in labels if (group := known_form(re.sub(r"^[A-Z](?=\d)", "", label)))]
    return len(groups) > 2 and (any(group.width > 1 for group in groups) or groups[-1].age - groups[0].age >= 20)


def _across(table: pd.DataFrame, age_column: str | None) -> Across:
    names = [name for name in table.columns if not name.startswith("Unnamed: ")]
    # Codes and weeks down a column may pass for ages, but not against groups of them across the top.
    coded = all(table[name].dtype.kind == "i" and "age" not in plain(name) for name in age_columns(table))
    may_be_ages = age_column is None and (not age_columns(table) or (coded and _are_plainly_ages(names)))
    if len(layered := {name: name.split(LEVELS) for name in names if LEVELS in name}) > 1:
        return _by_level(layered, may_be_ages)
    years = {} if among(table, ["year"]) else _years_across(names)
    # A column named as an age group is one, however dirty its cells, which are then refused.
    candidates = [name for name in names if holds_numbers(table[name]) or (re.search(r"\d", name) and known_form(name))]
    return years or (_ages_across(candidates) if may_be_ages else {})


def _with_counts_and_rates(table: pd.DataFrame, across: Across) -> Across:
    """Two blocks of columns, of which one holds counts and the other small fractions, are events and their rates."""
    blocks = {labels.get("group") for labels in across.values()}
    if len(blocks) != 2 or None in blocks or any(_MEASURE in labels for labels in across.values()):
        return across
    values = {block: pd.concat([table[name] for name in across if across[name]["group"] == block]) for block in blocks}
    meanings = {block: "rate" if are_under_one(column) else "events" for block, column in values.items()}
    if len(set(meanings.values())) < 2:
        return across
    return {
        name: {key: label for key, label in labels.items() if key != "group"} | {_MEASURE: meanings[labels["group"]]}
        for name, labels in across.items()
    }


def _strays(table: pd.DataFrame, across: Across) -> list[str]:
    """Other columns of numbers among those spread, or beside them, are no labels. They are left out, or refused."""
    names, source = list(table.columns), origin(table).name
    places = [names.index(name) for name in across]
    kinds = listing(name for name in ("age", "year") if name in across[names[places[0]]]) or "label"
    numeric = [
        name for name in names if name not in across and np.any(table[name].notna()) and holds_numbers(table[name])
    ]
    for name in numeric:
        place, numbered = names.index(name), bool(re.search(r"\d", name)) and not name.startswith("Unnamed: ")
        among_them = places[0] < place < places[-1] and not (known_form(name) or name.startswith("Unnamed: "))
        if among_them or (numbered and place in (places[0] - 1, places[-1] + 1) and not is_measure(name)):
            raise InputError(
                f"Column {name!r} of {source} stands among those for each {kinds}, but its name was not understood. "
                f'Say what it means with labels=, or leave it out with labels={{"{name}": ""}}.'
            )
    strays = [
        name
        for name in numeric
        if names.index(name) > places[0] or plain(name) == "total" or _is_sum(table, name, across)
    ]
    if strays:
        remark(
            "columns-left-out",
            f"{source}: left out the column {listing(strays)}, which is not a{'n' * (kinds[0] == 'a')} {kinds}.",
        )
    return strays


def _is_sum(table: pd.DataFrame, name: str, across: Across) -> bool:
    if any(table[column].dtype.kind not in "iuf" for column in (name, *across)):
        return False
    parts = np.nansum(table[list(across)].to_numpy(float), axis=1)
    total = table[name].to_numpy(float)
    return np.allclose(total, parts, rtol=0.02) and (len(total) == 1 or np.ptp(total) > 0 or plain(name) == "tfr")


def lengthened(table: pd.DataFrame, named: Iterable[str], age_column: str | None) -> pd.DataFrame:
    """A row for each cell, if the table has none of the columns `named` and has labels across instead.

    The names of those columns go into columns such as `year` and `age`. Their values go into `value`, or for names
    such as births1968 into `births`. Each row keeps the index of the row that it came from.
    """
    if [name for name in measure_columns(table) if LEVELS not in name and holds_numbers(table[name])] or among(
        table, named
    ):
        return table
    across, source = _with_counts_and_rates(table, _across(table, age_column)), origin(table).name
    new = [name for name in next(iter(across.values()), ()) if name != _MEASURE]
    sources: dict[str, dict[tuple[str, ...], str]] = {}
    for name, labels in across.items():
        key = tuple(labels[column] for column in new)
        if (other := sources.setdefault(labels.get(_MEASURE, "value"), {}).setdefault(key, name)) != name:
            raise InputError(f"The columns {other!r} and {name!r} of {source} are both for {' '.join(key)}.")
    if not new or not {*sources, *new}.isdisjoint(table.columns):
        return table
    strays = _strays(table, across)
    stubs = [name for name in table.columns if name not in across and name not in strays]
    keys = list(dict.fromkeys(key for columns in sources.values() for key in columns))
    check_shape(len(table) * len(keys), len(stubs) + len(new) + len(sources), f"{source}, made long,")

    numbers = dict(zip(across, numeric_columns(table, list(across), flags=True), strict=True))
    rows, blank = np.repeat(np.arange(len(table)), len(keys)), np.full(len(table), np.nan)
    long: dict[str, ExtensionArray | np.ndarray] = {name: table[name].array.take(rows) for name in stubs}
    for name, labels in zip(new, zip(*keys, strict=True), strict=True):
        long[name] = np.tile(np.array(labels, int if all(map(str.isdecimal, labels)) else object), len(table))
    for measure, columns in sources.items():
        long[measure] = np.column_stack([numbers[columns[key]] if key in columns else blank for key in keys]).ravel()
    sums = (
        np.nansum(table[name].to_numpy(float)) for name in strays if new == ["age"] and _is_sum(table, name, across)
    )
    total = float(next(sums, origin(table).total))
    return with_origin(pd.DataFrame(long, table.index[rows]), table, across=new[-1], total=total)
