"""How forecasts from earlier years have done."""

import dataclasses
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..._core.precision import precision
from ..._core.progress import job, progress_bar
from ..._data.grids import Part
from ..._results.frames import to_frame
from ..._schedules.future.history import window
from ..._schedules.grid import Kind
from ..._schedules.outcome import Codes, Outcome
from ..._tables.formats.reading import Source
from .forecast_table import MEANINGS, observed, quantity_of
from .futures import Future, futures
from .histories import Series
from .options import Options
from .projecting.backtest import of_projections
from .scores import Scores


def checked_jump_offs(jump_offs: Sequence[int]) -> list[int]:
    if isinstance(jump_offs, str) or np.ndim(jump_offs) != 1 or not len(jump_offs) or None in list(jump_offs):
        raise InputError(f"`jump_offs` must be a list of years, but is {jump_offs!r}.")
    return list(dict.fromkeys(jump_offs))


@job("Backtesting")
def backtest(
    counts: Source, jump_offs: Sequence[int], by: str | Sequence[str] | None = None, **options: Any
) -> pd.DataFrame:
    """How `forecast_table` would have done from each of `jump_offs`, with its `options`, against what happened.

    There is a row for each population and number of years `ahead`, with the number of `forecasts`, their mean `error`
    (forecast less observed), their mean `absolute_error`, the `coverage` of their intervals, a `status`, the coverage
    of their middle halves `coverage_50`, their mean `width`, and their `interval_score` (Gneiting and Raftery 2007).

    With `by_age` there is a row for each age too, and the intervals take in the Poisson noise of the observed rates.

    Given `fertility` and `mortality`, it is how `projection_table` would have done with forecast=True, where `counts`
    is the population of several years and each jump-off is a base. It takes `migration`, `migrant_ages`, `sex_ratio`,
    `total` and the options of the draws. There are rows for each `quantity`, with the mean of what was `observed`.
    """
    if "fertility" in options or "mortality" in options:
        return of_projections(counts, checked_jump_offs(jump_offs), by, options)
    if unknown := set(options) - {field.name for field in dataclasses.fields(Options)}:
        raise InputError(f"`backtest` has no option `{min(unknown)}`. See `forecast_table` for those that it has.")
    years, settings = checked_jump_offs(jump_offs), Options(**options)
    series = Series.read(counts, by, settings)
    scores = [Scores(settings.level) for _ in series.parts]
    with precision(settings.dtype), progress_bar("Jump-offs", len(years)) as advance:
        pasts = [None if settings.by_age else observed(part.grid) for part in series.parts]
        for year in years:
            for part, past, future, sums in zip(
                series.parts, pasts, futures(series, year, settings), scores, strict=True
            ):
                last = (future.years[:, -1] - part.steps[0]) // series.period
                sums.add(*(_summaries(past, future, last) if past else _rates(part, future, last, settings)))
            advance(1)
    if not any(sums.sums["forecasts"].any() for sums in scores):
        raise InputError("No forecast from these `jump_offs` meets an observed year. Choose years within the table's.")

    def labels(part: Part) -> dict[str, Any]:
        ahead = series.period * np.arange(1, settings.steps(series.period) + 1)
        if settings.by_age:
            return {"quantity": "rate", "ahead": ahead[:, None], "age": part.grid.edges[:-1]}
        return {"quantity": quantity_of(part.grid), "ahead": ahead}

    pieces = (sums.piece(part.populations, labels(part)) for part, sums in zip(series.parts, scores, strict=True))
    return to_frame(series.keys, pieces, MEANINGS)


def _summaries(past: Outcome, future: Future, last: np.ndarray) -> tuple[np.ndarray, np.ndarray, Codes]:
    steps = last[:, None] + np.arange(1 - future.years.shape[1], 1)
    places = np.clip(steps, 0, past.status.shape[1] - 1)
    seen, status = (np.take_along_axis(np.asarray(values), places, 1) for values in (past.values["value"], past.status))
    return (
        np.where(steps == places, seen, np.nan),
        future.quantiles.swapaxes(0, 1),
        np.maximum(status, future.status[:, None]),
    )


def _rates(part: Part, future: Future, last: np.ndarray, options: Options) -> tuple[np.ndarray, np.ndarray, Codes]:
    """A cell counts if it is open where the forecast's is, and only there."""
    later, oldest = window(part.grid, last, future.years.shape[1]), future.oldest[:, None, None]
    alike = np.where(later.is_open, later.groups == oldest, later.groups < oldest + (later.kind != Kind.DEATHS))
    roots = np.sqrt(future.quantiles.swapaxes(0, 1)[..., : len(later.groups)])
    # The root of a Poisson rate has a variance that depends on its exposure alone.
    reaches = np.array([NormalDist().inv_cdf(share) for share in options.shares]).reshape(-1, 1, 1, 1)
    chance = reaches**2 * later.counted / (4 * np.where(later.exposure > 0, later.exposure, np.inf))
    widened = np.maximum(roots[0] + np.sign(reaches) * np.sqrt((roots - roots[0]) ** 2 + chance), 0) ** 2
    return np.where(alike, later.rates, np.nan), widened, future.status[:, None, None]
