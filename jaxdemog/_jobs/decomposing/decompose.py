"""The difference in a measure between two models, shared out among their forces and ages."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..._core.arrays import Numbers, Vector, is_traced, new_views
from ..._core.bundle import as_component
from ..._core.components import Component, batch_shape, parameter, slots
from ..._core.errors import InputError, SolverError, listing, recording_remarks, say
from ..._core.identity import Traced
from ..._core.precision import precision
from ..._core.products import exact_products
from ..._core.progress import job
from ..._results.fit import Fit, estimate
from ..._results.intervals import critical_value
from ..._results.statuses import CONVERGED
from ...forces._base import Clocks
from ...forces._force import Force
from ...forces._quadrature import Landmarks, Rule
from .tables import gaps

_USUAL_AGES = range(0, 115, 5)
_NODES = (8, 16, 32, 64, 128)
_ROUNDINGS = 200  # of the measure, by which the contributions may miss besides the tolerance. It matters in float32


class _Blend(Force):
    """One force turning into another, by a share of its own in each band of age."""

    first: Force
    second: Force
    edges: tuple[float, ...] = eqx.field(static=True)
    shares: Vector = parameter(ndim=1)

    @property
    def clocks(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(("age", *self.first.clocks, *self.second.clocks)))

    def on(self, clock: str) -> Self:
        raise InputError("A measure that is being decomposed cannot change the clock of a force.")

    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        share = jnp.asarray(self.shares)[
            jnp.searchsorted(np.array(self.edges), clocks["age"], "right", method="compare_all")
        ]
        return (1 - share) * self.first._rate(clocks) + share * self.second._rate(clocks)

    def _own_landmarks(self, clock: str) -> Landmarks:
        return Landmarks(self.edges if clock == "age" else ())


def _named(component: Component, prefix: str = "") -> dict[str, Force | Numbers]:
    """The forces in a component, and the numbers that it holds beside them."""
    if isinstance(component, Force):
        return {prefix.rstrip(".") or "force": component}
    found = {prefix + name: value for name, value, _ in component._own()}
    for label, part in component._parts().items():
        found |= _named(part, f"{prefix}{label}.")
    return found


@job("Decomposing")
def decompose(
    measure: Callable[[Any], Numbers] | str,
    first: Any,
    second: Any,
    *,
    ages: Numbers = _USUAL_AGES,
    tolerance: float = 1e-6,
    dtype: DTypeLike = "float64",
    level: float = 0.95,
    by: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """What each force, in each band of age, contributes to `measure(second) - measure(first)`.

    Every force moves in a straight line from the first model to the second, and a contribution is the integral of the
    measure's gradient along the way. The models must have the same states and moves, but their laws may differ. Each
    may be a force, a model, or a dictionary of these; `measure` must use the forces, not their parameters.

    The columns are `force`, `age`, `age_width`, `contribution` and `status`, with `element` if the measure is an array.
    Ages beyond the edges have a row when they contribute. A number outside the forces, such as a delay, has one with no
    age.

    Given fits, which are taken to be independent, it adds `se`, `lower` and `upper`. Their populations are matched as
    in `estimate`.

    Given two counts tables, `measure` is `"ex"` for life expectancy at their first age, one such as `"e65"`, or
    `"tfr"`. There is a row for each of their own age groups, unless `ages` are given, and for each `cause` or birth
    `order` if they have that column. Populations are matched on the columns in `by` that both have, so one table may
    be a reference for many.
    """
    edges = np.asarray(ages, float)
    if edges.ndim != 1 or not edges.size or not np.all(np.diff(edges) > 0) or not np.isfinite(edges).all():
        raise InputError(f"`ages` must be finite, increasing edges, but is {ages}.")
    if isinstance(measure, str):
        critical_value(level)
        with precision(dtype):
            return gaps(measure, first, second, by, None if ages is _USUAL_AGES else edges, level)
    if by is not None or isinstance(first, pd.DataFrame) or isinstance(second, pd.DataFrame):
        raise InputError("`by` and tables go with a `measure` that is named: 'ex', one such as 'e65', or 'tfr'.")
    if isinstance(first, Fit) or isinstance(second, Fit):
        return _of_fits(measure, (first, second), edges, tolerance, level)
    first, second = _checked(first, second)
    with precision(dtype), exact_products():
        traced = Traced.of(measure, first)
        slopes = jax.jit(lambda share: _slopes(traced, first, second, edges, share))
        ends = np.array([np.asarray(measure(model)) for model in (first, second)])
        for order in _NODES:
            points = [(w, slopes(t)) for t, w in zip(*Rule(order).points(), strict=True)]
            parts = {name: sum(w * np.asarray(slope[name]) for w, slope in points) for name in _named(first)}
            total = np.sum([np.sum(part, axis=-1) for part in parts.values()], axis=0)
            if _adds_up(total, ends.reshape(2, -1), tolerance, dtype, last_try=order == _NODES[-1]):
                rows = _rows({name: np.shape(part) for name, part in parts.items()}, edges, ends.ndim > 1)
                values = np.concatenate([np.ravel(part) for part in parts.values()])
                return _tidy(rows.assign(contribution=values, status=CONVERGED))
    raise AssertionError("the last try raises")


def _checked(first: Any, second: Any) -> tuple[Component, Component]:
    first, second = new_views((as_component(first), as_component(second)))
    if batch_shape(first) or batch_shape(second):
        raise InputError("`first` and `second` must each be one population, not a batch. For many, give fits.")
    if "age" in first._covariates() | second._covariates():
        raise InputError("`age` is a covariate here, so it has no bands. Rename it, for instance to `entry_age`.")
    known = [slot for model in (first, second) for slot in slots(model) if not is_traced(slot.value)]
    if unknown := [slot.name for slot in known if np.isnan(slot.value).any()]:
        raise InputError(f"{listing(unknown)} is NaN, as when a fit had no data on it. Give it a value with `replace`.")
    old, new = list(_named(first)), list(_named(second))
    if old != new or getattr(first, "_graph", None) != getattr(second, "_graph", None):
        raise InputError(f"The two models must have the same states, moves and forces, but have {old} and {new}.")
    return first, second


def _slopes(
    measure: Callable[[Any], Numbers], first: Component, second: Component, edges: np.ndarray, share: Array
) -> dict[str, Float[Array, "elements bands"]]:
    """The measure's derivatives in each force's share in each band, when all have come `share` of the way."""
    old, new = _named(first), _named(second)

    def blended(shares: dict[str, Array]) -> Float[Array, " elements"]:
        parts = [
            _Blend(a, b, tuple(edges.tolist()), shares[name]) if isinstance(a, Force) else a + shares[name][0] * (b - a)
            for (name, a), b in zip(old.items(), new.values(), strict=True)
        ]
        return jnp.ravel(measure(eqx.tree_at(lambda model: list(_named(model).values()), first, parts)))

    sizes = {name: len(edges) + 1 if isinstance(term, Force) else 1 for name, term in old.items()}
    return jax.jacrev(blended)({name: jnp.full(size, share) for name, size in sizes.items()})


def _adds_up(
    total: np.ndarray, ends: Float[np.ndarray, "2 ..."], tolerance: float, dtype: DTypeLike, *, last_try: bool
) -> bool:
    """A population whose measure is NaN is left to its status."""
    difference = ends[1] - ends[0]
    allowed = tolerance * np.maximum(1, abs(difference)) + _ROUNDINGS * np.finfo(dtype).eps * abs(ends).max(0)
    gap = np.where(np.isfinite(difference), abs(total - difference), 0)
    if np.all((gap <= allowed / 2) | ~np.isfinite(difference)):
        return True
    if last_try:
        raise SolverError(
            f"The contributions miss the difference by {np.max(gap):.2g}. Tighten the `tolerance` inside the measure, "
            "or loosen that of `decompose`."
        )
    return False


def _of_fits(
    measure: Callable[[Any], Numbers], given: tuple[Any, Any], edges: np.ndarray, tolerance: float, level: float
) -> pd.DataFrame:
    """The contributions are a function of the two models like any other, so `estimate` gives their errors."""
    fits, shapes = [side for side in given if isinstance(side, Fit)], {}

    def contributions(order: int, *fitted: Component) -> dict[str, Array]:
        models = iter(fitted)
        first, second = _checked(*(next(models) if isinstance(side, Fit) else side for side in given))
        nodes, weights = Rule(order).points()
        slopes = jax.lax.map(functools.partial(_slopes, measure, first, second, edges), jnp.asarray(nodes))
        parts = {name: jnp.sum(weights[:, None, None] * slopes[name], axis=0) for name in _named(first)}
        ends = jnp.stack([jnp.asarray(measure(model)) for model in (first, second)])
        shapes.update({name: part.shape for name, part in parts.items()} | {"": ends.shape[1:]})
        total = sum(part.sum(-1) for part in parts.values())
        return {
            "parts": jnp.concatenate([part.ravel() for part in parts.values()]),
            "check": jnp.vstack([ends.reshape(2, -1), total]),
        }

    for order in _NODES:
        with recording_remarks(silently=True) as remarks:
            table = estimate(functools.partial(contributions, order), *fits, level=level, method="symmetric")
        several, is_part = bool(shapes.pop("")), table["quantity"].to_numpy() == "parts"
        elements = next(iter(shapes.values()))[0]
        *ends, total = table.loc[~is_part, "value"].to_numpy().reshape(-1, 3, elements).swapaxes(0, 1)
        known = np.where(np.isnan(total), np.nan, ends)
        if _adds_up(total, known, tolerance, fits[0]._u.dtype, last_try=order == _NODES[-1]):
            say(*remarks)
            table, rows = table.loc[is_part].reset_index(drop=True), _rows(shapes, edges, several)
            keys = table.iloc[:, : list(table.columns).index("quantity")]
            rows = rows.iloc[np.arange(len(table)) % len(rows)].reset_index(drop=True)
            rows = rows.assign(contribution=table["value"], **table[["status", "se", "lower", "upper"]])
            return _tidy(keys.join(rows), np.arange(len(table)) // (len(table) // len(total)))
    raise AssertionError("the last try raises")


def _rows(shapes: dict[str, tuple[int, ...]], edges: np.ndarray, several: bool) -> pd.DataFrame:
    """One for each contribution, in the order of the arrays."""
    lo, hi, frames = np.append(0, edges), np.append(edges, np.inf), []
    for name, (elements, bands) in shapes.items():
        element, band = np.divmod(np.arange(elements * bands), bands)
        ages = {"age": lo[band], "age_width": (hi - lo)[band]} if bands > 1 else {"age": np.nan, "age_width": np.nan}
        frames.append(
            pd.DataFrame({"element": element, "force": name, **ages, "_outer": np.isin(band, [0, bands - 1])})
        )
    return pd.concat(frames, ignore_index=True).drop(columns=[] if several else "element")


def _tidy(rows: pd.DataFrame, population: np.ndarray | int = 0) -> pd.DataFrame:
    """By population and element, and without the ages beyond the edges that contribute nothing."""
    order = np.lexsort((np.asarray(rows.get("element", np.zeros(len(rows)))), np.broadcast_to(population, len(rows))))
    rows = rows.iloc[order]
    return rows.loc[~(rows["_outer"] & (rows["contribution"] == 0))].drop(columns="_outer").reset_index(drop=True)
