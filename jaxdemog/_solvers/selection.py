"""What it tells of a woman's multiplier that she is found in some state, with some durations, at some age."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.arrays import Numbers, is_traced, namespace_of
from .._core.errors import remark
from ..forces._force import timed_clocks
from ..models._frailty import Frailty
from ..models._graph import DURATIONS
from ..models._model import Model, Process
from .problem import Clockwork, Past, Problem, Start, Tally, start_clocks
from .windows import ends_of, split

_NAMING_A_START = ("state", "parity", "status", *DURATIONS)
_USUAL_FIRST_AGE = 15.0
_RAREST = 1e-12  # the least chance of a start that the solver keeps accurate relatively


def _is_selected(model: Frailty, x: Numbers, start: Mapping[str, object], several: bool) -> bool:
    """Whether the people at `x` are those of an older cohort who are in their state then, and not a new cohort."""
    if model.start is not None or several or any(key in start for key in _NAMING_A_START):
        return model.start != "entry"
    by_age = [model.forces[name] for name in model._scaled_forces if "age" in timed_clocks(model.forces[name])]
    begins = [force._support("age").first for force in by_age]
    known = begins and not is_traced((x, begins)) and not model._graph.starts_married
    if known and np.max(x) > max(_USUAL_FIRST_AGE, np.min(begins)):
        remark(
            "unselected",
            f"The women who start at age {np.max(x):g} are taken to have the whole distribution of multipliers. For "
            f"those who are still in the first state at that age, pass `state={model.states[0]!r}`.",
        )
    return False


def past_of(model: Process, x: Numbers, state: int, start: Start, several: bool = False) -> Past | None:
    """The way to `state` at age `x`, if it matters. A duration is evidence if it is given, or if the forces read it.

    With `several` starts, the past of each has the same structure.
    """
    if not isinstance(model, Frailty) or not _is_selected(model, x, start, several):
        return None
    baseline = model.baseline
    now = start_clocks(model, x, state, start, all_clocks=True).running
    xp = namespace_of((x, now))
    restarts = {duration: state in baseline._graph.after_restart(duration) for duration in DURATIONS}
    # A duration that no move can have restarted began when she entered the model.
    entered = [-now[duration] for duration in model._entry_clocks if not restarts[duration]]
    origin = xp.minimum(functools.reduce(xp.maximum, entered, np.asarray(model._first_age)), x)

    keywords: Any = {key: value for key, value in start.items() if key not in _NAMING_A_START}
    keywords |= {duration: origin + now[duration] for duration in DURATIONS if not restarts[duration]}
    keywords |= {duration: xp.maximum(keywords[duration], 0) for duration in DURATIONS if duration in keywords}
    clockwork, halves = start_clocks(model, origin, 0, keywords), {}
    # An exact duration has no chance, so it is taken to within five minutes, or in float32 nine hours.
    width = 1e-5 if jax.config.jax_enable_x64 else 1e-3
    running = dict(clockwork.running)
    for turn, duration in enumerate(DURATIONS, 1):
        spread = baseline._spread_states(duration)
        counts = duration in start or spread[state]
        if not (counts or (several and any(spread))):
            continue
        began = -now[duration]
        never = (began <= origin) | (not restarts[duration])
        # Of a birth and a change of status that are both said to be just past, the birth is the later.
        last = xp.where(never, x, xp.minimum(began + width / 2, x - (turn - 1) * width))
        opening, closing = ends_of(duration, closes=True)
        running |= {opening: -xp.where(never, origin, last - width), closing: -last}
        halves[duration] = tuple(xp.where(counts, half, True) * 1.0 for half in (never, ~never))
    return Past(origin, Clockwork(running, clockwork.still), halves)


def way_there(model: Model, problem: Problem) -> tuple[Model, Problem]:
    """The problem whose answer is the chance of being as `problem` starts."""
    past, model = problem.past, model._evolve(purged_at=None)
    assert past is not None
    found = jnp.asarray(problem.initial)
    for duration, halves in past.halves.items():
        model, found = split(model, duration, closes=True), jnp.concatenate([half * found for half in halves], -1)
    first = np.eye(len(model.states))[:1]
    return model, Problem(first, past.origin, None, problem.x, past.clockwork, Tally(final=found, floor=_RAREST))


def fewest_events(model: Frailty) -> Int[np.ndarray, " states"]:
    """The fewest moves of the scaled causes that lead from the first state to each, or 0 if none do."""
    graph, scaled = model._graph, model._scaled_moves
    fewest = np.where(np.arange(len(graph.states)) == 0, 0, np.inf)
    for _ in graph.states:
        np.minimum.at(fewest, graph.targets, fewest[graph.sources] + scaled)
    return np.where(np.isinf(fewest), 0, fewest).astype(int)


def selected(
    weights: Float[Array, " types"], chances: Float[Array, "... types"], multipliers: Array, events: Array
) -> Float[Array, "... types"]:
    """The weights times the `chances` of a start.

    If nobody can be there yet, as at parity 1 before any force of birth begins, these are their limit for a short time,
    which is the multiplier to the power of the `events` that it takes.
    """
    chances, events = jnp.where(chances > 0, chances, 0), events[..., None]
    limit = jnp.where(multipliers > 0, jnp.where(multipliers > 0, multipliers, 1) ** events, events == 0)
    total = jnp.sum(jnp.broadcast_to(weights, chances.shape) * chances, -1, keepdims=True)
    possible = total > 1e-30
    return jnp.broadcast_to(weights, chances.shape) * jnp.where(
        possible, chances / jnp.where(possible, total, 1), limit
    )
