"""A population's period life table, from its counts and the law that closes them."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.errors import InputError
from .._inference.likelihood import linearise
from ..measures._tabulated import Columns, Rates, group_rates, period_table
from .closing import Closing, closed_by_law, edges_to_old_age
from .grid import ROUNDING, Edges, Grid
from .outcome import Outcome, Status, for_each, worst

ByAge = Float[Array, " ages"]

_LONGEST_GAP = 10.0  # years without exposure that are filled from their neighbours
_SLAB = 2**18  # cells that are worked on at once
_MANY = 2**12  # populations, which are worth programs that do only what their data need


class Layout(NamedTuple):
    """Of a batch's life tables."""

    edges: tuple[float, ...]  # they go on to old age
    halves: bool = False  # whether those who die live half of the group, as in the HMD
    to_the_end: bool = False  # whether a table whose last group is closed shows the law's older groups too
    columns: tuple[str, ...] = Columns._fields  # those that are wanted. The others cost nothing
    gaps: bool = True  # whether any cell may lack exposure


def life_table(grid: Grid, law: Closing, layout: Layout) -> Outcome:
    """The columns, with the rows that are `shown` and the one that `is_open`.

    The last row is open, unless the ages end too young for anything to close them.
    """
    grid = grid.padded(np.array(layout.edges))
    oldest, by_law = grid.groups[-1], jnp.asarray(law.replaces) <= grid.groups
    as_given = jnp.asarray(grid.rates), jnp.asarray(grid.variances), jnp.zeros_like(by_law)
    observed, variances, filled = _with_gaps_filled(grid, by_law) if layout.gaps else as_given
    fitted, slopes = linearise(lambda u: group_rates(law.space.model(u), jnp.asarray(grid.edges)), jnp.asarray(law.u))
    slopes = jnp.nan_to_num(slopes)
    rates = Rates(
        values=jnp.where(by_law, fitted, observed),
        variances=jnp.where(by_law, 0, variances),
        slopes=slopes * by_law,
        overlaps=slopes * (~by_law & (grid.exposure > 0) & (grid.groups >= law.fitted_from)),
        covariance=jnp.asarray(law.covariance),
    )

    known, unclosed = by_law | ~jnp.isnan(observed), law.replaces == grid.last + 1
    first = jnp.argmax(known & (grid.groups >= grid.first))
    last = jnp.where(layout.to_the_end & ~grid.open & ~unclosed, oldest, grid.last)
    is_open = (grid.groups == last) & ~unclosed
    level_from = jnp.where(law.replaces > grid.last + 1, grid.last, oldest)
    male = jnp.asarray(grid.male)
    columns = period_table(
        rates, jnp.asarray(grid.edges), male, level_from <= grid.groups, first, is_open, layout.halves
    )

    # A row has the worst status of all that its life expectancy rests on.
    tests = {
        Status.INTERPOLATED: jnp.cumsum(filled[::-1])[::-1] > 0,
        Status.NOT_IDENTIFIED: ~jnp.isfinite(columns.ex),
        Status.NO_DATA: ~known | ~jnp.any(grid.exposure > 0),
    }
    shown = (grid.groups >= grid.first) & (grid.groups <= last)
    return Outcome(
        {name: getattr(columns, name) for name in layout.columns} | {"shown": shown, "is_open": is_open},
        worst(tests, law.status),
    )


def _with_gaps_filled(grid: Grid, by_law: Bool[Array, " ages"]) -> tuple[ByAge, ByAge, Bool[Array, " ages"]]:
    """The rates, their variances, and which were filled: a short gap gets the rate of its two neighbours together."""
    rates, variances, edges = (jnp.asarray(values) for values in (grid.rates, grid.variances, grid.edges))
    size, middles = len(rates), (edges[:-1] + edges[1:]) / 2
    usable = (grid.exposure > 0) & (grid.edges[:-1] > 0)  # infants are like no other age
    before = jax.lax.cummax(jnp.where(usable, grid.groups, -1))
    after = jax.lax.cummin(jnp.where(usable, grid.groups, size), reverse=True)
    short = (before >= 0) & (after < size) & (edges[after] - edges[before + 1] <= _LONGEST_GAP)
    filled = short & jnp.isnan(rates) & ~by_law

    share = (middles - middles[before]) / jnp.where(filled, middles[after] - middles[before], 1)
    younger, older = jnp.where(filled, rates[before], 1), jnp.where(filled, rates[after], 1)
    geometric = younger ** (1 - share) * older**share
    between = jnp.where(geometric > 0, geometric, (1 - share) * younger + share * older)
    # It errs along with its neighbours, so this is what it adds to the variance of their sum, for each cell.
    added = (variances[before] + variances[after]) * (after - before + 3) / 4
    return jnp.where(filled, between, rates), jnp.where(filled, added, variances), filled


def life_tables(
    grid: Grid,
    hmd_ages: Float[np.ndarray, " populations"] | None = None,
    *,
    hmd: bool = False,
    to_the_end: bool = False,
    columns: tuple[str, ...] = Columns._fields,
) -> Iterator[tuple[slice, Edges, Outcome]]:
    """Those of a batch, a slab of populations at a time."""
    edges = edges_to_old_age(grid, hmd)
    layout = Layout(tuple(edges.tolist()), halves=hmd, to_the_end=hmd or to_the_end, columns=columns)
    if len(grid) >= _MANY:
        layout = layout._replace(gaps=bool(np.any((grid.exposure[:, :-1] == 0) & (grid.exposure[:, 1:] > 0))))
    size = min(max(_SLAB // len(grid.groups), 1), len(grid))
    for start in range(0, len(grid), size):
        rows = slice(start, start + size)
        batches = grid[rows], closed_by_law(grid[rows], None if hmd_ages is None else hmd_ages[rows])
        yield rows, edges, for_each(life_table, *batches, cost=4 * len(edges), settings=(layout,), planned_for=size)


def regrouped(edges: Edges, tables: Outcome, ages: Float[np.ndarray, " groups"]) -> tuple[Edges, Outcome]:
    """A batch's tables in groups that begin at `ages`, which are among its edges. The last takes in all older ones."""
    old, size = {name: np.asarray(values) for name, values in tables.values.items()}, len(edges) - 1
    starts: Int[np.ndarray, " groups"] = np.searchsorted(edges, ages - ROUNDING)
    starts = np.unique(starts[starts < size])
    shown = old["shown"][:, starts]
    if not shown.any(axis=1).all():
        raise InputError("A population has none of the `age_groups`. Ask for ages that every population has.")
    begins = edges[starts][np.maximum(np.searchsorted(starts, np.arange(size), "right") - 1, 0)]
    wider = np.append(edges[starts], edges[size - np.argmax(old["shown"].any(0)[::-1])])

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.where(old["shown"], values, 0), starts, axis=1)

    is_open, ex = total(old["is_open"]) > 0, old["ex"][:, starts]
    counts = {"lx": old["lx"][:, starts], "dx": total(old["dx"]), "Lx": total(old["Lx"]), "Tx": old["Tx"][:, starts]}
    radix = np.take_along_axis(counts["lx"], np.argmax(shown & (counts["lx"] > 0), axis=1)[:, None], axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        before_death = total(old["dx"] * (old["ax"] + edges[:-1] - begins)) / counts["dx"]
        columns = {
            "mx": np.where(is_open, 1 / ex, counts["dx"] / counts["Lx"]),
            "qx": np.where(is_open, 1, counts["dx"] / counts["lx"]),
            "ax": np.where(is_open, ex, np.where(counts["dx"] == 0, np.diff(wider) / 2, before_death)),
        }
        columns |= {name: values / radix for name, values in counts.items()}
    columns |= {"ex": ex, "ex_se": old["ex_se"][:, starts], "shown": shown, "is_open": is_open}
    columns["width"] = total(np.diff(edges))  # a population's ages may end within its last group
    return wider, Outcome(dict(columns), tables.status[:, starts])
