"""From a counts table to grids: the one place where the jobs on tables read their input."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._core.errors import InputError, check_limit, listing, remark
from .._schedules.grid import ROUNDING, Grid, Kind
from .._tables.columns import as_names, factorise, numbers, refuse_rows, spelling
from .._tables.counts.sexes import SHARE_MALE, sex_column
from .._tables.counts.years import year_bands, year_column
from .._tables.formats.reading import Source
from . import meanings, survivors
from .base import as_table
from .cells import band_of, edges_of
from .counts import NO_ERRORS, Counts
from .overlaps import check_shared_exposure
from .populations import Rows, split

Axis = Literal["year", "parity"]
_Places = tuple[slice | np.ndarray, slice | np.ndarray]  # some rows, and the cell of each

_MOST_CELLS = 2**29
_HIGHEST_PARITY = 100


class Part(NamedTuple):
    """Some populations that have the same age groups and the same kind of event."""

    populations: Int[np.ndarray, " populations"]  # their positions among all
    grid: Grid
    steps: Int[np.ndarray, " steps"]  # the years or parities along the grid's second axis, if it has one

    def only(self, chosen: np.ndarray) -> "Part":
        return self if chosen.all() else Part(self.populations[chosen], self.grid[chosen], self.steps)


class Grids(NamedTuple):
    """A table's populations."""

    keys: pd.DataFrame
    parts: list[Part]
    sexes: np.ndarray  # of each population: FEMALE, MALE or None
    data: Counts
    period: int  # the years in each step of an axis of years
    carried: list[dict[str, np.ndarray]]  # for each part, further sums over the rows of each cell

    @property
    def counted(self) -> bool:
        return not self.data._rates_alone

    def together(self) -> Grid:
        """For a job that needs their total."""
        if len(self.parts) > 1:
            raise InputError(
                "The populations have different age groups, so they have no total. Give them the same, with "
                "`rates(counts, edges=...)` or `split_ages`."
            )
        return self.parts[0].grid

    def remark_on_errors(self) -> None:
        """For a job whose errors take the events as Poisson counts."""
        self.data._remark_on_weights()
        if not self.counted:
            remark("no-errors", NO_ERRORS)


class _Columns(NamedTuple):
    """Of the table's rows."""

    lo: Float[np.ndarray, " rows"]
    hi: Float[np.ndarray, " rows"]
    is_open: Bool[np.ndarray, " rows"]
    events: Float[np.ndarray, " rows"]
    exposure: Float[np.ndarray, " rows"]


def to_grid(
    counts: Source,
    by: str | Sequence[str] | None,
    kind: Kind | None,
    *,
    along: Axis | None = None,
    sex: str | None = None,
    open_ended: bool | None = None,
    lone_sex: bool = True,
    carried: Mapping[str, np.ndarray] | None = None,
    halves: bool = False,
) -> Grids:
    """Whatever the table does not say is guessed for each population by itself.

    Args:
        counts: The table.
        by: The columns that tell populations apart. A column of sexes always does.
        kind: What the events are. Without it, they are deaths or births, as they look.
        along: A column that becomes an axis.
        sex: That of a table with no such column.
        open_ended: Whether the oldest groups are open, where the table does not mark them so.
        lone_sex: Whether a column of sexes is among the labels even if it has one value.
        carried: Further numbers for each row, to be added up by cell.
        halves: For a table of qx or lx, whether those who die live half of the group.
    """
    given_table, carried = as_table(counts), dict(carried or {})
    in_place = survivors.column_in_place_of_rates(given_table) if kind in (None, Kind.DEATHS) else None
    as_rates = given_table
    if in_place is not None:
        labels = [
            *labels_of(given_table, by, along, lone_sex),
            *([year_column(given_table)] if along == "year" else []),
        ]
        as_rates, ex = survivors.as_if_rates(given_table, in_place, labels)
        kind, carried = (kind, carried) if in_place == "mx" else (Kind.DEATHS, carried | {"ex": ex})
    data = Counts(as_rates)
    table, by = refuse_summary(data.table), labels_of(data.table, by, along, lone_sex)
    keys, (rows,) = split([table], by)
    sexes, (step, period) = (
        meanings.sexes(table, keys, sex),
        _years(table) if along == "year" else (steps_of(table, along), 1),
    )
    columns = _columns(data, by)
    kinds = meanings.kinds(data, rows, *columns[:2], *columns[3:]) if kind is None else np.full(len(keys), kind)
    if data._rates_alone and kind != Kind.OTHER and "ex" not in carried:
        meanings.check_unit(table, rows, columns.lo, columns.events / columns.exposure)
    if (kinds == Kind.BIRTHS).any():  # nothing thins mothers as death thins the old, so their groups all end
        of_births = kinds[rows.population] == Kind.BIRTHS
        data._refuse_endless(np.flatnonzero(of_births))
        columns = columns._replace(is_open=columns.is_open & ~of_births)

    parts, sums, repeats = [], [], False
    for populations in _alike(rows, columns, [kinds, *([rows.pad(step, 0).max(1)] if along == "parity" else [])]):
        edges, steps, given, cells, cells_of_rows = _laid_out(
            table, rows, populations, columns, step // period, along, carried
        )
        male = np.array([SHARE_MALE[sex] for sex in sexes[populations]])
        male = np.broadcast_to(male.reshape(-1, *[1] * (given.ndim - 2)), given.shape[:-1])
        grid = Grid(
            cells[0], cells[1], given > 0, cells[2], male, edges, Kind(kinds[populations[0]]), not data._rates_alone
        )
        sums.append(dict(zip(carried, cells[3:], strict=True)))
        if in_place in ("qx", "lx"):
            refuse = functools.partial(_refuse_cells, given_table, in_place, cells_of_rows)
            grid = survivors.with_rates(grid, in_place, sums[-1]["ex"] / np.maximum(given, 1), halves, refuse)
        parts.append(Part(populations, grid, steps * period + step[0] % period))
        repeats |= given.max() > 1
    if repeats:
        data._check_repeats(rows)
        if not data._rates_alone:
            check_shared_exposure(table, rows, [*by, *as_names(along)])
        data._remark_on_pooling(rows, [*by, *as_names(year_column(table) if along == "year" else along)])

    if "ex" in carried:
        return Grids(keys, parts, sexes, data, period, sums)
    if open_ended is None and "age_open" not in table.columns:
        guesses = meanings.open_groups([part.grid for part in parts])
    else:
        guesses = [part.grid.open | (bool(open_ended) & part.grid.given.any(-1)) for part in parts]
    parts = [part._replace(grid=part.grid.replace(open=guess)) for part, guess in zip(parts, guesses, strict=True)]
    return Grids(keys, parts, sexes, data, period, sums)


def _refuse_cells(table: pd.DataFrame, name: str, cells_of_rows: _Places, bad: np.ndarray, remedy: str) -> None:
    marks = np.zeros(len(table), bool)
    marks[cells_of_rows[0]] = bad.ravel()[cells_of_rows[1]]
    refuse_rows(table, marks, name, remedy)


def refuse_summary(table: pd.DataFrame) -> pd.DataFrame:
    if {"quantity", "value"} <= set(table.columns) and not {"events", "rate", "count"} & set(table.columns):
        raise InputError(
            "A table is a summary, such as that of `forecast_table`, and has no rates by age. Give counts or rates by "
            "age. To project a forecast, give the counts and forecast=True."
        )
    return table


def labels_of(table: pd.DataFrame, by: str | Sequence[str] | None, along: Axis | None, lone_sex: bool) -> list[str]:
    by = spelling(table, by, "by")
    if along == "year" and (name := year_column(table)) in by:
        raise InputError(f"A population is followed through the years, so take {name!r} out of `by`.")
    name = sex_column(table)
    return by if name is None or name in by or not (lone_sex or len(table[name].unique()) > 1) else [*by, name]


def _years(table: pd.DataFrame) -> tuple[Int[np.ndarray, " rows"], int]:
    """The first year of each row's period, and the length that they all have."""
    (first, last), name = year_bands(table), year_column(table)
    meanings.check_years(table, first)
    period = max(int(last[0] - first[0]), 1)
    unlike = (last - first != period) | (first % 1 != 0) | ((first - first[0]) % period != 0)
    refuse_rows(table, unlike, name, "Give single calendar years, or periods of one length that do not overlap.")
    return first.astype(int), period


def steps_of(table: pd.DataFrame, along: Axis | None) -> Int[np.ndarray, " rows"]:
    if along == "parity":
        parity = numbers(table, "parity", ": give births by order with exposure by parity", least=0)
        remedy = f"It must be a whole number, up to {_HIGHEST_PARITY}."
        refuse_rows(table, (parity % 1 != 0) | (parity > _HIGHEST_PARITY), "parity", remedy)
        if missing := sorted(set(range(int(parity.max()) + 1)) - set(np.unique(parity))):
            raise InputError(f"The table has no rows for parity {listing(missing)}. Give every parity from 0 up.")
        return parity.astype(int)
    return np.broadcast_to(0, len(table))


def _columns(data: Counts, by: Sequence[str]) -> _Columns:
    events, exposure = (numbers(data.table, name, "; see `read_counts`", least=0) for name in ("events", "exposure"))
    if len(data._causes) > 1 and "cause" not in by:
        raise InputError(
            f"The table has the causes {listing(sorted(data._causes))}, which share their exposure. Keep one, or add "
            "`cause` to `by`, or add up their events and count the exposure once."
        )
    if (lost := events[exposure == 0].sum()) > 0:
        remark("no-exposure", f"Left out the cells with no exposure, which held {lost:,.6g} events.")
        events = np.where(exposure > 0, events, 0)
    return _Columns(*data._read_band("age"), data._open, events, exposure)


def _alike(rows: Rows, columns: _Columns, traits: list[np.ndarray]) -> Iterator[Int[np.ndarray, " populations"]]:
    """The populations with the same `traits` go together, unless the edges of some cut the groups of others."""
    lo, hi, is_open = columns[:3]
    if not _is_rectangular(rows, columns):
        edges = edges_of(lo, hi, is_open)
        if np.any(band_of(edges, lo, hi)[1] & ~is_open):
            has = np.zeros((rows.populations, len(edges)), bool)
            has[rows.population, np.searchsorted(edges, lo.round(9))] = True
            has[rows.population[~is_open], np.searchsorted(edges, hi[~is_open].round(9))] = True
            traits = [*traits, *np.packbits(has, axis=1).T]
    layout = factorise(traits, rows.populations)[0]
    yield from (np.flatnonzero(layout == number) for number in range(layout.max() + 1))


def _is_rectangular(rows: Rows, columns: _Columns) -> bool:
    """Whether all populations have the same ages, in order, as in the commonest large table. It needs no copying."""
    if not rows.is_grid:
        return False
    lo, hi, is_open = (values.reshape(rows.populations, -1) for values in columns[:3])
    return not (np.any(lo != lo[0]) or np.any(hi != hi[0]) or np.any(lo[0, 1:] != hi[0, :-1]) or is_open[:, :-1].any())


def _laid_out(
    table: pd.DataFrame,
    rows: Rows,
    populations: np.ndarray,
    columns: _Columns,
    step: np.ndarray,
    along: Axis | None,
    carried: Mapping[str, np.ndarray],
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[np.ndarray, ...], _Places]:
    """The edges, the steps, the number of rows in each cell, the sums by cell, and where the rows went.

    The sums are the events, the exposure, the marks of open groups, and those `carried`.
    """
    if along is None and len(populations) == rows.populations and _is_rectangular(rows, columns):
        lo, hi, is_open, events, exposure = (values.reshape(rows.populations, -1) for values in columns)
        sums = events, exposure, is_open[:, -1], *(values.reshape(lo.shape) for values in carried.values())
        return np.append(lo[0], hi[0, -1]), step[:1], np.ones(lo.shape, bool), sums, (np.s_[:], np.s_[:])

    chosen = np.isin(rows.population, populations)
    taken = np.s_[:] if chosen.all() else chosen  # a slice copies nothing
    lo, hi, is_open, events, exposure = (values[taken] for values in columns)

    def refuse(bad: np.ndarray, remedy: str) -> None:
        marks = chosen.copy()
        marks[chosen] = bad
        refuse_rows(table, marks, "age", remedy)

    edges = edges_of(lo, hi, is_open)
    group, cut = band_of(edges, lo, hi)
    overlap = "Its age group overlaps another. Use one set of groups, or add to `by`."
    changing = "A population's age groups change over the years. Give it one set, with `split_ages`."
    refuse(cut & ~is_open, changing if along == "year" else overlap)

    steps = np.arange(0 if along == "parity" else step[taken].min(), step[taken].max() + 1)
    shape = len(populations), len(steps), len(edges) - 1
    check_limit(np.prod(shape, dtype=float), _MOST_CELLS, "The table", "cells", "Take fewer populations at a time.")
    place = np.searchsorted(populations, rows.population[taken]), step[taken] - steps[0]
    cell = np.ravel_multi_index((*place, group), shape)
    terms = None, is_open, events, exposure, *(values[taken] for values in carried.values())
    given, marks, events, exposure, *further = (
        np.bincount(cell, values, np.prod(shape)).reshape(shape) for values in terms
    )
    last = shape[-1] - 1 - np.argmax(given[..., ::-1] > 0, axis=-1)
    refuse(
        is_open & (edges[last[place]] > lo + ROUNDING), "It is an open group, but there are older ones. Drop either."
    )
    axes = np.s_[:, 0] if along is None else np.s_[:]
    sums = tuple(values[axes] for values in (events, exposure, marks.any(-1), *further))
    return edges, steps, given[axes], sums, (taken, cell)
