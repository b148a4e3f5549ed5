"""Period fertility tables from births and exposure by age and parity."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ... import models
from ..._core.errors import InputError, remark
from ..._core.precision import precision
from ..._core.progress import job
from ..._data.base import as_table
from ..._data.counts import Counts
from ..._data.grids import Grids, labels_of, steps_of, to_grid
from ..._data.populations import Rows, describe, split
from ..._inference.covariance import Errors
from ..._results import statuses
from ..._results.delta import derive
from ..._results.frames import Piece, limits, to_frame
from ..._results.intervals import critical_value
from ..._schedules import fertility
from ..._schedules.grid import Kind
from ..._schedules.outcome import Status, for_each
from ..._tables.columns import factorise
from ..._tables.formats.reading import Source
from ...forces._force import Force, as_force
from ...measures._fertility import totals
from ...models._model import Model
from ..fitting.maximising import Options, maximised

ByMeasure = Float[np.ndarray, "populations measures"]

_STEPS = 4, 64, 4096  # in each age group. A population whose rates are too high for one number gets the next
_MEANINGS = {
    Status.NOT_IDENTIFIED: "there is no exposure at some age and parity that women would reach, so what rests on it is "
    "NaN. Add the rows, use wider ages or fewer parities, or give a `force`"
}


@job("Making parity tables")
def parity_table(
    counts: Source,
    by: str | Sequence[str] | None = None,
    *,
    method: Literal["continuous", "hfd"] = "continuous",
    force: type[Force] | None = None,
    errors: Errors | None = None,
    open_ended: bool = True,
    dtype: DTypeLike = "float64",
    level: float = 0.95,
) -> pd.DataFrame:
    """Each population's `tfr`, `childless`, `mean_age` and progression ratios `ppr_0`, ..., with errors and a `status`.

    Last come the limits of each, as in `tfr_lower` and `tfr_upper`.

    Args:
        counts: A counts table of births, with a column `parity` for the parity before the birth.
        by: The columns that tell populations apart. A column `sex` with several values always does.
        method: `"continuous"` solves the forward equations. `"hfd"` follows the Human Fertility Database's recursion.
        force: A law's class, to be fitted to each parity. By default the forces are the observed rates. A cell with
            no exposure then has an unknown rate, and a measure that it could move by a thousandth is NaN.
        errors: As in `fit`, when there is a `force`.
        open_ended: Whether the highest parity stands for all higher ones too, as in the Human Fertility Database.
        dtype: As in `fit`.
        level: The coverage of the limits.
    """
    if method not in ("continuous", "hfd"):
        raise InputError(f"`method` must be 'continuous' or 'hfd', but is {method!r}.")
    if force is not None and method == "hfd":
        raise InputError(
            "The HFD's method works on the observed rates. Leave out `force`, or use the continuous method."
        )
    if force is None and errors not in (None, "poisson"):
        raise InputError(
            f"The observed rates leave no residuals for {errors} errors. Give a `force`, or leave out `errors`."
        )
    critical_value(level)
    table = as_table(counts)
    parity = steps_of(table, "parity")
    if "cause" in table.columns and set(table["cause"].unique()) != {"birth"}:
        raise InputError("The table has causes other than 'birth'. Keep only the rows of births.")
    data, by = Counts(table), labels_of(table, by, "parity", lone_sex=False)
    data._refuse_endless()
    keys, (rows,) = split([table], by)
    _remark_on_short(data, keys, rows, parity)

    with precision(dtype):
        if force is None:
            grids = to_grid(table, by, Kind.BIRTHS, along="parity", lone_sex=False)
            grids.remark_on_errors()
            pieces = list(_of_observed_rates(grids, method == "hfd", open_ended, level))
        else:
            options = Options(errors=errors, start="data", dtype=dtype)
            alike = _alike(data, rows, parity)
            pieces = [
                _of_fitted_laws(table.loc[np.isin(rows.population, some)], some, by, force, open_ended, options, level)
                for some in alike
            ]
    return to_frame(keys, sorted(pieces, key=lambda piece: -len(piece.columns)), None if force else _MEANINGS)


def _remark_on_short(data: Counts, keys: pd.DataFrame, rows: Rows, parity: np.ndarray) -> None:
    lo, hi = data._band("age")
    reaches = [rows.totals(ends == ends.max()) > 0 for ends in (-lo, hi, parity)]
    if (short := ~np.all(reaches, axis=0)).any():
        remark(
            "short-ages",
            f"The ages or parities of {describe(keys, short)} stop short of those of others. Their measures are for "
            "their own.",
            keys.loc[short],
        )


def _columns(value: ByMeasure, se: ByMeasure, level: float) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The measures with their errors, and their limits."""
    names = ["tfr", "childless", "mean_age", *(f"ppr_{parity}" for parity in range(value.shape[1] - 3))]
    estimates, ranges = {}, {}
    for name, values, errors in zip(names, value.T, np.where(se > 0, se, np.nan).T, strict=True):
        estimates |= {name: values, f"{name}_se": errors}
        ranges |= limits(name, values, errors, level, "log" if name in ("tfr", "mean_age") else "logit")
    return estimates, ranges


def _of_observed_rates(grids: Grids, hfd: bool, open_ended: bool, level: float) -> Iterator[Piece]:
    for populations, grid, _ in grids.parts:
        if len(lost := grid.events[(grid.exposure <= fertility.HFD_LEAST_EXPOSURE * hfd) & (grid.events > 0)]):
            remark(
                "no-exposure",
                f"Took the rate as zero in {len(lost):,} cells with births but at most "
                f"{fertility.HFD_LEAST_EXPOSURE:g} person-years, which held {lost.sum():,.6g} births.",
            )
        size, cost = (len(grid), grid.events.shape[1] + 3), 16 * grid.events[0].size
        value, se, status = np.full(size, np.nan), np.full(size, np.nan), np.full(len(grid), np.int8(Status.UNDEFINED))
        for steps in _STEPS:
            if len(rows := np.flatnonzero(np.isnan(value[:, 0]) & (status == Status.UNDEFINED))):
                settings = hfd, open_ended, steps
                found, status[rows] = for_each(fertility.parity_table, grid[rows], cost=cost, settings=settings)
                value[rows], se[rows] = found["value"], found["se"] if grid.counted else np.nan
        estimates, ranges = _columns(value, se, level)
        yield Piece(populations, estimates | {"status": status} | ranges)


def _alike(data: Counts, rows: Rows, parity: np.ndarray) -> list[np.ndarray]:
    """The populations that have the same parities and edges, from which a law such as `Piecewise` takes its own."""
    edges = data._edges("age")
    has = np.zeros((rows.populations, len(edges)), bool)
    for ends in data._band("age"):
        has[rows.population, np.searchsorted(edges, ends.round(9))] = True
    layout = factorise([rows.pad(parity, 0).max(axis=1), *np.packbits(has, axis=1).T], rows.populations)[0]
    return [np.flatnonzero(layout == number) for number in range(layout.max() + 1)]


def _of_fitted_laws(
    table: pd.DataFrame,
    populations: np.ndarray,
    by: list[str],
    law: type[Force],
    open_ended: bool,
    options: Options,
    level: float,
) -> Piece:
    data = Counts(table)
    model = models.parity(
        [as_force(data._blank(law))] * (int(table["parity"].to_numpy(float).max()) + 1), open_ended=open_ended
    )
    first, last = data._edges("age")[[0, -1]]

    def measures(model: Model) -> Array:
        return fertility.parity_measures(*totals(model, first, last))

    _, derived, status = derive(measures, [maximised(model, data, by, options)._estimates])
    estimates, ranges = _columns(derived.value, derived.se, level)
    return Piece(populations, {"status": statuses.codes_of(status)} | estimates | ranges)
