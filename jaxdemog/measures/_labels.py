"""What each element of a measure's result is about, for `estimate` to show."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

from .._core.labels import is_recording, labelled_by
from .._solvers.people import NUMBERS
from .._solvers.problem import Mix
from ..forces._paths import is_path

_P = ParamSpec("_P")
_T = TypeVar("_T")

_AGES = {"start": "first age", "x": "from age", "y": "age", "ages": "age", "waits": "wait"}


def keywords_that_vary(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that broadcast against the ages, by the words that name them."""
    covariates = options.get("covariates", {})
    if isinstance(covariates, Mix):
        covariates = {} if covariates._groups is None else {"": covariates._groups}
    numbers = {key: options[key] for key in (*NUMBERS, "birth_within", "status_within") if key in options}
    return {name: value for name, value in covariates.items() if not is_path(value)} | numbers


def labelling(measure: Callable[_P, _T]) -> Callable[_P, _T]:
    """`measure`, whose result is labelled by any of its arguments that are arrays."""
    names = list(inspect.signature(measure).parameters)

    @functools.wraps(measure)
    def run(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        result = measure(*args, **kwargs)
        if not is_recording():
            return result
        given = dict(zip(names, args, strict=False)) | kwargs
        ages = {words: given[name] for name, words in _AGES.items() if name in given}
        return labelled_by(result, keywords_that_vary(given) | ages)

    return run
