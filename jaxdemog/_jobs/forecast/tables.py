"""Forecasts of life expectancy or total fertility, straight from counts, and how such forecasts have done."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from ..._core.errors import InputError, recording_remarks, remark, remarks_once, say
from ..._data.counts import Counts
from ..._data.periods import History, histories_of
from ..._data.populations import describe
from ..._data.schedules import long_table
from ..._inference.trends import errors_of_sums, trend
from ..._inference.walks import FEWEST_YEARS
from ..._results import statuses
from ..._results.intervals import critical_value
from ..._tables.columns import as_names
from ..._tables.counts.sexes import SHARE_MALE, sex_column, sex_named
from ..._tables.formats.reading import Source
from ...forces._force import Force
from ...forces._surfaces import LeeCarter
from ...measures._tabulated import first_expectancy
from ..cohorts import by_single_age, limits
from ..fit import fit
from ..life_table.closing import FEW_LEFT
from ..life_table.job import life_table
from .drawing import forecast

Columns = dict[str, np.ndarray]

_OLD = 65.0  # a table that goes beyond this age is of deaths
_OLDEST, _DEATHS_A_YEAR = 100.0, 20.0  # the open group begins by this age, and holds at least so many deaths


@dataclasses.dataclass(frozen=True)
class _Settings:
    horizon: int
    base_years: int
    law: type[Force]
    draws: int
    seed: int
    level: float
    dtype: DTypeLike
    counted: bool


@remarks_once()
def forecast_table(
    counts: Source,
    by: str | Sequence[str] | None = None,
    *,
    horizon: int = 30,
    jump_off: int | None = None,
    base_years: int = 50,
    law: type[Force] | None = None,
    sex: str | None = None,
    draws: int = 1000,
    seed: int = 0,
    level: float = 0.95,
    dtype: DTypeLike = "float64",
) -> pd.DataFrame:
    """Life expectancy at the table's first age, or total fertility, for each past year and with a forecast.

    A table from birth, or to beyond 65, is of deaths, and is forecast by `forecast`. Births are forecast as in
    `complete_cohorts`. The columns are those in `by`, `quantity`, `year`, what was `observed`, the forecast's median
    `value`, its prediction limits `lower` and `upper`, those of its middle half `lower_50` and `upper_50`, and
    `status`.

    Args:
        counts: Events and exposure, or rates, by age and single calendar year.
        by: The columns that tell populations apart. A column `sex` always does.
        horizon: The number of years to forecast.
        jump_off: The last year to use, if not each population's own last.
        base_years: How many years, up to the jump-off, a law of mortality is fitted to.
        law: That law: `LeeCarter` by default.
        sex: As in `life_table`.
        draws, seed: As in `forecast`.
        level: The coverage of `lower` and `upper`.
        dtype: As in `fit`.
    """
    critical_value(level)
    for name, value, least in (("horizon", horizon, 1), ("base_years", base_years, FEWEST_YEARS)):
        if not isinstance(value, int | np.integer) or not least <= value <= 1000:
            raise InputError(f"`{name}` must be a number of years from {least} to 1,000, but is {value!r}.")
    data = Counts(counts)
    keys, histories = histories_of(data, list(dict.fromkeys([*as_names(by), *as_names(sex_column(data.table))])))
    settings = _Settings(horizon, base_years, law or LeeCarter, draws, seed, level, dtype, not data._rates_alone)
    of_deaths = any(own.schedules.edges[-1] > _OLD or own.schedules.edges[0] == 0 for own in histories)
    if not of_deaths and any(own.schedules.edges[0] >= 20 or own.schedules.edges[-1] < 45 for own in histories):
        remark("short-ages", "The ages do not run from under 20 to 45. Total fertility is over those given.")
    if law is not None and not of_deaths:
        raise InputError(
            "`law` is for deaths, and this table ends by age 65. Leave it out, or fit it and use `forecast`."
        )
    name, pieces, short = sex_column(keys), [], np.zeros(len(keys), bool)
    for i, history in enumerate(histories):
        own_sex = sex_named(keys[name].iloc[i] if name else sex or data.table.attrs.get("sex"))
        past = history if jump_off is None else history.until(jump_off)
        short[i] = len(past.years) < FEWEST_YEARS or (jump_off is not None and past.years[-1] != jump_off)
        if of_deaths:
            quantity, observed = f"e{history.schedules.edges[0]:g}", _life_expectancies(history, own_sex, settings)
        else:
            _, rates, _ = by_single_age(history, settings.counted)
            quantity, observed = "tfr", rates.sum(1)[history.years - history.years[0]]
        ahead = None if short[i] else _of_deaths(past, own_sex, settings) if of_deaths else _of_births(past, settings)
        columns = _rows(history, observed, jump_off or history.years[-1], ahead, horizon)
        pieces.append(
            (np.full(len(columns["year"]), i), {"quantity": np.full(len(columns["year"]), quantity)} | columns)
        )
    if short.any():
        remark(
            "too-few-years",
            f"There is no forecast for {describe(keys, short)}, which needs {FEWEST_YEARS} years up to the jump-off.",
            keys.loc[short],
        )
    return long_table(keys, pieces)


def _rows(history: History, observed: np.ndarray, last: int, ahead: Columns | None, horizon: int) -> Columns:
    future = last + np.arange(1, horizon + 1)
    years = np.union1d(history.years, future)
    columns = {
        name: np.full(len(years), np.nan) for name in ("observed", "value", "lower", "upper", "lower_50", "upper_50")
    }
    columns["observed"][np.searchsorted(years, history.years)] = observed
    columns["status"] = statuses.first_that_holds({statuses.NO_DATA: np.isnan(columns["observed"])})
    for name, values in (ahead or {"status": statuses.NO_DATA}).items():
        columns[name][np.searchsorted(years, future)] = values
    return {"year": years} | columns


def _of_births(past: History, settings: _Settings) -> Columns:
    ages, rates, exposure = by_single_age(past, settings.counted)
    own = trend(rates, exposure, settings.horizon)
    totals = own.rates.sum(1)
    errors = errors_of_sums(own, own.of_total, np.eye(settings.horizon)[:, :, None] * np.ones(len(ages)))
    (lower, upper), (lower_50, upper_50) = (
        limits(totals, errors, own.of_total.freedom, level) for level in (settings.level, 0.5)
    )
    status = statuses.first_that_holds({statuses.NOT_IDENTIFIED: np.isnan(totals)})
    return {
        "value": totals,
        "lower": lower,
        "upper": upper,
        "lower_50": lower_50,
        "upper_50": upper_50,
        "status": status,
    }


def _life_expectancies(history: History, sex: str | None, settings: _Settings) -> np.ndarray:
    own = history.schedules
    counts = own.to_counts(own.own).loc[own.own.ravel()]
    if not settings.counted:
        counts = counts.assign(rate=counts["events"] / counts["exposure"]).drop(columns=["events", "exposure"]).dropna()
    with recording_remarks(silently=True):
        table = life_table(
            counts if own.open.any() else counts.drop(columns="age_open"),
            "population",
            sex=sex or "both",
            dtype=settings.dtype,
        )
    first = table.loc[table["age"] == own.edges[0]].set_index("population")["ex"]
    return first.reindex(range(len(own))).to_numpy()


def _of_deaths(past: History, sex: str | None, settings: _Settings) -> Columns:
    """The oldest ages are too thin for parameters of their own, so they become one open group."""
    recent = past.years > past.years[-1] - settings.base_years
    own, years = past.schedules[recent].trimmed(), past.years[recent]
    if not own.open.any() and own.edges[-1] < _OLDEST:
        raise InputError(
            f"Life expectancy needs all the old ages, but the table ends at {own.edges[-1]:g}. Give an open group."
        )
    # An age that a year lacks is unknown, unless it is within that year's open group, or so old that nobody is left.
    lacking = (
        (own.exposure == 0) & (own.edges[:-1] < FEW_LEFT) & ~(own.open[:, None] & (own.groups > own.last[:, None]))
    )
    lacking_above = np.logical_or.accumulate(lacking[:, ::-1], axis=1)[:, ::-1]
    deaths_above = np.where(lacking_above, np.inf, np.cumsum(own.events[:, ::-1], axis=1)[:, ::-1]).min(0)
    top = max(np.sum((deaths_above >= _DEATHS_A_YEAR) & (own.edges[:-1] <= _OLDEST)) - 1, np.sum(own.edges < _OLD))
    top = min(top, own.last[own.open].min(initial=own.groups[-1]))
    events, exposure = own.events, own.exposure
    if not settings.counted:  # rates are weighed by their own survivors
        hazards = np.nan_to_num(own.rates) * np.diff(own.edges)
        events, exposure = (
            grid * np.diff(own.edges) * np.exp(hazards / 2 - np.cumsum(hazards, axis=1)) for grid in (events, exposure)
        )
    events, exposure = (np.add.reduceat(grid, np.arange(top + 1), axis=1) for grid in (events, exposure))
    events[lacking_above[:, top], top] = exposure[lacking_above[:, top], top] = 0
    edges = own.edges[: top + 2]
    columns = {"year": np.repeat(years, top + 1), "age": np.tile(edges[:-1], len(years))}
    counts = pd.DataFrame(
        columns
        | {"age_width": np.tile(np.diff(edges), len(years)), "events": events.ravel(), "exposure": exposure.ravel()}
    )

    clocks: Any = {"age": (edges[:-1] + edges[1:]) / 2, "year": years[-1] + 1.5 + np.arange(settings.horizon)[:, None]}

    def expectancies(force: Force) -> jax.Array:
        rates = force._rate(clocks)
        return jax.vmap(lambda m: first_expectancy(m, jnp.asarray(edges), SHARE_MALE[sex]))(rates)

    with recording_remarks(silently=True):
        fitted = fit(settings.law, counts, dtype=settings.dtype)
        future = forecast(
            fitted, years[-1] + settings.horizon, draws=settings.draws, seed=settings.seed, jump_off=counts
        )
        wide, middle = (future.predict(expectancies, level=level) for level in (settings.level, 0.5))
    if (status := wide["status"].iloc[0]) != statuses.CONVERGED:
        remark("statuses", f"A fit's status is {status}, as when some age has next to no deaths. Try wider age groups.")
    columns = {name: wide[name].to_numpy() for name in ("value", "lower", "upper", "status")}
    return columns | {f"{name}_50": middle[name].to_numpy() for name in ("lower", "upper")}


@remarks_once()
def backtest(
    counts: Source, jump_offs: Sequence[int], by: str | Sequence[str] | None = None, **options: Any
) -> pd.DataFrame:
    """How `forecast_table` would have done from each of `jump_offs`, with its `options`, against what happened.

    There is a row for each population and number of years `ahead`, with the number of `forecasts`, their mean `error`
    (forecast less observed), their mean `absolute_error`, the `coverage` of their intervals, and a `status`.
    """
    if isinstance(jump_offs, str) or np.ndim(jump_offs) != 1 or not len(jump_offs):
        raise InputError(f"`jump_offs` must be a list of years, but is {jump_offs!r}.")
    with recording_remarks(silently=True) as remarks:
        tables = [forecast_table(counts, by, jump_off=int(year), **options) for year in jump_offs]
    say(*remarks)
    rows = pd.concat(own.assign(ahead=own["year"] - year) for own, year in zip(tables, jump_offs, strict=True))
    if (rows := rows.dropna(subset=["observed", "value"])).empty:
        raise InputError("No forecast from these `jump_offs` meets an observed year. Choose years within the table's.")
    error, covered = rows["value"] - rows["observed"], rows["observed"].between(rows["lower"], rows["upper"])
    labels = list(rows.columns[: list(rows.columns).index("year")])
    groups = rows.assign(error=error, size=abs(error), covered=covered).groupby([*labels, "ahead"], observed=True)
    table = groups.agg(
        forecasts=("error", "size"),
        error=("error", "mean"),
        absolute_error=("size", "mean"),
        coverage=("covered", "mean"),
    )
    worst = groups["status"].agg(lambda own: min(own, key=statuses.WORST_FIRST.index))
    return table.assign(status=worst).reset_index()
