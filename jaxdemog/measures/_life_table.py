"""The life table of a force of mortality."""

from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import InputError
from .._solvers.expectation import TOLERANCE, check, run
from .._solvers.markov import along_age
from .._solvers.problem import Answer, Options, Problem, Tally, check_keywords, wind
from .._solvers.stepping import MAX_STEPS, Equation, integrate
from ..forces._component import Numbers, as_numbers, is_traced
from ..forces._force import Force, as_force
from ..models._model import Model
from ._states import ratio

_OLDEST = 150.0


class LifeTable(NamedTuple):
    """The columns of a life table with radix 1. The last row is the open interval."""

    age: Float[Array, " ages"]
    mx: Float[Array, "... ages"]
    qx: Float[Array, "... ages"]
    ax: Float[Array, "... ages"]
    lx: Float[Array, "... ages"]
    dx: Float[Array, "... ages"]
    Lx: Float[Array, "... ages"]
    Tx: Float[Array, "... ages"]
    ex: Float[Array, "... ages"]


def _lifetime(model: Model, problem: Problem, tolerance: Any, max_steps: int) -> Answer:
    """From x to y: the cumulative force H, the years lived, those lived by people who die, and the force at y.

    Solving for H, not for the survivors, keeps the equation mild however large the force grows.
    """
    clockwork = problem.clockwork

    def derivative(age: Array, middle: Array, rates: Array, y: Array) -> Array:
        alive = jnp.exp(-jnp.maximum(y[0], -1))  # a rejected step may overshoot below zero
        return jnp.stack([rates[0], alive, (age - problem.x) * rates[0] * alive])

    y, verdict = integrate(
        Equation(along_age(model, clockwork), derivative, lambda y: 1e-3),
        jnp.zeros(3),
        problem.x,
        problem.y,
        clockwork.landmarks(model),
        tolerance=tolerance / 10,
        max_steps=max_steps,
        magnitude=clockwork.magnitude(),
    )
    return Answer(jnp.append(y, model._rates(clockwork.at(problem.y)))[None], verdict)


def _intervals(mortality: Force, x: Any, y: Any, origin: Any, options: Options) -> tuple[Array, ...]:
    check_keywords(options, Options)
    model = Model({("alive", "dead"): as_force(mortality, "`mortality`")})
    problem = Problem(np.eye(2)[:1], x, None, y, wind(model, origin, 0, options), Tally())
    tolerance = np.asarray(options.get("tolerance", TOLERANCE[0]))
    answer = run(_lifetime, model, problem, tolerance, options.get("max_steps", MAX_STEPS))
    check(answer.verdict)
    return tuple(jnp.moveaxis(answer.value[..., 0, :], -1, 0))


def _last_age(mortality: Force, x: Any, last_age: Numbers | None) -> Any:
    if isinstance(mortality, Model):
        raise InputError("`mortality` must be a force. For the years lived in a model, use `time_spent`.")
    ends = as_force(mortality, "`mortality`")._last_age
    last_age = as_numbers((ends if is_traced(ends) else min(ends, _OLDEST)) if last_age is None else last_age)
    return x + (last_age - x) * (last_age > x)


def _beyond(cumulative: Array, force: Array) -> Array:
    """The years lived after the last age, from which the force stays level."""
    survivors = jnp.exp(-cumulative)
    endless = (force == 0) & (survivors > 1e-12)
    if not is_traced(endless) and endless.all():
        raise InputError(
            "The force of mortality is zero at the last age, so some people never die. Pool the oldest ages into one "
            "band, or pass a `last_age` at which the force is positive."
        )
    return jnp.where(endless, jnp.inf, survivors / jnp.where(force == 0, 1, force))


def life_expectancy(
    mortality: Force, x: Numbers = 0.0, *, last_age: Numbers | None = None, **options: Unpack[Options]
) -> Float[Array, "..."]:
    """The expected years of life left at age `x`.

    From `last_age` on the force stays level. By default that is 150, or where a `Piecewise` or `Spline` force ends.
    """
    x = as_numbers(x)
    cumulative, lived, _, force = _intervals(mortality, x, _last_age(mortality, x, last_age), x, options)
    return lived + _beyond(cumulative, force)


def life_table(
    mortality: Force, ages: Numbers, *, last_age: Numbers | None = None, **options: Unpack[Options]
) -> LifeTable:
    """The life table for intervals that begin at `ages`, the last open. For `last_age` see `life_expectancy`."""
    ages = as_numbers(ages)
    if ages.ndim != 1 or not ages.size or not (is_traced(ages) or np.all(np.diff(ages) > 0)):
        raise InputError(f"`ages` must be a list of increasing ages, but is {ages}.")
    ends = jnp.append(ages[1:], _last_age(mortality, ages[-1], last_age))
    cumulative, lived, dying, force = _intervals(mortality, ages, ends, ages[0], options)

    last = lived[..., -1] + _beyond(cumulative[..., -1], force[..., -1])
    lived, dying = lived.at[..., -1].set(last), dying.at[..., -1].set(last)
    qx = (-jnp.expm1(-cumulative)).at[..., -1].set(1)
    lx = jnp.exp(-jnp.cumsum(jnp.roll(cumulative.at[..., -1].set(0), 1, -1), -1))
    to_come = jnp.cumsum((lx * lived)[..., ::-1], -1)[..., ::-1]
    ax = jnp.where(qx == 0, (ends - ages) / 2, ratio(dying, qx))
    return LifeTable(jnp.asarray(ages), qx / lived, qx, ax, lx, lx * qx, lx * lived, to_come, ratio(to_come, lx))
