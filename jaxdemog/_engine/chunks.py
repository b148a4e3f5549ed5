"""Running programs over a batch: each chunk goes to a device once, while the next is made ready."""

import collections
import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from .._core.devices import Device, usable_devices
from .._core.errors import InputError
from .._core.identity import keyed
from .._core.programs import Program, program
from . import plans
from .batches import Index, Selection, by_size, in_order, single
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


def upload(tree: _T, device: Device) -> _T:
    count(transfers=1, bytes=sum(leaf.nbytes for leaf in jax.tree.leaves(tree)))
    return jax.device_put(tree, device)


def download(tree: _T) -> _T:
    count(transfers=1, bytes=sum(leaf.nbytes for leaf in jax.tree.leaves(tree)))
    return jax.tree.map(np.asarray, tree)


class ChunkCompiler(NamedTuple):
    """Compiles programs for one device, and for the shapes of the chunks that it is to get."""

    device: Device
    plan: ChunkPlan
    chunk: Chunk  # of shapes
    digests: tuple[str, ...]

    def program(self, fn: Callable[..., PyTree], arguments: Sequence[PyTree], *settings: Hashable) -> Program:
        return program(fn, arguments, settings, digests=self.digests, device=self.device, options=self.plan.options)


# Takes a chunk and the number of its real rows, and gives their results as NumPy arrays.
ChunkRunner = Callable[[Chunk, int], _T]


@functools.cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "jaxdemog")


def _rows_of(leaf: np.ndarray, rows: Index, plan: ChunkPlan) -> np.ndarray:
    """A chunk that begins with those rows. Copies of the last fill its tile."""
    size, tile = plan.chunk, plan.tiles[0]
    length = size * leaf[0].nbytes
    memory = np.zeros(length + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    result = memory[start : start + length].view(leaf.dtype).reshape(size, *leaf.shape[1:])
    np.take(leaf, rows, 0, result[: len(rows)], mode="clip")
    result[len(rows) : len(rows) + -len(rows) % tile] = leaf[rows[-1]]
    return result


def _cut(rows: int, plan: ChunkPlan, processors: int) -> list[Index]:
    """Into chunks of whole tiles, and about equally among so many cores or devices."""
    tile = plan.tiles[0]
    tiles, fewest = -(-rows // tile), -(-rows // plan.chunk)
    pieces = min(tiles, -(-fewest // processors) * processors)
    ends = np.minimum(np.arange(pieces + 1) * tiles // pieces * tile, rows)
    return [np.arange(start, end) for start, end in itertools.pairwise(ends)]


def run_chunks(
    selections: Sequence[Selection], plan: ChunkPlan, make_runner: Callable[[ChunkCompiler], ChunkRunner[_T]]
) -> list[tuple[Index, _T]]:
    """The rows of each chunk, and what the runner that `make_runner` gives for its device makes of it."""
    batches, digests = keyed(tuple(batch for batch, _ in selections), example=single)
    structure = jax.tree.structure(batches)
    sources = [(np.asarray(leaf), rows) for batch, rows in selections for leaf in jax.tree.leaves(batch)]
    varies, x64 = tuple(len(leaf) > 1 for leaf, _ in sources), jax.config.jax_enable_x64

    def attempt(rows: Index, plan: ChunkPlan) -> list[tuple[Index, _T]]:
        # XLA spreads only large operations over a CPU's cores, so there chunks run side by side.
        devices = usable_devices()
        processors = len(devices) if len(devices) > 1 or plans.is_accelerator(devices[0]) else cores()
        pieces = [rows[piece] for piece in _cut(len(rows), plan, processors)]
        shapes = [
            jax.ShapeDtypeStruct((plan.chunk,) * has_rows + leaf.shape[1:], leaf.dtype)
            for (leaf, _), has_rows in zip(sources, varies, strict=True)
        ]
        example = Chunk(structure.unflatten(shapes), np.int32(0), varies, plan.chunk)  # pyright: ignore[reportArgumentType]
        layout = jax.tree.structure(example)
        runners = [
            (device, make_runner(ChunkCompiler(device, plan, example, digests))) for device in devices[: len(pieces)]
        ]

        def run(number: int) -> _T | None:
            piece, (device, runner) = pieces[number], runners[number % len(runners)]
            arrays = [_rows_of(leaf, index[piece], plan) if len(leaf) > 1 else leaf[0, ...] for leaf, index in sources]
            try:
                with jax.enable_x64(x64):  # the setting belongs to a thread
                    return runner(layout.unflatten(upload([*arrays, np.int32(len(piece))], device)), len(piece))
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
                    raise
                return None

        # An accelerator has a second thread, to make its next chunk ready.
        threads = _threads(processors * (1 + plans.is_accelerator(devices[0])))
        in_this_thread = len(pieces) == 1 or jax.config.jax_disable_jit
        results = list((map if in_this_thread else threads.map)(run, range(len(pieces))))
        finished = [(piece, result) for piece, result in zip(pieces, results, strict=True) if result is not None]
        if len(finished) == len(pieces):
            return finished
        if plan.chunk == 1:
            raise InputError(
                "One population does not fit in the device's memory. Try `dtype='float32'`, or fewer rows."
            )
        unfinished = [piece for piece, result in zip(pieces, results, strict=True) if result is None]
        return finished + attempt(np.concatenate(unfinished), plan.halved())

    return attempt(np.arange(len(selections[0][1])), plan)


def first_rows(results: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[:count], download(results))


def map_rows(
    fn: Callable[..., PyTree],
    *selections: Selection,
    cost: int | Callable[..., int],
    settings: tuple[Hashable, ...] = (),
    solves: bool = True,
    planned_for: int = 0,
    done: Callable[[int], None] = lambda rows: None,
) -> PyTree:
    """`fn(*one row of each batch, *settings)` for every row, stacked in NumPy arrays.

    `cost` is roughly the numbers that a row takes, or a function of the batches that gives it. Calls on ever fewer rows
    share one program if all are `planned_for` the first one's number.
    """

    def make_runner(compiler: ChunkCompiler) -> ChunkRunner[PyTree]:
        run = compiler.program(each_row, [compiler.chunk], fn, settings, compiler.plan.lanes())

        def run_chunk(chunk: Chunk, count: int) -> PyTree:
            results = first_rows(run(chunk), count)
            done(count)
            return results

        return run_chunk

    rows, results = [], []
    for group, padded in by_size(selections):
        numbers = cost(*(batch for batch, _ in padded)) if callable(cost) else cost
        plan = plan_for(usable_devices()[0], max(len(group), planned_for), numbers, solves=solves)
        for piece, result in run_chunks(padded, plan, make_runner):
            rows.append(group[piece])
            results.append(result)
    return in_order(rows, results)
