"""The cohorts in a table by year, as they were observed or as the default forecast completes them."""

from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..._data.grids import Grids, Part
from ..._schedules.cohorts import ALL_GONE, by_cohort
from ..._schedules.future import draws
from ..._schedules.future.outlooks import Outlooks
from ..._schedules.grid import Kind
from ..._schedules.outcome import Status, for_each
from ..future.futures import common_noise, outlooks_of
from ..future.histories import Series, last_years
from ..future.options import Options
from .deaths import Carried, Deaths

_SLAB = 2**23  # numbers in the covariances that are held at once


def _of_part(part: Part, carried: Carried, period: int) -> tuple[Deaths, np.ndarray]:
    """With the place of each cohort's population for its `populations`; and its year of birth."""
    cohorts = by_cohort(part.grid, carried, part.steps, period, part.steps[-1])
    row, cohort = np.nonzero(cohorts.grid.given.any(2))
    arrays = jax.tree.map(lambda values: values[row, cohort], (cohorts.grid, cohorts.carried, cohorts.unfinished))
    return Deaths(part.populations[row], *arrays), cohorts.born[cohort]


def _numbered(keys: pd.DataFrame, batches: list[tuple[Deaths, np.ndarray]]) -> tuple[pd.DataFrame, list[Deaths]]:
    """Each cohort becomes a population."""
    population, born = np.concatenate([(deaths.populations, born) for deaths, born in batches], axis=1)
    if not len(born):
        raise InputError("No cohort passes through a whole age group in the table's years. Give more years.")
    order = np.lexsort([born, population])
    numbers = np.split(np.argsort(order), np.cumsum([len(born) for _, born in batches])[:-1])
    keys = keys.iloc[population[order]].reset_index(drop=True).assign(cohort=born[order])
    renumbered = (deaths._replace(populations=new) for (deaths, _), new in zip(batches, numbers, strict=True))
    return keys, [deaths for deaths in renumbered if len(deaths.populations)]


def observed(grids: Grids) -> tuple[pd.DataFrame, list[Deaths]]:
    pairs = zip(grids.parts, grids.carried, strict=True)
    return _numbered(grids.keys, [_of_part(part, carried, grids.period) for part, carried in pairs])


def as_given(deaths: Deaths, complete: bool) -> Deaths:
    """From a table that has its own column of cohorts. One that stops short of great age is taken to be alive."""
    if complete:
        raise InputError("A forecast needs the deaths by year. Drop the column `cohort`, or leave out `complete`.")
    grid = deaths.grid
    return deaths._replace(unfinished=~grid.open & (grid.edges[grid.last + 1] < ALL_GONE))


def completed(grids: Grids) -> tuple[pd.DataFrame, list[Deaths]]:
    series, options = Series.of(grids), Options()
    oldest = max(ALL_GONE, *(part.grid.edges[-1] for part in series.parts))
    found = outlooks_of(series, series.histories(None, options), False, int(oldest // series.period) + 2)
    slabs = (_completed(part, outlooks, options) for part, outlooks in zip(series.parts, found, strict=True))
    return _numbered(series.keys, [batch for batches in slabs for batch in batches])


def _completed(part: Part, found: Outlooks, options: Options) -> Iterator[tuple[Deaths, np.ndarray]]:
    """Each future year has the people of the last, so its cells have as much chance in them as those will."""
    steps, groups, period = found.outlook.changes.shape[1], len(part.grid.groups), found.frame.step
    noise, size = common_noise(Kind.DEATHS, steps, options), max(_SLAB // (steps * groups**2), 1)
    years = part.steps[0] + period * np.arange(len(part.steps) + steps)
    for rows in np.array_split(np.arange(len(part.grid)), -(-len(part.grid) // size)):
        outlook, past = jax.tree.map(lambda values, rows=rows: values[rows], found.outlook), part.grid[rows]
        settings = found.frame, groups
        closed, open, covariance = for_each(
            draws.deaths_to_come, outlook, noise, cost=2**22, settings=settings, planned_for=2
        )

        last, sound = last_years(past), found.status[rows] <= Status.BOUNDARY
        ahead = np.arange(len(years)) - last[:, None] - 1
        grid = past[np.arange(len(rows))[:, None], np.minimum(ahead, -1) + last[:, None] + 1]
        step = np.clip(ahead, 0, steps - 1)[..., None]
        rates = np.where(grid.is_open, *(np.take_along_axis(v[..., :groups], step, 1) for v in (open, closed)))
        known = (ahead < 0) | sound[:, None]
        events = np.where(ahead[..., None] < 0, grid.events, np.nan_to_num(rates) * grid.exposure)
        events, exposure, given = (values * known[..., None] for values in (events, grid.exposure, grid.given))
        grid = grid.replace(events=events, exposure=exposure, given=given, open=grid.open & known)

        deaths, born = _of_part(Part(np.arange(len(rows)), grid, years), {}, period)
        row, age = deaths.populations, years[last][deaths.populations] + period - born
        deaths = deaths._replace(
            populations=part.populations[rows][row],
            forecast=np.nan_to_num(covariance[row, np.clip(age // period - 1, 0, steps - 1)]),
            status=np.where(sound[row] & (age < ALL_GONE), found.status[rows][row], 0).astype(np.int8),
            columns={"observed_to": np.minimum(age, grid.edges[-1]) * 1.0},
        )
        yield deaths.only(age > 0), born[age > 0]
