"""The distributions of the time since the last birth and since the last change of status: Hoem's (1969) F and G.

At age y a duration is at most t just when it has restarted since the age y - t. So each state is split in two, by
whether that has happened, and any solver for the model's own probabilities gives these too.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Numbers, as_numbers, is_traced
from .._core.errors import InputError, check_limit
from .._solvers.expectation import check, checked_ages, graph_of, solve_model, start_of
from .._solvers.problem import Clockwork, Options, Problem, Tally, remark_on_tables, start_clocks
from ..forces._base import Clocks
from ..forces._force import Force
from ..forces._quadrature import Landmarks, Spread, rounding
from ..models._graph import MOST_STATES, Grouping
from ..models._model import Model
from ._states import groups


def _window(duration: str) -> str:
    """The clock that passes 0 at the age y - t."""
    return f"window of {duration}"


class _Gated(Force):
    """A force that acts only `after` the time when `clock` reads 0, or only before it."""

    force: Force
    clock: str = eqx.field(static=True)
    after: bool = eqx.field(static=True)

    @property
    def clocks(self) -> tuple[str, ...]:
        return (*self.force.clocks, self.clock)

    def on(self, clock: str) -> Self:
        return self._evolve(force=self.force.on(clock))

    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        return self.force._rate(clocks) * ((clocks[self.clock] >= 0) == self.after)

    def _average(self, cells: Mapping[str, Spread]) -> Float[Array, "..."]:
        (reading,), _ = cells[self.clock].nodes(Landmarks())  # no step straddles the gate
        return self.force._average(cells) * ((reading >= 0) == self.after)

    def _own_landmarks(self, clock: str) -> Landmarks:
        return Landmarks((0.0,) if clock == self.clock else ())


def _split(model: Model, duration: str) -> Model:
    """The model's states, and then a copy of them for those whose `duration` has restarted within its window."""
    graph, size = model._graph, len(model.states)
    check_limit(2 * size, MOST_STATES, "The model, split by duration,", "states", "Use fewer parities.")
    forces, moves = dict(model.forces), []
    for move in graph.moves:
        moves.append(move._replace(source=move.source + size, target=move.target + size))
        if duration not in move.resets:
            moves.append(move)
            continue
        for within in (False, True):
            name = f"{move.force}, {'within' if within else 'before'} {_window(duration)}"
            forces[name] = _Gated(forces[move.force], _window(duration), within)
            moves.append(move._replace(target=move.target + size * within, force=name))
    copies = tuple(state._replace(name=(state.name, duration)) for state in graph.states)
    split = replace(graph, states=graph.states + copies, moves=tuple(moves))
    return model._evolve(_forces=tuple(forces.values()), _names=tuple(forces), _layout=split, _fixed=(), _shared=())


def _weights(members: Float[np.ndarray, "groups states"], splits: int) -> Float[np.ndarray, "rows split_states"]:
    """For each group, a row for each combination of the durations that must have restarted, the last one slowest."""
    for _ in range(splits):
        members = np.kron([[1, 1], [0, 1]], members)
    return members


def duration_probabilities(
    model: Model,
    x: Numbers,
    y: Numbers,
    *,
    birth_within: Numbers | None = None,
    status_within: Numbers | None = None,
    by: Grouping | None = None,
    alive: bool | None = True,
    **options: Unpack[Options],
) -> Float[Array, "..."]:
    """The chance of being alive at age `y`, with a last birth and a last change of status no longer ago than given.

    This is Hoem's (1969, §9.C) F, in all or `by` state, parity or status. With `birth_within` alone it is the
    distribution of the open birth interval. `alive=False` gives G, for the dead, whose durations run on to age `y`.
    As in §9.B, the time since an event that has never happened is the age.

    Args:
        birth_within: The most years since the last birth. It broadcasts against the ages.
        status_within: The most years since the last change of status.
    """
    members = groups(model, by) * (True if alive is None else graph_of(model).alive == alive)
    if not isinstance(model, Model):
        raise InputError(f"A {type(model).__name__} keeps no durations. Pass a `Model`.")
    limits = _limits(since_birth=birth_within, since_status=status_within)
    (x, y), state = checked_ages(x, y, options), start_of(model, options)
    clockwork, first = start_clocks(model, x, state, options), start_clocks(model, x, state, options, all_clocks=True)
    remark_on_tables(model, clockwork, x, y)

    for duration in limits:
        model = _split(model, duration)
    clockwork = Clockwork(clockwork.running | {_window(d): t - y for d, t in limits.items()}, clockwork.still)
    tally = Tally(final=_weights(members, len(limits)))
    answer = solve_model(model, Problem(np.eye(len(model.states))[[state]], x, None, y, clockwork, tally), options)
    check(answer.verdict)

    # A duration that would be short enough even if it had never restarted puts no condition on anyone.
    value = answer.value[..., 0, :]
    for duration, most in reversed(limits.items()):
        anyone, restarted = jnp.split(value, 2, axis=-1)
        short = y + first.running[duration] <= most + rounding(jnp.asarray(y))
        value = jnp.where(jnp.expand_dims(short, -1), anyone, restarted)
    return value[..., 0] if by is None else value


def _limits(**given: Numbers | None) -> dict[str, Float[Array, "..."]]:
    limits = {duration: as_numbers(years) for duration, years in given.items() if years is not None}
    if not limits:
        raise InputError("Give `birth_within`, `status_within` or both. With neither, use `state_probabilities`.")
    for duration, years in limits.items():
        if not is_traced(years) and not np.all(years >= 0):
            raise InputError(f"`{duration.removeprefix('since_')}_within` must be 0 or more years, but is {years}.")
    return limits
