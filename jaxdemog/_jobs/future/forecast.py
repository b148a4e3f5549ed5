"""From a fitted surface to draws of its future."""

import zlib
from numbers import Real

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from ..._core.components import slots
from ..._core.errors import InputError, check_limit, remark
from ..._core.precision import precision
from ..._core.progress import job
from ..._data.counts import Counts
from ..._data.populations import describe
from ..._engine.batches import single
from ..._engine.chunks import map_rows
from ..._inference.space import Space
from ..._results import statuses
from ..._results.expected import cells
from ..._results.fit import Fit
from ..._results.forecast import Forecast
from ..._schedules.future import walks
from ..._schedules.future.forecaster import FEWEST_YEARS
from ..._tables.formats.reading import Source
from ...forces._force import Force
from ...forces._surface import Surface, band
from ...forces._surfaces import PiecewiseSurface

MOST_NUMBERS = 2**30
_DRAWS_AT_ONCE = 2**12


@job("Forecasting")
def forecast(fit: Fit, until: float, *, draws: int = 1000, seed: int = 0, jump_off: Source | None = None) -> Forecast:
    """Carry a fitted `LeeCarter`, `CairnsBlakeDowd` or `AgePeriodCohort` on to the end of the year `until`.

    Each draw takes the parameters from their sampling distribution, and the effects of the years from a random walk
    with drift. Those of new cohorts follow an autoregression.

    Args:
        fit: The fit, of one population or many.
        until: The last year that any measure will read. For a cohort, that is when it has died out.
        draws: Their number, for each population.
        seed: With a population's labels, it sets that population's draws.
        jump_off: The counts that were fitted. The future then starts from the rates seen in their last two years,
            and not from the fitted ones (Lee and Miller 2001).
    """
    surface = single(fit._space.template) if isinstance(fit, Fit) else None
    if not isinstance(surface, Surface) or not surface._by_year:
        raise InputError("`forecast` takes a fit of LeeCarter, CairnsBlakeDowd or AgePeriodCohort, alone. Fit one.")
    past, width = surface.years, np.diff(surface.years)[-1]
    if not isinstance(until, Real) or not past[-1] <= float(until) < past[-1] + 1000:
        raise InputError(f"`until` must be a calendar year from {past[-1]:g} on, but is {until!r}.")
    check_draws(draws, seed)
    more = int((until - past[-1]) // width) + 1
    future = walks.lengthened(surface, more)
    size = sum(slot.value.size for slot in slots(future))
    remedy = "Take fewer `draws` or populations."
    check_limit(len(fit._keys) * draws * size, MOST_NUMBERS, "The forecast", "numbers", remedy)

    paths = _drawn(fit, more, draws, seed, size)
    template: Force = future
    if jump_off is not None:
        shift, factors = _shift(fit, surface, jump_off)
        template, factors = future * shift, factors.reshape(len(paths), 1, -1).astype(paths.dtype)
        paths = np.concatenate([paths, np.broadcast_to(factors, (*paths.shape[:2], factors.shape[2]))], axis=-1)
    if fit.errors == "no":
        remark("no-errors", "The fit has no errors, so the draws hold only the uncertainty of the future.")
    return Forecast(fit._keys, template, paths, _status(fit, surface, np.isnan(paths[:, 0, :size]).all(1)))


def check_draws(draws: object, seed: object) -> None:
    for name, value, least in (("draws", draws, 2), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"`{name}` must be a whole number, {least} or more, but is {value!r}.")


def seeds_of(seed: int, labels: str = "", count: int = 1) -> UInt32[np.ndarray, "count 2"]:
    return np.random.SeedSequence([seed, zlib.crc32(labels.encode())]).generate_state(2 * count).reshape(count, 2)


def _drawn(fit: Fit, more: int, draws: int, seed: int, size: int) -> Float[np.ndarray, "populations draws+1 size"]:
    """Many draws are made in blocks, for the work on a block takes ten times its memory."""
    failed = np.isin(fit._status, (statuses.NOT_CONVERGED, statuses.IMPOSSIBLE))[:, None]
    undetermined = fit._uninformed | np.isnan(fit._reported) | failed
    doubt = walks.Uncertainty(fit._covariance, undetermined, np.isinf(fit._reported))
    blocks, each = -(-draws // _DRAWS_AT_ONCE), min(draws, _DRAWS_AT_ONCE)
    seeds = np.concatenate([seeds_of(seed, "|".join(labels), blocks) for labels in fit._keys.astype(str).to_numpy()])
    rows = np.arange(len(seeds))
    with precision(fit._u.dtype):
        batches = [(batch, rows // blocks) for batch in (fit._space, fit._u, doubt)]
        paths = map_rows(_paths, *batches, (seeds, rows), cost=16 * size * each, settings=(more, each))
    first, *others = paths.reshape(-1, blocks, each + 1, size).swapaxes(0, 1)
    return np.concatenate([first, *(block[:, 1:] for block in others)], axis=1)[:, : draws + 1] if others else first


def _paths(
    space: Space[Surface], u: Array, doubt: walks.Uncertainty, seed: Array, more: int, draws: int
) -> Float[Array, "draws+1 parameters"]:
    surface = space.model(u)
    paths = walks.futures(surface, doubt, walks.noise_for(surface, seed, more, draws), more)
    return jnp.concatenate(list(paths.values())).T


def _status(fit: Fit, surface: Surface, no_future: np.ndarray) -> np.ndarray:
    """A year with no data is no fault in a forecast. A measure that reads one is NaN."""
    of_years = np.array([name.rpartition("_")[0] in (*surface._by_year, *surface._by_cohort) for name in fit.names])
    only_years = np.all(np.isfinite(fit._reported) | (fit._uninformed & of_years), axis=1)
    status = np.where(only_years & (fit._status == statuses.NOT_IDENTIFIED), statuses.CONVERGED, fit._status)
    if (short := no_future & (status == statuses.CONVERGED)).any():
        remark(
            "too-few-years",
            f"There is no forecast for {describe(fit._keys, short)}, which needs {FEWEST_YEARS} or more years.",
            fit._keys.loc[short],
        )
    return np.where(short, statuses.NOT_IDENTIFIED, status)


def _shift(fit: Fit, surface: Surface, table: Source) -> tuple[Force, Float[np.ndarray, "populations ages periods"]]:
    """A factor, and its values: after each population's last year, its recent events over those fitted."""
    data = Counts(table)
    found, dates = cells(fit, data.table), data._band("year")[0]
    inside = (found.expected > 0) & (surface.years[0] <= dates) & (dates < surface.years[-1])
    year, last = band(surface.years, dates), np.zeros(len(fit._keys), int)
    np.maximum.at(last, found.population[inside], year[inside])
    recent = inside & (year > last[found.population] - walks.JUMP_OFF_YEARS)
    shape = len(fit._keys), len(surface.ages) - 1
    cell = np.ravel_multi_index((found.population, band(surface.ages, data._band("age")[0])), shape)[recent]
    events, expected = (
        np.bincount(cell, counts[recent], np.prod(shape))
        for counts in (data.table["events"].to_numpy(), found.expected)
    )
    ratios = walks.jump_off_ratios(events, expected).reshape(*shape, 1)
    ends = surface.years[last + 1]
    periods = np.r_[-np.inf, np.unique(ends), np.inf]
    factors = np.where(periods[:-1] >= ends[:, None, None], ratios, 1)
    return PiecewiseSurface(np.append(surface.ages[:-1], np.inf), periods, np.ones(factors.shape[1:])), factors
