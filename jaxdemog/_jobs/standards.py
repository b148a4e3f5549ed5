"""The standard schedule of TOPALS, and the remarks on a pool."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._core.errors import InputError, listing, remark
from .._data.base import as_table
from .._data.counts import Counts
from .._data.grids import Grids, to_grid
from .._data.populations import describe, split
from .._schedules import pooling
from .._schedules.grid import Grid, Kind
from .._tables.columns import column, numbers, refuse_rows
from .._tables.counts.roles import YEARS, among
from .._tables.counts.sexes import sex_column, sex_named
from .._tables.formats.reading import Source
from ..forces._force import Force
from ..forces._general import Topals

ABSURD = "its count of events is absurd beside those of the others, so it takes no part in the pool"
_VALUES = "age", "age_width", "age_open", "events", "exposure", "status", "lx", "dx", "Lx", "Tx"


def grid_of(standard: Source, kind: Kind, sex: str | None = None, many: float = np.inf) -> Grid:
    """A table of counts, of rates, or a life table, as a batch of one. Of two sexes, the one named.

    If its labels divide it into so `many` schedules, they stay apart.
    """
    table = as_table(standard)
    columns = [name for name in table.columns if name not in (*_VALUES, sex_column(table))]
    labels = [name for name in columns if table[name].dtype.kind != "f" or name in among(table, YEARS)]
    if name := sex_column(table):
        table = (table.loc[table[name].map(sex_named) == sex] if sex else table).drop(columns=name)
    if table.empty:
        raise InputError(f"The `standard` has no rows for the {sex} sex. Add them, or drop its column of sexes.")
    labels = [name for name in labels if np.any(table.groupby("age")[name].nunique() > 1)] if "age" in table else []
    by = labels if len(split([table], labels)[0]) >= many else []
    if "mx" in table.columns:
        table = table.filter([*by, "age", "age_width", "mx"]).rename(columns={"mx": "rate"})
    return to_grid(table, by, kind, sex=sex or "both", open_ended=None if kind == Kind.DEATHS else False).together()


def traits_of(grids: Grids, names: Sequence[str]) -> pd.DataFrame:
    """A row for each population. Its "size", unless that is a column, is the logarithm of its exposure."""
    if not names:
        return pd.DataFrame(index=range(len(grids.keys)))
    table = grids.data.table
    rows = split([table], list(grids.keys.columns))[1][0]
    traits, first = pd.DataFrame(index=range(rows.populations)), rows.pad(np.arange(len(table)))[:, 0]
    for name in names:
        if name == "size" and not among(table, [name]):
            exposure = rows.totals(numbers(table, "exposure", least=0))
            traits[name] = np.log(np.where(exposure > 0, exposure, np.median(exposure[exposure > 0])))
            continue
        values = column(table, name, ", named in `pool_on`")
        refuse_rows(
            table,
            values.isna().to_numpy() | values.isin([np.inf, -np.inf]).to_numpy(),
            name,
            "Every population needs a value.",
        )
        changing = values.to_numpy() != values.to_numpy()[first][rows.population]
        refuse_rows(table, changing, name, "It must be the same in all the rows of one population.")
        traits[name] = values.to_numpy()[first]
    return traits


def design_of(traits: pd.DataFrame) -> pooling.Traits:
    """Numbers with a mean of 0 and a variance of 1. A column of labels becomes one for each but the first."""
    if traits.columns.empty:
        return np.zeros((len(traits), 0))
    design = pd.get_dummies(traits, drop_first=True).to_numpy(float)
    design = design - design.mean(0)
    design = design / np.where(np.ptp(design, axis=0) > 1e-12, design.std(0), np.inf)
    if (traits.nunique() == 1).to_numpy().any() or np.linalg.matrix_rank(design, 1e-6) < design.shape[1]:
        raise InputError(
            f"Of {listing(traits.columns)}, in `pool_on`, one is the same for all or follows from others. Leave it out."
        )
    return design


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


def remark_on_strays(keys: pd.DataFrame, pool: pooling.Pooled) -> None:
    if np.any(pool.strays):
        remark(
            "overdispersion",
            f"The rates of {describe(keys, pool.strays)} stray from the standard's shape by more than chance, which "
            "their errors leave out.",
            keys.loc[pool.strays],
        )


def remark_on_pool(keys: pd.DataFrame, grid: Grid, pool: pooling.Pooled, traits: pooling.Traits) -> None:
    if not pool.settled:
        remark("pool-unsettled", "The pooling did not settle, so its weight is uncertain. Try wider age groups.")
    remark_on_strays(keys, pool)
    if pooling.goes_with_size(grid, traits):
        remark(
            "pool-by-size",
            "The large populations differ from the small, so the pool draws the small toward the wrong level, and "
            "their intervals cover too seldom. Give pool_on='size', or a column that tells why.",
        )
