"""Tables of net migrants, and of moves between areas."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from .._core.errors import InputError, check_limit, listing, remark
from .._schedules.projecting.moves import MOST_MOVES, Moves
from .._tables.columns import find_column, flags, numbers, refuse_rows
from .._tables.counts.age_labels import AND_OVER, parse_ages
from .._tables.counts.roles import among
from .._tables.counts.years import has_years, year_bands
from .serving import Dates, as_label, serving
from .stocks import Base, names_no_sex, of_sex, one_each

_COUNTS = "count", "net_migrants", "net_migration", "migration", "migrants"
_MOST_RATES = 2**28
_OLD_AGE, _OLD_MOVERS = 65, 80


class Migrants(NamedTuple):
    """Net migrants in a year, in the base's age groups or as totals."""

    counts: Float[np.ndarray, "populations years sexes #groups"]
    known: Bool[np.ndarray, "populations years"]


def migrants_of(table: pd.DataFrame, base: Base, dates: Dates, *, past: bool = False) -> Migrants:
    if names := among(table, ["age"]):
        table = table.drop(columns=names).assign(age=_ages(table, names[0])[1])
    if has_years(table) and np.any(np.diff(year_bands(table), axis=0) > 1):
        remark(
            "migrants-a-year",
            "The counts in `migration` are taken to be those of each year of a period. If they are of the whole "
            "period, as the UN's are, divide them by its length.",
        )
    if len(base.sexes) > 1 and names_no_sex(table):
        remark("migrants-sex", "`migration` has no column `sex`, so half of the migrants are taken to be of each.")
        counts, known = _migrants(table, base, dates, "the migration", past)
        return Migrants(np.stack([counts / 2] * 2, axis=2), known)
    found = {}
    for sex in base.sexes:
        if (some := of_sex(table, sex)).empty:
            remark("migrants-sex", f"`migration` has no rows for the {sex} sex, which is taken to have no migrants.")
        else:
            found[sex] = _migrants(some, base, dates, f"the {sex} migration", past)
    nobody = np.zeros((*dates.shape, len(base.ages) if names else 1)), np.ones(dates.shape, bool)
    counts, known = zip(*(found.get(sex, nobody) for sex in base.sexes), strict=True)
    return Migrants(np.stack(counts, axis=2), np.stack(known).all(axis=0))


def _ages(table: pd.DataFrame, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The table need not have been through `read_counts`, so labels such as 20-24 are read here."""
    kinds, ages, widths = parse_ages(table, name, np.zeros(len(table)))
    refuse_rows(table, np.isnan(ages), name, "Give each row an age group, and leave out totals.")
    return kinds, ages, widths


def _migrants(table: pd.DataFrame, base: Base, dates: Dates, what: str, past: bool) -> tuple[np.ndarray, np.ndarray]:
    served, by_age = serving(table, base.keys, dates, "migration", past=past), "age" in table.columns
    table, rows, known = served.table, served.rows, ~(served.early | served.late)
    one_each(table, [*served.by, *["age"] * by_age], what)
    values = numbers(table, next((name for name in _COUNTS if among(table, [name])), "count"), " of net migrants")
    if not by_age:
        return rows.totals(values)[served.schedule][..., None], known
    ages = np.union1d(base.ages, table["age"])
    counts, ours = np.full((rows.populations, len(ages)), np.nan), np.isin(ages, base.ages)
    counts[rows.population, np.searchsorted(ages, table["age"])] = values
    unlike = np.any(np.isnan(counts[:, ours])[served.schedule] == base.has[:, None], axis=(1, 2))
    if unlike.any() or not np.isnan(counts[:, ~ours]).all():
        groups = listing(f"{age:g}" for age in base.ages[base.has[np.argmax(unlike)]])
        raise InputError(
            f"`migration` must have each of the population's age groups, from {groups}, in every year. Give 0 for none."
        )
    return np.nan_to_num(counts[:, ours])[served.schedule], known


def moves_of(table: pd.DataFrame, base: Base, years: int) -> Moves:
    """Where the table has no row, nobody moves. One with no column `sex` serves both."""
    if base.keys.shape[1] != 1:
        raise InputError("With `moves`, `by` must be the one column that names the areas. Give it.")
    if np.any(base.has != base.has[0]) or len(np.unique(np.nan_to_num(base.years))) > 1:
        raise InputError("With `moves`, all areas need the same age groups and the same base year. Give them those.")
    if table.empty:
        raise InputError("`moves` has no rows. Add them, or leave it out.")
    served = serving(table, pd.DataFrame(index=[0]), base.dates(np.arange(years))[:1], "moves")
    table, areas = served.table, pd.Index(base.keys.iloc[:, 0].astype(object).map(as_label))
    places = {}
    for name in ("origin", "destination"):
        column = find_column(table, name, " of `moves`")
        places[f"_{name}"] = areas.get_indexer(pd.Index(table[column].astype(object).map(as_label)))
        remedy = f"It must be an area of the population: {listing(areas)}. Give moves to other places as `migration`."
        refuse_rows(table, places[f"_{name}"] < 0, column, remedy)
    lo, hi = _spans(table, base.followed)
    table = table.assign(**places, _period=served.rows.population, _lo=lo, _hi=hi)
    if (stay := places["_origin"] == places["_destination"]).any():
        remark("rows-left-out", "Left out the rows of `moves` whose origin is their destination.")
    edges = np.unique(np.r_[0, lo, hi, base.followed])
    shape = served.rows.populations, len(edges) - 1, len(areas), len(areas)
    check_limit(np.prod(shape, dtype=float), _MOST_RATES, "`moves`", "cells", "Take fewer areas, ages or years.")

    people, table = base.single(base.people, smoothly=True), table.loc[~stay]
    if names_no_sex(table):
        by_sex = [_rates(table, people.sum(1), edges, shape)] * len(base.sexes)
    else:
        by_sex = [_rates(of_sex(table, sex), people[:, i], edges, shape) for i, sex in enumerate(base.sexes)]
        if lacking := [sex for sex in base.sexes if of_sex(table, sex).empty]:
            remark("migrants-sex", f"`moves` has no rows for the {lacking[0]} sex, which is taken to stay.")
    if (most := max(rates.sum(-1).max() for rates in by_sex)) > MOST_MOVES:
        raise InputError(f"By `moves`, some people move {most:.3g} times a year. Give rates per person, not per 1,000.")
    group = np.searchsorted(edges, np.arange(base.followed), "right") - 1
    return Moves(np.stack(by_sex, axis=1), served.schedule[0], group, Moves.terms_for(most))


def _spans(table: pd.DataFrame, followed: int) -> tuple[np.ndarray, np.ndarray]:
    """The ages from which and up to which each row holds. A bare age is a single one, or runs to the next."""
    if not (names := among(table, ["age"])):
        return np.zeros(len(table), int), np.full(len(table), followed)
    kinds, lo, widths = _ages(table, names[0])
    starts = np.unique(lo)
    steps = np.diff(starts, append=np.inf if starts[-1] >= _OLD_AGE or not starts.any() else np.nan)
    usual = np.where(np.isfinite(steps) & np.any(steps[starts > 4] == 1), 1, steps)
    usual[np.isnan(usual)] = usual[-2] if len(usual) > 1 else 1
    widths = table["age_width"].to_numpy(float) if "age_width" in table.columns else widths
    hi = lo + np.where(np.isnan(widths), usual[np.searchsorted(starts, lo)], widths)
    hi[(kinds == AND_OVER) | (flags(table, "age_open") if "age_open" in table.columns else False)] = np.inf
    lo, hi = np.minimum(lo, followed), np.minimum(hi, followed)
    refuse_rows(table, (lo % 1 != 0) | (hi % 1 != 0), names[0], "An age group must begin and end at whole years.")
    if hi.max() < _OLD_MOVERS:
        remark("movers-end", f"`moves` ends at age {hi.max():g}, so nobody older moves. If they do, add their rows.")
    return lo.astype(int), hi.astype(int)


def _rates(table: pd.DataFrame, people: np.ndarray, edges: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """By period, age group, origin and destination. Counts of moves are taken over the `people` of the base."""
    period, origin, destination, lo, hi = table[["_period", "_origin", "_destination", "_lo", "_hi"]].to_numpy().T
    if among(table, ["rate"]):
        rates = numbers(table, "rate", least=0)
    else:
        name = (among(table, ["events", "moves"]) or ["count"])[0]
        counts = numbers(table, name, " of `moves`, nor one called `rate`,", least=0)
        younger = np.cumsum(np.pad(people, ((0, 0), (1, 0))), axis=1)
        at_risk = younger[origin, hi] - younger[origin, lo]
        at_risk = numbers(table, "exposure", least=0) if among(table, ["exposure"]) else at_risk
        refuse_rows(table, (counts > 0) & (at_risk <= 0), name, "But its origin has nobody of that age. Give a `rate`.")
        rates = counts / np.where(at_risk > 0, at_risk, 1)
    row, group = np.nonzero((lo[:, None] <= edges[:-1]) & (edges[:-1] < hi[:, None]))
    cell = np.ravel_multi_index((period[row], group, origin[row], destination[row]), shape)
    again = np.isin(np.arange(len(table)), row[np.bincount(cell, minlength=1)[cell] > 1])
    refuse_rows(table, again, find_column(table, "origin"), "Another row has the same areas and ages. Keep one.")
    return np.bincount(cell, rates[row], np.prod(shape)).reshape(shape)
