"""A model as a plain vector, for any optimiser or sampler."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.bundle import as_component
from .._core.components import Component, batch_shape, core_shape, over_batch, slots, with_values
from .._core.errors import InputError
from .space import Space, free_names


class Rebuild(eqx.Module):
    """Call it on a vector to get the model, or on an array of vectors to get a batch."""

    _space: Space

    def __call__(self, u: Float[Array, "*batch free"]) -> Any:
        return self._each(Space.model, u)

    def __hash__(self) -> int:  # optimisers and samplers pass it to `jit` as a function
        return id(self)

    @property
    def names(self) -> list[str]:
        """The parameter that each element of the vector stands for."""
        return free_names(self._space.template)

    def log_jacobian(self, u: Float[Array, "*batch free"]) -> Float[Array, "*batch"]:
        """What to add to a log-density over the free parameters, to make it one over the vector."""
        return self._each(Space.log_jacobian, u)

    def _each(self, fn: Callable[[Space, Array], Any], u: Float[Array, "*batch free"]) -> Any:
        space, u = self._space, jnp.asarray(u)
        if u.shape[-1:] != (len(self.names),):
            raise InputError(f"The vector must have {len(self.names)} elements, but its shape is {u.shape}.")
        shape = jnp.broadcast_shapes(u.shape[:-1], batch_shape(space.template))
        if not shape:
            return fn(space, u)
        values = {slot.name: jnp.broadcast_to(slot.value, shape + core_shape(slot)) for slot in slots(space.template)}

        def one(values: dict[str, Array], u: Array) -> Any:
            result = fn(Space(with_values(space.template, values), space.spreads), u)
            return {slot.name: slot.value for slot in slots(result)} if isinstance(result, Component) else result

        for _ in shape:
            one = jax.vmap(one)
        result = one(values, jnp.broadcast_to(u, shape + u.shape[-1:]))
        return with_values(space.template, result) if isinstance(result, dict) else result


def unconstrain(model: Component | dict[str, Any]) -> tuple[Float[Array, "*batch free"], Rebuild]:
    """The free parameters as one vector `u`, and `rebuild`, which takes any such vector back to a model.

    Whatever the vector, fixed parameters keep their values, shared ones are equal, and free ones are within their
    bounds, for they go by their logarithm or logit. One that starts on a bound is put just inside it.
    """
    model = as_component(model)
    if not free_names(model):
        raise InputError(
            "Every parameter is fixed, so the vector would be empty. Use a law, not a number, for a force."
        )
    return over_batch(lambda one: Space(one, {}).vector(one), model), Rebuild(Space(model, {}))
