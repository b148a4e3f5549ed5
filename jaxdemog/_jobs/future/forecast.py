"""Draws of the future of a force, from counts or from a fitted surface."""

import dataclasses
from collections.abc import Iterator, Sequence
from numbers import Real

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from ..._core.components import with_values
from ..._core.errors import InputError, check_limit
from ..._core.precision import precision
from ..._core.progress import job
from ..._data.grids import Part
from ..._engine.batches import shared
from ..._results import statuses
from ..._results.fit import Fit
from ..._results.forecast import Forecast
from ..._schedules.future import draws as drawing
from ..._schedules.future import noise
from ..._schedules.future.outlooks import Outlooks, in_groups
from ..._schedules.future.recipes import RECIPES
from ..._schedules.grid import Cells, Edges, Kind
from ..._schedules.life_tables.table import life_tables
from ..._schedules.outcome import Status, for_each
from ..._tables.formats.reading import Source
from ...forces._force import Force
from ...forces._surfaces import _DrawnSurface
from . import fitted_surfaces
from .futures import outlooks_of
from .histories import Series, known_rates, names_of, without_sex
from .options import MOST_NUMBERS, Options

_SLAB = 2**24  # random numbers that are held at once


@job("Forecasting")
def forecast(
    fit: Fit | Source,
    until: float,
    by: str | Sequence[str] | None = None,
    *,
    draws: int = 1000,
    seed: int = 0,
    jump_off: Source | int | None = None,
    pool: bool = False,
    leave_out: Sequence[int] = (),
    keep_odd: bool = False,
    base_years: int = 50,
    sex: str | None = None,
    dtype: DTypeLike = "float64",
) -> Forecast:
    """Draws of a force of mortality or fertility, by age and year, to the end of the year `until`.

    From a table of counts, the method is that of `forecast_table`, and the force has the observed rates in the past.
    From a fit, its surface is carried on by a random walk with drift.

    Args:
        fit: Counts or rates as for `forecast_table`, or a fit of `LeeCarter`, `CairnsBlakeDowd` or `AgePeriodCohort`.
        until: The last year that any measure will read. For a cohort, that is when it has died out.
        draws: Their number, for each population.
        seed: With a population's labels, it sets that population's draws.
        jump_off: For a table, the last year to use. For a fit, the counts that were fitted: the future then starts
            from the rates seen in their last two years, and not from the fitted ones (Lee and Miller 2001).
        by, pool, leave_out, keep_odd, base_years, sex, dtype: For a table, as in `forecast_table`. With `pool`, the
            populations share shocks, so that their draws can be added up.
    """
    options = Options(draws=draws, seed=seed, base_years=base_years, sex=sex, dtype=dtype)
    options = dataclasses.replace(options, pool=pool, leave_out=leave_out, keep_odd=keep_odd)
    if isinstance(fit, Force):
        raise InputError("`forecast` takes a table of counts, or a fit. Give the fit itself, and not its `model`.")
    if isinstance(fit, Fit):
        if by is not None or options != Options(draws=draws, seed=seed):
            raise InputError("A fit takes only `draws`, `seed` and `jump_off`. For the other options, give the counts.")
        return fitted_surfaces.carried_on(fit, until, options, jump_off)
    series = Series.read(fit, by, options)
    if len({part.grid.kind for part in series.parts}) > 1:
        raise InputError("Some populations have deaths and some births. Forecast them apart.")
    with precision(dtype):
        return _from_counts(series, until, jump_off, options)  # pyright: ignore[reportArgumentType]


def _from_counts(series: Series, until: float, jump_off: int | None, options: Options) -> Forecast:
    pasts, period, kind = series.histories(jump_off, options), series.period, series.parts[0].grid.kind
    ends = np.concatenate([past.jump_off for past in pasts]) + period
    if not isinstance(until, Real) or not ends.max() <= float(until) < ends.max() + 1000:
        raise InputError(f"`until` must be a calendar year from {ends.max()} on, but is {until!r}.")
    first, steps = min(ends.min(), *(part.steps[0] for part in series.parts)), int(until - ends.min()) // period + 1
    future = ends.min() + period * np.arange(steps)
    years, knots, size = np.arange(first, future[-1] + period + 1, period), RECIPES[kind].knots, len(series.keys)
    remedy = "Take fewer `draws` or populations."
    check_limit(size * options.draws * steps * len(knots), MOST_NUMBERS, "The forecast", "numbers", remedy)

    outlooks = outlooks_of(series, pasts, options.pool, steps)
    edges = np.unique(np.concatenate([found.frame.edges for found in outlooks]).round(9))
    rates, status = np.empty((size, len(edges) - 1, len(years) - 1)), np.empty(size, np.int8)
    errors = np.zeros((size, options.draws + 1, len(knots), steps), options.dtype)
    for part, past, found in zip(series.parts, pasts, outlooks, strict=True):
        rates[part.populations], status[part.populations] = _observed(part, edges, years[:-1]), found.status
        for row, (central, drawn) in enumerate(_drawn(series, part, past.jump_off, found, options)):
            later, population = np.sum(future > past.jump_off[row]), part.populations[row]
            central = _on(edges, np.array(found.frame.edges), central, kind)
            rates[population, :, -later:] = central[:later].T if found.status[row] <= Status.BOUNDARY else np.nan
            errors[population, 1:, :, -later:] = drawn[:later].T
    surface = _DrawnSurface(edges, years, knots, steps, endless=kind == Kind.DEATHS)
    template = with_values(shared(surface), {"rates": rates.astype(options.dtype)})
    errors = errors.reshape(*errors.shape[:2], -1)
    return Forecast(series.keys, template, errors, statuses.WORDS[status], ("errors",), options.pool)


def _drawn(
    series: Series, part: Part, jump_offs: np.ndarray, found: Outlooks, options: Options
) -> Iterator[tuple[Float[np.ndarray, "steps ages"], Float[np.ndarray, "steps knots draws"]]]:
    """Each population's central rates, and the draws of their errors."""
    steps, period = found.outlook.changes.shape[1], series.period
    names, units = (names_of(keys)[part.populations] for keys in (series.keys, without_sex(series.keys)))
    years = [range(year, year + period * (steps + 1), period) for year in jump_offs.tolist()]
    populations = zip(names, units, years, found.within_unit, found.within_pool, strict=True)
    normals = noise.related(options.seed, found.frame.kind, options.draws, populations)
    size = max(_SLAB // (2 * found.outlook.changes[0].size * options.draws), 1)
    for rows in np.array_split(np.arange(len(names)), -(-len(names) // size)):
        outlook = jax.tree.map(lambda values, rows=rows: values[rows], found.outlook)
        some = jax.tree.map(lambda *each: np.stack(each), *(next(normals) for _ in rows))
        yield from zip(*for_each(drawing.paths, outlook, some, cost=2**21, settings=(found.frame,)), strict=True)


def _on(edges: Edges, given: Edges, rates: Cells, kind: Kind) -> np.ndarray:
    """Rates between the `given` edges, on finer ones. Nobody gives birth at ages that a table lacks."""
    ages = (edges[:-1] + edges[1:]) / 2
    if kind == Kind.BIRTHS:
        return np.where((given[0] < ages) & (ages < given[-1]), in_groups(ages, given, rates), 0)
    return np.where(given[0] < ages, in_groups(ages, given, rates), np.nan)


def _observed(part: Part, edges: Edges, years: np.ndarray) -> Float[np.ndarray, "populations ages years"]:
    """The rates of each year, as its life table has them. They are NaN in a year that the table lacks."""
    grid = part.grid.flattened()
    rates, given = np.full((len(grid), len(edges) - 1), np.nan), np.flatnonzero(grid.given.any(1))
    if grid.kind == Kind.BIRTHS:
        rates[given] = _on(edges, grid.edges, known_rates(grid[given]), grid.kind)
    else:
        for rows, to_old_age, (columns, _) in life_tables(grid[given], to_the_end=True, columns=("mx",)):
            last_shown = np.maximum.accumulate(columns["shown"] * np.arange(len(to_old_age) - 1), axis=1)
            rates[given[rows]] = _on(edges, to_old_age, np.take_along_axis(columns["mx"], last_shown, 1), grid.kind)
    places = np.minimum(np.searchsorted(part.steps, years), len(part.steps) - 1)
    by_year = rates.reshape(len(part.grid), len(part.steps), -1)[:, places].swapaxes(1, 2)
    return np.where(part.steps[places] == years, by_year, np.nan)
