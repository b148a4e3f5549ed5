"""Whether a measure of reproductivity could be found, and why not."""

import enum
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from .._core.arrays import is_traced
from .._core.errors import InputError, SolverError

_T = TypeVar("_T")


class Status(enum.IntEnum):
    """The codes in a result's `status`. With known values, all after `NO_FERTILITY` are raised as errors instead."""

    CONVERGED = 0
    NO_FERTILITY = 1
    INACCURATE = 2
    CUT_OFF = 3
    NEGATIVE = 4
    NOT_FINITE = 5

    @classmethod
    def words(cls, codes: ArrayLike) -> np.ndarray:
        """The codes as words, such as `converged` and `no fertility`."""
        return np.array([status.name.lower().replace("_", " ") for status in cls])[np.asarray(codes)]


_ADVICE = {
    Status.INACCURATE: (
        "A force is too sharp, or growth too fast, to reach the accuracy. Check the units, declare the force's jumps "
        "as `breaks`, or pass a smaller `step`."
    ),
    Status.CUT_OFF: (
        "The forces still count at the last age followed. Make fertility end or mortality go on, or say at what "
        "age to stop: with `end=`, or for a stable population with a last edge that is finite."
    ),
    Status.NEGATIVE: "A force is negative at some age. Forces are rates: make it zero there instead.",
    Status.NOT_FINITE: "A force is infinite or NaN at some age. Check its parameters, or pass a lower `end`.",
}

# The widest panels, in years, to try in turn when the default layout is not accurate.
_FINER = (2.5, 0.25)


def tolerance() -> float:
    """The relative error allowed in an integral, at JAX's present precision."""
    return max(1e-6, 200 * float(jnp.finfo(jnp.result_type(float)).eps))


def first_of(*faults: tuple[Bool[ArrayLike, "..."], Int[ArrayLike, "..."]]) -> Int[Array, "*batch"]:
    """For each population, the status of the first condition that holds."""
    status = jnp.asarray(int(Status.CONVERGED))
    for holds, fault in reversed(faults):
        status = jnp.where(holds, int(fault) if isinstance(fault, Status) else fault, status)
    return status


def void(status: Int[Array, "*batch"]) -> Array:
    """A factor that is NaN where the status is a failure, so that values and derivatives both tell."""
    return jnp.where(status > Status.NO_FERTILITY, jnp.nan, 1.0)


def refined(
    attempt: Callable[[float | None], tuple[_T, Int[Array, "*batch"]]], step: float | None, finer: bool = True
) -> _T:
    """The result of `attempt(step)`, with finer steps while its status is known to be inaccurate, or an error."""
    if step is not None and not step > 0:
        raise InputError(f"`step` must be above 0, but is {step}.")
    result, status = attempt(step)
    for smaller in _FINER if finer and step is None else ():
        if not is_traced(status) and np.any(np.asarray(status) == Status.INACCURATE):
            result, status = attempt(smaller)
    if is_traced(status) or not (failed := np.asarray(status) > Status.NO_FERTILITY).any():
        return result
    first = tuple(int(i) for i in np.argwhere(failed)[0])
    fault = Status(int(np.asarray(status)[first]))
    share = "" if failed.all() else f" This concerns {failed.sum()} of {failed.size} populations, first {first}."
    raise (SolverError if fault == Status.INACCURATE else InputError)(_ADVICE[fault] + share)
