"""The derivatives of a projection's result by each of its assumptions."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...._core.errors import InputError, listing
from ...._core.identity import Traced
from ...._results.frames import Piece
from ...._schedules.outcome import Status, worst
from ...._schedules.projecting import kernels
from ...._schedules.projecting.summaries import STOCKS, Columns
from .plan import Plan
from .scenario import RESULTS


def derivatives(plan: Plan, result: str | Callable[[Any], Any]) -> Iterator[Piece]:
    if not callable(result) and result not in RESULTS:
        raise InputError(f"`derivatives_of` must be a function, or one of {listing(RESULTS, 12)}, but is {result!r}.")
    wanted = result if isinstance(result, str) else _traced(result, plan)
    for slab in plan.slabs():
        value, values, slopes = plan.for_each(kernels.derivatives, slab.assumed, settings=(wanted,))
        status = slab.status.max(1)
        status = worst({Status.UNDEFINED: ~np.isfinite(value)}, status)[:, None, None, None]
        first = np.nan_to_num(plan.base.years[slab.populations]).astype(int)[:, None, None, None]
        for name in ("population", "fertility", "mortality", "migration"):
            assumed, slope = values[name], np.where(np.isfinite(value)[:, None, None, None], slopes[name], np.nan)
            _, years, sexes, ages = assumed.shape
            with np.errstate(invalid="ignore", divide="ignore"):
                elasticity = slope * assumed / value[:, None, None, None]
            labels = {"assumption": name, "year": first + np.arange(years)[:, None, None]}
            labels |= {"sex": np.array(plan.base.sexes[:sexes], object)[:, None], "age": np.arange(float(ages))}
            columns = {"value": assumed, "derivative": slope, "elasticity": elasticity, "status": status}
            yield Piece(slab.populations, labels | columns)


def _traced(result: Callable[[Any], Any], plan: Plan) -> Traced:
    def one_number(columns: Columns) -> jax.Array:
        results = {name: columns[name] for name in RESULTS} | {"count": columns["people"]}
        try:
            value = jnp.asarray(result(results))
        except KeyError as error:
            raise InputError(f"There is no result {error}. In `derivatives_of`, use {listing(results, 12)}.") from error
        if value.shape:
            raise InputError(
                f"The function in `derivatives_of` must give one number, but gives the shape {value.shape}."
            )
        return value

    example = {name: np.ones(plan.years + (name in STOCKS)) for name in RESULTS}
    return Traced.of(
        one_number, example | {"people": np.ones((plan.years + 1, len(plan.base.sexes), plan.base.followed))}
    )
