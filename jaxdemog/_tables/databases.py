"""What the titles of the Human Fertility and Mortality Databases' files say about their contents."""

import re

import pandas as pd

from .._errors import InputError
from .files import origin

ORDERS = ("B1", "B2", "B3", "B4", "B5p")
PARITIES = ("E0x", "E1x", "E2x", "E3x", "E4px")

_WANTED = "birthsRR with exposRR, or Deaths_1x1 with Exposures_1x1"
_REFUSED = {
    r"\brates?\b|life tables?|fertility tables?|mean ages?|life expectancy": "rates or measures, not counts",
    r"population size": "a population on one day, not exposure",
    r"triangle": "Lexis triangles, not age squares",
    r"vertical parallelogram|\bARDY\b": "ages reached during the year, not age squares",
}
_ROLES = {"exposure": r"\bexposure\b", "events": r"\b(births|deaths)\b"}
_SUBJECT = re.compile(r"(?:(.*?),\s*)??(?:live births|births|deaths|female (?:population )?exposure|exposure)", re.I)


def _title(table: pd.DataFrame) -> str:
    """The title, if it is one of the databases'. Anyone else's may mention anything."""
    title, stamp, _ = origin(table).title.casefold().partition("last modified")
    return origin(table).title[: len(title)] if stamp else ""


def check_title(table: pd.DataFrame, role: str) -> None:
    """Refuse a database file that does not hold `role` ("events" or "exposure") by age in completed years."""
    title, name = _title(table), origin(table).name
    for pattern, contents in _REFUSED.items():
        if re.search(pattern, title, re.I):
            raise InputError(f"{name} holds {contents}, by its title. Give files such as {_WANTED}.")
    if title and {"year", "cohort"} <= {column.casefold() for column in table.columns}:
        raise InputError(f"{name} is split by both year and cohort, not into age squares. Give {_WANTED}.")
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
