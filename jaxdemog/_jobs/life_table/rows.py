"""The rows of some populations' life tables, from their counts and their law."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from ..._core.errors import InputError
from ..._data.schedules import Grid, Schedules
from ..._engine.chunks import map_rows
from ..._inference.likelihood import linearise
from ..._inference.space import Space
from ..._results import statuses
from ...measures._tabulated import Columns, Rates, group_rates, period_table
from .closing import Law

STATUSES = (statuses.INTERPOLATED, *statuses.WORST_FIRST)
_LONGEST_GAP = 10.0  # years without exposure that are filled from their neighbours


class Table(NamedTuple):
    """Rectangles of populations by age groups."""

    edges: Float[np.ndarray, " ages+1"]
    columns: Columns  # of NumPy arrays
    status: Int[np.ndarray, "populations ages"]  # places in `STATUSES`
    shown: Bool[np.ndarray, "populations ages"]
    is_open: Bool[np.ndarray, "populations ages"]


class _Population(NamedTuple):
    """As a batch, of NumPy arrays."""

    rates: Float[Any, " ages"]
    variances: Float[Any, " ages"]
    exposed: Bool[Any, " ages"]
    u: Float[Any, " free"]
    covariance: Float[Any, "free free"]
    replaces: Int[Any, ""]  # this and the next four are places among the groups
    fitted_from: Int[Any, ""]
    level_from: Int[Any, ""]
    first: Int[Any, ""]
    last: Int[Any, ""]
    male: Float[Any, ""]


def _columns(space: Space, own: _Population, edges: Array, halves: bool) -> Columns:
    group = jnp.arange(len(own.rates))
    fitted, slopes = linearise(lambda u: group_rates(space.model(u), edges), own.u)
    slopes, by_law = jnp.nan_to_num(slopes), group >= own.replaces
    rates = Rates(
        values=jnp.where(by_law, fitted, own.rates),
        variances=jnp.where(by_law, 0, own.variances),
        slopes=slopes * by_law,
        overlaps=slopes * (~by_law & own.exposed & (group >= own.fitted_from)),
        covariance=own.covariance,
    )
    return period_table(rates, edges, own.male, group >= own.level_from, (own.first, own.last), halves)


def _observed(own: Schedules, replaces: np.ndarray) -> tuple[Grid, Grid, Bool[np.ndarray, "populations ages"]]:
    """The rates, their variances, and which were filled: a short gap gets the rate of its two neighbours together."""
    rates, filled = own.rates, np.zeros(own.events.shape, bool)
    variances = rates / np.where(own.exposure > 0, own.exposure, 1)
    row, group = np.nonzero(np.isnan(rates) & own.own & (own.groups < replaces[:, None]))
    if not len(row):
        return rates, variances, filled
    usable = (own.exposure > 0) & (own.edges[:-1] > 0)  # infants are like no other age
    before = np.maximum.accumulate(np.where(usable, own.groups, -1), axis=1)[row, group]
    after = np.minimum.accumulate(np.where(usable, own.groups, len(own.groups))[:, ::-1], axis=1)[:, ::-1][row, group]
    short = (before >= 0) & (after < len(own.groups)) & (own.edges[after] - own.edges[before + 1] <= _LONGEST_GAP)
    row, group, before, after = (values[short] for values in (row, group, before, after))
    middles = (own.edges[:-1] + own.edges[1:]) / 2
    share = (middles[group] - middles[before]) / (middles[after] - middles[before])
    younger, older = rates[row, before], rates[row, after]
    geometric = younger ** (1 - share) * older**share
    rates[row, group] = np.where(geometric > 0, geometric, (1 - share) * younger + share * older)
    # It errs along with its neighbours, so this is what it adds to the variance of their sum, for each cell.
    variances[row, group] = (variances[row, before] + variances[row, after]) * (after - before + 3) / 4
    filled[row, group] = True
    return rates, variances, filled


def table_of(
    own: Schedules, law: Law, male: np.ndarray, last: np.ndarray, halves: bool, dtype: DTypeLike, planned_for: int
) -> Table:
    """The group `last` is shown as open, unless the ages end too young for anything to close them."""
    rates, variances, filled = _observed(own, law.replaces)
    unclosed = law.replaces == own.last + 1
    known = ~np.isnan(rates) | (own.groups >= law.replaces[:, None])
    population = _Population(
        rates=rates.astype(dtype, copy=False),
        variances=variances.astype(dtype, copy=False),
        exposed=own.exposure > 0,
        u=law.u.astype(dtype),
        covariance=law.covariance.astype(dtype),
        replaces=law.replaces.astype(np.int32),
        fitted_from=law.fitted_from.astype(np.int32),
        level_from=np.where(law.replaces > own.last + 1, own.last, own.groups[-1]).astype(np.int32),
        first=np.argmax(known & (own.groups >= own.first[:, None]), axis=1).astype(np.int32),
        last=np.where(unclosed, -1, last).astype(np.int32),
        male=male.astype(dtype),
    )
    rows = np.arange(len(own))
    batches = (law.space, 0 * rows), (population, rows), (own.edges.astype(dtype)[None], 0 * rows)
    cost = len(own.groups) * law.u.shape[1]
    columns = map_rows(_columns, *batches, cost=cost, settings=(halves,), solves=False, planned_for=planned_for)

    # A row has the worst status of all that its life expectancy rests on.
    status = np.empty(rates.shape, np.int8)
    status[:] = np.select([law.status == name for name in STATUSES], range(len(STATUSES)))[:, None]
    sound = status == STATUSES.index(statuses.CONVERGED)
    if filled.any():
        status[sound & np.logical_or.accumulate(filled[:, ::-1], axis=1)[:, ::-1]] = STATUSES.index(
            statuses.INTERPOLATED
        )
    status[sound & ~np.isfinite(columns.ex)] = STATUSES.index(statuses.NOT_IDENTIFIED)
    status[~known | ~own.exposure.any(axis=1)[:, None]] = STATUSES.index(statuses.NO_DATA)
    shown = (own.groups >= own.first[:, None]) & (own.groups <= np.where(unclosed, own.last, last)[:, None])
    return Table(own.edges, columns, status, shown, own.groups == population.last[:, None])


def regrouped(table: Table, ages: Float[np.ndarray, " groups"]) -> Table:
    """In groups that begin at `ages`, which are among its own edges. The last takes in all older ones."""
    old, size = table.columns, len(table.edges) - 1
    starts = np.searchsorted(table.edges, ages - 1e-9)
    starts = starts[starts < size]
    if not table.shown[:, starts].any(axis=1).all():
        raise InputError("A population has none of the `age_groups`. Ask for ages that every population has.")
    begins = table.edges[starts][np.maximum(np.searchsorted(starts, np.arange(size), "right") - 1, 0)]

    def total(values: np.ndarray | Array) -> np.ndarray:
        return np.add.reduceat(np.where(table.shown, values, 0), starts, axis=1)

    is_open = total(table.is_open) > 0
    ends = np.append(table.edges[starts[1:]], table.edges[size - np.argmax(table.shown.any(0)[::-1])])
    survivors, deaths, years, ex = old.lx[:, starts], total(old.dx), total(old.Lx), old.ex[:, starts]
    with np.errstate(invalid="ignore", divide="ignore"):
        before_death = total(old.dx * (old.ax + table.edges[:-1] - begins)) / deaths
        ax = np.where(deaths == 0, (ends - table.edges[starts]) / 2, before_death)
        mx, qx, ax = (
            np.where(is_open, 1 / ex, deaths / years),
            np.where(is_open, 1, deaths / survivors),
            np.where(is_open, ex, ax),
        )
        first = np.argmax(table.shown[:, starts] & (survivors > 0), axis=1)
        radix = survivors[np.arange(len(first)), first, None]
        counts = (own / radix for own in (survivors, deaths, years, old.Tx[:, starts]))
        columns = Columns(mx, qx, ax, *counts, ex, old.ex_se[:, starts])  # pyright: ignore[reportCallIssue]
    edges = np.append(table.edges[starts], ends[-1])
    return Table(edges, columns, table.status[:, starts], table.shown[:, starts], is_open)
