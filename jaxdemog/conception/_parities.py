"""The conception model as a process among parities, so that Hoem's measures apply to it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._core.arrays import Numbers
from .._core.compiling import compiled
from .._core.products import dot
from .._solvers.expectation import solve
from .._solvers.problem import Answer, Options, Tally
from ._course import Course
from ._model import Conception
from ._solve import attainable, attempt, either, pair, probability, with_axis, woman_at

ByParity = Float[Array, "... parities"]


class Ledger(NamedTuple):
    """By parity: the chances at an age, and what has accrued up to it."""

    living: ByParity
    dead: ByParity
    years: ByParity
    births: ByParity
    birth_ages: ByParity
    death_ages: ByParity
    bearing: ByParity  # the births per year
    dying: ByParity


def falling(chances: ByParity) -> ByParity:
    """The chances of reaching each parity, less any error by which they fail to fall from 1 toward 0."""
    settled = jax.lax.cummin(jax.lax.stop_gradient(probability(chances)), axis=chances.ndim - 1)
    return settled + (chances - jax.lax.stop_gradient(chances))


def exactly(at_least: ByParity) -> ByParity:
    return -jnp.diff(at_least, append=0)


def by_parity(values: Numbers, top: int) -> ByParity:
    """`values` with those of parities above `top` added to its own."""
    return jnp.concatenate([values[..., :top], values[..., top:].sum(-1, keepdims=True)], axis=-1)


def at_least(everyone: Numbers, after_birth: Numbers, parity: Int[ArrayLike, "..."], top: int) -> ByParity:
    """What belongs to each parity or a higher one, from what follows the birth at each parity, given the first."""
    following = jnp.concatenate([after_birth[..., :1], after_birth[..., :top]], axis=-1)
    return jnp.where(np.arange(top + 1) <= jnp.expand_dims(parity, -1), everyone, following)


def ledger(course: Course, x: Numbers, ages: Numbers, parity: Int[ArrayLike, "..."], top: int) -> Ledger:
    x, ages = jnp.expand_dims(x, -1), jnp.expand_dims(ages, -1)
    one = 1 + 0 * course.alive  # NaN where the solver failed
    living = probability(course.alive) * falling(at_least(one, course.gross_births, parity, top))
    dead = falling(at_least(one, course.births, parity, top) - living)
    years = at_least(course.lived, course.lived_after, parity, top)
    # Those who died came in at some age and lived some years, but are not among the living.
    death_ages = at_least(x, course.ages, parity, top) + years - ages * living
    return Ledger(
        living=exactly(living),
        dead=exactly(dead),
        years=exactly(years),
        births=by_parity(course.births, top),
        birth_ages=by_parity(course.ages, top),
        death_ages=exactly(death_ages),
        bearing=by_parity(course.bearing, top),
        dying=exactly(living) * jnp.asarray(course.mortality),
    )


@solve.register
def _(
    model: Conception, x: Numbers, since: Numbers, y: Numbers, tally: Tally, starts: Sequence[int], options: Options
) -> Answer:
    living = [state for state in starts if state <= model.parities] or [0]
    woman = with_axis(with_axis(woman_at(model, x, options)))
    woman = eqx.tree_at(lambda w: w.parity, woman, np.array(living)[:, None])
    first = y if since is None else either(since < x, x, either(since > y, y, since))
    ages = y[..., None, None] if since is None else pair(first, y)[..., None, :]
    course, verdict = attempt(model, woman, ages, options, onward=True)
    return _answer(course, verdict, woman.x, ages, woman.parity, tally, tuple(starts), model.parities)


@compiled
def _answer(
    course: Course,
    verdict: Array,
    x: Array,
    ages: Array,
    parity: Array,
    tally: Tally,
    starts: tuple[int, ...],
    top: int,
) -> Answer:
    by_age = ledger(course, x, ages, parity, top)
    last = Ledger(*(v[..., -1, :] for v in by_age))
    gain = last if by_age.living.shape[-2] == 1 else Ledger(*(v[..., 1, :] - v[..., 0, :] for v in by_age))
    parts = [
        (tally.final, last.living, last.dead),
        (tally.time, gain.years, 0 * gain.years),
        (tally.moves, gain.births, gain.dead),
        (tally.ages, gain.birth_ages, gain.death_ages),
        (tally.flows, last.bearing, last.dying),
    ]
    value: Any = sum(
        dot(jnp.concatenate(halves, axis=-1)[..., : np.shape(weights)[1]], jnp.transpose(weights))
        for weights, *halves in parts
        if weights is not None
    )
    # The dead stay as they are.
    rows = iter(range(len(starts)))
    still = jnp.zeros((2 * top + 2, tally.rows)) if tally.final is None else jnp.transpose(tally.final)
    values = [value[..., next(rows), :] if state <= top else 0 * value[..., 0, :] + still[state] for state in starts]
    value = jnp.stack(values, axis=-2)
    # The chance of a parity is a difference of two larger chances, so rounding blurs it however small it is.
    return Answer(value, verdict.max((-2, -1)), jnp.full_like(value, attainable(0.0, value.dtype)))
