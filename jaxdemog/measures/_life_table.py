"""The life table of a force of mortality."""

from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Numbers, as_numbers, is_traced
from .._core.derivatives import undifferentiated
from .._core.errors import InputError, remark
from .._core.labels import labelled, labelled_by, readings
from .._solvers.expectation import TOLERANCE, check, checked_ages, run
from .._solvers.markov.equations import along_age, integrate
from .._solvers.markov.runge_kutta import MAX_STEPS, Equation, Path
from .._solvers.people import for_everyone, with_paths
from .._solvers.problem import Answer, Options, Problem, Tally, check_keywords, remark_on_tables, start_clocks
from ..forces._endings import continued
from ..forces._force import Force, as_force
from ..models._model import Model, Process, with_names
from ._labels import keywords_that_vary, labelling
from ._states import chance_of_living, ratio
from ._tabulated import from_the_end

_OLDEST = 150.0
_FAR_AGE = 1e6  # where the force tells whether everyone dies in the end
_FEW_SURVIVORS = 1e-12
_NOTICEABLE = 1e-3  # a share of an expectation, or of a force
_JUST_BEFORE = 1e-3  # years before the end of a table, where it still has its last rate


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


def _lifetime(model: Model, problem: Problem, tolerance: Numbers, max_steps: int) -> Answer:
    """From x to y: the cumulative force H, the years lived, those lived by people who die, and the force at y.

    Last comes the force at a far age.

    Solving for H, not for the survivors, keeps the equation mild however large the force grows.
    """
    model, clockwork = model._continued(), problem.clockwork
    knots, ranks = problem.lay_knots(model)

    def derivative(age: Array, segment: Array, rates: Array, y: Array) -> Array:
        # The years since x are part of the state, for as a difference of two ages they would have few digits.
        cumulative, _, _, years = y
        alive = jnp.exp(-jnp.maximum(cumulative, -1))  # a rejected step may overshoot below zero
        return jnp.stack([rates[0], alive, years * rates[0] * alive, jnp.ones_like(alive)])

    y, verdict = integrate(
        Equation(along_age(model, clockwork, knots), derivative, floor=lambda y: 1e-3),
        jnp.zeros(4),
        Path.up(knots, ranks.x, ranks.y),
        clockwork.landmarks(model),
        tolerance=tolerance / 10,
        max_steps=max_steps,
    )
    last, far = (
        model._rates(clockwork.at(problem.y)),
        undifferentiated(lambda: model._rates(clockwork.at(0 * problem.y + _FAR_AGE))),
    )
    return Answer(jnp.concatenate([y[:3], last, far])[None], verdict)


def _dying(mortality: Force) -> Model:
    return with_names({("alive", "dead"): mortality}, ["mortality"])


def _intervals(mortality: Force, x: Numbers, y: Numbers, origin: Numbers, options: Options) -> tuple[Array, ...]:
    check_keywords(options, Options)
    model, options = with_paths(_dying(mortality), options, x)
    clockwork = start_clocks(model, origin, 0, options)
    remark_on_tables(model, clockwork, x, y)
    tolerance = np.asarray(options.get("tolerance", TOLERANCE[0]))
    problem = Problem(np.eye(2)[:1], x, None, y, clockwork, Tally())
    answer = run(_lifetime, model, problem, tolerance, options.get("max_steps", MAX_STEPS))
    check(answer.verdict)
    return tuple(jnp.moveaxis(answer.value[..., 0, :], -1, 0))


def _force_of_death(mortality: Force | Model | float) -> Force:
    if isinstance(mortality, Process):
        raise InputError("`mortality` must be a force. For a model, use `time_spent`, or `jd.multistate_life_table`.")
    return as_force(mortality, "`mortality`")


def _last_age(mortality: Force, x: Numbers, last_age: Numbers | None) -> Any:
    """The age from which the force is taken to be level: no later than its end, and no earlier than `x`."""
    begins, ends = continued(mortality, of_death=True)._support("age")
    if not is_traced((x, begins)) and np.any(x < begins):
        raise InputError(
            f"The table of mortality begins at age {begins:g}, so it says nothing of age {np.min(x):g}. Ask for "
            f"{begins:g} or later, or add the younger ages to the table."
        )
    if last_age is None:
        last_age = (jnp if is_traced(ends) else np).minimum(ends - _JUST_BEFORE, _OLDEST)
    last_age = as_numbers(last_age)
    return x + (last_age - x) * (last_age > x)


def _beyond(
    mortality: Force, last_age: Numbers | None, cumulative: Array, lived: Array, force: Array, far: Array
) -> Array:
    """The years lived after the last age, from which the force stays level.

    But they are infinite if no last age was given and the force falls as fast as 1/x, so that their integral diverges.
    """
    survivors, ends = jnp.exp(-cumulative), continued(mortality, of_death=True)._support("age").last
    goes_on = (last_age is None) & (ends > _OLDEST)
    falling = goes_on & (far < (1 - _NOTICEABLE) * force)
    remaining = survivors > _FEW_SURVIVORS
    stopped = remaining & (force == 0)
    endless = stopped | (remaining & falling & (far * _FAR_AGE <= 1))
    years = jnp.where(endless, jnp.inf, survivors / jnp.where(endless | (force == 0), 1, force))
    if is_traced(years):
        return years
    if stopped.all() and (mortality._stepwise or not goes_on):
        raise InputError(
            "The force of mortality is zero at the last age, so some people never die. Pool the oldest ages into one "
            "band, or pass a `last_age` at which the force is positive."
        )
    if np.any(falling & ~endless & (years > _NOTICEABLE * lived)):
        remark(
            "level-tail",
            f"Some people outlive age {_OLDEST:g}, where the force of mortality is still falling. It is taken to stay "
            "level from there. To choose that age, give `last_age`.",
        )
    return years


def life_expectancy(
    mortality: Force, x: Numbers = 0.0, *, last_age: Numbers | None = None, **options: Unpack[Options]
) -> Float[Array, "..."]:
    """The expected years of life left at age `x`.

    From `last_age` on the force stays level. By default that is 150, or the end of a table if no force follows it.
    The result is infinite if the force falls so fast that the expectation diverges.
    """

    def years_left(model: Model, options: Options, x: Numbers, last_age: Numbers | None) -> Array:
        (force,) = model._forces
        cumulative, lived, _, *ends = _intervals(force, x, _last_age(force, x, last_age), x, options)
        return lived + _beyond(force, last_age, cumulative, lived, *ends)

    years = _of_everyone(years_left, _force_of_death(mortality), options, as_numbers(x), as_numbers(last_age))
    return labelled_by(years, keywords_that_vary(options) | {"age": x})


def _of_everyone(measure: Callable[..., Array], mortality: Force, options: Options, *ages: Numbers | None) -> Array:
    def solve(*arguments: Any) -> Answer:
        values = measure(*arguments)
        return Answer(values[..., None, None], jnp.zeros(values.shape, int))

    return for_everyone(solve, _dying(mortality), options, *ages).value[..., 0, 0]


@labelling
def survival(model: Process | Force | float, x: Numbers, y: Numbers, **options: Unpack[Options]) -> Float[Array, "..."]:
    """P_m(x, y), the chance of being alive at age `y`, in a model or under a force of mortality."""
    if isinstance(model, Process):
        return chance_of_living(model, x, y, options)

    def surviving(model: Model, options: Options, x: Numbers, y: Numbers) -> Array:
        return jnp.exp(-_intervals(model._forces[0], x, y, x, options)[0])

    return _of_everyone(surviving, as_force(model, "`model`"), options, *checked_ages(x, y, options))


def life_table(
    mortality: Force, ages: Numbers, *, last_age: Numbers | None = None, **options: Unpack[Options]
) -> LifeTable:
    """The life table for intervals that begin at `ages`, the last open. For `last_age` see `life_expectancy`."""
    mortality, ages = _force_of_death(mortality), as_numbers(ages)
    if ages.ndim != 1 or not ages.size or not (is_traced(ages) or np.all(np.diff(ages) > 0)):
        raise InputError(f"`ages` must be a list of increasing ages, but is {ages}.")
    ends = jnp.append(ages[1:], _last_age(mortality, ages, last_age)[-1])
    cumulative, lived, dying, force, far = _intervals(mortality, ages, ends, ages[0], options)

    last = lived[..., -1] + _beyond(mortality, last_age, *(v[..., -1] for v in (cumulative, lived, force, far)))
    lived, dying = lived.at[..., -1].set(last), dying.at[..., -1].set(last)
    qx = (-jnp.expm1(-cumulative)).at[..., -1].set(1)
    lx = jnp.exp(-jnp.cumsum(jnp.roll(cumulative.at[..., -1].set(0), 1, -1), -1))
    ex = from_the_end(lived, jnp.exp(-cumulative))
    ax = jnp.where(qx == 0, (ends - ages) / 2, ratio(dying, qx))
    columns = jnp.asarray(ages), qx / lived, qx, ax, lx, lx * qx, lx * lived, lx * ex, ex
    return LifeTable(*(labelled(column, readings("age", ages)) for column in columns))
