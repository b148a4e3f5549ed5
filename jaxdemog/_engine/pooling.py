"""Partial pooling by empirical Bayes.

The populations' unconstrained parameters are taken to be draws from one normal distribution, the pool. Its mean and
covariance maximise Laplace's approximation to the restricted marginal likelihood, times the root of the covariance's
determinant. That factor keeps a few areas from seeming exactly alike (Chung and others 2013).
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


class Pool(NamedTuple):
    mean: Float[np.ndarray, " free"]
    precision: Float[np.ndarray, "free free"]


def pooled(objective: Objective, populations: int, method: Method) -> tuple[Objective, Optima, Pool, bool]:
    """The objective with its prior, the posterior modes, the pool, and whether it settled."""
    everyone = np.arange(populations)
    starts = starting_points(objective, everyone, method)[:, 0]
    size = starts.shape[1]
    if populations < size + 2:
        raise InputError(f"Pooling {size} parameters needs {size + 2} or more populations. Use `by`.")
    pool = Pool(np.nanmedian(starts, axis=0).astype(float), np.eye(size))
    u = np.broadcast_to(pool.mean, starts.shape)
    for rounds_left in reversed(range(_ROUNDS)):
        prior = Prior(pool.mean[None], np.linalg.cholesky(pool.precision).T[None])
        objective = dataclasses.replace(objective, prior=prior)
        optima, method = optimise(objective, everyone, method, resume=u), method.quietly()
        good = optima.converged & ~optima.unidentified & ~optima.at_bound
        if good.sum() < size + 2:
            return objective, optima, pool, False
        information = np.asarray(optima.optimum.information, float)[good]
        errors = np.sqrt(np.diagonal(np.linalg.inv(information), 0, 1, 2))
        settled = bool(np.max(abs(optima.u - u)[good] / errors) < _SETTLED)
        if settled or not rounds_left:
            return objective, _widened(objective, optima, good, pool), pool, settled
        u = np.where(good[:, None], optima.u, pool.mean)
        pool = _maximised(optima.u[good], information - pool.precision, pool)
    raise AssertionError("the last round returns")


def _of_the_mean(posterior: Matrices, precision: Float[np.ndarray, "free free"]) -> Float[np.ndarray, "free free"]:
    """The covariance of the pool's mean."""
    return np.linalg.pinv(np.sum(precision - precision @ posterior @ precision, axis=0), hermitian=True)


def _from_the_mean(posterior: Matrices, precision: Float[np.ndarray, "free free"], itself: float) -> Matrices:
    """What that uncertainty adds to the covariance of each population, less `itself` times the mean."""
    shrinkage = posterior @ precision - itself * np.eye(len(precision))
    return shrinkage @ _of_the_mean(posterior, precision) @ shrinkage.swapaxes(1, 2)


def _maximised(modes: Float[np.ndarray, "populations free"], information: Matrices, pool: Pool) -> Pool:
    """Steps of EM with each likelihood held at its quadratic approximation, which needs no new fit."""
    mean, precision = pool
    pull = (information @ modes[..., None])[..., 0] + (modes - mean) @ precision
    for _ in range(_EM_STEPS):
        posterior = np.linalg.inv(information + precision)
        means = (posterior @ (pull + precision @ mean)[..., None])[..., 0]
        mean = means.mean(0)
        scatter = (means - mean).T @ (means - mean) + np.sum(posterior + _from_the_mean(posterior, precision, 1), 0)
        precision = np.linalg.inv(scatter / (len(modes) - 1))
    return Pool(mean, (precision + precision.T) / 2)


def _widened(objective: Objective, optima: Optima, good: np.ndarray, pool: Pool) -> Optima:
    """Errors that allow for the uncertainty of the pool's mean and spread (Kass and Steffey 1989)."""
    posterior = np.linalg.inv(np.asarray(optima.optimum.information, float)[good])
    shrinkage = posterior @ pool.precision
    # A change in the logarithm of the pool's variance moves each mode by this much.
    moves = (shrinkage @ (optima.u[good] - pool.mean)[..., None])[..., 0]
    own_weight = np.eye(len(pool.mean)) - shrinkage
    of_log_variance = 2 / (1 + np.einsum("nij,nji", own_weight, own_weight) / len(pool.mean))
    covariance = np.array(optima.optimum.covariance)
    covariance[good] += (
        _from_the_mean(posterior, pool.precision, 0) + of_log_variance * moves[:, :, None] * moves[:, None]
    )

    rows = np.arange(len(good))
    batches = (objective.space, rows), (optima.u, rows), (covariance, rows)
    se = map_rows(standard_errors, *batches, cost=covariance[0].size, solves=False)
    optimum = optima.optimum._replace(covariance=covariance, se=np.where(good[:, None], se, optima.optimum.se))
    return dataclasses.replace(optima, optimum=optimum)
