"""The average over a gamma-distributed fecundability."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ..models._mixture import gamma_rule
from ._course import Course, Faults, SolverSize, Woman, follow
from ._model import Conception

_Totals = tuple[Course, Course, Faults]  # the mean, the sum with alternating signs, and the worst faults


def average(model: Conception, woman: Woman, t: Float[Array, " times"], size: SolverSize) -> tuple[Course, Faults]:
    """The course of a woman drawn at random."""
    if model.heterogeneity is None:
        return follow(model, woman, t, size, 1.0)
    # For the reverse pass, to solve each kind of woman again takes far less memory than to store them all.
    one = jax.checkpoint(jax.jit(lambda factor: follow(model, woman, t, size, factor)), prevent_cse=False)
    factors, weights = gamma_rule(model.heterogeneity, size.types)

    def add(totals: _Totals, node: tuple[Array, Array, Array]) -> tuple[_Totals, None]:
        (mean, alternating, worst), (factor, weight, sign) = totals, node
        course, faults = one(factor)
        mean = jax.tree.map(lambda total, v: total + weight * v, mean, course)
        alternating = jax.tree.map(lambda total, v: total + stop_gradient(sign * weight * v), alternating, course)
        error = worst.error + stop_gradient(weight) * faults.error
        return (mean, alternating, jax.tree.map(jnp.maximum, worst, faults)._replace(error=error)), None

    course, faults = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, factors[0]))
    nodes = factors, weights, jnp.asarray((-1.0) ** np.arange(size.types))
    (mean, alternating, faults), _ = jax.lax.scan(add, (course, course, faults), nodes)
    # The alternating sum is the error with every other value left out. Twice the values square that error.
    halved = jax.tree.map(lambda error, v: jnp.max(abs(error) / (1 + abs(v))), alternating, stop_gradient(mean))
    return mean, faults._replace(mixing=jnp.max(jnp.stack(jax.tree.leaves(halved))) ** 2)
