"""Kolmogorov's forward and backward equations, for models whose forces depend on the state and the age alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..forces._quadrature import Landmarks
from ..models._model import Model
from .problem import NOBODY, Answer, Clockwork, Problem, Tally, Verdict, dot, worst
from .stepping import Equation, integrate

# Up to this many states, a product with a matrix of zeros and ones is faster than indexing.
_FEW_STATES = 48


def along_age(model: Model, clockwork: Clockwork) -> Callable[[Array], Float[Array, "ages moves"]]:
    rates = model._rates
    return lambda ages: rates(clockwork.at(ages))


def _take(values: Float[Array, "... states"], states: Int[np.ndarray, " moves"]) -> Float[Array, "... moves"]:
    size = values.shape[-1]
    return dot(values, np.eye(size)[:, states]) if size <= _FEW_STATES else values[..., states]


def _deposit(flows: Float[Array, "... moves"], size: int, into: Any, out_of: Any = None) -> Float[Array, "... states"]:
    if size <= _FEW_STATES:
        return dot(flows, np.eye(size)[into] - (0 if out_of is None else np.eye(size)[out_of]))
    change = jnp.zeros((*flows.shape[:-1], size), flows.dtype).at[..., into].add(flows)
    return change if out_of is None else change.at[..., out_of].add(-flows)


def forward(model: Model, problem: Problem, tolerance: Any, max_steps: int | None) -> Answer:
    """The expectation of a tally, at the last age or at each of the problem's `stops`.

    In a purged model what has accrued travels with the people, state by state, because those who die before the purging
    age take theirs away. The chance of surviving from the last age on comes from the backward equations.
    """
    graph, tally, clockwork = model._graph, problem.tally, problem.clockwork
    size, z = len(graph.states), model.purged_at
    fatal = ~graph.alive[graph.targets]

    def transport(middle: Array, flows: Array) -> tuple[Array, Array]:
        """The change in each state, and the flows that are not purged."""
        if z is None:
            return _deposit(flows, size, graph.targets, graph.sources), flows
        kept = jnp.where(fatal & (middle < z), 0, flows)
        return _deposit(kept, size, graph.targets) - _deposit(flows, size, graph.sources), kept

    def derivative(age: Array, middle: Array, rates: Array, y: Any) -> Any:
        p, accrued = y
        change, flows = transport(middle, rates * _take(p, graph.sources))
        if accrued is None:
            return change, None
        per_move, counting = tally.per_move(age), problem.counts_at(middle)
        if z is None:
            gain = sum(dot(v, w.T) for v, w in ((flows, per_move), (p, tally.time)) if w is not None)
            return change, counting * gain
        gain = 0 if tally.time is None else p[:, None] * tally.time
        gain += 0 if per_move is None else _deposit(flows[:, None] * per_move, size, graph.targets)
        return change, transport(middle, rates * _take(accrued, graph.sources))[0] + counting * gain

    def floor(y: Any) -> Any:
        total = tally.floor * (y[0].sum(-1, keepdims=True) + NOBODY)
        return total, None if y[1] is None else total if z is None else total[:, None]

    starts = len(problem.initial)
    accrued = jnp.zeros((starts, tally.rows) + (() if z is None else (size,))) if tally.accrues else None
    knots = Landmarks(tuple(age for age in (problem.since, z) if age is not None))
    (p, accrued), verdict = integrate(
        Equation(along_age(model, clockwork), derivative, floor),
        (problem.initial, accrued),
        problem.x,
        problem.y,
        Landmarks.join([clockwork.landmarks(model), knots]),
        tolerance=tolerance,
        max_steps=max_steps,
        magnitude=clockwork.magnitude(),
        save_at=problem.stops,
    )
    if z is None:
        return Answer(_total(tally, p, accrued), verdict)

    (onward,), later = survival(model, clockwork, problem.y[None], tolerance, max_steps)
    value, survivors = _total(tally, p * onward, None if accrued is None else dot(accrued, onward)), dot(p, onward)
    verdict = jnp.maximum(verdict, later)
    verdict = jnp.where(verdict == Verdict.SOLVED, worst((~(survivors > NOBODY), Verdict.NOBODY_SURVIVES)), verdict)
    return Answer(value / survivors[:, None], verdict)


def _total(tally: Tally, p: Float[Array, "starts states"], accrued: Any) -> Any:
    return (0 if accrued is None else accrued) + (0 if tally.final is None else dot(p, tally.final.T))


def survival(
    model: Model, clockwork: Clockwork, ages: Float[Array, " ages"], tolerance: Any, max_steps: int | None
) -> tuple[Float[Array, "ages states"], Int[Array, ""]]:
    """Hoem's P_m(x, z), the chance of no death from each age x to the purging age z, by one backward solve."""
    graph, z = model._graph, jnp.asarray(model.purged_at)
    size, survived = len(graph.states), graph.alive[graph.targets]

    def derivative(age: Array, middle: Array, rates: Array, h: Array) -> Array:
        return _deposit(rates * (_take(h, graph.sources) - survived * _take(h, graph.targets)), size, graph.sources)

    ages = jnp.where(ages < z, ages, z)
    solved = integrate(
        Equation(along_age(model, clockwork), derivative, lambda h: NOBODY / 100),
        jnp.ones(size),
        z,
        ages[jnp.argmin(ages)],
        clockwork.landmarks(model),
        tolerance=tolerance,
        max_steps=max_steps,
        magnitude=clockwork.magnitude(),
        save_at=None if len(ages) == 1 else ages,
    )
    return jax.tree.map(lambda h: h.reshape(len(ages), size), solved[0]), solved[1]
