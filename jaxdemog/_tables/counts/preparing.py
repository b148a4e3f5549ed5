"""From tables as they were published to tables with a row for each cell that is wanted."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from ..columns import find_column
from ..formats.file import File
from ..formats.origin import origin
from . import matching
from .age_labels import TOTAL, read_labels
from .databases import says_births, says_deaths
from .options import AgeAt, Options
from .roles import age_columns, among, as_list
from .stubs import filled_down, selected, unpacked, with_measures_across, with_sections
from .wide import lengthened

_AGE_DEFINITIONS: dict[str, AgeAt] = {"COMPLET": "event", "ACY": "event", "REACH": "year-end", "ARDY": "year-end"}


def prepared(tables: Sequence[pd.DataFrame], files: Sequence[File], options: Options) -> list[pd.DataFrame]:
    named = [*as_list(options.events), *as_list(options.exposure)]
    tables = [with_sections(unpacked(table)) for table in tables]
    tables = [
        table if "" in as_list(file.missing) else filled_down(table) for table, file in zip(tables, files, strict=True)
    ]
    tables = [
        with_measures_across(lengthened(table, named, options.age_column), named, file.scale is not None)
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
    return [
        selected(table, {**(options.select or {}), **(file.select or {})})
        for table, file in zip(tables, files, strict=True)
    ]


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


def age_definition(table: pd.DataFrame, age_at: AgeAt) -> AgeAt:
    """Eurostat and the Human Fertility Collection say how ages are defined, and may give both ways in one file."""
    for name in among(table, ["agedef"]):
        labels = set(table[name].unique())
        meant = {_AGE_DEFINITIONS[label] for label in labels if label in _AGE_DEFINITIONS}
        if len(meant) > 1 or (age_at and meant - {age_at}):
            raise InputError(
                f"Column {name!r} of {origin(table).name} has {listing(sorted(labels))}. Keep one kind of age, as in "
                f'select={{"{name}": "{min(labels)}"}}. Ages reached in the year go with age_at="year-end".'
            )
        if meant == {"year-end"} and age_at is None:
            remark(
                "age-reached",
                f"By column {name!r} the ages are those reached during the year, so cells begin half a year earlier.",
            )
            return "year-end"
    return age_at
