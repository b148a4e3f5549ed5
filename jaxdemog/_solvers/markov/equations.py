"""Kolmogorov's forward and backward equations, for models whose forces depend on the state and the age alone."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._core.arrays import Numbers, Scalar
from ..._core.products import dot
from ...forces._base import Span
from ...forces._knots import Knots
from ...models._model import Model
from ..problem import NOBODY, Answer, Clockwork, Problem, Tally, Verdict, among_survivors, worst
from .runge_kutta import Equation, Path

# Up to this many states, a product with a matrix of zeros and ones is faster than indexing.
_FEW_STATES = 48
# Slices are faster than either, if the states come in no more runs than this.
_FEW_RUNS = 4


def integrate(*arguments: Any, **options: Any) -> tuple[PyTree, Int[Array, ""]]:
    """`stepping.integrate`. Diffrax is slow to import, and a stored program does without it."""
    from . import stepping

    return stepping.integrate(*arguments, **options)


def along_age(model: Model, clockwork: Clockwork, knots: Knots) -> Callable[[Array, Array], Float[Array, " moves"]]:
    """The force of each move at an age, in a segment between the `knots`."""
    usual = model._rates

    def rates(age: Float[Array, ""], segment: Int[Array, ""]) -> Float[Array, " moves"]:
        sided, clocks = knots.sided(model, clockwork.at(age), segment)
        return (usual if sided is model else sided._rates)(clocks)

    return rates


def _take(values: Float[Array, "... states"], states: Int[np.ndarray, " moves"]) -> Float[Array, "... moves"]:
    size = values.shape[-1]
    runs = np.split(states, np.flatnonzero(np.diff(states) != 1) + 1)
    if len(states) and len(runs) <= _FEW_RUNS:
        return jnp.concatenate([values[..., run[0] : run[-1] + 1] for run in runs], axis=-1)
    return dot(values, np.eye(size)[:, states]) if size <= _FEW_STATES else values[..., states]


def _net_inflow(
    flows: Float[Array, "... moves"],
    size: int,
    into: Int[np.ndarray, " moves"],
    out_of: Int[np.ndarray, " moves"] | None = None,
) -> Float[Array, "... states"]:
    if size <= _FEW_STATES:
        return dot(flows, np.eye(size)[into] - (0 if out_of is None else np.eye(size)[out_of]))
    change = jnp.zeros((*flows.shape[:-1], size), flows.dtype).at[..., into].add(flows)
    return change if out_of is None else change.at[..., out_of].add(-flows)


def forward(model: Model, problem: Problem, tolerance: Numbers, max_steps: int | None) -> Answer:
    """The expectation of a tally, at the last age or at each of the problem's `stops`.

    In a purged model what has accrued travels with the people, state by state, because those who die before the purging
    age take theirs away. The chance of surviving from the last age on comes from the backward equations.
    """
    model = model._continued()
    graph, tally, clockwork = model._graph, problem.tally, problem.clockwork
    knots, ranks = problem.lay_knots(model)
    size, z = len(graph.states), model.purged_at
    fatal = ~graph.alive[graph.targets]

    def transport(segment: Array, flows: Array) -> tuple[Array, Array]:
        """The change in each state, and the flows that are not purged."""
        if z is None:
            return _net_inflow(flows, size, graph.targets, graph.sources), flows
        kept = jnp.where(fatal & ranks.purging(segment), 0, flows)
        return _net_inflow(kept, size, graph.targets) - _net_inflow(flows, size, graph.sources), kept

    def derivative(age: Array, segment: Array, rates: Array, y: PyTree) -> PyTree:
        p, accrued = y
        change, flows = transport(segment, rates * _take(p, graph.sources))
        if accrued is None:
            return change, None
        per_move, counting = tally.per_move(age), ranks.counting(segment)
        if z is None:
            gain = sum(dot(v, w.T) for v, w in ((flows, per_move), (p, tally.time)) if w is not None)
            return change, counting * gain
        gain = 0 if tally.time is None else p[:, None] * tally.time
        gain += 0 if per_move is None else _net_inflow(flows[:, None] * per_move, size, graph.targets)
        return change, transport(segment, rates * _take(accrued, graph.sources))[0] + counting * gain

    def floor(y: PyTree) -> PyTree:
        total = tally.floor * (y[0].sum(-1, keepdims=True) + NOBODY)
        return total, None if y[1] is None else total if z is None else total[:, None]

    starts = len(problem.initial)
    accrued = jnp.zeros((starts, tally.rows) + (() if z is None else (size,))) if tally.accrues else None
    (p, accrued), verdict = integrate(
        Equation(along_age(model, clockwork, knots), derivative, floor),
        (problem.initial, accrued),
        Path.up(knots, ranks.x, ranks.y),
        clockwork.landmarks(model),
        tolerance=tolerance,
        max_steps=max_steps,
        stops=None if ranks.stops is None else ranks.stops - ranks.x,
    )
    if ranks.z is None:
        return Answer(_total(tally, p, accrued) + _last_flows(model, problem, p, 1.0), verdict)

    onward, later = _backward(model, clockwork, knots, Path.down(knots, ranks.z, ranks.y), tolerance, max_steps)
    value, survivors = _total(tally, p * onward, None if accrued is None else dot(accrued, onward)), dot(p, onward)
    value += _last_flows(model, problem, p, jnp.where(fatal & ranks.purging(ranks.y), 0, onward[graph.targets]))
    verdict = jnp.maximum(verdict, later)
    verdict = jnp.where(verdict == Verdict.SOLVED, worst((~(survivors > NOBODY), Verdict.NOBODY_SURVIVES)), verdict)
    return Answer(among_survivors(value, survivors[:, None]), verdict, survivors=survivors)


def _total(tally: Tally, p: Float[Array, "starts states"], accrued: Float[Array, "starts rows"] | None) -> Numbers:
    return (0 if accrued is None else accrued) + (0 if tally.final is None else dot(p, tally.final.T))


def _last_flows(
    model: Model, problem: Problem, p: Float[Array, "... starts states"], kept: Scalar
) -> Float[Array, "... starts rows"] | int:
    """The tally of the moves at the last age, or at each of the stops. The share `kept` of each is not purged."""
    if problem.tally.flows is None:
        return 0
    rates = model._rates(problem.clockwork.at(problem.y if problem.stops is None else problem.stops))
    return dot(kept * rates[..., None, :] * _take(p, model._graph.sources), problem.tally.flows.T)


def _backward(
    model: Model,
    clockwork: Clockwork,
    knots: Knots,
    path: Path,
    tolerance: Numbers,
    max_steps: int | None,
    stops: Int[Array, " stops"] | None = None,
) -> tuple[Float[Array, "*stops states"], Int[Array, ""]]:
    """The chance of no death before the start of a `path` that runs toward younger ages."""
    graph = model._graph
    size, survived = len(graph.states), graph.alive[graph.targets]

    def derivative(age: Array, segment: Array, rates: Array, h: Array) -> Array:
        return _net_inflow(rates * (_take(h, graph.sources) - survived * _take(h, graph.targets)), size, graph.sources)

    equation = Equation(along_age(model, clockwork, knots), derivative, floor=lambda h: NOBODY / 100)
    landmarks = clockwork.landmarks(model)
    return integrate(equation, jnp.ones(size), path, landmarks, tolerance=tolerance, max_steps=max_steps, stops=stops)


def survival(
    model: Model, clockwork: Clockwork, ages: Float[Array, " ages"], tolerance: Numbers, max_steps: int | None
) -> tuple[Float[Array, "ages states"], Int[Array, ""]]:
    """Hoem's P_m(x, z), the chance of no death from each age x to the purging age z, by one backward solve."""
    model, z = model._continued(), jnp.asarray(model.purged_at)
    knots = clockwork.knots(model, [z, ages], Span(ages.min(), z))
    rank_of_z, ranks = knots.marks[0], knots.marks[1:]
    path = Path.down(knots, rank_of_z, ranks.min())
    return _backward(model, clockwork, knots, path, tolerance, max_steps, stops=jnp.maximum(rank_of_z - ranks, 0))
