"""From a table by year to the histories that are forecast: the years that count, and who goes with whom."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ..._core.errors import InputError, listing, remark
from ..._data.grids import Grids, Part, to_grid
from ..._data.meanings import LAST_BIRTHS
from ..._data.populations import describe, split
from ..._schedules.closing import FEW_LEFT, LEAST_OLD, OLD, OLDEST
from ..._schedules.fertility import FERTILE
from ..._schedules.future import outlooks
from ..._schedules.future.history import FEWEST_PERIODS, FEWEST_YEARS, History, window
from ..._schedules.grid import Cells, Grid, Kind
from ..._schedules.splitting import SINGLE_AGES, cut_at
from ..._tables.counts.sexes import sex_column
from ..._tables.formats.reading import Source
from ..by_age.assumptions import remark_on_assumptions
from ..by_age.fertility import remark_on_short_ages
from .options import Options, is_year


class Series(NamedTuple):
    """A table's populations through the years."""

    keys: pd.DataFrame
    parts: list[Part]
    period: int  # the years in each step

    @classmethod
    def read(cls, counts: Source, by: str | Sequence[str] | None, options: Options) -> "Series":
        """Of deaths or of births, as they look."""
        grids = to_grid(counts, by, None, along="year", sex=options.sex)
        series = cls.of(grids)
        of_deaths = [part.grid for part in series.parts if part.grid.kind == Kind.DEATHS]
        if options.law is not None and not of_deaths:
            raise InputError("`law` is for deaths, and these look like births. Leave it out.")
        if len(of_deaths) == len(series.parts) and not any(reaches_old_age(grid).any() for grid in of_deaths):
            raise InputError(
                f"Life expectancy needs the old ages, but the table ends at {of_deaths[0].edges[-1]:g}. Give them."
            )
        remark_on_assumptions(grids, options.sex)
        if (early := min(map(_earliest_open_group, of_deaths), default=np.inf)) < OLD:
            remark(
                "early-open-group",
                f"An open group begins at {early:g}. Its rate depends on the ages of its people, so life expectancy "
                f"and its forecast may be years too high. Give the ages up to {OLD:g} at least.",
            )
        return series

    @classmethod
    def of(cls, grids: Grids) -> "Series":
        remark_on_short_ages(grids)
        return cls(grids.keys, list(_with_own_ages(grids.parts)), grids.period)

    def kin(self, pool: bool) -> Iterator[tuple[list[int], outlooks.Kin]]:
        """For each kind of event, the parts that have it, and how their populations are related."""
        units = units_of(self.keys)
        for kind in (Kind.DEATHS, Kind.BIRTHS):
            if places := [place for place, part in enumerate(self.parts) if part.grid.kind == kind]:
                yield places, outlooks.Kin(units[np.concatenate([self.parts[i].populations for i in places])], pool)

    def histories(self, jump_off: int | None, options: Options, fewest: int | None = None) -> list[History]:
        """Those of each part. A population with too few years has none."""
        fewest = fewest or (FEWEST_YEARS if self.period == 1 else FEWEST_PERIODS)
        size, short, pasts = max(options.base_years // self.period, fewest), np.zeros(len(self.keys), bool), []
        for populations, grid, years in self.parts:
            last = last_years(grid) if jump_off is None else np.full(len(grid), self._place_of(jump_off, years[0]))
            past = History(window(grid, last, size), years[0] + self.period * last, self.period)
            into = np.subtract.outer(options.leave_out, past.years)
            left_out, given = np.any((into >= 0) & (into < self.period), axis=0), past.grid.given.any(2)
            short[populations] = (np.sum(given & ~left_out, axis=1) < fewest) | ~given[:, -1]
            pasts.append(past.without(left_out | short[populations, None] | ~reaches_old_age(past.grid)[:, None]))
        if short.any():
            remark(
                "too-few-years",
                f"There is no forecast for {describe(self.keys, short)}, which needs {fewest} "
                f"{'years' if self.period == 1 else 'periods'} up to the jump-off, and that one among them.",
                self.keys.loc[short],
            )
        return pasts if options.keep_odd else self._without_odd_years(pasts, options)

    def _place_of(self, jump_off: int, first: int) -> int:
        if not is_year(jump_off):
            raise InputError(f"A jump-off must be a calendar year, as a number, but is {jump_off!r}.")
        place, into = divmod(int(jump_off) - int(first), self.period)
        if 0 < into < self.period - 1:
            raise InputError(f"The jump-off {jump_off} is within a period. Give its first year, {jump_off - into}.")
        return place

    def _without_odd_years(self, pasts: list[History], options: Options) -> list[History]:
        populations, years = [], []
        for places, kin in self.kin(options.pool):
            for place, odd in zip(places, outlooks.odd_years([pasts[i] for i in places], kin), strict=True):
                populations.append(self.parts[place].populations[np.nonzero(odd)[0]])
                years.append(pasts[place].years[odd])
                if options.law is None or pasts[place].grid.kind == Kind.BIRTHS:
                    pasts[place] = pasts[place].without(odd)
        populations, years = np.concatenate(populations), np.concatenate(years)
        if len(years):
            fate = "left out, unless you give `keep_odd`" if options.law is None else "fitted, unless in `leave_out`"
            remark(
                "odd-years",
                f"In {describe(self.keys, np.isin(np.arange(len(self.keys)), populations))} some years are far off "
                f"the trend: {listing(np.unique(years)[::-1], 12)}. They are {fate}.",
                self.keys.iloc[populations].reset_index(drop=True).assign(year=years),
            )
        return pasts


def without_sex(keys: pd.DataFrame) -> pd.DataFrame:
    return keys.drop(columns=[name for name in keys.columns if name == sex_column(keys)])


def units_of(keys: pd.DataFrame) -> Int[np.ndarray, " populations"]:
    """Numbers that the sexes of one population share."""
    return split([keys], list(without_sex(keys).columns))[1][0].population


def names_of(keys: pd.DataFrame) -> np.ndarray:
    """From which the seeds of the populations are made."""
    return np.array(["|".join(labels) for labels in keys.astype(str).to_numpy()], object)


def _with_own_ages(parts: Sequence[Part]) -> Iterator[Part]:
    """A forecast treats all the ages that it is given alike, so a population must not get those of its neighbours."""
    for part in parts:
        ever = part.grid.replace(given=part.grid.given.any(1))
        # A law fills single ages to the oldest anyway, so tables that peter out among them can stay in one batch.
        filled = np.array_equal(
            ever.edges[ever.edges >= FEW_LEFT], np.arange(FEW_LEFT, min(ever.edges[-1], OLDEST + 1) + 1)
        )
        lasts = np.where(filled & (ever.edges[ever.last] > FEW_LEFT), ever.last.max(), ever.last)
        lasts = np.where(lasts < 0, ever.groups[-1], lasts)  # with no years at all
        spans, span = np.unique(np.stack([ever.first, lasts], axis=1), axis=0, return_inverse=True)
        for number, (first, last) in enumerate(spans):
            some = part.only(span == number)
            grid = some.grid.between(first, last)
            if last > first and np.all(grid.open | (grid.last < grid.groups[-1])):  # its own width means nothing
                grid = grid.replace(edges=np.append(grid.edges[:-1], grid.edges[-2] + grid.widths[-2]))
            yield some._replace(grid=grid)


def reaches_old_age(grid: Grid) -> Bool[np.ndarray, " populations"]:
    """Whether a law can give the rest of life, where that is needed."""
    return np.any(grid.open | (grid.edges[grid.last + 1] > LEAST_OLD), axis=1) | (grid.kind != Kind.DEATHS)


def _earliest_open_group(grid: Grid) -> float:
    """The age at which it begins, in any population's last year."""
    latest = grid[np.arange(len(grid)), last_years(grid)]
    return latest.edges[latest.last][latest.open].min(initial=np.inf)


def last_years(grid: Grid) -> Int[np.ndarray, " populations"]:
    """As places along the axis of years."""
    return grid.given.shape[1] - 1 - np.argmax(grid.given.any(2)[:, ::-1], axis=1)


def known_rates(grid: Grid) -> Cells:
    """Those of births, with NaN for what is unknown."""
    negligible = ((grid.edges[1:] <= FERTILE[0]) | (grid.edges[:-1] >= FERTILE[1])) & grid.given.any(-1, keepdims=True)
    return np.where(negligible, np.nan_to_num(grid.rates), grid.rates)


def in_single_ages(part: Part) -> Part:
    """Of births."""
    grid = part.grid
    if np.all(grid.edges % 1 == 0.5):  # ages reached in the year, which give the cohort exactly
        grid = grid.replace(edges=grid.edges + 0.5)
    if grid.edges[-1] > 2 * LAST_BIRTHS or np.any(grid.edges % 1) or _old_age_matters(grid):
        raise InputError(f"Births must be by whole years of age, to {LAST_BIRTHS:g} at most. Read them with `ages`.")
    flat = cut_at(grid.flattened(), SINGLE_AGES, "uniform")
    return part._replace(grid=jax.tree.map(lambda cells: cells.reshape(*grid.open.shape, *cells.shape[1:]), flat))


def _old_age_matters(grid: Grid) -> bool:
    """As in a table of deaths, and not in one of fathers."""
    rates = np.nansum(grid.rates, axis=(0, 1)) * grid.widths
    return rates[grid.edges[1:] > LAST_BIRTHS].sum() > 0.1 * rates.sum()
