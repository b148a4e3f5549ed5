"""Susceptibility, the wait for a conception, and fetal losses: §3 and §4 of Nour and Wegman (1973).

Each function is about a woman who is susceptible at age `x`, and takes the keywords of the measures.
"""

from typing import Literal, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.arrays import Numbers, as_numbers, is_traced
from .._core.compiling import compiled
from .._core.errors import InputError, SolverError
from .._core.products import dot
from .._solvers.problem import Options
from ..measures._states import ratio
from ._course import Course
from ._model import Conception
from ._parities import by_parity
from ._solve import TOLERANCE, attainable, courses, pair, probability, with_axis, woman_at


def _course(model: Conception, x: Numbers, ages: Numbers, options: Options, by: str | None = None) -> Course:
    if by not in (None, "parity"):
        raise InputError(f"`by` must be 'parity' or None, but is {by!r}.")
    return courses(model, woman_at(model, x, options), ages, options, onward=by is not None)


def _grouped(model: Conception, values: Array, by: str | None) -> Array:
    return values[..., 0] if by is None else by_parity(values, model.parities)


def alive(model: Conception, x: Numbers, ages: Numbers, **options: Unpack[Options]) -> Float[Array, "..."]:
    """Q^(1), the chance of being alive at `ages` (3.1.i)."""
    return probability(_course(model, x, ages, options).alive[..., 0])


def at_risk(model: Conception, x: Numbers, ages: Numbers, **options: Unpack[Options]) -> Float[Array, "..."]:
    """Q^(2), the chance that a living woman has had no terminal event and is not sterile (3.1.ii)."""
    return probability(_course(model, x, ages, options).at_risk[..., 0])


def susceptible(
    model: Conception, x: Numbers, ages: Numbers, *, by: Literal["parity"] | None = None, **options: Unpack[Options]
) -> Float[Array, "..."]:
    """Q^(3), the chance that a woman who is alive and at risk is susceptible and still at her first parity (3.1.iii).

    With `by="parity"` it is Q_j^(3), the chance that she is susceptible and at parity j, along a last axis.
    """
    return probability(_grouped(model, _course(model, x, ages, options, by).susceptible, by))


def unconditional_fecundability(
    model: Conception, x: Numbers, ages: Numbers, *, by: Literal["parity"] | None = None, **options: Unpack[Options]
) -> Float[Array, "..."]:
    """R = ρ Q^(1) Q^(2) Q^(3), the conceptions per year at her first parity, or at each (Lemma 3.2)."""
    return _grouped(model, _course(model, x, ages, options, by).fecundability, by)


def _waiting(course: Course, as_published: bool) -> Array:
    conceived = course.conceived[..., 0]
    return probability(jnp.exp(-conceived) if as_published else 1 - conceived)


def waiting(
    model: Conception, x: Numbers, ages: Numbers, *, as_published: bool = False, **options: Unpack[Options]
) -> Float[Array, "..."]:
    """S = 1 - ∫(1 - θ)R, the chance of no conception by `ages`, other than those that are lost.

    One that is not lost ends the wait even if the woman dies before the birth.
    `as_published` gives the paper's H(x, y, 1) = exp(-∫(1 - θ)R), which is wrong: it never falls under 1/e.
    """
    return _waiting(_course(model, x, ages, options), as_published)


def truncation_factor(
    model: Conception,
    x: Numbers,
    ages: Numbers,
    end: Numbers,
    *,
    as_published: bool = False,
    **options: Unpack[Options],
) -> Float[Array, "..."]:
    """What to multiply `waiting` by for the women who do conceive a live birth by the age `end` (Theorem 4.2)."""
    ages, end = as_numbers(ages), as_numbers(end)
    if not is_traced((ages, end)) and np.any(ages > end):
        raise InputError(f"The ages must be at most `end`, {end}, but they reach {np.max(ages)}.")
    course = courses(model, with_axis(woman_at(model, x, options)), pair(ages, end), options, onward=False)
    now, last = jnp.moveaxis(_waiting(course, as_published), -1, 0)
    return ratio(now - last, now * (1 - last))


def fetal_losses(
    model: Conception,
    x: Numbers,
    y: Numbers,
    *,
    among: Literal["parity", "waiting", "life"] = "parity",
    most: int = 40,
    as_published: bool = False,
    **options: Unpack[Options],
) -> Float[Array, "... losses"]:
    """The chances of 0 to `most` fetal losses by age `y`. A loss counts from its conception.

    Args:
        among: `"parity"` counts the losses before the first conception that is not lost, though she may die pregnant.
            `"waiting"` is the chance of each count and of no such conception yet: the paper's h (3.9), which sums to
            `waiting`. `"life"` counts the losses at all parities.
        as_published: The Poisson form of Theorem 3.3, which is wrong. It is of h, so `among` must be `"waiting"`.
    """
    if among not in ("parity", "waiting", "life"):
        raise InputError(f"`among` must be 'parity', 'waiting' or 'life', but is {among!r}.")
    if not isinstance(most, int) or most < 1:
        raise InputError(f"`most` must be a whole number, 1 or more, but is {most!r}.")
    if as_published:
        if among != "waiting":
            raise InputError("The paper prints only h, the losses of those still waiting. Pass `among='waiting'`.")
        course = _course(model, x, y, options)
        terms = jnp.cumprod(course.lost / np.arange(1, most + 1), axis=-1)
        return jnp.exp(-course.lost - course.conceived) * jnp.insert(terms, 0, 1, axis=-1)

    # The generating function at the roots of unity in the upper half plane, which tell the rest.
    marks = np.exp(2j * np.pi * np.arange((most + 1) // 2 + 1) / (most + 1))
    woman = eqx.tree_at(lambda w: w.mark, with_axis(woman_at(model, x, options)), marks)
    course = courses(model, woman, with_axis(as_numbers(y)), options, onward=among == "life")
    chances, enough = _invert(course, marks, most, among == "waiting", np.asarray(options.get("tolerance", TOLERANCE)))
    if not is_traced(enough) and not np.all(enough):
        raise SolverError(f"More than {most} fetal losses have a chance above the tolerance. Raise `most`.")
    return chances


@compiled
def _invert(
    course: Course, marks: Complex[Array | np.ndarray, " marks"], most: int, waiting: bool, tolerance: Numbers
) -> tuple[Array, Array]:
    """The coefficients of the generating function, and whether those beyond `most` are too small to matter."""
    counts, k = np.arange(most + 1), np.arange(len(marks))[:, None]
    twice = np.where((k == 0) | (2 * k == most + 1), 1, 2)
    inverse = twice * np.exp(-2j * np.pi * k * counts / (most + 1)) / (most + 1)
    lost = course.lost.sum(-1)
    everyone = 1 + (marks - 1) * lost
    # Counts beyond `most` wrap around to low ones, and so are missed from the mean.
    missed = (lost[..., 0].real - dot(dot(everyone, inverse).real, counts)) / (most + 1)
    enough = ~(jax.lax.stop_gradient(missed) > attainable(tolerance, missed.dtype))
    chances = dot(everyone - waiting * course.conceived[..., 0], inverse).real
    return probability(chances) * jnp.where(enough, 1, jnp.nan)[..., None], enough
