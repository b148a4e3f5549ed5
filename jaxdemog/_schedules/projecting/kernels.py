"""A projection's central path, its draws and its derivatives.

Each kernel but the first takes some areas that people move between, or one population as an area by itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...projection._momentum import momentum_of
from ...projection._people import Ages
from ...projection._steps import stationary_in
from ..outcome import Codes, Outcome, Status, worst
from .assumptions import Assumptions, by_single_age, first_step, life_expectancy
from .carrying import Columns, carried
from .moves import Moves
from .scenarios import Scenario, solved, with_net_migrants, with_scenario, with_tfr
from .shocks import Noise, Uncertainty, drawn_year, futures_of
from .summaries import gathered, stocks

_NOT_THERE = 1e-3  # the share of a year's emigrants that may be lacking, as rounding at the oldest ages makes them


class Aim(NamedTuple):
    """The last value of a column is to be brought to a target by one level, in all years, of what is `adjusted`."""

    column: str
    adjusted: str  # "tfr" or "net_migrants"


def _central(areas: Assumptions, moves: Moves | None, shown: int) -> Columns:
    return {name: values[..., 0] for name, values in carried(areas, moves, lambda some: stocks(some, shown)).items()}


def _alone(assumed: Assumptions, shown: int) -> Columns:
    columns = _central(jax.tree.map(lambda values: values[None], assumed), None, shown)
    return {name: values[0] for name, values in columns.items()}


def prepared(
    given: Assumptions, scenario: Scenario | None, target: Float[Array, ""] | None, ages: Ages, aim: Aim | None
) -> tuple[Assumptions, Codes]:
    """One population's assumptions, from some whose people and migrants are in groups, and their status in each year."""
    assumed = given._replace(people=by_single_age(given.people, ages, given, smoothly=True))
    if (migration := given.migration) is not None and migration.by_age.shape[-1] != ages.followed:
        by_year = jax.vmap(lambda counts: by_single_age(counts, ages, given, smoothly=False))(migration.by_age)
        assumed = assumed._replace(migration=migration._replace(by_age=by_year))
    if scenario is not None:
        assumed = with_scenario(assumed, scenario)
    if aim is not None and target is not None:
        assumed = _aimed(assumed, aim, target, ages.shown)
    return assumed, worst({Status.UNREACHABLE: _are_known(given) & ~_are_known(assumed)})


def _are_known(assumed: Assumptions) -> Array:
    totals = 0 if assumed.migration is None else jnp.sum(assumed.migration.totals, axis=1)
    return jnp.isfinite(assumed.tfr + jnp.sum(assumed.mortality, axis=(1, 2)) + totals)


def _aimed(assumed: Assumptions, aim: Aim, target: Float[Array, ""], shown: int) -> Assumptions:
    of_births = aim.adjusted == "tfr"

    def at(level: Array) -> Assumptions:
        return with_tfr(assumed, level[None]) if of_births else with_net_migrants(assumed, level[None])

    unit = jnp.where(target == 0, jnp.sum(assumed.people) / 100, abs(target))
    level, found = solved(
        lambda level: (_alone(at(level), shown)[aim.column][-1] - target) / unit,
        assumed.tfr.mean() * of_births,
        0.0 if of_births else -np.inf,
    )
    aimed, known = at(level), jnp.where(found | jnp.isnan(target), 1, np.nan)
    aimed = jax.tree.map(lambda new, old: jnp.where(jnp.isnan(target), old, new), aimed, assumed)
    return aimed._replace(fertility=aimed.fertility * known)


def central(areas: Assumptions, moves: Moves | None, shown: int, wanted: tuple[str, ...]) -> Outcome:
    """The `wanted` columns, and for each year whether people who are to leave are there."""
    columns = dict(_central(areas, moves, shown))
    e0 = life_expectancy(areas.mortality)
    columns |= {"tfr": areas.tfr, "e0_women": e0[..., 0], "e0_men": e0[..., -1] * (1 if e0.shape[-1] > 1 else np.nan)}
    columns["migrants_by_age"] = gathered(columns["all_migrants"][..., None], shown)[..., 0]
    columns["momentum"] = jax.vmap(_momentum)(areas)[:, None]
    lacking = columns["not_there"] > _NOT_THERE * columns["leaving"]
    return Outcome({name: columns[name] for name in wanted}, worst({Status.IMPOSSIBLE: lacking}))


def _momentum(assumed: Assumptions) -> Float[Array, ""]:
    step = first_step(assumed, 0)
    return momentum_of(jnp.asarray(assumed.people)[0, :, None], step, stationary_in(step, np.ones((1, 1))))


def drawn(
    areas: Assumptions,
    moves: Moves | None,
    uncertain: Uncertainty,
    noise: Noise,
    shown: int,
    wanted: tuple[str, ...],
    draws: int,
) -> Columns:
    """In float32, whose rounding is as nothing beside the chance in the draws."""
    areas, moves, uncertain = jax.tree.map(
        lambda values: jnp.float32(values) if values.dtype.kind == "f" else values, (areas, moves, uncertain)
    )
    futures = jax.vmap(futures_of, (0, None))(uncertain, noise)
    columns = carried(areas, moves, lambda some: stocks(some, shown), draws, futures, drawn_year)
    return {name: columns[name] for name in wanted}


def derivatives(
    assumed: Assumptions, shown: int, result: str | Callable[[Columns], Array]
) -> tuple[Array, Columns, Columns]:
    """A result of one population, and by year, sex and age each assumption and the derivative by it."""
    migration, fertility = assumed.migration, jnp.mean(assumed.fertility, axis=1, keepdims=True)
    assert migration is not None

    def of(parts: Columns) -> tuple[Array, Array]:
        births, migrants = (
            assumed.fertility + (parts["fertility"] - fertility),
            migration._replace(by_age=parts["migration"]),
        )
        columns = _alone(
            Assumptions(parts["population"][0], births, parts["mortality"], assumed.sex_ratio, migrants), shown
        )
        return columns[result][-1] if isinstance(result, str) else result(columns), columns["all_migrants"]

    parts = {"population": assumed.people[None], "fertility": fertility, "mortality": assumed.mortality}
    (value, migrants), slopes = jax.value_and_grad(of, has_aux=True)(parts | {"migration": migration.by_age})
    return value, parts | {"migration": migrants}, slopes
