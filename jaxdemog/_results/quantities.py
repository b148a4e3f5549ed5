"""A user's function of one or more fits, evaluated and differentiated over a batch."""

from collections.abc import Callable, Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._core.components import Component, element_labels
from .._core.identity import Traced, differentiable
from .._core.labels import labelled, labels_of, recording_labels
from .._core.products import exact_products
from .._data.populations import matched
from .._engine.batches import single
from .._engine.chunks import map_rows
from .._inference.likelihood import SOLVER_COST
from .._solvers.effort import MOST_EFFORT, with_effort
from .record import Estimates, Parametrised

Points = Float[np.ndarray, "rows free"]

_FEW_DERIVATIVES = 256  # up to so many needless ones cost less than compiling a program without them


def _values(spaces: Sequence[Parametrised], u: Float[Array, " free"], fn: Traced) -> Float[Array, " quantities"]:
    return fn(spaces, u)


def _with_slopes(
    spaces: Sequence[Parametrised], u: Float[Array, " free"], fn: Callable[..., Array], size: int
) -> tuple[Array, Array]:
    def twice(u: Array) -> tuple[Array, Array]:
        values = fn(spaces, u)
        return values, values

    forward = len(u) <= 8 or len(u) <= 4 * size  # a reverse pass costs about four forward ones
    slopes, values = (jax.jacfwd if forward else jax.jacrev)(twice, has_aux=True)(u)
    return values, slopes


class Quantities:
    """All that `fn` returns, as one vector, and as a function of one vector that joins those of the `parts`.

    `arguments` says which part each of the function's arguments is, so that one fit may be given twice.
    """

    def __init__(self, fn: Callable[..., PyTree], parts: Sequence[Estimates], arguments: Sequence[int]) -> None:
        self.parts, (self.keys, self.rows) = parts, matched([part.keys for part in parts], "fit")
        ends = np.cumsum([part.u.shape[1] for part in parts])
        self.columns = [slice(end - part.u.shape[1], end) for part, end in zip(parts, ends, strict=True)]
        self.u = np.hstack([part.u[rows] for part, rows in zip(parts, self.rows, strict=True)])
        self.shapes: dict[str, tuple[int, ...]] = {}  # by name, in the user's order. A lone quantity has the name ""
        self.labels: dict[str, Sequence[str]] = {}  # of the elements, for the quantities that have any

        def flattened(spaces: Sequence[Parametrised], u: Array) -> Array:
            models = [space.model(u[columns]) for space, columns in zip(spaces, self.columns, strict=True)]
            with recording_labels():
                for model in (model for model in models if isinstance(model, Component)):
                    for name, labels in element_labels(model).items():
                        labelled(model.parameters.get(name), labels)
                result = fn(*(models[i] for i in arguments))
                named = result if isinstance(result, Mapping) else {"": result}
                self.labels = {str(name): labels for name, value in named.items() if (labels := labels_of(value))}
            values = {str(name): jnp.asarray(value, u.dtype) for name, value in named.items()}
            self.shapes = {name: value.shape for name, value in values.items()}
            return jnp.concatenate([jnp.ravel(value) for value in values.values()])

        self._fn, self._example = flattened, ([single(part.space) for part in parts], self.u[0])
        self._traced = [Traced.of(flattened, *self._example)]
        self.size = sum(int(np.prod(shape)) for shape in self.shapes.values())

    def _at_effort(self, level: int) -> Traced | None:
        """The function with more steps for its solvers, or None if that changes nothing."""
        if level == len(self._traced):
            self._traced.append(Traced.of(with_effort(self._fn, level), *self._example))
        return None if level and self._traced[level] == self._traced[level - 1] else self._traced[level]

    def _map(
        self, kernel: Callable[..., PyTree], populations: np.ndarray, points: Points, *settings: Hashable
    ) -> PyTree:
        """With more steps for the solvers, as long as that could be why a value is NaN."""
        cost, results = SOLVER_COST * points.shape[1], None
        spaces = [(part.space, rows[populations]) for part, rows in zip(self.parts, self.rows, strict=True)]
        for level in range(MOST_EFFORT + 1):
            if (fn := self._at_effort(level)) is None:
                break
            batches = *spaces, (points.astype(self.u.dtype), np.arange(len(points)))
            results = map_rows(_gathered, *batches, cost=cost, settings=((kernel, fn, *settings),))
            if not np.isnan(jax.tree.leaves(results)[0][np.isfinite(points).all(1)]).any():
                break
        return jax.tree.map(lambda values: np.asarray(values, float), results)

    def at(self, populations: Int[np.ndarray, " rows"], points: Points) -> Float[np.ndarray, "rows quantities"]:
        """The quantities of these populations at other points than their estimates."""
        if not len(points):
            return np.zeros((0, self.size))
        if len(self.keys) == 1 and len(points) * points.shape[1] <= _FEW_DERIVATIVES:
            return np.vstack([self._map(_with_slopes, populations[:1], point[None], self.size)[0] for point in points])
        return self._map(_values, populations, points)

    def with_slopes(self, populations: Int[np.ndarray, " rows"]) -> tuple[np.ndarray, np.ndarray]:
        """Their values, and their derivatives along a last axis."""
        values, slopes = self._map(_with_slopes, populations, self.u[populations], self.size)
        if len(self.keys) > 1 or not np.isfinite(self.u).all() or not np.isnan(values).any():
            return values, slopes
        # Outside `jit` a solver can refine its steps further, and can say why it failed.
        with differentiable(), exact_products():
            spaces, u = jax.tree.map(jnp.array, self._example)
            values, slopes = _with_slopes(spaces, u, self._fn, self.size)
        return np.asarray(values, float)[None], np.asarray(slopes, float)[None]


def _gathered(*arguments: PyTree) -> PyTree:
    *spaces, u, (kernel, *settings) = arguments
    return kernel(spaces, u, *settings)
