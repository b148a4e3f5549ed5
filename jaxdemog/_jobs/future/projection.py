"""A projection from tables: a population, and counts or rates of births and deaths."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from ..._core.errors import InputError, check_limit
from ..._core.precision import precision
from ..._core.progress import job
from ..._data.base import as_table
from ..._data.grids import refuse_summary
from ..._data.stocks import base_of, migrants_of
from ..._results.frames import Piece, to_frame
from ..._schedules.future.projecting import SUMMARY, Settings, projected
from ..._schedules.outcome import Status, for_each
from ..._tables.counts.sexes import FEMALE, MALE
from ..._tables.formats.reading import Source
from ...projection._project import MOST_YEARS
from ...reproduction._rates import checked_ratio
from ..by_age.life_table import MEANINGS
from .assumptions import fertility_of, mortality_of

_MOST_CELLS = 2**29
_MEANINGS = MEANINGS | {
    Status.NO_DATA: "some ages are missing from the rates",
    Status.NOT_IDENTIFIED: "some ages are missing from the rates, or old age has too few deaths",
    Status.IMPOSSIBLE: "more people leave some age than there are, so its count is negative. Check the migration there",
}


@job("Projecting")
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
        migration: The net migrants in a year, in a column `count`, by the population's own age groups. With no
            column `sex`, they are shared equally between the sexes that are projected.
        sex_ratio: The boys born for each girl.
        by_age: Whether to give the people instead: a `count` for each `year`, `sex` and `age`.
        dtype: As in `fit`.
    """
    if not isinstance(years, int | np.integer) or years < 1:
        raise InputError(f"`years` must be a whole number above 0, but is {years!r}.")
    check_limit(years, MOST_YEARS, "The projection", "years", "Give their number, and not the last of them.")
    ratio = np.reshape(checked_ratio(sex_ratio), 1)
    people, births, deaths = (refuse_summary(as_table(table)) for table in (population, fertility, mortality))
    base = base_of(people, by, start)
    check_limit(base.people.size * years, _MOST_CELLS, "The projection", "cells", "Take fewer populations or `years`.")
    sexes = (FEMALE, MALE)[: base.people.shape[1]]
    migrants = None if migration is None else migrants_of(as_table(migration), base, years)

    def pieces() -> Iterator[Piece]:
        assumed = [fertility_of(births, base, years), *(mortality_of(deaths, base, years, sex) for sex in sexes)]
        for populations, has in base.alike():
            settings = Settings(int(years), tuple(base.ages[has].tolist()), tuple(axes for axes, _ in assumed), by_age)
            counts = [None if values is None else values[populations][..., has] for values in (base.people, migrants)]
            rates = tuple(rates_of(populations) for _, rates_of in assumed)
            columns, status = for_each(projected, *counts, rates, ratio, cost=256 * (years + 8), settings=(settings,))
            year = np.nan_to_num(base.years[populations]).astype(int)[:, None] + np.arange(years + 1)
            if by_age:
                ages = np.arange(float(columns["count"].shape[-1]))
                labels = {"year": year[..., None, None], "sex": np.array(sexes, object)[:, None], "age": ages}
                labels["age_width"] = np.where(ages == ages[-1], np.inf, 1)
                yield Piece(populations, labels | columns | {"status": status[..., None, None]})
            else:
                yield Piece(
                    populations, {"year": year} | {name: columns[name] for name in SUMMARY} | {"status": status}
                )

    with precision(dtype):
        return to_frame(base.keys, pieces(), _MEANINGS)
