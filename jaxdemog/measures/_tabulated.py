"""The period life table of rates by age group, with the errors of its life expectancies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.products import dot
from ..forces._force import Force
from ..forces._quadrature import Rule

ByAge = Float[Array, " ages"]

_AGEING, _AGEING_BEGINS, _AGEING_IN_FULL = 0.09, 10.0, 40.0  # the usual slope of the log rate, and two ages


class Rates(NamedTuple):
    """One population's death rates. Their errors are their own, or come from some parameters, or both."""

    values: ByAge
    variances: ByAge  # of those that are observed
    slopes: Float[Array, "free ages"]  # of those that a law gives, in its parameters
    overlaps: Float[Array, "free ages"]  # the law's slopes at observed rates to which it was also fitted
    covariance: Float[Array, "free free"]


class Columns(NamedTuple):
    mx: ByAge
    qx: ByAge
    ax: ByAge
    lx: ByAge
    dx: ByAge
    Lx: ByAge
    Tx: ByAge
    ex: ByAge
    ex_se: ByAge


def _truncated_mean(z: Array) -> Array:
    """The mean of an exponential of rate z that is cut off at 1."""
    small = abs(z) < 0.3
    safe = jnp.where(small, 1, jnp.minimum(z, 50))
    series = 1 / 2 - z / 12 * (1 - z**2 / 60 * (1 - z**2 / 42 * (1 - z**2 / 40)))
    return jnp.where(small, series, 1 / jnp.where(small, 1, z) - 1 / jnp.expm1(safe))


def _a0(m0: Array, male: Array) -> Array:
    """Andreev and Kingkade (2015)."""
    girls = jnp.where(m0 < 0.01724, 0.14903 - 2.05527 * m0, jnp.where(m0 < 0.06891, 0.04667 + 3.88089 * m0, 0.31411))
    boys = jnp.where(m0 < 0.02300, 0.14929 - 1.99545 * m0, jnp.where(m0 < 0.08307, 0.02832 + 3.26021 * m0, 0.29915))
    return girls + male * (boys - girls)


def _a1(m0: Array, male: Array) -> Array:
    """Coale and Demeny's, for ages 1 to 4 (Preston, Heuveline and Guillot 2001, table 3.3)."""
    m0 = jnp.minimum(jnp.nan_to_num(m0), 0.107)
    girls, boys = 1.522 - 1.518 * m0, 1.651 - 2.816 * m0
    return girls + male * (boys - girls)


def years_before_death(m: ByAge, edges: Float[Array, " ages+1"], male: Array, halves: bool) -> ByAge:
    """ax in closed groups. `male` is 1 for men, 0 for women, and 1/2 for both. With `halves` it is 1/2 after infancy.

    Otherwise the force rises within a group at the usual slope. That gives Greville's (1943) ax to first order, but
    never a qx above 1.
    """
    age, width = edges[:-1], jnp.diff(edges)
    if halves:
        a = width / 2
    else:
        slope = _AGEING * jnp.clip((age + width / 2 - _AGEING_BEGINS) / (_AGEING_IN_FULL - _AGEING_BEGINS), 0, 1)
        delay = width * (_truncated_mean(-slope * width) - 1 / 2)
        a = delay / (1 + m * delay) + width * _truncated_mean(width * m * (1 + m * delay))
        infant = jax.lax.stop_gradient(m[0]) * (age[0] == 0)
        a = jnp.where((age == 1) & (width == 4), _a1(infant, male), a)
        # In a first group such as 0-4 most deaths are still those of infants.
        a = jnp.where((age == 0) & (width > 1) & (width <= 15), width * jnp.minimum(0.12 + 0.4 * width * m, 0.24), a)
    a = jnp.where((age == 0) & (width == 1), _a0(m, male), a)
    return jnp.where(a * m > 1, 1 / jnp.where(m > 0, m, 1), a)  # all then die


def group_rates(force: Force, edges: Float[Array, " ages+1"]) -> ByAge:
    """The force's average in each group, over those who are still alive."""
    shares, weights = (jnp.asarray(own, edges.dtype)[:, None] for own in Rule(3).points())
    offsets = shares * jnp.diff(edges)
    forces = jnp.broadcast_to(force._rate({"age": edges[:-1] + offsets}), offsets.shape)
    lived = weights * jnp.exp(-(offsets - offsets[0]) * (forces[0] + forces) / 2)
    return jnp.sum(lived * forces, axis=0) / lived.sum(0)


def from_the_end(terms: Float[Array, "... ages"], factors: Float[Array, "... ages"]) -> Float[Array, "... ages"]:
    """Each term, plus its factor times the next result. A factor of 0 hides even a NaN.

    With the years lived in each group and the chance of outliving it, this is e(x). Unlike Tx / lx, it holds where lx
    underflows.
    """

    def step_back(later: Array, group: tuple[Array, Array]) -> tuple[Array, Array]:
        term, factor = group
        result = term + factor * jnp.where(factor == 0, 0, later)
        return result, result

    groups = jnp.moveaxis(terms, -1, 0), jnp.moveaxis(factors, -1, 0)
    return jnp.moveaxis(jax.lax.scan(step_back, jnp.zeros_like(terms[..., 0]), groups, reverse=True)[1], 0, -1)


def within_groups(
    m: ByAge, edges: Float[Array, " ages+1"], male: Array, is_open: Bool[Array, " ages"], halves: bool
) -> tuple[ByAge, ByAge, ByAge]:
    """ax, qx, and the years lived in each group by one who enters it."""
    width, a = jnp.diff(edges), years_before_death(m, edges, male, halves)
    q = jnp.minimum(width * m / (1 + (width - a) * m), 1)
    return a, jnp.where(is_open, 1, q), jnp.where(is_open, 1 / jnp.where(is_open, m, 1), width - (width - a) * q)


def rates_of_chances(q: ByAge, edges: Float[Array, " ages+1"], male: Array, halves: bool) -> ByAge:
    """Those under which closed groups have these chances of dying, by Newton's method."""
    width = jnp.diff(edges)

    def miss(m: ByAge) -> ByAge:
        return m - q / (width - (width - years_before_death(m, edges, male, halves)) * q)

    def nearer(_: object, m: ByAge) -> ByAge:
        value, slope = jax.jvp(miss, (m,), (jnp.ones_like(m),))
        return jnp.clip(m - value / slope, m / 2, 2 * m)

    return jax.lax.fori_loop(0, 10, nearer, q / (width * (1 - q / 2)))


def variance_from_parameters(
    gradient: Float[Array, "free measures"], overlap: Float[Array, "free measures"], covariance: Array
) -> Float[Array, " measures"]:
    """Given the effects of the `slopes` and of the `overlaps` of some `Rates`."""
    return jnp.sum(gradient * dot(covariance, gradient + 2 * overlap), axis=0)


def period_table(
    rates: Rates,
    edges: Float[Array, " ages+1"],
    male: Float[Array, ""],
    is_open: Bool[Array, " ages"],
    first: Int[Array, ""],
    ends: Bool[Array, " ages"],
    halves: bool,
) -> Columns:
    """With radix 1 in the group `first`. The row at which the table `ends` stands for all older ones too.

    In a group that `is_open` the force is level for ever. The variance is Chiang's (1984), for Poisson deaths, with
    the open group's and the law's added.
    """
    group = jnp.arange(len(edges) - 1)
    m = rates.values
    (a, q, lived), (_, q_slope, lived_slope) = jax.jvp(
        lambda m: within_groups(m, edges, male, is_open, halves), (m,), (jnp.ones_like(m),)
    )
    e = from_the_end(lived, 1 - q)

    effect = lived_slope - jnp.where(is_open, 0, q_slope * jnp.roll(e, -1))  # of each rate on its own age's e
    of_observed = from_the_end(effect**2 * rates.variances, (1 - q) ** 2)
    gradient, overlap = jnp.split(from_the_end(effect * jnp.vstack([rates.slopes, rates.overlaps]), 1 - q), 2)
    of_law = variance_from_parameters(gradient, overlap, rates.covariance)

    survivors = jnp.cumprod(jnp.where(group <= first, 1, jnp.roll(1 - q, 1)))
    survivors = jnp.where(group < first, jnp.nan, survivors)
    m, q, a, lived = jnp.where(ends, 1 / e, m), jnp.where(ends, 1, q), jnp.where(ends, e, a), jnp.where(ends, e, lived)
    se = jnp.sqrt(of_observed + of_law)
    return Columns(m, q, a, survivors, survivors * q, survivors * lived, survivors * e, e, se)
