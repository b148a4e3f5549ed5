"""A likelihood as a plain function of a vector, for samplers such as those of BlackJAX and NumPyro."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ..._core.arrays import Scalar
from ..._core.components import Component, slots, with_values
from ..._core.errors import InputError, remarks_once
from ..._engine.batches import Ragged, single
from ..._engine.constraints import figures_in
from ..._engine.search import map_objective
from ..._inference.objective import Objective
from ..._inference.space import Space
from ..._inference.unconstrained import Rebuild
from ..._tables.columns import as_names
from .setup import Given, set_up


class LogDensity(eqx.Module):
    """Call it on an unconstrained vector. It follows JAX's precision, and works under `jit`, `vmap` and `grad`.

    With `by` it takes a row for each population, in the order of `keys`, and gives each one's density.
    """

    _objective: Objective  # of one population, or a batch
    start: Float[Array, "*populations free"]
    _rebuild: Rebuild
    _log_prior: Callable[[Any], Scalar] | None = eqx.field(static=True)
    _keys: "_Keys" = eqx.field(static=True)

    def __call__(self, u: Float[Array, "*populations free"]) -> Float[Array, "*populations"]:
        if jnp.shape(u) != self.start.shape:
            raise InputError(f"The argument must have the shape of `start`, {self.start.shape}, not {jnp.shape(u)}.")
        if self.start.ndim == 1:
            return self._of_population(self._objective, u)
        axes = jax.tree.map(lambda leaf: 0 if len(leaf) == len(u) else None, self._objective)
        batch = jax.tree.map(lambda leaf: leaf if len(leaf) == len(u) else leaf[0], self._objective)
        return jax.vmap(self._of_population, (axes, 0))(batch, u)

    def _of_population(self, objective: Objective, u: Float[Array, " free"]) -> Float[Array, ""]:
        density, rebuild = -objective.loss(u), Rebuild(objective.space)
        if self._log_prior is not None:
            density += self._log_prior(rebuild(u)) + rebuild.log_jacobian(u)
        return jnp.where(jnp.isnan(density), -jnp.inf, density)

    def __hash__(self) -> int:  # samplers pass it to `jit` as a function
        return id(self)

    @property
    def names(self) -> list[str]:
        """The parameter that each element of the vector stands for."""
        return self._rebuild.names

    @property
    def keys(self) -> pd.DataFrame:
        """The labels of each population."""
        return self._keys.table.copy()

    def model(self, u: Float[Array, "*draws free"]) -> Any:
        """The model at a vector, or a batch of models for an array of draws."""
        return self._rebuild(u)


@dataclasses.dataclass(frozen=True, eq=False)
class _Keys:
    """A table that can be part of a pytree's structure."""

    table: pd.DataFrame


@remarks_once()
def log_density(
    model: Component | type[Component],
    data: Given | Sequence[Given],
    by: str | Sequence[str] | None = None,
    *,
    log_prior: Callable[[Any], Scalar] | None = None,
) -> LogDensity:
    """The log-posterior of each population, up to a constant. `model`, `data` and `by` are as in `fit`.

    `log_prior(model)` is a density over the free parameters on their own scale. Without it the prior is flat in the
    unconstrained vector.
    """
    job = set_up(model, data, as_names(by))
    if any(term.exact for term in figures_in(job.objective)):
        raise InputError("An exact target has no density. Give the `Target` an `se`.")
    batch = jax.tree.map(lambda leaf: jnp.asarray(leaf.padded() if isinstance(leaf, Ragged) else leaf), job.objective)
    if job.keys.columns.empty:
        objective = jax.tree.map(lambda leaf: leaf[0], batch)
        start = objective.starts(job.from_data)[0]
        return LogDensity(objective, start, Rebuild(objective.space), log_prior, _Keys(job.keys))
    start = map_objective(Objective.starts, (job.objective, np.arange(len(job.keys))), settings=(job.from_data,))[:, 0]
    template = job.objective.space.template
    by_population = {slot.name: slot.value for slot in slots(template) if len(slot.value) > 1}
    space = Space(with_values(single(template), by_population), single(job.objective.space.spreads))
    return LogDensity(batch, jnp.asarray(start), Rebuild(space), log_prior, _Keys(job.keys))
