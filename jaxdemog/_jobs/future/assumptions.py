"""The rates that a projection assumes, from tables of births and of deaths."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..._core.errors import InputError
from ..._data.grids import Grids, to_grid
from ..._data.stocks import Base, of_sex, one_each, serving
from ..._schedules.fertility import unknown_rates
from ..._schedules.future.projecting import Axes, Rates
from ..._schedules.grid import Edges, Kind
from ..._schedules.life_table import life_tables, regrouped
from ..._schedules.outcome import Codes, Status, worst
from ..._schedules.splitting import SINGLE_AGES, cut_at, split
from ..._tables.counts.sexes import FEMALE, MALE
from ..by_age.fertility import remark_on_short_ages
from ..by_age.life_table import remark_on_assumptions

Assumed = tuple[Axes, Callable[[np.ndarray], Rates]]  # the function gives some populations' rates


class _Schedules(NamedTuple):
    positions: np.ndarray
    ages: Edges  # where each rate begins, from 0. The last goes on for ever
    rates: Float[np.ndarray, "schedules ages"]
    status: Codes


def fertility_of(table: pd.DataFrame, base: Base, years: int) -> Assumed:
    if len(of_sex(table, MALE)):
        raise InputError("`fertility` has two sexes. Keep the mothers' rows, or add up boys and girls with `sum_over`.")
    grids, schedule = _grids(of_sex(table, FEMALE), base, years, Kind.BIRTHS, FEMALE)
    remark_on_short_ages(grids)
    found = []
    for positions, grid, _ in grids.parts:
        tests = {Status.NO_DATA: ~np.any(grid.exposure > 0, axis=1), Status.NOT_IDENTIFIED: unknown_rates(grid).any(1)}
        grid = split(grid, SINGLE_AGES, "uniform")
        rates = np.pad(np.nan_to_num(grid.rates), ((0, 0), (1, 1)))
        found.append(_Schedules(positions, np.append(0, grid.edges), rates, worst(tests)))
    return _assumed(found, schedule, "Some ages are missing from the fertility. Add them, or use wider groups.")


def mortality_of(table: pd.DataFrame, base: Base, years: int, sex: str) -> Assumed:
    """Level within each year of age, with the survivors of the life table."""
    grids, schedule = _grids(of_sex(table, sex), base, years, Kind.DEATHS, sex)
    remark_on_assumptions(grids, sex)
    found = []
    for positions, grid, _ in grids.parts:
        for rows, edges, tables in life_tables(cut_at(grid, SINGLE_AGES, "survival")):
            edges, (columns, status) = regrouped(edges, tables, SINGLE_AGES)
            shown, is_open = np.asarray(columns["shown"]), np.asarray(columns["is_open"])
            with np.errstate(divide="ignore", invalid="ignore"):
                rates = np.where(is_open, columns["mx"], -np.log1p(-columns["qx"]) / np.diff(edges))
            rates = np.take_along_axis(rates, np.maximum.accumulate(shown * np.arange(len(edges) - 1), axis=1), axis=1)
            from_birth = shown[:, 0] & (edges[0] == 0)
            status = worst({Status.NO_DATA: ~from_birth}, np.max(status * shown, axis=1))
            found.append(_Schedules(positions[rows], np.append(0, edges[1:-1]), rates, status))
    return _assumed(found, schedule, f"Some ages are missing from the {sex} mortality. Add them, up to an open group.")


def _grids(table: pd.DataFrame, base: Base, years: int, kind: Kind, sex: str) -> tuple[Grids, np.ndarray]:
    name, what = ("fertility", "the fertility") if kind == Kind.BIRTHS else ("mortality", f"the {sex} mortality")
    if table.empty:
        one_each(table, [], what)
    table, by, schedule = serving(table, base, years, name)
    if "age" in table.columns:
        one_each(table, [*by, "age"], what)
    return to_grid(table, by, kind, sex=sex), schedule


def _assumed(found: Sequence[_Schedules], schedule: Int[np.ndarray, "populations years"], failure: str) -> Assumed:
    """All on one set of ages, with a period for each year in which any population's rates change."""
    ages = np.unique(np.concatenate([some.ages for some in found]))
    rates, status = np.empty((schedule.max() + 1, len(ages))), np.empty(schedule.max() + 1, np.int8)
    for some in found:
        rates[some.positions] = some.rates[:, np.searchsorted(some.ages, ages, "right") - 1]
        status[some.positions] = some.status
    rates[status > Status.BOUNDARY] = np.nan
    if np.all(np.any(status[schedule] > Status.BOUNDARY, axis=1)):
        raise InputError(failure)
    changes = 1 + np.flatnonzero(np.any(np.diff(schedule), axis=0))
    same_for_all = np.all(schedule == schedule[0])

    def rates_of(populations: np.ndarray) -> Rates:
        chosen = schedule[:1] if same_for_all else schedule[populations]
        return Rates(rates[chosen[:, np.append(0, changes)]].swapaxes(1, 2), status[chosen])

    return Axes((*ages.tolist(), np.inf), (-np.inf, *changes.tolist(), np.inf)), rates_of
