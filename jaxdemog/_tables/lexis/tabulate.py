"""From episodes to a counts table."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from math import prod
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from pandas.api.extensions import ExtensionArray

from ..._core.errors import InputError, check_limit, listing, remark
from ..._core.progress import job, progress_bar
from ..columns import are_survey_weights, as_text, numbers
from ..formats import limits
from ..formats.numerals import typed_columns
from ..formats.reading import Source
from ..labels import remark_on_lookalikes
from ..stream import batches
from .cutting import Pieces, Sums, locate, split
from .inputs import Clock, ClockSpec, Events, Groups, lengths, tolerance

_BLOCK = 1 << 15  # episodes taken at once: few enough to stay in the processor's cache


@job("Tabulating")
def tabulate(
    episodes: Source,
    *,
    length: str = "length",
    event: str = "cause",
    by: str | Sequence[str] = (),
    clocks: Mapping[str, ClockSpec] | None = None,
    weight: str | None = None,
    closed: Literal["right", "left"] = "right",
    causes: Iterable[Hashable] | Mapping[Hashable, str] | None = None,
    progress: Callable[[float], object] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    entry: str | None = None,
    exit: str | None = None,
) -> pd.DataFrame:
    """Count events and person-time in the cells of any number of clocks.

    Each episode gives every cell the time it spends there, and its event to the cell in which it ends. What falls
    outside the edges is left out with a `Remark`.

    Args:
        episodes: A table with a row for each episode, or its path. Large Parquet and CSV files are read in batches.
        length: The column of the episodes' lengths.
        event: The column of what ended each episode. Numbers and booleans count events. Text and categories name
            competing causes, and are missing where the episode was censored. "No", or the label of 0 among codes 0
            and 1, is censoring too.
        by: The grouping columns. A missing value is a group of its own.
        clocks: For each clock's name, `(start, edges)`, where `start` is the column of its readings at the episodes'
            starts or one number for all; or just the edges, if the column has the clock's name.
        weight: The column of weights, which multiply both events and person-time.
        closed: "right" for bands (lo, hi]; "left" for [lo, hi), as with age in completed years.
        causes: The values of `event` that are causes, or a name for each, as in `{1: "birth"}`. Others are censoring.
        progress: Called after each batch with the share of the episodes done, from 0 to 1.
        decimal: A file's decimal mark, if it does not show.
        encoding: The encoding of a text file that is not UTF-8.
        sheet: The sheet of a workbook, or the data frame of an R file, that has several.
        entry: The column of the times at which the episodes start, if they have no `length`.
        exit: The column of the times at which they end, on the same scale.

    Returns:
        A row for each cell with events or exposure: the grouping columns, each clock's lower edge `NAME` and
        `NAME_width`, `events` and `exposure`. With competing causes, `cause` follows the grouping columns, and every
        cell has a row for every cause, each with the cell's whole exposure.
    """
    if closed not in ("right", "left"):
        raise InputError(f'closed must be "right" for bands (lo, hi] or "left" for [lo, hi), not {closed!r}.')
    if not isinstance(clocks, Mapping | None):
        raise InputError('clocks must give the edges for each name, as in {"age": range(15, 55, 5)}.')
    if (entry is None) != (exit is None) or (exit is not None and length != "length"):
        raise InputError(
            "Name either the column of lengths in length=, or those of the times in both entry= and exit=."
        )
    span = [length] if entry is None or exit is None else [entry, exit]
    by = [by] if isinstance(by, str) else list(by)
    scales = [Clock.of(name, given) for name, given in (clocks or {}).items()]
    _check_names([*by, *(clock.name + end for clock in scales for end in ("", "_width")), "events", "exposure"])
    values = [name for name in (*span, event, weight, *(clock.start for clock in scales)) if isinstance(name, str)]

    groups, ends, tally, raw_labels = Groups(by), Events(event, causes), _Tally(scales, closed), False
    surveyed, reported = False, 0.0
    with progress_bar("Tabulating", 1) as done:
        for batch in batches(episodes, values, by, decimal=decimal, encoding=encoding, sheet=sheet):
            table, raw_labels = batch.table, batch.raw_labels
            weights = None if weight is None else numbers(table, weight, least=0, kind="a weight")
            surveyed = surveyed or (weights is not None and are_survey_weights(weights))
            tally.add(
                groups.number(table),
                len(groups.labels),
                lengths(table, span),
                [clock.readings(table) for clock in scales],
                weights,
                ends.read(table),
                tolerance(table, span, scales),
            )
            if progress and batch.done < 1:
                progress(batch.done)
            done(batch.done - reported)
            reported = batch.done
    if progress:
        progress(1.0)
    labels = groups.labels
    if raw_labels and by:
        texts = {name: as_text(labels[name]) for name in by}
        labels = pd.DataFrame(typed_columns(texts, decimal, lambda _: str(episodes), usual="."))
    for name, column in labels.items():
        if column.dtype.kind == "O":
            remark_on_lookalikes(column.unique(), f"groups of {name!r}")
    counts = tally.counts(labels, ends.finish())
    if surveyed:
        counts.attrs["weight"] = weight  # so that Poisson errors can warn of it
    return counts


def _check_grid(cells: float) -> None:
    remedy = "Use fewer edges, groups or causes."
    check_limit(cells, limits.GRID_CELLS, "The table that these episodes could fill", "cells", remedy)


def _check_names(names: list[str]) -> None:
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The result would have two columns {twice[0]!r}. Take it out of by=, or rename the clock.")


class _Tally:
    """Exposure and events by cell, the cells outside the edges included."""

    def __init__(self, clocks: Sequence[Clock], closed: str) -> None:
        self.clocks, self.closed = clocks, closed
        self.shape = [len(clock.bands) for clock in clocks]
        self.exposure, self.pieces = Sums(), 0.0
        self.events: dict[str | None, Sums] = defaultdict(Sums)

    def add(
        self,
        group: Int[np.ndarray, " row"],
        groups: int,
        length: Float[np.ndarray, " row"],
        readings: Sequence[Float[np.ndarray, " row"]],
        weight: Float[np.ndarray, " row"] | None,
        events: Iterable[tuple[str | None, Int[np.ndarray, " event"], np.ndarray | float]],
        tolerance: float,
    ) -> None:
        size = groups * prod(self.shape)
        if size >= 2**63:
            raise InputError(f"The groups and clocks make {size:.3g} cells, too many to number. Use fewer edges.")
        clocks = [(clock.bands, values) for clock, values in zip(self.clocks, readings, strict=True)]
        if size > limits.GRID_CELLS:  # a lifeline crosses few of the cells, so count the crossings
            crossed = (bands.find(values + length) - bands.find(values) for bands, values in clocks)
            self.pieces += len(length) + sum(float(count.sum()) for count in crossed)
            _check_grid(self.pieces)
        for block in _blocks(len(length)):
            rows = np.arange(block.start, block.stop)
            for pieces in split(Pieces(rows, group[block], np.zeros(len(rows)), length[block]), clocks, tolerance):
                time = pieces.end - pieces.begin
                self.exposure.add(pieces.key, time if weight is None else time * weight.take(pieces.episode), size)
        for cause, ended, counts in events:
            counts = np.full(len(ended), counts) if weight is None else counts * weight.take(ended)
            for block in _blocks(len(ended)):
                rows = ended[block]
                at_start = [(bands, values.take(rows)) for bands, values in clocks]
                keys = locate(group.take(rows), length.take(rows), at_start, tolerance, self.closed)
                self.events[cause].add(keys, counts[block], size)

    def counts(self, labels: pd.DataFrame, causes: Sequence[str | None]) -> pd.DataFrame:
        """The counts table, sorted by its columns. `labels` has a row for each group."""
        cells = prod(self.shape)
        rank = np.zeros(1, np.intp)
        if len(labels.columns):
            rank = labels.groupby(list(labels.columns), dropna=False, observed=True).ngroup().to_numpy()
            labels = labels.take(np.unique(rank, return_index=True)[1])
        sums = [part.totals() for part in (self.exposure, *(self.events[cause] for cause in causes))]
        found = np.concatenate([part[0] for part in sums])
        keys, position = np.unique(rank[found // cells] * cells + found % cells, return_inverse=True)
        _check_grid(len(keys) * len(causes))
        positions = np.split(position, np.cumsum([len(part[0]) for part in sums[:-1]]))
        totals = np.array(
            [np.bincount(at, part[1], len(keys)) for at, part in zip(positions, sums, strict=True)], float
        )

        group, *bands = np.unravel_index(keys, (len(labels), *self.shape))
        inside = np.flatnonzero(~self._outside(bands, totals[1:].sum(axis=0), totals[0]))
        cause, cell = np.repeat(np.arange(len(causes)), len(inside)), np.tile(inside, len(causes))
        order = np.argsort(group[cell], kind="stable")
        cause, cell = cause[order], cell[order]

        columns: dict[str, ExtensionArray | np.ndarray] = {
            str(name): column.array.take(group[cell]) for name, column in labels.items()
        }
        if causes[0] is not None:
            _check_names([*columns, "cause", *(clock.name for clock in self.clocks)])
            columns["cause"] = pd.Categorical.from_codes(cause, pd.Index(causes))
        for clock, band in zip(self.clocks, bands, strict=True):
            edges, lower = clock.bands.edges, band[cell] - 1
            columns |= {clock.name: edges[lower], f"{clock.name}_width": np.diff(edges)[lower]}
        return pd.DataFrame(columns | {"events": totals[1 + cause, cell], "exposure": totals[0, cell]}, copy=False)

    def _outside(self, bands: Sequence[np.ndarray], events: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """Which cells lie outside the edges. What they hold is remarked on."""

        def amount(cells: np.ndarray | slice) -> str:
            return f"{events[cells].sum():,.10g} events and {exposure[cells].sum():,.10g} of exposure"

        outside, parts = np.zeros(len(events), bool), {}
        for clock, band in zip(self.clocks, bands, strict=True):
            edges = clock.bands.edges
            for side, cells in ((f"under {edges[0]:g}", band == 0), (f"over {edges[-1]:g}", band == len(edges))):
                if (cells := cells & ~outside).any():
                    parts[f"{clock.name} {side}"] = amount(cells)
                    outside |= cells
        if parts:
            sides = listing(parts if len(parts) == 1 else (f"{side} ({held})" for side, held in parts.items()))
            remark(
                "outside-edges",
                f"Left out {amount(outside)}, of {amount(slice(None))} in all, outside the edges: {sides}.",
            )
        return outside


def _blocks(count: int) -> list[slice]:
    return [slice(start, min(start + _BLOCK, count)) for start in range(0, count, _BLOCK)]
