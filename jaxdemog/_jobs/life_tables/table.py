"""From deaths and exposure to a life table for each population."""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from ..._core.errors import InputError
from ..._core.precision import precision
from ..._core.progress import job
from ..._results.frames import Piece, limits, to_frame
from ..._schedules.grid import Edges, Grid
from ..._schedules.life_tables.table import life_tables, regrouped
from ..._schedules.outcome import Outcome, Status
from ..._schedules.splitting import cut_at, is_cut
from ..._tables.formats.reading import Source
from ...forces._force import Force
from ...measures._tabulated import Columns
from ..by_age.assumptions import MEANINGS, remark_on_assumptions
from ..by_age.plausibility import remark_on_life_expectancy
from . import cohorts
from .deaths import Deaths, hmd_ages, read
from .options import Options
from .small_areas import smoothed

Tables = Iterator[tuple[Deaths, slice, Edges, Outcome]]

_PER_RADIX = ("lx", "dx", "Lx", "Tx")
_FURTHER = ("healthy_ex", "disparity", "median_age", "modal_age", "temporary_ex", "annuity", "continuous_annuity")
_UNDEFINED = "a further measure is NaN, as where a prevalence is missing, or the mode is in the open group"
_UNFINISHED = "life expectancy is NaN, for a cohort is still alive, or lacks some ages. `complete` forecasts the rest"


@job("Making life tables")
def life_table(
    counts: Source,
    by: str | Sequence[str] | None = None,
    *,
    method: Literal["standard", "hmd"] = "standard",
    age_groups: Literal["single", "abridged"] | Sequence[float] | None = None,
    sex: str | None = None,
    open_ended: bool | None = None,
    pool: bool = False,
    standard: Force | Source | None = None,
    radix: float = 100_000.0,
    level: float = 0.95,
    dtype: DTypeLike = "float64",
    cohort: bool = False,
    complete: bool = False,
    without: Hashable | Sequence[Hashable] | None = None,
    by_cause: bool = False,
    prevalence: str | None = None,
    measures: str | Sequence[str] = (),
    until: float | None = None,
    interest: float | None = None,
    pool_on: str | Sequence[str] = (),
) -> pd.DataFrame:
    """The life table of each population, with an interval for life expectancy at each age.

    The columns are those in `by`, `age`, `age_width`, `mx`, `qx`, `ax`, `lx`, `dx`, `Lx`, `Tx`, `ex`, `ex_se`,
    `ex_lower`, `ex_upper` and `status`. The last row is the open group, whose width is infinite. Any further measure
    follows, with its own error and limits.

    Args:
        counts: A counts table of deaths and exposure. Or a table with a column `rate`, `mx`, `qx` or `lx`.
        by: The columns that tell populations apart. A column `sex` does too, unless `sex` is "both".
        method: `"hmd"` follows the Human Mortality Database's protocol, version 6, for single ages.
        age_groups: Where the result's groups begin: a list, `"single"`, or `"abridged"` for 0, 1, 5, 10 and so on.
            Groups that these cut are split, as by `split_ages`.
        sex: `"female"` or `"male"`: whose rule for infant deaths to use, if the table has no column `sex`. `"both"`
            adds up the two, if it has.
        open_ended: Whether the oldest group holds all older people too, if no column `age_open` says.
        pool: Whether the populations of each sex borrow strength from one another, by TOPALS.
        standard: The standard of TOPALS: a force, counts, rates or a life table. By default, the populations' total.
            One that holds 20 or more schedules also tells how schedules differ, and serves with no `pool` too.
        radix: The first `lx`.
        level: The coverage of the limits.
        dtype: As in `fit`.
        cohort: Whether to follow each `cohort`, the year less the age, through a table by year.
        complete: Whether to do so, and finish the living by the default forecast. Their limits are then prediction
            limits, and a column `observed_to` has the age from which the rates are forecast.
        without: One or more labels of the column `cause`, whose deaths are taken away.
        by_cause: Whether to give a row for each cause and age instead: its `mx`, `qx` and `dx`, and the `share` of
            those alive at that age who will die of it.
        prevalence: A column with the share who are ill. It adds Sullivan's `healthy_ex`. A column `surveyed`, or one
            of its name with `_se`, gives the survey's errors.
        measures: Any of `disparity`, `median_age` and `modal_age`.
        until: An age. It adds `temporary_ex`, the years lived before it.
        interest: A yearly rate. It adds the value of 1 a year for life: the `annuity` that is due at the start of each
            year, and the `continuous_annuity`.
        pool_on: Columns that describe the populations, or `"size"`. The pool then draws each toward those like it.
    """
    given = dict(locals())
    options = Options(**{field.name: given[field.name] for field in dataclasses.fields(Options)})
    with precision(dtype):
        grids, causes = read(counts, by, options)
        if grids.counted or not (options.prevalence or options.complete):
            grids.remark_on_errors()
        by_law, by_year = options.pool or standard is not None, grids.parts[0].grid.open.ndim > 1
        remark_on_assumptions(grids, sex, by_law or (options.cohort and not by_year))
        keys, meanings = grids.keys, MEANINGS | {Status.UNDEFINED: _UNDEFINED}
        batches = [Deaths(*part[:2], carried) for part, carried in zip(grids.parts, grids.carried, strict=True)]
        if by_year:
            keys, batches = cohorts.completed(grids) if options.complete else cohorts.observed(grids)
            meanings |= {} if options.complete else {Status.NOT_IDENTIFIED: _UNFINISHED}
        elif options.cohort:
            batches = [cohorts.as_given(deaths, options.complete) for deaths in batches]
            meanings |= {Status.NOT_IDENTIFIED: _UNFINISHED}
        tables = smoothed(grids, batches, options) if by_law else _apart(keys, batches, options)
        table = to_frame(keys, (_piece(*table, options, causes) for table in tables), meanings, compact=True)
    if not (options.cohort or options.without or options.by_cause or "cause" in keys.columns):
        remark_on_life_expectancy(table, grids)
    return table


def _apart(keys: pd.DataFrame, batches: list[Deaths], options: Options) -> Tables:
    ages, hmd = options.ages, options.method == "hmd"
    if ages is not None:  # splitting moves a table a little, so it is only for those that need it
        cut = [is_cut(deaths.grid, ages) for deaths in batches]
        batches = [
            one.only(marks == side) for one, marks in zip(batches, cut, strict=True) for side in np.unique(marks)
        ]

    def in_wanted_ages(grid: Grid) -> Grid:
        return grid if ages is None else cut_at(grid, ages, "survival")

    grids = [in_wanted_ages(deaths.grid) for deaths in batches]
    rules = [deaths.rules(in_wanted_ages) for deaths in batches]
    closing_ages = hmd_ages(keys, batches, grids, rules) if hmd else None
    for deaths, grid, its_rules in zip(batches, grids, rules, strict=True):
        if options.interest is not None and np.any(grid.edges % 1):
            raise InputError("An annuity is paid at whole ages, so the age groups must begin there. Give `age_groups`.")
        if closing_ages is None:
            its_rules = its_rules._replace(women=None)
        else:
            its_rules = its_rules._replace(hmd_ages=closing_ages[deaths.populations])
        given, columns = deaths.grid.edges if options.asks_further else None, (*Columns._fields, *options.measures)
        for slab in life_tables(grid, its_rules, deaths.further(options), given=given, hmd=hmd, columns=columns):
            yield deaths, *slab


def _piece(
    deaths: Deaths, rows: slice, edges: Edges, tables: Outcome, options: Options, causes: list[Hashable]
) -> Piece:
    edges, (found, status) = (edges, tables) if options.ages is None else regrouped(edges, tables, options.ages)
    values = {name: np.asarray(array) for name, array in found.items()}
    values |= {name: values[name] * options.radix for name in _PER_RADIX}
    status = status if deaths.status is None else np.maximum(status, deaths.status[rows, None])
    ages = {"age": edges[:-1], "age_width": np.where(values["is_open"], np.inf, values.get("width", np.diff(edges)))}

    def with_limits(name: str, scale: Literal["log", "logit"] = "log") -> dict[str, np.ndarray]:
        se = np.where(values[f"{name}_se"] > 1e-12, values[f"{name}_se"], np.nan)
        return {name: values[name], f"{name}_se": se} | limits(name, values[name], se, options.level, scale)

    if options.by_cause:
        columns = {
            "cause": pd.Series(causes).to_numpy()[:, None],
            "age": ages["age"],
            "age_width": ages["age_width"][:, None],
        }
        columns |= {name: values[name][:, None] * values["of_deaths"] for name in ("mx", "qx", "dx")}
        columns |= with_limits("share", "logit") | {"status": status[:, None]}
        return Piece(deaths.populations[rows], columns, values["shown"][:, None])
    columns = ages | {name: values[name] for name in Columns._fields} | with_limits("ex") | {"status": status}
    for name in (name for name in _FURTHER if name in values):
        columns |= with_limits(name)
    columns |= {name: of_each[rows, None] for name, of_each in (deaths.columns or {}).items()}
    return Piece(deaths.populations[rows], columns, values["shown"])
