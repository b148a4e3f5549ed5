"""The steps that an adaptive solve took, taken again so that they can be differentiated."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PyTree

from ..._core.derivatives import with_derivatives_of
from .runge_kutta import Equation, Path, take_step


def block_size(max_steps: int) -> int:
    """Steps come in blocks, so that the reverse pass stores few states and can skip the steps that were not needed."""
    return math.isqrt(max_steps) // 3 + 1


class Record(NamedTuple):
    """What an adaptive solve did. Each array is filled up with its last value."""

    times: Float[Array, " steps"]  # at the end of each step
    checkpoints: PyTree  # the solution after each whole block of steps


def replay(equation: Equation, y0: PyTree, path: Path, record: Record, stops: Int[Array, " stops"] | None) -> PyTree:
    """The solution after the steps in `record`, or after each number of legs in `stops`."""
    size = block_size(len(record.times))
    ends = jnp.pad(record.times, (0, -len(record.times) % size), mode="edge")
    starts = jnp.pad(ends[:-1], (1, 0))

    def at_each_block(first: Array, later: Array) -> Array:
        return jnp.concatenate([stop_gradient(first)[None], later])[: len(ends) // size]

    @functools.partial(jax.checkpoint, prevent_cse=False)  # to recompute a step is faster than to store its stages
    def step(y: PyTree, times: tuple[Array, Array]) -> tuple[PyTree, PyTree]:
        y = take_step(equation, path, *times, y).solution
        return y, None if stops is None else y

    def take_block(state: tuple[PyTree, PyTree], starts: Array, ends: Array) -> tuple[PyTree, PyTree]:
        y, saved = state
        y, passed = jax.lax.scan(step, y, (starts, ends))
        if stops is None:
            return y, None
        arrives = (starts < stops[:, None]) & (ends == stops[:, None])
        when, here = jnp.argmax(arrives, axis=1), arrives.any(axis=1)
        return y, jax.tree.map(lambda new, old: jax.vmap(jnp.where)(here, new[when], old), passed, saved)

    @jax.checkpoint
    def block(state: tuple[PyTree, PyTree], starts: Array, ends: Array) -> tuple[PyTree, PyTree]:
        needed = unvmap_any(ends[-1] > starts[0])  # one branch for a whole batch, or `vmap` would take both
        return jax.lax.cond(needed, take_block, lambda state, *_: state, state, starts, ends)

    def from_checkpoint(state: tuple[PyTree, PyTree], recorded: tuple[PyTree, Array, Array]) -> tuple[PyTree, None]:
        # Starting from the recorded solution spares a gradient one pass through all the steps.
        (y, saved), (checkpoint, starts, ends) = state, recorded
        return block((with_derivatives_of(y, checkpoint), saved), starts, ends), None

    saved = None if stops is None else jax.tree.map(lambda y: jnp.broadcast_to(y, (len(stops), *y.shape)), y0)
    blocks = jax.tree.map(at_each_block, y0, record.checkpoints), starts.reshape(-1, size), ends.reshape(-1, size)
    (y, saved), _ = jax.lax.scan(from_checkpoint, (y0, saved), blocks)
    return y if stops is None else saved
