"""Period fertility tables from births and exposure by age and parity."""

from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from .. import models
from .._core.errors import InputError, listing, remark
from .._data.cells import band_of
from .._data.counts import NO_ERRORS, Counts
from .._data.populations import split
from .._inference.covariance import Errors
from .._results.delta import values_and_errors
from .._results.record import Estimates
from .._tables.columns import as_names, numbers, refuse_rows
from .._tables.formats.reading import Source
from ..forces._force import Force, as_force
from ..forces._general import Piecewise
from ..measures._fertility import totals
from ..measures._period import hfd_totals
from ..measures._states import ratio
from .fit import fit

# The Human Fertility Database publishes no rate for a cell with this many person-years or fewer.
_HFD_LEAST_EXPOSURE = 5.0


def parity_table(
    counts: Source,
    by: str | Sequence[str] | None = None,
    *,
    method: Literal["continuous", "hfd"] = "continuous",
    force: type[Force] | None = None,
    errors: Errors | None = None,
    open_ended: bool = True,
) -> pd.DataFrame:
    """Each population's `tfr`, `childless`, `mean_age` and progression ratios `ppr_0`, ..., each with its error.

    Args:
        counts: A counts table of births, with a column `parity` for the parity before the birth.
        by: The columns that tell populations apart.
        method: `"continuous"` solves the forward equations. `"hfd"` follows the Human Fertility Database's recursion.
        force: A law's class, to be fitted to each parity. By default the forces are the observed rates, and a cell with
            no exposure has a rate of zero.
        errors: As in `fit`, when there is a `force`.
        open_ended: Whether the highest parity stands for all higher ones too, as in the Human Fertility Database.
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
    data, by = Counts(counts), as_names(by)
    table = data.table
    parity = numbers(table, "parity", ": give births by order with exposure by parity", least=0)
    refuse_rows(table, parity % 1 != 0, "parity", "It must be a whole number.")
    if missing := sorted(set(range(int(parity.max()) + 1)) - set(np.unique(parity))):
        raise InputError(f"The table has no rows for parity {listing(missing)}. Give every parity from 0 up.")
    if "cause" in table.columns and set(table["cause"].unique()) != {"birth"}:
        raise InputError("The table has causes other than 'birth'. Keep only the rows of births.")
    edges, parities = data.edges("age"), int(parity.max()) + 1

    if force is None:
        part, status = _observed_rates(data, by, parity.astype(int), edges, method), {}
    else:
        model = models.parity([as_force(data._blank(force))] * parities, open_ended=open_ended)
        fitted = fit(model, table, by, errors=errors, start="data")
        part, status = fitted._estimates, {"status": fitted._status}

    def measures(model: Any) -> dict[str, Array]:
        if method == "hfd":
            births, ages, reached = hfd_totals(model, jnp.array(edges), open_ended)
        else:
            if force is None:
                model = models.parity([Piecewise(edges, rates) for rates in model], open_ended=open_ended)
            births, ages, reached = totals(model, edges[0], edges[-1])
        progression = {f"ppr_{m}": beta for m, beta in enumerate(ratio(reached[1:], reached[:-1]))}
        return {"tfr": births, "childless": 1 - reached[1], "mean_age": ratio(ages, births)} | progression

    keys, results = values_and_errors(measures, [part])
    columns = {
        name + end: values for name, result in results.items() for end, values in zip(("", "_se"), result, strict=True)
    }
    return keys.assign(**status, **columns)


class _Rates(eqx.Module):
    """Stands in for a `Space` whose vector is the rates themselves."""

    parities: int = eqx.field(static=True)

    def model(self, u: Array) -> Array:
        return u.reshape(self.parities, -1)


def _observed_rates(data: Counts, by: list[str], parity: np.ndarray, edges: np.ndarray, method: str) -> Estimates:
    """Hoem's estimator D/M, whose variance is D/M²."""
    table, (lo, hi) = data.table, data.band("age")
    band, overlaps = band_of(edges, lo, hi)
    refuse_rows(table, overlaps, "age", "Its band overlaps another. Use one set of age groups, or give a `force`.")
    keys, (rows,) = split([table], by)
    shape = len(keys), int(parity.max()) + 1, len(edges) - 1
    cell = np.ravel_multi_index((rows.population, parity, band), shape)
    if np.bincount(cell).max() > 1:
        data.remark_on_pooling(rows, [*by, "parity"], remark)
    events, exposure = (
        np.bincount(cell, numbers(table, name, least=0), np.prod(shape)).reshape(len(keys), -1)
        for name in ("events", "exposure")
    )
    least = _HFD_LEAST_EXPOSURE if method == "hfd" else 0.0
    thin = exposure <= least
    if events[thin].any():
        remark(
            f"Took the rate as zero in {np.count_nonzero(events[thin]):,} cells with births but at most {least:g} "
            f"person-years, which held {events[thin].sum():,.6g} births."
        )
    inverse = ~thin / np.where(thin, 1, exposure)
    if data.rates_alone:
        remark(NO_ERRORS)
    variance = events * inverse**2 * (np.nan if data.rates_alone else 1)
    return Estimates(keys, _Rates(shape[1]), events * inverse, variance, np.zeros(events.shape, bool))
