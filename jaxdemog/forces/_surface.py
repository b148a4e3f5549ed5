"""The base class of surfaces: forces of two clocks, in which each point reads only a few of the many parameters."""

import abc
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.arrays import Numbers, as_numbers, is_traced
from .._core.errors import InputError, remark
from ._base import Clocks, Span, _Known
from ._force import Force
from ._oldest import SPAN_OF_SLOPE, kannisto_onward
from ._quadrature import Landmarks
from ._schedule import Schedule

Readings = Numbers
Reads = list[tuple[str, Int[Array | np.ndarray, "..."]]]  # the name of a parameter, and a place in it for each point


class Observed(NamedTuple):
    """One population's cells, each at its middle."""

    age: Float[Array, " cells"]
    year: Float[Array, " cells"]
    events: Float[Array, " cells"]
    exposure: Float[Array, " cells"]


def band(edges: np.ndarray, x: Readings) -> Int[Array | np.ndarray, "..."]:
    """The band that holds each reading. Beyond the edges it is the nearest."""
    if not is_traced(x):
        return np.searchsorted(edges[1:-1], x, side="right")
    if np.all(np.diff(edges) == 1):
        return jnp.clip(jnp.floor(x - edges[0]), 0, len(edges) - 2).astype(int)
    return jnp.searchsorted(edges[1:-1], x, side="right", method="compare_all")


class Surface(Force):
    """A force of age and calendar year, laid out on edges of each.

    Outside its years it stays as it is at the nearest. Outside its ages it is zero, or goes on as a table does.
    """

    _ages: _Known
    _years: _Known
    _clocks: tuple[str, str] = eqx.field(static=True)
    # Whether Kannisto's law gives the ages beyond the last, as in a forecast.
    _closed_by_law: bool = eqx.field(static=True, default=False, kw_only=True, metadata={"optional": True})

    formula: ClassVar[str] = ""
    # The parameters that have an element for each year, and for each cohort. A forecast carries them on.
    _by_year: ClassVar[tuple[str, ...]] = ()
    _by_cohort: ClassVar[tuple[str, ...]] = ()
    _slopes: ClassVar[tuple[str, ...]] = ()  # those that multiply another, so that one cell cannot determine them

    @abc.abstractmethod
    def _reads(self, age: Readings, year: Readings) -> Reads: ...

    @abc.abstractmethod
    def _of(self, values: Sequence[Array], age: Readings, year: Readings) -> Array:
        """The force, from the values that `_reads` names."""

    def _started(self, seen: Observed) -> Self:
        return self

    def _lay_out(self, ages: Numbers, years: Numbers, clocks: tuple[str, str] = ("age", "year")) -> tuple[int, int]:
        for name, edges in (("ages", as_numbers(ages)), ("years", as_numbers(years))):
            if is_traced(edges) or edges.ndim != 1 or edges.size < 2 or not np.all(np.diff(edges) > 0):
                raise InputError(f"{type(self).__name__}: `{name}` must be two or more increasing edges, not {edges}.")
            setattr(self, f"_{name}", _Known(tuple(edges.tolist())))
        self._clocks, self._closed_by_law, self._fixed, self._shared = clocks, False, (), ()
        return len(self.ages) - 1, len(self.years) - 1

    def _sized(self, name: str, given: Numbers | None, shape: tuple[int, ...], default: float) -> Numbers:
        values = as_numbers(np.full(shape, default) if given is None else given)
        if values.shape[-len(shape) :] != shape:
            raise InputError(
                f"{type(self).__name__}: on these edges `{name}` has the shape {shape}, not {values.shape}."
            )
        return values

    @property
    def ages(self) -> Float[np.ndarray, " edges"]:
        """The edges of the bands of age."""
        return np.array(self._ages.values)

    @property
    def years(self) -> Float[np.ndarray, " edges"]:
        """The edges of the bands of calendar time."""
        return np.array(self._years.values)

    @property
    def clocks(self) -> tuple[str, ...]:
        return self._clocks

    def on(self, clock: str) -> Self:
        raise InputError(f"{type(self).__name__} reads two clocks, so `on` cannot tell which to change.")

    def _support(self, clock: str) -> Span:
        if clock != self._clocks[0]:
            return Span()
        return Span(self.ages[0], np.inf if self._closed_by_law else self.ages[-1])

    def _own_landmarks(self, clock: str) -> Landmarks:
        edges = dict(zip(self._clocks, (self.ages, self.years), strict=True)).get(clock, np.zeros(0))
        return Landmarks.at([edges])

    def _remark_on(self, readings: Mapping[str, Numbers]) -> None:
        first, last = self.years[[0, -1]]
        if not is_traced(dates := readings[self._clocks[1]]) and np.any((dates < first) | (dates > last)):
            remark(
                "table-ends",
                f"The surface is laid out for {first:g} to {last:g}, and is taken to stay level outside that.",
            )

    def _values(self, reads: Reads) -> list[Array]:
        return [jnp.ravel(getattr(self, name))[place] for name, place in reads]

    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        age, year = (clocks[clock] for clock in self._clocks)
        first, last = self._support(self._clocks[0])
        rate = self._of(self._values(self._reads(age, year)), age, year)
        if self._closed_by_law:
            middles = (self.ages[:-1] + self.ages[1:]) / 2
            earlier = middles[np.argmax(middles >= middles[-1] - SPAN_OF_SLOPE)]
            before = self._of(self._values(self._reads(earlier, year)), earlier, year)
            rate = jnp.where(
                age < self.ages[-1], rate, kannisto_onward(before, rate, middles[-1] - earlier, age - middles[-1])
            )
        return jnp.where((first <= age) & (age < last), rate, 0)

    def _guesses(self, schedules: Mapping[str, Schedule]) -> Sequence[Force]:
        by_age, by_year = (schedules[clock] for clock in self._clocks)
        return [self._started(Observed(by_age.middle, by_year.middle, by_age.events, by_age.exposure))]
