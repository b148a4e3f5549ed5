"""Where a force is rough, and how to average it over a cell all the same."""

import abc
import dataclasses
import math
from collections.abc import Iterable
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Float

from .._core.arrays import Numbers, Scalar, is_traced

_FAR = 1e9  # beyond any clock's reading, and small enough to cube in float32
_MOST_PANELS = 12


@dataclasses.dataclass(frozen=True)
class Landmarks:
    """What a solver must know of a force along one clock, because sampling the force might not reveal it."""

    breaks: tuple[Numbers, ...] = ()  # jumps, kinks and the ends of the support: numbers or vectors
    bumps: tuple[tuple[Numbers, Numbers], ...] = ()  # the centre and width of each hump
    longest_step: float = np.inf

    @classmethod
    def at(
        cls, breaks: Iterable[Numbers], bumps: Iterable[tuple[Scalar, Scalar]] = (), longest_step: float = np.inf
    ) -> Self:
        """From a force's own breaks. One that is infinite is left out, or if JAX is tracing it, is put far away."""

        def finite(values: Numbers) -> Numbers:
            return clip(values, -_FAR, _FAR) if is_traced(values) else np.extract(~np.isinf(values), values)

        return cls(tuple(map(finite, breaks)), tuple(bumps), longest_step)

    @classmethod
    def join(cls, many: Iterable["Landmarks"]) -> Self:
        many = list(many)
        return cls(
            tuple(item for one in many for item in one.breaks),
            tuple(item for one in many for item in one.bumps),
            min((one.longest_step for one in many), default=np.inf),
        )

    @property
    def known(self) -> Float[np.ndarray, " known"]:
        """The distinct breaks that are plain numbers, in order."""
        return np.unique(np.concatenate([np.empty(0), *(np.ravel(b) for b in self.breaks if not is_traced(b))]))

    @property
    def moves(self) -> bool:
        """Whether any break depends on parameters."""
        return any(is_traced(b) and np.size(b) for b in self.breaks)

    @property
    def moving(self) -> Float[Array, " moving"]:
        """The breaks that depend on parameters."""
        return jnp.concatenate([jnp.empty(0), *(jnp.ravel(b) for b in self.breaks if is_traced(b))])

    def most_within(self, width: float) -> int:
        """The most breaks that can lie strictly inside a band of this width."""
        known = self.known
        counts = np.searchsorted(known, known + width * (1 - 1e-9)) - np.arange(known.size)
        return int(counts.max(initial=0)) + self.moving.size


class Rule(NamedTuple):
    """Gauss-Legendre quadrature on [0, 1], repeated over equal panels."""

    order: int = 3
    panels: int = 1
    clustered: bool = False  # crowd the nodes toward both ends, where a law such as the gamma has no derivative
    graded: bool = False  # crowd them far more, toward the start alone, where a force may be infinite

    @classmethod
    def for_width(cls, width: float) -> "Rule":
        """For a cell of counts: in panels of about a year."""
        return cls(panels=min(math.ceil(width), _MOST_PANELS))

    def points(self) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
        x, w = np.polynomial.legendre.leggauss(self.order)
        x = ((x + 1) / 2 + np.arange(self.panels)[:, None]).ravel() / self.panels
        w = np.tile(w / 2, self.panels) / self.panels
        if self.graded:
            return x**5, w * 5 * x**4
        if self.clustered:
            return x**3 * (10 - 15 * x + 6 * x**2), w * 30 * (x * (1 - x)) ** 2
        return x, w


Nodes = tuple[Float[Array, "nodes *cells"], Float[Array, "nodes *cells"]]


class Spread(eqx.Module):
    """How a clock's value is distributed within each cell."""

    @abc.abstractmethod
    def nodes(self, landmarks: Landmarks) -> Nodes:
        """Values of the clock, and weights that sum to 1, which average a force with these landmarks."""


class Point(Spread):
    """One value per cell."""

    value: Float[Array, "*cells"]

    def nodes(self, landmarks: Landmarks) -> Nodes:
        return self.value[None], jnp.ones_like(self.value)[None]


class Band(Spread):
    """Uniform from `lo` to `hi`. No band is wider than `widest`, which bounds the breaks that one can hold."""

    lo: Float[Array, "*cells"]
    hi: Float[Array, "*cells"]
    rule: Rule = eqx.field(static=True, default=Rule())
    widest: float = eqx.field(static=True, default=np.inf)

    def nodes(self, landmarks: Landmarks) -> Nodes:
        return self.split(self.cuts(landmarks))

    def cuts(self, landmarks: Landmarks) -> Float[Array, "cuts *cells"]:
        """For each band, a list that includes all the breaks inside it."""
        known, most = landmarks.known, landmarks.most_within(self.widest) - landmarks.moving.size
        moving = jnp.broadcast_to(self._first_axis(landmarks.moving), (landmarks.moving.size, *self.lo.shape))
        if not most:
            return moving
        following = jnp.searchsorted(known, self.lo, side="right", method="compare_all")
        following = jnp.minimum(following + self._first_axis(np.arange(most)), known.size - 1)
        return jnp.concatenate([jnp.asarray(known)[following], moving])

    def split(self, cuts: Float[Array, "cuts *cells"]) -> Nodes:
        """The rule, applied to each piece between the cuts."""
        x, w = map(self._first_axis, self.rule.points())
        width = self.hi - self.lo
        if not len(cuts):
            return self.lo + width * x, jnp.broadcast_to(w, (len(w), *width.shape))
        edges = jnp.concatenate([self.lo[None], clip(ordered(cuts), self.lo, self.hi), self.hi[None]])
        pieces = jnp.diff(edges, axis=0)[:, None]
        shares = jnp.where(width > 0, pieces / jnp.where(width > 0, width, 1), 1 / len(pieces))
        return (edges[:-1, None] + pieces * x).reshape(-1, *width.shape), (shares * w).reshape(-1, *width.shape)

    def _first_axis(self, vector: Numbers) -> Numbers:
        return vector.reshape(vector.shape + (1,) * self.lo.ndim)


def ordered(values: Float[Array, "n *rest"]) -> Float[Array, "n *rest"]:
    """`values` sorted along the first axis. XLA's sort is slow for many short lists, so those use comparisons."""
    if len(values) > 8:
        return jnp.sort(values, axis=0)
    rows = list(values)
    for end in range(1, len(rows)):
        for i in range(end, 0, -1):
            a, b = rows[i - 1], rows[i]
            rows[i - 1], rows[i] = jnp.where(b < a, b, a), jnp.where(b < a, a, b)
    return jnp.stack(rows)


def clip(x: Numbers, lo: Numbers, hi: Numbers) -> Array:
    """As `jnp.clip`, but at a tie the whole derivative goes to the bound, not half."""
    return jnp.where(x <= lo, lo, jnp.where(x >= hi, hi, x))


def rounding(reading: Float[Array, "*readings"]) -> Float[Array, "*readings"]:
    """A little more than the rounding error of a clock's reading."""
    size = jnp.where(jnp.isfinite(reading), abs(reading), 0)
    return stop_gradient(2 * jnp.finfo(reading.dtype).eps * (1 + size))


def nudged(x: Float[Array, "*x"], before: Float[ArrayLike, "..."], after: Float[ArrayLike, "..."]) -> Array:
    """`x`, moved if need be to lie strictly between two breaks. It keeps its own derivative."""
    plain, before, after = stop_gradient((x, jnp.asarray(before), jnp.asarray(after)))
    room = (after - before) / 2
    lowest, highest = before + jnp.minimum(rounding(before), room), after - jnp.minimum(rounding(after), room)
    return jnp.clip(plain, lowest, highest) + (x - plain)
