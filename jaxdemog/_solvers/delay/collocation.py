"""A chain of compartments. People leave each at a rate, and after a fixed delay come back to it or enter the next.

    Q_j'(x) = -S_j(x) + back_j S_j (x - c_j) + onward_j-1 S_j-1 (x - d_j-1),    where S_j = rate_j Q_j.

Diffrax carries the vector of Q_j through the ages of a mesh, by collocation at Lobatto's nodes, which is stable for any
rate. The solver's state is the history that the delays read. It is kept as the integral of each flow, so that a jump in
a rate reaches later ages as a mere kink, and the solution is differentiable in the delays. A delay that is shorter than
a step, or zero, is part of that step's own linear system.

Arrays have a last axis over the compartments, of length 1 if they are all alike.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int, PyTree

from .mesh import ORDER, Mesh, Place, add_up, lobatto

Time = Float[Array | np.ndarray, ""] | float
Nodal = Inexact[Array, "nodes compartments"]
Matrices = Inexact[Array, "*cells nodes nodes compartments"]


class Route(NamedTuple):
    """A way from leaving a compartment to being in one again."""

    share: Inexact[Array, "cells nodes compartments"]  # of those who leave
    delay: Float[Array, " compartments"]


class _Cell(NamedTuple):
    """The equation in one cell, or with a first axis in all of them. Each tuple has an entry for each route."""

    leaving: tuple[Nodal, ...]  # the width times the rate times the share
    sources: tuple[Place, ...]  # when those who arrive at each node had left
    inverse: Matrices  # of the step's linear system, for one compartment


class _Chain(diffrax.AbstractTerm):
    """The delay equation on its mesh."""

    ages: Float[Array, " cells+1"]
    rate: Float[Array, "cells nodes compartments"]
    cells: PyTree  # a `_Cell`, in real numbers

    def vf(self, t: Time, y: PyTree, args: None) -> PyTree:
        """The part with no delay, at the start of a cell."""
        rate = self.rate[jnp.searchsorted(self.ages, t, side="right") - 1, 0]
        return jax.tree.map(lambda part: -rate * part, y)

    def contr(self, t0: Time, t1: Time, **kwargs: object) -> Time:
        return t1 - t0

    def prod(self, vf: PyTree, control: Time) -> PyTree:
        return jax.tree.map(lambda part: part * control, vf)


class _History(NamedTuple):
    """All that has happened before the next cell. Each tuple has an entry for each route."""

    cell: Int[Array, ""]
    solution: Inexact[Array, "cells nodes compartments"]
    left: tuple[Inexact[Array, "cells 1+nodes compartments"], ...]  # the integral of the flow, as `Place` reads it
    total: tuple[Inexact[Array, " compartments"], ...]  # that integral by now
    arrived: Inexact[Array, " compartments"]  # by all routes


def _within(cell: Int[Array, "*cells"], source: Place, leaving: Array) -> Matrices:
    """How the state at each node of a cell (columns) bears on the arrivals by each of its nodes (rows)."""
    here = source.begun & (source.cell >= jnp.expand_dims(cell, (-1, -2)))
    return jnp.where(here[..., None, :], source.weights, 0) * leaving[..., None, :, :]


def _invert(matrices: Matrices) -> Matrices:
    """Gauss and Jordan's method, in place. LAPACK is slow on a batch of tiny systems, and can deadlock in a loop."""

    def eliminate(table: Array, k: Array) -> tuple[Array, None]:
        is_k = (np.arange(ORDER) == k).reshape(ORDER, *[1] * (table.ndim - 2))
        row = jnp.where(is_k, 1, table[k]) / table[k, k]
        return jnp.where(is_k[:, None], row, jnp.where(is_k, 0, table) - table[:, k, None] * row), None

    table, _ = jax.lax.scan(eliminate, jnp.moveaxis(matrices, (-3, -2), (0, 1)), jnp.arange(ORDER))
    return jnp.moveaxis(table, (0, 1), (-3, -2))


def _times(matrices: Matrices, values: Nodal) -> Nodal:
    return add_up(matrices[:, node] * values[node] for node in range(ORDER))


def _passed_on(values: Inexact[Array, "... compartments"]) -> Inexact[Array, "... compartments"]:
    """What each compartment gets from the one before it. The last keeps its own too."""
    is_last = np.arange(values.shape[-1]) == values.shape[-1] - 1
    return jnp.pad(values[..., :-1], [(0, 0)] * (values.ndim - 1) + [(1, 0)]) + jnp.where(is_last, values, 0)


def arrivals(back: Array, onward: Array | None = None) -> Inexact[Array, "... compartments"]:
    """Those who have entered each compartment, from those who left each by the two routes a delay ago."""
    return back if onward is None else back + _passed_on(onward)


@jax.checkpoint
def _solve_in_turn(inverse: Matrices, onward: Matrices, known: Nodal) -> Nodal:
    """The step's solution when some who leave a compartment enter the next within that same step."""
    shape = (ORDER, ORDER, known.shape[-1])
    inverse, onward = jnp.broadcast_to(inverse, shape), jnp.broadcast_to(onward, shape)

    def solve(fed: Nodal, compartment: tuple[Matrices, Matrices, Nodal]) -> tuple[Nodal, Nodal]:
        inverse, onward, known = (values[..., None] for values in compartment)
        state = _times(inverse, known + fed)
        return _times(onward, state), state[:, 0]

    by_compartment = jnp.moveaxis(inverse, -1, 0), jnp.moveaxis(onward, -1, 0), known.T
    states = jax.lax.scan(solve, jnp.zeros_like(known[:, :1]), by_compartment)[1].T
    # The last compartment feeds itself.
    loop = jax.vmap(_times, (None, 1), 1)(inverse[..., -1:], onward[..., -1:])
    return states.at[:, -1:].set(_times(_invert(jnp.eye(ORDER)[..., None] - loop), states[:, -1:]))


class _Collocation(diffrax.AbstractSolver):
    """One step for each cell of the mesh."""

    term_structure: ClassVar = _Chain
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: PyTree[diffrax.AbstractTerm]) -> int:
        return 2 * ORDER - 2

    def func(self, terms: PyTree[diffrax.AbstractTerm], t0: Time, y0: PyTree, args: None) -> PyTree:
        return terms.vf(t0, y0, args)

    def init(self, terms: PyTree[diffrax.AbstractTerm], t0: Time, t1: Time, y0: PyTree, args: None) -> _History:
        chain: _Chain = terms.term
        nobody, cells, routes = jnp.zeros_like(_joined(y0)), len(chain.rate), len(chain.cells.leaving)
        solution, left = (jnp.broadcast_to(nobody, (cells, rows, len(nobody))) for rows in (ORDER, 1 + ORDER))
        return _History(jnp.array(0), solution, (left,) * routes, (nobody,) * routes, nobody)

    def step(
        self,
        terms: PyTree[diffrax.AbstractTerm],
        t0: Time,
        t1: Time,
        y0: PyTree,
        args: None,
        solver_state: _History,
        made_jump: Bool[ArrayLike, ""],
    ) -> tuple[PyTree, None, dict[str, PyTree], _History, diffrax.RESULTS]:
        past, k = solver_state, solver_state.cell
        cell: _Cell = _joined(jax.tree.map(lambda values: _row(values, k), terms.term.cells))

        # Those who arrive by each node after leaving in an earlier cell.
        earlier = [
            jnp.where(source.cell < k, source.read(left), total)
            for source, left, total in zip(cell.sources, past.left, past.total, strict=True)
        ]
        known = _joined(y0) + (arrivals(*earlier) - past.arrived)
        within = [_within(k, source, leaving) for source, leaving in zip(cell.sources, cell.leaving, strict=True)]
        if len(within) == 1:
            state = _times(cell.inverse, known)
        else:
            # One branch for a whole batch, or `vmap` would take both.
            coupled = unvmap_any(jnp.any(cell.sources[1].begun & (cell.sources[1].cell >= k)))
            apart = lambda inverse, _, known: _times(inverse, known)  # noqa: E731
            state = jax.lax.cond(coupled, _solve_in_turn, apart, cell.inverse, within[1], known)

        weights = lobatto().weights.tolist()
        flows = [leaving * state for leaving in cell.leaving]
        by_now = [before[-1] + _times(matrix[-1:], state)[0] for before, matrix in zip(earlier, within, strict=True)]
        history = _History(
            cell=k + 1,
            solution=_set_row(past.solution, k, state),
            left=tuple(
                _set_row(left, k, jnp.concatenate([total[None], flow]))
                for left, total, flow in zip(past.left, past.total, flows, strict=True)
            ),
            total=tuple(
                total + add_up(weight * flow[node] for node, weight in enumerate(weights))
                for total, flow in zip(past.total, flows, strict=True)
            ),
            arrived=arrivals(*by_now),
        )
        y1 = _split(state[-1])
        return y1, None, {"y0": y0, "y1": y1}, history, diffrax.RESULTS.successful


def _row(values: Array, k: Int[Array, ""]) -> Array:
    return values.at[k[None]].get(mode="promise_in_bounds")[0]


def _set_row(values: Array, k: Int[Array, ""], row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(values, row, k, 0)


class _Complex(NamedTuple):
    """Diffrax asks that complex numbers be split."""

    real: Array
    imag: Array


def _split(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda v: _Complex(v.real, v.imag) if jnp.iscomplexobj(v) else v, tree)


def _joined(tree: PyTree) -> PyTree:
    def is_split(node: object) -> bool:
        return isinstance(node, _Complex)

    return jax.tree.map(lambda v: jax.lax.complex(*v) if is_split(v) else v, tree, is_leaf=is_split)


class _ToEachEdge(diffrax.AbstractStepSizeController):
    """As Diffrax's `StepTo`, which cannot take a step of no length, and checks its times by a host callback."""

    ages: Float[Array, " cells+1"]

    def wrap(self, direction: Int[ArrayLike, ""]) -> Self:
        return self

    def init(
        self,
        terms: PyTree[diffrax.AbstractTerm],
        t0: Time,
        t1: Time,
        y0: PyTree,
        dt0: None,
        args: None,
        func: Callable[..., PyTree],
        error_order: object,
    ) -> tuple[Time, Int[Array, ""]]:
        return self.ages[1], jnp.array(1)

    def adapt_step_size(
        self,
        t0: Time,
        t1: Time,
        y0: PyTree,
        y1_candidate: PyTree,
        args: None,
        y_error: PyTree,
        error_order: object,
        controller_state: Int[Array, ""],
    ) -> tuple[bool, Time, Time, bool, Int[Array, ""], diffrax.RESULTS]:
        edge = controller_state + 1
        return True, t1, self.ages.at[edge].get(mode="clip"), False, edge, diffrax.RESULTS.successful


class _EveryStep(diffrax.AbstractAdjoint):
    """Exactly `max_steps` steps, as a scan, which JAX differentiates to any order.

    Diffrax's own loops let each member of a batch stop in its own time, for which they copy the history at every step.
    """

    def loop(
        self, *, throw: bool, passed_solver_state: bool, passed_controller_state: bool, **others: object
    ) -> PyTree:
        def scan(
            cond: object, body: Callable[[PyTree], PyTree], state: PyTree, *, max_steps: int, **_: object
        ) -> PyTree:
            arrays, rest = eqx.partition(state, eqx.is_array_like)

            def step(arrays: PyTree, _: None) -> tuple[PyTree, None]:
                return eqx.filter(body(eqx.combine(arrays, rest)), eqx.is_array_like), None

            return eqx.combine(jax.lax.scan(step, arrays, length=max_steps)[0], rest)

        return self._loop(inner_while_loop=None, outer_while_loop=scan, **others)


@jax.jit
def solve_chain(
    mesh: Mesh,
    origin: Float[Array, ""],
    start: Float[Array, " compartments"],
    rate: Float[Array, "cells nodes compartments"],
    routes: tuple[Route, ...],
) -> Inexact[Array, "cells nodes compartments"]:
    """Q at the nodes of a mesh whose times count from the age `origin`. The routes are back, and perhaps onward."""
    outflow = mesh.widths[:, None, None] * rate
    leaving = tuple(outflow * route.share for route in routes)
    sources = tuple(mesh.locate(mesh.nodes[..., None] - route.delay, mesh.inward[..., None]) for route in routes)
    returning = _within(jnp.arange(len(rate)), sources[0], leaving[0])
    system = jnp.eye(ORDER)[..., None] + outflow[:, None] * lobatto().partial[..., None] - returning

    ages = stop_gradient(origin + mesh.edges)
    solution: Any = diffrax.diffeqsolve(
        _Chain(ages, rate, _split(_Cell(leaving, sources, _invert(system)))),
        _Collocation(),
        t0=ages[0],
        t1=ages[-1],
        dt0=None,
        y0=_split(start.astype(system.dtype)),
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
        stepsize_controller=_ToEachEdge(ages),
        adjoint=_EveryStep(),
        max_steps=len(rate),
        throw=False,
    )
    return solution.solver_state.solution
