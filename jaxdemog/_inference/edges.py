"""How far from its bound a parameter can be: the point at which the profile likelihood has fallen by a given amount."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.products import dot
from .likelihood import Point
from .objective import Objective
from .scoring import newton

_MOST_STEPS = 60
_LONGEST = 30.0  # move along the flat direction: about as far as a search leaves a rate of 0 from one of 1
_FARTHEST = 80.0  # if the likelihood has not fallen by then, it never will
_CLOSE = 1e-4  # to the fall that is wanted, as a share of it


class _Walk(NamedTuple):
    u: Point
    t: Float[Array, ""]  # the distance gone along the flat direction
    near: Point  # the farthest point known to fall short
    bracket: tuple[Float[Array, ""], Float[Array, ""]]
    steps: Int[Array, ""]
    found: Bool[Array, ""]


def profile_edge(
    objective: Objective, u: Point, inward: Point, held: Bool[Array, " free"], fall: Float[Array, ""]
) -> Point:
    """The point at which the loss, at its least for each value of the elements `held`, exceeds that at `u` by `fall`.

    `inward` is the flat direction that moves that element off its bound. The loss rises about exponentially along it,
    so Newton's method is applied to its logarithm. The result is NaN if there is no such point.
    """
    least = objective.loss(u)

    def step(walk: _Walk) -> _Walk:
        local = objective.local(walk.u)
        others = ~held[:, None] & ~held[None]
        gradient = jnp.where(held, 0, local.gradient)
        adjustment, _ = newton(gradient, jnp.where(others, local.curvature, 0), walk.u)
        to_gain = -dot(gradient, adjustment) / 2
        slope = dot(inward, local.gradient + dot(local.curvature, adjustment))
        # Next to the bound the rise is lost in rounding, but equals its own slope.
        rise = local.loss - least - to_gain
        rise = jnp.where(rise < _CLOSE * fall, jnp.minimum(abs(slope), _CLOSE * fall), rise)

        sound = jnp.isfinite(local.loss + slope) & (local.loss - least < 1000 * fall)
        settled = sound & (to_gain < 0.1 * jnp.maximum(abs(rise - fall), _CLOSE * fall))
        short, too_far = settled & (rise < fall), ~sound | (settled & (rise >= fall))
        lo, hi = jnp.where(short, walk.t, walk.bracket[0]), jnp.where(too_far, walk.t, walk.bracket[1])
        move = jnp.log(fall / rise) * jnp.where(slope > 0, jnp.minimum(rise / slope, 1), 1)
        t = walk.t + jnp.clip(jnp.nan_to_num(move, nan=_LONGEST), -_LONGEST, _LONGEST)
        t = jnp.where(sound & (lo <= t) & (t <= hi), t, (lo + hi) / 2)
        t = jnp.where(sound & ~settled, walk.t, t)

        near = jnp.where(short, walk.u + adjustment, walk.near)
        ahead = jnp.where(sound, walk.u + adjustment + (t - walk.t) * inward, near + (t - lo) * inward)
        return _Walk(ahead, t, near, (lo, hi), walk.steps + 1, settled & (abs(rise - fall) < 10 * _CLOSE * fall))

    zero = jnp.zeros((), u.dtype)
    start = _Walk(u, zero, u, (zero, zero + _FARTHEST), jnp.array(0), jnp.array(False))
    end = jax.lax.while_loop(lambda walk: ~walk.found & (walk.steps < _MOST_STEPS), step, start)
    return jnp.where(end.found, end.u, jnp.nan)
