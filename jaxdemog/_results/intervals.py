"""Limits for an estimate."""

from statistics import NormalDist

from .._core.errors import InputError


def critical_value(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"`level` must be between 0 and 1, such as 0.95, but is {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)
