"""An episodes table as an exact likelihood."""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from .._core.components import Component
from .._core.errors import InputError, listing, remark
from .._engine.batches import padded_size
from .._inference.likelihoods.episodes import Spells
from .._inference.likelihoods.lives import Lives
from .._tables.columns import column, numbers, refuse_rows, refuse_unknown_events
from .._tables.formats.reading import Source
from ..forces._force import Force
from ..models._frailty import Frailty, baseline_of
from ..models._graph import BIRTH
from ..models._model import Model
from .base import Data, Prepared, Request, spreads, survey
from .moves import describe_values, forces_of, matching_moves, require_model, state_columns
from .overlaps import check_copies
from .pieces import Index, Records
from .populations import Rows
from .women import Women, entrants, entries_of, with_start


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
    model it also has the state: `from`, or `parity` and `marital`. With frailty, the rows that share a value of the
    column `id` are one woman's, and the likelihood is that of her whole history.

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
        refuse_unknown_events(table, self.event)
        if isinstance(model, Force):
            return {None: (np.arange(len(table)), np.flatnonzero(happened(table, self.event, self.cause)))}
        model = require_model(baseline_of(model), "Episode")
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

    def _anchored(self, model: Component, rows: Rows) -> Component:
        return with_start(Women.of(self.table, rows), model) if isinstance(model, Frailty) else model

    def _prepare(self, request: Request) -> Prepared:
        forces, covariates = forces_of(request.model, "Episode"), self._covariates(request)
        length = numbers(self.table, self.length, " of lengths", least=0)
        weights = self._checked_weights(self.weight, request)
        assigned = self._assign(request)
        if "id" in self.table.columns and not self.table["id"].is_unique:
            check_copies(self.table, request.rows)
        clocks = {clock for name in assigned for clock in forces[name].clocks} - set(covariates)
        records = Records({clock: self._clock(clock) for clock in clocks}, covariates, length, weights, request.rows)
        lay_out = self._lives if isinstance(request.model, Frailty) else self._spells
        at_risk = np.concatenate([rows for rows, _ in assigned.values()])
        return Prepared(
            likelihood=lay_out(request, records, assigned),
            observed=request.rows[at_risk[length[at_risk] > 0]].counts > 0,
            forces=None if None in assigned else set(assigned),
            spreads=spreads(covariates),
            checksum=request.rows.totals(weights * np.sqrt(length)),
        )

    def _spells(self, request: Request, records: Records, assigned: dict[Any, tuple[Index, Index]]) -> Spells:
        forces = forces_of(request.model, "Episode")
        blocks, owners = zip(
            *(records.block(name, forces[name], *rows) for name, rows in assigned.items()), strict=True
        )
        one_per_episode = np.arange(len(self.table)), request.rows.population
        people = "id" if request.sandwich and "id" in self.table.columns and not self.table["id"].is_unique else None
        clusters = (self._clusters(request, people) or one_per_episode) if request.sandwich else None
        layouts = [ending for _, ending in assigned.values()] + list(owners)
        return Spells(blocks, survey(clusters, lambda v: [request.rows[rows].records(v[rows]) for rows in layouts]))

    def _lives(self, request: Request, records: Records, assigned: dict[Any, tuple[Index, Index]]) -> Lives:
        model, women = request.model, Women.of(self.table, request.rows)
        assert isinstance(model, Frailty)
        weights, by_population = women.constant(records.weights, self.weight or "id"), women.rows.records
        clusters = self._clusters(request, "id") if request.sandwich else None
        design = survey(clusters, lambda cluster: by_population(women.constant(cluster, request.cluster or "id")))
        records = dataclasses.replace(
            records, weights=1.0 * (records.weights > 0), woman=women.rows.places[women.woman]
        )
        blocks = {name: records.block(name, model.forces[name], *rows)[0] for name, rows in assigned.items()}

        def ending_by(names: Iterable[str]) -> Index:
            return np.concatenate([np.zeros(0, int), *(assigned[name][1] for name in assigned.keys() & names)])

        events = np.bincount(women.woman[ending_by(model._scaled_forces)], minlength=len(weights))
        if BIRTH in model.on:
            births = ending_by({move.force for move in model._graph.moves if move.cause == BIRTH})
            women.remark_on_gaps(np.bincount(births, minlength=len(self.table)) > 0)

        # The wait in the first state is as one more episode, which ends in nothing, before a woman's first.
        entries = entries_of(women, model, records.covariates)
        waiting = np.zeros(len(self.table))
        waiting[women.first] = entries.waited
        before, unobserved = records.before(waiting), []
        for name in (name for name in assigned if name in model._scaled_forces):
            if len(rows := assigned[name][0][waiting[assigned[name][0]] > 0]):
                unobserved.append(before.block(name, model.forces[name], rows, rows[:0])[0])
        later, cell = entrants(women, model, entries.later, records.covariates) if entries.later.any() else (None, None)
        return Lives(
            weights=by_population(weights, 0),
            survey=design,
            events=by_population(events, 0),
            most=4 * padded_size(int(events.max()) // 4 + 1),
            scaled=tuple(block for name, block in blocks.items() if name in model._scaled_forces),
            others=tuple(block for name, block in blocks.items() if name not in model._scaled_forces),
            unobserved=tuple(unobserved),
            entrants=later,
            cell=None if cell is None else by_population(cell, 0),
        )


def _exits(model: Model, state: int) -> tuple[tuple[str, str], ...]:
    return tuple((move.force, move.cause) for move in model._graph.moves if move.source == state)
