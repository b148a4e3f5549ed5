"""The forward equations for forces that read the time since the last birth or change of status: Hoem's Model IV.

Age is cut into steps, with a knot at every jump that a force has along it. The people in a state are kept apart by the
step in which each duration last restarted. Over one step each such group has a constant force, its average over the
ages and durations that the group passes through, so jumps in a duration need not lie on the grid. That scheme has order
2. Richardson extrapolation from steps h and 2h raises it to order 3, and a third solve with 4h estimates the error.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ..._core.arrays import Numbers
from ..._core.errors import check_limit
from ...forces._force import Force, stacked
from ...forces._knots import Knots
from ...forces._quadrature import Point, Spread
from ...models._frailty import MULTIPLIER
from ...models._graph import DURATIONS, Move
from ...models._model import Model
from ..problem import NOBODY, Answer, Problem, Ranks, Verdict, among_survivors, worst
from .grid import Cohorts, Grid, GridSettings, lay_grid

# The people in one state, by start, by row (probability, then tallies that travel), and by cohort of each duration.
Mass = Float[Array, "starts rows births statuses"]
_MOST_NUMBERS = 2 * 10**8
_MOST_IN_A_STEP = 2.0  # a force times a step. At 2.8 the series of order 4 would grow
_AXES = dict(zip(DURATIONS, (2, 3), strict=True))


class State(NamedTuple):
    masses: list[Mass]
    accrued: Float[Array, "starts rows"]


def cohort_shapes(model: Model, cohorts: int) -> list[tuple[int, ...]]:
    """Each state keeps cohorts only for the durations that matter in it."""
    spread = [model._spread_states(duration) for duration in DURATIONS]
    return [tuple(cohorts if matters else 1 for matters in of_state) for of_state in zip(*spread, strict=True)]


class Scheme:
    """One step of the second-order scheme."""

    def __init__(
        self, model: Model, problem: Problem, settings: GridSettings, knots: Knots, ranks: Ranks, cohorts: int
    ) -> None:
        self.model, self.problem, self.tally, self.cohorts = model, problem, problem.tally, cohorts
        self.knots, self.ranks, self.forces = knots, ranks, stacked(model._forces)
        self.purged = model.purged_at is not None
        self.shapes = cohort_shapes(model, cohorts)
        # In a purged model a tally travels with the people, because those who die take theirs away.
        self.travels = self.purged and (
            self.tally.accrues or self.tally.flows is not None or not settings.ends_after_purging
        )
        numbers = len(problem.initial) * (1 + self.tally.rows * self.travels) * sum(map(math.prod, self.shapes))
        check_limit(
            numbers,
            _MOST_NUMBERS,
            "The grid",
            "numbers in the duration solver",
            "Raise `tolerance`, or shorten the span.",
        )

    def initial(self) -> State:
        starts, rows = len(self.problem.initial), self.tally.rows
        masses = [
            jnp.zeros((starts, 1 + rows * self.travels, *shape)).at[:, 0, 0, 0].set(self.problem.initial[:, state])
            for state, shape in enumerate(self.shapes)
        ]
        return State(masses, jnp.zeros((starts, rows)))

    def cells(self, grid: Grid, k: Array) -> tuple[Model, dict[str, Spread]]:
        """The model on the right side of its breaks, and the readings that each cohort passes through in step `k`."""
        clockwork = self.problem.clockwork
        readings = clockwork.at(jnp.full((1, 1), (grid.ages[k] + grid.ages[k + 1]) / 2))
        segment, first = grid.segments[k], np.arange(self.cohorts) == 0
        spreads, special = {}, {}
        for duration, shape in zip(DURATIONS, ((-1, 1), (1, -1)), strict=True):
            if duration not in clockwork.running:
                continue
            cohorts = Cohorts.during(grid, k, -clockwork.running[duration])
            cohorts = jax.tree.map(lambda v, shape=shape: v.reshape(shape), cohorts)
            # The knots hold the breaks of the first cohort's duration, which has run since the start.
            spreads[duration], special[duration] = cohorts.durations, (segment, first.reshape(shape))
            if duration == "since_status":
                # Every other cohort entered its status within one step, and so within one segment.
                entered = grid.segments[np.arange(self.cohorts).clip(1) - 1]
                entered = jnp.minimum(entered, segment).reshape(shape)
                spreads["age_at_status"], special["age_at_status"] = cohorts.entries, (entered, ~first.reshape(shape))
        readings |= {clock: jnp.stack([spread.lo, spread.hi]) for clock, spread in spreads.items()}
        model, readings = self.knots.sided(self.model, readings, segment, special)

        cells: dict[str, Spread] = {clock: Point(value) for clock, value in readings.items()}
        for clock, spread in spreads.items():
            cells[clock] = dataclasses.replace(spread, lo=readings[clock][0], hi=readings[clock][1])
        return model, cells

    def rates(self, grid: Grid, k: Array) -> list[Float[Array, "births statuses"]]:
        """The average force of each move over step `k`, for each cohort in its source state."""
        model, cells = self.cells(grid, k)
        forces = self.forces if model is self.model else stacked(model._forces)

        def average(force: Force) -> Array:
            return force._average(cells) * jnp.ones((1, 1))

        names = self.model._names
        groups = [(members, jax.vmap(average, axis_size=len(members))(batch)) for members, batch in forces]
        averages = {names[i]: rate for members, rates in groups for i, rate in zip(members, rates, strict=True)}
        return [
            averages[m.force][: self.shapes[m.source][0], : self.shapes[m.source][1]] for m in self.model._graph.moves
        ]

    def arrivals(self, move: Move, flow: Mass, k: Array) -> Mass:
        """`flow`, sorted into the cohorts of the state that it enters."""
        sizes = dict(zip(DURATIONS, self.shapes[move.target], strict=True))
        flow = flow.sum(tuple(_AXES[d] for d in DURATIONS if d in move.resets or sizes[d] == 1), keepdims=True)
        for duration, axis in _AXES.items():
            if flow.shape[axis] < sizes[duration]:
                cohort = k + 1 if duration in move.resets else 0
                flow = jnp.where(jnp.expand_dims(jnp.arange(self.cohorts) == cohort, range(1, 4 - axis)), flow, 0)
        return flow

    def accrual(self, mass: Mass, weights: Float[Array, " rows"]) -> Mass:
        """What `mass` adds to the tallies that travel with it."""
        return mass[:, :1] * jnp.pad(weights, (1, 0))[:, None, None]

    def derivative(
        self,
        state: State,
        rates: list[Array],
        k: Array,
        segment: Array,
        per_move: Numbers | None,
        time: Numbers | None,
    ) -> State:
        """The change per year, with these weights on the moves and on the time in each state, if there are any."""
        graph, masses = self.model._graph, state.masses
        leaving: list[Array | float] = [0.0] * len(masses)
        changes: list[Any] = [0.0] * len(masses)
        flows = []
        for i, (move, rate) in enumerate(zip(graph.moves, rates, strict=True)):
            leaving[move.source] += rate
            flow = masses[move.source] * rate
            flows.append(flow[:, 0].sum((1, 2)))
            if self.travels and per_move is not None:
                flow += self.accrual(flow, per_move[:, i])
            arrivals = self.arrivals(move, flow, k)
            if self.purged and not graph.alive[move.target]:
                arrivals = jnp.where(self.ranks.purging(segment), 0, arrivals)
            changes[move.target] += arrivals
        changes = [change - mass * out for change, mass, out in zip(changes, masses, leaving, strict=True)]

        accrued = jnp.zeros_like(state.accrued)
        if self.travels and time is not None:
            changes = [change + self.accrual(mass, w) for change, mass, w in zip(changes, masses, time.T, strict=True)]
        if not self.travels and time is not None:
            accrued += _weigh(self.totals(masses)[:, 0], time)
        if not self.travels and per_move is not None and flows:
            accrued += _weigh(jnp.stack(flows, -1), per_move)
        return State(changes, accrued)

    def with_flows(self, state: State, rates: list[Array], k: Array, segment: Array, weights: Array) -> State:
        """`state`, with the present flows added to the tallies by these `weights`."""
        people = state._replace(masses=[mass.at[:, 1:].set(0) for mass in state.masses])
        slope = self.derivative(people, rates, k, segment, weights, None)
        masses = [mass + change.at[:, 0].set(0) for mass, change in zip(state.masses, slope.masses, strict=True)]
        return State(masses, state.accrued + slope.accrued)

    def totals(self, masses: list[Mass]) -> Float[Array, "starts rows states"]:
        return jnp.stack([mass.sum((2, 3)) for mass in masses], -1)

    def step(self, state: State, grid: Grid, k: Array) -> tuple[State, Float[Array, ""]]:
        """The state after step `k`, and the lowest force in it."""
        given, h = self.rates(grid, k), grid.ages[k + 1] - grid.ages[k]
        rates = [jnp.where(jnp.isfinite(rate), rate, 0) for rate in given]
        if MULTIPLIER in self.problem.clockwork.still:
            # The rare women with a huge multiplier must not make the step unstable. The error estimate sees the cap.
            most = stop_gradient(_MOST_IN_A_STEP / jnp.maximum(h, 1e-9))
            rates = [jnp.where(rate < most, rate, most) for rate in rates]
        segment = grid.segments[k]
        counting = self.ranks.counting(segment) & (segment < self.ranks.y)
        weights = [
            w if w is None else counting * w for w in (self.tally.per_move(grid.ages[k] + h / 2), self.tally.time)
        ]

        def horner(inner: State, term: Array) -> tuple[State, None]:
            slope = self.derivative(inner, rates, k, segment, *weights)
            return jax.tree.map(lambda y, dy: y + h / term * dy, state, slope), None

        if self.tally.flows is not None:
            state = self.with_flows(state, rates, k, segment, (k == grid.first_after - 1) * self.tally.flows)
        if self.travels and self.tally.final is not None:
            final = (k == grid.first_after) * self.tally.final
            state = state._replace(masses=[m + self.accrual(m, w) for m, w in zip(state.masses, final.T, strict=True)])
        # The exponential of the constant generator, to fourth order.
        after, _ = jax.lax.scan(horner, state, jnp.arange(4.0, 0, -1))
        # A force need not make sense for durations that nobody has, such as a marital birth before the marriage.
        occupied = [jnp.any(mass[:, 0] != 0, axis=0) for mass in after.masses]
        lowest = [
            jnp.min(jnp.where(occupied[move.source], jnp.where(jnp.isfinite(rate), rate, -jnp.inf), 0))
            for move, rate in zip(self.model._graph.moves, given, strict=True)
        ]
        return after, stop_gradient(jnp.min(jnp.array(lowest), initial=0))

    def result(self, state: State) -> tuple[Float[Array, "starts rows"], Float[Array, "starts 1"]]:
        """The tallies among those who are not purged, and their share."""
        totals = self.totals(state.masses)
        value = totals[:, 1:].sum(-1) if self.travels else state.accrued
        if not self.travels and self.tally.final is not None:
            value += _weigh(totals[:, 0], self.tally.final)
        return value, totals[:, :1].sum(-1)


def _weigh(
    values: Float[Array, "starts n"], weights: Float[Array | np.ndarray, "rows n"]
) -> Float[Array, "starts rows"]:
    return jnp.sum(values[:, None] * weights, -1)


def forward(model: Model, problem: Problem, tolerance: Numbers, settings: GridSettings) -> Answer:
    """The expectation of a tally, and an estimate of its error."""
    model = model._continued()
    if problem.tally.flows is not None:  # they are read in a step of no length, just before the last age
        problem = dataclasses.replace(problem, since=problem.y)
    if "age_at_status" in model._timed_clocks:  # its breaks are knots too, so that no cohort straddles one
        running = problem.clockwork.running | {"age_at_status": 0.0}
        problem = dataclasses.replace(problem, clockwork=dataclasses.replace(problem.clockwork, running=running))
    knots, ranks = problem.lay_knots(model)
    grids, resolved = lay_grid(model, problem, settings, knots, ranks)
    steps = grids.ages.shape[1] - 2
    scheme = Scheme(model, problem, settings, knots, ranks, steps + 2)

    # The three solves run one after another in a single loop, so that they compile once. Each takes one step more than
    # its grid has, of no length, and the loop is in blocks, so that a gradient stores few states.
    counts = [steps // factor + 1 for factor in (1, 2, 4)]
    level, k = np.repeat([0, 1, 2], counts), np.concatenate([np.arange(count) for count in counts])
    block = math.isqrt(len(k)) + 1
    level, k = (np.pad(v, (0, -len(v) % block), mode="edge").reshape(-1, block) for v in (level, k))

    @jax.checkpoint
    def advance(state: State, place: tuple[Array, Array]) -> tuple[State, tuple[Array, Array, Array]]:
        level, k = place
        state = jax.tree.map(lambda fresh, old: jnp.where(k == 0, fresh, old), scheme.initial(), state)
        state, lowest = scheme.step(state, jax.tree.map(lambda v: v[level], grids), k)
        return state, (*scheme.result(state), lowest)

    run_block = jax.checkpoint(lambda state, places: jax.lax.scan(advance, state, places))
    _, (values, shares, lowest) = jax.lax.scan(run_block, scheme.initial(), (level, k))
    values, shares = (v.reshape(-1, *v.shape[2:])[np.cumsum(counts) - 1] for v in (values, shares))

    fine, middle, coarse = values if model.purged_at is None else among_survivors(values, shares)
    value = fine + (fine - middle) / 3
    # Order 3 would divide by 7. Where jumps lie off the grid the error falls unevenly, so this is more cautious.
    error = stop_gradient(abs(value - (middle + (middle - coarse) / 3)) / 2)
    allowed = jnp.maximum(tolerance, 200 * jnp.finfo(value.dtype).eps) * jnp.maximum(abs(value), 1)
    verdict = worst(
        (lowest == -jnp.inf, Verdict.NOT_FINITE),
        (lowest < 0, Verdict.NEGATIVE),
        (abs(shares[0]) <= NOBODY, Verdict.NOBODY_SURVIVES),
        (~(error <= allowed) | ~resolved, Verdict.INACCURATE),
    )
    survivors = (shares[0] + (shares[0] - shares[1]) / 3)[:, 0]
    return Answer(value, verdict, error, None if model.purged_at is None else survivors)
