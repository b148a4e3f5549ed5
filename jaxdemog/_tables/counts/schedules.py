"""Reading the fertility and mortality of one sex or two from a table whose columns say what they hold."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing
from ..formats.origin import origin, where
from .cells import Cells, check_distinct, read_cells
from .grouping import combine
from .joining import age_groups
from .sexes import FEMALE, WORDS

MEN, WOMEN = "men", "women"
CHILDREN = ("births", "daughters", "sons")

_SEXES = {word: WOMEN if sex == FEMALE else MEN for word, sex in WORDS.items()}
# What each name holds, and whether it is a count.
_STEMS = {
    **{name: (name, True) for name in (*CHILDREN, "deaths", "exposure")},
    "livebirths": ("births", True),
    "personyears": ("exposure", True),
    "fertility": ("births", False),
    "asfr": ("births", False),
    "mortality": ("deaths", False),
    "mx": ("deaths", False),
    "survivors": ("survivors", False),
}
_NAME = re.compile(
    rf"(?P<before>male|female)?(?P<stem>{'|'.join(_STEMS)})(?P<rate>rate)?(?P<thousand>per1000)?"
    r"(?:(?P<link>of|to|per)?(?P<parent>men|man|women|woman)|(?P<after>male|female))?"
)


class Column(NamedTuple):
    name: str
    holds: str  # one of CHILDREN, deaths, exposure or survivors
    sex: str | None  # that of the parents, if the name tells
    counted: bool
    scale: float


class Series(NamedTuple):
    """A rate in each row of the table, NaN where there is none. `variances` is None unless it comes from counts."""

    holds: str
    rates: np.ndarray
    variances: np.ndarray | None
    unexposed: np.ndarray  # the rows that have events but no exposure


class Parents(NamedTuple):
    rows: np.ndarray  # whether each row is about this sex
    fertility: Series
    mortality: Series
    own_sex: Series | None = None  # the children of the parents' own sex, where `fertility` holds others


class Schedules(NamedTuple):
    keys: pd.DataFrame
    population: np.ndarray  # of each row
    lo: np.ndarray
    hi: np.ndarray
    parents: dict[str, Parents]


def _plain(name: Hashable) -> str:
    return re.sub(r"[\W_]", "", str(name).casefold())


def _column(name: str) -> Column | None:
    if (match := _NAME.fullmatch(_plain(name))) is None:
        return None
    holds, counted = _STEMS[match["stem"]]
    marked = match["before"] or match["after"]
    if marked and counted and holds in CHILDREN:
        raise InputError(
            f"Column {name!r} may give the sex of the child or of the parent. Name it as in daughters, "
            "births_to_women or daughters_of_men."
        )
    counted &= not (match["rate"] or match["thousand"] or match["link"] == "per")
    return Column(name, holds, _SEXES.get(marked or match["parent"]), counted, 1e-3 if match["thousand"] else 1.0)


def _sexes(cells: Cells, name: str) -> np.ndarray:
    labels = cells.table[name].astype(object)
    codes, distinct = pd.factorize(labels, use_na_sentinel=False)
    sexes = np.array([_SEXES.get(_plain(label), "") for label in distinct])[codes]
    if len(unknown := np.flatnonzero((sexes != MEN) & (sexes != WOMEN))):
        raise InputError(
            f"{cells.place(unknown[0])}: {labels.iloc[unknown[0]]!r} in column {name!r} is not the sex of the parents. "
            "Write male or female, and remove any rows for both together."
        )
    return sexes


def read_schedules(table: pd.DataFrame, by: Sequence[str] | None, age_column: str | None) -> Schedules:
    columns = [column for name in table.columns if (column := _column(name))]
    if not any(column.holds in CHILDREN for column in columns):
        raise InputError(
            f"Found no fertility in {origin(table).name}, which has {listing(table.columns, 40)}. Name the column "
            "births, daughters or sons if it holds counts, and fertility or daughters_rate if it holds rates."
        )
    sex_column = next((name for name in table.columns if _plain(name) == "sex"), None)
    if by is not None and sex_column is not None and "sex" not in map(_plain, by):
        by = [*by, sex_column]
    cells = read_cells(table, [column.name for column in columns], 1, repr(columns[0].name), age_column, by)
    if not cells.has_age or cells.clocks:
        raise InputError(f"{origin(table).name} must be by age alone. Add up its rows over any other clock.")
    size, labels = len(cells.age), {name: labels for name, labels in cells.groups.items() if name != sex_column}
    sexes = np.full(size, "") if sex_column is None else _sexes(cells, sex_column)
    population, rows = combine(labels.values(), size), np.arange(size)
    run = combine([population, sexes], size)
    check_distinct(cells, combine([run, cells.age], size))
    _, age, width = age_groups(cells, cells, rows, rows, run, (-np.inf, np.inf))

    named = {column.sex for column in columns if column.holds in CHILDREN} - {None}
    present = [sex for sex in (MEN, WOMEN) if sex in (named if sex_column is None else set(sexes))]
    if sex_column is None and any(column.sex is None and column.holds in CHILDREN for column in columns):
        present = list(dict.fromkeys([*present, WOMEN]))
    parents = {}
    for sex in present:
        # A name that tells no sex is about the row's sex, or else about women, or about the only parents there are.
        unmarked = sex_column is not None or sex == WOMEN or len(present) == 1
        data = {c: cells.values[:, i] for i, c in enumerate(columns) if c.sex == sex or (c.sex is None and unmarked)}
        of_sex = (sexes == sex) | (sexes == "")
        data = {column: np.where(of_sex, v, np.nan) for column, v in data.items() if not np.isnan(v[of_sex]).all()}
        wanted = "daughters" if (sex == WOMEN) == (len(present) == 1) else "sons"
        fertility = _series(cells, data, sex, [wanted, *(kind for kind in CHILDREN if kind != wanted)])
        alike = "daughters" if sex == WOMEN else "sons"
        apart = fertility.holds != alike and any(column.holds == alike for column in data)
        own_sex = _series(cells, data, sex, [alike]) if apart else None
        parents[sex] = Parents(of_sex, fertility, _series(cells, data, sex, ["deaths", "survivors"]), own_sex)
    first = np.unique(population, return_index=True)[1]
    keys = pd.DataFrame({name: column.array.take(first) for name, column in labels.items()}, index=range(len(first)))
    return Schedules(keys, population, age, np.round(age + width, 9), parents)


def _only(cells: Cells, columns: Sequence[Column]) -> Column:
    if len(columns) > 1:
        names = " and ".join(repr(column.name) for column in columns)
        raise InputError(f"The columns {names} of {origin(cells.table).name} hold the same thing. Keep one.")
    return columns[0]


def _series(cells: Cells, data: dict[Column, np.ndarray], sex: str, kinds: Sequence[str]) -> Series:
    """The first of `kinds` that the table has. Counts come before rates, for they give standard errors."""
    source, exposures = origin(cells.table).name, [column for column in data if column.holds == "exposure"]
    found = [
        [c for c in data if (c.holds, c.counted) == (kind, counted)] for kind in kinds for counted in (True, False)
    ]
    if not (found := [columns for columns in found if columns]):
        names = "deaths and exposure, mortality, or survivors" if "deaths" in kinds else "births or fertility"
        what = "mortality" if "deaths" in kinds else "fertility"
        raise InputError(
            f"Found no {what} of {sex} in {source}, which has {listing(cells.table.columns, 40)}. Add {names}."
        )
    column = _only(cells, next((columns for columns in found if exposures or not columns[0].counted), found[0]))
    values = data[column] * column.scale
    if not column.counted:
        if column.holds != "deaths" and len(high := np.flatnonzero(values > 1)):
            raise InputError(
                f"{where(cells.table, cells.table.index[high[0]])}: column {column.name!r} holds "
                f"{data[column][high[0]]:g}, which is over 1 per person. Divide it, or end its name with _per_1000."
            )
        return Series(column.holds, values, None, np.zeros(len(values), bool))
    if not exposures:
        raise InputError(
            f"Column {column.name!r} of {source} holds counts, but there is no exposure of {sex}. Add a column "
            f"exposure, or if these are rates call it {column.holds}_rate."
        )
    exposure = data[_only(cells, exposures)]
    exposure = np.where(exposure > 0, exposure, np.nan)
    return Series(column.holds, values / exposure, values / exposure**2, (values > 0) & np.isnan(exposure))
