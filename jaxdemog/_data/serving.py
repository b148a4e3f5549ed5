"""Which rows of a table serve each population of a projection, in each of its years."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._core.errors import InputError, listing, remark
from .._tables.columns import factorise, numbers
from .._tables.counts.roles import among
from .._tables.counts.years import has_years, year_bands, year_column
from .meanings import check_years
from .populations import Rows, split
from .stocks import Base, one_each

Dates = Float[np.ndarray, "populations years"]


class Served(NamedTuple):
    """The rows of a table that a projection meets. Each population and period in them is a schedule."""

    table: pd.DataFrame
    by: list[str]  # the columns that tell the schedules apart, and put them in order
    schedule: Int[np.ndarray, "populations years"]
    early: Bool[np.ndarray, "populations years"]  # before a population's first year, so that the schedule means nothing
    late: Bool[np.ndarray, "populations years"]  # after its last

    @property
    def rows(self) -> Rows:
        return split([self.table], self.by)[1][0]


def as_label(value: object) -> str:
    """So that 1, 1.0 and "1" match."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def owners(table: pd.DataFrame, keys: pd.DataFrame, name: str | None) -> tuple[pd.DataFrame, Rows, np.ndarray]:
    """The table's own populations, its rows, and which of those serves each of the `keys`.

    A table that lacks a column of labels serves all alike. Without the table's `name`, one that none serves has -1.
    """
    shared = {label: found[0] for label in keys.columns if (found := among(table, [str(label)]))}
    labels, (rows,) = split([table], list(shared.values()))
    wanted = keys.loc[:, list(shared)].set_axis(labels.columns, axis=1)
    _, (offered, asked) = split([labels.map(as_label), wanted.map(as_label)], list(labels.columns))
    owner = pd.Index(offered.population).get_indexer(pd.Index(asked.population))
    if name is not None and (owner < 0).any():
        lacking = listing(keys.iloc[np.argmin(owner)])
        raise InputError(f"`{name}` has no rows for {lacking}. Add them, or leave that population out.")
    return labels, rows, owner


def rows_for(table: pd.DataFrame, keys: pd.DataFrame, name: str) -> Int[np.ndarray, " populations"]:
    """In a table with one row for each of its own populations, the place of that which serves each of the `keys`."""
    labels, rows, owner = owners(table, keys, name)
    one_each(table, list(labels.columns), f"`{name}`")
    return np.argsort(rows.population)[owner]


def serving(table: pd.DataFrame, keys: pd.DataFrame, dates: Dates, name: str, *, past: bool = False) -> Served:
    """A year that the table lacks is served by the latest before. Only in the `past` may there be none."""
    labels, rows, owner = owners(table, keys, name)
    if not has_years(table):
        used, schedule = np.unique(owner, return_inverse=True)
        table, never = table if len(used) == len(labels) else table.loc[np.isin(rows.population, used)], dates > np.inf
        return Served(table, list(labels.columns), np.repeat(schedule[:, None], dates.shape[1], axis=1), never, never)

    first, last = year_bands(table)
    check_years(table, first)
    series, examples = factorise([rows.population, first], len(table))
    whose = rows.population[examples]
    place = np.searchsorted(whose + 1j * first[examples], owner[:, None] + 1j * np.nan_to_num(dates), "right") - 1
    early = np.isnan(dates) | (place < 0) | (whose[place] != owner[:, None])
    if early.any() and not past:
        begins = first[rows.population == owner[early.any(1)][0]].min()
        raise InputError(f"`{name}` begins in {begins:g}, so the base must be of then or later. Give its `start`.")
    place += early
    lacks = dates >= last[examples][place]
    if lacks.any() and not past:
        remark("rates-go-on", f"In the years that `{name}` lacks, its latest figures are taken to go on.")
    used, schedule = np.unique(place, return_inverse=True)
    chosen, year = np.isin(series, used), year_column(table)
    table = table.loc[chosen].drop(columns=among(table, ["year_width"])).assign(**{year: first[chosen]})
    late = lacks & (np.diff(whose, append=-1) != 0)[place]
    return Served(table, [*labels.columns, year], schedule.reshape(place.shape), early, late)


def figures_of(table: pd.DataFrame, column: str, keys: pd.DataFrame, dates: Dates, name: str, past: bool) -> Dates:
    """From a table with one figure for each population and period."""
    served = serving(table, keys, dates, name, past=past)
    one_each(served.table, served.by, f"`{name}`")
    figures = np.empty(len(served.table))
    figures[served.rows.population] = numbers(served.table, column, f" of `{name}`")
    return figures[served.schedule]


def of_the_future(table: pd.DataFrame, base: Base, fewest: int, name: str) -> Bool[np.ndarray, " populations"]:
    """Whether each population's rows are assumptions: they reach the base's year, with too few before to forecast."""
    if not has_years(table) or table.empty:
        return np.ones(len(base.keys), bool)
    if np.isnan(base.years).any():
        raise InputError("A forecast needs the year of the base. Give its `start`.")
    (first, last), (_, rows, owner) = year_bands(table), owners(table, base.keys, name)
    spans = pd.DataFrame({"first": first, "last": last}).groupby(rows.population).agg({"first": "min", "last": "max"})
    begins, ends = spans.to_numpy()[owner].T
    return (begins > base.years - fewest) & (ends > base.years)
