"""The cohort-component method, for some areas and all their draws at once.

The arithmetic is that of `project` with one living state. The draws run along the last axis, so that they fill the
processor's vectors, and a year's rates are drawn only when it comes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._core.products import dot
from .assumptions import Assumptions, Migration
from .moves import Moves
from .summaries import Columns, People, gathered, stocks


class Year(NamedTuple):
    """One area's rates in one year. What is not drawn has a last axis of length 1."""

    fertility: Float[Array, "2 mothers #draws"]
    mortality: Float[Array, "sexes ages #draws"]
    per_head: Float[Array, " #draws"] | None

    @classmethod
    def of(cls, assumed: Assumptions, year: Int[Array, ""]) -> "Year":
        per_head = assumed.migration and assumed.migration.per_head
        rates = cls(assumed.fertility, assumed.mortality, per_head)  # pyright: ignore[reportArgumentType]
        return jax.tree.map(lambda by_year: by_year[year][..., None], rates)


def _sum(people: Float[Array, "... draws"]) -> Float[Array, " draws"]:
    """As a product, which is several times as fast on a CPU."""
    cells = people.reshape(-1, people.shape[-1])
    return dot(np.ones(len(cells), cells.dtype), cells)


def _net_migrants(people: People, migration: Migration, per_head: Array, base: Array, year: Int[Array, ""]) -> People:
    by_age, totals, _, pattern, schedule = map(jnp.asarray, migration)
    weights = jnp.stack(jnp.broadcast_arrays(1, schedule, pattern), axis=1)
    heads, mobile, patterned = dot(weights, people).swapaxes(0, 1)
    per_head = (per_head * jnp.minimum(heads.sum(0), base) - patterned.sum(0)) / jnp.maximum(heads.sum(0), 1e-9)
    # Where nobody lives, the migrants' ages are those of the schedule itself.
    empty = mobile <= 0
    each = (totals[year][:, None] + per_head * heads) / jnp.where(empty, schedule.sum(), mobile)
    spread = each[:, None] * schedule[:, None] * (people + empty[:, None])
    return by_age[year][..., None] + pattern[..., None] * people + spread


def _at_most_all(migrants: Array | int, people: People) -> People:
    """Not `maximum`, which would halve the derivatives at an age that has nobody."""
    return jnp.where(migrants < -people, -people, migrants)


def _births(women: Float[Array, "ages draws"], surviving: Array, fertility: Array) -> Float[Array, " draws"]:
    mothers = fertility.shape[1] - 1
    early, late = surviving[:mothers], surviving[1 : mothers + 1]
    return _sum(women[:mothers] * (fertility[1, :-1] * (1 + early) + fertility[0, 1:] * early * (1 + late))) / 4


def _one_year(people: People, rates: Year, assumed: Assumptions, year: Int[Array, ""]) -> tuple[People, Columns]:
    """Half of the migrants come at each end of the year, and no more leave an age than there are."""
    half = 0
    if assumed.migration is not None and rates.per_head is not None:
        half = _net_migrants(people, assumed.migration, rates.per_head, jnp.sum(assumed.people), year) / 2
    # Without the barriers XLA would work these out again for each use.
    half, surviving = jax.lax.optimization_barrier((half, jnp.exp(-rates.mortality / 2)))
    early = _at_most_all(half, people)
    starting = jax.lax.optimization_barrier(people + early)
    births, ratio = _births(starting[0], surviving[0], rates.fertility), jnp.asarray(assumed.sex_ratio)[year]
    babies = (jnp.stack([1, ratio]) / (1 + ratio))[: len(people), None] * births

    age, middle = np.arange(people.shape[1])[:, None], starting * surviving
    younger = jnp.where(age == 0, babies[:, None], jnp.pad(middle[:, :-1], ((0, 0), (1, 0), (0, 0))))
    birthdays = younger + jnp.where(age == age[-1], middle[:, -1:], 0)
    late = _at_most_all(half, birthdays * surviving)
    flows = {
        "births": births,
        "deaths": _sum((starting + birthdays) * (1 - surviving)),
        "net_migrants": _sum(early + late),
        "all_migrants": early + late,
        "migrants_by_age": gathered(early + late, assumed.open_age),
        "leaving": _sum(jnp.maximum(-2 * half, 0 * people)),
        "not_there": _sum(early + late - 2 * half),
    }
    return birthdays * surviving + late, flows


def carried(
    areas: Assumptions,
    moves: Moves | None,
    draws: int = 1,
    futures: PyTree = None,
    drawn: Callable[[Year, PyTree, Int[Array, ""]], Year] = lambda rates, futures, year: rates,
) -> dict[str, Float[Array, "areas years ... draws"]]:
    """The stocks at the start of each year and at the end of the last, and the flows in each.

    The `areas` and their `futures` have a first axis over the areas. What a caller does not keep costs nothing.
    """

    def in_one_area(people: People, assumed: Assumptions, future: PyTree, year: Array) -> tuple[People, Columns]:
        return _one_year(people, drawn(Year.of(assumed, year), future, year), assumed, year)

    def go_on(people: Array, year: Int[Array, ""]) -> tuple[Array, tuple[Columns, Columns]]:
        at_start, early, late = jax.vmap(stocks)(people, areas.open_age), {}, {}
        if moves is not None:
            people, early = moves.half_year(people, year)
        people, flows = jax.vmap(in_one_area, (0, 0, 0, None))(people, areas, futures, year)
        if moves is not None:
            people, late = moves.half_year(people, year)
        return people, (at_start, dict(flows) | {name: early[name] + late[name] for name in early})

    # One year more than is needed gives the last stocks with no second copy of their code.
    years, base = areas.sex_ratio.shape[1], jnp.repeat(jnp.asarray(areas.people)[..., None], draws, axis=-1)
    at_starts, flows = jax.lax.scan(go_on, base, jnp.minimum(jnp.arange(years + 1), years - 1))[1]
    columns = dict(at_starts) | {name: values[:-1] for name, values in flows.items()}
    return {name: values.swapaxes(0, 1) for name, values in columns.items()}
