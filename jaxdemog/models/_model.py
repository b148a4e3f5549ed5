"""The general multistate model, and its net, gross and purged forms."""

import abc
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import Scalar, as_numbers
from .._core.components import Component, parameter, slots
from .._core.errors import InputError, check_limit, listing
from ..forces._base import Clocks, map_forces
from ..forces._cohorts import COHORT, MINUS_COHORT
from ..forces._endings import continued
from ..forces._force import Force, as_force, refuse_clashes, stacked, timed_clocks
from ..forces._quadrature import Landmarks
from ._graph import BIRTH, CHILDBIRTH, CLOCKS, DURATIONS, MOST_STATES, Graph, Move, State, reached

_P = TypeVar("_P", bound="Process")


class Process(Component):
    """Anything whose people move between states, so that the measures apply to it."""

    @property
    @abc.abstractmethod
    def _graph(self) -> Graph: ...

    @property
    @abc.abstractmethod
    def _named_forces(self) -> dict[str, Force]:
        """The forces, in the order in which the pytree holds them."""

    def _landmarks(self, clock: str) -> Landmarks:
        return Landmarks.join(force._landmarks(clock) for force in self._named_forces.values())

    @property
    def _deadly(self) -> set[str]:
        """The names of the forces of death. Childbirth mortality is not one, for it ends when births do."""
        alive = self._graph.alive
        return {move.force for move in self._graph.moves if not alive[move.target] and move.cause != CHILDBIRTH}

    @property
    def _timed_clocks(self) -> set[str]:
        """The clocks that some force reads, covariates aside."""
        read = {clock for force in self._named_forces.values() for clock in timed_clocks(force)}
        return read | ({"year", MINUS_COHORT} if COHORT in read else set())  # the one is found from the others

    def _continued(self) -> Self:
        """The process as solvers take it, in which the tables that should go on beyond their last edge do."""
        deadly = self._deadly
        forces = (continued(force, of_death=name in deadly) for name, force in self._named_forces.items())
        return map_forces(lambda _: next(forces), self)

    @property
    def states(self) -> tuple[Hashable, ...]:
        """The names of the states. People start in the first unless told otherwise."""
        return self._graph.labels("state")


class Model(Process):
    """States, and a force for each move between them.

    `transitions` maps `(source, target)` or `(source, target, cause)` to a force. The cause is the target's name unless
    given; the cause `"birth"` makes the move a birth. A birth restarts the clock `since_birth`, and a change of state
    restarts `since_status`. `dead` lists the states of the dead: by default those whose name begins with "dead" or
    "death". States are in order of first appearance.
    """

    _forces: tuple[Force, ...]
    _names: tuple[str, ...] = eqx.field(static=True)
    _layout: Graph = eqx.field(static=True)
    purged_at: Scalar | None = parameter(0.0, closed=True)

    _settings: ClassVar[tuple[str, ...]] = ("purged_at",)

    def __init__(
        self, transitions: Mapping[tuple[Any, ...], Force | float], *, dead: Sequence[Hashable] | None = None
    ) -> None:
        graph, forces = transitions if isinstance(transitions, Blueprint) else _read(transitions, dead)
        for name, force in forces.items():
            if unknown := [clock for clock in force.clocks if clock not in (*CLOCKS, *force._covariates())]:
                raise InputError(
                    f"The force `{name}` reads {listing(unknown)}, which the model does not keep. "
                    f"Its clocks are {listing(CLOCKS)}; anything else must be a covariate."
                )
        refuse_clashes(forces.values())
        self._forces, self._names, self._layout = tuple(forces.values()), tuple(forces), graph
        self.purged_at = None
        self._fixed, self._shared = (), ()

    def __repr__(self) -> str:
        purged = "" if self.purged_at is None else f", purged at age {self.purged_at}"
        lines = [f"Model of {len(self.states)} states and {len(self._graph.moves)} moves{purged}"]
        return "\n".join(lines + [f"  {name}: {force!r}" for name, force in self.forces.items()])

    @property
    def _graph(self) -> Graph:
        return self._layout

    @property
    def _named_forces(self) -> dict[str, Force]:
        return self.forces

    @property
    def forces(self) -> dict[str, Force]:
        """The forces by name. One that serves several moves appears once."""
        return dict(zip(self._names, self._forces, strict=True))

    @property
    def causes(self) -> tuple[str, ...]:
        """The names of the causes of moves, such as `birth`, `death` and `married`."""
        return self._graph.causes

    @property
    def clocks(self) -> tuple[str, ...]:
        """The clocks and covariates that some force reads."""
        return tuple(dict.fromkeys(clock for force in self._forces for clock in force.clocks))

    def without(self, *causes: str) -> Self:
        """The model with these causes switched off. The states stay as they are."""
        return self._keep(~self._graph.caused_by(*causes))

    def gross(self) -> Self:
        """The model with no mortality of any cause: Hoem's (1969, §5.A) partial model."""
        self._require_dead_known()
        return self._keep(self._graph.alive[self._graph.targets])

    def semi_partial(self) -> Self:
        """The model with no mortality except in childbirth (Hoem 1969, §5.D)."""
        self._require_dead_known()
        return self._keep([self._graph.alive[m.target] or m.cause == CHILDBIRTH for m in self._graph.moves])

    def purged(self, z: Scalar) -> Self:
        """The model given survival to age `z`, as a retrospective survey sees it (Hoem 1969, §6)."""
        self._require_dead_known()
        purged = self._evolve(purged_at=as_numbers(z))
        Component.__check_init__(purged)
        return purged

    def _require_dead_known(self) -> None:
        """The builders know which states are dead. A general model has to be told, or to name them so."""
        if self._graph.alive.all() and self._graph.states[0].parity is None:
            raise InputError(
                f"None of the states {listing(self.states)} is known to be dead. Pass `dead=[...]` to `Model`."
            )

    def _keep(self, kept: Bool[np.ndarray, " moves"] | list[bool]) -> Self:
        graph = self._graph
        moves = tuple(graph.moves[i] for i in np.arange(len(graph.moves))[kept])
        forces = {name: force for name, force in self.forces.items() if any(move.force == name for move in moves)}
        layout = replace(graph, moves=moves)
        return sharing_what_is_left(self._evolve(_forces=tuple(forces.values()), _names=tuple(forces), _layout=layout))

    def _parts(self) -> dict[str, Component]:
        return dict(self.forces)

    @property
    def _rates(self) -> Callable[[Clocks], Float[Array, "... moves"]]:
        """The force of each move, before any purging. Take it outside a loop, for it stacks the parameters."""
        groups = stacked(self._forces)
        order = [self._names[i] for members, _ in groups for i in members]
        index = [order.index(move.force) for move in self._graph.moves]

        def rates(clocks: Clocks) -> Float[Array, "... moves"]:
            shape = jnp.broadcast_shapes(*(jnp.shape(value) for value in clocks.values()))

            def one(force: Force) -> Array:
                return jnp.broadcast_to(force._rate(clocks), shape)

            parts = [jax.vmap(one, out_axes=-1, axis_size=len(members))(batch) for members, batch in groups]
            joined = jnp.concatenate(parts, -1) if parts else jnp.zeros((*shape, 0))
            return joined if index == list(range(len(order))) else joined[..., np.array(index, int)]

        return rates

    def _spread_states(self, duration: str) -> list[bool]:
        """For each state, whether its people differ in `duration` and that matters, then or later."""
        reads = {duration, "age_at_status"} if duration == "since_status" else {duration}
        forces, graph = self.forces, self._graph
        reading = {move.source for move in graph.moves if reads & timed_clocks(forces[move.force])}
        matters = reached(reading, [(move.target, move.source) for move in graph.moves if duration not in move.resets])
        differs = graph.after_restart(duration)
        return [state in matters and state in differs for state in range(len(graph.states))]

    @property
    def _is_markov(self) -> bool:
        """Whether the state and the age tell all that the forces read."""
        return not any(any(self._spread_states(duration)) for duration in DURATIONS)


def sharing_what_is_left(model: _P) -> _P:
    """A model that has lost some forces, without their parameters among those that it shares."""
    names = {slot.name for slot in slots(model._evolve(_shared=()))}
    groups = (tuple(name for name in group if name in names) for group in model._shared)
    return model._evolve(_shared=tuple(group for group in groups if len(group) > 1))


class Blueprint(tuple[Graph, dict[str, Force]]):
    """A finished graph and its forces, which the builders hand to `Model`."""


def build(graph: Graph, forces: dict[str, Force]) -> Model:
    return Model(Blueprint((graph, forces)))  # pyright: ignore[reportArgumentType]


def with_names(transitions: Mapping[tuple[Hashable, ...], Force], names: Sequence[str]) -> Model:
    """A model for the library's own use, whose forces have the names by which the user knows them."""
    graph, forces = _read(transitions, None)
    moves = tuple(move._replace(force=name) for move, name in zip(graph.moves, names, strict=True))
    return build(Graph(graph.states, moves), dict(zip(names, forces.values(), strict=True)))


def _read(transitions: object, dead: Sequence[Hashable] | None) -> tuple[Graph, dict[str, Force]]:
    if not isinstance(transitions, Mapping) or not transitions:
        raise InputError("`transitions` must map pairs of states to forces, as in {('healthy', 'ill'): Constant(0.1)}.")
    for key in transitions:
        if not isinstance(key, tuple) or len(key) not in (2, 3):
            raise InputError(f"The transition {key!r} must be (source, target) or (source, target, cause).")
        if key[0] == key[1] and len(key) == 2:
            raise InputError(f"The transition {key!r} goes nowhere. If it is an event such as a birth, add its cause.")
    names = list(dict.fromkeys(state for key in transitions for state in key[:2]))
    check_limit(len(names), MOST_STATES, "The model", "states", "Merge some, or make them populations of a batch.")
    if dead is None:
        ends = set(names) - {key[0] for key in transitions}
        dead = [name for name in ends if str(name).lower().startswith(("dead", "death"))]
    dead = [dead] if isinstance(dead, str) else dead
    if unknown := [name for name in dead if name not in names]:
        raise InputError(f"`dead` names the unknown state {listing(unknown)}. Choose from {listing(names, 20)}.")

    moves, forces = [], {}
    for (source, target, *cause), force in transitions.items():
        if source in dead:
            raise InputError(f"The transition {(source, target)!r} leaves a dead state. Remove it, or change `dead`.")
        name = "_".join(map(str, (source, "to", target, *cause)))
        forces[name] = as_force(force, f"The force from {source!r} to {target!r}")
        resets = ("since_birth",) * (cause == [BIRTH]) + ("since_status",) * (target not in (source, *dead))
        moves.append(Move(names.index(source), names.index(target), name, str((cause or [target])[0]), resets))
    return Graph(tuple(State(name, name not in dead) for name in names), tuple(moves)), forces
