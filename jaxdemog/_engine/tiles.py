"""Inside a program: the rows of a chunk, a tile at a time."""

from collections.abc import Callable, Hashable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from .lanes import Lanes


class Chunk(eqx.Module):
    """Some populations of a batch, on a device. An array that they share has no axis over them."""

    batch: PyTree
    count: Int[Array, ""]  # the rows after these are padding
    varies: tuple[bool, ...] = eqx.field(static=True)  # for each array
    size: int = eqx.field(static=True)

    def tile(self, pick: Callable[[Array], Array]) -> tuple[PyTree, PyTree]:
        """Which arrays vary, and the batch with the picked rows of those along their last axes."""
        leaves, structure = jax.tree.flatten(self.batch)
        picked = [to_lanes(pick(leaf)) if varies else leaf for leaf, varies in zip(leaves, self.varies, strict=True)]
        return structure.unflatten(self.varies), structure.unflatten(picked)

    def beside(self, rows: PyTree) -> Self:
        """With a further argument, which has a row for each population."""
        varies = self.varies + (True,) * len(jax.tree.leaves(rows))
        return type(self)((*self.batch, rows), self.count, varies, self.size)


def to_lanes(rows: Array) -> Array:
    return jnp.moveaxis(rows, 0, -1)


def to_rows(lanes: Array) -> Array:
    return jnp.moveaxis(lanes, -1, 0)


def each_row(chunk: Chunk, fn: Callable[..., PyTree], settings: tuple[Hashable, ...], lanes: Lanes) -> PyTree:
    """`fn(*chunk.batch, *settings)` for each row. What is returned for the padding means nothing."""
    width = lanes.width

    @jax.jit  # traced once, for its shapes and for the loop
    def of_tile(chunk: Chunk, first: Int[Array, ""]) -> PyTree:
        varies, arguments = chunk.tile(lambda rows: lax.dynamic_slice_in_dim(rows, first, width))
        return jax.tree.map(to_rows, lanes.map(lambda *row: fn(*row, *settings), varies, *arguments))

    def add_tile(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        first, results = state
        put = lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0)  # noqa: E731
        return first + width, jax.tree.map(put, results, of_tile(chunk, first))

    first = jnp.zeros_like(chunk.count)
    if chunk.size == width:
        return of_tile(chunk, first)
    empty = jax.tree.map(
        lambda leaf: jnp.zeros((chunk.size, *leaf.shape[1:]), leaf.dtype), of_tile.eval_shape(chunk, first)
    )
    return lax.while_loop(lambda state: state[0] < chunk.count, add_tile, (first, empty))[1]
