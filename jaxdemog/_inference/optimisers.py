"""What an optimiser must provide, and the state of its search for one population."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .likelihood import Point
from .objective import Objective
from .space import free_names


class Search(NamedTuple):
    """How far the search for one population has come."""

    u: Point
    loss: Float[Array, ""]
    steps: Int[Array, ""]
    running: Bool[Array, ""]
    converged: Bool[Array, ""]
    heading: Point  # 1 or -1 if still moving though the loss is not, and so on its way to a bound or to infinity; or 0
    memory: Any  # the optimiser's own


class Optimiser(eqx.Module):
    max_steps: int = eqx.field(static=True)

    # The steps between two looks at which populations have finished.
    round: ClassVar[int] = 8

    def width(self, objective: Objective) -> int:
        """How many derivatives a step carries for each observation."""
        return len(free_names(objective.space.template))

    @abc.abstractmethod
    def memory(self, u: Point) -> Any: ...

    @abc.abstractmethod
    def step(self, objective: Objective, search: Search) -> Search: ...

    def begin(self, u: Point) -> Search:
        return Search(
            u=u,
            loss=jnp.array(jnp.inf, u.dtype),
            steps=jnp.array(0),
            running=jnp.array(True),
            converged=jnp.array(False),
            heading=jnp.zeros_like(u),
            memory=self.memory(u),
        )

    def advance(self, objective: Objective, search: Search, steps: int) -> tuple[Search, Float[Array, " steps"]]:
        """Take up to `steps` steps, and return the loss after each."""

        def body(carry: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
            search, losses, i = carry
            search = self.step(objective, search)
            taken = search.steps + 1
            search = search._replace(steps=taken, running=search.running & (taken < self.max_steps))
            return search, jnp.where(jnp.arange(steps) == i, search.loss, losses), i + 1

        start = search, jnp.full(steps, jnp.nan, search.u.dtype), jnp.array(0)
        return jax.lax.while_loop(lambda carry: carry[0].running & (carry[2] < steps), body, start)[:2]
