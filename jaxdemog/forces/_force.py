"""What every force can do, and how forces add and multiply."""

import abc
import functools
import operator
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Numbers, Scalar, as_numbers, is_traced
from .._core.compiling import compiled
from .._core.components import Component, Edges, over_batch, parameter
from .._core.errors import InputError, SolverError, listing
from .._core.labels import labelled_by
from ._base import BaseForce, Clocks, Span
from ._integral import integrate
from ._quadrature import Point, Spread, nudged
from ._schedule import Schedule


class Force(BaseForce):
    """A force of transition, per year, as a function of one or more clocks."""

    # The parameters which, all multiplied by one factor, multiply the force by it. Logarithms are added to instead.
    _level: ClassVar[tuple[str, ...]] = ()
    _may_be_mortality: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def clocks(self) -> tuple[str, ...]:
        """The names of the clocks and covariates that the force reads."""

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

    def _support(self, clock: str) -> Span:
        """The readings of `clock` outside which the force is zero because its tables end."""
        return Span.covering([force._support(clock) for force in self._inner]) if self._inner else Span()

    def _sided(self, between: Span, clock: str) -> "Force":
        return _Sided(self, between, clock)

    def _probe(self) -> object:
        landmarks = [self._landmarks(clock) for clock in self.clocks]
        # Each reading differs, so that the clocks cannot change places unseen.
        readings = {clock: jnp.full((), float(i)) for i, clock in enumerate(self.clocks)}
        return self._rate(readings), [(marks.known, marks.moving, marks.bumps) for marks in landmarks]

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
        return labelled_by(evaluate(self, self._readings(given)), given)

    def integral(self, lo: Numbers, hi: Numbers, /, **others: Numbers) -> Float[Array, "..."]:
        """The integral from `lo` to `hi` along the first clock, with any other clocks held still."""
        varying = {"from": lo, "to": hi} | others
        others = self._readings({self._first_clock: lo} | others)
        value, accurate = integrate(self, others.pop(self._first_clock), as_numbers(hi), others)
        if not is_traced(accurate) and not accurate.all():
            raise SolverError(
                "The force is too sharp, or not finite, between these limits. Declare its jumps as `breaks`, "
                "or integrate over shorter spans."
            )
        return labelled_by(value, varying)

    @property
    def _first_clock(self) -> str:
        return self.clocks[0] if self.clocks else "age"

    def _readings(self, given: Mapping[str, object]) -> dict[str, Numbers]:
        if missing := [clock for clock in self.clocks if clock not in given]:
            raise InputError(f"This force reads {listing(missing)}. Pass it by name, as in `{missing[0]}=...`.")
        levels = self._covariates()
        values = {clock: encode(clock, value, levels.get(clock)) for clock, value in given.items()}
        for part in parts_of(self):
            part._remark_on(values)
        return values

    def _remark_on(self, readings: Mapping[str, Numbers]) -> None:
        """Say what is assumed in order to give the force there."""

    def __add__(self, other: "Force | Numbers") -> "Force":
        return Sum(tuple(_operands(Sum, self, other)))

    def __mul__(self, other: "Force | Numbers") -> "Force":
        return Product(tuple(_operands(Product, self, other)))

    def __radd__(self, other: Numbers) -> "Force":
        return self if isinstance(other, int) and other == 0 else self + other  # `sum` starts from 0

    __rmul__ = __mul__
    __array_ufunc__ = None  # NumPy's scalars then defer to the two methods above


class _Sided(Force):
    """A force that reads `clock` from between two of its breaks."""

    force: Force
    between: Span
    clock: str = eqx.field(static=True)

    @property
    def clocks(self) -> tuple[str, ...]:
        return self.force.clocks

    def on(self, clock: str) -> Self:
        return self._evolve(force=self.force.on(clock), clock=clock)

    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        return self.force._rate({**clocks, self.clock: nudged(clocks[self.clock], *self.between)})


def parts_of(force: Force) -> Iterator[Force]:
    """`force` and every force inside it."""
    yield force
    for inner in force._inner:
        yield from parts_of(inner)


def timed_clocks(force: Force) -> set[str]:
    """The names that some part of `force` reads as a clock, and not as a covariate."""
    covariates = set(force._covariates())
    also_timed = {clock for inner in force._inner for clock in timed_clocks(inner)} if covariates else set()
    return (set(force.clocks) - covariates) | also_timed


def refuse_clashes(forces: Iterable[Force]) -> None:
    """A covariate never changes, so one that is named as a clock would stop that clock for every force."""
    forces = list(forces)
    covariates = {name for force in forces for name in force._covariates()}
    timed = {clock for force in forces for clock in timed_clocks(force)}
    timed |= {"age_at_status"} if "since_status" in timed else set()  # the one is found from the other
    for name in sorted(covariates & timed):
        raise InputError(
            f"`{name}` is a clock in one force and a covariate in another, but a clock runs and a covariate stays as "
            f"it is. Rename the covariate, for instance to `entry_{name}`."
        )


def encode(name: str, values: object, levels: Sequence[Hashable] | None) -> Numbers:
    """The readings of a clock as numbers. A categorical covariate reads as the position of its level."""
    if levels is None:
        return as_numbers(values)
    values = np.asarray(values, dtype=object)
    known = {level: float(code) for code, level in enumerate(levels)}
    codes = np.array([known.get(value, -1.0) for value in values.flat]).reshape(values.shape)
    if np.any(codes < 0):
        raise InputError(f"`{name}` has no level {values[codes < 0].flat[0]!r}. Choose from {listing(levels, 20)}.")
    return codes


def stacked(forces: Sequence[Force]) -> list[tuple[list[int], Force]]:
    """The forces of each structure as one batch, with their positions, so that each structure compiles once."""
    groups: dict[Hashable, list[int]] = {}
    for i, force in enumerate(forces):
        leaves, structure = jax.tree.flatten(force)
        groups.setdefault((structure, tuple(map(np.shape, leaves))), []).append(i)
    return [
        (positions, jax.tree.map(lambda *leaves: jnp.stack(leaves), *(forces[i] for i in positions)))
        for positions in groups.values()
    ]


@compiled
def evaluate(force: Force, clocks: Clocks) -> Float[Array, "..."]:
    shape = jnp.broadcast_shapes(*(value.shape for value in clocks.values()))
    return over_batch(lambda one: jnp.broadcast_to(one._rate(clocks), shape), force)


class Constant(Force):
    """A force that reads no clock."""

    rate: Scalar = parameter(0.0, closed=True)

    _level: ClassVar[tuple[str, ...]] = ("rate",)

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
    def _blank(cls, edges: Edges) -> Self:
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


def _operands(kind: type[_Combination], *forces: "Force | Numbers") -> Iterable[Force]:
    for force in map(as_force, forces):
        # A combination that fixes or shares parameters stays whole, for it knows them by their present names.
        yield from force.terms if isinstance(force, kind) and not (force._fixed or force._shared) else [force]


class Sum(_Combination):
    """The result of `f + g`. Each term's parameters take the name of its law as a prefix."""

    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        return functools.reduce(operator.add, (term._rate(clocks) for term in self.terms))

    def _average(self, cells: Mapping[str, Spread]) -> Float[Array, "..."]:
        return functools.reduce(operator.add, (term._average(cells) for term in self.terms))


class Product(_Combination):
    """The result of `f * g`. Each factor's parameters take the name of its law as a prefix."""

    def _support(self, clock: str) -> Span:
        return Span.common_to([term._support(clock) for term in self.terms])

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


def level_names(part: Component, prefix: str = "") -> list[str]:
    """The full names of the parameters that set the level of a force, or of each in a model, where they are known."""
    if (names := getattr(part, "_level", None)) is not None and not isinstance(part, _Combination):
        return [prefix + name for name in names]
    of_parts = [level_names(inner, f"{prefix}{label}." if label else prefix) for label, inner in part._parts().items()]
    if isinstance(part, Product):
        return next(filter(None, of_parts), [])
    if isinstance(part, Sum) and not all(of_parts):
        return []
    return [name for names in of_parts for name in names]
