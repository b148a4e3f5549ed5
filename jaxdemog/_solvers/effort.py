"""More steps for solvers that run under `jit`, where they cannot see that they fell short and try again."""

import contextvars
from collections.abc import Callable
from typing import ParamSpec, TypeVar

_T = TypeVar("_T")
_P = ParamSpec("_P")

MOST_EFFORT = 2
EFFORT = contextvars.ContextVar("effort", default=0)


def with_effort(fn: Callable[_P, _T], level: int) -> Callable[_P, _T]:
    """`fn`, in which the solvers begin as if they had already fallen short `level` times."""

    def run(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        token = EFFORT.set(level)
        try:
            return fn(*args, **kwargs)
        finally:
            EFFORT.reset(token)

    return run
