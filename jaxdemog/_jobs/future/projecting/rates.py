"""The rates that a projection takes as they are, from tables of births and of deaths, by single year of age."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...._core.errors import InputError
from ...._data.grids import Grids, to_grid
from ...._data.serving import Dates, Served, serving
from ...._data.stocks import Base, of_sex, one_each
from ...._schedules.fertility import unknown_rates
from ...._schedules.grid import Grid, Kind
from ...._schedules.life_tables.table import life_tables, regrouped
from ...._schedules.outcome import Codes, Status, worst
from ...._schedules.projecting.shocks import Shocks, Streams
from ...._schedules.splitting import SINGLE_AGES, cut_at, split
from ...._tables.counts.sexes import FEMALE, MALE
from ...by_age.assumptions import remark_on_assumptions
from ...by_age.fertility import remark_on_short_ages

MOTHERS = 61  # the ages at which fertility is followed, unless there is some later
NAMES = {Kind.BIRTHS: "fertility", Kind.DEATHS: "mortality"}

Level = tuple[Float[np.ndarray, "schedules *halves ages"], Codes]
ByYear = tuple[Float[np.ndarray, "populations years sexes *halves ages"], Codes]


class Component(NamedTuple):
    """Fertility, which has one sex, or mortality. Its functions take some of the populations."""

    central: Callable[[np.ndarray], ByYear]
    method: str
    shocks: Callable[[np.ndarray], Shocks] | None = None
    streams: Streams | None = None
    is_joint: bool = True  # whether the draws of its populations go together as they should in a total


def by_sex(table: pd.DataFrame, base: Base, kind: Kind) -> dict[str, pd.DataFrame]:
    """The rows of each sex that is needed."""
    if kind == Kind.BIRTHS and len(of_sex(table, MALE)):
        raise InputError("`fertility` has two sexes. Keep the mothers' rows, or add up boys and girls with `sum_over`.")
    tables = {sex: of_sex(table, sex) for sex in (base.sexes if kind == Kind.DEATHS else [FEMALE])}
    for sex, some in tables.items():
        if some.empty:
            one_each(some, [], words_for(kind, sex))
    return tables


def words_for(kind: Kind, sex: str) -> str:
    return "the fertility" if kind == Kind.BIRTHS else f"the {sex} mortality"


def level_rates(grid: Grid, ages: int) -> Level:
    """Of a batch. Those that cannot be known are NaN."""
    rates, status = _fertility(grid, ages) if grid.kind == Kind.BIRTHS else _mortality(grid, ages)
    rates[status > Status.BOUNDARY] = np.nan
    return rates, status


def _fertility(grid: Grid, ages: int) -> Level:
    """The means in the halves of each age, for the edges may be at half ages."""
    tests = {Status.NO_DATA: ~np.any(grid.exposure > 0, axis=1), Status.NOT_IDENTIFIED: unknown_rates(grid).any(1)}
    grid, halves = split(grid, SINGLE_AGES, "uniform"), np.arange(2 * ages + 1) / 2
    shares = 2 * np.diff(np.clip(halves, grid.edges[:-1, None], grid.edges[1:, None]))
    return (np.nan_to_num(grid.rates) @ shares).reshape(len(grid), ages, 2).swapaxes(1, 2), worst(tests)


def _mortality(grid: Grid, ages: int) -> Level:
    """Level within each year of age, with the survivors of the life table."""
    rates, status = np.empty((len(grid), ages)), np.empty(len(grid), np.int8)
    for rows, edges, tables in life_tables(cut_at(grid, SINGLE_AGES, "survival")):
        edges, (columns, codes) = regrouped(edges, tables, SINGLE_AGES)
        shown, is_open = np.asarray(columns["shown"]), np.asarray(columns["is_open"])
        with np.errstate(divide="ignore", invalid="ignore"):
            forces = np.where(is_open, columns["mx"], -np.log1p(-columns["qx"]) / np.diff(edges))
        last_shown = np.maximum.accumulate(shown * np.arange(len(edges) - 1), axis=1)
        rates[rows] = np.take_along_axis(forces, last_shown[:, np.searchsorted(edges[1:-1], range(ages), "right")], 1)
        status[rows] = worst({Status.NO_DATA: ~shown[:, 0] | (edges[0] > 0)}, np.max(codes * shown, axis=1))
    return rates, status


def of_all(levels: Iterator[tuple[np.ndarray, Level]]) -> Level:
    """From those of each part, with the positions of its schedules. Fertility loses the old ages that have none."""
    positions, found = zip(*levels, strict=True)
    rates, status = (np.concatenate(parts)[np.argsort(np.concatenate(positions))] for parts in zip(*found, strict=True))
    return rates[..., :MOTHERS] if rates.ndim == 3 and not np.any(rates[..., MOTHERS - 1 :] > 0) else rates, status


def served_by_sex(
    table: pd.DataFrame, base: Base, dates: Dates, kind: Kind, past: bool = False
) -> Iterator[tuple[str, Served]]:
    for sex, rows in by_sex(table, base, kind).items():
        yield sex, serving(rows, base.keys, dates, NAMES[kind], past=past)


def as_given(table: pd.DataFrame, base: Base, dates: Dates, kind: Kind, *, past: bool = False) -> Component:
    """In the `past`, the years outside the table's have no data."""
    found = []
    for sex, served in served_by_sex(table, base, dates, kind, past):
        grids = _grids(served, kind, sex)
        rates, status = of_all((part.populations, level_rates(part.grid, base.followed)) for part in grids.parts)
        by_year = worst({Status.NO_DATA: served.early | (served.late & past)}, status[served.schedule])
        if not past and np.all(np.any(by_year > Status.BOUNDARY, axis=1)):
            remedy = "or use wider groups" if kind == Kind.BIRTHS else "up to an open group"
            raise InputError(f"Some ages are missing from {words_for(kind, sex)}. Add them, {remedy}.")
        found.append((rates, served.schedule, by_year))

    def central(populations: np.ndarray) -> ByYear:
        rates = np.stack([rates[schedule[populations]] for rates, schedule, _ in found], axis=2)
        return rates, np.stack([status[populations] for *_, status in found]).max(axis=0)

    return Component(central, "The rates of the table, of which the latest go on.")


def _grids(served: Served, kind: Kind, sex: str) -> Grids:
    if "age" in served.table.columns:
        one_each(served.table, [*served.by, "age"], words_for(kind, sex))
    grids = to_grid(served.table, served.by, kind, sex=sex)
    remark_on_short_ages(grids)
    remark_on_assumptions(grids, sex)
    return grids
