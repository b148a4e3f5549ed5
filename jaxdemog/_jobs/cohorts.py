"""The completed fertility of cohorts, with a forecast for those that are still bearing children."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._core.errors import InputError, remark, remarks_once
from .._data.counts import Counts
from .._data.periods import History, histories_of
from .._data.populations import describe
from .._data.schedules import long_table
from .._inference.trends import errors_of_sums, trend
from .._results import statuses
from .._results.intervals import critical_value, critical_values
from .._tables.columns import as_names
from .._tables.formats.reading import Source
from .fertility import FERTILE
from .splitting import split_schedules

_LAST_BIRTHS = 65


@remarks_once()
def complete_cohorts(counts: Source, by: str | Sequence[str] | None = None, *, level: float = 0.95) -> pd.DataFrame:
    """Each cohort's births per woman over all the table's ages, with a prediction interval for those still to come.

    The columns are those in `by`, `cohort` (the year less the age), `value`, `lower`, `upper`, `status`, the part
    `observed` so far, and the `last_age` observed. A cohort that the table meets only in mid-life is NaN.

    Args:
        counts: Births and exposure, or rates, by age and single calendar year. Age groups are split.
        by: The columns that tell populations apart. Each is forecast from its own past alone.
        level: The coverage of the limits.
    """
    critical_value(level)
    data = Counts(counts)
    keys, histories = histories_of(data, as_names(by))
    columns = [_cohorts(own, level, not data._rates_alone) for own in histories]
    gaps = [
        np.isnan(own["value"][own["cohort"] >= own["cohort"][np.argmax(np.isfinite(own["value"]))]]).any()
        for own in columns
    ]
    if any(gaps):
        remark(
            "missing-cells",
            f"In {describe(keys, np.array(gaps))} some ages or years are missing, so cohorts that meet them are NaN.",
            keys.loc[np.array(gaps)],
        )
    return long_table(keys, [(np.full(len(own["cohort"]), i), own) for i, own in enumerate(columns)])


def by_single_age(history: History, counted: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The single ages, and their rates and exposure in every year."""
    own = history.schedules
    if np.all(own.edges % 1 == 0.5):  # ages reached in the year, which give the cohort exactly
        own = dataclasses.replace(own, edges=own.edges + 0.5)
    if own.edges[-1] > _LAST_BIRTHS or own.open.any() or np.any(own.edges % 1):
        raise InputError(f"Births must be by whole years of age, to {_LAST_BIRTHS} at most. Read them with `ages`.")
    own = split_schedules(own, np.arange(_LAST_BIRTHS), "uniform", only_if_cut=True)
    ages = own.edges[:-1].astype(int)
    rates = np.where((ages < FERTILE[0]) | (ages >= FERTILE[1]), np.nan_to_num(own.rates), own.rates)
    return ages, history.every_year(rates), history.every_year(own.exposure if counted else np.inf + own.exposure)


def limits(value: np.ndarray, error: np.ndarray, freedom: float, level: float) -> Float[np.ndarray, "2 sums"]:
    """On the scale of square roots, like the trend, so that neither is negative."""
    reach = critical_values(level, freedom) * error / np.sqrt(np.maximum(4 * value, np.maximum(error, 1e-300)))
    return np.maximum(np.sqrt(value) + np.array([-reach, reach]), 0) ** 2


def _cohorts(history: History, level: float, counted: bool) -> dict[str, np.ndarray]:
    ages, rates, exposure = by_single_age(history, counted)
    own = trend(rates, exposure, len(ages))  # until the youngest have finished
    first, last = history.years[0], history.years[-1]
    cohorts = np.arange(first - ages[-1], last - ages[0] + 1)
    year, age = cohorts[:, None] + ages, np.arange(len(ages))
    seen = np.where(
        year >= first, rates[np.clip(year - first, 0, len(rates) - 1), age], np.where(ages < FERTILE[0], 0, np.nan)
    )
    observed = np.sum(np.where(year <= last, seen, 0), axis=1)
    to_come = year[:, None, :] - last == np.arange(1, len(own.rates) + 1)[:, None]
    rest = np.sum(np.where(to_come, own.rates, 0), axis=(1, 2))
    lower, upper = observed + limits(
        rest, errors_of_sums(own, own.of_rates, 1.0 * to_come), own.of_rates.freedom, level
    )
    status = statuses.first_that_holds({statuses.NOT_IDENTIFIED: np.isnan(observed + rest)})
    columns = {"cohort": cohorts, "value": observed + rest, "lower": lower, "upper": upper, "status": status}
    return columns | {"observed": observed, "last_age": np.minimum(last - cohorts, ages[-1])}
