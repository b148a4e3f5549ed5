"""What titles say about a file's contents, above all those of the Human Fertility and Mortality Databases."""

import re
from collections.abc import Iterable
from pathlib import PurePath

import pandas as pd

from ..._core.errors import InputError
from ..formats.origin import origin

_WANTED = "birthsRR with exposRR, or Deaths_1x1 with Exposures_1x1"
_REFUSED = {
    r"fertility tables?|total fertility|mean ages?|life expectancy|cumulative": "measures, not counts or rates by age",
    r"triangle": "Lexis triangles, not age squares",
    r"vertical parallelogram|\bARDY\b": "ages reached during the year, not age squares",
}
_RATES = re.compile(r"\brates?\b|\btaux\b|\btasas?\b|life tables?|\bper (1[\d ,.]*0|thousand)\b|‰", re.I)
_STOCK = re.compile(r"population|\bstock\b|residents|inhabitants|folkmängd|bevölkerung", re.I)
_ON_A_DAY = re.compile(
    r"\b0?1(st)?\.? jan|jan(uary)? 1\b|\b31(st)?\.? de[cz]|dec(ember)? 31|year[- ]end|end of (the )?year", re.I
)
_OVER_A_YEAR = re.compile(r"\bmean\b|average|mid[- ]?year|exposure|person[- ]years|\b1(st)? july|30(th)? june", re.I)
_NET_MIGRATION = re.compile(r"\bnet\W*(\w+ )?(im)?migra|^migra(tion|nts)\b|\bmigra(tion|nts)$", re.I)
_ROLES = {"exposure": r"\bexposure\b", "events": r"\b(births|deaths)\b"}
_SUBJECT = re.compile(r"(?:(.*?),\s*)??(?:live births|births|deaths|female (?:population )?exposure|exposure)", re.I)


def _title(table: pd.DataFrame) -> str:
    """The title, if it is one of the databases'. Anyone else's may mention anything."""
    title, stamp, _ = origin(table).title.casefold().partition("last modified")
    return origin(table).title[: len(title)] if stamp else ""


def is_database(table: pd.DataFrame) -> bool:
    return bool(_title(table))


def says_rates(table: pd.DataFrame) -> bool:
    return bool(_RATES.search(origin(table).title))


def says_deaths(table: pd.DataFrame, columns: Iterable[str]) -> bool:
    return bool(re.search("death|mortality", " ".join([origin(table).title, *columns]), re.I))


def says_births(table: pd.DataFrame, columns: Iterable[str]) -> bool:
    """Whether the title or the names of these columns show that the events are births."""
    words = " ".join([origin(table).title, *columns]).replace("_", " ")
    return bool(re.search(r"births|mother|father|maternal|child sex", words, re.I)) and not re.search(
        "death", words, re.I
    )


def says_net_migration(table: pd.DataFrame, column: str) -> bool:
    """Whether the column's name, the title or the file's name shows that its values are the balance of moves."""
    words = f"{PurePath(origin(table).name).stem} {origin(table).title} {column}".replace("_", " ")
    return bool(_NET_MIGRATION.search(words)) and not re.search("population|stock", column, re.I)


def check_column(table: pd.DataFrame, role: str, column: str, *, named: bool) -> None:
    """Refuse a column that a title shows not to be `role`. Its being `named` for that role overrules a mere hint."""
    source = origin(table)
    words = f"{source.title} {column}".replace("_", " ")
    if says_rates(table) and not named:
        raise InputError(
            f"{source.name} holds rates, by its title. Give it alone, or if it holds counts, name their column "
            f'with {role}="{column}".'
        )
    stock = (_STOCK.search(words) and not _OVER_A_YEAR.search(words)) or source.day in ("12-31", "01-01")
    if role == "exposure" and stock and (not named or _ON_A_DAY.search(words) or "population size" in words.casefold()):
        raise InputError(
            f"{source.name} seems to hold a population on one day, not exposure. Say when it was counted: "
            'stock="end" for 31 December, stock="start" for 1 January, or stock="mid" for a mid-year or mean count.'
        )
    if role == "events" and _STOCK.match(source.title) and not named and not re.search("births|deaths", words, re.I):
        raise InputError(
            f"{source.name} holds a population, by its title. Give the events first, or if it does hold events, "
            f'name their column with events="{column}".'
        )


def check_title(table: pd.DataFrame, role: str) -> None:
    """Refuse a database file that does not hold `role` ("events", "exposure" or "rates") by age in completed years."""
    title, name = _title(table), origin(table).name
    for pattern, contents in _REFUSED.items():
        if re.search(pattern, title, re.I):
            raise InputError(f"{name} holds {contents}, by its title. Give files such as {_WANTED}.")
    if title and {"year", "cohort"} <= {column.casefold() for column in table.columns}:
        raise InputError(f"{name} is split by both year and cohort, not into age squares. Give {_WANTED}.")
    if title and says_rates(table):
        if role != "rates":
            raise InputError(f"{name} holds rates, by its title. Give it alone, or give files such as {_WANTED}.")
        return
    held = next((held for held, pattern in _ROLES.items() if re.search(pattern, title, re.I)), role)
    if held != role:
        raise InputError(f"{name} holds {held}, by its title, not {role}. Give the events first, then the exposure.")


def check_pair(events: pd.DataFrame, exposure: pd.DataFrame) -> None:
    """Refuse two database files about different countries, or one by period and one by cohort."""
    titles = [_title(events), _title(exposure)]
    if not all(titles):
        return
    names = f"{origin(events).name} and {origin(exposure).name}"
    first, second = (re.findall(r"\w+", match[1] or "") if (match := _SUBJECT.match(t)) else [] for t in titles)
    if first and second and first != second:
        raise InputError(
            f"{names} are for {' '.join(first)} and {' '.join(second)}. "
            "Give the files of one population, or if these are the same, make their titles agree."
        )
    if len({"cohort" in title.casefold() for title in titles}) > 1:
        raise InputError(f"Of {names}, one is by period and one by cohort. Give two files of the same kind.")
