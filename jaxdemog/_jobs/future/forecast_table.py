"""Forecasts of life expectancy, total fertility or the rates by age, straight from counts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from ..._core.precision import precision
from ..._core.progress import job
from ..._data.grids import Part
from ..._results.frames import Piece, to_frame
from ..._schedules.grid import Grid, Kind
from ..._schedules.life_tables.table import life_tables
from ..._schedules.outcome import Outcome, Status, worst
from ..._tables.formats.reading import Source
from ...forces._force import Force
from .futures import Future, futures
from .histories import Series, known_rates
from .options import Options

_QUANTILES = "value", "lower", "upper", "lower_50", "upper_50"
MEANINGS = {
    Status.INTERPOLATED: "some ages have no exposure, and take their rates from the ages on either side",
    Status.BOUNDARY: "there are next to no events, at some age or at all. Try wider age groups",
    Status.NOT_IDENTIFIED: "some ages are missing, or have too few events. Try wider age groups",
    Status.NOT_CONVERGED: "a law could not be fitted. Try wider age groups",
}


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
    pool: bool = False,
    leave_out: Sequence[int] = (),
    keep_odd: bool = False,
    by_age: bool = False,
) -> pd.DataFrame:
    """Life expectancy at the table's first age, or total fertility, for each past year and with a forecast.

    The columns are those in `by`, `quantity`, `year`, what was `observed`, the forecast's median `value`, its
    prediction limits `lower` and `upper`, those of its middle half `lower_50` and `upper_50`, `status`, and the `level`
    of the limits. A table by periods also gets `year_width`.

    Args:
        counts: Events and exposure, or rates, by age and by calendar year or period.
        by: The columns that tell populations apart. A column `sex` always does, but the sexes are forecast together.
        horizon: The number of years to forecast.
        jump_off: The last year to use, if not each population's own last. A period goes by its first year.
        base_years: How many years, up to the jump-off, are used.
        law: For deaths, a surface such as `LeeCarter` to fit and carry on, in place of the default method.
        sex: As in `life_table`.
        draws, seed: As in `forecast`.
        level: The coverage of `lower` and `upper`.
        dtype: As in `fit`.
        pool: Whether the populations borrow trends, and the size of their errors, from one another.
        leave_out: Years that are to have no part in the forecast.
        keep_odd: Whether years far off the trend are used like any other. By default they are left out, with a remark.
        by_age: Whether to give the future's rates instead: for each `year`, `age` and `age_width`, the `rate`,
            `rate_lower`, `rate_upper` and `status`. `life_table` and `projection_table` take this table.
    """
    options = Options(horizon, base_years, law, sex, draws, seed, level, dtype, pool, leave_out, keep_odd, by_age)
    series = Series.read(counts, by, options)
    with precision(dtype):
        pieces = map(_by_age if by_age else _with_the_past, series.parts, futures(series, jump_off, options))
        table = to_frame(series.keys, pieces, MEANINGS)
    if not by_age and "level" not in table.columns:
        table["level"] = level
    return table if series.period == 1 else table.assign(year_width=series.period)


def quantity_of(grid: Grid) -> str:
    return f"e{grid.edges[0]:g}" if grid.kind == Kind.DEATHS else "tfr"


def observed(grid: Grid) -> Outcome:
    """The `value` in each year of each population."""
    if grid.kind == Kind.BIRTHS:
        value = known_rates(grid) @ grid.widths
        tests = {Status.NO_DATA: ~np.any(grid.exposure > 0, axis=2), Status.NOT_IDENTIFIED: np.isnan(np.asarray(value))}
        return Outcome({"value": value}, worst(tests))
    value, status = np.full(grid.open.shape, np.nan), np.full(grid.open.shape, np.int8(Status.NO_DATA))
    given = np.flatnonzero(grid.given.any(2))
    for rows, _, tables in life_tables(grid.flattened()[given], columns=("ex",)):
        value.flat[given[rows]], status.flat[given[rows]] = tables.values["ex"][:, 0], tables.status[:, 0]
    return Outcome({"value": value}, status)


def _with_the_past(part: Part, future: Future) -> Piece:
    """A row for each year that a population has, or that is forecast for it."""
    (populations, grid, past_years), past = part, observed(part.grid)
    years = np.union1d(past_years, future.years)
    step = np.minimum(np.searchsorted(past_years, years), len(past_years) - 1)
    is_past = grid.given.any(2)[:, step] & (past_years[step] == years)
    seen, status = np.where(is_past, past.values["value"][:, step], np.nan), past.status[:, step]

    places = np.arange(len(grid))[:, None], np.searchsorted(years, future.years)
    quantiles, shown = np.full((len(_QUANTILES), *seen.shape), np.nan), is_past.copy()
    quantiles[:, *places], shown[places] = future.quantiles.swapaxes(0, 1), True
    status[places] = np.maximum(future.status[:, None], (status * ~np.isnan(seen))[places])
    columns = {"quantity": quantity_of(grid), "year": years, "observed": seen}
    return Piece(populations, columns | dict(zip(_QUANTILES, quantiles, strict=True)) | {"status": status}, shown)


def ages_of(part: Part, future: Future) -> dict[str, np.ndarray]:
    """The columns `age` and `age_width`."""
    is_open = (np.arange(len(future.edges) - 1) == future.oldest[:, None, None]) & (part.grid.kind == Kind.DEATHS)
    return {"age": future.edges[:-1], "age_width": np.where(is_open, np.inf, np.diff(future.edges))}


def _by_age(part: Part, future: Future) -> Piece:
    rates = dict(zip(("rate", "rate_lower", "rate_upper"), future.quantiles.swapaxes(0, 1), strict=False))
    columns = {"year": future.years[..., None]} | ages_of(part, future) | rates
    shown = np.arange(len(future.edges) - 1) <= future.oldest[:, None, None]
    return Piece(part.populations, columns | {"status": future.status[:, None, None]}, shown)
