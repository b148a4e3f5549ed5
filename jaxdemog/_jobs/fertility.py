"""Total fertility and the age at birth, from births and exposure by age."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._core.errors import InputError, recording_remarks, remark, remarks_once, say
from .._core.precision import precision
from .._data.counts import NO_ERRORS, Counts
from .._data.populations import describe, split
from .._data.schedules import Schedules, long_table, only_layout, schedules_of
from .._results import statuses
from .._results.delta import derive
from .._results.intervals import critical_value
from .._results.record import Estimates
from .._tables.columns import as_names, spelling
from .._tables.counts.sexes import FEMALE, sex_column, sex_named
from .._tables.formats.reading import Source
from ..forces._force import Force
from ..forces._quadrature import Band, Rule
from ..measures._states import ratio
from .fit import fit
from .rates import poisson_rates
from .standardising import Population, standardised
from .standards import of_pooling, topals_on_total

Columns = dict[str, np.ndarray]

FERTILE = 15.0, 50.0  # outside these ages a rate that is not known is taken to be too small to matter
_MOST_BIRTHS = 20.0, 45.0  # a table that lacks any of these ages misses a fair part of the total


@remarks_once()
def fertility_table(
    counts: Source,
    by: str | Sequence[str] | None = None,
    *,
    by_age: bool = False,
    pool: bool = False,
    standard: Force | Source | None = None,
    standardise: Population | None = None,
    level: float = 0.95,
    dtype: DTypeLike = "float64",
) -> pd.DataFrame:
    """Each population's `tfr`, and the `mean_age` and `sd_age` of its schedule, with errors that need no law.

    Each has a column `NAME_se`. Then come `tfr_lower`, `tfr_upper` and `status`. Births count at the middle of their
    age group.

    Args:
        counts: A counts table of births and exposure, or of rates.
        by: The columns that tell populations apart. A column `sex`, which is the parent's, always does.
        by_age: Whether to give the rates instead: a row for each age, with `rate`, `se`, `lower`, `upper`, `status`.
        pool: Whether the populations borrow strength from one another, by TOPALS.
        standard: The standard of TOPALS: a force, counts or rates. By default, the populations' total.
        standardise: A standard population, as in `rates`. It adds the births per woman there, `standardised_rate`.
        level: The coverage of the limits.
        dtype: As in `fit`.
    """
    critical_value(level)
    if standard is not None and not pool:
        raise InputError(
            "`standard` is for pooled tables. Give `pool` too. For a standard population, see `standardise`."
        )
    if standardise is not None and (by_age or pool):
        raise InputError("`standardise` weighs the observed rates into one. Leave out `by_age` and `pool`.")
    data = Counts(counts)
    data._refuse_endless()
    data._remark_on_weights()
    by = spelling(data.table, [*as_names(by), *as_names(sex_column(data.table))], "by")
    keys, (rows,) = split([data.table], by)
    schedules = schedules_of(data, rows, by)
    if pool and (data._rates_alone or ((name := sex_column(keys)) and len(keys[name].unique()) > 1)):
        raise InputError("Pooling needs births and exposure, of one sex. Give those, or leave out `pool`.")
    if data._rates_alone:
        remark("no-errors", NO_ERRORS)

    with precision(dtype):
        if pool:
            pieces = [_pooled(only_layout(schedules), standard, _sex(keys), by_age, level, dtype)]
        else:
            pieces = [_observed_rates(own, level) if by_age else _observed(own, level, dtype) for own in schedules]
    table = long_table(keys, pieces)
    if standardise is not None:
        added = standardised(only_layout(schedules), standardise, level)
        table = table.assign(**{f"standardised_rate{'' if n == 'rate' else f'_{n}'}": own for n, own in added.items()})
        table["status"] = table.pop("status").mask(
            np.isnan(added["rate"]) & (table["tfr"] > 0), statuses.NOT_IDENTIFIED
        )
    if data._rates_alone:
        table[[name for name in table.columns[len(by) :] if name.endswith(("se", "lower", "upper"))]] = np.nan
    if not by_age:
        _remark_on_gaps(table, keys, schedules, pool)
    return table


def _sex(keys: pd.DataFrame) -> str:
    name = sex_column(keys)
    return (name and sex_named(keys[name].iloc[0])) or FEMALE


def _remark_on_gaps(table: pd.DataFrame, keys: pd.DataFrame, schedules: Sequence[Schedules], pool: bool) -> None:
    short = np.zeros(len(keys), bool)
    for own in schedules:
        span = own.total() if pool else own
        short[own.populations] = (own.edges[span.first] >= _MOST_BIRTHS[0]) | (
            own.edges[span.last + 1] < _MOST_BIRTHS[1]
        )
    if short.any():
        remark(
            "short-ages",
            f"The ages of {describe(keys, short)} do not run from under 20 to 45. The measures are for those given.",
            keys.loc[short],
        )
    if (gaps := table["status"].to_numpy() == statuses.NOT_IDENTIFIED).any():
        remark(
            "missing-cells",
            f"In {describe(keys, gaps)} some age has no exposure, so what rests on it is NaN. Try `pool=True`.",
            keys.loc[gaps],
        )
    if (empty := table["status"].to_numpy() == statuses.NO_DATA).any():
        remark("no-data", f"No data: {describe(keys, empty)} had nothing observed.", keys.loc[empty])


def _measures(rates: Float[Array, " ages"], edges: np.ndarray) -> dict[str, Array]:
    births, ages = rates * np.diff(edges), (edges[:-1] + edges[1:]) / 2
    mean = ratio(jnp.sum(births * ages), births.sum())
    variance = ratio(jnp.sum(births * (ages - jnp.nan_to_num(mean)) ** 2), births.sum())
    spread = jnp.where(variance > 1e-8, jnp.sqrt(jnp.where(variance > 1e-8, variance, 1)), 0 * variance)
    return {"tfr": births.sum(), "mean_age": mean, "sd_age": spread}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Themselves:
    """Stands in for a `Space` whose vector is the rates."""

    def model(self, u: Array) -> Array:
        return u


def _named(names: Sequence[str], value: np.ndarray, se: np.ndarray) -> Columns:
    columns = {}
    for name, own, error in zip(names, value.T, se.T, strict=True):
        columns |= {name: own, f"{name}_se": np.where(error > 1e-9, error, np.nan)}
    return columns


def _observed(own: Schedules, level: float, dtype: DTypeLike) -> tuple[np.ndarray, Columns]:
    """The limits of the total are Dobson and others' (1991): the births' exact Poisson limits, moved and scaled."""
    from scipy.special import gammaincinv  # slow to import

    rates, births, years = np.nan_to_num(own.rates), own.events.sum(1), own.exposure.sum(1)
    fertile = (own.edges[1:] > FERTILE[0]) & (own.edges[:-1] < FERTILE[1])
    between = (
        np.logical_or.accumulate(rates > 0, axis=1) & np.logical_or.accumulate(rates[:, ::-1] > 0, axis=1)[:, ::-1]
    )
    gaps = np.any(own.own & (fertile | between) & (own.exposure == 0), axis=1)
    per_birth = 1 / np.where(own.exposure > 0, own.exposure, np.inf)
    part = Estimates(
        keys=pd.DataFrame({"population": own.populations}),
        space=_Themselves(),
        u=rates.astype(dtype),
        covariance=rates * per_birth,
        uninformed=np.zeros(rates.shape, bool),
        status=statuses.first_that_holds(
            {statuses.NO_DATA: years == 0, statuses.NOT_IDENTIFIED: gaps, statuses.BOUNDARY: births == 0}
        ),
        freedom=np.full(len(own), np.inf),
    )
    with recording_remarks(silently=True):
        quantities, derived, status = derive(lambda rates: _measures(rates, own.edges), [part])
    unknown = np.where(gaps | (years == 0), np.nan, 0)
    columns = _named(list(quantities.shapes), derived.value + unknown[:, None], derived.se + unknown[:, None])

    # With no births, one would count as it does where women of fertile age are on average.
    usual = own.own & (fertile | ~np.any(own.own & fertile, axis=1, keepdims=True))
    typical = np.sum(np.diff(own.edges) * usual, 1) / np.maximum(np.sum(own.exposure * usual, 1), 1e-300)
    scale = np.where(births > 0, columns["tfr_se"] / np.sqrt(np.where(births > 0, births, 1)), typical)
    fewest = np.where(births > 0, gammaincinv(births, (1 - level) / 2), 0)
    most = gammaincinv(births + 1, (1 + level) / 2)
    for name, limit in (("tfr_lower", fewest), ("tfr_upper", most)):
        columns[name] = np.maximum(columns["tfr"] + scale * (limit - births), 0)
    return own.populations, columns | {"status": status}


def _by_age(own: Schedules, shown: np.ndarray, grids: Columns) -> tuple[np.ndarray, Columns]:
    row, group = np.nonzero(shown)
    ages = {"age": own.edges[group], "age_width": np.diff(own.edges)[group]}
    return own.populations[row], ages | {
        name: np.broadcast_to(grid, shown.shape)[shown] for name, grid in grids.items()
    }


def _observed_rates(own: Schedules, level: float) -> tuple[np.ndarray, Columns]:
    return _by_age(own, own.own, poisson_rates(own.events, own.exposure, level))


def _pooled(
    own: Schedules, standard: Force | Source | None, sex: str, by_age: bool, level: float, dtype: DTypeLike
) -> tuple[np.ndarray, Columns]:
    data = Counts(own.to_counts(np.ones(own.events.shape, bool)).drop(columns="age_open"))
    with recording_remarks(silently=True) as remarks:
        model = topals_on_total(data, len(own), pooled=True, standard=standard, sex=sex)
        fitted = fit(model, data, "population", pool=True, dtype=dtype)
    say(*of_pooling(remarks))
    widest = float(np.diff(own.edges).max())

    def measures(force: Force) -> Array | dict[str, Array]:
        groups = Band(
            jnp.asarray(own.edges[:-1]), jnp.asarray(own.edges[1:]), Rule(panels=int(np.ceil(widest))), widest
        )
        rates = force._average({"age": groups})
        return rates if by_age else _measures(rates, own.edges)

    quantities, derived, status = derive(measures, [fitted._estimates], level=level, limits="in range")
    # A standard that is the populations' own total has errors in its shape, which the fit takes as known.
    if standard is None and by_age:
        relative = np.hypot(derived.se / derived.value, 1 / np.sqrt(np.maximum(own.events.sum(0), 1)))
        factor = np.exp(critical_value(level) * relative)
        derived.se, derived.lower, derived.upper = derived.value * np.array([relative, 1 / factor, factor])
    elif standard is None:
        _, of_total = _observed(own.total(), level, dtype)
        derived.se[:, 1:] = np.hypot(derived.se[:, 1:], np.r_[of_total["mean_age_se"], of_total["sd_age_se"]])
    if by_age:
        grids = {"rate": derived.value, "se": derived.se, "lower": derived.lower, "upper": derived.upper}
        return _by_age(own, np.ones(derived.value.shape, bool), grids | {"status": status[:, None]})
    columns = _named(list(quantities.shapes), derived.value, derived.se)
    return own.populations, columns | {
        "tfr_lower": derived.lower[:, 0],
        "tfr_upper": derived.upper[:, 0],
        "status": status,
    }
