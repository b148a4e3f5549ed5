"""Reproduction rates for every population in a table, with standard errors where it has counts."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from ..._core.errors import InputError, listing, remark
from ..._core.precision import precision
from ..._core.progress import job, progress_bar
from ..._data.populations import describe
from ..._engine.chunks import map_rows
from ..._tables.counts.schedules import MEN, WOMEN, Parents, Schedules, read_schedules
from ...forces import Piecewise
from ...reproduction import NetMaternity, Status, net_maternity, one_sex, two_sex
from ...reproduction._maternity import checked
from ...reproduction._rates import checked_ratio

Columns = dict[str, np.ndarray]


class _Layout(NamedTuple):
    """The age groups of one sex. Populations that have the same ones are computed together."""

    fertility: tuple[float, ...]
    mortality: tuple[float, ...] | None  # None for survivors at the middle of the fertility's groups
    factor: float  # from the children counted to those wanted


class _Incomplete(Exception):
    """A population lacks a rate that its measures need."""


@job("Computing reproduction")
def reproduction_table(
    table: pd.DataFrame | Schedules,
    *,
    sex_ratio: float | None = None,
    father_factor: float = 1.0,
    by: Sequence[str] | None = None,
    age_column: str | None = None,
    dtype: DTypeLike = "float64",
) -> pd.DataFrame:
    """A row for each population in `table`: its labels, its status, and each measure with any standard error."""
    checked_ratio(sex_ratio)
    checked("father_factor", father_factor, positive=True)
    schedules = table if isinstance(table, Schedules) else read_schedules(table, by, age_column)
    if father_factor != 1 and MEN not in schedules.parents:
        raise InputError("The table has no fertility of men, so leave out `father_factor`.")
    factors = [_factor(schedules, sex, sex_ratio) * (father_factor if sex == MEN else 1) for sex in schedules.parents]
    one_sex_tables = {
        sex: schedules._replace(parents={sex: parents._replace(fertility=parents.own_sex)})
        for sex, parents in schedules.parents.items()
        if parents.own_sex is not None
    }
    if sex_ratio is None and len(factors) == 2 and len(one_sex_tables) < 2:
        remark("sex-ratio", "For the male and female rates beside the joint one, give `sex_ratio`.")

    with precision(dtype):
        columns = _solve_all(schedules, factors, sex_ratio)
        # Counts of the parents' own sex are better than the other sex's, converted by the sex ratio.
        for sex, alone in one_sex_tables.items():
            found = _solve_all(alone, [father_factor if sex == MEN else 1.0], None, required=False)
            columns |= _of_one_sex(found, "male" if sex == MEN else "female", columns)
    if clash := [name for name in schedules.keys.columns if name in columns]:
        raise InputError(
            f"The table's column {clash[0]!r} has the name of a result. Rename it, or leave it out of `by`."
        )
    return schedules.keys.assign(**columns)


def _of_one_sex(found: Columns, sex: str, joint: Columns) -> Columns:
    """One sex's rates under their names in a table of two, and the status of both solves."""
    names = {"net_reproduction_rate": f"{sex}_net_reproduction_rate", "intrinsic_rate": f"{sex}_rate"}
    names |= {f"{old}_se": f"{new}_se" for old, new in names.items()}
    unknown = np.full(len(found["status"]), np.nan)
    columns = {new: found.get(old, unknown) for old, new in names.items() if old in found or new in joint}
    return columns | {"status": np.where(joint["status"] == "converged", found["status"], joint["status"])}


def _solve_all(
    schedules: Schedules, factors: Sequence[float], sex_ratio: float | None, required: bool = True
) -> Columns:
    """If results are `required`, it is an error for no population to be complete."""
    counted = _counted(schedules)
    size, results = len(schedules.keys), {}
    status = np.full(size, "no data", dtype=object)
    with progress_bar("Solving", size) as done:
        for layouts, members in _by_layout(schedules, factors, required).items():
            index, rows = (
                np.array([i for i, _ in members]),
                [np.array(v) for v in zip(*(r for _, r in members), strict=True)],
            )
            series = [one for parents in schedules.parents.values() for one in (parents.fertility, parents.mortality)]
            rates = [one.rates[force_rows] for one, force_rows in zip(series, rows, strict=True)]
            variances = [
                None if s.variances is None else s.variances[force_rows]
                for s, force_rows in zip(series, rows, strict=True)
            ]
            batch = (rates, variances), np.arange(len(index))
            cost = 16 * sum(force_rows.shape[1] for force_rows in rows)
            found, codes = map_rows(_solve, batch, cost=cost, settings=(layouts, sex_ratio, counted), done=done)
            status[index] = Status.words(codes)
            for key, values in found.items():
                results.setdefault(key, np.full(size, np.nan))[index] = values
    return {"status": status} | {name: values for (_, name), values in sorted(results.items())}


def _factor(schedules: Schedules, sex: str, sex_ratio: float | None) -> float:
    """One sex needs children of its own sex, and two sexes need those of the other."""
    held = schedules.parents[sex].fertility.holds
    wanted = "daughters" if (sex == WOMEN) == (len(schedules.parents) == 1) else "sons"
    if held == wanted:
        return 1.0
    if sex_ratio is None:
        raise InputError(
            f"The table has the {held} of {sex}, but their {wanted} are needed. Give `sex_ratio`, the boys born "
            "for each girl, such as 1.05."
        )
    shares = {"births": 1 + sex_ratio, "sons": sex_ratio, "daughters": 1.0}
    return shares[wanted] / shares[held]


def _counted(schedules: Schedules) -> bool:
    """Whether there are standard errors, with a remark if they leave some rates out."""
    series = {
        f"the {name} of {sex}": one.variances is not None
        for sex, parents in schedules.parents.items()
        for name, one in (("fertility", parents.fertility), ("mortality", parents.mortality))
    }
    if any(series.values()) and (exact := [name for name, counted in series.items() if not counted]):
        remark("some-errors", f"The standard errors take as exact what is given only as rates: {listing(exact)}.")
    return any(series.values())


def _by_layout(
    schedules: Schedules, factors: Sequence[float], required: bool
) -> dict[tuple[_Layout, ...], list[tuple[int, list[np.ndarray]]]]:
    """The complete populations by their age groups, each with the rows that hold each of its forces."""
    order = np.lexsort((schedules.lo, schedules.population))
    groups, faults = defaultdict(list), {}
    for i, rows in enumerate(np.split(order, np.cumsum(np.bincount(schedules.population))[:-1])):
        try:
            sexes = [
                _lay_out(schedules, sex, parents, rows[parents.rows[rows]], factor)
                for (sex, parents), factor in zip(schedules.parents.items(), factors, strict=True)
            ]
        except _Incomplete as fault:
            faults[i] = str(fault)
        else:
            groups[tuple(layout for layout, *_ in sexes)].append((i, [used for _, *both in sexes for used in both]))
    if faults:
        who = describe(schedules.keys, np.isin(np.arange(len(schedules.keys)), list(faults)))
        message = f"There are no results for {who}: {'in the first, ' * (len(faults) > 1)}{faults[min(faults)]}"
        if required and not groups:
            raise InputError(message)
        remark("missing-cells", message, schedules.keys.iloc[list(faults)])
    for layouts, members in groups.items():
        for sex, (start, *_, end) in zip(schedules.parents, (layout.fertility for layout in layouts), strict=True):
            if start > 15 or end < 45:
                who = describe(schedules.keys, np.isin(np.arange(len(schedules.keys)), [i for i, _ in members]))
                remark(
                    "short-ages",
                    f"The fertility of {sex} is given only from age {start:g} to {end:g} in {who}. It is 0 elsewhere.",
                )
    return groups


def _lay_out(
    schedules: Schedules, sex: str, parents: Parents, rows: np.ndarray, factor: float
) -> tuple[_Layout, np.ndarray, np.ndarray]:
    lo, hi, fertility, mortality = schedules.lo, schedules.hi, parents.fertility, parents.mortality

    def edges(force_rows: np.ndarray, start: float, end: float, what: str, remedy: str) -> tuple[float, ...]:
        reached, following = np.append(start, hi[force_rows]), np.append(lo[force_rows], end)
        if len(gaps := np.flatnonzero(following > reached + 1e-8)):
            raise _Incomplete(
                f"the {what} of {sex} is missing from age {reached[gaps[0]]:g} to {following[gaps[0]]:g}. {remedy}"
            )
        return (*lo[force_rows].tolist(), float(hi[force_rows[-1]]))

    fertile = rows[~np.isnan(fertility.rates[rows]) | fertility.unexposed[rows]]
    if not len(fertile):
        raise _Incomplete(f"the fertility of {sex} is missing at all ages. Write 0 where there are no births.")
    start, end = float(lo[fertile[0]]), float(hi[fertile[-1]])
    fertile = fertile[~fertility.unexposed[fertile]]
    ages = edges(fertile, start, end, "fertility", "Give each age its exposure, and write 0 where there are no births.")
    if mortality.holds == "survivors":
        edges(fertile[~np.isnan(mortality.rates[fertile])], start, end, "share of survivors", "Give it with each rate.")
        return _Layout(ages, None, factor), fertile, fertile
    dying = rows[~np.isnan(mortality.rates[rows]) & (lo[rows] < end)]
    lived = edges(dying, 0.0, end, "mortality", "Give it from birth to the end of fertility.")
    if mortality.rates[dying][lo[dying] < 50].max() > 2:
        raise _Incomplete(
            f"the mortality of {sex} is over 2 a year. Divide it, or end its column's name with _per_1000."
        )
    return _Layout(ages, (*lived[:-1], np.inf), factor), fertile, dying


def _measures(
    rates: Sequence[Array], layouts: Sequence[_Layout], sex_ratio: float | None
) -> tuple[dict[str, Array], Array]:
    parents = []
    for layout, fertility, mortality in zip(layouts, rates[::2], rates[1::2], strict=True):
        if layout.mortality is None:
            maternity = NetMaternity.from_groups(np.array(layout.fertility), fertility, mortality)
        else:
            maternity = net_maternity(Piecewise(layout.fertility, fertility), Piecewise(layout.mortality, mortality))
        parents.append(maternity * layout.factor)
    if len(parents) == 1:
        one = one_sex(parents[0])
        return {
            "gross_reproduction_rate": layouts[0].factor * jnp.sum(rates[0] * np.diff(layouts[0].fertility)),
            "net_reproduction_rate": one.net_reproduction_rate,
            "intrinsic_rate": one.rate,
            "mean_age": one.mean_age,
            "generation_length": one.generation_length,
        }, one.status
    two = two_sex(*parents, sex_ratio=sex_ratio, split=True)
    found = {
        "joint_reproduction_rate": two.joint_reproduction_rate,
        "joint_rate": two.rate,
        "implied_sex_ratio": two.implied_sex_ratio,
    }
    for name, one in (("male", two.male), ("female", two.female)):
        if one is not None:
            found |= {f"{name}_net_reproduction_rate": one.net_reproduction_rate, f"{name}_rate": one.rate}
    return found, two.status


def _solve(
    batch: tuple[list[Array], list[Array | None]], layouts: Sequence[_Layout], sex_ratio: float | None, counted: bool
) -> PyTree:
    """One population's results, each under its place and name. Counts are independent and Poisson."""
    rates, variances = batch
    found, status = _measures(rates, layouts, sex_ratio)
    results = {(2 * i, name): value for i, (name, value) in enumerate(found.items())}
    if counted:
        slopes = jax.jacrev(lambda rates: _measures(rates, layouts, sex_ratio)[0])(rates)
        for i, name in enumerate(found):
            variance = sum(jnp.sum(s**2 * v) for s, v in zip(slopes[name], variances, strict=True) if v is not None)
            results[2 * i + 1, f"{name}_se"] = jnp.where(status == Status.CONVERGED, jnp.sqrt(variance), jnp.nan)
    return results, status
