"""The share of each age group that is ill or disabled, as a survey found it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._core.errors import remark
from .._schedules.grid import Cells, Groups
from .._tables.columns import find_column, numeric_column, refuse_rows
from .._tables.counts.roles import among

_SUMS = "weight", "ill", "variance", "rows", "unknown"


def sums_of(table: pd.DataFrame, name: str) -> dict[str, np.ndarray]:
    """Terms that can be added up over the rows of a cell. The errors come from a column `NAME_se`, or `surveyed`."""
    name = find_column(table, name, ", named in `prevalence` (`read_counts` carries it if it is in `keep`)")
    ill = numeric_column(table, name)
    refuse_rows(table, (ill < 0) | (ill > 1), name, "A share is from 0 to 1. If it is in per cent, divide by 100.")
    if found := among(table, [f"{name}_se"]):
        se = numeric_column(table, found[0])
        refuse_rows(table, ~np.isnan(ill) & ~((se >= 0) & (se <= 1)), found[0], "The error of a share is from 0 to 1.")
        variance = se**2
    elif found := among(table, ["surveyed"]):
        size, spread = numeric_column(table, found[0]), ill * (1 - ill)
        refuse_rows(table, (size < 0) | ((spread > 0) & ~(size > 0)), found[0], "Give the number who were asked.")
        variance = spread / np.where(size > 0, size, 1)
    else:
        remark(
            "some-errors",
            f"The errors take `{name}` to be exact, and a survey's are often the larger part. For those, add a column "
            f"`surveyed` with the number who were asked, or `{name}_se`.",
        )
        variance = 0 * ill
    weight = 1e-9 + (
        np.nan_to_num(numeric_column(table, "exposure")) if "exposure" in table.columns else 0 * np.isnan(ill) + 1
    )
    terms = weight, weight * ill, weight**2 * variance, np.ones(len(table)), np.isnan(ill)
    return {key: np.nan_to_num(values * 1.0) for key, values in zip(_SUMS, terms, strict=True)}


def shares_in(sums: Mapping[str, np.ndarray]) -> tuple[Cells, Cells, Groups]:
    """The shares, their variances, and for each age the first that has the same sample.

    A survey's wide group that is repeated for each age within it is one sample, unless all the samples are of one size.
    """
    weight, ill, variance, rows, unknown = (sums[key] for key in _SUMS)
    known = (rows > 0) & (unknown == 0)
    weight = np.where(known, weight, np.nan)
    ill, variance, group = ill / weight, np.nan_to_num(variance / weight**2), np.arange(known.shape[-1])
    sizes = ill * (1 - ill) / np.where(variance > 0, variance, np.nan)
    alike = ~(np.fmax.reduce(sizes, -1, keepdims=True) > 1.001 * np.fmin.reduce(sizes, -1, keepdims=True))
    repeats = ~alike & (variance > 0) & (group > 0)
    for values in (ill, variance):
        repeats &= abs(values - np.roll(values, 1, -1)) <= 1e-9 * values
    if repeats.any():
        remark("one-sample", "Ages in a row with the same prevalence and the same error are taken to be one sample.")
    return ill, variance, np.maximum.accumulate(np.where(repeats, 0, group), axis=-1)
