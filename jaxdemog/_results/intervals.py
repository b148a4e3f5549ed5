"""The quantiles that limits are taken at."""

from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from .._core.errors import InputError


def critical_value(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"`level` must be between 0 and 1, such as 0.95, but is {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def critical_values(level: float, freedom: ArrayLike) -> np.ndarray:
    """Student's, which is the normal's where the degrees of freedom are infinite."""
    freedom, normal = np.asarray(freedom, float), critical_value(level)
    if np.isinf(freedom).all():
        return np.full(freedom.shape, normal)
    from scipy.special import stdtrit  # slow to import

    return np.where(np.isinf(freedom), normal, stdtrit(np.where(freedom > 0, freedom, np.nan), (1 + level) / 2))
