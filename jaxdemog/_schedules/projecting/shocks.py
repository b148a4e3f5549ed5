"""How the draws of a projection's rates differ from their central path.

The random numbers are made once, for all populations. Where populations must have shocks of their own, each takes the
draws in an `order` of its own. The draws come in opposite pairs, so two orders are uncorrelated.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._core.products import dot
from ...forces._endings import continued
from ...forces._force import Force
from ..future import draws
from ..future.recipes import RECIPES, basis_on
from ..grid import Cells
from .carrying import Year

_Number = Float[Array | np.ndarray, ""]
_Steps = Int[Array | np.ndarray, " years"]  # the step of a forecast that each year of the projection is in
_Order = Int[Array | np.ndarray, " draws"]

_MOST_PER_HEAD = 0.15  # by which a year's net migration may differ from the central, so that no draw empties a country


class Streams(NamedTuple):
    """The random numbers of one kind of event."""

    of_sexes: draws.Noise  # with a first axis over the sexes
    of_unit: Float[Array | np.ndarray, "steps+1 2 knots draws"]  # which the sexes share
    of_pool: Float[Array | np.ndarray, "steps+1 2 knots draws"]


class Shocks(eqx.Module):
    """Those of fertility or mortality. Every array has a first axis over the sexes."""

    @abc.abstractmethod
    def drawn(self, streams: Streams | None) -> PyTree:
        """What `rates` needs."""

    @abc.abstractmethod
    def rates(self, central: Float[Array, "sexes *halves ages 1"], drawn: PyTree, year: Array) -> Array:
        """With the draws along the last axis."""


class OfOutlook(Shocks):
    """Those of the default forecast."""

    outlook: draws.Outlook
    step: _Steps
    within_unit: _Number
    within_pool: _Number
    order: _Order
    frame: draws.Frame = eqx.field(static=True)
    scale: Float[Array | np.ndarray, "years ages"] | None = None  # which makes their size that of a table's limits

    def drawn(self, streams: Streams | None) -> Float[Array, "sexes steps knots draws"]:
        assert streams is not None

        def of_sex(shocks: OfOutlook, noise: draws.Noise) -> Array:
            within_unit, within_pool = shocks.within_unit, shocks.within_pool
            future = jnp.sqrt(1 - within_unit) * noise.future + jnp.sqrt(within_unit - within_pool) * streams.of_unit
            future = future[..., shocks.order] + jnp.sqrt(within_pool) * streams.of_pool
            noise = noise._replace(of_estimates=noise.of_estimates[..., shocks.order], future=future)
            return draws.errors(shocks.outlook, noise, self.frame)

        return jax.vmap(of_sex)(self, streams.of_sexes)

    def rates(self, central: Array, drawn: Float[Array, "sexes steps knots draws"], year: Array) -> Array:
        basis = basis_on(RECIPES[self.frame.kind].knots, np.arange(central.shape[-2] + 1.0)).astype(np.float32)

        def of_sex(shocks: OfOutlook, basis: Array, rates: Array, errors: Array) -> Array:
            logs = dot(basis, errors[shocks.step[year]])
            return rates * jnp.exp(logs if shocks.scale is None else logs * shocks.scale[year][:, None])

        # With one basis for both sexes, XLA would put them on the last axis, and then have to move them.
        return jax.vmap(of_sex)(self, jnp.stack([basis] * len(central)), central, drawn)


class OfForce(Shocks):
    """Those of a `Forecast`. Its draws share most of their parameters."""

    space: PyTree  # whose `model` makes a force of the others
    parameters: Float[Array | np.ndarray, "draws parameters"]
    start: _Number

    def drawn(self, streams: Streams | None) -> None:
        return None

    def rates(self, central: Array, drawn: None, year: Array) -> Array:
        def of_sex(shocks: OfForce) -> Array:
            def of_draw(parameters: Array) -> Array:
                force = shocks.space.model(parameters)
                return level_rates(force, shocks.start + year, central.shape[1:-1])

            return jax.vmap(of_draw, out_axes=-1)(jnp.asarray(shocks.parameters))

        return jax.vmap(of_sex)(self).astype(central.dtype)


def level_rates(force: Force, year: Cells, shape: tuple[int, ...]) -> Float[Array, "*halves ages"]:
    """Those of a calendar year: mortality in the middle of each age, or fertility in the middles of its halves."""
    ages = np.arange(shape[-1]) + (0.5 if len(shape) == 1 else np.array([[0.25], [0.75]]))
    whole = continued(force, of_death=True) if len(shape) == 1 else force
    return jnp.broadcast_to(whole._rate({"age": jnp.asarray(ages), "year": jnp.full(ages.shape, year + 0.5)}), shape)


def rates_of_force(space: PyTree, parameters: Array, years: Float[Array, " years"], shape: tuple[int, ...]) -> Array:
    """In each of some years, for one draw of a `Forecast`."""
    return jax.vmap(lambda year: level_rates(space.model(parameters), year, shape))(years)


class OfMigration(NamedTuple):
    size: Float[Array | np.ndarray, " years"]
    step: _Steps
    within_pool: _Number
    order: _Order

    def drawn(self, paths: Float[Array, "2 steps draws"]) -> Float[Array, "years draws"]:
        errors = jnp.sqrt(1 - self.within_pool) * paths[0][:, self.order] + jnp.sqrt(self.within_pool) * paths[1]
        return jnp.clip(self.size[:, None] * errors[self.step], -_MOST_PER_HEAD, _MOST_PER_HEAD)


class Uncertainty(NamedTuple):
    """One population's. A component that is taken as known has None."""

    fertility: Shocks | None
    mortality: Shocks | None
    migration: OfMigration | None
    varies: Float[Array | np.ndarray, "years 4"]  # 1 or 0, for fertility, each sex's mortality, and migration


class Noise(NamedTuple):
    fertility: Streams | None
    mortality: Streams | None
    migration: Float[Array | np.ndarray, "2 steps draws"] | None  # paths of size 1: a population's, and a pool's


def futures_of(uncertain: Uncertainty, noise: Noise) -> PyTree:
    """All that is drawn before the first year."""
    parts: PyTree = uncertain.fertility, uncertain.mortality, uncertain.migration
    return uncertain, [part and part.drawn(some) for part, some in zip(parts, noise, strict=True)]


def drawn_year(central: Year, futures: PyTree, year: Int[Array, ""]) -> Year:
    (fertility, mortality, migration, varies), drawn = futures
    rates, varies = central, varies[year] > 0
    if fertility is not None:
        some = fertility.rates(central.fertility[None], drawn[0], year)[0]
        rates = rates._replace(fertility=jnp.where(varies[0], some, central.fertility))
    if mortality is not None:
        some = mortality.rates(central.mortality, drawn[1], year)
        rates = rates._replace(mortality=jnp.where(varies[1 : 1 + len(some), None, None], some, central.mortality))
    if migration is not None:
        rates = rates._replace(per_head=central.per_head + varies[3] * drawn[2][year])
    return rates
