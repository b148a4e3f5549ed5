"""Which of a life table's rates are observed, and the law that gives the others."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._engine.batches import shared
from .._engine.rounds import Best
from .._engine.search import MOST_SCORING_STEPS, Method, optimise
from .._inference.scoring import Scoring
from .._inference.space import Space
from ..forces._mortality import Kannisto, _KannistoAtMidAges, _KannistoOfUsualSlope
from .fitting import as_optimum, counts_of, fit_alone, objective_of, status_of
from .grid import ROUNDING, Edges, Grid
from .outcome import Codes, Status, for_each, worst

Group = Int[Array, ""]

OLDEST = 110.0  # a law is followed to this age, and is level after it
OLD, LEAST_OLD = 80.0, 60.0  # a law may replace rates from the first age, and be fitted from the second
FEW_LEFT = 95.0  # from this age, a missing row may mean only that nobody is left
_FEW_DEATHS, _HMD_LATEST = 100.0, 95.0
_ENOUGH_DEATHS = 50.0  # to fit a law to
_FALLING = -0.01  # a slope at which a law would let people live for centuries
_NEVER = 10**6  # the place of a group that no table has


class Closing(NamedTuple):
    """A force that gives a population's rates from one group on."""

    space: Space
    u: Float[Array | np.ndarray, " free"]
    covariance: Float[Array | np.ndarray, "free free"]
    status: Codes
    replaces: Group | np.ndarray
    fitted_from: Group | np.ndarray


def edges_to_old_age(grid: Grid, hmd: bool) -> Edges:
    """A batch's edges, with more groups for a law to fill. An open group's own width means nothing."""
    step = 1.0 if hmd else float(np.clip(grid.widths[-2:].min(), 1, 5))
    ends_open = bool(np.all(grid.open | (grid.last < grid.groups[-1])))
    edges = grid.edges[:-1] if ends_open else grid.edges
    return np.append(edges, np.arange(edges[-1] + step, max(OLDEST + step, edges[-1] + step * ends_open) + 1e-6, step))


def hmd_closing_ages(grid: Grid) -> Float[np.ndarray, " populations"]:
    """For each population of a batch by itself. The protocol takes the lower of the two sexes'."""
    thin = (grid.edges[:-1] >= OLD) & (grid.events <= _FEW_DEATHS)
    return np.minimum(np.where(thin, grid.edges[:-1], grid.edges[-1]).min(-1), _HMD_LATEST)


def _youngest_fitted(grid: Grid) -> float:
    """An age below which no law of a batch is fitted."""
    old = np.argmax(grid.edges[1:] > OLD)
    enough = np.all(grid.events[:, old:].sum(1) >= _ENOUGH_DEATHS) and np.all(grid.last - 2 >= old)
    return OLD if enough and old else LEAST_OLD


def _law(hmd: bool) -> Kannisto:
    return (_KannistoAtMidAges if hmd else _KannistoOfUsualSlope)(1.0, 0.0)


def _oldest(grid: Grid, hmd_age: Float[Array, ""] | None) -> tuple[Grid, Group, Group]:
    """The counts that the law is fitted to, the first group that it replaces, and the first that it is fitted to."""
    if hmd_age is None:
        replaces, fitted_from = _where_deaths_are_few(grid)
    else:
        replaces, fitted_from = jnp.sum(grid.edges < hmd_age - ROUNDING), _first_beyond(grid, OLD)
    return _to_be_fitted(grid, fitted_from), _within_reach(grid, replaces, fitted_from), fitted_from


def fitted_together(grid: Grid, hmd_ages: Float[np.ndarray, " populations"] | None) -> Best:
    """A large batch's laws. The engine's search drops each as it finishes, which one inside a kernel cannot."""
    oldest = for_each(_oldest, grid, hmd_ages, cost=len(grid.groups))[0]
    objective = objective_of(Space(_law(hmd_ages is not None), {}), counts_of(oldest, _youngest_fitted(grid)))
    method = Method(Scoring(MOST_SCORING_STEPS), "poisson", from_data=True)
    optima = optimise(objective.replace(space=shared(objective.space)), np.arange(len(grid)), method)
    return Best._make((np.zeros(len(grid), np.int32), *optima.by_population))


def closed_by_law(grid: Grid, hmd_age: Float[Array, ""] | None, found: Best | None = None) -> Closing:
    """Kannisto's law, from the first old group that has few deaths, or from the last group if that is not open."""
    law, (oldest, replaces, fitted_from) = _law(hmd_age is not None), _oldest(grid, hmd_age)
    wanted, possible = replaces != _NEVER, jnp.any(oldest.events > 0)
    counts, space = counts_of(oldest, LEAST_OLD), Space(law, {})
    found = fit_alone(law, counts, wanted=wanted & possible) if found is None else found
    fitted = jnp.where(wanted & possible, status_of(found), Status.CONVERGED)
    u = as_optimum(objective_of(space, counts), found)

    useless = wanted & (~possible | (space.model(u).b < _FALLING))
    status = worst({Status.NOT_IDENTIFIED: useless}, fitted)
    sound = wanted & (status <= Status.BOUNDARY)
    covariance = jnp.where(sound, jnp.nan_to_num(found.optimum.covariance), 0)
    return Closing(space, jnp.where(sound, u, jnp.nan), covariance, status, replaces, fitted_from)


def _first(chosen: Bool[Array, " ages"]) -> Group:
    return jnp.where(chosen.any(), chosen.argmax(), _NEVER)


def _beyond(grid: Grid, age: float) -> Bool[Array, " ages"]:
    return jnp.asarray(((grid.edges[1:] > age) | grid.is_open) & grid.within)


def _first_beyond(grid: Grid, age: float) -> Group:
    return _first(_beyond(grid, age))


def _where_deaths_are_few(grid: Grid) -> tuple[Group, Group]:
    """The first group that the law replaces, and the first that it is fitted to."""
    replaces = _first(_beyond(grid, OLD) & (grid.events <= _FEW_DEATHS * grid.counted))
    deaths_above = jnp.cumsum(grid.events[::-1])[::-1]
    with_enough = jnp.sum(deaths_above >= _ENOUGH_DEATHS) - 1
    # A law that goes beyond the data has to see their slope.
    with_a_slope = grid.last - 2 * (~grid.open | (not grid.counted))
    fitted_from = jnp.minimum(_first_beyond(grid, OLD), jnp.minimum(with_enough, with_a_slope))
    return replaces, jnp.maximum(fitted_from, _first_beyond(grid, LEAST_OLD))


def _within_reach(grid: Grid, replaces: Group, fitted_from: Group) -> Group:
    """A last group that is closed is always replaced, unless it is too young for a law to be fitted."""
    too_young = fitted_from > grid.last
    replaces = jnp.where(grid.open, replaces, jnp.minimum(replaces, grid.last + too_young))
    return jnp.where(replaces > grid.last + ~grid.open, _NEVER, replaces)


def _to_be_fitted(grid: Grid, fitted_from: Group) -> Grid:
    """Rates alone are weighed by their own survivors, and among them a rate of 0 is no rate."""
    weights = grid.groups >= fitted_from
    if not grid.counted:
        hazards = jnp.nan_to_num(grid.rates) * grid.widths * weights
        weights = (weights & (grid.events > 0)) * jnp.exp(hazards - jnp.cumsum(hazards))
    return grid.replace(events=grid.events * weights, exposure=grid.exposure * weights)
