"""The net migrants that the populations of two dates imply, given the births and deaths between them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.products import dot
from .assumptions import Assumptions, Migration, spread_open_group
from .kernels import alone

_ROUNDS, _WITHOUT_NEWBORN = 16, 3  # in the first rounds, lest the migrants' babies be taken for migrants


def residual_migrants(
    first: Assumptions, last: Float[Array, "sexes ages"], groups: Int[Array, " ages"]
) -> tuple[Float[Array, "sexes ages"], Float[Array, "sexes ages"]]:
    """The yearly migrants that would take the `first` people to the `last`, in these `groups`, and the mean people.

    What a cohort lacks at the end is shared among the ages that it passed, and so again with what then remains. That
    allows for the migrants' own births and deaths. It tends to the smoothest answer, where there are several.
    """
    years, together = len(first.sex_ratio), (groups[:, None] == groups).astype(last.dtype)
    assumed = first._replace(people=spread_open_group(first.people, first))
    older = np.subtract.outer(*[np.arange(len(groups))] * 2)
    passed = (1.0 * ((older >= 0) & (older < years)) + ((older > 0) & (older <= years))) / (2 * years**2)

    def improve(migrants: Float[Array, "sexes ages"], youngest: Array) -> tuple[Array, Array]:
        by_year = jnp.broadcast_to(migrants, (years, *migrants.shape))
        none = jnp.zeros_like(by_year)
        migration = Migration(by_year, none[..., 0], none[:, 0, 0], none[0], none[0, 0] + 1)
        people = alone(assumed._replace(migration=migration))["people"]
        lacking = spread_open_group(dot(last - people[-1], together / together.sum(0)), first)
        return migrants + dot(lacking * (np.arange(len(groups)) >= youngest), passed), (people[1:] + people[:-1]).mean(
            0
        ) / 2

    migrants, people = jax.lax.scan(
        improve, jnp.zeros_like(assumed.people), years * (jnp.arange(_ROUNDS) < _WITHOUT_NEWBORN)
    )
    return migrants, people[-1]
