"""Small symmetric systems, solved in plain array operations.

LAPACK is slow on a batch of tiny matrices, and two batched calls to it in one compiled loop can deadlock XLA's threads.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.products import dot

_UNROLLED, _UNROLLED_SWEEPS = 8, 4  # parameters, up to which loops over them are written out
_BLOCK = 20


def gram(rows: Float[Array, "p n"], weights: Float[Array, " n"] | float = 1.0) -> Float[Array, "p p"]:
    """`rows` times `weights` times the transpose of `rows`."""
    if len(rows) > _UNROLLED:
        return dot(rows * weights, rows.T)
    return jnp.sum((rows * weights)[:, None] * rows, axis=-1)


def diagonal_of(matrix: Float[Array, "p p"]) -> Float[Array, " p"]:
    """As a slice, which is far faster than the indexing of `jnp.diagonal`."""
    return jax.lax.slice_in_dim(matrix.ravel(), 0, None, len(matrix) + 1)


def vanishes(values: Array) -> Array:
    """Whether a value is zero, or so near underflow that it cannot be divided by."""
    return abs(values) < jnp.finfo(values.dtype).tiny ** 0.9


def solve(
    matrix: Float[Array, "p p"], right: Float[Array, "p k"], ridge: Float[Array, ""] | float = 0.0
) -> tuple[Float[Array, "p k"], Float[Array, " p"]]:
    """The solution, and the pivots, which are all positive just when the matrix is positive definite.

    The matrix is scaled to a unit diagonal and `ridge` is added to that. A row of zeros becomes one of the identity.
    """
    size, diagonal = len(matrix), abs(diagonal_of(matrix))
    empty = vanishes(diagonal)
    scale = jax.lax.rsqrt(jnp.where(empty, 1, diagonal))[:, None]
    table = jnp.concatenate([matrix * scale * scale.T + jnp.diag(ridge + empty), right * scale], axis=1)

    def eliminate(table: Array, k: Array | int) -> tuple[Array, Array]:
        row = table[k] / table[k, k]
        return jnp.where(jnp.arange(size)[:, None] == k, row, table - table[:, k, None] * row), table[k, k]

    if size > 3 * _BLOCK:
        table, pivots = _eliminate_by_blocks(table)
    elif size > _UNROLLED:
        table, pivots = jax.lax.scan(eliminate, table, jnp.arange(size))
    else:
        pivots = []
        for k in range(size):
            table, pivot = eliminate(table, k)
            pivots.append(pivot)
    return table[:, size:] * scale, jnp.asarray(pivots)


def _eliminate_by_blocks(table: Float[Array, "p columns"]) -> tuple[Float[Array, "p columns"], Float[Array, " p"]]:
    """Several columns at a time, so that most of the work is in matrix products."""
    size, extra = len(table), -len(table) % _BLOCK
    matrix = jnp.pad(table[:, :size], (0, extra)) + jnp.diag(jnp.arange(size + extra) >= size)
    padded = jnp.hstack([matrix, jnp.pad(table[:, size:], ((0, extra), (0, 0)))])

    def eliminate(table: Array, first: Array) -> tuple[Array, Array]:
        rows, columns = (jax.lax.dynamic_slice_in_dim(table, first, _BLOCK, axis) for axis in (0, 1))
        corner = jax.lax.dynamic_slice_in_dim(rows, first, _BLOCK, 1)
        inverse, pivots = solve(corner, jnp.eye(_BLOCK, dtype=table.dtype))
        rows = dot(inverse, rows)
        return jax.lax.dynamic_update_slice_in_dim(table - dot(columns, rows), rows, first, 0), pivots

    padded, pivots = jax.lax.scan(eliminate, padded, jnp.arange(0, size + extra, _BLOCK))
    return padded[:size, extra:], pivots.ravel()[:size]


class Swept(NamedTuple):
    """A symmetric matrix, inverted as far as it can be."""

    held: Bool[Array, " p"]  # the coordinates that were left out
    inverse: Float[Array, "p p"]  # of the others' block, and zero elsewhere
    null: Float[Array, "p p"]  # row k moves held coordinate k by 1, and the others so as to make up for it; else zero


def sweep(matrix: Float[Array, "p p"], least: Float[Array, " p"], rounding: float, turn: Int[Array, " p"]) -> Swept:
    """The sweep operator (Goodnight 1979), on coordinates in their `turn`, and within one on the largest pivot first.

    A coordinate is held if its pivot is under `least`, or under `rounding` times its diagonal element.
    """
    size, diagonal = len(matrix), diagonal_of(matrix)
    usable = (diagonal > 0) & ~vanishes(diagonal) & jnp.isfinite(diagonal)
    scale = jax.lax.rsqrt(jnp.where(usable, diagonal, 1))
    threshold = jnp.where(usable, jnp.maximum(least * scale**2, rounding), jnp.inf)

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        table, held = state
        pivots = diagonal_of(table)
        eligible = held & (pivots > threshold)
        chosen = eligible & (jnp.arange(size) == jnp.argmax(jnp.where(eligible, pivots - 2 * turn, -jnp.inf)))
        row = jnp.sum(jnp.where(chosen[:, None], table, 0), axis=0)
        pivot = jnp.where(chosen.any(), jnp.sum(jnp.where(chosen, row, 0)), 1)
        row = jnp.where(chosen, -1, row)
        kept = jnp.where(chosen[:, None] | chosen[None], 0, table)
        return (kept - jnp.outer(row, row) / pivot, held & ~chosen), None

    scaled = jnp.where(jnp.outer(usable, usable), matrix * jnp.outer(scale, scale), 0)
    table, held = scaled, jnp.ones(size, bool)
    if size > _UNROLLED_SWEEPS:
        (table, held), _ = jax.lax.scan(step, (table, held), length=size)
    else:
        for _ in range(size):
            (table, held), _ = step((table, held), None)
    inverse = jnp.where(jnp.outer(~held, ~held), -table * jnp.outer(scale, scale), 0)
    making_up = jnp.where(jnp.outer(held, ~held), -table * jnp.outer(1 / scale, scale), 0)
    return Swept(held, inverse, making_up + jnp.diag(held))
