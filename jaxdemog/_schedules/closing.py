"""Which of a life table's rates are observed, and the law that gives the others."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._core.components import slots, with_values
from .._engine.batches import shared
from .._engine.search import MOST_SCORING_STEPS, Method, optimise
from .._inference.scoring import Scoring
from .._inference.space import Space
from ..forces._general import Piecewise
from ..forces._mortality import _KannistoAtMidAges, _KannistoOfUsualSlope
from .fitting import counts_of, objective_of, status_of
from .grid import ROUNDING, Edges, Grid, Groups, Marks
from .outcome import Codes, Status, worst

OLDEST = 110.0  # a law is followed to this age, and is level after it
OLD, LEAST_OLD = 80.0, 60.0  # a law may replace rates from the first age, and be fitted from the second
FEW_LEFT = 95.0  # from this age, a missing row may mean only that nobody is left
_FEW_DEATHS, _HMD_LATEST = 100.0, 95.0
ENOUGH_DEATHS = 50.0  # to fit a law to
_FALLING = -0.01  # a slope at which a law would let people live for centuries
_NEVER = 10**6  # the place of a group that no table has


class Closing(NamedTuple):
    """A force that gives a population's rates from one group on."""

    space: Space
    u: Float[Array | np.ndarray, " free"]
    covariance: Float[Array | np.ndarray, "free free"]
    status: Codes
    replaces: Groups
    fitted_from: Groups


class Rules(NamedTuple):
    """What bears on the closing of a batch, besides its own counts."""

    hmd_ages: Float[np.ndarray, " populations"] | None = None  # from which the HMD's law takes over
    women: Grid | None = None  # by its protocol, both sexes together have the laws of the two, mixed
    all_causes: Grid | None = None  # if some causes are left out, these still say where deaths are few
    unfinished: Marks | None = None  # the cohorts that are still alive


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
    enough = np.all(grid.events[:, old:].sum(1) >= ENOUGH_DEATHS) and np.all(grid.last - 2 >= old)
    return OLD if enough and old else LEAST_OLD


def closed_by_law(grid: Grid, rules: Rules) -> Closing:
    """For each population of a batch, Kannisto's law from the first old group that has few deaths, or from the last
    group if that is not open.
    """
    if rules.women is not None:
        return _of_both_sexes(grid, rules.women, rules._replace(women=None))
    deciding = grid if rules.all_causes is None else rules.all_causes
    if rules.hmd_ages is None:
        law, (replaces, fitted_from) = _KannistoOfUsualSlope(1.0, 0.0), _where_deaths_are_few(deciding)
    else:
        law, replaces = _KannistoAtMidAges(1.0, 0.0), np.searchsorted(grid.edges, rules.hmd_ages - ROUNDING)
        fitted_from = _first_beyond(grid, OLD)
    if rules.unfinished is not None:
        replaces, fitted_from = (np.where(rules.unfinished, _NEVER, groups) for groups in (replaces, fitted_from))
    replaces, oldest = _within_reach(grid, replaces, fitted_from), _to_be_fitted(grid, fitted_from)
    space, wanted = Space(law, {}), replaces != _NEVER
    u, covariance = np.full((len(grid), 2), np.nan), np.zeros((len(grid), 2, 2))
    status = worst({Status.NOT_IDENTIFIED: wanted})
    if len(rows := np.flatnonzero(wanted & np.any(oldest.events > 0, axis=-1))):
        objective = objective_of(space, counts_of(oldest, _youngest_fitted(deciding))).replace(space=shared(space))
        found = optimise(objective, rows, Method(Scoring(MOST_SCORING_STEPS), "poisson", from_data=True))
        status[rows] = worst({Status.NOT_IDENTIFIED: found.optimum.values[:, 1] < _FALLING}, status_of(found))
        sound = status[rows] <= Status.BOUNDARY
        u[rows[sound]], covariance[rows[sound]] = found.u[sound], np.nan_to_num(found.optimum.covariance[sound])
    return Closing(shared(space), u, covariance, status, replaces, fitted_from)


def _of_both_sexes(grid: Grid, women: Grid, rules: Rules) -> Closing:
    """The share of the exposure that is women's is smoothed as a parabola in its logit (Methods Protocol 6, §7.1)."""
    men = grid.replace(events=grid.events - women.events, exposure=np.maximum(grid.exposure - women.exposure, 0))
    first, second = closed_by_law(women, rules), closed_by_law(men, rules)
    edges = edges_to_old_age(grid, hmd=True)
    powers = np.vander((edges[:-1] - _HMD_LATEST) / 10, 3)
    both = (women.exposure > 0) & (men.exposure > ROUNDING) & (grid.edges[:-1] >= OLD)
    logits = np.log(np.where(both, women.exposure, 1) / np.where(both, men.exposure, 1))
    roots = np.sqrt(both * grid.exposure)
    terms = np.linalg.pinv(roots[..., None] * powers[: len(grid.groups)]) @ (roots * logits)[..., None]
    share = 1 / (1 + np.exp(-terms[..., 0] @ powers.T))

    each = (_KannistoAtMidAges(1.0, 0.0) * Piecewise(np.append(edges[:-1], np.inf), np.ones(len(powers)))).fix(
        "piecewise"
    )
    template = shared(each + each)
    weights = [slot.name for slot in slots(template) if slot.role == "fixed"]
    space = Space(with_values(template, dict(zip(weights, (share, 1 - share), strict=True))), {})
    covariance = np.zeros((len(grid), 4, 4))
    covariance[:, :2, :2], covariance[:, 2:, 2:] = first.covariance, second.covariance
    u, status = np.hstack([first.u, second.u]), np.maximum(first.status, second.status)
    return Closing(space, u, covariance, status, first.replaces, first.fitted_from)


def _first(chosen: Marks) -> Groups:
    return np.where(chosen.any(-1), chosen.argmax(-1), _NEVER)


def _beyond(grid: Grid, age: float) -> Marks:
    return ((grid.edges[1:] > age) | grid.is_open) & grid.within


def _first_beyond(grid: Grid, age: float) -> Groups:
    return _first(_beyond(grid, age))


def _where_deaths_are_few(grid: Grid) -> tuple[Groups, Groups]:
    """The first group that the law replaces, and the first that it is fitted to."""
    old = _beyond(grid, OLD)
    with_enough = np.sum(np.cumsum(grid.events[:, ::-1], axis=-1) >= ENOUGH_DEATHS, axis=-1) - 1
    # A law that goes beyond the data has to see their slope.
    with_a_slope = grid.last - 2 * (~grid.open | (not grid.counted))
    fitted_from = np.maximum(np.min([_first(old), with_enough, with_a_slope], axis=0), _first_beyond(grid, LEAST_OLD))
    return _first(old & (grid.events <= _FEW_DEATHS * grid.counted)), fitted_from


def _within_reach(grid: Grid, replaces: Groups, fitted_from: Groups) -> Groups:
    """A last group that is closed is always replaced, unless it is too young for a law to be fitted."""
    last = grid.last
    replaces = np.where(grid.open, replaces, np.minimum(replaces, last + (fitted_from > last)))
    return np.where(replaces > last + ~grid.open, _NEVER, replaces)


def _to_be_fitted(grid: Grid, fitted_from: Groups) -> Grid:
    """Rates alone are weighed by their own survivors, and among them a rate of 0 is no rate."""
    weights = grid.groups >= fitted_from[:, None]
    if not grid.counted:
        hazards = np.nan_to_num(grid.rates) * grid.widths * weights
        weights = (weights & (grid.events > 0)) * np.exp(hazards - np.cumsum(hazards, axis=-1))
    return grid.replace(events=grid.events * weights, exposure=grid.exposure * weights)
