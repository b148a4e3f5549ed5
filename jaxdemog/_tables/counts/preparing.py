"""From tables as they were published to tables with a row for each cell that is wanted."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from ..columns import columns_of_years, find_column
from ..formats.file import File
from ..formats.origin import origin, with_origin
from . import matching
from .age_labels import TOTAL, read_labels
from .databases import says_births, says_deaths
from .options import AgeAt, Options
from .roles import YEARS, age_columns, among, as_list, is_sex, plain
from .sexes import FEMALE, MALE, sex_named
from .stubs import filled_down, selected, unpacked, with_measures_across, with_sections, with_years_for_dates
from .wide import lengthened

_AGE_DEFINITIONS: dict[str, AgeAt] = {"complet|acy": "event", "reach|ardy": "year-end"}
_END = r"end of (the )?year|year.end|31\.? de[cz]|årets (slut|utgang|udgang)|fin d.année|jahresende"
_YEAR_END = re.compile(_END, re.IGNORECASE)
_REACHED = re.compile(
    r"\bage \(?(reached|attained)|attained age|âge atteint|erreicht\w* alter|geburtsjahrmethode|edad alcanzada|"
    rf"età raggiunta|\b(age|âge|alter|ålder|alder)\b( \w+){{0,3}} ({_END})",
    re.IGNORECASE,
)


def prepared(tables: Sequence[pd.DataFrame], files: Sequence[File], options: Options) -> list[pd.DataFrame]:
    named = [*as_list(options.events), *as_list(options.exposure)]
    tables = [with_sections(with_years_for_dates(unpacked(table))) for table in tables]
    tables = [
        table if "" in as_list(file.missing) else filled_down(table) for table, file in zip(tables, files, strict=True)
    ]
    tables = [
        with_measures_across(
            _with_clocks_named(lengthened(table, named, options.age_column), options), named, file.scale is not None
        )
        for table, file in zip(tables, files, strict=True)
    ]
    if len(tables) > 1:
        tables[0] = _with_child_sex(tables[0])

    # A column that is named for all the files must be in one of them.
    for name in (
        *as_list(options.groups),
        *as_list(options.sum_over),
        *(options.select or ()),
        *as_list(options.age_column),
    ):
        if not any(among(table, [name]) for table in tables):
            find_column(tables[0], name)
    for table, file in zip(tables, files, strict=True):
        for name in file.select or ():
            if not among(table, [name]):
                find_column(table, name)
    chosen = [
        selected(table, {**(options.select or {}), **(file.select or {})})
        for table, file in zip(tables, files, strict=True)
    ]
    if len(tables) > 1 and not says_births(tables[0], tables[0].columns):
        _check_sexes(tables, chosen, options)
    return chosen


def _with_clocks_named(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Those under an empty corner: the ages, or the years beside ages across."""
    if origin(table).across == "age":
        clock, found = "year", [] if among(table, YEARS) else columns_of_years(table)
    else:
        clock, found = "age", [] if options.age_column else age_columns(table)
    if len(found) != 1 or not found[0].startswith("Unnamed: "):
        return table
    return with_origin(table.rename(columns={found[0]: clock}), table)


def _sexes_of(table: pd.DataFrame, chosen: pd.DataFrame, options: Options) -> tuple[str, set[str | None]] | None:
    """The column that tells the sexes apart, and those that are left in it. None among them stands for both."""
    for name in (str(name) for name, column in table.items() if column.dtype.kind == "O" and name != "child_sex"):
        labels = table[name].dropna().unique()
        if 1 < len(labels) <= 4 and any(sex_named(x) and (is_sex(x) or plain(name) == "sex") for x in labels):
            left = set(map(sex_named, chosen[name].unique()))
            return name, {None} if len(left) > 1 and among(table.filter([name]), as_list(options.sum_over)) else left
    return None


def _check_sexes(tables: Sequence[pd.DataFrame], chosen: Sequence[pd.DataFrame], options: Options) -> None:
    """The events of one sex need the exposure of that sex, and nothing in a file without sexes says that it is."""
    events, exposure = (_sexes_of(table, rows, options) for table, rows in zip(tables, chosen, strict=True))
    if events is None or events[1] not in ({FEMALE}, {MALE}):
        return
    facts = f"The events are those of {chosen[0][events[0]].iloc[0]!r}, but {origin(tables[1]).name}"
    if exposure is not None and exposure[1] == {None}:
        raise InputError(f"{facts} is taken for both sexes. Select that sex in its column {exposure[0]!r} too.")
    words = re.findall(r"\w+", " ".join([origin(tables[1]).title, *tables[1].columns]))
    labels = [label for _, column in tables[1].items() if column.dtype.kind == "O" for label in column.unique()[:3]]
    told = exposure is not None or among(tables[1], [events[0]]) or any(map(is_sex, [*words, *labels]))
    if not told and among(tables[0].filter([events[0]]), options.select or ()):
        raise InputError(
            f"{facts} does not tell the sexes apart. Give the exposure of that sex, or take the events of both. If it "
            "is of that sex already, select in the events alone: with `File`, or on the command line after events:."
        )


def _with_child_sex(table: pd.DataFrame) -> pd.DataFrame:
    """In births by a parent's age, sex is the child's, and must not be matched with the sex of those at risk."""
    if not (sexes := among(table, ["sex"])) or not (names := age_columns(table)):
        return table
    words = " ".join([origin(table).title, *names]).casefold()
    if not (("mother" in words or "father" in words) and says_births(table, names)):
        groups = read_labels([str(label) for label in table[names[0]].dropna().unique()])
        ages = np.array([group.age for group in groups if group and group.kind < TOTAL])
        if says_deaths(table, table.columns) or not matching.has_sex_of_child(table, ages):
            return table
        remark(
            "whose-sex",
            f"{origin(table).name} is taken for births by the child's sex, by its ages and its ratio of the sexes. "
            'If it is not, name its values, as in labels={"value": "deaths"}.',
        )
    return table.rename(columns={sexes[0]: "child_sex"})


def age_definition(table: pd.DataFrame, age_at: AgeAt, ask: bool = True) -> AgeAt:
    """Eurostat and the Human Fertility Collection say how ages are defined, and may give both ways in one file."""
    for name in among(table, ["agedef"]):
        labels = set(table[name].unique())
        meant = {at for words, at in _AGE_DEFINITIONS.items() if re.search(words, " ".join(map(str, labels)).lower())}
        if len(meant) > 1 or (age_at and meant - {age_at}):
            remedy = (
                f'Keep one kind of age, as in select={{"{name}": "{min(labels)}"}}.'
                if len(meant) > 1
                else f'Those are other ages than you say. Give age_at="{meant.pop()}".'
            )
            raise InputError(f"Column {name!r} of {origin(table).name} has {listing(sorted(labels))}. {remedy}")
        if meant == {"year-end"} and age_at is None:
            remark(
                "age-reached",
                f"By column {name!r} the ages are those reached during the year, so cells begin half a year earlier.",
            )
            return "year-end"
        return age_at
    names = " ".join(age_columns(table)).replace("_", " ")
    if (
        ask
        and age_at is None
        and (hint := _REACHED.search(f"{origin(table).title} {origin(table).notes} {names}") or _YEAR_END.search(names))
    ):
        raise InputError(
            f"{origin(table).name} says {hint[0]!r}, so its ages may be those reached by the end of the year, which "
            'are half a year too high. If so, give age_at="year-end"; if they are ages at the event, age_at="event".'
        )
    return age_at
