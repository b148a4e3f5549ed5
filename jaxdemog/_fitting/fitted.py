"""What a fit expects in each row of a counts table, and the residuals."""

from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import kl_div

from .._errors import InputError, listing, remark
from .._inference.likelihood import linearise
from .batches import chunk_size, each, precision, single
from .counts import Counts
from .data import Request, as_table
from .groups import describe, numbers, split

if TYPE_CHECKING:
    from .result import Fit

Residual = Literal["deviance", "pearson", "relative"]


class Cells(NamedTuple):
    """An entry for each row of a table. Rows that `fit` leaves out have no force, and expect NaN."""

    population: Int[np.ndarray, " rows"]  # the position in the fit
    force: np.ndarray  # its name in the model, or "" for a force fitted alone
    expected: Float[np.ndarray, " rows"]
    slopes: Float[np.ndarray, "rows free"] | None  # of `expected`, on the scale of the fit's `_covariance`


def _expected(space: Any, u: Any, likelihood: Any, slopes: bool) -> tuple[Any, Any]:
    def expected(u: Any) -> Any:
        return likelihood.expected(space.model(u))

    return linearise(expected, u) if slopes else (expected(u), None)


def _positions(fit: "Fit", keys: pd.DataFrame) -> Int[np.ndarray, " populations"]:
    if keys.columns.empty:
        return np.zeros(1, int)
    found = pd.MultiIndex.from_frame(fit._keys).get_indexer(pd.MultiIndex.from_frame(keys))
    if np.any(found < 0):
        raise InputError(f"The fit lacks {describe(keys, found < 0)} of the table. Keep only those that were fitted.")
    return found


def cells(fit: "Fit", table: pd.DataFrame, *, slopes: bool = False) -> Cells:
    """The fit's expectation for each row of a table that has a column `exposure`."""
    by, size = list(fit._keys.columns), len(table)
    keys, (rows,) = split([table], by)
    positions = _positions(fit, keys)
    with precision(fit._u.dtype):
        # No expectation reads the events, so they can carry each row's number to its cell. Padding has 0.
        numbered = Counts(table.assign(events=np.arange(1.0, size + 1)))
        request = Request(single(fit._space.template), rows, by, None, None, lambda _: None)
        likelihood: Any = numbered._prepare(request).likelihood
        number = np.hstack([block.events for block in likelihood.blocks]).astype(int)
        names = np.concatenate([np.full(b.events.shape[1], b.force or "", object) for b in likelihood.blocks])
        batches = (fit._space, positions), (fit._u, positions), (likelihood.refined(), np.arange(len(keys)))
        chunk = chunk_size(len(keys), 8 * number.shape[1] * (fit._u.shape[1] if slopes else 1))
        expected, derivatives = each(_expected, *batches, chunk=chunk, settings=(slopes,))

    def by_row(values: np.ndarray, fill: Any = np.nan) -> np.ndarray:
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
            return np.sign(excess) * np.sqrt(2 * np.maximum(kl_div(events, expected), 0))
        return np.where(excess == 0, 0, excess / (np.sqrt(expected) if kind == "pearson" else expected))


def fitted(fit: "Fit", counts: Any, residual: Residual = "deviance") -> pd.DataFrame:
    """`counts` with the columns `expected` and `residual`."""
    given = as_table(counts)
    data = Counts(given)
    table, expected = data.table, cells(fit, data.table).expected
    values = residuals(numbers(table, "events", least=0), expected, residual)
    if not data.rates_alone:
        return table.assign(expected=expected, residual=values)
    if residual != "relative":
        remark(f"Rates alone have no {residual} residuals, so they are NaN. Ask for `residual='relative'`.")
        values = np.nan
    return given.assign(expected=expected / table["exposure"].to_numpy(), residual=values)
