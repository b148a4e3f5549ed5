"""Running a function of one population over many, in chunks of a fixed size.

In a *batch* every array has a first axis that runs over the populations, or has length 1 if they all share it.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Int, PyTree

from .._core.components import Component, batch_shape, core_shape, slots, with_values
from .._core.errors import InputError
from .._core.identity import keyed

_T = TypeVar("_T")
_C = TypeVar("_C", bound=Component)

_CPU_NUMBERS, _CPU_ROWS = 2**17, 256  # what fits a core's cache
_BYTES_PER_NUMBER = 1024  # with room for the intermediate arrays that each number gives rise to


def shared(tree: _T) -> _T:
    """One population's `tree` as a batch in which all share it."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)


def as_batch(model: _C, populations: int) -> _C:
    """`model`, which is one population or has one for each, as a batch."""
    if batch_shape(model) not in ((), (populations,)):
        raise InputError(
            f"The model is a batch of shape {batch_shape(model)}, but there are {populations:,} populations. "
            "Start from one model, or from one for each population."
        )
    values = {slot.name: np.asarray(slot.value).reshape(-1, *core_shape(slot)) for slot in slots(model)}
    return with_values(shared(model), values)


def single(batch: _T) -> _T:
    """The first population of a batch."""
    return jax.tree.map(lambda leaf: np.asarray(leaf[0]), batch)


def take(batch: _T, rows: Int[np.ndarray, " rows"]) -> _T:
    return jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[rows], batch)


def _on_cpu() -> bool:
    return jax.local_devices()[0].platform == "cpu"


def chunk_size(rows: int, cost: int) -> int:
    """The populations that one device takes at once, when each needs about `cost` numbers.

    On a CPU a chunk should fit the cache, and on an accelerator fill a fair part of its memory. The size is a power of
    2, so that batches of nearly one size share their compiled code.
    """
    if _on_cpu():
        most = min(_CPU_NUMBERS // max(cost, 1), _CPU_ROWS)
    else:
        memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)
        most = min(memory // (_BYTES_PER_NUMBER * max(cost, 1)), 2**17)
    return min(1 << (rows - 1).bit_length(), 1 << max(most, 1).bit_length() - 1)


def mapped(
    fn: Callable[..., Any],
    settings: tuple[Any, ...],
    structure: Any,
    digests: tuple[str, ...],
    chunk: int,
    mesh: Mesh | None,
    leaves: list[Any],
) -> PyTree:
    """`fn` over `chunk` rows on each device. Devices never wait for one another, for each has its own loops.

    The `digests` of any code of the user's serve only as a key to the compiled program.
    """
    own = [len(leaf) > 1 for leaf in leaves]

    def on_one_device(leaves: list[Any]) -> PyTree:
        axes = [0 if varies else None for varies in own]
        rows = jax.vmap(lambda leaves: fn(*structure.unflatten(leaves), *settings), (axes,), axis_size=chunk)
        return rows([leaf if varies else leaf[0] for leaf, varies in zip(leaves, own, strict=True)])

    if mesh is None:
        return on_one_device(leaves)
    specs = [PartitionSpec("rows") if varies else PartitionSpec() for varies in own]
    return jax.shard_map(on_one_device, mesh=mesh, in_specs=(specs,), out_specs=PartitionSpec("rows"), check_vma=False)(
        leaves
    )


@functools.cache
def _kernel() -> Callable[..., Any]:
    # XLA's older emitters for the CPU compile these programs in half the time, and the code is as fast.
    options = {"xla_cpu_use_fusion_emitters": False} if _on_cpu() and jax.__version_info__ < (0, 11) else None
    return jax.jit(mapped, static_argnums=range(6), compiler_options=options)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    # XLA spreads only large operations over the cores, so chunks run side by side.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(cores if _on_cpu() and jax.local_device_count() == 1 else 1)


def map_rows(
    fn: Callable[..., Any],
    *arguments: tuple[PyTree, Int[np.ndarray, " rows"]],
    chunk: int,
    settings: tuple[Any, ...] = (),
    done: Callable[[PyTree], None] | None = None,
) -> PyTree:
    """`fn(*rows of each batch, *settings)` for every row, stacked in NumPy arrays. `done` gets each chunk's."""
    rows, x64 = len(arguments[0][1]), jax.config.jax_enable_x64
    batches, digests = keyed(tuple(batch for batch, _ in arguments), example=single)
    structure = jax.tree.structure(batches)
    sources = [(leaf, index) for batch, index in arguments for leaf in jax.tree.leaves(batch)]
    devices = jax.local_devices() if max(len(leaf) for leaf, _ in sources) > 1 else []
    mesh, stride = (Mesh(np.array(devices), ("rows",)), chunk * len(devices)) if len(devices) > 1 else (None, chunk)

    def run(start: int) -> list[np.ndarray]:
        chosen = np.minimum(np.arange(start, start + stride), rows - 1)  # the last chunk repeats its last row
        leaves = [leaf[:] if len(leaf) == 1 else leaf[index[chosen]] for leaf, index in sources]
        with jax.enable_x64(x64):  # the setting belongs to a thread
            result = _kernel()(fn, settings, structure, digests, chunk, mesh, leaves)
        result = jax.tree.map(lambda leaf: np.asarray(leaf)[: rows - start], result)
        if done is not None:
            done(result)
        return result

    starts = range(0, rows, stride)
    results = list(map(run, starts) if len(starts) == 1 else _pool().map(run, starts))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *results)
