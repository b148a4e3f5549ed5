"""The completed fertility of cohorts, with a forecast for those that are still bearing children."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jax.typing import DTypeLike
from jaxtyping import Bool

from ..._core.errors import remark
from ..._core.precision import precision
from ..._core.progress import job
from ..._data.grids import Part, to_grid
from ..._data.populations import describe
from ..._results.frames import Piece, to_frame
from ..._schedules.fertility import FERTILE
from ..._schedules.future.draws import births_to_come
from ..._schedules.future.outlooks import Outlooks
from ..._schedules.grid import Kind
from ..._schedules.outcome import Status, worst
from ..._tables.formats.reading import Source
from .futures import outlooks_of, quantiles_of
from .histories import Series, in_single_ages, known_rates, last_years
from .options import Options


@job("Completing cohorts")
def complete_cohorts(
    counts: Source,
    by: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    dtype: DTypeLike = "float64",
    pool: bool = False,
    leave_out: Sequence[int] = (),
    keep_odd: bool = False,
) -> pd.DataFrame:
    """Each cohort's births per woman over all the table's ages, with a prediction interval for those still to come.

    The columns are those in `by`, `cohort` (the year less the age), `value`, `lower`, `upper`, `status`, the part
    `observed` so far, and the `last_age` observed. A cohort that the table meets only in mid-life is NaN.

    Args:
        counts: Births and exposure, or rates, by age and by calendar year or period. Age groups are split.
        by: The columns that tell populations apart. A column `sex` with several values always does.
        level: The coverage of the limits.
        dtype: As in `fit`.
        pool, leave_out, keep_odd: As in `forecast_table`. The births of a year that is left out still count.
    """
    options = Options(level=level, pool=pool, leave_out=leave_out, keep_odd=keep_odd)
    series = Series.of(to_grid(counts, by, Kind.BIRTHS, along="year", lone_sex=False))
    series = series._replace(parts=list(map(in_single_ages, series.parts)))
    steps, gaps = (
        -(-max(len(part.grid.groups) for part in series.parts) // series.period),
        np.zeros(len(series.keys), bool),
    )

    def pieces() -> Iterator[Piece]:
        pasts = series.histories(None, options, fewest=1)
        for part, found in zip(series.parts, outlooks_of(series, pasts, pool, steps), strict=True):
            piece, gaps[part.populations] = _cohorts(part, found, options)
            yield piece

    with precision(dtype):
        table = to_frame(series.keys, pieces(), {Status.BOUNDARY: "there are no births, so the limits mean nothing"})
    if gaps.any():
        remark(
            "missing-cells",
            f"In {describe(series.keys, gaps)} some ages or years are missing, so cohorts that meet them are NaN.",
            series.keys.loc[gaps],
        )
    return table


def _cohorts(part: Part, found: Outlooks, options: Options) -> tuple[Piece, Bool[np.ndarray, " populations"]]:
    """And whether any cohort is NaN although the table meets it before its childbearing."""
    (populations, grid, years), period = part, found.frame.step
    ages, to_come = grid.edges[:-1].astype(int), quantiles_of(births_to_come, found, options)[:, :3]
    to_come[found.status > Status.BOUNDARY], to_come[:, :, -1] = np.nan, 0

    cohorts = np.arange(years[0] - ages[-1], years[-1] + period - ages[0])
    first, last = years[grid.given.any(2).argmax(1), None], years[last_years(grid), None] + period - 1
    observed, rates = np.zeros((len(grid), len(cohorts))), known_rates(grid)
    for group, age in enumerate(ages):
        year = cohorts + age
        seen = rates[:, np.clip((year - years[0]) // period, 0, len(years) - 1), group]
        observed += np.where(year > last, 0, np.where(year >= first, seen, 0 if age < FERTILE[0] else np.nan))

    last_age = np.minimum(last - cohorts, ages[-1])
    rest = np.take_along_axis(to_come, np.maximum(last_age - ages[0], 0)[:, None], axis=2)
    value, lower, upper = observed + rest.swapaxes(0, 1)
    columns = {"cohort": cohorts, "value": value, "lower": lower, "upper": upper}
    tests = {Status.NOT_IDENTIFIED: np.isnan(value), Status.BOUNDARY: ~grid.events.any(axis=(1, 2))[:, None]}
    columns |= {"status": worst(tests), "observed": observed, "last_age": last_age}
    shown, met_young = (
        (cohorts >= first - ages[-1]) & (last_age >= ages[0]),
        cohorts + max(ages[0], FERTILE[0]) >= first,
    )
    return Piece(populations, columns, shown), np.any(shown & met_young & np.isnan(value), axis=1)
