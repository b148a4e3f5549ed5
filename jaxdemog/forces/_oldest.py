"""Mortality beyond the last age of a table, by Kannisto's law."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

USUAL_SLOPE, SPREAD_OF_SLOPES = 0.115, 0.025  # of Kannisto's law in national populations
_MOST_EXCESS = 2 * SPREAD_OF_SLOPES
SPAN_OF_SLOPE = 15.0  # years of age over which that law takes its slope from a table's last rates


def kannisto_onward(earlier: ArrayLike, last: ArrayLike, span: ArrayLike, beyond: ArrayLike) -> Array:
    """The force so many years `beyond` the `last` rate. Its logit has a slope between the usual one, and that since an
    `earlier` rate."""
    first, final = (jax.scipy.special.logit(jnp.minimum(rate, 0.9)) for rate in (earlier, last))
    spanned = jnp.asarray(span) > 0
    excess = jnp.subtract(final, first) / jnp.where(spanned, span, 1) - USUAL_SLOPE * spanned
    return jax.nn.sigmoid(final + (USUAL_SLOPE + _MOST_EXCESS * jnp.tanh(excess / _MOST_EXCESS)) * beyond)
