"""For each parameter at a bound, the model at its one-sided profile limit."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from .._core.precision import precision
from .._engine.search import map_objective
from .._inference.edges import profile_edge
from .._inference.objective import Objective
from .intervals import critical_value

# A row for each population and element that is at a bound, in the order of `np.nonzero(heading)`. NaN if unknown. Each
# has two points: with the other parameters free to adjust, and with them held. A quantity may go farther at either.
Edges = Float[np.ndarray, "2 edges free"]

SAVED_LEVEL = 0.95


def _inward(flat: np.ndarray, heading: np.ndarray) -> Float[np.ndarray, "edges free"]:
    population, element = np.nonzero(heading)
    return -heading[population, element, None] * flat[population, element].reshape(-1, heading.shape[1])


def find_edges(
    objective: Objective, u: np.ndarray, flat: np.ndarray, heading: np.ndarray, level: float, dispersion: np.ndarray
) -> Edges:
    population, element = np.nonzero(heading)
    if not len(population):
        return np.zeros((2, 0, u.shape[1]))
    at_bound = np.arange(u.shape[1]) == element[:, None]
    held = np.concatenate([at_bound, np.ones_like(at_bound)])
    fall = (dispersion * critical_value(level) ** 2 / 2).astype(u.dtype)
    edge = np.tile(np.arange(len(population)), 2)
    owner, rows = population[edge], np.arange(len(edge))
    batches = (objective, owner), (u, owner), (_inward(flat, heading), edge), (held, rows), (fall, owner)
    with precision(u.dtype):
        return map_objective(profile_edge, *batches, derivatives=u.shape[1]).reshape(2, *at_bound.shape)


def moved_to(level: float, saved: Mapping[float, Edges], flat: np.ndarray, heading: np.ndarray) -> Edges:
    """A saved fit has no data to search. Off a bound the log-likelihood falls about in proportion to the parameter."""
    inward = _inward(flat, heading) if heading.any() else np.zeros((0, heading.shape[1]))
    if SAVED_LEVEL not in saved:
        return np.full((2, *inward.shape), np.nan)
    return saved[SAVED_LEVEL] + 2 * np.log(critical_value(level) / critical_value(SAVED_LEVEL)) * inward
