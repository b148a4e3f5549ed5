"""One population's projection, from rates that are level within each age group and period."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import models
from ...forces._force import Force
from ...forces._general import Piecewise
from ...forces._surfaces import PiecewiseSurface
from ...projection import momentum, project
from ..outcome import Codes, Outcome, Status, worst

SUMMARY = "population", "women", "men", "births", "deaths", "under_15", "from_65", "momentum"
_CHILDHOOD, _OLD_AGE = 15, 65


class Axes(NamedTuple):
    """Of a table of rates. Years are counted from the base."""

    ages: tuple[float, ...]
    periods: tuple[float, ...]


class Rates(NamedTuple):
    values: Float[Array | np.ndarray, "ages periods"]
    status: Codes  # in each year of the projection


class Settings(NamedTuple):
    years: int
    ages: tuple[float, ...]  # where the groups of the people and the migrants begin
    axes: tuple[Axes, ...]  # of each table of rates
    by_age: bool


def _force(rates: Rates, axes: Axes) -> Force:
    if len(axes.periods) == 2:
        return Piecewise(np.array(axes.ages), rates.values[:, 0])
    return PiecewiseSurface(np.array(axes.ages), np.array(axes.periods), rates.values)


def projected(
    people: Float[Array, "sexes ages"],
    migrants: Float[Array, "sexes years ages"] | None,
    rates: tuple[Rates, ...],
    sex_ratio: Float[Array, ""],
    settings: Settings,
) -> Outcome:
    """The `rates` are of fertility, and of each sex's mortality. A year has the worst status of all up to it."""
    fertility, *mortality = map(_force, rates, settings.axes)
    model, ages = models.age(fertility, mortality[0], parities=1), np.array(settings.ages)
    of_women, *of_men = [None] * len(people) if migrants is None else migrants
    men = {"men": people[1], "male_model": mortality[1], "male_migration": of_men[0]} if of_men else {}
    result = project(
        model, people[0], settings.years, sex_ratio=sex_ratio, start=0.0, ages=ages, migration=of_women, **men
    )
    counts = jnp.stack([result.women] if result.men is None else [result.women, result.men], axis=1)

    tests = {Status.IMPOSSIBLE: jnp.any(counts < 0, axis=(1, 2)), Status.NOT_IDENTIFIED: jnp.isnan(result.total)}
    inherited = (jnp.append(table.status, table.status[-1]) for table in rates)
    status = jax.lax.cummax(jnp.asarray(worst(tests, *inherited)))
    if settings.by_age:
        return Outcome({"count": counts}, status)
    by_age, unknown = counts.sum(1), jnp.full(settings.years + 1, jnp.nan)
    columns = {
        "population": result.total,
        "women": result.women.sum(1),
        "men": unknown if result.men is None else result.men.sum(1),
        "births": jnp.append(result.births, jnp.nan),
        "deaths": jnp.append(result.deaths, jnp.nan),
        "under_15": by_age[:, :_CHILDHOOD].sum(1) / result.total if by_age.shape[1] > _CHILDHOOD else unknown,
        "from_65": by_age[:, _OLD_AGE:].sum(1) / result.total if by_age.shape[1] > _OLD_AGE else unknown,
        "momentum": unknown.at[0].set(momentum(model, people[0], start=0.0, ages=ages)),
    }
    return Outcome(columns, status)
