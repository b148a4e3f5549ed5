"""A model with frailty is solved for each of some types of women, and the answers are averaged."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from .._core.arrays import Numbers
from .._core.products import dot
from ..models._frailty import MULTIPLIER, Frailty
from ..models._graph import DURATIONS
from ..models._model import Model
from .problem import NOBODY, Answer, Clockwork, Problem, Verdict, among_survivors, worst
from .selection import fewest_events, selected, way_there


class MixingSettings(NamedTuple):
    solver: Callable[..., Answer]
    ahead: Hashable  # the solver's settings
    past: Hashable  # and those for the way to the start
    types: int


def _for_each_type(
    solver: Callable[..., Answer], model: Model, problem: Problem, multipliers: Array, *settings: object
) -> Answer:
    def one(multiplier: Float[Array, ""]) -> Answer:
        clockwork = Clockwork(problem.clockwork.running, problem.clockwork.still | {MULTIPLIER: multiplier})
        return solver(model, dataclasses.replace(problem, clockwork=clockwork), *settings)

    if all(any(model._spread_states(duration)) for duration in DURATIONS):  # all at once would take too much memory
        return jax.lax.map(jax.checkpoint(one), multipliers)
    return jax.vmap(one)(multipliers)


def _faults(answer: Answer) -> Array:
    """The worst verdict among the types, leaving aside those that only the average can settle."""
    aside = answer.verdict == Verdict.NOBODY_SURVIVES
    aside |= (answer.verdict == Verdict.INACCURATE) & (answer.error is not None)
    return jnp.where(aside, Verdict.SOLVED, answer.verdict).max()


def _on_first_axis(weights: Float[Array | np.ndarray, " types"], like: Array) -> Array:
    return jnp.reshape(weights, (-1, *[1] * (like.ndim - 1)))


def type_weights(model: Frailty, problem: Problem, tolerance: Numbers, settings: MixingSettings) -> Answer:
    """For one start, the share of the women there who are of each type."""
    multipliers, weights, _ = model._types(settings.types)
    if problem.past is None:
        return Answer(weights[None], jnp.array(Verdict.SOLVED))
    way = _for_each_type(
        settings.solver, *way_there(model._given_multiplier, problem), multipliers, tolerance, settings.past
    )
    chances, events = way.value[:, 0, 0], dot(problem.initial[0], fewest_events(model) * 1.0)
    shares = selected(weights, chances, multipliers, events)
    error = None if way.error is None else weights * way.error[:, 0, 0] / jnp.maximum(dot(weights, chances), 1e-30)
    return Answer((shares / shares.sum())[None], _faults(way), None if error is None else error[None])


def forward(model: Frailty, problem: Problem, tolerance: Numbers, settings: MixingSettings) -> Answer:
    """The expectation of a tally from one start. Purging leaves more of the types that survive best."""
    multipliers, _, _ = model._types(settings.types)
    at_start = type_weights(model, problem, tolerance, settings)
    each = _for_each_type(settings.solver, model._given_multiplier, problem, multipliers, tolerance, settings.ahead)
    surviving = jnp.ones(()) if each.survivors is None else each.survivors[:, 0]
    survivors = jnp.sum(at_start.value[0] * surviving)
    scale = among_survivors(surviving, survivors)
    weights = _on_first_axis(at_start.value[0] * scale, each.value)
    value = jnp.sum(weights * each.value, axis=0)

    gaps, size = stop_gradient((each.value - value, jnp.maximum(abs(value), 1)))
    error = None if each.error is None else jnp.sum(stop_gradient(weights) * each.error, axis=0)
    if error is not None and at_start.error is not None:
        error += jnp.sum(_on_first_axis(stop_gradient(at_start.error[0] * scale), gaps) * abs(gaps), axis=0)
    # A sum with alternating signs is the error with every other type left out. Twice the types square that error.
    signs = np.pad((-1.0) ** np.arange(settings.types), (2, 0)) if model.variance is not None else 0 * multipliers
    of_rule = (jnp.sum(_on_first_axis(signs, gaps) * stop_gradient(weights) * gaps, axis=0) / size) ** 2
    allowed = jnp.maximum(tolerance, 200 * jnp.finfo(value.dtype).eps)
    verdict = worst(
        (~(survivors > NOBODY), Verdict.NOBODY_SURVIVES),
        (~(of_rule + (0 if error is None else error / size) <= allowed), Verdict.INACCURATE),
    )
    of_types = jnp.maximum(at_start.verdict, _faults(each))
    verdict = jnp.where(of_types == Verdict.SOLVED, verdict, of_types)
    return Answer(value, verdict, error, None if each.survivors is None else survivors[None])
