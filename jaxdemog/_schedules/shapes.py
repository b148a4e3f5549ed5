"""The ways in which schedules differ, as many of them show: the principal components of their log rates."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Numbers, Vector
from .._core.components import parameter
from .._core.products import dot
from ..forces._general import _OnEdges
from ..forces._law import Guess
from ..forces._schedule import Schedule
from .grid import Edges

FEWEST_SCHEDULES = 20
_MOST_SHAPES = 8


class _Shapes(_OnEdges):
    """A mean schedule and some shapes, each scaled so that its weight has a variance of 1 among the schedules."""

    mean: Vector = parameter(ndim=1)
    shapes: Numbers = parameter(ndim=2)
    weights: Numbers = parameter(ndim=1)

    _settings: ClassVar[tuple[str, ...]] = ("mean", "shapes")

    def __init__(self, edges: Edges, mean: Numbers, shapes: Numbers) -> None:
        self._lay_out(edges)
        self.mean, self.shapes, self.weights = mean, shapes, np.zeros(np.shape(shapes)[1], float)

    def hazard(self, x: Float[Array, "*x"]) -> Float[Array, "*x"]:
        group = jnp.searchsorted(jnp.asarray(self.edges[1:-1]), x, "right", method="compare_all")
        return jnp.exp(self.mean + dot(self.shapes, self.weights))[group]

    def guesses(self, seen: Schedule) -> list[Guess]:
        return [{"weights": 0 * self.weights}]


def learned(edges: Edges, rates: Float[np.ndarray, "schedules ages"]) -> _Shapes:
    """A change of level is always among the shapes, even if the schedules have none."""
    logs = np.log(rates)
    gaps = (logs - logs.mean(0)) / np.sqrt(len(logs) - 1)
    _, sizes, directions = np.linalg.svd(np.vstack([gaps, np.full(logs.shape[1], 0.1)]), full_matrices=False)
    return _Shapes(edges, logs.mean(0), (directions.T * sizes)[:, :_MOST_SHAPES])
