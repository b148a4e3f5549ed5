"""A counts table as a likelihood: a block of cells for each force, and for each way of averaging it."""

import copy
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._core.arrays import Numbers
from .._core.components import Component
from .._core.errors import InputError, listing, remark
from .._inference.likelihoods import counts as inference
from .._inference.likelihoods.averaged import SolvedCounts, SurvivalWeighted, end_of_open_group
from .._inference.likelihoods.surfaces import SurfaceCounts, determined
from .._tables.columns import column, find_column, flags, numbers, refuse_rows
from .._tables.counts.roles import among
from .._tables.counts.years import has_years, year_bands, year_column
from .._tables.formats.reading import Source
from ..forces._cohorts import COHORT
from ..forces._endings import OLD_AGE, continued
from ..forces._force import Force, parts_of
from ..forces._quadrature import Band, Point, Rule
from ..forces._surface import Surface
from ..models._graph import BIRTH
from ..models._model import Model
from .assignment import Chosen, assign
from .base import Data, Prepared, Request, spreads, survey
from .cells import Layout, edges_of
from .lumps import informed_by, lumped_block
from .moves import forces_of
from .overlaps import bands_overlap, check_copies, check_overlaps
from .populations import Rows
from .surfaces import cells_with_events, is_wholly_free, reads_middles

_NOMINAL_EXPOSURE = 1e5
_NOMINAL_WIDTH = 5.0  # of a group whose width is given as infinite, for plots and for the edges of tables
_DESCRIBING_CELLS = ("age", "age_width", "age_open", "cause")
_CACHED_ROWS = 2**14  # so many stay in a core's cache from one operation to the next

NO_ERRORS = "The table has rates but no counts, so there are no standard errors. For those, give events and exposure."


class Counts(Data):
    """Events and exposure by cell, or rates. `fit` takes a bare table as this, so it is needed only for its options.

    Rates with no exposure are fitted as if every cell had the same, which gives estimates but no errors.

    Args:
        counts: A counts table, or its path.
        weighting: How the exposure lies within a band of age. `"uniform"` is evenly, except in an open group.
            `"survival"` is as the fitted mortality would leave it, which suits wide groups at old ages.
        start: The age at which everyone is in the model's first state. With it, every row's rate is the model's own
            ratio of events to exposure. Without it, that holds only for rows that cover several states.
    """

    def __init__(
        self, counts: Source, *, weighting: Literal["uniform", "survival"] = "uniform", start: float | None = None
    ) -> None:
        super().__init__(counts)
        if weighting not in ("uniform", "survival"):
            raise InputError(f"`weighting` must be 'uniform' or 'survival', but is {weighting!r}.")
        if start is not None and not 0 <= start < np.inf:
            raise InputError(f"`start` must be an age, 0 or more, but is {start!r}.")
        self._bands: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._weighting, self._start, table = weighting, start, self.table
        if {"qx", "lx"} & set(table.columns) and not {"events", "rate"} & set(table.columns):
            raise InputError("This needs counts or rates. Make a `life_table` first, and give its `mx` as `rate`.")
        self._rates_alone = "rate" in table.columns and not {"events", "exposure"}.intersection(table.columns)
        if "rate" in table.columns and "events" not in table.columns:
            exposure = _NOMINAL_EXPOSURE if self._rates_alone else numbers(table, "exposure", least=0)
            unexposed = np.broadcast_to(exposure == 0, len(table)) & table["rate"].isna().to_numpy()
            rate = numbers(table.assign(rate=table["rate"].mask(unexposed, 0)), "rate", least=0)
            self.table = table.drop(columns="rate").assign(events=exposure * rate, exposure=exposure)
        self._endless = np.broadcast_to(np.asarray(table.get("age_width", 0)) == np.inf, len(table))
        self._open = self._endless | flags(table, "age_open") if "age_open" in table.columns else self._endless
        if self._endless.any():
            self.table = self.table.assign(
                age_width=table["age_width"].mask(self._endless, _NOMINAL_WIDTH), age_open=self._open
            )

    @property
    def _options(self) -> dict[str, Any]:
        return {"weighting": self._weighting, "start": self._start}

    def _refuse_endless(self, rows: Chosen = slice(None)) -> None:
        if self._endless.any():
            chosen = np.zeros(len(self.table), bool)
            chosen[rows] = self._endless[rows]
            remedy = "Only a force of mortality has an average there: end the last band."
            refuse_rows(self.table.assign(age_width=np.inf), chosen, "age_width", remedy)

    def _band(self, clock: str) -> tuple[np.ndarray, np.ndarray]:
        if clock not in self._bands:
            self._bands[clock] = self._read_band(clock)
        return self._bands[clock]

    def _read_band(self, clock: str) -> tuple[np.ndarray, np.ndarray]:
        if clock == "year" and has_years(self.table) and not among(self.table, ["year_width"]):
            return year_bands(self.table)
        if clock == COHORT and not among(self.table, ["cohort_width"]):
            if among(self.table, [COHORT]):
                return (born := numbers(self.table, COHORT)), born + 1
            # A square cell holds two cohorts. It goes to the year less the age, as is the custom.
            (first, last), (young, old) = self._band("year"), self._band("age")
            return (born := first - young), born + np.minimum(last - first, old - young)
        lo = numbers(self.table, clock, ", which the force reads")
        width = column(self.table, f"{clock}_width", f", the width in years of each band of `{clock}`")
        refuse_rows(
            self.table, width.to_numpy() == np.inf, width.name, "A force has no average there: end the last band."
        )
        width = numbers(self.table, width.name)
        refuse_rows(self.table, width <= 0, f"{clock}_width", "It must be above 0.")
        return lo, lo + width

    def _edges(self, clock: str) -> np.ndarray:
        return np.unique(np.concatenate([pd.unique(ends) for ends in self._band(clock)]).round(9))

    def _blank(self, law: type[Component]) -> Component:
        def edges(clock: str = "age") -> np.ndarray:
            """An open group of deaths reaches old age, so that a table on these edges goes on."""
            if clock != "age":
                return edges_of(*self._band(clock), np.zeros(len(self.table), bool))
            found = self._edges("age")
            if self._open.any() and self._causes != {BIRTH}:
                found[-1] = max(found[-1], OLD_AGE)
            return found

        return law._blank(edges)

    @property
    def _causes(self) -> set[Any]:
        return set(self.table["cause"].unique()) if "cause" in self.table.columns else set()

    def _prepare(self, request: Request) -> Prepared:
        self._bands = {}  # the table may have been edited since an earlier fit
        events, exposure = (
            numbers(self.table, name, "; see `read_counts`", least=0) for name in ("events", "exposure")
        )
        if (first := self._first_of_like_populations(request)) is not None and exposure.min() > 0:
            return _repeated(first, request, events, exposure)
        exposed = exposure > 0
        if not exposed.all():
            held = events[~exposed].sum()
            remark(
                "no-exposure", f"Left out {np.sum(~exposed):,} cells with no exposure, which held {held:,.6g} events."
            )
        assigned, moves, lumps = assign(self.table, self._start, request, events, exposed)
        covariates, clusters = self._covariates(request), self._clusters(request)

        surface = self._surface_at_middles(request)
        laid = [
            self._block(request, name, chosen, deadly, covariates, moves, (events, exposure), bool(surface))
            for name, rows in assigned.items()
            for chosen, deadly in ([(rows, ())] if surface else self._by_weighting(request, name, rows))
        ]
        informed = {name for name in assigned if name is not None}
        if lumps:
            model: Any = request.model
            self._refuse_endless(np.concatenate([match.rows for match in lumps]))
            laid.append(lumped_block(request, self.table, lumps, self._band("age"), (events, exposure), self._start))
            informed |= informed_by(model, lumps)
        if request.checking:
            self._check_rows(request, [(layout, chosen) for _, layout, chosen in laid])

        def laid_out(values: np.ndarray) -> np.ndarray:
            return np.hstack([layout.counts(values[chosen]) for _, layout, chosen in laid])

        age = self._band("age")[0] if {"age", "age_width"} <= set(self.table.columns) else 0
        kind = SolvedCounts if lumps or moves is not None else inference.Counts
        kind = SurfaceCounts if surface else kind
        return Prepared(
            likelihood=kind(tuple(block for block, _, _ in laid), survey(clusters, laid_out)),
            observed=np.any([layout.rows.counts > 0 for _, layout, _ in laid], axis=0),
            forces=None if None in assigned else informed,
            spreads=spreads(covariates),
            lay_out=laid_out,
            determined=determined(surface, cells_with_events(surface, self._bands, request.rows, events))
            if surface and surface._by_year
            else None,
            checksum=request.rows.totals(_checksum_terms(events, exposure, age)),
        )

    def _first_of_like_populations(self, request: Request) -> "Counts | None":
        """Its rows, if the model is a law of age, and every other population's rows are of the same ages in turn."""
        model, rows, table = request.model, request.rows, self.table
        is_law = isinstance(model, Force) and model.clocks == ("age",) and not model._covariates()
        if not is_law or request.cluster or rows.populations == 1 or not rows.is_rectangular:
            return None
        size = len(table) // rows.populations
        if np.any(self._endless.reshape(-1, size) != self._endless[:size]):
            return None
        for name in among(table, _DESCRIBING_CELLS):
            values = table[name].array
            values = np.asarray(values) if isinstance(values, pd.arrays.NumpyExtensionArray) else values.factorize()[0]
            if not (values.reshape(-1, size) == values[:size]).all():
                return None
        first = copy.copy(self)
        first.table, first._endless, first._open = table.iloc[:size], self._endless[:size], self._open[:size]
        first._bands = {}
        lo, hi = first._band("age")
        return first if np.all(lo[1:] >= hi[:-1]) else None

    def _surface_at_middles(self, request: Request) -> Surface | None:
        """A surface that is fitted alone and whole has a faster likelihood. An open group is then like any other."""
        model = request.model
        if not isinstance(model, Surface):
            return None
        if request.checking:
            (first, last), clock = self._band(model.clocks[1]), model.clocks[1]
            if first.min() < model.years[0] or last.max() > model.years[-1]:
                raise InputError(
                    f"The surface's `{clock}` runs from {model.years[0]:g} to {model.years[-1]:g}, but the table's "
                    f"from {first.min():g} to {last.max():g}. Widen its edges, or keep only those rows."
                )
        if not is_wholly_free(model) or self._weighting != "uniform":
            return None
        return model if reads_middles(model, {clock: self._band(clock) for clock in model.clocks}) else None

    def _by_weighting(
        self, request: Request, name: str | None, rows: Chosen
    ) -> Iterator[tuple[Chosen, tuple[str | None, ...]]]:
        """The rows whose exposure is even, and those whose exposure is thinned, with the forces that thin it."""
        everywhere = self._weighting == "survival"
        if not everywhere and not self._open.any():
            yield rows, ()
            return
        rows = np.arange(len(self.table))[rows]
        thinned = self._open[rows] | everywhere
        deadly = self._thinning(request, name) if thinned.any() else ()
        if not deadly:
            self._refuse_endless(rows)
            if everywhere:
                raise InputError(
                    "`weighting='survival'` needs a force of mortality, or a net model with one. Leave it out."
                )
            if thinned.any():
                remark(
                    "open-group-width",
                    "No force of mortality thins the open groups, so each is taken to end after its `age_width`.",
                )
            yield rows, ()
            return
        is_open = self._open[rows]
        for part, thinned_by in ((~thinned, ()), (thinned & ~is_open, deadly), (is_open, deadly)):
            if part.any():
                yield rows[part], thinned_by

    def _thinning(self, request: Request, name: str | None) -> tuple[str | None, ...]:
        """The forces of death that act on those at risk of a force."""
        model: Any = request.model
        if isinstance(model, Model):
            graph = model._graph
            source = next(move.source for move in graph.moves if move.force == name)
            deaths = tuple(move.force for move in graph.moves if move.source == source and move.force in model._deadly)
            return deaths if model.purged_at is None else ()
        if self._causes == {BIRTH} or not all(part._may_be_mortality for part in parts_of(model)):
            return ()
        if len(self._causes) > 1:
            remark(
                "cause-survival",
                "Each cause is weighted by survival from itself alone. For that from all, fit a `Model` of them.",
            )
        return (None,)

    def _block(
        self,
        request: Request,
        name: str | None,
        chosen: Chosen,
        deadly: tuple[str | None, ...],
        covariates: dict[str, np.ndarray],
        moves: np.ndarray | None,
        counts: tuple[np.ndarray, np.ndarray],
        at_middles: bool,
    ) -> tuple[inference.Block, Layout, Chosen]:
        forces = forces_of(request.model, "Count")
        clocks = [clock for force_name in (name, *deadly) for clock in forces[force_name].clocks]
        clocks += ["age"] if deadly or moves is not None else []
        readings: dict[str, tuple[np.ndarray, ...]] = {
            clock: (covariates[clock][chosen],) if clock in covariates else tuple(v[chosen] for v in self._band(clock))
            for clock in dict.fromkeys(clocks)
        }
        if at_middles:
            readings = {clock: ((lo + hi) / 2,) for clock, (lo, hi) in readings.items()}
        if deadly and self._open[chosen].all():
            readings["age"] = (lo := readings["age"][0]), end_of_open_group(lo)
            if (
                name in deadly
                and lo.min() < (end := continued(forces[name], of_death=True)._support("age").last) < np.inf
            ):
                raise InputError(
                    f"The table of death rates ends at age {end:g}, within the open group. Make its last edge "
                    f"{OLD_AGE:g} or more."
                )
        chosen_moves = [] if moves is None else [moves[chosen]]
        layout = Layout(request.rows[chosen], [*itertools.chain(*readings.values()), *chosen_moves])
        fields: dict[str, Any] = {
            "force": name,
            "cells": {clock: _spread(*map(layout.cells, values)) for clock, values in readings.items()},
            "moves": None if moves is None else layout.cells(moves[chosen]),
            "events": layout.counts(counts[0][chosen]),
            "exposure": layout.counts(counts[1][chosen]),
            "cell": layout.index,
        }
        if not deadly:
            return inference.Block(**fields), layout, chosen
        band = fields["cells"]["age"]
        fields["cells"]["age"] = Band(band.lo, band.hi, SurvivalWeighted.rule_for(band.widest), band.widest)
        return SurvivalWeighted(**fields, deadly=deadly, youngest=float(readings["age"][0].min())), layout, chosen

    def _check_repeats(self, rows: Rows) -> None:
        """For jobs that lay out cells themselves, as `_check_rows` is for a fit."""
        check_copies(self.table, rows)
        if {"age", "age_width"} <= set(self.table.columns):
            check_overlaps(self.table, rows, self._band("age"))

    def _check_rows(self, request: Request, layouts: list[tuple[Layout, Chosen]]) -> None:
        """The layouts show at little cost whether any people can have been counted twice."""
        if not request.sandwich:
            self._remark_on_weights()
        if repeats := any(layout.repeats for layout, _ in layouts):
            check_copies(self.table, request.rows)
        if {"age", "age_width"} <= set(self.table.columns):
            band = self._band("age")
            distinct = [np.concatenate([ends[chosen][layout.first] for layout, chosen in layouts]) for ends in band]
            if repeats or bands_overlap(*distinct):
                check_overlaps(self.table, request.rows, band)
        if repeats and isinstance(request.model, Force):
            used = [request.cluster, request.strata, *request.by]
            used += [year_column(self.table)] if "year" in self._bands else []
            used += [clock for clock in request.model.clocks if clock != "year" and among(self.table, [clock])]
            self._remark_on_pooling(request.rows, used)

    def _is_weighted(self, sandwich: bool) -> bool:
        return bool(self.table.attrs.get("weight"))

    def _remark_on_weights(self) -> None:
        if weight := self.table.attrs.get("weight"):
            remark(
                "survey-weights",
                f"The counts are weighted by `{weight}`, but these errors take them as true counts. For a survey's "
                "errors, keep its clusters in the table, and use `fit` with `cluster`.",
            )

    def _remark_on_pooling(self, rows: Rows, used: Sequence[str | None]) -> None:
        """Several rows for one cell are fine, but may mean that a column is missing from `by`."""
        table = self.table
        used = [find_column(table, name) for name in ("events", "exposure", *used) if name is not None]
        others = [name for name in table.columns if name not in (*used, "age_open", "rate")]
        others = [name for name in others if not str(name).endswith("_width") and f"{name}_width" not in table.columns]
        if varying := [name for name in others if np.any(table[name].groupby(rows.population).nunique() > 1)]:
            totals = " Those marked Total count everyone again." * any(
                table[n].isin(["Total", "total"]).any() for n in varying
            )
            remark(
                "rows-merged",
                f"Rows that differ in {listing(varying)} are taken as one.{totals} To keep them apart, add to `by`.",
            )


def _checksum_terms(events: np.ndarray, exposure: np.ndarray, age: np.ndarray | float) -> np.ndarray:
    return np.sqrt(exposure * (1 + events) * (1 + abs(age)))


def _repeated(first: Counts, request: Request, events: np.ndarray, exposure: np.ndarray) -> Prepared:
    """A table whose populations are all laid out as the `first` is, so that their counts need only be reshaped."""
    rows, size = request.rows, len(first.table)
    prepared: Any = first._prepare(dataclasses.replace(request, rows=Rows(np.zeros(size, int), 1)))
    (numbered,) = prepared.lay_out(np.arange(1, size + 1))  # the row in each cell, or 0 for padding

    def laid_out(by_population: np.ndarray, cells: slice = slice(None)) -> np.ndarray:
        if np.array_equal(numbered[cells], np.arange(1, size + 1)):
            return by_population
        laid = by_population.take(numbered[cells] - 1, axis=1)
        laid[:, numbered[cells] == 0] = 0
        return laid

    events, exposure, blocks, used = rows.by_population(events), rows.by_population(exposure), [], 0
    for block in prepared.likelihood.blocks:
        cells, used = slice(used, used + block.events.size), used + block.events.size
        blocks.append(dataclasses.replace(block, events=laid_out(events, cells), exposure=laid_out(exposure, cells)))
    age, step = first._band("age")[0], max(_CACHED_ROWS // size, 1)
    parts = (slice(start, start + step) for start in range(0, rows.populations, step))
    return dataclasses.replace(
        prepared,
        likelihood=dataclasses.replace(prepared.likelihood, blocks=tuple(blocks)),
        observed=np.ones(rows.populations, bool),
        lay_out=lambda values: laid_out(rows.by_population(values)),
        checksum=np.concatenate([_checksum_terms(events[part], exposure[part], age).sum(1) for part in parts]),
    )


def _spread(lo: Numbers, hi: Numbers | None = None) -> Band | Point:
    if hi is None:
        return Point(lo)
    widest = round(float(np.max(hi - lo)), 9)
    return Band(lo, hi, Rule.for_width(widest), widest)
