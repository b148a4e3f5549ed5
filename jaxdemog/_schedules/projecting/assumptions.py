"""All that one population's projection rests on, by single year of age."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...projection._steps import Step, in_one_state, stationary_in
from ..grid import Cells

_ONE_BABY = np.ones((1, 1))


class Migration(NamedTuple):
    """Net migrants in each year are the sum of four parts."""

    by_age: Float[Array | np.ndarray, "years sexes ages"]
    totals: Float[Array | np.ndarray, "years sexes"]  # which the schedule spreads over the ages
    per_head: Float[Array | np.ndarray, " years"]  # likewise. It is of the base, or of the people if they are fewer
    pattern: Float[Array | np.ndarray, "sexes ages"]  # rates, whose total is taken out again by the schedule
    schedule: Float[Array | np.ndarray, " ages"]  # rates of moving, at any level


class Assumptions(NamedTuple):
    """Women come first. The last age is open."""

    people: Float[Array | np.ndarray, "sexes ages"]
    open_age: Int[Array | np.ndarray, ""]  # from which the people were given, and are reported, as one group
    fertility: Float[Array | np.ndarray, "years 2 mothers"]  # in the younger and the older half of each age, from 0
    mortality: Float[Array | np.ndarray, "years sexes ages"]  # level within each age
    sex_ratio: Float[Array | np.ndarray, " years"]
    migration: Migration | None

    @property
    def tfr(self) -> Float[Array, " years"]:
        return jnp.sum(self.fertility, axis=(-2, -1)) / 2


def life_expectancy(mortality: Cells) -> Float[Array, "..."]:
    rates = jnp.maximum(mortality, 1e-12)
    alive = jnp.exp(rates - jnp.cumsum(rates, axis=-1))
    return jnp.sum(alive * -jnp.expm1(-rates.at[..., -1].set(1e3)) / rates, axis=-1)


def first_step(assumed: Assumptions, sex: int) -> Step:
    """That of the first year, as `project` has it."""
    dying, bearing = jnp.asarray(assumed.mortality)[0, sex], jnp.asarray(assumed.fertility)[0]
    older = len(dying) - bearing.shape[1] + 1
    return in_one_state(jnp.pad(dying, 1, "edge")[None], jnp.pad(bearing, ((0, 0), (1, older))))


def stationary(assumed: Assumptions, sex: int) -> Float[Array, "ages 1"]:
    return stationary_in(first_step(assumed, sex), _ONE_BABY)


def spread_open_group(counts: Cells, assumed: Assumptions) -> Float[Array, "... sexes ages"]:
    """People or migrants, with those of the open group shared out as the first year's stationary population is."""
    sexes, ages = counts.shape[-2], np.arange(counts.shape[-1])
    cohorts, is_open = jnp.stack([stationary(assumed, sex)[:, 0] for sex in range(sexes)]), ages >= assumed.open_age
    weights = cohorts * is_open + 1e-25 * (ages == assumed.open_age)  # where the cohort has nobody
    return jnp.where(is_open, jnp.sum(counts * is_open, -1, keepdims=True) * weights / weights.sum(1)[:, None], counts)
