"""A counts table as a likelihood: which force each row informs, and the cells that populations have in common."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from .._errors import InputError, listing
from .._inference import counts as inference
from ..forces._force import Force
from ..forces._quadrature import Band, Point, Rule
from ..models._graph import BIRTH
from .data import Data, Prepared, Request, describe_values, forces_of, matching_moves, spreads, state_columns, survey
from .groups import Rows, column, factorise, numbers, refuse_rows

# Cells are integrated in panels of about a year, up to this many.
_MOST_PANELS = 12
_NOMINAL_EXPOSURE = 1e5

NO_ERRORS = "The table has rates but no counts, so there are no standard errors. For those, give events and exposure."


class Counts(Data):
    """Events and exposure by cell, or rates alone.

    Rates are fitted as if every cell had the same exposure, which gives estimates but says nothing of their errors.
    """

    def __init__(self, table: Any) -> None:
        super().__init__(table)
        self.rates_alone = "rate" in self.table.columns and "events" not in self.table.columns
        if self.rates_alone:
            events = _NOMINAL_EXPOSURE * numbers(self.table, "rate", least=0)
            self.table = self.table.drop(columns="rate").assign(events=events, exposure=_NOMINAL_EXPOSURE)

    def band(self, clock: str) -> tuple[np.ndarray, np.ndarray]:
        lo = numbers(self.table, clock, ", which the force reads")
        width = column(self.table, f"{clock}_width", f", the width in years of each band of `{clock}`")
        refuse_rows(
            self.table, width.to_numpy() == np.inf, width.name, "A force has no average there: end the last band."
        )
        width = numbers(self.table, width.name)
        refuse_rows(self.table, width <= 0, f"{clock}_width", "It must be above 0.")
        return lo, lo + width

    def edges(self, clock: str) -> np.ndarray:
        return np.unique(np.concatenate([pd.unique(ends) for ends in self.band(clock)]).round(9))

    def _blank(self, law: Any) -> Any:
        return law._blank(lambda: self.edges("age"))

    def _prepare(self, request: Request) -> Prepared:
        model, table = request.model, self.table
        forces = forces_of(model, "Count")
        events, exposure = (numbers(table, name, "; see `read_counts`", least=0) for name in ("events", "exposure"))
        exposed = exposure > 0
        if not exposed.all():
            held = events[~exposed].sum()
            request.remark(f"Left out {np.sum(~exposed):,} cells with no exposure, which held {held:,.6g} events.")
        assigned, moves = self._assign(request, events, exposed)
        covariates, clusters = self._covariates(model), self._clusters(request)

        blocks, layouts, observed = [], [], np.zeros(request.rows.populations, bool)
        for name, chosen in assigned.items():
            force = forces[name]
            clocks = [clock for clock in force.clocks if clock not in covariates]
            clocks += ["age"] * (moves is not None and "age" not in clocks)
            columns = {clock: tuple(v[chosen] for v in self.band(clock)) for clock in clocks}
            columns |= {clock: (covariates[clock][chosen],) for clock in force.clocks if clock in covariates}
            own_moves = [] if moves is None else [moves[chosen]]
            layout = _Layout(request.rows[chosen], [*(v for values in columns.values() for v in values), *own_moves])
            cells = {clock: _spread(*map(layout.cells, values)) for clock, values in columns.items()}
            counts = layout.counts(events[chosen]), layout.counts(exposure[chosen])
            blocks.append(
                inference.Block(
                    name, cells, None if moves is None else layout.cells(moves[chosen]), *counts, layout.index
                )
            )
            layouts.append((layout, chosen))
            observed |= layout.rows.counts > 0
            if name is None and layout.repeats:
                self.remark_on_pooling(
                    request.rows, [request.cluster, request.strata, *request.by, *force.clocks], request.remark
                )

        design = survey(
            clusters, lambda values: np.hstack([layout.counts(values[chosen]) for layout, chosen in layouts])
        )
        informed = None if None in assigned else set(assigned)
        return Prepared(inference.Counts(tuple(blocks), design), observed, informed, spreads(covariates))

    def _assign(self, request: Request, events: np.ndarray, exposed: np.ndarray) -> tuple[dict[Any, Any], Any]:
        """The rows of each force and, for a purged model, the move of each row."""
        model, table = request.model, self.table
        if not exposed.any():
            raise InputError("No row has any exposure, so there is nothing to fit.")
        if isinstance(model, Force):
            if "cause" in table.columns and "cause" not in request.by and len(table["cause"].unique()) > 1:
                raise InputError(
                    f"The table has several causes ({listing(table['cause'].unique())}), which share their exposure. "
                    "Keep the rows of one, add `cause` to `by`, or fit a model."
                )
            return {None: slice(None) if exposed.all() else np.flatnonzero(exposed)}, None

        graph, purged = model._graph, model.purged_at is not None
        if purged and set(model.clocks) - {"age"}:
            raise InputError("A purged model can be fitted to counts only if its forces read `age` alone.")
        names = state_columns(table, model) + [name for name in ("to", "cause") if name in table.columns]
        births_meant = BIRTH in graph.causes and not {"to", "cause"}.intersection(names)
        assigned, moves, strays = defaultdict(list), np.zeros(len(table), int), {}
        for values, rows, found in matching_moves(table, model, names):
            found = [i for i in found if graph.moves[i].cause == BIRTH or not births_meant]
            rows, meant = rows[exposed[rows]], list(dict.fromkeys(graph.moves[i].force for i in found))
            if len(meant) > 1 or (purged and len(found) > 1):
                raise InputError(
                    f"The rows with {describe_values(values) or 'no state'} could inform any of {listing(meant)}. Tell "
                    "them apart with the columns `parity`, `marital` and `cause`, or `from` and `to`."
                )
            if meant and len(rows):
                assigned[meant[0]].append(rows)
                moves[rows] = found[0]
            elif events[rows].any():
                strays[describe_values(values)] = events[rows].sum()
        if not assigned:
            raise InputError(
                f"No row matches a move of the model. Its causes are {listing(graph.causes)}, "
                f"and its states {listing(model.states)}."
            )
        if strays:
            held = sum(strays.values())
            request.remark(
                f"Left out {held:,.6g} events of moves that the model lacks: {listing(map('({})'.format, strays), 4)}."
            )
        rows = {name: np.sort(np.concatenate(assigned[name])) for name in model.forces if name in assigned}
        return rows, moves if purged else None

    def remark_on_pooling(self, rows: Rows, used: Sequence[Any], remark: Callable[[str], None]) -> None:
        """Several rows for one cell are fine, but may mean that a column is missing from `by`."""
        table = self.table
        others = [name for name in table.columns if name not in ("events", "exposure", *used)]
        others = [name for name in others if not str(name).endswith("_width") and f"{name}_width" not in table.columns]
        if varying := [name for name in others if np.any(table[name].groupby(rows.population).nunique() > 1)]:
            totals = " Those marked Total count everyone again." * any(
                table[n].isin(["Total", "total"]).any() for n in varying
            )
            remark(f"Rows that differ in {listing(varying)} share one force.{totals} To keep them apart, add to `by`.")


def _spread(lo: Any, hi: Any = None) -> Band | Point:
    if hi is None:
        return Point(lo)
    widest = round(float(np.max(hi - lo)), 9)
    return Band(lo, hi, Rule(panels=min(math.ceil(widest), _MOST_PANELS)), widest)


class _Layout:
    """Where each row goes in a batch's arrays.

    Populations usually have the same cells, give or take a few. They then share one list of cells, so that whatever
    depends on the ages alone is computed once, and each has a count for every cell, or an `index` into the list if it
    has several rows for some. Otherwise each has a list of its own.
    """

    def __init__(self, rows: Rows, keys: list[np.ndarray]) -> None:
        self.rows = rows
        cell, self.first = factorise(keys, len(rows.population))
        self.place: Int[np.ndarray, " rows"] = rows.population * len(self.first) + cell
        self.shared = len(self.first) <= 2 * rows.counts.max()
        self.repeats = np.bincount(self.place).max() > 1 if self.shared else len(np.unique(self.place)) < len(cell)
        self.index: Any = rows.pad(cell) if self.shared and self.repeats else None

    def cells(self, values: np.ndarray) -> Any:
        """Values that describe a cell."""
        return values[self.first][None] if self.shared else self.rows.pad(values)

    def counts(self, values: np.ndarray) -> Any:
        """Values that belong to a row, with zeros for padding."""
        if self.repeats or not self.shared:
            return self.rows.pad(values, 0)
        laid = np.zeros(self.rows.populations * len(self.first), values.dtype)
        laid[self.place] = values
        return laid.reshape(self.rows.populations, -1)
