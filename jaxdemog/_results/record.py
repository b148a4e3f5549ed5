"""The numbers that a fit consists of."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from .._engine.search import Optima
from .._inference.objective import Objective
from .._inference.optimisers import Optimiser
from .._inference.space import Space
from . import statuses


class Parametrised(Protocol):
    """What makes a model of a vector, as a `Space` does."""

    def model(self, u: Float[Array, " free"]) -> object: ...


class Estimates(NamedTuple):
    """A batch of estimates: `space.model(u)`, where `u` has this covariance, or these variances."""

    keys: pd.DataFrame
    space: Parametrised
    u: Float[np.ndarray, "populations free"]
    covariance: Float[np.ndarray, "populations free *free"]
    uninformed: Bool[np.ndarray, "populations free"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Record:
    """All but `_problem` is saved."""

    _keys: pd.DataFrame
    _space: Space
    _u: Float[np.ndarray, "populations free"]
    _values: Float[np.ndarray, "populations free"]
    _se: Float[np.ndarray, "populations free"]
    _covariance: Float[np.ndarray, "populations free free"]  # of `_u`
    _uninformed: Bool[np.ndarray, "populations free"]
    _status: np.ndarray
    _statistics: dict[str, Float[np.ndarray, " populations"]]
    _history: tuple[Int[np.ndarray, " steps"], Float[np.ndarray, " steps"]]
    errors: str
    remarks: tuple[str, ...]
    targets: pd.DataFrame | None = None  # each target, the value reached, and the miss
    _problem: tuple[Objective, Optimiser] | None = None

    @classmethod
    def _of(
        cls,
        keys: pd.DataFrame,
        space: Space,
        optima: Optima,
        status: np.ndarray,
        errors: str,
        remarks: Sequence[str],
        *,
        targets: pd.DataFrame | None = None,
        problem: tuple[Objective, Optimiser] | None = None,
    ) -> Self:
        """The record of a search, with NaN for whatever its status does not support."""
        optimum, goodness = optima.optimum, optima.optimum.goodness
        no_values = (status == statuses.NO_DATA) | (status == statuses.IMPOSSIBLE)
        no_errors = no_values | ~optima.converged | (status == statuses.UNREACHABLE)

        measures = ("deviance", "dispersion", "loglik", "parameters")
        statistics = {name: _blank(getattr(goodness, name), no_values) for name in measures}
        statistics["cells"] = np.asarray(goodness.freedom + goodness.parameters)
        statistics["size"] = np.asarray(goodness.size)
        statistics["aic"] = 2 * (statistics["parameters"] - statistics["loglik"])
        return cls(
            _keys=keys,
            _space=space,
            _u=_blank(optima.u, no_values),
            _values=_blank(optimum.values, no_values),
            _se=_blank(optimum.se, no_errors),
            _covariance=_blank(optimum.covariance, no_errors),
            _uninformed=np.asarray(optimum.uninformed),
            _status=status,
            _statistics=statistics,
            _history=optima.history,
            errors=errors,
            remarks=tuple(remarks),
            targets=targets,
            _problem=problem,
        )

    @property
    def _estimates(self) -> Estimates:
        return Estimates(self._keys, self._space, self._u, self._covariance, self._uninformed)


def _blank(values: Array | np.ndarray, populations: Bool[np.ndarray, " populations"]) -> np.ndarray:
    return np.where(populations.reshape(-1, *[1] * (values.ndim - 1)), np.nan, values)
