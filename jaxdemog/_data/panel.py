"""Data in which the state is seen only at visits."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from .._core.errors import InputError, listing
from .._inference.likelihoods.panel import Visits
from .._solvers.problem import Clockwork
from .._tables.columns import column, factorise, numbers, refuse_rows
from .._tables.formats.reading import Source
from ..models._graph import Graph
from .base import Data, Prepared, Request, spreads, survey
from .moves import require_model, same, state_numbers

# Beyond this many different generators, the series is no faster than the solver.
_MOST_PIECES = 12


def _reachable(graph: Graph) -> Bool[np.ndarray, "states states"]:
    """Whether one or more moves lead from each state to each."""
    from scipy.sparse.csgraph import shortest_path

    direct = np.zeros((len(graph.states),) * 2)
    direct[graph.sources, graph.targets] = 1
    return direct @ np.isfinite(shortest_path(direct)) > 0


class Panel(Data):
    """People whose state is seen only at visits. The likelihood is conditional on the state at the first.

    Args:
        visits: A table with a row for each visit, or its path.
        id: The column of people.
        time: The column of times, in years. The forces read it as `age`.
        state: The column of states, named as in the model.
        exact: States, such as death, whose row gives the very time at which they were entered.
        weight: A column of weights. These, covariates and `year` hold from each visit until the next.
    """

    def __init__(
        self,
        visits: Source,
        *,
        id: str = "id",
        time: str = "age",
        state: str = "state",
        exact: Sequence[Hashable] = (),
        weight: str | None = None,
    ) -> None:
        super().__init__(visits)
        self.id, self.time, self.state, self.weight = id, time, state, weight
        self.exact = [exact] if isinstance(exact, str | int) else list(exact)

    def _prepare(self, request: Request) -> Prepared:
        model, table = require_model(request.model, "Panel"), self.table
        if model.purged_at is not None or {"since_birth", "since_status", "age_at_status"}.intersection(model.clocks):
            raise InputError(
                "Visits do not show durations, or those who died unseen. Use a net model without durations."
            )
        if unknown := [state for state in self.exact if not any(same(known, state) for known in model.states)]:
            raise InputError(
                f"`exact` names the unknown state {listing(unknown)}. Choose from {listing(model.states)}."
            )
        time, state = numbers(table, self.time, " of times"), state_numbers(table, self.state, model.states)
        refuse_rows(
            table, column(table, self.id, " of people").isna().to_numpy(), self.id, "Every visit needs a person."
        )
        person = factorise([request.rows.population, table[self.id]], len(table))[0]
        order = np.lexsort([time, person])
        paired = person[order][1:] == person[order][:-1]
        first, second = order[:-1][paired], order[1:][paired]
        if not len(first):
            raise InputError(f"Nobody in `{self.id}` has two visits, so there is nothing to fit.")

        def refuse_visits(bad: np.ndarray, name: str, remedy: str) -> None:
            refuse_rows(table, np.isin(np.arange(len(table)), second[bad]), name, remedy)

        timed = np.array([any(same(known, name) for name in self.exact) for known in model.states])
        exact = timed[state[second]] & (state[first] != state[second])
        refuse_visits(time[first] == time[second], self.time, "That person has another visit then. Remove one.")
        possible = _reachable(model._graph)[state[first], state[second]] | (state[first] == state[second])
        refuse_visits(
            ~possible, self.state, "The model has no way there from the last visit's state. Add a move, or correct it."
        )

        # What holds from each visit until the next is never read at a last visit.
        rows, opening = request.rows[first], Panel(table.iloc[first])
        covariates = opening._covariates(dataclasses.replace(request, rows=rows))
        weights, running = opening._checked_weights(self.weight, request), {}
        self._surveyed = opening._surveyed
        if "year" in model._timed_clocks:
            running["year"] = numbers(opening.table, "year", ", which a force reads") - time[first]
        clockwork = Clockwork(
            *({name: rows.records(v) for name, v in columns.items()} for columns in (running, covariates))
        )
        kind, examples = factorise(list(covariates.values()), len(first))
        pieces = len(examples) * (len(model._landmarks("age").known) + 1)
        by_series = pieces <= _MOST_PIECES and not running and all(force._stepwise for force in model.forces.values())
        kinds: Any = {name: values[examples][None] for name, values in covariates.items() if by_series}
        clusters = self._clusters(request, default=self.id if request.sandwich else None)
        likelihood = Visits(
            rows.records(weights, 0),
            survey(clusters, lambda values: rows.records(values[first])),
            *map(rows.records, (time[first], time[second], state[first], state[second], exact)),
            clockwork=clockwork,
            kind=rows.records(kind) if by_series else None,
            kinds=kinds,
        )
        move = state[first] * len(model.states) + state[second]
        checksum = rows.totals(weights * np.sqrt((time[second] - time[first]) * (1 + move)))
        return Prepared(likelihood, rows.counts > 0, spreads=spreads(covariates), checksum=checksum)
