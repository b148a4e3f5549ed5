"""Measures of a whole population: crude rates and replacement indices (Pollard 1948, §1), and the stable population."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.arrays import Numbers, as_numbers
from .._core.compiling import compiled
from .._core.components import batch_shape, over_batch
from .._core.errors import InputError, remarks_once
from .._core.products import dot
from .._solvers.problem import Clockwork, Start, check_keywords, remark_on_tables
from ..forces._force import Force, as_force
from ..measures._states import ratio
from ..models._model import Model
from ._maternity import check_groups, checked, checked_edges, common_shape
from ._panels import OLDEST, TAIL_YEARS, Panels, roughness
from ._rates import checked_ratio
from ._sources import as_one_model
from ._status import Status, first_of, refined, tolerance, void

_FIVE_YEARS = (*range(0, 101, 5), np.inf)


class StablePopulation(NamedTuple):
    """The share of the population in each age group, and its births and deaths per person per year."""

    distribution: Float[Array, "... groups"]
    birth_rate: Float[Array, "*batch"]
    death_rate: Float[Array, "*batch"]


def crude_rate(
    force: Force, edges: ArrayLike, population: ArrayLike, *, total: ArrayLike | None = None
) -> Float[Array, "*batch"]:
    """The events in a year per head of a `population` in age groups (§1.1). A standard one gives the standardised rate.

    `total` is the number of heads, if it includes others than those at risk, such as the men in a birth rate.
    """
    force, edges, population = as_force(force), checked_edges(edges), checked("population", population)
    check_groups("population", population, len(edges) - 1)
    shape = (*common_shape(batch_shape(force), population.shape[:-1]), len(edges) - 1)
    rates = jnp.broadcast_to(force.integral(edges[:-1], edges[1:]), shape) / jnp.broadcast_to(np.diff(edges), shape)
    heads = population.sum(-1) if total is None else checked("total", total, positive=True)
    return ratio(*jnp.broadcast_arrays(jnp.sum(rates * jnp.broadcast_to(population, shape), -1), heads))


@remarks_once()
def replacement_index(
    children: ArrayLike,
    women: ArrayLike,
    life_table: Force | ArrayLike,
    *,
    junior: Sequence[float] | None = (0, 5),
    senior: Sequence[float] = (20, 45),
    step: float | None = None,
    **clocks: Unpack[Start],
) -> Float[Array, "*batch"]:
    """Thompson's J (§1.3): girls of the `junior` ages over women of the `senior` ages, relative to the life table.

    The defaults give J1, older groups J3, and `junior=None` J2, for which `children` are the girls born in a year.
    `life_table` is the force of mortality, or the life table's own ratio of the two groups.
    """
    children, women = checked("children", children), checked("women", women)
    if not isinstance(life_table, Force):
        expected = checked("life_table", life_table, positive=True)
    else:
        groups = [] if junior is None else [checked_edges(junior, name="junior")]
        groups.append(checked_edges(senior, name="senior"))
        if any(len(ages) != 2 for ages in groups):
            raise InputError("`junior` and `senior` are each a lower and a higher age, such as (20, 45).")
        lived = [_person_years(life_table, 0.0, ages, step, clocks)[..., 0] for ages in groups]
        expected = ratio(jnp.ones_like(lived[0]) if junior is None else lived[0], lived[-1])
    common_shape(children.shape, women.shape, expected.shape)
    children, women, expected = jnp.broadcast_arrays(children, women, expected)
    return ratio(children, women) / expected


@remarks_once()
def stable_population(
    rate: ArrayLike,
    *mortality: Force | float,
    edges: ArrayLike | Sequence[float] = _FIVE_YEARS,
    sex_ratio: ArrayLike | None = None,
    step: float | None = None,
    **clocks: Unpack[Start],
) -> StablePopulation:
    """The population that grows at `rate` for ever, in which those aged x are as l(x) exp(-rate x) (§2.4).

    Give one force of mortality, or the men's and the women's with a `sex_ratio` at birth (29): the distribution then
    has a row for each. A last edge that is finite is the end of life.
    """
    edges, rate = checked_edges(edges, open_ended=True), as_numbers(rate)
    if len(mortality) != 1 + (sex_ratio is not None):
        raise InputError("Give one force of mortality, or the men's and the women's with a `sex_ratio`.")
    if edges[0] != 0:
        raise InputError(f"`edges` must start at age 0, not {edges[0]:g}, so that the groups hold everyone.")
    lived = [_person_years(force, rate, edges, step, clocks) for force in mortality]
    if sex_ratio is not None:
        boys = checked_ratio(sex_ratio)
        common_shape(lived[0].shape[:-1], lived[1].shape[:-1], boys.shape)
        men, women, boys = jnp.broadcast_arrays(*lived, boys[..., None])
        lived = [men * boys / (1 + boys), women / (1 + boys)]
    people = jnp.stack(lived, -2)
    births = 1 / people.sum((-2, -1))
    shares = people * births[..., None, None]
    deaths = births - jnp.broadcast_to(rate, births.shape)
    return StablePopulation(shares[..., 0, :] if sex_ratio is None else shares, births, deaths)


def _person_years(mortality: Force | float, rate: Numbers, edges: np.ndarray, step: float | None, clocks: Any) -> Array:
    """∫ exp(-rate x) l(x) dx over each age group."""
    check_keywords(clocks, Start)
    lives, clockwork = as_one_model([(1.0, mortality)], clocks)
    remark_on_tables(lives, clockwork, 0.0, edges[np.isfinite(edges)].max())
    return refined(lambda step: _integrate(lives, clockwork, as_numbers(rate), tuple(edges.tolist()), step), step)


@compiled
def _integrate(
    lives: Model, clockwork: Clockwork, rate: Array, edges: tuple[float, ...], step: float | None
) -> tuple[Array, Array]:
    limits, open_ended = np.array(edges), edges[-1] == np.inf
    end = max(OLDEST, edges[-2] + 50) if open_ended else edges[-1]

    def sample(lives: Model) -> tuple[Panels, Array, Array, Array]:
        forces = lives._continued()._forces[1:]
        panels = Panels.lay(forces, clockwork.leads, end, step, also=[*limits, *np.arange(60.0, end, 10)])
        (mortality,) = panels.sample(forces, clockwork.at(panels.ages))
        return panels._replace(knots=None), mortality, *panels.survival(mortality)

    def discount(
        rate: Array, panels: Panels, mortality: Array, alive: Array, alive_error: Array
    ) -> tuple[Array, Array]:
        people = alive * jnp.exp(-rate * panels.ages) * panels.weights
        lived = dot(people.sum(-1), panels.membership(limits))
        error, lost = roughness(people).sum() + jnp.sum(alive_error * people.sum(-1)), False
        if open_ended:
            # Those alive at the end go on dying at the last force. That is exact if it has become constant.
            left = jnp.exp(-jnp.sum(mortality * panels.weights) - rate * end)
            last = mortality[-1, -1]
            level = (last > 0) & (last + rate > 0) & jnp.all(mortality[-1] == last)
            lived = lived.at[-1].add(jnp.where(level, left / jnp.where(level, last + rate, 1), 0))
            lost = ~level & (TAIL_YEARS * left > tolerance() * lived.sum())
        status = first_of(
            (mortality.min() < 0, Status.NEGATIVE),
            (jnp.isnan(rate), Status.NO_FERTILITY),
            (~jnp.isfinite(lived.sum()), Status.NOT_FINITE),
            (lost, Status.CUT_OFF),
            (error > tolerance() * lived.sum(), Status.INACCURATE),
        )
        return lived * void(status), status

    batch = batch_shape(lives)
    shape = common_shape(batch, rate.shape)
    tables = jax.tree.map(lambda v: jnp.broadcast_to(v, shape + v.shape[len(batch) :]), over_batch(sample, lives))
    for _ in shape:
        discount = jax.vmap(discount)
    return discount(jnp.broadcast_to(rate, shape), *tables)
