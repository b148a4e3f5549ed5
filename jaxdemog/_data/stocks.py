"""The people that a projection starts from, and those of other years."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._core.errors import InputError, listing, remark
from .._tables.columns import factorise, numbers, refuse_rows, spelling
from .._tables.counts.roles import among, plain
from .._tables.counts.sexes import FEMALE, MALE, sex_column, sex_named
from .._tables.counts.years import has_years, year_bands, year_column
from ..projection._people import OLDEST, Ages
from .meanings import check_years
from .populations import describe, split

_OLD_AGE, _FEW_LEFT = 65, 90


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

    @property
    def sexes(self) -> tuple[str, ...]:
        return (FEMALE, MALE)[: self.people.shape[1]]

    @property
    def followed(self) -> int:
        """The number of single ages that a projection of any of them needs."""
        return max(OLDEST, int(self.ages[-1])) + 1

    def dates(self, ahead: np.ndarray) -> Float[np.ndarray, "populations years"]:
        return self.years[:, None] + ahead

    @property
    def open_ages(self) -> Int[np.ndarray, " populations"]:
        return np.max(self.has * self.ages, axis=1).astype(np.int32)

    def single(self, counts: Float[np.ndarray, "populations ... ages"], *, smoothly: bool = False) -> np.ndarray:
        """Counts in each population's groups, by single age. An open group stays whole, at its first age."""
        single = np.zeros((*counts.shape[:-1], self.followed))
        for populations, has in self.alike():
            ages = Ages(tuple(self.ages[has].astype(int).tolist()))
            single[populations, ..., : ages.shown] = ages.single(counts[populations][..., has], smoothly=smoothly)
        return single

    def only(self, chosen: np.ndarray) -> "Base":
        return Base(self.keys.iloc[chosen], self.years[chosen], self.ages, self.has[chosen], self.people[chosen])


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


def names_no_sex(table: pd.DataFrame) -> bool:
    return sex_column(table) is None and "sex" not in table.attrs


def one_each(table: pd.DataFrame, names: Sequence[str], what: str) -> None:
    if table.empty:
        raise InputError(f"There are no rows for {what}. Add them, with a column `sex` if there are men.")
    cell, first = factorise([table[name] for name in spelling(table, names, "by")], len(table))
    if len(first) < len(table):
        rows = table.loc[cell == np.bincount(cell).argmax()].select_dtypes(exclude=["float", "bool"])
        apart = [str(name) for name, labels in rows.items() if labels.nunique() > 1]
        how = f", as for {' '.join(map(str, rows.filter(regex='^[^_]').iloc[0]))}" if apart else ""
        raise InputError(
            f"There are several rows for one age in {what}{how}. Add {' or '.join(apart) or 'a column'} to `by`, or "
            "choose with `select`."
        )


def base_of(table: pd.DataFrame, by: str | Sequence[str] | None, start: float | None) -> Base:
    if start is not None and not (isinstance(start, int | float | np.number) and abs(start) < 1e4):
        raise InputError(f"`start` must be a calendar year, as a number, but is {start!r}.")
    keys, (rows,) = split([table], spelling(table, by, "by"))
    table, years = table.assign(_population=rows.population), np.full(len(keys), start, float)
    if has_years(table):
        check_years(table, dates := year_bands(table)[0])
        years = rows.pad(dates).max(1) if start is None else years
        if (lacking := rows.totals(at_start := dates == years[rows.population]) == 0).any():
            theirs = listing(f"{year:g}" for year in np.unique(dates[rows.population == lacking.argmax()]))
            raise InputError(f"There is no year {start:g} for {describe(keys, lacking)}. Give `start` one of {theirs}.")
        table = table.loc[at_start]
    if names_no_sex(table):
        remark("sex-unknown", "The population is taken to be of women alone. For both sexes, give it a column `sex`.")
    base = _stocks(table, keys, years)
    if (last := base.open_ages.min()) < _OLD_AGE:
        remark("open-group", f"The population's last group, from age {last:g}, is taken to hold all older people too.")
    return base


def every_year(table: pd.DataFrame, keys: pd.DataFrame, since: float) -> tuple[Int[np.ndarray, " stocks"], Base]:
    """The people of each population in each year, in that order, and the place among the `keys` of each one's own."""
    if not has_years(table):
        raise InputError("The population must have several years, in a column `year`. Add those of earlier years.")
    dates = year_bands(table)[0]
    table, dates = table.loc[dates >= since], dates[dates >= since]
    owner = split([keys, table], list(keys.columns))[1][1].population
    stock, examples = factorise([owner, dates], len(table))
    labels = (
        keys.iloc[owner[examples]].reset_index(drop=True).assign(**{year_column(table): dates[examples].astype(int)})
    )
    return owner[examples], _stocks(table.assign(_population=stock), labels, dates[examples])


def _stocks(table: pd.DataFrame, keys: pd.DataFrame, years: np.ndarray) -> Base:
    table = table.drop(columns=among(table, ["age"])).assign(age=numbers(table, "age", " of the population"))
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
        has, people = _with_one_open_group(keys, ages, has, people)
    _check_ages(women)
    if np.any(ages % 1) or ages[0] or not has[0, :, 0].all() or has[0].sum(1).min() < 2:
        raise InputError("The population needs two or more age groups that begin at whole years, from 0 up. Add them.")
    return Base(keys, years, ages, has[0], people[: 1 + bool(len(men))].swapaxes(0, 1))


def _with_one_open_group(
    keys: pd.DataFrame, ages: np.ndarray, has: np.ndarray, people: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A table often has no row for an old age at which one sex has nobody."""
    older = np.logical_or.accumulate(has[0] != has[1], axis=1)
    if np.any(older[:, ages < _FEW_LEFT]):
        unlike = describe(keys, older[:, ages < _FEW_LEFT].any(1))
        raise InputError(f"The men and women of {unlike} have different ages. Give both the same groups.")
    remark(
        "open-group",
        f"In {describe(keys, older.any(1))} the sexes have different groups in old age, so those are taken as one.",
    )
    last = np.argmax((has[0] & ~older) * ages, axis=1)
    people[:, np.arange(len(keys)), last] += np.sum(people * older, axis=2)
    return has & ~older, people * ~older


def _check_ages(women: pd.DataFrame) -> None:
    women = women.sort_values(["_population", "age"])
    ages, followed = women["age"].to_numpy(), np.diff(women["_population"].to_numpy()) == 0
    steps = np.diff(ages) * followed
    if "age_width" in women.columns:
        gaps = followed & (steps != women["age_width"].to_numpy()[:-1])
    else:  # a wide group among single ages
        gaps = (steps[:-2] == 1) & (steps[1:-1] > 1) & (steps[2:] == 1) & (ages[1:-2] < _FEW_LEFT)
    if gaps.any():
        raise InputError("The population lacks some ages. Give every group from birth on, with 0 for nobody.")
