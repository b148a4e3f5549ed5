"""What a fit expects in each row of a counts table, and the residuals."""

from typing import Literal, NamedTuple, get_args

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from .._core.errors import InputError, listing, recording_remarks, remark
from .._core.precision import precision
from .._data.base import Request, as_table
from .._data.counts import Counts
from .._data.populations import describe, split
from .._engine.batches import single
from .._engine.chunks import map_rows
from .._inference.likelihood import Point, linearise
from .._inference.likelihoods import counts as inference
from .._inference.space import Space
from .._tables.columns import numbers
from .._tables.formats.reading import Source
from . import statuses
from .record import Record

Residual = Literal["deviance", "pearson", "relative"]


class Cells(NamedTuple):
    """An entry for each row of a table. Rows that `fit` leaves out have no force, and expect NaN."""

    population: Int[np.ndarray, " rows"]  # the position in the fit
    force: np.ndarray  # its name in the model, or "" for a force fitted alone
    expected: Float[np.ndarray, " rows"]
    slopes: Float[np.ndarray, "rows free"] | None  # of `expected`, on the scale of the fit's `_covariance`


def _expected(space: Space, u: Point, likelihood: inference.Counts, slopes: bool) -> tuple[Array, Array | None]:
    def expected(u: Point) -> Array:
        return likelihood.expected(space.model(u))

    return linearise(expected, u) if slopes else (expected(u), None)


def positions_in(fit: Record, keys: pd.DataFrame) -> Int[np.ndarray, " populations"]:
    if keys.columns.empty:
        return np.zeros(1, int)
    found = pd.MultiIndex.from_frame(fit._keys).get_indexer(pd.MultiIndex.from_frame(keys))
    if np.any(found < 0):
        raise InputError(f"The fit lacks {describe(keys, found < 0)} of the table. Keep only those that were fitted.")
    return found


def cells(fit: Record, table: pd.DataFrame, *, slopes: bool = False) -> Cells:
    """The fit's expectation for each row of a table that has a column `exposure`."""
    by, size = list(fit._keys.columns), len(table)
    keys, (rows,) = split([table], by)
    positions = positions_in(fit, keys)
    with precision(fit._u.dtype):
        options = dict(fit._reading)
        start = options.pop("first_age", None)
        request = Request(model=single(fit._space.template), rows=rows, by=by, start=start, checking=False)
        data = Counts(table if "events" in table.columns else table.assign(events=0.0), **options)
        with recording_remarks(silently=True):  # the fit has made them
            prepared = data._prepare(request)
        likelihood = prepared.likelihood
        assert isinstance(likelihood, inference.Counts)
        assert prepared.lay_out is not None
        number = prepared.lay_out(np.arange(1, size + 1))  # of the row in each cell, or 0 for padding
        names = np.concatenate([np.full(b.events.shape[1], b.force or "", object) for b in likelihood.blocks])
        batches = (fit._space, positions), (fit._u, positions), (likelihood.refined(), np.arange(len(keys)))
        wanted = slopes or bool(fit._uninformed[positions].any())
        cost = max(number.shape[1], batches[2][0].cost()) * (fit._u.shape[1] if wanted else 1)
        expected, derivatives = map_rows(_expected, *batches, cost=cost, solves=likelihood.solves, settings=(wanted,))
    if wanted:  # a parameter that had no data has only its starting value
        expected = np.where(np.any((derivatives != 0) & fit._uninformed[positions, :, None], axis=1), np.nan, expected)

    def by_row(values: np.ndarray, fill: float | None = np.nan) -> np.ndarray:
        result = np.full((size + 1, *values.shape[2:]), fill, np.result_type(values, np.float64))
        result[number] = values
        return result[1:]

    population = positions[rows.population]
    unfitted = np.isnan(fit._values[population]).all(1)
    derivatives = jax.tree.map(lambda values: by_row(values.swapaxes(1, 2)), derivatives)
    return Cells(population, by_row(names[None], None), np.where(unfitted, np.nan, by_row(expected)), derivatives)


def residuals(events: np.ndarray, expected: np.ndarray, kind: Residual) -> np.ndarray:
    """Each is 0 in a cell where nothing was expected and nothing happened."""
    if kind not in get_args(Residual):
        raise InputError(f"There is no `residual` {kind!r}. Choose from {listing(get_args(Residual))}.")
    excess = events - expected
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind == "deviance":
            from scipy.special import kl_div  # slow to import

            return np.sign(excess) * np.sqrt(2 * np.maximum(kl_div(events, expected), 0))
        return np.where(excess == 0, 0, excess / (np.sqrt(expected) if kind == "pearson" else expected))


def fitted(fit: Record, counts: Source, residual: Residual = "deviance") -> pd.DataFrame:
    """`counts` with the columns `expected` and `residual`."""
    given = as_table(counts)
    if {"length", "cause"} <= set(given.columns) and not {"exposure", "rate"} & set(given.columns):
        raise InputError("The table holds episodes. Give it as it was fitted, in `jd.Episodes(table)`.")
    data = Counts(given)
    table, found = data.table, cells(fit, data.table)
    expected, status = found.expected, fit._status[found.population]
    status = np.where(np.isnan(expected) & (status == statuses.CONVERGED), statuses.NO_DATA, status)
    values = residuals(numbers(table, "events", least=0), expected, residual)
    if not data._rates_alone:
        return statuses.appended(given.assign(expected=expected, residual=values), status)
    if residual != "relative":
        remark(
            "no-residuals", f"Rates alone have no {residual} residuals, so they are NaN. Ask for `residual='relative'`."
        )
        values = np.nan
    return statuses.appended(given.assign(expected=expected / table["exposure"].to_numpy(), residual=values), status)
