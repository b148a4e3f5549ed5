"""Total fertility and the age at birth, from births and exposure by age."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..._core.errors import InputError, remark
from ..._core.precision import precision
from ..._core.progress import job
from ..._data.grids import Grids, to_grid
from ..._data.populations import describe
from ..._results import statuses
from ..._results.delta import derive
from ..._results.frames import Piece, limits, to_frame
from ..._results.intervals import critical_value
from ..._results.record import Estimates
from ..._schedules import fertility, pooling
from ..._schedules.grid import Grid, Kind
from ..._schedules.outcome import Status, for_each, worst
from ..._tables.columns import as_names
from ..._tables.counts.sexes import FEMALE
from ..._tables.formats.reading import Source
from ...forces._force import Force
from ...forces._quadrature import Band, Rule
from .. import standards
from .plausibility import remark_on_fertility
from .poisson import exact_limits, poisson_rates
from .standardising import Population, standardised

Columns = dict[str, np.ndarray]

_MOST_BIRTHS = 20.0, 45.0  # a table that lacks any of these ages misses a fair part of the total
_MEANINGS = {
    Status.NO_DATA: "nothing was observed",
    Status.NOT_IDENTIFIED: "some age has no exposure, so what rests on it is NaN. Try `pool=True`",
    Status.IMPOSSIBLE: f"the standard gives some births no chance, or {standards.ABSURD}",
}


@job("Computing fertility")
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
    pool_on: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Each population's `tfr`, and the `mean_age` and `sd_age` of its schedule, with errors that need no law.

    Each has a column `NAME_se`. Then come `tfr_lower`, `tfr_upper` and `status`, and last the limits of the other two.
    Births count at the middle of their age group.

    Args:
        counts: A counts table of births and exposure, or of rates.
        by: The columns that tell populations apart. A column `sex`, which is the parent's, always does.
        by_age: Whether to give the rates instead: a row for each age, with `rate`, `se`, `lower`, `upper`, `status`.
        pool: Whether the populations borrow strength from one another, by TOPALS.
        standard: The standard of TOPALS: a force, counts or rates. By default, the populations' total.
        standardise: A standard population, as in `rates`. It adds the births per woman there, `standardised_rate`.
        level: The coverage of the limits.
        dtype: As in `fit`.
        pool_on: As in `life_table`.
    """
    critical_value(level)
    traits = as_names(pool_on)
    pool = pool or bool(traits)
    if standard is not None and not pool:
        raise InputError(
            "`standard` is for pooled tables. Give `pool` too. For a standard population, see `standardise`."
        )
    if standardise is not None and (by_age or pool):
        raise InputError("`standardise` weighs the observed rates into one. Leave out `by_age` and `pool`.")
    grids = to_grid(counts, by, Kind.BIRTHS)
    if pool and (not grids.counted or len(set(grids.sexes)) > 1):
        raise InputError("Pooling needs births and exposure, of one sex. Give those, or leave out `pool`.")
    grids.remark_on_errors()
    if not by_age:
        remark_on_short_ages(grids, pool)

    def piece(populations: np.ndarray, grid: Grid) -> Piece:
        if pool:
            columns = _pooled(grids, standard, traits, by_age, level, dtype)
        else:
            columns = poisson_rates(grid.events, grid.exposure, level) if by_age else _observed(grid, level)
        if standardise is not None:
            added, status = standardised(grids.together(), standardise, level), columns.pop("status")
            columns |= {f"standardised_rate_{name}".removesuffix("_rate"): values for name, values in added.items()}
            unknown = np.isnan(added["rate"]) & (columns["tfr"] > 0)
            columns["status"] = np.asarray(worst({Status.NOT_IDENTIFIED: unknown}, status))
        for name in () if by_age else fertility.MEASURES[1:]:
            columns |= limits(name, columns[name], columns[f"{name}_se"], level, "log")
        if not grids.counted:
            columns |= {name: np.array(np.nan) for name in columns if name.endswith(("se", "lower", "upper"))}
        if by_age:
            return Piece(populations, {"age": grid.edges[:-1], "age_width": grid.widths} | columns, grid.within | pool)
        return Piece(populations, columns)

    with precision(dtype):
        meanings = {Status.IMPOSSIBLE: _MEANINGS[Status.IMPOSSIBLE]} if by_age else _MEANINGS
        table = to_frame(grids.keys, (piece(populations, grid) for populations, grid, _ in grids.parts), meanings)
    if not by_age:
        remark_on_fertility(table, grids)
    return table


def remark_on_short_ages(grids: Grids, pool: bool = False) -> None:
    short = np.zeros(len(grids.keys), bool)
    for populations, grid, _ in (part for part in grids.parts if part.grid.kind == Kind.BIRTHS):
        given = grid.given.any(0)[None] if pool else grid.given.reshape(len(grid), -1, len(grid.groups)).any(1)
        young, old = grid.edges[:-1] < _MOST_BIRTHS[0], grid.edges[1:] >= _MOST_BIRTHS[1]
        short[populations] = ~np.any(given & young, axis=1) | ~np.any(given & old, axis=1)
    if short.any():
        remark(
            "short-ages",
            f"The ages of {describe(grids.keys, short)} do not run from under 20 to 45. The births at others are left "
            "out.",
            grids.keys.loc[short],
        )


def _named(value: Float[np.ndarray, "populations 3"], se: Float[np.ndarray, "populations 3"]) -> Columns:
    columns = {}
    for name, values, errors in zip(fertility.MEASURES, value.T, se.T, strict=True):
        columns |= {name: values, f"{name}_se": np.where(errors > 1e-9, errors, np.nan)}
    return columns


def _observed(grid: Grid, level: float) -> Columns:
    """The limits of the total are Dobson and others' (1991): the births' exact Poisson limits, moved and scaled."""
    measures, status = for_each(fertility.fertility_table, grid, cost=8 * len(grid.groups))
    columns, births = _named(measures["value"], measures["se"]), grid.events.sum(1)

    # With no births, one would count as it does where women of fertile age are on average.
    fertile = grid.within & fertility.fertile(grid)
    usual = np.where(fertile.any(1, keepdims=True), fertile, grid.within)
    typical = np.sum(grid.widths * usual, 1) / np.maximum(np.sum(grid.exposure * usual, 1), 1e-300)
    scale = np.where(births > 0, columns["tfr_se"] / np.sqrt(np.where(births > 0, births, 1)), typical)
    for name, limit in zip(("tfr_lower", "tfr_upper"), exact_limits(births, level), strict=True):
        columns[name] = np.maximum(columns["tfr"] + scale * (limit - births), 0)
    return columns | {"status": status}


def _pooled(
    grids: Grids, standard: Force | Source | None, traits: list[str], by_age: bool, level: float, dtype: DTypeLike
) -> Columns:
    absurd = pooling.absurd_counts(grids.together())
    grid, force = pooling.without(grids.together(), absurd), standard
    if not isinstance(force, Force):
        sex = grids.sexes[0] or FEMALE
        force = pooling.piecewise(grid.total() if force is None else standards.grid_of(force, Kind.BIRTHS, sex))
    design = standards.design_of(standards.traits_of(grids, traits))
    pool = pooling.pool(force, grid, absurd, design)
    standards.remark_on_pool(grids.keys, grid, pool, design)
    edges, widest = grid.edges, float(grid.widths.max())

    def measures(force: Force) -> Array:
        groups = Band(jnp.asarray(edges[:-1]), jnp.asarray(edges[1:]), Rule(panels=int(np.ceil(widest))), widest)
        rates = force._average({"age": groups})
        return rates if by_age else fertility.fertility_measures(rates, edges)

    words, freedom = statuses.WORDS[pool.status], np.full(len(grid), np.inf)
    estimates = Estimates(
        grids.keys, pool.space, pool.u.astype(dtype), pool.covariance, pool.u < -np.inf, words, freedom
    )
    _, derived, _ = derive(measures, [estimates], level=level, limits="in range")
    # A standard that is the populations' own total has errors in its shape, which the fit takes as known.
    if standard is None and by_age:
        relative = np.hypot(derived.se / derived.value, 1 / np.sqrt(np.maximum(grid.events.sum(0), 1)))
        factor = np.exp(critical_value(level) * relative)
        derived.se, derived.lower, derived.upper = derived.value * np.array([relative, 1 / factor, factor])
    elif standard is None:
        of_total = _observed(grid.total(), level)
        derived.se[:, 1:] = np.hypot(derived.se[:, 1:], np.r_[of_total["mean_age_se"], of_total["sd_age_se"]])
    if by_age:
        columns = {"rate": derived.value, "se": derived.se, "lower": derived.lower, "upper": derived.upper}
        return columns | {"status": pool.status[:, None]}
    total = {"tfr_lower": derived.lower[:, 0], "tfr_upper": derived.upper[:, 0]}
    return _named(derived.value, derived.se) | total | {"status": pool.status}
