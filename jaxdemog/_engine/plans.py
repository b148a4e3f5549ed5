"""How a batch is cut up for a device.

A *chunk* is the populations that are uploaded together. A program works through it a *tile* at a time, with one
population in each lane, and stops after the last tile that holds any. So one program serves batches of many sizes.
"""

import os
from typing import Any, NamedTuple

import jax

from .._core.devices import Device
from .._core.programs import is_one_off
from .lanes import FEWEST_LANES, Lanes

# On a CPU a tile should fit a core's cache. On an accelerator a chunk should fill a fair part of the memory.
_CACHE_NUMBERS, _WIDEST_ON_CPU, _TILES_ON_CPU, _CHUNK_NUMBERS_ON_CPU = 2**16, 128, 16, 2**22
_BYTES_PER_NUMBER = 1024  # with room for the intermediate arrays that each number gives rise to
_WIDEST_CHUNK, _NARROWING, _NARROWEST = 2**17, 8, 16

# Up to so many numbers in all, optimised code would not repay the time to compile it: in a program, and in a command.
_LITTLE_WORK, _LITTLE_WORK_ONCE = 2**11, 2**20
_HASTY_CHUNK = 2**9


def is_accelerator(device: Device) -> bool:
    return device.platform != "cpu"


def _power_of_two(most: int) -> int:
    return 1 << max(most, 1).bit_length() - 1


class Plan(NamedTuple):
    chunk: int
    tiles: tuple[int, ...]  # their widths, widest first. A search narrows them as it runs out of populations
    on_cpu: bool
    hasty: bool  # whether to compile quickly rather than well

    @property
    def lanes(self) -> Lanes:
        return Lanes(self.tiles[0], self.on_cpu)

    def halved(self) -> "Plan":
        return self._replace(chunk=max(self.chunk // 2, 1), tiles=tuple(max(width // 2, 1) for width in self.tiles))

    @property
    def options(self) -> dict[str, Any]:
        """XLA's. It refuses any that it does not know."""
        if not self.on_cpu:
            return {}
        options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
        if self.hasty:
            options["xla_backend_optimization_level"] = 0
        if self.tiles[0] >= FEWEST_LANES:  # each core has a chunk of its own, so sharing out a step only costs time
            options["xla_disable_hlo_passes"] = os.environ.get(
                "PASSES", "cpu-parallel-task-assigner,small-while-loop-hoisting"
            )
        if jax.__version_info__ < (0, 11):  # the older emitters compile in half the time, and the code is as fast
            options["xla_cpu_use_fusion_emitters"] = False
        return options | eval(os.environ.get("OPT", "{}"))


def plan_for(device: Device, populations: int, cost: int, *, solves: bool = True) -> Plan:
    """For populations that each need about `cost` numbers. If a solver may run, that says little of their time."""
    on_cpu, cost = device.platform == "cpu", max(cost, 1)
    hasty = not solves and populations * cost <= (_LITTLE_WORK_ONCE if is_one_off() else _LITTLE_WORK)
    if is_accelerator(device):
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
        chunk = _power_of_two(min(memory // (_BYTES_PER_NUMBER * cost), _WIDEST_CHUNK, 2 * populations - 1))
        tiles = [max(chunk // 4, min(chunk, _NARROWEST))]
        while tiles[-1] > _NARROWEST:
            tiles.append(max(tiles[-1] // _NARROWING, _NARROWEST))
        return Plan(chunk, tuple(tiles), on_cpu, hasty)
    if hasty:  # with one lane there is least to trace, too
        return Plan(1 if populations == 1 else _HASTY_CHUNK, (1,), on_cpu, hasty)
    # A small batch gets a tile of 1, 4 or 16.
    filled = 1 if populations < 3 else 4 if populations < 12 else 16 if populations < _WIDEST_ON_CPU else populations
    tile = _power_of_two(min(_CACHE_NUMBERS // cost, int(os.environ.get("TILE", _WIDEST_ON_CPU)), filled))
    tiles = 1 if populations == 1 else _power_of_two(min(_TILES_ON_CPU, _CHUNK_NUMBERS_ON_CPU // (tile * cost)))
    return Plan(tile * tiles, (tile,), on_cpu, hasty)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
