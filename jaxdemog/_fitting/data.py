"""What `fit` needs from each kind of data, and the reading of columns that they have in common."""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._errors import InputError, listing
from .._inference.likelihood import Likelihood, Survey
from .._tables.files import read_table
from ..forces._force import Force, encode, refuse_clashes
from ..models._graph import Move
from ..models._model import Model
from .groups import Rows, column, factorise, numbers, refuse_rows


@dataclasses.dataclass(frozen=True)
class Request:
    """What `fit` tells the data."""

    model: Any
    rows: Rows
    by: Sequence[str]
    cluster: str | None
    strata: str | None
    remark: Callable[[str], None]
    sandwich: bool = False


@dataclasses.dataclass(frozen=True)
class Prepared:
    """A table as arrays."""

    likelihood: Likelihood  # a batch
    observed: Bool[np.ndarray, " populations"]
    forces: set[str] | None = None  # the model's forces that it informs, if not all
    spreads: dict[str, float] = dataclasses.field(default_factory=dict)


def as_table(source: Any) -> pd.DataFrame:
    table = source if isinstance(source, pd.DataFrame) else read_table(source)
    if table.empty:
        raise InputError("The table has no rows. Check the file, or the filter that made it.")
    return table


class Data(abc.ABC):
    """A table, and how to read it as observations of a model."""

    def __init__(self, table: Any) -> None:
        self.table = as_table(table)

    @abc.abstractmethod
    def _prepare(self, request: Request) -> Prepared: ...

    def _blank(self, law: Any) -> Any:
        """An instance of a class of model, to be started from these data."""
        raise InputError(f"{type(self).__name__} data give no starting values. Fit an instance, `{law.__name__}(...)`.")

    def _weights(self, name: str | None) -> Float[np.ndarray, " rows"]:
        return np.ones(len(self.table)) if name is None else numbers(self.table, name, " of weights", least=0)

    def _covariates(self, model: Any) -> dict[str, Float[np.ndarray, " rows"]]:
        """The covariates that the forces read."""
        if isinstance(model, Force):
            refuse_clashes([model])
        found = {}
        for name, levels in model._covariates().items():
            if levels is None:
                found[name] = numbers(self.table, name, ", which a force reads")
                continue
            codes, seen = pd.factorize(column(self.table, name, ", which a force reads"))
            known = np.append([level in levels for level in seen], False)[codes]
            refuse_rows(self.table, ~known, name, f"The levels that the model knows are {listing(levels, 20)}.")
            found[name] = encode(name, list(seen), levels)[codes]
        return found

    def _clusters(self, request: Request, default: str | None = None) -> tuple[np.ndarray, np.ndarray] | None:
        """The cluster of each row and the stratum of each cluster. Clusters are numbered within their strata."""
        cluster = request.cluster or default
        if cluster is None:
            return None
        names = [name for name in (request.strata, cluster) if name is not None]
        columns = [column(self.table, name, ", named as the cluster or stratum") for name in names]
        for name, values in zip(names, columns, strict=True):
            refuse_rows(self.table, values.isna().to_numpy(), name, "Every row needs one.")
        clusters, first = factorise(columns, len(self.table))
        strata = factorise(columns[:-1], len(self.table))[0]
        if len(first) < 2:
            raise InputError(f"`{cluster}` has one value. A variance needs two or more clusters.")
        if (lonely := np.bincount(strata[first])[strata[first]] == 1).any():
            request.remark(
                f"`{request.strata}` has strata with one cluster ({listing(columns[0].iloc[first[lonely]])}), which "
                "add nothing to the variance. To count them, merge each with another stratum."
            )
        return clusters, strata[first]


def survey(
    clusters: tuple[np.ndarray, np.ndarray] | None, lay_out: Callable[[np.ndarray], np.ndarray]
) -> Survey | None:
    return None if clusters is None else Survey(lay_out(clusters[0]), clusters[1][None])  # pyright: ignore[reportArgumentType]


def spreads(covariates: dict[str, np.ndarray]) -> dict[str, float]:
    return {name: float(values.std()) or 1.0 for name, values in covariates.items()}


def require_model(model: Any, kind: str) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"{kind} data need a model with states, but got {type(model).__name__}. See `jaxdemog.Model`.")
    return model


def _labels(model: Model, move: Move) -> dict[str, Any]:
    source, target = model._graph.states[move.source], model._graph.states[move.target]
    labels = {"from": source.name, "parity": source.parity, "marital": source.status, "to": target.name}
    return {name: label for name, label in labels.items() if label is not None} | {"cause": move.cause}


def state_columns(table: pd.DataFrame, model: Model) -> list[str]:
    """The table's columns that tell the state. `from` is enough by itself."""
    known = {name for move in model._graph.moves for name in _labels(model, move)}
    return (
        ["from"] if "from" in table.columns else [n for n in ("parity", "marital") if n in table.columns and n in known]
    )


def matching_moves(
    table: pd.DataFrame, model: Model, names: Sequence[str]
) -> Iterator[tuple[dict[str, Any], Int[np.ndarray, " rows"], list[int]]]:
    """For each combination of values in the columns `names`: those values, its rows, and the moves that it may mean."""
    moves = model._graph.moves
    labels = [_labels(model, move) for move in moves]
    parities = [state.parity for state in model._graph.states if state.parity is not None]
    open_ended = model._graph.open_ended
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
        wanted = values | (
            {"parity": min(values["parity"], max(parities))} if open_ended and "parity" in values else {}
        )
        found = [i for i, own in enumerate(labels) if all(same(own.get(name), v) for name, v in wanted.items())]
        yield values, rows, found


def same(label: Any, value: Any) -> bool:
    """Whether a value in a table names this state or cause. A file may hold 1 as "1" or 1.0."""
    return not pd.isna(value) and (label == value or str(label) == str(value).removesuffix(".0"))


def describe_values(values: dict[str, Any]) -> str:
    return ", ".join(f"{name} {value}" for name, value in values.items())


def forces_of(model: Any, kind: str) -> dict[Any, Force]:
    """The forces of a model by name, or a lone force under the name None."""
    return {None: model} if isinstance(model, Force) else require_model(model, kind).forces
