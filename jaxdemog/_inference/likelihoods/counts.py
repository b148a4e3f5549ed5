"""The occurrence/exposure likelihood: Poisson counts with mean exposure times the force's average over the cell."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._core.products import dot
from ...forces._force import Force
from ...forces._quadrature import Band, Rule, Spread
from ...forces._schedule import Schedule
from ...models._frailty import Frailty
from ...models._model import Model
from ..likelihood import Evidence, Likelihood, Local, Point, Scores, Survey, linearise, random_counts, subsample
from ..linalg import gram
from ..space import Space

_T = TypeVar("_T")
_NEXT_TO_NOTHING = 1e-9  # the rate from which a population with no events starts
_STIRLING = np.array([-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12])

Rated: TypeAlias = Force | Model | Frailty  # what has rates that events can be counted for


def force_in(model: Rated, name: str | None) -> Force:
    """A model's force by its name, or a force that is fitted alone."""
    return model if isinstance(model, Force) else model.forces[str(name)]


def guessed(model: Rated, schedules: Mapping[str | None, Mapping[str, Schedule]]) -> Sequence[Rated]:
    """`model` with each force started from its own data. The i-th start takes each force's i-th guess, in rotation."""

    def with_events(observed: Schedule) -> Schedule:
        events = jnp.where(observed.events.sum() > 0, observed.events, _NEXT_TO_NOTHING * observed.exposure)
        return dataclasses.replace(observed, events=events)

    guesses = {
        name: force_in(model, name)._guesses({clock: with_events(schedule) for clock, schedule in by_clock.items()})
        for name, by_clock in schedules.items()
    }
    if isinstance(model, Force):
        return guesses[None]
    options = [guesses.get(name, [force]) for name, force in model.forces.items()]
    return [model._evolve(_forces=tuple(o[i % len(o)] for o in options)) for i in range(max(map(len, options)))]


class Block(eqx.Module):
    """The rows that inform one force. A row with no exposure is padding."""

    force: str | None = eqx.field(static=True)  # its name in the model, or None if it is fitted alone
    cells: Mapping[str, Spread]
    moves: Int[Array, " cells"] | None  # only for a purged model, where each move has a force of its own
    events: Float[Array, " rows"]
    exposure: Float[Array, " rows"]
    cell: Int[Array, " rows"] | None  # of each row, if rows and cells are not one to one

    def rates(self, model: Rated) -> Float[Array, " cells"]:
        """The events for each year of exposure."""
        force = force_in(model, self.force)
        if self.moves is not None and isinstance(model, Model):
            return self._purged_average(model, force)
        return force._average(self.cells)

    def expected(self, model: Rated) -> Float[Array, " rows"]:
        average = self.rates(model)
        average = average if self.cell is None or not average.ndim else average[self.cell]
        return jnp.where(self.exposure > 0, self.exposure * average, 0)  # whatever the force is in others' cells

    def one_to_one(self) -> Self:
        if self.cell is None:
            return self
        cells, moves = jax.tree.map(lambda values: values[self.cell], (self.cells, self.moves))
        return dataclasses.replace(self, cells=cells, moves=moves, cell=None)

    def _purged_average(self, model: Model, force: Force) -> Float[Array, " cells"]:
        # Most fits to counts need no solver, and start sooner without importing one.
        from ..._solvers.markov import equations as markov
        from ..._solvers.markov.runge_kutta import MAX_STEPS
        from ..._solvers.problem import Clockwork

        ages, weights = self.cells["age"].nodes(force._landmarks("age"))
        h, verdict = markov.survival(model, Clockwork({}, {}), ages.ravel(), 1e-8, max(MAX_STEPS, 2 * ages.size))
        h, graph, cell = h.reshape(*ages.shape, -1), model._graph, jnp.arange(ages.shape[1])
        here, there = (h[:, cell, jnp.asarray(states)[self.moves]] for states in (graph.sources, graph.targets))
        survived = jnp.asarray(graph.alive[graph.targets])[self.moves] | (ages >= jnp.asarray(model.purged_at))
        return jnp.sum(weights * force._rate({"age": ages}) * survived * there / here, 0) / (verdict == 0)

    def schedules(self) -> dict[str, Schedule]:
        bands = {clock: (cell.lo, cell.hi) for clock, cell in self.one_to_one().cells.items() if isinstance(cell, Band)}
        bands = bands or {"": (0 * self.events, 1 + 0 * self.events)}
        return {clock: Schedule(lo, hi, self.events, self.exposure) for clock, (lo, hi) in bands.items()}


def with_rule(tree: _T, change: Callable[[Rule], Rule]) -> _T:
    """`tree` with the quadrature rule of each of its bands changed."""

    def swap(node: PyTree) -> PyTree:
        return dataclasses.replace(node, rule=change(node.rule)) if isinstance(node, Band) else node

    return jax.tree.map(swap, tree, is_leaf=lambda node: isinstance(node, Band))


def saturated(events: Float[Array, " rows"]) -> Float[Array, " rows"]:
    """D log D - D - log D!, by Stirling's series at D + 8. Unlike the three terms apart, it loses no digits."""
    r = jax.lax.optimization_barrier(1 / (events + 8))
    below = math.prod(1 - k * r for k in range(1, 8))
    series = r * jnp.polyval(_STIRLING.astype(r.dtype), r * r, unroll=6)
    leading = events * jnp.log1p(jnp.where(r < 1 / 8, -8 * r, 0))
    return leading + 8 + jnp.log(below * below * r / (2 * math.pi)) / 2 - series


class Counts(Likelihood[Rated]):
    blocks: tuple[Block, ...]
    survey: Survey | None

    solves: ClassVar[bool] = False

    def cost(self) -> int:
        bands = [cell for block in self.blocks for cell in block.cells.values() if isinstance(cell, Band)]
        return max((band.lo.shape[-1] * band.rule.order * band.rule.panels for band in bands), default=0)

    @property
    def events(self) -> Float[Array, " cells"]:
        return jnp.concatenate([block.events for block in self.blocks])

    def expected(self, model: Rated) -> Float[Array, " cells"]:
        return jnp.concatenate([block.expected(model) for block in self.blocks])

    def _half_deviance(self, expected: Array) -> Float[Array, ""]:
        events = self.events
        ratio = jnp.where(events > 0, events, 1) / jnp.where(events > 0, expected, 1)
        return jnp.sum(jnp.where(expected < 0, jnp.inf, events * jnp.log(ratio) - events + expected))

    def loss(self, model: Rated) -> Float[Array, ""]:
        return self._half_deviance(self.expected(model))

    def _linearise(self, space: Space, u: Point) -> tuple[Array, Array, Array]:
        """The expected counts, their reciprocals, and their derivatives."""
        expected, slopes = linearise(lambda u: self.expected(space.model(u)), u)
        # Without the barrier XLA would work them out again in every sum.
        expected, slopes = jax.lax.optimization_barrier((expected, slopes))
        possible = expected > jnp.finfo(expected.dtype).tiny ** 0.95
        inverse = jnp.where(possible, 1 / jnp.where(possible, expected, 1), 0)
        return expected, jax.lax.optimization_barrier(inverse), slopes

    def local(self, space: Space, u: Point) -> Local:
        expected, inverse, slopes = self._linearise(space, u)
        gradient = jnp.sum(slopes * (1 - self.events * inverse), axis=-1)
        return Local(self._half_deviance(expected), gradient, gram(slopes, inverse))

    def evidence(self, space: Space, u: Point) -> Evidence:
        expected, inverse, slopes = self._linearise(space, u)
        events, half_deviance = self.events, self._half_deviance(expected)
        finer = with_rule(self, lambda rule: rule._replace(order=rule.order + 1)).expected(space.model(u))
        return Evidence(
            loglik=saturated(events).sum() - half_deviance,
            information=gram(slopes, inverse),
            deviance=2 * half_deviance,
            pearson=dot((events - expected) ** 2, inverse),
            cells=sum(jnp.sum(block.exposure > 0, dtype=u.dtype) for block in self.blocks),
            size=self.size(),
            coarseness=dot((finer - expected) ** 2, jnp.minimum(inverse, 1)),
        )

    def scores(self, space: Space, u: Point) -> Scores:
        _, inverse, slopes = self._linearise(space, u)
        return Scores(slopes * (self.events * inverse - 1), slopes * jnp.sqrt(inverse), self.survey)

    def size(self) -> Float[Array, ""]:
        return self.events.sum()

    def guesses(self, model: Rated) -> Sequence[Rated]:
        schedules: dict[str | None, dict[str, Schedule]] = {}
        for block in self.blocks:
            if of_block := block.schedules():
                earlier = [schedules[block.force]] if block.force in schedules else []
                schedules[block.force] = jax.tree.map(lambda *parts: jnp.concatenate(parts), *earlier, of_block)
        return guessed(model, schedules) if schedules else [model]

    def refined(self) -> Self:
        return with_rule(self, lambda rule: rule._replace(panels=6 * rule.panels))

    def sample(self, key: PRNGKeyArray, size: int) -> Self:
        drawn = [subsample(block.one_to_one(), key, size) for block in self.blocks]
        blocks = tuple(dataclasses.replace(b, events=b.events * up, exposure=b.exposure * up) for b, up in drawn)
        return dataclasses.replace(self, blocks=blocks)

    def resampled(self, key: PRNGKeyArray, errors: str, dispersion: Float[Array, ""]) -> Self:
        events, exposure = self.events, jnp.concatenate([block.exposure for block in self.blocks])
        if errors != "sandwich":
            events = random_counts(key, events, dispersion)
        else:
            by_cell = random_counts(key, jnp.ones_like(events))
            factors = (
                by_cell if self.survey is None else jnp.concatenate(jax.tree.leaves(self.survey.random_factors(key)))
            )
            events, exposure = events * factors, exposure * factors
        ends = np.cumsum([len(block.events) for block in self.blocks])[:-1]
        parts = zip(self.blocks, jnp.split(events, ends), jnp.split(exposure, ends), strict=True)
        return dataclasses.replace(
            self, blocks=tuple(dataclasses.replace(b, events=d, exposure=e) for b, d, e in parts)
        )
