"""The integral of a force along its first clock."""

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from .._core.compiling import compiled
from .._core.components import over_batch
from ._base import BaseForce, Clocks, Span
from ._knots import Knots
from ._quadrature import Rule

# A hump is taken to end this many widths from its centre.
_FLANK = 8
_FINE, _COARSE = Rule(order=8, panels=18, clustered=True), Rule(order=8, panels=11, clustered=True)


def _integrate_one(
    force: BaseForce, lo: Float[Array, ""], hi: Float[Array, ""], others: Clocks
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    clock, rising = force._first_clock, lo <= hi
    span = Span(jnp.where(rising, lo, hi), jnp.where(rising, hi, lo))
    flanks = [centre + side * width for centre, width in force._landmarks(clock).bumps for side in (-_FLANK, _FLANK)]
    knots = Knots.of([force], {clock: 0.0}, jnp.stack([*span, *stop_gradient(flanks)]), span)
    edges, segments = knots.between(knots.marks[0], knots.marks[1])
    widths = jnp.diff(edges)

    def by_rule(rule: Rule) -> Float[Array, ""]:
        nodes, weights = (values[:, None] for values in rule.points())
        (sided,), clocks = knots.sided([force], {clock: edges[:-1] + widths * nodes, **others}, segments)
        return jnp.sum(weights * widths * sided._rate(clocks))

    fine, coarse = by_rule(_FINE), by_rule(_COARSE)
    eps = float(jnp.finfo(fine.dtype).eps)
    accurate = abs(fine - coarse) <= max(1e-6, 1000 * eps) * abs(fine) + eps * (span.last - span.first)
    return jnp.where(rising, fine, -fine) * jnp.where(accurate, 1, jnp.nan), accurate


@compiled
def integrate(
    force: BaseForce, lo: Float[Array, "..."], hi: Float[Array, "..."], others: Clocks
) -> tuple[Float[Array, "..."], Bool[Array, "..."]]:
    """The integral between each pair of limits, and whether two rules agree on it."""

    def of_population(one: BaseForce) -> tuple[Array, Array]:
        def between_limits(lo: Array, hi: Array, *readings: Array) -> tuple[Array, Array]:
            return _integrate_one(one, lo, hi, dict(zip(others, readings, strict=True)))

        return jnp.vectorize(between_limits)(lo, hi, *others.values())

    return over_batch(of_population, force)
