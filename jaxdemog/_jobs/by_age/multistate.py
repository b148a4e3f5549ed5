"""The life table of a multistate model: the years that are lived in each state."""

from collections.abc import Hashable, Mapping
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..._core.components import batch_shape
from ..._core.errors import InputError, listing, recording_remarks
from ..._core.precision import precision
from ..._core.progress import job
from ..._engine.batches import single
from ..._results import statuses
from ..._results.delta import derive, statuses_of
from ..._results.fit import Fit
from ..._results.intervals import critical_value
from ..._results.quantities import Quantities
from ..._solvers.expectation import expectation, graph_of, start_of
from ..._solvers.problem import Options, Tally, check_keywords
from ...measures._labels import keywords_that_vary
from ...measures._states import ratio
from ...models._graph import COLUMN_OF, Grouping
from ...models._model import Process

_ENDS = (100.0, 110.0, 120.0, 130.0, 140.0, 150.0, 200.0, 300.0, 500.0, 1000.0, 3000.0)  # that are tried in turn
_NOBODY_LEFT = 1e-6  # as a share of those at the table's last age
_FEW = 1e-9  # the solver keeps shares above this accurate relatively
_ALL = "all"


class _Cohort:
    """People who start at the first of some ages, each in a state of their own."""

    def __init__(
        self, model: Process, ages: np.ndarray, mix: Mapping[Hashable, float] | None, of: Grouping, options: Options
    ) -> None:
        graph = graph_of(model)
        self.ages, self.options = ages, options
        self.starts = [options] if mix is None else [options | {"state": state} for state in mix]
        self.shares = [1.0] if mix is None else list(mix.values())
        # In a model that has no dead, those who can never move again have left the table.
        living = graph.alive & (np.isin(np.arange(len(graph.states)), graph.sources) | ~graph.alive.all())
        self.living = living if graph.states[0].parity is None else graph.alive
        members = graph.members(of) * self.living
        self.labels = [label for label, row in zip(graph.labels(of), members, strict=True) if row.any()] + [_ALL]
        self.members = np.vstack([members[members.any(1)], self.living])
        if gone := [state for start in self.starts if not self.living[state := start_of(model, start)]]:
            raise InputError(f"Nobody lives in the state {model.states[gone[0]]!r}. Start from a living one.")

    def _mean(self, model: Process, y: np.ndarray, tally: Tally, since: np.ndarray | None = None) -> Array:
        each = (expectation(model, self.ages[0], y, tally, start, since=since).value for start in self.starts)
        return sum((share * values for share, values in zip(self.shares, each, strict=True)), jnp.zeros(()))

    def left_at(self, model: Process, end: float) -> Float[Array, ""]:
        """Those alive at `end`, over those alive at the table's last age."""
        alive = self._mean(model, np.array([self.ages[-1], end]), Tally(final=self.members[-1:], floor=_FEW))[:, 0]
        return alive[1] / jnp.maximum(alive[0], _FEW)

    def columns(self, model: Process, end: float) -> dict[str, Float[Array, "ages groups"]]:
        none, edges = 0 * self.members, np.append(self.ages, end)
        tally = Tally(final=np.vstack([self.members, none]), time=np.vstack([none, self.members]), floor=_FEW)
        # Each band has a solve of its own, for at old ages a difference of two totals would have few digits.
        since, until = np.append(edges[0], edges[:-1]), edges
        alive, lived = jnp.split(self._mean(model, until, tally, since), 2, axis=-1)
        ahead = jnp.cumsum(lived[:0:-1], axis=0)[::-1]
        return {"lx": alive[:-1], "Lx": lived[1:], "ex": ratio(ahead, alive[:-1, -1:])}


@job("Computing the life table")
def multistate_life_table(
    model: Process | Fit,
    ages: ArrayLike,
    *,
    mix: Mapping[Hashable, float] | None = None,
    of: Grouping = "state",
    last_age: float | None = None,
    level: float = 0.95,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The years that a cohort lives in each state. There is a row for each age and state, and one for `all` of them.

    `lx` is the share of the cohort that is in the state at the age, and `Lx` the years that it lives there until the
    next. `ex` is the years yet to be lived there by someone alive at the age, whatever her state then. From a fit, it
    has `ex_se`, `ex_lower` and `ex_upper`.

    Args:
        model: A model, or a fit of one.
        ages: The ages of the rows. The cohort starts at the first, in the state that the keywords name.
        mix: In place of one state, the share that starts in each, as in `{"healthy": 0.9, "ill": 0.1}`.
        of: Whether the rows are by "state", "parity" or "status".
        last_age: The age at which the table stops. By default, it goes on until nobody is left.
        level: The coverage of the limits.
    """
    critical_value(level)
    example = single(model._space.template) if isinstance(model, Fit) else model
    graph_of(example)
    assert isinstance(example, Process)
    ages = _checked(example, np.atleast_1d(np.asarray(ages, float)), mix, last_age, options)
    cohort = _Cohort(example, ages, mix, of, options)
    with precision(model._u.dtype if isinstance(model, Fit) else "float64"):
        end = _end_of_life(model, cohort) if last_age is None else float(last_age)
        keys, columns = _of_fit(model, cohort, end, level) if isinstance(model, Fit) else _of_model(model, cohort, end)
    if clash := set(keys.columns) & {"age", COLUMN_OF[of], *columns}:
        raise InputError(f"The result has its own column called {listing(clash)}. Rename the column named in `by`.")
    rows = pd.DataFrame({"age": ages}).merge(pd.DataFrame({COLUMN_OF[of]: cohort.labels}), how="cross")
    return keys.merge(rows, how="cross").assign(**{name: np.ravel(values) for name, values in columns.items()})


def _checked(
    model: Process, ages: np.ndarray, mix: Mapping[Hashable, float] | None, last_age: float | None, options: Options
) -> np.ndarray:
    check_keywords(options, Options)
    edges = np.append(ages, [] if last_age is None else last_age)
    if ages.ndim != 1 or not ages.size or not np.isfinite(edges).all() or np.any(np.diff(edges) <= 0):
        raise InputError(f"`ages` must be increasing, and under any `last_age`, but they are {ages}.")
    if mix is not None and {"state", "parity", "status"} & set(options):
        raise InputError("Give `mix`, or one state to start from, not both.")
    shares = list(mix.values()) if isinstance(mix, Mapping) else []
    if mix is not None and not (abs(sum(shares) - 1) < 1e-6 and min(shares) >= 0):
        raise InputError(f"`mix` must map states to shares that add up to 1, but is {mix!r}.")
    if batch_shape(model) or any(np.ndim(value) for value in keywords_that_vary(options).values()):
        raise InputError("A table is of one kind of people. Give one value for each keyword, and one model.")
    return ages


def _end_of_life(model: Process | Fit, cohort: _Cohort) -> float:
    for end in (end for end in _ENDS if end > cohort.ages[-1]):
        with recording_remarks(silently=True):  # the table itself makes them
            if isinstance(model, Fit):
                quantities = Quantities(lambda one, end=end: cohort.left_at(one, end), [model._estimates], [0])
                left = quantities.at(np.arange(len(model._u)), quantities.u)
            else:
                left = np.asarray(cohort.left_at(model, end))
        if not np.any(left > _NOBODY_LEFT):
            return end
    raise InputError("Some people in this model never die, so its table has no end. Give `last_age`.")


def _of_model(model: Process, cohort: _Cohort, end: float) -> tuple[pd.DataFrame, dict[str, Any]]:
    columns = {name: np.asarray(values) for name, values in cohort.columns(model, end).items()}
    status = np.where(np.isnan(columns["ex"]), statuses.UNDEFINED, statuses.CONVERGED)
    return pd.DataFrame(index=range(1)), columns | {"status": status}


def _of_fit(fit: Fit, cohort: _Cohort, end: float, level: float) -> tuple[pd.DataFrame, dict[str, Any]]:
    size = len(cohort.ages) * len(cohort.labels)
    quantities, derived, of_fit = derive(lambda model: cohort.columns(model, end), [fit._estimates], level=level)
    status = statuses_of(derived, of_fit)
    statuses.remark_on_quantities(status, quantities.keys)
    lx, lived, ex = np.split(derived.value, 3, axis=1)
    # Limits in range would take two solves of the table for each row. On a scale of logarithms they stay positive.
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        factor, plain = np.exp((derived.upper - derived.value) / derived.value), derived.at_bound | (derived.value <= 0)
    lower = np.where(plain, np.maximum(derived.lower, 0), derived.value / factor)
    upper = np.where(plain, derived.upper, derived.value * factor)
    of_ex = {"ex_se": derived.se, "ex_lower": lower, "ex_upper": upper, "status": status}
    return quantities.keys, {"lx": lx, "Lx": lived, "ex": ex} | {name: v[:, 2 * size :] for name, v in of_ex.items()}
