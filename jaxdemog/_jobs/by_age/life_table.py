"""From deaths and exposure to a life table for each population."""

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd
from jax.typing import DTypeLike
from jaxtyping import Float

from ..._core.errors import InputError, remark
from ..._core.precision import precision
from ..._core.progress import job
from ..._data.grids import Grids, Part, to_grid
from ..._data.populations import describe, split
from ..._results.frames import Piece, limits, to_frame
from ..._results.intervals import critical_value
from ..._schedules import closing, pooling
from ..._schedules.grid import Edges, Grid, Kind
from ..._schedules.life_table import Layout, life_tables, regrouped
from ..._schedules.life_table import life_table as life_table_of_one
from ..._schedules.outcome import Outcome, Status, for_each
from ..._schedules.splitting import SINGLE_AGES, cut_at, is_cut
from ..._tables.counts.sexes import sex_column
from ..._tables.formats.reading import Source
from ...forces._force import Force
from ...forces._general import Piecewise
from ...measures._tabulated import Columns
from .. import standards

Tables = Iterator[tuple[np.ndarray, Edges, Outcome]]  # with the positions of their populations

MEANINGS = {
    Status.NO_DATA: "some ages have no exposure, and nothing to fill them from",
    Status.INTERPOLATED: "some ages have no exposure, and their rates are interpolated from those on either side",
    Status.NOT_IDENTIFIED: "life expectancy is NaN, for want of some ages or of enough deaths in old age",
    Status.BOUNDARY: "the oldest ages have so little exposure that their law is at its limit",
    Status.NOT_CONVERGED: "the law for the oldest ages could not be fitted",
    Status.IMPOSSIBLE: f"the standard gives some deaths no chance, or {standards.ABSURD}",
}
_NAMED_AGES = {"single": SINGLE_AGES, "abridged": np.r_[0, 1, SINGLE_AGES[5::5]]}
_PER_RADIX = ("lx", "dx", "Lx", "Tx")
_SEX_MATTERS = 0.02  # the infant death rate from which the two sexes' rules move e0 by a thousandth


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
) -> pd.DataFrame:
    """The period life table of each population, with an interval for life expectancy at each age.

    The columns are those in `by`, `age`, `age_width`, `mx`, `qx`, `ax`, `lx`, `dx`, `Lx`, `Tx`, `ex`, `ex_se`,
    `ex_lower`, `ex_upper` and `status`. The last row is the open group, whose width is infinite.

    Args:
        counts: A counts table of deaths and exposure, or of rates.
        by: The columns that tell populations apart. A column `sex` always does.
        method: `"hmd"` follows the Human Mortality Database's protocol, version 6, for single ages.
        age_groups: Where the result's groups begin: a list, `"single"`, or `"abridged"` for 0, 1, 5, 10 and so on.
            Groups that these cut are split, as by `split_ages`.
        sex: `"female"`, `"male"` or `"both"`: whose rule for infant deaths to use, if the table has no column `sex`.
        open_ended: Whether the oldest group holds all older people too, if no column `age_open` says.
        pool: Whether the populations of each sex borrow strength from one another, by TOPALS.
        standard: The standard of TOPALS: a force, counts, rates or a life table. By default, the populations' total.
        radix: The first `lx`.
        level: The coverage of the limits.
        dtype: As in `fit`.
    """
    _check(method, pool, standard, radix)
    critical_value(level)
    ages = _checked_ages(age_groups)
    grids = to_grid(counts, by, Kind.DEATHS, sex=sex, open_ended=open_ended)
    grids.remark_on_errors()
    remark_on_assumptions(grids, sex, pool)

    def piece(populations: np.ndarray, edges: Edges, tables: Outcome) -> Piece:
        edges, (values, status) = (edges, tables) if ages is None else regrouped(edges, tables, ages)
        widths = values.get("width", np.diff(edges))
        columns = {"age": edges[:-1], "age_width": np.where(values["is_open"], np.inf, widths)}
        columns |= {name: values[name] * radix if name in _PER_RADIX else values[name] for name in Columns._fields}
        columns["ex_se"] = np.where((values["ex_se"] > 0) & grids.counted, values["ex_se"], np.nan)
        columns |= limits("ex", np.asarray(values["ex"]), columns["ex_se"], level, "log")
        return Piece(populations, columns | {"status": status}, values["shown"])

    with precision(dtype):
        tables = _pooled(grids, standard, ages) if pool else _apart(grids, ages, method == "hmd")
        return to_frame(grids.keys, (piece(*table) for table in tables), MEANINGS, compact=True)


def _check(method: str, pool: bool, standard: object, radix: float) -> None:
    if method not in ("standard", "hmd"):
        raise InputError(f"`method` must be 'standard' or 'hmd', but is {method!r}.")
    if pool and method == "hmd":
        raise InputError("The HMD's protocol pools nothing. Leave out `pool` or `method`.")
    if standard is not None and not pool:
        raise InputError("`standard` is for pooled tables. Give `pool` too.")
    if not (isinstance(radix, Real) and 0 < radix < np.inf):
        raise InputError(f"`radix` must be above 0, but is {radix!r}.")


def _checked_ages(ages: str | Sequence[float] | None) -> Edges | None:
    if ages is None or (isinstance(ages, str) and ages in _NAMED_AGES):
        return None if ages is None else _NAMED_AGES[ages]
    try:
        edges = np.array(list(ages), float)
    except (TypeError, ValueError):
        edges = np.array([])
    if edges.ndim != 1 or not edges.size or not (np.all(np.diff(edges) > 0) and edges[0] >= 0 and edges[-1] < np.inf):
        raise InputError(f"`age_groups` must be 'single', 'abridged' or a list of increasing ages, but is {ages!r}.")
    return edges


def remark_on_assumptions(grids: Grids, sex: str | None, pool: bool = False) -> None:
    """Those on which the life tables of these deaths will rest."""
    extrapolated = np.zeros(len(grids.keys), bool)
    for populations, grid, _ in (part for part in grids.parts if part.grid.kind == Kind.DEATHS):
        age = grid.edges[grid.last]
        early = ~grid.open & (grid.last >= 0) & (age >= closing.LEAST_OLD) & (age < closing.FEW_LEFT)
        extrapolated[populations] = early.reshape(len(grid), -1).any(1) & (not pool)
        if grid.edges[0] == 0 and grid.edges[1] > 1:
            message = f"The first group runs to age {grid.edges[1]:g}, so its share of infant deaths is assumed."
            remark("infant-deaths", message)
        high = (grid.edges[0] == 0) & (grid.events[..., 0] > _SEX_MATTERS * grid.exposure[..., 0])
        if sex is None and np.any(high) and not grids.sexes.any():
            remark(
                "sex-unknown",
                "The sex is not known, so a0 is the mean of the rules for girls and boys. If it is one, give `sex`.",
            )
    if extrapolated.any():
        remark(
            "extrapolated",
            f"In {describe(grids.keys, extrapolated)} the last group is not open, so the rest of life follows a law "
            "that is fitted to the oldest ages.",
            grids.keys.loc[extrapolated],
        )


def _apart(grids: Grids, ages: Edges | None, hmd: bool) -> Tables:
    parts = grids.parts
    if ages is not None:  # splitting moves a table a little, so it is only for those that need it
        cut = [is_cut(part.grid, ages) for part in parts]
        parts = [part.only(marks == side) for part, marks in zip(parts, cut, strict=True) for side in np.unique(marks)]
    for part in parts:
        grid = part.grid if ages is None else cut_at(part.grid, ages, "survival")
        hmd_ages = _hmd_closing_ages(grids, part._replace(grid=grid)) if hmd else None
        for rows, edges, tables in life_tables(grid, hmd_ages, hmd=hmd):
            yield part.populations[rows], edges, tables


def _hmd_closing_ages(grids: Grids, part: Part) -> Float[np.ndarray, " populations"] | None:
    grid = part.grid
    if np.any(grid.widths[: grid.last.max() + 1 - grid.open.all()] != 1):
        raise InputError("The HMD's protocol needs single years of age. Leave out `method`, or use `split_ages`.")
    if not grid.counted:
        remark(
            "no-smoothing",
            "The HMD's protocol smooths the oldest ages by their deaths. With rates alone, they stay as given.",
        )
        return None
    keys = grids.keys.iloc[part.populations]
    pair = split([keys], [name for name in keys.columns if name != sex_column(keys)])[1][0]
    if (alone := (pair.counts[pair.population] == 1) & pd.notna(grids.sexes[part.populations])).any():
        remark(
            "hmd-one-sex",
            f"The HMD smooths from the age at which either sex has few deaths, but {describe(keys, alone)} has one "
            "sex, which can move e0 by 0.02. Give both, as in events=['Female', 'Male'].",
            keys.loc[alone],
        )
    return pair.pad(closing.hmd_closing_ages(grid), np.inf).min(axis=1)[pair.population]


def _pooled(grids: Grids, standard: Force | Source | None, ages: Edges | None) -> Tables:
    if not grids.counted:
        raise InputError("Pooling weighs each population by its deaths, so it needs counts. Give events and exposure.")
    everyone, name = grids.together(), sex_column(grids.keys)
    label = np.zeros(len(everyone)) if name is None else pd.factorize(grids.keys[name])[0]
    for populations in (np.flatnonzero(label == each) for each in np.unique(label)):
        absurd = pooling.absurd_counts(grid := _with_one_open_group(everyone[populations]))
        grid = pooling.without(grid, absurd)
        total, sex = grid.total(), grids.sexes.item(populations[0])
        force = standard if isinstance(standard, Force) else _standard(standard, total, sex, ages)
        pool = pooling.pool(force, grid, absurd)
        standards.remark_on_pool(grids.keys.iloc[populations], grid, pool)

        # The pool's law gives every rate, at all the ages of the total.
        whole = total if ages is None else cut_at(total, ages, "survival")
        edges, first = closing.edges_to_old_age(whole, hmd=False), np.zeros(1, int)
        law = closing.Closing(pool.space, pool.u, pool.covariance, pool.status, first, first)
        settings = (Layout(tuple(edges.tolist())),)
        yield populations, edges, for_each(life_table_of_one, whole, law, cost=8 * len(edges), settings=settings)


def _with_one_open_group(grid: Grid) -> Grid:
    """Among others, a population whose single years stop in great old age has merely nobody older."""
    last = grid.last
    merely = (last < last.max()) & (grid.widths[last] <= 1) & (grid.edges[last] >= closing.FEW_LEFT)
    total = grid.replace(open=grid.open & ~merely).total()
    return grid.replace(open=total.open & (last == total.last))


def _standard(given: Source | None, total: Grid, sex: str | None, ages: Edges | None) -> Force:
    """The rates of its own life table, whose oldest ages are closed as any other's."""
    grid = total if given is None else standards.grid_of(given, Kind.DEATHS, sex)
    grid = grid if ages is None else cut_at(grid, ages, "survival")
    ((_, edges, table),) = life_tables(grid, to_the_end=True)
    size = grid.last[0] + 1 if grid.open[0] else len(edges) - 1
    rates = np.asarray(table.values["mx"][0, :size])
    too_short = edges[0] > total.edges[0] or edges[size - 1] < min(closing.OLD, total.edges[total.last[0]])
    if too_short or np.isnan(rates).any():
        whose = "The populations' total" if given is None else "The standard"
        raise InputError(f"{whose} lacks some ages, or any deaths in old age. Give a `standard` that has them all.")
    exposure = np.asarray(grid.padded(edges).exposure[0, :size])
    return Piecewise(np.append(edges[:size], np.inf), pooling.positive_rates(rates, exposure))
