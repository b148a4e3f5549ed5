"""Forces that change with age and calendar time."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.arrays import Numbers, Vector
from .._core.components import Edges, parameter
from .._core.errors import InputError
from .._core.labels import bands, readings
from ._base import Span, _Known
from ._general import Spline, spline_basis
from ._surface import Observed, Readings, Reads, Surface, band

Seen = Mapping[str, Bool[ArrayLike, "..."]] | None  # for each parameter, whether the data determine each element

_STARTING_SWEEPS = 12
_YEARS_PER_KNOT, _MOST_PIECES_IN_TIME = 5, 12


def _log_ratio(seen: Observed, expected: Array, place: Int[ArrayLike, " cells"], size: int) -> Array:
    """Of events to those expected. Half an event more of each keeps it finite."""
    events, expected = (jax.ops.segment_sum(counts, place, size) for counts in (seen.events, expected))
    return jnp.log((events + 0.5) / (expected + 0.5))


def _log_rates(seen: Observed, place: Int[ArrayLike, " cells"], size: int) -> Array:
    overall = (seen.events.sum() + 0.5) / (seen.exposure.sum() + 0.5)
    return jnp.log(overall) + _log_ratio(seen, overall * seen.exposure, place, size)


def _sum(values: Array, name: str, seen: Seen) -> Array:
    return jnp.sum(values if seen is None else values * seen[name], keepdims=True)


class _OnCells(Surface):
    """Its vectors have an element for each band of age, or of time."""

    @classmethod
    def _blank(cls, edges: Edges) -> Self:
        return cls(edges(), edges("year"))  # pyright: ignore[reportCallIssue]

    @property
    def _stepwise(self) -> bool:
        return not self._closed_by_law

    def _labels(self, name: str) -> Sequence[str]:
        return list(readings("year", self.years[:-1])) if name in self._by_year else bands("age", self.ages)


class LeeCarter(_OnCells):
    """Lee and Carter's (1992) model, fitted by Poisson likelihood. The `b` sum to 1, and the `k` to 0."""

    a: Vector = parameter(ndim=1)
    b: Vector = parameter(ndim=1)
    k: Vector = parameter(ndim=1)

    formula: ClassVar[str] = "exp(a[age] + b[age] k[year])"
    _level: ClassVar[tuple[str, ...]] = ("a",)
    _by_year: ClassVar[tuple[str, ...]] = ("k",)
    _slopes: ClassVar[tuple[str, ...]] = ("b",)

    def __init__(
        self,
        ages: Numbers,
        years: Numbers,
        a: Numbers | None = None,
        b: Numbers | None = None,
        k: Numbers | None = None,
    ) -> None:
        n, m = self._lay_out(ages, years)
        self.a, self.b = self._sized("a", a, (n,), -4.0), self._sized("b", b, (n,), 1 / n)
        self.k = self._sized("k", np.linspace(1, -1, m) if k is None else k, (m,), 0.0)

    def _reads(self, age: Readings, year: Readings) -> Reads:
        return [("a", row := band(self.ages, age)), ("b", row), ("k", band(self.years, year))]

    def _of(self, values: Sequence[Array], age: Readings, year: Readings) -> Array:
        a, b, k = values
        return jnp.exp(a + b * k)

    def _constraints(self, seen: Seen = None) -> list[Array]:
        return [100 * (_sum(self.b, "b", seen) - 1), _sum(self.k, "k", seen)]  # each about as firm as the data are

    def _started(self, seen: Observed) -> Self:
        """Goodman's (1979) sweeps: a Newton step in each vector in turn."""
        row, column, n, m = band(self.ages, seen.age), band(self.years, seen.year), len(self.a), len(self.k)

        def step(a: Array, b: Array, k: Array, slope: Array, place: ArrayLike, size: int, ridge: float) -> Array:
            expected = seen.exposure * jnp.exp(a[row] + b[row] * k[column])
            score, information = (
                jax.ops.segment_sum(terms, place, size)
                for terms in ((seen.events - expected) * slope, expected * slope**2)
            )
            return jnp.clip(score / (information + ridge), -1, 1)

        def sweep(_: Int[Array, ""], state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            a, b, k = state
            k += step(a, b, k, b[row], column, m, 1.0)
            a += step(a, b, k, jnp.ones_like(seen.age), row, n, 1.0)
            return a, b + step(a, b, k, k[column], row, n, 0.1), k

        level = _log_rates(seen, row, n)
        a, b, k = jax.lax.fori_loop(
            0, _STARTING_SWEEPS, sweep, (level, jnp.ones_like(level), jnp.zeros(m, level.dtype))
        )
        return self._evolve(a=a + b * k.mean(), b=b / b.sum(), k=(k - k.mean()) * b.sum())


class CairnsBlakeDowd(_OnCells):
    """Cairns, Blake and Dowd's (2006) model for old ages: each year's logit of q is a line in age.

    `k1` is its height midway between the first and last `ages`, and `k2` its slope. It goes on beyond the last age.
    """

    k1: Vector = parameter(ndim=1)
    k2: Vector = parameter(ndim=1)

    formula: ClassVar[str] = "log(1 + exp(k1[year] + k2[year] (x - middle)))"
    _by_year: ClassVar[tuple[str, ...]] = ("k1", "k2")

    def __init__(self, ages: Numbers, years: Numbers, k1: Numbers | None = None, k2: Numbers | None = None) -> None:
        _, m = self._lay_out(ages, years)
        self.k1, self.k2 = self._sized("k1", k1, (m,), -3.5), self._sized("k2", k2, (m,), 0.1)

    @property
    def _stepwise(self) -> bool:
        return False

    def _support(self, clock: str) -> Span:
        return Span(self.ages[0]) if clock == "age" else Span()

    def _reads(self, age: Readings, year: Readings) -> Reads:
        return [("k1", column := band(self.years, year)), ("k2", column)]

    def _of(self, values: Sequence[Array], age: Readings, year: Readings) -> Array:
        return jax.nn.softplus(values[0] + values[1] * (age - (self.ages[0] + self.ages[-1]) / 2))

    def _started(self, seen: Observed) -> Self:
        at_unit_level = seen.exposure * jnp.exp(0.1 * (seen.age - (self.ages[0] + self.ages[-1]) / 2))
        k1 = _log_rates(seen._replace(exposure=at_unit_level), band(self.years, seen.year), len(self.k1))
        return self._evolve(k1=k1, k2=jnp.full_like(k1, 0.1))


class AgePeriodCohort(_OnCells):
    """Effects of age, year, and the year less the age. The `k` sum to 0, and the `g` have no level and no trend.

    A linear trend fits as well in either, and these constraints give it to the years. Ages and years need one width.
    """

    a: Vector = parameter(ndim=1)
    k: Vector = parameter(ndim=1)
    g: Vector = parameter(ndim=1)

    formula: ClassVar[str] = "exp(a[age] + k[year] + g[year - age])"
    _level: ClassVar[tuple[str, ...]] = ("a",)
    _by_year: ClassVar[tuple[str, ...]] = ("k",)
    _by_cohort: ClassVar[tuple[str, ...]] = ("g",)

    def __init__(
        self,
        ages: Numbers,
        years: Numbers,
        a: Numbers | None = None,
        k: Numbers | None = None,
        g: Numbers | None = None,
    ) -> None:
        n, m = self._lay_out(ages, years)
        if np.ptp(np.r_[np.diff(self.ages), np.diff(self.years)]) > 1e-9:
            raise InputError("AgePeriodCohort needs all its bands of age and of time to have one width. Regroup them.")
        self.a, self.k = self._sized("a", a, (n,), -4.0), self._sized("k", k, (m,), 0.0)
        self.g = self._sized("g", g, (n + m - 1,), 0.0)

    def _labels(self, name: str) -> Sequence[str]:
        cohorts = (
            self.years[0] - self.ages[-2] + np.diff(self.ages)[0] * np.arange(len(self.ages) + len(self.years) - 3)
        )
        return list(readings("cohort", cohorts)) if name == "g" else super()._labels(name)

    def _reads(self, age: Readings, year: Readings) -> Reads:
        row, column = band(self.ages, age), band(self.years, year)
        return [("a", row), ("k", column), ("g", column - row + len(self.ages) - 2)]

    def _of(self, values: Sequence[Array], age: Readings, year: Readings) -> Array:
        a, k, g = values
        return jnp.exp(a + k + g)

    def _constraints(self, seen: Seen = None) -> list[Array]:
        tilted = self.g * np.linspace(-1, 1, len(self.g))
        return [10 * _sum(self.k, "k", seen), 10 * _sum(self.g, "g", seen), 10 * _sum(tilted, "g", seen)]

    def _started(self, seen: Observed) -> Self:
        a = _log_rates(seen, row := band(self.ages, seen.age), len(self.a))
        k = _log_ratio(seen, seen.exposure * jnp.exp(a[row]), band(self.years, seen.year), len(self.k))
        return self._evolve(a=a + k.mean(), k=k - k.mean(), g=jnp.zeros(len(self.g), a.dtype))


class PiecewiseSurface(Surface):
    """`rates[i, j]` in the i-th band of age and the j-th of calendar time."""

    rates: Float[Array, "*batch ages years"] = parameter(0.0, closed=True, ndim=2)

    formula: ClassVar[str] = "rates[age, year]"
    _level: ClassVar[tuple[str, ...]] = ("rates",)

    def __init__(self, ages: Numbers, years: Numbers, rates: Numbers) -> None:
        self.rates = self._sized("rates", rates, self._lay_out(ages, years), 1.0)

    @property
    def _stepwise(self) -> bool:
        return True

    def _reads(self, age: Readings, year: Readings) -> Reads:
        return [("rates", band(self.ages, age) * (len(self.years) - 1) + band(self.years, year))]

    def _of(self, values: Sequence[Array], age: Readings, year: Readings) -> Array:
        return values[0]


class _DrawnSurface(Surface):
    """A draw of the default forecast. In its last years the logarithms of the `rates` have `errors`, a broken line in
    age."""

    rates: Float[Array, "*batch ages years"] = parameter(0.0, closed=True, ndim=2)
    errors: Float[Array, "*batch knots steps"] = parameter(ndim=2)
    _knots: _Known = eqx.field(kw_only=True)
    _endless: bool = eqx.field(static=True, kw_only=True)  # whether the last rates go on to all ages

    formula: ClassVar[str] = "rates[age, year] exp(errors(age)[year])"
    _level: ClassVar[tuple[str, ...]] = ("rates",)

    def __init__(self, ages: Numbers, years: Numbers, knots: tuple[float, ...], steps: int, *, endless: bool) -> None:
        self.rates = self._sized("rates", None, self._lay_out(ages, years), 1.0)
        self.errors = self._sized("errors", None, (len(knots), steps), 0.0)
        self._knots, self._endless = _Known(knots), endless

    @property
    def _stepwise(self) -> bool:
        return True

    def _support(self, clock: str) -> Span:
        return Span(self.ages[0]) if self._endless and clock == "age" else super()._support(clock)

    def _among_knots(self, age: Readings) -> tuple[Array, Array]:
        """The knot before the middle of each one's band, and the share of the way to the next."""
        knots = self._knots.values
        places = np.interp((self.ages[:-1] + self.ages[1:]) / 2, knots, np.arange(len(knots)))
        before, row = np.minimum(places.astype(int), len(knots) - 2), band(self.ages, age)
        return jnp.asarray(before)[row], jnp.asarray(places - before)[row]

    def _step(self, year: Readings) -> Array:
        """Among the years with errors. It is negative before them."""
        return jnp.asarray(band(self.years, year)) - (self.rates.shape[-1] - self.errors.shape[-1])

    def _reads(self, age: Readings, year: Readings) -> Reads:
        cell, steps = band(self.ages, age) * (len(self.years) - 1) + band(self.years, year), self.errors.shape[-1]
        error = self._among_knots(age)[0] * steps + jnp.maximum(self._step(year), 0)
        return [("rates", cell), ("errors", error), ("errors", error + steps)]

    def _of(self, values: Sequence[Array], age: Readings, year: Readings) -> Array:
        rate, before, after = values
        return rate * jnp.exp((before + self._among_knots(age)[1] * (after - before)) * (self._step(year) >= 0))


class SplineSurface(Surface):
    """The exponential of a product of cubic B-splines in two `clocks`, with knots at `ages` and `years`.

    As in a `Spline`, `smoothing` weighs squared second differences. It has a weight for each clock.
    """

    coefficients: Float[Array, "*batch ages years"] = parameter(ndim=2)
    smoothing: Vector = parameter(0.0, closed=True, ndim=1)

    formula: ClassVar[str] = "exp(sum of coefficients[i, j] B[i](age) B[j](year))"
    _level: ClassVar[tuple[str, ...]] = ("coefficients",)
    _settings: ClassVar[tuple[str, ...]] = ("smoothing",)

    def __init__(
        self,
        ages: Numbers,
        years: Numbers,
        coefficients: Numbers | None = None,
        *,
        smoothing: Numbers = 1.0,
        clocks: tuple[str, str] = ("age", "year"),
    ) -> None:
        n, m = self._lay_out(ages, years, (clocks[0], clocks[1]))
        self.coefficients = self._sized("coefficients", coefficients, (n + 3, m + 3), -3.0)
        self.smoothing = self._sized(
            "smoothing", smoothing * np.ones(2) if np.ndim(smoothing) == 0 else smoothing, (2,), 1.0
        )

    @classmethod
    def _blank(cls, edges: Edges) -> Self:
        first, *_, last = edges("year")
        pieces = int(np.clip((last - first) // _YEARS_PER_KNOT, 1, _MOST_PIECES_IN_TIME))
        return cls(Spline._blank(edges).edges, np.linspace(first, last, pieces + 1))

    def _reads(self, age: Readings, year: Readings) -> Reads:
        row, column = band(self.ages, age), band(self.years, year)
        return [("coefficients", (row + i) * (len(self.years) + 2) + column + j) for i in range(4) for j in range(4)]

    def _weights(self, age: Readings, year: Readings) -> list[Array]:
        """Those of the sixteen coefficients that each point reads."""
        along = []
        for edges, x in ((self.ages, age), (self.years, year)):
            basis = spline_basis(edges, jnp.clip(x, edges[0], edges[-1]))
            along.append(jnp.take_along_axis(basis, jnp.asarray(band(edges, x))[..., None] + jnp.arange(4), axis=-1))
        return [along[0][..., i] * along[1][..., j] for i in range(4) for j in range(4)]

    def _of(self, values: Sequence[Array], age: Readings, year: Readings) -> Array:
        return jnp.exp(sum(value * weight for value, weight in zip(values, self._weights(age, year), strict=True)))

    def _started(self, seen: Observed) -> Self:
        places = jnp.concatenate([place for _, place in self._reads(seen.age, seen.year)]) // self.coefficients.shape[1]
        weights = jnp.stack(self._weights(seen.age, seen.year))
        shared = seen._replace(events=jnp.ravel(weights * seen.events), exposure=jnp.ravel(weights * seen.exposure))
        levels = _log_rates(shared, places, len(self.coefficients))
        return self._evolve(coefficients=jnp.broadcast_to(levels[:, None], self.coefficients.shape))

    def _roughness(self) -> list[Float[Array, " _"]]:
        return [jnp.sqrt(self.smoothing[axis]) * jnp.diff(self.coefficients, 2, axis).ravel() for axis in (0, 1)]
