"""Two other answers to the conflict between the sexes, from Karmel's contribution to the discussion of Pollard (1948).

The equations' numbers here are Karmel's.
"""

from typing import NamedTuple, Self, Unpack

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._core.compiling import compiled
from .._core.errors import InputError
from ..forces._base import Clocks
from ..forces._force import Constant, Force, as_force
from . import _roots
from ._maternity import checked, from_points
from ._rates import OneSex, Value, checked_ratio, summarise
from ._sources import Mixture, Mortality, Settings, measure

Couples = Float[Array, "*batch wives husbands"]


class _Averaged(Force):
    """The fertility of men and women together, where `male_share` of those of each age are men."""

    male_share: Force
    men: Force
    women: Force

    @property
    def clocks(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(clock for force in self._inner for clock in force.clocks))

    def on(self, clock: str) -> Self:
        return self._evolve(male_share=self.male_share.on(clock), men=self.men.on(clock), women=self.women.on(clock))

    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        share = self.male_share._rate(clocks)
        # A share above 1 then counts as a negative force.
        return jnp.where(share > 1, -1, share * self.men._rate(clocks) + (1 - share) * self.women._rate(clocks))


def pooled(
    male_fertility: Force,
    male_mortality: Mortality,
    female_fertility: Force,
    female_mortality: Mortality,
    *,
    sex_ratio: ArrayLike,
    male_share: Force | float | None = None,
    **settings: Unpack[Settings],
) -> OneSex:
    """Kuczynski's measures of the two sexes pooled, each birth counting half for each parent (6).

    Each fertility counts children of both sexes. The result depends on `male_share`, the share of men among the people
    of each age, which is that of the two life tables unless given.
    """
    ratio = checked("sex_ratio", checked_ratio(sex_ratio))
    men, women = as_force(male_fertility, "`male_fertility`"), as_force(female_fertility, "`female_fertility`")
    if male_share is not None:
        men = women = _Averaged(as_force(male_share, "`male_share`"), men, women)
    boys, girls = Constant(ratio / (1 + ratio) / 2), Constant(1 / (1 + ratio) / 2)
    both = Mixture(((men * boys, male_mortality), (women * girls, female_mortality)))
    return measure(summarise, [(both, None)], settings)


class Dominance(NamedTuple):
    """The stable population of Karmel's model."""

    rate: Value  # (24)
    rate_quadratic: Value  # (30)
    rate_linear: Value  # (31)
    reproduction_rate: Value  # H0 (26)
    female_progeny: Value  # the daughters of a generation of women (32)
    male_progeny: Value  # the sons of a generation of men (33)
    couples: Couples  # for each girl born in a year (35)
    status: Int[Array, "*batch"]


def _tables(**tables: ArrayLike) -> list[Array]:
    limits = {"dominance": 1.0}
    arrays = [checked(name, table, at_most=limits.get(name, jnp.inf)) for name, table in tables.items()]
    try:
        return list(jnp.broadcast_arrays(*arrays))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in zip(tables, arrays, strict=True))
        raise InputError(f"These must fit one table of wives' by husbands' ages: {shapes}.") from None


def compromise_marriages(male: ArrayLike, female: ArrayLike, dominance: ArrayLike, *, sex_ratio: ArrayLike) -> Couples:
    """Karmel's marriages for each girl born (19), from those that a boy and a girl would make if their sex had its way.

    `dominance` is λ, from 0 when the women have their way to 1 when the men do.
    """
    ratio = checked("sex_ratio", checked_ratio(sex_ratio))
    male, female, weight, ratio = _tables(
        male=male, female=female, dominance=dominance, sex_ratio=ratio[..., None, None] if ratio.ndim else ratio
    )
    both = (male > 0) & (female > 0)
    mean = jnp.where(both, ratio * male, 1) ** weight * jnp.where(both, female, 1) ** (1 - weight)
    return jnp.where(both, mean, jnp.where(weight == 1, ratio * male, jnp.where(weight == 0, female, 0)))


def dominance_model(
    couples: ArrayLike,
    daughters: Force | ArrayLike,
    wife_ages: ArrayLike,
    husband_ages: ArrayLike,
    dominance: ArrayLike,
) -> Dominance:
    """Karmel's model, in which marriages follow a geometric mean of the numbers of men and of women (21).

    `couples` are the years lived together by each pair of ages, for each girl born in a stationary population.
    `daughters` is the couples' rate of bearing girls: a table, or a force that reads `age` and `husband_age`.
    `dominance` is λ, from 0 when the women have their way to 1 when the men do. It may be a table too.
    """
    wives, husbands = (
        checked("wife_ages", wife_ages, positive=True),
        checked("husband_ages", husband_ages, positive=True),
    )
    if wives.ndim != 1 or husbands.ndim != 1:
        raise InputError("`wife_ages` and `husband_ages` must each be a list of ages.")
    wives, husbands = jnp.meshgrid(wives, husbands, indexing="ij")
    if isinstance(daughters, Force):
        daughters = daughters(age=wives, husband_age=husbands)
    return _dominance(
        *_tables(couples=couples, daughters=daughters, dominance=dominance, wife_ages=wives, husband_ages=husbands)
    )


@compiled
def _dominance(couples: Couples, daughters: Couples, weight: Couples, x: Couples, y: Couples) -> Dominance:
    # With this mean of the parents' ages, Karmel's equation is Lotka's.
    births, age = couples * daughters, (1 - weight) * x + weight * y
    maternity = from_points(*(table.reshape(*table.shape[:-2], -1) for table in (age, births)))
    (rate, status), moments = _roots.exact([maternity]), maternity._moments()
    r = rate[..., None, None]
    return Dominance(
        rate,
        _roots.quadratic([moments]),
        jnp.log(moments.total) / moments.mean,
        moments.total,
        jnp.sum(births * jnp.exp(-r * (y - x) * weight), (-2, -1)),
        jnp.sum(births * jnp.exp(r * (y - x) * (1 - weight)), (-2, -1)),
        couples * jnp.exp(-r * age),
        status,
    )
