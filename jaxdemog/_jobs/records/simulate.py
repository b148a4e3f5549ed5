"""Simulated lives as an episodes table."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from ..._core.arrays import Numbers, as_numbers
from ..._core.components import Levels, batch_shape
from ..._core.errors import InputError, check_limit, listing
from ..._core.precision import precision
from ..._core.progress import progress_bar
from ..._solvers.expectation import check, solve_model, start_of
from ..._solvers.mixing import type_weights
from ..._solvers.people import with_paths
from ..._solvers.problem import Clockwork, Problem, Start, Tally, check_keywords, remark_on_tables, start_clocks
from ..._solvers.selection import past_of
from ..._solvers.simulation import Lives, Moves, People, Simulator
from ..._tables.columns import factorise
from ...forces._force import Force
from ...forces._paths import as_path, is_path
from ...forces._quadrature import Landmarks
from ...models._frailty import Frailty
from ...models._graph import DURATIONS
from ...models._mixture import Mixture
from ...models._model import Model, Process

Draw = Callable[[np.ndarray], np.ndarray]  # a multiplier for each of some people

_BLOCK = 2**17
_MOST_STARTS = 1000
_MOST_LIVES = 200  # drawn for each survivor of a purged model


def simulate(
    model: Model | Frailty,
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
    A spell is also cut where a covariate changes. With frailty the last column is each person's `multiplier`.
    """
    check_keywords(start, Start)
    if not isinstance(model, Model | Frailty) or batch_shape(model):
        raise InputError("`model` must be a `Model` of one population. Build one with `jaxdemog.models`.")
    if not isinstance(n, int | np.integer) or n < 1:
        raise InputError(f"`n` must be a whole number of people, 1 or more, but is {n!r}.")
    check_limit(n, 10**8, "The simulation", "people", "Simulate them in several calls, each with its own seed.")
    paths, levels = _paths(model, start), model._covariates()
    model, start = with_paths(model, start, as_numbers(x))
    people = _people(model, n, x, y, start)
    z = -np.inf if model.purged_at is None else float(model.purged_at)
    with precision(dtype), progress_bar("Simulating", n, progress) as done:
        simulator = Simulator(model, people, max(people.y.max(), z), np.random.default_rng(seed))
        draw = (
            _multipliers(model, n, as_numbers(x), start, simulator.rng) if isinstance(model, Frailty) else np.ones_like
        )
        blocks = (np.arange(first, min(first + _BLOCK, n)) for first in range(0, n, _BLOCK))
        moves, multipliers = zip(*(_survivors(simulator, who, z, draw, done) for who in blocks), strict=True)
        episodes = _episodes(model, people, Moves(*map(np.concatenate, zip(*moves, strict=True))))
        episodes = _along_paths(episodes, paths, levels, "period" in start)
    if isinstance(model, Frailty):
        episodes["multiplier"] = np.concatenate(multipliers)[episodes["id"]]
    return episodes


def _paths(model: Process, start: Start) -> dict[str, Force]:
    given, levels = start.get("covariates", {}), model._covariates()
    names = [name for name in levels if isinstance(given, Mapping) and is_path(given.get(name))]
    paths = {name: as_path(name, given[name], levels[name]) for name in names}  # pyright: ignore
    if others := [name for name, path in paths.items() if not path._stepwise or set(path.clocks) - {"age"}]:
        raise InputError(f"An episode has one value of {listing(others)}, so give its path in steps of age.")
    return paths


def _along_paths(
    episodes: pd.DataFrame, paths: dict[str, Force], levels: dict[str, Levels], period: bool
) -> pd.DataFrame:
    """The episodes, cut where a path changes, and with a column for each."""
    running = [clock for clock in ("age", *DURATIONS, *["year"] * (not period)) if clock in episodes.columns]
    for age in Landmarks.join(path._landmarks("age") for path in paths.values()).known:
        elapsed = age - episodes["age"]
        cut = (elapsed > 0) & (elapsed < episodes["length"])
        later = episodes.loc[cut].copy()
        later[running], later["length"] = later[running].add(elapsed[cut], axis=0), later["length"] - elapsed[cut]
        episodes.loc[cut, "length"], episodes.loc[cut, ["cause", "to"]] = elapsed[cut], None
        episodes = pd.concat([episodes, later.assign(age=age)]).sort_index(kind="stable", ignore_index=True)
    for name, path in paths.items():
        values, known = np.asarray(path(episodes["age"].to_numpy())), levels[name]
        episodes.insert(1, name, values if known is None else _labelled(list(known), values.astype(int)))
    return episodes


def _multipliers(model: Frailty, n: int, x: Numbers, start: Start, rng: np.random.Generator) -> Draw:
    """Their distribution depends on a person's start, if she is one of a selection."""
    state = start_of(model, start)
    past = past_of(model, x, state, start)
    if past is None or (state == 0 and np.all(past.origin >= x)):
        return functools.partial(model._mixture.draw, rng)
    problem = Problem(np.eye(len(model.states))[[state]], x, None, x, Clockwork({}, {}), Tally(), past=past)
    varying = [np.broadcast_to(leaf, n) for leaf in jax.tree.leaves((x, past))]
    kind, examples = factorise(varying, n)
    remedy = "Round their ages and covariates, or give `frailty` `start='entry'`."
    check_limit(len(examples), _MOST_STARTS, "The simulation", "different starts of people with a past", remedy)
    x, past = jax.tree.structure((x, past)).unflatten([values[examples] for values in varying])
    answer = solve_model(model, dataclasses.replace(problem, x=x, y=x, past=past), {}, type_weights)
    check(answer.verdict)
    shares = np.asarray(answer.value[:, 0]).T
    arrays: Any = shares, model._types(len(shares) - 2)[0][:, None], np.zeros((len(shares), 1))
    return lambda who: Mixture(*arrays).draw(rng, kind[who])


def _people(model: Process, n: int, x: Numbers, y: Numbers, start: Start) -> People:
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
    return People(np.full(n, state), x, y, origins, still)


def _survivors(
    simulator: Simulator, who: np.ndarray, z: float, draw: Draw, done: Callable[[int], None]
) -> tuple[Moves, np.ndarray]:
    """The moves before age `y` of the people `who`, none of whom dies before age `z`; and their multipliers."""
    graph, y = simulator.model._graph, simulator.people.y
    multipliers, lowest = np.ones(len(who)), who[0]
    kept, budget = [], _MOST_LIVES * max(len(who), 1000)
    while len(who):
        # Few people are drawn several times over, so that the last of them do not take a round for each try.
        tries = np.tile(who, 1 if not kept else max(1, 1000 // len(who)))
        if (budget := budget - len(tries)) < 0:
            raise InputError(
                f"Almost nobody survives to age {z:g}, where the model is purged. Purge it at a younger age."
            )
        lives = Lives.of(simulator.people, tries, np.maximum(y[tries], z), draw(tries))
        moves = simulator.moves(lives)
        survived = np.ones(len(tries), bool)
        survived[moves.who[~graph.alive[graph.targets[moves.move]] & (moves.age < z)]] = False
        finished, first = np.unique(tries[survived], return_index=True)
        chosen = np.zeros(len(tries), bool)
        chosen[np.flatnonzero(survived)[first]] = True
        multipliers[tries[chosen] - lowest] = lives.multiplier[chosen]
        keep = chosen[moves.who] & (moves.age < y[tries[moves.who]])
        kept.append(Moves(tries[moves.who[keep]], moves.age[keep], moves.move[keep]))
        done(len(finished))
        who = np.setdiff1d(who, finished, assume_unique=True)
    return Moves(*map(np.concatenate, zip(*kept, strict=True))), multipliers


def _labelled(labels: list[Hashable], index: np.ndarray) -> pd.Categorical:
    known = pd.Categorical(labels, categories=list(dict.fromkeys(label for label in labels if label is not None)))
    return known.take(index, allow_fill=True)


def _episodes(model: Process, people: People, moves: Moves) -> pd.DataFrame:
    graph, n = model._graph, len(people.x)
    # A spell begins at each person's start, and after each move. The number -1 stands for no move.
    who, age, entered_by = map(np.concatenate, zip((np.arange(n), people.x, np.full(n, -1)), moves, strict=True))
    order = np.argsort(who, kind="stable")
    who, age, entered_by = who[order], age[order], entered_by[order]
    ended_by = np.append(entered_by[1:], -1)
    length = np.where(ended_by < 0, people.y[who], np.roll(age, -1)) - age
    state = np.append(graph.targets, people.state[0])[entered_by]

    origins = {clock: values[who] for clock, values in people.origins.items()}
    for clock in DURATIONS:
        restarts = np.array([*(clock in move.resets for move in graph.moves), True])[entered_by]
        latest = np.maximum.accumulate(np.where(restarts, np.arange(len(who)), 0))
        origins[clock] = np.where(entered_by[latest] < 0, origins[clock], age[latest])
    clocks = people.clocks(who, age, origins)

    columns: dict[str, np.ndarray | pd.Categorical] = {"id": who}
    for name, levels in model._covariates().items():
        values = clocks.pop(name)
        columns[name] = values if levels is None else _labelled(list(levels), values.astype(int))
    columns["from"] = _labelled(list(model.states), state)
    if graph.states[0].parity is not None:
        births = np.cumsum(np.append(graph.births, False)[entered_by])
        columns["parity"] = graph.states[people.state[0]].parity + births - births[entered_by < 0][who]
    if graph.states[0].status is not None:
        columns["marital"] = _labelled([s.status for s in graph.states], state)
    del clocks["age_at_status"]
    columns |= clocks | {"length": length, "cause": _labelled([move.cause for move in graph.moves], ended_by)}
    columns["to"] = _labelled(list(model.states), np.append(graph.targets, -1)[ended_by])
    return pd.DataFrame(columns)[graph.alive[state] | (entered_by < 0)].reset_index(drop=True)  # pyright: ignore
