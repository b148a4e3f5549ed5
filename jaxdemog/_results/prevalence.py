"""The shares of people in each state by age: as observed, and as a fit expects of the same people.

Each person is simulated many times from her own entry, along her own covariates. Unlike a solve for each, that takes a
second or two for any model. Those who are still followed at an age give the shares among the living, and a product
limit, as in Aalen and Johansen (1978), gives the share that has left by each way out.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from .._core.compiling import compiled
from .._core.components import with_values
from .._core.errors import InputError, listing, recording_remarks, remark
from .._core.precision import precision
from .._data.base import Request
from .._data.episodes import Episodes
from .._data.follow_up import ROUNDING, FollowUp, Seen, follow_up
from .._data.panel import Panel
from .._data.populations import Rows, split
from .._engine.batches import single, take
from .._inference.likelihoods.lives import Lives as LivesLikelihood
from .._solvers.simulation import Lives, Moves, Simulator
from .._tables.columns import as_names
from ..models._frailty import Frailty
from ..models._graph import COLUMN_OF, Grouping
from ..models._mixture import Mixture
from ..models._model import Model
from . import statuses
from .expected import positions_in
from .record import Record

Shares = Float[np.ndarray, "groups states"]

_LIVES, _FEWEST_COPIES = 2**18, 8  # in all, which leaves an error of at most 0.001; and of each person
_STEP = 0.5  # years, for the expected ways out
_MOVED = 0.01  # by which a share must change with a parameter that has no data, to be unknown
_FAR, _WIDE = 4.0, 0.02  # a residual and a gap that together call for a remark


class _Copies:
    """Simulated lives, so many for each person."""

    def __init__(self, model: Model | Frailty, seen: FollowUp, mixture: Mixture | None, seed: int) -> None:
        first, people, rng = seen.first, seen.people, np.random.default_rng(seed)
        self.each = max(math.ceil(_LIVES / len(first)), _FEWEST_COPIES)
        person = np.repeat(np.arange(len(first)), self.each)
        multiplier = np.ones(len(person)) if mixture is None else mixture.draw(rng, person)

        # A life is drawn in legs, from each change of her covariates to the next, and a step beyond her exit.
        changes = [np.diff(values, prepend=np.nan) != 0 for values in (seen.person, *people.still.values())]
        legs = np.flatnonzero(np.any(changes, axis=0))
        last_age = np.maximum.reduceat(seen.end, first) + _STEP
        is_last = np.diff(seen.person[legs], append=-1) != 0
        until = np.where(is_last, last_age[seen.person[legs]], np.roll(seen.start[legs], -1))
        turn = Rows(seen.person[legs], len(first)).places

        simulator = Simulator(model, people, last_age.max(), rng)
        lives = Lives.of(people, first[person], seen.start[first][person], multiplier)
        record = [Moves(np.arange(len(person)), np.full(len(person), -np.inf), lives.state)]
        for number in range(turn.max() + 1):
            leg = np.full(len(first), -1)
            leg[seen.person[legs[turn == number]]] = np.flatnonzero(turn == number)
            going, leg = leg[person] >= 0, leg[person]
            lives = lives._replace(who=legs[leg], until=np.where(going, np.maximum(until[leg], lives.age), lives.age))
            moves = simulator.moves(lives)
            record.append(moves._replace(move=model._graph.targets[moves.move]))
            lives = lives.after(moves, model._graph)
        life, age, self._state = map(np.concatenate, zip(*record, strict=True))
        self._origin, self._span = seen.start.min() - 1, last_age.max() - seen.start.min() + 2
        order = np.argsort(keys := self._keys(life, np.maximum(age, self._origin)), kind="stable")
        life, keys, state = life[order], keys[order], self._state[order]
        left = np.cumsum(seen.gone[state]) - seen.gone[state]
        followed = left == left[np.searchsorted(life, life)]  # a life stays in the state by which it left
        self._sorted, self._state, self._seen = keys[followed], state[followed], seen

    def _keys(self, life: np.ndarray, age: np.ndarray) -> np.ndarray:
        return life + (age - self._origin) / self._span

    def states(self, person: np.ndarray, age: ArrayLike) -> Int[np.ndarray, "people copies"]:
        life = person[:, None] * self.each + np.arange(self.each)
        return self._state[np.searchsorted(self._sorted, self._keys(life, np.reshape(age, (-1, 1))), "right") - 1]

    def as_known(self, person: np.ndarray, age: float) -> Int[np.ndarray, "people copies"]:
        """A way out that has no date is known only from the next visit on."""
        states, seen = self.states(person, age), self._seen
        if not (unknown := seen.gone[states] & ~seen.timed[states]).any():
            return states
        return np.where(unknown, self.states(person, seen.last_visit(age)[person]), states)


def _shares(group: np.ndarray, state: np.ndarray, weights: np.ndarray, shape: tuple[int, int]) -> Shares:
    group, state, weights = (values.ravel() for values in np.broadcast_arrays(group, state, weights))
    totals = np.bincount(group * shape[1] + state, weights, math.prod(shape)).reshape(shape)
    with np.errstate(invalid="ignore"):
        return totals / totals.sum(1, keepdims=True)


def _observed_exits(seen: FollowUp, group: np.ndarray, ages: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The share that has left into each state before each age."""
    left = np.zeros((len(ages), *shape))
    for number in np.unique(group[seen.person[seen.exit >= 0]]):
        here = group[seen.person] == number
        start, end, weights, exit = (values[here] for values in (seen.start, seen.end, seen.weights, seen.exit))
        end = np.where(exit >= 0, np.maximum(end, start + ROUNDING), end)
        times, which = np.unique(end[exit >= 0], return_inverse=True)
        leaving = np.zeros((len(times), shape[1]))
        np.add.at(leaving, (which, exit[exit >= 0]), weights[exit >= 0])
        entered, ended = (
            np.append(0, np.cumsum(weights[np.argsort(v)]))[np.searchsorted(np.sort(v), times)] for v in (start, end)
        )
        chances = leaving / np.maximum(entered - ended, 1e-300)[:, None]
        staying = np.cumprod(np.append(1, 1 - chances.sum(1)))[:-1]
        totals = np.cumsum(np.vstack([np.zeros(shape[1]), staying[:, None] * chances]), axis=0)
        left[:, number] = totals[np.searchsorted(times, ages - ROUNDING)]
    return left


def _compare(
    seen: FollowUp, copies: _Copies, group: np.ndarray, ages: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """By age and group: the observed and expected shares in each state, the people, and their effective number."""
    shape, weight = (group.max() + 1, len(seen.gone)), seen.weights[seen.first]

    def among_the_living(now: Seen, age: float, states: np.ndarray, counted: np.ndarray | bool = True) -> Shares:
        living = ~seen.gone[copies.as_known(now.person, age)] & counted
        weights = weight[now.person, None] * living / np.maximum(living.sum(1, keepdims=True), 1)
        return _shares(group[now.person, None], states, weights, shape)

    steps = np.union1d(ages, np.arange(seen.start.min(), ages[-1], _STEP)) if seen.recorded.any() else ages
    left = np.zeros((len(steps), *shape))
    for i in range(len(steps) - 1) if seen.recorded.any() else ():
        now = seen.at(steps[i] + 2 * ROUNDING)
        then = copies.as_known(now.person, steps[i + 1])
        chances = among_the_living(now, steps[i], then, ~seen.gone[then] | seen.recorded[then])
        left[i + 1] = left[i] + (1 - left[i].sum(1, keepdims=True)) * np.nan_to_num(chances) * seen.gone

    rows = []
    exits = zip(_observed_exits(seen, group, ages, shape), left[np.searchsorted(steps, ages)], strict=True)
    for age, both in zip(ages, exits, strict=True):
        now = seen.at(age)
        whose, weights = group[now.person], weight[now.person]
        expected = among_the_living(now, age, copies.states(now.person, now.age))
        living = _shares(whose, now.state, weights, shape), expected
        shares = [gone + (1 - gone.sum(1, keepdims=True)) * here for gone, here in zip(both, living, strict=True)]
        people, total, squares = (np.bincount(whose, terms, shape[0]) for terms in (weights > 0, weights, weights**2))
        rows.append((*shares, people, total**2 / np.maximum(squares, 1e-300)))
    observed, expected, people, effective = map(np.array, zip(*rows, strict=True))
    return observed, expected, people, effective


def _members(model: Model | Frailty, seen: FollowUp, of: Grouping) -> tuple[list[Any], np.ndarray]:
    """The labels of the rows, and 1 where a state has each. The dead are apart from the living."""
    graph, shown = model._graph, ~seen.gone | seen.recorded
    labels, members = list(graph.labels(of)), graph.members(of) * shown
    if of != "state":
        labels, members = [*labels, "dead"], np.vstack([members * graph.alive, ~graph.alive & shown])
    kept = members.any(1)
    return [label for label, used in zip(labels, kept, strict=True) if used], members[kept]


@compiled
def _at_entry(likelihood: LivesLikelihood, model: Frailty) -> Mixture:
    return likelihood.at_entry(model)


def _of_population(
    model: Any, data: Episodes | Panel, of: Grouping, ages: np.ndarray, by: list[str], seed: int
) -> pd.DataFrame:
    request = Request(model, Rows(np.zeros(len(data.table), int), 1), [])
    with recording_remarks(silently=True):  # the fit has made them
        seen = follow_up(data, model, request)
        likelihood = single(data._prepare(request).likelihood) if isinstance(model, Frailty) else None
    mixture = _at_entry(likelihood, model) if isinstance(likelihood, LivesLikelihood) else None
    keys, (groups,) = split([data.table.iloc[seen.row[seen.first]]], by)
    observed, expected, people, effective = _compare(seen, _Copies(model, seen, mixture, seed), groups.population, ages)
    labels, members = _members(model, seen, of)
    group, age, label = np.argwhere(np.broadcast_to(people.T[..., None] > 0, (*people.T.shape, len(labels)))).T
    observed, expected = ((shares @ members.T)[age, group, label] for shares in (observed, expected))
    spread = np.sqrt(np.maximum(expected * (1 - expected), 1 / _LIVES) / effective[age, group])
    columns = {
        "age": ages[age],
        COLUMN_OF[of]: pd.Series(labels).to_numpy()[label],
        "people": people[age, group].astype(int),
        "observed": observed,
        "expected": expected,
        "residual": (observed - expected) / spread,
    }
    return keys.iloc[group].reset_index(drop=True).assign(**columns)


def _usual_ages(data: Episodes | Panel) -> np.ndarray:
    time = data.table.get(data.time if isinstance(data, Panel) else "age", [0])
    start = np.asarray(pd.to_numeric(time, errors="coerce"))
    end = start if isinstance(data, Panel) else start + pd.to_numeric(data.table[data.length], errors="coerce")
    first, last = np.nanmin(start), np.nanmax(end)
    step = 1.0 if last - first >= 4 else 10 ** math.floor(math.log10(max(last - first, 1e-6) / 4))
    return step * np.arange(math.floor(first / step + ROUNDING) + 1, math.floor(last / step + ROUNDING) + 1)


def prevalence(
    fit: Record,
    data: Episodes | Panel,
    of: Grouping | None,
    ages: ArrayLike | None,
    by: str | Sequence[str] | None,
    seed: int,
) -> pd.DataFrame:
    template, fitted_by = single(fit._space.template), list(fit._keys.columns)
    if not isinstance(template, Model | Frailty):
        raise InputError("A lone force has no states to compare. `tabulate` the episodes, and give those counts.")
    of = of or ("state" if template._graph.states[0].parity is None or template._graph.starts_married else "parity")
    template._graph.labels(of)
    ages = _usual_ages(data) if ages is None else np.unique(np.asarray(ages, float))
    if not ages.size or not np.isfinite(ages).all():
        raise InputError(f"`ages` must be one or more finite ages, but is {ages}.")
    by = [name for name in as_names(by) if name not in fitted_by]
    if clash := {"age", COLUMN_OF[of], "people", "observed", "expected", "residual"} & {*by, *fitted_by}:
        raise InputError(f"The result has its own column called {listing(clash)}. Rename the column named in `by`.")
    keys, (rows,) = split([data.table], fitted_by)
    values, tables = fit._by_name(fit._values), []
    for number, position in enumerate(positions_in(fit, keys)):
        part, estimated = copy.copy(data), np.isfinite(fit._values[position]).all()
        part.table = data.table.loc[rows.population == number]
        estimates = {name: np.asarray(of_all[position], float) for name, of_all in values.items()}
        model = with_values(template, estimates) if estimated else template
        with precision("float64"):
            table = _of_population(model, part, of, ages, by, seed)
            if estimated and (uninformed := fit._uninformed[position]).any():
                space = single(take(fit._space, np.array([position])))
                other = jax.tree.map(np.asarray, space.model(jnp.asarray(fit._u[position] + 2 * uninformed, float)))
                arbitrary = (
                    abs(_of_population(other, part, of, ages, by, seed)["expected"] - table["expected"]) > _MOVED
                )
                table.loc[arbitrary, ["expected", "residual"]] = np.nan
        table = table if estimated else table.assign(expected=np.nan, residual=np.nan)
        labels = keys.iloc[np.full(len(table), number)].reset_index(drop=True)
        tables.append(statuses.appended(labels.join(table), np.full(len(table), fit._status[position])))
    table = pd.concat(tables, ignore_index=True)
    if table.empty:
        raise InputError(f"Nobody is followed at the ages {listing(ages)}. Choose others.")
    _remark_on_misfit(table, [*fitted_by, *by, "age", COLUMN_OF[of]])
    return table


def _remark_on_misfit(table: pd.DataFrame, labels: list[str]) -> None:
    observed, expected, residual = table[["observed", "expected", "residual"]].to_numpy().T
    if (far := (abs(residual) > _FAR) & (abs(observed - expected) > _WIDE)).any():
        worst = np.argmax(np.where(far, abs(residual), 0))
        where = ", ".join(f"{name} {table[name].iloc[worst]}".removesuffix(".0") for name in labels)
        remark(
            "misfit",
            f"The model misses {far.sum():,} of {len(table):,} shares by far more than chance would. At {where} it "
            f"expects {expected[worst]:.1%}, and {observed[worst]:.1%} are observed. Try frailty, a share who are "
            "sterile, or more flexible forces.",
        )
