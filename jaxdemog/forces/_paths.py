"""Covariates that change in the course of a life."""

from collections.abc import Callable, Hashable, Mapping
from numbers import Real
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import as_numbers, is_traced
from .._core.components import Component, Levels
from .._core.errors import InputError
from ._base import Clocks
from ._force import Force, encode
from ._general import Piecewise
from ._quadrature import Landmarks, Point, Spread


class _OnPath(Force):
    """A force whose `covariate` is a function of the clocks. To a solver the path's breaks are the force's own."""

    force: Force
    path: Force
    covariate: str = eqx.field(static=True)

    @property
    def clocks(self) -> tuple[str, ...]:
        return tuple(clock for clock in dict.fromkeys(self.force.clocks + self.path.clocks) if clock != self.covariate)

    @property
    def _inner(self) -> list[Force]:
        return [self.force]

    @property
    def _stepwise(self) -> bool:
        return self.force._stepwise and self.path._stepwise

    def on(self, clock: str) -> Self:
        return self._evolve(force=self.force.on(clock))

    def _parts(self) -> dict[str, Component]:
        return {"": self.force, f"path of {self.covariate}": self.path}

    def _map(self, change: Callable[[Any], Any]) -> Self:
        return self._evolve(force=change(self.force))

    def _covariates(self) -> dict[str, Levels]:
        return {name: levels for name, levels in self.force._covariates().items() if name != self.covariate}

    def _own_landmarks(self, clock: str) -> Landmarks:
        return self.path._landmarks(clock)

    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        return self.force._rate({**clocks, self.covariate: self.path._rate(clocks)})

    def _average(self, cells: Mapping[str, Spread]) -> Float[Array, "..."]:
        if not all(isinstance(cells[clock], Point) for clock in self.path.clocks):
            return super()._average(cells)
        return self.force._average({**cells, self.covariate: Point(self.path._average(cells))})


def is_path(value: object) -> bool:
    return isinstance(value, Force | Mapping)


def as_path(name: str, given: Force | Mapping[float, Hashable], levels: Levels) -> Force:
    """A force that gives the covariate, or the position of its level. A dictionary gives it from each age on."""
    if isinstance(given, Force):
        if levels is not None or given._covariates():
            example = f"{{0: {(levels or (1, 0))[0]!r}, 23: {(levels or (1, 0))[-1]!r}}}"
            raise InputError(f"Give the path of `{name}` as its value from each age on, as in `{example}`.")
        return given
    ages = list(given)
    if not ages or not all(isinstance(age, Real) for age in ages):
        raise InputError(f"The path of `{name}` must map ages to values, as in `{{0: 1, 23: 0}}`, but is {given!r}.")
    ages, values = sorted(ages), encode(name, [given[age] for age in sorted(ages)], levels)
    if values.ndim != 1 or not (is_traced(values) or np.isfinite(values).all()):
        raise InputError(f"The path of `{name}` must have one finite value from each age on, but is {given!r}.")
    # Unlike a rate, a covariate may be negative.
    return Piecewise(as_numbers([-np.inf, *ages[1:], np.inf]), np.ones(len(ages)))._evolve(rates=values)


def on_paths(force: Force, paths: Mapping[str, Force]) -> Force:
    for name in (name for name in force._covariates() if name in paths):
        force = _OnPath(force, paths[name], name)
    return force
