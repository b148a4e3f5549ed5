"""What `fit` needs from each kind of data, and the reading of columns that they have in common."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, PyTree

from .._core.components import Component
from .._core.errors import InputError, listing, remark
from .._engine.batches import padded_size
from .._inference.likelihood import Likelihood, Survey
from .._tables.columns import are_survey_weights, column, factorise, numbers, refuse_rows
from .._tables.formats.reading import Source, read_table
from ..forces._force import Force, encode, refuse_clashes
from ..models._frailty import Frailty
from .populations import Rows

_FEW_CLUSTERS, _MANY_ROWS = 5, 200  # in each


@dataclasses.dataclass(frozen=True)
class Request:
    """What `fit` tells the data."""

    model: Component
    rows: Rows
    by: Sequence[str]
    cluster: str | None = None
    strata: str | None = None
    sandwich: bool = False
    centres: Mapping[str, Float[np.ndarray, " populations"]] = dataclasses.field(default_factory=dict)  # of covariates
    start: float | None = None  # the age at which other data say that everyone is in the model's first state
    checking: bool = True  # whether to look for rows that count people twice


@dataclasses.dataclass(frozen=True)
class Prepared:
    """A table as arrays."""

    likelihood: Likelihood  # a batch
    observed: Bool[np.ndarray, " populations"]
    forces: set[str] | None = None  # the model's forces that it informs, if not all
    spreads: dict[str, float] = dataclasses.field(default_factory=dict)  # of the covariates
    lay_out: Callable[[np.ndarray], np.ndarray] | None = None  # for counts, from a value per row to one per cell
    determined: dict[str, np.ndarray] | None = None  # for a surface, the elements that its constraints may rest on
    checksum: Float[np.ndarray, " populations"] | float = np.nan  # a sum over the rows, which tells data from others


def frailty_start(model: Component) -> float | None:
    return model.start if isinstance(model, Frailty) and isinstance(model.start, float) else None


def as_table(source: Source) -> pd.DataFrame:
    table = source if isinstance(source, pd.DataFrame) else read_table(source)
    if table.empty:
        raise InputError("The table has no rows. Check the file, or the filter that made it.")
    return table


class Data(abc.ABC):
    """A table, and how to read it as observations of a model."""

    _first_age: float | None = None  # at which these data say that everyone is in the model's first state
    _surveyed: bool | None = None  # once any weights have been read, whether they look like a survey's

    def __init__(self, table: Source) -> None:
        self.table = as_table(table)

    @abc.abstractmethod
    def _prepare(self, request: Request) -> Prepared:
        """The likelihood of every population, as one batch."""

    def _blank(self, law: type[Component]) -> Component:
        """An instance of a class of model, to be started from these data."""
        raise InputError(f"{type(self).__name__} data give no starting values. Fit an instance, `{law.__name__}(...)`.")

    def _anchored(self, model: Component, rows: Rows) -> Component:
        """A model with frailty, with the age at which its women are unselected if these data tell it."""
        unknown = isinstance(model, Frailty) and model.start is None
        return model._evolve(start=self._first_age) if unknown and self._first_age else model

    def _weights(self, name: str | None) -> Float[np.ndarray, " rows"]:
        return np.ones(len(self.table)) if name is None else numbers(self.table, name, " of weights", least=0)

    def _is_weighted(self, sandwich: bool) -> bool:
        """Whether by a survey's weights, whose unit is arbitrary. Sandwich errors take any weights to be so."""
        return self._surveyed is not None and (sandwich or self._surveyed)

    def _checked_weights(self, name: str | None, request: Request) -> Float[np.ndarray, " rows"]:
        weights = self._weights(name)
        self._surveyed = None if name is None else are_survey_weights(weights)
        if not request.sandwich and (message := remark_on_weights(weights, name, "give `errors='sandwich'`")):
            remark("survey-weights", message)
        return weights

    def _covariates(self, request: Request) -> dict[str, Float[np.ndarray, " rows"]]:
        """The covariates that the forces read, less their centres."""
        model, table = request.model, self.table
        if isinstance(model, Force) and model._covariates():
            refuse_clashes([model])
        found = {}
        for name, levels in model._covariates().items():
            if levels is None:
                centre = request.centres[name][request.rows.population] if name in request.centres else 0
                found[name] = numbers(table, name, ", which a force reads") - centre
                continue
            codes, present = pd.factorize(column(table, name, ", which a force reads"))
            known = np.append([level in levels for level in present], False)[codes]
            refuse_rows(table, ~known, name, f"The levels that the model knows are {listing(levels, 20)}.")
            found[name] = encode(name, list(present), levels)[codes]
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
        if request.cluster is None:  # with no design, each population is a sample of its own
            clusters, first = factorise([request.rows.population, *columns], len(self.table))
            return clusters, request.rows.population[first]
        clusters, first = factorise(columns, len(self.table))
        strata = factorise(columns[:-1], len(self.table))[0]
        if len(first) < 2:
            raise InputError(f"`{cluster}` has one value. A variance needs two or more clusters.")
        if request.strata is None and len(first) < _FEW_CLUSTERS and len(self.table) > _MANY_ROWS * len(first):
            remark(
                "survey-design",
                f"`{cluster}` makes only {len(first)} clusters, so the errors mean little. If they are numbered within "
                "strata, name those in `strata`.",
            )
        if (lonely := np.bincount(strata[first])[strata[first]] == 1).any():
            remark(
                "lonely-cluster",
                f"`{request.strata}` has strata with one cluster ({listing(columns[0].iloc[first[lonely]])}), which "
                "add nothing to the variance. To count them, merge each with another stratum.",
            )
        return clusters, strata[first]


def remark_on_weights(weights: Float[np.ndarray, " rows"], name: str | None, remedy: str) -> str | None:
    """What to say if the weights look like those of a survey, and not like numbers of repeated rows."""
    if not are_survey_weights(weights):
        return None
    positive = weights[weights > 0]
    return (
        f"The weights in `{name}` count as repeated rows, so the errors are those of {positive.sum():,.0f} "
        f"observations, not {len(positive):,}. If they are a survey's weights, {remedy}."
    )


def survey(clusters: tuple[np.ndarray, np.ndarray] | None, lay_out: Callable[[np.ndarray], PyTree]) -> Survey | None:
    if clusters is None:
        return None
    cluster, stratum = clusters
    stratum = factorise([stratum], len(stratum))[0]
    size = padded_size(len(stratum))  # the clusters that pad it are empty, and have a stratum to themselves
    strata: Any = np.pad(stratum, (0, size - len(stratum)), constant_values=size - 1)
    return Survey(lay_out(cluster), strata[None])


def spreads(covariates: dict[str, np.ndarray]) -> dict[str, float]:
    return {name: float(values.std()) or 1.0 for name, values in covariates.items()}
