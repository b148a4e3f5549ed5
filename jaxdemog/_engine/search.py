"""Optimising a batch: several starts for each population, with those that have finished retired as it goes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.components import Component, core_shape
from .._core.errors import InputError
from .._inference.covariance import Errors, Goodness, Optimum, examine, examine_lightly
from .._inference.objective import Objective
from .._inference.optimisers import Optimiser, Search
from .._inference.scoring import Scoring, verify
from .._inference.space import free_slots
from .batches import chunk_size, map_rows, take

_Record = TypeVar("_Record", Optimum, Goodness)

_REFINEMENTS = 2  # of the quadrature, for a population whose fitted force is too sharp for it
_MANY = 400  # parameters, beyond which a matrix of them costs more than it saves
_MOST_SCORING_STEPS, _MOST_DESCENT_STEPS = 1000, 10_000
_TIED = 1e-6  # losses that differ by less are the same optimum


@dataclasses.dataclass(frozen=True)
class Optima:
    """The best point of each population, as NumPy arrays with a row for each."""

    u: Float[np.ndarray, "populations free"]
    loss: Float[np.ndarray, " populations"]
    converged: Bool[np.ndarray, " populations"]
    optimum: Optimum  # of NumPy arrays
    history: tuple[Int[np.ndarray, " steps"], Float[np.ndarray, " steps"]]  # the population, and the loss, of each step

    @property
    def at_bound(self) -> Bool[np.ndarray, " populations"]:
        return np.any(self.optimum.heading != 0, axis=1)

    @property
    def unidentified(self) -> Bool[np.ndarray, " populations"]:
        return np.any(self.optimum.unidentified, axis=1)

    def without_errors(self) -> "Optima":
        """With NaN for the errors, where the data cannot support any."""
        return dataclasses.replace(self, optimum=_blanked(self.optimum, "se", "covariance"))

    def without_goodness(self, *names: str) -> "Optima":
        """Likewise for these measures of fit."""
        return dataclasses.replace(
            self, optimum=self.optimum._replace(goodness=_blanked(self.optimum.goodness, *names))
        )


def _blanked(record: _Record, *names: str) -> _Record:
    return record._replace(**{name: np.full_like(getattr(record, name), np.nan) for name in names})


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
        return Scoring(max_steps or _MOST_SCORING_STEPS)
    from .._inference.descent import Descent, default_transformation  # Optax is slow to import

    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"`optimizer` must be one of Optax's, such as `optax.adam(0.01)`, but is {optimizer!r}.")
    max_steps = max_steps or _MOST_DESCENT_STEPS
    return Descent(max_steps, optimizer or default_transformation(batch_size is not None, max_steps), batch_size, seed)


def cost_of(objective: Objective, derivatives: int) -> int:
    """Roughly the numbers that one population takes, with this many derivatives."""
    sizes = [leaf[0].size for leaf in jax.tree.leaves(objective)] + [term.cost for term in objective.terms]
    return max(sizes) * derivatives


def _population_count(objective: Objective) -> int:
    return max(map(len, jax.tree.leaves(objective)))


def starting_points(objective: Objective, rows: np.ndarray, method: Method) -> Float[np.ndarray, "rows starts free"]:
    chunk = chunk_size(_population_count(objective), cost_of(objective, method.optimiser.width(objective)))
    return map_rows(Objective.starts, (objective, rows), chunk=chunk, settings=(method.from_data,))


def _begin(points: Float[Array, "starts free"], optimiser: Optimiser) -> Search:
    return jax.vmap(optimiser.begin)(points)


def _begin_at_starts(objective: Objective, optimiser: Optimiser, from_data: bool) -> Search:
    return _begin(objective.starts(from_data), optimiser)


def _advance(objective: Objective, search: Search, optimiser: Optimiser) -> tuple[Search, Array]:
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
        moved, history = map_rows(_advance, *arguments, chunk=chunk, settings=(optimiser,), done=count)
        _put(search, active, moved)
        taken = ~np.isnan(history)
        rows.append(np.repeat(active, taken.sum(1)))
        losses.append(history[taken])
        active = active[moved.running]
    return np.concatenate(rows), np.concatenate(losses)


def _best_of_starts(search: Search, starts: int) -> Int[np.ndarray, " populations"]:
    """The row of each population's best search. Of those that tie, it is one that has converged inside the bounds."""
    merit = search.loss + _TIED * (2 * ~search.converged + (search.heading != 0).any(1))
    by_population = merit.reshape(-1, starts)
    return np.arange(len(by_population)) * starts + np.argmin(by_population, axis=1)


def _search_once(
    objective: Objective, rows: Int[np.ndarray, " rows"], method: Method, resume: Float[np.ndarray, "rows free"] | None
) -> Optima:
    optimiser, order = method.optimiser, np.arange(len(rows))
    # Chunks are sized for the whole batch, so that a search of a few populations reuses its compiled code.
    populations, cost = _population_count(objective), cost_of(objective, optimiser.width(objective))
    chunk = chunk_size(populations, cost)

    # One search for each start of each population.
    if resume is None:
        search = map_rows(_begin_at_starts, (objective, rows), chunk=chunk, settings=(optimiser, method.from_data))
    else:
        search = map_rows(_begin, (resume[:, None], order), chunk=chunk, settings=(optimiser,))
    starts = search.loss.shape[1]
    owner = np.repeat(order, starts)
    search = jax.tree.map(lambda values: values.reshape(len(owner), *values.shape[2:]), search)
    stepped, losses = _descend(objective, search, rows[owner], method, chunk_size(populations * starts, cost), starts)

    best = _best_of_starts(search, starts)
    u, converged, heading = search.u[best], search.converged[best], search.heading[best]
    large = not isinstance(optimiser, Scoring) and is_large(objective.space.template)
    if not large and not isinstance(optimiser, Scoring):
        converged, heading = map_rows(verify, (objective, rows), (u, order), chunk=chunk)
    heading = heading * converged[:, None]

    arguments = (objective, rows), (u, order), (heading, order)
    optimum = map_rows(examine_lightly if large else examine, *arguments, chunk=chunk, settings=(method.errors,))
    of_best = stepped == best[owner[stepped]]
    history = owner[stepped[of_best]], losses[of_best]
    return Optima(u=u, loss=search.loss[best], converged=converged, optimum=optimum, history=history)


def optimise(
    objective: Objective,
    rows: Int[np.ndarray, " rows"],
    method: Method,
    *,
    resume: Float[np.ndarray, "rows free"] | None = None,
    refinements: int = _REFINEMENTS,
) -> Optima:
    """Minimise some populations of a batch of objectives, from their starting points or from the points `resume`.

    Those whose quadrature proves too coarse are searched again with a finer one.
    """
    optima = _search_once(objective, rows, method, resume)
    too_coarse = np.asarray(optima.optimum.coarse)
    again = np.flatnonzero(too_coarse & np.isfinite(optima.loss))
    if not len(again) or not refinements:
        return dataclasses.replace(optima, converged=optima.converged & ~too_coarse)
    finer = take(objective, rows[again]).refined()
    better = optimise(
        finer, np.arange(len(again)), method.quietly(), resume=optima.u[again], refinements=refinements - 1
    )
    return merged(optima, again, better)


def merged(optima: Optima, rows: Int[np.ndarray, " rows"], again: Optima) -> Optima:
    """`optima`, with the results of `rows` replaced by those of a further search."""
    fields = [field.name for field in dataclasses.fields(Optima) if field.name != "history"]
    _put([getattr(optima, name) for name in fields], rows, [getattr(again, name) for name in fields])
    owners, losses = again.history
    history = np.concatenate([optima.history[0], rows[owners]]), np.concatenate([optima.history[1], losses])
    return dataclasses.replace(optima, history=history)
