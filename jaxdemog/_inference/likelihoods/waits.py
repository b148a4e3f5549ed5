"""The likelihoods of times to conception, birth intervals and parity counts."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.components import with_values
from ..._core.products import dot
from ..._solvers.problem import Verdict
from ...brass._births import Brass, ShiftedBrass
from ...brass._waits import Cycles
from ...conception._course import Faults, SolverSize, Woman, duration
from ...conception._mixture import average
from ...conception._model import Conception
from ...conception._parities import at_least
from ...conception._solve import attainable, verdict_of
from ...forces._force import Constant
from ..likelihood import Evidence, Observations, Point, log_or_zero
from ..space import Space

Event = Literal["conception", "birth", "parity"]
_TOLERANCE = 1e-6


class CycleCounts(Observations[Cycles]):
    """Cycles to a conception, under a geometric law or a mixture of them."""

    cycles: Int[Array, " observations"]
    conceived: Bool[Array, " observations"]
    most: int = eqx.field(static=True)

    def log_probabilities(self, model: Cycles) -> Float[Array, " observations"]:
        hazards = model._hazards(self.most)
        waited = jnp.insert(jnp.cumsum(jnp.log1p(-hazards)), 0, 0)[self.cycles - self.conceived]
        return jnp.where(self.weights > 0, waited + self.conceived * jnp.log(hazards[self.cycles - 1]), 0)

    def guesses(self, model: Cycles) -> Sequence[Cycles]:
        chance = (dot(self.weights, self.conceived) + 0.5) / (dot(self.weights, self.cycles) + 1)
        return [with_values(model, {"p": chance, "mu": chance})]


class BirthCounts(Observations[Brass]):
    """Births in a time of exposure, under Brass's model."""

    births: Int[Array, " observations"]
    exposure: Float[Array, " observations"]
    most: int = eqx.field(static=True)

    def log_probabilities(self, model: Brass) -> Float[Array, " observations"]:
        return model._log_chances(self.births, self.exposure, self.most)

    def guesses(self, model: Brass) -> Sequence[Brass]:
        """The estimates by moments, kept well inside the bounds."""
        rate = (dot(self.weights, self.births) + 0.5) / dot(self.weights, self.exposure)
        mean = rate * self.exposure
        spread = dot(self.weights, (self.births - mean) ** 2 - mean) / dot(self.weights, mean**2)
        spread = jnp.maximum(spread, 0.05)
        if not isinstance(model, ShiftedBrass):
            return [with_values(model, {"rate": rate, "heterogeneity": spread})]
        # The third moment is too noisy to start from. Each share of the gamma part keeps the mean and the variance.
        return [
            with_values(model, {"rate": share * rate, "heterogeneity": spread / share**2, "shift": (1 - share) * rate})
            for share in (0.9, 0.5, 0.2)
        ]


class Outcomes(Observations[Conception]):
    """Any of the three, under the conception model.

    Each distinct start is solved once, for a table of the chances that an event has happened by its `times`. An
    observation's chance is the difference of two entries in that table, which begins with a 1.
    """

    women: Woman  # the starts
    times: Float[Array, "starts times"]
    upper: Int[Array, " observations"]
    lower: Int[Array, " observations"]
    event: Event = eqx.field(static=True)
    solver_size: SolverSize = eqx.field(static=True)

    def _happened(self, model: Conception, woman: Woman, t: Array) -> tuple[Array, Faults]:
        if self.event == "conception":
            model = model._evolve(fetal_loss=Constant(0.0))
        if self.event == "birth":
            gestation = duration(model, "gestation", woman.parity)
            t = jnp.where(t > gestation, t - gestation, 0)
        # Only the living are observed, and death is the same at all parities.
        course, faults = average(model.gross(), woman, t, self.solver_size)
        if self.event == "parity":
            return at_least(1.0, course.gross_births, 0, model.parities), faults
        return course.conceived, faults

    def _chances(self, model: Conception) -> tuple[Array, Array, Array]:
        """Each observation's chance, the least that rounding leaves of one, and whether the steps were too long."""
        table, faults = jax.vmap(self._happened, (None, 0, 0))(model, self.women, self.times)
        verdict = verdict_of(jax.tree.map(jnp.max, faults), attainable(_TOLERANCE, table.dtype))
        valid = (verdict == Verdict.SOLVED) | (verdict == Verdict.INACCURATE)
        table = jnp.concatenate([jnp.ones(1), table.ravel()]) * jnp.where(valid, 1, jnp.nan)
        least = 4 * jnp.finfo(table.dtype).eps * jax.lax.stop_gradient(table[self.upper])
        return table[self.upper] - table[self.lower], least, verdict == Verdict.INACCURATE

    def log_probabilities(self, model: Conception) -> Float[Array, " observations"]:
        # A poor start may put a long wait beyond the solver's digits. `evidence` objects if the optimum does too.
        chance, least, _ = self._chances(model)
        return log_or_zero(jnp.where(chance < least, least, chance), self.weights)

    def evidence(self, space: Space, u: Point) -> Evidence:
        chance, least, coarse = self._chances(space.model(u))
        coarse |= jnp.any((chance < least) & (self.weights > 0))
        return super().evidence(space, u)._replace(coarseness=jnp.where(coarse, jnp.inf, 0))

    def refined(self) -> Self:
        size = self.solver_size
        return dataclasses.replace(self, solver_size=size._replace(steps=3 * size.steps, types=2 * size.types))
