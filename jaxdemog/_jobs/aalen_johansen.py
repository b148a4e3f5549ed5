"""The Aalen-Johansen estimator: what episodes show of each state without a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import InputError
from .._data.base import as_table
from .._data.populations import split
from .._data.risk_sets import number_at_risk, spans
from .._results.intervals import critical_value
from .._tables.columns import as_names, column, factorise, refuse_rows
from .._tables.formats.reading import Source


def aalen_johansen(
    episodes: Source,
    by: str | Sequence[str] | None = None,
    *,
    time: str | float = "age",
    length: str = "length",
    state: str | None = None,
    event: str = "cause",
    start: Any = None,
    weight: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The chance of being in each state after each time at which someone moves, with Greenwood's standard error.

    The columns are those in `by`, the time, `state`, `value`, `se`, `lower` and `upper`.

    Args:
        episodes: A table of episodes, or its path.
        by: The columns that tell populations apart.
        time: The column of the clock at entry, or one number for all.
        length: The column of the episodes' lengths.
        state: The column of each episode's state. With it, `event` is the column of the next state, such as `to`.
            Without it, everyone is in the state `"none"` until one of the competing causes in `event`.
        event: Missing when censored. Without `state`, 0 means censored too.
        start: The state that everyone is in at first. By default, that of the earliest episode.
        weight: A column of weights, which count as repeated rows.
        level: The coverage of the limits, which are symmetric on the logit scale.
    """
    table, z = as_table(episodes), critical_value(level)
    to = column(table, event, " of events").astype(object)
    here = (
        pd.Series("none", table.index, object) if state is None else column(table, state, " of states").astype(object)
    )
    refuse_rows(table, here.isna().to_numpy(), state, "Every episode needs a state.")
    ends = (to.notna() & (to != (0 if state is None else here))).to_numpy()
    entry, exit_, weights = spans(table, time, length, weight, ends)
    codes, states = pd.factorize(
        pd.concat(
            [here.iloc[np.argsort(entry, kind="stable")[:1]], here, to[ends].sort_values(key=lambda v: v.astype(str))]
        )
    )
    source, target = codes[1 : len(table) + 1], pd.Index(states).get_indexer(pd.Index(to))
    if start is not None and start not in list(states):
        raise InputError(f"`start` is {start!r}, which is not a state of the episodes.")

    keys, (rows,) = split([table], as_names(by))
    frames = []
    for population in range(len(keys)):
        own = (rows.population == population) & (weights > 0)
        times, when = np.unique(exit_[own & ends], return_inverse=True)
        at_risk = number_at_risk(times, entry[own], exit_[own], weights[own], source[own], len(states))
        cell, first = factorise([when, source[own & ends], target[own & ends]], len(when))
        moves = (
            when[first],
            source[own & ends][first],
            target[own & ends][first],
            np.bincount(cell, weights[own & ends]),
        )
        p, se = _product_integral(
            np.eye(len(states))[0 if start is None else list(states).index(start)], at_risk, *moves
        )
        frame = keys.iloc[np.full(p.size, population)].reset_index(drop=True)
        frame[time if isinstance(time, str) else "time"] = np.repeat(times, len(states))
        frames.append(frame.assign(state=np.tile(states, len(times)), value=p.ravel(), se=se.ravel()))
    result = pd.concat(frames, ignore_index=True)
    p, se = result["value"].to_numpy(), result["se"].to_numpy()
    factor = np.exp(np.minimum(z * se / np.maximum(p * (1 - p), 1e-12), 500))
    return result.assign(lower=p / (p + (1 - p) * factor), upper=p * factor / (p * factor + 1 - p))


def _product_integral(
    p: np.ndarray, at_risk: np.ndarray, when: np.ndarray, source: np.ndarray, target: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At each time, those at risk in a state are shared out among the states as one multinomial draw."""
    size, bounds = len(p), np.searchsorted(when, np.arange(len(at_risk) + 1))
    covariance, values, variances = np.zeros((size, size)), np.empty(at_risk.shape), np.empty(at_risk.shape)
    for i, n in enumerate(at_risk):
        now, step = slice(bounds[i], bounds[i + 1]), np.zeros((size, size))
        step[source[now], target[now]] = count[now] / n[source[now]]
        step += np.diag(np.maximum(1 - step.sum(1), 0))
        spread = p**2 / np.where(n > 0, n, np.inf)
        covariance = step.T @ (covariance - np.diag(spread)) @ step + np.diag(spread @ step)
        values[i], variances[i] = (p := p @ step), np.diagonal(covariance)
    return values, np.sqrt(np.maximum(variances, 0))
