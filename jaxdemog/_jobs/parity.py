"""Period fertility tables from births and exposure by age and parity."""

from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import DTypeLike
from jaxtyping import Array

from .. import models
from .._core.errors import InputError, listing, remark, remarks_once
from .._core.precision import precision
from .._data.cells import band_of
from .._data.counts import NO_ERRORS, Counts
from .._data.populations import Rows, describe, split
from .._inference.covariance import Errors
from .._results import statuses
from .._results.delta import derive
from .._results.record import Estimates
from .._tables.columns import as_names, factorise, numbers, refuse_rows
from .._tables.formats.reading import Source
from ..forces._force import Force, as_force
from ..forces._general import Piecewise
from ..measures._fertility import totals
from ..measures._period import hfd_totals
from ..measures._states import ratio
from .fit import fit

# The Human Fertility Database publishes no rate for a cell with this many person-years or fewer.
_HFD_LEAST_EXPOSURE = 5.0


@remarks_once()
def parity_table(
    counts: Source,
    by: str | Sequence[str] | None = None,
    *,
    method: Literal["continuous", "hfd"] = "continuous",
    force: type[Force] | None = None,
    errors: Errors | None = None,
    open_ended: bool = True,
    dtype: DTypeLike = "float64",
) -> pd.DataFrame:
    """Each population's `tfr`, `childless`, `mean_age` and progression ratios `ppr_0`, ..., with errors and a `status`.

    Args:
        counts: A counts table of births, with a column `parity` for the parity before the birth.
        by: The columns that tell populations apart.
        method: `"continuous"` solves the forward equations. `"hfd"` follows the Human Fertility Database's recursion.
        force: A law's class, to be fitted to each parity. By default the forces are the observed rates. A cell with
            no exposure then has an unknown rate, and a measure that it could move by a thousandth is NaN.
        errors: As in `fit`, when there is a `force`.
        open_ended: Whether the highest parity stands for all higher ones too, as in the Human Fertility Database.
        dtype: As in `fit`.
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
    data._refuse_endless()

    keys, (rows,) = split([table], by)
    frames, layout = [], _layouts(data, rows, parity, own_edges=force is not None)
    _remark_on_short(data, keys, rows, parity)
    for kind in range(layout.max() + 1):
        own = data if layout.max() == 0 else data._only(layout[rows.population] == kind)
        with precision(dtype):
            frame = _summaries(own, by, method, force, errors, open_ended, dtype)
        frames.append(frame.set_axis(np.flatnonzero(layout == kind)))
    result = pd.concat(sorted(frames, key=lambda frame: -frame.shape[1])).sort_index()
    if force is None and (gaps := result["status"].to_numpy() == statuses.NOT_IDENTIFIED).any():
        remark(
            "missing-cells",
            f"In {describe(keys, gaps)} there is no exposure at some age and parity that women would reach, so what "
            "rests on it is NaN. Add the rows, use wider ages or fewer parities, or give a `force`.",
            keys.loc[gaps],
        )
    return result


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


def _layouts(data: Counts, rows: Rows, parity: np.ndarray, own_edges: bool) -> np.ndarray:
    """A number for each population, which those share that have the same parities and can have the same edges."""
    top = rows.pad(parity, 0).max(axis=1)
    edges, band = data._edges("age"), data._band("age")
    has = np.zeros((rows.populations, len(edges)), bool)
    if own_edges or band_of(edges, *band)[1].any():
        for ends in band:
            has[rows.population, np.searchsorted(edges, ends.round(9))] = True
    return factorise([top, *np.packbits(has, axis=1).T], rows.populations)[0]


def _summaries(
    data: Counts,
    by: list[str],
    method: str,
    force: type[Force] | None,
    errors: Errors | None,
    open_ended: bool,
    dtype: DTypeLike,
) -> pd.DataFrame:
    """The table for populations that have the same parities."""
    edges, parity = data._edges("age"), numbers(data.table, "parity").astype(int)
    if force is None:
        part = _observed_rates(data, by, parity, edges, method)
        part = part._replace(u=part.u.astype(dtype))
    else:
        model = models.parity([as_force(data._blank(force))] * (parity.max() + 1), open_ended=open_ended)
        part = fit(model, data, by, errors=errors, start="data", dtype=dtype)._estimates

    def measures(model: Any) -> dict[str, Array]:
        if method == "hfd":
            births, ages, reached = hfd_totals(model, jnp.array(edges), open_ended)
        else:
            if force is None:
                model = models.parity([Piecewise(edges, rates) for rates in model], open_ended=open_ended)
            births, ages, reached = totals(model, edges[0], edges[-1])
        progression = {f"ppr_{m}": beta for m, beta in enumerate(ratio(reached[1:], reached[:-1]))}
        return {"tfr": births, "childless": 1 - reached[1], "mean_age": ratio(ages, births)} | progression

    quantities, derived, status = derive(measures, [part])
    columns = {}
    for name, value, se in zip(quantities.shapes, derived.value.T, derived.se.T, strict=True):
        columns |= {name: value, f"{name}_se": np.where(se > 0, se, np.nan)}
    if force is not None:
        return quantities.keys.assign(status=status, **columns)
    tests = {
        statuses.NO_DATA: status == statuses.NO_DATA,
        statuses.NOT_IDENTIFIED: np.any(np.isnan(derived.value) & ~derived.undefined, axis=1),
        statuses.BOUNDARY: np.any(derived.se == 0, axis=1),
        statuses.UNDEFINED: derived.undefined.any(axis=1),
    }
    return quantities.keys.assign(**columns, status=statuses.first_that_holds(tests))


class _Rates(eqx.Module):
    """Stands in for a `Space` whose vector is the rates themselves."""

    parities: int = eqx.field(static=True)

    def model(self, u: Array) -> Array:
        return u.reshape(self.parities, -1)


def _observed_rates(data: Counts, by: list[str], parity: np.ndarray, edges: np.ndarray, method: str) -> Estimates:
    """Hoem's estimator D/M, whose variance is D/M²."""
    table, (lo, hi) = data.table, data._band("age")
    band, overlaps = band_of(edges, lo, hi)
    refuse_rows(table, overlaps, "age", "Its band overlaps another. Use one set of age groups, or give a `force`.")
    keys, (rows,) = split([table], by)
    shape = len(keys), int(parity.max()) + 1, len(edges) - 1
    cell = np.ravel_multi_index((rows.population, parity, band), shape)
    if np.bincount(cell).max() > 1:
        data._check_repeats(rows)
        data._remark_on_pooling(rows, [*by, "parity"])
    events, exposure = (
        np.bincount(cell, numbers(table, name, least=0), np.prod(shape)).reshape(len(keys), -1)
        for name in ("events", "exposure")
    )
    least = _HFD_LEAST_EXPOSURE if method == "hfd" else 0.0
    thin = exposure <= least
    if events[thin].any():
        remark(
            "no-exposure",
            f"Took the rate as zero in {np.count_nonzero(events[thin]):,} cells with births but at most {least:g} "
            f"person-years, which held {events[thin].sum():,.6g} births.",
        )
    inverse = ~thin / np.where(thin, 1, exposure)
    if data._rates_alone:
        remark("no-errors", NO_ERRORS)
    data._remark_on_weights()
    variance = events * inverse**2 * (np.nan if data._rates_alone else 1)

    # Within a population's own ages, a cell with no exposure has an unknown rate, taken to be as large as any other.
    given = np.bincount(cell, minlength=np.prod(shape)).reshape(shape) > 0
    seen = given.any(axis=1)
    inside = np.logical_or.accumulate(seen, axis=1) & np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    empty = ~given if method == "hfd" else exposure.reshape(shape) == 0
    years = exposure.sum(axis=1, keepdims=True)
    overall = events.sum(axis=1, keepdims=True) / np.where(years > 0, years, np.nan)
    return Estimates(
        keys=keys,
        space=_Rates(shape[1]),
        u=events * inverse + 0 * overall,
        covariance=variance,
        uninformed=np.zeros(events.shape, bool),
        status=statuses.first_that_holds({statuses.NO_DATA: years[:, 0] == 0}),
        freedom=np.full(len(keys), np.inf),
        unknown=(empty & inside[:, None]).reshape(events.shape) * overall,
    )
