"""How the library tells a user that something is wrong, or worth knowing."""

import contextlib
import contextvars
import functools
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

_NOT_THE_USERS = str(Path(__file__).parents[1]), functools.__file__, contextlib.__file__


class InputError(ValueError):
    """Bad input. The message names the file, row or argument, and the remedy."""


class SolverError(RuntimeError):
    """A solver could not reach its accuracy. Under `jit`, `vmap` or `grad` the result is NaN instead."""


class Remark(UserWarning):
    """Something to know about a result, such as cells left out or errors that are too narrow.

    Attributes:
        code: A short name for its kind, which stays the same when the wording changes. The manual lists them.
        populations: A data frame with the labels of those that it is about, or None if it is about all.
    """

    def __init__(self, message: str = "", code: str = "", populations: Any = None) -> None:
        super().__init__(message)
        self.code, self.populations = code, populations

    def _with_prefix(self, prefix: str) -> "Remark":
        return Remark(f"{prefix}: {self}", self.code, self.populations)


_RECORDS = contextvars.ContextVar[tuple[tuple[list[Remark], bool], ...]]("records", default=())
_SAID = contextvars.ContextVar[set[str] | None]("said", default=None)


@contextlib.contextmanager
def recording_remarks(*, silently: bool = False) -> Iterator[list[Remark]]:
    """Yields a list that gains each remark, so that it can be made again where the work is not done again."""
    record: list[Remark] = []
    token = _RECORDS.set((*_RECORDS.get(), (record, silently)))
    try:
        yield record
    finally:
        _RECORDS.reset(token)


@contextlib.contextmanager
def remarks_once() -> Iterator[None]:
    """Within this, or within a function that it decorates, nothing is said twice."""
    said = _SAID.get()
    token = _SAID.set(set() if said is None else said)
    try:
        yield
    finally:
        _SAID.reset(token)


def remark(code: str, message: str, populations: Any = None) -> None:
    """Warn with a `Remark` that points at the user's own line."""
    say(Remark(message, code, populations))


def say(*remarks: Remark) -> None:
    for one in remarks:
        if _is_for_the_user(one):
            warnings.warn(one, stacklevel=_depth_of_library())


def _is_for_the_user(one: Remark) -> bool:
    for record, silently in reversed(_RECORDS.get()):
        record.append(one)
        if silently:
            return False
    if (said := _SAID.get()) is None:
        return True
    is_new = str(one) not in said
    said.add(str(one))
    return is_new


def _depth_of_library() -> int:
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    return level


def check_limit(size: float, limit: int, subject: str, unit: str, remedy: str) -> None:
    """Refuse a size before anything of that size is allocated."""
    if size > limit:
        raise InputError(f"{subject} is too large: it has more than the limit of {limit:,} {unit}. {remedy}")


def listing(items: Iterable[object], most: int = 8) -> str:
    """Name the first few of `items` for a message."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
