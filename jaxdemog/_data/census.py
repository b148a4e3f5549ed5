"""Data in which each person's state is seen only once."""

import numpy as np

from .._inference.likelihoods.panel import Survivors
from .._solvers.expectation import graph_of
from .._tables.columns import factorise, numbers, refuse_rows
from .._tables.formats.reading import Source
from ..forces._quadrature import Rule
from .base import Data, Prepared, Request, frailty_start, survey
from .moves import state_numbers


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
        counts: Source,
        *,
        age: str = "age",
        parity: str = "parity",
        count: str | None = "women",
        start: float = 0.0,
        top: int | None = None,
    ) -> None:
        super().__init__(counts)
        self.age, self.parity, self.count, self.start, self.top = age, parity, count, start, top
        self._first_age = float(start)

    def _prepare(self, request: Request) -> Prepared:
        graph, table, rows = graph_of(request.model), self.table, request.rows
        start = max(float(self.start), frailty_start(request.model) or 0.0)
        age = numbers(table, self.age, " of ages", least=start)
        grouped = f"{self.age}_width" in table.columns
        width = numbers(table, f"{self.age}_width", least=0) if grouped else 0 * age
        group, first = factorise([age, width], len(table))
        nodes, shares = Rule(3 if grouped else 1).points()
        ages = age[first, None] + width[first, None] * nodes

        parity = numbers(table, self.parity, " of parities", least=0)
        state_parity = np.array([s.parity for s in graph.states])
        highest = len(graph.labels("parity")) - 1
        top = min(np.inf if self.top is None else self.top, highest if graph.open_ended else np.inf)
        members = (np.minimum(parity, top)[:, None] == np.minimum(state_parity, top)) & graph.alive
        if "marital" in table.columns and graph.states[0].status is not None:
            members &= graph.members("status")[state_numbers(table, "marital", graph.labels("status"))] == 1
        weights = self._weights(self.count)
        remedy = f"The model's parities are 0 to {highest}. Add forces, make it open-ended, or give `top`."
        refuse_rows(table, ~members.any(1) & (weights > 0), self.parity, remedy)

        likelihood = Survivors(
            rows.pad(weights, 0),
            survey(self._clusters(request), rows.pad),
            start,
            tuple(map(tuple, ages.tolist())),
            tuple(shares.tolist()),
            rows.pad(group),
            members[rows.pad(np.arange(len(table)))] * 1.0,
        )
        return Prepared(likelihood, rows.totals(weights) > 0, checksum=rows.totals(weights * age * (1 + parity)))
