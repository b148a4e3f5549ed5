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
from ..outcome import Codes, Outcome, Status, worst
from .assumptions import Assumptions, first_step, life_expectancy, spread_open_group, stationary
from .carrying import carried
from .moves import Moves
from .scenarios import RANGES, Scenario, solved, with_net_migrants, with_scenario, with_tfr
from .shocks import Noise, Uncertainty, drawn_year, futures_of
from .summaries import Columns

_NOT_THERE = 1e-3  # the share of a year's emigrants that may be lacking, as rounding at the oldest ages makes them


class Aim(NamedTuple):
    """The last value of a column is to be brought to a target by one level, in all years, of what is `adjusted`."""

    column: str
    adjusted: str  # "tfr" or "net_migrants"


def _central(areas: Assumptions, moves: Moves | None) -> dict[str, Array]:
    return {name: values[..., 0] for name, values in carried(areas, moves).items()}


def alone(assumed: Assumptions) -> Columns:
    """The central path of one population."""
    return {
        name: values[0] for name, values in _central(jax.tree.map(lambda values: values[None], assumed), None).items()
    }


def prepared(
    given: Assumptions, scenario: Scenario | None, target: Float[Array, ""] | None, aim: Aim | None
) -> tuple[Assumptions, Codes]:
    """One population's assumptions, from some whose open group is still whole, and their status in each year."""
    assumed = given._replace(people=spread_open_group(given.people, given))
    if (migration := given.migration) is not None:
        assumed = assumed._replace(migration=migration._replace(by_age=spread_open_group(migration.by_age, given)))
    if scenario is not None:
        assumed = with_scenario(assumed, scenario)
    if aim is not None and target is not None:
        assumed = _aimed(assumed, aim, target)
    return assumed, worst({Status.UNREACHABLE: _are_known(given) & ~_are_known(assumed)})


def _are_known(assumed: Assumptions) -> Array:
    totals = 0 if assumed.migration is None else jnp.sum(assumed.migration.totals, axis=1)
    return jnp.isfinite(assumed.tfr + jnp.sum(assumed.mortality, axis=(1, 2)) + totals)


def _aimed(assumed: Assumptions, aim: Aim, target: Float[Array, ""]) -> Assumptions:
    of_births = aim.adjusted == "tfr"

    def at(level: Array) -> Assumptions:
        return with_tfr(assumed, level[None]) if of_births else with_net_migrants(assumed, level[None])

    unit = jnp.where(target == 0, jnp.sum(assumed.people) / 100, abs(target))
    level, found = solved(
        lambda level: (alone(at(level))[aim.column][-1] - target) / unit,
        assumed.tfr.mean() * of_births,
        RANGES[aim.adjusted],
    )
    aimed, known = at(level), jnp.where(found | jnp.isnan(target), 1, np.nan)
    aimed = jax.tree.map(lambda new, old: jnp.where(jnp.isnan(target), old, new), aimed, assumed)
    return aimed._replace(fertility=aimed.fertility * known)


def central(areas: Assumptions, moves: Moves | None, wanted: tuple[str, ...]) -> Outcome:
    """The `wanted` columns, and for each year whether people who are to leave are there."""
    columns = _central(areas, moves)
    e0 = life_expectancy(areas.mortality)
    columns |= {"tfr": areas.tfr, "e0_women": e0[..., 0], "e0_men": e0[..., -1] * (1 if e0.shape[-1] > 1 else np.nan)}
    columns["momentum"] = jax.vmap(_momentum)(areas)[:, None]
    lacking = columns["not_there"] > _NOT_THERE * columns["leaving"]
    return Outcome({name: columns[name] for name in wanted}, worst({Status.IMPOSSIBLE: lacking}))


def _momentum(assumed: Assumptions) -> Float[Array, ""]:
    return momentum_of(jnp.asarray(assumed.people)[0, :, None], first_step(assumed, 0), stationary(assumed, 0))


def drawn(
    areas: Assumptions,
    moves: Moves | None,
    uncertain: Uncertainty,
    noise: Noise,
    wanted: tuple[str, ...],
    draws: int,
) -> Columns:
    """In float32, whose rounding is as nothing beside the chance in the draws."""
    areas, moves, uncertain = jax.tree.map(
        lambda values: jnp.float32(values) if values.dtype.kind == "f" else values, (areas, moves, uncertain)
    )
    futures = jax.vmap(futures_of, (0, None))(uncertain, noise)
    columns = carried(areas, moves, draws, futures, drawn_year)
    return {name: columns[name] for name in wanted}


def derivatives(assumed: Assumptions, result: str | Callable[[Columns], Array]) -> tuple[Array, Columns, Columns]:
    """A result of one population, and by year, sex and age each assumption and the derivative by it."""
    migration, fertility = assumed.migration, jnp.mean(assumed.fertility, axis=1, keepdims=True)
    assert migration is not None

    def of(parts: Columns) -> tuple[Array, Array]:
        births = assumed.fertility + (parts["fertility"] - fertility)
        changed = assumed._replace(people=parts["population"][0], fertility=births, mortality=parts["mortality"])
        columns = alone(changed._replace(migration=migration._replace(by_age=parts["migration"])))
        return columns[result][-1] if isinstance(result, str) else result(columns), columns["all_migrants"]

    parts = {"population": assumed.people[None], "fertility": fertility, "mortality": assumed.mortality}
    (value, migrants), slopes = jax.value_and_grad(of, has_aux=True)(parts | {"migration": migration.by_age})
    return value, parts | {"migration": migrants}, slopes
