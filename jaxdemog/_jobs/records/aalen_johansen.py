"""The Aalen-Johansen estimator: what episodes show of each state without a model."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, remark
from ..._core.progress import job
from ..._data.base import as_table
from ..._data.populations import describe, split
from ..._data.risk_sets import DECIMALS, number_at_risk, spans
from ..._results import statuses
from ..._results.intervals import critical_value
from ..._tables.columns import as_names, column, factorise, refuse_rows
from ..._tables.formats.reading import Source

_CERTAIN = 1e-7  # an error under this is rounding, about a probability of 0 or 1


@job("Estimating")
def aalen_johansen(
    episodes: Source,
    by: str | Sequence[str] | None = None,
    *,
    time: str | float = "age",
    length: str = "length",
    state: str | None = None,
    event: str = "cause",
    start: Hashable = None,
    weight: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The chance of being in each state after each time at which someone moves, with Greenwood's standard error.

    The columns are those in `by`, the time, `state`, `value`, `se`, `lower`, `upper` and `status`. That is
    `boundary` where the estimate is 0 or 1, for Greenwood's formula then gives no spread. The limit is then binomial.

    Args:
        episodes: A table of episodes, or its path.
        by: The columns that tell populations apart.
        time: The column of the clock at entry, or one number for all.
        length: The column of the episodes' lengths.
        state: The column of each episode's state. With it, `event` is the column of the next state, such as `to`.
            Without it, everyone is in the state `"none"` until one of the competing causes in `event`.
        event: Missing when censored. Without `state`, 0 means censored too.
        start: The state that everyone is in at first. By default, that of each population's earliest episode.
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
    if start is not None and start not in {*here, *to[ends]}:
        raise InputError(f"`start` is {start!r}, which is not a state of the episodes.")

    keys, (rows,) = split([table], as_names(by))
    episodes = pd.DataFrame(
        {"here": here.to_numpy(), "to": to.to_numpy(), "ends": ends, "entry": entry, "exit": exit_, "weight": weights}
    )
    frames, gaps = [], []
    for population, spells in episodes.groupby(rows.population):
        gaps.append(_has_gap(spells))
        estimates = _estimates(spells.loc[spells["weight"] > 0], start).rename(
            columns={"time": time if isinstance(time, str) else "time"}
        )
        frames.append(
            pd.concat([keys.iloc[np.full(len(estimates), population)].reset_index(drop=True), estimates], axis=1)
        )
    result = pd.concat(frames, ignore_index=True)
    p, se = result["value"].to_numpy(), result["se"].to_numpy()
    factor = np.exp(np.minimum(z * se / np.maximum(p * (1 - p), 1e-12), 500))
    # Where all of n people are in a state, or none, the binomial likelihood gives the limit.
    room = np.where(se < _CERTAIN, -np.expm1(-(z**2) / 2 / result.pop("known").to_numpy()), 0)
    lower, upper = p / (p + (1 - p) * factor), p * factor / (p * factor + 1 - p)
    result = result.assign(lower=lower * (1 - room), upper=upper + (1 - upper) * room)
    if any(gaps):
        remark(
            "nobody-at-risk",
            f"In {describe(keys, gaps)} there are times when nobody is at risk. No moves are taken to happen then.",
            keys.loc[gaps],
        )
    if np.isnan(p).any():
        remark(
            "no-data",
            f"Some populations are never in the state {start!r}, so their values are NaN. See the column `status`.",
        )
    return statuses.appended(
        result, statuses.first_that_holds({statuses.NO_DATA: np.isnan(p), statuses.BOUNDARY: se < _CERTAIN})
    )


def _has_gap(episodes: pd.DataFrame) -> bool:
    entry, exit_ = episodes.sort_values("entry")[["entry", "exit"]].to_numpy().T.round(DECIMALS)
    return bool(np.any(entry[1:] > np.maximum.accumulate(exit_[:-1])))


def _estimates(episodes: pd.DataFrame, start: Any) -> pd.DataFrame:
    """The columns `time`, `state`, `value` and `se` for one population, whose states are those that it shows.

    `known` is the number whose state is known just before then. With no moves, the one time is the last exit.
    """
    entry, exit_, weights, ends = (episodes[name].to_numpy() for name in ("entry", "exit", "weight", "ends"))
    here, to = episodes["here"].to_numpy(), episodes["to"].to_numpy()[ends]
    states = pd.Index(
        list(
            dict.fromkeys(
                [*here[np.argsort(entry, kind="stable")[:1]], *pd.unique(here), *sorted(pd.unique(to), key=str)]
            )
        ),
        dtype=object,
    )
    source, target = states.get_indexer(pd.Index(here, dtype=object)), states.get_indexer(pd.Index(to, dtype=object))

    times, when = np.unique(exit_[ends], return_inverse=True)
    times = times if len(times) else np.sort(exit_)[-1:]
    at_risk = number_at_risk(times, entry, exit_, weights, source, len(states))
    cell, first = factorise([when, source[ends], target], len(when))
    initial = (np.arange(len(states)) == 0 if start is None else states == start) * 1.0
    moves = when[first], source[ends][first], target[first], np.bincount(cell, weights[ends])
    p, se = _product_integral(initial if initial.any() else initial + np.nan, at_risk, *moves)

    # Episodes of no length end just after the others that end at their time.
    times = times.round(DECIMALS)
    last = np.diff(times, append=np.inf) > 0
    columns = {"time": np.repeat(times[last], len(states)), "state": np.tile(states, last.sum())}
    absorbed = np.bincount(when, weights[ends] * ~np.isin(target, source), len(times))
    columns["known"] = np.repeat((at_risk.sum(1) + np.cumsum(absorbed) - absorbed)[last], len(states))
    return pd.DataFrame(columns | {"value": np.clip(p[last], 0, 1).ravel(), "se": se[last].ravel()})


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
