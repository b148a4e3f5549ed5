"""What a solver is asked, and what it answers."""

import contextlib
import contextvars
import enum
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple, TypedDict

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._errors import InputError, listing
from ..forces._component import Numbers, as_numbers, is_traced
from ..forces._force import encode
from ..forces._quadrature import Landmarks
from ..models._graph import DURATIONS
from ..models._model import Model


class Start(TypedDict, total=False):
    """Who a measure is about, at the starting age. See the manual's page on measures."""

    parity: int
    status: str
    state: Hashable
    since_birth: Numbers
    since_status: Numbers
    cohort: Numbers
    period: Numbers
    covariates: Mapping[str, Any]


class Options(Start, total=False):
    """The keywords that every measure takes."""

    tolerance: float
    max_steps: int


EFFORT = contextvars.ContextVar("effort", default=0)


@contextlib.contextmanager
def effort(level: int) -> Iterator[None]:
    """Have the solvers begin as if they had already fallen short `level` times."""
    token = EFFORT.set(level)
    try:
        yield
    finally:
        EFFORT.reset(token)


def check_keywords(given: Mapping[str, Any], allowed: type) -> None:
    if unknown := [key for key in given if key not in allowed.__annotations__]:
        raise InputError(f"Unknown keyword {listing(unknown)}. Choose from {listing(allowed.__annotations__, 12)}.")


class Clockwork(eqx.Module):
    """Every clock as a function of age, until a move restarts it."""

    running: dict[str, Float[Array, ""]]  # a clock's reading less the age
    still: dict[str, Float[Array, ""]]

    def at(self, age: Float[Array, "*ages"]) -> dict[str, Float[Array, "..."]]:
        still = {clock: jnp.broadcast_to(value, jnp.shape(age)) for clock, value in self.still.items()}
        return {"age": age} | {clock: age + lead for clock, lead in self.running.items()} | still

    def landmarks(self, model: Any) -> Landmarks:
        """The landmarks of a model or a force, as ages."""
        marks = [model._landmarks("age")]
        for clock, lead in self.running.items():
            own = model._landmarks(clock)
            bumps = tuple((centre - lead, width) for centre, width in own.bumps)
            marks.append(Landmarks((own.known - lead, own.moving - lead), bumps, own.longest_step))
        return Landmarks.join(marks)

    def magnitude(self) -> Float[Array, ""]:
        """How much larger than the age a reading can be, which sets its rounding error."""
        return sum((abs(lead) for lead in self.running.values()), jnp.zeros(()))


def wind(model: Model, x: Any, state: int, start: Start, *, all_clocks: bool = False) -> Clockwork:
    """The clocks that `model` reads, for someone in `state` at age `x`.

    As in Hoem (1969, §9.B), the time since a birth or a change of status that has not happened is the age. In other
    states a duration is 0 unless it is given.
    """
    here, first = model._graph.states[state], model._graph.states[0]
    unchanged = state == 0 if here.parity is None else here.status == first.status
    never = {"since_birth": not here.parity, "since_status": unchanged and not model._graph.starts_married}
    running, still = {}, {}
    for clock in DURATIONS:
        duration = as_numbers(start.get(clock, x if never[clock] else 0.0))
        if not is_traced((duration, x)) and not np.all((duration >= 0) & (duration <= x) | (clock not in start)):
            raise InputError(f"`{clock}` must be between 0 and the starting age {x}, but is {duration}.")
        running[clock] = duration - x
    still["age_at_status"] = -running["since_status"]

    if "cohort" in start and "period" in start:
        raise InputError("Give `cohort` or `period`, not both.")
    if "cohort" in start:
        running["year"] = as_numbers(start["cohort"])
    elif "period" in start:
        still["year"] = as_numbers(start["period"])
    elif "year" in model.clocks:
        raise InputError("A force reads `year`. Pass `cohort=` (the date of birth) or `period=` (a date for all ages).")

    levels, given = model._covariates(), start.get("covariates", {})
    if set(levels) != set(given):
        raise InputError(
            f"The forces read the covariates [{listing(levels)}], but `covariates=` gives [{listing(given)}]. "
            "Give a value for each, and no other."
        )
    still |= {name: encode(name, given[name], levels[name]) for name in levels}

    if all_clocks:
        return Clockwork(running, still)
    read = {*model.clocks, *(["since_status"] if "age_at_status" in model.clocks else [])}
    return Clockwork(*({clock: v for clock, v in clocks.items() if clock in read} for clocks in (running, still)))


class Tally(eqx.Module):
    """Things to add up over a life, one to a row. Every measure is the expectation of one, or a ratio of two."""

    final: Float[Any, "rows states"] | None = None  # for being in a state at the last age
    time: Float[Any, "rows states"] | None = None  # for each year spent in a state
    moves: Float[Any, "rows moves"] | None = None  # for each move
    ages: Float[Any, "rows moves"] | None = None  # for each move, times the age at which it is made
    # Probabilities above this are controlled relatively. Ratios of small ones need it lower.
    floor: float = 0.05

    @property
    def rows(self) -> int:
        return next(np.shape(part)[0] for part in (self.final, self.time, self.moves, self.ages) if part is not None)

    @property
    def accrues(self) -> bool:
        """Whether anything is added before the last age."""
        return not (self.time is None and self.moves is None and self.ages is None)

    def per_move(self, age: Float[Array, ""]) -> Any:
        """What each move adds at this age, or None."""
        parts = [part * scale for part, scale in ((self.moves, 1), (self.ages, age)) if part is not None]
        return sum(parts) if parts else None


class Problem(eqx.Module):
    """Follow people from age `x` to age `y`, and add up `tally` from age `since` on."""

    initial: Float[Any, "starts states"]
    x: Float[Array, ""]
    since: Float[Array, ""] | None
    y: Float[Array, ""]
    clockwork: Clockwork
    tally: Tally
    stops: Float[Array, " stops"] | None = None  # ages up to `y`, each of which gets an answer; for net Markov models

    def counts_at(self, age: Float[Array, ""]) -> Any:
        return True if self.since is None else age >= self.since


class Verdict(enum.IntEnum):
    SOLVED = 0
    INACCURATE = 1  # too large or too sharp a force for the steps allowed
    NOT_FINITE = 2
    NEGATIVE = 3
    NOBODY_SURVIVES = 4
    AGES_OUT_OF_ORDER = 5


# Below this chance of survival, purging conditions on nothing.
NOBODY = 1e-20


class Answer(NamedTuple):
    value: Float[Array, "starts rows"]
    verdict: Int[Array, ""]
    error: Float[Array, "starts rows"] | None = None  # where the solver estimates it


def dot(a: Any, b: Any) -> Array:
    """A matrix product that accelerators do not round."""
    return jnp.matmul(a, b, precision="highest")


def worst(*verdicts: tuple[Any, Verdict]) -> Int[Array, ""]:
    """The verdict of the first condition that holds."""
    return jnp.select([jnp.any(holds) for holds, _ in verdicts], [int(v) for _, v in verdicts], int(Verdict.SOLVED))
