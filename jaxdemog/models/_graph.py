"""The states of a model and the moves between them, with no numbers attached."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.errors import InputError, listing

BIRTH, DEATH, CHILDBIRTH = "birth", "death", "childbirth"

# The clocks that a move can set back to zero, and all those that a model's forces may read.
DURATIONS = ("since_birth", "since_status")
CLOCKS = ("age", "year", *DURATIONS, "age_at_status", "cohort")

MOST_STATES = 10_000

Grouping = Literal["state", "parity", "status"]
COLUMN_OF = {"state": "state", "parity": "parity", "status": "marital"}  # in a table of results


class State(NamedTuple):
    name: Hashable
    alive: bool = True
    parity: int | None = None
    status: str | None = None


class Move(NamedTuple):
    source: int
    target: int
    force: str  # its name in the model
    cause: str
    resets: tuple[str, ...] = ()


def reached(states: set[int], steps: Sequence[tuple[int, int]]) -> set[int]:
    """`states`, and all that the `steps` lead to from them."""
    while further := {end for start, end in steps if start in states} - states:
        states = states | further
    return states


@dataclasses.dataclass(frozen=True)
class Graph:
    states: tuple[State, ...]
    moves: tuple[Move, ...]
    starts_married: bool = False  # whether the first state, unlike being single, is one that people have entered

    @property
    def sources(self) -> Int[np.ndarray, " moves"]:
        return np.array([move.source for move in self.moves], dtype=int)

    @property
    def targets(self) -> Int[np.ndarray, " moves"]:
        return np.array([move.target for move in self.moves], dtype=int)

    @property
    def alive(self) -> Bool[np.ndarray, " states"]:
        return np.array([state.alive for state in self.states])

    @property
    def causes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(move.cause for move in self.moves))

    @property
    def open_ended(self) -> bool:
        """Whether the highest parity stands for all higher ones too."""
        return any(move.cause == BIRTH and move.source == move.target for move in self.moves)

    def after_restart(self, duration: str) -> set[int]:
        """The states in which some move may have restarted `duration`."""
        restarted = {move.target for move in self.moves if duration in move.resets}
        return reached(restarted, [(move.source, move.target) for move in self.moves])

    def caused_by(self, *causes: str) -> Bool[np.ndarray, " moves"]:
        if unknown := [cause for cause in causes if cause not in self.causes]:
            raise InputError(f"The model has no cause {listing(unknown)}. Choose from {listing(self.causes, 20)}.")
        return np.array([move.cause in causes for move in self.moves], dtype=bool)

    @property
    def births(self) -> Bool[np.ndarray, " moves"]:
        """The moves that are births, those that the mother does not survive included."""
        births = np.array([move.cause in (BIRTH, CHILDBIRTH) for move in self.moves], dtype=bool)
        if not births.any():
            raise InputError(
                "The model has no births. Use a builder in `jaxdemog.models`, or give a move the cause 'birth'."
            )
        return births

    def labels(self, by: Grouping) -> tuple[Hashable, ...]:
        """The distinct names, parities or statuses of the states, in order."""
        if by not in ("state", "parity", "status"):
            raise InputError(f"Cannot group states by {by!r}. Choose from state, parity and status.")
        labels = dict.fromkeys(getattr(state, "name" if by == "state" else by) for state in self.states)
        labels.pop(None, None)
        if not labels:
            raise InputError(f"The model's states have no {by}. Build it with `jaxdemog.models.marital` or the like.")
        return tuple(labels)

    def members(self, by: Grouping) -> Float[np.ndarray, "groups states"]:
        """1 where a state has the label."""
        field = "name" if by == "state" else by
        return np.array([[getattr(state, field) == label for state in self.states] for label in self.labels(by)], float)

    def find(self, state: Hashable = None, parity: int | None = None, status: str | None = None) -> int:
        """The first state that has this name, parity and status."""
        wanted = {key: v for key, v in {"name": state, "parity": parity, "status": status}.items() if v is not None}
        for i, candidate in enumerate(self.states):
            if all(getattr(candidate, key) == value for key, value in wanted.items()):
                return i
        asked = " and ".join(f"{key} {value!r}" for key, value in wanted.items())
        living = listing((repr(s.name) for s in self.states if s.alive), 12)
        raise InputError(f"The model has no state with {asked}. Its living states are {living}.")
