"""Total fertility without the effect of births that are put off or brought forward."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from ..._core.errors import InputError, listing
from ..._core.precision import precision
from ..._core.progress import job
from ..._data.base import as_table
from ..._data.grids import Grids, to_grid
from ..._data.populations import split
from ..._results.frames import Piece, limits, to_frame
from ..._results.intervals import critical_value
from ..._schedules import fertility
from ..._schedules.grid import Kind
from ..._schedules.outcome import Status, for_each
from ..._tables.columns import as_names, find_column
from ..._tables.counts.reading import read_by_order
from ..._tables.formats.reading import Source
from .fertility import remark_on_short_ages

_MEANINGS = {
    Status.NOT_IDENTIFIED: "some age has no exposure, or some order has no rows",
    Status.IMPOSSIBLE: "an order has no births in a year beside it, or its mean age rises by a year or more each year",
}


@job("Adjusting for tempo")
def tempo_table(
    births: Source,
    exposure: Source | None = None,
    by: str | Sequence[str] | None = None,
    *,
    by_order: bool = False,
    level: float = 0.95,
    dtype: DTypeLike = "float64",
) -> pd.DataFrame:
    """Each year's `tfr`, and Bongaarts and Feeney's (1998) `adjusted_tfr`, with their errors and limits.

    Each order's total is divided by 1 less the yearly change in its mean age, from the year before to the year after.
    A year that lacks either of those is `undefined`.

    Args:
        births: A counts table by year, age and birth `order`, with all women's exposure. Or a file with a column of
            births for each order, such as the Human Fertility Database's `birthsRRbo`.
        exposure: With such a file, that of the exposure.
        by: The columns that tell populations apart.
        by_order: Whether to give a row for each order, with its `mean_age`, in place of their sum.
        level: The coverage of the limits.
        dtype: As in `fit`.
    """
    critical_value(level)
    counts = as_table(births) if exposure is None else read_by_order(births, exposure)
    order = find_column(counts, "order", " of birth orders. Read the births by order, as in events=['B1', 'B2', ...]")
    grids = to_grid(counts, [*(name for name in as_names(by) if name != order), order], Kind.BIRTHS, along="year")
    _check_exposure(grids, order)
    grids.remark_on_errors()
    remark_on_short_ages(grids)
    keys, (rows,) = split([grids.keys], [name for name in grids.keys.columns if by_order or name != order])
    incomplete = _lacking_orders(grids.keys, order)
    years = np.unique(np.concatenate([part.steps for part in grids.parts]))
    if len(years) < 3:
        raise InputError(f"The adjustment needs a year on each side, but the table has only {listing(years)}.")

    # Each order in turn fills its own years, and the orders of one population are independent.
    value, variance = (np.full((len(grids.keys), len(years), 3), np.nan) for _ in range(2))
    status = np.full(value.shape[:2], Status.NO_DATA, np.int8)
    with precision(dtype):
        for populations, grid, steps in (part for part in grids.parts if len(part.steps) >= 3):
            found, codes = for_each(fertility.tempo_table, grid, cost=8 * grid.events[0].size, settings=(grids.period,))
            cells = np.ix_(populations, np.searchsorted(years, steps))
            value[cells], variance[cells], status[cells] = found["value"], found["variance"], codes
    if not by_order:
        value[incomplete], status[incomplete] = np.nan, np.maximum(status[incomplete], Status.NOT_IDENTIFIED)
    shown, worst = np.zeros((len(keys), len(years)), bool), np.zeros((len(keys), len(years)), np.int8)
    np.logical_or.at(shown, rows.population, status != Status.NO_DATA)
    np.maximum.at(worst, rows.population, np.where(status == Status.NO_DATA, Status.NOT_IDENTIFIED, status))
    totals, variances = np.zeros((2, len(keys), len(years), 3))
    np.add.at(totals, rows.population, value)
    np.add.at(variances, rows.population, variance if grids.counted else np.nan)

    columns: dict[str, np.ndarray] = {"year": years[None]}
    for i, name in enumerate(("tfr", "adjusted_tfr", "mean_age")[: 2 + by_order]):
        total, se = totals[..., i], np.sqrt(np.where(variances[..., i] > 0, variances[..., i], np.nan))
        columns |= {name: total, f"{name}_se": se} | limits(name, total, se, level, "log")
    return to_frame(keys, [Piece(np.arange(len(keys)), columns | {"status": worst}, shown)], _MEANINGS)


def _lacking_orders(keys: pd.DataFrame, order: str) -> np.ndarray:
    """Whether the orders in each one's population fail to run from 1 to the highest, or to an open one."""
    labels = keys[order].astype(str)
    number = np.asarray(labels.str.extract(r"(\d+)")[0], float)
    rows = split([keys], [name for name in keys.columns if name != order])[1][0]
    repeated = pd.MultiIndex.from_arrays([rows.population, number]).duplicated(keep=False)
    if (odd := np.isnan(number) | repeated).any():
        raise InputError(
            f"The birth order {listing(dict.fromkeys(labels[odd]))} is a total, or is unknown, or overlaps another. "
            "Keep each order once, from 1 up."
        )
    highest, has_open = rows.pad(number, 0).max(1), rows.totals(np.asarray(labels.str.contains(r"\d\s*[^\d.]"))) > 0
    return ((rows.counts < highest) | ((highest < number.max()) & ~has_open))[rows.population]


def _check_exposure(grids: Grids, order: str) -> None:
    rows = split([grids.keys], [name for name in grids.keys.columns if name != order])[1][0]
    for populations, grid, _ in grids.parts:
        _, first, group = np.unique(rows.population[populations], return_index=True, return_inverse=True)
        other = grid[first[group]]
        if np.any(grid.given & other.given & (abs(grid.exposure - other.exposure) > 1e-6 * grid.exposure)):
            raise InputError(
                "The birth orders have different exposures. Give each that of all women, or for exposure by parity use "
                "`parity_table`."
            )
