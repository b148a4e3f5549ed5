"""Words for the elements of an array, which a measure can leave for `estimate` to show."""

import contextlib
import contextvars
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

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


def is_recording() -> bool:
    return _LABELS.get() is not None


def _latest(array: object) -> tuple[str, ...] | None:
    return next((labels for recorded, labels in reversed(_LABELS.get() or ()) if recorded is array), None)


def labelled_by(array: _T, arguments: Mapping[str, Any]) -> _T:
    """`array`, whose first axes are those of the `arguments` broadcast together. Its last may have labels already."""
    unknown = [value for value in arguments.values() if is_traced(value)]
    if not is_recording() or any(getattr(value, "ndim", 1) for value in unknown):
        return array
    varying = {name: value for name, value in arguments.items() if not is_traced(value) and np.ndim(value)}
    shape: Any = np.broadcast_shapes(*map(np.shape, varying.values()))
    if not varying or np.shape(array)[: len(shape)] != shape:  # pyright: ignore
        return array
    further = np.shape(array)[len(shape) :]  # pyright: ignore
    last = _latest(array) or [", ".join(map(str, index)) for index in np.ndindex(further)]
    columns = [
        [_words(name, v) for v in np.broadcast_to(np.array(values, object), shape).flat]
        for name, values in varying.items()
    ]
    return labelled(array, (", ".join(filter(None, (*row, end))) for row in zip(*columns, strict=True) for end in last))


def _words(name: str, value: object) -> str:
    return f"{name} {value:g}" if isinstance(value, float) else f"{name} {value}".strip()


def labels_of(array: Numbers) -> tuple[str, ...] | None:
    """Those given to this very array during the recording, if each element has one."""
    labels = _latest(array)
    return labels if labels and np.ndim(array) and np.size(array) == len(labels) else None


def readings(clock: str, values: Numbers) -> Iterator[str]:
    """As in "age 20". There are none unless the values are a list of plain numbers."""
    if not is_traced(values) and np.ndim(values) == 1:
        yield from (f"{clock} {value:g}" for value in np.asarray(values))


def bands(clock: str, edges: Numbers) -> Sequence[str]:
    """As in "age 20 to 25"."""
    return [] if is_traced(edges) else [f"{clock} {lo:g} to {hi:g}" for lo, hi in itertools.pairwise(edges)]
