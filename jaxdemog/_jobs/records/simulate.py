"""Simulated lives as an episodes table."""

from collections.abc import Callable, Hashable
from typing import Unpack

import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from ..._core.arrays import Numbers, as_numbers
from ..._core.components import batch_shape
from ..._core.errors import InputError, check_limit
from ..._core.precision import precision
from ..._core.progress import progress_bar
from ..._solvers.expectation import start_of
from ..._solvers.problem import Start, check_keywords, remark_on_tables, start_clocks
from ..._solvers.simulation import Moves, People, Simulator
from ...models._graph import DURATIONS
from ...models._model import Model

_BLOCK = 2**17
_MOST_LIVES = 200  # drawn for each survivor of a purged model


def simulate(
    model: Model,
    n: int,
    x: Numbers,
    y: Numbers,
    *,
    seed: int = 0,
    progress: bool | None = None,
    dtype: DTypeLike = "float64",
    **start: Unpack[Start],
) -> pd.DataFrame:
    """The lives of `n` people from age `x` to age `y`, with a row for each spell in one state.

    The ages, starting durations, cohort and covariates may each be one value, or one for each person. The same `seed`
    gives the same lives. In a purged model those who die too soon are drawn again. `dtype` is the precision of the
    forces.

    The columns are `id`, the covariates, the state (`from`, with `parity` and `marital` if the model has them), the
    clocks at the start of the spell, its `length`, and how it ended: `cause` and `to`, which are missing at age `y`.
    """
    check_keywords(start, Start)
    if not isinstance(model, Model) or batch_shape(model):
        raise InputError("`model` must be a `Model` of one population. Build one with `jaxdemog.models`.")
    if not isinstance(n, int | np.integer) or n < 1:
        raise InputError(f"`n` must be a whole number of people, 1 or more, but is {n!r}.")
    check_limit(n, 10**8, "The simulation", "people", "Simulate them in several calls, each with its own seed.")
    people = _people(model, n, x, y, start)
    z = -np.inf if model.purged_at is None else float(model.purged_at)
    with precision(dtype), progress_bar("Simulating", n, progress) as done:
        simulator = Simulator(model._continued(), people, max(people.y.max(), z), np.random.default_rng(seed))
        blocks = [_survivors(simulator, np.arange(i, min(i + _BLOCK, n)), z, done) for i in range(0, n, _BLOCK)]
    return _episodes(model, people, Moves(*map(np.concatenate, zip(*blocks, strict=True))))


def _people(model: Model, n: int, x: Numbers, y: Numbers, start: Start) -> People:
    def per_person(name: str, values: Numbers) -> np.ndarray:
        if np.shape(values) not in ((), (n,)) or not np.isfinite(values).all():
            raise InputError(f"`{name}` must be a finite number, or one for each of the {n:,} people.")
        return np.broadcast_to(values, n)

    x, y, state = per_person("x", as_numbers(x)), per_person("y", as_numbers(y)), start_of(model, start)
    if np.any(y < x):
        raise InputError("The last age `y` must be no less than the first age `x`.")
    for name in ("since_birth", "since_status"):
        per_person(name, as_numbers(start.get(name, 0.0)))
    clockwork = start_clocks(model, x, state, start, all_clocks=True)
    remark_on_tables(model, clockwork, x, y)
    origins = {clock: per_person(clock, -lead) for clock, lead in clockwork.running.items()}
    still = {clock: per_person(clock, values) for clock, values in clockwork.still.items() if clock != "age_at_status"}
    return People(state, x, y, origins, still)


def _survivors(simulator: Simulator, who: np.ndarray, z: float, done: Callable[[int], None]) -> Moves:
    """The moves before age `y` of the people `who`, none of whom dies before age `z`."""
    graph, y = simulator.model._graph, simulator.people.y
    kept, budget = [], _MOST_LIVES * max(len(who), 1000)
    while len(who):
        # Few people are drawn several times over, so that the last of them do not take a round for each try.
        tries = np.tile(who, 1 if not kept else max(1, 1000 // len(who)))
        if (budget := budget - len(tries)) < 0:
            raise InputError(
                f"Almost nobody survives to age {z:g}, where the model is purged. Purge it at a younger age."
            )
        moves = simulator.lives(tries, np.maximum(y[tries], z))
        survived = np.ones(len(tries), bool)
        survived[moves.who[~graph.alive[graph.targets[moves.move]] & (moves.age < z)]] = False
        finished, first = np.unique(tries[survived], return_index=True)
        chosen = np.zeros(len(tries), bool)
        chosen[np.flatnonzero(survived)[first]] = True
        keep = chosen[moves.who] & (moves.age < y[tries[moves.who]])
        kept.append(Moves(tries[moves.who[keep]], moves.age[keep], moves.move[keep]))
        done(len(finished))
        who = np.setdiff1d(who, finished, assume_unique=True)
    return Moves(*map(np.concatenate, zip(*kept, strict=True)))


def _episodes(model: Model, people: People, moves: Moves) -> pd.DataFrame:
    graph, n = model._graph, len(people.x)
    # A spell begins at each person's start, and after each move. The number -1 stands for no move.
    who, age, entered_by = map(np.concatenate, zip((np.arange(n), people.x, np.full(n, -1)), moves, strict=True))
    order = np.argsort(who, kind="stable")
    who, age, entered_by = who[order], age[order], entered_by[order]
    ended_by = np.append(entered_by[1:], -1)
    length = np.where(ended_by < 0, people.y[who], np.roll(age, -1)) - age
    state = np.append(graph.targets, people.state)[entered_by]

    origins = {clock: values[who] for clock, values in people.origins.items()}
    for clock in DURATIONS:
        restarts = np.array([*(clock in move.resets for move in graph.moves), True])[entered_by]
        latest = np.maximum.accumulate(np.where(restarts, np.arange(len(who)), 0))
        origins[clock] = np.where(entered_by[latest] < 0, origins[clock], age[latest])
    clocks = people.clocks(who, age, origins)

    def labelled(labels: list[Hashable], index: np.ndarray) -> pd.Categorical:
        known = pd.Categorical(labels, categories=list(dict.fromkeys(label for label in labels if label is not None)))
        return known.take(index, allow_fill=True)

    columns: dict[str, np.ndarray | pd.Categorical] = {"id": who}
    for name, levels in model._covariates().items():
        values = clocks.pop(name)
        columns[name] = values if levels is None else labelled(list(levels), values.astype(int))
    columns["from"] = labelled(list(model.states), state)
    if graph.states[0].parity is not None:
        births = np.cumsum(np.append(graph.births, False)[entered_by])
        columns["parity"] = graph.states[people.state].parity + births - births[entered_by < 0][who]
    if graph.states[0].status is not None:
        columns["marital"] = labelled([s.status for s in graph.states], state)
    del clocks["age_at_status"]
    columns |= clocks | {"length": length, "cause": labelled([move.cause for move in graph.moves], ended_by)}
    columns["to"] = labelled(list(model.states), np.append(graph.targets, -1)[ended_by])
    return pd.DataFrame(columns)[graph.alive[state] | (entered_by < 0)].reset_index(drop=True)  # pyright: ignore
