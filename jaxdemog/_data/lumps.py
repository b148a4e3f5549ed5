"""Rows of counts that do not tell a model's states apart, such as births by age alone."""

from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import InputError, listing, remark
from .._inference.likelihoods.averaged import Lumped
from .._tables.columns import factorise, refuse_rows
from ..models._frailty import baseline_of
from ..models._graph import BIRTH, CLOCKS
from ..models._model import Model, Process
from .base import Request, frailty_start
from .cells import Layout
from .moves import Match, states_with


def is_lumped(model: Process, match: Match) -> bool:
    """Whether no one force is the rate of these rows."""
    if not isinstance(model, Model):
        return True
    moves = [model._graph.moves[i] for i in match.moves]
    if len({move.force for move in moves}) > 1 or (model.purged_at is not None and len(moves) > 1):
        return True
    # Births set against all women, in a model in which only some statuses have any.
    states = model._graph.states
    exposed = {states[i].status for i in states_with(model, match.values)}
    return all(move.cause == BIRTH for move in moves) and exposed != {states[move.source].status for move in moves}


def _start(request: Request, given: float | None, youngest: float) -> float:
    if known := [
        age for age in (request.start if given is None else given, frailty_start(request.model)) if age is not None
    ]:
        return float(max(known))
    model: Any = request.model
    start = 0.0 if isinstance(baseline_of(model), Model) else youngest  # the conception model begins at marriage
    remark(
        "first-age",
        f"Some rows cover several states, so their rates are those of a cohort that is all in {model.states[0]!r} at "
        f"age {start:g}. For another age, give `Counts(table, start=...)`.",
    )
    return start


def lumped_block(
    request: Request,
    table: pd.DataFrame,
    matches: list[Match],
    band: tuple[np.ndarray, np.ndarray],
    counts: tuple[np.ndarray, np.ndarray],
    start: float | None,
) -> tuple[Lumped, Layout, np.ndarray]:
    """The block, its layout and its rows."""
    model: Any = request.model
    if others := [clock for clock in model.clocks if clock in ("year", "cohort") or clock not in CLOCKS]:
        raise InputError(
            f"Rows that cover several states need forces that read neither dates nor covariates, but these read "
            f"{listing(others)}. Fit each group apart with `by`, or tell the states apart with the columns `parity`, "
            "`marital` and `cause`, or `from` and `to`."
        )
    chosen = np.concatenate([match.rows for match in matches])
    kind = np.repeat(np.arange(len(matches)), [len(match.rows) for match in matches])
    lo, hi = (ends[chosen].round(9) for ends in band)
    start = _start(request, start, float(lo.min()))
    too_young = np.isin(np.arange(len(table)), chosen[lo < start])
    refuse_rows(table, too_young, "age", f"The model starts at age {start:g}. Give `Counts` an earlier `start`.")

    edges = np.unique([lo, hi])
    ends = [kind, np.searchsorted(edges, lo), np.searchsorted(edges, hi)]
    span, first = factorise(ends, len(chosen))
    layout = Layout(request.rows[chosen], [span])
    block = Lumped(
        force=None,
        cells={},
        moves=layout.cells(span),
        events=layout.counts(counts[0][chosen]),
        exposure=layout.counts(counts[1][chosen]),
        cell=layout.index,
        start=start,
        edges=tuple(edges.tolist()),
        kinds=tuple((tuple(match.moves), tuple(states_with(model, match.values))) for match in matches),
        spans=tuple(zip(*(values[first].tolist() for values in ends), strict=True)),
    )
    return block, layout, chosen


def informed_by(model: Process, matches: list[Match]) -> set[str]:
    """Mortality that nobody counted all but cancels from a ratio of events to exposure."""
    counted = {model._graph.moves[i].force for match in matches for i in match.moves}
    return (set(model._named_forces) - model._deadly) | counted
