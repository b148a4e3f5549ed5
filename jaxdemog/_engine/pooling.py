"""Partial pooling by empirical Bayes.

The populations' unconstrained parameters are taken to be draws from one normal distribution, whose mean and covariance
maximise Laplace's approximation to the marginal likelihood.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from .._core.errors import InputError
from .._inference.objective import Objective, Prior
from .search import Method, Optima, optimise, starting_points

_ROUNDS, _EM_STEPS = 25, 100


def pooled(objective: Objective, populations: int, method: Method) -> tuple[Objective, Optima, bool]:
    """The objective with its prior, the posterior modes, and whether the prior settled."""
    everyone = np.arange(populations)
    starts = starting_points(objective, everyone, method)[:, 0]
    if populations < starts.shape[1] + 2:
        raise InputError(
            f"Pooling {starts.shape[1]} parameters needs {starts.shape[1] + 2} or more populations. Use `by`."
        )
    mean, precision = np.nanmedian(starts, axis=0).astype(float), np.eye(starts.shape[1])
    u = np.broadcast_to(mean, starts.shape)
    for _ in range(_ROUNDS):
        prior = Prior(mean[None], np.linalg.cholesky(precision).T[None])
        objective = dataclasses.replace(objective, prior=prior)
        optima = optimise(objective, everyone, method, resume=u)
        method = method.quietly()
        good = optima.converged & ~optima.optimum.singular & ~optima.at_bound.any(1)
        if good.sum() < len(mean) + 2:
            break
        with np.errstate(invalid="ignore"):
            moved = abs(optima.u - u)[good] / np.sqrt(
                np.diagonal(np.linalg.inv(optima.optimum.information[good]), 0, 1, 2)
            )
        if moved.max() < 0.01:
            return objective, optima, True
        u = np.where(good[:, None], optima.u, mean)
        mean, precision = _maximised(
            optima.u[good], np.asarray(optima.optimum.information[good]) - precision, mean, precision
        )
    return objective, optima, False  # pyright: ignore[reportPossiblyUnboundVariable]


def _maximised(
    modes: Float[np.ndarray, "n free"],
    information: Float[np.ndarray, "n free free"],
    mean: np.ndarray,
    precision: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Steps of EM with each likelihood held at its quadratic approximation, which needs no new fit."""
    pull = (information @ modes[..., None])[..., 0] + (modes - mean) @ precision
    # One imagined population at a tenth of the typical sampling variance keeps the covariance from collapsing.
    floor = np.diag(0.1 / np.maximum(np.diagonal(information.mean(0)), 1e-6))
    for _ in range(_EM_STEPS):
        posterior = np.linalg.inv(information + precision)
        means = (posterior @ (pull + precision @ mean)[..., None])[..., 0]
        mean = means.mean(0)
        precision = np.linalg.inv(((means - mean).T @ (means - mean) + posterior.sum(0) + floor) / len(modes))
    return mean, (precision + precision.T) / 2
