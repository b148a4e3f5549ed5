"""The optimiser's interface, and the default one: Fisher scoring with Levenberg and Marquardt's damping."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .likelihood import Local, Objective, Point
from .linalg import dot, solve
from .space import free_names

# Scoring alone is best far from the optimum, and settles an easy problem within this many steps.
_PLAIN_STEPS = 5
_SOLVER_NOISE = 1e-4


class Search(NamedTuple):
    """How far the search for one population has come."""

    u: Point
    loss: Float[Array, ""]
    steps: Int[Array, ""]
    running: Bool[Array, ""]
    converged: Bool[Array, ""]
    drifting: Bool[Array, " free"]  # still moving though the loss is not, so heading for a bound or for infinity
    memory: Any


class Optimiser(eqx.Module):
    max_steps: int = eqx.field(static=True)

    # The steps between two looks at which populations have finished.
    round: ClassVar[int] = 8

    def width(self, objective: Objective) -> int:
        """How many derivatives a step carries for each observation."""
        return len(free_names(objective.space.template))

    @abc.abstractmethod
    def memory(self, u: Point) -> Any: ...

    @abc.abstractmethod
    def step(self, objective: Objective, search: Search) -> Search: ...

    def begin(self, u: Point) -> Search:
        yes, no = jnp.array(True), jnp.array(False)
        return Search(u, jnp.array(jnp.inf, u.dtype), jnp.array(0), yes, no, jnp.zeros(u.shape, bool), self.memory(u))

    def advance(self, objective: Objective, search: Search, steps: int) -> tuple[Search, Float[Array, " steps"]]:
        """Take up to `steps` steps, and return the loss after each."""

        def body(carry: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
            search, losses, i = carry
            search = self.step(objective, search)
            search = search._replace(
                steps=search.steps + 1, running=search.running & (search.steps + 1 < self.max_steps)
            )
            return search, jnp.where(jnp.arange(steps) == i, search.loss, losses), i + 1

        start = search, jnp.full(steps, jnp.nan, search.u.dtype), jnp.array(0)
        return jax.lax.while_loop(lambda carry: carry[0].running & (carry[2] < steps), body, start)[:2]


class _Memory(NamedTuple):
    gradient: Point
    curvature: Float[Array, "free free"]
    correction: Float[Array, "free free"]  # what the steps so far show the curvature to lack
    move: Point  # the step to try next
    promised: Float[Array, ""]  # its gain, if the loss is quadratic
    damping: Float[Array, ""]
    distance: Float[Array, ""]  # to the optimum, squared, in standard errors
    earlier: Float[Array, ""]  # the loss one step before


def reach(u: Point) -> Point:
    """How far an element may move in one step."""
    return jnp.maximum(3, abs(u) / 2)


def newton(gradient: Point, curvature: Array, u: Point, damping: Any = 0.0) -> tuple[Point, Bool[Array, ""]]:
    """The step to the minimum of a quadratic, and whether it has one.

    Adding |gradient| / reach to the diagonal keeps each element's step within reach. The term vanishes at an optimum
    inside the bounds; toward a bound it makes the gain fall geometrically while the step stays long, which tells the
    two apart.
    """
    ridge = max(1e-12, 8 * float(jnp.finfo(u.dtype).eps))
    step, pivots = solve(curvature + jnp.diag(abs(gradient) / reach(u)), -gradient[:, None], damping + ridge)
    return step[:, 0], jnp.all(pivots > 0)


def tolerance(objective: Objective, dtype: Any) -> Float[Array, ""]:
    """The squared distance to the optimum, in standard errors, that is close enough, or that rounding allows."""
    return 1e-8 + objective.size() * (30 * jnp.finfo(dtype).eps) ** 2


def _corrected(old: _Memory, new: Local) -> Float[Array, "free free"]:
    """The secant update of Dennis, Gay and Welsch's NL2SOL.

    Expected information is far from the true curvature where a law fits badly, as at the edge of its support.
    """
    s, y = old.move, new.gradient - old.gradient
    lacking, supplied, bend = y - dot(new.curvature, s), dot(old.correction, s), dot(y, s)
    size = jnp.fmin(1, abs(dot(s, lacking) / dot(s, supplied)))
    v, y = lacking - size * supplied, y / bend
    updated = size * old.correction + jnp.outer(v, y) + jnp.outer(y, v) - dot(v, s) * jnp.outer(y, y)
    return jnp.where((bend > 0) & jnp.isfinite(updated).all(), updated, 0)


def verify(objective: Objective, u: Point) -> tuple[Bool[Array, ""], Bool[Array, " free"]]:
    """Whether another optimiser came within a tenth of an error of the optimum, and what is heading for a bound."""
    local = objective.local(u)
    step, _ = newton(local.gradient, local.curvature, u)
    return -dot(local.gradient, step) < 0.01 + tolerance(objective, u.dtype), abs(step) > reach(u) / 5


def _judge(search: Search, trial: Local, size: Array, vanishing: Array) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Whether to keep the step that led to `trial`, and the damping of the next."""
    old: _Memory = search.memory
    # The slopes at both ends of the step measure a gain that rounding, or a solver's error, hides in the losses.
    gain = -dot(old.move, old.gradient + trial.gradient) / 2
    noise = 8 * jnp.finfo(gain.dtype).eps * (size + abs(trial.loss))
    noise += _SOLVER_NOISE * ((gain > 0) & (gain < _SOLVER_NOISE))
    # A vanishing loss may rise for one step: in a curved valley that is often the short way down.
    ceiling = jnp.where(vanishing & (old.promised > search.loss / 2), old.earlier, search.loss)
    keep = jnp.isfinite(trial.loss + trial.gradient.sum() + trial.curvature.sum()) & (trial.loss <= ceiling + noise)
    eased = jnp.where(gain >= 0.3 * old.promised, old.damping / 5, 2 * old.damping + 1e-9)
    return keep, jnp.where(keep, eased, jnp.maximum(old.damping * jnp.where(old.damping < 1e-5, 30, 6), 1e-7))


class Scoring(Optimiser):
    def memory(self, u: Point) -> _Memory:
        vector, matrix, number = (jnp.zeros(u.shape * rank, u.dtype) for rank in (1, 2, 0))
        return _Memory(vector, matrix, matrix, vector, number, number, number, number)

    def step(self, objective: Objective, search: Search) -> Search:
        """Try the remembered step, keep it if it helped, and work out the next."""
        old: _Memory = search.memory
        trial = objective.local(search.u + old.move)
        # A loss on its way to zero, as in calibration, has the curvature that scoring gives it.
        vanishing = search.loss < old.earlier / 2
        keep, damping = _judge(search, trial, objective.size(), vanishing)
        u, loss, gradient, curvature, correction = jax.tree.map(
            lambda new, previous: jnp.where(keep, new, previous),
            (search.u + old.move, *trial, _corrected(old, trial) * ((search.steps >= _PLAIN_STEPS) & ~vanishing)),
            (search.u, search.loss, old.gradient, old.curvature, old.correction / 2),
        )

        # The undamped step tells how far the optimum is, and one of the damped ones is taken.
        (full, plain, corrected), definite = jax.vmap(newton, (None, 0, None, 0))(
            gradient, jnp.stack([curvature, curvature, curvature + correction]), u, damping * jnp.array([0, 1, 1])
        )
        trusted = definite[2] & jnp.all(abs(corrected) <= 2 * reach(u))
        # A parameter that is leaving a bound also gains little at first, but its gradient grows. One that has nothing
        # more to gain stops, before its information underflows.
        drifting, enough = abs(full) > reach(u) / 50, tolerance(objective, u.dtype)
        fading = (gradient * jnp.sign(old.gradient) > 0) & (abs(gradient) <= 1.5 * abs(old.gradient))
        spent = drifting & fading & (abs(gradient * full) < enough / 1000)
        move = jnp.where(spent, 0, jnp.where(trusted, corrected, plain))
        promised = -dot(move, gradient + dot(curvature + trusted * correction, move) / 2)

        # The last step is taken untried. Where convergence is quadratic it does more than the one before it did.
        distance = -dot(gradient, full)
        quadratic = (distance < 1e-3 * old.distance) & (damping < 1e-6) & ~drifting.any()
        left = jnp.where(quadratic, distance**2 / old.distance, distance)
        converged = keep & (left < enough) & jnp.all(fading | ~drifting)
        running = ~converged & jnp.isfinite(loss) & (damping < 1e9)
        last = converged & ~drifting.any()
        u, loss = jnp.where(last, u + move, u), jnp.where(last, loss - promised, loss)
        earlier = jnp.where(keep & (search.steps > 0), search.loss, loss)
        memory = _Memory(gradient, curvature, correction, move, promised, damping, distance, earlier)
        return Search(u, loss, search.steps, running, converged, drifting, memory)
