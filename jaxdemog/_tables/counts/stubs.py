"""The labels at the left of a table: packed ones, sections, merged cells, measures, and a choice of rows."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from ..columns import as_text, numeric_columns
from ..formats.layout import LEVELS
from ..formats.numerals import PERIOD, pc, typed_columns
from ..formats.origin import origin, where, with_origin
from ..formats.text import PACKED
from ..labels import label, spellings
from .grouping import combine, follows_from
from .roles import YEARS, among, is_count, is_measure, measure_columns, plain, unnamed_values
from .units import multiples

_CODE_AND_LABEL = re.compile(r"([\w.+-]+): ?\S.*")
_MOST_MEASURES = 200  # a column with more labels than this is not one of measures


def unpacked(table: pd.DataFrame) -> pd.DataFrame:
    """Give each of the labels that Eurostat packs into one field a column of its own."""
    packed = next(filter(PACKED.fullmatch, table.columns), None)
    if packed is None:
        return _without_sdmx_labels(table)
    names, parts = packed.partition("\\")[0].split(","), pc.split_pattern(as_text(table[packed]), ",")
    if (bad := np.asarray(pc.list_value_length(parts)) != len(names)).any():
        raise InputError(f"{where(table, table.index[bad.argmax()])}: give one label for each of {listing(names)}.")
    texts = {name: pc.utf8_trim_whitespace(pc.list_element(parts, i)) for i, name in enumerate(names)}
    labels = pd.DataFrame(typed_columns(texts, ".", str), table.index)
    rest = {str(name): column.array for name, column in table.items() if name != packed}
    return with_origin(labels.assign(**rest), table, decimal=origin(table).decimal or ".")


def _without_sdmx_labels(table: pd.DataFrame) -> pd.DataFrame:
    """SDMX may write a code and its label in one field, as in "Y20:20 years". The code is kept."""
    names = {name: match[1] if (match := _CODE_AND_LABEL.fullmatch(name)) else name for name in table.columns}
    if "OBS_VALUE" not in names.values() or len(set(names.values())) < len(names):
        return table
    codes = {}
    for name, column in table.items():
        labels = column.dropna().unique() if column.dtype.kind == "O" else []
        if len(labels) and all(_CODE_AND_LABEL.fullmatch(str(text)) for text in labels):
            codes[name] = pc.replace_substring_regex(as_text(column), ":.*", "")
    return with_origin(table.assign(**typed_columns(codes, ".", str)).rename(columns=names), table)


def with_years_for_dates(table: pd.DataFrame) -> pd.DataFrame:
    """Dates that fall on one day of each year, across the columns or down one, become their years."""
    across = {name: date for name in table.columns if (date := _date_in(name.rpartition(LEVELS)[2]))}
    if len({day for _, day in across.values()}) == 1:
        years = {name: str(year) for name, (year, _) in across.items()}
        if len(set(years.values())) < len(years):  # the captions above them tell them apart
            years = {name: f"{name.rpartition(LEVELS)[0]}{LEVELS}{year}" for name, year in years.items()}
        if not (renamed := table.rename(columns=years)).columns.is_unique:
            raise InputError(f"{origin(table).name} has two columns for one year. Leave one out, with labels=.")
        return with_origin(renamed, table, day=next(iter(across.values()))[1])
    for name, column in table.items() if not among(table, YEARS - {"time"}) else ():
        if column.dtype.kind in "OM" and _date_in(str(column.iloc[0])):
            dates = {label: _date_in(str(label)) for label in column.unique()}
            if all(dates.values()) and len(days := {date[1] for date in dates.values() if date}) == 1:
                years = column.map({label: date[0] for label, date in dates.items() if date}).astype(int)
                return with_origin(
                    table.drop(columns=among(table.filter([name]), ["time"])).assign(year=years), table, day=days.pop()
                )
    return table


def _date_in(text: str) -> tuple[int, str] | None:
    """The year of a date, and its month and day."""
    if match := re.fullmatch(r"(\d{4})-(\d\d)-(\d\d)(?:[ T]00:00:00)?", text):
        return int(match[1]), f"{match[2]}-{match[3]}"
    if match := re.fullmatch(r"(\d{4})[QK]1", text):  # as Statistics Denmark dates its stocks
        return int(match[1]), "01-01"
    if match := re.fullmatch(r"(\d\d?)[./-](\d\d?)[./-](\d{4})", text):
        first, second = int(match[1]), int(match[2])
        day, month = (second, first) if second > 12 or (first, second) == (7, 1) else (first, second)
        return int(match[3]), f"{month:02}-{day:02}"
    if match := re.fullmatch(
        r"(1|31)\.? (?:de )?(jan|ene|gen|de[cz]|déc|dic)\w*\.? (?:de )?(\d{4})", text, re.IGNORECASE
    ):
        return int(match[3]), f"{'01' if match[2][0].lower() in 'jeg' else '12'}-{int(match[1]):02}"
    return None


def _is_blank(column: Any) -> np.ndarray:
    return column.isna().to_numpy()


def with_sections(table: pd.DataFrame) -> pd.DataFrame:
    """Carry the title of each section down its rows. A table has sections if it begins with such a title."""
    if table.iloc[:1].notna().to_numpy().sum() != 1 or len(table) < 2 or origin(table).guess == "":
        return table
    filled = table.notna().to_numpy()
    place = filled.argmax(axis=1)
    titles = (filled.sum(axis=1) == 1) & ~filled[:, -1]
    labelled, candidates = filled[~titles].any(axis=0), titles.copy()
    for i in np.flatnonzero(titles):  # an age or a year with no values is no title
        text = table.iat[i, place[i]]
        titles[i] = not labelled[place[i]] or (
            isinstance(text, str) and _is_title(text, table.iloc[~candidates, place[i]])
        )
    if not titles[0] or titles.all():
        return table
    sections = {}
    for j in np.unique(place[titles]):
        name, rows = table.columns[j], titles & (place == j)
        sections["section" if filled[~titles, j].any() else name] = _retyped(table[name].where(rows).ffill()[~titles])
    rest: Any = table.loc[~titles].drop(columns=list(sections), errors="ignore")
    rest = rest.assign(**{name: _retyped(column) for name, column in rest.items() if column.dtype.kind == "O"})
    return with_origin(pd.concat([pd.DataFrame(sections), rest], axis=1), table)


def _is_title(text: str, labels: pd.Series) -> bool:
    """It has no number, or is a year among labels that are none."""
    is_year = re.compile(PERIOD).fullmatch
    return not re.search(r"\d", text) or bool(
        is_year(text) and not any(is_year(str(value)) for value in labels.unique())
    )


def _retyped(column: Any) -> pd.Series:
    """Titles made text of a column of years or ages."""
    return column.astype(int) if all(str(value).isdecimal() for value in column.unique()) else column


def filled_down(table: pd.DataFrame) -> pd.DataFrame:
    """Under a merged cell a label is written once. Such a column is at the left, and has no label twice running."""
    for name in table.columns[:-2] if origin(table).guess else ():
        column: Any = table[name]
        blank = _is_blank(column)
        if not blank.any() or blank[0]:
            if column.dtype.kind == "f" and not blank.all():
                break
            continue
        written = column[~blank].to_numpy()
        if 2 * blank.sum() < len(table) or np.any(written[1:] == written[:-1]) or is_measure(name):
            break
        remark(
            "blanks-filled",
            f"{origin(table).name}: took each blank in column {name!r} to repeat the label above it. "
            'If they are missing, give missing="".',
        )
        table = table.assign(**{name: column.ffill()})
    return table


def with_measures_across(table: pd.DataFrame, named: Sequence[str], scaled: bool) -> pd.DataFrame:
    """If events and exposure are rows, give each a column. They are the labels `named`, or else have usual names.

    Each may have a multiple of its own, which is applied here unless the user has `scaled` the file.
    """
    wanted, values = [name for name in named if not among(table, [name])], unnamed_values(table)
    if len(values) != 1 or (not wanted and (named or measure_columns(table))):
        return table
    for name in table.columns:
        labels = [] if table[name].dtype.kind != "O" else list(table[name].dropna().unique()[:_MOST_MEASURES])
        chosen = [text for text in labels if (plain(text) in map(plain, wanted) if wanted else is_count(str(text)))]
        if len(chosen) >= (len(wanted) or 2):
            rows: pd.DataFrame = table.loc[table[name].isin(chosen)]
            if not scaled and (found := multiples(rows)) is not None:
                numbers = numeric_columns(rows, values, flags=True)[0] * found[1]
                rows = rows.drop(columns=found[0]).assign(**{values[0]: numbers})
            return _pivoted(rows, name, values[0])
    return table


def _pivoted(table: pd.DataFrame, measure: str, value: str) -> pd.DataFrame:
    """Columns that describe the measure or the value, such as a unit or a flag, are dropped."""
    kinds, labels = pd.factorize(table[measure])
    stubs = [name for name in table.columns if name not in (measure, value) and not _is_blank(table[name]).any()]
    stubs = [
        name
        for name in stubs
        if len(labels) == 1 or len(table[name].unique()) == 1 or not follows_from(table[name], kinds)
    ]
    cell = combine((table[name] for name in stubs), len(table))
    if (again := pd.Index(cell * len(labels) + kinds).duplicated()).any():
        raise InputError(
            f"{where(table, table.index[again.argmax()])}: an earlier row has the same labels. Remove one."
        )
    wide: pd.DataFrame = table[stubs].iloc[np.unique(cell, return_index=True)[1]]
    for kind, name in enumerate(labels):
        values = pd.Series(table[value].array[kinds == kind], cell[kinds == kind])
        wide = wide.assign(**{str(name): values.reindex(range(len(wide))).array})
    return with_origin(wide, table)


def _rejoined(values: list[Any], labels: Iterable[object]) -> list[Any]:
    """A command line cuts a label at its commas."""
    whole = ",".join(map(str, values))
    return next(([text] for text in labels if len(values) > 1 and re.sub(", ", ",", str(text)) == whole), values)


def selected(table: pd.DataFrame, select: Mapping[str, object]) -> pd.DataFrame:
    """The rows that have the wanted labels, in those of the columns that this table has."""
    for name, wanted in select.items():
        for column in [name] if name in table.columns else among(table, [name])[:1]:
            codes, labels = pd.factorize(table[column])
            folded = [{text.casefold() for text in spellings(value)} for value in labels]
            values = wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
            values = _rejoined(list(values), labels)
            asked = {label(value).casefold(): value for value in values}
            absent = [repr(value) for text, value in asked.items() if not any(text in each for each in folded)]
            if absent or not asked:
                raise InputError(
                    f"select= asks for {listing(absent) or 'nothing'} in column {column!r} of {origin(table).name}, "
                    f"which has {listing(labels, 20)}."
                )
            table = table.loc[np.append([not each.isdisjoint(asked) for each in folded], False)[codes]]
    return table
