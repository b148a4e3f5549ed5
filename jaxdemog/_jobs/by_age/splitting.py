"""A counts table in single years of age."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..._core.progress import job
from ..._data.grids import to_grid
from ..._results.frames import Piece, to_frame
from ..._schedules.fitting import Weighting
from ..._schedules.grid import Grid, Kind
from ..._schedules.splitting import SINGLE_AGES, split
from ..._tables.formats.reading import Source


@job("Splitting ages")
def split_ages(
    counts: Source, by: str | Sequence[str] | None = None, *, weighting: Weighting | None = None
) -> pd.DataFrame:
    """A counts table in single years of age. The logarithm of the rate bends as little as keeps each group's rate.

    Events and exposure add up to the group's. But the exposure is only shared out, evenly or by survival, and is no
    estimate of the age structure. An open group stays whole.

    Args:
        counts: A counts table, with counts or rates.
        by: The columns that tell populations apart. A column `sex` always does.
        weighting: `"survival"` for deaths, whose groups are thinned by their own rates, and whose infants are a class
            apart. `"uniform"` for births. By default, whichever each population's events look like.
    """
    if weighting not in (None, "uniform", "survival"):
        raise InputError(f"`weighting` must be 'uniform' or 'survival', but is {weighting!r}.")
    grids = to_grid(counts, by, Kind.DEATHS if weighting == "survival" else None)

    def piece(populations: np.ndarray, grid: Grid) -> Piece:
        grid = split(grid, SINGLE_AGES, weighting or ("survival" if grid.kind == Kind.DEATHS else "uniform"))
        values = {"events": grid.events, "exposure": grid.exposure} if grid.counted else {"rate": grid.rates}
        columns = {"age": grid.edges[:-1], "age_width": grid.widths} | values | {"age_open": grid.is_open}
        return Piece(populations, columns, grid.exposure > 0)

    table, given = to_frame(grids.keys, (piece(*part[:2]) for part in grids.parts)), grids.data.table
    table.attrs = dict(given.attrs) if "sex" in given.attrs else {}
    return table if table["age_open"].to_numpy().any() or "age_open" in given else table.drop(columns="age_open")
