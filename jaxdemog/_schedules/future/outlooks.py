"""The default forecast: from the histories of a table's populations to the outlook of each.

Each population's counts are summed up by a kernel. What the sexes and a pool then share is a few numbers for each, so
that is done in NumPy.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._engine.batches import padded_size
from ..closing import LEAST_OLD, OLD, edges_to_old_age
from ..grid import Cells, Edges, Grid, Kind
from ..outcome import Codes, Status, for_each
from . import paces, years
from .draws import Frame, Outlook
from .history import History, window
from .recent import Recent, recent
from .recipes import RECIPES, Recipe
from .years import ByPopulation, Levels, Membership

_T = TypeVar("_T")

_NOMINAL_BIRTHS = 1e6  # a year, in a population of which only the rates are known
_LEAST_REACH = 2  # steps. A line through three cannot tell which of them is odd
_USUAL_WINDOW = 50  # a shorter past is padded to this, so that all share a compiled program


class Kin(NamedTuple):
    """Who is forecast with whom. The populations are those of some histories, in turn."""

    units: Membership  # the sexes of one population have the same
    pooled: bool


class Outlooks(NamedTuple):
    """Those of one history's populations."""

    frame: Frame
    outlook: Outlook
    status: Codes
    within_unit: ByPopulation  # the correlation of its shocks with those of the other sex
    within_pool: ByPopulation  # and with those of the others in a pool


def _as_counts(grid: Grid) -> Grid:
    """Rates alone are taken for those of a large stationary population."""
    if grid.counted:
        return grid
    rates = np.nan_to_num(grid.rates)
    hazards = rates * grid.widths * (grid.kind == Kind.DEATHS)
    lived = np.where(grid.is_open, 1 / np.maximum(rates, 0.05), grid.widths * np.exp(-hazards / 2))
    exposure = _NOMINAL_BIRTHS * lived * np.exp(hazards - np.cumsum(hazards, axis=-1)) * (grid.exposure > 0)
    return grid.replace(events=rates * exposure, exposure=exposure)


def _joined(batches: Sequence[_T]) -> _T:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *batches)


def _by_year(values: np.ndarray, ends: Int[np.ndarray, " populations"]) -> np.ndarray:
    """Each population's series moved along one calendar, to end at its place there. They are NaN elsewhere."""
    moved = np.full((len(values), values.shape[1] + np.ptp(ends)), np.nan)
    np.put_along_axis(moved, _places(values.shape[1], ends), values, axis=1)
    return moved


def _places(size: int, ends: Int[np.ndarray, " populations"]) -> Int[np.ndarray, "populations size"]:
    return (ends - ends.min())[:, None] + np.arange(size)


def odd_years(histories: Sequence[History], kin: Kin) -> list[Bool[np.ndarray, "populations years"]]:
    """Those far off the trend: in a population, in its sexes together, or in the pool."""
    recipe, step = RECIPES[histories[0].grid.kind], histories[0].step
    levels, ends = _joined([Levels.of(_as_counts(past.grid)) for past in histories]), _ends(histories)
    odd = np.zeros_like(levels.values, bool)
    if reach := recipe.odd_run // step:
        misses = Levels(*(_by_year(values, ends) for values in levels.misses(max(reach, _LEAST_REACH))))
        ago = _by_year(np.concatenate([past.jump_off[:, None] - past.years for past in histories]), ends)
        groupings = [np.arange(len(ends)), kin.units, *[0 * kin.units] * kin.pooled]
        found = np.any([years.are_odd(misses, ago, groups, recipe) for groups in groupings], axis=0)
        odd = np.take_along_axis(found, _places(odd.shape[1], ends), axis=1) & ~np.isnan(levels.values)
    return _split(odd, histories)


def _ends(histories: Sequence[History]) -> Int[np.ndarray, " populations"]:
    return np.concatenate([past.jump_off // past.step for past in histories])


def _split(values: np.ndarray, histories: Sequence[History]) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(past.grid) for past in histories])[:-1])


class _Start(NamedTuple):
    """Some populations in the last year that each can use."""

    edges: Edges
    recent: Recent
    levels: Levels
    lag: ByPopulation  # years from then to the jump-off
    exposure: Float[np.ndarray, "populations ages"]


def _start(past: History, recipe: Recipe) -> _Start:
    grid = _as_counts(past.grid)
    edges, size = edges_to_old_age(grid, False) if grid.kind == Kind.DEATHS else grid.edges, grid.open.shape[1]
    lag = np.argmax(np.any(grid.exposure > 0, axis=2)[:, ::-1], axis=1)
    usable = window(grid, size - 1 - lag, max(padded_size(size), _USUAL_WINDOW // past.step)).padded(edges)
    found = for_each(recent, usable, cost=usable.events[0].size * 16, settings=(recipe, past.step), planned_for=2)
    return _Start(
        edges, found, Levels.of(grid), 1.0 * lag * past.step, np.asarray(usable.exposure)[:, -1] * grid.counted
    )


def in_groups(ages: np.ndarray, edges: Edges, values: Cells) -> np.ndarray:
    """Those of the groups that hold these ages, or the nearest."""
    return np.asarray(values)[:, np.searchsorted(edges[1:-1], ages, "right")]


def partners(units: Membership, male: ByPopulation) -> Int[np.ndarray, " populations"]:
    """The place of each population's other sex, or its own if it has none."""
    places, of_sex, sexed = np.arange(len(units)), np.full((units.max() + 1, 2), -1), male % 1 == 0
    of_sex[units[sexed], male[sexed].astype(int)] = places[sexed]
    other = of_sex[units, 1 - male.astype(int)]
    return np.where(sexed & (other >= 0), other, places)


def outlooks(histories: Sequence[History], kin: Kin, steps: int) -> list[Outlooks]:
    """For so many `steps` after each jump-off. The histories have one kind of event, and one number of years."""
    kind, step = histories[0].grid.kind, histories[0].step
    recipe, middles = RECIPES[kind], paces.AGES[:-1] + 0.5
    starts = [_start(past, recipe) for past in histories]
    found = _joined(
        [start.recent._replace(rates=in_groups(middles, start.edges, start.recent.rates)) for start in starts]
    )
    male = np.concatenate([past.grid.male[:, 0] for past in histories])
    lag = np.concatenate([start.lag for start in starts])
    times = lag[:, None] + step * np.arange(1, steps + 1)

    # One that fails takes no part in the forecasts of the others.
    sound = (found.status <= Status.INTERPOLATED) & np.isfinite(
        np.asarray(found.rates + found.pulls.sum((1, 2))[:, None])
    ).all(1)
    found = jax.tree.map(np.nan_to_num, found)

    def among_the_sound(groups: np.ndarray) -> Membership:
        return np.unique(np.where(sound, groups, -1 - np.arange(len(sound))), return_inverse=True)[1]

    units, pool = among_the_sound(kin.units), among_the_sound(0 * kin.units)
    pace = paces.estimated(found.information, found.pulls, among_the_sound(male) if kin.pooled else units, recipe)
    first = pace.of_each + kin.pooled * recipe.of_pool * (pace.of_group - pace.of_each)
    factors = np.ones_like(found.rates)
    if kind == Kind.DEATHS:
        last = pace.of_group if kin.pooled else pace.of_each
        changes = paces.of_deaths(first, last, male, pool if kin.pooled else units, units, times)
        other = partners(units, male)
        gaps = np.log(np.maximum(found.rates, 1e-30) / np.maximum(found.rates[other], 1e-30))
        # The laws that close the sexes' tables may cross where hardly anybody is seen.
        crossed = (middles > OLD) & (gaps * gaps[:, (middles > LEAST_OLD) & (middles < OLD)].sum(1, keepdims=True) < 0)
        factors, changes = np.exp(-gaps * crossed / 2), paces.uncrossed(changes, gaps * ~crossed, other)
    else:
        ends = np.concatenate([np.tile(start.edges[[0, -1]], (len(start.lag), 1)) for start in starts])
        changes = paces.of_births(first, found.rates * (ends[:, :1] < middles) * (middles < ends[:, 1:]), times)

    levels = _joined([start.levels for start in starts])
    levels = Levels(*(_by_year(np.where(sound[:, None], values, np.nan), _ends(histories)) for values in levels))
    sizes = years.shock_sizes(levels, step, pool if kin.pooled else None, recipe)
    if kind == Kind.DEATHS and step > 1:  # such tables are mostly smoothed estimates, whose calm says little
        sizes = np.maximum(sizes, 1)
    within_unit = years.correlations(levels, step, units, recipe)
    within_pool = np.minimum(years.correlations(levels, step, pool, recipe), within_unit) * kin.pooled
    roots = [np.linalg.cholesky(doubt + 1e-12 * np.eye(len(recipe.knots))) for doubt in (found.doubt, pace.doubt)]
    columns = factors, changes, *roots, sizes, male, lag, within_unit, within_pool
    results = []
    for start, (factors, *parts, in_unit, in_pool) in zip(
        starts, zip(*(_split(column, histories) for column in columns), strict=True), strict=True
    ):
        rates = start.recent.rates * in_groups((start.edges[:-1] + start.edges[1:]) / 2, paces.AGES, factors)
        frame = Frame(kind, tuple(start.edges.tolist()), step)
        results.append(Outlooks(frame, Outlook(rates, start.exposure, *parts), start.recent.status, in_unit, in_pool))
    return results
