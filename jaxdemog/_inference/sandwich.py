"""The variance of the score as the data show it, and the degrees of freedom that it rests on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.products import dot
from .likelihood import Scores
from .linalg import gram

# With fewer cells or clusters than this, the fit absorbs a fair part of each one's residual, which must be made good.
# With more, the formulas are those that survey offices publish by.
_FEW = 30
_SATURATED = 1e-6  # a unit whose leverage is this near 1 has no residual at all


class Spread(NamedTuple):
    variance: Float[Array, "free free"]
    freedom: Float[Array, ""]


def _inflation(leverage: Array, units: Array) -> Array:
    """MacKinnon and White's (1985) HC2."""
    return jnp.where((units < _FEW) & (leverage < 1 - _SATURATED), 1 / jnp.maximum(1 - leverage, _SATURATED), 1)


def _effective_number(leverage: Float[Array, " units"]) -> Float[Array, ""]:
    """The number of equal units that would tell as much as these unequal ones."""
    return leverage.sum() ** 2 / jnp.sum(leverage**2)


def spread_of(sample: Scores, inverse: Float[Array, "free free"]) -> Spread:
    """`inverse` is that of the information. Only the cells or clusters that a population has anyone in count."""
    leverage = jnp.sum(sample.roots * dot(inverse, sample.roots), axis=0)
    parameters = leverage.sum()
    if sample.people is not None:
        return Spread(gram(sample.scores), sample.people - parameters)
    if sample.survey is None:
        cells = jnp.sum(jnp.any(sample.roots != 0, axis=0))
        freedom = jnp.minimum(cells - parameters, _effective_number(leverage) - 1)
        return Spread(gram(sample.scores, _inflation(leverage, cells)), freedom)

    # The linearised variance of a total, for clusters drawn with replacement within strata.
    cluster, stratum = jnp.concatenate(jax.tree.leaves(sample.survey.cluster)), sample.survey.stratum
    size = len(stratum)
    totals, share = (jax.ops.segment_sum(values, cluster, size) for values in (sample.scores.T, leverage / parameters))
    in_stratum = jax.ops.segment_sum(jnp.ones(size), stratum, size)[stratum]
    centred = totals - jax.ops.segment_sum(totals, stratum, size)[stratum] / in_stratum[:, None]
    clusters = jnp.sum(share > 0)
    weights = jnp.maximum(in_stratum / jnp.maximum(in_stratum - 1, 1), _inflation(share, clusters))
    # A stratum costs a degree of freedom if the population fills it, and the fit costs one in any case.
    filled = jax.ops.segment_sum((share > 0) / in_stratum, stratum, size) > 1 - _SATURATED
    freedom = jnp.minimum(clusters - jnp.maximum(filled.sum(), 1), _effective_number(share) - 1)
    return Spread(gram(centred.T, weights), freedom)
