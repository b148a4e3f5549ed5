"""The distributions of the time since the last birth and since the last change of status: Hoem's (1969) F and G.

At age y a duration is at most t just when it has restarted since the age y - t. So each state is split in two, by
whether that has happened, and any solver for the model's own probabilities gives these too.
"""

import dataclasses
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Numbers, as_numbers, is_traced
from .._core.errors import InputError
from .._solvers.expectation import check, checked_ages, graph_of, solve_model, start_of
from .._solvers.people import for_everyone
from .._solvers.problem import Answer, Clockwork, Options, Problem, Tally, remark_on_tables, start_clocks
from .._solvers.selection import past_of
from .._solvers.windows import ends_of, split
from ..forces._quadrature import rounding
from ..models._frailty import Frailty, baseline_of
from ..models._graph import Grouping
from ..models._model import Model
from ._labels import labelling
from ._states import groups, ungroup

_NEVER = 1e4  # an age


def _weights(members: Float[np.ndarray, "groups states"], splits: int) -> Float[np.ndarray, "rows split_states"]:
    """For each group, a row for each combination of the durations that must have restarted, the last one slowest."""
    for _ in range(splits):
        members = np.kron([[1, 1], [0, 1]], members)
    return members


@labelling
def duration_probabilities(
    model: Model | Frailty,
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
    if not isinstance(model, Model | Frailty):
        raise InputError(f"A {type(model).__name__} keeps no durations. Pass a `Model`.")
    limits = _limits(since_birth=birth_within, since_status=status_within)
    (x, y), state = checked_ages(x, y, options), start_of(model, options)

    def of_one_kind(model: Model | Frailty, options: Options, x: Numbers, y: Numbers, *most: Numbers) -> Answer:
        return _within(model, x, y, state, members, dict(zip(limits, most, strict=True)), options)

    answer = for_everyone(of_one_kind, model, options, x, y, *limits.values())
    check(answer.verdict)
    return ungroup(model, answer.value[..., 0, :], by)


def _within(
    model: Model | Frailty,
    x: Numbers,
    y: Numbers,
    state: int,
    members: Float[np.ndarray, "groups states"],
    limits: dict[str, Numbers],
    options: Options,
) -> Answer:
    clockwork, first = start_clocks(model, x, state, options), start_clocks(model, x, state, options, all_clocks=True)
    remark_on_tables(model, clockwork, x, y)
    past, halved = past_of(model, x, state, options), baseline_of(model)
    for duration in limits:
        halved = split(halved, duration, closes=False)
    model = model._evolve(baseline=halved, _fixed=(), _shared=()) if isinstance(model, Frailty) else halved
    windows = {ends_of(duration, closes=False)[0]: most - y for duration, most in limits.items()}
    if past is not None:  # on the way to the start these windows have yet to open
        shut: Any = past.clockwork.running | dict.fromkeys(windows, np.array(-_NEVER))
        past = dataclasses.replace(past, clockwork=Clockwork(shut, past.clockwork.still))
    clockwork, tally = Clockwork(clockwork.running | windows, clockwork.still), Tally(_weights(members, len(limits)))
    answer = solve_model(
        model, Problem(np.eye(len(model.states))[[state]], x, None, y, clockwork, tally, past=past), options
    )

    # A duration that would be short enough even if it had never restarted puts no condition on anyone.
    value = answer.value
    for duration, most in reversed(limits.items()):
        anyone, restarted = jnp.split(value, 2, axis=-1)
        short = y + first.running[duration] <= most + rounding(jnp.asarray(y))
        value = jnp.where(jnp.expand_dims(short, (-2, -1)), anyone, restarted)
    return answer._replace(value=value, error=None)


def _limits(**given: Numbers | None) -> dict[str, Float[Array, "..."]]:
    limits = {duration: as_numbers(years) for duration, years in given.items() if years is not None}
    if not limits:
        raise InputError("Give `birth_within`, `status_within` or both. With neither, use `state_probabilities`.")
    for duration, years in limits.items():
        if not is_traced(years) and not np.all(years >= 0):
            raise InputError(f"`{duration.removeprefix('since_')}_within` must be 0 or more years, but is {years}.")
    return limits
