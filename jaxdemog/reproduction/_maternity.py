"""The net maternity function, as masses at nodes of age. Every measure of reproductivity is written on it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Float, Int

from .._core.arrays import Numbers, Scalar, as_numbers, is_traced
from .._core.errors import InputError
from ..measures._states import ratio
from ._panels import ORDER, TAIL_YEARS, Panels, density, roughness
from ._status import Status, first_of, tolerance, void

_T = TypeVar("_T")

_NODES = (-2, -1)


class Moments(NamedTuple):
    total: Float[Array, "*batch"]
    mean: Float[Array, "*batch"]
    variance: Float[Array, "*batch"]


class NetMaternity(eqx.Module):
    """The children that a newborn can expect, by the age at which they are born: l(x) f(x) dx.

    `births` are masses at `ages`, so that a sum over them is an integral over age. A batch's axes come first. It can be
    multiplied by a number, or by one for each population.
    """

    _ages: Float[Array, "*batch panels order"]
    _births: Float[Array, "*batch panels order"]
    _edges: Float[Array, "*batch panels+1"] | None  # None for masses that stand for no density
    _at_end: Float[Array, "*batch"]  # births a year at the last age, where they may go on after it
    status: Int[Array, "*batch"]

    @classmethod
    def from_groups(cls, edges: ArrayLike, rates: ArrayLike, survivors: ArrayLike = 1.0) -> "NetMaternity":
        """Pollard's way (Table 7): each age group's rate, times its width, times the share alive at its midpoint."""
        edges = checked_edges(edges)
        rates, survivors = checked("rates", rates), checked("survivors", survivors, at_most=1.0)
        for name, value in (("rates", rates), ("survivors", survivors)):
            if value.ndim:
                check_groups(name, value, len(edges) - 1)
        return _from_groups(edges, rates, survivors)

    @property
    def ages(self) -> Float[Array, "*batch nodes"]:
        return self._ages.reshape(*self.status.shape, -1)

    @property
    def births(self) -> Float[Array, "*batch nodes"]:
        return self._births.reshape(*self.status.shape, -1)

    def __call__(self, ages: ArrayLike) -> Float[Array, "..."]:
        """l(x) f(x), in births a year, at `ages`."""
        if self._edges is None:
            raise InputError("These births lie at single ages, so they have no density. Read `ages` and `births`.")
        return _density(self, as_numbers(ages))

    def __mul__(self, factor: ArrayLike) -> "NetMaternity":
        return _scaled(self, checked("The factor", factor))

    __rmul__ = __mul__
    __array_ufunc__ = None

    def _broadcast(self, shape: tuple[int, ...]) -> Self:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape[self.status.ndim :]), self)

    def _moments(self) -> Moments:
        total = self._births.sum(_NODES)
        mean = ratio(jnp.sum(self._ages * self._births, _NODES), total)
        return Moments(total, mean, ratio(jnp.sum((self._ages - at_nodes(mean)) ** 2 * self._births, _NODES), total))

    def _discounted(self, rate: Float[Array, "*batch"]) -> tuple[Array, Float[Array, "*batch"]]:
        """The masses times exp(-rate age - shift), and the shift, which keeps them finite at any rate."""
        exponent = -at_nodes(rate) * self._ages
        shift = stop_gradient(jnp.max(jnp.log(abs(self._births)) + exponent, _NODES))
        highest = math.log(jnp.finfo(exponent.dtype).max) - 1
        return self._births * jnp.exp(jnp.minimum(exponent - at_nodes(shift), highest)), shift

    def _log_transform(self, rate: Float[Array, "*batch"]) -> tuple[Array, Array]:
        """The logarithm of ∫ exp(-rate x) l(x) f(x) dx, and the mean age under that integral: minus its derivative."""
        masses, shift = self._discounted(rate)
        total = masses.sum(_NODES)
        return jnp.log(total) + shift, jnp.sum(masses * self._ages, _NODES) / total

    def _errors(self, rate: Float[Array, "*batch"]) -> tuple[Array, Array]:
        """The relative errors of that integral that come from the quadrature, and from the births after the end."""
        masses, shift = self._discounted(rate)
        total, order = masses.sum(_NODES), masses.shape[-1]
        if self._edges is None or order == 1:
            return jnp.zeros_like(total), jnp.zeros_like(total)
        if order == ORDER:
            error = roughness(masses)
        else:
            # A model gives each band's births and mean age. Their spread is in doubt as far as the mean is off centre.
            size = abs(self._births).sum(-1)
            off_centre = jnp.diff(self._births)[..., 0] / jnp.where(size > 0, size, 1)
            error = abs(masses).sum(-1) * (rate[..., None] * jnp.diff(self._edges) * off_centre) ** 2 / 72
        later = TAIL_YEARS * jnp.exp(jnp.log(self._at_end) - rate * self._edges[..., -1] - shift)
        return error.sum(-1) / total, later / total


def at_nodes(value: Float[Array, "*batch"]) -> Float[Array, "*batch 1 1"]:
    return value[..., None, None]


def assemble(
    ages: Array,
    births: Array,
    edges: Array | None = None,
    *,
    at_end: Scalar = 0.0,
    error: Scalar = 0.0,
    lowest: Scalar = 0.0,
) -> NetMaternity:
    """A net maternity function with its status, from a bound on the `error` of its sum and its `lowest` force."""
    ages, births = jnp.broadcast_arrays(ages, births)
    total = stop_gradient(births.sum(_NODES))
    at_end = jnp.broadcast_to(stop_gradient(abs(at_end)), total.shape).astype(total.dtype)
    status = first_of(
        (lowest < 0, Status.NEGATIVE),
        (~jnp.isfinite(total), Status.NOT_FINITE),
        (TAIL_YEARS * at_end > tolerance() * abs(total), Status.CUT_OFF),
        (error > tolerance() * total, Status.INACCURATE),
        (total == 0, Status.NO_FERTILITY),
    )
    edges = None if edges is None else jnp.broadcast_to(edges, total.shape + edges.shape[-1:])
    return NetMaternity(ages, births * at_nodes(void(status)), edges, at_end, status)


def from_points(ages: Float[Array, "*batch n"], births: Float[Array, "*batch n"], **checks: Numbers) -> NetMaternity:
    return assemble(ages[..., None], births[..., None], **({"lowest": births.min(-1)} | checks))


@jax.jit
def _from_groups(edges: Array, rates: Array, survivors: Array) -> NetMaternity:
    panels = Panels.between(edges, order=1)
    widths, rates, survivors = jnp.broadcast_arrays(panels.weights[:, 0], rates, survivors)
    lowest = jnp.minimum(rates, survivors).min(-1)
    return assemble(panels.ages, (widths * rates * survivors)[..., None], edges, lowest=lowest)


@jax.jit
def _scaled(maternity: NetMaternity, factor: Array) -> NetMaternity:
    (one,), (factor,) = aligned([maternity], factor)
    of_factor = first_of((factor < 0, Status.NEGATIVE), (~jnp.isfinite(factor), Status.NOT_FINITE), (factor == 0, 1))
    status = jnp.maximum(one.status, of_factor)
    return NetMaternity(
        one._ages, one._births * at_nodes(factor * void(of_factor)), one._edges, one._at_end * factor, status
    )


@jax.jit
def _density(maternity: NetMaternity, ages: Array) -> Array:
    return over_axes(lambda edges, births: density(edges, births, ages), maternity.status.ndim)(
        maternity._edges, maternity._births
    )


def over_axes(fn: Callable[..., _T], axes: int) -> Callable[..., _T]:
    """`fn`, mapped over this many leading axes."""
    for _ in range(axes):
        fn = jax.vmap(fn)
    return fn


def aligned(maternities: Sequence[NetMaternity], *numbers: Numbers) -> tuple[list[NetMaternity], list[Array]]:
    """The functions, and numbers that have one value for each population, as batches of one shape."""
    shape = common_shape(*(one.status.shape for one in maternities), *map(jnp.shape, numbers))
    return [one._broadcast(shape) for one in maternities], [jnp.broadcast_to(number, shape) for number in numbers]


def common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        sizes = " and ".join(str(shape) for shape in shapes if shape)
        raise InputError(f"The arguments are batches of different sizes, {sizes}. Give them one size.") from None


def checked(name: str, value: Numbers, *, positive: bool = False, at_most: float = np.inf) -> Array:
    """`value` as an array, which if it is known must be finite and not negative."""
    if (value := as_numbers(value)) is None:
        raise InputError(f"`{name}` must be a number or an array of numbers, but is None.")
    if not is_traced(value):
        good = np.isfinite(value) & (value > 0 if positive else value >= 0) & (value <= at_most)
        if not good.all():
            rule = ("above 0" if positive else "at least 0") + (f" and at most {at_most:g}" * (at_most < np.inf))
            label = f"`{name}`" if name.isidentifier() else name
            raise InputError(f"{label} must be finite and {rule}, but holds {value[~good].flat[0]:g}.")
    return value


def checked_edges(edges: Numbers, *, name: str = "edges", open_ended: bool = False) -> Float[np.ndarray, " edges"]:
    if is_traced(edges):
        raise InputError(f"`{name}` must be plain numbers. Keep them out of the arguments that JAX transforms.")
    edges = as_numbers(edges)
    if np.ndim(edges) != 1 or edges.size < 2 or edges[0] < 0 or not np.all(edges[1:] > edges[:-1]):
        raise InputError(f"`{name}` must be two or more increasing ages, from 0 or above, not {edges}.")
    if np.isinf(edges[-1]) and not open_ended:
        raise InputError(f"The last of `{name}` is infinite. Give the open group a width.")
    return edges


def check_groups(name: str, value: Float[Array | np.ndarray, "..."], groups: int, axis: int = -1) -> None:
    if value.ndim < -axis or value.shape[axis] != groups:
        place = "last axis" if axis == -1 else "last axis but one"
        raise InputError(f"`{name}` needs {groups} age groups along its {place}, but its shape is {value.shape}.")
