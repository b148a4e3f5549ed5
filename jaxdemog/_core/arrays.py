"""Numbers as users give them, and as JAX needs them."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, PyTree

from .errors import InputError

Scalar: TypeAlias = Float[Array, "*batch"] | float
Vector: TypeAlias = Float[Array, "*batch n"]
# What users may pass: a number, a list, or an array of NumPy or JAX.
Numbers: TypeAlias = Float[Any, "..."]
_T = TypeVar("_T")


def is_traced(tree: PyTree) -> bool:
    """Whether any value in `tree` is unknown because JAX is transforming the code."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def namespace_of(tree: object) -> ModuleType:
    """`jax.numpy` if any array in `tree` is JAX's, and else NumPy, for code that serves a kernel and a batch alike."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)) else np


def side_by_side(arrays: Sequence[Any]) -> Any:
    """Broadcast, and stacked along a new last axis. Known values stay in NumPy."""
    xp = namespace_of(arrays)
    return xp.stack(xp.broadcast_arrays(*arrays), -1)


def any_of_each(marks: Bool[Any, "*rows columns"]) -> Bool[Any, "*rows"]:
    """`marks.any(-1)`. NumPy is slow at that for many short rows, which usually hold no mark at all."""
    return np.zeros(marks.shape[:-1], bool) if isinstance(marks, np.ndarray) and not marks.any() else marks.any(-1)


def as_numbers(value: object) -> Any:
    """`value` as an array. Known values stay in NumPy's float64, so no digit is lost before `fit` needs it."""
    if value is None:
        return None
    if is_traced(value):
        return jnp.asarray(value) * 1.0
    try:
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"Expected a number or an array of numbers, but got {value!r}.") from None


def new_views(tree: _T) -> _T:
    """`tree` with new views of its NumPy arrays.

    JAX 0.10 remembers, by identity, the precision in which it first saw a NumPy array. One that outlives a call, as a
    parameter or a module's constant does, may meet both precisions, so JAX must never see the array itself.
    """
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)
