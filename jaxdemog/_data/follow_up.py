"""Episodes and visits as people who are followed through some ages, so that a model can be set against them."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._core.errors import InputError
from .._solvers.simulation import People
from .._tables.columns import factorise, numbers, refuse_rows
from ..models._frailty import Frailty
from ..models._graph import DURATIONS
from ..models._model import Model
from .base import Request
from .episodes import Episodes
from .moves import same, state_columns, state_numbers
from .panel import Panel
from .women import Women, states_of

Index = Int[np.ndarray, " rows"]
Ages = Float[np.ndarray, " rows"]

ROUNDING = 1e-7  # years
_MOST_OVERLAP = 1.0  # which ages in whole years can cause


class Seen(NamedTuple):
    """At one age, the people who are being followed, their states, and the ages at which those were seen."""

    person: Index
    state: Index
    age: Ages


@dataclasses.dataclass(frozen=True)
class FollowUp:
    """The arrays have an entry for each stretch of time, in order of person and age."""

    row: Index  # of the table
    person: Index
    start: Ages
    end: Ages
    state: Index
    exit: Index  # the state of those who leave for good at its end, or -1
    weights: Ages
    people: People  # as they stand at its start
    gone: Bool[np.ndarray, " states"]  # those in which nobody is followed
    recorded: Bool[np.ndarray, " states"]  # those of them that people can be seen to enter
    timed: Bool[np.ndarray, " states"]  # those whose entry is dated, and not merely found at the next visit
    continuous: bool  # whether the state is known throughout a stretch, or only at its start

    @property
    def first(self) -> Index:
        """Each person's first stretch."""
        return np.flatnonzero(np.diff(self.person, prepend=-1))

    def last_visit(self, age: float) -> Ages:
        """Each person's, up to this age."""
        visits, found = np.full(self.person[-1] + 1, -np.inf), ~self.timed[self.exit] & (self.exit >= 0)
        for times in (self.start, np.where(found, self.end, np.inf)):
            np.maximum.at(visits, self.person, np.where(times < age + ROUNDING, times, -np.inf))
        return visits

    def at(self, age: float) -> Seen:
        """An event at this very age has not happened yet, but a visit has."""
        entering = np.diff(self.person, prepend=-1) != 0
        if self.continuous:
            within = (self.start + np.where(entering, -ROUNDING, ROUNDING) < age) & (age <= self.end + ROUNDING)
        else:
            within = (self.start - ROUNDING < age) & (age < self.end + ROUNDING)
        found = np.flatnonzero(within)
        found = found[np.diff(self.person[found], append=-1) != 0]
        seen = np.full(len(found), age) if self.continuous else self.start[found]
        return Seen(self.person[found], self.state[found], seen)


def follow_up(data: Episodes | Panel, model: Model | Frailty, request: Request) -> FollowUp:
    """That of one population."""
    return _of_episodes(data, model, request) if isinstance(data, Episodes) else _of_visits(data, model, request)


def _absorbing(model: Model | Frailty) -> Bool[np.ndarray, " states"]:
    return ~np.isin(np.arange(len(model.states)), model._graph.sources)


def _people(data: Episodes | Panel, request: Request, row: Index, state: Index, start: Ages, end: Ages) -> People:
    table, model = data.table, request.model
    assert isinstance(model, Model | Frailty)
    read = model._timed_clocks | ({"since_status"} if "age_at_status" in model._timed_clocks else set())
    origins = {clock: start - numbers(table, clock)[row] if clock in read else 0 * start for clock in DURATIONS}
    if "year" in read:
        has_years = "year" in table.columns
        origins["year"] = start - numbers(table, "year")[row] if has_years else -numbers(table, "cohort")[row]
    return People(state, start, end, origins, {name: v[row] for name, v in data._covariates(request).items()})


def _of_episodes(data: Episodes, model: Model | Frailty, request: Request) -> FollowUp:
    graph, table = model._graph, data.table
    women, absorbing = Women.of(table, request.rows), _absorbing(model)
    needed = {"from"} if graph.states[0].parity is None else {"parity", *["marital"] * bool(graph.states[0].status)}
    named = set(state_columns(table, model))
    if np.sum(~absorbing) > 1 and not ("from" in named or needed <= named):
        raise InputError(f"The episodes do not tell the model's states apart. Add {' and '.join(sorted(needed))}.")
    if "parity" in named:  # the highest stands for all above it
        table = table.assign(parity=np.minimum(numbers(table, "parity"), len(graph.labels("parity")) - 1))
    state, assigned = states_of(table, model), data._assign(request)
    refuse_rows(table, state < 0, next(iter(named), "id"), "The model has no such living state.")

    # Follow-up may stop at some state, as when only the first two births are studied.
    entered = [move.target for move in graph.moves if move.source in state[assigned.get(move.force, ((), []))[1]]]
    each = np.arange(len(absorbing))
    gone = ~graph.alive | ((absorbing | np.isin(each, entered)) & ~np.isin(each, state))
    exit, recorded = np.full(len(table), -1), np.zeros(len(gone), bool)
    for move in (move for move in graph.moves if gone[move.target] and move.force in assigned):
        ending, recorded[move.target] = assigned[move.force][1], True
        exit[ending[state[ending] == move.source]] = move.target
    row = women.order
    start = numbers(table, "age", " at the start of each episode")[row]
    end = start + numbers(table, data.length)[row]
    overlapping = np.zeros(len(table), bool)
    overlapping[row[1:]] = (np.diff(women.woman[row]) == 0) & (start[1:] < end[:-1] - _MOST_OVERLAP)
    refuse_rows(table, overlapping, "id", "It overlaps another episode of hers. Give each woman her own id.")
    people, weights = _people(data, request, row, state[row], start, end), data._weights(data.weight)[row]
    return FollowUp(
        row, women.woman[row], start, end, state[row], exit[row], weights, people, gone, recorded, gone, True
    )


def _of_visits(data: Panel, model: Model | Frailty, request: Request) -> FollowUp:
    table, gone = data.table, _absorbing(model)
    time, state = numbers(table, data.time), state_numbers(table, data.state, model.states)
    person = factorise([table[data.id]], len(table))[0]
    order = np.lexsort([time, person])
    following = np.where(np.diff(person[order], append=-1) == 0, np.roll(order, -1), order)
    row, following = order[~gone[state[order]]], following[~gone[state[order]]]
    exit = np.where(gone[state[following]], state[following], -1)
    timed = np.array([any(same(known, name) for name in data.exact) for known in model.states])
    end = time[following] - 3 * ROUNDING * ((exit >= 0) & ~timed[exit])  # what a visit finds has happened by then
    # What holds from each visit until the next need not be given at a last visit.
    opening = row[np.maximum.accumulate(np.where(following != row, np.arange(len(row)), 0))]
    kept = person[opening] == person[row]
    kept &= np.isin(person[row], person[row[following != row]])
    row, end, exit, opening = row[kept], end[kept], exit[kept], opening[kept]
    visits = Panel(table.iloc[opening].assign(**_years_at(table, time, row, opening)))
    in_turn, request = np.arange(len(row)), dataclasses.replace(request, rows=request.rows[opening])
    people, weights = _people(visits, request, in_turn, state[row], time[row], end), visits._weights(data.weight)
    person = factorise([person[row]], len(row))[0]
    return FollowUp(row, person, time[row], end, state[row], exit, weights, people, gone, gone, timed, False)


def _years_at(table: pd.DataFrame, time: Ages, row: Index, opening: Index) -> dict[str, np.ndarray]:
    if "year" not in table.columns:
        return {}
    return {"year": np.asarray(pd.to_numeric(table["year"], errors="coerce"))[opening] + time[row] - time[opening]}
