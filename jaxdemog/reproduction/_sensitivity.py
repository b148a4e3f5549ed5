"""How a measure answers to each parameter of its forces, and to the forces at each age."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core.arrays import is_traced
from .._core.bundle import Bundle
from .._core.compiling import compiled
from .._core.components import over_batch, slots, with_values
from .._core.errors import InputError, SolverError, remarks_once
from .._core.identity import Traced, digest_of
from ..forces._base import Span
from ..forces._endings import continued
from ..forces._force import Force, as_force, refuse_clashes
from ..forces._general import Piecewise
from ..measures._states import ratio
from ..models._model import Model, Process
from ._maternity import checked_edges


class Sensitivity(NamedTuple):
    """A measure, and one entry for each of its arguments: a dictionary by parameter, or an array by age group."""

    value: Float[Array, "*batch"]
    derivatives: tuple[PyTree[Array], ...]  # the change in the measure for a unit added
    log_derivatives: tuple[PyTree[Array], ...]  # the change in the measure for a relative change

    @property
    def elasticities(self) -> tuple[PyTree[Array], ...]:
        """The relative change in the measure for a relative change. NaN where the measure is zero."""

        def relative(change: Array) -> Array:
            value = self.value.reshape(self.value.shape + (1,) * (change.ndim - self.value.ndim))
            return ratio(*jnp.broadcast_arrays(change, value))

        return jax.tree.map(relative, self.log_derivatives)


class _Bounded(Piecewise):
    """A table whose last band is an endless zero, so that it never goes on, even in a force of death."""

    def __init__(self, edges: tuple[float, ...], rates: Array) -> None:
        super().__init__([*edges, np.inf], jnp.append(rates, 0))

    def _support(self, clock: str) -> Span:
        return Span(self.edges[0], self.edges[-2]) if clock == self.clock else Span()


@remarks_once()
def sensitivity(
    measure: Callable[..., Array], *forces: Force | Process | float, ages: ArrayLike | None = None
) -> Sensitivity:
    """The derivatives of `measure(*forces)`, such as `intrinsic_rate` or `joint_rate`, with respect to each parameter.

    With `ages`, the edges of age groups, they are with respect to each force within each group. A model's entry is
    then a dictionary by force.
    """
    given = Bundle.of(tuple(force if isinstance(force, Process) else as_force(force) for force in forces))
    edges = None if ages is None else tuple(checked_edges(ages, name="ages", open_ended=True).tolist())
    if edges and not all(isinstance(part, Force | Model) for part in given.members):
        raise InputError("Sensitivities by age need forces or a `Model`. Leave out `ages` to get them by parameter.")
    traced = Traced(measure, digest_of(lambda given: over_batch(lambda one: measure(*one.members), given), given))
    result = _differentiate(traced, given, edges)
    if is_traced(result) or not (lost := np.isnan(np.asarray(result.value))).any():
        return result
    # With known values the measure raises its own error, or tries harder.
    if np.any(lost & ~np.isnan(np.asarray(measure(*given.members)))):
        raise SolverError("A force is too sharp for the default panels. Give the measure a smaller `step`.")
    return result


@compiled
def _differentiate(measure: Callable[..., Array], given: Bundle, edges: tuple[float, ...] | None) -> Sensitivity:
    def by_parameter(given: Bundle) -> Sensitivity:
        free = [[slot for slot in slots(part) if slot.role != "setting"] for part in given.members]
        values = tuple({slot.name: jnp.asarray(slot.value) for slot in of_part if not slot.leader} for of_part in free)

        def changed(values: tuple[dict[str, Array], ...]) -> Array:
            everyone = (
                {s.name: new[s.leader or s.name] for s in of_part} for of_part, new in zip(free, values, strict=True)
            )
            return measure(*map(with_values, given.members, everyone))

        value, derivatives = jax.value_and_grad(changed)(values)
        return Sensitivity(value, derivatives, jax.tree.map(jnp.multiply, derivatives, values))

    def by_age(given: Bundle) -> Sensitivity:
        assert edges is not None
        zero = jnp.zeros(len(edges) - 1)
        none = tuple(dict.fromkeys(part.forces, zero) if isinstance(part, Model) else zero for part in given.members)

        def within_groups(values: Array) -> Force:
            assert edges is not None
            if edges[-1] == np.inf:
                return Piecewise(edges, values)
            return _Bounded(edges, values)

        def perturbed(part: Force | Model, added: PyTree[Array], relative: PyTree[Array]) -> Force | Model:
            if isinstance(part, Force):
                refuse_clashes([part, within_groups(added)])
                return continued(part, of_death=False) * (within_groups(relative) + 1.0) + within_groups(added)
            forces = tuple(perturbed(force, added[name], relative[name]) for name, force in part.forces.items())
            return part._evolve(_forces=forces, _fixed=(), _shared=())

        value, both = jax.value_and_grad(lambda *d: measure(*map(perturbed, given.members, *d)), (0, 1))(none, none)
        return Sensitivity(value, *both)

    return over_batch(by_age if edges else by_parameter, given)
