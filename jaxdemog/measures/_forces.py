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
from .._solvers.expectation import TOLERANCE, check, expectation, graph_of, start_of
from .._solvers.markov import equations as markov
from .._solvers.markov.runge_kutta import MAX_STEPS
from .._solvers.people import with_paths
from .._solvers.problem import (
    NOBODY,
    Clockwork,
    Mix,
    Options,
    Tally,
    Verdict,
    check_keywords,
    remark_on_tables,
    start_clocks,
    worst,
)
from ..models._frailty import Frailty
from ..models._graph import DURATIONS
from ..models._model import Model
from ._labels import labelling
from ._states import chance_of_living, from_each_state


@labelling
def transition_forces(
    model: Model | Frailty, ages: Numbers, **options: Unpack[Options]
) -> Float[Array, "... states states"]:
    """The force from each state (rows) to each state (columns) at `ages`, all causes together.

    A purged force is the ordinary one times P_n(x, z) / P_m(x, z), the ratio of the chances of surviving from the two
    states (Hoem 1969, 6.2 and 8.3). A duration that the forces read must be given, and holds at each of the ages.
    With frailty, a force is the mean among those who are in its first state then.
    """
    check_keywords(options, Options)
    graph, ages = graph_of(model), as_numbers(ages)
    if not isinstance(model, Model | Frailty):
        raise InputError(f"A {type(model).__name__} has delays as well as forces. Use `average_force`.")
    read = model._timed_clocks | ({"since_status"} if "age_at_status" in model._timed_clocks else set())
    durations = [clock for clock in DURATIONS if clock in read]
    if missing := [clock for clock in durations if clock not in options]:
        raise InputError(f"The forces read `{missing[0]}`. Pass its value, as in `{missing[0]}=2.0`.")
    size = len(graph.states)
    if isinstance(model, Frailty) or isinstance(options.get("covariates"), Mix):
        flows = expectation(model, ages, ages, Tally(flows=np.eye(size)[:, graph.targets]), options, starts=range(size))
        return from_each_state(model, flows.value)
    model, options = with_paths(model, options, ages)
    clockwork = start_clocks(model, ages, start_of(model, options), options)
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
    matrix = jnp.zeros((*rates.shape[:-1], size, size)).at[..., graph.sources, graph.targets].add(rates)
    return from_each_state(model, matrix)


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
            return chance_of_living(one._evolve(purged_at=None), ages, end, start | {"state": state})

        # Each population has its own purging age, which must not pair off with the ages.
        return over_batch(of_population, model) if as_numbers(model.purged_at).ndim else of_population(model)

    starts = [[(move.source, ()), (move.target, move.resets)] for move in model._graph.moves]
    chances = {
        (state, resets): chance(model.states[state], rest | dict.fromkeys(resets, 0.0))
        for state, resets in dict.fromkeys(start for pair in starts for start in pair)
    }
    here, there = (jnp.stack([chances[pair[side]] for pair in starts], -1) for side in (0, 1))
    return here, there
