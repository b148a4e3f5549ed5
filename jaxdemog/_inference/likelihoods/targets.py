"""Published figures as a term of the loss."""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._core.components import Component
from ..likelihood import SOLVER_COST, Evidence, Point, Squares, linearise
from ..linalg import gram
from ..space import Space


class Figures(Squares):
    """`weight` times half the sum of the squares of (measure - target) / scale + shift.

    With `weight` 1 and errors for `scale`, this is a Gaussian likelihood. With `weight` and `shift` set by the method
    of multipliers, it imposes the targets as constraints.
    """

    measure: Callable[[Component], PyTree] = eqx.field(static=True)
    names: tuple[Hashable, ...] | None = eqx.field(static=True)  # of the entries that count, if it returns a dictionary
    exact: bool = eqx.field(static=True)
    target: Float[Any, " figures"]  # NaN where there is none
    scale: Float[Any, " figures"]
    shift: Float[Any, " figures"]
    weight: Float[Any, ""]

    def cost(self) -> int:
        return SOLVER_COST

    def values(self, model: Component) -> Float[Array, " figures"]:
        result = self.measure(model)
        parts = [result] if self.names is None else [result[name] for name in self.names]
        return jnp.concatenate([jnp.ravel(jnp.asarray(part)) for part in parts])

    def _misses(self, values: Float[Array, " figures"]) -> Float[Array, " figures"]:
        return jnp.where(jnp.isnan(self.target), 0, values - jnp.nan_to_num(self.target)) / self.scale

    def residuals(self, model: Component) -> Float[Array, " figures"]:
        return jnp.sqrt(self.weight) * (self._misses(self.values(model)) + self.shift)

    def evidence(self, space: Space, u: Point) -> Evidence:
        values, slopes = linearise(lambda u: self.values(space.model(u)), u)
        slopes = jnp.where(jnp.isnan(self.target), 0, slopes) / self.scale
        information = gram(slopes, self.weight)
        if self.exact:
            return Evidence.of_no_data(information=information)._replace(constraints=(slopes,), figures=(values,))
        evidence = Evidence.of_no_data(information=information, variability=self.weight * information)
        return evidence._replace(figures=(values,))

    def size(self) -> Float[Array, ""]:
        return self.weight * jnp.nansum((self.target / self.scale) ** 2)
