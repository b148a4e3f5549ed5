"""The clock `cohort`, the date of birth. Within one period it falls as age rises, but a solver's clocks all rise."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._base import Clocks, Span
from ._force import Force, timed_clocks
from ._quadrature import Landmarks

COHORT, MINUS_COHORT = "cohort", "minus_cohort"


class _ByMinusCohort(Force):
    """To a solver it is one force, with the breaks of `cohort` on the opposite clock."""

    force: Force

    @property
    def clocks(self) -> tuple[str, ...]:
        return self.force.clocks

    @property
    def _inner(self) -> list[Force]:
        return []

    @property
    def _stepwise(self) -> bool:
        return self.force._stepwise

    def on(self, clock: str) -> Force:
        return self.force.on(clock)

    def _support(self, clock: str) -> Span:
        return self.force._support(clock)

    def _own_landmarks(self, clock: str) -> Landmarks:
        if clock != MINUS_COHORT:
            return self.force._landmarks(clock)
        marks = self.force._landmarks(COHORT)
        breaks = (-marks.known, -marks.moving) if marks.moves else (-marks.known,)
        opposite = Landmarks(breaks, tuple((-centre, width) for centre, width in marks.bumps), marks.longest_step)
        return Landmarks.join([opposite, self.force._landmarks(clock)])

    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        # Records give only dates and ages. Their difference is rounded, so that it never wavers across an edge.
        cohort = -clocks[MINUS_COHORT] if MINUS_COHORT in clocks else jnp.round(clocks["year"] - clocks["age"], 3)
        return self.force._rate({**clocks, COHORT: cohort})


def with_rising_clocks(force: Force) -> Force:
    return _ByMinusCohort(force) if COHORT in timed_clocks(force) else force
