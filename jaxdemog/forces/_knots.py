"""The breaks of some forces in one strict order, so that derivatives are right where two of them coincide.

A solver integrates from knot to knot. Where two knots are equal, the segment between them has no length but still has
a derivative: moving the first knot earlier opens a stretch in which one force has jumped and the other has not. No
reading of a clock can express that. So each force is told the segment, and reads its own side of each of its breaks.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.arrays import is_traced
from ._base import BaseForce, Clocks, Span, map_forces
from ._quadrature import Landmarks, nudged

_Forces = TypeVar("_Forces")  # a model, or a list of forces

# Up to this many knots, comparing all pairs is faster than XLA's sort.
_FEW_KNOTS = 32


class _Breaks(NamedTuple):
    """Some breaks, as readings of their own clock, and the rank of each among the knots."""

    readings: Float[Array, " breaks"]
    ranks: Int[Array, " breaks"]

    def around(self, segment: Int[ArrayLike, "*segments"], applies: Bool[ArrayLike, "..."]) -> Span:
        """The last of them before each segment, and the first after it."""
        passed = self.ranks <= jnp.expand_dims(segment, -1)
        before = jnp.max(jnp.where(passed, self.readings, -jnp.inf), axis=-1)
        after = jnp.min(jnp.where(passed, jnp.inf, self.readings), axis=-1)
        return Span(jnp.where(applies, before, -jnp.inf), jnp.where(applies, after, jnp.inf))


def _each_with_moving_breaks(
    forces: _Forces, clocks: tuple[str, ...], change: Callable[[BaseForce, str, Float[Array, " breaks"]], BaseForce]
) -> _Forces:
    def visit(force: BaseForce) -> BaseForce:
        landmarks = {clock: force._own_landmarks(clock) for clock in clocks}
        force = force._map(visit)
        for clock, marks in landmarks.items():
            if marks.moves:
                force = change(force, clock, marks.moving)
        return force

    return map_forces(visit, forces)


class Knots(eqx.Module):
    """Breaks, and the marks that a solver adds to them. Segment s runs from the knot of rank s to the next."""

    ages: Float[Array, " knots"]  # by rank
    marks: Int[Array, " marks"]  # the rank of each mark
    _known: dict[str, _Breaks]  # those that are plain numbers never pass one another, so a clock has one list
    _moving: tuple[_Breaks, ...]  # the others have a list for each force
    _clocks: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, forces: object, leads: Mapping[str, ArrayLike], marks: Float[Array, " marks"], span: Span) -> Self:
        """The knots of a model or a list of forces, for a solve over `span`.

        `leads` gives each running clock's reading less the age. Of equal knots the breaks come first, and the marks
        follow in the order given. But a break at the end of the span comes last, so no force is read beyond it.
        """
        known = {clock: landmarks_of(forces, clock).known for clock in leads}
        if "age" in known and not is_traced((span, leads["age"])):  # only the nearest outside the span matter
            ages = known["age"] - leads["age"]
            known["age"] = known["age"][max(np.sum(ages <= span.first) - 1, 0) : np.sum(ages < span.last) + 1]
        lists = [(clock, jnp.asarray(readings)) for clock, readings in known.items() if readings.size]
        fixed = len(lists)

        def collect(force: BaseForce, clock: str, readings: Float[Array, " breaks"]) -> BaseForce:
            lists.append((clock, readings))
            return force

        _each_with_moving_breaks(forces, tuple(leads), collect)
        breaks = jnp.concatenate([jnp.empty(0), *(readings - leads[clock] for clock, readings in lists)])
        at_end = (breaks >= span.last) & (breaks > span.first)
        precedence = jnp.concatenate([jnp.where(at_end, 2, 0), jnp.ones(len(marks), int)])
        ages, ranks = in_order(jnp.concatenate([breaks, marks]), precedence)

        *break_ranks, mark_ranks = jnp.split(ranks, np.cumsum([len(readings) for _, readings in lists], dtype=int))
        ranked = [
            _Breaks(stop_gradient(readings), rank) for (_, readings), rank in zip(lists, break_ranks, strict=True)
        ]
        by_clock = {clock: of_clock for (clock, _), of_clock in zip(lists[:fixed], ranked, strict=False)}
        return cls(ages, mark_ranks, by_clock, tuple(ranked[fixed:]), tuple(leads))

    def between(
        self, first: Int[Array, ""], last: Int[Array, ""], most: int | None = None
    ) -> tuple[Float[Array, " edges"], Int[Array, " edges-1"]]:
        """The knots from one rank to a later one, and the segments between them. The last of each fills its array."""
        ranks = jnp.minimum(first + jnp.arange(len(self.ages) if most is None else most + 1), last)
        return self.ages[ranks], jnp.minimum(ranks[:-1], last - 1)

    def sided(
        self,
        forces: _Forces,
        clocks: Clocks,
        segment: Int[ArrayLike, "*segments"],
        special: Mapping[str, tuple[Int[ArrayLike, "..."], Bool[ArrayLike, "..."]]] | None = None,
    ) -> tuple[_Forces, dict[str, Array]]:
        """The `forces` that the knots were made of, and their `clocks`, on the right side of every break.

        A `special` clock has segments of its own, and a mask of the readings that the knots apply to.
        """
        moving = iter(self._moving)

        def place(clock: str) -> tuple[ArrayLike, ArrayLike]:
            return (special or {}).get(clock, (segment, True))

        def hold(force: BaseForce, clock: str, _: Array) -> BaseForce:
            return force._sided(next(moving).around(*place(clock)), clock)

        sided = {clock: nudged(clocks[clock], *breaks.around(*place(clock))) for clock, breaks in self._known.items()}
        return _each_with_moving_breaks(forces, self._clocks, hold) if self._moving else forces, {**clocks, **sided}


def landmarks_of(forces: object, clock: str) -> Landmarks:
    """The landmarks of all the forces in a model or a list."""
    found: list[Landmarks] = []
    map_forces(lambda force: found.append(force._landmarks(clock)) or force, forces)
    return Landmarks.join(found)


def landmarks_along(forces: object, leads: Mapping[str, ArrayLike]) -> Landmarks:
    """Their landmarks on all the clocks that run with the age, as ages. A lead is a clock's reading less the age."""

    def as_ages(clock: str, lead: ArrayLike) -> Landmarks:
        marks = landmarks_of(forces, clock)
        breaks = marks.known - lead, *(mark - lead for mark in marks.breaks if is_traced(mark))
        return Landmarks(breaks, tuple((centre - lead, width) for centre, width in marks.bumps), marks.longest_step)

    return Landmarks.join(as_ages(clock, lead) for clock, lead in leads.items())


def in_order(
    values: Float[Array, " n"], precedence: Int[ArrayLike, " n"]
) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
    """`values` in order, and the rank of each. Equal ones go by their `precedence`, and then stay as they stand."""
    plain, size = stop_gradient(values), len(values)
    tie_break = jnp.asarray(precedence) * size + jnp.arange(size)
    if size > _FEW_KNOTS:
        order = jnp.lexsort((tie_break, plain))
        return values[order], jnp.zeros_like(order).at[order].set(jnp.arange(size))
    others, each = plain[None], plain[:, None]
    earlier = (others < each) | ((others == each) & (tie_break[None] < tie_break[:, None]))
    # A NaN has no place in the order. It spoils every knot, so that the solve fails.
    ranks, zero_or_nan = earlier.sum(1), jnp.where(jnp.isnan(plain).any(), jnp.nan, 0)
    return jnp.sum(jnp.where(ranks[None] == jnp.arange(size)[:, None], values[None], 0), axis=1) + zero_or_nan, ranks
