"""The covariance of an optimum, and what to think of it."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .likelihood import Objective, Point, linearise
from .linalg import dot, solve, vanishes

Errors = Literal["poisson", "quasi-poisson", "sandwich"]


class Optimum(NamedTuple):
    values: Float[Array, " free"]  # on the user's scale
    se: Float[Array, " free"]
    covariance: Float[Array, "free free"]  # of the unconstrained vector; zero for what is at a bound or uninformed
    information: Float[Array, "free free"]
    uninformed: Bool[Array, " free"]  # no observation depends on it
    singular: Bool[Array, ""]
    loglik: Float[Array, ""]
    deviance: Float[Array, ""]
    dispersion: Float[Array, ""]
    parameters: Float[Array, ""]  # effective: fewer than their number when they are smoothed
    freedom: Float[Array, ""]
    coarse: Bool[Array, ""]  # the quadrature is too coarse for the fitted force
    size: Float[Array, ""]


def singular_below(dtype: object) -> float:
    """The eigenvalue of an information matrix with a unit diagonal that cannot be told from zero."""
    return max(1e-10, 16 * float(jnp.finfo(dtype).eps))


def examine(objective: Objective, u: Point, at_bound: Bool[Array, " free"], errors: Errors) -> Optimum:
    """Parameters at a bound are held there, so the errors of the others are conditional on that."""
    seen = objective.evidence(u, errors == "sandwich")
    information = seen.information + seen.penalty
    uninformed = vanishes(jnp.diagonal(information)) & ~at_bound
    both = jnp.outer(~(uninformed | at_bound), ~(uninformed | at_bound))
    information = jnp.where(both, information, 0)
    inverse, pivots = solve(information, jnp.eye(len(u), dtype=u.dtype))
    inverse = jnp.where(both, inverse, 0)
    inflation = jnp.diagonal(inverse) * jnp.diagonal(information)
    singular = ~jnp.all((pivots > 0) & (inflation * singular_below(u.dtype) < 1))

    if jnp.ndim(seen.spanned):
        curvature = jnp.where(both, information + seen.spanned, 0)
        flat = jnp.any(solve(curvature, u[:, None])[1] < singular_below(u.dtype))
        singular, information = singular | flat, jnp.where(flat, curvature, information)

    parameters = jnp.sum(~uninformed) - jnp.where(singular, 0, jnp.sum(inverse * seen.penalty))
    if held := [slopes for term in objective.terms for slopes in term.constraints(objective.space, u)]:
        slopes = jnp.hstack(held)
        along = dot(inverse, slopes)
        taken = dot(along, solve(dot(slopes.T, along), along.T, singular_below(u.dtype))[0])
        inverse, parameters = inverse - taken, parameters - jnp.round(jnp.sum(taken * information))
    freedom = seen.cells - parameters
    dispersion = jnp.where(freedom > 1e-6, seen.pearson / freedom, jnp.nan)
    if errors == "sandwich":
        covariance = dot(inverse, dot(jnp.where(both, seen.variability + seen.penalty, 0), inverse))
    else:
        covariance = inverse * (dispersion if errors == "quasi-poisson" else 1)
    covariance = jnp.where(singular, jnp.nan, covariance)

    values, slopes = linearise(objective.space.values, u)
    se = jnp.sqrt(jnp.maximum(jnp.sum(slopes * dot(covariance, slopes), axis=0), 0))
    noise = objective.size() * (30 * jnp.finfo(u.dtype).eps) ** 2
    size = jnp.asarray(seen.size, u.dtype)
    coarse = seen.coarseness > 1e-3 * jnp.fmax(dispersion, 1) + noise
    rest = singular, seen.loglik, jnp.asarray(seen.deviance), dispersion, parameters, freedom, coarse
    return Optimum(
        values, jnp.where(uninformed | at_bound, jnp.nan, se), covariance, information, uninformed, *rest, size
    )


def examine_lightly(objective: Objective, u: Point, at_bound: Bool[Array, " free"], errors: Errors) -> Optimum:
    """The measures of fit alone, for a model too large to have a covariance. The compiler drops the matrices."""
    seen, nan, no = objective.evidence(u, False), jnp.full(u.shape, jnp.nan), jnp.array(False)
    freedom = jnp.asarray(seen.cells - len(u), u.dtype)
    dispersion = jnp.where(freedom > 0, seen.pearson / freedom, jnp.nan)
    rest = no, seen.loglik, jnp.asarray(seen.deviance), dispersion, jnp.asarray(len(u), u.dtype), freedom, no
    return Optimum(objective.space.values(u), nan, nan, nan, at_bound, *rest, jnp.asarray(seen.size, u.dtype))
