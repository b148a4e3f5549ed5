"""Brass's model: each woman's births are a Poisson process, whose rate is gamma across women.

Equation numbers are those of "On a Palm probabilistic approach for the comparison of cohort fertility".
"""

from typing import ClassVar, NamedTuple, Self, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gamma, gammaln
from jaxtyping import Array, Float, Int

from .._core.arrays import Numbers, Scalar, as_numbers, is_traced
from .._core.compiling import compiled
from .._core.components import Component, Edges, mixing_parameter, over_batch, parameter
from .._core.errors import InputError
from ..models._mixture import log_moment, log_rising
from ._arguments import amount, require, size
from ._shift import MOST_BIRTHS, Childless


class Brass(Component):
    """Births per year are gamma across women, with mean `rate` = k/a and `heterogeneity` = 1/k.

    `heterogeneity` is the variance over the squared mean. At 0 women are alike, and births are Poisson.
    """

    rate: Scalar = parameter(0.0)
    heterogeneity: Scalar = mixing_parameter()

    formula: ClassVar[str] = "births in t years are negative binomial, with mean rate t and shape 1 / heterogeneity"
    _level: ClassVar[tuple[str, ...]] = ("rate",)

    @overload
    @classmethod
    def of(cls, k: Numbers, a: Numbers, shift: None = None) -> Self: ...

    @overload
    @classmethod
    def of(cls, k: Numbers, a: Numbers, shift: Numbers) -> "ShiftedBrass": ...

    @classmethod
    def of(cls, k: Numbers, a: Numbers, shift: Numbers | None = None) -> "Brass":
        """The model whose gamma distribution has shape `k` and rate `a`, as the paper writes it.

        With a `shift`, as in `Brass.of(*shifted_gamma(...))`, each woman's rate is shift + gamma(k, a). The model then
        has `shift` as a third parameter, and its `rate` and `heterogeneity` are those of the gamma part.
        """
        k, a = amount("k", k, positive=True), amount("a", a, positive=True)
        if shift is None:
            return cls(k / a, 1 / k)
        return ShiftedBrass(k / a, 1 / k, as_numbers(shift))

    @classmethod
    def _blank(cls, edges: Edges) -> Self:
        return cls(1.0, 1.0)

    @property
    def k(self) -> Numbers:
        """The shape of the gamma distribution, which is infinite if women are alike."""
        with np.errstate(divide="ignore"):
            return 1 / self.heterogeneity

    @property
    def a(self) -> Numbers:
        """Its rate, in years."""
        return self.k / self.rate

    def _given(self, births: Array, elapsed: Array) -> tuple[Array, Array]:
        """The rate and heterogeneity of those who had `births` in the time `elapsed`: shape k + i and rate a + T."""
        gained = 1 + self.heterogeneity * births
        return self.rate * gained / (1 + self.heterogeneity * self.rate * elapsed), self.heterogeneity / gained

    def _mean_rate(self, had: Array, elapsed: Array) -> Float[Array, "..."]:
        """The mean rate of those who `had` so many births in the time `elapsed`."""
        return self._given(had, elapsed)[0]

    def _chances(self, t: Array, had: Array, elapsed: Array, most: int) -> Float[Array, "... counts"]:
        """Their chances of each count under `most` in a further time `t`."""
        rate, heterogeneity = self._given(had, elapsed)
        mean, rising = (rate * t)[..., None], log_rising(heterogeneity, most - 1)
        logs = log_chance(np.arange(most), jnp.where(mean > 0, mean, 1), heterogeneity[..., None], rising)
        return jnp.where(mean > 0, jnp.exp(logs), _in_no_time(mean, most))

    def _log_chances(self, births: Int[Array, " women"], t: Float[Array, " women"], most: int) -> Array:
        """The log of each woman's chance of her `births`, of which none has more than `most`, in her time `t`."""
        spread = self.heterogeneity
        return log_chance(births, self.rate * t, spread, log_rising(spread, most)[births])


class ShiftedBrass(Brass):
    """What `Brass.of` makes of a shift: births per year are `shift` plus a gamma variable, whose mean is `rate`.

    It is a class of its own so that a `Brass` keeps its fields, which saved fits name.
    """

    shift: Scalar = parameter(0.0, closed=True)

    formula: ClassVar[str] = f"{Brass.formula}, plus Poisson with mean shift t"

    def __check_init__(self) -> None:
        if not is_traced(self.shift) and np.any(np.asarray(self.shift) < 0):
            raise InputError(
                f"`shift` must be at least 0, but is {self.shift}: some women would have a negative rate of births. "
                "`shifted_gamma` gives such a shift if `third` is under 2 variance² / mean, which is less skew than a "
                "gamma has. To keep the mean and variance alone, use `Brass.of(mean**2 / variance, mean / variance)`."
            )

    @classmethod
    def _blank(cls, edges: Edges) -> Self:
        return cls(1.0, 1.0, 1.0)

    def _childless(self, t: Array) -> Childless:
        rate, heterogeneity = self._given(jnp.zeros_like(t), t)
        # A traced shift has escaped the check.
        one_or_nan = jnp.where(self.shift < 0, jnp.nan, 1)
        return Childless(rate * one_or_nan, heterogeneity, jnp.asarray(self.shift))

    def _log_none(self, t: Array, elapsed: Array) -> Array:
        """The log of the chance that those with no birth in the time `elapsed` have none in a further time `t`."""
        women = self._childless(elapsed)
        return log_chance(0, women.rate * t, women.heterogeneity, jnp.zeros_like(t)) - women.shift * t

    def _mean_rate(self, had: Array, elapsed: Array) -> Float[Array, "..."]:
        return _shifted_mean_rate(self, had, elapsed)

    def _chances(self, t: Array, had: Array, elapsed: Array, most: int) -> Float[Array, "... counts"]:
        """The chance of r further births is t^r M_{had + r}(elapsed + t) / (r! M_had(elapsed))."""

        def one(t: Array, had: Array, elapsed: Array) -> Array:
            steps, one_or_nan = _as_steps(had)
            excess, before = self._childless(elapsed).after(steps)
            after = self._childless(elapsed + t).log_moments(steps, most)
            counts = np.arange(most)
            powers = counts * jnp.log(jnp.where(t > 0, t, 1)) - gammaln(counts + 1.0)
            logs = after - before + powers + self._log_none(t, elapsed)
            chances = jnp.exp(jnp.where(t > 0, logs, 0))
            return one_or_nan * jnp.where(t > 0, chances, _in_no_time((self.shift + excess) * t, most))

        return jnp.vectorize(one, signature="(),(),()->(counts)")(t, had, elapsed)

    def _log_chances(self, births: Int[Array, " women"], t: Float[Array, " women"], most: int) -> Array:
        """The chance of n births is t^n M_n(t) / n!."""

        def one(births: Array, t: Array) -> Array:
            _, moment = self._childless(t).after(births)
            power = births * jnp.log(jnp.where(births > 0, t, 1)) - gammaln(births + 1.0)
            return moment + power + self._log_none(t, jnp.zeros_like(t))

        return jax.vmap(one)(births, t)


@compiled
def _shifted_mean_rate(model: ShiftedBrass, had: Array, elapsed: Array) -> Float[Array, "..."]:
    def one(had: Array, elapsed: Array) -> Array:
        steps, one_or_nan = _as_steps(had)
        excess, _ = model._childless(elapsed).after(steps)
        return one_or_nan * (model.shift + excess)

    return jnp.vectorize(one)(had, elapsed)


def _as_steps(had: Float[Array, ""]) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """`had` as an integer, and a factor that is NaN if a traced value is one that `_past_births` would refuse."""
    allowed = (had >= 0) & (had <= MOST_BIRTHS) & (had % 1 == 0)
    return jnp.where(allowed, had, 0).astype(int), jnp.where(allowed, 1, jnp.nan)


def _past_births(model: Brass, given: Numbers) -> Numbers:
    had = amount("had", given)
    if isinstance(model, ShiftedBrass) and not is_traced(had) and np.any((had % 1 != 0) | (had > MOST_BIRTHS)):
        raise InputError(
            f"With a shift, `had` must be a whole number of at most {MOST_BIRTHS}, but is {given}. For a group of "
            "women, pass each one's births and average the results."
        )
    return had


def _in_no_time(mean: Array, most: int) -> Float[Array, "... counts"]:
    """The chances to first order in the `mean`, which gives them their slopes where it is 0."""
    counts = np.arange(most)
    return jnp.asarray((counts == 0) * (1 - mean) + (counts == 1) * mean)


def log_chance(count: Int[Array | np.ndarray, "..."] | int, mean: Array, heterogeneity: Scalar, rising: Array) -> Array:
    """The negative binomial, in a form that tends smoothly to the Poisson. `rising` is log Γ(k + n) / (Γ(k) k^n)."""
    power = count * jnp.log(jnp.where(count > 0, mean, 1)) - gammaln(count + 1.0)
    return log_moment(count, mean, heterogeneity, rising) + power


@compiled
def _distribution(model: Brass, t: Array, had: Array, elapsed: Array, most: int) -> Float[Array, "... counts"]:
    def one(model: Brass) -> Array:
        chances = model._chances(t, had, elapsed, most)
        rest = 1 - chances.sum(-1, keepdims=True)
        return jnp.concatenate([chances, jnp.where(rest < 0, 0, rest)], axis=-1)

    return over_batch(one, model)


def births(
    model: Brass, t: Numbers, *, had: Numbers = 0, elapsed: Numbers = 0.0, cap: int = 30
) -> Float[Array, "... counts"]:
    """The chances of 0 to `cap` births in the next `t` years. The last is that of `cap` or more.

    They are for women who have `had` so many births in the time `elapsed`. With neither they are Brass's φ_r(t).
    If the model has a shift, `had` must be whole.
    """
    require(model, Brass)
    t, had, elapsed = amount("t", t), _past_births(model, had), amount("elapsed", elapsed)
    return _distribution(model, t, had, elapsed, size("cap", cap))


def palm(model: Brass, t: Numbers, *, cap: int = 30) -> Float[Array, "... counts"]:
    """V_r(t), the chances of 0 to `cap` births in the `t` years after a birth.

    Without a shift they are negative binomial with shape k + 1.
    """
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
    """The mean of `births`: without a shift (k + had) t / (a + elapsed), or less if women stop at `cap` further births.

    `as_published` gives the paper's formula (6), which is wrong. It needs `cap`, and has no place for `had` or a shift.
    """
    require(model, Brass)
    t, had, elapsed = amount("t", t), _past_births(model, had), amount("elapsed", elapsed)
    if as_published:
        if isinstance(model, ShiftedBrass) and (is_traced(model.shift) or np.any(model.shift)):
            raise InputError(
                "Formula (6) has no place for a shift. The paper drops it: to do the same, pass "
                "`Brass.of(model.k, model.a)`. To keep it, leave out `as_published`."
            )
        if cap is None or (not is_traced((had, elapsed)) and (np.any(had) or np.any(elapsed))):
            raise InputError("Formula (6) needs `cap`, and has no place for `had` or `elapsed`.")
        return over_batch(lambda one: _formula_6(one.k, one.a, t, size("cap", cap)), model)
    if cap is None:
        return jnp.asarray(over_batch(lambda one: one._mean_rate(had, elapsed) * t, model))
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
    k: Numbers
    a: Numbers
    shift: Numbers


def shifted_gamma(mean: Numbers, variance: Numbers, third: Numbers) -> ShiftedGamma:
    """The shifted gamma distribution of rates that has this mean, variance and third central moment, (14) to (16).

    `Brass.of(*shifted_gamma(...))` is its model, unless the shift is negative.
    """
    variance, third = amount("variance", variance, positive=True), amount("third", third, positive=True)
    mean = amount("mean", mean)
    shift = _without_rounding(mean - 2 * variance**2 / third, mean)
    return ShiftedGamma(4 * variance**3 / third**2, 2 * variance / third, shift)


def _without_rounding(shift: Numbers, mean: Numbers) -> Numbers:
    """0 for a shift that is negative by rounding alone, as that from the moments of a plain gamma may be."""
    noise = 16 * np.finfo(shift.dtype).eps * mean  # the moments and the shift take about ten roundings between them
    rounded = (shift < 0) & (shift >= -noise)
    error = jax.lax.stop_gradient(shift) if is_traced(shift) else shift
    return shift - rounded * error
