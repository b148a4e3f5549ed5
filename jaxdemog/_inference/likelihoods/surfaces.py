"""Counts under a surface. A cell reads a few of the parameters, so the information is added up from those alone."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.arrays import Numbers
from ..._core.components import Component, slots
from ..._core.products import dot
from ...forces._surface import Observed, Surface
from ..likelihood import Evidence, Local, Point, Squares, linearise
from ..linalg import gram
from ..space import Space
from .counts import Counts, saturated


class SurfaceCounts(Counts):
    """One block, whose cells are points. Every parameter of the surface is free, and has no bounds."""

    solves: ClassVar[bool] = True  # its arrays are too large to gain from lanes

    def _observed(self, surface: Surface) -> Observed:
        block: Any = self.blocks[0].one_to_one()
        age, year = (block.cells[clock].value for clock in surface.clocks)
        return Observed(age, year, block.events, block.exposure)

    def guesses(self, model: Any) -> Sequence[Surface]:
        return [model._started(self._observed(model))]

    def _scoring(self, space: Space, u: Point) -> tuple[Array, Array, Local]:
        """The expected counts, their reciprocals, and the loss near `u`."""
        surface: Surface = space.model(u)
        seen = self._observed(surface)
        reads = surface._reads(seen.age, seen.year)
        rates, pull_back = jax.vjp(lambda values: surface._of(values, seen.age, seen.year), surface._values(reads))
        inside = seen.exposure * (surface._rate(dict(zip(surface.clocks, seen[:2], strict=True))) > 0)
        expected, slopes = inside * rates, jnp.stack(pull_back(inside)[0])
        inverse = jnp.where(expected > 0, 1 / jnp.where(expected > 0, expected, 1), 0)

        sizes = {slot.name: slot.value.size for slot in slots(surface) if slot.role == "free"}
        starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        places = jnp.stack([int(starts[name]) + place for name, place in reads])
        gradient = jnp.zeros_like(u).at[places].add(slopes * (1 - seen.events * inverse))
        products = slopes[:, None] * (slopes * inverse)
        information = jnp.zeros(len(u) ** 2, u.dtype).at[places[:, None] * len(u) + places].add(products)
        return expected, inverse, Local(self._half_deviance(expected), gradient, information.reshape(len(u), len(u)))

    def local(self, space: Space, u: Point) -> Local:
        return self._scoring(space, u)[2]

    def evidence(self, space: Space, u: Point) -> Evidence:
        expected, inverse, local = self._scoring(space, u)
        return Evidence(
            loglik=saturated(self.events).sum() - local.loss,
            information=local.curvature,
            deviance=2 * local.loss,
            pearson=dot((self.events - expected) ** 2, inverse),
            cells=jnp.sum(self.blocks[0].exposure > 0, dtype=u.dtype),
            size=self.size(),
        )


def determined(surface: Surface, cells: Mapping[str, Numbers]) -> dict[str, Bool[np.ndarray, "..."]]:
    """The elements that some of the `cells` with events read, or two for a slope. Any other may run to infinity."""
    least = {
        name: count.max(-1, keepdims=True).clip(max=1 + (name in surface._slopes)) for name, count in cells.items()
    }
    return {name: count >= least[name] for name, count in cells.items()}


class Identification(Squares):
    """A model's own constraints. The data cannot tell the points that they choose among, so they hold exactly."""

    seen: dict[str, Bool[np.ndarray, "..."]] | None

    solves: ClassVar[bool] = False

    def residuals(self, model: Component) -> Float[Array, " residuals"]:
        return jnp.concatenate(model._constraints(self.seen))

    def evidence(self, space: Space[Component], u: Point) -> Evidence:
        _, slopes = linearise(lambda u: self.residuals(space.model(u)), u)
        return Evidence.of_no_data(information=gram(slopes))._replace(constraints=(slopes,))
