"""The free parameters of a model as one unconstrained vector."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import Numbers, Scalar, is_traced, namespace_of
from .._core.components import Component, Domain, Slot, core_shape, element_names, slots, with_values
from .._core.products import dot
from ..forces._force import level_names

ModelT = TypeVar("ModelT", bound=Component)

# A start that is on a bound, or beyond it, begins this far inside.
_INSIDE = 1e-10
_UNKNOWN_START = -2.0


def free_slots(model: Component) -> list[Slot]:
    return [slot for slot in slots(model) if slot.role == "free" and slot.leader is None]


def free_places(slot: Slot) -> Int[np.ndarray, " free"]:
    """Those of its elements that are not fixed one by one."""
    return np.delete(np.arange(np.prod(core_shape(slot), dtype=int)), list(slot.held))


def free_names(model: Component) -> list[str]:
    return [name for slot in free_slots(model) for i, name in enumerate(element_names(slot)) if i not in slot.held]


def _free_part(slot: Slot, values: Array) -> Float[Array, " free"]:
    return jnp.ravel(values)[free_places(slot)] if slot.held else jnp.ravel(values)


def _moves(domain: Domain) -> bool:
    """Whether a bound depends on other parameters."""
    return callable(domain.above) or callable(domain.below)


def _constrain(u: Array, above: Numbers | None, below: Numbers | None) -> Array:
    if above is None:
        return u if below is None else below - jnp.exp(u)
    return above + (jnp.exp(u) if below is None else (below - above) * jax.nn.sigmoid(u))


def _unconstrain(value: Array, above: Numbers | None, below: Numbers | None) -> Array:
    if above is None and below is None:
        return value
    gaps = [
        gap
        for gap in (None if above is None else value - above, None if below is None else below - value)
        if gap is not None
    ]
    first, *second = (jnp.log(jnp.where(gap <= 0, _INSIDE, gap)) for gap in gaps)
    return first - sum(second)


def _with_siblings(model: Component) -> Iterator[tuple[Slot, dict[str, Numbers], str]]:
    """Each parameter, with the values of its law's parameters by their short names, and its own short name."""
    found, families = slots(model), defaultdict(dict)
    for slot in found:
        family, _, name = slot.name.rpartition(".")
        families[family][name] = slot.value
    for slot in found:
        family, _, name = slot.name.rpartition(".")
        yield slot, families[family], name


class Space(eqx.Module, Generic[ModelT]):
    """The map between a model and a vector in which every point respects the parameters' bounds.

    A bounded parameter goes by its logarithm or logit. The coefficient of a covariate goes by its effect over one
    `spread` of that covariate, so that every element has a natural size near 1.
    """

    template: ModelT  # supplies the structure, and the values of all that is not free
    spreads: Mapping[str, Scalar]
    # With centred covariates, a level in the vector is that at the centres. Row i of this takes it to that at zero.
    centring: Float[Any, "free free"] | None = None

    def centred(self) -> "Space[ModelT]":
        """The same vector, as a model of the centred covariates."""
        return Space(self.template, self.spreads)

    @property
    def bounded(self) -> Bool[np.ndarray, " free"]:
        """Which elements are logarithms or logits, and so have a scale that owes nothing to the user's units."""
        free = free_slots(self.template)
        has_bound = [slot.domain.above is not None or slot.domain.below is not None for slot in free]
        return np.repeat(has_bound, [len(free_places(slot)) for slot in free])

    @property
    def levels(self) -> Bool[np.ndarray, " free"]:
        """The elements which, each raised by 1, multiply the forces by e."""
        free, names = free_slots(self.template), level_names(self.template)
        return np.repeat([slot.name in names for slot in free], [len(free_places(slot)) for slot in free])

    def unit(self, slot: Slot) -> Scalar:
        return slot.domain.unit / self.spreads.get(slot.domain.per or "", 1)

    def _within_fixed_bounds(self, u: Float[Array, " free"]) -> Float[Array, " free"]:
        """Each element's value, or if its bounds move with other parameters, its value before they apply.

        Elements with like bounds are done at once, for one at a time they would be slow to compile.
        """
        free = free_slots(self.template)
        sizes, units = [len(free_places(slot)) for slot in free], [self.unit(slot) for slot in free]
        u = u if self.centring is None else u - dot(self.centring, u)
        if any(is_traced(unit) or unit != 1 for unit in units):
            u = u * namespace_of(units).repeat(namespace_of(units).asarray(units, u.dtype), np.array(sizes))
        bounds = [(None, None) if _moves(slot.domain) else (slot.domain.above, slot.domain.below) for slot in free]
        values = u
        for pair in dict.fromkeys(pair for pair in bounds if pair != (None, None)):
            chosen = np.repeat([other == pair for other in bounds], sizes)
            if chosen.all():
                return _constrain(u, *pair)
            values = jnp.where(chosen, _constrain(jnp.where(chosen, u, 0), *pair), values)
        return values

    def model(self, u: Float[Array, " free"]) -> ModelT:
        values, used, elements = {}, 0, self._within_fixed_bounds(jnp.asarray(u))
        for slot, siblings, name in _with_siblings(self.template):
            if slot.role != "free":
                continue
            if slot.leader is None:
                places, shape = free_places(slot), core_shape(slot)
                value, used = jax.lax.slice_in_dim(elements, used, used + len(places)), used + len(places)
                is_free = np.isin(np.arange(np.prod(shape)), places) if slot.held else np.array(True)
                value = (value[np.maximum(np.cumsum(is_free) - 1, 0)] if slot.held else value).reshape(shape)
                value = _constrain(value, *slot.domain.bounds(siblings)) if _moves(slot.domain) else value
                values[slot.name] = jnp.where(is_free.reshape(shape), value, slot.value) if slot.held else value
            siblings[name] = values[slot.name] = values[slot.leader or slot.name]
        return with_values(self.template, values)

    def vector(self, model: Component) -> Float[Array, " free"]:
        """The point nearest to `model`, which has the template's structure."""
        given, pieces = {slot.name: slot.value for slot in slots(model)}, [jnp.zeros(0)]
        for slot, siblings, name in _with_siblings(self.template):
            if slot.role == "free" and slot.leader is None:
                bounds = slot.domain.bounds(siblings)
                u = _unconstrain(jnp.asarray(given[slot.name]), *bounds)
                u = jnp.where(jnp.isnan(given[slot.name]), _UNKNOWN_START, u)  # an earlier fit had no data on it
                siblings[name] = _constrain(u, *bounds)
                pieces.append(_free_part(slot, u) / self.unit(slot))
        u = jnp.concatenate(pieces)
        return u if self.centring is None else u + dot(self.centring, u)

    def values(self, u: Float[Array, " free"]) -> Float[Array, " free"]:
        """The free parameters on the user's scale."""
        if not any(_moves(slot.domain) for slot in free_slots(self.template)):
            return self._within_fixed_bounds(jnp.asarray(u))
        return jnp.concatenate([jnp.zeros(0), *(_free_part(slot, slot.value) for slot in free_slots(self.model(u)))])

    def log_jacobian(self, u: Float[Array, " free"]) -> Float[Array, ""]:
        """Each parameter's bounds depend on earlier ones alone, so the Jacobian of `values` is triangular."""
        if any(_moves(slot.domain) for slot in free_slots(self.template)):
            return jnp.sum(jnp.log(abs(jnp.diagonal(jax.jacfwd(self.values)(u)))))
        return jnp.sum(jnp.log(abs(jax.jvp(self.centred().values, (u,), (jnp.ones_like(u),))[1])))

    def allows(self, u: Float[Array, " free"]) -> Bool[Array, ""]:
        """Whether fixed and shared parameters are within their bounds too, which can move with the free ones."""
        if not any(_moves(slot.domain) for slot in slots(self.template)):
            return jnp.array(True)
        bound = (
            jnp.all(slot.domain.contains(slot.value, siblings))
            for slot, siblings, _ in _with_siblings(self.model(u))
            if (slot.role != "free" or slot.leader) and _moves(slot.domain)
        )
        return jnp.all(jnp.array([True, *bound]))
