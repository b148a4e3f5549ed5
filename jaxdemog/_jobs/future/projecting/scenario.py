"""What a user sets in a projection: the assumptions of some years, or a target for a result."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...._core.errors import InputError, listing
from ...._data.base import as_table
from ...._data.serving import owners
from ...._data.stocks import Base
from ...._schedules.projecting.kernels import Aim
from ...._schedules.projecting.scenarios import RANGES, Scenario
from ...._schedules.projecting.summaries import FLOWS, STOCKS
from ...._tables.columns import factorise, numeric_column, refuse_rows
from ...._tables.counts.roles import YEARS, among
from ...._tables.counts.years import has_years, year_bands
from ...._tables.formats.reading import Source

Settings = Mapping[str, Any] | Source

RESULTS = *STOCKS, *FLOWS[:3]


def scenario_of(given: Settings, base: Base, years: int) -> Scenario:
    tables = _by_name(given, "scenario", [name for name in RANGES if name != "e0_men" or len(base.sexes) > 1], base)
    values = {name: np.full((len(base.keys), years), np.nan) for name in RANGES}
    values |= {name: _in_each_year(table, name, base, years, "scenario") for name, table in tables.items()}
    e0 = np.stack([values["e0_women"], values["e0_men"]][: len(base.sexes)], axis=2)
    return Scenario(values["tfr"], e0, values["net_migrants"])


def target_of(given: Settings, adjust: str, base: Base) -> tuple[Aim, Float[np.ndarray, " populations"]]:
    if adjust not in ("tfr", "net_migrants"):
        raise InputError(f'`adjust` must be "tfr" or "net_migrants", but is {adjust!r}.')
    (name, table), *others = _by_name(given, "target", RESULTS, base).items()
    if others or has_years(table):
        raise InputError("`target` must have one figure, which is that of the last year. Choose the year with `years`.")
    return Aim(name, adjust), _in_each_year(table, name, base, 1, "target")[:, 0]


def _by_name(given: Settings, argument: str, names: Sequence[str], base: Base) -> dict[str, pd.DataFrame]:
    """A table for each thing that is set, with its column."""
    if isinstance(given, Mapping):
        tables = {name: _as_table(name, figures, argument) for name, figures in given.items()}
    else:
        table = as_table(given)
        labels = among(table, [*map(str, base.keys.columns), *YEARS, "year_width"])
        names_given = [name for name in table.columns if name not in labels]
        tables = {str(name).lower(): table.loc[table[name].notna()] for name in names_given}
    unknown = [name for name in tables if name not in names]
    if unknown or not tables:
        raise InputError(f"`{argument}` sets {listing(unknown) or 'nothing'}, but can set only {listing(names, 12)}.")
    return tables


def _as_table(name: str, figures: object, argument: str) -> pd.DataFrame:
    figures = figures.to_dict() if isinstance(figures, pd.Series) else figures
    listed = (
        [*figures, *(value for value in figures.values() if value is not None)]
        if isinstance(figures, Mapping)
        else [figures]
    )
    if not listed or not all(isinstance(value, Real) and np.isfinite(float(value)) for value in listed):
        raise InputError(
            f"In `{argument}`, {name} must be a number, or numbers by year such as {{2030: 1.8, 2050: 2.1}}, "
            f"but is {figures!r}."
        )
    return pd.DataFrame(
        {"year": list(figures), name: np.array(list(figures.values()), float)}
        if isinstance(figures, Mapping)
        else {name: listed}
    )


def _in_each_year(table: pd.DataFrame, name: str, base: Base, years: int, argument: str) -> np.ndarray:
    """On straight lines between the years that are given, and NaN before them. The last goes on."""
    values, (least, most) = numeric_column(table, name), RANGES.get(name, (-np.inf, np.inf))
    if len(bad := values[(values < least) | (values > most) | np.isinf(values)]):
        raise InputError(f"In `{argument}`, {name} must be from {least:g} to {most:g}, but is {bad[0]:g}.")
    result, dates = np.full((len(base.keys), years), np.nan), np.nan_to_num(base.dates(np.arange(years)))
    if table.empty:
        return result
    labels, rows, owner = owners(table, base.keys, None)
    if len(labels.columns):
        refuse_rows(table, ~np.isin(rows.population, owner), labels.columns[0], "No population has that label.")
    first, last = year_bands(table) if has_years(table) else (np.full(len(table), -1e9), np.full(len(table), 1e9))
    if len(factorise([rows.population, first], len(table))[1]) < len(table):
        raise InputError(f"`{argument}` has several figures of {name} for one population and year. Keep one.")
    for population in range(rows.populations):
        chosen = np.flatnonzero(rows.population == population)
        chosen = chosen[np.argsort(first[chosen])]
        points = np.stack([first[chosen], last[chosen] - 1], axis=1).ravel(), np.repeat(values[chosen], 2)
        result[owner == population] = np.interp(dates[owner == population], *points, left=np.nan)
    if np.isnan(result).all():
        raise InputError(
            f"`{argument}` sets {name} in no year of the projection, whose rates are those of {dates.min():g} to "
            f"{dates.max():g}. Give such years, or the base's `start`."
        )
    return result
