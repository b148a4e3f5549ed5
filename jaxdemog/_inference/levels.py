"""Derivatives of one force, in as few directions as can be.

Only its own parameters move it. And a record is at one level of a covariate, so one derivative serves for all its
levels (Curtis, Powell and Reid 1974).
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.components import Component, slots
from ..forces._effects import Effects
from .likelihood import Point
from .linalg import gram
from .space import free_names

_SAVING = 6  # the factor by which the derivatives must be fewer, for to scatter a sum is slower than to multiply


class Slopes(NamedTuple):
    """Derivatives at some records. Each is in the element that has its place, at all records or at its own."""

    values: Float[Array, "directions *nodes records"]
    places: Int[Array, "directions records"] | Int[np.ndarray, " directions"]
    free: int

    def total(self) -> Point:
        totals = _by_record(self.values, 1)
        totals = totals.sum(1) if self.places.ndim == 1 else totals
        return jnp.zeros(self.free, totals.dtype).at[self.places].add(totals, mode="drop")

    def gram(self, weights: Float[Array, "*nodes records"]) -> Float[Array, "free free"]:
        if self.places.ndim == 1:
            products = gram(self.values.reshape(len(self.places), -1), weights.ravel())
        else:
            products = _by_record(self.values[:, None] * (self.values * weights), 2)
        empty = jnp.zeros((self.free, self.free), products.dtype)
        return empty.at[self.places[:, None], self.places].add(products, mode="drop")


def _by_record(values: Array, leading: int) -> Array:
    return values.reshape(*values.shape[:leading], -1, values.shape[-1]).sum(leading)


class Directions(NamedTuple):
    """Those in which to differentiate a force: one for each of some covariates, and one for each other element."""

    others: Int[np.ndarray, " elements"]
    of_levels: dict[str, Int[np.ndarray, " levels"]]  # the place of each level's element, or `free` if it has none
    free: int

    @classmethod
    def of(cls, model: Component, force: str | None) -> Self:
        """For a model's force of this name, or for a force that is fitted alone."""
        places = {name: place for place, name in enumerate(free_names(model))}
        free, of_levels = len(places), {}
        found = [slot for slot in slots(model) if force is None or slot.name.startswith(f"{force}.")]
        leaders = {slot.name: slot.leader or slot.name for slot in found}
        uses = Counter(leaders.values())
        for covariate, names in _coefficients_of_levels(model):
            # A coefficient that is shared within the force also acts on records at other levels.
            if all(name in leaders and uses[leaders[name]] == 1 for name in names):
                of_levels.setdefault(covariate, np.array([free, *(places.get(leaders[name], free) for name in names)]))
        # A shared parameter's bounds may move with the other parameters of the law that holds its leader.
        laws = {leader.rpartition(".")[0] for leader in leaders.values()}
        moving = np.array([place for name, place in places.items() if name.rpartition(".")[0] in laws] or [0])
        others = np.setdiff1d(moving, np.concatenate([[], *of_levels.values()]))
        if (len(others) + len(of_levels)) * _SAVING > len(moving):
            return cls(moving, {}, free)
        return cls(others, of_levels, free)

    def without_levels(self) -> Self:
        """One for each element."""
        elements = np.union1d(self.others, np.concatenate([self.others[:0], *self.of_levels.values()]))
        return self._replace(others=elements[elements < self.free], of_levels={})

    @property
    def size(self) -> int:
        return len(self.others) + len(self.of_levels)

    def linearise(self, fn: Callable[[Point], Array], u: Point, readings: Mapping[str, Array]) -> tuple[Array, Slopes]:
        """`fn` has a last axis over some records, at which the covariates have these `readings`."""
        groups = [*self.others, *self.of_levels.values()]
        tangents = jnp.asarray(np.array([np.isin(np.arange(self.free), group) for group in groups]), u.dtype)
        values, slopes = jax.vmap(lambda tangent: jax.jvp(fn, (u,), (tangent,)), out_axes=(None, 0))(tangents)
        # Without the barrier XLA would work them out again in every sum.
        values, slopes = jax.lax.optimization_barrier((values, slopes))
        if not self.of_levels:
            return values, Slopes(slopes, self.others, self.free)
        places = [jnp.asarray(places)[readings[name].astype(int)] for name, places in self.of_levels.items()]
        return values, Slopes(slopes, jnp.stack(jnp.broadcast_arrays(*self.others, *places)), self.free)


def _coefficients_of_levels(part: Component, prefix: str = "") -> Iterator[tuple[str, list[str]]]:
    """Each categorical covariate, with the full names of the coefficients of its levels after the first."""
    for covariate, levels in part._covariates().items() if type(part) is Effects else ():
        if levels is not None:
            yield covariate, [f"{prefix}{covariate}_{level}" for level in levels[1:]]
    for label, inner in part._parts().items():
        yield from _coefficients_of_levels(inner, f"{prefix}{label}." if label else prefix)
