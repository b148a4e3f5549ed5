"""Published figures that a model should match."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from .._core.arrays import Numbers
from .._core.components import Component
from .._core.errors import InputError, listing, remark
from .._core.identity import Traced, differentiable
from .._inference.likelihoods.targets import Figures
from .._solvers.effort import with_effort


class Target:
    """Figures that a measure of the model should match.

    Args:
        measure: A differentiable function of the model, which returns a number, an array, or a dictionary of these.
        value: The figures, in the same form. An extra first axis runs over the populations; so do the rows of a table
            that has a column for each entry of the dictionary, and the columns in `by`. NaN means no target.
        se: Their standard errors, in the same form. With these the targets are a penalty, as from independent Gaussian
            observations. Without, they are constraints.
    """

    def __init__(self, measure: Callable[[Any], PyTree], value: Any, se: Any = None) -> None:
        if not callable(measure):
            raise InputError(f"`measure` must be a function of the model, but is {measure!r}.")
        self.measure, self.value, self.se = measure, value, se

    def _shapes(self, model: Component) -> dict[Any, tuple[int, ...]]:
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

    def _rows(self, argument: str, shapes: Mapping[Hashable, tuple[int, ...]], keys: pd.DataFrame | None) -> np.ndarray:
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

    def _figures(self, model: Component, keys: pd.DataFrame, level: int = 0) -> tuple[Figures, pd.DataFrame]:
        """The term of the loss, and a label for each figure."""
        shapes = self._shapes(model)
        columns = self.value.columns if isinstance(self.value, pd.DataFrame) and "" not in shapes else []
        if not level and (unused := [name for name in columns if name not in shapes and name not in keys.columns]):
            remark(
                "unused-targets",
                f"The measure returns nothing called {listing(unused)}, so those columns are not targets.",
            )
        target = self._rows("value", shapes, keys)
        target = np.array(np.broadcast_to(target, (len(keys), target.shape[1])))
        scale = np.where(target == 0, 1, abs(target)) if self.se is None else self._rows("se", shapes, keys)
        if not np.all((scale > 0) | np.isnan(target)):
            raise InputError("Every target's `se` must be above 0. For exact targets, leave `se` out.")
        figures = Figures(
            measure=Traced.of(with_effort(self.measure, level), model),
            names=None if "" in shapes else tuple(shapes),
            exact=self.se is None,
            target=target,
            scale=np.where(np.isnan(target), 1, scale),
            shift=np.zeros_like(target),
            weight=np.ones(len(keys)),
        )
        sizes = [int(np.prod(shape)) for shape in shapes.values()]
        labels = {"quantity": np.repeat(list(shapes), sizes), "element": np.concatenate([np.arange(n) for n in sizes])}
        return figures, pd.DataFrame(labels)


def _entries(result: PyTree) -> Mapping[Hashable, Numbers]:
    return result if isinstance(result, Mapping) else {"": result}
