"""The people that a projection starts from, its migrants, and which rows of a table serve each of its years."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._core.errors import InputError, listing, remark
from .._tables.columns import factorise, numbers, refuse_rows, spelling
from .._tables.counts.age_labels import parse_ages
from .._tables.counts.roles import among, plain
from .._tables.counts.sexes import FEMALE, MALE, sex_column, sex_named
from .._tables.counts.years import has_years, year_bands, year_column
from .meanings import check_years
from .populations import describe, split

_OLD_AGE = 65


class Base(NamedTuple):
    keys: pd.DataFrame
    years: Float[np.ndarray, " populations"]  # NaN if the base has no date
    ages: Float[np.ndarray, " ages"]  # at which any population's groups begin
    has: Bool[np.ndarray, "populations ages"]
    people: Float[np.ndarray, "populations sexes ages"]  # women first

    def alike(self) -> Iterator[tuple[np.ndarray, Bool[np.ndarray, " ages"]]]:
        """The populations that have the same age groups, and those groups."""
        layout, examples = factorise(list(np.packbits(self.has, axis=1).T), len(self.has))
        for number, example in enumerate(examples):
            yield np.flatnonzero(layout == number), self.has[example]


class Served(NamedTuple):
    """The rows of a table that a projection meets. Each population and period in them is a schedule."""

    table: pd.DataFrame
    by: list[str]  # the columns that tell the schedules apart, and put them in order
    schedule: Int[np.ndarray, "populations years"]


def of_sex(table: pd.DataFrame, sex: str) -> pd.DataFrame:
    """A table that names no sex is of women."""
    if (name := sex_column(table)) is None:
        return table if sex == (sex_named(table.attrs.get("sex")) or FEMALE) else table.iloc[:0]
    codes, labels = pd.factorize(table[name], use_na_sentinel=False)
    sexes = np.array([sex_named(label) for label in labels])
    is_total = np.array([plain(str(label)) == "total" for label in labels]) & ({FEMALE, MALE} <= set(sexes))
    refuse_rows(
        table, (pd.isna(sexes) & ~is_total)[codes], name, "It must be female or male. Rename it, with `labels`."
    )
    return table.loc[(sexes == sex)[codes]].drop(columns=name)


def _names_no_sex(table: pd.DataFrame) -> bool:
    return sex_column(table) is None and "sex" not in table.attrs


def one_each(table: pd.DataFrame, names: Sequence[str], what: str) -> None:
    if table.empty:
        raise InputError(f"There are no rows for {what}. Add them, with a column `sex` if there are men.")
    if len(factorise([table[name] for name in spelling(table, names, "by")], len(table))[1]) < len(table):
        raise InputError(f"There are several rows for one age in {what}. Add to `by`, or choose with `select`.")


def base_of(table: pd.DataFrame, by: str | Sequence[str] | None, start: float | None) -> Base:
    if start is not None and not (isinstance(start, int | float | np.number) and abs(start) < 1e4):
        raise InputError(f"`start` must be a calendar year, as a number, but is {start!r}.")
    table = table.drop(columns=among(table, ["age"])).assign(age=numbers(table, "age", " of the population"))
    keys, (rows,) = split([table], spelling(table, by, "by"))
    table, years = table.assign(_population=rows.population), np.full(len(keys), start, float)
    if has_years(table):
        check_years(table, dates := year_bands(table)[0])
        years = rows.pad(dates).max(1) if start is None else years
        if (rows.totals(at_start := dates == years[rows.population]) == 0).any():
            raise InputError(f"The population has no year {start:g}. Give `start` one of {listing(np.unique(dates))}.")
        table = table.loc[at_start]
    if _names_no_sex(table):
        remark("sex-unknown", "The population is taken to be of women alone. For both sexes, give it a column `sex`.")

    women, men, ages = of_sex(table, FEMALE), of_sex(table, MALE), np.unique(table["age"])
    has, people = np.zeros((2, len(keys), len(ages)), bool), np.zeros((2, len(keys), len(ages)))
    for place, (who, some) in enumerate({"women": women, "men": men}.items()):
        if place == 0 or len(some):
            one_each(some, ["_population", "age"], f"the {who} of the population")
            cells = place, some["_population"].to_numpy(), np.searchsorted(ages, some["age"].to_numpy())
            has[cells], people[cells] = True, numbers(some, "count", " of people", least=0)
            if (lacking := ~has[place].any(1)).any():
                raise InputError(f"There are no {who} in {describe(keys, lacking)}. Add them, or project these apart.")
    if len(men) and np.any(has[0] != has[1]):
        raise InputError("The population's men and women have different ages. Give both the same groups.")
    _check_ages(women, ages, has[0])
    return Base(keys, years, ages, has[0], people[: 1 + bool(len(men))].swapaxes(0, 1))


def _check_ages(women: pd.DataFrame, ages: np.ndarray, has: Bool[np.ndarray, "populations ages"]) -> None:
    if "age_width" in women.columns:
        women = women.sort_values(["_population", "age"])
        followed = np.diff(women["_population"].to_numpy()) == 0
        if np.any(followed & (np.diff(women["age"].to_numpy()) != women["age_width"].to_numpy()[:-1])):
            raise InputError("The population lacks some ages. Give every group from birth on, with 0 for nobody.")
    if (last := np.max(has * ages, axis=1).min()) < _OLD_AGE:
        remark("open-group", f"The population's last group, from age {last:g}, is taken to hold all older people too.")


def serving(table: pd.DataFrame, base: Base, years: int, name: str) -> Served:
    """A table that lacks a column of labels serves all alike. A year that it lacks is served by the latest before."""
    shared = {label: found[0] for label in base.keys.columns if (found := among(table, [str(label)]))}
    labels, (rows,) = split([table], list(shared.values()))
    wanted = base.keys.loc[:, list(shared)].set_axis(labels.columns, axis=1)
    _, (offered, asked) = split([labels.astype(str), wanted.astype(str)], list(labels.columns))
    owner = pd.Index(offered.population).get_indexer(pd.Index(asked.population))
    if (owner < 0).any():
        lacking = listing(base.keys.iloc[np.argmin(owner)])
        raise InputError(f"`{name}` has no rows for {lacking}. Add them, or leave that population out.")
    if not has_years(table):
        used, schedule = np.unique(owner, return_inverse=True)
        table = table if len(used) == len(labels) else table.loc[np.isin(rows.population, used)]
        return Served(table, list(labels.columns), np.repeat(schedule[:, None], years, axis=1))

    first, last = year_bands(table)
    check_years(table, first)
    series, examples = factorise([rows.population, first], len(table))
    dates, whose = base.years[:, None] + np.arange(years), rows.population[examples]
    place = np.searchsorted(whose + 1j * first[examples], owner[:, None] + 1j * np.nan_to_num(dates), "right") - 1
    if (early := np.isnan(dates) | (place < 0) | (whose[place] != owner[:, None])).any():
        begins = first[rows.population == owner[early.any(1)][0]].min()
        raise InputError(f"`{name}` begins in {begins:g}, so the base must be of then or later. Give its `start`.")
    if np.any(dates >= last[examples][place]):
        remark("rates-go-on", f"In the years that `{name}` lacks, its latest figures are taken to go on.")
    used, schedule = np.unique(place, return_inverse=True)
    chosen, year = np.isin(series, used), year_column(table)
    table = table.loc[chosen].drop(columns=among(table, ["year_width"])).assign(**{year: first[chosen]})
    return Served(table, [*labels.columns, year], schedule.reshape(place.shape))


def migrants_of(table: pd.DataFrame, base: Base, years: int) -> Float[np.ndarray, "populations sexes years ages"]:
    if not (names := among(table, ["age"])):
        raise InputError("`migration` has no column `age`. Share out the migrants among the population's age groups.")
    # `read_counts` would refuse the negative counts, so labels such as 20-24 are read here.
    _, ages, _ = parse_ages(table, names[0], np.zeros(len(table)))
    refuse_rows(table, np.isnan(ages), names[0], "Give each row an age group, and leave out totals.")
    table, sexes = table.drop(columns=names).assign(age=ages), (FEMALE, MALE)[: base.people.shape[1]]
    if len(sexes) > 1 and _names_no_sex(table):
        remark("migrants-sex", "`migration` has no column `sex`, so half of the migrants are taken to be of each.")
        return np.stack([_migrants(table, base, years, "the migration") / 2] * 2, axis=1)
    by_sex = []
    for sex in sexes:
        if (some := of_sex(table, sex)).empty:
            remark("migrants-sex", f"`migration` has no rows for the {sex} sex, which is taken to have no migrants.")
            by_sex.append(np.zeros((len(base.keys), years, len(base.ages))))
        else:
            by_sex.append(_migrants(some, base, years, f"the {sex} migration"))
    return np.stack(by_sex, axis=1)


def _migrants(table: pd.DataFrame, base: Base, years: int, what: str) -> Float[np.ndarray, "populations years ages"]:
    table, by, schedule = serving(table, base, years, "migration")
    one_each(table, [*by, "age"], what)
    (rows,), ages = split([table], by)[1], np.union1d(base.ages, table["age"])
    counts, ours = np.full((rows.populations, len(ages)), np.nan), np.isin(ages, base.ages)
    counts[rows.population, np.searchsorted(ages, table["age"])] = numbers(table, "count", " of net migrants")
    unlike = np.any(np.isnan(counts[:, ours][schedule]) == base.has[:, None], axis=(1, 2))
    if unlike.any() or not np.isnan(counts[:, ~ours]).all():
        groups = listing(f"{age:g}" for age in base.ages[base.has[np.argmax(unlike)]])
        raise InputError(
            f"`migration` must have each of the population's age groups, from {groups}, in every year. Give 0 for none."
        )
    return counts[:, ours][schedule]
