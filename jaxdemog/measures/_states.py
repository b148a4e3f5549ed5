"""Where people are, how long they stay, and how often they move: the measures that every model has."""

from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Numbers
from .._core.errors import InputError, check_limit
from .._core.labels import labelled
from .._solvers.expectation import expectation, graph_of
from .._solvers.problem import Options, Tally
from ..models._graph import Grouping
from ..models._model import Process
from ._labels import labelling

RARE = 1e-5  # ratios are accurate even for a state that as few as this reach


def ratio(numerator: Array, denominator: Array) -> Array:
    """NaN where the denominator is zero, without spoiling the derivatives of the other elements."""
    empty = denominator == 0
    return jnp.where(empty, jnp.nan, numerator / jnp.where(empty, 1, denominator))


def groups(model: Process, by: Grouping | None) -> Float[np.ndarray, "groups states"]:
    """1 where a state is in a group. With no grouping there is one group, which `ungroup` then removes."""
    graph = graph_of(model)
    return np.ones((1, len(graph.states))) if by is None else graph.members(by)


def ungroup(model: Process, values: Float[Array, "... groups"], by: Grouping | None) -> Array:
    if by is None:
        return values[..., 0]
    return labelled(values, (f"parity {label}" if by == "parity" else label for label in graph_of(model).labels(by)))


def from_each_state(model: Process, matrix: Float[Array, "... states states"]) -> Array:
    return labelled(matrix, (f"{source} to {target}" for source in model.states for target in model.states))


@labelling
def transition_probabilities(
    model: Process, x: Numbers, y: Numbers, **options: Unpack[Options]
) -> Float[Array, "... states states"]:
    """The chance of being in each state at age `y` (columns), from each state at age `x` (rows).

    Both are in the order of `model.states`. In Hoem's (1969, §2.E) models these are P_mn and, for the dead, Q_mn.
    """
    if chosen := [key for key in ("state", "parity", "status") if key in options]:
        raise InputError(
            f"The matrix has a row for every start, so `{chosen[0]}` has no place. Use `state_probabilities`."
        )
    size = len(graph_of(model).states)
    check_limit(size, 2000, "The matrix", "states", "Use `state_probabilities` for the rows that you need.")
    return from_each_state(
        model, expectation(model, x, y, Tally(final=np.eye(size)), options, starts=range(size)).value
    )


@labelling
def state_probabilities(
    model: Process,
    x: Numbers,
    y: Numbers,
    *,
    by: Grouping = "state",
    alive: bool | None = None,
    **options: Unpack[Options],
) -> Float[Array, "... groups"]:
    """The chance of each state, parity or status at age `y`. The dead count as they were when they died.

    With `alive=True` it is the chance of being there and alive, and with `alive=False` of having died there.
    """
    counted = True if alive is None else graph_of(model).alive == alive
    return ungroup(model, expectation(model, x, y, Tally(final=groups(model, by) * counted), options).value, by)


def chance_of_living(model: Process, x: Numbers, y: Numbers, options: Options) -> Float[Array, "..."]:
    return expectation(model, x, y, Tally(final=groups(model, None) * graph_of(model).alive), options).value[..., 0]


@labelling
def time_spent(
    model: Process, x: Numbers, y: Numbers, *, by: Grouping | None = None, **options: Unpack[Options]
) -> Float[Array, "..."]:
    """The expected years lived from age `x` to `y`, in all or by state, parity or status: e_mn (Hoem 1969, §7.B)."""
    tally = Tally(time=groups(model, by) * graph_of(model).alive)
    return ungroup(model, expectation(model, x, y, tally, options).value, by)


@labelling
def expected_events(
    model: Process, x: Numbers, y: Numbers, cause: str, *, by: Grouping | None = None, **options: Unpack[Options]
) -> Float[Array, "..."]:
    """The expected number of moves with this `cause`, in all or by the state, parity or status that they leave."""
    graph = graph_of(model)
    tally = Tally(moves=groups(model, by)[:, graph.sources] * graph.caused_by(cause))
    return ungroup(model, expectation(model, x, y, tally, options).value, by)


@labelling
def average_force(
    model: Process,
    x: Numbers,
    ages: Numbers,
    cause: str = "birth",
    *,
    by: Grouping | None = None,
    **options: Unpack[Options],
) -> Float[Array, "..."]:
    """The force of `cause` at `ages`, averaged over those alive of the people who started at age `x`.

    This is Hoem's (1969) equation 4.12, or 5.2 for a gross model; with `by="parity"` it is 8.4.
    """
    graph, members = graph_of(model), groups(model, by)
    moves, living = members[:, graph.sources] * graph.caused_by(cause), members * graph.alive
    tally = Tally(flows=np.vstack([moves, 0 * moves]), final=np.vstack([0 * living, living]), floor=RARE)
    answer = expectation(model, x, ages, tally, options)
    events, exposure = jnp.split(answer.value, 2, axis=-1)
    if answer.error is not None:  # a share that is lost in the solver's error is no better than none
        exposure = jnp.where(exposure > jnp.split(answer.error, 2, axis=-1)[1], exposure, 0)
    return ungroup(model, ratio(events, exposure), by)
