"""The law of migration."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import Scalar
from .._core.components import parameter
from ._law import Guess, LawOfTheLiving
from ._schedule import Schedule


class RogersCastro(LawOfTheLiving):
    """Children who move with their parents, a peak in the ages of work, and a constant (Rogers and Castro 1981).

    The peak lies near `position`. It climbs at the rate `ascent`, and falls at the rate `descent`.
    """

    children: Scalar = parameter(0.0, closed=True)
    children_descent: Scalar = parameter(0.0)
    workers: Scalar = parameter(0.0, closed=True)
    position: Scalar = parameter(0.0)
    descent: Scalar = parameter(0.0)
    ascent: Scalar = parameter(0.0)
    constant: Scalar = parameter(0.0, closed=True)

    _level: ClassVar[tuple[str, ...]] = ("children", "workers", "constant")

    formula: ClassVar[str] = (
        "children exp(-children_descent x) + workers exp(-descent u - exp(-ascent u)) + constant, u = x - position"
    )

    def hazard(self, x: Float[Array, "*x"]) -> Float[Array, "*x"]:
        since = x - self.position
        peak = jnp.exp(-self.descent * since - jnp.exp(jnp.minimum(-self.ascent * since, 30)))
        return self.children * jnp.exp(-self.children_descent * x) + self.workers * peak + self.constant

    def guesses(self, seen: Schedule) -> list[Guess]:
        young, working = (seen.where((lo <= seen.middle) & (seen.middle < hi)).rate() for lo, hi in ((0, 10), (20, 35)))
        common = {"children": young, "children_descent": 0.1, "workers": 2 * working, "constant": working / 10}
        shapes = [(20.0, 0.1, 0.4), (18.0, 0.15, 1.0), (27.0, 0.15, 0.2)]
        return [common | dict(zip(("position", "descent", "ascent"), shape, strict=True)) for shape in shapes]

    def bumps(self) -> Sequence[tuple[Scalar, Scalar]]:
        return [(self.position, 1 / self.ascent)]
