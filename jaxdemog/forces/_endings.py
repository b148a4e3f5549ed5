"""What a table of rates means in a model beyond its last edge: it ends, or its last rate goes on.

Most tables end, as fertility does at 50, or a hump of accidents at 25. But nobody stops dying, or having children,
because the data stop. So these go on, whether alone or inside a sum or a product:

- a table of age in a force of death, if it reaches old age or covers most of a life;
- a table of calendar time or of cohorts, if it is longer than a crisis, or if it multiplies the whole force.
"""

from collections.abc import Iterator, Mapping
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.arrays import is_traced
from ._base import Clocks, Span
from ._cohorts import COHORT, with_rising_clocks
from ._force import Force, Product, Sum, parts_of
from ._general import Table
from ._quadrature import Landmarks, rounding
from ._surface import Surface

OLD_AGE, _MOST_OF_A_LIFE, _LONGEST_CRISIS = 80.0, 50.0, 10.0
# A table of deaths that ends after this age, and yet is taken for a hump, may have been meant as a life table.
_DOUBTFUL_AGE = 50.0


class _Continued(Force):
    """A table whose last rate goes on for ever, if `goes_on`. To a solver it is one force, with the table's breaks."""

    table: Table | Surface
    goes_on: Bool[Array, ""] | None  # None if that is certain

    @property
    def clocks(self) -> tuple[str, ...]:
        return self.table.clocks

    @property
    def _inner(self) -> list[Force]:
        return []

    @property
    def _stepwise(self) -> bool:
        return self.table._stepwise

    def on(self, clock: str) -> Self:
        return self._evolve(table=self.table.on(clock))

    def _own_landmarks(self, clock: str) -> Landmarks:
        return self.table._landmarks(clock)

    def _support(self, clock: str) -> Span:
        first, last = self.table._support(clock)
        if clock != self.table.clocks[0]:
            return Span(first, last)
        return Span(first, np.inf if self.goes_on is None else jnp.where(self.goes_on, jnp.inf, last))

    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        clock = self.table.clocks[0]
        reading, end = clocks[clock], jnp.asarray(self.table._support(clock).last)
        beyond = (reading >= end) & (True if self.goes_on is None else self.goes_on)
        return self.table._rate({**clocks, clock: jnp.where(beyond, end - rounding(end), reading)})


def _goes_on(table: Table | Surface, of_death: bool, factor: bool) -> Bool[ArrayLike, ""]:
    first, last = table._support(clock := table.clocks[0])
    if clock in ("year", COHORT):
        return (last < np.inf) & ((last - first >= _LONGEST_CRISIS) | factor)
    if clock == "age" and of_death:
        return (last < np.inf) & ((last >= OLD_AGE) | (last - first >= _MOST_OF_A_LIFE))
    return False


def continued(force: Force, *, of_death: bool) -> Force:
    """`force` as the people of a model meet it."""
    return with_rising_clocks(_going_on(force, of_death))


def _going_on(force: Force, of_death: bool) -> Force:
    def visit(part: Force, whole: bool, factor: bool) -> Force:
        """`part` stands for the `whole` force if it is not added to anything, and may be a `factor` in that."""
        if not isinstance(part, Table | Surface):
            whole = whole and not isinstance(part, Sum)
            return part._map(lambda inner: visit(inner, whole, whole and (factor or isinstance(part, Product))))
        goes_on = _goes_on(part, of_death, factor)
        if is_traced(goes_on):
            return _Continued(part, jnp.asarray(goes_on))
        return _Continued(part, None) if goes_on else part

    return visit(force, whole=True, factor=False)


def assumptions(name: str, force: Force, read: Mapping[str, Span], *, of_death: bool) -> Iterator[str]:
    """What a user should know of the tables in `force`, when each clock is `read` over a span of plain numbers."""
    force = _going_on(force, of_death)
    factors = [term for part in parts_of(force) if isinstance(part, Product) for term in part.terms]
    for clock in read.keys() & {"year", COHORT, *["age"] * of_death}:
        asked, support = read[clock], force._support(clock)
        if is_traced(support):
            continue
        remedy = "To decide for yourself, give the table an infinite edge there, with a rate or 0."
        if asked.first < support.first:
            yield f"`{name}` is zero before {clock} {support.first:g}, where its table begins. {remedy}"
        for part in parts_of(force):
            table = part.table if isinstance(part, _Continued) else part
            if isinstance(table, Surface) and clock == table.clocks[1]:
                first, last = table.years[[0, -1]]
                if asked.first < first or asked.last > last:
                    yield f"`{name}` is laid out for {first:g} to {last:g}, and is taken to stay level outside that."
            if not isinstance(table, Table) or table.clock != clock or is_traced(table.edges):
                continue
            end = table.edges[-1]
            if asked.last <= end:
                continue
            doubtful = end >= _DOUBTFUL_AGE if clock == "age" else any(part is factor for factor in factors)
            if part is not table and clock != "age":
                yield f"The table in `{name}` ends in {end:g}, and its last rate is taken to go on. {remedy}"
            elif part is not table and end < OLD_AGE and isinstance(force, Sum):
                yield f"The table in `{name}` ends at age {end:g}, and its last rate is taken to go on. {remedy}"
            elif part is table and (end == support.last or doubtful):
                yield f"The table in `{name}` ends at {clock} {end:g}, and is taken to be zero after that. {remedy}"
