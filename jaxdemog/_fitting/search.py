"""Optimising a batch: several starts for each population, with those that have finished retired as it goes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._inference.covariance import Errors, Optimum, examine
from .._inference.likelihood import Objective
from .._inference.optimisers import Optimiser, Search
from .batches import chunk_size, each, take

_REFINEMENTS = 2


@dataclasses.dataclass(frozen=True)
class Found:
    """The best point of each population, as NumPy arrays with a row for each."""

    u: Float[np.ndarray, "populations free"]
    loss: Float[np.ndarray, " populations"]
    converged: Bool[np.ndarray, " populations"]
    at_bound: Bool[np.ndarray, "populations free"]
    optimum: Optimum
    history: tuple[Int[np.ndarray, " steps"], Float[np.ndarray, " steps"]]  # the population, and the loss, of each step


def _begin(objective: Objective, optimiser: Optimiser, from_data: bool) -> Search:
    return jax.vmap(optimiser.begin)(objective.starts(from_data))


def _advance(objective: Objective, search: Search, optimiser: Optimiser) -> Any:
    return optimiser.advance(objective, search, optimiser.round)


def _put(whole: Any, rows: np.ndarray, part: Any) -> None:
    for into, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        into[rows] = values


def _descend(
    objective: Objective,
    search: Search,
    owner: np.ndarray,
    optimiser: Optimiser,
    chunk: int,
    done: Callable[[int], None],
) -> tuple[np.ndarray, np.ndarray]:
    """Run every search to its end, in place. Returns the row, and the loss, of each step."""
    active, rows, losses = np.arange(len(owner)), [], []
    unfinished = len(np.unique(owner))
    while len(active):
        arguments = (objective, owner[active]), (search, active)
        moved, history = each(_advance, *arguments, chunk=chunk, settings=(optimiser,))
        _put(search, active, moved)
        taken = ~np.isnan(history)
        rows.append(np.repeat(active, taken.sum(1)))
        losses.append(history[taken])
        active = active[moved.running]
        done(unfinished - (unfinished := len(np.unique(owner[active]))))
    return np.concatenate(rows), np.concatenate(losses)


def optimise(
    objective: Objective,
    populations: int,
    optimiser: Optimiser,
    errors: Errors,
    done: Callable[[int], None],
    *,
    from_data: bool = False,
    resume: Float[np.ndarray, "populations free"] | None = None,
    refinements: int = _REFINEMENTS,
) -> Found:
    """Minimise a batch of objectives, from the template, from the data's guesses, or from the points `resume`."""
    everyone = np.arange(populations)
    cost = max(leaf[0].size for leaf in jax.tree.leaves(objective)) * optimiser.width(objective)
    chunk = chunk_size(populations, cost)
    if resume is None:
        search = each(_begin, (objective, everyone), chunk=chunk, settings=(optimiser, from_data))
    else:
        search = jax.tree.map(lambda v: v[:, None], each(optimiser.begin, (resume, everyone), chunk=chunk))
    starts = search.loss.shape[1]
    search = jax.tree.map(lambda v: v.reshape(populations * starts, *v.shape[2:]), search)
    owner = np.repeat(everyone, starts)
    rows, losses = _descend(objective, search, owner, optimiser, chunk_size(len(owner), cost), done)

    # Of starts that reach the same loss, take one that has converged inside the bounds.
    merit = search.loss + 1e-6 * (2 * ~search.converged + search.drifting.any(1))
    best = everyone * starts + np.argmin(merit.reshape(populations, starts), axis=1)
    u, converged = search.u[best], search.converged[best]
    at_bound = search.drifting[best] & converged[:, None]
    optimum = each(examine, (objective, everyone), (u, everyone), (at_bound, everyone), chunk=chunk, settings=(errors,))
    kept = rows == best[owner[rows]]
    found = Found(u, search.loss[best], converged, at_bound, optimum, (owner[rows[kept]], losses[kept]))

    coarse = np.flatnonzero(optimum.coarse & np.isfinite(found.loss))
    if not len(coarse) or not refinements:
        return dataclasses.replace(found, converged=converged & ~optimum.coarse)
    finer = take(objective, coarse).refined()
    again = optimise(
        finer, len(coarse), optimiser, errors, lambda _: None, resume=u[coarse], refinements=refinements - 1
    )
    return merged(found, coarse, again)


def merged(found: Found, rows: np.ndarray, again: Found) -> Found:
    """`found`, with the results of `rows` replaced by those of a further search."""
    fields = [field.name for field in dataclasses.fields(Found) if field.name != "history"]
    _put([getattr(found, name) for name in fields], rows, [getattr(again, name) for name in fields])
    owners, losses = again.history
    history = np.concatenate([found.history[0], rows[owners]]), np.concatenate([found.history[1], losses])
    return dataclasses.replace(found, history=history)
