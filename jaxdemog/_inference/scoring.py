"""Fisher scoring, with Levenberg and Marquardt's damping and a secant correction to the curvature.

A step tries the move that the last one proposed, keeps it if it helped, and proposes the next. Distances are in
standard errors: the squared distance to the optimum is the gradient times the undamped step, Newton's decrement.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.products import dot
from .likelihood import Local, Point
from .linalg import solve
from .objective import Objective
from .optimisers import Optimiser, Search

Matrix = Float[Array, "free free"]

# Stopping. A ten-thousandth of a standard error is far below anything that is reported.
_CLOSE_ENOUGH = 1e-4**2
_CLOSE_FOR_OTHERS = 0.1**2  # first-order optimisers are judged more mildly
_QUADRATIC = 1e-3  # a distance that falls by this factor in one step will fall faster in the next

# Bounds. A parameter that heads for one keeps taking steps that are a fair part of its reach.
_LEAST_REACH = 3.0  # a factor of 20 in a positive parameter
_DRIFTING, _CLEARLY_DRIFTING = 1 / 50, 1 / 5
_FADING = 1.5  # a gradient that grows by more than this in a step is that of a parameter leaving a bound
_SPENT = 1e-3  # the share of the tolerance below which such a parameter has nothing more to gain

# Damping, as a multiple of the curvature's diagonal. It starts at 0, so easy problems never pay for it.
_GOOD_STEP = 0.3  # the share of its promised gain that a step must deliver for the damping to ease
_EASING, _CAUTION = 5, 2  # the divisor after a good step, and the factor after a poor one that still helped
_FIRST_CAUTION, _FIRST_DAMPING = 1e-9, 1e-7  # what takes it off 0 after a poor step, and after a failed one
_SLIGHT = 1e-5  # damping below this hardly changes a step, so after a failure it rises faster
_RISE_WHILE_SLIGHT, _RISE = 30, 6
_UNDAMPED, _HOPELESS = 1e-6, 1e9

# Scoring alone is best far from the optimum, and settles an easy problem within this many steps.
_PLAIN_STEPS = 5
_MOST_UNGUARDED = 16  # a search with no safeguards goes on for longer, as its steps cost less
# Of several starts, one is dropped if it is this near the leader, or would need this many rounds to reach its loss.
_SAME_TRACK, _ROUNDS_TO_CATCH_UP = 0.01, 1000
# A loss that can fall to zero is often ill-conditioned, and holding its steps within reach would take four times as
# many. So a step with this share of that restraint is tried, if it stays within reach all the same.
_LOOSE = 1e-3
# A loss that comes through an adaptive solver can be off by this much.
_SOLVER_NOISE = 1e-4
# A start that saturates the loss is first lowered tenfold at a time: at most from years to seconds, and a hundredfold.
_TENFOLD, _MOST_LOWERINGS = math.log(10), 10


class _Memory(NamedTuple):
    gradient: Point
    curvature: Matrix
    correction: Matrix  # what the steps so far show the curvature to lack
    move: Point  # the step to try next
    promised: Float[Array, ""]  # its gain, if the loss is quadratic
    damping: Float[Array, ""]
    distance: Float[Array, ""]  # to the optimum, squared
    earlier: Float[Array, ""]  # the loss one step before
    lowering: Bool[Array, ""]  # whether the search is still looking for the scale of the forces


class _Position(NamedTuple):
    """The best point so far, and the quadratic model of the loss there."""

    u: Point
    loss: Float[Array, ""]
    gradient: Point
    curvature: Matrix
    correction: Matrix


def _reach(u: Point) -> Point:
    """How far an element may move in one step."""
    return jnp.maximum(_LEAST_REACH, abs(u) / 2)


def newton(
    gradient: Point, curvature: Matrix, u: Point, damping: ArrayLike = 0.0, restraint: ArrayLike = 1.0
) -> tuple[Point, Bool[Array, ""]]:
    """The step to the minimum of a quadratic, and whether it has one.

    Adding |gradient| / reach to the diagonal keeps each element's step within reach. The term vanishes at an optimum
    inside the bounds; toward a bound it makes the gain fall geometrically while the step stays long, which tells the
    two apart.
    """
    against_rounding = max(1e-12, 8 * float(jnp.finfo(u.dtype).eps))
    restrained = curvature + jnp.diag(restraint * abs(gradient) / _reach(u))
    step, pivots = solve(restrained, -gradient[:, None], jnp.add(damping, against_rounding))
    return step[:, 0], jnp.all(pivots > 0)


def _tolerance(objective: Objective, dtype: DTypeLike) -> Float[Array, ""]:
    return _CLOSE_ENOUGH + objective.rounding(dtype)


def _rounding_of(loss: Float[Array, ""], size: Float[Array, ""]) -> Float[Array, ""]:
    return 8 * jnp.finfo(loss.dtype).eps * (size + abs(loss))


def _left_after(distance: Float[Array, ""], earlier: Float[Array, ""], undamped: Bool[Array, ""]) -> Float[Array, ""]:
    """The last move is taken untried. Where convergence is quadratic it does more than the one before it did."""
    return jnp.where(undamped & (distance < _QUADRATIC * earlier), distance**2 / earlier, distance)


def _secant_correction(old: _Memory, new: Local) -> Matrix:
    """The update of Dennis, Gay and Welsch's (1981) NL2SOL.

    Expected information is far from the true curvature where a law fits badly, as at the edge of its support.
    """
    move, change = old.move, new.gradient - old.gradient
    lacking = change - dot(new.curvature, move)  # what the information does not explain of the change in the gradient
    supplied = dot(old.correction, move)
    sizing = jnp.fmin(1, abs(dot(move, lacking) / dot(move, supplied)))
    residual, bend = lacking - sizing * supplied, dot(change, move)
    direction = change / bend
    updated = sizing * old.correction + jnp.outer(residual, direction) + jnp.outer(direction, residual)
    updated -= dot(residual, move) * jnp.outer(direction, direction)
    return jnp.where((bend > 0) & jnp.isfinite(updated).all(), updated, 0)


def _helped(search: Search, trial: Local, gain: Array, size: Array, vanishing: Array) -> Bool[Array, ""]:
    """Whether to keep the move that led to `trial`."""
    old: _Memory = search.memory
    noise = _rounding_of(trial.loss, size) + _SOLVER_NOISE * ((gain > 0) & (gain < _SOLVER_NOISE))
    # A vanishing loss may rise for one step: in a curved valley that is often the short way down.
    ceiling = jnp.where(vanishing & (old.promised > search.loss / 2), old.earlier, search.loss)
    finite = jnp.isfinite(trial.loss + trial.gradient.sum() + trial.curvature.sum())
    return finite & (trial.loss <= ceiling + noise)


def _next_damping(old: _Memory, gain: Float[Array, ""], kept: Bool[Array, ""]) -> Float[Array, ""]:
    good = gain >= _GOOD_STEP * old.promised
    after_success = jnp.where(good, old.damping / _EASING, _CAUTION * old.damping + _FIRST_CAUTION)
    rise = jnp.where(old.damping < _SLIGHT, _RISE_WHILE_SLIGHT, _RISE)
    return jnp.where(kept, after_success, jnp.maximum(old.damping * rise, _FIRST_DAMPING))


def _try_move(objective: Objective, search: Search) -> tuple[_Position, Bool[Array, ""], Float[Array, ""]]:
    """The position after the remembered move, or else before it; whether it was kept; and the next damping."""
    old: _Memory = search.memory
    trial = objective.local(search.u + old.move)
    # The slopes at both ends of the move measure a gain that rounding, or a solver's error, hides in the losses.
    gain = -dot(old.move, old.gradient + trial.gradient) / 2
    # A loss on its way to zero, as in calibration, has the curvature that scoring gives it.
    vanishing = search.loss < old.earlier / 2
    kept = _helped(search, trial, gain, objective.size(), vanishing)

    correction = _secant_correction(old, trial) * ((search.steps >= _PLAIN_STEPS) & ~vanishing)
    moved = _Position(search.u + old.move, trial.loss, trial.gradient, trial.curvature, correction)
    stayed = _Position(search.u, search.loss, old.gradient, old.curvature, old.correction / 2)
    position = jax.tree.map(lambda new, previous: jnp.where(kept, new, previous), moved, stayed)
    return position, kept, _next_damping(old, gain, kept)


def _propose(here: _Position, damping: Float[Array, ""], restraint: float) -> tuple[Point, Point, Matrix]:
    """The undamped step, which tells how far the optimum is; the damped step to try; and the curvature that it uses."""
    curvatures = jnp.stack([here.curvature, here.curvature, here.curvature + here.correction])
    dampings, restraints = damping * jnp.array([0, 1, 1]), jnp.array([1, 1, restraint])
    steps, definite = jax.vmap(newton, (None, 0, None, 0, 0))(here.gradient, curvatures, here.u, dampings, restraints)
    undamped, plain, corrected = steps
    trusted = definite[2] & jnp.all(abs(corrected) <= 2 * _reach(here.u))
    return undamped, jnp.where(trusted, corrected, plain), here.curvature + trusted * here.correction


def _lowered(objective: Objective, before: Search, after: Search, kept: Bool[Array, ""]) -> Search:
    """The first moves lower all the forces together, for as long as that does no harm or the loss is not finite.

    If the forces explain only a small part of the events, they are raised instead.
    """
    old: _Memory = before.memory
    lowering = old.lowering & (kept | ~jnp.isfinite(before.loss)) & (before.steps < _MOST_LOWERINGS)
    # It is no sign of an optimum that the loss is flat at the start. Where the start is one, that shows a step later.
    u = before.u + jnp.where(kept, old.move, 0)
    levels = objective.space.levels.astype(u.dtype)
    too_low = kept & (dot(after.memory.gradient, levels) < -objective.size() / 2)
    move = jnp.where(kept, 0, old.move) + jnp.where(too_low, _TENFOLD, -_TENFOLD) * levels
    memory = after.memory._replace(move=move, earlier=after.loss)
    lower = after._replace(u=u, running=jnp.array(True), converged=jnp.array(False), memory=memory)
    chosen: Search = jax.tree.map(lambda new, usual: jnp.where(lowering, new, usual), lower, after)
    return chosen._replace(memory=chosen.memory._replace(lowering=lowering))


class Scoring(Optimiser):
    def memory(self, u: Point) -> _Memory:
        vector, matrix, zero = (jnp.zeros(u.shape * rank, u.dtype) for rank in (1, 2, 0))
        return _Memory(
            gradient=vector,
            curvature=matrix,
            correction=matrix,
            move=vector,
            promised=zero,
            damping=zero,
            distance=zero,
            earlier=zero,
            lowering=jnp.array(True),
        )

    def step(self, objective: Objective, search: Search) -> Search:
        old: _Memory = search.memory
        here, kept, damping = _try_move(objective, search)
        damping = jnp.where(old.lowering, 0, damping) if objective.saturates else damping
        undamped, move, curvature = _propose(here, damping, _LOOSE if objective.can_vanish else 1)
        tolerance = _tolerance(objective, here.u.dtype)

        # A parameter that is leaving a bound also gains little at first, but its gradient grows. One that has nothing
        # more to gain stops, before its information underflows.
        drifting = abs(undamped) > _DRIFTING * _reach(here.u)
        same_way = here.gradient * jnp.sign(old.gradient) > 0
        fading = same_way & (abs(here.gradient) <= _FADING * abs(old.gradient))
        spent = drifting & fading & (abs(here.gradient * undamped) < _SPENT * tolerance)
        move = jnp.where(spent, 0, move)
        promised = -dot(move, here.gradient + dot(curvature, move) / 2)

        distance = -dot(here.gradient, undamped)
        left = _left_after(distance, old.distance, (damping < _UNDAMPED) & ~drifting.any())
        converged = kept & (left < tolerance) & jnp.all(fading | ~drifting)
        last_move = converged & ~drifting.any()
        loss = jnp.where(last_move, here.loss - promised, here.loss)

        after = Search(
            u=jnp.where(last_move, here.u + move, here.u),
            loss=loss,
            steps=search.steps,
            running=~converged & jnp.isfinite(here.loss) & (damping < _HOPELESS),
            converged=converged,
            heading=jnp.where(drifting, jnp.sign(undamped), 0),
            memory=_Memory(
                gradient=here.gradient,
                curvature=here.curvature,
                correction=here.correction,
                move=move,
                promised=promised,
                damping=damping,
                distance=distance,
                earlier=jnp.where(kept & (search.steps > 0), search.loss, loss),
                lowering=old.lowering,
            ),
        )
        return _lowered(objective, search, after, kept) if objective.saturates else after

    def beaten(self, searches: Search, before: Float[Array, " starts"]) -> Bool[Array, " starts"]:
        """One that is on the leader's track, or too far behind at the pace at which it gains."""

        leader = jnp.argmin(searches.loss)
        behind, memory = searches.loss - searches.loss[leader], searches.memory
        following = jnp.all(abs(searches.u - searches.u[leader]) < _SAME_TRACK, axis=1)
        pace = before - searches.loss + memory.distance
        return (behind > 0) & (following | (behind > _ROUNDS_TO_CATCH_UP * pace))


class PlainSearch(NamedTuple):
    u: Point
    loss: Float[Array, ""]
    distance: Float[Array, ""]
    losses: Float[Array, " steps"]  # after each step, and NaN once it has stopped
    steps: Int[Array, ""]
    running: Bool[Array, ""]
    converged: Bool[Array, ""]


def search_plainly(objective: Objective, start: Point, max_steps: int) -> PlainSearch:
    """`Scoring` with no damping and no correction, at a fraction of its cost. It gives up where it would need them."""
    tolerance, most = _tolerance(objective, start.dtype), min(_MOST_UNGUARDED, max_steps)

    def step(search: PlainSearch) -> PlainSearch:
        u, (loss, gradient, curvature) = search.u, objective.local(search.u)
        move, definite = newton(gradient, curvature, u)
        distance, drifting = -dot(gradient, move), abs(move) > _DRIFTING * _reach(u)
        sound = definite & jnp.isfinite(loss + distance) & (loss <= search.loss + _rounding_of(loss, objective.size()))
        sound &= ~jnp.any(drifting & (abs(gradient * move) < tolerance))
        close = _left_after(distance, search.distance, ~drifting.any()) < tolerance
        reached = jnp.where(close, loss + dot(move, gradient + dot(curvature, move) / 2), loss)
        return PlainSearch(
            u=u + move,
            loss=reached,
            distance=distance,
            losses=jnp.where(jnp.arange(most) == search.steps, reached, search.losses),
            steps=search.steps + 1,
            running=sound & ~close & (search.steps + 1 < most),
            converged=sound & close & ~drifting.any(),
        )

    zero = jnp.zeros((), start.dtype)
    unseen = jnp.full(most, jnp.nan, start.dtype)
    first = PlainSearch(start, zero + jnp.inf, zero, unseen, jnp.int32(0), jnp.array(True), jnp.array(False))
    return jax.lax.while_loop(lambda search: search.running, step, first)


def verify(objective: Objective, u: Point) -> tuple[Bool[Array, ""], Point]:
    """Whether another optimiser came near enough to the optimum, and which parameters are heading for a bound."""
    local = objective.local(u)
    step, _ = newton(local.gradient, local.curvature, u)
    near = -dot(local.gradient, step) < _CLOSE_FOR_OTHERS + _tolerance(objective, u.dtype)
    return near, jnp.where(abs(step) > _CLEARLY_DRIFTING * _reach(u), jnp.sign(step), 0)
