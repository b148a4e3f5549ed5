"""What a column of values is, by its numbers: rates, chances of dying, survivors, or parts of total fertility."""

from typing import Literal

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, recording_remarks, remark
from ..formats.origin import origin
from .ages import OPEN_FROM
from .cells import Cells
from .databases import is_database
from .options import Holds, Options
from .rates import captions, stated_unit, subject_of, unit
from .roles import is_measure, is_rate, life_table_column

_RADIXES = 1, 100, 1000, 10_000, 100_000, 1_000_000
_GREAT_AGE = 100  # at which a true rate may well be 1
_FEWEST_CHILDREN = 0.7  # in a total fertility rate. A smaller total is a sum of rates
_MOST_CHILDREN = 5  # in one age group. Larger values are in another unit
_HIGHEST_FERTILITY = 0.42  # in a year, of all women in one age group
_HIGH_RATE, _HIGHEST_RATE = 0.07, 0.2  # of death, on average from age 70 to 85
_OLD_OVER_INFANTS = 25  # a ratio of rates that populations with such high ones seldom reach
_LIKE = 0.4, 2.2  # totals over their parts, if some are missing or given twice. Over rates they are 5 or 1/7
_MOST_INDICATORS = 20


def interpreted(cells: Cells, name: str, options: Options) -> tuple[Holds, np.ndarray]:
    """What the values are, and they themselves for one person. The user tells, or the name, or else the numbers."""
    tidy = name == "rate" and "age_width" in cells.table
    in_doubt = not (options.holds or tidy or is_database(cells.table))
    names = [name, *captions(cells)] if in_doubt and not is_measure(name) else [name]
    holds: Holds | Literal["px"] | None = options.holds
    for text in names:
        holds = holds or life_table_column(text)
    if in_doubt:
        check_one_indicator(cells, refuse=options.per is None)
    if in_doubt and holds is None:
        holds = _by_numbers(cells, name, options.per)
    elif in_doubt and holds != "lx" and options.events is None and 0 < cells.age.min() <= cells.age.max() < OPEN_FROM:
        raise InputError(
            f"Column {name!r} of {origin(cells.table).name} holds probabilities. Give rates or counts. If they are "
            'those of dying, give holds="qx".'
        )
    if holds == "lx":
        return holds, cells.values
    if holds in (None, "rates"):
        rates = cells.values / (options.per or unit(cells, name, cells.runs(), tidy=tidy))
        if in_doubt:
            _refuse_chances(cells, rates[:, 0], name)
        return "rates", rates
    values = cells.values / (options.per or _unit_of_chances(cells, name) or stated_unit(cells, name, "people") or 1.0)
    return ("qx", 1 - values) if holds == "px" else (holds, values)


def _by_numbers(cells: Cells, name: str, per: float | None) -> Holds | None:
    with recording_remarks(silently=True):
        per = per or stated_unit(cells, name) or 1.0
    if are_survivors(cells):
        holds, reason = "lx", "the survivors of a life table, for they fall from a round number"
    elif _unit_of_chances(cells, name):
        holds, reason = "qx", "chances of dying, for they end in certain death"
    elif _are_contributions(cells, per, name):
        holds, reason = "contributions", "the births per woman in each whole group, for they add up to their total"
    else:
        return None
    remark("meaning", f'{subject_of(cells, name)} are read as {reason}. If they are rates, give holds="rates".')
    return holds


def _by_run(cells: Cells) -> pd.DataFrame:
    """The known values, in order of age."""
    rows = pd.DataFrame({"run": cells.runs(), "age": cells.age, "value": cells.values[:, 0]}).dropna()
    return rows.sort_values(["run", "age"])


def _radix_of(values: np.ndarray) -> float | None:
    """The power of ten that nearly all of them are."""
    return next((radix for radix in _RADIXES if len(values) and np.mean(values == radix) > 0.9), None)


def are_survivors(cells: Cells) -> bool:
    """They begin with a round number, never rise, and are nearly all gone in old age."""
    if cells.values.shape[1] > 1 or not cells.has_age or cells.age.max() < 80 or len(np.unique(cells.age)) < 10:
        return False
    runs = _by_run(cells).groupby("run")["value"]
    radix = _radix_of(np.asarray(runs.first()))
    return bool(radix and not np.any(runs.diff() > 0) and np.all(np.asarray(runs.last()) < 0.8 * radix))


def _unit_of_chances(cells: Cells, name: str) -> float | None:
    """The value with which chances of dying end, if these are such: it is that of certain death."""
    if cells.values.shape[1] > 1 or not cells.has_age or cells.age.max() < OPEN_FROM:
        return None
    if is_measure(name) and cells.age.max() >= _GREAT_AGE + 2 * (_usual_width(cells) - 1):
        return None
    rows = _by_run(cells)
    radix = _radix_of(np.asarray(rows.groupby("run")["value"].last()))
    values = rows["value"].to_numpy()
    return radix if radix and values.max() <= radix and np.median(values) < radix / 2 else None


def _usual_width(cells: Cells) -> float:
    steps = np.diff(np.unique(cells.age))
    return float(np.median(steps)) if len(steps) else 1.0


def _are_contributions(cells: Cells, per: float, name: str) -> bool:
    """Whether a total shows that the values of wide groups add up to total fertility as they stand."""
    if _usual_width(cells) == 1 or cells.age.min() < 9 or cells.age.max() >= OPEN_FROM:
        return False
    whole, children = np.nansum(cells.values), np.nan_to_num(cells.values) / per
    plausible = children.max() < _MOST_CHILDREN and children.sum() / (cells.runs().max() + 1) > _FEWEST_CHILDREN
    summed_rates = is_measure(name) and children.max() < _HIGHEST_FERTILITY
    return bool(plausible and not summed_rates and _LIKE[0] < cells.total / whole < _LIKE[1])


def _refuse_chances(cells: Cells, rates: np.ndarray, name: str) -> None:
    """The chance of dying within five years is nearly five times the rate, but an infant's is not."""
    old = (cells.age >= 70) & (cells.age < 85)
    if list(np.unique(cells.age[old])) != [70, 75, 80] or np.isnan(rates[old]).all() or np.nanmax(rates) > 1:
        return
    level, infants = np.nanmean(rates[old]), pd.Series(rates[cells.age == 0]).mean()
    facts = f"{subject_of(cells, name)} are {level:.2f} at ages 70 to 84"
    remedy = 'If they are the chances of dying within each group, give holds="qx"; if they are rates, holds="rates".'
    if level > _HIGHEST_RATE:
        raise InputError(f"{facts}, too high for death rates. {remedy}")
    if level > max(_HIGH_RATE, _OLD_OVER_INFANTS * infants) and not np.isnan(infants) and not is_measure(name):
        remark("meaning", f"{facts}, which is high for death rates where so few infants die. {remedy}")


def check_one_indicator(cells: Cells, *, refuse: bool) -> None:
    """A whole life table may have its columns one below another. Its survivors give it away."""
    for name, column in cells.groups.items():
        if column.dtype != "category" or not 1 < len(labels := list(column.dropna().unique())) <= _MOST_INDICATORS:
            continue
        survivors = [label for label in labels if are_survivors(cells.take(np.flatnonzero(column == label)))]
        if len(survivors) == 1:
            best = [label for label in labels if is_rate(label) and not life_table_column(label)] or survivors
            text = (
                f"Column {name!r} of {origin(cells.table).name} has several indicators of a life table: "
                f'{listing(labels)}. Keep one, as in select={{"{name}": "{best[0]}"}}.'
            )
            if refuse:
                raise InputError(text)
            remark("meaning", text)
