"""Grids by year, made ready for a forecaster."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Int

from ..._core.errors import InputError
from ..._data.grids import Part
from ..._data.meanings import LAST_BIRTHS
from ..._engine.batches import shared
from ..._results.intervals import critical_values
from ..._schedules.future import trends
from ..._schedules.future.forecaster import Forecaster, forecast_by
from ..._schedules.grid import Grid
from ..._schedules.outcome import Outcome, for_each
from ..._schedules.splitting import SINGLE_AGES, cut_at


def with_own_ages(parts: Sequence[Part]) -> Iterator[Part]:
    """A forecaster treats all the ages that it is given alike, so a population must not get those of its neighbours."""
    for part in parts:
        ever = part.grid.replace(given=part.grid.given.any(1))
        spans, span = np.unique(np.stack([ever.first, ever.last], axis=1), axis=0, return_inverse=True)
        for number, (first, last) in enumerate(spans):
            some = part.only(span == number)
            grid = some.grid.between(first, last)
            if last > first and np.all(grid.open | (grid.last < grid.groups[-1])):  # its own width means nothing
                grid = grid.replace(edges=np.append(grid.edges[:-1], grid.edges[-2] + grid.widths[-2]))
            yield some._replace(grid=grid)


def last_years(grid: Grid) -> Int[np.ndarray, " populations"]:
    """As places along the axis of years."""
    return grid.given.shape[1] - 1 - np.argmax(grid.given.any(2)[:, ::-1], axis=1)


def in_single_ages(part: Part) -> Part:
    """Of births."""
    grid = part.grid
    if np.all(grid.edges % 1 == 0.5):  # ages reached in the year, which give the cohort exactly
        grid = grid.replace(edges=grid.edges + 0.5)
    if grid.edges[-1] > 2 * LAST_BIRTHS or np.any(grid.edges % 1) or _old_age_matters(grid):
        raise InputError(f"Births must be by whole years of age, to {LAST_BIRTHS:g} at most. Read them with `ages`.")
    flat = cut_at(grid.flattened(), SINGLE_AGES, "uniform")
    return part._replace(grid=jax.tree.map(lambda cells: cells.reshape(*grid.open.shape, *cells.shape[1:]), flat))


def _old_age_matters(grid: Grid) -> bool:
    """As in a table of deaths, and not in one of fathers."""
    rates = np.nansum(grid.rates, axis=(0, 1)) * grid.widths
    return rates[grid.edges[1:] > LAST_BIRTHS].sum() > 0.1 * rates.sum()


def damped_trends(shares: Sequence[float], span: int, *, of_cohorts: bool = False) -> trends.DampedTrends:
    reaches = [np.sign(share - 0.5) * critical_values(abs(2 * share - 1) or 0.5, trends.FREEDOMS) for share in shares]
    return trends.DampedTrends(np.array(reaches), span, of_cohorts)


def forecasts(forecaster: Forecaster, past: Grid) -> Outcome:
    return for_each(forecast_by, shared(forecaster), past, cost=forecaster.cost, solves=forecaster.solves)
