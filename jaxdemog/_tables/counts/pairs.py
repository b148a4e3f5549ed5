"""Women's fertility and mortality from separate files, such as those of the two databases."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._core.errors import InputError, listing, remark
from ..formats.origin import origin
from ..formats.reading import Source, read_table
from .grouping import combine
from .joining import stacked
from .reading import read_counts
from .roles import among, plain, rate_columns
from .schedules import WOMEN, Parents, Schedules, Series

_OF_CELLS = ("age", "age_width", "age_open", "events", "exposure", "rate")


def women_in(files: Sequence[Source], select: Mapping[str, object] | None, **reading: str | None) -> Schedules:
    """From files of fertility and then of mortality, each as rates, or as events and then exposure."""
    tables = [read_table(file, **reading) for file in files]
    first = 1 if len(tables) == 2 or (len(tables) == 3 and rate_columns(tables[0], None, False)) else 2
    sides = []
    for group in (tables[:first], tables[first:]):
        chosen = {
            name: labels for name, labels in (select or {}).items() if any(among(table, [name]) for table in group)
        }
        female = next(iter(among(group[0], ["female"])), None)
        sides.append(read_counts(*group, events=female, select=chosen or None))
    if "male" in plain(origin(tables[first]).title).replace("female", ""):
        raise InputError(f"{origin(tables[first]).name} is for men, by its title. Give the mortality of women.")

    labels = [{plain(name): name for name in side.columns if name not in _OF_CELLS} for side in sides]
    shared = [name for name in labels[0] if name in labels[1]]
    for side, names, table in zip(sides, labels, (tables[0], tables[first]), strict=True):
        for name in (names[name] for name in names if name not in shared and side[names[name]].nunique() > 1):
            raise InputError(
                f"{origin(table).name} has several values of {name}, which the other files lack. Choose one, as in "
                f'select={{"{name}": "{side[name].iloc[0]}"}}.'
            )
    fertile = np.arange(len(sides[0]) + len(sides[1])) < len(sides[0])
    population = combine(
        (stacked(sides[0][labels[0][name]], sides[1][labels[1][name]]) for name in shared), len(fertile)
    )
    both = np.isin(population, np.intersect1d(population[fertile], population[~fertile]))
    if not both.any():
        raise InputError(f"No population has both fertility and mortality. Give files with the same {listing(shared)}.")
    if not both.all():
        remark(
            "unmatched", f"Left out {len(np.unique(population[~both])):,} populations that lack fertility or mortality."
        )
    population = combine([population[both]], int(both.sum()))

    def column(name: str) -> np.ndarray:
        return np.concatenate([side.get(name, np.full(len(side), np.nan)) for side in sides])[both]

    def series(holds: str, in_side: np.ndarray, counted: bool) -> Series:
        rates = np.where(in_side, column("events") / column("exposure") if counted else column("rate"), np.nan)
        return Series(holds, rates, rates / column("exposure") if counted else None, np.zeros(len(in_side), bool))

    rows = np.flatnonzero(both)[np.unique(population, return_index=True)[1]]
    keys = sides[0].loc[rows, list(labels[0].values())].reset_index(drop=True)
    fertility, mortality = (
        series("births", fertile[both], "events" in sides[0]),
        series("deaths", ~fertile[both], "events" in sides[1]),
    )
    parents = {WOMEN: Parents(np.ones(both.sum(), bool), fertility, mortality)}
    return Schedules(keys, population, column("age"), np.round(column("age") + column("age_width"), 9), parents)
