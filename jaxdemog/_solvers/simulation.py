"""Individual lives, drawn exactly by thinning (Lewis and Shedler's method), for everyone at once.

Candidate moves come at a rate that bounds the total force in each state and stretch of age, and each is accepted with
the ratio of the force to the bound. The bounds come from sampling the forces. If a candidate finds one too low, it is
raised and everything is drawn again, so no life rests on a bound that is known to be wrong.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._core.errors import InputError, SolverError
from ..forces._force import Force, evaluate
from ..models._frailty import Frailty, baseline_of
from ..models._graph import DURATIONS, Graph
from ..models._model import Model

Numbers = Float[np.ndarray, " people"]

_STRETCHES = 64
_SAMPLES = 256  # for each state and stretch
_ATTEMPTS = 12
_MOST_CANDIDATES = 20_000  # in one life
_CHUNKS = (512, 16384)  # two sizes, so that each law compiles at most twice


@dataclasses.dataclass(frozen=True)
class People:
    """Who is simulated: an array for each thing that is known of them at the start."""

    state: Int[np.ndarray, " people"]
    x: Numbers
    y: Numbers
    origins: dict[str, Numbers]  # the age at which each running clock read zero
    still: dict[str, Numbers]

    def clocks(self, who: np.ndarray, age: np.ndarray, origins: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The clocks of the people `who`, at `age`, given their `origins` as they now stand."""
        running = {clock: age - origin for clock, origin in origins.items()}
        still = {clock: values[who] for clock, values in self.still.items()}
        return {"age": age, "age_at_status": origins["since_status"]} | running | still


class Moves(NamedTuple):
    """Every move that was made, in the order of each person's life."""

    who: Int[np.ndarray, " moves"]
    age: Float[np.ndarray, " moves"]
    move: Int[np.ndarray, " moves"]


class Lives(NamedTuple):
    """Some lives that are to be drawn, as they stand at their first age."""

    who: Int[np.ndarray, " lives"]  # the person whose covariates each has
    age: Float[np.ndarray, " lives"]
    until: Float[np.ndarray, " lives"]
    state: Int[np.ndarray, " lives"]
    origins: dict[str, Float[np.ndarray, " lives"]]
    multiplier: Float[np.ndarray, " lives"]

    @classmethod
    def of(cls, people: People, who: np.ndarray, until: np.ndarray, multiplier: np.ndarray) -> "Lives":
        origins = {clock: values[who] for clock, values in people.origins.items()}
        return cls(who, people.x[who], until, people.state[who], origins, multiplier)

    def after(self, moves: Moves, graph: Graph) -> "Lives":
        """As they stand at their last age. Of several values that are put in one place, the last stays."""
        state, origins = self.state.copy(), {clock: values.copy() for clock, values in self.origins.items()}
        state[moves.who] = graph.targets[moves.move]
        for clock in DURATIONS:
            restarts = np.array([clock in move.resets for move in graph.moves])[moves.move]
            origins[clock][moves.who[restarts]] = moves.age[restarts]
        return self._replace(age=self.until, state=state, origins=origins)


def _evaluate(force: Force, clocks: dict[str, np.ndarray]) -> np.ndarray:
    size = len(clocks["age"])
    chunk = next((chunk for chunk in _CHUNKS if size <= 4 * chunk), _CHUNKS[-1])
    padded: dict[str, Any] = {
        clock: np.resize(clocks[clock], size + -size % chunk).reshape(-1, chunk) for clock in {"age", *force.clocks}
    }
    pieces = [evaluate(force, {clock: v[i] for clock, v in padded.items()}) for i in range(len(padded["age"]))]
    return np.concatenate(pieces, dtype=float)[:size]


class Simulator:
    def __init__(self, model: Model | Frailty, people: People, last_age: float, rng: np.random.Generator) -> None:
        self.model, self.people, self.rng = baseline_of(model)._continued(), people, rng
        self.scaled = model._scaled_moves if isinstance(model, Frailty) else np.zeros(len(model._graph.moves), bool)
        self.exits = [np.flatnonzero(model._graph.sources == state) for state in range(len(model.states))]
        self.edges = np.linspace(people.x.min(), max(last_age, people.x.min() + 1e-9), _STRETCHES + 1)
        self.bounds = 1.15 * np.array([self._highest(state) for state in range(len(model.states))])

    def _rates(self, state: int, clocks: dict[str, np.ndarray]) -> Float[np.ndarray, "exits people"]:
        moves, forces = self.model._graph.moves, self.model.forces
        return np.array([_evaluate(forces[moves[move].force], clocks) for move in self.exits[state]])

    def _forces(
        self, state: int, clocks: dict[str, np.ndarray], multiplier: Numbers
    ) -> Float[np.ndarray, "exits people"]:
        """The running total of the forces out of `state`."""
        rates = self._rates(state, clocks)
        for exit_, person in np.argwhere(~((rates >= 0) & (rates < np.inf)))[:1]:
            raise InputError(
                f"The force `{self.model._graph.moves[self.exits[state][exit_]].force}` is {rates[exit_, person]:g} at "
                f"age {clocks['age'][person]:g}. It must be finite and not negative: check its parameters."
            )
        return np.cumsum(rates * np.where(self.scaled[self.exits[state], None], multiplier, 1), axis=0)

    def _near_landmarks(self, clock: str, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """Readings between `lo` and `hi`: some at random, and some at the ends, beside breaks and on humps."""
        marks = self.model._landmarks(clock)
        special = np.concatenate(
            [[-np.inf, np.inf], marks.known - 1e-7, marks.known + 1e-7, [c for c, _ in marks.bumps]]
        )
        special.sort()
        first, last = np.searchsorted(special, lo) - 1, np.searchsorted(special, hi, side="right")
        chosen = np.clip(special[self.rng.integers(first, last + 1)], lo + 1e-7, hi)
        return np.where(self.rng.random(len(lo)) < 0.5, chosen, self.rng.uniform(lo, hi))

    def _notable(self, state: int) -> Int[np.ndarray, " people"]:
        """Those whose forces may be far above most people's, so that a random sample could miss them."""
        people, read = self.people, self.model.clocks
        traits = [
            v
            for clock, v in (people.still | people.origins).items()
            if clock not in DURATIONS or "age_at_status" in read
        ]
        traits = [values for values in traits if np.ptp(values) > 0]
        found, everyone = (
            [0, *(f(values) for values in traits for f in (np.argmin, np.argmax))],
            np.arange(len(people.x)),
        )
        for age in np.linspace(self.edges[0], self.edges[-1], 7)[1::2] if traits else ():
            origins = people.origins | {clock: np.minimum(people.origins[clock], age - 1) for clock in DURATIONS}
            rates = self._rates(state, people.clocks(everyone, np.full(len(everyone), age), origins))
            found.extend(np.argmax(np.nan_to_num(rates), axis=1))
        return np.unique(found)

    def _highest(self, state: int) -> Float[np.ndarray, " stretches"]:
        """The highest total force in each stretch, in a sample of the clocks that people could have."""
        if not len(self.exits[state]):
            return np.zeros(_STRETCHES)
        people = self.people
        age = self._near_landmarks("age", np.repeat(self.edges[:-1], _SAMPLES), np.repeat(self.edges[1:], _SAMPLES))
        anyone, notable = self.rng.integers(len(people.x), size=len(age)), self._notable(state)
        who = np.where(np.arange(len(age)) % 2, anyone, self.rng.choice(notable, len(age))).astype(np.intp)
        origins = {clock: values[who] for clock, values in people.origins.items()}
        for clock in DURATIONS:
            # Nobody is at an age before their own start, but the samples need readings that make sense.
            origins[clock] = np.minimum(origins[clock], age - 1e-7)
            if self.model._spread_states(clock)[state]:
                origins[clock] = age - self._near_landmarks(clock, 0 * age, age - origins[clock])
        clocks = people.clocks(who, age, origins)
        if "year" in people.origins:
            lo, hi = (np.repeat(edges, _SAMPLES) - origins["year"] for edges in (self.edges[:-1], self.edges[1:]))
            clocks["year"] = self._near_landmarks("year", lo, hi)
        # A sample may be one that nobody can have. If it is not, a candidate will meet the fault and report it.
        rates = np.nan_to_num(abs(self._rates(state, clocks)), nan=1, posinf=1)
        return rates.sum(0).reshape(_STRETCHES, _SAMPLES).max(1)

    def moves(self, lives: Lives) -> Moves:
        """Those made in each of the `lives`, which they name by its place."""
        for _ in range(_ATTEMPTS):
            if (self.bounds @ np.diff(self.edges)).max() > _MOST_CANDIDATES:
                break
            if (moves := self._attempt(lives)) is not None:
                return moves
        raise SolverError(
            "A force is too large, or has no upper limit, so it cannot be simulated. Check its units, or cap it."
        )

    def _attempt(self, lives: Lives) -> Moves | None:
        graph, edges = self.model._graph, self.edges
        cumulative = np.pad(np.cumsum(self.bounds * np.diff(edges), axis=1), ((0, 0), (1, 0)))
        who, until, age, state = lives.who, lives.until, lives.age.copy(), lives.state.copy()
        origins = {clock: values.copy() for clock, values in lives.origins.items()}
        pace = np.maximum(lives.multiplier, 1)  # the bounds are for a multiplier of 1
        active, record = np.arange(len(who)), [(who[:0], age[:0], who[:0])]
        while len(active):
            remaining, states = [], state[active]
            for here in np.flatnonzero(np.bincount(states)).tolist():
                at_risk = active[states == here]
                wait = self.rng.exponential(size=len(at_risk)) / pace[at_risk]
                level = np.interp(age[at_risk], edges, cumulative[here]) + wait
                reached = level < cumulative[here, -1]
                at_risk, level = at_risk[reached], level[reached]
                stretch = np.searchsorted(cumulative[here], level, side="right") - 1
                bound = self.bounds[here, stretch]
                age[at_risk] = edges[stretch] + (level - cumulative[here, stretch]) / bound
                in_time = age[at_risk] < until[at_risk]
                at_risk, stretch, bound = at_risk[in_time], stretch[in_time], bound[in_time]
                remaining.append(at_risk)
                if not len(at_risk):
                    continue
                clocks = self.people.clocks(
                    who[at_risk], age[at_risk], {clock: v[at_risk] for clock, v in origins.items()}
                )
                forces = self._forces(here, clocks, lives.multiplier[at_risk]) / pace[at_risk]
                if (over := forces[-1] > bound).any():
                    np.maximum.at(self.bounds[here], stretch[over], 1.5 * forces[-1, over])
                    self.bounds[here] *= 1.25
                    return None
                exit_ = np.sum(forces <= bound * self.rng.random(len(at_risk)), axis=0)
                at_risk, move = at_risk[exit_ < len(forces)], self.exits[here][exit_[exit_ < len(forces)]]
                state[at_risk] = graph.targets[move]
                for clock in DURATIONS:
                    restarted = at_risk[np.array([clock in m.resets for m in graph.moves])[move]]
                    origins[clock][restarted] = age[restarted]
                record.append((at_risk, age[at_risk], move))
            active = np.concatenate(remaining)
        moves = Moves(*map(np.concatenate, zip(*record, strict=True)))
        order = np.argsort(moves.who, kind="stable")
        return Moves(*(values[order] for values in moves))
