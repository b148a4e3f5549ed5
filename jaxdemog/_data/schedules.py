"""A counts table as a rectangle of populations by ages, for the jobs that work on the observed rates."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._core.errors import InputError, listing, remark
from .._tables.columns import factorise, numbers, refuse_rows
from .cells import band_of, edges_of
from .counts import Counts
from .populations import Rows

Grid = Float[np.ndarray, "populations ages"]


@dataclasses.dataclass(frozen=True)
class Schedules:
    """Some populations that have the same age groups. A cell that a population lacks has no exposure."""

    populations: Int[np.ndarray, " populations"]  # their positions among all
    edges: Float[np.ndarray, " ages+1"]
    events: Grid
    exposure: Grid
    first: Int[np.ndarray, " populations"]  # the youngest and oldest groups that each has a row for
    last: Int[np.ndarray, " populations"]
    open: Bool[np.ndarray, " populations"]  # whether that oldest one is marked as open

    def __len__(self) -> int:
        return len(self.populations)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        return dataclasses.replace(self, **{name: own[rows] for name, own in vars(self).items() if name != "edges"})

    @property
    def groups(self) -> Int[np.ndarray, " ages"]:
        return np.arange(len(self.edges) - 1)

    @property
    def own(self) -> Bool[np.ndarray, "populations ages"]:
        return (self.first[:, None] <= self.groups) & (self.groups <= self.last[:, None])

    @property
    def rates(self) -> Grid:
        """NaN where there is no exposure."""
        return self.events / np.where(self.exposure > 0, self.exposure, np.nan)

    def trimmed(self) -> Self:
        """Without the ages that none of these populations has."""
        lo, hi = self.first.min(), self.last.max() + 1
        grids = self.events[:, lo:hi], self.exposure[:, lo:hi]
        return type(self)(self.populations, self.edges[lo : hi + 1], *grids, self.first - lo, self.last - lo, self.open)

    def total(self) -> Self:
        """All the populations as one."""
        oldest = self.last.max(keepdims=True)
        if np.any(self.open & (self.last < oldest)):
            raise InputError("The open age groups begin at different ages, so they cannot be pooled. Give all one.")
        events, exposure = self.events.sum(0)[None], self.exposure.sum(0)[None]
        return type(self)(
            0 * oldest, self.edges, events, exposure, self.first.min(keepdims=True), oldest, self.open.any()[None]
        )

    def to_counts(self, kept: Bool[np.ndarray, "populations ages"]) -> pd.DataFrame:
        """A table for `fit`, with a column `population`. Cells that are not kept have no exposure."""
        groups = self.groups[kept.any(0)]
        columns = {
            "population": np.repeat(np.arange(len(self)), len(groups)),
            "age": np.tile(self.edges[groups], len(self)),
            "age_width": np.tile(np.diff(self.edges)[groups], len(self)),
            "events": (self.events[:, groups] * kept[:, groups]).ravel(),
            "exposure": (self.exposure[:, groups] * kept[:, groups]).ravel(),
            "age_open": (self.open[:, None] & (groups == self.last[:, None])).ravel(),
        }
        return pd.DataFrame(columns, copy=False)


def schedules_of(data: Counts, rows: Rows, by: Sequence[str]) -> list[Schedules]:
    """One for each way in which the populations' ages are grouped."""
    table = data.table
    events, exposure = (numbers(table, name, "; see `read_counts`", least=0) for name in ("events", "exposure"))
    if len(data._causes) > 1 and "cause" not in by:
        raise InputError(
            f"The table has the causes {listing(sorted(data._causes))}, which share their exposure. Keep one, or add "
            "`cause` to `by`, or add up their events and count the exposure once."
        )
    if (lost := events[exposure == 0].sum()) > 0:
        remark("no-exposure", f"Left out the cells with no exposure, which held {lost:,.6g} events.")
        events = np.where(exposure > 0, events, 0)
    lo, hi = data._read_band("age")
    if whole := _already_rectangular(rows, lo, hi, data._open, events, exposure):
        return [whole]

    found, repeats = [], False
    for populations in _layouts(rows, lo, hi, data._open):
        chosen = np.isin(rows.population, populations)
        edges = edges_of(lo[chosen], hi[chosen], data._open[chosen])
        group, cut = band_of(edges, lo, hi)
        remedy = "Its age group overlaps another. Use one set of groups, or add to `by`."
        refuse_rows(table, chosen & cut & ~data._open, "age", remedy)
        owner, group = np.searchsorted(populations, rows.population[chosen]), group[chosen]
        shape = len(populations), len(edges) - 1
        cell = np.ravel_multi_index((owner, group), shape)
        given, marks, top, bottom = (
            np.bincount(cell, values[chosen], np.prod(shape)).reshape(shape)
            for values in (np.ones(len(table)), data._open, events, exposure)
        )
        first, last = np.argmax(given > 0, axis=1), shape[1] - 1 - np.argmax(given[:, ::-1] > 0, axis=1)
        chosen[chosen] = group < last[owner]
        refuse_rows(table, chosen & data._open, "age", "It is an open group, but there are older ones. Drop either.")
        found.append(Schedules(populations, edges, top, bottom, first, last, marks.any(1)))
        repeats |= given.max() > 1
    if repeats:
        data._check_repeats(rows)
        data._remark_on_pooling(rows, by)
    return found


def _already_rectangular(
    rows: Rows, lo: np.ndarray, hi: np.ndarray, is_open: np.ndarray, events: np.ndarray, exposure: np.ndarray
) -> Schedules | None:
    """The commonest large table needs no copying."""
    if not rows.is_grid:
        return None
    size = rows.populations
    lo, hi, is_open, events, exposure = (own.reshape(size, -1) for own in (lo, hi, is_open, events, exposure))
    if np.any(lo != lo[0]) or np.any(hi != hi[0]) or np.any(lo[0, 1:] != hi[0, :-1]) or is_open[:, :-1].any():
        return None
    first, last = np.zeros(size, int), np.full(size, lo.shape[1] - 1)
    return Schedules(np.arange(size), np.append(lo[0], hi[0, -1]), events, exposure, first, last, is_open[:, -1])


def _layouts(rows: Rows, lo: np.ndarray, hi: np.ndarray, is_open: np.ndarray) -> Iterator[np.ndarray]:
    """All the populations together, unless the edges of some cut the groups of others."""
    edges = edges_of(lo, hi, is_open)
    if not np.any(band_of(edges, lo, hi)[1] & ~is_open):
        yield np.arange(rows.populations)
        return
    has = np.zeros((rows.populations, len(edges)), bool)
    has[rows.population, np.searchsorted(edges, lo.round(9))] = True
    has[rows.population[~is_open], np.searchsorted(edges, hi[~is_open].round(9))] = True
    layout = factorise(list(np.packbits(has, axis=1).T), rows.populations)[0]
    yield from (np.flatnonzero(layout == kind) for kind in range(layout.max() + 1))


def only_layout(schedules: Sequence[Schedules]) -> Schedules:
    if len(schedules) > 1:
        raise InputError(
            "The populations have different age groups, so they have no total. Give them the same, with "
            "`rates(counts, edges=...)` or `split_ages`."
        )
    return schedules[0]


def long_table(
    keys: pd.DataFrame, pieces: Sequence[tuple[Int[np.ndarray, " rows"], dict[str, np.ndarray]]]
) -> pd.DataFrame:
    """From the population of each row and its columns, in pieces, a table in the order of the populations."""
    owner = np.concatenate([own for own, _ in pieces])
    order = np.argsort(owner, kind="stable")
    if clash := [name for name in keys.columns if name in pieces[0][1]]:
        raise InputError(f"The result has its own column called {listing(clash)}. Rename the column named in `by`.")
    columns = {name: np.concatenate([own[name] for _, own in pieces])[order] for name in pieces[0][1]}
    return keys.iloc[owner[order]].reset_index(drop=True).assign(**columns)
