"""Diffrax for equations whose coefficients are forces of age.

Time is counted in segments between knots: 0 at the first age, 1 at the first knot, and so on. Every jump of a force is
then at a whole number, whatever the parameters, so that steps land on it and derivatives with respect to its position
are right. The forces do not depend on the solution, so each step evaluates them at all its stages first, in one loop.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PyTree

from ..forces._quadrature import Landmarks, clip
from .problem import Verdict, dot, worst

MAX_STEPS = 4096
# Diffrax nests a loop for each factor of 16 in the limit, and a gradient pays for each. Most solves need far fewer.
_FEW_STEPS = 256
_TABLEAU = diffrax.Tsit5.tableau
_STAGES = (0.0, *_TABLEAU.c[:-1])  # the last two stages are both at the end of the step


class Equation(NamedTuple):
    """dy/dx = derivative(age, middle of the segment, forces(age), y)."""

    forces: Callable[[Float[Array, ""]], Float[Array, " forces"]]
    derivative: Callable[[Array, Array, Float[Array, " forces"], PyTree], PyTree]
    floor: Callable[[PyTree], PyTree]  # the size below which an element's error is judged absolutely


class _Path(eqx.Module):
    """The ages at which segments meet, in the order of travel. Only the first `segments` have any length."""

    knots: Float[Array, " knots"]
    segments: Int[Array, ""]
    margin: Float[Array, ""]

    def segment(self, t: Array) -> tuple[Array, Array, Array]:
        """The number of the segment that a step from `t` is in, and its two ends."""
        k = jnp.clip(jnp.floor(t).astype(int), 0, len(self.knots) - 2)
        return (k, self.knots[0], self.knots[1]) if len(self.knots) == 2 else (k, self.knots[k], self.knots[k + 1])


class _Tsit5(diffrax.AbstractAdaptiveSolver):
    """Tsitouras's 5(4) pair. The state is the solution, and the lowest value that each force has had."""

    equation: Equation = eqx.field(static=True)
    path: _Path

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any) -> Any:
        # Recomputing a step for the reverse pass is faster than storing its stages.
        y1, error = jax.checkpoint(_Tsit5._advance, prevent_cse=False)(self, stop_gradient(t0), stop_gradient(t1), y0)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def _advance(self, t0: Array, t1: Array, state: Any) -> Any:
        y0, lowest = state
        k, start, end = self.path.segment(t0)
        ages = start + (end - start) * (t0 - k + (t1 - t0) * np.array(_STAGES))
        # At a knot, read the forces from this segment's side of it.
        middle, reach = (start + end) / 2, jnp.maximum(abs(end - start) / 2 - self.path.margin, 0)
        rates = jax.lax.map(
            self.equation.forces, ages + stop_gradient(clip(ages, middle - reach, middle + reach) - ages)
        )
        h = (end - start) * (t1 - t0)

        def blend(weights: Any, slopes: list[PyTree]) -> PyTree:
            return jax.tree.map(lambda *ks: h * sum(float(w) * k for w, k in zip(weights, ks, strict=True)), *slopes)

        y1, slopes = y0, [self.equation.derivative(ages[0], middle, rates[0], y0)]
        for stage, weights in enumerate(_TABLEAU.a_lower, 1):
            y1, i = jax.tree.map(jnp.add, y0, blend(weights, slopes)), min(stage, len(_STAGES) - 1)
            slopes.append(self.equation.derivative(ages[i], middle, rates[i], y1))
        lowest = functools.reduce(
            jnp.minimum, [rate + 0 * rate for rate in stop_gradient(rates)], lowest
        )  # inf gives NaN
        return (y1, lowest), (blend(_TABLEAU.b_error, slopes), None)


class _Controller(diffrax.AbstractStepSizeController):
    """Steps that keep the error small, end on every knot, and never pass over a hump. The state is a step in years."""

    floor: Callable[[PyTree], PyTree] = eqx.field(static=True)
    path: _Path
    centres: Float[Array, " bumps"]
    widths: Float[Array, " bumps"]
    longest: float = eqx.field(static=True)
    tolerance: Float[Array, ""]

    def wrap(self, direction: Any) -> Self:
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> Any:
        years = jnp.asarray(1.0, t0.dtype)
        return self._end(t0, years), years

    def _end(self, t: Array, years: Array) -> Array:
        k, start, end = self.path.segment(t)
        distance = abs(self.centres - (start + (end - start) * (t - k)))
        years = jnp.minimum(years, jnp.min(jnp.maximum(self.widths, distance - 3 * self.widths), initial=self.longest))
        left = (k + 1 - t) * abs(end - start)
        least = 4 * jnp.finfo(t.dtype).eps * (1 + t)
        ahead = jnp.minimum(t + jnp.maximum(years / abs(end - start), least), k + 1)
        return jnp.where(years * 1.01 >= left, k + 1, ahead).astype(t.dtype)

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        y0, y1, error = stop_gradient((y0[0], y1_candidate[0], y_error[0]))
        ratios = jax.tree.map(lambda e, y, floor: jnp.ravel(e / (abs(y) + floor)), error, y1, self.floor(y0))
        # The norm of order 4 is near the largest ratio, and as a product it is much faster than a maximum under `vmap`.
        ratios = jnp.concatenate(jax.tree.leaves(ratios)) / self.tolerance
        excess = jnp.nan_to_num(dot(ratios**4, np.ones((len(ratios), 2)))[0], nan=jnp.inf)
        # A step that cannot get shorter is kept, so that the state shows whether a force was at fault.
        stalled = (excess > 1) & (t1 - t0 < 16 * jnp.finfo(t0.dtype).eps * (1 + t0))
        keep = (excess <= 1) | stalled
        _, start, end = self.path.segment(t0)
        years = abs(end - start) * (t1 - t0) * jnp.clip(0.9 * excess ** (-1 / 20), 0.2, 5)
        years = jnp.where(keep & (t1 == jnp.floor(t1)), jnp.maximum(years, controller_state), years)
        t = jnp.where(keep, t1, t0)
        finished, t_next = t >= self.path.segments, self._end(t, years)
        result = diffrax.RESULTS.where(stalled, diffrax.RESULTS.dt_min_reached, diffrax.RESULTS.successful)
        last = len(self.path.knots) - 1.0
        t, t_next, years = stop_gradient((jnp.where(finished, last, t), jnp.where(finished, last, t_next), years))
        return keep, t, t_next, False, years, result


def integrate(
    equation: Equation,
    y0: PyTree,
    start: Float[Array, ""],
    end: Float[Array, ""],
    landmarks: Landmarks,
    *,
    tolerance: Any,
    max_steps: int | None = MAX_STEPS,
    magnitude: Any = 0.0,
    save_at: Float[Array, " ages"] | None = None,
) -> tuple[PyTree, Int[Array, ""]]:
    """The solution at `end`, or at each age in `save_at`, and a `Verdict`. It may run toward younger ages.

    It is differentiable to any order in both modes. `magnitude` is the most by which a clock's reading exceeds the age.
    """
    breaks = jnp.concatenate([landmarks.known, landmarks.moving, jnp.empty(0) if save_at is None else save_at])
    sign = jnp.where(end < start, -1, 1)
    inside = (sign * start < sign * breaks) & (sign * breaks < sign * end)
    # Breaks that are not inside go to the end, where they bound segments of no length.
    order = jnp.argsort(jnp.where(inside, sign * breaks, jnp.inf))
    knots = jnp.concatenate([start[None], jnp.where(inside, breaks, end)[order], end[None]])
    eps = jnp.finfo(knots.dtype).eps
    path = _Path(knots, inside.sum() + 1, stop_gradient(4 * eps * (abs(start) + abs(end) + magnitude)))
    centres, widths = (jnp.array([bump[i] for bump in landmarks.bumps], dtype=knots.dtype) for i in (0, 1))
    # The estimate is of the fourth-order solution, so the errors of the fifth add up to well under it.
    local = jnp.maximum(tolerance, 2 * eps)
    controller = _Controller(equation.floor, path, centres, abs(widths), landmarks.longest_step, local)

    if max_steps is None:
        max_steps = _FEW_STEPS if len(knots) <= _FEW_STEPS // 4 and landmarks.longest_step == np.inf else MAX_STEPS
    last = len(knots) - 1.0
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: y),  # the solver holds the equation
        _Tsit5(equation, path),
        0.0,
        last,
        None,
        (y0, jnp.zeros(jax.eval_shape(equation.forces, start).shape, knots.dtype)),
        saveat=diffrax.SaveAt(t1=True, ts=None if save_at is None else [float(k) for k in range(len(knots))]),
        stepsize_controller=stop_gradient(controller),
        adjoint=diffrax.DirectAdjoint(),
        max_steps=max_steps,
        throw=False,
    )
    ys, lowest = solution.ys  # pyright: ignore[reportGeneralTypeIssues]
    index = -1
    if save_at is not None:  # each age has its own knot, even beside an equal one, so that it has its own derivative
        own = jnp.minimum(jnp.argsort(order)[len(order) - len(save_at) :] + 1, path.segments)
        index = jnp.where(sign * save_at <= sign * start, 0, own)
    lowest = lowest.min(initial=0)
    verdict = worst(
        (jnp.isnan(lowest), Verdict.NOT_FINITE),
        (lowest < 0, Verdict.NEGATIVE),
        (solution.result != diffrax.RESULTS.successful, Verdict.INACCURATE),
    )
    return jax.tree.map(lambda y: y[index], ys), verdict
