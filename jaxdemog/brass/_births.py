"""Brass's model: each woman's births are a Poisson process, whose rate is gamma across women.

Equation numbers are those of "On a Palm probabilistic approach for the comparison of cohort fertility".
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gamma, gammaln
from jaxtyping import Array, Float, Int

from .._errors import InputError
from ..forces._component import Component, Numbers, Scalar, as_numbers, compiled, is_traced, over_batch, parameter
from ._arguments import amount, require, size


class Brass(Component):
    """Births per year are gamma across women, with mean `rate` = k/a and `heterogeneity` = 1/k.

    `heterogeneity` is the variance over the squared mean. At 0 women are alike, and births are Poisson.
    """

    rate: Scalar = parameter(0.0)
    heterogeneity: Scalar = parameter(0.0, closed=True)

    formula: ClassVar[str] = "births in t years are negative binomial, with mean rate t and shape 1 / heterogeneity"

    @classmethod
    def of(cls, k: Numbers, a: Numbers) -> Self:
        """The model whose gamma distribution has shape `k` and rate `a`, as the paper writes it."""
        k, a = amount("k", k, positive=True), amount("a", a, positive=True)
        return cls(k / a, 1 / k)

    @classmethod
    def _blank(cls, edges: Any = None) -> Self:
        return cls(1.0, 1.0)

    @property
    def k(self) -> Any:
        """The shape of the gamma distribution, which is infinite if women are alike."""
        with np.errstate(divide="ignore"):
            return 1 / self.heterogeneity

    @property
    def a(self) -> Any:
        """Its rate, in years."""
        return self.k / self.rate

    def _given(self, births: Array, elapsed: Array) -> tuple[Array, Array]:
        """The rate and heterogeneity of those who had `births` in the time `elapsed`: shape k + i and rate a + T."""
        gained = 1 + self.heterogeneity * births
        return self.rate * gained / (1 + self.heterogeneity * self.rate * elapsed), self.heterogeneity / gained


def log_chance(count: Int[Array, "..."] | Any, mean: Array, heterogeneity: Array, rising: Array) -> Array:
    """The negative binomial, in a form that tends smoothly to the Poisson. `rising` is log Γ(k + n) / (Γ(k) k^n)."""
    spread = heterogeneity * mean
    small = spread < 1e-4
    safe = jnp.where(small, 1, spread)
    # log(1 + spread) / spread
    damping = jnp.where(small, 1 - spread * (1 / 2 - spread * (1 / 3 - spread / 4)), jnp.log1p(safe) / safe)
    odds = jnp.log(jnp.where(count > 0, mean, 1)) - jnp.log1p(spread)
    return rising - gammaln(count + 1.0) + count * odds - mean * damping


def log_rising(heterogeneity: Any, most: int) -> Float[Array, "... counts"]:
    """The `rising` of each count from 0 to `most`."""
    return jnp.cumsum(jnp.log1p(jnp.expand_dims(heterogeneity, -1) * np.maximum(np.arange(-1, most), 0)), axis=-1)


@compiled
def _distribution(model: Brass, t: Array, had: Array, elapsed: Array, most: int) -> Float[Array, "... counts"]:
    def one(model: Brass) -> Array:
        rate, heterogeneity = model._given(had, elapsed)
        mean, rising = (rate * t)[..., None], log_rising(heterogeneity, most - 1)
        counts = np.arange(most)
        chances = jnp.exp(log_chance(counts, jnp.where(mean > 0, mean, 1), heterogeneity[..., None], rising))
        chances = jnp.where(mean > 0, chances, (counts == 0) * (1 - mean) + (counts == 1) * mean)
        rest = 1 - chances.sum(-1, keepdims=True)
        return jnp.concatenate([chances, jnp.where(rest < 0, 0, rest)], axis=-1)

    return over_batch(one, model)


def births(
    model: Brass, t: Numbers, *, had: Numbers = 0, elapsed: Numbers = 0.0, cap: int = 30
) -> Float[Array, "... counts"]:
    """The chances of 0 to `cap` births in the next `t` years. The last is that of `cap` or more.

    They are for women who have `had` so many births in the time `elapsed`. With neither they are Brass's φ_r(t).
    """
    require(model, Brass)
    return _distribution(model, amount("t", t), amount("had", had), amount("elapsed", elapsed), size("cap", cap))


def palm(model: Brass, t: Numbers, *, cap: int = 30) -> Float[Array, "... counts"]:
    """V_r(t), the chances of 0 to `cap` births in the `t` years after a birth: negative binomial with shape k + 1."""
    return births(model, t, had=1, cap=cap)


def expected_births(
    model: Brass,
    t: Numbers,
    *,
    had: Numbers = 0,
    elapsed: Numbers = 0.0,
    cap: int | None = None,
    as_published: bool = False,
) -> Float[Array, "..."]:
    """The mean of `births`: (k + had) t / (a + elapsed), or less if women stop at `cap` further births.

    `as_published` gives the paper's formula (6), which is wrong. It needs `cap`, and takes no account of `had`.
    """
    require(model, Brass)
    t, had, elapsed = amount("t", t), amount("had", had), amount("elapsed", elapsed)
    if as_published:
        if cap is None or (not is_traced((had, elapsed)) and (np.any(had) or np.any(elapsed))):
            raise InputError("Formula (6) needs `cap`, and has no place for `had` or `elapsed`.")
        return over_batch(lambda one: _formula_6(one.k, one.a, t, size("cap", cap)), model)
    if cap is None:
        return jnp.asarray(over_batch(lambda one: one._given(had, elapsed)[0] * t, model))
    return jnp.sum(births(model, t, had=had, elapsed=elapsed, cap=cap) * np.arange(cap + 1), axis=-1)


def _formula_6(k: Array, a: Array, t: Array, n: int) -> Array:
    p, odds = t / (a + t), t / a
    logs = 1 + odds * np.log(2) - p**n * (1 + odds * np.log((n + 2) / (n + 1)))
    braces = odds * (1 - p**n) + (k - 1) * odds * logs + (k - 1) / 2 * jnp.log(a / (a + t))
    return k / gamma(k) * (a / (a + t)) ** (k - 1) * braces


def compare_cohorts(
    older: Brass,
    younger: Brass,
    t: Numbers,
    *,
    lag: Numbers = 0.0,
    had: tuple[Numbers, Numbers] = (0, 0),
    elapsed: tuple[Numbers, Numbers] = (0.0, 0.0),
    cap: int | None = None,
    as_published: bool = False,
) -> dict[str, Float[Array, "..."]]:
    """The expected further births of two cohorts, (6) and (7), and the `difference` of the younger from the older.

    The older has `t` years left, and the younger `lag` more. `jaxdemog.estimate` of two fits adds the intervals.
    """
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in (had, elapsed)):
        raise InputError("`had` and `elapsed` must each be a pair: for the older cohort, and for the younger.")
    years = as_numbers(t), as_numbers(t) + as_numbers(lag)
    first, second = (
        expected_births(model, left, had=i, elapsed=time, cap=cap, as_published=as_published)
        for model, left, i, time in zip((older, younger), years, had, elapsed, strict=True)
    )
    return {"older": first, "younger": second, "difference": second - first}


def from_moments(mean: Numbers, variance: Numbers, t: Numbers = 1.0) -> Brass:
    """The model under which the births in `t` years have this mean and variance."""
    mean, variance = amount("mean", mean, positive=True), amount("variance", variance)
    if not is_traced((mean, variance)) and np.any(variance < mean):
        raise InputError(
            f"The variance {variance} is under the mean {mean}, which Brass's model cannot be. The nearest is the "
            "Poisson, with `heterogeneity` 0."
        )
    return Brass(mean / amount("t", t, positive=True), (variance - mean) / mean**2)


class ShiftedGamma(NamedTuple):
    k: Any
    a: Any
    shift: Any


def shifted_gamma(mean: Numbers, variance: Numbers, third: Numbers) -> ShiftedGamma:
    """The shifted gamma distribution of rates that has this mean, variance and third central moment, (14) to (16)."""
    variance, third = amount("variance", variance, positive=True), amount("third", third, positive=True)
    return ShiftedGamma(
        4 * variance**3 / third**2, 2 * variance / third, amount("mean", mean) - 2 * variance**2 / third
    )
