"""The oldest ages in a forecast: the open group, and Kannisto's law for ages that the table lacks or hardly has."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...forces._oldest import SPAN_OF_SLOPE, kannisto_onward
from ...measures._tabulated import from_the_end, within_groups
from ..closing import FEW_LEFT, OLD
from ..grid import Edges, Grid

ByAge = Float[Array, " ages"]
Marks = Bool[Array, " ages"]

_ENOUGH_DEATHS = 100.0  # at an age and above, for its rate to be taken from the counts
AGEING = 0.08  # an open group's rate is about this much above the force at its start
_MATCHINGS, _PRIOR_DEATHS = 4, 20.0


def with_one_open_group(grid: Grid) -> tuple[Float[Array, "years ages"], Float[Array, "years ages"], Marks]:
    """One population's events and exposure, and the last year's open group. Cells of another meaning are left out."""
    is_open = jnp.asarray(grid.is_open)
    from_it_on = jnp.cumsum(is_open[-1]) > 0
    alike = jnp.where(from_it_on, is_open & is_open[-1], ~is_open)
    return jnp.asarray(grid.events) * alike, jnp.asarray(grid.exposure) * alike, is_open[-1]


def elasticity(deaths: ByAge, exposure: ByAge) -> ByAge:
    """The share of a change in the force that shows in an open group's rate. The rest is offset as its people age."""
    return deaths / jnp.where(exposure > 0, deaths + AGEING * exposure, 1)


def by_law(edges: Edges, deaths: ByAge, exposed: Marks, is_open: Marks) -> Marks:
    """The groups after the last that is closed and has enough deaths."""
    enough = (jnp.cumsum(deaths[::-1])[::-1] >= _ENOUGH_DEATHS) & (edges[:-1] < FEW_LEFT)
    usable = exposed & ~is_open & (enough | (edges[:-1] < OLD))
    return jnp.cumsum(usable[::-1])[::-1] == 0


def open_rates(rates: Float[Array, "... ages"], edges: Edges) -> Float[Array, "... ages"]:
    """Those of an open group from each age."""

    def expectancies(rates: ByAge) -> ByAge:
        _, dying, lived = within_groups(rates, jnp.asarray(edges), jnp.array(0.5), edges[1:] == edges[-1], False)
        return from_the_end(lived, 1 - dying)

    return 1 / jnp.vectorize(expectancies, signature="(n)->(n)")(rates)


def continued(rates: ByAge, edges: Edges, by_law: Marks) -> ByAge:
    ages, last = jnp.asarray(edges[:-1] + edges[1:], rates.dtype) / 2, jnp.sum(~by_law) - 1
    earlier = jnp.argmax(ages >= ages[last] - SPAN_OF_SLOPE)
    return jnp.where(
        by_law, kannisto_onward(rates[earlier], rates[last], ages[last] - ages[earlier], ages - ages[last]), rates
    )


def closed(rates: ByAge, edges: Edges, by_law: Marks, is_open: Marks, deaths: ByAge, exposure: ByAge) -> ByAge:
    """The rates `continued` by the law, at the level that gives the deaths which were seen there."""

    def match(rates: ByAge, _: None) -> tuple[ByAge, None]:
        expected = jnp.sum(by_law * exposure * jnp.where(is_open, open_rates(rates, edges), rates))
        factor = (jnp.sum(by_law * deaths) + _PRIOR_DEATHS) / (expected + _PRIOR_DEATHS)
        return jnp.where(by_law, factor * rates, rates), None

    return jax.lax.scan(match, continued(rates, edges, by_law), length=_MATCHINGS)[0]
