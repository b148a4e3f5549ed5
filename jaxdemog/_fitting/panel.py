"""Data in which the state is seen only at visits, or only once."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from .._errors import InputError, listing
from .._inference.panel import Survivors, Visits
from .._solvers.expectation import graph_of
from .._solvers.problem import Clockwork
from ..forces._quadrature import Rule
from ..models._graph import Graph
from .data import Data, Prepared, Request, require_model, same, spreads, survey
from .groups import column, factorise, numbers, refuse_rows

# Beyond this many different generators, the series is no faster than the solver.
_MOST_PIECES = 12


def _state_numbers(table: pd.DataFrame, name: str, states: Sequence[Hashable]) -> Int[np.ndarray, " rows"]:
    codes, seen = pd.factorize(column(table, name, " of states"))
    found = [next((i for i, state in enumerate(states) if same(state, value)), -1) for value in seen]
    index = np.append(found, -1).astype(int)[codes]
    refuse_rows(table, index < 0, name, f"The model's states are {listing(states, 20)}.")
    return index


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
        visits: Any,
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
        time, state = numbers(table, self.time, " of times"), _state_numbers(table, self.state, model.states)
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

        rows, covariates = request.rows[first], self._covariates(model)
        running = {"year": numbers(table, "year", ", which a force reads") - time} if "year" in model.clocks else {}
        clockwork = Clockwork(*({name: rows.pad(v[first]) for name, v in own.items()} for own in (running, covariates)))
        kind, examples = factorise([values[first] for values in covariates.values()], len(first))
        pieces = len(examples) * (len(model._landmarks("age").known) + 1)
        by_series = pieces <= _MOST_PIECES and not running and all(force._stepwise for force in model.forces.values())
        kinds: Any = {name: values[first[examples]][None] for name, values in covariates.items() if by_series}
        clusters = self._clusters(request, default=self.id if request.sandwich else None)
        likelihood = Visits(
            rows.pad(self._weights(self.weight)[first], 0),
            survey(clusters, lambda values: rows.pad(values[first])),
            *map(rows.pad, (time[first], time[second], state[first], state[second], exact)),
            clockwork=clockwork,
            kind=rows.pad(kind) if by_series else None,
            kinds=kinds,
        )
        return Prepared(likelihood, rows.counts > 0, spreads=spreads(covariates))


class Census(Data):
    """Counts of surviving women by age and parity, as a census or a retrospective survey gives them.

    Those who died are missing, so the counts follow the model purged at each age. Its mortality should be fixed, or
    informed by other data. If the model is itself purged at age z, the counts are of the parities that women aged z
    had at earlier ages.

    Args:
        counts: A table, or its path. With a column `age_width` its ages are groups; without, they are exact. With a
            column `marital` the counts are by status too.
        age: The column of ages.
        parity: The column of parities.
        count: The column of numbers of women. `None` means a row for each woman.
        start: The age at which everyone was in the model's first state.
        top: A parity that stands for all higher ones too.
    """

    def __init__(
        self,
        counts: Any,
        *,
        age: str = "age",
        parity: str = "parity",
        count: str | None = "women",
        start: float = 0.0,
        top: int | None = None,
    ) -> None:
        super().__init__(counts)
        self.age, self.parity, self.count, self.start, self.top = age, parity, count, start, top

    def _prepare(self, request: Request) -> Prepared:
        graph, table, rows = graph_of(request.model), self.table, request.rows
        age = numbers(table, self.age, " of ages", least=self.start)
        grouped = f"{self.age}_width" in table.columns
        width = numbers(table, f"{self.age}_width", least=0) if grouped else 0 * age
        group, first = factorise([age, width], len(table))
        nodes, shares = Rule(3 if grouped else 1).points()
        ages = age[first, None] + width[first, None] * nodes

        parity, own = numbers(table, self.parity, " of parities", least=0), np.array([s.parity for s in graph.states])
        highest = len(graph.labels("parity")) - 1
        top = min(np.inf if self.top is None else self.top, highest if graph.open_ended else np.inf)
        members = (np.minimum(parity, top)[:, None] == np.minimum(own, top)) & graph.alive
        if "marital" in table.columns and graph.states[0].status is not None:
            members &= graph.members("status")[_state_numbers(table, "marital", graph.labels("status"))] == 1
        weights = self._weights(self.count)
        remedy = f"The model's parities are 0 to {highest}. Add forces, make it open-ended, or give `top`."
        refuse_rows(table, ~members.any(1) & (weights > 0), self.parity, remedy)

        likelihood = Survivors(
            rows.pad(weights, 0),
            survey(self._clusters(request), rows.pad),
            float(self.start),
            tuple(map(tuple, ages.tolist())),
            tuple(shares.tolist()),
            rows.pad(group),
            members[rows.pad(np.arange(len(table)))] * 1.0,
        )
        return Prepared(likelihood, np.bincount(rows.population, weights, rows.populations) > 0)
