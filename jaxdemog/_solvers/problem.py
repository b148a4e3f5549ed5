"""What a solver is asked, and what it answers."""

import abc
import enum
import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypedDict

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.arrays import Numbers, as_numbers, is_traced
from .._core.components import Levels
from .._core.errors import InputError, listing, remark
from ..forces._base import Span
from ..forces._cohorts import COHORT, MINUS_COHORT
from ..forces._endings import assumptions
from ..forces._force import encode
from ..forces._knots import Knots, landmarks_along
from ..forces._paths import is_path
from ..forces._quadrature import Landmarks
from ..models._graph import DURATIONS
from ..models._model import Model, Process

_NOBODY_LEFT = 115.0  # an age beyond which it does not matter what is assumed


class Mix(abc.ABC):
    """People of several kinds, over whose covariates a measure is averaged."""

    @abc.abstractmethod
    def _kinds(self, levels: Mapping[str, Levels]) -> tuple[dict[str, object], Float[np.ndarray, "*groups kinds"]]:
        """These covariates, as an array over the kinds or as a path; and each kind's share of its group."""

    @property
    @abc.abstractmethod
    def _groups(self) -> Sequence[str] | None:
        """The label of each group, if there are groups."""


class Start(TypedDict, total=False):
    """Who a measure is about, at the starting age. See the manual's page on measures."""

    parity: int
    status: str
    state: Hashable
    since_birth: Numbers
    since_status: Numbers
    cohort: Numbers
    period: Numbers
    covariates: Mapping[str, object] | Mix


class Options(Start, total=False):
    """The keywords that every measure takes."""

    tolerance: float
    max_steps: int


def check_keywords(given: Mapping[str, object], allowed: type) -> None:
    if unknown := [key for key in given if key not in allowed.__annotations__]:
        raise InputError(f"Unknown keyword {listing(unknown)}. Choose from {listing(allowed.__annotations__, 12)}.")


class Clockwork(eqx.Module):
    """Every clock as a function of age, until a move restarts it."""

    running: dict[str, Float[Array, ""]]  # a clock's reading less the age
    still: dict[str, Float[Array, ""]]

    def at(self, age: Float[Array, "*ages"]) -> dict[str, Float[Array, "..."]]:
        still = {clock: jnp.broadcast_to(value, jnp.shape(age)) for clock, value in self.still.items()}
        return {"age": age} | {clock: age + lead for clock, lead in self.running.items()} | still

    @property
    def leads(self) -> Mapping[str, Float[ArrayLike, ""]]:
        """The reading of each running clock, the age among them, less the age."""
        return ({} if "age" in self.still else {"age": 0.0}) | self.running

    def knots(self, forces: object, marks: Sequence[Float[ArrayLike, "..."]], span: Span) -> Knots:
        """The breaks of a model or a list of forces, as ages, in order among the `marks`."""
        return Knots.of(forces, self.leads, jnp.concatenate([jnp.ravel(mark) for mark in marks]), span)

    def landmarks(self, forces: object) -> Landmarks:
        """The landmarks of a model or a list of forces, as ages."""
        return landmarks_along(forces, self.leads)


def remark_on_tables(model: Process, clockwork: Clockwork, x: Numbers, y: Numbers) -> None:
    """Say what is assumed of any table that is read beyond its edges between the ages `x` and `y`, if that is known."""
    if model._deadly and not is_traced((x, y)):
        y = np.minimum(y, np.maximum(x, _NOBODY_LEFT))
    readings = {clock: (x + lead, y + lead) for clock, lead in clockwork.leads.items()}
    readings |= {clock: (value, value) for clock, value in clockwork.still.items() if clock in model._timed_clocks}
    read = {clock: Span(np.min(ends[0]), np.max(ends[1])) for clock, ends in readings.items() if not is_traced(ends)}
    if MINUS_COHORT in read:
        read[COHORT] = Span(-read[MINUS_COHORT].last, -read[MINUS_COHORT].first)
    deadly = model._deadly
    found = (assumptions(name, force, read, of_death=name in deadly) for name, force in model._named_forces.items())
    if messages := list(itertools.chain.from_iterable(found)):
        others = f" There are {len(messages) - 1} more such ends of tables." if len(messages) > 1 else ""
        remark("table-ends", messages[0] + others)


def start_clocks(model: Process, x: Numbers, state: int, start: Start, *, all_clocks: bool = False) -> Clockwork:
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
        still[MINUS_COHORT] = -running["year"]
    elif "period" in start:
        still["year"] = as_numbers(start["period"])
        running[MINUS_COHORT] = -still["year"]
    elif "year" in model._timed_clocks:
        raise InputError(
            "A force reads `year` or `cohort`. Pass `cohort=` (the date of birth) or `period=` (a date for all ages)."
        )

    levels, given = model._covariates(), start.get("covariates", {})
    if isinstance(given, Mix):
        raise InputError("`covariates` must be a dictionary of values here: this cannot be averaged over a `Sample`.")
    if paths := [name for name in levels if is_path(given.get(name))]:
        raise InputError(f"`{paths[0]}` must keep one value here. The functions of `jaxdemog.measures` take a path.")
    if set(levels) != set(given):
        raise InputError(
            f"The forces read the covariates [{listing(levels)}], but `covariates=` gives [{listing(given)}]. "
            "Give a value for each, and no other."
        )
    still |= {name: encode(name, given[name], levels[name]) for name in levels}

    if MINUS_COHORT not in model._timed_clocks:
        running, still = (
            {clock: v for clock, v in clocks.items() if clock != MINUS_COHORT} for clocks in (running, still)
        )
    if all_clocks:
        return Clockwork(running, still)
    read = model._timed_clocks
    read |= {"since_status"} if "age_at_status" in read else set()
    return Clockwork(
        running={clock: lead for clock, lead in running.items() if clock in read},
        still={clock: value for clock, value in still.items() if clock in read or clock in levels},
    )


class Tally(eqx.Module):
    """Things to add up over a life, one to a row. Every measure is the expectation of one, or a ratio of two."""

    final: Float[Array | np.ndarray, "rows states"] | None = None  # for being in a state at the last age
    time: Float[Array | np.ndarray, "rows states"] | None = None  # for each year spent in a state
    moves: Float[Array | np.ndarray, "rows moves"] | None = None  # for each move
    ages: Float[Array | np.ndarray, "rows moves"] | None = None  # for each move, times the age at which it is made
    flows: Float[Array | np.ndarray, "rows moves"] | None = (
        None  # times the rate per year at which each move is made at the last age
    )
    # Probabilities above this are controlled relatively. Ratios of small ones need it lower.
    floor: float = 0.05

    @property
    def _parts(self) -> tuple[Float[Array | np.ndarray, "rows _"] | None, ...]:
        return self.final, self.time, self.moves, self.ages, self.flows

    @property
    def rows(self) -> int:
        return next(np.shape(part)[0] for part in self._parts if part is not None)

    @property
    def accrues(self) -> bool:
        """Whether anything is added before the last age."""
        return not (self.time is None and self.moves is None and self.ages is None)

    def per_move(self, age: Float[Array, ""]) -> Numbers | None:
        """What each move adds at this age, or None."""
        parts = [part * scale for part, scale in ((self.moves, 1), (self.ages, age)) if part is not None]
        return sum(parts) if parts else None


class Ranks(NamedTuple):
    """Where a problem's ages stand among the knots. Ranks settle which of two equal ages comes first."""

    x: Int[Array, ""]
    y: Int[Array, ""]
    since: Int[Array, ""] | None = None
    stops: Int[Array, " stops"] | None = None
    z: Int[Array, ""] | None = None  # the purging age

    def counting(self, segment: Int[Array, ""]) -> Bool[Array, ""] | bool:
        """Whether the tally has begun."""
        return True if self.since is None else segment >= self.since

    def purging(self, segment: Int[Array, ""]) -> Bool[Array, ""] | bool:
        """Whether those who die are still being left out."""
        return False if self.z is None else segment < self.z


class Past(eqx.Module):
    """How people came to be as they start: they were all in the first state at the age `origin`."""

    origin: Float[Array, ""]
    clockwork: Clockwork
    # For each duration that is known, 1 if she may have last restarted it outside its window, and 1 if within it.
    halves: dict[str, tuple[Float[Array, ""], Float[Array, ""]]]


class Problem(eqx.Module):
    """Follow people from age `x` to age `y`, and add up `tally` from age `since` on."""

    initial: Float[Array | np.ndarray, "starts states"]
    x: Float[Array, ""]
    since: Float[Array, ""] | None
    y: Float[Array, ""]
    clockwork: Clockwork
    tally: Tally
    stops: Float[Array, " stops"] | None = None  # ages up to `y`, each of which gets an answer; for net Markov models
    past: Past | None = None  # for a model with frailty, if the people are a selection

    def lay_knots(self, model: Model) -> tuple[Knots, Ranks]:
        """The breaks of `model`, in order among the ages that the problem names."""
        z = model.purged_at
        marks = {"x": self.x, "z": z, "since": self.since, "stops": self.stops, "y": self.y}
        given = {name: ages for name, ages in marks.items() if ages is not None}
        last = self.y if z is None else jnp.maximum(self.y, z)
        span = Span(self.x, last if self.tally.flows is None else np.inf)  # a flow on a jump is that after it
        knots = self.clockwork.knots(model, list(given.values()), span)
        parts = jnp.split(knots.marks, np.cumsum([np.size(ages) for ages in given.values()])[:-1])
        ranks = {name: part.reshape(np.shape(given[name])) for name, part in zip(given, parts, strict=True)}
        return knots, Ranks(**ranks)


class Verdict(enum.IntEnum):
    SOLVED = 0
    INACCURATE = 1  # too large or too sharp a force for the steps allowed
    NOT_FINITE = 2
    NEGATIVE = 3
    NOBODY_SURVIVES = 4
    AGES_OUT_OF_ORDER = 5


# Below this chance of survival, purging conditions on nothing.
NOBODY = 1e-20


def among_survivors(total: Array, survivors: Array) -> Array:
    """Finite even if nobody survives, which may be so of one type of woman in a mixture."""
    return total / jnp.where(survivors > NOBODY, survivors, 1)


class Answer(NamedTuple):
    value: Float[Array, "starts rows"]
    verdict: Int[Array, ""]
    error: Float[Array, "starts rows"] | None = None  # where the solver estimates it
    survivors: Float[Array, " starts"] | None = None  # in a purged model, the share of whom the value is


def worst(*verdicts: tuple[Bool[ArrayLike, "..."], Verdict]) -> Int[Array, ""]:
    """The verdict of the first condition that holds."""
    return jnp.select([jnp.any(holds) for holds, _ in verdicts], [int(v) for _, v in verdicts], int(Verdict.SOLVED))
