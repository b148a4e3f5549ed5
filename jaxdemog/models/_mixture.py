"""The distribution of a multiplier among women: in closed form, and as a few values for a solver."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int

from .._core.arrays import Scalar

# The rule ends where the density has fallen by this many powers of e.
_DEPTH = 18.0


def gamma_rule(variance: Scalar, size: int) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
    """Values and weights for a gamma distribution with mean 1: the trapezoidal rule in the logarithm.

    Gauss and Laguerre's rule has too few small values, and they are the women who are left after a long wait.
    """
    depth = _DEPTH * stop_gradient(variance)
    reach = depth + jnp.sqrt(2 * depth)
    # Below exp(-6) hardly anyone conceives, so the values thin out quickly there.
    high, low, thinned = jnp.log1p(reach), -jnp.minimum(reach, 6), jnp.maximum(reach - 6, 0)
    place = np.linspace(0, 1, size)
    w = low + (high - low) * place - thinned * np.exp(-12 * place)
    spacing = high - low + 12 * thinned * np.exp(-12 * place)
    excess = jnp.where(abs(w) < 0.02, w**2 / 2 * (1 + w / 3 * (1 + w / 4 * (1 + w / 5))), jnp.expm1(w) - w)
    return jnp.exp(w), jax.nn.softmax(jnp.log(spacing) - excess / variance)


def log_rising(variance: Scalar, most: int) -> Float[Array, "... counts"]:
    """log Γ(k + n) / (Γ(k) k^n), where k is 1 / `variance`, for each count n from 0 to `most`."""
    return jnp.cumsum(jnp.log1p(jnp.expand_dims(variance, -1) * np.maximum(np.arange(-1, most), 0)), axis=-1)


def _log_rising_to(variance: Array, count: Int[Array, " women"], most: int) -> Array:
    """The same for one count for each woman. Four terms share a logarithm, which takes most of the time."""

    def add(so_far: Array, first: Array) -> tuple[Array, None]:
        a, b, c, d = (jnp.where(first + i < count, first + i, 0) * variance for i in range(4))
        ab, cd = a + b + a * b, c + d + c * d
        return so_far + jnp.log1p(ab + cd + ab * cd), None

    return jax.lax.scan(add, 0 * count * variance, jnp.arange(1, most, 4))[0]


def log_moment(count: Int[Array | np.ndarray, "..."] | int, expected: Array, variance: Scalar, rising: Array) -> Array:
    """log E[Z^count exp(-Z expected)] for a gamma Z with mean 1. It is smooth down to a variance of 0."""
    spread = variance * expected
    small = spread < 1e-4
    safe = jnp.where(small, 1, spread)
    # log(1 + spread) / spread
    damping = jnp.where(small, 1 - spread * (1 / 2 - spread * (1 / 3 - spread / 4)), jnp.log1p(safe) / safe)
    return rising - count * jnp.log1p(spread) - expected * damping


class Mixture(NamedTuple):
    """Classes of women, within each of which the multiplier is gamma. The sterile are a class with mean 0."""

    shares: Float[Array, "classes #women"]
    means: Float[Array, "classes #women"]
    variances: Float[Array, "classes #women"]  # over the squared mean

    def _log_moments(self, events: Int[Array, " women"], expected: Float[Array, " women"], most: int) -> Array:
        rising = _log_rising_to(self.variances, events, most)
        fecund = self.means > 0
        scale = events * jnp.log(jnp.where(fecund, self.means, 1))
        logs = scale + log_moment(events, self.means * expected, self.variances, rising)
        return jnp.where(fecund | (events == 0), logs, -jnp.inf)

    def _joint(self, events: Array, expected: Array, most: int) -> tuple[Array, Float[Array, " women"]]:
        """Each class's share times its moment, over a common factor; and the logarithm of that."""
        logs = self._log_moments(events, expected, most)
        largest = stop_gradient(jnp.max(jnp.where(self.shares > 0, logs, -1e30), axis=0))
        return self.shares * jnp.exp(jnp.minimum(logs - largest, 50)), largest

    def log_marginal(self, events: Int[Array, " women"], expected: Float[Array, " women"], most: int) -> Array:
        """log E[Z^events exp(-Z expected)], where a woman whose multiplier Z is 1 would have `expected` so many."""
        joint, largest = self._joint(events, expected, most)
        return largest + jnp.log(joint.sum(0))

    def after_waiting(self, expected: Float[Array, " women"]) -> "Mixture":
        """Among those who have had no event."""
        joint, _ = self._joint(jnp.zeros(expected.shape, int), expected, 0)
        means = self.means / (1 + self.variances * self.means * expected)
        return Mixture(joint / joint.sum(0), means, self.variances)

    def draw(self, rng: np.random.Generator, women: Int[np.ndarray, " lives"]) -> Float[np.ndarray, " lives"]:
        """A multiplier for each life, from the distribution of the woman whom it stands for."""
        shares, means, variances = (np.asarray(v, float)[:, women % v.shape[1]] for v in self)
        totals, lives = np.cumsum(shares, axis=0), np.arange(len(women))
        chosen = np.sum(totals[:-1] <= totals[-1] * rng.random(len(women)), axis=0)
        variance = np.maximum(variances[chosen, lives], 1e-30)
        return means[chosen, lives] * rng.gamma(1 / variance, variance)
