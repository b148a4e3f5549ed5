"""The measures of fertility in Hoem (1969). Each is net, gross or purged as the model is."""

import itertools
from collections.abc import Sequence
from typing import Literal, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Numbers, as_numbers, is_traced
from .._core.errors import InputError
from .._core.labels import labelled
from .._solvers.expectation import expectation, graph_of, start_of
from .._solvers.problem import Options, Tally
from ..models._model import Process
from ._labels import labelling
from ._states import RARE, chance_of_living, groups, ratio, state_probabilities

BirthGrouping = Literal["order", "status"] | Sequence[Literal["order", "status"]] | None


def _births(model: Process, by: BirthGrouping) -> Float[np.ndarray, "*groups moves"]:
    """1 where a move is a birth of a group. The groups have an axis for each name in `by`."""
    graph, names = graph_of(model), [] if by is None else list(by) if isinstance(by, tuple | list) else [by]
    if not all(name in ("order", "status") for name in names) or len(set(names)) < len(names):
        raise InputError(f"Cannot group births by {by!r}. Choose 'order', 'status', or a list of both.")
    births = graph.births * 1.0
    for name in names:
        members = (
            graph.members("parity")[1:, graph.targets] if name == "order" else graph.members("status")[:, graph.sources]
        )
        births = births[..., None, :] * members
    return births


def _rows(births: Float[np.ndarray, "*groups moves"]) -> Float[np.ndarray, "rows moves"]:
    return births.reshape(-1, births.shape[-1])


def _by_group(model: Process, values: Float[Array, "... rows"], by: BirthGrouping) -> Array:
    graph, names = graph_of(model), [] if by is None else [by] if isinstance(by, str) else by
    orders = (f"order {order}" for order in graph.labels("parity")[1:]) if "order" in names else ()
    labels = [list(orders if name == "order" else map(str, graph.labels("status"))) for name in names]
    values = values.reshape(values.shape[:-1] + tuple(map(len, labels)))
    return labelled(values, map(", ".join, itertools.product(*labels)))


def _at_least(model: Process) -> Float[np.ndarray, "parities states"]:
    return np.cumsum(groups(model, "parity")[::-1], axis=0)[::-1]


def totals(model: Process, x: Numbers, y: Numbers) -> tuple[Array, Array, Float[Array, "... parities"]]:
    """The expected births, the sum of the ages at them, and `parity_attainment`, all from one solve."""
    births, at_least = _rows(_births(model, None)), _at_least(model)
    rows = np.eye(2 + len(at_least))
    tally = Tally(moves=rows[:, :1] @ births, ages=rows[:, 1:2] @ births, final=rows[:, 2:] @ at_least, floor=RARE)
    value = expectation(model, x, y, tally, {}).value
    return value[..., 0], value[..., 1], value[..., 2:]


@labelling
def expected_births(
    model: Process, x: Numbers, y: Numbers, *, by: BirthGrouping = None, **options: Unpack[Options]
) -> Float[Array, "..."]:
    """R_m(x, y), the expected births from age `x` to `y` (4.7), in all, by order or by status at the birth (8.1).

    `by=["order", "status"]` gives both at once, along two axes: the α of §8.C. Orders run from 1. In an open-ended
    model the last holds all higher ones too.
    """
    return _by_group(model, expectation(model, x, y, Tally(moves=_rows(_births(model, by))), options).value, by)


@labelling
def further_births(
    model: Process, start: Numbers, x: Numbers, y: Numbers, *, by: BirthGrouping = None, **options: Unpack[Options]
) -> Float[Array, "..."]:
    """R(x, y), the expected births from age `x` to `y` of someone alive at `x`, whatever her parity then (4.11).

    The model itself gives the mix of states at `x`, by following people from the age `start`. The keywords say who
    they are at that age. For `by` see `expected_births`.
    """
    births, (start, x, y) = _births(model, by), map(as_numbers, (start, x, y))
    if not is_traced((x, y)) and not np.all(x <= y):
        raise InputError(f"The last age must be no less than `x`, but they are {y} and {x}.")
    later = expectation(model, start, y, Tally(moves=_rows(births), floor=RARE), options, since=x).value
    alive = chance_of_living(model, start, x + 0 * y, options) * jnp.where(x <= y, 1, jnp.nan)
    return _by_group(model, ratio(later, alive[..., None]), by)


def parity_distribution(
    model: Process, x: Numbers, y: Numbers, *, alive: bool | None = None, **options: Unpack[Options]
) -> Float[Array, "... parities"]:
    """π_mn(x, y), the chance of each parity at age `y`, the dead counting at their parity at death (§2.E).

    `alive=True` gives P_mn, the chance of being alive at that parity, and `alive=False` gives Q_mn.
    """
    return state_probabilities(model, x, y, by="parity", alive=alive, **options)


@labelling
def childlessness(model: Process, x: Numbers, y: Numbers, **options: Unpack[Options]) -> Float[Array, "..."]:
    """π_00(x, y), the chance of having had no birth by age `y`. For that among the living, purge the model."""
    return expectation(model, x, y, Tally(final=groups(model, "parity")[:1]), options).value[..., 0]


@labelling
def parity_attainment(
    model: Process, x: Numbers, y: Numbers, **options: Unpack[Options]
) -> Float[Array, "... parities"]:
    """α_mn(x, y), the chance of having reached at least each parity, from 0, by age `y` (4.5)."""
    reached = expectation(model, x, y, Tally(final=_at_least(model), floor=RARE), options).value
    return labelled(reached, (f"parity {parity} or more" for parity in range(reached.shape[-1])))


@labelling
def parity_progression(
    model: Process, x: Numbers, y: Numbers, **options: Unpack[Options]
) -> Float[Array, "... parities-1"]:
    """β_m, the chance that a woman who reaches parity m by age `y` goes on to m + 1, for m from 0 (4.10)."""
    reached = parity_attainment(model, x, y, **options)
    steps = (f"parity {parity} to {parity + 1}" for parity in range(reached.shape[-1] - 1))
    return labelled(ratio(reached[..., 1:], reached[..., :-1]), steps)


def _mean_age(model: Process, x: Numbers, y: Numbers, births: np.ndarray, options: Options) -> Array:
    tally = Tally(moves=np.vstack([0 * births, births]), ages=np.vstack([births, 0 * births]), floor=RARE)
    return ratio(*jnp.split(expectation(model, x, y, tally, options).value, 2, axis=-1))


@labelling
def mean_age_at_birth(
    model: Process, x: Numbers, y: Numbers, *, by: BirthGrouping = None, **options: Unpack[Options]
) -> Float[Array, "..."]:
    """A_m(x), the sum of the ages at the births from `x` to `y` over their number (7.2), or A_mn by order (7.1)."""
    return _by_group(model, _mean_age(model, x, y, _rows(_births(model, by)), options), by)


def _starting_parity(model: Process, options: Options) -> Float[np.ndarray, "1 states"]:
    members = groups(model, "parity")
    return members[members[:, start_of(model, options)] == 1] * graph_of(model).alive


def _next_birth(model: Process, options: Options) -> Float[np.ndarray, "1 moves"]:
    graph = graph_of(model)
    waiting = _starting_parity(model, options)
    births = waiting[:, graph.sources] * (1 - waiting[:, graph.targets]) * graph.births
    if not births.any():
        raise InputError("The model does not tell the next birth apart at its highest parity. Start from a lower one.")
    return births


@labelling
def mean_wait(model: Process, x: Numbers, y: Numbers, **options: Unpack[Options]) -> Float[Array, "..."]:
    """The expected years from age `x` until the next birth, a death or other decrement, or age `y`.

    In the first-birth model this is Hoem's e° with `y` the end of life (§2.5), e with `y` the menopause (§2.6), and ē
    for the gross model (§2.7).
    """
    return expectation(model, x, y, Tally(time=_starting_parity(model, options)), options).value[..., 0]


@labelling
def mean_wait_for_birth(model: Process, x: Numbers, y: Numbers, **options: Unpack[Options]) -> Float[Array, "..."]:
    """The expected years from age `x` to the next birth, for those who have it by age `y`: ẽ (§2.8), or A_m,m+1 - x."""
    return _mean_age(model, x, y, _next_birth(model, options), options)[..., 0] - as_numbers(x)


@labelling
def wait_distribution(
    model: Process, x: Numbers, y: Numbers, waits: Numbers, **options: Unpack[Options]
) -> Float[Array, "..."]:
    """The chance that the next birth comes within `waits` years of age `x`, for those who have it by age `y` (§2.8)."""
    x, y, waits = map(as_numbers, (x, y, waits))
    tally = Tally(moves=_next_birth(model, options))
    ends = y + (x + waits - y) * (x + waits < y), y + 0 * waits
    return ratio(*(expectation(model, x, end, tally, options).value[..., 0] for end in ends))
