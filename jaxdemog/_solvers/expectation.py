"""The one entry to the solvers: it picks one, maps it over batches and ages, and reports what it could not do."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._core.arrays import Numbers, as_numbers, is_traced, side_by_side
from .._core.compiling import compiled
from .._core.components import over_batch
from .._core.errors import InputError, SolverError, remark
from ..models._frailty import Frailty, baseline_of
from ..models._graph import DURATIONS, Graph
from ..models._model import Model, Process
from . import mixing
from .duration import scheme as duration
from .duration.grid import GridSettings
from .effort import EFFORT
from .markov import equations as markov
from .markov.runge_kutta import MAX_STEPS
from .people import for_everyone
from .problem import Answer, Options, Problem, Start, Tally, Verdict, check_keywords, remark_on_tables, start_clocks
from .selection import past_of

Solver = Callable[..., Answer]  # of one population's model, a problem, the tolerance and some settings

# By the number of durations that the forces read: the default accuracy, and the step that usually reaches it.
TOLERANCE = (1e-6, 1e-5, 1e-4)
_STEP = {1: 1 / 16, 2: 1 / 4}
_MOST_STEPS = {1: 16384, 2: 640}
_TYPES = (40, 28, 24)  # of women, which stand for a gamma distribution of frailty
_MIXTURES_AT_ONCE = 8

_ADVICE = {
    Verdict.INACCURATE: (
        "A force is too large or too sharp to reach the tolerance in the steps allowed. Check its units, declare its "
        "jumps as `breaks`, or raise `max_steps` or `tolerance`."
    ),
    Verdict.NOT_FINITE: "A force is infinite or NaN at some age. Check its parameters, or shorten the span.",
    Verdict.NEGATIVE: "A force is negative at some age in the span. Forces are rates: make it zero there instead.",
    Verdict.NOBODY_SURVIVES: "Nobody survives to the age at which the model is purged. Purge it at a younger age.",
    Verdict.AGES_OUT_OF_ORDER: "The ages must be finite, and the last no less than the first.",
}


def expectation(
    model: Process,
    x: Numbers,
    y: Numbers,
    tally: Tally,
    options: Options,
    *,
    since: Numbers | None = None,
    starts: Sequence[int] | None = None,
) -> Answer:
    """The expected `tally` from age `x`, or from `since`, to `y`.

    The value's axes are those of the model's batch, those of the ages and other numbers given, `starts` if given, and
    the tally's rows.
    """
    (x, y), since = checked_ages(x, y, options), as_numbers(since)
    states = [start_of(model, options)] if starts is None else starts

    def of_one_kind(model: Process, options: Options, x: Numbers, since: Numbers, y: Numbers) -> Answer:
        return solve(model, x, since, y, tally, states, options)

    answer = for_everyone(of_one_kind, model, options, x, since, y)
    check(answer.verdict)
    return answer if starts is not None else _of_one_start(answer)


def checked_ages(x: Numbers, y: Numbers, options: Options) -> tuple[Numbers, Numbers]:
    """The first and last ages as arrays, once they and the keywords of a measure are known to make sense."""
    check_keywords(options, Options)
    if not (tolerance := options.get("tolerance", 1.0)) > 0:
        raise InputError(f"`tolerance` must be above 0, but is {tolerance}.")
    x, y = as_numbers(x), as_numbers(y)
    if not is_traced((x, y)) and not np.all(np.isfinite(x) & np.isfinite(y) & (x <= y)):
        raise InputError(f"The ages must be finite, and the last no less than the first, but they are {x} and {y}.")
    return x, y


def _of_one_start(answer: Answer) -> Answer:
    """Without the axis of starts, which has length 1."""
    value, error = jax.tree.map(lambda values: values[..., 0, :], (answer.value, answer.error))
    return Answer(value, answer.verdict, error, None if answer.survivors is None else answer.survivors[..., 0])


def start_of(model: Process, start: Start) -> int:
    return graph_of(model).find(start.get("state"), start.get("parity"), start.get("status"))


def graph_of(model: object) -> Graph:
    if not isinstance(model, Process):
        raise InputError(f"Expected a model, but got {type(model).__name__}. Build one with `jaxdemog.models`.")
    return model._graph


def check(verdict: Int[Array | np.ndarray, "..."]) -> None:
    """Raise an error if all failed, and remark if some did. Where JAX is tracing, the NaN in the result has to tell."""
    if is_traced(verdict) or not np.any(verdict := np.asarray(verdict)):
        return
    first = Verdict(int(verdict[verdict != 0].flat[0]))
    if verdict.all():
        raise (SolverError if first == Verdict.INACCURATE else InputError)(_ADVICE[first])
    position = [int(i) for i in np.argwhere(verdict)[0]]
    remark(
        "solver-failed",
        f"{np.count_nonzero(verdict):,} of {verdict.size:,} results are NaN, first {position}. {_ADVICE[first]}",
    )


@functools.singledispatch
def solve(
    model: Process, x: Numbers, since: Numbers, y: Numbers, tally: Tally, starts: Sequence[int], options: Options
) -> Answer:
    """Each kind of `Process` registers its solver here."""
    raise NotImplementedError(type(model))


@solve.register
def _(
    model: Model | Frailty,
    x: Numbers,
    since: Numbers,
    y: Numbers,
    tally: Tally,
    starts: Sequence[int],
    options: Options,
) -> Answer:
    initial, several = np.eye(len(model.states))[list(starts)], len(starts) > 1
    clockworks = [start_clocks(model, x, state, options) for state in starts]
    remark_on_tables(model, clockworks[0], x, y)
    pasts = [past_of(model, x, state, options, several) for state in starts]
    if several and (isinstance(model, Frailty) or set(DURATIONS).intersection(clockworks[0].running)):
        # Durations and multipliers differ by the starting state, so each start is a solve of its own.
        x, since, y = (None if v is None else v[..., None] for v in (x, since, y))
        clockwork, past = jax.tree.map(lambda *v: side_by_side(v), *zip(clockworks, pasts, strict=True))
        answer = solve_model(model, Problem(initial[:, None], x, since, y, clockwork, tally, past=past), options)
        return _of_one_start(answer)
    return solve_model(model, Problem(initial, x, since, y, clockworks[0], tally, past=pasts[0]), options)


def _worth_refining(answer: Answer) -> bool:
    return not is_traced(answer.verdict) and bool(np.any(np.asarray(answer.verdict) == Verdict.INACCURATE))


def _solve_markov(
    model: Model | Frailty, problem: Problem, tolerance: Numbers, max_steps: int | None, mixed: Solver
) -> Answer:
    y, others = problem.y, jax.tree.leaves((problem.x, problem.clockwork, problem.past))
    if y.size > 1 and problem.since is None and model.purged_at is None and not any(map(np.ndim, others)):
        # One solve passes through all the last ages.
        stops = jnp.ravel(y)
        last = jnp.where(jnp.all(stops >= problem.x), stops[jnp.argmax(stops)], jnp.nan)
        answer = _solve_markov(model, dataclasses.replace(problem, y=last, stops=stops), tolerance, max_steps, mixed)
        value = answer.value
        return Answer(value.reshape(*value.shape[:-3], *y.shape, *value.shape[-2:]), answer.verdict)

    def attempt(harder: bool) -> Answer:
        if not isinstance(model, Frailty):
            return run(markov.forward, model, problem, tolerance, (max_steps or MAX_STEPS) if harder else None)
        # The women with the largest multipliers need many steps.
        steps = max_steps or (2 * MAX_STEPS if harder else MAX_STEPS // 4)
        settings = mixing.MixingSettings(markov.forward, steps, steps, _TYPES[0] * 3**harder)
        return run(mixed, model, problem, tolerance, settings)

    is_usual = max_steps is None and tolerance >= 1e-7 and not EFFORT.get()
    return answer if is_usual and not _worth_refining(answer := attempt(False)) else attempt(True)


def _whole_ages(first: Numbers, *lasts: Numbers) -> tuple[int, int] | None:
    """Those around the ages that are solved over, if they are known."""
    return None if is_traced((first, lasts)) else (math.floor(np.min(first)), math.ceil(max(map(np.max, lasts))))


def solve_model(model: Model | Frailty, problem: Problem, options: Options, mixed: Solver = mixing.forward) -> Answer:
    """By the solver that the model needs, which for a model with frailty is run by `mixed`."""
    durations = sum(any(baseline_of(model)._spread_states(clock)) for clock in DURATIONS)
    tolerance = np.asarray(options.get("tolerance", TOLERANCE[durations]))
    if not durations:
        return _solve_markov(model, problem, tolerance, options.get("max_steps"), mixed)

    ends = [problem.y] if model.purged_at is None else [problem.y, model.purged_at]
    ages = _whole_ages(problem.x, *ends)
    after = not is_traced(ends) and bool(np.min(ends[0]) >= np.max(ends[-1]))

    def attempt(step: float) -> Answer:
        ahead = GridSettings(step, ages, after)
        if not isinstance(model, Frailty):
            return run(duration.forward, model, problem, tolerance, ahead)
        past = problem.past and GridSettings(step, _whole_ages(problem.past.origin, problem.x), True)
        types = _TYPES[durations] * (1 if step >= _STEP[durations] else 2)
        return run(mixed, model, problem, tolerance, mixing.MixingSettings(duration.forward, ahead, past, types))

    # The error falls as the cube of the step.
    step = min(_STEP[durations] / 2 ** math.ceil(math.log2(TOLERANCE[durations] / tolerance) / 3 - 0.2), 0.5)
    most = options.get("max_steps", _MOST_STEPS[durations])
    span = 50 if ages is None else max(ages[1] - ages[0], 1)
    step = max(step / 2 ** EFFORT.get(), span / most)
    while True:
        answer = attempt(step)
        step /= 2
        if not _worth_refining(answer) or span / step > most:
            return answer


def _in_turns(fn: Callable[[list[Array]], Answer], varies: list[bool]) -> Callable[[list[Array]], Answer]:
    """As `vmap`, but a few at a time, so that memory stays bounded."""

    def mapped(leaves: list[Array]) -> Answer:
        def one(place: Array) -> Answer:
            return fn([leaf[place] if varying else leaf for leaf, varying in zip(leaves, varies, strict=True)])

        size = len(leaves[varies.index(True)])
        places = np.minimum(np.arange(size + -size % _MIXTURES_AT_ONCE), size - 1).reshape(-1, _MIXTURES_AT_ONCE)
        answer = jax.lax.map(jax.checkpoint(jax.vmap(one)), places)
        return jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:])[:size], answer)

    return mapped


@compiled
def run(solver: Solver, model: Process, problem: Problem, tolerance: Numbers, settings: Hashable) -> Answer:
    """`solver` for each population and each problem, with NaN for values and derivatives where it fails."""

    def one(model: Process, problem: Problem) -> Answer:
        in_order = (problem.x <= problem.y) & jnp.isfinite(problem.y - problem.x)
        problem = eqx.tree_at(lambda p: p.y, problem, jnp.where(in_order, problem.y, problem.x))
        answer = solver(model, problem, tolerance, settings)
        verdict = jnp.where(in_order, answer.verdict, Verdict.AGES_OUT_OF_ORDER)
        return answer._replace(value=answer.value * jnp.where(verdict == Verdict.SOLVED, 1, jnp.nan), verdict=verdict)

    # The ages and the clocks broadcast against one another, and against any leading axes of the starts.
    varying = problem.initial, problem.x, problem.since, problem.y, problem.clockwork, problem.past
    leaves, structure = jax.tree.flatten(varying)
    shapes = [leaves[0].shape[:-2], *(leaf.shape for leaf in leaves[1:])]
    shape = jnp.broadcast_shapes(*shapes)
    leaves = [
        jnp.broadcast_to(v, shape + v.shape[len(axes) :]) if axes else v for v, axes in zip(leaves, shapes, strict=True)
    ]

    def of_population(model: Process) -> Answer:
        def single(leaves: list[Array]) -> Answer:
            initial, x, since, y, clockwork, past = structure.unflatten(leaves)
            return one(model, Problem(initial, x, since, y, clockwork, problem.tally, problem.stops, past))

        mapped, varies = single, [bool(axes) for axes in shapes]
        for axis, size in enumerate(reversed(shape)):
            in_turns = not axis and isinstance(model, Frailty) and size > _MIXTURES_AT_ONCE
            mapped = _in_turns(mapped, varies) if in_turns else jax.vmap(mapped, ([0 if v else None for v in varies],))
        return mapped(leaves)

    return over_batch(of_population, model)
