"""A likelihood as a plain function of a vector, for samplers such as those of BlackJAX and NumPyro."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.arrays import Scalar
from ..._core.components import Component
from ..._core.errors import InputError, remarks_once
from ..._engine.batches import single
from ..._engine.constraints import figures_in
from ..._inference.objective import Objective
from ..._inference.space import free_names
from .setup import Given, set_up


class LogDensity(eqx.Module):
    """Call it on an unconstrained vector. It follows JAX's precision, and works under `jit`, `vmap` and `grad`."""

    _objective: Objective
    start: Float[Array, " free"]
    _log_prior: Callable[[Any], Scalar] | None = eqx.field(static=True)

    def __call__(self, u: Float[Array, " free"]) -> Float[Array, ""]:
        space, density = self._objective.space, -self._objective.loss(u)
        if self._log_prior is not None:
            # Each parameter's bounds depend on earlier ones alone, so the Jacobian is triangular.
            density += self._log_prior(space.model(u)) + jnp.sum(
                jnp.log(abs(jnp.diagonal(jax.jacfwd(space.values)(u))))
            )
        return jnp.where(jnp.isnan(density), -jnp.inf, density)

    def __hash__(self) -> int:  # samplers pass it to `jit` as a function
        return id(self)

    @property
    def names(self) -> list[str]:
        """The parameter that each element of the vector stands for."""
        return free_names(self._objective.space.template)

    def model(self, u: Float[Array, "*draws free"]) -> Any:
        """The model at a vector, or a batch of models for an array of draws."""
        build = self._objective.space.model
        for _ in range(jnp.ndim(u) - 1):
            build = jax.vmap(build)
        return build(u)


@remarks_once()
def log_density(
    model: Component | type[Component],
    data: Given | Sequence[Given],
    *,
    log_prior: Callable[[Any], Scalar] | None = None,
) -> LogDensity:
    """The log-posterior of one population, up to a constant. `model` and `data` are as in `fit`.

    `log_prior(model)` is a density over the free parameters on their own scale. Without it the prior is flat in the
    unconstrained vector.
    """
    job = set_up(model, data, [])
    if any(term.exact for term in figures_in(job.objective)):
        raise InputError("An exact target has no density. Give the `Target` an `se`.")
    objective = jax.tree.map(jnp.asarray, single(job.objective))
    return LogDensity(objective, objective.starts(job.from_data)[0], log_prior)
