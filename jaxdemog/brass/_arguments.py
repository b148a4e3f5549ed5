"""Checks on the arguments of this package's functions."""

import numpy as np

from .._core.arrays import Numbers, as_numbers, is_traced
from .._core.errors import InputError


def amount(name: str, given: Numbers | None, *, positive: bool = False, whole: bool = False) -> Numbers:
    """Finite numbers that are at least 0."""
    value = as_numbers(np.nan if given is None else given)
    if not is_traced(value):
        inside = np.all(np.isfinite(value) & (value > 0 if positive else value >= 0))
        if not inside or (whole and np.any(value % 1)):
            kind, bound = "a whole number" if whole else "finite", "above" if positive else "at least"
            raise InputError(f"`{name}` must be {kind} and {bound} 0, but is {given}.")
    return value


def size(name: str, given: object) -> int:
    if not isinstance(given, int | np.integer) or given < 1:
        raise InputError(f"`{name}` must be a whole number, 1 or more, but is {given!r}.")
    return int(given)


def require(model: object, *kinds: type) -> None:
    if not isinstance(model, kinds):
        raise InputError(f"Expected a {' or '.join(kind.__name__ for kind in kinds)} model, but got {model!r}.")
