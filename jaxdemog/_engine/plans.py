"""How a batch is cut up for a device.

A *chunk* is the populations that are uploaded together. A program works through it a *tile* at a time, with one
population in each lane, and stops after the last tile that holds any. So one program serves batches of many sizes.
"""

import os
from typing import NamedTuple

import jax

from .._core.devices import Device
from .._core.programs import is_one_off
from .lanes import Lanes

# On a CPU a tile should fit a core's cache.
_CACHE_NUMBERS, _WIDEST_ON_CPU, _TILES_ON_CPU, _CHUNK_NUMBERS_ON_CPU = 2**16, 128, 16, 2**22
_FEWEST_LANES = 8  # fewer would not fill a vector instruction
# On an accelerator a chunk should fill a fair part of the memory, with room for the arrays that each number leads to.
_BYTES_PER_NUMBER, _WIDEST_CHUNK = 1024, 2**17
_FIRST_TILES, _NARROWING, _NARROWEST = 4, 8, 16

# Up to so many numbers in all, optimised code would not repay the time to compile it: in a program, and in a command.
_LITTLE_WORK, _LITTLE_WORK_ONCE = 2**14, 2**20
_QUICK_COMPILE_CHUNK = 2**9


def is_accelerator(device: Device) -> bool:
    return device.platform != "cpu"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ChunkPlan(NamedTuple):
    """The sizes of a batch's chunks and tiles, and how their programs are compiled."""

    chunk: int
    tiles: tuple[int, ...]  # their widths, widest first. A search narrows them as it runs out of populations
    on_cpu: bool
    solves: bool  # whether a solver may run. Its loops gain nothing from lanes, and take twice as long to compile
    quick_compile: bool = False  # whether to compile quickly rather than well

    def lanes(self, width: int | None = None) -> Lanes:
        width = width or self.tiles[0]
        return Lanes(width, self.on_cpu, last=width >= _FEWEST_LANES and not self.solves)

    def halved(self) -> "ChunkPlan":
        return self._replace(chunk=max(self.chunk // 2, 1), tiles=tuple(max(width // 2, 1) for width in self.tiles))

    @property
    def options(self) -> dict[str, str | int | bool]:
        """XLA's. It refuses any that it does not know."""
        if not self.on_cpu:
            return {}
        options: dict[str, str | int | bool] = {}
        if self.quick_compile or self.solves:  # at higher levels a solver takes longer to compile, and runs no faster
            options["xla_backend_optimization_level"] = 0 if self.quick_compile else 1
        if self.lanes().last:
            # Each core has a chunk of its own, so to share out a step only costs time. And a loop that is compiled as
            # one function takes half as long again to compile.
            options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner,small-while-loop-hoisting"
            options["xla_cpu_prefer_vector_width"] = 512
        if jax.__version_info__ < (0, 11):  # the older emitters compile in half the time, and the code is as fast
            options["xla_cpu_use_fusion_emitters"] = False
        return options


def _power_of_two(most: int) -> int:
    return 1 << max(most, 1).bit_length() - 1


def plan_for(device: Device, populations: int, cost: int, *, solves: bool) -> ChunkPlan:
    """For populations that each need about `cost` numbers."""
    on_cpu, cost = device.platform == "cpu", max(cost, 1)
    if is_accelerator(device):
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
        chunk = _power_of_two(min(memory // (_BYTES_PER_NUMBER * cost), _WIDEST_CHUNK, 2 * populations - 1))
        tiles = [max(chunk // _FIRST_TILES, min(chunk, _NARROWEST))]
        while tiles[-1] > _NARROWEST:
            tiles.append(max(tiles[-1] // _NARROWING, _NARROWEST))
        return ChunkPlan(chunk, tuple(tiles), on_cpu, solves)
    # A user's solver may take seconds on small arrays, but no command's does.
    if populations * cost <= (_LITTLE_WORK_ONCE if is_one_off() else _LITTLE_WORK * (not solves)):
        # One lane traces fastest.
        return ChunkPlan(1 if populations == 1 else _QUICK_COMPILE_CHUNK, (1,), on_cpu, solves, quick_compile=True)
    filled = next((width for width in (1, 4, 16) if populations < 8 * width - 4), _WIDEST_ON_CPU)
    tile = _power_of_two(min(_CACHE_NUMBERS // cost, filled))
    tiles = 1 if populations == 1 else _power_of_two(min(_TILES_ON_CPU, _CHUNK_NUMBERS_ON_CPU // (tile * cost)))
    return ChunkPlan(tile * tiles, (tile,), on_cpu, solves)
