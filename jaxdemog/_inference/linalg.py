"""Small symmetric systems, solved in plain array operations.

LAPACK is slow on a batch of tiny matrices, and two batched calls to it in one compiled loop can deadlock XLA's threads.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.products import dot

_UNROLLED = 8


def gram(rows: Float[Array, "p n"], weights: Float[Array, " n"] | float = 1.0) -> Float[Array, "p p"]:
    """`rows` times `weights` times the transpose of `rows`."""
    if len(rows) > _UNROLLED:
        return dot(rows * weights, rows.T)
    return jnp.sum((rows * weights)[:, None] * rows, axis=-1)


def vanishes(values: Array) -> Array:
    """Whether a value is zero, or so near underflow that it cannot be divided by."""
    return abs(values) < jnp.finfo(values.dtype).tiny ** 0.9


def solve(
    matrix: Float[Array, "p p"], right: Float[Array, "p k"], ridge: Float[Array, ""] | float = 0.0
) -> tuple[Float[Array, "p k"], Float[Array, " p"]]:
    """The solution, and the pivots, which are all positive just when the matrix is positive definite.

    The matrix is scaled to a unit diagonal and `ridge` is added to that. A row of zeros becomes one of the identity.
    """
    size, diagonal = len(matrix), abs(jnp.diagonal(matrix))
    empty = vanishes(diagonal)
    scale = jax.lax.rsqrt(jnp.where(empty, 1, diagonal))[:, None]
    table = jnp.concatenate([matrix * scale * scale.T + jnp.diag(ridge + empty), right * scale], axis=1)

    def eliminate(table: Array, k: Array | int) -> tuple[Array, Array]:
        row = table[k] / table[k, k]
        return jnp.where(jnp.arange(size)[:, None] == k, row, table - table[:, k, None] * row), table[k, k]

    if size > _UNROLLED:
        table, pivots = jax.lax.scan(eliminate, table, jnp.arange(size))
    else:
        pivots = []
        for k in range(size):
            table, pivot = eliminate(table, k)
            pivots.append(pivot)
    return table[:, size:] * scale, jnp.asarray(pivots)
