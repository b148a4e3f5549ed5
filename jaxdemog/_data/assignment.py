"""Which force of a model each row of a counts table informs."""

from collections import defaultdict

import numpy as np
import pandas as pd

from .._core.errors import InputError, listing, remark
from ..forces._force import Force
from ..models._graph import BIRTH
from ..models._model import Model, Process
from .base import Request
from .lumps import is_lumped
from .moves import Match, describe_values, matching_moves, require_model, state_columns

Chosen = np.ndarray | slice


def assign(
    table: pd.DataFrame, start: float | None, request: Request, events: np.ndarray, exposed: np.ndarray
) -> tuple[dict[str | None, Chosen], np.ndarray | None, list[Match]]:
    """The rows of each force; for a purged model, the move of each row; and the rows that cover several states."""
    model = request.model
    if not exposed.any():
        raise InputError("No row has any exposure, so there is nothing to fit.")
    if isinstance(model, Force):
        if start is not None:
            raise InputError("`start` is for a model with states. For a lone force, leave it out.")
        if "cause" in table.columns and "cause" not in request.by and len(table["cause"].unique()) > 1:
            raise InputError(
                f"The table has several causes ({listing(table['cause'].unique())}), which share their exposure. "
                "Keep the rows of one, add `cause` to `by`, or fit a model."
            )
        return {None: slice(None) if exposed.all() else np.flatnonzero(exposed)}, None, []

    model = model if isinstance(model, Process) else require_model(model, "Count")
    purged = isinstance(model, Model) and model.purged_at is not None
    assigned, moves, lumps = defaultdict(list), np.zeros(len(table), int), []
    for match in _matches(table, request, model, events, exposed):
        if start is not None or is_lumped(model, match):
            lumps.append(match)
        else:
            assigned[model._graph.moves[match.moves[0]].force].append(match.rows)
            moves[match.rows] = match.moves[0]
    if purged and assigned and {*model._timed_clocks, *model._covariates()} - {"age"}:
        raise InputError("A purged model can be fitted to counts only if its forces read `age` alone.")
    rows = {name: np.sort(np.concatenate(assigned[name])) for name in model._named_forces if name in assigned}
    return {**rows}, moves if purged else None, lumps


def _matches(
    table: pd.DataFrame, request: Request, model: Process, events: np.ndarray, exposed: np.ndarray
) -> list[Match]:
    """The exposed rows that are about some move of the model. Without a cause they are births, if it has any."""
    graph = model._graph
    names = state_columns(table, model) + [name for name in ("to", "cause") if name in table.columns]
    births_meant = BIRTH in graph.causes and not {"to", "cause"}.intersection(names)
    matches, strays = [], {}
    for values, rows, found in matching_moves(table, model, names):
        found, rows = [i for i in found if graph.moves[i].cause == BIRTH or not births_meant], rows[exposed[rows]]
        if "to" not in names and len(causes := dict.fromkeys(graph.moves[i].cause for i in found)) > 1:
            raise InputError(
                f"The rows with {describe_values(values) or 'no state'} could inform any of {listing(causes)}. "
                "Tell them apart with a column `cause`, or `from` and `to`."
            )
        if found and len(rows):
            matches.append(Match(values, rows, found))
        elif events[rows].any():
            strays[describe_values(values)] = events[rows].sum()
    if not matches:
        raise InputError(
            f"No row matches a move of the model. Its causes are {listing(graph.causes)}, "
            f"and its states {listing(model.states)}."
        )
    if strays:
        held = sum(strays.values())
        remark(
            "unknown-moves",
            f"Left out {held:,.6g} events of moves that the model lacks: {listing(map('({})'.format, strays), 4)}.",
        )
    return matches
