"""Forces of any shape: piecewise constant, spline, TOPALS, and the user's own function."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Numbers, Scalar, Vector, as_numbers, is_traced
from .._core.components import Domain, Edges, Levels, parameter
from .._core.errors import InputError, listing
from .._core.identity import Traced, run_users_code
from .._core.labels import bands, readings
from .._core.products import dot
from ._base import Clocks, Span, _Known
from ._force import Force, as_force
from ._law import Guess, Law
from ._quadrature import Landmarks
from ._schedule import Schedule

_MOST_PIECES = 24
_GROUP, _A_LIFE = 2.5, 60.0  # years: the least width of an age group, and the least span of a table of mortality
_INFANCY = (0.25, 0.5, 1.0, 2.0)


class _OnEdges(Law):
    """A law laid out on a list of edges. Edges that JAX is tracing are a leaf, and can be differentiated."""

    _edges: _Known | Float[Array, " edges"]

    def _lay_out(self, edges: Numbers) -> None:
        edges = as_numbers(edges)
        if edges.ndim != 1 or edges.size < 2 or not (is_traced(edges) or np.all(np.diff(edges) > 0)):
            raise InputError(f"{type(self).__name__}: `edges` must be two or more increasing numbers, not {edges}.")
        self._edges = edges if is_traced(edges) else _Known(tuple(edges.tolist()))
        self.clock, self._fixed, self._shared = "age", (), ()

    def _sized(self, name: str, given: Numbers | None, size: int, default: float) -> Numbers:
        values = as_numbers(np.full(size, default) if given is None else given)
        if values.shape[-1:] != (size,):
            raise InputError(
                f"{type(self).__name__}: {len(self.edges)} edges need {size} `{name}`, but their shape is "
                f"{values.shape}."
            )
        return values

    @property
    def edges(self) -> Numbers:
        return np.array(self._edges.values) if isinstance(self._edges, _Known) else self._edges

    def breaks(self) -> Sequence[Numbers]:
        return [self.edges]


class Table(_OnEdges):
    """A law that is zero outside its edges. In a model some tables go on instead: see `_endings`."""

    def _support(self, clock: str) -> Span:
        return Span(self.edges[0], self.edges[-1]) if clock == self.clock else Span()


class Piecewise(Table):
    """`rates[i]` from `edges[i]` up to `edges[i + 1]`, and zero outside the edges. The last edge may be infinite."""

    rates: Vector = parameter(0.0, closed=True, ndim=1)

    _level: ClassVar[tuple[str, ...]] = ("rates",)

    formula: ClassVar[str] = "rates[i] for edges[i] <= x < edges[i + 1]"

    def __init__(self, edges: Numbers, rates: Numbers) -> None:
        self._lay_out(edges)
        self.rates = self._sized("rates", rates, len(self.edges) - 1, 1.0)

    @classmethod
    def _blank(cls, edges: Edges) -> Self:
        given = edges()
        return cls(given, np.ones(len(given) - 1))

    @property
    def _stepwise(self) -> bool:
        return True

    def _labels(self, name: str) -> Sequence[str]:
        return bands(self.clock, self.edges)

    def _band(self, x: Float[Array, "*x"]) -> Array:
        """0 below the first edge, 1 in the first band, and so on."""
        return jnp.searchsorted(self.edges, x, side="right", method="compare_all")

    def hazard(self, x: Float[Array, "*x"]) -> Float[Array, "*x"]:
        return jnp.pad(self.rates, 1)[self._band(x)]

    def guesses(self, seen: Schedule) -> list[Guess]:
        band, size = self._band(seen.middle), len(self.edges) + 1
        events, exposure = (jax.ops.segment_sum(v, band, size)[1:-1] for v in (seen.events, seen.exposure))
        return [{"rates": jnp.where(exposure > 0, jnp.maximum(events, 1e-12) / exposure, seen.rate())}]


def spline_basis(edges: Numbers, x: Float[Array, "*x"]) -> Float[Array, "*x coefficients"]:
    """The Cox-de Boor recursion, on knots that go on beyond the edges at the spacing of the last two."""
    edges, beyond = jnp.asarray(edges), jnp.arange(1, 4)
    before, after = edges[0] - (edges[1] - edges[0]) * beyond[::-1], edges[-1] + (edges[-1] - edges[-2]) * beyond
    t, x = jnp.concatenate([before, edges, after]), x[..., None]
    basis = ((t[:-1] <= x) & (x < t[1:])).astype(x.dtype)
    for degree in (1, 2, 3):
        rise = (x - t[:-degree]) / (t[degree:] - t[:-degree])
        basis = rise[..., :-1] * basis[..., :-1] + (1 - rise[..., 1:]) * basis[..., 1:]
    return basis


class Spline(Table):
    """The exponential of a cubic B-spline with knots at `edges`, and zero outside them.

    `fit` subtracts `smoothing` times the sum of the coefficients' squared second differences from the log-likelihood.
    """

    coefficients: Vector = parameter(ndim=1)
    smoothing: Scalar = parameter(0.0, closed=True)

    _level: ClassVar[tuple[str, ...]] = ("coefficients",)

    formula: ClassVar[str] = "exp(sum of coefficients[i] B[i](x))"
    _settings: ClassVar[tuple[str, ...]] = ("smoothing",)

    def __init__(self, edges: Numbers, coefficients: Numbers | None = None, *, smoothing: Scalar = 1.0) -> None:
        self._lay_out(edges)
        self.coefficients = self._sized("coefficients", coefficients, len(self.edges) + 2, -3.0)
        self.smoothing = smoothing

    @classmethod
    def _blank(cls, edges: Edges) -> Self:
        """Age groups have a knot at each edge, so that each can be matched. Infancy has knots of its own."""
        given = edges()
        if 3 < len(given) <= _MOST_PIECES + 1 and np.median(np.diff(given)) >= _GROUP:
            knots = given
        else:
            knots = np.linspace(given[0], given[-1], int(np.clip(len(given) // 4, 3, _MOST_PIECES)) + 1)
        if given[0] == 0 and given[1] <= 1 and given[-1] >= _A_LIFE:
            knots = np.union1d(knots, [knot for knot in _INFANCY if knot < knots[knots > 1][0] / 1.4])
        return cls(knots)

    def _labels(self, name: str) -> Sequence[str] | None:
        """Each coefficient is about the logarithm of the force at its knot."""
        edges = self.edges
        if name != "coefficients" or is_traced(edges):
            return None
        return list(readings(self.clock, np.r_[2 * edges[0] - edges[1], edges, 2 * edges[-1] - edges[-2]]))

    def hazard(self, x: Float[Array, "*x"]) -> Float[Array, "*x"]:
        return jnp.where(
            (self.edges[0] <= x) & (x < self.edges[-1]), jnp.exp(dot(spline_basis(self.edges, x), self.coefficients)), 0
        )

    def guesses(self, seen: Schedule) -> list[Guess]:
        basis = spline_basis(self.edges, seen.middle)
        events, exposure = dot(seen.events, basis), dot(seen.exposure, basis)
        return [{"coefficients": jnp.log((events + 0.1) / (exposure + 0.1 / seen.rate()))}]

    def _roughness(self) -> list[Float[Array, " _"]]:
        return [jnp.sqrt(self.smoothing) * jnp.diff(self.coefficients, 2)]


class Topals(_OnEdges):
    """A `standard` force times the exponential of a line through `offsets` at `edges`, level beyond the last edges.

    `fit` leaves the standard alone, and subtracts `smoothing` times the sum of the offsets' squared differences from
    the log-likelihood.
    """

    standard: Force
    offsets: Vector = parameter(ndim=1)
    smoothing: Scalar = parameter(0.0, closed=True)

    _level: ClassVar[tuple[str, ...]] = ("offsets",)

    formula: ClassVar[str] = "standard(x) exp(offsets, interpolated at x)"
    _settings: ClassVar[tuple[str, ...]] = ("standard", "smoothing")

    def __init__(
        self, standard: Force, edges: Numbers, offsets: Numbers | None = None, *, smoothing: Scalar = 1.0
    ) -> None:
        self._lay_out(edges)
        self.standard = as_force(standard, "Topals: `standard`")
        self.clock = self.standard._first_clock
        self.offsets = self._sized("offsets", offsets, len(self.edges), 0.0)
        self.smoothing = smoothing

    @classmethod
    def _blank(cls, edges: Edges) -> Self:
        raise InputError("Topals needs a standard schedule here. Fit an instance: `Topals(standard, edges)`.")

    def _labels(self, name: str) -> Sequence[str] | None:
        return list(readings(self.clock, self.edges)) if name == "offsets" else None

    def _support(self, clock: str) -> Span:
        return self.standard._support(clock)

    def on(self, clock: str) -> Self:
        return self._evolve(clock=clock, standard=self.standard.on(clock))

    def hazard(self, x: Float[Array, "*x"]) -> Float[Array, "*x"]:
        edges = jnp.asarray(self.edges)
        climbed = jnp.clip((x[..., None] - edges[:-1]) / jnp.diff(edges), 0, 1)
        return self.standard._rate({self.clock: x}) * jnp.exp(self.offsets[0] + dot(climbed, jnp.diff(self.offsets)))

    def guesses(self, seen: Schedule) -> list[Guess]:
        expected = jnp.sum(seen.exposure * self.standard._rate({self.clock: seen.middle}))
        return [{"offsets": jnp.full(len(self.edges), jnp.log(seen.events.sum() / expected))}]

    def _roughness(self) -> list[Float[Array, " _"]]:
        return [jnp.sqrt(self.smoothing) * jnp.diff(self.offsets)]


class Function(Force):
    """The user's own force, `fn(*clocks, *covariates, **parameters)`, in `jax.numpy` and element by element.

    `positive` names the parameters that a fit must keep above zero. `breaks` lists the jumps and kinks, by clock if
    there are several. Solvers take steps of at most `longest_step` years: a narrower spike needs a smaller value.
    """

    values: dict[str, Numbers]
    fn: Callable[..., Numbers] = eqx.field(static=True)
    _clocks: tuple[str, ...] = eqx.field(static=True)
    _constants: tuple[str, ...] = eqx.field(static=True)
    _domains: tuple[tuple[str, Domain], ...] = eqx.field(static=True, repr=False)
    _breaks: tuple[tuple[float, ...], ...] = eqx.field(static=True, repr=False)
    _longest_step: float = eqx.field(static=True, repr=False)

    _holds_function: ClassVar[bool] = True

    def __init__(
        self,
        fn: Callable[..., Numbers],
        parameters: Mapping[str, Numbers] | None = None,
        *,
        clocks: str | Sequence[str] = "age",
        covariates: Sequence[str] = (),
        positive: Sequence[str] = (),
        breaks: Sequence[float] | Mapping[str, Sequence[float]] = (),
        longest_step: float = 1.0,
    ) -> None:
        self.fn = fn
        self.values = {name: as_numbers(value) for name, value in (parameters or {}).items()}
        self._constants = tuple(covariates)
        self._clocks = (*([clocks] if isinstance(clocks, str) else clocks), *covariates)
        by_clock = breaks if isinstance(breaks, Mapping) else {self._clocks[0]: breaks}
        for argument, named, known in (("positive", positive, self.values), ("breaks", by_clock, self._clocks)):
            if unknown := [name for name in named if name not in known]:
                raise InputError(f"Function: `{argument}` names {listing(unknown)}. Choose from {listing(known)}.")
        self._domains = tuple(
            (name, Domain(0.0 if name in positive else None, ndim=value.ndim)) for name, value in self.values.items()
        )
        self._breaks = tuple(tuple(map(float, by_clock.get(clock, ()))) for clock in self._clocks)
        self._longest_step = longest_step
        self._fixed, self._shared = (), ()

    @property
    def clocks(self) -> tuple[str, ...]:
        return self._clocks

    def on(self, clock: str) -> Self:
        if len(self._clocks) > 1:
            raise InputError(f"This function reads {listing(self._clocks)}. Name its clocks with `clocks=`.")
        return self._evolve(_clocks=(clock,))

    def _covariates(self) -> dict[str, Levels]:
        return dict.fromkeys(self._constants)

    def _keyed(self, digest: str) -> Self:
        return self._evolve(fn=Traced(self.fn, digest))

    def _own(self) -> Iterator[tuple[str, Numbers, Domain]]:
        return ((name, self.values[name], domain) for name, domain in self._domains)

    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        return run_users_code(lambda: jnp.asarray(self.fn(*(clocks[clock] for clock in self._clocks), **self.values)))

    def _own_landmarks(self, clock: str) -> Landmarks:
        if clock not in self._clocks:
            return Landmarks()
        return Landmarks.at(self._breaks[self._clocks.index(clock)], longest_step=self._longest_step)
