"""Laws of fertility."""

import math
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from .._core.arrays import Numbers, Scalar, new_views
from .._core.components import parameter
from .._core.products import dot
from ._law import Guess, LawOfTheLiving
from ._nuptiality import ever_married
from ._schedule import Schedule

Ages = Float[Array, "*x"]


def _hump(x: Ages, area: Scalar, mean: Scalar, sd: Scalar) -> Ages:
    """`area` times an inverse Gaussian density, arranged so that its derivatives take few steps at each age."""
    positive = x > 1e-6
    x = jnp.where(positive, x, 1)
    sharpness = jnp.sqrt(mean / 2) / sd
    shape = jnp.exp(-1 / x * (sharpness * (x - mean)) ** 2) * jnp.where(positive, jax.lax.rsqrt(x) ** 3, 0)
    return area * mean * sharpness / math.sqrt(math.pi) * shape


def _two_humps(seen: Schedule) -> list[tuple[Float[Array, ""], ...]]:
    """Ways to divide the observed schedule into an early and a late hump: the area, mean and sd of each."""
    total, mean, sd = seen.moments()
    # The early hump's share, the gap between the means in sds, and the early hump's sd over the late one's.
    shapes = [(0.3, 1.4, 0.6), (0.12, 1.5, 0.45), (0.6, 1.4, 1.0), (0.55, 0.6, 1.6), (0.85, 1.5, 1.7), (0.8, 0.3, 0.6)]
    humps = []
    for share, gap, ratio in shapes:
        late_sd = sd * math.sqrt((1 - share * (1 - share) * gap**2) / (share * ratio**2 + 1 - share))
        early = (share * total, mean - (1 - share) * gap * sd, ratio * late_sd)
        humps.append((*early, (1 - share) * total, mean + share * gap * sd, late_sd))
    return humps


class Hadwiger(LawOfTheLiving):
    """The total fertility rate times an inverse Gaussian density with this mean and standard deviation."""

    tfr: Scalar = parameter(0.0, closed=True)
    mean: Scalar = parameter(0.0)
    sd: Scalar = parameter(0.0)

    _level: ClassVar[tuple[str, ...]] = ("tfr",)

    formula: ClassVar[str] = "tfr (mean/x)^(3/2) exp(-mean (x - mean)^2 / (2 sd^2 x)) / (sd sqrt(2 pi))"

    def hazard(self, x: Ages) -> Ages:
        return _hump(x, self.tfr, self.mean, self.sd)

    def guesses(self, seen: Schedule) -> list[Guess]:
        return [dict(zip(("tfr", "mean", "sd"), seen.moments(), strict=True))]

    def bumps(self) -> Sequence[tuple[Scalar, Scalar]]:
        return [(self.mean, self.sd)]


class HadwigerMixture(LawOfTheLiving):
    """The sum of an early and a late Hadwiger hump."""

    tfr1: Scalar = parameter(0.0, closed=True)
    mean1: Scalar = parameter(0.0)
    sd1: Scalar = parameter(0.0)
    tfr2: Scalar = parameter(0.0, closed=True)
    mean2: Scalar = parameter(lambda p: p.mean1, closed=True)
    sd2: Scalar = parameter(0.0)

    _level: ClassVar[tuple[str, ...]] = ("tfr1", "tfr2")

    formula: ClassVar[str] = "Hadwiger(tfr1, mean1, sd1) + Hadwiger(tfr2, mean2, sd2)"

    def hazard(self, x: Ages) -> Ages:
        return _hump(x, self.tfr1, self.mean1, self.sd1) + _hump(x, self.tfr2, self.mean2, self.sd2)

    def guesses(self, seen: Schedule) -> list[Guess]:
        return [dict(zip(self.parameters, humps, strict=True)) for humps in _two_humps(seen)]

    def bumps(self) -> Sequence[tuple[Scalar, Scalar]]:
        return [(self.mean1, self.sd1), (self.mean2, self.sd2)]


class Gamma(LawOfTheLiving):
    """The total fertility rate times a gamma density that begins at age `start`."""

    tfr: Scalar = parameter(0.0, closed=True)
    mean: Scalar = parameter(0.0)
    sd: Scalar = parameter(0.0)
    start: Scalar = parameter(0.0, lambda p: p.mean * (1 - 1e-9), closed=True)

    _level: ClassVar[tuple[str, ...]] = ("tfr",)

    formula: ClassVar[str] = "tfr u^(k - 1) exp(-u/s) / (Gamma(k) s^k), u = x - start, k s = mean - start, k s^2 = sd^2"

    def hazard(self, x: Ages) -> Ages:
        shape, scale = ((self.mean - self.start) / self.sd) ** 2, self.sd**2 / (self.mean - self.start)
        inside = x > self.start
        u = jnp.where(inside, x - self.start, 1) / scale
        return jnp.where(inside, self.tfr / scale * jnp.exp((shape - 1) * jnp.log(u) - u - gammaln(shape)), 0)

    def guesses(self, seen: Schedule) -> list[Guess]:
        tfr, mean, sd = seen.moments()
        return [{"tfr": tfr, "mean": mean, "sd": sd, "start": 0.75 * seen.span()[0]}]

    def breaks(self) -> Sequence[Numbers]:
        return [self.start]

    def bumps(self) -> Sequence[tuple[Scalar, Scalar]]:
        return [(self.mean, self.sd)]


class Beta(LawOfTheLiving):
    """The total fertility rate times a beta density from age `start` to age `end`, which is at most 150."""

    tfr: Scalar = parameter(0.0, closed=True)
    mean: Scalar = parameter(0.0)
    sd: Scalar = parameter(0.0)
    start: Scalar = parameter(0.0, lambda p: p.mean * (1 - 1e-9), closed=True)
    end: Scalar = parameter(lambda p: p.mean + p.sd**2 / (p.mean - p.start), 150.0)

    _level: ClassVar[tuple[str, ...]] = ("tfr",)

    formula: ClassVar[str] = "tfr u^(A - 1) (1 - u)^(B - 1) / (Beta(A, B) (end - start)), u = (x - start)/(end - start)"

    def hazard(self, x: Ages) -> Ages:
        before, after, length = self.mean - self.start, self.end - self.mean, self.end - self.start
        size = before * after / self.sd**2 - 1
        a, b = size * before / length, size * after / length
        u = (x - self.start) / length
        inside = (u > 0) & (u < 1)
        u = jnp.where(inside, u, 0.5)
        log_density = (a - 1) * jnp.log(u) + (b - 1) * jnp.log1p(-u) + gammaln(size) - gammaln(a) - gammaln(b)
        return jnp.where(inside, self.tfr / length * jnp.exp(log_density), 0)

    def guesses(self, seen: Schedule) -> list[Guess]:
        (tfr, mean, sd), (first, last) = seen.moments(), seen.span()
        return [{"tfr": tfr, "mean": mean, "sd": sd, "start": 0.9 * first, "end": last + sd}]

    def breaks(self) -> Sequence[Numbers]:
        return [self.start, self.end]

    def bumps(self) -> Sequence[tuple[Scalar, Scalar]]:
        return [(self.mean, self.sd)]


class PeristeraKostaki1(LawOfTheLiving):
    """A bell of height `peak` at age `mode`, with one width on the left and another on the right."""

    peak: Scalar = parameter(0.0, closed=True)
    mode: Scalar = parameter(0.0)
    left: Scalar = parameter(0.0)
    right: Scalar = parameter(0.0)

    _level: ClassVar[tuple[str, ...]] = ("peak",)

    formula: ClassVar[str] = "peak exp(-((x - mode)/s)^2), s = left up to the mode and right after it"

    def hazard(self, x: Ages) -> Ages:
        return self.peak * jnp.exp(-(((x - self.mode) / jnp.where(x <= self.mode, self.left, self.right)) ** 2))

    def guesses(self, seen: Schedule) -> list[Guess]:
        tfr, mean, sd = seen.moments()
        return [{"peak": 0.4 * tfr / sd, "mode": mean - 0.25 * sd, "left": 1.2 * sd, "right": 1.6 * sd}]

    def breaks(self) -> Sequence[Numbers]:
        return [self.mode]

    def bumps(self) -> Sequence[tuple[Scalar, Scalar]]:
        return [(self.mode, self.left), (self.mode, self.right)]


class PeristeraKostaki2(LawOfTheLiving):
    """The sum of an early and a late bell."""

    peak1: Scalar = parameter(0.0, closed=True)
    mode1: Scalar = parameter(0.0)
    width1: Scalar = parameter(0.0)
    peak2: Scalar = parameter(0.0, closed=True)
    mode2: Scalar = parameter(lambda p: p.mode1, closed=True)
    width2: Scalar = parameter(0.0)

    _level: ClassVar[tuple[str, ...]] = ("peak1", "peak2")

    formula: ClassVar[str] = "peak1 exp(-((x - mode1)/width1)^2) + peak2 exp(-((x - mode2)/width2)^2)"

    def hazard(self, x: Ages) -> Ages:
        early, late = ((x - self.mode1) / self.width1) ** 2, ((x - self.mode2) / self.width2) ** 2
        return self.peak1 * jnp.exp(-early) + self.peak2 * jnp.exp(-late)

    def guesses(self, seen: Schedule) -> list[Guess]:
        def bell(area: Array, mean: Array, sd: Array) -> tuple[Array, ...]:
            return area / (sd * math.sqrt(2 * math.pi)), mean, sd * math.sqrt(2)

        return [dict(zip(self.parameters, bell(*h[:3]) + bell(*h[3:]), strict=True)) for h in _two_humps(seen)]

    def bumps(self) -> Sequence[tuple[Scalar, Scalar]]:
        return [(self.mode1, self.width1), (self.mode2, self.width2)]


class Schmertmann(LawOfTheLiving):
    """The quadratic spline that leaves zero at age `start`, reaches `peak` at `mode` and has halved by age `half`."""

    peak: Scalar = parameter(0.0, closed=True)
    start: Scalar = parameter(0.0, closed=True)
    mode: Scalar = parameter(lambda p: p.start)
    half: Scalar = parameter(lambda p: p.mode)

    _level: ClassVar[tuple[str, ...]] = ("peak",)

    formula: ClassVar[str] = "peak times the sum of theta[k] max(x - t[k], 0)^2, with knots t from start, mode and half"

    def breaks(self) -> Sequence[Numbers]:
        start, mode, half = self.start, self.mode, self.half
        turn = start + jnp.minimum(0.75, 0.25 + 0.025 * (mode - start)) * (mode - start)
        end = jnp.maximum(jnp.minimum(50, 4 * half - 3 * mode), (4 * half - mode) / 3)
        return [start, turn, mode, (mode + half) / 2, (half + end) / 2, end]

    def hazard(self, x: Ages) -> Ages:
        # Each piece is written from the nearest point where the spline is known, so it never rounds below zero.
        start, turn, mode, t3, t4, end = self.breaks()
        at_half = (self.half - mode) ** 2, (self.half - t3) ** 2
        at_end = (t4 - mode) * (end - mode), (t4 - t3) * (end - t3)
        determinant = at_half[0] * at_end[1] - at_half[1] * at_end[0]
        a, b = (at_half[1] - at_end[1] / 2) / determinant, (at_end[0] / 2 - at_half[0]) / determinant
        pieces = [
            (x - start) ** 2 / ((turn - start) * (mode - start)),
            1 - (mode - x) ** 2 / ((mode - turn) * (mode - start)),
            1 + a * (x - mode) ** 2 + b * jnp.maximum(x - t3, 0) ** 2,
            -(a * (t4 - mode) + b * (t4 - t3)) / (end - t4) * (end - x) ** 2,
        ]
        shape = jnp.zeros_like(x)
        for edge, piece in zip((start, turn, mode, t4, end), (*pieces, 0), strict=True):
            shape = jnp.where(x > edge, piece, shape)
        return self.peak * shape

    def guesses(self, seen: Schedule) -> list[Guess]:
        (tfr, mean, sd), (first, last) = seen.moments(), seen.span()
        mode = mean - 0.25 * sd
        # The spline must not end before the last birth, or the likelihood is zero.
        least = jnp.where(last <= 50, last + 3 * mode, 3 * last + mode) / 4
        return [{"peak": 0.4 * tfr / sd, "start": 0.95 * first, "mode": mode, "half": jnp.maximum(mean + sd, least)}]


# Natural fertility n(a) and the pattern of control -v(a), for ages 11 to 50, at the middle of each year of age.
_MIDDLES = np.arange(11.5, 51)
_NATURAL = 1e-3 * np.array([
    0, 175, 225, 275, 325, 375, 421, 460, 475,
    477, 475, 470, 465, 460, 455, 449, 442, 435, 428,
    420, 410, 400, 389, 375, 360, 343, 325, 305, 280,
    247, 207, 167, 126, 87, 55, 35, 21, 11, 3, 0,
])  # fmt: skip
_CONTROL = 1e-2 * np.array([
    0, 0, 0, 0, 0, 0, 0, 0, 0,
    0.4, 3, 6, 10, 15, 20, 25, 31, 37, 44,
    52, 60, 68, 76, 83, 90, 97, 104, 111, 118,
    125, 132, 139, 146, 153, 159, 164, 167, 169, 170, 170,
])  # fmt: skip


def _marital_fertility(x: Ages, control: Scalar) -> Ages:
    middles, natural, pattern = new_views((_MIDDLES, _NATURAL, _CONTROL))
    return jnp.interp(x, middles, natural) * jnp.exp(-control * jnp.interp(x, middles, pattern))


class CoaleTrussellMarital(LawOfTheLiving):
    """Fertility within marriage: natural fertility at some `level` (M), lowered by a degree of `control` (m)."""

    level: Scalar = parameter(0.0, closed=True)
    control: Scalar = parameter()

    _level: ClassVar[tuple[str, ...]] = ("level",)

    formula: ClassVar[str] = "level n(x) exp(control v(x))"

    def hazard(self, x: Ages) -> Ages:
        return self.level * _marital_fertility(x, self.control)

    def guesses(self, seen: Schedule) -> list[Guess]:
        level = seen.events.sum() / dot(seen.exposure, _marital_fertility(seen.middle, 0.5))
        return [{"level": level, "control": 0.5}]

    def breaks(self) -> Sequence[Numbers]:
        return [_MIDDLES]


class CoaleTrussell(LawOfTheLiving):
    """Marital fertility times the share married, for a Coale-McNeil age at marriage with this mean and sd.

    `level` is the product of M and the share who ever marry, which overall rates cannot tell apart.
    """

    level: Scalar = parameter(0.0, closed=True)
    control: Scalar = parameter()
    marriage_mean: Scalar = parameter(0.0)
    marriage_sd: Scalar = parameter(0.0)

    _level: ClassVar[tuple[str, ...]] = ("level",)

    formula: ClassVar[str] = "level G(x) n(x) exp(control v(x)), G the Coale-McNeil share married"

    def hazard(self, x: Ages) -> Ages:
        return self.level * ever_married(x, self.marriage_mean, self.marriage_sd) * _marital_fertility(x, self.control)

    def guesses(self, seen: Schedule) -> list[Guess]:
        _, mean, sd = seen.moments()
        marriage_mean, marriage_sd = mean - 0.5 * sd, 0.55 * (mean - seen.span()[0])
        shape = ever_married(seen.middle, marriage_mean, marriage_sd) * _marital_fertility(seen.middle, 1.5)
        level = seen.events.sum() / dot(seen.exposure, shape)
        return [{"level": level, "control": 1.5, "marriage_mean": marriage_mean, "marriage_sd": marriage_sd}]

    def breaks(self) -> Sequence[Numbers]:
        return [_MIDDLES]
