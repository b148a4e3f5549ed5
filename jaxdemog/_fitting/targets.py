"""Targets, and the method of multipliers that meets them exactly."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from .._errors import InputError, listing, remark
from .._inference.likelihood import Objective
from .._inference.targets import Figures
from .batches import chunk_size, each
from .search import Found, Method, merged, optimise
from .tracing import Traced, differentiable

_ROUNDS = 14
_GROWTH = 20.0


class Target:
    """Figures that a measure of the model should match.

    Args:
        measure: A differentiable function of the model, which returns a number, an array, or a dictionary of these.
        value: The figures, in the same form. An extra first axis runs over the populations; so do the rows of a table
            that has a column for each entry of the dictionary, and the columns in `by`. NaN means no target.
        se: Their standard errors, in the same form. With these the targets are a penalty, as from independent Gaussian
            observations. Without, they are constraints.
    """

    def __init__(self, measure: Callable[[Any], Any], value: Any, se: Any = None) -> None:
        if not callable(measure):
            raise InputError(f"`measure` must be a function of the model, but is {measure!r}.")
        self.measure, self.value, self.se = measure, value, se

    def _shapes(self, model: Any) -> dict[Any, tuple[int, ...]]:
        """The shape of each entry that has a target. A lone array has the name ""."""
        with differentiable():
            result = jax.eval_shape(lambda m: {k: jnp.asarray(v) for k, v in _entries(self.measure(m)).items()}, model)
        if "" in result:
            return {"": result[""].shape}
        given = self.value.columns if isinstance(self.value, pd.DataFrame) else _entries(self.value)
        names = [name for name in given if name in result]
        if not names or (isinstance(self.value, Mapping) and len(names) < len(self.value)):
            raise InputError(
                f"The measure returns {listing(result)}, but the targets are for {listing(given)}. Use its names."
            )
        return {name: result[name].shape for name in names}

    def _rows(self, argument: str, shapes: Mapping[Any, tuple[int, ...]], keys: pd.DataFrame | None) -> np.ndarray:
        """The targets or their errors, with a row for each population or one for all."""
        given = getattr(self, argument)
        if isinstance(given, pd.DataFrame):
            common = [] if keys is None else [name for name in keys.columns if name in given.columns]
            if common and keys is not None:
                if given.duplicated(common).any():
                    raise InputError(f"The table of targets has several rows for one {listing(common)}. Keep one.")
                given = keys.merge(given, on=common, how="left")
            columns = given.drop(columns=[] if keys is None else keys.columns, errors="ignore")
            given = {name: (columns.squeeze(axis=1) if name == "" else given.get(name)) for name in shapes}
        parts = []
        for name, shape in shapes.items():
            entry: Any = given.get(name) if isinstance(given, Mapping) else given
            try:
                values = np.asarray(entry, float)
            except (TypeError, ValueError):
                values = np.array([[[[]]]])
            values = np.broadcast_to(values, shape) if argument == "se" and not values.ndim else values
            if entry is None or shape not in (values.shape, values.shape[1:]) or np.isinf(values).any():
                raise InputError(
                    f"The measure gives {name or 'an array'} of shape {shape}, so the target's `{argument}` must be "
                    f"finite numbers of that shape, with an axis more for a batch, but has "
                    f"shape {np.asarray(entry, object).shape}."
                )
            parts.append(values.reshape(-1, int(np.prod(shape))))
        size = max(map(len, parts))
        if any(len(part) not in (1, size) for part in parts) or (keys is not None and size not in (1, len(keys))):
            raise InputError(
                f"The target's `{argument}` has rows for {size:,} populations. Give one for all, or one for each."
            )
        return np.hstack([np.broadcast_to(part, (size, part.shape[1])) for part in parts])

    def _figures(self, model: Any, keys: pd.DataFrame, level: int = 0) -> tuple[Figures, pd.DataFrame]:
        """The term of the loss, and a label for each figure."""
        shapes = self._shapes(model)
        columns = self.value.columns if isinstance(self.value, pd.DataFrame) and "" not in shapes else []
        if not level and (unused := [name for name in columns if name not in shapes and name not in keys.columns]):
            remark(f"The measure returns nothing called {listing(unused)}, so those columns are not targets.")
        target = self._rows("value", shapes, keys)
        target = np.array(np.broadcast_to(target, (len(keys), target.shape[1])))
        scale = np.where(target == 0, 1, abs(target)) if self.se is None else self._rows("se", shapes, keys)
        if not np.all((scale > 0) | np.isnan(target)):
            raise InputError("Every target's `se` must be above 0. For exact targets, leave `se` out.")
        arrays: Any = target, np.where(np.isnan(target), 1, scale), np.zeros_like(target), np.ones(len(keys))
        sizes = [int(np.prod(shape)) for shape in shapes.values()]
        labels = {"quantity": np.repeat(list(shapes), sizes), "element": np.concatenate([np.arange(n) for n in sizes])}
        return Figures(
            Traced(self.measure, model, level=level), None if "" in shapes else tuple(shapes), self.se is None, *arrays
        ), pd.DataFrame(labels)


def _entries(result: Any) -> Mapping[Any, Any]:
    return result if isinstance(result, Mapping) else {"": result}


def default_tolerance(dtype: Any) -> float:
    """The relative miss at which a target counts as met."""
    return 1e-6 if np.dtype(dtype) == np.float64 else 1e-4


def figures_in(objective: Objective) -> list[Any]:
    return [term for term in objective.terms if isinstance(term, Figures)]


def _values(objective: Objective, u: Any) -> list[Any]:
    return [term.values(objective.space.model(u)) for term in figures_in(objective)]


def achieved(objective: Objective, u: np.ndarray) -> list[Float[np.ndarray, "populations figures"]]:
    """The measures of each `Figures` term."""
    rows = np.arange(len(u))
    return each(_values, (objective, rows), (u, rows), chunk=chunk_size(len(u), 64 * u.shape[1]))


def misses(term: Any, values: np.ndarray) -> Float[np.ndarray, "populations figures"]:
    """In units of each target's scale."""
    return np.where(np.isnan(term.target), 0, (values - term.target) / term.scale)


def constrained(
    objective: Objective, found: Found, method: Method, tolerance: float, rows: np.ndarray, *, every: bool = False
) -> Found:
    """Carry the searches of `rows` on until the exact targets, or else `every` target, are met or no longer get nearer.

    Each round shifts the targets by what is still missing, and raises their weight if the miss fell little. The arrays
    of the objective's `Figures` change in place.
    """
    figures = figures_in(objective)
    last = np.full(len(found.u), np.inf)
    for _ in range(_ROUNDS if len(rows) else 0):
        values = achieved(objective, found.u)
        open_ = [(term, misses(term, v)) for term, v in zip(figures, values, strict=True) if term.exact or every]
        relative = [miss * term.scale / np.where(term.target == 0, 1, abs(term.target)) for term, miss in open_]
        worst = np.max([np.nan_to_num(abs(miss)).max(1) for miss in relative], axis=0)
        total = np.sqrt(sum(np.sum(miss**2, axis=1) for _, miss in open_))
        rows = rows[
            (worst[rows] > tolerance / 10) & ~(abs(total[rows] / last[rows] - 1) < 1e-4) & np.isfinite(total[rows])
        ]
        if not len(rows):
            break
        growth = np.where(total[rows] > 0.01 * last[rows], _GROWTH, 1.0)
        for term, miss in open_:
            term.shift[rows] = (term.shift[rows] + miss[rows]) / growth[:, None]
            term.weight[rows] *= growth
        last = total
        again = optimise(objective, rows, method.quietly(), resume=found.u[rows])
        found = merged(found, rows, again)
    return found


def out_of_reach(terms: list[Any], values: list[np.ndarray], tolerance: float, *, penalties: bool = True) -> Any:
    """Whether an exact target is missed by more than the tolerance, or else a penalty by more than four errors."""
    judged = [(term, misses(term, own)) for term, own in zip(terms, values, strict=True) if term.exact or penalties]
    return np.any([~(abs(miss) <= (tolerance if term.exact else 4)).all(1) for term, miss in judged], axis=0)


def report(keys: pd.DataFrame, labels: list[pd.DataFrame], terms: list[Any], values: list[np.ndarray]) -> pd.DataFrame:
    """A row for each population and target."""
    label, target, value = pd.concat(labels), np.hstack([term.target for term in terms]), np.hstack(values)
    frame = keys.iloc[np.repeat(np.arange(len(keys)), len(label))].reset_index(drop=True)
    frame = frame.assign(**{name: np.tile(label[name], len(keys)) for name in label.columns})
    frame = frame.assign(target=target.ravel(), value=value.ravel(), miss=(value - target).ravel())
    return frame.dropna(subset="target").reset_index(drop=True)
