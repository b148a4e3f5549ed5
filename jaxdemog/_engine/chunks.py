"""Running programs over a batch: each chunk goes to its device once, while the next is made ready."""

import collections
import functools
import itertools
import operator
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from .._core.devices import AT_WORK, Device, sharding_over, usable_devices
from .._core.errors import InputError
from .._core.identity import keyed
from .._core.programs import Program, program
from . import plans
from .batches import Index, Results, Selection, as_slice, by_size, single
from .plans import ChunkPlan, cores, plan_for
from .tiles import Chunk, each_row

_T = TypeVar("_T")

_ALIGNMENT = 64  # bytes, at which a CPU's device takes an array without copying it

# Running totals for benchmarks and tests: `bytes` and `transfers` either way, and the steps of searches that were
# `computed` and that were `active`.
TRAFFIC: collections.Counter[str] = collections.Counter()
_LOCK = threading.Lock()


def count(**amounts: int) -> None:
    with _LOCK:
        TRAFFIC.update(amounts)


def upload(shares: Sequence[list[np.ndarray]], devices: Sequence[Device]) -> list[Any]:
    """The arrays of each device, as those of a program."""
    count(transfers=1, bytes=sum(array.nbytes for arrays in shares for array in arrays))
    if len(devices) > 1:
        return jax.device_put([np.stack(arrays) for arrays in zip(*shares, strict=True)], sharding_over(devices))
    return jax.device_put(shares[0], devices[0]) if plans.is_accelerator(devices[0]) else shares[0]


def download(tree: _T, devices: int) -> list[_T]:
    """What a program gave, for each device."""
    tree = jax.tree.map(np.asarray, tree)
    count(transfers=1, bytes=sum(leaf.nbytes for leaf in jax.tree.leaves(tree)))
    return [tree] if devices == 1 else [jax.tree.map(operator.itemgetter(i), tree) for i in range(devices)]


class ChunkCompiler(NamedTuple):
    """Compiles programs for some devices, and for the shapes of the chunks that each is to get."""

    devices: Sequence[Device]
    plan: ChunkPlan
    chunk: Chunk  # of shapes
    digests: tuple[str, ...]

    def program(self, fn: Callable[..., PyTree], arguments: Sequence[PyTree], *settings: Hashable) -> Program:
        return program(fn, arguments, settings, digests=self.digests, devices=self.devices, options=self.plan.options)


# Takes the arrays of a chunk for each device, and the rows that each chunk holds, and keeps their results.
ChunkRunner = Callable[[list[Any], Sequence[Index]], None]


@functools.cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "jaxdemog")


def _rows_of(leaf: np.ndarray, rows: Index, plan: ChunkPlan) -> np.ndarray:
    """A chunk that begins with those rows. Copies of the last fill its tile."""
    size, padding, run = plan.chunk, -len(rows) % plan.tiles[0], as_slice(rows)
    if isinstance(run, slice) and not padding and run.start + size <= len(leaf):
        return leaf[run.start : run.start + size]
    length = size * leaf[0].nbytes
    memory = np.zeros(length + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    result = memory[start : start + length].view(leaf.dtype).reshape(size, *leaf.shape[1:])
    result[: len(rows)] = leaf[run]
    result[len(rows) : len(rows) + padding] = leaf[rows[-1]]
    return result


def _cut(rows: int, plan: ChunkPlan, devices: int, threads: int) -> list[list[Index]]:
    """The turns that the devices take together, with a chunk for each. The threads get about equally many."""
    unit = plan.tiles[0] if devices == 1 else 1
    units, fewest = -(-rows // unit), -(-rows // (plan.chunk * devices))
    turns = min(-(-units // devices), -(-fewest // threads) * threads)
    each, extra = divmod(units, turns * devices)
    ends = (min((each * place + min(place, extra)) * unit, rows) for place in range(turns * devices + 1))
    chunks = [np.arange(start, end) for start, end in itertools.pairwise(ends)]
    return [chunks[first : first + devices] for first in range(0, len(chunks), devices)]


def run_chunks(
    selections: Sequence[Selection],
    populations: int,
    cost: int,
    make_runner: Callable[[ChunkCompiler], ChunkRunner | None],
    *,
    solves: bool,
) -> None:
    """Give every row of the selections to the runner, if there is one, by a plan for so many populations."""
    batches, digests = keyed(tuple(batch for batch, _ in selections), example=single)
    leaves, structure = jax.tree.flatten(batches)
    indices = [rows for batch, rows in selections for _ in jax.tree.leaves(batch)]
    sources = list(zip(map(np.asarray, leaves), indices, strict=True))
    varies, x64 = tuple(len(leaf) > 1 for leaf in leaves), jax.config.jax_enable_x64
    devices = usable_devices()[: 1 if jax.config.jax_disable_jit else populations]
    # XLA spreads only large operations over a CPU's cores, so there chunks run side by side. Other devices have a
    # second thread, to make their next chunk ready.
    one_cpu = len(devices) == 1 and not plans.is_accelerator(devices[0])
    threads = cores() if one_cpu else 2
    AT_WORK.set(max(AT_WORK.get(), min(len(devices), len(indices[0]))))

    def arrays_of(rows: Index, plan: ChunkPlan) -> list[np.ndarray]:
        held = rows if len(rows) else np.zeros(1, int)  # so that no solver meets a row of zeros
        arrays = [_rows_of(leaf, index[held], plan) if len(leaf) > 1 else leaf[0, ...] for leaf, index in sources]
        return [*arrays, np.array(len(rows), np.int32)]

    def attempt(rows: Index, plan: ChunkPlan) -> list[Index]:
        """The chunks that did not fit in memory."""
        shapes = [jax.ShapeDtypeStruct((plan.chunk,) * (len(leaf) > 1) + leaf.shape[1:], leaf.dtype) for leaf in leaves]
        example = Chunk(structure.unflatten(shapes), np.int32(0), varies, plan.chunk)  # pyright: ignore[reportArgumentType]
        if (runner := make_runner(ChunkCompiler(devices, plan, example, digests))) is None:
            return []

        def left_undone(turn: list[Index]) -> list[Index]:
            chunks = [rows[chunk] for chunk in turn]
            try:
                # These settings belong to a thread. A CPU reads NumPy's arrays where they lie.
                with jax.enable_x64(x64), jax.transfer_guard_host_to_device("allow") if one_cpu else nullcontext():
                    runner(upload([arrays_of(chunk, plan) for chunk in chunks], devices), chunks)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
                    raise
                return chunks
            return []

        turns = _cut(len(rows), plan, len(devices), threads if one_cpu else 1)
        run_all = map if len(turns) == 1 or jax.config.jax_disable_jit else _threads(threads).map
        return list(itertools.chain.from_iterable(run_all(left_undone, turns)))

    rows, plan = np.arange(len(indices[0])), plan_for(devices[0], -(-populations // len(devices)), cost, solves=solves)
    while undone := attempt(rows, plan):
        if plan.chunk == 1:
            raise InputError(
                "One population does not fit in the device's memory. Try `dtype='float32'`, or fewer rows."
            )
        rows, plan = np.concatenate(undone), plan.halved()


def map_rows(
    fn: Callable[..., PyTree],
    *selections: Selection,
    cost: int | Callable[..., int],
    settings: tuple[Hashable, ...] = (),
    solves: bool = True,
    planned_for: int = 0,
    done: Callable[[int], None] = lambda rows: None,
) -> PyTree:
    """`fn(*one row of each batch, *settings)` for every row, stacked in NumPy arrays, or None if that is its result.

    `cost` is roughly the numbers that a row takes, or a function of the batches that gives it. Calls on ever fewer rows
    share one program if all are `planned_for` the first one's number.
    """
    results = Results(len(selections[0][1]))

    def make_runner(group: Index, compiler: ChunkCompiler) -> ChunkRunner | None:
        run = compiler.program(each_row, [compiler.chunk], fn, settings, compiler.plan.lanes())

        def run_turn(arrays: list[Any], chunks: Sequence[Index]) -> None:
            for rows, of_chunk in zip(chunks, download(run(arrays), len(chunks)), strict=True):
                results.put(group[rows], of_chunk)
                done(len(rows))

        return None if run.results is None else run_turn

    for group, padded in by_size(selections):
        numbers = cost(*(batch for batch, _ in padded)) if callable(cost) else cost
        run_chunks(padded, max(len(group), planned_for), numbers, functools.partial(make_runner, group), solves=solves)
    return results.whole
