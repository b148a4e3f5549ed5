"""A projection from tables: a population, and counts or rates of births and deaths."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from .. import models
from .._core.errors import InputError, listing, recording_remarks, remark, remarks_once, say
from .._core.precision import precision
from .._data.base import as_table
from .._data.populations import split
from .._data.schedules import long_table
from .._results import statuses
from .._tables.columns import numbers, refuse_rows, spelling
from .._tables.counts.age_labels import parse_ages
from .._tables.counts.roles import among, plain
from .._tables.counts.sexes import FEMALE, MALE, sex_column, sex_named
from .._tables.counts.years import has_years, year_bands, year_column
from .._tables.formats.reading import Source
from ..forces._force import Force
from ..forces._general import Piecewise
from ..forces._surfaces import PiecewiseSurface
from ..projection import Projection, momentum, project
from .life_table.job import life_table
from .splitting import split_ages

Columns = dict[str, np.ndarray]

_CHILDHOOD, _OLD_AGE = 15, 65


@remarks_once()
def projection_table(
    population: Source,
    fertility: Source,
    mortality: Source,
    by: str | Sequence[str] | None = None,
    *,
    years: int = 30,
    start: int | None = None,
    migration: Source | None = None,
    sex_ratio: float = 1.05,
    by_age: bool = False,
    dtype: DTypeLike = "float64",
) -> pd.DataFrame:
    """Each population's size, births, deaths and age structure in each year, and the momentum of its base.

    Any table may have a column `sex`, without which it is of women, and a column of years. Rates are taken from the
    year of the base on, and the last go on. A table that lacks a column of `by` serves every population.

    Args:
        population: People by age from 0, in a column `count`. The last group is open.
        fertility: Births and exposure, or rates, by the mother's age.
        mortality: Deaths and exposure, or rates. They are closed as in `life_table`.
        by: The columns that tell populations apart.
        years: How many to project.
        start: The year of the base. By default, the population's last.
        migration: The net migrants in a year, in a column `count`, by the population's own age groups.
        sex_ratio: The boys born for each girl.
        by_age: Whether to give the people instead: a `count` for each `year`, `sex` and `age`.
        dtype: As in `fit`.
    """
    if not isinstance(years, int | np.integer) or years < 1:
        raise InputError(f"`years` must be a whole number above 0, but is {years!r}.")
    people = as_table(population)
    people = people.drop(columns=among(people, ["age"])).assign(age=numbers(people, "age", " of the population"))
    given = {"fertility": as_table(fertility), "mortality": as_table(mortality)}
    given |= {} if migration is None else {"migration": _with_first_ages(as_table(migration))}
    keys, (rows,) = split([people], spelling(people, by, "by"))
    pieces = []
    with precision(dtype), recording_remarks(silently=True) as remarks:
        for i in range(len(keys)):
            tables = {name: _of_population(table, keys.iloc[i], name) for name, table in given.items()}
            result, pull = _projected(people.loc[rows.population == i], tables, years, start, sex_ratio, dtype)
            columns = _by_age(result) if by_age else _summary(result, pull)
            pieces.append((np.full(len(columns["year"]), i), columns))
    say(*remarks)
    return long_table(keys, pieces)


def _with_first_ages(migration: pd.DataFrame) -> pd.DataFrame:
    """`read_counts` would refuse the negative counts, so labels such as 20-24 are read here."""
    if not (names := among(migration, ["age"])):
        raise InputError("`migration` has no column `age`. Share out the migrants among the population's age groups.")
    _, ages, _ = parse_ages(migration, names[0], np.zeros(len(migration)))
    refuse_rows(migration, np.isnan(ages), names[0], "Give each row an age group, and leave out totals.")
    return migration.drop(columns=names).assign(age=ages)


def _of_population(table: pd.DataFrame, labels: pd.Series, name: str) -> pd.DataFrame:
    for column, label in labels.items():
        for own in among(table, [str(column)]):
            table = table.loc[table[own].astype(str) == str(label)].drop(columns=own)
    if table.empty:
        raise InputError(f"`{name}` has no rows for {listing(labels)}. Add them, or leave that population out.")
    return table


def _of_sex(table: pd.DataFrame, sex: str) -> pd.DataFrame:
    if (name := sex_column(table)) is None:
        return table if sex == (sex_named(table.attrs.get("sex")) or FEMALE) else table.iloc[:0]
    sexes = table[name].astype(object).map(sex_named)
    is_total = table[name].astype(str).map(plain).eq("total") & (sexes.nunique() == 2)
    refuse_rows(table, sexes.isna() & ~is_total, name, "It must be female or male. Rename it, with `labels`.")
    return table.loc[sexes == sex].drop(columns=name)


def _from_year(table: pd.DataFrame, start: float | None, years: int, name: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows that the projection meets, with a column `period` of their places among some edges of time."""
    if table.empty or not has_years(table):
        return table.assign(period=0), np.array([-np.inf, np.inf])
    first, last = year_bands(table)
    if start is None or start < first.min():
        raise InputError(f"`{name}` begins in {first.min():g}, so the base must be of then or later. Give its `start`.")
    used = (first >= first[first <= start].max()) & (first < start + years)
    if last[used].max() < start + years or not np.isin(first[used & (first > start)], last[used]).all():
        remark("rates-go-on", f"In the years that `{name}` lacks, its latest figures are taken to go on.")
    starts, period = np.unique(first[used], return_inverse=True)
    table = table.loc[used].drop(columns=[year_column(table), *among(table, ["year_width"])])
    return table.assign(period=period), np.r_[-np.inf, starts[1:], np.inf]


def _one_each(table: pd.DataFrame, names: list[str], what: str) -> None:
    if table.empty:
        raise InputError(f"There are no rows for {what}. Add them, with a column `sex` if there are men.")
    if table.duplicated(names).any():
        raise InputError(f"There are several rows for one age in {what}. Add to `by`, or choose with `select`.")


def _force(rates: pd.DataFrame, edges: np.ndarray, what: str, *, is_open: bool) -> Force:
    grid = rates.pivot(index="age", columns="period", values="rate")
    values = grid.ffill().to_numpy() if is_open else grid.to_numpy()
    ages = np.append(grid.index, np.inf if is_open else grid.index[-1] + 1)
    if np.isnan(values).any() or np.any(np.diff(ages)[:-1] > 1) or (is_open and ages[0] != 0):
        raise InputError(f"Some ages are missing from {what}. Add them, or use wider groups.")
    return Piecewise(ages, values[:, 0]) if len(edges) == 2 else PiecewiseSurface(ages, edges, values)


def _mortality(table: pd.DataFrame, sex: str, start: float | None, years: int, dtype: DTypeLike) -> Force:
    """Level within each year of age, with the survivors of the life table."""
    what = f"the {sex} mortality"
    table, edges = _from_year(_of_sex(table, sex), start, years, "mortality")
    _one_each(table, ["period", "age"], what)
    with recording_remarks(silently=True) as remarks:
        own = life_table(table, "period", sex=sex, age_groups="single", dtype=dtype)
    say(*(one for one in remarks if one.code != "no-errors"))
    closed = -np.log1p(-own["qx"].where(own["age_width"] < np.inf)) / own["age_width"]
    if np.isnan(own["ex"].to_numpy()).any():
        raise InputError(f"Some ages are missing from {what}. Add them, up to an open group.")
    return _force(own.assign(rate=np.where(np.isnan(closed), own["mx"], closed)), edges, what, is_open=True)


def _fertility(table: pd.DataFrame, start: float | None, years: int) -> Force:
    if len(_of_sex(table, MALE)):
        raise InputError("`fertility` has two sexes. Keep the mothers' rows, or add up boys and girls with `sum_over`.")
    table, edges = _from_year(_of_sex(table, FEMALE), start, years, "fertility")
    _one_each(table, ["period", "age"], "the fertility")
    own = split_ages(table, "period", weighting="uniform")
    if (ages := own["age"].to_numpy()).min() >= 20 or ages.max() < 44:
        remark(
            "short-ages", f"`fertility` is for ages {ages.min():g} to {ages.max():g}, and is taken as zero at others."
        )
    return _force(
        own if "rate" in own else own.assign(rate=own["events"] / own["exposure"]),
        edges,
        "the fertility",
        is_open=False,
    )


def _migrants(
    table: pd.DataFrame | None, sex: str, ages: np.ndarray, start: float | None, years: int
) -> np.ndarray | None:
    if table is None or (table := _of_sex(table, sex)).empty:
        return None
    table, edges = _from_year(table, start, years, "migration")
    _one_each(table, ["period", "age"], f"the {sex} migration")
    table = table.assign(count=numbers(table, "count", " of net migrants"))
    if set(table["age"]) != set(ages) or len(table) != len(ages) * (len(edges) - 1):
        raise InputError(
            f"`migration` must have each of the population's age groups, from {listing(f'{age:g}' for age in ages)}, "
            "in every year. Give 0 for none."
        )
    grid = table.pivot(index="period", columns="age", values="count").to_numpy()
    return grid[np.searchsorted(edges, (start or 0) + np.arange(years), "right") - 1]


def _projected(
    people: pd.DataFrame,
    tables: dict[str, pd.DataFrame],
    years: int,
    start: float | None,
    sex_ratio: float,
    dtype: DTypeLike,
) -> tuple[Projection, float]:
    if has_years(people):
        dates = year_bands(people)[0]
        start = dates.max() if start is None else start
        if (people := people.loc[dates == start]).empty:
            raise InputError(f"The population has no year {start:g}. Give `start` one of {listing(np.unique(dates))}.")
    women, men = (_of_sex(people, sex).sort_values("age") for sex in (FEMALE, MALE))
    _one_each(women, ["age"], "the women of the population")
    if sex_column(people) is None and "sex" not in people.attrs:
        remark("sex-unknown", "The population is taken to be of women alone. For both sexes, give it a column `sex`.")
    ages, base = numbers(women, "age"), numbers(women, "count", " of people", least=0)
    if "age_width" in women.columns and np.any(np.diff(ages) != women["age_width"].to_numpy()[:-1]):
        raise InputError("The population lacks some ages. Give every group from birth on, with 0 for nobody.")
    if ages[-1] < _OLD_AGE:
        remark(
            "open-group", f"The population's last group, from age {ages[-1]:g}, is taken to hold all older people too."
        )
    if len(men) and "migration" in tables and sex_column(tables["migration"]) is None:
        remark("migrants-sex", "`migration` has no column `sex`, so all the migrants are taken to be women.")
    model = models.age(
        _fertility(tables["fertility"], start, years),
        _mortality(tables["mortality"], FEMALE, start, years, dtype),
        parities=1,
    )
    options: dict[str, Any] = {"migration": _migrants(tables.get("migration"), FEMALE, ages, start, years)}
    if len(men):
        if not np.array_equal(men["age"], ages):
            raise InputError("The population's men and women have different ages. Give both the same groups.")
        options |= {
            "men": numbers(men, "count", least=0),
            "male_model": _mortality(tables["mortality"], MALE, start, years, dtype),
        }
        options["male_migration"] = _migrants(tables.get("migration"), MALE, ages, start, years)
    result = project(model, base, years, start=start, ages=ages, sex_ratio=sex_ratio, **options)
    return jax.tree.map(np.asarray, result), float(momentum(model, base, start=start, ages=ages))


def _summary(result: Projection, pull: float) -> Columns:
    people = result.women + (0 if result.men is None else result.men)
    columns: dict[str, Any] = {
        "year": result.years.astype(int),
        "population": result.total,
        "women": result.women.sum(1),
    }
    columns["men"] = np.full(len(people), np.nan) if result.men is None else result.men.sum(1)
    columns |= {name: np.append(getattr(result, name), np.nan) for name in ("births", "deaths")}
    known = np.where(people.shape[1] > np.array([_CHILDHOOD, _OLD_AGE]), 1, np.nan)
    columns["under_15"] = known[0] * people[:, :_CHILDHOOD].sum(1) / result.total
    columns["from_65"] = known[1] * people[:, _OLD_AGE:].sum(1) / result.total
    columns["momentum"] = np.where(np.arange(len(people)) == 0, pull, np.nan)
    return columns | {"status": np.full(len(people), statuses.CONVERGED, object)}


def _by_age(result: Projection) -> Columns:
    people = np.stack([own for own in (result.women, result.men) if own is not None], axis=1)
    year, sex, age = np.indices(people.shape).reshape(3, -1)
    columns = {
        "year": np.asarray(result.years, int)[year],
        "sex": np.array([FEMALE, MALE], object)[sex],
        "age": 1.0 * age,
    }
    columns |= {"age_width": np.where(age == age.max(), np.inf, 1), "count": people.ravel()}
    return columns | {"status": np.full(people.size, statuses.CONVERGED, object)}
