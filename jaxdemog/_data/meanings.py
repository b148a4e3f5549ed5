"""What a counts table means where it does not say: the sex, the kind of event, and whether its last group is open."""

import difflib
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._core.errors import InputError, listing, remark
from .._schedules.closing import LEAST_OLD, OLD
from .._schedules.grid import Grid, Kind
from .._tables.columns import refuse_rows
from .._tables.counts.roles import plain
from .._tables.counts.sexes import sex_column, sex_named
from .._tables.counts.years import year_column
from ..models._graph import BIRTH
from .counts import Counts
from .populations import Rows

ByRow = Float[np.ndarray, " rows"]

LAST_BIRTHS = 65.0  # the age by which a table of mothers ends
_LATEST_MEAN_AGE = 45.0  # of a schedule of births, even to fathers
_SHAPELY = 10  # events that show the shape of a schedule
_BEYOND_BELIEF = 115.0  # as a mean age at death
_NOBODY_LEFT = 100.0  # from this age it does not matter whether the last group is open
_LONGEST_RECORD, _LAST_YEAR = 1000, 9999


def sexes(table: pd.DataFrame, keys: pd.DataFrame, sex: str | None) -> np.ndarray:
    """Each population's: FEMALE, MALE, or None for both or for one that is not known."""
    if sex is not None and sex != "both" and not sex_named(sex):
        raise InputError(f"`sex` must be 'female', 'male' or 'both', but is {sex!r}.")
    if (name := sex_column(table)) is None:
        return np.full(len(keys), sex_named(sex or table.attrs.get("sex")), object)
    codes, labels = pd.factorize(keys[name] if name in keys.columns else table[name].iloc[np.zeros(len(keys), int)])
    if sex is not None and (len(labels) > 1 or sex_named(labels[0]) not in (None, sex_named(sex))):
        raise InputError(f"The column {name!r} gives the sex. Leave out `sex`, or keep the rows of one.")
    for label in labels:
        if not sex_named(label) and difflib.get_close_matches(plain(str(label)), ["female", "male"], 1, 0.8):
            refuse_rows(table, table[name] == label, name, "It must be female or male. Rename it, with `labels`.")
    return np.array([sex_named(sex or label) for label in labels], object)[codes]


def kinds(
    data: Counts, rows: Rows, lo: ByRow, hi: ByRow, events: ByRow, exposure: ByRow
) -> Int[np.ndarray, " populations"]:
    """The events are births if the table says so, or if their rates begin after infancy and are done by mid-life."""
    if data._causes == {BIRTH}:
        return np.full(rows.populations, Kind.BIRTHS)
    per_person = events / np.where(exposure > 0, exposure, np.inf) * (hi - lo)
    early = rows.totals(per_person * ((lo + hi) / 2 - _LATEST_MEAN_AGE)) <= 0
    of_mothers, shapely = rows.totals(hi > LAST_BIRTHS) == 0, rows.totals(events) >= _SHAPELY
    of_births = (rows.totals(lo == 0) == 0) & np.where(shapely, early, of_mothers)
    return np.where(of_births, Kind.BIRTHS, Kind.DEATHS)


def open_groups(grids: Sequence[Grid]) -> list[Bool[np.ndarray, "..."]]:
    """For a table with no marks. The user is told of the first guess that matters."""
    guesses = [_looks_open(grid) for grid in grids]
    for grid, is_open in zip(grids, guesses, strict=True):
        age = grid.edges[grid.last]
        if (
            doubtful := (grid.last >= 0) & (age >= LEAST_OLD) & (age < _NOBODY_LEFT) & (grid.kind != Kind.BIRTHS)
        ).any():
            taken = bool(is_open[doubtful][0])
            meaning = "to hold all older people too" if taken else "to leave older people out"
            ages = listing(f"{one:g}" for one in np.unique(age[doubtful & (is_open == taken)]))
            remark(
                "open-group",
                f"The last group, from age {ages}, is taken {meaning}. If not, say so in a column `age_open`, or give "
                f"`life_table` open_ended={not taken}.",
            )
            break
    return guesses


def _looks_open(grid: Grid) -> Bool[np.ndarray, "..."]:
    """An old last group is open. But not a single age that has fewer people than the one before, or too few deaths."""

    def at(values: Float[np.ndarray, "... ages"], group: Int[np.ndarray, "..."]) -> np.ndarray:
        return np.take_along_axis(values, np.maximum(group, 0)[..., None], -1)[..., 0]

    last = np.asarray(grid.last)
    events, exposure = np.asarray(grid.events), np.asarray(grid.exposure)
    age, deaths, years = grid.edges[last], at(events, last), at(exposure, last)
    shrinking = (grid.widths[last] <= 1) & (years < at(exposure, last - 1)) & grid.counted
    immortal = (years > (_BEYOND_BELIEF - age) * (deaths + 2 * np.sqrt(deaths) + 3)) & (age < OLD)
    old = (last >= 0) & (age >= LEAST_OLD) & (grid.kind != Kind.BIRTHS)
    return old & ~shrinking & ~(immortal & (grid.kind == Kind.DEATHS))


def check_unit(table: pd.DataFrame, rows: Rows, ages: ByRow, rates: ByRow) -> None:
    """Before extreme old age, a population's rates of birth or death are seldom above 1, and never far above."""
    rates = np.where(ages < 90, rates, 0)
    too_high = rows.totals(rates > 1) > 0.1 * rows.totals(rates > 0)
    if (bad := too_high[rows.population] & (rates > 5)).any():
        remedy = "That is too high for a rate per person-year. Divide by its unit, or use `read_counts` with per=1000."
        refuse_rows(table.assign(rate=rates), bad, "rate", remedy)


def check_years(table: pd.DataFrame, years: ByRow) -> None:
    far = (abs(years) > _LAST_YEAR) | (abs(years - np.median(years)) > _LONGEST_RECORD)
    refuse_rows(table, far, year_column(table), "That is no calendar year like the others. For a date, give its year.")
