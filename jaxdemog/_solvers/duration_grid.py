"""The steps of the duration solver, and the durations that each cohort passes through in one."""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from ..forces._quadrature import Landmarks, Nodes, Spread, clip, ordered
from ..models._graph import DURATIONS
from ..models._model import Model
from .problem import Problem

# The span of ages that is assumed when JAX is tracing them. A longer one gets longer steps.
_ASSUMED_SPAN = 50.0


class Plan(NamedTuple):
    """What must be known before compiling, because it sets the sizes of arrays."""

    step: float  # the longest step of the finest grid, in years
    ages: tuple[int, int] | None  # whole ages around those to be solved over, if they are known
    ends_after_purging: bool


class Grid(eqx.Module):
    """The ages between steps. The last age is repeated to fill the array."""

    ages: Float[Array, " ages"]
    first_after: Int[Array, ""]  # the step that begins at the tally's last age


def lay_grid(model: Model, problem: Problem, plan: Plan) -> tuple[Grid, Bool[Array, ""]]:
    """Three stacked grids, each with steps twice the last one's, and whether the finest resolves every hump."""
    x, y, z = problem.x, problem.y, model.purged_at
    end = y if z is None else jnp.where(z > y, z, y)
    marks = problem.clockwork.landmarks(model)
    known, coarse = marks.known, 4 * plan.step
    if plan.ages is None:
        budget = known.size + math.ceil(_ASSUMED_SPAN / coarse)
    else:
        known = known[(plan.ages[0] < known) & (known < plan.ages[1])]
        budget = int(np.ceil(np.diff([plan.ages[0], *known, plan.ages[1]]) / coarse - 1e-3).clip(1).sum())
    others = [age for age in (problem.since, None if z is None else y, z) if age is not None]
    breaks = jnp.concatenate([known, marks.moving, jnp.array(others, dtype=x.dtype)])
    budget += len(breaks) - known.size

    knots = jnp.concatenate([x[None], jnp.sort(clip(breaks, x, end)), end[None]])
    lengths = stop_gradient(jnp.diff(knots))

    def count(step: Array | float) -> Int[Array, " segments"]:
        return jnp.where(lengths > 0, jnp.maximum(jnp.ceil(lengths / step - 1e-3), 1), 0).astype(int)

    longer = lengths.sum() / jnp.maximum(budget - jnp.sum(lengths > 0), 0.5)
    counts = jnp.where(count(coarse).sum() <= budget, count(coarse), count(longer))
    counts = 4 * counts.at[-1].max(counts.sum() == 0)  # a span of no length still has a derivative
    ends = jnp.cumsum(counts)

    index = np.array([[1], [2], [4]]) * np.arange(4 * budget + 2)
    segment = jnp.minimum(jnp.searchsorted(ends, index, side="right", method="compare_all"), len(counts) - 1)
    share = (index - (ends - counts)[segment]) / jnp.maximum(counts[segment], 1)
    ages = jnp.where(index >= ends[-1], end, knots[segment] + share * jnp.diff(knots)[segment])
    first_after = jnp.sum(jnp.where(knots[1:] <= y, counts, 0)) // np.array([1, 2, 4])

    humps = [
        width for clock in ("age", "year", "age_at_status", *DURATIONS) for _, width in model._landmarks(clock).bumps
    ]
    narrowest = jnp.min(abs(jnp.array(humps, dtype=x.dtype)), initial=marks.longest_step)
    return Grid(ages, first_after), jnp.max(jnp.diff(ages[0])) <= narrowest * 1.001


class _Trapezoid(Spread):
    """A density that climbs from `lo` for `rise` years, is level, and falls to `hi` for `fall` years."""

    lo: Float[Array, "*cells"]
    hi: Float[Array, "*cells"]
    rise: Float[Array, "*cells"]
    fall: Float[Array, "*cells"]

    def nodes(self, landmarks: Landmarks) -> Nodes:
        """Two nodes for each piece between breaks, which match its mean and variance."""
        breaks = jnp.concatenate([landmarks.known, landmarks.moving])
        breaks = ordered(breaks) if landmarks.moving.size else breaks
        width = self.hi - self.lo
        scale = jnp.where(width > 0, width, 1)
        cuts = clip((breaks.reshape(-1, *[1] * width.ndim) - self.lo) / scale, 0, 1)
        cuts = jnp.where(width > 0, cuts, cuts > 0)  # a point lies in one piece alone
        u = jnp.concatenate([jnp.zeros_like(width)[None], cuts, jnp.ones_like(width)[None]])

        # Up to `u`, the moments of a level density, with each corner replaced by a slope.
        rise, fall = self.rise / scale, self.fall / scale
        a, b, c = jnp.minimum(u, rise), jnp.maximum(u - 1 + fall, 0), 1 - fall
        left, right = a**2 / jnp.where(rise > 0, rise, 1), b**2 / jnp.where(fall > 0, fall, 1)
        area = jnp.diff(u - a + (left - right) / 2, axis=0)
        first = jnp.diff((u**2 - a**2) / 2 + left * a / 3 - right * (c / 2 + b / 3), axis=0)
        second = jnp.diff((u**3 - a**3) / 3 + left * a**2 / 4 - right * (c**2 / 2 + 2 * c * b / 3 + b**2 / 4), axis=0)

        tiny = 100 * jnp.finfo(area.dtype).eps
        mean = first / jnp.maximum(area, tiny)
        sd = jnp.sqrt(jnp.maximum(second / jnp.maximum(area, tiny) - mean**2, tiny))
        inset = jnp.diff(u, axis=0) / 64  # a node on a jump would read the wrong side of it
        x = jnp.concatenate([clip(mean + side * sd, u[:-1] + inset, u[1:] - inset) for side in (-1, 1)])
        weights = jnp.concatenate([jnp.maximum(area, 0)] * 2)
        return self.lo + width * x, weights / weights.sum(0)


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
