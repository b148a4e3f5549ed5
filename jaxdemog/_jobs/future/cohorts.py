"""The completed fertility of cohorts, with a forecast for those that are still bearing children."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from ..._core.errors import remark
from ..._core.precision import precision
from ..._core.progress import job
from ..._data.grids import Part, to_grid
from ..._data.populations import describe
from ..._results.frames import Piece, to_frame
from ..._results.intervals import critical_value
from ..._schedules.fertility import FERTILE
from ..._schedules.future import trends
from ..._schedules.future.forecaster import window
from ..._schedules.grid import Kind
from ..._schedules.outcome import Status, worst
from ..._tables.formats.reading import Source
from ..by_age.fertility import remark_on_short_ages
from .histories import damped_trends, forecasts, in_single_ages, last_years, with_own_ages


@job("Completing cohorts")
def complete_cohorts(
    counts: Source, by: str | Sequence[str] | None = None, *, level: float = 0.95, dtype: DTypeLike = "float64"
) -> pd.DataFrame:
    """Each cohort's births per woman over all the table's ages, with a prediction interval for those still to come.

    The columns are those in `by`, `cohort` (the year less the age), `value`, `lower`, `upper`, `status`, the part
    `observed` so far, and the `last_age` observed. A cohort that the table meets only in mid-life is NaN.

    Args:
        counts: Births and exposure, or rates, by age and single calendar year. Age groups are split.
        by: The columns that tell populations apart. A column `sex` with several values always does.
            Each is forecast from its own past alone.
        level: The coverage of the limits.
        dtype: As in `fit`.
    """
    critical_value(level)
    grids = to_grid(counts, by, Kind.BIRTHS, along="year", lone_sex=False)
    remark_on_short_ages(grids)
    gaps = np.zeros(len(grids.keys), bool)

    def pieces() -> Iterator[Piece]:
        for part in with_own_ages(grids.parts):
            piece = _cohorts(in_single_ages(part), level)
            known = np.isfinite(piece.columns["value"]) & piece.shown
            gaps[part.populations] = np.any(piece.shown & ~known & (known.cumsum(1) >= known.any(1)[:, None]), axis=1)
            yield piece

    with precision(dtype):
        table = to_frame(grids.keys, pieces(), {Status.BOUNDARY: "there are no births, so the limits mean nothing"})
    if gaps.any():
        remark(
            "missing-cells",
            f"In {describe(grids.keys, gaps)} some ages or years are missing, so cohorts that meet them are NaN.",
            grids.keys.loc[gaps],
        )
    return table


def _cohorts(part: Part, level: float) -> Piece:
    populations, grid, years = part
    ages, last = grid.edges[:-1].astype(int), last_years(grid)
    forecaster = damped_trends([0.5, (1 - level) / 2, (1 + level) / 2], len(ages), of_cohorts=True)
    to_come = forecasts(forecaster, window(grid, last, trends.YEARS_READ)).values["quantiles"]

    cohorts = np.arange(years[0] - ages[-1], years[-1] - ages[0] + 1)
    first, last = years[grid.given.any(2).argmax(1), None], years[last, None]
    observed, rates = np.zeros((len(grid), len(cohorts))), trends.known_rates(grid)
    for group, age in enumerate(ages):
        year = cohorts + age
        seen = rates[:, np.clip(year - years[0], 0, len(years) - 1), group]
        observed += np.where(year > last, 0, np.where(year >= first, seen, 0 if age < FERTILE[0] else np.nan))

    last_age = np.minimum(last - cohorts, ages[-1])
    rest = np.take_along_axis(np.asarray(to_come), np.maximum(last_age - ages[0], 0)[:, None], axis=2)
    value, lower, upper = observed + rest.swapaxes(0, 1)
    columns = {"cohort": cohorts, "value": value, "lower": lower, "upper": upper}
    tests = {Status.NOT_IDENTIFIED: np.isnan(value), Status.BOUNDARY: ~grid.events.any(axis=(1, 2))[:, None]}
    columns |= {"status": worst(tests), "observed": observed, "last_age": last_age}
    return Piece(populations, columns, (cohorts >= first - ages[-1]) & (last_age >= ages[0]))
