"""Inside a program: the searches of one chunk, from their starts to the best optimum of each population.

There is a search for each start of each population. In a *round*, those that are still running are gathered into tiles,
and each tile takes a few steps. So a search that has finished costs nothing more, and nothing leaves the device.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._inference.covariance import Errors, Optimum, examine, examine_lightly, examine_plainly
from .._inference.likelihood import Point
from .._inference.objective import Objective
from .._inference.optimisers import Optimiser, Search
from .._inference.scoring import search_plainly, verify
from ..forces._knots import landmarks_of
from ..models._graph import CLOCKS
from .lanes import Lanes
from .tiles import Chunk, each_row, to_lanes, to_rows

# Of all the searches, or more of fewer. Between calls there is news for the progress bar, and a chance to interrupt.
ROUNDS_IN_A_CALL = 2
_TIED = 1e-6  # losses that differ by less are the same optimum


class Log(NamedTuple):
    """An entry for each search in each round."""

    search: Int[Array, " entries"]
    losses: Float[Array, "entries steps"]  # after each step, and NaN once it has finished
    computed: Int[Array, ""]  # steps, in every lane


class Best(NamedTuple):
    start: Int[Array, ""]
    u: Point
    loss: Float[Array, ""]
    converged: Bool[Array, ""]
    optimum: Optimum


def starts_of(objective: Objective, from_data: bool) -> Float[Array, "starts free"]:
    return objective.starts(from_data)


def given_start(objective: Objective, u: Point, from_data: bool) -> Float[Array, "1 free"]:
    return u[None]


def plainly(
    objective: Objective, resume: Point | None, optimiser: Optimiser, from_data: bool, errors: Errors
) -> tuple[Best, Float[Array, " steps"]] | None:
    """Most fits of a smooth law need no rounds. This is their result, and the loss after each step.

    Where it has not `converged`, the population needs the full search. It is None for a law that mostly would: one that
    has several starts, or a break that moves with its parameters.
    """
    if any(landmarks_of([objective.space.template], clock).moves for clock in CLOCKS):
        return None
    start, *others = objective.starts(from_data) if resume is None else [resume]
    if others:
        return None
    search = search_plainly(objective, start, optimiser.max_steps)
    optimum, determined = examine_plainly(objective, search.u, errors)
    return Best(jnp.int32(0), search.u, search.loss, search.converged & determined, optimum), search.losses


def _begun(optimiser: Optimiser, points: Float[Array, "searches free"]) -> Search:
    searches = jax.vmap(optimiser.begin)(points)
    return jax.tree.map(lambda values: jnp.asarray(values, values.dtype), searches)  # no weak types


def begin(chunk: Chunk, optimiser: Optimiser, from_data: bool, lanes: Lanes) -> Search:
    """The chunk holds objectives, and perhaps a point to resume from. A population's searches are adjacent."""
    points = each_row(chunk, starts_of if len(chunk.batch) == 1 else given_start, (from_data,), lanes)
    searches = _begun(optimiser, points.reshape(-1, points.shape[-1]))
    return searches._replace(running=jnp.arange(len(searches.u)) < chunk.count * points.shape[1])


def _take_steps(
    objective: Objective, varies: Objective, searches: Search, optimiser: Optimiser, lanes: Lanes
) -> tuple[Search, Float[Array, "steps lanes"], Int[Array, ""]]:
    """One tile's round, and the number of its steps."""

    def step(state: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        before, losses, taken = state
        after = lanes.map(optimiser.advance, (varies, True), objective, before)
        return after, losses.at[taken].set(jnp.where(before.running, after.loss, jnp.nan)), taken + 1

    start = searches, jnp.full((optimiser.round, lanes.width), jnp.nan, searches.loss.dtype), jnp.int32(0)
    return lax.while_loop(lambda state: state[0].running.any() & (state[2] < optimiser.round), step, start)


def advance(
    chunk: Chunk, searches: Search, optimiser: Optimiser, lanes: Lanes, fewest: int
) -> tuple[Search, Log, Int[Array, ""]]:
    """Some rounds, which stop when under `fewest` searches are running. Also returns the number that are."""
    size, width = len(searches.u), lanes.width
    starts, room = size // chunk.size, ROUNDS_IN_A_CALL * size

    def one_round(state: tuple[Search, Log, Array]) -> tuple[Search, Log, Array]:
        searches, log, entries = state
        running = searches.running.sum(dtype=jnp.int32)
        order = _positions(searches.running)

        def one_tile(number: Array, state: tuple[Search, Log]) -> tuple[Search, Log]:
            searches, log = state
            chosen = lax.dynamic_slice_in_dim(order, number * width, width)
            # Lanes with no search copy the first, so that no solver meets anything harder, and are then dropped.
            rows = jnp.where(chosen < size, chosen, chosen[0])
            varies, (objective, *_) = chunk.tile(lambda leaf: leaf[rows // starts])
            tile = jax.tree.map(lambda leaf: to_lanes(leaf[rows]), searches)
            tile, losses, steps = _take_steps(objective, varies[0], tile, optimiser, lanes)
            searches = jax.tree.map(
                lambda whole, part: whole.at[chosen].set(to_rows(part), mode="drop"), searches, tile
            )
            place = entries + number * width
            return searches, Log(
                search=lax.dynamic_update_slice_in_dim(log.search, chosen, place, 0),
                losses=lax.dynamic_update_slice_in_dim(log.losses, losses.T, place, 0),
                computed=log.computed + steps * width,
            )

        before = searches.loss
        searches, log = lax.fori_loop(jnp.int32(0), -(-running // width), one_tile, (searches, log))
        if starts > 1:
            by_population = jax.tree.map(lambda leaf: leaf.reshape(-1, starts, *leaf.shape[1:]), (searches, before))
            searches = searches._replace(running=searches.running & ~jax.vmap(optimiser.beaten)(*by_population).ravel())
        return searches, log, entries + running

    def goes_on(state: tuple[Search, Log, Array]) -> Array:
        running = state[0].running.sum()
        return (running >= fewest) & (state[2] + running <= room)

    losses = jnp.full((room + width, optimiser.round), jnp.nan, searches.loss.dtype)
    log = Log(jnp.full(room + width, size, jnp.int32), losses, jnp.int32(0))
    searches, log, _ = lax.while_loop(goes_on, one_round, (searches, log, jnp.int32(0)))
    return searches, log, searches.running.sum(dtype=jnp.int32)


def _positions(marks: Bool[Array, " size"]) -> Int[Array, " size"]:
    """Of the true ones, in order, and after those the number of marks."""
    size = len(marks)
    places = jnp.where(marks, jnp.cumsum(marks, dtype=jnp.int32) - 1, size)
    return jnp.full(size, size, jnp.int32).at[places].set(jnp.arange(size, dtype=jnp.int32), mode="drop")


def _merit(searches: Search) -> Float[Array, " searches"]:
    """Of the searches that tie, a population's best is one that has converged inside the bounds."""
    return searches.loss + _TIED * (2 * ~searches.converged + (searches.heading != 0).any(1))


def finish(chunk: Chunk, searches: Search, errors: Errors, verifying: bool, large: bool, lanes: Lanes) -> Best:
    starts = len(searches.u) // chunk.size
    start = jnp.argmin(_merit(searches).reshape(-1, starts), axis=1).astype(jnp.int32)
    found = searches.u, searches.loss, searches.converged, searches.heading
    u, loss, converged, heading = (
        field[jnp.arange(chunk.size) * starts + start] if starts > 1 else field for field in found
    )

    def conclude(objective: Objective, *rest: tuple[Array, ...]) -> tuple[Array, Optimum]:
        u, converged, heading = rest[-1]
        if verifying:
            converged, heading = verify(objective, u)
        return converged, (examine_lightly if large else examine)(objective, u, heading * converged, errors)

    return Best(start, u, loss, *each_row(chunk.beside((u, converged, heading)), conclude, (), lanes))


def whole(chunk: Chunk, optimiser: Optimiser, from_data: bool, lanes: Lanes, wanted: Bool[Array, " size"]) -> Best:
    """All the rounds of the populations that are `wanted`, in one program."""
    searches = begin(chunk, optimiser, from_data, lanes)
    searches = searches._replace(running=searches.running & jnp.repeat(wanted, len(searches.u) // chunk.size))
    searches = lax.while_loop(
        lambda searches: searches.running.any(),
        lambda searches: advance(chunk, searches, optimiser, lanes, 1)[0],
        searches,
    )
    return finish(chunk, searches, "poisson", False, False, lanes)


def alone(
    objective: Objective,
    optimiser: Optimiser,
    *,
    from_data: bool,
    resume: Point | None = None,
    wanted: Bool[ArrayLike, ""] = True,
) -> Best:
    """The same for one population, with nothing to gather, so that a kernel can do it for each of its own."""
    searches = _begun(optimiser, objective.starts(from_data) if resume is None else resume[None])

    def step(state: tuple[Search, Array]) -> tuple[Search, Array]:
        searches, before = state
        searches = jax.vmap(optimiser.advance, (None, 0))(objective, searches)
        ends_round = searches.steps.max() % optimiser.round == 0
        running = searches.running & ~(ends_round & optimiser.beaten(searches, before))
        return searches._replace(running=running), jnp.where(ends_round, searches.loss, before)

    start = searches._replace(running=searches.running & wanted), searches.loss
    searches, _ = lax.while_loop(lambda state: state[0].running.any(), step, start)
    first = jnp.argmin(_merit(searches)).astype(jnp.int32)
    best: Search = jax.tree.map(lambda values: values[first if len(values) > 1 else 0], searches)
    optimum = examine(objective, best.u, best.heading * best.converged, "poisson")
    return Best(first, best.u, best.loss, best.converged, optimum)
