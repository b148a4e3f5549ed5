"""The difference in a measure between two models, shared out among their forces and ages."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._core.arrays import Numbers, Vector, new_views
from .._core.bundle import as_component
from .._core.components import Component, batch_shape, parameter, slots
from .._core.errors import InputError, SolverError, listing
from .._core.precision import precision
from .._results.statuses import CONVERGED
from ..forces._force import Clocks, Force
from ..forces._quadrature import Landmarks, Rule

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


def _named(component: Component, prefix: str = "") -> dict[str, Any]:
    """The forces in a component, and the numbers that it holds beside them."""
    if isinstance(component, Force):
        return {prefix.rstrip(".") or "force": component}
    found = {prefix + name: value for name, value, _ in component._own()}
    for label, part in component._parts().items():
        found |= _named(part, f"{prefix}{label}.")
    return found


def decompose(
    measure: Callable[[Any], Any],
    first: Any,
    second: Any,
    *,
    ages: Numbers = range(0, 115, 5),
    tolerance: float = 1e-6,
    dtype: DTypeLike = "float64",
) -> pd.DataFrame:
    """What each force, in each band of age, contributes to `measure(second) - measure(first)`.

    Every force moves in a straight line from the first model to the second, and a contribution is the integral of the
    measure's gradient along the way. The models must have the same states and moves, but their laws may differ. Each
    may be a force, a model, or a dictionary of these; `measure` must use the forces, not their parameters.

    The columns are `force`, `age`, `age_width`, `contribution` and `status`, with `element` if the measure is an array.
    Ages beyond the edges have a row when they contribute. A number outside the forces, such as a delay, has one with no
    age.
    """
    edges = np.asarray(ages, float)
    if edges.ndim != 1 or not edges.size or not np.all(np.diff(edges) > 0) or not np.isfinite(edges).all():
        raise InputError(f"`ages` must be finite, increasing edges, but is {ages}.")
    first, second = new_views((as_component(first), as_component(second)))
    if batch_shape(first) or batch_shape(second):
        raise InputError("`first` and `second` must each be one population, not a batch.")
    if "age" in first._covariates() | second._covariates():
        raise InputError("`age` is a covariate here, so it has no bands. Rename it, for instance to `entry_age`.")
    if unknown := [slot.name for model in (first, second) for slot in slots(model) if np.isnan(slot.value).any()]:
        raise InputError(f"{listing(unknown)} is NaN, as when a fit had no data on it. Give it a value with `replace`.")
    old, new = _named(first), _named(second)
    graphs = [getattr(model, "_graph", None) for model in (first, second)]
    if list(old) != list(new) or graphs[0] != graphs[1]:
        raise InputError(
            f"The two models must have the same states, moves and forces, but have {list(old)} and {list(new)}."
        )

    def blended(shares: dict[str, Array]) -> Any:
        parts = [
            _Blend(a, b, tuple(edges.tolist()), shares[name]) if isinstance(a, Force) else a + shares[name][0] * (b - a)
            for (name, a), b in zip(old.items(), new.values(), strict=True)
        ]
        return jnp.ravel(measure(eqx.tree_at(lambda model: list(_named(model).values()), first, parts)))

    @jax.jit
    def slopes(t: Array) -> dict[str, Array]:
        return jax.jacrev(blended)(
            {name: jnp.full(len(edges) + 1 if isinstance(a, Force) else 1, t) for name, a in old.items()}
        )

    with precision(dtype):
        ends = [np.asarray(measure(model)) for model in (first, second)]
        difference, allowed = np.ravel(ends[1] - ends[0]), tolerance * np.maximum(1, abs(np.ravel(ends[1] - ends[0])))
        allowed += _ROUNDINGS * np.finfo(dtype).eps * np.ravel(np.abs(ends).max(0))
        for order in _NODES:
            points = [(w, slopes(t)) for t, w in zip(*Rule(order).points(), strict=True)]
            parts = {name: np.asarray(sum(w * np.asarray(slope[name]) for w, slope in points)) for name in old}
            gap = abs(sum(part.sum(1) for part in parts.values()) - difference)
            if np.all(gap <= allowed / 2):
                return _table(parts, edges, ends[0].ndim > 0)
    raise SolverError(
        f"The contributions miss the difference by {np.max(gap):.2g}. Tighten the `tolerance` inside the measure, or "  # pyright: ignore[reportPossiblyUnboundVariable]
        "loosen that of `decompose`."
    )


def _table(parts: dict[str, Float[np.ndarray, "elements bands"]], edges: np.ndarray, several: bool) -> pd.DataFrame:
    lo, hi = np.append(0, edges), np.append(edges, np.inf)
    frames = []
    for element in range(len(next(iter(parts.values())))):
        for name, part in parts.items():
            bands = {"age": lo, "age_width": hi - lo} if part.shape[1] > 1 else {"age": np.nan, "age_width": np.nan}
            frame = pd.DataFrame({"element": element, "force": name, **bands, "contribution": part[element]})
            frames.append(frame.drop([i for i in {0, len(frame) - 1} if part[element, i] == 0]))
    return pd.concat(frames, ignore_index=True).drop(columns=[] if several else "element").assign(status=CONVERGED)
