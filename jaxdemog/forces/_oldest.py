"""Mortality beyond the last age of a table, by Kannisto's law."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

USUAL_SLOPE, SPREAD_OF_SLOPES = 0.115, 0.025  # of Kannisto's law in national populations
SPAN_OF_SLOPE = 15.0  # years of age over which that law takes its slope from a table's last rates


def kannisto_onward(earlier: ArrayLike, last: ArrayLike, span: ArrayLike, beyond: ArrayLike) -> Array:
    """The force so many years `beyond` the `last` rate. Its logit has a slope between the usual one, and that since an
    `earlier` rate."""
    earlier, last = (jax.scipy.special.logit(jnp.minimum(rate, 0.9)) for rate in (earlier, last))
    excess = (last - earlier - USUAL_SLOPE * span) / jnp.where(jnp.asarray(span) > 0, span, 1)
    return jax.nn.sigmoid(last + (USUAL_SLOPE + SPREAD_OF_SLOPES * jnp.tanh(excess / SPREAD_OF_SLOPES)) * beyond)
