"""How the library tells a user that something is wrong, or worth knowing."""

import contextlib
import contextvars
import functools
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

_NOT_THE_USERS = str(Path(__file__).parents[1]), functools.__file__


class InputError(ValueError):
    """Bad input. The message names the file, row or argument, and the remedy."""


class SolverError(RuntimeError):
    """A solver could not reach its accuracy. Under `jit`, `vmap` or `grad` the result is NaN instead."""


class Remark(UserWarning):
    """Something to know about a result, such as cells left out or errors that are too narrow."""


_RECORDS = contextvars.ContextVar[tuple[tuple[list[str], bool], ...]]("records", default=())


@contextlib.contextmanager
def recording_remarks(*, silently: bool = False) -> Iterator[list[str]]:
    """Yields a list that gains each remark, so that it can be made again where the work is not done again."""
    record: list[str] = []
    token = _RECORDS.set((*_RECORDS.get(), (record, silently)))
    try:
        yield record
    finally:
        _RECORDS.reset(token)


def remark(message: str) -> None:
    """Warn with a `Remark` that points at the user's own line."""
    for record, silently in reversed(_RECORDS.get()):
        record.append(message)
        if silently:
            return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, Remark, stacklevel=level)


def check_limit(size: float, limit: int, subject: str, unit: str, remedy: str) -> None:
    """Refuse a size before anything of that size is allocated."""
    if size > limit:
        raise InputError(f"{subject} is too large: it has more than the limit of {limit:,} {unit}. {remedy}")


def listing(items: Iterable[object], most: int = 8) -> str:
    """Name the first few of `items` for a message."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
