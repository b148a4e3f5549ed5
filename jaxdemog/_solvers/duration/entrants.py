"""The multipliers of the women who come under observation in each state, with each duration, at each age.

One pass of the duration scheme holds all of these at once, to within its step. That is enough for a likelihood, in
which the errors of women on either side of a step cancel.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.products import dot
from ...forces._base import Span
from ...models._frailty import MULTIPLIER, Frailty
from ...models._graph import DURATIONS
from ...models._mixture import Mixture
from ...models._model import Model
from ..problem import Clockwork, Problem, Ranks, Tally
from ..selection import fewest_events, selected
from .grid import Grid, GridSettings
from .scheme import Scheme, State, cohort_shapes

_TYPES = 20


def cell_numbers(
    model: Model, steps: int, state: Int[np.ndarray, " women"], cohorts: dict[str, np.ndarray]
) -> Int[np.ndarray, " women"]:
    """The place of each woman among the scheme's masses. A cohort is 0, or 1 more than the step of the restart."""
    shapes = np.array(cohort_shapes(model, steps + 2))
    before = np.cumsum(shapes.prod(1)) - shapes.prod(1)
    birth, status = (np.minimum(cohorts.get(duration, 0), shapes[state, i] - 1) for i, duration in enumerate(DURATIONS))
    return before[state] + birth * shapes[state, 1] + status


class Entrants(eqx.Module):
    """For each kind of woman, the cells in which some enter at the end of each step."""

    ages: tuple[float, ...] = eqx.field(static=True)  # everyone is in the first state at the first
    kinds: Clockwork
    cells: Int[Array, "kinds steps cells"]

    def mixtures(self, model: Frailty) -> Mixture:
        """With a last axis over all the cells. The multipliers in one are so nearly gamma that two moments do."""
        multipliers, weights, classes = model._types(_TYPES)
        one_woman = model._given_multiplier._continued()
        sizes = list(map(math.prod, cohort_shapes(one_woman, len(self.ages) + 1)))
        events = jnp.repeat(fewest_events(model) * 1.0, np.array(sizes))

        def of_kind(kind: tuple[Clockwork, Array]) -> Float[Array, "steps cells types"]:
            chances = jax.vmap(self._chances, (None, None, None, 0), -1)(one_woman, *kind, multipliers)
            return selected(weights, chances, multipliers, events[kind[1]])

        shares = jax.lax.map(of_kind, (self.kinds, self.cells)).reshape(-1, len(weights))
        members = np.eye(classes.max() + 1)[classes]
        totals = dot(shares, members)
        within = shares / jnp.where(totals > 0, totals, 1)[:, classes]
        means = dot(within * multipliers, members)
        gaps = multipliers[None] / jnp.where(means > 0, means, 1)[:, classes] - (multipliers > 0)[None]
        return Mixture((totals / totals.sum(1, keepdims=True)).T, means.T, dot(within * gaps**2, members).T)

    def _chances(self, model: Model, kind: Clockwork, cells: Array, multiplier: Array) -> Float[Array, "steps cells"]:
        ages, size = jnp.asarray(self.ages + self.ages[-1:]), len(model.states)
        clockwork = Clockwork(kind.running, kind.still | {MULTIPLIER: multiplier})
        problem = Problem(np.eye(size)[:1], ages[0], None, ages[-1], clockwork, Tally(final=np.zeros((1, size))))
        knots = clockwork.knots([], [ages[0], ages[-1]], Span(ages[0], ages[-1]))  # the steps end on the known breaks
        scheme = Scheme(model, problem, GridSettings(0, None, True), knots, Ranks(*knots.marks), len(ages))
        grid = Grid(ages, jnp.zeros(len(ages), int), jnp.array(len(ages)))

        @jax.checkpoint
        def advance(state: State, place: tuple[Array, Array]) -> tuple[State, Array]:
            step, wanted = place
            state, _ = scheme.step(state, grid, step)
            return state, jnp.concatenate([mass.ravel() for mass in state.masses])[wanted]

        return jax.lax.scan(advance, scheme.initial(), (np.arange(len(cells)), cells))[1]
