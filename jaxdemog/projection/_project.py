"""The cohort-component method."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core.arrays import Numbers, Scalar, as_numbers, is_traced
from .._core.compiling import compiled
from .._core.components import Component, over_batch, parameter
from .._core.errors import InputError, SolverError, check_limit, remark, remarks_once
from .._core.products import dot
from .._solvers.problem import remark_on_tables, start_clocks
from ..forces._force import Force, as_force
from ..models._graph import Grouping
from ..models._model import Model, with_names
from ._sexes import Sex
from ._steps import Covariates, People, checked, living, stationary_in

Matrix = Float[np.ndarray, "states states"]

MOST_YEARS = 1500


class Projection(NamedTuple):
    """People at the start of each year, the base first, and what happens during each. A batch's axes come first."""

    years: Float[Array, " years+1"]
    women: Float[Array, "... years+1 ages"]  # by single age; the last is open. With `by`, a last axis is of its groups
    men: Float[Array, "... years+1 ages"] | None
    total: Float[Array, "... years+1"]
    births: Float[Array, "... years"]  # of both sexes
    deaths: Float[Array, "... years"]  # of the sexes that are projected


class ProjectionInputs(Component):
    """All that a projection starts from, as one component, so that any part of it may be a batch."""

    sexes: tuple[Sex, ...]
    sex_ratio: Scalar = parameter(0.0, closed=True)
    start: Scalar = parameter()
    inherit: bool = eqx.field(static=True, default=False)

    def newborn(self, sex: Sex) -> Matrix:
        """The state that a baby of this sex is born into, for each of its mother's."""
        women = self.sexes[0]
        mothers, babies = (
            [one.model._graph.states[i] for i in living(one.model)][: 1 if one.lumped else None] for one in (women, sex)
        )
        if not self.inherit or len(babies) == 1:
            return np.eye(len(babies))[[0] * len(mothers)]
        statuses = [
            [state.name if state.status is None else state.status for state in states] for states in (mothers, babies)
        ]
        if lacking := [status for status in statuses[0] if status not in statuses[1]]:
            raise InputError(f"Boys are to be born into {lacking[0]!r}, but the men's model has no such state. Add it.")
        return np.eye(len(babies))[[statuses[1].index(status) for status in statuses[0]]]


@remarks_once()
def project(
    model: Model,
    women: Numbers | Mapping[Any, Numbers],
    years: int | Sequence[float],
    *,
    sex_ratio: Scalar = 1.05,
    start: float | None = None,
    ages: Numbers | None = None,
    migration: Numbers | Force | Mapping[Any, Numbers | Force] | None = None,
    men: Numbers | Mapping[Any, Numbers] | None = None,
    male_model: Model | Force | float | None = None,
    male_migration: Numbers | Force | Mapping[Any, Numbers | Force] | None = None,
    by: Grouping | None = None,
    inherit: bool | None = None,
    covariates: Covariates | None = None,
) -> Projection:
    """Carry a population forward. Any number in the model, the people or the migrants may be a batch, or be traced.

    Args:
        model: The women's model, whose births are of both sexes. Its forces may read the age, year and cohort.
        women: By age from 0, the last open. A dictionary gives them by state, status or parity. What it leaves
            unsaid is shared out as in the model's own cohort.
        years: How many to project, or the calendar years to report, of which the first is the base's.
        sex_ratio: The boys born for each girl.
        start: The calendar year of the base, if `years` is a number and a force reads the year.
        ages: Where each age group of the people and the migrants begins, if they are not single years.
        migration: Net migrant women in each year, by age or by year and age, or a force of age and year that gives
            them per year of age. Half come at the year's start, and half at its end. It may be a dictionary too.
        men, male_migration: The same for men.
        male_model: The men's force of mortality, or their model if they too move between states.
        by: `"state"`, `"status"` or `"parity"`, to report the women in these groups. Men are too, if their model has
            several living states.
        inherit: Whether babies take their mother's status, as they do her area, and not the model's first.
        covariates: The values of any that the forces read.
    """
    count, first, reported = _years(years, start)
    inputs = inputs_for_women(
        model, women, count, first, sex_ratio, ages, covariates, by is not None, inherit, migration
    )
    if men is not None:
        if male_model is None:
            raise InputError("`men` need a `male_model`: their force of mortality, or a model.")
        of_men = (
            male_model
            if isinstance(male_model, Model)
            else with_names({("alive", "dead"): as_force(male_model, "`male_model`")}, ["male_model"])
        )
        sex = Sex.of(
            checked(of_men, "male_model"),
            men,
            male_migration,
            ("men", "male_migration"),
            ages,
            count,
            by is not None and len(living(of_men)) > 1,
            covariates or {},
        )
        _check_clocks(sex, first, count)
        if sex.ages != inputs.sexes[0].ages:
            raise InputError("`men` and `women` must have the same ages along their last axis.")
        inputs = inputs._evolve(sexes=(*inputs.sexes, sex))
    elif male_model is not None or male_migration is not None:
        raise InputError("There are no `men` for `male_model` or `male_migration`. Give them.")

    result = _project(inputs, count, by)
    if not is_traced(result):
        _check(result, migration is not None or male_migration is not None)
    return result if reported is None else _at(result, reported)


def inputs_for_women(
    model: Model,
    women: Numbers | Mapping[Hashable, Numbers],
    count: int,
    first: float | None,
    sex_ratio: Scalar,
    ages: Numbers | None,
    covariates: Covariates | None,
    by_state: bool = False,
    inherit: bool | None = None,
    migration: Numbers | Force | Mapping[Hashable, Numbers | Force] | None = None,
) -> ProjectionInputs:
    sex = Sex.of(
        checked(model, "model"), women, migration, ("women", "migration"), ages, count, by_state, covariates or {}
    )
    _check_clocks(sex, first, count)
    graph = model._graph
    statuses = {
        graph.states[i].name if graph.states[i].parity is None else graph.states[i].status for i in living(model)
    }
    if inherit is None and len(statuses) > 1 and not sex.lumped:
        remark(
            "babies-state",
            f"All babies start in {graph.states[0].name!r}. For their mother's area, give inherit=True; else False.",
        )
    if any(len(group.states) > 1 for group in sex.base):
        remark(
            "base-states",
            "The base's women of each age are shared among the states as the model's own cohort would be.",
        )
    return ProjectionInputs((sex,), sex_ratio, first or 0.0, bool(inherit) and len(statuses) > 1)


def _years(years: Numbers, start: float | None) -> tuple[int, float | None, np.ndarray | None]:
    """Their number, the first, and the places of those to report."""
    if np.asarray(years).dtype.kind not in "iuf":
        raise InputError(f"`years` must be a number or a list of numbers, but is {years!r}.")
    listed = np.asarray(years, float) if np.ndim(years) else np.array([start or 0, (start or 0) + years], float)
    steps = listed - listed[:1]
    if listed.ndim != 1 or len(listed) < 2 or np.any(steps != steps.round()) or not np.all(np.diff(steps) > 0):
        raise InputError(f"`years` must be a whole number above 0, or increasing calendar years, but is {years!r}.")
    check_limit(
        steps[-1], MOST_YEARS, "The projection", "years", "Give their number, or a list from the base's year on."
    )
    if not np.ndim(years):
        return int(steps[-1]), start, None
    if start not in (None, listed[0]):
        raise InputError("The first of `years` is the base's. Leave out `start`.")
    return int(steps[-1]), listed[0], None if len(steps) > steps[-1] else steps.astype(int)


def _check_clocks(sex: Sex, first: float | None, count: int) -> None:
    dated = "year" in sex.model._timed_clocks or any(
        group.force and "year" in group.force.clocks for group in sex.migrants
    )
    if dated and first is None:
        raise InputError("A force reads the year. Give that of the base as `start`.")
    middles = np.array([0.5, count - 0.5]) + (first or 0)
    clockwork = start_clocks(sex.model, 0.0, 0, {"period": middles, "covariates": dict(sex.covariates)})
    remark_on_tables(sex.model, clockwork, as_numbers(0.0), as_numbers(sex.ages.shown))


@compiled
def _project(inputs: ProjectionInputs, count: int, by: Grouping | None) -> Projection:
    result = over_batch(lambda one: _one(one, count, by), inputs)
    return result._replace(years=result.years.reshape(-1, count + 1)[0])


def _one(inputs: ProjectionInputs, count: int, by: Grouping | None) -> Projection:
    sexes, start = inputs.sexes, jnp.asarray(inputs.start)
    shares = 1 / (1 + inputs.sex_ratio), inputs.sex_ratio / (1 + inputs.sex_ratio)
    first_steps = [sex.step(start) for sex in sexes]
    stationary = [stationary_in(step, inputs.newborn(sex)) for sex, step in zip(sexes, first_steps, strict=True)]

    def one_year(population: list[People], number: Array) -> tuple[list[People], PyTree[Array]]:
        year, later, births, deaths = start + number, [], jnp.zeros(0), 0
        for i, sex in enumerate(sexes):
            step = sex.step(year) if "year" in sex.model._timed_clocks else first_steps[i]
            half = sex.arrivals(number, year, stationary[i]) / 2 if sex.migrants else 0
            people = population[i] + half
            births = births if i else step.born_to(people)
            babies = shares[i] * jnp.sum(births[:, None] * inputs.newborn(sex), axis=0)
            later.append(step.take(people, babies) + half)
            deaths += step.deaths(people, babies)
        return later, (reported(later), births.sum(), deaths)

    def reported(population: list[People]) -> tuple[list[Array], Array]:
        by_age = [_grouped(sex, sex.ages.gathered(people), by) for sex, people in zip(sexes, population, strict=True)]
        return by_age, sum(people.sum() for people in population)  # pyright: ignore[reportReturnType]

    base = [sex.people(people) for sex, people in zip(sexes, stationary, strict=True)]
    _, (later, births, deaths) = jax.lax.scan(one_year, base, jnp.arange(count))
    (women, *men), total = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), reported(base), later)
    return Projection(start + jnp.arange(count + 1), women, men[0] if men else None, total, births, deaths)


def _grouped(sex: Sex, people: People, by: Grouping | None) -> Array:
    if by is None or sex.lumped:
        return people.sum(-1)
    graph = sex.model._graph
    general = graph.states[0].parity is None and by == "status"  # its states are its statuses
    members = graph.members("state" if general else by)[:, graph.alive]
    return dot(people, members[members.any(1)].T)


def _check(result: Projection, migrating: bool) -> None:
    failed = np.isnan(np.asarray(result.total)).any(-1)
    advice = "A force is NaN, or too large or sharp for the solver, at some age up to 111. Check its parameters."
    if failed.all():
        raise SolverError(advice)
    if failed.any():
        remark("solver-failed", f"{failed.sum():,} of {failed.size:,} projections are NaN. {advice}")
    if migrating and any(people is not None and bool((people < 0).any()) for people in (result.women, result.men)):
        remark(
            "negative-population",
            "More people leave some age than there are, so its count is negative. Check the migration there.",
        )


def _at(result: Projection, places: np.ndarray) -> Projection:
    """Only some years, with the events between each and the next added up."""
    axis, between = result.total.ndim - 1, np.searchsorted(places, np.arange(places[-1]), "right") - 1
    women, men, total = (None if people is None else jnp.take(people, places, axis) for people in result[1:4])
    births, deaths = (dot(events, np.eye(len(places) - 1)[between]) for events in result[4:])
    return Projection(result.years[places], women, men, total, births, deaths)  # pyright: ignore[reportArgumentType]
