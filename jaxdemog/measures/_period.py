"""Period measures that are defined on tabulated rates, not on forces."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import Numbers
from .._core.errors import InputError

_MOST_IN_A_STEP, _TERMS = 2.0, 16  # a rate times a step, and the terms that leave an error under 1e-9 there


def tempo_adjusted_fertility(tfr: Numbers, mean_age: Numbers) -> Float[Array, "... years orders"]:
    """Bongaarts and Feeney's TFR / (1 - r), where r is half the change in the mean age from last year to next.

    Both arguments have a row for each of some consecutive years and a column for each birth order. So has the result,
    whose sum over the orders is the adjusted total. Its first and last years are NaN, as is any with r of 1 or more.
    """
    tfr, mean_age = jnp.asarray(tfr), jnp.asarray(mean_age)
    if tfr.shape != mean_age.shape or tfr.ndim < 2 or tfr.shape[-2] < 3:
        raise InputError(
            f"`tfr` and `mean_age` must both have the shape (years, orders), with 3 or more years, but have "
            f"{tfr.shape} and {mean_age.shape}."
        )
    delay = (mean_age[..., 2:, :] - mean_age[..., :-2, :]) / 2
    adjusted = jnp.where(delay < 1, tfr[..., 1:-1, :] / (1 - delay), jnp.nan)
    return jnp.pad(adjusted, [(0, 0)] * (tfr.ndim - 2) + [(1, 1), (0, 0)], constant_values=jnp.nan)


def hfd_totals(
    rates: Float[Array, "parities ages"], edges: Float[Array, " ages+1"], open_ended: bool
) -> tuple[Array, Array, Float[Array, " parities+1"]]:
    """The Human Fertility Database's period table, in which births fall at the middle of each age.

    Returns the births per woman, the sum of the ages at them, and the share who reach each parity. The results are NaN
    if a rate is so high that the recursion takes more women out of a parity than it holds.
    """

    def grow_older(women: Array, cell: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        m, width = cell
        m = m * width
        leaving = women * jnp.append(m / (1 + m / 2), 0)
        lived = women + (jnp.pad(leaving[:-1], (1, 0)) - leaving) / 2
        births = lived[:-1] * m
        women = women + jnp.pad(births, (1, 0)) - jnp.pad(births, (0, 1))
        return women, (births.sum() + open_ended * lived[-1] * m[-1], women.min())

    women, (births, fewest) = jax.lax.scan(grow_older, jnp.eye(len(rates) + 1)[0], (rates.T, jnp.diff(edges)))
    valid = jnp.where(fewest.min() >= -1e-12, 1, jnp.nan)
    ages = (edges[1:] + edges[:-1]) / 2
    return valid * births.sum(), valid * jnp.sum(births * ages), valid * jnp.cumsum(women[::-1])[::-1]


def stepwise_totals(
    rates: Float[Array, "parities ages"], edges: Float[Array, " ages+1"], open_ended: bool, steps: int
) -> tuple[Array, Array, Float[Array, " parities+1"]]:
    """The same by the forward equations. Where rates are level their solution is an exponential series.

    Each age group takes so many `steps`. The results are NaN if a rate is too high for those.
    """
    shares = jnp.append(rates, open_ended * rates[-1:], axis=0) * jnp.diff(edges) / steps

    def take_step(state: Array, cell: tuple[Array, Array]) -> Array:
        """The state is the women at each parity, their births so far, and the integral of those over age."""
        share, width = cell

        def add_term(total: Array, order: Array) -> tuple[Array, None]:
            births = share * total[:-2]
            moved = jnp.pad(births[:-1], (1, 0)) - jnp.pad(births[:-1], (0, 1))
            return state + jnp.append(moved, jnp.stack([births.sum(), total[-2] * width / steps])) / order, None

        return jax.lax.scan(add_term, state, jnp.arange(_TERMS, 0, -1, dtype=state.dtype))[0]

    def grow_older(state: Array, cell: tuple[Array, Array]) -> tuple[Array, None]:
        return jax.lax.fori_loop(0, steps, lambda _, state: take_step(state, cell), state), None

    state, _ = jax.lax.scan(jax.checkpoint(grow_older), jnp.eye(len(rates) + 3)[0], (shares.T, jnp.diff(edges)))
    state *= jnp.where(shares.max() <= _MOST_IN_A_STEP, 1, jnp.nan)
    return state[-2], edges[-1] * state[-2] - state[-1], jnp.cumsum(state[-3::-1])[::-1]
