"""What an optimiser must provide, and the state of its search for one population."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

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
    memory: PyTree  # the optimiser's own


class Optimiser(eqx.Module):
    max_steps: int = eqx.field(static=True)

    # The steps between two looks at which populations have finished.
    round: ClassVar[int] = 8

    def width(self, objective: Objective) -> int:
        """How many derivatives a step carries for each observation."""
        return len(free_names(objective.space.template))

    @abc.abstractmethod
    def memory(self, u: Point) -> PyTree: ...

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

    def advance(self, objective: Objective, search: Search) -> Search:
        """One step, if the search is running. If not, only its memory may change."""
        moved = self.step(objective, search)
        moved = moved._replace(steps=search.steps + 1, running=moved.running & (search.steps + 1 < self.max_steps))
        kept = (jnp.where(search.running, new, old) for new, old in zip(moved[:-1], search[:-1], strict=True))
        return Search(*kept, memory=moved.memory)

    def beaten(self, searches: Search, before: Float[Array, " starts"]) -> Bool[Array, " starts"]:
        """Which of one population's searches cannot win, given their losses a round `before`."""
        return jnp.zeros_like(searches.running)
