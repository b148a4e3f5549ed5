"""Which moves of a model the rows of a table are about."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from .._core.components import Component
from .._core.errors import InputError, listing
from .._tables.columns import column, factorise, numbers, refuse_rows
from ..forces._force import Force
from ..models._frailty import Frailty, baseline_of
from ..models._graph import Move
from ..models._model import Model, Process


def require_model(model: Component, kind: str) -> Model:
    if not isinstance(model, Model):
        if isinstance(model, Frailty):
            raise InputError(f"{kind} data cannot be fitted with frailty. Fit it to `Episodes`, a `Census` or counts.")
        raise InputError(f"{kind} data need a model with states, but got {type(model).__name__}. See `jaxdemog.Model`.")
    return model


class Match(NamedTuple):
    """One combination of values in a table's columns, the rows that have it, and the moves that it may mean."""

    values: dict[str, Any]
    rows: Int[np.ndarray, " rows"]
    moves: list[int]


def _labels(model: Process, move: Move) -> Mapping[str, Hashable]:
    source, target = model._graph.states[move.source], model._graph.states[move.target]
    labels = {"from": source.name, "parity": source.parity, "marital": source.status, "to": target.name}
    return {name: label for name, label in labels.items() if label is not None} | {"cause": move.cause}


def state_columns(table: pd.DataFrame, model: Process) -> list[str]:
    """The table's columns that tell the state. `from` is enough by itself."""
    known = {name for move in model._graph.moves for name in _labels(model, move)}
    return (
        ["from"] if "from" in table.columns else [n for n in ("parity", "marital") if n in table.columns and n in known]
    )


def _wanted(model: Process, values: dict[str, Any]) -> dict[str, Any]:
    """In an open-ended model the highest parity stands for all above it."""
    graph = model._graph
    if "parity" not in values or not graph.open_ended:
        return values
    return values | {"parity": min(values["parity"], len(graph.labels("parity")) - 1)}


def states_with(model: Process, values: dict[str, Any]) -> list[int]:
    """The living states that rows with these values may be in."""
    fields, wanted = {"from": "name", "parity": "parity", "marital": "status"}, _wanted(model, values)
    return [
        i
        for i, state in enumerate(model._graph.states)
        if state.alive and all(same(getattr(state, fields[name]), wanted[name]) for name in fields.keys() & wanted)
    ]


def matching_moves(table: pd.DataFrame, model: Process, names: Sequence[str]) -> Iterator[Match]:
    """A match for each combination of values in the columns `names`."""
    labels = [_labels(model, move) for move in model._graph.moves]
    for name in {"from", "parity", "marital"}.intersection(names):
        refuse_rows(table, table[name].isna().to_numpy(), name, "Every row needs a state.")
    if "parity" in names:
        table = table.assign(parity=numbers(table, "parity", least=0).astype(int))
    if table.empty:
        return
    codes, first = factorise([pd.factorize(table[name])[0] for name in names], len(table))
    order = np.argsort(codes, kind="stable")
    for row, rows in zip(first, np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=True):
        values = {name: table[name].iloc[row] for name in names}
        wanted = _wanted(model, values)
        found = [
            i
            for i, move_labels in enumerate(labels)
            if all(same(move_labels.get(name), v) for name, v in wanted.items())
        ]
        yield Match(values, rows, found)


def same(label: Hashable, value: Any) -> bool:
    """Whether a value in a table names this state or cause. A file may hold 1 as "1" or 1.0."""
    return not pd.isna(value) and (label == value or str(label) == str(value).removesuffix(".0"))


def describe_values(values: dict[str, object]) -> str:
    return ", ".join(f"{name} {value}" for name, value in values.items())


def forces_of(model: Component, kind: str) -> dict[str | None, Force]:
    """The forces of a model by name, or a lone force under the name None."""
    return {None: model} if isinstance(model, Force) else {**require_model(baseline_of(model), kind).forces}


def state_numbers(table: pd.DataFrame, name: str, states: Sequence[Hashable]) -> Int[np.ndarray, " rows"]:
    codes, present = pd.factorize(column(table, name, " of states"))
    found = [next((i for i, state in enumerate(states) if same(state, value)), -1) for value in present]
    index = np.append(found, -1).astype(int)[codes]
    refuse_rows(table, index < 0, name, f"The model's states are {listing(states, 20)}.")
    return index
