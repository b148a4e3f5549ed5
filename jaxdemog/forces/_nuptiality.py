"""Laws of first marriage, as forces on those who are still single."""

import math
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, Float

from .._core.arrays import Scalar
from .._core.components import parameter
from .._core.derivatives import with_rule
from .._core.products import dot
from ._law import Guess, LawOfTheLiving
from ._schedule import Schedule

Ages = Float[Array, "*x"]

# Coale and McNeil's standard: exp(-_RATE (z + _SHIFT)) is gamma with shape _SHAPE, for a standardised age z.
_SHAPE, _RATE, _SHIFT = 0.604, 1.896, 0.805


def _gamma_variate(x: Ages, mean: Scalar, sd: Scalar) -> Ages:
    # Beyond these limits the law is at its limit to rounding, and its derivatives would overflow.
    return jnp.exp(jnp.clip(-_RATE * ((x - mean) / sd + _SHIFT), -40, 7))


def _gamma_density(z: Ages) -> Ages:
    """The density of log z."""
    return jnp.exp(_SHAPE * jnp.log(z) - z - math.lgamma(_SHAPE))


def _tails(z: Ages) -> tuple[Ages, Ages]:
    """The regularised incomplete gamma functions P and Q. With one fixed shape, this is far faster than JAX's loop."""
    small, large, series, fraction = jnp.minimum(z, 4), jnp.maximum(z, 4), 1.0, 0.0
    for k in range(32, 0, -1):
        series = 1 + series * small * (1 / (_SHAPE + k))
    for k in range(18, 0, -1):
        fraction = k * (k - _SHAPE) / (large + (2 * k + 1 - _SHAPE) - fraction)
    tail = _gamma_density(z) * jnp.where(z < 4, series / _SHAPE, 1 / (large + (1 - _SHAPE) - fraction))
    return jnp.where(z < 4, tail, 1 - tail), jnp.where(z < 4, 1 - tail, tail)


def _slopes_of_tails(primals: tuple[Ages], tangents: tuple[Ages]) -> tuple[tuple[Ages, Ages], tuple[Ages, Ages]]:
    change = _gamma_density(primals[0]) * (tangents[0] / primals[0])
    return _gamma_tails(*primals), (change, -change)


_gamma_tails = with_rule(_tails, _slopes_of_tails)


def ever_married(x: Ages, mean: Scalar, sd: Scalar) -> Ages:
    """Coale and McNeil's share married by age `x`, among those who ever marry."""
    return _gamma_tails(_gamma_variate(x, mean, sd))[1]


def _marriages(seen: Schedule) -> tuple[Float[Array, ""], Float[Array, ""], Float[Array, ""]]:
    """The share who ever marry, and the mean and sd of their ages, in a life table of the observed rates."""
    order = jnp.argsort(seen.lo)
    mass, age = seen.mass[order], seen.middle[order]
    married = jnp.exp(mass - jnp.cumsum(mass)) * -jnp.expm1(-mass)
    ever = married.sum()
    mean = dot(married, age) / ever
    return jnp.minimum(ever, 0.99), mean, jnp.sqrt(dot(married, (age - mean) ** 2) / ever + 0.1)


class CoaleMcNeil(LawOfTheLiving):
    """The force under which a share `ever` marry, at Coale-McNeil ages with this mean and standard deviation."""

    ever: Scalar = parameter(0.0, 1.0, closed=True)
    mean: Scalar = parameter(0.0)
    sd: Scalar = parameter(0.0)

    formula: ClassVar[str] = "G'(x) / (1 - G(x)), G = ever Q(0.604, exp(-1.896 ((x - mean)/sd + 0.805)))"

    def hazard(self, x: Ages) -> Ages:
        z = _gamma_variate(x, self.mean, self.sd)
        return self.ever * _RATE / self.sd * _gamma_density(z) / (1 - self.ever + self.ever * _gamma_tails(z)[0])

    def guesses(self, seen: Schedule) -> list[Guess]:
        ever, mean, sd = _marriages(seen)
        return [{"ever": ever, "mean": mean, "sd": 1.2 * sd}]

    def bumps(self) -> Sequence[tuple[Scalar, Scalar]]:
        return [(self.mean, self.sd)]


class Hernes(LawOfTheLiving):
    """Marriage by diffusion: a share `ever` marry, with an `attractiveness` at 15 that falls at the rate `decay`."""

    ever: Scalar = parameter(0.0, 1.0)
    attractiveness: Scalar = parameter(0.0)
    decay: Scalar = parameter(0.0)

    formula: ClassVar[str] = "A(x) G(x), A = attractiveness exp(-decay (x - 15)), logit G = logit ever - A/decay"

    def hazard(self, x: Ages) -> Ages:
        pull = self.attractiveness * jnp.exp(jnp.minimum(-self.decay * (x - 15), 30))
        return pull * jax.nn.sigmoid(logit(self.ever) - pull / self.decay)

    def guesses(self, seen: Schedule) -> list[Guess]:
        ever, mean, sd = _marriages(seen)
        decay = 0.7 / sd
        # Half of those who marry have done so a little before the mean age.
        attractiveness = decay * (logit(ever) - logit(ever / 2)) * jnp.exp(decay * (mean - 0.2 * sd - 15))
        return [{"ever": ever, "attractiveness": attractiveness, "decay": decay}]

    def bumps(self) -> Sequence[tuple[Scalar, Scalar]]:
        return [(15 + jnp.log(self.attractiveness / self.decay) / self.decay, 0.5 / self.decay)]
