"""Logarithms in float64 from plain arithmetic, which vectorises. On a CPU, XLA calls the C library for each element."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

_FRACTION_BITS = 52
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_TERMS = 10  # of the series below, whose argument is at most 0.172: the next is under the rounding error


def _twice_artanh(s: Float[Array, "*x"]) -> Float[Array, "*x"]:
    """The logarithm of (1 + s) / (1 - s)."""
    square, series = s * s, 0.0
    for k in range(_TERMS, 0, -1):
        series = (series + 2 / (2 * k + 1)) * square
    return 2 * s + s * series


def _logarithm(x: Float[Array, "*x"], less_one: Float[Array, "*x"] | None = None) -> Float[Array, "*x"]:
    """x is a power of 2 times a number between the roots of 1/2 and 2. Near 1, `less_one` has more digits than x."""
    bits = lax.bitcast_convert_type(x, np.int64)
    power = (bits - _ROOT_HALF) >> _FRACTION_BITS
    rest = lax.bitcast_convert_type(bits - (power << _FRACTION_BITS), np.float64) - 1
    rest = rest if less_one is None else jnp.where(power == 0, less_one, rest)
    result = power.astype(np.int32) * np.float64(math.log(2)) + _twice_artanh(rest / (rest + 2))
    return jnp.where(x > 0, jnp.where(x < np.inf, result, x), jnp.where(x == 0, -np.inf, np.nan))


log = jax.jit(_logarithm)
log1p = jax.jit(lambda x: _logarithm(1 + x, x))
