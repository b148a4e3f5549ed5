"""A projection from tables: a population, and counts or rates of births and deaths."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from ...._core.errors import InputError, listing
from ...._core.precision import precision
from ...._core.progress import job
from ...._results.forecast import Forecast
from ...._results.frames import Piece, to_frame
from ...._schedules.outcome import Status
from ...._schedules.projecting.summaries import FLOWS
from ...._tables.formats.reading import Source
from ....forces._force import Force
from ...by_age.assumptions import MEANINGS as OF_LIFE_TABLES
from ..options import Options
from .derivatives import derivatives
from .plan import Plan, Premises
from .scenario import RESULTS
from .trajectories import Outcomes, Request, outcomes

MEANINGS = OF_LIFE_TABLES | {
    Status.UNDEFINED: "the result is not finite",
    Status.NO_DATA: "some ages or years are missing from the rates",
    Status.NOT_IDENTIFIED: "some ages are missing from the rates, or old age has too few deaths",
    Status.UNREACHABLE: "no rates give what the scenario or the target asks for",
    Status.IMPOSSIBLE: "more people are to leave some age than there are, and only those leave. Check the migration",
}
_FIRST = "population", "women", "men", "births", "deaths", "under_15", "from_65", "momentum"
_LATER = "net_migrants", "median_age", "old_age_ratio", "tfr", "e0_women", "e0_men"
_TOTAL = "Total"


@job("Projecting")
def projection_table(
    population: Source,
    fertility: Source | Forecast,
    mortality: Source | Forecast,
    by: str | Sequence[str] | None = None,
    *,
    years: int = 30,
    start: int | None = None,
    migration: Source | Literal["residual"] | None = None,
    sex_ratio: float | Source = 1.05,
    by_age: bool = False,
    dtype: DTypeLike = "float64",
    forecast: bool = False,
    pool: bool = False,
    total: bool = False,
    level: float = 0.95,
    draws: int = 1000,
    seed: int = 0,
    leave_out: Sequence[int] = (),
    keep_odd: bool = False,
    migrant_ages: Force | None = None,
    moves: Source | None = None,
    scenario: Mapping[str, Any] | Source | None = None,
    target: Mapping[str, float] | Source | None = None,
    adjust: Literal["net_migrants", "tfr"] = "net_migrants",
    variance_of: str | None = None,
    derivatives_of: str | Callable[[Any], Any] | None = None,
) -> pd.DataFrame:
    """Each population's size, births, deaths, migrants and age structure in each year, with limits if it is forecast.

    Any table may have a column `sex`, without which it is of women, and a column of years. Rates are taken from the
    year of the base on, and the last go on. A table that lacks a column of `by` serves every population.

    The columns are `year`, `population`, `women`, `men`, `births`, `deaths`, the shares `under_15` and `from_65`, the
    base's `momentum`, `status`, `net_migrants`, `median_age`, `old_age_ratio` (65 and over to 15-64), and the central
    assumptions `tfr`, `e0_women` and `e0_men`. With draws the results are medians, with `NAME_lower` and `NAME_upper`.

    Args:
        population: People by age from 0 on 1 January, in a column `count`. The last group is open.
        fertility: Births and exposure, or rates, by the mother's age. Or a `Forecast`, whose draws are then used.
        mortality: Likewise deaths. They are closed as in `life_table`.
        by: The columns that tell populations apart.
        years: How many to project.
        start: The year of the base. By default, the population's last.
        migration: The net migrants in a year, in a column `count`: by the population's own age groups, or as totals.
            With no column `sex`, they are shared equally between the sexes that are projected. "residual" works them
            out from the population's years.
        sex_ratio: The boys born for each girl, or a table with that column.
        by_age: Whether to give the people instead: a `count` for each `year`, `sex` and `age`.
        dtype: As in `fit`.
        forecast: Whether to forecast fertility, mortality and migration from their years before the base. A table with
            no such past is taken as known, or is drawn within its `rate_lower` and `rate_upper`.
        pool, level, draws, seed, leave_out, keep_odd: As in `forecast_table`.
        total: Whether to add rows for the sum of the populations, labelled "Total". With draws it needs `pool`.
        migrant_ages: The rates by age that spread totals of migrants. By default, a standard `RogersCastro`.
        moves: Those between the populations, by `origin`, `destination` and `age`: a `rate`, `events` and `exposure`,
            or a `count` a year. It adds `moves_in` and `moves_out`.
        scenario: Values of `tfr`, `e0_women`, `e0_men` or `net_migrants`, as in `{"tfr": {2030: 1.5, 2050: 2.1}}`, or a
            table with such columns. They hold from the first year named, on straight lines between those named, and the
            last goes on unless it is None. A number holds in all years.
        target: A result for the last year, as in `{"old_age_ratio": 0.4}`, or a table with one for each population.
        adjust: What is to meet the target, at one level in all years.
        variance_of: A result, for which to add the shares `variance_fertility`, `variance_mortality` and
            `variance_migration`.
        derivatives_of: A result of the last year, or a function of the results by year, such as
            `lambda results: results["births"].sum()`. Their `count` is by year, sex and single age. The table is then
            of each `assumption` by `year`, `sex` and `age`: its `value`, and the `derivative` and `elasticity`.
    """
    options = Options(
        draws=draws, seed=seed, level=level, pool=pool, leave_out=leave_out, keep_odd=keep_odd, by_age=by_age
    )
    _check(forecast=forecast, total=total)
    if derivatives_of is not None and (by_age or total or variance_of is not None or moves is not None):
        raise InputError(
            "`derivatives_of` gives a table of its own. Leave out `by_age`, `total`, `variance_of` and `moves`."
        )
    if variance_of is not None and (by_age or variance_of not in RESULTS):
        raise InputError(f"`variance_of` must be one of {listing(RESULTS, 12)}, and does not go with `by_age`.")
    if not forecast and (options.leave_out or keep_odd):
        raise InputError("`leave_out` and `keep_odd` are for a forecast. Give forecast=True.")
    tables = population, fertility, mortality, migration, migrant_ages, moves
    given = Premises(*tables, sex_ratio, scenario, target, adjust).read()
    with precision(dtype):
        plan = Plan.of(given, by, start, years, options, forecast=forecast, may_migrate=derivatives_of is not None)
        if derivatives_of is not None:
            table = to_frame(plan.base.keys, derivatives(plan, derivatives_of), MEANINGS)
        else:
            table = _projected(plan, total, variance_of)
    table.attrs["method"] = plan.method
    return table


def _check(**switches: object) -> None:
    for name, value in switches.items():
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"`{name}` must be True or False, but is {value!r}.")


def labels_of(keys: pd.DataFrame, plan: Plan, total: bool) -> pd.DataFrame:
    """With a total they are text, as its own is."""
    if not total:
        return keys
    if keys.columns.empty:
        raise InputError("A `total` is of several populations. Give `by`.")
    if plan.is_drawn and not plan.options.pool:
        raise InputError("The limits of a `total` need the shocks that its populations share. Give pool=True.")
    if not (plan.fertility.is_joint and plan.mortality.is_joint):
        raise InputError("A `total` needs joint draws. Give the counts, or a `Forecast` that was made with pool=True.")
    if (keys.astype(str) == _TOTAL).all(axis=1).any():
        raise InputError(f'A population is called "{_TOTAL}" already. Leave it out, so that nobody is counted twice.')
    return pd.concat([keys.astype(str), pd.DataFrame(_TOTAL, pd.Index([0]), keys.columns)], ignore_index=True)


def _projected(plan: Plan, total: bool, variance_of: str | None) -> pd.DataFrame:
    keys, options, moving = labels_of(plan.base.keys, plan, total), plan.options, FLOWS[3:] * (plan.moves is not None)
    if variance_of is not None and not plan.is_drawn:
        raise InputError("Nothing is drawn, so there is no variance. Give forecast=True, and tables with a past.")
    central, drawn = (*_FIRST, *_LATER, *moving), (*RESULTS, *moving)
    if options.by_age:
        central, drawn = (
            ("count", *["migrants_by_age"] * (plan.migration is not None and not plan.is_drawn)),
            ("count",),
        )
    found = outcomes(plan, Request(central, drawn, options.shares[:3], total, variance_of))
    return to_frame(keys, (_piece(plan, some, central, drawn) for some in found), MEANINGS)


def _piece(plan: Plan, found: Outcomes, central: Sequence[str], drawn: Sequence[str]) -> Piece:
    base, rows = plan.base, plan.years + 1
    year = np.nan_to_num(base.years[found.populations % len(base.keys)]).astype(int)[:, None] + np.arange(rows)

    def in_each_year(values: np.ndarray) -> np.ndarray:
        return np.pad(
            values, [(0, 0), (0, rows - values.shape[1])] + [(0, 0)] * (values.ndim - 2), constant_values=np.nan
        )

    values = dict.fromkeys(central, np.full((1, 1), np.nan)) | found.central
    values |= {name: quantiles[0] for name, quantiles in found.quantiles.items()}
    later = {name: values[name] for name in central if name not in (*_FIRST, "count")}
    for name in drawn if found.quantiles else ():
        later |= {f"{name}_lower": found.quantiles[name][1], f"{name}_upper": found.quantiles[name][2]}
    with np.errstate(invalid="ignore"):
        later |= {f"variance_{name}": part / sum(found.variances.values()) for name, part in found.variances.items()}
    later = {name.replace("migrants_by_age", "net_migrants"): in_each_year(some) for name, some in later.items()}
    later |= {"level": plan.options.level} if found.quantiles else {}
    later = {name: some for name, some in later.items() if name not in base.keys.columns}
    if not plan.options.by_age:
        first = {name: in_each_year(values[name]) for name in _FIRST}
        return Piece(found.populations, {"year": year} | first | {"status": found.status} | later)
    ages, open_ages = np.arange(float(base.followed)), np.append(base.open_ages, base.open_ages.min())
    open_ages = open_ages[found.populations, None, None, None]
    labels = {"year": year[..., None, None], "sex": np.array(base.sexes, object)[:, None], "age": ages}
    labels["age_width"] = np.where(ages == open_ages, np.inf, 1)
    columns = labels | {"count": values["count"], "status": found.status[..., None, None]} | later
    return Piece(found.populations, columns, ages <= open_ages)
