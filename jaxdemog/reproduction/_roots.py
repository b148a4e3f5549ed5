"""The real root of Lotka's equation and of Pollard's, exactly and from moments. One sex is a cycle of one generation
and two sexes are a cycle of two, so each function takes a list."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int

from .._core.arrays import Numbers
from .._core.derivatives import as_root_of, undifferentiated
from ._maternity import Moments, NetMaternity
from ._status import Status, first_of, tolerance

Rate = Float[Array, "*batch"]
_MOST_STEPS = 100


def _newton(fn: Callable[[Rate], tuple[Rate, Rate]], start: Rate) -> Rate:
    """The root of a falling function that is convex or concave, for which Newton's method cannot fail.

    `fn` gives the value and minus the slope. Derivatives of any order come from the equation, not from the steps.
    """
    # The error after a step is about the step's square, times an age.
    small = math.sqrt(jnp.finfo(start.dtype).eps) / 50

    def advance(state: tuple[Rate, Array, Array | int]) -> tuple[Rate, Array, Array | int]:
        x, active, steps = state
        step = jnp.divide(*fn(x))
        return jnp.where(active, x + step, x), active & (abs(step) > small * (1 + abs(x))), steps + 1

    def solve() -> Rate:
        state = start, jnp.ones(start.shape, bool), 0
        x, active, _ = jax.lax.while_loop(lambda s: s[1].any() & (s[2] < _MOST_STEPS), advance, state)
        return jnp.where(active, jnp.nan, x)

    return as_root_of(lambda x: fn(x)[0], undifferentiated(solve), lambda slope, y: y / slope(jnp.ones_like(y)))


def _cumulants(cycle: Sequence[Moments]) -> tuple[Numbers, Numbers, Numbers]:
    return sum(jnp.log(m.total) for m in cycle), sum(m.mean for m in cycle), sum(m.variance for m in cycle)


def exact(cycle: Sequence[NetMaternity]) -> tuple[Rate, Int[Array, "*batch"]]:
    """The rate at which the product of the discounted net maternities is 1 (2, 19), and its status."""
    log_total, mean, variance = _cumulants([one._moments() for one in cycle])
    start = log_total / mean * (1 + jnp.clip(variance * log_total / (2 * mean**2), -0.5, 0.5))

    def equation(rate: Rate) -> Any:
        return tuple(map(sum, zip(*(one._log_transform(rate) for one in cycle), strict=True)))

    rate = _newton(equation, start)
    rough, later = map(sum, zip(*(stop_gradient(one)._errors(stop_gradient(rate)) for one in cycle), strict=True))
    # An error in the integral moves the root by that error over the length of a generation.
    allowed = 10 * tolerance() * jnp.maximum(1, abs(log_total))
    given = functools.reduce(jnp.maximum, (one.status for one in cycle))
    status = first_of((given > 0, given), (later > allowed, Status.CUT_OFF), (~(rough <= allowed), Status.INACCURATE))
    return rate * jnp.where(status == Status.CONVERGED, 1, jnp.nan), status


def quadratic(cycle: Sequence[Moments]) -> Rate:
    """Lotka's approximation (3, 22). NaN where the quadratic has no real root."""
    log_total, mean, variance = _cumulants(cycle)
    return 2 * log_total / (mean + jnp.sqrt(mean**2 - 2 * variance * log_total))


def wicksell(cycle: Sequence[Moments]) -> Rate:
    """The root when each function is the gamma curve that has its mean and variance (4, 23)."""
    log_total, mean, _ = _cumulants(cycle)
    scales = [jnp.maximum(m.variance / m.mean, 1e-9) for m in cycle]
    if len(cycle) == 1:
        return jnp.expm1(scales[0] * log_total / mean) / scales[0]
    widest = functools.reduce(jnp.maximum, scales)

    # In z = log(1 + widest rate) / widest, the equation holds on the whole line.
    def rate(z: Rate) -> Rate:
        return jnp.expm1(widest * z) / widest

    def excess(z: Rate) -> Rate:
        logs = (jnp.where(s == widest, s * z, jnp.log1p(jnp.where(s == widest, 0, s * rate(z)))) for s in scales)
        return log_total - sum(m.mean / s * log for m, s, log in zip(cycle, scales, logs, strict=True))

    def equation(z: Rate) -> tuple[Rate, Rate]:
        return jax.jvp(excess, (z,), (-jnp.ones_like(z),))

    return rate(_newton(equation, log_total / mean))
