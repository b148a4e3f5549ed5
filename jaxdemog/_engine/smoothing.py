"""Choosing each population's smoothing, in the batch."""

import dataclasses

import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.components import Component, Slot, core_shape, element_names, slots, with_values
from .._core.errors import InputError
from .._inference import smoothing
from .._inference.likelihood import Point, Smoothing, linearise
from .._inference.objective import Objective
from .._inference.space import Space, free_names
from .batches import shared
from .chunks import map_rows
from .search import Method, Optima, map_objective, optimise, starting_points

_MOST_STEPS = 60
_SETTLED = 0.03**2  # in standard errors, and in effective parameters


def smoothing_slots(model: Component) -> list[Slot]:
    """The weights of penalties, except inside a standard, which is never fitted."""
    found = [slot for slot in slots(model) if slot.role == "setting" and slot.name.split(".")[-1] == "smoothing"]
    if not (found := [slot for slot in found if "standard" not in slot.name.split(".")]):
        raise InputError("`smoothing` is for a `Spline`, `Topals` or `SplineSurface`, and the model has none.")
    return found


def _with_weights(model: Component, weights: np.ndarray | Array) -> Component:
    """The weights run along a last axis, in the order of the slots' elements."""
    values, used = {}, 0
    for slot in smoothing_slots(model):
        size = len(element_names(slot))
        values[slot.name] = weights[..., used : used + size].reshape(*weights.shape[:-1], *core_shape(slot))
        used += size
    return with_values(model, values)


def _residuals(space: Space, u: Point, weights: Array) -> tuple[Array, Array]:
    return linearise(lambda u: Smoothing().residuals(_with_weights(space.model(u), weights)), u)


def _penalties(space: Space, count: int, dtype: np.dtype) -> smoothing.Penalties:
    """As a batch. Every penalty is a sum of squares of linear terms, so its slopes at 0 tell all."""
    populations = max(len(slot.value) for slot in slots(space.template) if slot.role != "setting")
    population, penalty = np.divmod(np.arange(populations * count), count)
    origin = np.zeros((1, len(free_names(space.template))), dtype)
    batches = (space, population), (origin, 0 * penalty), (np.eye(count, dtype=dtype), penalty)
    offsets, slopes = map_rows(_residuals, *batches, cost=origin.size**2, solves=False)
    offsets, slopes = (stacked.reshape(populations, count, *stacked.shape[1:]) for stacked in (offsets, slopes))
    offsets, slopes = offsets[:1] if np.all(offsets == offsets[0]) else offsets, slopes[0]
    overlap = np.any(slopes.any(axis=2).sum(axis=0) > 1)
    return smoothing.Penalties(
        matrices=(slopes @ slopes.swapaxes(1, 2))[None],
        pulls=(slopes @ offsets[..., None])[..., 0],
        rests=np.sum(offsets**2, axis=-1),
        ranks=None if overlap else shared(np.linalg.matrix_rank(slopes).astype(dtype)),
    )


def smoothed(
    objective: Objective, populations: int, method: Method
) -> tuple[Objective, Optima, dict[str, Float[np.ndarray, " populations"]], Bool[np.ndarray, " populations"]]:
    """The objective with the weights chosen, its optima, those weights by name, and whether each settled."""
    space, running = objective.space, np.arange(populations)
    names = [name for slot in smoothing_slots(space.template) for name in element_names(slot)]
    u = np.array(starting_points(objective, running, method)[:, 0])
    start, weights = u.copy(), np.ones((populations, len(names)), u.dtype)
    penalties = _penalties(space, len(names), u.dtype)
    rough = Objective(space, tuple(term for term in objective.terms if not isinstance(term, Smoothing)))

    for _ in range(_MOST_STEPS):
        batches = ((batch, running) for batch in (rough, u, weights, penalties))
        step = map_objective(smoothing.step, *batches, derivatives=u.shape[1], planned_for=populations)
        sound = np.isfinite(step.change) & np.isfinite(step.u).all(1) & np.isfinite(step.weights).all(1)
        u[running] = np.where(sound[:, None], step.u, start[running])  # the search then gives a failure its status
        weights[running[sound]] = step.weights[sound]
        if not len(running := running[sound & (step.change > _SETTLED)]):
            break

    space = dataclasses.replace(space, template=_with_weights(space.template, weights.astype(float)))
    objective, everyone = dataclasses.replace(objective, space=space), np.arange(populations)
    optima = optimise(objective, everyone, method, resume=u)
    return objective, optima, dict(zip(names, weights.T, strict=True)), ~np.isin(everyone, running)
