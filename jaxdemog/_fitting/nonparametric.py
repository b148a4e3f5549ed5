"""What episodes show without a model: the log-rank test and the Aalen-Johansen estimator.

Someone is at risk at a time that is after their entry and not after their exit.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._errors import InputError, remark
from .data import as_table
from .delta import critical_value
from .groups import as_names, column, factorise, numbers, refuse_rows, split
from .rates import chi_squared
from .spells import happened

# Times that agree to this many decimals are tied: an entry plus a length rounds differently for each person.
_DECIMALS = 9


def _spans(
    table: pd.DataFrame, time: str | float, length: str, weight: str | None, ends: np.ndarray
) -> tuple[np.ndarray, ...]:
    entry = numbers(table, time, " of times at entry") if isinstance(time, str) else np.full(len(table), float(time))
    entry, exit_ = (v.round(_DECIMALS) for v in (entry, entry + numbers(table, length, " of lengths", least=0)))
    if (instant := ends & (exit_ == entry)).any():
        remark(f"{instant.sum():,} events end episodes of no length. Each counts as at risk for that instant.")
    weights = np.ones(len(table)) if weight is None else numbers(table, weight, " of weights", least=0)
    return np.where(instant, entry - 0.1**_DECIMALS / 2, entry), exit_, weights


def _at_risk(
    times: np.ndarray, entry: np.ndarray, exit_: np.ndarray, weights: np.ndarray, group: np.ndarray, groups: int
) -> Float[np.ndarray, "times groups"]:
    changes = np.zeros((len(times) + 1, groups))
    np.add.at(changes, (np.searchsorted(times, entry, side="right"), group), weights)
    np.add.at(changes, (np.searchsorted(times, exit_, side="right"), group), -weights)
    at_risk = np.cumsum(changes, axis=0)[:-1]
    return np.where(at_risk > 1e-12 * weights.sum(), at_risk, 0)


def logrank_test(
    episodes: Any,
    between: str | Sequence[str],
    *,
    time: str | float = "age",
    length: str = "length",
    event: str = "cause",
    cause: Any = None,
    strata: str | Sequence[str] | None = None,
    weight: str | None = None,
) -> pd.DataFrame:
    """Test that the groups in `between` have the same force at all times: columns `statistic`, `df` and `p_value`.

    `time` is the column of the clock at entry, or one number for all. `event` and `cause` are as for `Episodes`. With
    `strata`, groups are compared within each. Weights count as repeated rows.
    """
    table = as_table(episodes)
    ends = happened(table, event, cause)
    entry, exit_, weights = _spans(table, time, length, weight, ends)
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
        at_risk = _at_risk(times, entry[rows], exit_[rows], weights[rows], groups.population[rows], size)
        n, d = at_risk.sum(1, keepdims=True), events.sum(1, keepdims=True)
        share, spread = at_risk / n, d * np.where(n > 1, (n - d) / np.where(n > 1, n - 1, 1), 0)
        excess += np.sum(events - d * share, axis=0)
        variance += np.diag(np.sum(spread * share, axis=0)) - (spread * share).T @ share
    inverse, rank = (
        np.linalg.pinv(variance, 1e-10, hermitian=True),
        np.linalg.matrix_rank(variance, 1e-10 * variance.max()),
    )
    return chi_squared(pd.DataFrame(index=range(1)), [excess @ inverse @ excess], [rank])


def aalen_johansen(
    episodes: Any,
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
    entry, exit_, weights = _spans(table, time, length, weight, ends)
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
        at_risk = _at_risk(times, entry[own], exit_[own], weights[own], source[own], len(states))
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
