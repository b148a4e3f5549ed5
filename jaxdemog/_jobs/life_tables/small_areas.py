"""Life tables whose every rate is a law's: that of a pool, or one that is learned from many schedules."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..._data.grids import Grids
from ..._schedules import closing, pooling, shapes
from ..._schedules.grid import Edges, Grid, Kind
from ..._schedules.life_tables.table import cost_of, layout_of, life_table, life_tables
from ..._schedules.outcome import Outcome, for_each
from ..._schedules.splitting import cut_at
from ..._tables.counts.sexes import sex_column
from ...forces._force import Force
from ...forces._general import Piecewise
from ...measures._tabulated import Columns
from .. import standards
from .deaths import Deaths
from .options import Options


def smoothed(grids: Grids, batches: list[Deaths], options: Options) -> Iterator[tuple[Deaths, slice, Edges, Outcome]]:
    if not grids.counted:
        raise InputError("Pooling weighs each population by its deaths, so it needs counts. Give events and exposure.")
    if options.pool:
        grids.together()
    name, traits = sex_column(grids.keys), standards.traits_of(grids, options.pool_on)
    label = np.zeros(len(grids.keys)) if name is None else pd.factorize(grids.keys[name])[0]
    for batch in batches:
        for each in np.unique(label[batch.populations]):
            deaths = batch.only(label[batch.populations] == each)
            yield deaths, slice(None), *_of_one_sex(grids, deaths, traits.iloc[deaths.populations], options)


def _of_one_sex(grids: Grids, deaths: Deaths, traits: pd.DataFrame, options: Options) -> tuple[Edges, Outcome]:
    grid, ages = _with_one_open_group(deaths.grid), options.ages
    absurd = pooling.absurd_counts(grid) & options.pool
    grid = pooling.without(grid, absurd)
    total, sex = grid.total(), grids.sexes.item(deaths.populations[0])
    force, is_learned = (
        (options.standard, False) if isinstance(options.standard, Force) else _standard(options, total, sex)
    )
    if not (options.pool or is_learned):
        raise InputError(
            f"`standard` is for pooled tables. Give `pool` too, or {shapes.FEWEST_SCHEDULES} or more schedules in it."
        )
    if options.pool:
        design = standards.design_of(traits)
        pool = pooling.pool(force, grid, absurd, design, is_learned)
        standards.remark_on_pool(grids.keys.iloc[deaths.populations], grid, pool, design)
    else:
        pool = pooling.each_alone(force, grid)
        standards.remark_on_strays(grids.keys.iloc[deaths.populations], pool)

    # The law gives every rate, at all the ages of the total.
    whole = total if ages is None else cut_at(total, ages, "survival")
    layout = layout_of(whole, total.edges if options.asks_further else None)
    layout, first = layout._replace(columns=(*Columns._fields, *options.measures)), np.zeros(1, int)
    law, further = (
        closing.Closing(pool.space, pool.u, pool.covariance, pool.status, first, first),
        deaths.further(options),
    )
    return np.array(layout.edges), for_each(
        life_table, whole, law, further, cost=2 * cost_of(layout, further), settings=(layout,)
    )


def _with_one_open_group(grid: Grid) -> Grid:
    """Among others, a population whose single years stop in great old age has merely nobody older."""
    last = grid.last
    merely = (last < last.max()) & (grid.widths[last] <= 1) & (grid.edges[last] >= closing.FEW_LEFT)
    total = grid.replace(open=grid.open & ~merely).total()
    return grid.replace(open=total.open & (last == total.last))


def _standard(options: Options, total: Grid, sex: str | None) -> tuple[Force, bool]:
    """The rates of its own life table, whose oldest ages are closed as any other's. Or the shapes of many such."""
    given, ages = options.standard, options.ages
    grid = total if given is None else standards.grid_of(given, Kind.DEATHS, sex, shapes.FEWEST_SCHEDULES)
    grid = grid if ages is None else cut_at(grid, ages, "survival")
    _, edges, tables = zip(*life_tables(grid, to_the_end=True, columns=("mx", "ex")), strict=True)
    edges, (rates, ex) = edges[0], (np.concatenate([table.values[name] for table in tables]) for name in ("mx", "ex"))
    size = min(grid.last[grid.open].min(initial=len(edges)) + 1, len(edges) - 1)
    rates[:, size - 1] = 1 / ex[:, size - 1]  # all get the youngest of their open groups
    rates, exposure = rates[:, :size], np.asarray(grid.padded(edges).exposure)[:, :size]
    too_short = edges[0] > total.edges[0] or edges[size - 1] < min(closing.OLD, total.edges[total.last[0]])
    if too_short or np.isnan(rates).any():
        whose = "The populations' total" if given is None else "The standard"
        raise InputError(f"{whose} lacks some ages, or any deaths in old age. Give a `standard` that has them all.")
    edges, rates = np.append(edges[:size], np.inf), np.array(list(map(pooling.positive_rates, rates, exposure)))
    return (Piecewise(edges, rates[0]), False) if len(grid) == 1 else (shapes.learned(edges, rates), True)
