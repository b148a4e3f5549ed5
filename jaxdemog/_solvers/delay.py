"""A compartment that people leave at a rate, and to which shares of them return after fixed delays.

    flow(t) = rate(t) [entered(t) - ∫ flow to t + Σ_m ∫ share_m flow to t - delay_m]

This is the integral of a linear delay equation. In this form a jump in the rate reaches later times as a kink, and the
solution is differentiable in the delays. Diffrax steps through the cells of a mesh by collocation at Lobatto's nodes,
which is stable for any rate. A delay that is shorter than a cell, or zero, is part of that cell's own linear system.

The equation is linear in the flow, so a derivative is one more pass over the cells: forward for a tangent, and backward
for a cotangent. No loop is ever differentiated.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .delay_mesh import ORDER, Mesh, Place, lobatto, polynomial
from .problem import dot

Nodal = Inexact[Array, "cells nodes"]
_CONSTANT = np.arange(ORDER + 1) == 0


class _Cells(NamedTuple):
    """The equation, with a first axis over the cells."""

    width: Float[Array, "cells 1"]
    rate: Float[Array, "cells nodes"]
    shares: Inexact[Array, "cells delays nodes"]
    sources: Place  # by cell, delay and node: when those who return had left
    known: Nodal


class _Progress(NamedTuple):
    solution: Nodal
    left: Inexact[Array, ""]  # the flow so far
    lost: Inexact[Array, " delays"]  # each share of it
    history: Inexact[Array, "delays cells powers"]  # `lost`, as a polynomial in each cell


@jax.jit
def outflow(
    mesh: Mesh,
    rate: Float[Array, "cells nodes"],
    entered: Any,
    shares: Inexact[Array, "delays cells nodes"],
    delays: Float[Array, " delays"],
) -> Nodal:
    """The flow out of the compartment at the nodes, where `entered` is all who have come in from outside by then."""
    sources = mesh.locate(mesh.nodes - delays[:, None, None], mesh.inward)

    def equation(flow: Nodal) -> Nodal:
        returned = jax.vmap(lambda share, source: mesh.integrate(share * flow).at(source))(shares, sources)
        return flow + rate * (mesh.integrate(flow).at_nodes - returned.sum(0))

    def cells(known: Nodal) -> _Cells:
        return _Cells(mesh.widths, rate, shares.swapaxes(0, 1), Place(*(v.swapaxes(0, 1) for v in sources)), known)

    return jax.lax.custom_linear_solve(
        equation,
        (rate * entered).astype(shares.dtype),
        lambda _, known: _sweep(_forward, cells(known)),
        lambda _, known: _sweep(_backward, cells(known)),
    )


def _powers(place: Place) -> Float[Array, "*times powers"]:
    return jnp.stack([place.begun * place.u**power for power in range(ORDER + 1)], axis=-1)


def _matrix(k: Array, cell: _Cells) -> Inexact[Array, "nodes nodes"]:
    """How the flow at each node of cell `k` bears on the equation at each of them."""
    rule = lobatto()
    here = cell.sources._replace(begun=cell.sources.begun & (cell.sources.cell == k))
    returning = jnp.sum(dot(_powers(here), rule.powers.T) * cell.shares[:, None], axis=0)
    return jnp.eye(ORDER) + (cell.width * cell.rate)[:, None] * (rule.partial - returning)


def _eliminate(matrix: Inexact[Array, "nodes nodes"], right: Inexact[Array, " nodes"]) -> Inexact[Array, " nodes"]:
    """Gauss and Jordan's method. LAPACK is slow on a batch of tiny systems, and can deadlock in a loop."""

    def clear(i: Array, table: Array) -> Array:
        row = table[i] / table[i, i]
        return jnp.where((np.arange(ORDER) == i)[:, None], row, table - table[:, i, None] * row)

    return jax.lax.fori_loop(0, ORDER, clear, jnp.concatenate([matrix, right[:, None]], axis=1))[:, -1]


def _forward(k: Int[Array, ""], cells: _Cells, done: _Progress) -> _Progress:
    cell, rule = jax.tree.map(lambda v: v[k], cells), lobatto()
    earlier = polynomial(jax.vmap(lambda history, i: history[i])(done.history, cell.sources.cell), cell.sources)
    returned = jnp.where(cell.sources.cell < k, earlier, done.lost[:, None])
    flow = _eliminate(_matrix(k, cell), cell.known + cell.rate * (returned.sum(0) - done.left))
    lost = cell.width * cell.shares * flow
    return _Progress(
        done.solution.at[k].set(flow),
        done.left + jnp.sum(cell.width * flow * rule.weights),
        done.lost + jnp.sum(lost * rule.weights, axis=1),
        done.history.at[:, k].set(dot(lost, rule.powers) + done.lost[:, None] * _CONSTANT),
    )


def _backward(step: Int[Array, ""], cells: _Cells, done: _Progress) -> _Progress:
    """The transpose of `_forward`: each field of `done` is now what later cells make of that quantity."""
    k = len(cells.rate) - 1 - step
    cell, rule = jax.tree.map(lambda v: v[k], cells), lobatto()
    per_lost = dot(done.history[:, k], rule.powers.T) + done.lost[:, None] * rule.weights
    later = cell.width * (jnp.sum(cell.shares * per_lost, axis=0) - done.left * rule.weights)
    value = _eliminate(_matrix(k, cell).T, cell.known + later)
    read = _powers(cell.sources) * (cell.rate * value)[:, None]
    history = jax.vmap(lambda history, i, more: history.at[i].add(more))(done.history, cell.sources.cell, read)
    left = done.left + jnp.sum(cell.rate * value)
    return _Progress(done.solution.at[k].set(value), left, done.lost + history[:, k, 0], history)


class _Collocation(diffrax.AbstractSolver):
    """One step for each cell, with time counted in cells. The solver's state holds the history that delays read."""

    advance: Callable[[Array, _Cells, _Progress], _Progress] = eqx.field(static=True)
    cells: _Cells

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 2 * ORDER - 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> _Progress:
        size, delays, _ = self.cells.shares.shape
        shapes = (size, ORDER), (), (delays,), (delays, size, ORDER + 1)
        return _Progress(*(jnp.zeros(shape, self.cells.known.dtype) for shape in shapes))

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: _Progress, made_jump: Any) -> Any:
        done = self.advance(jnp.round(t0).astype(int), self.cells, solver_state)
        return y0, None, {"y0": y0, "y1": y0}, done, diffrax.RESULTS.successful


def _no_field(t: Any, y: Any, args: Any) -> Any:
    return y


def _sweep(advance: Callable[[Array, _Cells, _Progress], _Progress], cells: _Cells) -> Nodal:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_no_field),  # the solver holds the equation
        _Collocation(advance, cells),
        0.0,
        float(len(cells.rate)),
        1.0,
        jnp.zeros(()),
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )
    return solution.solver_state.solution  # pyright: ignore[reportOptionalMemberAccess]
