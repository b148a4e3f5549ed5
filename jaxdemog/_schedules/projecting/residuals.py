"""The net migrants that the populations of two dates imply, given the births and deaths between them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.products import dot
from ...projection._people import Ages
from .assumptions import Assumptions, Migration, by_single_age
from .carrying import carried

_ROUNDS = 12


def residual_migrants(
    first: Assumptions, last: Float[Array, "sexes groups"], ages: Ages
) -> tuple[Float[Array, "sexes ages"], Float[Array, "sexes ages"]]:
    """The yearly migrants that would take the `first` people, in groups, to the `last`, and the mean people between.

    What a cohort lacks at the end is shared among the ages that it passed, and so again with what then remains. That
    allows for the migrants' own births and deaths. It tends to the smoothest answer, where there are several.
    """
    years, size = len(first.sex_ratio), ages.followed
    assumed = first._replace(people=by_single_age(first.people, ages, first, smoothly=True))
    in_groups = 1.0 * (
        np.searchsorted(ages.starts, np.arange(size), "right")[:, None] - 1 == np.arange(len(ages.starts))
    )
    older = np.arange(size)[:, None] - np.arange(size)
    passed = (1.0 * ((older >= 0) & (older < years)) + ((older > 0) & (older <= years))) / (2 * years**2)

    def people_with(migrants: Float[Array, "sexes ages"]) -> Float[Array, "years+1 sexes ages"]:
        by_year = jnp.broadcast_to(migrants, (years, *migrants.shape))
        migration = Migration(by_year, 0 * by_year[..., 0], 0 * by_year[:, 0, 0], 0 * migrants, 1 + 0 * migrants[0])
        area = jax.tree.map(lambda values: values[None], assumed._replace(migration=migration))
        return carried(area, None, lambda people: {"count": people})["count"][0, ..., 0]

    def improve(migrants: Array, _: None) -> tuple[Array, Array]:
        people = people_with(migrants)
        lacking = by_single_age(last - dot(people[-1], in_groups), ages, first, smoothly=False)
        return migrants + dot(lacking, passed), (people[1:] + people[:-1]).mean(0) / 2

    migrants, people = jax.lax.scan(improve, jnp.zeros_like(assumed.people), length=_ROUNDS)
    return migrants, people[-1]
