"""Meshes that have an edge wherever a delay equation is rough, and integrals that can be read anywhere on them."""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int
from numpy.polynomial import chebyshev, legendre

from ..._core.products import dot

# Lobatto's nodes include both ends of a cell, so that no undeclared jump can hide between two cells.
ORDER = 8
# Knots that are closer than this many rounding errors count as one.
_CLOSE = 4


class Lobatto(NamedTuple):
    """From values at the nodes of a cell of width 1 to their integral from its start."""

    nodes: Float[np.ndarray, " nodes"]  # from -1 to 1
    series: Float[np.ndarray, "terms nodes"]  # as a Chebyshev series in the place in the cell
    partial: Float[np.ndarray, "ends nodes"]  # up to each node
    weights: Float[np.ndarray, " nodes"]  # over the whole cell


@functools.cache
def _lobatto() -> Lobatto:
    nodes = np.concatenate([[-1], legendre.Legendre.basis(ORDER - 1).deriv().roots().real, [1]])
    series = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(nodes, ORDER - 1)), lbnd=-1) / 2
    partial = chebyshev.chebvander(nodes, ORDER) @ series
    return Lobatto(nodes, series, partial, partial[-1])


def lobatto() -> Lobatto:
    """New arrays each time: JAX remembers the precision in which it first saw one, and `fit` changes the precision."""
    return Lobatto(*map(np.copy, _lobatto()))


def add_up(terms: Iterable[Array]) -> Array:
    """A sum over the nodes. So few terms add up faster than XLA reduces or multiplies them."""
    return functools.reduce(operator.add, terms)


class Place(NamedTuple):
    """Where some times lie on a mesh. The last axis runs over compartments, or has length 1 if they share the times."""

    cell: Int[Array, "*times columns"]
    weights: Float[Array, "*times nodes columns"]  # of the cell's values, in the integral over the part before the time
    begun: Bool[Array, "*times columns"]  # false before the mesh starts

    def read(self, table: Inexact[Array, "cells 1+nodes compartments"]) -> Inexact[Array, "*times compartments"]:
        """An integral, from a `table` of its value before each cell and the cell's width times the integrand."""
        if self.cell.shape[-1] == 1:
            rows = table.at[self.cell[..., 0]].get(mode="promise_in_bounds")
        else:
            rows = table.at[self.cell, :, np.arange(table.shape[-1])].get(mode="promise_in_bounds").swapaxes(-1, -2)
        within = add_up(self.weights[..., node, :] * rows[..., 1 + node, :] for node in range(ORDER))
        return jnp.where(self.begun, rows[..., 0, :] + within, 0)


class Mesh(eqx.Module):
    """Cells whose edges move with the knots, so that derivatives with respect to jumps and delays are right."""

    edges: Float[Array, " cells+1"]
    segments: Int[Array, " cells"]  # the segment between jumps in which each cell lies
    margin: Float[Array, ""]  # the rounding error of a time

    @classmethod
    @functools.partial(jax.jit, static_argnums=(0, 4))
    def through(
        cls,
        jumps: Float[Array, " most+1"],
        segments: Int[Array, " most"],
        kinks: Float[Array, " kinks"],
        steps: int,
        margin: Float[Array, ""],
    ) -> Self:
        """`steps` cells, and one more for each jump and kink, of nearly equal width between them.

        `jumps` and `segments` are as `Knots.between` gives them, from the start to the end. Equal jumps have a cell of
        no width between them. Kinks come in order of importance, and one that repeats an earlier knot is dropped.
        """
        end, close = jumps[-1], _CLOSE * margin
        knots = jnp.concatenate([_merge_close(jumps[:-1], close), kinks])
        place, first, last = stop_gradient((knots, jumps[0], end))
        index, is_jump = np.arange(len(knots)), np.arange(len(knots)) < len(segments)
        earlier = index < index[:, None]
        repeated = jnp.any((abs(place[:, None] - place) < close) & earlier, axis=1)
        kept = (is_jump | ((first < place) & ~repeated)) & (place < last - close) | (index == 0)

        before = (place < place[:, None]) | ((place == place[:, None]) & earlier)
        rank = jnp.where(kept, jnp.sum(kept & before, axis=1), len(knots) + 1)
        jumps_passed = jnp.sum(rank[: len(segments)] <= index[:, None], axis=1)
        knots = jnp.full(len(knots) + 1, end).at[rank].set(knots, mode="drop")

        # Each stretch between two knots has one cell, and a share of the spare ones that goes by its length.
        cells = steps + len(index) - 1
        spare = (cells - kept.sum()) * (stop_gradient(knots) - first) / (last - first)
        opening = jnp.arange(len(knots)) + jnp.round(spare).astype(int)
        stretch = search(opening, jnp.arange(cells))
        along = (np.arange(cells) - opening[stretch]) / jnp.diff(opening)[stretch]
        edges = jnp.append(knots[stretch] + along * jnp.diff(knots)[stretch], end)
        return cls(edges, segments[jumps_passed[stretch] - 1], margin)

    @property
    def widths(self) -> Float[Array, " cells"]:
        return jnp.diff(self.edges)

    @property
    def nodes(self) -> Float[Array, "cells nodes"]:
        return self.edges[:-1, None] + self.widths[:, None] * (lobatto().nodes + 1) / 2

    @property
    def inward(self) -> Float[Array, "cells nodes"]:
        """What to add to the nodes so that those on an edge read a kink from their own cell's side of it."""
        return stop_gradient(jnp.minimum(self.margin, self.widths[:, None] / 4)) * -np.trunc(lobatto().nodes)

    @jax.jit
    def locate(self, t: Float[Array, "*times columns"], inward: Float[ArrayLike, "..."] = 0.0) -> Place:
        near, edges = stop_gradient((t + inward, self.edges))
        cell, begun = search(edges[:-1], near), near >= edges[0]  # never a cell of no width, for the next one wins
        start, end = self.edges[cell], self.edges[cell + 1]
        u = 2 * jnp.where(begun, t - start, 0) / (end - start) - 1
        terms = [jnp.ones_like(u), u]
        for _ in range(ORDER - 1):
            terms.append(2 * u * terms[-1] - terms[-2])
        weights = dot(jnp.stack(terms, -1), lobatto().series)
        return Place(cell, weights.swapaxes(-1, -2), begun)

    @jax.jit
    def integrate(self, values: Inexact[Array, "cells nodes compartments"]) -> "Integral":
        areas = values * self.widths[:, None, None]
        totals = add_up(weight * areas[:, node] for node, weight in enumerate(lobatto().weights.tolist()))
        before = jnp.cumsum(jnp.pad(totals[:-1], ((1, 0), (0, 0))), axis=0)
        return Integral(before, areas)


def _merge_close(times: Float[Array, " times"], close: Float[Array, ""]) -> Float[Array, " times"]:
    """Times in order, made equal where only rounding parts them. Each keeps its own derivative."""
    plain = stop_gradient(times)
    apart = jnp.diff(plain, prepend=-jnp.inf) >= close
    return jax.lax.cummax(jnp.where(apart, plain, -jnp.inf)) + (times - plain)


def search(starts: Array, values: Array) -> Int[Array, "..."]:
    """The last of `starts` that each value has reached, or else the first. `jnp.searchsorted` is far slower."""
    bits = (len(starts) - 1).bit_length()

    def halve(bit: Array, found: Array) -> Array:
        trial = jnp.minimum(found + (2 ** (bits - 1) >> bit).astype(found.dtype), len(starts) - 1)
        return jnp.where(starts.at[trial].get(mode="promise_in_bounds") <= values, trial, found)

    return jax.lax.fori_loop(0, bits, halve, jnp.zeros(values.shape, jnp.int32))


class Integral(NamedTuple):
    """An integral from the start of a mesh, as a polynomial in each cell. Before the start it is zero."""

    before: Inexact[Array, "cells compartments"]  # up to the start of each cell
    areas: Inexact[Array, "cells nodes compartments"]  # the integrand times the cell's width

    def at(self, place: Place) -> Inexact[Array, "*times compartments"]:
        return place.read(jnp.concatenate([self.before[:, None], self.areas], axis=1))

    @property
    def at_nodes(self) -> Inexact[Array, "cells nodes compartments"]:
        partial = lobatto().partial
        return self.before[:, None] + add_up(self.areas[:, n, None] * partial[:, n, None] for n in range(ORDER))

    @property
    def errors(self) -> Float[Array, "cells compartments"]:
        """The last term of each cell's Chebyshev series, with room for kinks that no edge has caught."""
        areas = stop_gradient(self.areas)
        return 4 * abs(add_up(weight * areas[:, node] for node, weight in enumerate(lobatto().series[-1].tolist())))
