"""Words for the elements of an array, which a measure can leave for `estimate` to show."""

import contextlib
import contextvars
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from .arrays import Numbers, is_traced

_T = TypeVar("_T")
_LABELS = contextvars.ContextVar[list[tuple[object, tuple[str, ...]]] | None]("labels", default=None)


def labelled(array: _T, labels: Iterable[object]) -> _T:
    """`array` itself. Anything computed from it has no labels, for it may have another meaning."""
    if (record := _LABELS.get()) is not None:
        record.append((array, tuple(map(str, labels))))
    return array


@contextlib.contextmanager
def recording_labels() -> Iterator[None]:
    token = _LABELS.set([])
    try:
        yield
    finally:
        _LABELS.reset(token)


def labels_of(array: Numbers) -> tuple[str, ...] | None:
    """Those given to this very array during the recording."""
    found = (
        labels for recorded, labels in _LABELS.get() or () if recorded is array and np.shape(array) == (len(labels),)
    )
    return next(found, None)


def readings(clock: str, values: Numbers) -> Iterator[str]:
    """As in "age 20". There are none unless the values are a list of plain numbers."""
    if not is_traced(values) and np.ndim(values) == 1:
        yield from (f"{clock} {value:g}" for value in np.asarray(values))


def bands(clock: str, edges: Numbers) -> Sequence[str]:
    """As in "age 20 to 25"."""
    return [] if is_traced(edges) else [f"{clock} {lo:g} to {hi:g}" for lo, hi in itertools.pairwise(edges)]
