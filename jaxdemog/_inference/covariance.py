"""The covariance of an optimum, and how well the model fits there."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._core.products import dot
from ..forces._knots import landmarks_of
from ..models._graph import CLOCKS
from .likelihood import Evidence, Point, linearise
from .linalg import Swept, diagonal_of, solve, sweep, vanishes
from .objective import Objective
from .sandwich import spread_of
from .space import Space

Errors = Literal["poisson", "quasi-poisson", "sandwich"]
Matrix = Float[Array, "free free"]

# Quadrature is too coarse if a finer rule moves the expected counts by this much of a chi-squared.
_COARSE = 1e-3
_NO_FREEDOM = 1e-6  # effective parameters are not whole numbers, so rounding can leave this many degrees of freedom
_NO_RESIDUAL = 1e-6  # a variance under this share of the model's own comes from residuals that are all zero

# The least information that determines an element, once the others have had their say. For a logarithm the first is an
# error of 1,000. What is heading for a bound has about 1e-8 left when the search stops, far under the second.
_NO_INFORMATION, _FADED = 1e-6, 1e-4
_ASIDE = 1e-2  # a flat direction that moves an element by less than this leaves it aside
_FAR = 20.0  # steps of this length along a flat direction show where it leads


class Goodness(NamedTuple):
    loglik: Float[Array, ""]
    deviance: Float[Array, ""]
    dispersion: Float[Array, ""]
    parameters: Float[Array, ""]  # effective: fewer than their number when they are smoothed
    freedom: Float[Array, ""]
    size: Float[Array, ""]
    events: Float[Array, ""]
    optimism: Float[Array, ""]  # what fitting adds to the log-likelihood: `parameters`, times their design effect


class Optimum(NamedTuple):
    """The data determine the unconstrained vector except along some flat directions, each of which holds one element.

    The covariance takes those elements as fixed. That is right for every quantity that does not change along them.
    """

    values: Float[Array, " free"]  # on the user's scale
    se: Float[Array, " free"]
    reported: Float[
        Array, " free"
    ]  # as `values`, but at its limit if it is heading for one, and NaN if it is arbitrary
    covariance: Matrix
    flat: Matrix  # row k is the flat direction that moves element k by 1, or zero
    heading: Float[Array, " free"]  # the sign of the way along each to its bound, or 0 if no way is better
    information: Matrix
    uninformed: Bool[Array, " free"]  # no observation depends on it
    freedom: Float[Array, ""]  # of the errors: infinite unless they come from the data's own spread
    coarse: Bool[Array, ""]  # the quadrature is too coarse for the fitted force
    goodness: Goodness
    figures: tuple[Float[Array, " _"], ...]  # the measures of each term that has targets

    @property
    def held(self) -> Bool[Array, "... free"]:
        return self.flat.diagonal(0, -2, -1) != 0 if self.flat.ndim > self.heading.ndim else self.uninformed

    @property
    def unidentified(self) -> Bool[Array, "... free"]:
        return self.held & (self.heading == 0)


def singular_below(dtype: DTypeLike) -> float:
    """The eigenvalue of an information matrix with a unit diagonal that cannot be told from zero."""
    return max(1e-10, 16 * float(jnp.finfo(dtype).eps))


def _goodness(objective: Objective, evidence: Evidence, parameters: Float[Array, ""]) -> Goodness:
    freedom = evidence.cells - parameters
    return Goodness(
        loglik=evidence.loglik,
        deviance=jnp.asarray(evidence.deviance),
        dispersion=jnp.where(freedom > _NO_FREEDOM, evidence.pearson / freedom, jnp.nan),
        parameters=parameters,
        freedom=freedom,
        size=jnp.asarray(evidence.size, parameters.dtype),
        events=objective.size(),
        optimism=parameters,
    )


def _unlocated(space: Space, u: Point, inverse: Matrix) -> Bool[Array, " free"]:
    """The elements that shape any hump whose centre or width is uncertain by more than that width.

    Such a hump lies within one cell, or beyond the ages seen. The likelihood has no proper peak then, though a search
    can come to rest on it.
    """

    def humps(u: Point) -> Float[Array, "humps 2"]:
        forces = [space.centred().model(u)]
        return jnp.array([hump for clock in CLOCKS for hump in landmarks_of(forces, clock).bumps], u.dtype).reshape(
            -1, 2
        )

    shapes, slopes = linearise(humps, u)
    variances = jnp.einsum("ihk,ij,jhk->hk", slopes, inverse, slopes, precision="highest")
    lost = jnp.any(~(variances <= shapes[:, 1:] ** 2), axis=1)
    return jnp.any((slopes != 0) & lost[:, None], axis=(1, 2))


def _least_information(objective: Objective, drifting: Bool[Array, " free"] | np.ndarray) -> Float[Array, " free"]:
    return jnp.where(drifting, _FADED, jnp.where(objective.space.bounded | drifting.any(), _NO_INFORMATION, 0))


def _must_locate_humps(objective: Objective) -> bool:
    """Targets may leave a hump loose on purpose, for the nearest model that meets them is then the answer."""
    return not objective.can_vanish and any(landmarks_of([objective.space.template], clock).bumps for clock in CLOCKS)


def _determine(objective: Objective, u: Point, heading: Point, evidence: Evidence) -> Swept:
    """Invert the information as far as it goes."""
    information, drifting = evidence.information + evidence.penalty, heading != 0
    least = _least_information(objective, drifting)

    # The last to be swept take the blame for a flat direction, so those that have a threshold come last.
    turn = jnp.where(drifting, 2, objective.space.bounded * 1)

    def swept(matrix: Matrix, excluded: Array | bool) -> Swept:
        return sweep(matrix, jnp.where(excluded, jnp.inf, least), singular_below(u.dtype), turn)

    if jnp.ndim(evidence.spanned):
        # What is left of the gradient can make a flat likelihood look curved, but the scores then depend on each other.
        of_scores = swept(information + evidence.spanned, False)
        result = swept(information, of_scores.held)
        result = result._replace(
            null=jnp.where(of_scores.held[:, None], of_scores.null * ~(result.held & ~of_scores.held), result.null)
        )
    else:
        result = swept(information, False)
    if not _must_locate_humps(objective):
        return result
    unlocated = _unlocated(objective.space, u, result.inverse)
    again = swept(information, result.held | unlocated)
    return jax.tree.map(lambda new, old: jnp.where(unlocated.any(), new, old), again, result)


def _taken_by_constraints(gradients: tuple[Array, ...], inverse: Matrix) -> Matrix:
    """What exact targets take from the covariance V: V G (G' V G)⁻¹ G' V, where G holds their gradients."""
    if not gradients:
        return jnp.zeros_like(inverse)
    slopes = jnp.hstack(gradients)
    along = dot(inverse, slopes)
    weights, _ = solve(dot(slopes.T, along), along.T, singular_below(inverse.dtype))
    return dot(along, weights)


def _sandwich(objective: Objective, u: Point, inverse: Matrix, evidence: Evidence) -> tuple[Matrix, Float[Array, ""]]:
    """The covariance and its degrees of freedom. An element that leaves no residuals has NaN in its row and column."""
    spreads = [spread_of(scores, inverse) for scores in objective.scores(u)]
    variability = sum((spread.variance for spread in spreads), jnp.zeros_like(inverse))
    covariance = dot(inverse, dot(variability + evidence.variability + evidence.penalty, inverse))
    freedom = jnp.nansum(jnp.array([spread.freedom for spread in spreads])) if spreads else jnp.array(jnp.inf)
    unseen = diagonal_of(covariance) < _NO_RESIDUAL * diagonal_of(inverse)
    unseen = (unseen & bool(spreads)) | ((freedom <= _NO_FREEDOM) & (diagonal_of(inverse) > 0))
    return jnp.where(unseen[:, None] | unseen[None], jnp.nan, covariance), jnp.maximum(freedom, 1)


def _inflation(objective: Objective, goodness: Goodness) -> Float[Array, ""]:
    """The dispersion, if the cells show any. A pool has weighed them as Poisson counts, so it takes none under 1."""
    pooled = objective.prior is not None and objective.prior.root.ndim == 2
    dispersion = jnp.maximum(goodness.dispersion, 1) if pooled else goodness.dispersion
    return jnp.where((dispersion > _NO_RESIDUAL) & (goodness.freedom > 1 - _NO_FREEDOM), dispersion, jnp.nan)


def standard_errors(space: Space, u: Point, covariance: Matrix) -> Float[Array, " free"]:
    """Those of the parameters on the user's scale."""
    _, slopes = linearise(space.values, u)
    size = abs(slopes).max(axis=0)  # so that a tiny or huge value is not squared
    scaled = slopes / jnp.where(size > 0, size, 1)
    unknown = jnp.isnan(diagonal_of(covariance))
    variances = jnp.sum(scaled * dot(jnp.where(jnp.isnan(covariance), 0, covariance), scaled), axis=0)
    known = (size > 0) & ~jnp.any((slopes != 0) & unknown[:, None], axis=0)
    return jnp.where(known, size * jnp.sqrt(jnp.where(variances < 0, 0, variances)), jnp.nan)


def reported_covariance(space: Space, u: Point, covariance: Matrix) -> Matrix:
    """That of the parameters on the user's scale."""
    slopes = linearise(space.values, u)[1]
    return dot(slopes.T, dot(covariance, slopes))


def _at_their_limits(space: Space, u: Point, outward: Point) -> Float[Array, " free"]:
    """The parameters far along the way to the bounds: infinite if they do not settle, and 0 if they vanish."""
    here, far, farther = jax.vmap(space.values)(u + jnp.array([0, _FAR, 2 * _FAR])[:, None] * outward)
    settling = abs(farther - far) <= abs(far - here) / 2
    return jnp.where(settling, jnp.where(abs(farther) < 1e-6 * abs(here), 0, farther), jnp.sign(far - here) * jnp.inf)


def _inside_bounds(
    objective: Objective, u: Point, evidence: Evidence, inverse: Matrix, uninformed: Array, errors: Errors
) -> Optimum:
    """The optimum as it would be with no flat direction."""
    information = evidence.information + evidence.penalty
    taken = _taken_by_constraints(evidence.constraints, inverse)
    constraints = jnp.round(jnp.sum(jnp.where(taken == 0, 0, taken * information))) if evidence.constraints else 0
    smoothed_away = jnp.sum(inverse * evidence.penalty)
    goodness = _goodness(objective, evidence, jnp.sum(~uninformed) - smoothed_away - constraints)

    covariance, freedom = inverse - taken, jnp.array(jnp.inf)
    if errors == "sandwich":
        covariance, freedom = _sandwich(objective, u, covariance, evidence)
        goodness = goodness._replace(optimism=jnp.sum(information * covariance) - smoothed_away)
    elif errors == "quasi-poisson":
        covariance, freedom = covariance * _inflation(objective, goodness), goodness.freedom

    values = objective.space.values(u)
    out_of_range = (objective.space.bounded & (values == 0)) | jnp.isinf(values)  # a level at a covariate of 0
    return Optimum(
        values=values,
        se=standard_errors(objective.space, u, covariance),
        reported=jnp.where(out_of_range, jnp.nan, values),
        covariance=covariance,
        flat=jnp.zeros_like(covariance),
        heading=jnp.zeros_like(u),
        information=information,
        uninformed=uninformed,
        freedom=jnp.asarray(freedom, u.dtype),
        coarse=evidence.coarseness > _COARSE * jnp.fmax(goodness.dispersion, 1) + objective.rounding(u.dtype),
        goodness=goodness,
        figures=evidence.figures,
    )


def examine(objective: Objective, u: Point, heading: Point, errors: Errors) -> Optimum:
    """`heading` is the way that each element was still going when the search converged."""
    evidence = objective.evidence(u)
    uninformed = vanishes(diagonal_of(evidence.information + evidence.penalty)) & (heading == 0)
    held, inverse, flat = _determine(objective, u, heading, evidence)
    heading = jnp.where(held, heading, 0)
    # With no events, once a level has vanished it does not matter where the other parameters were going.
    vanishing = (heading < 0) & objective.space.bounded
    heading = jnp.where((objective.size() == 0) & vanishing.any() & ~vanishing, 0, heading)

    # A parameter is undetermined if a flat direction moves it by a fair part of what its own element would, or of
    # the error that it would otherwise have.
    slopes = linearise(objective.space.values, u)[1]
    change, by_chance = abs(dot(flat, slopes)), standard_errors(objective.space, u, inverse)
    moved = (change > _ASIDE * abs(diagonal_of(slopes))) | ((change > _ASIDE * by_chance) & (heading == 0)[:, None])
    arbitrary = jnp.any(moved & (heading == 0)[:, None], axis=0) | (held & (heading == 0))
    at_bound = jnp.any(moved & (heading != 0)[:, None], axis=0) | (heading != 0)
    limits = _at_their_limits(objective.space, u, dot(heading, flat))
    optimum = _inside_bounds(objective, u, evidence, inverse, uninformed, errors)
    return optimum._replace(
        se=jnp.where(arbitrary | at_bound, jnp.nan, optimum.se),
        reported=jnp.where(at_bound, limits, jnp.where(arbitrary, jnp.nan, optimum.reported)),
        flat=flat,
        heading=heading,
    )


def examine_plainly(objective: Objective, u: Point, errors: Errors) -> tuple[Optimum, Bool[Array, ""]]:
    """What `examine` gives if the data determine every element, and whether they surely do."""
    evidence, nothing = objective.evidence(u), np.zeros(len(u), bool)
    information = evidence.information + evidence.penalty
    inverse, pivots = solve(information, jnp.eye(len(u), dtype=u.dtype))
    # In whatever order the elements are swept, none has less information left than if it came last.
    left, own = 1 / diagonal_of(inverse), diagonal_of(information)
    least = jnp.maximum(_least_information(objective, nothing), singular_below(u.dtype) * own)
    determined = (pivots > 0) & (left > 2 * least) & ~vanishes(own)
    if _must_locate_humps(objective):
        determined &= ~_unlocated(objective.space, u, inverse)
    return _inside_bounds(objective, u, evidence, inverse, jnp.asarray(nothing), errors), determined.all()


def examine_lightly(objective: Objective, u: Point, heading: Point, errors: Errors) -> Optimum:
    """The measures of fit alone, for a model too large to have a covariance. The compiler drops the matrices."""
    values, evidence, unknown = objective.space.values(u), objective.evidence(u), jnp.full(u.shape, jnp.nan)
    return Optimum(
        values=values,
        se=unknown,
        reported=values,
        covariance=unknown,
        flat=jnp.zeros_like(u),
        heading=jnp.zeros_like(u),
        information=unknown,
        uninformed=jnp.zeros(u.shape, bool),
        freedom=jnp.array(jnp.inf, u.dtype),
        coarse=jnp.array(False),
        goodness=_goodness(objective, evidence, jnp.asarray(len(u), u.dtype)),
        figures=evidence.figures,
    )
