"""Any Optax optimiser, on all the data or on minibatches."""

import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from .likelihood import Point
from .objective import Objective
from .optimisers import Optimiser, Search

# The steps for which the loss must be level. A minibatch's loss is noisy, so it is averaged, and watched for longer.
_PATIENCE, _PATIENCE_WITH_MINIBATCHES, _AVERAGED_STEPS = 100, 1000, 200
# A fall counts if it is this share of the loss. A log-likelihood matters in units, so the share stops at a large loss.
_RELATIVE_FALL, _LARGE_LOSS, _LEAST_FALL = 1e-6, 1e3, 1e-9


@functools.cache  # the same object each time, so that compiled code is reused
def default_transformation(minibatches: bool, steps: int) -> optax.GradientTransformation:
    return (
        optax.adam(optax.cosine_decay_schedule(0.02, steps // 2 + 1, 0.01))
        if minibatches
        else optax.lbfgs(memory_size=20)
    )


class _Memory(NamedTuple):
    state: optax.OptState
    u: Point  # where the optimiser is, which need not be the best point so far
    record: Float[Array, ""]  # the loss when it last fell by enough to count
    idle: Int[Array, ""]  # the steps since then


class Descent(Optimiser):
    """It stops when the loss has been level for a while. With minibatches that is a running mean of the loss."""

    transformation: optax.GradientTransformation = eqx.field(static=True)
    batch_size: int | None = eqx.field(static=True)
    seed: int = eqx.field(static=True)

    round: ClassVar[int] = 100

    def width(self, objective: Objective) -> int:
        return 4  # a reverse pass, whatever the number of parameters

    def memory(self, u: Point) -> _Memory:
        return _Memory(self.transformation.init(u), u, jnp.array(jnp.inf, u.dtype), jnp.array(0))

    def step(self, objective: Objective, search: Search) -> Search:
        old: _Memory = search.memory
        if self.batch_size is not None:
            objective = objective.sample(jax.random.fold_in(jax.random.key(self.seed), search.steps), self.batch_size)
        loss, gradient = jax.value_and_grad(objective.loss)(old.u)
        update, state = optax.with_extra_args_support(self.transformation).update(
            gradient, old.state, old.u, value=loss, grad=gradient, value_fn=objective.loss
        )
        finite = jnp.isfinite(loss + gradient.sum())
        if self.batch_size is None:
            keep, best, patience = finite & (loss <= search.loss), jnp.fmin(loss, search.loss), _PATIENCE
        else:
            keep, patience = finite, _PATIENCE_WITH_MINIBATCHES
            best = jnp.where(
                search.steps == 0, loss, search.loss + (loss - search.loss) / jnp.minimum(search.steps, _AVERAGED_STEPS)
            )
        fell = best < old.record - _LEAST_FALL - _RELATIVE_FALL * jnp.minimum(abs(best), _LARGE_LOSS)
        idle = jnp.where(fell, 0, old.idle + 1)
        level = idle >= patience
        moved: Any = optax.apply_updates(old.u, update)
        return search._replace(
            u=jnp.where(keep, old.u, search.u),
            loss=jnp.where(finite, best, search.loss),
            running=finite & ~level,
            converged=level,
            memory=_Memory(state=state, u=moved, record=jnp.where(fell, best, old.record), idle=idle),
        )
