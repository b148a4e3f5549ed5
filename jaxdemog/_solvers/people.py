"""The covariates of the people whom a measure is about: values, paths by age, or the mix of a whole sample."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Numbers, as_numbers, is_traced
from .._core.errors import InputError, listing
from ..forces._base import map_forces
from ..forces._paths import as_path, is_path, on_paths
from ..models._graph import CLOCKS, DURATIONS
from ..models._model import Process
from .problem import Answer, Mix, Options

_P = TypeVar("_P", bound=Process)
_T = TypeVar("_T")

NUMBERS = (*DURATIONS, "cohort", "period")  # the keywords that broadcast against the ages


def with_paths(model: _P, options: _T, x: Numbers | None) -> tuple[_P, _T]:
    """The model whose forces follow any covariates that are given as paths, and the keywords without those."""
    keywords: Any = options
    given, levels = keywords.get("covariates", {}), model._covariates()
    if not isinstance(given, Mapping):
        return model, options
    paths = {name: as_path(name, v, levels[name]) for name, v in given.items() if is_path(v) and name in levels}
    for name, path in paths.items():
        if (
            isinstance(given[name], Mapping)
            and not is_traced(x)
            and min(given[name]) > (age := np.min(0 if x is None else x))
        ):
            raise InputError(f"The path of `{name}` has no value at age {age:g}. Begin it with one from age 0.")
        if unknown := [clock for clock in path.clocks if clock not in CLOCKS]:
            raise InputError(f"The path of `{name}` reads {listing(unknown)}. Choose from {listing(CLOCKS)}.")
    if not paths:
        return model, options
    others = {name: value for name, value in given.items() if name not in paths}
    return map_forces(lambda force: on_paths(force, paths), model), keywords | {"covariates": others}


def for_everyone(solve: Callable[..., Answer], model: Process, options: Options, *ages: Numbers | None) -> Answer:
    """`solve(model, options, *ages)`, averaged over the kinds of people in a sample if the covariates are one."""
    sample = options.get("covariates")
    if not isinstance(sample, Mix):
        return solve(*with_paths(model, options, ages[0]), *ages)
    covariates, shares = sample._kinds(model._covariates())
    keywords: Any = {key: as_numbers(v)[..., None] if key in NUMBERS else v for key, v in options.items()}
    by_kind = [None if age is None else age[..., None] + np.zeros(shares.shape) for age in ages]
    answer = solve(*with_paths(model, keywords | {"covariates": covariates}, ages[0]), *by_kind)
    return _averaged(answer, shares)


def _averaged(answer: Answer, shares: Float[np.ndarray, "*groups kinds"]) -> Answer:
    """Purging leaves more of the kinds that survive best."""
    weights = shares.reshape((1,) * (answer.verdict.ndim - shares.ndim) + shares.shape + (1,))
    weights = weights if answer.survivors is None else weights * answer.survivors
    total = jnp.sum(weights, -2)

    def mean(values: Array) -> Array:
        return jnp.sum(values * weights[..., None], axis=-3) / total[..., None]

    return Answer(
        value=mean(answer.value),
        verdict=answer.verdict.max(-1),
        error=None if answer.error is None else mean(answer.error),
        survivors=None if answer.survivors is None else total,
    )
