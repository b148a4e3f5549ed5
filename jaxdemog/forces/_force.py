"""What every force can do, and how forces add and multiply."""

import abc
import functools
import operator
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import InputError, SolverError, listing
from ._component import Component, Numbers, Scalar, as_numbers, compiled, is_traced, over_batch, parameter
from ._quadrature import Band, Landmarks, Point, Rule, Spread
from ._schedule import Schedule

Clocks: TypeAlias = Mapping[str, Float[Array, "..."]]


class Force(Component):
    """A force of transition, per year, as a function of one or more clocks."""

    @property
    @abc.abstractmethod
    def clocks(self) -> tuple[str, ...]:
        """The names of the clocks and covariates that the force reads."""

    @abc.abstractmethod
    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        """The force for one population. The clocks broadcast against one another."""

    @abc.abstractmethod
    def on(self, clock: str) -> Self:
        """The same force, reading `clock` in place of its own."""

    @property
    def _inner(self) -> list["Force"]:
        return [part for part in self._parts().values() if isinstance(part, Force)]

    @property
    def _stepwise(self) -> bool:
        """Whether the force is constant between its breaks."""
        return False

    @property
    def _last_age(self) -> Any:
        """An age just before the force falls to zero for want of a table that goes further."""
        return min((force._last_age for force in self._inner), default=np.inf)

    def _landmarks(self, clock: str) -> Landmarks:
        return Landmarks.join(force._landmarks(clock) for force in self._inner)

    def _covariates(self) -> dict[str, tuple[Any, ...] | None]:
        """Those of `clocks` that never change for a person, each with its levels if it is categorical."""
        return {name: levels for force in self._inner for name, levels in force._covariates().items()}

    def _guesses(self, schedules: Mapping[str, Schedule]) -> Sequence["Force"]:
        """Starting values for a fit, from the observed rates along each clock."""
        return [self]

    def _average(self, cells: Mapping[str, Spread]) -> Float[Array, "..."]:
        """The average over each cell, within which the clocks are independent."""
        ranks = len(self.clocks)
        nodes, weight = {}, 1.0
        for axis, clock in enumerate(self.clocks):
            others = tuple(other for other in range(ranks) if other != axis)
            x, w = cells[clock].nodes(self._landmarks(clock))
            nodes[clock], weight = jnp.expand_dims(x, others), weight * jnp.expand_dims(w, others)
        terms = weight * self._rate(nodes)
        for _ in range(ranks):  # a few nodes add up faster than XLA reduces them
            terms = functools.reduce(operator.add, terms) if len(terms) <= 6 else terms.sum(0)
        return terms

    def __call__(self, x: Numbers | None = None, /, **clocks: Numbers) -> Float[Array, "..."]:
        """The force at `x` on its first clock, with any other clocks by name. A batch's axes come first."""
        given = clocks if x is None else {self._first_clock: x} | clocks
        return evaluate(self, self._readings(given))

    def integral(self, lo: Numbers, hi: Numbers, /, **others: Numbers) -> Float[Array, "..."]:
        """The integral from `lo` to `hi` along the first clock, with any other clocks held still."""
        others = self._readings({self._first_clock: lo} | others)
        value, accurate = _integrate(self, others.pop(self._first_clock), as_numbers(hi), others)
        if not is_traced(accurate) and not accurate.all():
            raise SolverError(
                "The force is too sharp, or not finite, between these limits. Declare its jumps as `breaks`, "
                "or integrate over shorter spans."
            )
        return value

    @property
    def _first_clock(self) -> str:
        return self.clocks[0] if self.clocks else "age"

    def _readings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        if missing := [clock for clock in self.clocks if clock not in given]:
            raise InputError(f"This force reads {listing(missing)}. Pass it by name, as in `{missing[0]}=...`.")
        levels = self._covariates()
        return {clock: encode(clock, value, levels.get(clock)) for clock, value in given.items()}

    def __add__(self, other: "Force | Numbers") -> "Force":
        return Sum(tuple(_operands(Sum, self, other)))

    def __mul__(self, other: "Force | Numbers") -> "Force":
        return Product(tuple(_operands(Product, self, other)))

    def __radd__(self, other: Numbers) -> "Force":
        return self if isinstance(other, int) and other == 0 else self + other  # `sum` starts from 0

    __rmul__ = __mul__
    __array_ufunc__ = None  # NumPy's scalars then defer to the two methods above


def encode(name: str, values: Any, levels: Sequence[Any] | None) -> Any:
    """The readings of a clock as numbers. A categorical covariate reads as the position of its level."""
    if levels is None:
        return as_numbers(values)
    values = np.asarray(values, dtype=object)
    codes = np.full(values.shape, -1.0)
    for code, level in enumerate(levels):
        codes[values == level] = code
    if np.any(codes < 0):
        raise InputError(f"`{name}` has no level {values[codes < 0].flat[0]!r}. Choose from {listing(levels, 20)}.")
    return codes


def stacked(forces: Sequence[Force]) -> list[tuple[list[int], Force]]:
    """The forces of each structure as one batch, with their positions, so that each structure compiles once."""
    groups: dict[Any, list[int]] = {}
    for i, force in enumerate(forces):
        leaves, structure = jax.tree.flatten(force)
        groups.setdefault((structure, tuple(map(np.shape, leaves))), []).append(i)
    return [
        (own, jax.tree.map(lambda *leaves: jnp.stack(leaves), *(forces[i] for i in own))) for own in groups.values()
    ]


@compiled
def evaluate(force: Force, clocks: Clocks) -> Float[Array, "..."]:
    shape = jnp.broadcast_shapes(*(value.shape for value in clocks.values()))
    return over_batch(lambda one: jnp.broadcast_to(one._rate(clocks), shape), force)


@compiled
def _integrate(force: Force, lo: Array, hi: Array, others: Clocks) -> tuple[Array, Array]:
    lo, hi, *values = jnp.broadcast_arrays(lo, hi, *others.values())
    others = dict(zip(others, values, strict=True))

    def integrate(one: Force) -> tuple[Array, Array]:
        marks = one._landmarks(one._first_clock)
        flanks = [centre + side * width for centre, width in marks.bumps for side in (-8, 8)]
        marks = Landmarks((*marks.breaks, *flanks))

        def average(panels: int) -> Array:
            rule = Rule(order=8, panels=panels, clustered=True)
            x, w = Band(jnp.minimum(lo, hi), jnp.maximum(lo, hi), rule).nodes(marks)
            return jnp.sum(w * one._rate({one._first_clock: x, **others}), axis=0)

        fine, coarse = average(18), average(11)
        eps = float(jnp.finfo(fine.dtype).eps)
        accurate = abs(fine - coarse) <= max(1e-6, 1000 * eps) * abs(fine) + eps
        return (hi - lo) * fine * jnp.where(accurate, 1, jnp.nan), accurate

    return over_batch(integrate, force)


class Constant(Force):
    """A force that reads no clock."""

    rate: Scalar = parameter(0.0, closed=True)

    @property
    def clocks(self) -> tuple[str, ...]:
        return ()

    @property
    def _stepwise(self) -> bool:
        return True

    def _rate(self, clocks: Clocks) -> Float[Array, ""]:
        return jnp.asarray(self.rate)

    def on(self, clock: str) -> Self:
        return self

    @classmethod
    def _blank(cls, edges: Any) -> Self:
        return cls(1.0)

    def _guesses(self, schedules: Mapping[str, Schedule]) -> Sequence[Force]:
        return [self._evolve(rate=next(iter(schedules.values())).rate())]


def as_force(value: Any, role: str = "A force") -> Force:
    """`value` as a force. A plain number is a `Constant` that `fit` leaves alone."""
    if isinstance(value, Force):
        return value
    if isinstance(value, int | float) or (eqx.is_array(value) and value.ndim == 0):
        return Constant(value).fix("rate")
    if isinstance(value, type):
        raise InputError(f"{role} is the class {value.__name__}. Give it values, as in `{value.__name__}(...)`.")
    remedy = "Wrap it in `Function`." if callable(value) else "Use a law from `jaxdemog.forces`, or a number."
    remedy = "Use its `model`, or its `estimate`." if hasattr(value, "estimate") else remedy
    raise InputError(f"{role} must be a force, but is a {type(value).__name__}. {remedy}")


class _Combination(Force):
    terms: tuple[Force, ...]

    @property
    def clocks(self) -> tuple[str, ...]:
        read = dict.fromkeys(clock for term in self.terms for clock in term.clocks)
        return tuple(sorted(read, key=lambda clock: clock != "age"))

    def on(self, clock: str) -> Self:
        if len(set(self.clocks) - set(self._covariates())) > 1:
            raise InputError(f"This force reads {listing(self.clocks)}. Call `on` on its terms before combining them.")
        return self._evolve(terms=tuple(term.on(clock) for term in self.terms))

    @property
    def _stepwise(self) -> bool:
        return all(term._stepwise for term in self.terms)

    def _parts(self) -> dict[str, Component]:
        kinds = [type(term).__name__.lower() for term in self.terms]
        repeated = Counter(kinds)
        names = [kind + (str(kinds[: i + 1].count(kind)) if repeated[kind] > 1 else "") for i, kind in enumerate(kinds)]
        return dict(zip(names, self.terms, strict=True))


def _operands(kind: type[_Combination], *forces: Any) -> Iterable[Force]:
    for force in map(as_force, forces):
        # A combination that fixes or shares parameters stays whole, for it knows them by their present names.
        yield from force.terms if isinstance(force, kind) and not (force._fixed or force._shared) else [force]


class Sum(_Combination):
    """The result of `f + g`. Each term's parameters take the name of its law as a prefix."""

    @property
    def _last_age(self) -> Any:
        return max(term._last_age for term in self.terms)

    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        return functools.reduce(operator.add, (term._rate(clocks) for term in self.terms))

    def _average(self, cells: Mapping[str, Spread]) -> Float[Array, "..."]:
        return functools.reduce(operator.add, (term._average(cells) for term in self.terms))


class Product(_Combination):
    """The result of `f * g`. Each factor's parameters take the name of its law as a prefix."""

    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        return functools.reduce(operator.mul, (term._rate(clocks) for term in self.terms))

    def _average(self, cells: Mapping[str, Spread]) -> Float[Array, "..."]:
        # Only factors that vary along the same clock have to be averaged together.
        groups: list[list[Force]] = []
        for term in self.terms:
            varying = {clock for clock in term.clocks if not isinstance(cells[clock], Point)}
            linked = [any(varying.intersection(other.clocks) for other in group) for group in groups]
            merged = [other for group, link in zip(groups, linked, strict=True) if link for other in group]
            groups = [group for group, link in zip(groups, linked, strict=True) if not link] + [[*merged, term]]
        averages = (g[0]._average(cells) if len(g) == 1 else Force._average(Product(tuple(g)), cells) for g in groups)
        return functools.reduce(operator.mul, averages)

    def _guesses(self, schedules: Mapping[str, Schedule]) -> Sequence[Force]:
        first, *modifiers = self.terms
        return [self._evolve(terms=(guess, *modifiers)) for guess in first._guesses(schedules)]
