"""Gauss-Legendre panels along one clock: where to cut them, what they integrate, and how far to trust them.

A force is resolved when it is a polynomial on each panel. Its two highest Legendre coefficients tell whether it is.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Float, Int
from numpy.polynomial import legendre

from .._core.arrays import Numbers, is_traced
from .._core.products import dot
from ..forces._base import Clocks, Span
from ..forces._force import Force
from ..forces._knots import Knots, in_order, landmarks_along
from ..forces._quadrature import Landmarks, Rule

_Forces = TypeVar("_Forces")

ORDER = 16
OLDEST = 150.0
# Births at the last age are taken to go on for this many years, in judging what is cut off.
TAIL_YEARS = 30.0

_CUTS = np.array([3.0, 15, 30, 45, 60, 80, 100, 125])
_CUTS_WITH_HUMPS = np.array([3.0, 15, 80])
_FLANKS = (-5.5, -2, 0.5, 3, 6)  # in widths of a hump, which may lean to the right
_GRADES = (-2, -1 / 4, -1 / 32, 1 / 32, 1 / 4, 2)  # years from a break, where a law may have no derivative


# These are not cached: JAX remembers the precision in which it first met an array, and callers may switch it.
def _projection(order: int) -> Float[np.ndarray, "nodes degrees"]:
    """From masses at the nodes to the Legendre coefficients of their density on a panel of width 1."""
    return legendre.legvander(2 * Rule(order).points()[0] - 1, order - 1) * (2 * np.arange(order) + 1)


def _running() -> Float[np.ndarray, "nodes nodes"]:
    """From masses at the nodes to their integral from the start of the panel up to each node."""
    return legendre.legval(2 * Rule(ORDER).points()[0] - 1, legendre.legint(_projection(ORDER).T, lbnd=-1)) / 2


class Panels(NamedTuple):
    edges: Float[Array, " panels+1"]
    ages: Float[Array, "panels order"]
    weights: Float[Array, "panels order"]
    knots: Knots | None = None  # only if some break moves with a parameter
    segments: Int[Array, " panels"] | None = None

    @classmethod
    def between(cls, edges: Numbers, order: int = ORDER) -> "Panels":
        (x, w), edges = Rule(order).points(), jnp.asarray(edges)
        x, w = (v.reshape((1,) * edges.ndim + (-1,)) for v in (x, w))
        lo, width = edges[..., :-1, None], jnp.diff(edges)[..., None]
        return cls(edges, lo + width * x, width * w)

    @classmethod
    def lay(
        cls, forces: object, leads: Mapping[str, ArrayLike], end: float, step: float | None, also: Iterable[float] = ()
    ) -> "Panels":
        """Panels from 0 to `end`, none wider than `step`, cut at every break, around every hump, and `also` there.

        `leads` gives the reading, at 0, of each clock that runs along the panels.
        """
        marks = landmarks_along(forces, leads)
        cuts = _fixed_cuts(Landmarks.join([marks, Landmarks((np.fromiter(also, float),))]), end, step)
        graded = [mark + np.array(_GRADES) for mark in marks.breaks if is_traced(mark) and jnp.ndim(mark) == 0]
        flanks = [stop_gradient(centre + width * np.array(_FLANKS)) for centre, width in marks.bumps]
        if not marks.moves:  # then no cut has a derivative, and the order of equal ones does not matter
            if not flanks:
                return cls.between(cuts)
            inner = jnp.concatenate([jnp.clip(jnp.concatenate(flanks), 0, end), cuts[1:-1]])
            return cls.between(jnp.concatenate([cuts[:1], in_order(inner, 0)[0], cuts[-1:]]))
        others = jnp.concatenate([np.array([0, end]), np.setdiff1d(cuts[1:-1], marks.known), *graded, *flanks])
        knots = Knots.of(forces, leads, others, Span(0.0, end))
        edges, segments = knots.between(knots.marks[0], knots.marks[1])
        return cls.between(edges)._replace(knots=knots, segments=segments)

    def sided(self, forces: _Forces, clocks: Clocks, trailing: int = 1) -> tuple[_Forces, Clocks]:
        """The forces that the panels were laid for, and their clocks, on each panel's side of every break.

        In the clocks' readings, `trailing` axes follow that of the panels.
        """
        if self.knots is None or self.segments is None:
            return forces, clocks
        return self.knots.sided(forces, clocks, self.segments.reshape(-1, *[1] * trailing))

    def sample(self, forces: Sequence[Force], clocks: Clocks) -> list[Float[Array, "panels order"]]:
        """Each of the forces that the panels were laid for, at the nodes."""
        forces, clocks = self.sided(forces, clocks)
        return [jnp.broadcast_to(force._rate(clocks), self.ages.shape) for force in forces]

    def membership(self, limits: Float[np.ndarray, " groups+1"]) -> Float[Array | np.ndarray, "panels groups"]:
        """1 where a panel lies in a group. The limits must be among the cuts."""
        middle = (self.edges[:-1, None] + self.edges[1:, None]) / 2
        return ((limits[None, :-1] <= middle) & (middle < limits[None, 1:])).astype(middle.dtype)

    def survival(self, mortality: Float[Array, "panels order"]) -> tuple[Array, Float[Array, " panels"]]:
        """The chance of being alive at each node, and a bound on its relative error in each panel."""
        deaths = mortality * self.weights
        earlier = np.triu(np.ones((len(deaths), len(deaths))), 1)
        before = dot(deaths.sum(-1), earlier) if len(deaths) < 64 else jnp.cumsum(jnp.pad(deaths.sum(-1), (1, 0)))[:-1]
        return jnp.exp(-before[:, None] - dot(deaths, _running())), jnp.cumsum(roughness(deaths))


def _fixed_cuts(marks: Landmarks, end: float, step: float | None) -> Float[np.ndarray, " cuts"]:
    """The cuts that do not depend on any parameter, from 0 to `end`."""
    widest = min(step or np.inf, 2.5 * marks.longest_step)
    beyond = OLDEST * 1.25 ** np.arange(max(0, math.ceil(math.log(end / OLDEST, 1.25))))
    infancy = [1.0] * bool(np.any((marks.known > 0) & (marks.known < 1)))  # a law with breaks there is steep there
    cuts = np.concatenate([_CUTS_WITH_HUMPS if marks.bumps else _CUTS, infancy, beyond, marks.known])
    cuts = np.concatenate([[0], np.unique(cuts[(cuts > 0) & (cuts < end)]), [end]])
    pieces = np.maximum(np.ceil(np.diff(cuts) / widest - 1e-9), 1).astype(int)
    return np.interp(np.arange(pieces.sum() + 1), np.concatenate([[0], pieces.cumsum()]), cuts)


def roughness(masses: Float[Array, "... order"]) -> Float[Array, "..."]:
    """A bound on the error of each panel's sum."""
    top = _projection(ORDER)[:, -2:] / np.sqrt(2 * np.arange(ORDER - 2, ORDER) + 1)[None]
    return jnp.abs(dot(stop_gradient(masses), top)).max(-1)


def density(edges: Float[Array, " edges"], masses: Float[Array, "panels order"], x: Array) -> Array:
    """The polynomials whose masses these are, at `x`. Zero outside the edges."""
    panel = jnp.clip(jnp.searchsorted(edges, x, side="right") - 1, 0, len(masses) - 1)
    inside = (edges[0] <= x) & (x < edges[-1])
    width = jnp.where(inside, jnp.diff(edges)[panel], 1)
    u = jnp.where(inside, 2 * (x - edges[panel]) / width - 1, 0)
    terms = [jnp.ones_like(u), u]
    for n in range(1, masses.shape[-1] - 1):
        terms.append(((2 * n + 1) * u * terms[n] - n * terms[n - 1]) / (n + 1))
    coefficients = dot(masses, _projection(masses.shape[-1]))[panel]
    return jnp.where(inside, jnp.sum(coefficients * jnp.stack(terms[: masses.shape[-1]], -1), -1) / width, 0)
