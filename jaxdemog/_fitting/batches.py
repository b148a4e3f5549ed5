"""Running a function of one population over many, in chunks of a fixed size.

In a *batch* every array has a first axis that runs over the populations, or has length 1 if they all share it.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PyTree

from .._errors import InputError
from .._inference.space import core_shape
from ..forces._component import Component, batch_shape, slots, with_values


@contextlib.contextmanager
def precision(dtype: Any) -> Iterator[None]:
    """Compute in float64 or float32, whatever JAX's global setting."""
    if str(np.dtype(dtype)) not in ("float32", "float64"):
        raise InputError(f"`dtype` must be 'float64' or 'float32', but is {dtype!r}.")
    with jax.enable_x64(np.dtype(dtype) == np.float64):
        yield


def shared(tree: PyTree) -> PyTree:
    """One population's `tree` as a batch in which all share it."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)


def as_batch(model: Component, populations: int) -> Any:
    """`model`, which is one population or has one for each, as a batch."""
    if batch_shape(model) not in ((), (populations,)):
        raise InputError(
            f"The model is a batch of shape {batch_shape(model)}, but there are {populations:,} populations. "
            "Start from one model, or from one for each population."
        )
    values = {slot.name: np.asarray(slot.value).reshape(-1, *core_shape(slot)) for slot in slots(model)}
    return with_values(shared(model), values)


def take(batch: PyTree, rows: Int[np.ndarray, " rows"]) -> PyTree:
    return jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[rows], batch)


def chunk_size(rows: int, cost: int) -> int:
    """A power of 2, so that batches of nearly one size share their compiled code. `cost` is a population's numbers."""
    most = max(1, (2**17 if jax.default_backend() == "cpu" else 2**24) // max(cost, 1))
    return min(
        1 << (rows - 1).bit_length(), 1 << most.bit_length() - 1, 256 if jax.default_backend() == "cpu" else 2**16
    )


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _kernel(fn: Callable[..., Any], settings: tuple[Any, ...], structure: Any, leaves: list[Any]) -> PyTree:
    size = max(map(len, leaves))
    mapped = jax.vmap(
        lambda leaves: fn(*structure.unflatten(leaves), *settings),
        in_axes=([None if len(leaf) == 1 else 0 for leaf in leaves],),
        axis_size=size,
    )
    return mapped([leaf[0] if len(leaf) == 1 else leaf for leaf in leaves])


@functools.cache
def _pool() -> ThreadPoolExecutor:
    # XLA spreads only large operations over the cores, so chunks run side by side.
    return ThreadPoolExecutor(os.cpu_count() if jax.default_backend() == "cpu" else 1)


def each(
    fn: Callable[..., Any],
    *arguments: tuple[PyTree, Int[np.ndarray, " rows"]],
    chunk: int,
    settings: tuple[Any, ...] = (),
    done: Callable[[int], None] | None = None,
) -> PyTree:
    """`fn(*rows of each batch, *settings)` for every row, stacked in NumPy arrays. `done` hears of each chunk."""
    rows, x64 = len(arguments[0][1]), jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]
    structure = jax.tree.structure(tuple(batch for batch, _ in arguments))
    sources = [(leaf, index) for batch, index in arguments for leaf in jax.tree.leaves(batch)]

    def run(start: int) -> PyTree:
        chosen = np.minimum(np.arange(start, start + chunk), rows - 1)  # the last chunk repeats its last row
        leaves = [leaf if len(leaf) == 1 else leaf[index[chosen]] for leaf, index in sources]
        with jax.enable_x64(x64):  # the setting belongs to a thread
            result = jax.tree.map(
                lambda leaf: np.asarray(leaf)[: rows - start], _kernel(fn, settings, structure, leaves)
            )
        if done is not None:
            done(min(chunk, rows - start))
        return result

    starts = range(0, rows, chunk)
    results = list(map(run, starts) if len(starts) == 1 else _pool().map(run, starts))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *results)
