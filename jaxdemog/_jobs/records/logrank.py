"""The log-rank test."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..._core.progress import job
from ..._data.base import as_table
from ..._data.episodes import happened
from ..._data.populations import split
from ..._data.risk_sets import number_at_risk, spans
from ..._results.tests import chi_squared
from ..._tables.columns import as_names
from ..._tables.formats.reading import Source


@job("Testing")
def logrank_test(
    episodes: Source,
    between: str | Sequence[str],
    *,
    time: str | float = "age",
    length: str = "length",
    event: str = "cause",
    cause: Hashable = None,
    strata: str | Sequence[str] | None = None,
    weight: str | None = None,
) -> pd.DataFrame:
    """Test that the groups in `between` have the same force at all times: `statistic`, `df`, `p_value`, `status`.

    `time` is the column of the clock at entry, or one number for all. `event` and `cause` are as for `Episodes`. With
    `strata`, groups are compared within each. Weights count as repeated rows.
    """
    table = as_table(episodes)
    ends = happened(table, event, cause)
    entry, exit_, weights = spans(table, time, length, weight, ends)
    (_, (groups,)), (_, (layers,)) = (split([table], as_names(names)) for names in (between, strata))
    if groups.populations < 2:
        raise InputError("`between` must name a column with two or more values.")
    size = groups.populations
    excess, variance = np.zeros(size), np.zeros((size, size))
    for layer in range(layers.populations):
        rows = layers.population == layer
        times, when = np.unique(exit_[rows & ends & (weights > 0)], return_inverse=True)
        events = np.zeros((len(times), size))
        np.add.at(events, (when, groups.population[rows & ends & (weights > 0)]), weights[rows & ends & (weights > 0)])
        at_risk = number_at_risk(times, entry[rows], exit_[rows], weights[rows], groups.population[rows], size)
        n, d = at_risk.sum(1, keepdims=True), events.sum(1, keepdims=True)
        share, spread = at_risk / n, d * np.where(n > 1, (n - d) / np.where(n > 1, n - 1, 1), 0)
        excess += np.sum(events - d * share, axis=0)
        variance += np.diag(np.sum(spread * share, axis=0)) - (spread * share).T @ share
    inverse, rank = (
        np.linalg.pinv(variance, 1e-10, hermitian=True),
        np.linalg.matrix_rank(variance, 1e-10 * variance.max()),
    )
    return chi_squared(pd.DataFrame(index=range(1)), [excess @ inverse @ excess], [rank])
