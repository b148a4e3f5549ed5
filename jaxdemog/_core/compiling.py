"""`jit`, made safe for NumPy's arrays and for a user's own code, with programs that are kept between processes."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from .arrays import new_views
from .devices import current_device, has_mesh
from .identity import LIBRARY_PREFIX, USERS_CODE, keyed
from .programs import program
from .tracing import is_transforming

_T = TypeVar("_T")
_P = ParamSpec("_P")


def compiled(fn: Callable[_P, _T]) -> Callable[_P, _T]:
    """`fn` under `jit`, with whatever is not an array held static. It compiles again if a user's code has changed."""

    def run(args: tuple, kwargs: dict) -> _T:
        return fn(*args, **kwargs)

    run.__name__ = LIBRARY_PREFIX + fn.__name__
    jitted = eqx.filter_jit(run)

    @functools.wraps(fn)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        arguments, digests = keyed(new_views((args, kwargs)))
        if is_concrete(arguments):
            return program(_called, arguments, (call,), digests=digests)(*arguments)
        with USERS_CODE(digests):
            return jitted(*arguments)

    return call


def is_concrete(arguments: PyTree) -> bool:
    """Whether this is a call on numbers, on the usual device, with nothing of JAX's to transform, shard or debug it."""
    if is_transforming() or has_mesh() or jax.config.jax_disable_jit or jax.config.jax_debug_nans:
        return False
    arrays = (leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array))
    return all(array.devices() == {current_device()} for array in arrays)


def _called(args: tuple, kwargs: dict, call: Callable[..., PyTree]) -> PyTree:
    """A recipe holds the wrapper, for only that has a name in its module."""
    return call.__wrapped__(*args, **kwargs)  # pyright: ignore[reportFunctionMemberAccess]
