"""Partial pooling by empirical Bayes.

The populations' unconstrained parameters are taken to be draws from one normal distribution, the pool, whose mean may
be linear in their traits. Its mean and covariance maximise Laplace's approximation to the restricted marginal
likelihood, times the root of the covariance's determinant. That factor keeps a few areas from seeming exactly alike
(Chung and others 2013).
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.errors import InputError
from .._inference.covariance import standard_errors
from .._inference.objective import Objective, Prior
from .chunks import map_rows
from .search import Method, Optima, optimise, starting_points

Matrices = Float[np.ndarray, "populations free free"]

_ROUNDS, _EM_STEPS = 25, 100
_SETTLED = 0.01  # standard errors by which any population may still move in the last round
_LIKE_THE_FAMILY, _SHAPED_LIKE_IT = (
    0.1,
    20.0,
)  # the evidence that these beliefs count for, in numbers and in populations


class Pool(NamedTuple):
    coefficients: Float[np.ndarray, "traits free"]  # of the mean, on the populations' traits. The first trait is 1
    precision: Float[np.ndarray, "free free"]

    @property
    def mean(self) -> Float[np.ndarray, " free"]:
        """That of a population whose traits are average."""
        return self.coefficients[0]


class _Members(NamedTuple):
    """The populations from which a pool is estimated."""

    traits: Float[np.ndarray, "populations traits"]
    standardised: bool  # whether the parameters are known to have a mean of 0 and a variance of 1 in a wider family

    def of_the_mean(self, posterior: Matrices, precision: np.ndarray) -> Float[np.ndarray, "traits free traits free"]:
        """The covariance of the coefficients."""
        weights, (_, traits), size = precision - precision @ posterior @ precision, self.traits.shape, len(precision)
        pairs = (self.traits[:, :, None] * self.traits[:, None]).reshape(len(weights), -1)
        information = (pairs.T @ weights.reshape(len(weights), -1)).reshape(traits, traits, size, size).swapaxes(1, 2)
        information = information.reshape(traits * size, -1) + self.standardised * np.eye(traits * size)
        return np.linalg.pinv(information, hermitian=True).reshape(traits, size, traits, size)

    def added_by(self, of_the_mean: np.ndarray, shrinkage: Matrices) -> Matrices:
        """What that uncertainty adds to the covariance of something that moves so much with a population's mean."""
        pairs = (self.traits[:, :, None] * self.traits[:, None]).reshape(len(shrinkage), -1)
        of_each = (pairs @ of_the_mean.swapaxes(1, 2).reshape(pairs.shape[1], -1)).reshape(shrinkage.shape)
        return shrinkage @ of_each @ shrinkage.swapaxes(1, 2)


def pooled(
    objective: Objective,
    populations: int,
    method: Method,
    traits: Float[np.ndarray, "populations traits"] | None = None,
    standardised: bool = False,
) -> tuple[Objective, Optima, Pool, bool]:
    """The objective with its prior, the posterior modes, the pool, and whether it settled."""
    everyone = np.arange(populations)
    starts = starting_points(objective, everyone, method)[:, 0]
    traits, size = np.column_stack([np.ones(populations), *([] if traits is None else traits.T)]), starts.shape[1]
    if populations < (fewest := traits.shape[1] + 1 + size * (not standardised)):
        raise InputError(f"Pooling {size} parameters needs {fewest} or more populations. Use `by`.")
    pool = Pool(np.outer(np.eye(traits.shape[1])[0], np.nanmedian(starts, axis=0)), np.eye(size))
    u = traits @ pool.coefficients
    for rounds_left in reversed(range(_ROUNDS)):
        means = traits @ pool.coefficients
        prior = Prior(means if traits.shape[1] > 1 else means[:1], np.linalg.cholesky(pool.precision).T[None])
        objective = dataclasses.replace(objective, prior=prior)
        optima, method = optimise(objective, everyone, method, resume=u), method.quietly()
        good = optima.converged & ~optima.unidentified & ~optima.at_bound
        if good.sum() < fewest:
            return objective, optima, pool, False
        information, members = np.asarray(optima.optimum.information, float)[good], _Members(traits[good], standardised)
        errors = np.sqrt(np.diagonal(np.linalg.inv(information), 0, 1, 2))
        settled = bool(np.max(abs(optima.u - u)[good] / errors) < _SETTLED)
        if settled or not rounds_left:
            return objective, _widened(objective, optima, good, pool, members), pool, settled
        u = np.where(good[:, None], optima.u, means)
        pool = _maximised(optima.u[good], information - pool.precision, pool, members)
    raise AssertionError("the last round returns")


def _maximised(
    modes: Float[np.ndarray, "populations free"], information: Matrices, pool: Pool, members: _Members
) -> Pool:
    """Steps of EM with each likelihood held at its quadratic approximation, which needs no new fit."""
    (coefficients, precision), traits, (count, size) = pool, members.traits, modes.shape
    pull = (information @ modes[..., None])[..., 0] + (modes - traits @ coefficients) @ precision
    for _ in range(_EM_STEPS):
        posterior = np.linalg.inv(information + precision)
        shrinkage, of_the_mean = posterior @ precision, members.of_the_mean(posterior, precision)
        from_data = (posterior @ pull[..., None])[..., 0]
        coefficients = np.tensordot(of_the_mean, traits.T @ from_data @ precision)
        gaps = from_data + ((shrinkage - np.eye(size)) @ (traits @ coefficients)[..., None])[..., 0]
        scatter = gaps.T @ gaps + np.sum(posterior + members.added_by(of_the_mean, shrinkage - np.eye(size)), 0)
        covariance = scatter / (count - 1)
        if members.standardised:  # they vary as the wider family does, on a scale of their own, unless the data say no
            scale = (np.trace(scatter) + _LIKE_THE_FAMILY) / (size * count - 1 + _LIKE_THE_FAMILY)
            covariance = (scatter + _SHAPED_LIKE_IT * scale * np.eye(size)) / (count + _SHAPED_LIKE_IT)
        precision = np.linalg.inv(covariance)
    return Pool(coefficients, (precision + precision.T) / 2)


def _widened(objective: Objective, optima: Optima, good: np.ndarray, pool: Pool, members: _Members) -> Optima:
    """Errors that allow for the uncertainty of the pool's mean and spread (Kass and Steffey 1989)."""
    posterior = np.linalg.inv(np.asarray(optima.optimum.information, float)[good])
    shrinkage = posterior @ pool.precision
    # A change in the logarithm of the pool's variance moves each mode by this much.
    moves = (shrinkage @ (optima.u[good] - members.traits @ pool.coefficients)[..., None])[..., 0]
    own_weight = np.eye(len(pool.mean)) - shrinkage
    of_log_variance = 2 / (1 + np.einsum("nij,nji", own_weight, own_weight) / len(pool.mean))
    covariance = np.array(optima.optimum.covariance)
    of_the_mean = members.added_by(members.of_the_mean(posterior, pool.precision), shrinkage)
    covariance[good] += of_the_mean + of_log_variance * moves[:, :, None] * moves[:, None]

    rows = np.arange(len(good))
    batches = (objective.space, rows), (optima.u, rows), (covariance, rows)
    se = map_rows(standard_errors, *batches, cost=covariance[0].size, solves=False)
    optimum = optima.optimum._replace(covariance=covariance, se=np.where(good[:, None], se, optima.optimum.se))
    return dataclasses.replace(optima, optimum=optimum)
