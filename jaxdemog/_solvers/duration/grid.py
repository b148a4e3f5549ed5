"""The steps of the duration solver, and the durations that each cohort passes through in one."""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from ...forces._knots import Knots
from ...forces._quadrature import Landmarks, Nodes, Spread, clip, nudged, ordered
from ...models._graph import DURATIONS
from ...models._model import Model
from ..problem import Problem, Ranks

# The span of ages that is assumed when JAX is tracing them. A longer one gets longer steps.
_ASSUMED_SPAN = 50.0
_SLACK = 1e-3  # a step may be longer than intended by this share, so that rounding adds none


class GridSettings(NamedTuple):
    """What must be known before compiling, because it sets the sizes of arrays."""

    step: float  # the longest step of the finest grid, in years
    ages: tuple[int, int] | None  # whole ages around those to be solved over, if they are known
    ends_after_purging: bool


class Grid(eqx.Module):
    """The ages between steps. The last age is repeated to fill the array."""

    ages: Float[Array, " ages"]
    segments: Int[Array, " ages"]  # the segment between knots in which each step lies
    first_after: Int[Array, ""]  # the step that begins at the tally's last age


def _most_steps(marks: Landmarks, problem: Problem, settings: GridSettings, purged: bool) -> int:
    """The most steps that the coarsest grid can need. Each knot that is not known beforehand adds one."""
    known, coarse = marks.known, 4 * settings.step
    unknown = marks.moving.size + (problem.since is not None) + 2 * purged
    if settings.ages is None:
        return known.size + math.ceil(_ASSUMED_SPAN / coarse) + unknown
    first, last = settings.ages
    lengths = np.diff([first, *known[(first < known) & (known < last)], last])
    return int(np.ceil(lengths / coarse - _SLACK).clip(1).sum()) + unknown


def lay_grid(
    model: Model, problem: Problem, settings: GridSettings, knots: Knots, ranks: Ranks
) -> tuple[Grid, Bool[Array, ""]]:
    """Three stacked grids, each with steps twice the last one's, and whether the finest resolves every hump."""
    marks, last = problem.clockwork.landmarks(model), ranks.y if ranks.z is None else jnp.maximum(ranks.y, ranks.z)
    most_steps = _most_steps(marks, problem, settings, purged=ranks.z is not None)
    edges, segments = knots.between(ranks.x, last)
    lengths, travelled = stop_gradient(jnp.diff(edges)), jnp.arange(len(segments)) < last - ranks.x

    def count(step: Array | float) -> Int[Array, " segments"]:
        """A segment of no length has a step too, for it has a derivative."""
        return jnp.where(travelled, jnp.maximum(jnp.ceil(lengths / step - _SLACK), 1), 0).astype(int)

    wanted = count(4 * settings.step)
    capped = count(lengths.sum() / jnp.maximum(most_steps - travelled.sum(), 0.5))
    counts = 4 * jnp.where(wanted.sum() <= most_steps, wanted, capped)
    ends = jnp.cumsum(counts)

    coarsening = np.array([1, 2, 4])
    index = coarsening[:, None] * np.arange(4 * most_steps + 2)
    leg = jnp.minimum(jnp.searchsorted(ends, index, side="right", method="compare_all"), len(counts) - 1)
    share = (index - (ends - counts)[leg]) / jnp.maximum(counts[leg], 1)
    ages = jnp.where(index >= ends[-1], edges[-1], edges[leg] + share * jnp.diff(edges)[leg])
    first_after = jnp.sum(jnp.where(segments < ranks.y, counts, 0)) // coarsening

    humps = [
        width for clock in ("age", "year", "age_at_status", *DURATIONS) for _, width in model._landmarks(clock).bumps
    ]
    narrowest = jnp.min(abs(jnp.array(humps, dtype=ages.dtype)), initial=marks.longest_step)
    return Grid(ages, segments[leg], first_after), jnp.max(jnp.diff(ages[0])) <= narrowest * 1.001


class _Trapezoid(Spread):
    """A density that climbs from `lo` for `rise` years, is level, and falls to `hi` for `fall` years."""

    lo: Float[Array, "*cells"]
    hi: Float[Array, "*cells"]
    rise: Float[Array, "*cells"]
    fall: Float[Array, "*cells"]

    def nodes(self, landmarks: Landmarks) -> Nodes:
        """Two nodes for each piece between breaks, which match its mean and variance."""
        known = landmarks.known
        breaks = jnp.concatenate([known[known > 0], landmarks.moving])
        breaks = (ordered(breaks) if landmarks.moves else breaks).reshape(-1, *[1] * self.lo.ndim)
        width = self.hi - self.lo
        scale = jnp.where(width > 0, width, 1)
        # A break on the border of two cells belongs to the later one, which alone then carries its derivative.
        inside = (self.lo <= breaks) & (breaks < self.hi)
        cuts = jnp.where(inside, (breaks - self.lo) / scale, breaks > self.lo)
        u = jnp.concatenate([jnp.zeros_like(width)[None], cuts, jnp.ones_like(width)[None]])

        # Up to `u`, the moments of a level density, with each corner replaced by a slope.
        rise, fall = self.rise / scale, self.fall / scale
        c = 1 - fall
        a, b = jnp.where(u < rise, u, rise), jnp.where(u > c, u - c, 0)
        left, right = a**2 / jnp.where(rise > 0, rise, 1), b**2 / jnp.where(fall > 0, fall, 1)
        area = jnp.diff(u - a + (left - right) / 2, axis=0)
        first = jnp.diff((u**2 - a**2) / 2 + left * a / 3 - right * (c / 2 + b / 3), axis=0)
        second = jnp.diff((u**3 - a**3) / 3 + left * a**2 / 4 - right * (c**2 / 2 + 2 * c * b / 3 + b**2 / 4), axis=0)

        tiny = 100 * jnp.finfo(area.dtype).eps
        mean = first / jnp.maximum(area, tiny)
        sd = jnp.sqrt(jnp.maximum(second / jnp.maximum(area, tiny) - mean**2, tiny))
        nodes = [self.lo + width * clip(mean + side * sd, u[:-1], u[1:]) for side in (-1, 1)]

        # However thin a piece is, its nodes read the force from between its own two breaks.
        unbounded = jnp.full_like(width, jnp.inf)[None]
        before = jnp.concatenate([-unbounded, jnp.where(breaks < self.hi, breaks, -jnp.inf)])
        after = jnp.concatenate([jnp.where(breaks >= self.lo, breaks, jnp.inf), unbounded])
        weights = jnp.concatenate([area - stop_gradient(jnp.minimum(area, 0))] * 2)
        return jnp.concatenate([nudged(x, before, after) for x in nodes]), weights / weights.sum(0)


class Cohorts(eqx.Module):
    """Those whose duration began before the first age, in the first step, in the second, and so on."""

    durations: _Trapezoid
    entries: _Trapezoid  # the ages at which the duration began

    @classmethod
    def during(cls, grid: Grid, k: Int[Array, ""], first_entry: Float[Array, ""]) -> Self:
        lo, hi = grid.ages[k], grid.ages[k + 1]
        early, late = (jnp.concatenate([first_entry[None], ages]) for ages in (grid.ages[:-1], grid.ages[1:]))
        # The cohort that is entering now has had short durations more often. Later ones are empty, and copy it.
        past = jnp.arange(len(early)) <= k
        early, late = jnp.where(past, early, lo), jnp.where(past, late, hi)
        slope = jnp.minimum(hi - lo, late - early)
        durations = _Trapezoid(jnp.where(past, lo - late, 0), hi - early, jnp.where(past, slope, 0), slope)
        return cls(durations, _Trapezoid(early, late, jnp.zeros_like(early), jnp.where(past, 0, slope)))
