"""The standard schedule of TOPALS, and the remarks on a pool."""

import numpy as np
import pandas as pd

from .._core.errors import InputError, remark
from .._data.base import as_table
from .._data.counts import Counts
from .._data.grids import to_grid
from .._data.populations import describe
from .._schedules import pooling
from .._schedules.grid import Grid, Kind
from .._tables.counts.sexes import sex_column, sex_named
from .._tables.formats.reading import Source
from ..forces._force import Force
from ..forces._general import Topals

ABSURD = "its count of events is absurd beside those of the others, so it takes no part in the pool"


def grid_of(standard: Source, kind: Kind, sex: str | None = None) -> Grid:
    """A table of counts, of rates, or a life table, as a batch of one. Of two sexes, the one named."""
    table = as_table(standard)
    if "mx" in table.columns:
        table = pd.DataFrame(table.filter(regex="(?i)^(sex|age|age_width|mx)$")).rename(columns={"mx": "rate"})
    if name := sex_column(table):
        table = (table.loc[table[name].map(sex_named) == sex] if sex else table).drop(columns=name)
    if table.empty:
        raise InputError(f"The `standard` has no rows for the {sex} sex. Add them, or drop its column of sexes.")
    return to_grid(table, None, kind, sex=sex or "both", open_ended=None if kind == Kind.DEATHS else False).together()


def topals_on_total(
    data: Counts, populations: int, *, pooled: bool, standard: Force | Source | None = None, sex: str | None = None
) -> Topals:
    """For any kind of event. Without a `standard` it is the total of the rows."""
    table = data.table.filter(["age", "age_width", "events", "exposure", "age_open"])
    bands = [name for name in table.columns if name.startswith("age")]
    if "age" not in bands:
        raise InputError("TOPALS on the total needs the columns `age` and `age_width`. Or fit an instance.")
    total = grid_of(table.groupby(bands, as_index=False).sum(), Kind.OTHER)
    if not isinstance(standard, Force):
        standard = pooling.piecewise(total if standard is None else grid_of(standard, Kind.OTHER, sex))
    return pooling.topals(standard, total, populations, pooled=pooled)


def remark_on_pool(keys: pd.DataFrame, grid: Grid, pool: pooling.Pooled) -> None:
    if not pool.settled:
        remark("pool-unsettled", "The pooling did not settle, so its weight is uncertain. Try wider age groups.")
    if np.any(pool.strays):
        remark(
            "overdispersion",
            f"The rates of {describe(keys, pool.strays)} stray from the standard's shape by more than chance, which "
            "their errors leave out.",
            keys.loc[pool.strays],
        )
    if pooling.goes_with_size(grid):
        remark(
            "pool-by-size",
            "The large populations differ from the small, so the pool draws the small toward the wrong level, and "
            "their intervals cover too seldom. Pool those of like size, or of like kind, apart.",
        )
