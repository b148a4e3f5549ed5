"""`jit`, made safe for NumPy's arrays and for a user's own code."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx

from .arrays import new_views
from .identity import keyed

_T = TypeVar("_T")
_P = ParamSpec("_P")


def compiled(fn: Callable[_P, _T]) -> Callable[_P, _T]:
    """`fn` under `jit`, with whatever is not an array held static. It compiles again if a user's code has changed."""

    def run(digests: tuple[str, ...], args: tuple, kwargs: dict) -> _T:
        return fn(*args, **kwargs)

    run.__name__ = fn.__name__  # for profiles
    jitted = eqx.filter_jit(run)

    @functools.wraps(fn)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        arguments, digests = keyed(new_views((args, kwargs)))
        return jitted(digests, *arguments)

    return call
