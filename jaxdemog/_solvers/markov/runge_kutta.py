"""One Runge-Kutta step along a path through knots.

Time is counted in legs: 0 at the first age, 1 at the next knot, and so on. Every jump of a force is then at a whole
number, whatever the parameters, so that steps land on it and derivatives with respect to its position are right.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ...forces._knots import Knots

MAX_STEPS = 4096
# A copy of the forces for each stage runs a third faster than a loop, but only short ones compile as quickly.
_FEW_OPERATIONS = 30


class Equation(NamedTuple):
    """dy/dx = derivative(age, segment, forces(age, segment), y), in the segments between some `Knots`."""

    forces: Callable[[Float[Array, ""], Int[Array, ""]], Float[Array, " forces"]]
    derivative: Callable[[Float[Array, ""], Int[Array, ""], Float[Array, " forces"], PyTree], PyTree]
    floor: Callable[[PyTree], PyTree]  # the size below which an element's error is judged absolutely


class Leg(NamedTuple):
    """The way from one knot to the next."""

    number: Int[Array, ""]
    segment: Int[Array, ""]
    start: Float[Array, ""]
    length: Float[Array, ""]  # negative toward younger ages

    def age_at(self, t: Float[Array, "*times"]) -> Float[Array, "*times"]:
        return self.start + self.length * (t - self.number)


class Path(eqx.Module):
    """Knots in the order of travel. Only the first `legs` legs are travelled, and the rest fill the arrays."""

    ages: Float[Array, " most+1"]
    segments: Int[Array, " most"]
    legs: Int[Array, ""]

    @classmethod
    def up(cls, knots: Knots, first: Int[Array, ""], last: Int[Array, ""]) -> Self:
        """From the knot of rank `first` to a later one."""
        return cls(*knots.between(first, last), last - first)

    @classmethod
    def down(cls, knots: Knots, first: Int[Array, ""], last: Int[Array, ""]) -> Self:
        """From the knot of rank `first` to an earlier one. If `last` is not earlier, the path has no legs."""
        legs = jnp.maximum(first - last, 0)
        ranks = first - jnp.minimum(jnp.arange(len(knots.ages)), legs)
        return cls(knots.ages[ranks], ranks[1:], legs)

    def leg_at(self, t: Float[Array, ""]) -> Leg:
        """The leg of a step that begins at `t`."""
        k = 0 if len(self.segments) == 1 else jnp.clip(jnp.floor(t).astype(int), 0, len(self.segments) - 1)
        return Leg(jnp.asarray(k), self.segments[k], self.ages[k], self.ages[k + 1] - self.ages[k])


class Step(NamedTuple):
    solution: PyTree
    error: PyTree
    rates: list[Float[Array, " forces"]]  # at each stage


def _read_forces(equation: Equation, ages: list[Float[Array, ""]], segment: Int[Array, ""]) -> list[Array]:
    """The forces do not depend on the solution, so they are read for all the stages first."""
    forces = jax.jit(equation.forces)
    if len(forces.trace(ages[0], segment).jaxpr.eqns) > _FEW_OPERATIONS:
        return list(jax.lax.map(lambda age: forces(age, segment), jnp.stack(ages)))
    # Without the barrier XLA would read them again in every sum.
    return jax.lax.optimization_barrier([forces(age, segment) for age in ages])


def take_step(equation: Equation, path: Path, t0: Float[Array, ""], t1: Float[Array, ""], y0: PyTree) -> Step:
    """Tsitouras's (2011) step from `t0` to `t1`, which lie on one leg."""
    from diffrax import Tsit5  # slow to import, and a stored program does without it

    tableau = Tsit5.tableau
    stages = (0.0, *tableau.c[:-1])  # the last two stages are both at the end of the step
    leg = path.leg_at(t0)
    h = leg.length * (t1 - t0)
    ages = [leg.age_at(t0) + h * float(share) for share in stages]
    rates = _read_forces(equation, ages, leg.segment)

    def slope_at(stage: int, y: PyTree) -> PyTree:
        stage = min(stage, len(stages) - 1)
        return equation.derivative(ages[stage], leg.segment, rates[stage], y)

    def blend(weights: Iterable[float], slopes: list[PyTree]) -> PyTree:
        return jax.tree.map(lambda *ks: h * sum(float(w) * k for w, k in zip(weights, ks, strict=True)), *slopes)

    y, slopes = y0, [slope_at(0, y0)]
    for stage, weights in enumerate(tableau.a_lower, 1):
        y = jax.tree.map(jnp.add, y0, blend(weights, slopes))
        slopes.append(slope_at(stage, y))
    return Step(y, blend(tableau.b_error, slopes), rates)
