"""Parity by age in marriage cohorts: §5 and §6 of Nour and Wegman (1973)."""

import functools
import math
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Numbers, as_numbers, is_traced
from .._core.compiling import compiled
from .._core.components import batch_shape
from .._core.errors import InputError
from .._solvers.problem import Options
from ..forces._force import Force
from ..measures._states import ratio
from ._course import Course
from ._model import Conception, require_conception
from ._parities import at_least, exactly, falling, ledger
from ._solve import courses, either, pair, probability, with_axis, woman_at

MONTH = 1 / 12


class Transitions(NamedTuple):
    """What becomes of a living woman in a short time, by her parity at its start. The three sum to 1."""

    stay: Float[Array, "... parities"]
    advance: Float[Array, "... parities"]
    die: Float[Array, "... parities"]


class Moments(NamedTuple):
    """Of the numbers of living women at each parity, among those who have married, whatever came of the marriage."""

    mean: Float[Array, "... ages parities"]
    covariance: Float[Array, "... ages parities parities"]


def parity_transitions(
    model: Conception, x: Numbers, ages: Numbers, width: float = MONTH, **options: Unpack[Options]
) -> Transitions:
    """p_jj, p_j,j+1 and q from `ages` to `ages + width`, in a cohort that was susceptible at `x` (Theorem 3.5).

    They are NaN for a parity that nobody has. `width` must be too short for two births.
    """
    model = require_conception(model)
    least = (functools.reduce(jnp.minimum, model._listed(name)) for name in ("gestation", "postpartum"))
    short = (width > 0) & (width <= jnp.min(sum(least)))
    if not is_traced(short) and not short:
        raise InputError(
            f"`width` must be above 0 and at most the shortest time between two births, but is {width}. For longer "
            "spans use `jaxdemog.transition_probabilities`."
        )
    woman = with_axis(woman_at(model, x, options))
    course = courses(model, woman, pair(ages, as_numbers(ages) + width), options, onward=True)
    return _transitions(course, woman.parity, model.parities, short)


@compiled
def _transitions(course: Course, parity: Array, top: int, valid: Array) -> Transitions:
    reached = falling(at_least(1 + 0 * course.alive, course.gross_births, parity, top))
    before, after = reached[..., 0, :], reached[..., 1, :]
    left = jnp.concatenate([(after - before)[..., 1:], 0 * before[..., :1]], axis=-1)
    birth = probability(ratio(left, exactly(before))) * jnp.where(valid, 1, jnp.nan)
    survive = probability(ratio(course.alive[..., 1, :], course.alive[..., 0, :]))
    return Transitions(survive * (1 - birth), survive * birth, 1 - survive + 0 * birth)


def age_at_birth(
    model: Conception, x: Numbers, edges: Numbers, *, truncated: bool = False, **options: Unpack[Options]
) -> Float[Array, "... bands orders"]:
    """The chance that the birth of each order, from 1, falls between two `edges` of age (Corollary 5.5).

    If `truncated`, it is among the women who have that birth by the last edge (§4).
    """
    edges = as_numbers(edges)
    if edges.ndim != 1 or edges.size < 2 or not (is_traced(edges) or np.all(np.diff(edges) > 0)):
        raise InputError(f"`edges` must be two or more increasing ages, not {edges}.")
    births: Any = courses(model, with_axis(woman_at(model, x, options)), edges, options, onward=True).births
    births = births[..., : model.parities]
    chances = jnp.diff(births, axis=-2)
    return probability(ratio(chances, births[..., -1:, :]) if truncated else chances)


def cohort(
    model: Conception,
    married: Numbers | Force,
    ages: Numbers,
    women: Numbers = 1.0,
    *,
    year: Numbers | None = None,
    **options: Unpack[Options],
) -> Moments:
    """The means and covariances of the age-parity distribution of a marriage cohort (Theorems 5.3, 5.6 and 6.2).

    Args:
        married: One age at marriage; or a list of them; or a force of nuptiality, by which women who are single at the
            first of `ages` marry at random, each in the middle of a month.
        ages: A list of ages, such as every month.
        women: How many marry at each age in `married`, or how many are single to begin with.
        year: The date of marriage, for forces that read `year`. The axes of several dates follow the model's batch.
    """
    ages, women = as_numbers(ages), as_numbers(women)
    if ages.ndim != 1 or not ages.size:
        raise InputError(f"`ages` must be a list of ages, but is {ages}.")
    if not is_traced(women) and not np.all(np.isfinite(women) & (women >= 0)):
        raise InputError(f"`women` must be finite and at least 0, but is {women}.")
    at_random = isinstance(married, Force)
    x, shares = _months(married, ages) if at_random else _listed(as_numbers(married), ages)
    if women.shape not in ([()] if at_random else [(), x.shape]):
        raise InputError(f"`women` must be one number, or one for each age in `married`, but has shape {women.shape}.")
    if year is not None:
        if "cohort" in options or "period" in options:
            raise InputError("Give `year`, the date of marriage, or else `cohort` or `period`.")
        options["cohort"] = as_numbers(year)[..., None, None] - x[:, None]
    woman = woman_at(model, x[:, None], options)
    course = courses(model, woman, either(ages < x[:, None], x[:, None], ages), options, onward=True)
    return _moments(course, woman.parity, model.parities, shares, women, at_random)


def _listed(married: Numbers, ages: Numbers) -> tuple[Numbers, Numbers]:
    """The ages at marriage, and whether each has come by each of `ages`."""
    if married.ndim > 1 or not married.size:
        raise InputError(f"`married` must be an age, a list of ages or a force, but is {married}.")
    return married.reshape(-1), 1.0 * (married.reshape(-1, 1) <= ages)


def _months(nuptiality: Force, ages: Numbers) -> tuple[Numbers, Numbers]:
    """The middle of each month, and the chance of having married in that month by each of `ages`."""
    if is_traced(ages) or batch_shape(nuptiality) or set(nuptiality.clocks) - {"age"}:
        raise InputError("A force of nuptiality must be one population's and read age alone, and `ages` must be known.")
    edges = ages.min() + MONTH * np.arange(max(math.ceil(np.ptp(ages) / MONTH - 1e-9), 1) + 1)
    single = jnp.exp(-nuptiality.integral(edges[0], np.concatenate([edges, ages])))
    start, end, now = single[: len(edges) - 1, None], single[1 : len(edges), None], single[len(edges) :]
    married = start - jnp.where(ages >= edges[1:, None], end, now)
    return edges[:-1] + MONTH / 2, jnp.where(ages > edges[:-1, None], married, 0)


@compiled
def _moments(course: Course, parity: Array, top: int, shares: Array, women: Array, at_random: bool) -> Moments:
    """Women are independent, so those who have the same chances p are multinomial, with covariance diag(p) - p p'."""
    chances = shares[..., None] * ledger(course, 0.0, 0.0, parity, top).living
    if at_random:
        chances = chances.sum(-3, keepdims=True)
    counts = women.reshape(-1, 1, 1) * chances
    mean = counts.sum(-3)
    pairs = jnp.einsum("...xaj,...xak->...ajk", counts, chances, precision="highest")
    return Moments(mean, mean[..., None] * np.eye(top + 1) - pairs)
