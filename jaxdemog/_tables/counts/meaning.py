"""What a column of values is, by its numbers: rates, chances of dying, survivors, or parts of total fertility."""

from typing import Literal

import numpy as np
import pandas as pd

from ..._core.errors import InputError, remark
from ..formats.origin import origin
from .age_labels import RANGE
from .ages import OPEN_FROM
from .cells import Cells
from .rates import subject_of
from .roles import is_measure

Holds = Literal["rates", "qx", "lx", "contributions"]

_RADIXES = 1, 100, 1000, 10_000, 100_000, 1_000_000
_GREAT_AGE = 105  # at which a true rate may well be 1
_FEWEST_CHILDREN = 0.7  # in a total fertility rate. A smaller total is a sum of rates
_HIGHEST_RATE = 0.2  # of death, on average from age 70 to 85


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


def unit_of_chances(cells: Cells, name: str) -> float | None:
    """The value with which chances of dying end, if these are such: it is that of certain death."""
    if cells.values.shape[1] > 1 or not cells.has_age or cells.age.max() < OPEN_FROM:
        return None
    if is_measure(name) and cells.age.max() >= _GREAT_AGE:
        return None
    rows = _by_run(cells)
    radix = _radix_of(np.asarray(rows.groupby("run")["value"].last()))
    values = rows["value"].to_numpy()
    return radix if radix and values.max() <= radix and np.median(values) < radix / 2 else None


def are_contributions(cells: Cells, per: float) -> bool:
    """Whether a row of totals shows that the values of wide groups add up to total fertility as they stand."""
    wide = np.any((cells.kind == RANGE) & (cells.width > 1)) or np.diff(np.unique(cells.age)).min(initial=np.inf) == 5
    if not wide or cells.age.min() < 9 or cells.age.max() >= OPEN_FROM:
        return False
    whole = np.nansum(cells.values)
    return abs(cells.total - whole) < 0.02 * whole and whole / per / (cells.runs().max() + 1) > _FEWEST_CHILDREN


def refuse_chances(cells: Cells, rates: np.ndarray, name: str) -> None:
    """The chance of dying within five years is nearly five times the rate."""
    ages, old = np.unique(cells.age[(cells.age >= 70) & (cells.age < 85)]), (cells.age >= 70) & (cells.age < 85)
    if list(ages) != [70, 75, 80] or np.isnan(rates[old]).all() or np.nanmax(rates) > 1:
        return
    if (level := np.nanmean(rates[old])) > _HIGHEST_RATE:
        raise InputError(
            f"{subject_of(cells, name)} are {level:.2f} at ages 70 to 84, too high for death rates. If they are the "
            'chances of dying within each group, give holds="qx"; if they are rates, holds="rates".'
        )


def remark_on_guess(cells: Cells, name: str, holds: Holds) -> None:
    reasons = {
        "qx": "chances of dying, for they end in certain death",
        "lx": "the survivors of a life table, for they fall from a round number",
        "contributions": f"the births per woman in each whole group, for they add up to the total in {origin(cells.table).name}",
    }
    remark("meaning", f'{subject_of(cells, name)} are read as {reasons[holds]}. If they are rates, give holds="rates".')
