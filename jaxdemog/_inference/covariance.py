"""The covariance of an optimum, and how well the model fits there."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._core.products import dot
from .likelihood import Evidence, Point, linearise
from .linalg import solve, vanishes
from .objective import Objective

Errors = Literal["poisson", "quasi-poisson", "sandwich"]
Matrix = Float[Array, "free free"]

# Quadrature is too coarse if a finer rule moves the expected counts by this much of a chi-squared.
_COARSE = 1e-3
_NO_FREEDOM = 1e-6  # effective parameters are not whole numbers, so rounding can leave this many degrees of freedom


class Goodness(NamedTuple):
    loglik: Float[Array, ""]
    deviance: Float[Array, ""]
    dispersion: Float[Array, ""]
    parameters: Float[Array, ""]  # effective: fewer than their number when they are smoothed
    freedom: Float[Array, ""]
    size: Float[Array, ""]


class Optimum(NamedTuple):
    values: Float[Array, " free"]  # on the user's scale
    se: Float[Array, " free"]
    covariance: Matrix  # of the unconstrained vector; zero for what is at a bound or uninformed
    information: Matrix
    uninformed: Bool[Array, " free"]  # no observation depends on it
    singular: Bool[Array, ""]
    coarse: Bool[Array, ""]  # the quadrature is too coarse for the fitted force
    goodness: Goodness


def singular_below(dtype: DTypeLike) -> float:
    """The eigenvalue of an information matrix with a unit diagonal that cannot be told from zero."""
    return max(1e-10, 16 * float(jnp.finfo(dtype).eps))


def _goodness(evidence: Evidence, parameters: Float[Array, ""]) -> Goodness:
    freedom = evidence.cells - parameters
    return Goodness(
        loglik=evidence.loglik,
        deviance=jnp.asarray(evidence.deviance),
        dispersion=jnp.where(freedom > _NO_FREEDOM, evidence.pearson / freedom, jnp.nan),
        parameters=parameters,
        freedom=freedom,
        size=jnp.asarray(evidence.size, parameters.dtype),
    )


def _invert(information: Matrix) -> tuple[Matrix, Bool[Array, ""]]:
    """The inverse, and whether it is singular: some variance is inflated beyond what the precision can hold."""
    inverse, pivots = solve(information, jnp.eye(len(information), dtype=information.dtype))
    inflation = jnp.diagonal(inverse) * jnp.diagonal(information)
    return inverse, ~jnp.all((pivots > 0) & (inflation * singular_below(information.dtype) < 1))


def _taken_by_constraints(objective: Objective, u: Point, inverse: Matrix) -> Matrix:
    """What exact targets take from the covariance V: V G (G' V G)⁻¹ G' V, where G holds their gradients."""
    gradients = [slopes for term in objective.terms for slopes in term.constraints(objective.space, u)]
    if not gradients:
        return jnp.zeros_like(inverse)
    slopes = jnp.hstack(gradients)
    along = dot(inverse, slopes)
    weights, _ = solve(dot(slopes.T, along), along.T, singular_below(u.dtype))
    return dot(along, weights)


def examine(objective: Objective, u: Point, at_bound: Bool[Array, " free"], errors: Errors) -> Optimum:
    """Parameters at a bound are held there, so the errors of the others are conditional on that."""
    evidence = objective.evidence(u, errors == "sandwich")
    information = evidence.information + evidence.penalty
    uninformed = vanishes(jnp.diagonal(information)) & ~at_bound
    held = uninformed | at_bound

    def among_free(matrix: Matrix | float) -> Matrix:
        return jnp.where(jnp.outer(~held, ~held), matrix, 0)

    information = among_free(information)
    inverse, singular = _invert(information)
    inverse = among_free(inverse)
    if jnp.ndim(evidence.spanned):
        # What is left of the gradient can make a flat likelihood look curved, but the scores then depend on each other.
        curvature = among_free(information + evidence.spanned)
        _, pivots = solve(curvature, u[:, None])
        flat = jnp.any(pivots < singular_below(u.dtype))
        singular, information = singular | flat, jnp.where(flat, curvature, information)

    smoothed_away = jnp.where(singular, 0, jnp.sum(inverse * evidence.penalty))
    taken = _taken_by_constraints(objective, u, inverse)
    inverse = inverse - taken
    goodness = _goodness(
        evidence,
        jnp.sum(~uninformed) - smoothed_away - jnp.round(jnp.sum(jnp.where(taken == 0, 0, taken * information))),
    )

    if errors == "sandwich":
        covariance = dot(inverse, dot(among_free(evidence.variability + evidence.penalty), inverse))
    else:
        covariance = inverse * (goodness.dispersion if errors == "quasi-poisson" else 1)
    covariance = jnp.where(singular, jnp.nan, covariance)

    values, slopes = linearise(objective.space.values, u)
    variances = jnp.sum(slopes * dot(covariance, slopes), axis=0)
    return Optimum(
        values=values,
        se=jnp.where(held, jnp.nan, jnp.sqrt(jnp.maximum(variances, 0))),
        covariance=covariance,
        information=information,
        uninformed=uninformed,
        singular=singular,
        coarse=evidence.coarseness > _COARSE * jnp.fmax(goodness.dispersion, 1) + objective.rounding(u.dtype),
        goodness=goodness,
    )


def examine_lightly(objective: Objective, u: Point, at_bound: Bool[Array, " free"], errors: Errors) -> Optimum:
    """The measures of fit alone, for a model too large to have a covariance. The compiler drops the matrices."""
    unknown = jnp.full(u.shape, jnp.nan)
    return Optimum(
        values=objective.space.values(u),
        se=unknown,
        covariance=unknown,
        information=unknown,
        uninformed=at_bound,
        singular=jnp.array(False),
        coarse=jnp.array(False),
        goodness=_goodness(objective.evidence(u, False), jnp.asarray(len(u), u.dtype)),
    )
