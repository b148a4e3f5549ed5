"""A counts table as a likelihood: which force each row informs, and the cells that populations have in common."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.components import Component
from .._core.errors import InputError, listing
from .._inference.likelihoods import counts as inference
from .._tables.columns import column, find_column, numbers, refuse_rows
from .._tables.formats.reading import Source
from ..forces._force import Force
from ..forces._quadrature import Band, Point, Rule
from ..models._graph import BIRTH
from .base import Data, Prepared, Request, spreads, survey
from .cells import Layout
from .moves import describe_values, forces_of, matching_moves, require_model, state_columns
from .populations import Rows

# Cells are integrated in panels of about a year, up to this many.
_MOST_PANELS = 12
_NOMINAL_EXPOSURE = 1e5

NO_ERRORS = "The table has rates but no counts, so there are no standard errors. For those, give events and exposure."


class Counts(Data):
    """Events and exposure by cell, or rates alone.

    Rates are fitted as if every cell had the same exposure, which gives estimates but says nothing of their errors.
    """

    def __init__(self, table: Source) -> None:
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

    def _blank(self, law: type[Component]) -> Component:
        return law._blank(lambda: self.edges("age"))

    def _prepare(self, request: Request) -> Prepared:
        forces = forces_of(request.model, "Count")
        events, exposure = (
            numbers(self.table, name, "; see `read_counts`", least=0) for name in ("events", "exposure")
        )
        exposed = exposure > 0
        if not exposed.all():
            held = events[~exposed].sum()
            request.remark(f"Left out {np.sum(~exposed):,} cells with no exposure, which held {held:,.6g} events.")
        assigned, moves = self._assign(request, events, exposed)
        covariates, clusters = self._covariates(request.model), self._clusters(request)

        blocks, layouts = [], []
        for name, chosen in assigned.items():
            readings = self._readings(forces[name], chosen, covariates, purged=moves is not None)
            own_moves = [] if moves is None else [moves[chosen]]
            layout = Layout(request.rows[chosen], [*itertools.chain(*readings.values()), *own_moves])
            block = inference.Block(
                force=name,
                cells={clock: _spread(*map(layout.cells, values)) for clock, values in readings.items()},
                moves=None if moves is None else layout.cells(moves[chosen]),
                events=layout.counts(events[chosen]),
                exposure=layout.counts(exposure[chosen]),
                cell=layout.index,
            )
            blocks.append(block)
            layouts.append((layout, chosen))
            if name is None and layout.repeats:
                used = [request.cluster, request.strata, *request.by, *forces[name].clocks]
                self.remark_on_pooling(request.rows, used, request.remark)

        def laid_out(values: np.ndarray) -> np.ndarray:
            return np.hstack([layout.counts(values[chosen]) for layout, chosen in layouts])

        return Prepared(
            likelihood=inference.Counts(tuple(blocks), survey(clusters, laid_out)),
            observed=np.any([layout.rows.counts > 0 for layout, _ in layouts], axis=0),
            forces=None if None in assigned else {name for name in assigned if name is not None},
            spreads=spreads(covariates),
            lay_out=laid_out,
        )

    def _readings(
        self, force: Force, chosen: np.ndarray | slice, covariates: dict[str, np.ndarray], purged: bool
    ) -> dict[str, tuple[np.ndarray, ...]]:
        """For the chosen rows, the two ends of each clock's band, and the value of each covariate."""
        clocks = [clock for clock in force.clocks if clock not in covariates]
        if purged and "age" not in clocks:
            clocks.append("age")
        bands = {clock: tuple(ends[chosen] for ends in self.band(clock)) for clock in clocks}
        return bands | {name: (covariates[name][chosen],) for name in force.clocks if name in covariates}

    def _assign(
        self, request: Request, events: np.ndarray, exposed: np.ndarray
    ) -> tuple[dict[str | None, np.ndarray | slice], np.ndarray | None]:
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

        model = require_model(model, "Count")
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
        return {**rows}, moves if purged else None

    def remark_on_pooling(self, rows: Rows, used: Sequence[Any], remark: Callable[[str], None]) -> None:
        """Several rows for one cell are fine, but may mean that a column is missing from `by`."""
        table = self.table
        used = [find_column(table, name) for name in ("events", "exposure", *used) if name is not None]
        others = [name for name in table.columns if name not in used]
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
