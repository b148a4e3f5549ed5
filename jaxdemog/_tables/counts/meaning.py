"""What a column of values is, by its numbers: rates, chances of dying, survivors, or parts of total fertility."""

import numpy as np
import pandas as pd

from ..._core.errors import InputError, recording_remarks, remark
from ..formats.origin import origin
from .age_labels import RANGE
from .ages import OPEN_FROM
from .cells import Cells
from .databases import is_database
from .options import Holds, Options
from .rates import stated_unit, subject_of, unit
from .roles import is_measure, life_table_column

_RADIXES = 1, 100, 1000, 10_000, 100_000, 1_000_000
_GREAT_AGE = 105  # at which a true rate may well be 1
_FEWEST_CHILDREN = 0.7  # in a total fertility rate. A smaller total is a sum of rates
_MOST_CHILDREN = 5  # in one age group. Larger values are in another unit
_HIGHEST_RATE = 0.2  # of death, on average from age 70 to 85


def interpreted(cells: Cells, name: str, options: Options) -> tuple[Holds, np.ndarray]:
    """What the values are, and they themselves for one person. The user tells, or the name, or else the numbers."""
    tidy = name == "rate" and "age_width" in cells.table
    holds, in_doubt = options.holds or life_table_column(name), not (options.holds or tidy or is_database(cells.table))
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
    values = cells.values / (options.per or _unit_of_chances(cells, name) or stated_unit(cells, name) or 1.0)
    return ("qx", 1 - values) if holds == "px" else (holds, values)


def _by_numbers(cells: Cells, name: str, per: float | None) -> Holds | None:
    with recording_remarks(silently=True):
        per = per or stated_unit(cells, name) or 1.0
    if are_survivors(cells):
        holds, reason = "lx", "the survivors of a life table, for they fall from a round number"
    elif _unit_of_chances(cells, name):
        holds, reason = "qx", "chances of dying, for they end in certain death"
    elif _are_contributions(cells, per):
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
    if is_measure(name) and cells.age.max() >= _GREAT_AGE:
        return None
    rows = _by_run(cells)
    radix = _radix_of(np.asarray(rows.groupby("run")["value"].last()))
    values = rows["value"].to_numpy()
    return radix if radix and values.max() <= radix and np.median(values) < radix / 2 else None


def _are_contributions(cells: Cells, per: float) -> bool:
    """Whether a row of totals shows that the values of wide groups add up to total fertility as they stand."""
    wide = np.any((cells.kind == RANGE) & (cells.width > 1)) or np.diff(np.unique(cells.age)).min(initial=np.inf) == 5
    if not wide or cells.age.min() < 9 or cells.age.max() >= OPEN_FROM:
        return False
    whole, children = np.nansum(cells.values), np.nan_to_num(cells.values) / per
    plausible = children.max() < _MOST_CHILDREN and children.sum() / (cells.runs().max() + 1) > _FEWEST_CHILDREN
    return bool(plausible and abs(cells.total - whole) < 0.02 * whole)


def _refuse_chances(cells: Cells, rates: np.ndarray, name: str) -> None:
    """The chance of dying within five years is nearly five times the rate."""
    ages, old = np.unique(cells.age[(cells.age >= 70) & (cells.age < 85)]), (cells.age >= 70) & (cells.age < 85)
    if list(ages) != [70, 75, 80] or np.isnan(rates[old]).all() or np.nanmax(rates) > 1:
        return
    if (level := np.nanmean(rates[old])) > _HIGHEST_RATE:
        raise InputError(
            f"{subject_of(cells, name)} are {level:.2f} at ages 70 to 84, too high for death rates. If they are the "
            'chances of dying within each group, give holds="qx"; if they are rates, holds="rates".'
        )
