"""An episodes table as an exact likelihood."""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._core.arrays import Numbers
from .._core.components import Component
from .._core.errors import InputError, listing, remark
from .._engine.batches import padded_size
from .._inference.likelihoods.episodes import AtRisk, Moments, Pieces, Spells
from .._tables.columns import column, factorise, numbers, refuse_rows
from .._tables.formats.reading import Source
from ..forces._force import Force
from ..forces._quadrature import Rule
from ..forces._schedule import Schedule
from ..models._graph import BIRTH
from ..models._model import Model
from .base import Data, Prepared, Request, spreads, survey
from .moves import describe_values, forces_of, matching_moves, require_model, state_columns
from .overlaps import check_copies
from .populations import Rows

Index = Int[np.ndarray, " rows"]

_M = TypeVar("_M", bound=Moments)

_LONGEST_PIECE = 2.0  # years
_SLAB = 2**16  # episodes that are cut into pieces at once
_INSTANT = 1e-9  # an event on a jump of its force belongs to the side from which it came


def happened(table: pd.DataFrame, event: str, cause: Hashable) -> Bool[np.ndarray, " rows"]:
    """Whether each episode ends in an event: by a column of 0 and 1, or by one of causes, missing when censored."""
    values = column(table, event, " of events")
    if cause is None and values.dtype.kind in "fiub":
        counts = numbers(table, event)
        refuse_rows(
            table, (counts != 0) & (counts != 1), event, "It must be 0 or 1. For a column of causes, give `cause`."
        )
        return counts == 1
    causes = list(values.dropna().unique())
    if cause not in causes and (cause is not None or len(causes) > 1):
        raise InputError(f"The column `{event}` has the causes {listing(causes)}. Choose one with `cause`.")
    return (values.notna() if cause is None else values.isin([cause])).to_numpy()


class Episodes(Data):
    """Spells in one state that are seen from start to end, fitted by the exact likelihood with no bands.

    The table has a column for each clock that the forces read, as it stood at the start of the spell. For a
    model it also has the state: `from`, or `parity` and `marital`.

    Args:
        episodes: The table, as `episodes` and `simulate` make it, or its path.
        length: The column of the spells' lengths.
        event: The column of causes, missing when censored. For a lone force it may hold 0 and 1.
        cause: For a lone force, the cause that it is the force of. Others count as censoring.
        weight: A column of weights. For sandwich errors, the rows that share a value of a column `id` are one person's.
    """

    def __init__(
        self,
        episodes: Source,
        *,
        length: str = "length",
        event: str = "cause",
        cause: Hashable = None,
        weight: str | None = None,
    ) -> None:
        super().__init__(episodes)
        self.length, self.event, self.cause, self.weight = length, event, cause, weight

    def _blank(self, law: type[Component]) -> Component:
        def whole_years(clock: str = "age") -> np.ndarray:
            age = self._clock(clock)
            return np.arange(np.floor(age.min()), np.floor(np.max(age + numbers(self.table, self.length))) + 2)

        return law._blank(whole_years)

    def _clock(self, name: str) -> Float[np.ndarray, " rows"]:
        if name == "age_at_status" and name not in self.table.columns:
            return self._clock("age") - self._clock("since_status")
        if name == "cohort" and name not in self.table.columns:
            return (self._clock("year") - self._clock("age")).round(3)  # so that it never wavers across an edge
        return numbers(self.table, name, ", which a force reads: add it, with its value at the start of each episode")

    def _assign(self, request: Request) -> dict[Any, tuple[Index, Index]]:
        """For each force, the rows at risk of it and the rows that end by it."""
        model, table = request.model, self.table
        if isinstance(model, Force):
            return {None: (np.arange(len(table)), np.flatnonzero(happened(table, self.event, self.cause)))}
        model = require_model(model, "Episode")
        if model.purged_at is not None:
            raise InputError(
                "Episodes are fitted with a net model. For those of survivors alone, fit a purged one to counts."
            )
        if self.cause is not None:
            raise InputError(
                "`cause` is for a lone force. For a model, name each episode's cause in the column of events."
            )
        ended = column(table, self.event, " of causes")
        births = ended.dtype.kind in "fiub" and BIRTH in model.causes and ended.isin([0, 1]).all()
        if ended.dtype.kind in "fiub":  # 0 and 1 for births, or else the numbers of the states that are entered
            named = ended.map(lambda code: BIRTH if births else str(code).removesuffix(".0"))
            ended = named.where(ended.notna() & ((ended != 0) | ("0" in model.causes)))
        table, graph = table.assign(cause=ended), model._graph
        # Categories list the causes that were recorded, and a column of 0 and 1 records one. Otherwise all were.
        recorded = {str(cause) for cause in getattr(ended.dtype, "categories", [BIRTH] if births else graph.causes)}
        states = state_columns(table, model)
        at_risk, events, strays = defaultdict(list), defaultdict(list), {}
        for values, rows, found in matching_moves(table, model, states):
            if len({_exits(model, graph.moves[i].source) for i in found}) > 1:
                raise InputError(
                    f"The rows with {describe_values(values) or 'no state'} could be in several states. "
                    "Add a column `from`, or `parity` and `marital`."
                )
            for i in found:
                if graph.moves[i].source == graph.moves[found[0]].source and graph.moves[i].cause in recorded:
                    at_risk[graph.moves[i].force].append(rows)
        ends = np.flatnonzero(ended.notna())
        for values, rows, found in matching_moves(
            table.iloc[ends], model, [*states, "cause", *{"to"} & set(table.columns)]
        ):
            if len(meant := {graph.moves[i].force for i in found}) > 1:
                raise InputError(
                    f"The events with {describe_values(values)} could be {listing(sorted(meant))}. Add a column `to`."
                )
            if found:
                events[graph.moves[found[0]].force].append(ends[rows])
            else:
                strays[describe_values(values)] = len(rows)
        if not at_risk:
            raise InputError(f"No episode is at risk of a move of the model, whose causes are {listing(graph.causes)}.")
        if strays:
            remark(
                "unknown-moves",
                f"Took {sum(strays.values()):,} events of moves that the model lacks as censoring: "
                f"{listing(map('({})'.format, strays), 4)}.",
            )
        return {
            name: (np.concatenate(rows), np.concatenate([ends[:0], *events[name]])) for name, rows in at_risk.items()
        }

    def _prepare(self, request: Request) -> Prepared:
        forces, covariates = forces_of(request.model, "Episode"), self._covariates(request)
        length = numbers(self.table, self.length, " of lengths", least=0)
        weights = self._checked_weights(self.weight, request)
        blocks, layouts, observed = [], ([], []), np.zeros(request.rows.populations, bool)
        assigned = self._assign(request)
        if "id" in self.table.columns and not self.table["id"].is_unique:
            check_copies(self.table, request.rows)
        for name, (at_risk, ending) in assigned.items():
            force = forces[name]
            clocks = {clock: covariates[clock] if clock in covariates else self._clock(clock) for clock in force.clocks}
            running = {c: v for c, v in clocks.items() if c not in (*covariates, "age_at_status", "cohort")}
            owner, begins, lengths = _pieces(
                force, {clock: v[at_risk] for clock, v in running.items()}, length[at_risk]
            )
            owner = at_risk[owner]

            still = {clock: values for clock, values in clocks.items() if clock not in running}
            events = _moments(running, still, weights, ending, np.maximum(length[ending] - _INSTANT, 0))
            pieces = _moments(running, still, weights, owner, begins)
            pieces = Pieces(pieces.running, pieces.still, pieces.weights * lengths, lengths)  # pyright: ignore[reportArgumentType]
            of_events, of_pieces = request.rows[ending], request.rows[owner]
            blocks.append(
                AtRisk(
                    force=name,
                    rule=Rule(1 if force._stepwise else 3),
                    events=_by_population(events, of_events),
                    pieces=_by_population(pieces, of_pieces),
                    schedules=_schedules(events, of_events, pieces, of_pieces),
                )
            )
            layouts[0].append(ending)
            layouts[1].append(owner)
            observed |= of_pieces.counts > 0

        one_per_episode = np.arange(len(length)), request.rows.population
        people = "id" if request.sandwich and "id" in self.table.columns and not self.table["id"].is_unique else None
        clusters = (self._clusters(request, people) or one_per_episode) if request.sandwich else None
        design = survey(clusters, lambda v: [request.rows[rows].records(v[rows]) for rows in layouts[0] + layouts[1]])
        return Prepared(
            likelihood=Spells(tuple(blocks), design),
            observed=observed,
            forces=None if None in assigned else set(assigned),
            spreads=spreads(covariates),
            checksum=request.rows.totals(weights * np.sqrt(length)),
        )


def _exits(model: Model, state: int) -> tuple[tuple[str, str], ...]:
    return tuple((move.force, move.cause) for move in model._graph.moves if move.source == state)


def _moments(
    running: dict[str, Numbers], still: dict[str, Numbers], weights: Numbers, rows: Index, elapsed: np.ndarray
) -> Moments:
    """Those that come so long after the starts of some episodes."""
    return Moments(
        {clock: values[rows] + elapsed for clock, values in running.items()},
        {clock: values[rows] for clock, values in still.items()},
        weights[rows],
    )


def _by_population(moments: _M, rows: Rows) -> _M:
    clocks = jax.tree.map(rows.records, dataclasses.replace(moments, weights=None))
    return dataclasses.replace(clocks, weights=rows.records(np.asarray(moments.weights), 0))


def _schedules(events: Moments, of_events: Rows, pieces: Pieces, of_pieces: Rows) -> dict[str, Schedule]:
    """The events and the time at risk, by whole years of each clock."""

    def schedule(at_events: Numbers, at_pieces: Numbers) -> Schedule:
        years = np.floor(np.concatenate([at_events, at_pieces, [0] * (not len(at_pieces))]))
        band, first = factorise([years], len(years))
        size = padded_size(len(first))
        lo: Any = np.pad(years[first], (0, size - len(first)), mode="edge")[None]

        def summed(moments: Moments, rows: Rows, band: Index) -> Numbers:
            cell = rows.population * size + band[: len(rows.population)]
            return np.bincount(cell, moments.weights, rows.populations * size).reshape(-1, size).astype(float)

        return Schedule(lo, lo + 1, summed(events, of_events, band), summed(pieces, of_pieces, band[len(at_events) :]))

    found = {
        clock: schedule(events.running[clock], start + pieces.lengths / 2) for clock, start in pieces.running.items()
    }
    return found or {"": schedule(0 * events.weights, 0 * pieces.weights)}


def _pieces(force: Force, clocks: dict[str, np.ndarray], length: np.ndarray) -> tuple[Index, np.ndarray, np.ndarray]:
    """Episodes cut at the force's breaks and into short pieces: each one's episode, start and length."""
    slabs = []
    for first in range(0, len(length), _SLAB):
        slab = slice(first, first + _SLAB)
        owner, *rest = _cut(force, {clock: values[slab] for clock, values in clocks.items()}, length[slab])
        slabs.append((owner + first, *rest))
    owner, begins, lengths = map(np.concatenate, zip(*slabs, strict=True))
    return owner, begins, lengths


def _cut(force: Force, clocks: dict[str, np.ndarray], length: np.ndarray) -> tuple[Index, np.ndarray, np.ndarray]:
    owners, cuts = [np.arange(len(length))] * 2, [0 * length, length]
    # Breaks that move with the parameters are left to the check on the quadrature.
    grids = [(force._landmarks(clock).known, start) for clock, start in clocks.items()]
    if not force._stepwise:
        grids.append((np.arange(0, length.max(), _LONGEST_PIECE), 0 * length))
    for breaks, start in grids:
        first = np.searchsorted(breaks, start, side="right")
        count = np.maximum(np.searchsorted(breaks, start + length) - first, 0)
        owner = np.repeat(np.arange(len(length)), count)
        owners.append(owner)
        cuts.append(breaks[first[owner] + np.arange(len(owner)) - (np.cumsum(count) - count)[owner]] - start[owner])
    owner, cut = np.concatenate(owners), np.concatenate(cuts)
    order = np.lexsort([cut, owner])
    owner, cut = owner[order], cut[order]
    kept = (owner[1:] == owner[:-1]) & (np.diff(cut) > 0)
    return owner[:-1][kept], cut[:-1][kept], np.diff(cut)[kept]
