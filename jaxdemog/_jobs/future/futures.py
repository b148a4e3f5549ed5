"""The quantiles of a table's future, by the default method or by a law."""

from collections.abc import Callable, Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.errors import check_limit
from ..._engine.batches import padded_size, shared
from ..._schedules.closing import edges_to_old_age
from ..._schedules.future import draws, mortality, noise, outlooks, walks
from ..._schedules.future.history import History, window
from ..._schedules.grid import Edges, Kind
from ..._schedules.outcome import Codes, Status, for_each, worst
from ...forces._surface import Surface
from .histories import Series
from .options import MOST_NUMBERS, Options

_SLAB = 2**22  # draws that are held at once


class Future(NamedTuple):
    """That of a part's populations."""

    years: Int[np.ndarray, "populations steps"]
    quantiles: Float[np.ndarray, "populations shares steps *ages"]
    status: Codes
    edges: Edges  # of the rates by age
    oldest: Int[np.ndarray, " populations"]  # the last group of those. For deaths it is open


def outlooks_of(series: Series, pasts: Sequence[History], pool: bool, steps: int) -> list[outlooks.Outlooks]:
    """Those of each part."""
    found = {}
    for places, kin in series.kin(pool):
        found |= zip(places, outlooks.outlooks([pasts[place] for place in places], kin, steps), strict=True)
    return [found[place] for place in range(len(pasts))]


def common_noise(kind: Kind, steps: int, options: Options) -> draws.Noise:
    """For limits that are wanted of each population apart, so that all can have the same."""
    check_limit(options.draws * steps * 32, MOST_NUMBERS // 8, "The forecast", "numbers", "Take fewer `draws`.")
    return shared(noise.stream(options.seed, "", kind, range(steps + 1), options.draws))


def quantiles_of(
    kernel: Callable[..., Array], found: outlooks.Outlooks, options: Options
) -> Float[np.ndarray, "populations shares rows"]:
    """Of the draws that a `kernel` gives. NumPy sorts far faster than XLA does on a CPU."""
    steps, slabs = found.outlook.changes.shape[1], []
    normals, size = common_noise(found.frame.kind, steps, options), max(_SLAB // (steps * options.draws), 1)
    for start in range(0, len(found.status), size):
        some = jax.tree.map(lambda values, start=start: values[start : start + size], found.outlook)
        drawn = for_each(kernel, some, normals, cost=2**18, settings=(found.frame,), planned_for=2)
        slabs.append(np.quantile(np.sort(drawn), options.shares, axis=-1).swapaxes(0, 1))
    return np.concatenate(slabs)


def futures(series: Series, jump_off: int | None, options: Options) -> Iterator[Future]:
    """Those of each part."""
    pasts, steps = series.histories(jump_off, options), options.steps(series.period)
    by_law = [options.law is not None and past.grid.kind == Kind.DEATHS for past in pasts]
    defaults = [None] * len(pasts) if all(by_law) else outlooks_of(series, pasts, options.pool, steps)
    for past, found, has_law in zip(pasts, defaults, by_law, strict=True):
        edges = edges_to_old_age(past.grid, False) if has_law or not found else np.array(found.frame.edges)
        values, status = _by_law(past, edges, options) if has_law or not found else _by_default(found, options)
        oldest = _oldest(past, edges)
        if options.by_age:
            reaches = np.array([[NormalDist().inv_cdf(share) for share in options.shares]])
            frame = draws.Frame(past.grid.kind, tuple(edges.tolist()), past.step)
            central, spreads = values.swapaxes(0, 1)
            values = for_each(draws.limits_by_age, central, spreads, oldest, reaches, cost=2**16, settings=(frame,))
        status = worst({Status.NOT_IDENTIFIED: np.isnan(values).any(tuple(range(1, values.ndim)))}, status)
        values[status > Status.BOUNDARY] = np.nan
        yield Future(past.jump_off[:, None] + past.step * np.arange(1, steps + 1), values, status, edges, oldest)


def _oldest(past: History, edges: Edges) -> Int[np.ndarray, " populations"]:
    """The last year's open group. A table that has none gets all the groups that a law fills."""
    return np.where(past.grid.open[:, -1], past.grid.last[:, -1], len(edges) - 2)


def _by_default(found: outlooks.Outlooks, options: Options) -> tuple[np.ndarray, Codes]:
    if not options.by_age:
        return quantiles_of(draws.summaries, found, options), found.status
    normals = common_noise(found.frame.kind, found.outlook.changes.shape[1], options)
    values = for_each(draws.by_age, found.outlook, normals, cost=2**18, settings=(found.frame,), planned_for=2)
    return values, found.status


def _by_law(past: History, edges: Edges, options: Options) -> tuple[np.ndarray, Codes]:
    grid, steps = past.grid, options.steps(past.step)
    size = options.draws * (2 * len(grid.groups) + options.base_years + steps)
    check_limit(size, MOST_NUMBERS // 8, "The forecast", "numbers", "Take fewer `draws`.")
    shape = (2, steps, len(edges) - 1) if options.by_age else (len(options.shares), steps)
    values, status = np.full((len(grid), *shape), np.nan), np.full(len(grid), np.int8(Status.NO_DATA))

    years = grid.open.shape[1]
    spans = np.array([min(padded_size(int(span)), years) for span in years - grid.given.any(2).argmax(1)])
    ends_early, wanted = mortality.ends_early(grid), grid.exposure.any(axis=(1, 2))
    for span, early in np.unique(np.stack([spans, ends_early], axis=1)[wanted], axis=0).tolist():
        clocks = {"age": grid.edges, "year": past.step * np.arange(span + 1.0)}
        surface = cast(type[Surface], options.law)._blank(lambda clock="age", clocks=clocks: clocks[clock])
        batches = shared(surface), walks.seeds_of(options.seed)
        normals = for_each(walks.noise_for, *batches, cost=1, settings=(steps, options.draws))
        rows = np.flatnonzero(wanted & (spans == span) & (ends_early == early))
        task = mortality.Task(steps, None if options.by_age else options.shares, tuple(edges.tolist()), bool(early))
        some = window(grid[rows], np.full(len(rows), years - 1), span)
        values[rows], status[rows] = for_each(
            mortality.forecast_by_law, some, shared(surface), normals, cost=2**20, settings=(task,), solves=True
        )
    return values, status
