"""Assumptions changed to have a given total fertility, life expectancy or net migration."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .assumptions import Assumptions, life_expectancy

RANGES = {"tfr": (0, 20), "e0_women": (5, 130), "e0_men": (5, 130), "net_migrants": (-np.inf, np.inf)}

_MOST_STEPS = 80
# Mortality falls or rises alike up to the first age, and ever less from there (Li, Lee and Gerland 2013).
_CHANGE_BY_AGE = (70.0, 110.0), (1.0, 0.15)


class Scenario(NamedTuple):
    """What is not set is NaN."""

    tfr: Float[Array | np.ndarray, " years"]
    e0: Float[Array | np.ndarray, "years sexes"]
    net_migrants: Float[Array | np.ndarray, " years"]


def solved(
    miss: Callable[[Array], Array], start: Array, bounds: tuple[float, float] = (-np.inf, np.inf)
) -> tuple[Array, Bool[Array, ""]]:
    """Where a relative `miss` is zero, and whether that was found. It is Newton's method, with bad steps halved."""
    close = float(jnp.finfo(start.dtype).eps) ** 0.7

    def try_step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, missed, step, tries = state
        there = jnp.clip(x + step, *bounds)
        value, slope = jax.jvp(miss, (there,), (jnp.ones_like(there),))
        better = abs(value) < abs(missed)
        return *jnp.where(
            better, jnp.stack([there, value, -value / slope]), jnp.stack([x, missed, step / 2])
        ), tries + 1

    def goes_on(state: tuple[Array, ...]) -> Array:
        return (abs(state[1]) > close) & jnp.isfinite(state[2]) & (state[3] < _MOST_STEPS)

    x, missed, *_ = jax.lax.while_loop(goes_on, try_step, (start, start + np.inf, 0 * start, jnp.zeros((), int)))
    return x, abs(missed) <= 10 * close


def with_tfr(assumed: Assumptions, tfr: Float[Array, " #years"]) -> Assumptions:
    factor = jnp.where(
        jnp.isnan(tfr), 1, tfr / jnp.where(jnp.isnan(tfr) | (tfr == 0) & (assumed.tfr == 0), 1, assumed.tfr)
    )
    return assumed._replace(fertility=assumed.fertility * factor[:, None, None])


def with_net_migrants(assumed: Assumptions, total: Float[Array, " #years"]) -> Assumptions:
    """Migrants that are given by age stay, and the schedule spreads the difference. The sexes share it equally."""
    if (migration := assumed.migration) is None:
        return assumed
    keeps, sexes = jnp.isnan(total), migration.totals.shape[1]
    given = jnp.sum(migration.by_age, axis=(1, 2)) + jnp.sum(migration.totals, axis=1)
    totals = migration.totals + jnp.where(keeps, 0, total - given)[:, None] / sexes
    return assumed._replace(migration=migration._replace(totals=totals, per_head=migration.per_head * keeps))


def _with_life_expectancy(rates: Float[Array, " ages"], e0: Float[Array, ""]) -> Float[Array, " ages"]:
    def changed(by: Array) -> Array:
        return rates * jnp.exp(by * np.interp(np.arange(len(rates)), *_CHANGE_BY_AGE).astype(rates.dtype))

    by, found = solved(lambda by: jnp.log(life_expectancy(changed(by)) / e0), jnp.zeros_like(e0))
    return jnp.where(jnp.isnan(e0), rates, jnp.where(found, changed(by), np.nan))


def with_scenario(assumed: Assumptions, scenario: Scenario) -> Assumptions:
    """Rates that cannot be brought to what is set are NaN."""
    mortality = jax.vmap(jax.vmap(_with_life_expectancy))(jnp.asarray(assumed.mortality), jnp.asarray(scenario.e0))
    assumed = with_tfr(assumed._replace(mortality=mortality), jnp.asarray(scenario.tfr))
    return with_net_migrants(assumed, jnp.asarray(scenario.net_migrants))
