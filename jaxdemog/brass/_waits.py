"""The number of cycles to a conception, when each woman has the same chance in every cycle."""

import abc
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import Numbers, Scalar, is_traced
from .._core.components import Component, Edges, over_batch, parameter
from .._core.errors import InputError
from ._arguments import amount, require


class Cycles(Component):
    @abc.abstractmethod
    def _hazards(self, cycles: int) -> Float[Array, " cycles"]:
        """The chance of conceiving in each cycle from the first, for those who have not yet."""


class Geometric(Cycles):
    """All women have the chance `p`."""

    p: Scalar = parameter(0.0, 1.0, closed=True)

    formula: ClassVar[str] = "conception in cycle j has the chance p (1 - p)^(j - 1)"

    @classmethod
    def _blank(cls, edges: Edges) -> Self:
        return cls(0.5)

    def _hazards(self, cycles: int) -> Float[Array, " cycles"]:
        return jnp.full(cycles, self.p)


class BetaGeometric(Cycles):
    """The chance is beta(α, β) across women, with `mu` = α/(α + β) and `theta` = 1/(α + β). At 0 women are alike."""

    mu: Scalar = parameter(0.0, 1.0, closed=True)
    theta: Scalar = parameter(0.0, closed=True)

    formula: ClassVar[str] = "those still waiting conceive in cycle j with the chance mu / (1 + (j - 1) theta)"

    @classmethod
    def _blank(cls, edges: Edges) -> Self:
        return cls(0.5, 0.1)

    def _hazards(self, cycles: int) -> Float[Array, " cycles"]:
        return self.mu / (1 + jnp.arange(cycles) * self.theta)


def _read(model: Cycles, cycles: Numbers, conceiving: bool) -> Array:
    require(model, Geometric, BetaGeometric)
    if is_traced(cycles):
        raise InputError("`cycles` must be known, not traced by JAX. Keep it outside the function's arguments.")
    index = amount("cycles", cycles, whole=True).astype(int)

    def one(model: Cycles) -> Array:
        hazards = model._hazards(index.max(initial=1))
        left = jnp.insert(jnp.cumprod(1 - hazards), 0, 1)
        return (jnp.insert(left[:-1] * hazards, 0, 0) if conceiving else left)[index]

    return over_batch(one, model)


def waiting(model: Geometric | BetaGeometric, cycles: Numbers) -> Float[Array, "..."]:
    """The chance of no conception in so many `cycles`."""
    return _read(model, cycles, conceiving=False)


def conceptions(model: Geometric | BetaGeometric, cycles: Numbers) -> Float[Array, "..."]:
    """The chance of conceiving in each of these `cycles`, which count from 1."""
    return _read(model, cycles, conceiving=True)
