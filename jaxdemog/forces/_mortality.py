"""Laws of mortality."""

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Numbers, Scalar
from .._core.components import parameter
from ._law import Guess, Law
from ._oldest import SPREAD_OF_SLOPES, USUAL_SLOPE
from ._schedule import Schedule

Ages = Float[Array, "*x"]

_SLOPE = 0.02  # as much more of it multiplies the force at 50 by e


def _senescence(seen: Schedule) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The Gompertz line through the older half of the observed ages."""
    first, last = seen.span()
    return seen.where(seen.middle > (first + last) / 2).log_line()


def _rate_between(seen: Schedule, lo: float, hi: float) -> Float[Array, ""]:
    return seen.where((seen.hi > lo) & (seen.lo < hi)).rate()


class Gompertz(Law):
    """A force that grows exponentially from `a` at age 0."""

    a: Scalar = parameter(0.0, closed=True)
    b: Scalar = parameter(unit=_SLOPE)

    _level: ClassVar[tuple[str, ...]] = ("a",)

    formula: ClassVar[str] = "a exp(b x)"

    def hazard(self, x: Ages) -> Ages:
        return self.a * jnp.exp(self.b * x)

    def guesses(self, seen: Schedule) -> list[Guess]:
        a, b = seen.log_line()
        return [{"a": a, "b": b}]


class Makeham(Law):
    """Gompertz's law plus a part `c` that is the same at all ages."""

    a: Scalar = parameter(0.0, closed=True)
    b: Scalar = parameter(unit=_SLOPE)
    c: Scalar = parameter(0.0, closed=True)

    _level: ClassVar[tuple[str, ...]] = ("a", "c")

    formula: ClassVar[str] = "a exp(b x) + c"

    def hazard(self, x: Ages) -> Ages:
        return self.a * jnp.exp(self.b * x) + self.c

    def guesses(self, seen: Schedule) -> list[Guess]:
        (a, b), (first, last) = _senescence(seen), seen.span()
        return [{"a": a, "b": b, "c": seen.where(seen.middle < (3 * first + last) / 4).rate() / 2}]


class Siler(Law):
    """The sum of a falling childhood term, a constant, and a rising term for old age."""

    a1: Scalar = parameter(0.0, closed=True)
    b1: Scalar = parameter(0.0)
    c: Scalar = parameter(0.0, closed=True)
    a2: Scalar = parameter(0.0, closed=True)
    b2: Scalar = parameter(0.0)

    _level: ClassVar[tuple[str, ...]] = ("a1", "c", "a2")

    formula: ClassVar[str] = "a1 exp(-b1 x) + c + a2 exp(b2 x)"

    def hazard(self, x: Ages) -> Ages:
        return self.a1 * jnp.exp(-self.b1 * x) + self.c + self.a2 * jnp.exp(self.b2 * x)

    def guesses(self, seen: Schedule) -> list[Guess]:
        a2, b2 = _senescence(seen)
        infant, c = _rate_between(seen, 0, 1), _rate_between(seen, 5, 15) / 2
        return [{"a1": 2 * infant, "b1": 1.5, "c": c, "a2": a2, "b2": b2}]

    def breaks(self) -> Sequence[Numbers]:
        # Not jumps: these resolve the steep fall of the first months within a single year of age.
        return [np.array([0.125, 0.375])]


class Kannisto(Law):
    """The logistic law of old age, which stays below 1."""

    a: Scalar = parameter(0.0)
    b: Scalar = parameter(unit=_SLOPE)

    formula: ClassVar[str] = "a exp(b x) / (1 + a exp(b x))"

    def hazard(self, x: Ages) -> Ages:
        return jax.nn.sigmoid(jnp.log(self.a) + self.b * x)

    def guesses(self, seen: Schedule) -> list[Guess]:
        a, b = seen.log_line()
        return [{"a": a, "b": b}]


class _KannistoAtMidAges(Kannisto):
    """As the Human Mortality Database fits it: level within each year of age."""

    def hazard(self, x: Ages) -> Ages:
        return super().hazard(jnp.floor(x) + 0.5)


class _KannistoOfUsualSlope(Kannisto):
    """With a weak normal prior on `b`, so that a handful of deaths, or one age group, can close a life table."""

    def guesses(self, seen: Schedule) -> list[Guess]:
        at_unit_level = jnp.sum(seen.exposure * jnp.exp(USUAL_SLOPE * seen.middle))
        return [{"a": seen.events.sum() / at_unit_level, "b": USUAL_SLOPE}]

    def _roughness(self) -> list[Float[Array, " _"]]:
        return [jnp.reshape((self.b - USUAL_SLOPE) / (SPREAD_OF_SLOPES * 2**0.5), 1)]


class HeligmanPollard(Law):
    """Childhood (`a`, `b`, `c`), the accident hump (`d`, `e`, `f`) and old age (`g`, `h`).

    The law gives the odds q/(1 - q) of dying within each whole year of age. The force is the one that is constant over
    that year and gives those odds. It stays level after age 130. The hump's age `f` is below 100.
    """

    a: Scalar = parameter(0.0, 1.0)
    b: Scalar = parameter(1e-8)  # with no floor, it and `c` can run to zero together until it underflows
    c: Scalar = parameter(0.0)
    d: Scalar = parameter(0.0, closed=True)
    e: Scalar = parameter(0.0)
    f: Scalar = parameter(0.0, 100.0)
    g: Scalar = parameter(0.0, closed=True)
    h: Scalar = parameter(1.0, closed=True)

    formula: ClassVar[str] = "log(1 + a^((n + b)^c) + d exp(-e log(n/f)^2) + g h^n), n = floor(x)"

    def hazard(self, x: Ages) -> Ages:
        n = jnp.clip(jnp.floor(x), 0, 130)
        childhood = jnp.exp(jnp.log(self.a) * jnp.exp(self.c * jnp.log(n + self.b)))
        hump = jnp.where(n > 0, self.d * jnp.exp(-self.e * (jnp.log(jnp.maximum(n, 1)) - jnp.log(self.f)) ** 2), 0)
        return jnp.log1p(childhood + hump + self.g * jnp.exp(n * jnp.log(self.h)))

    def guesses(self, seen: Schedule) -> list[Guess]:
        g, slope = _senescence(seen)
        common = {"a": _rate_between(seen, 1, 2), "b": 0.05, "c": 0.12, "g": g, "h": jnp.exp(slope)}
        humps = [(10.0, 22.0), (2.0, 30.0), (1.0, 50.0)]
        return [common | {"d": _rate_between(seen, 18, 28) / 2, "e": e, "f": f} for e, f in humps]

    def breaks(self) -> Sequence[Numbers]:
        return [np.arange(1.0, 131)]
