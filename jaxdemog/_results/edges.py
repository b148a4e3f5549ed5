"""For each parameter at a bound, the model at its one-sided profile limit."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from .._core.precision import precision
from .._engine.batches import chunk_size, map_rows
from .._engine.search import cost_of
from .._inference.edges import profile_edge
from .._inference.objective import Objective
from .intervals import critical_value

# A row for each population and element that is at a bound, in the order of `np.nonzero(heading)`. NaN if unknown.
Edges = Float[np.ndarray, "edges free"]

SAVED_LEVEL = 0.95


def _inward(flat: np.ndarray, heading: np.ndarray) -> Edges:
    population, element = np.nonzero(heading)
    return -heading[population, element, None] * flat[population, element].reshape(-1, heading.shape[1])


def find_edges(
    objective: Objective, u: np.ndarray, flat: np.ndarray, heading: np.ndarray, level: float, dispersion: np.ndarray
) -> Edges:
    population, element = np.nonzero(heading)
    if not len(population):
        return np.zeros((0, u.shape[1]))
    own = np.arange(u.shape[1]) == element[:, None]
    fall = (dispersion[population] * critical_value(level) ** 2 / 2).astype(u.dtype)
    rows = np.arange(len(population))
    batches = (objective, population), (u, population), (_inward(flat, heading), rows), (own, rows), (fall, rows)
    with precision(u.dtype):
        return map_rows(profile_edge, *batches, chunk=chunk_size(len(rows), cost_of(objective, u.shape[1])))


def moved_to(level: float, saved: Mapping[float, Edges], flat: np.ndarray, heading: np.ndarray) -> Edges:
    """A saved fit has no data to search. Off a bound the log-likelihood falls about in proportion to the parameter."""
    inward = _inward(flat, heading) if heading.any() else np.zeros((0, heading.shape[1]))
    if SAVED_LEVEL not in saved:
        return np.full(inward.shape, np.nan)
    return saved[SAVED_LEVEL] + 2 * np.log(critical_value(level) / critical_value(SAVED_LEVEL)) * inward
