"""Who is at risk when: someone is at risk at a time that is after their entry and not after their exit."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._core.errors import remark
from .._tables.columns import numbers
from .base import remark_on_weights

# Times that agree to this many decimals are tied: an entry plus a length rounds differently for each person.
DECIMALS = 9


def spans(
    table: pd.DataFrame, time: str | float, length: str, weight: str | None, ends: np.ndarray
) -> tuple[np.ndarray, ...]:
    entry = numbers(table, time, " of times at entry") if isinstance(time, str) else np.full(len(table), float(time))
    entry, exit_ = (v.round(DECIMALS) for v in (entry, entry + numbers(table, length, " of lengths", least=0)))
    if (instant := ends & (exit_ == entry)).any():
        remark(
            "zero-length", f"{instant.sum():,} events end episodes of no length. Each counts as just after its entry."
        )
    weights = np.ones(len(table)) if weight is None else numbers(table, weight, " of weights", least=0)
    if message := remark_on_weights(weights, weight, "use `fit` with `errors='sandwich'` for errors and tests"):
        remark("survey-weights", message)
    # So all who enter at that time are at risk beside them.
    return entry, np.where(exit_ == entry, entry + 0.1**DECIMALS / 4, exit_), weights


def number_at_risk(
    times: np.ndarray, entry: np.ndarray, exit_: np.ndarray, weights: np.ndarray, group: np.ndarray, groups: int
) -> Float[np.ndarray, "times groups"]:
    changes = np.zeros((len(times) + 1, groups))
    np.add.at(changes, (np.searchsorted(times, entry, side="right"), group), weights)
    np.add.at(changes, (np.searchsorted(times, exit_, side="right"), group), -weights)
    at_risk = np.cumsum(changes, axis=0)[:-1]
    return np.where(at_risk > 1e-12 * weights.sum(), at_risk, 0)
