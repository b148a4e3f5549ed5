"""Tables that give the chances of dying, or the survivors, in place of rates."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from .._schedules.grid import Cells, Grid
from .._schedules.outcome import for_each
from .._tables.columns import factorise, numbers, numeric_column, refuse_rows
from .._tables.counts.age_labels import EDGE
from .._tables.counts.ages import fill_widths
from .._tables.counts.roles import among
from ..measures._tabulated import rates_of_chances

ROUNDING = 1e-9


def column_in_place_of_rates(table: pd.DataFrame) -> str | None:
    """ "mx", "qx" or "lx", if the table has that and neither events nor rates. Letter case tells lx from Lx."""
    if {"events", "rate"} & set(table.columns):
        return None
    return next((name for name in ("mx", "qx", "lx") if name in table.columns), None)


def as_if_rates(table: pd.DataFrame, name: str, labels: Sequence[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """The table with that column for its rates. And each row's life expectancy if it is given, or else 0."""
    values = numbers(table, name, least=0)
    if name == "qx":
        remedy = "A chance of dying is at most 1. Divide by its unit, or use `read_counts` with per=1000."
        refuse_rows(table, values > 1 + ROUNDING, name, remedy)
    given = [numeric_column(table, column) for column in ("ex", "ax") if column in table.columns]
    given += [
        numeric_column(table, c) / np.where(values > 0, values, np.nan)
        for c in ("Tx", "Lx")
        if c in table and name == "lx"
    ]
    if not among(table, ["age_width"]):
        run, age = factorise([table[label] for label in labels], len(table))[0], numbers(table, "age")
        cell, first = factorise([run, age], len(table))
        _, widths, _ = fill_widths(np.full(len(first), EDGE), age[first], np.full(len(first), np.nan), run[first])
        table = table.assign(age_width=widths[cell])
    others = ["mx", "qx", "px", "ax", "lx", "dx", "Lx", "Tx", "ex", "ex_se", "ex_lower", "ex_upper", "exposure"]
    return table.drop(columns=others, errors="ignore").assign(rate=values), np.nan_to_num(
        given[0]
    ) if given else 0 * values


def _rates(q: Array, male: Array, edges: tuple[float, ...], halves: bool) -> Array:
    return rates_of_chances(q, jnp.array(edges), male, halves)


def _before(marks: np.ndarray) -> np.ndarray:
    """Whether any earlier age has a mark."""
    return np.cumsum(marks, -1) > marks


def with_rates(grid: Grid, name: str, ex: Cells, halves: bool, refuse: Callable[[np.ndarray, str], None]) -> Grid:
    """From a grid whose rates are really qx or lx.

    The group in which all die is open. Its rate is 1 / `ex`, or that for half its width if the table goes on with
    nobody left, or else is left to the law of old age.
    """
    values, given = np.asarray(grid.rates), np.asarray(grid.given)
    if name == "lx":
        fewest = np.fmin.accumulate(values, axis=-1)
        refuse(values > fewest * (1 + ROUNDING), "The survivors cannot rise with age. Correct it, or add to `by`.")
        later = np.concatenate([values[..., 1:], np.full((*values.shape[:-1], 1), np.nan)], -1)
        values = np.where(grid.groups == grid.last[..., None], 1, 1 - later / np.where(values > 0, values, np.nan))
    all_die = given & (values >= 1 - ROUNDING)
    is_open = all_die & ~_before(all_die)
    goes_on = grid.groups < grid.last[..., None]
    given = given & ~_before(all_die)

    known = given & ~is_open & ~np.isnan(values)
    q = np.where(known, np.maximum(values, 0), 0).reshape(-1, len(grid.groups))
    settings = tuple(grid.edges.tolist()), halves
    rates = for_each(_rates, q, np.ravel(grid.male), cost=8 * q.shape[1], settings=settings).reshape(known.shape)
    years = np.where(ex > 0, ex, np.where(goes_on, grid.widths / 2, np.nan))
    exposure = grid.exposure * (known | (is_open & ~np.isnan(years)))
    rates = np.where(is_open, np.nan_to_num(1 / years), rates)
    return grid.replace(events=rates * exposure, exposure=exposure, given=given, open=is_open.any(-1))
