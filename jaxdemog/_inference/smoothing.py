"""One step toward the weights of smoothing that maximise Laplace's approximation to the marginal likelihood.

With a penalty u'Su / 2 and information H, the weight of S is best where u'Su = rank(S) - trace((H + S)⁻¹ S) (Wood and
Fasiolo 2017). Each step solves that equation, and the score equation, on the data's quadratic approximation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.products import dot
from .likelihood import Point
from .linalg import diagonal_of, solve
from .objective import Objective

Weights = Float[Array, " penalties"]

LEAST_WEIGHT, _MOST_WEIGHT = 1e-4, 1e7  # beyond them a curve is as free, or as stiff, as it can be
_LONGEST_STEP = 2.5  # in the logarithm of a weight
_LEAST_SLOPE = 0.25  # a step is at most four times Fellner and Schall's
_REACH = 3.0  # of an element in one step


class Penalties(NamedTuple):
    """At weight 1, each is half of u'Su + 2 pull'u + rest. A pull comes from elements that are fixed."""

    matrices: Float[Array, "penalties free free"]
    pulls: Float[Array, "penalties free"]
    rests: Weights
    ranks: Weights | None  # None if they overlap, so that each one's share depends on the weights


class Step(NamedTuple):
    u: Point
    weights: Weights
    change: Float[Array, ""]  # squared, in standard errors of the parameters and of the weights' logarithms


def step(objective: Objective, u: Point, weights: Weights, penalties: Penalties) -> Step:
    """`objective` has no smoothing in it."""
    local, identity = objective.local(u), jnp.eye(len(u), dtype=u.dtype)
    against_rounding = max(1e-12, 8 * float(jnp.finfo(u.dtype).eps))
    matrices, pulls = weights[:, None, None] * penalties.matrices, weights[:, None] * penalties.pulls
    curvature = local.curvature + matrices.sum(0)
    inverse, _ = solve(curvature, identity, against_rounding)
    gradient = local.gradient + dot(matrices.sum(0), u) + pulls.sum(0)
    move = -dot(inverse, gradient)
    shortening = jnp.minimum(1, _REACH / jnp.max(abs(move)))
    best = u + shortening * move

    forces = dot(matrices, best) + pulls  # each penalty's gradient
    roughness = dot(forces + pulls, best) + weights * penalties.rests
    shares = jnp.stack([dot(inverse, matrix) for matrix in matrices])
    ranks = penalties.ranks
    if ranks is None:
        ranks = jnp.sum(solve(matrices.sum(0), identity, against_rounding**0.75)[0] * matrices, axis=(1, 2))
    traces = jnp.stack([diagonal_of(share).sum() for share in shares])
    left = ranks - traces  # the effective parameters that each penalty has not taken

    # Newton's method for the logarithm of left / roughness, which is 0 at the best weight.
    imbalance = jnp.log(jnp.maximum(left, 1e-6) / jnp.maximum(roughness, 1e-12))
    sensitivity = traces - jnp.sum(shares * shares.swapaxes(1, 2), axis=(1, 2))  # of `left`, to the weight's logarithm
    shifts = dot(forces, inverse)  # of the parameters, against it
    slope = sensitivity / left + 1 - 2 * jnp.sum(shifts * forces, axis=1) / roughness
    rise = jnp.clip(imbalance / jnp.fmax(slope, _LEAST_SLOPE), -_LONGEST_STEP, _LONGEST_STEP) * shortening
    new = jnp.clip(weights * jnp.exp(rise), LEAST_WEIGHT, _MOST_WEIGHT)

    lost = abs(sensitivity * jnp.log(new / weights))  # effective parameters
    following = jnp.clip(
        dot(1 - weights / jnp.maximum(new, weights) + jnp.minimum(new / weights - 1, 0), shifts), -1, 1
    )
    return Step(best - following, new, -dot(gradient, move) + jnp.sum(lost**2))
