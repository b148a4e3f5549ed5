"""From a fitted surface to draws of its future."""

import zlib
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._core.components import slots
from ..._core.errors import InputError, check_limit, remark, remarks_once
from ..._data.base import as_table
from ..._data.counts import Counts
from ..._data.populations import describe
from ..._engine.batches import single
from ..._inference.space import free_places, free_slots
from ..._inference.walks import FEWEST_YEARS, autoregression, random_walk
from ..._results import statuses
from ..._results.expected import cells
from ..._results.fit import Fit
from ..._results.forecast import Forecast
from ..._tables.formats.reading import Source
from ...forces._base import _Known
from ...forces._force import Force
from ...forces._surface import Surface, band
from ...forces._surfaces import PiecewiseSurface

_JUMP_OFF_YEARS = 2
_JUMP_OFF_EVENTS = 100.0  # a prior of this many events says that an age's rate misses its fit by about a tenth


@remarks_once()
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
    for name, value, least in (("draws", draws, 2), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"`{name}` must be a whole number, {least} or more, but is {value!r}.")
    more = int((until - past[-1]) // width) + 1
    longer = {name: np.pad(getattr(surface, name), (0, more)) for name in (*surface._by_year, *surface._by_cohort)}
    years = np.append(past, past[-1] + width * np.arange(1, more + 1))
    future: Any = surface._evolve(_years=_Known(tuple(years.tolist())), **longer)
    size = sum(slot.value.size for slot in slots(future))
    check_limit(len(fit._keys) * draws * size, 2**30, "The forecast", "numbers", "Take fewer `draws` or populations.")

    labels = fit._keys.astype(str).to_numpy()
    seeds = ([seed, zlib.crc32("|".join(own).encode())] for own in labels)
    paths = np.array([_paths(fit, row, future, draws, np.random.default_rng(own)) for row, own in enumerate(seeds)])
    template: Force = future
    if jump_off is not None:
        shift, factors = _shift(fit, surface, jump_off)
        template = future * shift
        paths = np.concatenate([paths, np.repeat(factors.reshape(len(paths), 1, -1), draws + 1, axis=1)], axis=-1)

    # A year with no data is no fault in a forecast. A measure that reads one is NaN.
    of_years = np.array([name.rpartition("_")[0] in longer for name in fit.names])
    only_years = np.all(np.isfinite(fit._reported) | (fit._uninformed & of_years), axis=1)
    status = np.where(only_years & (fit._status == statuses.NOT_IDENTIFIED), statuses.CONVERGED, fit._status)
    if (short := np.isnan(paths[:, 0, :size]).all(1) & (status == statuses.CONVERGED)).any():
        remark(
            "too-few-years",
            f"There is no forecast for {describe(fit._keys, short)}, which needs {FEWEST_YEARS} or more years.",
            fit._keys.loc[short],
        )
    if fit.errors == "no":
        remark("no-errors", "The fit has no errors, so the draws hold only the uncertainty of the future.")
    return Forecast(fit._keys, template, paths.astype(fit._u.dtype), np.where(short, statuses.NOT_IDENTIFIED, status))


def _paths(fit: Fit, row: int, future: Surface, draws: int, rng: np.random.Generator) -> Float[np.ndarray, "draws+1 _"]:
    """One population's parameters, end to end. An element that the data do not determine is NaN, or is forecast."""
    covariance = np.nan_to_num(fit._covariance[row].astype(float))
    values, vectors = np.linalg.eigh(covariance if covariance.ndim == 2 else np.diag(covariance))
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T  # the one root that owes nothing to signs
    errors = np.vstack([np.zeros(len(root)), rng.standard_normal((draws, len(root))) @ root])
    drawn = np.where(fit._uninformed[row] | np.isnan(fit._reported[row]), np.nan, fit._u[row] + errors)
    drawn_at_bound = np.isinf(fit._reported[row])

    paths, known, used = {}, {}, 0
    free = {slot.name: free_places(slot) for slot in free_slots(fit._space.template)}
    for slot in slots(future):
        given, places = fit._parameters[slot.name][row], free.get(slot.name, np.zeros(0, int))
        own = np.tile(np.pad(given, (0, len(slot.value) - len(given)), constant_values=np.nan), (draws + 1, 1))
        own[:, places] = drawn[:, used : used + len(places)]
        paths[slot.name], known[slot.name] = own, ~np.isnan(own[0])
        known[slot.name][places[drawn_at_bound[used : used + len(places)]]] = False
        used += len(places)

    years = np.all([known[name] for name in future._by_year], axis=0)
    if years.sum() < FEWEST_YEARS or fit._status[row] in (statuses.NOT_CONVERGED, statuses.IMPOSSIBLE):
        return np.nan * np.hstack(list(paths.values()))
    walks, cohorts = rng.spawn(2)
    walked = random_walk(
        np.stack([paths[name] for name in future._by_year], axis=1),
        (future.years[:-1] + future.years[1:]) / 2,
        years,
        walks,
    )
    paths |= dict(zip(future._by_year, walked.swapaxes(0, 1), strict=True))
    paths |= {name: autoregression(paths[name], known[name], cohorts) for name in future._by_cohort}
    return np.hstack(list(paths.values()))


def _shift(fit: Fit, surface: Surface, counts: Source) -> tuple[Force, Float[np.ndarray, "populations ages periods"]]:
    """A factor, and its values: after each population's last year, its recent events over those fitted."""
    data = Counts(as_table(counts))
    found, dates = cells(fit, data.table), data._band("year")[0]
    inside = (found.expected > 0) & (surface.years[0] <= dates) & (dates < surface.years[-1])
    year, last = band(surface.years, dates), np.zeros(len(fit._keys), int)
    np.maximum.at(last, found.population[inside], year[inside])
    recent = inside & (year > last[found.population] - _JUMP_OFF_YEARS)
    shape = len(fit._keys), len(surface.ages) - 1
    cell = np.ravel_multi_index((found.population, band(surface.ages, data._band("age")[0])), shape)[recent]
    events, expected = (
        np.bincount(cell, own[recent], np.prod(shape)) for own in (data.table["events"].to_numpy(), found.expected)
    )
    ratios = ((events + _JUMP_OFF_EVENTS) / (expected + _JUMP_OFF_EVENTS)).reshape(*shape, 1)
    ends = surface.years[last + 1]
    periods = np.r_[-np.inf, np.unique(ends), np.inf]
    factors = np.where(periods[:-1] >= ends[:, None, None], ratios, 1)
    return PiecewiseSurface(np.append(surface.ages[:-1], np.inf), periods, np.ones(factors.shape[1:])), factors
