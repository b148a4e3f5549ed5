"""The numbers that a fit consists of."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from .._core.components import core_shape, slots
from .._core.devices import describe_devices, devices_at_work
from .._core.errors import InputError, Remark
from .._core.identity import Traced
from .._engine.batches import take
from .._engine.constraints import figures_in
from .._engine.search import Optima
from .._inference.objective import Objective
from .._inference.optimisers import Optimiser
from .._inference.space import Space, free_places, free_slots
from .._schedules.outcome import Status
from . import statuses
from .edges import Edges, find_edges, moved_to

_BY_POPULATION = ("_u", "_values", "_se", "_covariance", "_uninformed", "_status", "_reported", "_flat", "_heading")


class Parametrised(Protocol):
    """What makes a model of a vector, as a `Space` does."""

    def model(self, u: Float[Array, " free"]) -> object: ...


class Estimates(NamedTuple):
    """A batch of estimates: `space.model(u)`, where `u` has this covariance, or these variances.

    The other fields are as in an `Optimum`. Without `flat` there are no flat directions.
    """

    keys: pd.DataFrame
    space: Parametrised
    u: Float[np.ndarray, "populations free"]
    covariance: Float[np.ndarray, "populations free *free"]
    uninformed: Bool[np.ndarray, "populations free"]
    status: np.ndarray
    freedom: Float[np.ndarray, " populations"]
    flat: Float[np.ndarray, "populations free free"] | None = None
    heading: Float[np.ndarray, "populations free"] | None = None
    edges: Callable[[float], Edges] | None = None  # for a level of coverage


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Record:
    """All but `device` and `_problem` is saved."""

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
    _reported: Float[np.ndarray, "populations free"]
    _flat: Float[np.ndarray, "populations free free"]
    _heading: Float[np.ndarray, "populations free"]
    _clusters: np.ndarray  # a hash of each cluster's label, if the errors are by design
    _reading: dict[str, Any]  # the keywords with which its counts were read, so that `fitted` reads them alike
    errors: str
    remarks: tuple[str, ...]
    targets: pd.DataFrame | None = None  # each target, the value reached, and the miss
    device: str | None = None  # on which it was computed, such as "cpu:0"; None once it has been saved and loaded
    pool: pd.DataFrame | None = None  # each parameter's mean and spread among the populations, if they were pooled
    _problem: tuple[Objective, Optimiser] | None = None
    _edges: dict[float, Edges] = dataclasses.field(default_factory=dict)  # by level, once they have been asked for

    @classmethod
    def _of(
        cls,
        keys: pd.DataFrame,
        space: Space,
        optima: Optima,
        status: Int[np.ndarray, " populations"],
        errors: str,
        remarks: Sequence[Remark],
        *,
        targets: pd.DataFrame | None = None,
        pool: pd.DataFrame | None = None,
        smoothing: Mapping[str, np.ndarray] | None = None,
        problem: tuple[Objective, Optimiser] | None = None,
        checksum: ArrayLike = np.nan,
        clusters: ArrayLike = (),
        weighted: bool = False,
        reading: Mapping[str, Any] | None = None,
    ) -> Self:
        """The record of a search, with NaN for whatever its status does not support."""
        optimum, goodness = optima.optimum, optima.optimum.goodness
        no_values = (status == Status.NO_DATA) | (status == Status.IMPOSSIBLE)
        no_errors = no_values | ~optima.converged | (status == Status.UNREACHABLE)

        measures = ("deviance", "dispersion", "loglik", "parameters", "optimism")
        statistics = {name: _blank(getattr(goodness, name), no_values) for name in measures}
        statistics["cells"] = np.asarray(goodness.freedom + goodness.parameters)
        statistics["size"] = np.asarray(goodness.size)
        statistics["checksum"] = np.full(len(keys), checksum, float)
        statistics["weighted"] = np.full(len(keys), weighted, float)
        statistics["freedom"] = np.asarray(optimum.freedom)
        statistics["aic"] = 2 * (statistics["parameters"] - statistics["loglik"])
        statistics |= {name: _blank(weights, no_values) for name, weights in (smoothing or {}).items()}
        return cls(
            _keys=keys,
            _space=space,
            _u=_blank(optima.u, no_values),
            _values=_blank(optimum.values, no_values),
            _se=_blank(optimum.se, no_errors),
            _covariance=_blank(optimum.covariance, no_errors),
            _uninformed=np.asarray(optimum.uninformed),
            _status=statuses.WORDS[status],
            _statistics=statistics,
            _history=optima.history,
            _reported=_blank(_blank(optimum.reported, no_errors, optimum.values), no_values),
            _flat=_blank(optimum.flat, no_errors, 0),
            _heading=_blank(optimum.heading, no_errors, 0),
            _clusters=np.asarray(clusters, np.uint64),
            _reading=dict(reading or {}),
            errors=errors,
            remarks=tuple(dict.fromkeys(map(str, remarks))),
            targets=targets,
            pool=pool,
            device=describe_devices(devices_at_work()),
            _problem=problem,
        )

    def _by_name(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        """Every parameter and setting, with a row per population, given the free ones."""
        template, size = self._space.template, len(self._keys)
        ends = np.cumsum([len(free_places(slot)) for slot in free_slots(template)])
        free = dict(zip((slot.name for slot in free_slots(template)), np.split(vectors, ends[:-1], 1), strict=True))
        values = {}
        for slot in slots(template):
            array = np.array(np.broadcast_to(slot.value, (size, *core_shape(slot))), order="C")
            if slot.role == "free":
                array = array.astype(vectors.dtype)
                array.reshape(size, -1)[:, free_places(slot)] = free[slot.leader or slot.name]
            values[slot.name] = array
        return values

    def _only(self, position: int) -> Self:
        """One population's record, with no labels."""
        row, (owner, losses) = np.array([position]), self._history
        arrays = {name: array[row] for name, array in vars(self).items() if name in _BY_POPULATION}
        edges = np.nonzero(self._heading)[0] == position
        targets = self.targets
        if targets is not None and not self._keys.columns.empty:
            targets = targets.merge(self._keys.iloc[row]).drop(columns=self._keys.columns)
        return dataclasses.replace(
            self,
            **arrays,
            _keys=pd.DataFrame(index=range(1)),
            _space=take(self._space, row),
            _statistics={name: values[row] for name, values in self._statistics.items()},
            _history=(0 * owner[owner == position], losses[owner == position]),
            _problem=self._problem and (take(self._problem[0], row), self._problem[1]),
            _edges={level: points[:, edges] for level, points in self._edges.items()},
            remarks=self.remarks if len(self._keys) == 1 else (),
            targets=targets,
        )

    @property
    def _estimates(self) -> Estimates:
        return Estimates(
            keys=self._keys,
            space=self._space,
            u=self._u,
            covariance=self._covariance,
            uninformed=self._uninformed,
            status=self._status,
            freedom=self._statistics["freedom"],
            flat=self._flat if self._flat.ndim == 3 else None,
            heading=self._heading,
            edges=self._edges_at,
        )

    @property
    def _objective(self) -> Objective:
        """For a further search, which must be of the same loss."""
        assert self._problem is not None
        measures = [term.measure for term in figures_in(self._problem[0])]
        if any(isinstance(measure, Traced) and measure.has_changed() for measure in measures):
            raise InputError("A target's measure, or a variable that it reads, has changed since the fit. Fit again.")
        return self._problem[0]

    def _edges_at(self, level: float) -> Edges:
        """They cost a search each, so they are found only when an interval needs them, or the fit is saved."""
        if level not in self._edges:
            if self._problem is None:
                return moved_to(level, self._edges, self._flat, self._heading)
            # Cells with no events show no spread, which is no reason to trust them more than Poisson counts.
            scale = np.fmax(self._statistics["dispersion"] * (self.errors == "quasi-poisson"), 1)
            self._edges[level] = find_edges(self._objective, self._u, self._flat, self._heading, level, scale)
        return self._edges[level]


def _blank(
    values: Array | np.ndarray, populations: Bool[np.ndarray, " populations"], fill: ArrayLike = np.nan
) -> np.ndarray:
    if not populations.any():
        return np.asarray(values)
    return np.where(populations.reshape(-1, *[1] * (values.ndim - 1)), fill, values)
