"""All that one population's projection rests on, by single year of age."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...projection._people import Ages
from ...projection._steps import Step, in_one_state, stationary_in
from ..grid import Cells

_ONE_BABY = np.ones((1, 1))


class Migration(NamedTuple):
    """Net migrants in each year are the sum of four parts."""

    by_age: Float[Array | np.ndarray, "years sexes ages"]
    totals: Float[Array | np.ndarray, "years sexes"]  # which the schedule spreads over the ages
    per_head: Float[Array | np.ndarray, " years"]  # and likewise
    pattern: Float[Array | np.ndarray, "sexes ages"]  # rates, whose total is taken out again by the schedule
    schedule: Float[Array | np.ndarray, " ages"]  # rates of moving, at any level


class Assumptions(NamedTuple):
    """Women come first. The last age is open."""

    people: Float[Array | np.ndarray, "sexes ages"]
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


def by_single_age(counts: Cells, ages: Ages, assumed: Assumptions, *, smoothly: bool) -> Float[Array, "... sexes ages"]:
    """People or migrants in groups. The open one is shared out as the first year's stationary population is."""
    single = ages.single(jnp.asarray(counts), smoothly=smoothly)
    stationary = [stationary_in(first_step(assumed, sex), _ONE_BABY) for sex in range(single.shape[-2])]
    return jax.vmap(lambda some, cohort: ages.spread(some, (0,), cohort)[..., 0], (-2, 0), -2)(
        single, jnp.stack(stationary)
    )
