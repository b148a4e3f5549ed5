"""What becomes of the people of each age and state in one year.

Those aged x at their last birthday are taken to be x + 1/2, and a year's newborn to be half a year old at its end.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Numbers
from .._core.errors import InputError
from .._core.products import dot
from .._solvers.expectation import expectation
from .._solvers.problem import Options, Tally
from ..forces._cohorts import MINUS_COHORT
from ..forces._force import Force, encode
from ..forces._quadrature import Band, Rule
from ..models._frailty import Frailty
from ..models._graph import BIRTH, CHILDBIRTH, DURATIONS
from ..models._model import Model

People = Float[Array, "ages states"]
Covariates = Mapping[str, Any]

_LEAST_DYING = 1e-4  # so that a model with no deaths has a stationary population too


class Step(NamedTuple):
    """Rows of `moves` are by the age at the year's start, after a first row for those born during it."""

    moves: Float[Array, "ages+1 states states"]
    births: Float[Array, "ages states states"]  # by the state at the year's start, and the mother's at the birth

    def take(self, people: People, babies: Float[Array, " states"]) -> People:
        """The last age keeps its own survivors."""
        # Padding and masks, unlike joining, let XLA do all this in one pass.
        age = np.arange(len(people))[:, None]
        younger = jnp.where(age == 0, babies, jnp.pad(people[:-1], ((1, 0), (0, 0))))
        staying = jnp.sum(people[-1][:, None] * self.moves[-1], axis=0)
        return jnp.sum(younger[:, :, None] * self.moves[:-1], axis=1) + jnp.where(age == age[-1], staying, 0)

    def born_to(self, people: People) -> Float[Array, " states"]:
        # XLA sums far faster along the last axis.
        births = jax.lax.optimization_barrier(jnp.moveaxis(people[:, :, None] * self.births, -1, 0))
        return births.reshape(len(births), -1).sum(1)

    def deaths(self, people: People, babies: Float[Array, " states"]) -> Float[Array, ""]:
        return jnp.sum(jnp.vstack([babies, people]) * (1 - self.moves.sum(-1)))


def checked(model: object, name: str) -> Model:
    if isinstance(model, Frailty):
        raise InputError(
            f"`{name}` cannot have frailty, for a population has only ages and states. Use its `baseline`."
        )
    if not isinstance(model, Model):
        raise InputError(f"`{name}` must be a model, such as `jd.models.age(fertility, mortality)`, but is {model!r}.")
    if model.purged_at is not None or model._timed_clocks & {*DURATIONS, "age_at_status"}:
        raise InputError(
            f"`{name}` must be neither purged nor read a duration, for a population has only ages and states."
        )
    return model


def living(model: Model) -> np.ndarray:
    return np.flatnonzero(model._graph.alive)


def _exits(model: Model, state: int) -> tuple[Counter[str], Counter[str]]:
    graph = model._graph
    moves = [move for move in graph.moves if move.source == state]
    deadly = Counter(move.force for move in moves if not graph.alive[move.target])
    return deadly, Counter(move.force for move in moves if move.cause in (BIRTH, CHILDBIRTH))


def is_one_state(model: Model) -> bool:
    """Whether all the living die and give birth alike, so that their states need not be told apart."""
    first, *others = (_exits(model, state) for state in living(model))
    return all(exits == first for exits in others)


def _halves(force: Force, ages: int, year: Array, covariates: Covariates) -> Float[Array, "#2 ages"]:
    """The force's mean in the younger and the older half of each age. One row may serve for both.

    The first column stands for an age before birth, so that the newborn need no step of their own.
    """
    marks = force._landmarks("age")
    level = force._stepwise and "cohort" not in force.clocks and not marks.moves and not np.any(marks.known % 1)
    # The people who cross the younger half do so late in the year, and the others early.
    lo, times = np.maximum(np.arange(-1, ages - 1), 0) + np.array([[0.0], [0.5]]), year + np.array([[0.75], [0.25]])
    still = {name: encode(name, covariates[name], levels) for name, levels in force._covariates().items()}
    dates = force._landmarks("year")
    if level and not dates.moves and not np.any(dates.known % 1):
        clocks: dict[str, Numbers] = {"age": lo[1], "year": year + 0.5} | still
        return jnp.broadcast_to(force._rate(clocks), (1, ages))
    x, weights = Band(jnp.asarray(lo), jnp.asarray(lo + 0.5), Rule(2), 0.5).nodes(marks)
    born = times - lo - 0.25
    return jnp.sum(weights * force._rate({"age": x, "year": born + x, MINUS_COHORT: -born} | still), axis=0)


def _lumped(model: Model, ages: int, year: Array, covariates: Covariates) -> Step:
    forces, nothing = model._continued().forces, jnp.zeros((1, ages + 2))
    dying, bearing = (
        sum((_halves(forces[name], ages + 2, year, covariates) for name in names.elements()), nothing)
        for names in _exits(model, living(model)[0])
    )
    return in_one_state(dying, bearing)


def in_one_state(dying: Float[Array, "#2 ages+2"], bearing: Float[Array, "#2 ages+2"]) -> Step:
    """With one living state the equations have a closed form, given the forces' means in the halves of each age."""
    # Without the barrier XLA would work this out again for each use.
    surviving = jax.lax.optimization_barrier(jnp.exp(-dying * (np.arange(dying.shape[1]) > 0) / 2))
    early, late = surviving[-1, :-1], surviving[0, 1:]
    births = bearing[-1, 1:-1] * (1 + early[1:]) / 4 + bearing[0, 2:] * early[1:] * (1 + late[1:]) / 4
    return Step((early * late)[:, None, None], births[:, None, None])


def _by_solver(model: Model, ages: int, year: Array, covariates: Covariates) -> Step:
    graph, states = model._graph, living(model)
    ends = np.arange(ages + 1) + 0.5
    members = np.eye(len(graph.states))[states]
    is_birth = np.array([move.cause in (BIRTH, CHILDBIRTH) for move in graph.moves])
    births = members[:, graph.sources] * is_birth
    tally = Tally(final=np.vstack([members, 0 * members]), moves=np.vstack([0 * births, births]))
    options: Options = {"cohort": year + 1 - ends, "covariates": covariates}
    value = expectation(model, np.maximum(ends - 1, 0), ends, tally, options, starts=list(states)).value
    return Step(value[..., : len(states)], value[1:, :, len(states) :])


def step_of(model: Model, ages: int, year: Array, covariates: Covariates, *, lumped: bool) -> Step:
    """For one population, in the calendar year that begins at `year`."""
    return (_lumped if lumped else _by_solver)(model, ages, year, covariates)


def stationary_in(step: Step, newborn: Float[np.ndarray, "states states"]) -> People:
    """The stationary population of one year's rates, with one baby in each state that any is born into."""

    def grow_older(people: Array, moves: Array) -> tuple[Array, Array]:
        return (older := dot(people, moves)), older

    cohort = jax.lax.scan(grow_older, jnp.minimum(newborn.sum(0), 1).astype(step.moves.dtype), step.moves[:-1])[1]
    return cohort.at[-1].divide(jnp.maximum(1 - step.moves[-1].sum(-1), _LEAST_DYING))  # the last age is open
