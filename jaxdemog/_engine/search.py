"""Optimising a batch: several starts for each population, with those that have finished retired as it goes."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from .._core.components import Component, core_shape
from .._core.errors import InputError
from .._inference.covariance import Errors, Goodness, Optimum
from .._inference.objective import Objective
from .._inference.optimisers import Optimiser
from .._inference.scoring import Scoring
from .._inference.space import free_places, free_slots
from ..forces._surface import Surface
from . import rounds
from .batches import Index, Ragged, Results, Selection, by_size, take
from .chunks import ChunkCompiler, ChunkRunner, count, download, map_rows, run_chunks

if TYPE_CHECKING:  # Optax is slow to import
    import optax

_Record = TypeVar("_Record", Optimum, Goodness)

REFINEMENTS = 2  # of the quadrature, for a population whose fitted force is too sharp for it
_MANY = 400  # parameters, beyond which a matrix of them costs more than it saves
_MANY_IN_A_SURFACE = 1000
_MOST_FOR_PLAIN_STEPS = 8
MOST_SCORING_STEPS, _MOST_DESCENT_STEPS = 1000, 10_000


@dataclasses.dataclass(frozen=True)
class Optima:
    """The best point of each population, as NumPy arrays with a row for each."""

    u: Float[np.ndarray, "populations free"]
    loss: Float[np.ndarray, " populations"]
    converged: Bool[np.ndarray, " populations"]
    optimum: Optimum  # of NumPy arrays
    history: tuple[Int[np.ndarray, " steps"], Float[np.ndarray, " steps"]]  # the population, and the loss, of each step

    @property
    def by_population(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, Optimum]:
        return self.u, self.loss, self.converged, self.optimum

    @property
    def figures(self) -> list[Float[np.ndarray, "populations figures"]]:
        """The measures of each term that has targets."""
        return list(map(np.asarray, self.optimum.figures))

    @property
    def at_bound(self) -> Bool[np.ndarray, " populations"]:
        return np.any(self.optimum.heading != 0, axis=1)

    @property
    def unidentified(self) -> Bool[np.ndarray, " populations"]:
        return np.any(self.optimum.unidentified, axis=1)

    @property
    def overdispersed(self) -> Bool[np.ndarray, " populations"]:
        """Whether the counts vary more than Poisson counts could by chance, over a batch of this size."""
        goodness = self.optimum.goodness
        with np.errstate(invalid="ignore", divide="ignore"):
            # Wilson and Hilferty's normal approximation to the chi-squared distribution of the deviance.
            variance = 2 / (9 * goodness.freedom)
            z = (np.cbrt(goodness.deviance / goodness.freedom) - 1 + variance) / np.sqrt(variance)
        return (z > np.sqrt(2 * np.log(100 * len(z)))) & (goodness.dispersion > 1.5)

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
    most = _MANY_IN_A_SURFACE if isinstance(model, Surface) else _MANY
    return sum(math.prod(core_shape(slot)) for slot in free) > most or not all(slot.domain.listed for slot in free)


def chosen_optimiser(
    optimizer: "optax.GradientTransformation | None",
    model: Component,
    max_steps: int | None,
    batch_size: int | None = None,
    seed: int = 0,
) -> Optimiser:
    for name, value in (("max_steps", max_steps), ("batch_size", batch_size)):
        if value is not None and not (isinstance(value, int | np.integer) and value > 0):
            raise InputError(f"`{name}` must be a whole number above 0, but is {value!r}.")
    if optimizer is None and batch_size is None and not is_large(model):
        return Scoring(max_steps or MOST_SCORING_STEPS)
    from .._inference.descent import Descent, default_transformation  # Optax is slow to import

    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"`optimizer` must be one of Optax's, such as `optax.adam(0.01)`, but is {optimizer!r}.")
    max_steps = max_steps or _MOST_DESCENT_STEPS
    return Descent(max_steps, optimizer or default_transformation(batch_size is not None, max_steps), batch_size, seed)


def cost_of(objective: Objective, derivatives: int) -> int:
    """Roughly the numbers that one population takes, with this many derivatives."""
    sizes = [leaf[0].size for leaf in jax.tree.leaves(objective)] + [term.cost() for term in objective.terms]
    return max(sizes) * derivatives


def map_objective(
    fn: Callable[..., PyTree],
    objective: Selection,
    *others: Selection,
    derivatives: int = 1,
    settings: tuple[Hashable, ...] = (),
    planned_for: int = 0,
    done: Callable[[int], None] = lambda rows: None,
) -> PyTree:
    """As `map_rows`, for a function whose first argument is an objective."""
    return map_rows(
        fn,
        objective,
        *others,
        cost=lambda batch, *_: cost_of(batch, derivatives),
        settings=settings,
        solves=objective[0].solves,
        planned_for=planned_for,
        done=done,
    )


def starting_points(objective: Objective, rows: Index, method: Method) -> Float[np.ndarray, "rows starts free"]:
    return map_objective(rounds.starts_of, (objective, rows), settings=(method.from_data,))


class _Found(NamedTuple):
    best: Results
    history: list[tuple[Index, np.ndarray]]


def _search_runner(method: Method, large: bool, found: _Found, places: Index, compiler: ChunkCompiler) -> ChunkRunner:
    """The programs compile side by side. `places` are those of the rows in what is `found`."""
    optimiser, plan, shapes = method.optimiser, compiler.plan, compiler.chunk
    begin = compiler.program(rounds.begin, [shapes], optimiser, method.from_data, plan.lanes())
    arguments = shapes, begin.results
    advances = {}
    for width in plan.tiles:
        fewest = 1 if width == plan.tiles[-1] else width
        advances[fewest] = compiler.program(rounds.advance, arguments, optimiser, plan.lanes(width), fewest)
    verifying = not large and not isinstance(optimiser, Scoring)
    finish = compiler.program(rounds.finish, arguments, method.errors, verifying, large, plan.lanes())
    starts = len(begin.results.u) // plan.chunk

    def run_turn(arrays: list[Any], chunks: Sequence[Index]) -> None:
        running = [len(rows) * starts for rows in chunks]
        searches, populations, logs, reported = begin(arrays), sum(map(len, chunks)), [], 0.0
        while any(running):
            advance = advances[max(fewest for fewest in advances if fewest <= max(running))]
            searches, log, left = advance(arrays, searches)
            logs.append(log)
            running = list(map(int, download(left, len(chunks))))
            # A search counts as done by the share of its steps that it has used, and wholly when it ends.
            used = min(len(logs) * rounds.ROUNDS_IN_A_CALL * optimiser.round / optimiser.max_steps, 1)
            done = populations - sum(running) * (1 - used) / starts
            method.done(done - reported)
            reported = done
        for rows, (best, logged) in zip(chunks, download((finish(arrays, searches), logs), len(chunks)), strict=True):
            found.best.put(places[rows], best)
            owners, losses = _history(logged, best.start[: len(rows)], starts)
            found.history.append((places[rows][owners], losses))

    return run_turn


def _history(logs: list[rounds.Log], best: Index, starts: int) -> tuple[np.ndarray, np.ndarray]:
    """The population and the loss of each step from the `best` of its starts."""
    search, losses = np.concatenate([log.search for log in logs]), np.concatenate([log.losses for log in logs])
    real = search < len(best) * starts
    (population, start), losses = np.divmod(search[real], starts), losses[real]
    taken = ~np.isnan(losses)
    count(computed=sum(int(log.computed) for log in logs), active=int(taken.sum()))
    taken &= (start == best[population])[:, None]
    return np.repeat(population, taken.sum(1)), losses[taken]


def may_be_plain(objective: Objective, optimiser: Optimiser) -> bool:
    """Whether plain steps are worth a program of their own.

    With a solver or many parameters they save too little. A law with terms that can vanish often ends on a bound.
    """
    if not isinstance(optimiser, Scoring) or objective.solves or objective.saturates or objective.can_vanish:
        return False
    domains = [slot.domain for slot in free_slots(objective.space.template) for _ in free_places(slot)]
    return len(domains) <= _MOST_FOR_PLAIN_STEPS and sum(domain.closed for domain in domains) <= 1


def _search_once(
    objective: Objective, rows: Index, method: Method, resume: Float[np.ndarray, "rows free"] | None
) -> Optima:
    found, left = _Found(Results(len(rows)), []), np.arange(len(rows))
    width, is_scoring = method.optimiser.width(objective), isinstance(method.optimiser, Scoring)
    # The plans are for the whole batch, so that a further search of a few populations reuses its programs.
    leaves = jax.tree.leaves(objective)
    populations = 0 if any(isinstance(leaf, Ragged) for leaf in leaves) else max(map(len, leaves))

    if may_be_plain(objective, method.optimiser):
        settings = method.optimiser, method.from_data, method.errors
        options = {"derivatives": width, "settings": settings, "planned_for": populations, "done": method.done}
        if plain := map_objective(rounds.plainly, (objective, rows), (resume, left), **options):
            found.best.whole, losses = plain
            taken = ~np.isnan(losses) & found.best.whole.converged[:, None]
            found.history.append((np.flatnonzero(taken) // taken.shape[1], losses[taken]))
            left = np.flatnonzero(~found.best.whole.converged)
            method.done(-len(left))

    large = not is_scoring and is_large(objective.space.template)
    selections = [(objective, rows[left]), *[(resume, left)] * (resume is not None)]
    for group, padded in by_size(selections) if len(left) else ():
        runner = functools.partial(_search_runner, method, large, found, left[group])
        cost, solves = cost_of(padded[0][0], width), objective.solves or not is_scoring
        run_chunks(padded, max(len(group), populations), cost, runner, solves=solves)
    best: rounds.Best = found.best.whole
    history = found.history[0] if len(found.history) == 1 else map(np.concatenate, zip(*found.history, strict=True))
    return Optima(best.u, best.loss, best.converged, best.optimum, tuple(history))  # pyright: ignore[reportArgumentType]


def optimise(
    objective: Objective,
    rows: Int[np.ndarray, " rows"],
    method: Method,
    *,
    resume: Float[np.ndarray, "rows free"] | None = None,
    refinements: int = REFINEMENTS,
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
    for whole, part in zip(*(jax.tree.leaves(result.by_population) for result in (optima, again)), strict=True):
        whole[rows] = part
    owners, losses = again.history
    history = np.concatenate([optima.history[0], rows[owners]]), np.concatenate([optima.history[1], losses])
    return dataclasses.replace(optima, history=history)
