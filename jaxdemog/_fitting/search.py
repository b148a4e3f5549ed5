"""Optimising a batch: several starts for each population, with those that have finished retired as it goes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._errors import InputError
from .._inference.covariance import Errors, examine, examine_lightly
from .._inference.likelihood import Objective
from .._inference.optimisers import Optimiser, Scoring, Search, verify
from .._inference.space import free_slots
from ..forces._component import Component, core_shape
from .batches import chunk_size, each, take

_REFINEMENTS = 2
_MANY = 400  # parameters


@dataclasses.dataclass(frozen=True)
class Found:
    """The best point of each population, as NumPy arrays with a row for each."""

    u: Float[np.ndarray, "populations free"]
    loss: Float[np.ndarray, " populations"]
    converged: Bool[np.ndarray, " populations"]
    at_bound: Bool[np.ndarray, "populations free"]
    optimum: Any  # an `Optimum`
    history: tuple[Int[np.ndarray, " steps"], Float[np.ndarray, " steps"]]  # the population, and the loss, of each step

    def without(self, *names: str) -> "Found":
        """With NaN for those of the optimum's figures that the data cannot support."""
        blanks = {name: np.full_like(getattr(self.optimum, name), np.nan) for name in names}
        return dataclasses.replace(self, optimum=self.optimum._replace(**blanks))


@dataclasses.dataclass(frozen=True)
class Method:
    optimiser: Optimiser
    errors: Errors
    done: Callable[[float], None] = lambda populations: None
    from_data: bool = False  # whether the starts are the data's guesses, not the template

    def quietly(self) -> "Method":
        """For a further search of populations that the progress bar has already counted."""
        return Method(self.optimiser, self.errors)


def is_large(model: Component) -> bool:
    """Whether there are too many parameters, or too ill-defined ones, for second-order steps and a covariance."""
    free = free_slots(model)
    return sum(math.prod(core_shape(slot)) for slot in free) > _MANY or not all(slot.domain.listed for slot in free)


def chosen_optimiser(
    optimizer: Any, model: Component, max_steps: int | None, batch_size: int | None = None, seed: int = 0
) -> Optimiser:
    for name, value in (("max_steps", max_steps), ("batch_size", batch_size)):
        if value is not None and not (isinstance(value, int | np.integer) and value > 0):
            raise InputError(f"`{name}` must be a whole number above 0, but is {value!r}.")
    if optimizer is None and batch_size is None and not is_large(model):
        return Scoring(max_steps or 1000)
    from .._inference.descent import Descent, default_transformation  # Optax is slow to import

    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"`optimizer` must be one of Optax's, such as `optax.adam(0.01)`, but is {optimizer!r}.")
    max_steps = max_steps or 10_000
    return Descent(max_steps, optimizer or default_transformation(batch_size is not None, max_steps), batch_size, seed)


def _cost(objective: Objective, optimiser: Optimiser) -> int:
    sizes = [leaf[0].size for leaf in jax.tree.leaves(objective)] + [term.cost for term in objective.terms]
    return max(sizes) * optimiser.width(objective)


def _population_count(objective: Objective) -> int:
    return max(map(len, jax.tree.leaves(objective)))


def starting_points(objective: Objective, rows: np.ndarray, method: Method) -> Float[np.ndarray, "rows starts free"]:
    chunk = chunk_size(_population_count(objective), _cost(objective, method.optimiser))
    return each(Objective.starts, (objective, rows), chunk=chunk, settings=(method.from_data,))


def _begin(points: Any, optimiser: Optimiser) -> Search:
    return jax.vmap(optimiser.begin)(points)


def _begin_at_starts(objective: Objective, optimiser: Optimiser, from_data: bool) -> Search:
    return _begin(objective.starts(from_data), optimiser)


def _advance(objective: Objective, search: Search, optimiser: Optimiser) -> Any:
    return optimiser.advance(objective, search, optimiser.round)


def _put(whole: Any, rows: np.ndarray, part: Any) -> None:
    for into, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        into[rows] = values


def _descend(
    objective: Objective, search: Search, owner: np.ndarray, method: Method, chunk: int, starts: int
) -> tuple[np.ndarray, np.ndarray]:
    """Run every search to its end, in place. Returns the row, and the loss, of each step."""
    optimiser, active, rows, losses = method.optimiser, np.arange(len(owner)), [], []

    def count(result: tuple[Search, Any]) -> None:
        """A search counts as done by the share of its steps that it has used, and wholly when it ends."""
        now = np.where(result[0].running, result[0].steps / optimiser.max_steps, 1)
        method.done(float(np.sum(now - len(rows) * optimiser.round / optimiser.max_steps)) / starts)

    while len(active):
        arguments = (objective, owner[active]), (search, active)
        moved, history = each(_advance, *arguments, chunk=chunk, settings=(optimiser,), done=count)
        _put(search, active, moved)
        taken = ~np.isnan(history)
        rows.append(np.repeat(active, taken.sum(1)))
        losses.append(history[taken])
        active = active[moved.running]
    return np.concatenate(rows), np.concatenate(losses)


def optimise(
    objective: Objective,
    rows: Int[np.ndarray, " rows"],
    method: Method,
    *,
    resume: Float[np.ndarray, "rows free"] | None = None,
    refinements: int = _REFINEMENTS,
) -> Found:
    """Minimise some populations of a batch of objectives, from their starting points or from the points `resume`."""
    optimiser, order = method.optimiser, np.arange(len(rows))
    # Chunks are sized for the whole batch, so that a search of a few populations reuses its compiled code.
    populations, cost = _population_count(objective), _cost(objective, optimiser)
    chunk = chunk_size(populations, cost)
    if resume is None:
        search = each(_begin_at_starts, (objective, rows), chunk=chunk, settings=(optimiser, method.from_data))
    else:
        search = each(_begin, (resume[:, None], order), chunk=chunk, settings=(optimiser,))
    starts = search.loss.shape[1]
    owner, search = (
        np.repeat(order, starts),
        jax.tree.map(lambda v: v.reshape(len(rows) * starts, *v.shape[2:]), search),
    )
    stepped, losses = _descend(objective, search, rows[owner], method, chunk_size(populations * starts, cost), starts)

    # Of starts that reach the same loss, take one that has converged inside the bounds.
    merit = search.loss + 1e-6 * (2 * ~search.converged + search.drifting.any(1))
    best = order * starts + np.argmin(merit.reshape(-1, starts), axis=1)
    u, converged, drifting = search.u[best], search.converged[best], search.drifting[best]
    large = not isinstance(optimiser, Scoring) and is_large(objective.space.template)
    if not large and not isinstance(optimiser, Scoring):
        converged, drifting = each(verify, (objective, rows), (u, order), chunk=chunk)
    at_bound = drifting & converged[:, None]
    arguments = (objective, rows), (u, order), (at_bound, order)
    optimum = each(examine_lightly if large else examine, *arguments, chunk=chunk, settings=(method.errors,))
    kept = stepped == best[owner[stepped]]
    found = Found(u, search.loss[best], converged, at_bound, optimum, (owner[stepped[kept]], losses[kept]))

    coarse = np.flatnonzero(optimum.coarse & np.isfinite(found.loss))
    if not len(coarse) or not refinements:
        return dataclasses.replace(found, converged=converged & ~optimum.coarse)
    finer, quiet = take(objective, rows[coarse]).refined(), method.quietly()
    return merged(
        found, coarse, optimise(finer, order[: len(coarse)], quiet, resume=u[coarse], refinements=refinements - 1)
    )


def merged(found: Found, rows: np.ndarray, again: Found) -> Found:
    """`found`, with the results of `rows` replaced by those of a further search."""
    fields = [field.name for field in dataclasses.fields(Found) if field.name != "history"]
    _put([getattr(found, name) for name in fields], rows, [getattr(again, name) for name in fields])
    owners, losses = again.history
    history = np.concatenate([found.history[0], rows[owners]]), np.concatenate([found.history[1], losses])
    return dataclasses.replace(found, history=history)
