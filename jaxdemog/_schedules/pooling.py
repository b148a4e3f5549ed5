"""Populations that borrow strength from one another, as offsets of TOPALS from one standard."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.errors import InputError
from .._engine.batches import shared
from .._engine.pooling import pooled
from .._engine.search import MOST_SCORING_STEPS, Method, Optima, optimise
from .._inference.objective import Objective, Prior
from .._inference.scoring import Scoring
from .._inference.space import Space, free_names
from ..forces._force import Force
from ..forces._general import Piecewise, Topals
from .fitting import counts_of, objective_of, status_of
from .grid import Grid
from .outcome import Status

Traits = Float[np.ndarray, "populations traits"]

_METHOD = Method(Scoring(MOST_SCORING_STEPS), "poisson")
_KNOTS_ALONE, _MOST_KNOTS_POOLED = 7, 5
_POPULATIONS_PER_KNOT = 4  # a pool has to estimate how the offsets vary together
_FIRST_SHARE, _LAST_SHARE = 0.001, 0.99  # of all the events, that come before the first knot and before the last

# A count is absurd if it lies this many of its own errors beyond any level that the other populations make likely:
# so many of their standard deviations from their median, and at least a factor of 3.
_ABSURD, _SPREADS, _LEAST_FACTOR = 5.0, 4.0, 3.0
_UNHEARD_OF = 40.0  # by which the squared weights of the learned shapes exceed their mean in one of millions
_TRENDING = 4.0  # errors by which the levels must go with the sizes
_UNLIKE_SIZES = 0.25  # a smaller spread in their logarithms may be the doing of the levels themselves


class Pooled(NamedTuple):
    """A batch's posterior modes. A population whose count is absurd takes no part, and is `impossible`."""

    space: Space
    u: Float[np.ndarray, "populations free"]
    covariance: Float[np.ndarray, "populations free free"]
    status: Int[np.ndarray, " populations"]
    settled: bool
    strays: Bool[np.ndarray, " populations"]  # from the standard's shape, by more than chance


def positive_rates(rates: Float[np.ndarray, " ages"], exposure: Float[np.ndarray, " ages"]) -> np.ndarray:
    """A rate of zero would forbid events. It becomes that of half an event, or that of the nearest ages if lower."""
    if not len(seen := np.flatnonzero(rates > 0)):
        raise InputError("The standard has no events. Give a `standard` that has.")
    nearby = np.exp(np.interp(np.arange(len(rates)), seen, np.log(rates[seen])))
    return np.where(rates > 0, rates, np.minimum(nearby, 0.5 / np.maximum(exposure, 1e-9)))


def piecewise(total: Grid) -> Piecewise:
    """The rates of a batch of one, as a standard."""
    rates, exposure, some = np.asarray(total.rates[0]), np.asarray(total.exposure[0]), np.flatnonzero(total.events[0])
    if len(some) and len(gap := some[0] + np.flatnonzero(exposure[some[0] : some[-1]] == 0)):
        raise InputError(f"The standard has no exposure at age {total.edges[gap[0]]:g}. Give a `standard` that has.")
    edges = np.append(total.edges[:-1], np.inf if total.open[0] else total.edges[-1])
    return Piecewise(edges, positive_rates(rates, exposure))


def topals(standard: Force, total: Grid, populations: int, *, pooled: bool) -> Topals:
    """Knots go evenly over the ages at which events happen. A pool takes the place of the penalty."""
    if not total.events.any():
        raise InputError("No population has any events, so there is nothing to pool. Leave out `pool`.")
    shares = np.cumsum(total.events[0]) / total.events.sum()
    first, last = np.searchsorted(shares, [_FIRST_SHARE, _LAST_SHARE])
    knots = int(np.clip(populations // _POPULATIONS_PER_KNOT, 2, _MOST_KNOTS_POOLED)) if pooled else _KNOTS_ALONE
    edges = np.linspace(total.edges[first], total.edges[max(last, first + 1)], min(knots, max(last - first + 1, 2)))
    return Topals(standard, edges, smoothing=0.0 if pooled else 1.0)


def _levels(grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each population's events, those that the rates of the total would give it, and the logarithm of their ratio."""
    overall = grid.events.sum(0) / np.maximum(grid.exposure.sum(0), 1e-300)
    events, expected = np.sum(grid.events, 1), np.asarray(grid.exposure) @ overall
    return events, expected, np.log((events + 0.5) / (expected + 0.5))


def absurd_counts(grid: Grid) -> Bool[np.ndarray, " populations"]:
    """Such as a count that was suppressed as 0. It would pass for a real difference, and widen the whole pool."""
    events, expected, levels = _levels(grid)
    if not (seen := levels[expected > 0]).size:
        return expected > 0
    middle = np.median(seen)
    reach = max(_SPREADS * 1.4826 * np.median(abs(seen - middle)), np.log(_LEAST_FACTOR))
    nearest = np.clip(events, expected * np.exp(middle - reach), expected * np.exp(middle + reach))
    return abs(_shortfall(events, nearest)) > _ABSURD


def _shortfall(events: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """In errors, of which the root of a Poisson count has 1/2."""
    return 2 * (np.sqrt(expected) - np.sqrt(events))


def goes_with_size(grid: Grid, traits: Traits) -> bool:
    """Whether large populations differ from small ones of like traits, so that the small are drawn the wrong way."""
    _, expected, levels = _levels(grid)
    if np.sum(seen := expected > 0) < 4 + traits.shape[1]:
        return False
    both, known = np.column_stack([np.log(expected[seen]), levels[seen]]), np.column_stack([seen, traits])[seen]
    sizes, levels = (both - known @ np.linalg.lstsq(known, both)[0]).T
    if np.std(sizes) < _UNLIKE_SIZES or np.ptp(levels) < 1e-12:
        return False
    return abs(np.corrcoef(sizes, levels)[0, 1]) * np.sqrt(len(sizes) - 1) > _TRENDING


def without(grid: Grid, left_out: Bool[np.ndarray, " populations"]) -> Grid:
    return grid.replace(events=grid.events * ~left_out[:, None], exposure=grid.exposure * ~left_out[:, None])


def pool(
    standard: Force, grid: Grid, absurd: Bool[np.ndarray, " populations"], traits: Traits, is_learned: bool = False
) -> Pooled:
    """The `absurd` populations have already lost their counts. A standard that `is_learned` has its own shapes."""
    objective = _objective(standard if is_learned else topals(standard, grid.total(), len(grid), pooled=True), grid)
    _, optima, _, settled = pooled(objective, len(grid), _METHOD, traits, is_learned)
    return _results(objective, optima, grid, absurd, settled)


def each_alone(shapes: Force, grid: Grid) -> Pooled:
    """Each population is taken to be one more of the schedules from which the shapes were learned."""
    size = len(free_names(shapes))
    objective = dataclasses.replace(_objective(shapes, grid), prior=Prior(np.zeros((1, size)), np.eye(size)[None]))
    optima = optimise(objective, np.arange(len(grid)), _METHOD)
    fewest = grid.exposure @ np.asarray(shapes(grid.edges[:-1])) / _LEAST_FACTOR**2
    absurd = _shortfall(np.asarray(grid.events).sum(axis=1), np.asarray(fewest)) > _ABSURD
    absurd |= np.sum(optima.u**2, axis=1) > size + _UNHEARD_OF
    return _results(objective, optima, grid, absurd, True)


def _objective(law: Force, grid: Grid) -> Objective:
    objective = objective_of(Space(law, {}), counts_of(grid))
    return objective.replace(space=shared(objective.space))


def _results(objective: Objective, optima: Optima, grid: Grid, absurd: np.ndarray, settled: bool) -> Pooled:
    status = np.where(absurd, np.int8(Status.IMPOSSIBLE), status_of(optima, np.any(grid.exposure > 0, axis=1)))
    sound = status <= Status.BOUNDARY
    u, covariance = np.where(sound[:, None], optima.u, np.nan), np.nan_to_num(optima.optimum.covariance)
    return Pooled(objective.space, u, covariance, status, settled, sound & optima.overdispersed)
