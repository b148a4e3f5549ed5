"""Forecasts of life expectancy or total fertility, straight from counts, and how such forecasts have done."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from ..._core.errors import InputError, check_limit, remark
from ..._core.precision import precision
from ..._core.progress import job
from ..._data.grids import Grids, Part, to_grid
from ..._data.populations import describe
from ..._engine.batches import padded_size, shared
from ..._results import statuses
from ..._results.frames import Piece, to_frame
from ..._results.intervals import critical_value
from ..._schedules.future import mortality, trends, walks
from ..._schedules.future.forecaster import FEWEST_YEARS, Forecaster, window
from ..._schedules.grid import Grid, Kind
from ..._schedules.life_table import life_tables
from ..._schedules.outcome import Outcome, Status, for_each, worst
from ..._tables.formats.reading import Source
from ...forces._force import Force
from ...forces._surface import Surface
from ...forces._surfaces import LeeCarter
from ..by_age.fertility import remark_on_short_ages
from ..by_age.life_table import MEANINGS, remark_on_assumptions
from .forecast import MOST_NUMBERS, check_draws, seeds_of
from .histories import damped_trends, forecasts, in_single_ages, last_years, with_own_ages

_QUANTILES = "value", "lower", "upper", "lower_50", "upper_50"
_MEANINGS = {
    Status.INTERPOLATED: MEANINGS[Status.INTERPOLATED],
    Status.BOUNDARY: "some age has next to no events. Try wider age groups",
    Status.NOT_IDENTIFIED: "some ages are missing, or have too few events. Try wider age groups",
    Status.NOT_CONVERGED: "a law could not be fitted. Try wider age groups",
}


@dataclasses.dataclass(frozen=True)
class _Settings:
    horizon: int = 30
    base_years: int = 50
    law: type[Force] | None = None
    sex: str | None = None
    draws: int = 1000
    seed: int = 0
    level: float = 0.95
    dtype: DTypeLike = "float64"

    def __post_init__(self) -> None:
        critical_value(self.level)
        check_draws(self.draws, self.seed)
        for name, value, least in (("horizon", self.horizon, 1), ("base_years", self.base_years, FEWEST_YEARS)):
            if not isinstance(value, int | np.integer) or not least <= value <= 1000:
                raise InputError(f"`{name}` must be a number of years from {least} to 1,000, but is {value!r}.")
        if not (isinstance(self.surface, type) and issubclass(self.surface, Surface) and self.surface._by_year):
            raise InputError(f"`law` must be LeeCarter, CairnsBlakeDowd or AgePeriodCohort, but is {self.law!r}.")

    @property
    def surface(self) -> type[Surface]:
        return cast(type[Surface], self.law or LeeCarter)

    @property
    def shares(self) -> tuple[float, ...]:
        return 0.5, (1 - self.level) / 2, (1 + self.level) / 2, 0.25, 0.75


@job("Forecasting")
def forecast_table(
    counts: Source,
    by: str | Sequence[str] | None = None,
    *,
    horizon: int = 30,
    jump_off: int | None = None,
    base_years: int = 50,
    law: type[Force] | None = None,
    sex: str | None = None,
    draws: int = 1000,
    seed: int = 0,
    level: float = 0.95,
    dtype: DTypeLike = "float64",
) -> pd.DataFrame:
    """Life expectancy at the table's first age, or total fertility, for each past year and with a forecast.

    Deaths are forecast as by `forecast`, and births as by `complete_cohorts`.
    The columns are those in `by`, `quantity`, `year`, what was `observed`, the forecast's median
    `value`, its prediction limits `lower` and `upper`, those of its middle half `lower_50` and `upper_50`, and
    `status`.

    Args:
        counts: Events and exposure, or rates, by age and single calendar year.
        by: The columns that tell populations apart. A column `sex` always does.
        horizon: The number of years to forecast.
        jump_off: The last year to use, if not each population's own last.
        base_years: How many years, up to the jump-off, a law of mortality is fitted to.
        law: That law: `LeeCarter` by default.
        sex: As in `life_table`.
        draws, seed: As in `forecast`.
        level: The coverage of `lower` and `upper`.
        dtype: As in `fit`.
    """
    (table,) = _tables(counts, by, [jump_off], _Settings(horizon, base_years, law, sex, draws, seed, level, dtype))
    return table


def _tables(
    counts: Source, by: str | Sequence[str] | None, jump_offs: Sequence[int | None], settings: _Settings
) -> list[pd.DataFrame]:
    for year in jump_offs:
        if year is not None and not (isinstance(year, int | float | np.number) and year % 1 == 0 and abs(year) < 1e4):
            raise InputError(f"A jump-off must be a calendar year, as a number, but is {year!r}.")
    grids = to_grid(counts, by, None, along="year", sex=settings.sex)
    parts = [part if part.grid.kind == Kind.DEATHS else in_single_ages(part) for part in with_own_ages(grids.parts)]
    _check(parts, settings)
    remark_on_short_ages(grids)
    remark_on_assumptions(grids, settings.sex)
    with precision(settings.dtype):
        observed = [_observed(part.grid) for part in parts]
        return [_table(grids, parts, observed, year, settings) for year in jump_offs]


def _check(parts: Sequence[Part], settings: _Settings) -> None:
    of_deaths = [part.grid for part in parts if part.grid.kind == Kind.DEATHS]
    if settings.law is not None and not of_deaths:
        raise InputError("`law` is for deaths, and these look like births. Leave it out, or fit it and use `forecast`.")
    if len(of_deaths) == len(parts) and not any(_reaches_old_age(grid).any() for grid in of_deaths):
        end = of_deaths[0].edges[-1]
        raise InputError(f"Life expectancy needs all the old ages, but the table ends at {end:g}. Give an open group.")
    for grid in of_deaths:
        size = settings.draws * (2 * len(grid.groups) + settings.base_years + settings.horizon)
        check_limit(size, MOST_NUMBERS // 8, "The forecast", "numbers", "Take fewer `draws`.")


def _reaches_old_age(grid: Grid) -> Bool[np.ndarray, " populations"]:
    return np.any(grid.open | (grid.given.any(2) & (grid.edges[grid.last + 1] >= mortality.OLDEST)), axis=1)


def _observed(grid: Grid) -> Outcome:
    """The `value` in each year of each population."""
    value, status = np.full(grid.open.shape, np.nan), np.full(grid.open.shape, np.int8(Status.NO_DATA))
    if grid.kind == Kind.BIRTHS:
        value = np.sum(trends.known_rates(grid), axis=2)
        return Outcome({"value": value}, worst({Status.NO_DATA: np.isnan(value)}))
    given = np.flatnonzero(grid.given.any(2))
    for rows, _, tables in life_tables(grid.flattened()[given], columns=("ex",)):
        value.flat[given[rows]], status.flat[given[rows]] = tables.values["ex"][:, 0], tables.status[:, 0]
    return Outcome({"value": value}, status)


def _table(
    grids: Grids, parts: Sequence[Part], observed: Sequence[Outcome], jump_off: int | None, settings: _Settings
) -> pd.DataFrame:
    short = np.zeros(len(grids.keys), bool)

    def piece(part: Part, past: Outcome) -> Piece:
        populations, grid, years = part
        last = years[last_years(grid)] if jump_off is None else np.full(len(grid), int(jump_off))
        has = grid.given.any(2) & (years <= last[:, None])
        short[populations] = (has.sum(1) < FEWEST_YEARS) | ~np.any(has & (years == last[:, None]), axis=1)
        future = _future(grid, last - years[0], ~short[populations], settings)
        return _joined(part, past, future, last)

    table = to_frame(grids.keys, map(piece, parts, observed), _MEANINGS)
    if short.any():
        remark(
            "too-few-years",
            f"There is no forecast for {describe(grids.keys, short)}, which needs {FEWEST_YEARS} years up to the "
            "jump-off, and that year among them.",
            grids.keys.loc[short],
        )
    return table


def _future(
    grid: Grid, last: Int[np.ndarray, " populations"], wanted: Bool[np.ndarray, " populations"], settings: _Settings
) -> Outcome:
    quantiles = np.full((len(grid), len(_QUANTILES), settings.horizon), np.nan)
    status = np.full((len(grid), settings.horizon), np.int8(Status.NO_DATA))
    for rows, years, forecaster in _forecasters(grid, last, wanted, settings):
        found, status[rows] = forecasts(forecaster, window(grid[rows], last[rows], years))
        quantiles[rows] = found["quantiles"]
    return Outcome({"quantiles": quantiles}, status)


def _forecasters(
    grid: Grid, last: np.ndarray, wanted: np.ndarray, settings: _Settings
) -> Iterator[tuple[np.ndarray, int, Forecaster]]:
    """Some populations, the number of years that they are forecast from, and their forecaster."""
    if grid.kind == Kind.BIRTHS:
        if wanted.any():
            yield np.flatnonzero(wanted), trends.YEARS_READ, damped_trends(settings.shares, settings.horizon)
        return
    wanted, spans = wanted & _reaches_old_age(grid), last + 1 - grid.given.any(2).argmax(1)
    spans = np.array([min(padded_size(int(span)), settings.base_years) for span in spans])
    for span in np.unique(spans[wanted]).tolist():
        clocks = {"age": grid.edges, "year": np.arange(span + 1.0)}
        surface = settings.surface._blank(lambda clock="age", clocks=clocks: clocks[clock])
        batches, sizes = (shared(surface), seeds_of(settings.seed)), (settings.horizon, settings.draws)
        noise = walks.Noise(*(part[0] for part in for_each(walks.noise_for, *batches, cost=1, settings=sizes)))
        forecaster = mortality.WalkingSurface(surface, noise, settings.horizon, settings.shares)
        yield np.flatnonzero(wanted & (spans == span)), span, forecaster


def _joined(part: Part, past: Outcome, future: Outcome, last: Int[np.ndarray, " populations"]) -> Piece:
    """A row for each year that a population has, or that is forecast for it."""
    populations, grid, steps = part
    horizon = future.status.shape[1]
    years = np.union1d(steps, np.unique(last)[:, None] + np.arange(1, horizon + 1))
    step, ahead = np.clip(years - steps[0], 0, len(steps) - 1), years - last[:, None] - 1
    is_past, is_future = grid.given.any(2)[:, step] & (steps[step] == years), (ahead >= 0) & (ahead < horizon)

    def in_future(values: Float[np.ndarray, "populations horizon"]) -> np.ndarray:
        return np.take_along_axis(values, np.clip(ahead, 0, horizon - 1), axis=1)

    observed, status = np.where(is_past, past.values["value"][:, step], np.nan), past.status[:, step]
    columns = {"quantity": f"e{grid.edges[0]:g}" if grid.kind == Kind.DEATHS else "tfr", "year": years}
    columns |= {"observed": observed}
    for name, values in zip(_QUANTILES, np.swapaxes(future.values["quantiles"], 0, 1), strict=True):
        columns[name] = np.where(is_future, in_future(values), np.nan)
    status = np.where(is_future, np.maximum(in_future(np.asarray(future.status)), status * ~np.isnan(observed)), status)
    return Piece(populations, columns | {"status": status}, is_past | is_future)


@job("Backtesting")
def backtest(
    counts: Source, jump_offs: Sequence[int], by: str | Sequence[str] | None = None, **options: Any
) -> pd.DataFrame:
    """How `forecast_table` would have done from each of `jump_offs`, with its `options`, against what happened.

    There is a row for each population and number of years `ahead`, with the number of `forecasts`, their mean `error`
    (forecast less observed), their mean `absolute_error`, the `coverage` of their intervals, and a `status`.
    """
    if isinstance(jump_offs, str) or np.ndim(jump_offs) != 1 or not len(jump_offs) or None in list(jump_offs):
        raise InputError(f"`jump_offs` must be a list of years, but is {jump_offs!r}.")
    if unknown := set(options) - {field.name for field in dataclasses.fields(_Settings)}:
        raise InputError(f"`backtest` has no option `{min(unknown)}`. See `forecast_table` for those that it has.")
    tables = _tables(counts, by, list(jump_offs), _Settings(**options))
    rows = pd.concat(table.assign(ahead=table["year"] - year) for table, year in zip(tables, jump_offs, strict=True))
    if (rows := rows.dropna(subset=["observed", "value"])).empty:
        raise InputError("No forecast from these `jump_offs` meets an observed year. Choose years within the table's.")
    error, covered = rows["value"] - rows["observed"], rows["observed"].between(rows["lower"], rows["upper"])
    labels = list(rows.columns[: list(rows.columns).index("year")])
    groups = rows.assign(error=error, size=abs(error), covered=covered).groupby([*labels, "ahead"], observed=True)
    table = groups.agg(
        forecasts=("error", "size"),
        error=("error", "mean"),
        absolute_error=("size", "mean"),
        coverage=("covered", "mean"),
    )
    worst = groups["status"].agg(lambda words: min(words, key=statuses.WORST_FIRST.index))
    return table.assign(status=worst).reset_index()
