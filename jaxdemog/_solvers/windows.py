"""States that are split in two, by whether a duration last restarted within some window of ages."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.errors import check_limit
from ..forces._base import Clocks
from ..forces._force import Force
from ..forces._quadrature import Landmarks, Spread
from ..models._graph import MOST_STATES, Move
from ..models._model import Model


def ends_of(duration: str, *, closes: bool) -> tuple[str, ...]:
    """The clocks that pass 0 when a window opens and, if it ever does, when it closes."""
    return (f"opening for {duration}", f"closing for {duration}") if closes else (f"window of {duration}",)


class _Gated(Force):
    """A force that acts only `within` a window, or only outside it. Each of its `ends` is a clock that passes 0."""

    force: Force
    ends: tuple[str, ...] = eqx.field(static=True)
    within: bool = eqx.field(static=True)

    @property
    def clocks(self) -> tuple[str, ...]:
        return (*self.force.clocks, *self.ends)

    def on(self, clock: str) -> Self:
        return self._evolve(force=self.force.on(clock))

    def _acts(self, readings: list[Array]) -> Array:
        passed = sum(jnp.where(reading >= 0, 1, 0) for reading in readings)
        return jnp.equal(passed, 1) == self.within

    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        return self.force._rate(clocks) * self._acts([clocks[end] for end in self.ends])

    def _average(self, cells: Mapping[str, Spread]) -> Float[Array, "..."]:
        # No step straddles an end.
        return self.force._average(cells) * self._acts([cells[end].nodes(Landmarks())[0][0] for end in self.ends])

    def _own_landmarks(self, clock: str) -> Landmarks:
        return Landmarks((0.0,) if clock in self.ends else ())


def split(model: Model, duration: str, *, closes: bool) -> Model:
    """The model's states, and then a copy of them for those whose `duration` last restarted within its window."""
    graph, size = model._graph, len(model.states)
    check_limit(2 * size, MOST_STATES, "The model, split by duration,", "states", "Use fewer parities.")
    ends, forces = ends_of(duration, closes=closes), dict(model.forces)

    def from_half(move: Move, copy: bool) -> list[Move]:
        source = move.source + size * copy
        if duration not in move.resets or (copy and not closes):
            return [move._replace(source=source, target=move.target + size * copy)]
        names = {within: f"{move.force}, {'within' if within else 'outside'} {ends[0]}" for within in (False, True)}
        forces.update({name: _Gated(forces[move.force], ends, within) for within, name in names.items()})
        return [move._replace(source=source, target=move.target + size * w, force=name) for w, name in names.items()]

    moves = tuple(new for move in graph.moves for copy in (True, False) for new in from_half(move, copy))
    copies = tuple(state._replace(name=(state.name, ends[0])) for state in graph.states)
    layout = replace(graph, states=graph.states + copies, moves=moves)
    return model._evolve(_forces=tuple(forces.values()), _names=tuple(forces), _layout=layout, _fixed=(), _shared=())
