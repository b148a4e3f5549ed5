"""Cells whose expected rate is the model's own ratio of events to exposure (Hoem 1969, equation 4.12)."""

import dataclasses
import functools
import math
import operator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from ..._core.arrays import Numbers, namespace_of
from ...forces._endings import continued
from ...forces._quadrature import Landmarks, Point, Rule
from ...forces._schedule import Schedule
from ...models._frailty import baseline_of
from ..likelihood import SOLVER_COST
from .counts import Block, Counts, Rated, force_in

_OLDEST, _LEAST_STAY = 130.0, 20.0  # an open group runs to this age, and for this many years at least
_TYPICAL_STAY = 10.0  # years in an open group, for starting values
_TOLERANCE = {"float64": 1e-8, "float32": 1e-6}  # a cell is a difference of two running totals


@functools.cache
def _shares_before(order: int) -> Float[np.ndarray, "nodes nodes"]:
    """Row i takes the terms of a Gauss-Legendre sum over a panel to the integral from its start to node i."""
    x = 2 * Rule(order).points()[0] - 1
    coefficients = legendre.legvander(x, order - 1).T * (2 * np.arange(order) + 1)[:, None]
    return legendre.legval(x, legendre.legint(coefficients, lbnd=-1)).T / 2


def end_of_open_group(start: Numbers) -> Numbers:
    return namespace_of(start).maximum(start + _LEAST_STAY, _OLDEST)


class SurvivalWeighted(Block):
    """Within each band of age, the exposure is that of a cohort that the model's own mortality thins."""

    deadly: tuple[str | None, ...] = eqx.field(static=True)  # the forces that thin it
    youngest: float = eqx.field(static=True)

    @staticmethod
    def rule_for(width: float) -> Rule:
        return Rule(5, min(math.ceil(width / 3), 10))

    def rates(self, model: Rated) -> Float[Array, " cells"]:
        forces = {
            name: continued(force_in(model, name), of_death=name in self.deadly) for name in (self.force, *self.deadly)
        }
        band: Any = self.cells["age"]
        marks = Landmarks.join(force._landmarks("age") for force in forces.values())
        moving = (marks.moving,) if marks.moves else ()
        ages, weights = band.nodes(Landmarks((marks.known[marks.known > self.youngest], *moving)))
        cells = jax.tree.map(lambda values: jnp.broadcast_to(values, ages.shape), dict(self.cells))
        rates = {name: force._average(cells | {"age": Point(ages)}) for name, force in forces.items()}

        terms = functools.reduce(operator.add, (rates[name] for name in self.deadly)) * weights * (band.hi - band.lo)
        terms = terms.reshape(-1, band.rule.order, ages.shape[1])
        within = jnp.sum(_shares_before(band.rule.order)[None, :, :, None] * terms[:, None], axis=2)
        earlier = jnp.cumsum(jnp.concatenate([0 * terms[:1, 0], terms[:-1].sum(1)]), axis=0)
        cumulative = jnp.where(weights > 0, (earlier[:, None] + within).reshape(ages.shape), jnp.inf)
        lived = weights * jnp.exp(jax.lax.stop_gradient(cumulative.min(0)) - cumulative)
        return jnp.sum(lived * rates[self.force], 0) / lived.sum(0)

    def schedules(self) -> dict[str, Schedule]:
        by_clock = super().schedules()
        return by_clock | {
            "age": dataclasses.replace(
                by_clock["age"], hi=jnp.minimum(by_clock["age"].hi, by_clock["age"].lo + _TYPICAL_STAY)
            )
        }


class Lumped(Block):
    """Cells that each cover several states or moves. `moves` holds each cell's place in `spans`."""

    start: float = eqx.field(static=True)  # the age at which everyone is in the first state
    edges: tuple[float, ...] = eqx.field(static=True)
    kinds: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...] = eqx.field(static=True)  # the moves, and the states
    spans: tuple[tuple[int, int, int], ...] = eqx.field(static=True)  # a kind, and the places of two edges

    def rates(self, model: Any) -> Float[Array, " cells"]:
        # Most fits to counts need no solver, and start sooner without importing one.
        from ..._solvers.expectation import expectation
        from ..._solvers.problem import Options, Tally

        graph, size = model._graph, len(self.kinds)
        moves, time = np.zeros((2 * size, len(graph.moves))), np.zeros((2 * size, len(graph.states)))
        for i, (made, held) in enumerate(self.kinds):
            moves[i, list(made)] = time[size + i, list(held)] = 1
        markov = getattr(baseline_of(model), "_is_markov", False)
        options: Options = {"tolerance": _TOLERANCE[self.exposure.dtype.name]} if markov else {}
        totals = expectation(model, self.start, np.array(self.edges), Tally(time=time, moves=moves), options).value
        kind, first, last = np.array(self.spans).T
        events, years = (totals[last, row] - totals[first, row] for row in (kind, size + kind))
        # Rounding can leave a little under nothing. A failed solve stays NaN.
        return jnp.where((events < 0) | (years <= 0), 0, events / jnp.where(years <= 0, 1, years))[self.moves]

    def schedules(self) -> dict[str, Schedule]:
        return {}


class SolvedCounts(Counts):
    """Counts whose rates take a solver: those of a purged model, or `Lumped` ones."""

    solves: ClassVar[bool] = True

    def cost(self) -> int:
        return max(super().cost(), SOLVER_COST)
