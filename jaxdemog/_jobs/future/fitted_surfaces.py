"""From a fitted surface to draws of its future."""

from numbers import Real

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.components import slots
from ..._core.errors import InputError, check_limit, remark
from ..._core.precision import precision
from ..._data import meanings
from ..._data.counts import Counts
from ..._data.meanings import LAST_BIRTHS
from ..._data.populations import describe
from ..._engine.batches import shared, single
from ..._engine.chunks import map_rows
from ..._inference.space import Space
from ..._results import statuses
from ..._results.expected import cells
from ..._results.fit import Fit
from ..._results.forecast import Forecast
from ..._schedules.closing import OLD, OLDEST
from ..._schedules.future import walks
from ..._schedules.future.history import FEWEST_YEARS
from ..._schedules.future.old_age import AGEING
from ..._schedules.future.outlooks import partners
from ..._schedules.future.years import median
from ..._tables.counts.sexes import SHARE_MALE
from ..._tables.formats.reading import Source
from ...forces._force import Force
from ...forces._oldest import SPAN_OF_SLOPE, kannisto_onward
from ...forces._surface import Surface, band
from ...forces._surfaces import PiecewiseSurface
from .histories import names_of, units_of, without_sex
from .options import MOST_NUMBERS, Options

_DRAWS_AT_ONCE = 2**12
_TELLING = 0.1  # by which the log rate of an open group must exceed a closed one's, for the two to be told apart


def carried_on(fit: Fit, until: float, options: Options, jump_off: Source | None) -> Forecast:
    """Each draw takes the parameters from their sampling distribution, and the effects of the years from a random walk
    with drift. Those of new cohorts follow an autoregression."""
    draws, seed = options.draws, options.seed
    if isinstance(jump_off, Real):
        raise InputError("For a fit, `jump_off` takes the counts that were fitted. To end earlier, fit fewer years.")
    surface = single(fit._space.template)
    if not isinstance(surface, Surface) or not surface._by_year:
        raise InputError("`forecast` takes a fit of LeeCarter, CairnsBlakeDowd or AgePeriodCohort, alone. Fit one.")
    past, width = surface.years, np.diff(surface.years)[-1]
    if not isinstance(until, Real) or not past[-1] <= float(until) < past[-1] + 1000:
        raise InputError(f"`until` must be a calendar year from {past[-1]:g} on, but is {until!r}.")
    more = int((until - past[-1]) // width) + 1
    future = walks.lengthened(surface, more)
    size = sum(slot.value.size for slot in slots(future))
    remedy = "Take fewer `draws` or populations."
    check_limit(len(fit._keys) * draws * size, MOST_NUMBERS, "The forecast", "numbers", remedy)

    middles = (surface.ages[:-1] + surface.ages[1:]) / 2
    with precision(fit._u.dtype):
        usual = np.asarray(fit.model(middles[:, None], year=past[:-1] + width / 2))
        usual = usual.reshape(len(fit._keys), len(middles), -1)
        future = future._evolve(_closed_by_law=_needs_closing(surface, usual))
    paths = _drawn(fit, more, draws, seed, size)
    template: Force = future
    if jump_off is not None:
        shift, factors = _shift(fit, surface, jump_off)
        template, factors = future * shift, factors.reshape(len(paths), 1, -1).astype(paths.dtype)
        paths = np.concatenate([paths, np.broadcast_to(factors, (*paths.shape[:2], factors.shape[2]))], axis=-1)
    if fit.errors == "no":
        remark("no-errors", "The fit has no errors, so the draws hold only the uncertainty of the future.")
    status = _status(fit, surface, np.isnan(paths[:, 0, :size]).all(1))
    result = Forecast(fit._keys, shared(template), paths, status, tuple(slot.name for slot in slots(template)))
    with precision(fit._u.dtype):
        _remark_on_the_path(fit, result, middles, np.array([past[-1] + width / 2, until]))
    return result


def _needs_closing(surface: Surface, rates: Float[np.ndarray, "populations ages years"]) -> bool:
    """Whether its ages end in old age, with a group that looks closed. A fit does not record that."""
    (*_, start, end), middles = surface.ages, (surface.ages[:-1] + surface.ages[1:]) / 2
    if not OLD <= surface._support("age").last < OLDEST or len(middles) < 3:
        return False
    earlier = np.argmax(middles >= middles[-2] - SPAN_OF_SLOPE)
    before = rates[:, earlier], rates[:, -2], middles[-2] - middles[earlier]
    if_closed, at_start = (np.asarray(kannisto_onward(*before, age - middles[-2])) for age in (middles[-1], start))
    excess, if_open = (median(np.log(values / if_closed).ravel()) for values in (rates[:, -1], at_start + AGEING))
    if closed := bool(excess < if_open / 2 and if_open > _TELLING):
        remark("extrapolated", f"The ages end at {end:g}, so the rest of life follows Kannisto's law.")
    return closed


def _partners(fit: Fit) -> Int[np.ndarray, " populations"]:
    sexes = meanings.sexes(fit._keys, fit._keys, None)
    return partners(units_of(fit._keys), np.array([SHARE_MALE[sex] for sex in sexes]))


def _remark_on_the_path(fit: Fit, result: Forecast, ages: np.ndarray, years: Float[np.ndarray, "2"]) -> None:
    first, last = np.asarray(result.central(ages, year=years[:, None])).reshape(-1, 2, len(ages)).swapaxes(0, 1)
    if 10 <= ages[0] < 30 and ages[-1] < LAST_BIRTHS and np.any(first[:, -1] < first.max(1) / 2):
        remark(
            "law-for-births",
            "These rates look like fertility, which does not keep to one trend, so the limits are too narrow. Give "
            "`forecast` the counts in place of the fit.",
        )
        return
    other = _partners(fit)
    if (cross := np.any(((first - first[other]) * (last - last[other]) < 0) & (ages > 20), axis=1)).any():
        remark(
            "sexes-cross",
            f"In {describe(fit._keys, cross)} the rates of the sexes cross at some adult ages, for each has a trend of "
            "its own. To forecast them together, give `forecast` the counts in place of the fit.",
            fit._keys.loc[cross],
        )


def _correlations(fit: Fit) -> Float[np.ndarray, " populations"]:
    """Those of the yearly changes in each population with its other sex's."""
    other, index = _partners(fit), getattr(fit.model, fit.model._by_year[0]).reshape(len(fit._keys), -1)
    changes = np.diff(index) + 0 * np.diff(index[other])
    changes = np.nan_to_num(changes - median(changes)[:, None])
    sizes = np.maximum(np.linalg.norm(changes, axis=1), 1e-30)
    return np.clip(np.sum(changes * changes[other], axis=1) / sizes / sizes[other], 0, 1) * (
        other != np.arange(len(other))
    )


def _drawn(fit: Fit, more: int, draws: int, seed: int, size: int) -> Float[np.ndarray, "populations draws+1 size"]:
    """Many draws are made in blocks, for the work on a block takes ten times its memory."""
    failed = np.isin(fit._status, (statuses.NOT_CONVERGED, statuses.IMPOSSIBLE))[:, None]
    undetermined = fit._uninformed | np.isnan(fit._reported) | failed
    doubt = walks.Uncertainty(fit._covariance, undetermined, np.isinf(fit._reported))
    blocks, each = -(-draws // _DRAWS_AT_ONCE), min(draws, _DRAWS_AT_ONCE)
    seeds = [
        np.concatenate([walks.seeds_of(seed, mark + name, blocks) for name in names_of(keys)])
        for mark, keys in (("", fit._keys), ("both sexes|", without_sex(fit._keys)))
    ]
    rows = np.arange(len(fit._keys) * blocks)
    with precision(fit._u.dtype):
        batches = [(batch, rows // blocks) for batch in (fit._space, fit._u, doubt, _correlations(fit))]
        paths = map_rows(_paths, *batches, (seeds, rows), cost=16 * size * each, settings=(more, each))
    first, *others = paths.reshape(-1, blocks, each + 1, size).swapaxes(0, 1)
    return np.concatenate([first, *(block[:, 1:] for block in others)], axis=1)[:, : draws + 1] if others else first


def _paths(
    space: Space[Surface],
    u: Array,
    doubt: walks.Uncertainty,
    correlation: Array,
    seeds: list[Array],
    more: int,
    draws: int,
) -> Float[Array, "draws+1 parameters"]:
    surface = space.model(u)
    noise, of_both_sexes = (walks.noise_for(surface, seed, more, draws) for seed in seeds)
    years = jnp.sqrt(1 - correlation) * noise.years + jnp.sqrt(correlation) * of_both_sexes.years
    paths = walks.futures(surface, doubt, noise._replace(years=years), more)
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
    fitted = np.isin(fit._status, (statuses.CONVERGED, statuses.BOUNDARY))
    if (lacking := fitted & (np.bincount(found.population[inside], minlength=len(last)) == 0)).any():
        raise InputError(f"`jump_off` has no counts of {describe(fit._keys, lacking)}. Give those that were fitted.")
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
