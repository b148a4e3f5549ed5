"""Matrix products in full precision. By default an accelerator rounds their operands to about three digits."""

from contextlib import AbstractContextManager

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def dot(a: ArrayLike, b: ArrayLike) -> Array:
    """`a @ b`, unrounded."""
    return jnp.matmul(a, b, precision="highest")


def exact_products() -> AbstractContextManager[None]:
    """The same for code that is not ours, such as a user's function or a network."""
    return jax.default_matmul_precision("highest")
