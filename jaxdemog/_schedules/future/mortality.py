"""Forecasts of one population's mortality by a surface such as Lee and Carter's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.components import slots, with_values
from ..._inference.likelihoods.counts import Block
from ..._inference.likelihoods.surfaces import Identification, SurfaceCounts, determined
from ..._inference.space import Space
from ...forces._quadrature import Point
from ...forces._surface import Surface
from ...measures._tabulated import from_the_end, within_groups
from ..closing import FEW_LEFT
from ..fitting import fit_alone, status_of
from ..grid import Grid
from ..outcome import Codes
from . import old_age
from .walks import JUMP_OFF_YEARS, Noise, Uncertainty, futures, jump_off_ratios, lengthened

_OLD, _OLDEST = 65.0, 100.0  # the open group begins between these ages, unless the table's own begins earlier
_DEATHS_A_YEAR = 20.0  # that it holds at least
_CERTAIN = 1e9  # person-years


class Task(NamedTuple):
    steps: int
    shares: tuple[float, ...] | None  # of the quantiles of life expectancy, or None for the rates by age
    edges: tuple[float, ...]  # the table's, and more to old age
    ends_early: bool


def ends_early(grid: Grid) -> Bool[np.ndarray, " populations"]:
    """Whether a law must give the rest of life."""
    return ~np.any(grid.open | (grid.edges[grid.last + 1] >= _OLDEST), axis=1)


def forecast_by_law(past: Grid, surface: Surface, noise: Noise, task: Task) -> tuple[Array, Codes]:
    """The quantiles of life expectancy, or the central rates and the standard deviations of their logarithms.

    The surface is on the ages of the past, and on its years counted from 0.
    """
    top, past = (jnp.max(past.last), past) if task.ends_early else _with_one_open_group(past)
    years, edges = surface.years[:-1] + np.diff(surface.years) / 2, np.array(task.edges)
    middles = {"age": past.edges[:-1] + past.widths / 2, "year": years[:, None]}
    fitted, doubt, status = _fitted(surface, past, middles)
    future, paths = lengthened(fitted, task.steps), futures(fitted, doubt, noise, task.steps)

    exposed = jnp.any(past.exposure > 0, axis=1)
    recent = (jnp.arange(len(exposed)) > jnp.max(jnp.arange(len(exposed)) * exposed) - JUMP_OFF_YEARS)[:, None]
    expected = jnp.where(past.exposure > 0, past.exposure * fitted._rate(jax.tree.map(jnp.asarray, middles)), 0)
    ratios = jump_off_ratios(jnp.sum(past.events * recent, axis=0), jnp.sum(expected * recent, axis=0))

    # Rounding in float32 is as nothing beside the chance in the draws, and this is most of the work.
    paths, ratios, male = jax.tree.map(jnp.float32, (paths, ratios, past.male[-1]))
    groups = jnp.arange(len(edges) - 1)
    is_open = groups == groups[-1] if task.ends_early else groups >= top

    def rates_of(parameters: dict[str, Array], year: Array) -> Array:
        rates = with_values(future, parameters)._rate({"age": jnp.asarray(middles["age"]), "year": year}) * ratios
        rates = rates[jnp.minimum(groups, top)]
        return old_age.continued(rates, edges, groups > top) if task.ends_early else rates

    def life_expectancy(rates: Array) -> Array:
        _, dying, lived = within_groups(rates, jnp.float32(edges), male, is_open, False)
        return from_the_end(lived, 1 - dying)[0]

    def in_year(year: Array) -> Array:
        rates = jax.vmap(rates_of, (1, None))(paths, year)
        if task.shares:
            return jnp.quantile(jax.vmap(life_expectancy)(rates[1:]), jnp.array(task.shares))
        logs = jnp.log(rates[1:])
        central, exposure = jnp.exp(logs.mean(0)).astype(float), _CERTAIN * (groups == top)
        if not task.ends_early:
            central = old_age.closed(central, edges, groups >= top, groups == top, exposure * central, exposure)
        return jnp.stack([central, logs.std(0)])

    later = future.years[-task.steps :] - np.diff(future.years)[-1] / 2
    return jax.lax.map(in_year, jnp.asarray(later)).swapaxes(0, 1), status


def _with_one_open_group(past: Grid) -> tuple[Int[Array, ""], Grid]:
    """The oldest ages are too thin for parameters of their own. The group that holds them all, and the counts."""
    groups, events, exposure = past.groups, jnp.asarray(past.events), jnp.asarray(past.exposure)

    def above(values: Array) -> Array:
        return from_the_end(values, jnp.ones_like(values))

    # An age that a year lacks is unknown, unless it is within that year's open group, or so old that nobody is left.
    lacking = (exposure == 0) & (past.edges[:-1] < FEW_LEFT) & ~(past.open[:, None] & (groups > past.last[:, None]))
    incomplete = (above(1.0 * lacking) > 0) | ~past.given.any(1, keepdims=True)
    enough = jnp.where(incomplete, jnp.inf, above(events)).min(0) >= _DEATHS_A_YEAR
    top = jnp.maximum(jnp.sum(enough & (past.edges[:-1] <= _OLDEST)) - 1, np.sum(past.edges < _OLD))
    top = jnp.minimum(top, jnp.where(past.open, past.last, jnp.max(past.last)).min())
    weights = 1.0
    if not past.counted:  # rates are weighed by their own survivors
        hazards = jnp.nan_to_num(past.rates) * past.widths
        weights = past.widths * jnp.exp(hazards / 2 - jnp.cumsum(hazards, axis=1))
    events, exposure = (
        jnp.where(groups < top, counts, above(counts) * ((groups == top) & ~incomplete))
        for counts in (events * weights, exposure * weights)
    )
    return top, past.replace(events=events, exposure=exposure)


def _fitted(surface: Surface, past: Grid, middles: dict[str, np.ndarray]) -> tuple[Surface, Uncertainty, Codes]:
    """What no cell with exposure reads, such as a year that is missing, need not be determined."""
    age, year = (values.ravel() for values in np.broadcast_arrays(middles["age"], middles["year"]))
    events, exposure = jnp.ravel(past.events), jnp.ravel(past.exposure)
    cells = {"age": Point(jnp.asarray(age)), "year": Point(jnp.asarray(year))}
    counts = SurfaceCounts(
        (Block(force=None, cells=cells, moves=None, cell=None, events=events, exposure=exposure),), None
    )

    def seen_in(marks: Bool[Array, " cells"]) -> dict[str, Float[Array, " elements"]]:
        sizes = {name: len(getattr(surface, name)) for name, _ in surface._reads(age, year)}
        return {name: jax.ops.segment_sum(1.0 * marks, place, sizes[name]) for name, place in surface._reads(age, year)}

    constraints = [Identification(determined(surface, seen_in(events > 0)))] * bool(surface._constraints())
    found, read = fit_alone(surface, counts, *constraints), seen_in(exposure > 0)
    optimum, unread = found.optimum, jnp.concatenate([read[slot.name] == 0 for slot in slots(surface)])
    undetermined = optimum.uninformed | jnp.isnan(optimum.reported) | unread
    doubt = Uncertainty(optimum.covariance * past.counted, undetermined, jnp.isinf(optimum.reported))
    return Space(surface, {}).model(found.u), doubt, status_of(found, jnp.any(exposure > 0), unread)
