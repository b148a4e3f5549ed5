"""Population momentum (Keyfitz 1971)."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import Numbers, is_traced
from .._core.compiling import compiled
from .._core.components import over_batch
from .._core.errors import remark
from ..models._model import Model
from ._project import ProjectionInputs, inputs_for_women
from ._steps import Covariates, People, Step, stationary_in


def momentum(
    model: Model,
    women: Numbers | Mapping[Any, Numbers],
    *,
    start: float | None = None,
    ages: Numbers | None = None,
    covariates: Covariates | None = None,
) -> Float[Array, "..."]:
    """The number of women in the end, over that now, if births were at once scaled to replacement.

    The forces stay as they are in the year `start`, and nobody migrates. The arguments are as in `project`.
    """
    result = _momentum(inputs_for_women(model, women, 1, start, 0.0, ages, covariates, inherit=False))
    if not is_traced(result) and not jnp.isfinite(result).all():
        remark(
            "undefined",
            "A momentum is not finite, for it needs some women, some fertility, and mortality at every old age.",
        )
    return result


@compiled
def _momentum(inputs: ProjectionInputs) -> Float[Array, "..."]:
    return over_batch(_one, inputs)


def _one(inputs: ProjectionInputs) -> Float[Array, ""]:
    (sex,) = inputs.sexes
    step = sex.step(jnp.asarray(inputs.start))
    cohort = stationary_in(step, inputs.newborn(sex))
    return momentum_of(sex.people(cohort), step, cohort)


def momentum_of(people: People, step: Step, cohort: People) -> Float[Array, ""]:
    """In the end each year's births are those still to come of today's women, over the mean age at birth."""
    births = step.births.sum(-1)

    def step_back(later: Array, age: tuple[Array, Array]) -> tuple[Array, Array]:
        to_come = age[0] + jnp.sum(age[1] * later, axis=-1)
        return to_come, to_come

    _, to_come = jax.lax.scan(step_back, jnp.zeros_like(births[0]), (births, step.moves[1:]), reverse=True)
    lived = jnp.where(jnp.any((step.moves[-1].sum(-1) >= 1) & (cohort[-1] > 0)), jnp.inf, cohort.sum())
    return jnp.sum(people * to_come) / jnp.sum(cohort * to_come) * lived / people.sum()
