"""Adaptive steps by Diffrax, for equations whose coefficients are forces of age.

Diffrax chooses the steps and gives the solution. Derivatives come from taking those same steps again, as a fixed mesh,
so they cannot depend on how a second run of the step controller would round.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._core.arrays import Numbers
from ..._core.derivatives import undifferentiated, with_derivatives_of
from ..._core.products import dot
from ...forces._quadrature import Landmarks
from ..problem import Verdict, worst
from .replay import Record, block_size, replay
from .runge_kutta import MAX_STEPS, Equation, Path, take_step

# A derivative keeps room for every step that is allowed, and most solves need far fewer.
_FEW_STEPS = 256

# The usual rules of a step controller (Hairer, Nørsett and Wanner 1993, §II.4).
_FIRST_STEP = 1.0  # years
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 5.0
_STRETCH = 1.01  # a step may be this much longer if it then ends on a knot
_HUMP = 3  # within this many widths of its centre, no step is longer than a hump is wide


class _Tsit5(diffrax.AbstractAdaptiveSolver):
    """Tsitouras's 5(4) pair. The state is the solution, and the lowest value that each force has had."""

    equation: Equation = eqx.field(static=True)
    path: Path

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: PyTree[diffrax.AbstractTerm]) -> int:
        return 5

    def init(self, terms: PyTree[diffrax.AbstractTerm], t0: Numbers, t1: Numbers, y0: PyTree, args: None) -> None:
        return None

    def func(self, terms: PyTree[diffrax.AbstractTerm], t0: Numbers, y0: PyTree, args: None) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: PyTree[diffrax.AbstractTerm],
        t0: Numbers,
        t1: Numbers,
        y0: PyTree,
        args: None,
        solver_state: None,
        made_jump: Bool[ArrayLike, ""],
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], None, diffrax.RESULTS]:
        solution, lowest = y0
        step = take_step(self.equation, self.path, t0, t1, solution)
        for rates in step.rates:
            lowest = jnp.minimum(lowest, rates + 0 * rates)  # an infinite force gives NaN
        y1 = step.solution, lowest
        return y1, (step.error, None), {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class _Controller(diffrax.AbstractStepSizeController):
    """Steps that keep the error small, end on every knot, and never pass over a hump. The state is a step in years."""

    floor: Callable[[PyTree], PyTree] = eqx.field(static=True)
    path: Path
    centres: Float[Array, " bumps"]
    widths: Float[Array, " bumps"]
    longest: float = eqx.field(static=True)
    tolerance: Float[Array, ""]

    def wrap(self, direction: Int[ArrayLike, ""]) -> Self:
        return self

    def init(
        self,
        terms: PyTree[diffrax.AbstractTerm],
        t0: Numbers,
        t1: Numbers,
        y0: PyTree,
        dt0: None,
        args: None,
        func: Callable[..., PyTree],
        error_order: object,
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        years = jnp.asarray(_FIRST_STEP, t0.dtype)
        return self._end_of_step(t0, years), years

    def _end_of_step(self, t: Float[Array, ""], years: Float[Array, ""]) -> Float[Array, ""]:
        leg = self.path.leg_at(t)
        to_humps = abs(self.centres - leg.age_at(t)) - _HUMP * self.widths
        years = jnp.minimum(years, jnp.min(jnp.maximum(self.widths, to_humps), initial=self.longest))
        knot, length = leg.number + 1, abs(leg.length)
        ahead = jnp.minimum(t + jnp.maximum(years / length, _resolution(t)), knot)
        return jnp.where(years * _STRETCH >= (knot - t) * length, knot, ahead).astype(t.dtype)

    def _excess(self, before: PyTree, after: PyTree, error: PyTree) -> Float[Array, ""]:
        """The fourth power of the error over the tolerance."""
        relative = jax.tree.map(lambda e, y, floor: jnp.ravel(e / (abs(y) + floor)), error, after, self.floor(before))
        ratios = jnp.concatenate(jax.tree.leaves(relative)) / self.tolerance
        # The norm of order 4 is near the largest ratio, and as a product it is much faster than a maximum under `vmap`.
        return jnp.nan_to_num(dot(ratios**4, np.ones((len(ratios), 2)))[0], nan=jnp.inf)

    def adapt_step_size(
        self,
        t0: Numbers,
        t1: Numbers,
        y0: PyTree,
        y1_candidate: PyTree,
        args: None,
        y_error: PyTree,
        error_order: object,
        controller_state: Float[Array, ""],
    ) -> tuple[Bool[Array, ""], Float[Array, ""], Float[Array, ""], bool, Float[Array, ""], diffrax.RESULTS]:
        excess = self._excess(y0[0], y1_candidate[0], y_error[0])
        # A step that cannot get shorter is kept, so that the state shows whether a force was at fault.
        stalled = (excess > 1) & (t1 - t0 < 4 * _resolution(t0))
        keep = (excess <= 1) | stalled

        growth = jnp.clip(_SAFETY * excess ** (-1 / (4 * 5)), _MOST_SHRINKING, _MOST_GROWTH)
        years = abs(self.path.leg_at(t0).length) * (t1 - t0) * growth
        cut_short_by_knot = keep & (t1 == jnp.floor(t1))
        years = jnp.where(cut_short_by_knot, jnp.maximum(years, controller_state), years)

        t = jnp.where(keep, t1, t0)
        finished, last = t >= self.path.legs, len(self.path.segments)
        t, t_next = jnp.where(finished, last, t), jnp.where(finished, last, self._end_of_step(t, years))
        result = diffrax.RESULTS.where(stalled, diffrax.RESULTS.dt_min_reached, diffrax.RESULTS.successful)
        return keep, t, t_next, False, years, result


def _resolution(t: Float[Array, ""]) -> Float[Array, ""]:
    return 4 * jnp.finfo(t.dtype).eps * (1 + t)


def _adaptive(
    equation: Equation, y0: PyTree, path: Path, landmarks: Landmarks, tolerance: Numbers, max_steps: int
) -> diffrax.Solution:
    """Saves the solution at the end, and what a `Record` needs."""
    dtype, last = path.ages.dtype, len(path.segments)
    centres, widths = (jnp.array([bump[i] for bump in landmarks.bumps], dtype) for i in (0, 1))
    # The estimate is of the fourth-order solution, so the errors of the fifth add up to well under it.
    local_tolerance = jnp.maximum(tolerance, 2 * jnp.finfo(dtype).eps)
    forces = jax.eval_shape(equation.forces, path.ages[0], path.segments[0])
    solutions = diffrax.SubSaveAt(t1=True)
    times = diffrax.SubSaveAt(steps=True, fn=lambda t, y, args: None)
    checkpoints = diffrax.SubSaveAt(steps=block_size(max_steps), fn=lambda t, y, args: y[0])
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: y),  # the solver holds the equation, to read all its stages' forces at once
        _Tsit5(equation, path),
        t0=0.0,
        t1=float(last),
        dt0=None,
        y0=(y0, jnp.zeros(forces.shape, dtype)),
        saveat=diffrax.SaveAt(subs=[solutions, times, checkpoints]),
        stepsize_controller=_Controller(
            equation.floor, path, centres, abs(widths), landmarks.longest_step, local_tolerance
        ),
        adjoint=diffrax.ForwardMode(),  # a plain loop: nothing is differentiated through it
        max_steps=max_steps,
        throw=False,
    )


def integrate(
    equation: Equation,
    y0: PyTree,
    path: Path,
    landmarks: Landmarks,
    *,
    tolerance: Numbers,
    max_steps: int | None = MAX_STEPS,
    stops: Int[Array, " stops"] | None = None,
) -> tuple[PyTree, Int[Array, ""]]:
    """The solution at the end of the path, or after each number of legs in `stops`, and a `Verdict`.

    It is differentiable to any order in both modes.
    """
    if max_steps is None:
        easy = len(path.segments) < _FEW_STEPS // 4 and landmarks.longest_step == np.inf
        max_steps = _FEW_STEPS if easy else MAX_STEPS

    def solve() -> tuple[PyTree, Record, Float[Array, ""], Bool[Array, ""]]:
        solved: Any = _adaptive(equation, y0, path, landmarks, tolerance, max_steps)
        solutions, lowest = solved.ys[0]
        wanted = jax.tree.map(lambda y: y[-1], solutions)
        succeeded = solved.result == diffrax.RESULTS.successful
        # Diffrax fills what it has not saved with infinities. A solve that failed is not worth replaying.
        times = jnp.where(succeeded, jnp.minimum(solved.ts[1], path.legs), 0)
        checkpoints = jax.tree.map(lambda y, first: jnp.where(jnp.isfinite(y), y, first), solved.ys[2], y0)
        return wanted, Record(times, checkpoints), lowest.min(initial=0), succeeded

    solution, record, lowest, succeeded = undifferentiated(solve)
    verdict = worst(
        (jnp.isnan(lowest), Verdict.NOT_FINITE), (lowest < 0, Verdict.NEGATIVE), (~succeeded, Verdict.INACCURATE)
    )
    again = replay(equation, y0, path, record, stops)
    # Diffrax could save the solution at the stops, but would check their times by a call to the host.
    return with_derivatives_of(again, solution) if stops is None else again, verdict
