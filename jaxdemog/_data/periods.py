"""Calendar time in a counts table, and each population's counts as a rectangle of years by ages."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._core.errors import InputError
from .._tables.columns import refuse_rows, spelling
from .._tables.counts.years import year_bands, year_column
from .counts import Counts
from .populations import split
from .schedules import Schedules, schedules_of


class History(NamedTuple):
    """One population. `schedules` has a row for each of its `years`."""

    years: Int[np.ndarray, " years"]
    schedules: Schedules

    def until(self, year: float) -> "History":
        return History(self.years[self.years <= year], self.schedules[self.years <= year])

    def every_year(self, values: Float[np.ndarray, "years ages"]) -> Float[np.ndarray, "span ages"]:
        """With NaN in the years that it lacks."""
        filled = np.full((self.years[-1] - self.years[0] + 1, values.shape[1]), np.nan)
        filled[self.years - self.years[0]] = values
        return filled


def histories_of(data: Counts, by: Sequence[str]) -> tuple[pd.DataFrame, list[History]]:
    """The populations, and each one's single calendar years at its own ages."""
    table, name = data.table, year_column(data.table)
    if name in (by := spelling(table, by, "by")):
        raise InputError(f"A population is followed through the years, so take {name!r} out of `by`.")
    first, last = year_bands(table)
    refuse_rows(table, (last - first != 1) | (first % 1 != 0), name, "Give single calendar years.")
    data.table = table.assign(**{name: first.astype(int)})
    cells, (rows,) = split([data.table], [*by, name])
    keys, (owners,) = split([cells], by)
    found: dict[int, History] = {}
    for schedules in schedules_of(data, rows, [*by, name]):
        for population, own in _by_population(schedules, owners.population[schedules.populations]):
            if population in found:
                raise InputError("A population's age groups change over the years. Give it one set, with `split_ages`.")
            found[population] = History(cells[name].to_numpy()[own.populations], own.trimmed())
    return keys, [found[population] for population in range(len(keys))]


def _by_population(schedules: Schedules, owner: np.ndarray) -> Iterator[tuple[int, Schedules]]:
    populations, starts = np.unique(owner, return_index=True)
    for population, start, end in zip(populations, starts, [*starts[1:], len(owner)], strict=True):
        yield int(population), schedules[start:end]
