"""The forces of a model as its own people meet them, which differ from those it was built with once it is purged."""

from collections.abc import Hashable
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Numbers, as_numbers, is_traced
from .._core.compiling import compiled
from .._core.components import batch_shape, over_batch
from .._core.errors import InputError
from .._solvers.expectation import TOLERANCE, check, graph_of, start_of
from .._solvers.markov import equations as markov
from .._solvers.markov.runge_kutta import MAX_STEPS
from .._solvers.problem import (
    NOBODY,
    Clockwork,
    Options,
    Verdict,
    check_keywords,
    remark_on_tables,
    start_clocks,
    worst,
)
from ..models._graph import DURATIONS
from ..models._model import Model
from ._states import survival


def transition_forces(model: Model, ages: Numbers, **options: Unpack[Options]) -> Float[Array, "... states states"]:
    """The force from each state (rows) to each state (columns) at `ages`, all causes together.

    A purged force is the ordinary one times P_n(x, z) / P_m(x, z), the ratio of the chances of surviving from the two
    states (Hoem 1969, 6.2 and 8.3). A duration that the forces read must be given, and holds at each of the ages.
    """
    check_keywords(options, Options)
    graph, ages = graph_of(model), as_numbers(ages)
    if not isinstance(model, Model):
        raise InputError(f"A {type(model).__name__} has delays as well as forces. Use `average_force`.")
    clockwork = start_clocks(model, ages, start_of(model, options), options)
    durations = [clock for clock in DURATIONS if clock in clockwork.running]
    if missing := [clock for clock in durations if clock not in options]:
        raise InputError(f"The forces read `{missing[0]}`. Pass its value, as in `{missing[0]}=2.0`.")
    remark_on_tables(model, clockwork, ages, ages)
    rates = _rates(model, clockwork, ages)

    if model.purged_at is not None:
        if durations:
            here, there = _survival_by_duration(model, ages, options)
        else:
            tolerance = np.asarray(options.get("tolerance", TOLERANCE[0]))
            h, verdict = _survival(model, clockwork, ages, tolerance, options.get("max_steps", MAX_STEPS))
            check(verdict)
            here, there = h[..., graph.sources], h[..., graph.targets]
        z = jnp.reshape(
            jnp.broadcast_to(model.purged_at, batch_shape(model)), batch_shape(model) + (1,) * (ages.ndim + 1)
        )
        rates *= jnp.where(ages[..., None] < z, graph.alive[graph.targets] * there / here, 1)
    size = len(graph.states)
    return jnp.zeros((*rates.shape[:-1], size, size)).at[..., graph.sources, graph.targets].add(rates)


@compiled
def _rates(model: Model, clockwork: Clockwork, ages: Array) -> Float[Array, "... moves"]:
    return over_batch(lambda one: one._continued()._rates(clockwork.at(ages)), model)


@compiled
def _survival(
    model: Model, clockwork: Clockwork, ages: Array, tolerance: Numbers, max_steps: int
) -> tuple[Array, Array]:
    def solve(one: Model) -> tuple[Array, Array]:
        h, verdict = markov.survival(one, clockwork, ages.ravel(), tolerance, max_steps)
        verdict = jnp.where(verdict == Verdict.SOLVED, worst((h <= NOBODY, Verdict.NOBODY_SURVIVES)), verdict)
        return h.reshape(*ages.shape, -1) * jnp.where(verdict == Verdict.SOLVED, 1, jnp.nan), verdict

    return over_batch(solve, model)


def _survival_by_duration(model: Model, ages: Numbers, options: Options) -> tuple[Array, Array]:
    """The chance of surviving to the purging age just before each move and just after it, with its clocks restarted."""
    rest: Any = {key: value for key, value in options.items() if key not in ("state", "parity", "status")}

    def chance(state: Hashable, start: Any) -> Array:
        def of_population(one: Model) -> Array:
            z = as_numbers(one.purged_at)
            end = (jnp if is_traced((z, ages)) else np).maximum(z, ages)
            return survival(one._evolve(purged_at=None), ages, end, state=state, **start)

        # Each population has its own purging age, which must not pair off with the ages.
        return over_batch(of_population, model) if as_numbers(model.purged_at).ndim else of_population(model)

    starts = [[(move.source, ()), (move.target, move.resets)] for move in model._graph.moves]
    chances = {
        (state, resets): chance(model.states[state], rest | dict.fromkeys(resets, 0.0))
        for state, resets in dict.fromkeys(start for pair in starts for start in pair)
    }
    here, there = (jnp.stack([chances[pair[side]] for pair in starts], -1) for side in (0, 1))
    return here, there
