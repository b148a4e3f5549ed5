"""A forecast: draws of a force, and the prediction interval of any measure of it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from .._core.components import core_shape, slots, with_values
from .._core.errors import InputError, remark
from .._core.precision import precision
from .._core.progress import job
from .._data.populations import describe
from .._engine.batches import single
from ..forces._force import Force
from . import statuses
from .delta import tabulated
from .intervals import critical_value
from .quantities import Quantities
from .record import Estimates
from .statuses import CONVERGED, UNDEFINED

_DRAWS_AT_ONCE = 2**14


class Unpacked(eqx.Module):
    """Stands in for a `Space` whose vector is the parameters that are drawn, as they are."""

    template: Force
    drawn: tuple[str, ...] = eqx.field(static=True)

    def model(self, u: Float[Any, "... parameters"]) -> Force:
        values, used = {}, 0
        for slot in slots(self.template):
            if slot.name in self.drawn:
                size = int(np.prod(core_shape(slot)))
                values[slot.name] = u[..., used : used + size].reshape(*u.shape[:-1], *core_shape(slot))
                used += size
        return with_values(self.template, values)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """What `forecast` returns. With `by`, each force has a first axis over the populations."""

    _keys: pd.DataFrame
    _templates: Force  # a batch
    _draws: Float[np.ndarray, "populations draws+1 parameters"]  # the central path first
    _status: np.ndarray
    _drawn: tuple[str, ...]  # the names of the parameters in those
    _pooled: bool = False

    def _force(self, values: np.ndarray) -> Any:
        """The parameters that are not drawn are the same in all of a population's draws."""
        batch, fixed = values.shape[:-1], {}
        for slot in slots(self._templates):
            of_each = np.reshape(slot.value, (-1, *[1] * (len(batch) - 1), *core_shape(slot)))
            fixed[slot.name] = np.broadcast_to(of_each, (*batch, *core_shape(slot)))
        force = Unpacked(with_values(single(self._templates), fixed), self._drawn).model(values)
        return (
            with_values(force, {slot.name: slot.value[0] for slot in slots(force)})
            if self._keys.columns.empty
            else force
        )

    @functools.cached_property
    def model(self) -> Any:
        """A batch of forces, with an axis over the draws. Each has a future of its own."""
        return self._force(self._draws[:, 1:])

    @functools.cached_property
    def central(self) -> Any:
        """The force carried on with no noise."""
        return self._force(self._draws[:, 0])

    @job("Predicting")
    def predict(self, fn: Callable[[Any], Array | Any], *, level: float = 0.95) -> pd.DataFrame:
        """The median `value` of `fn(force)` over the draws, and its prediction limits `lower` and `upper`.

        `fn` is as in `Fit.estimate`, and may ask for a `period` or a `cohort`. There is no column `se`, for most of
        the spread is the future's, and no sample would lessen it. A column `interval` says `prediction`.
        """
        critical_value(level)
        if not callable(fn):
            raise InputError("`predict` takes a function of the force, such as `lambda force: force(65, year=2040)`.")
        size, draws, _ = self._draws.shape
        central, space = self._draws[:, 0], Unpacked(self._templates, self._drawn)
        part = Estimates(self._keys, space, central, central, central < -np.inf, self._status, np.full(size, np.inf))
        summaries = []
        with precision(central.dtype):
            quantities = Quantities(fn, [part], [0])
            for chosen in np.array_split(np.arange(size), min(size, 1 + size * draws // _DRAWS_AT_ONCE)):
                points = self._draws[chosen, 1:].reshape(-1, central.shape[1])
                values = quantities.at(np.repeat(chosen, draws - 1), points).reshape(len(chosen), draws - 1, -1)
                summaries.append(np.quantile(values, [0.5, (1 - level) / 2, (1 + level) / 2], axis=1))
        value, lower, upper = np.concatenate(summaries, axis=1)
        undefined = np.isnan(value) & (self._status == statuses.CONVERGED)[:, None]
        if undefined.any():
            remark(
                "undefined",
                f"A quantity is NaN in {describe(self._keys, undefined.any(1))}, for it is so in some of the draws.",
                self._keys.loc[undefined.any(1)],
            )
        columns = {"value": value, "lower": lower, "upper": upper}
        status = np.where(undefined & (self._status == CONVERGED)[:, None], UNDEFINED, self._status[:, None])
        return tabulated(quantities, columns, status).assign(interval="prediction")

    def __repr__(self) -> str:
        size, draws, _ = self._draws.shape
        return f"Forecast: {draws - 1:,} draws" + f" for each of {size:,} populations" * (size > 1)
