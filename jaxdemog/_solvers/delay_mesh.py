"""Meshes that have an edge wherever a delay equation is rough, and integrals that can be read anywhere on them."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Inexact, Int

from .problem import dot

# Lobatto's nodes on [-1, 1]. They include both ends, so that no undeclared jump can hide between two cells.
ORDER = 8
_NODES = np.concatenate([[-1], np.polynomial.Legendre.basis(ORDER - 1).deriv().roots().real, [1]])

_INTEGRAL = np.polynomial.polynomial.polyint(np.linalg.inv(np.vander(_NODES, increasing=True)), lbnd=-1).T / 2


class Lobatto(NamedTuple):
    """From values at the nodes of a cell of width 1 to their integral from its start."""

    powers: Float[np.ndarray, "nodes powers"]  # as a polynomial in the place in the cell
    partial: Float[np.ndarray, "ends nodes"]  # up to each node
    weights: Float[np.ndarray, " nodes"]  # over the whole cell


def lobatto() -> Lobatto:
    """New arrays each time: JAX remembers the precision in which it first saw one, and `fit` changes the precision."""
    partial = np.vander(_NODES, ORDER + 1, increasing=True) @ _INTEGRAL.T
    return Lobatto(_INTEGRAL.copy(), partial, partial[-1])


class Place(NamedTuple):
    """Where some times lie on a mesh."""

    cell: Int[Array, "*times"]
    u: Float[Array, "*times"]  # from -1 at the start of the cell to 1 at its end
    begun: Bool[Array, "*times"]  # false before the mesh starts


class Mesh(eqx.Module):
    """Cells whose edges move with the knots, so that derivatives with respect to jumps and delays are right."""

    edges: Float[Array, " cells+1"]
    margin: Float[Array, ""]  # the rounding error of a time

    @classmethod
    @functools.partial(jax.jit, static_argnums=(0, 4))
    def through(cls, knots: Float[Array, " knots"], start: Any, end: Any, steps: int, margin: Any) -> Self:
        """`steps` cells, and one more for each knot, of nearly equal width between the knots.

        Knots come in order of importance: of two that coincide, the first is the one that the edge moves with.
        """
        cells = steps + len(knots)
        shortest = 4 * cells * jnp.finfo(knots.dtype).eps * (1 + stop_gradient(start))
        end = jnp.where(end > start + shortest, end, start + shortest)

        knots = jnp.concatenate([start[None], knots])
        place, first, last = stop_gradient((knots, start, end))
        repeated = jnp.any((abs(place[:, None] - place) < 4 * margin) & np.tri(len(knots), k=-1, dtype=bool), axis=1)
        kept = (first < place) & (place < last - 4 * margin) & ~repeated | (np.arange(len(knots)) == 0)
        rank = jnp.sum(kept & (place < place[:, None]), axis=1)
        knots = jnp.full(len(knots) + 1, end).at[jnp.where(kept, rank, len(knots) + 1)].set(knots, mode="drop")

        # Each segment between two knots has one cell, and a share of the spare ones that goes by its length.
        spare = (cells - kept.sum()) * (stop_gradient(knots) - first) / (last - first)
        opening = jnp.arange(len(knots)) + jnp.round(spare).astype(int)
        segment = search(opening, jnp.arange(cells))
        along = (np.arange(cells) - opening[segment]) / jnp.diff(opening)[segment]
        return cls(jnp.append(knots[segment] + along * jnp.diff(knots)[segment], end), margin)

    @property
    def widths(self) -> Float[Array, "cells 1"]:
        return jnp.diff(self.edges)[:, None]

    @property
    def nodes(self) -> Float[Array, "cells nodes"]:
        return self.edges[:-1, None] + self.widths * (_NODES + 1) / 2

    @property
    def inward(self) -> Float[Array, "cells nodes"]:
        """What to add to the nodes so that those on an edge read a jump from their own cell's side of it."""
        return stop_gradient(jnp.minimum(self.margin, self.widths / 4)) * -np.trunc(_NODES)

    @jax.jit
    def locate(self, t: Float[Array, "*times"], inward: Any = 0.0) -> Place:
        near, edges = stop_gradient((t + inward, self.edges))
        cell, begun = search(edges[:-1], near), near >= edges[0]
        start, end = self.edges[cell], self.edges[cell + 1]
        return Place(cell, 2 * jnp.where(begun, t - start, 0) / (end - start) - 1, begun)

    @jax.jit
    def integrate(self, values: Inexact[Array, "cells nodes"]) -> "Running":
        values = values * self.widths
        totals = jnp.cumsum(jnp.sum(values * lobatto().weights, axis=1))
        before = jnp.concatenate([jnp.zeros(1), totals[:-1]])
        return Running(self, dot(values, lobatto().powers) + before[:, None] * (np.arange(ORDER + 1) == 0))


def search(starts: Array, values: Array) -> Int[Array, "..."]:
    """The last of `starts` that each value has reached, or else the first. `jnp.searchsorted` is far slower."""
    bits = (len(starts) - 1).bit_length()

    def halve(bit: Array, found: Array) -> Array:
        trial = jnp.minimum(found + (2 ** (bits - 1) >> bit).astype(found.dtype), len(starts) - 1)
        return jnp.where(starts[trial] <= values, trial, found)

    return jax.lax.fori_loop(0, bits, halve, jnp.zeros(values.shape, jnp.int32))


@jax.jit
def polynomial(coefficients: Inexact[Array, "*times powers"], place: Place) -> Inexact[Array, "*times"]:
    value = coefficients[..., -1]
    for power in reversed(range(ORDER)):
        value = value * place.u + coefficients[..., power]
    return jnp.where(place.begun, value, 0)


class Running(eqx.Module):
    """An integral from the start of a mesh, as a polynomial in each cell. Before the start it is zero."""

    mesh: Mesh
    coefficients: Inexact[Array, "cells powers"]

    @classmethod
    def nothing(cls, cells: int, dtype: Any) -> Self:
        """Zero at all times."""
        edges = jnp.arange(cells + 1, dtype=jnp.finfo(dtype).dtype)
        return cls(Mesh(edges, jnp.zeros((), edges.dtype)), jnp.zeros((cells, ORDER + 1), dtype))

    def __call__(self, t: Float[Array, "*times"], inward: Any = 0.0) -> Inexact[Array, "*times"]:
        return self.at(self.mesh.locate(t, inward))

    def at(self, place: Place) -> Inexact[Array, "*times"]:
        return polynomial(self.coefficients[place.cell], place)

    @property
    def at_nodes(self) -> Inexact[Array, "cells nodes"]:
        return dot(self.coefficients, np.vander(_NODES, ORDER + 1, increasing=True).T)

    @property
    def errors(self) -> Float[Array, " cells"]:
        """The last term of each cell's Chebyshev series, with room for kinks that no edge has caught."""
        return 4 * abs(stop_gradient(self.coefficients[..., -1])) / 2 ** (ORDER - 1)


def echoes(own: Float[Array, " chain"], onward: Float[Array, " chain"] | None, depth: int) -> list[Array]:
    """For 0 to `depth` delays in a row, how long before each compartment of a chain they can have begun.

    People return to a compartment after its `own` delay, and reach the next after its `onward` one. Each delay carries
    a jump forward, and makes it one derivative smoother.
    """
    levels = [jnp.zeros((len(own), 1), own.dtype)]
    previous = np.maximum(np.arange(len(own)) - 1, 0)
    for _ in range(depth):
        fed = [] if onward is None else [(levels[-1] + onward[:, None])[previous]]
        levels.append(jnp.concatenate([levels[-1] + own[:, None], *fed], axis=1))
    return levels


def carried(levels: Sequence[Float[Array, " _"]], *sources: tuple[Float[Array, " _"], int]) -> Float[Array, " knots"]:
    """The echoes of each set of times, to the depth given with it, the roughest first."""
    return jnp.concatenate(
        [
            (times[:, None] + lags).ravel()
            for level, lags in enumerate(levels)
            for times, depth in sources
            if level <= depth
        ]
    )
