"""All that a projection needs to know of one sex, as one component, so that any part of it may be a batch."""

from collections.abc import Hashable, Iterator, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.arrays import Numbers, is_traced
from .._core.components import Component, Domain
from .._core.errors import InputError
from ..forces._force import Force
from ..forces._quadrature import Band, Point
from ..models._model import Model
from ._people import Ages, as_people, by_label, states_named
from ._steps import Covariates, People, Step, is_one_state, living, step_of


class Group(Component):
    """Some people in some states: a base by age, or migrants by year and age, or a force that gives migrants."""

    people: Numbers  # None if a force gives them
    force: Force | None
    states: tuple[int, ...] = eqx.field(static=True)
    ndim: int = eqx.field(static=True)

    def _own(self) -> Iterator[tuple[str, Numbers, Domain]]:
        if self.people is not None:
            yield "people", self.people, Domain(ndim=self.ndim)


class Sex(Component):
    model: Model
    base: tuple[Group, ...]
    migrants: tuple[Group, ...]
    ages: Ages = eqx.field(static=True)
    lumped: bool = eqx.field(static=True)  # whether the living are followed as one state
    covariates: tuple[tuple[str, Hashable], ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: Model,
        people: Numbers | Mapping[Hashable, Numbers],
        migration: Numbers | Force | Mapping[Hashable, Numbers | Force] | None,
        names: tuple[str, str],
        ages: Numbers | None,
        years: int,
        by_state: bool,
        covariates: Covariates,
    ) -> "Sex":
        """`names` are those of the arguments for the people and the migrants."""
        base, moving = by_label(people), by_label(migration)
        if not base:
            raise InputError(f"`{names[0]}` holds nobody. Give the people by age.")
        lumped = not by_state and is_one_state(model)
        everyone = (0,) if lumped else tuple(range(len(living(model))))

        def states(label: Hashable, argument: str) -> tuple[int, ...]:
            found = everyone if label is None else states_named(model, label, argument)
            return everyone if lumped else found

        groups = [
            Group(as_people(given, names[0], net=False), None, states(label, names[0]), 1)
            for label, given in base.items()
        ]
        size, migrants = groups[0].people.shape[-1], []
        for label, given in moving.items():
            if isinstance(given, Force):
                if others := set(given.clocks) - {"age", "year"}:
                    raise InputError(f"`{names[1]}` may read the age and the year, but reads {min(others)}.")
                migrants.append(Group(None, given, states(label, names[1]), 2))
                continue
            by_year = jnp.atleast_2d(given) if is_traced(given) else np.atleast_2d(given)
            migrants.append(Group(by_year := as_people(by_year, names[1], net=True), None, states(label, names[1]), 2))
            if by_year.shape[-2] not in (1, years):
                raise InputError(f"`{names[1]}` has rows for {by_year.shape[-2]} years. Give one for all, or {years}.")
        if any(group.force is None and group.people.shape[-1] != size for group in (*groups, *migrants)):
            raise InputError(f"`{names[0]}` and `{names[1]}` must all have the same {size} ages along their last axis.")
        used = tuple((name, covariates[name]) for name in model._covariates() if name in covariates)
        if several := [name for name, value in used if np.ndim(value)]:
            raise InputError(f"The covariate `{several[0]}` must have one value. Project each of its groups apart.")
        return cls(model, tuple(groups), tuple(migrants), Ages.of(ages, size), lumped, used)

    def step(self, year: Array) -> Step:
        return step_of(self.model, self.ages.followed, year, dict(self.covariates), lumped=self.lumped)

    def people(self, stationary: People) -> People:
        return sum(
            self.ages.spread(self.ages.single(group.people, smoothly=True), group.states, stationary)
            for group in self.base
        )  # pyright: ignore[reportReturnType]

    def arrivals(self, count: Array, year: Array, stationary: People) -> People:
        """The net migrants of the year with this `count` from the first."""
        total, ages = jnp.zeros_like(stationary), jnp.arange(len(stationary), dtype=stationary.dtype)
        for group in self.migrants:
            if group.force is None:
                people = self.ages.single(group.people[jnp.minimum(count, len(group.people) - 1)], smoothly=False)
                total += self.ages.spread(people, group.states, stationary)
            else:
                cells = {"age": Band(ages, ages + 1, widest=1.0), "year": Point(year + 0.5 + 0 * ages)}
                people = jnp.broadcast_to(group.force._average(cells), ages.shape)
                total += Ages.of(None, len(ages)).spread(people, group.states, stationary)
        return total
