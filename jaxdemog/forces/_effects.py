"""Proportional effects of covariates."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import Scalar, as_numbers
from .._core.components import Domain, Levels
from .._core.errors import InputError
from ._base import Clocks
from ._force import Force


class Effects(Force):
    """The factor exp(sum of coefficient times covariate), by which any force can be multiplied.

    Each keyword names a covariate. A numeric one takes its coefficient: `income=0.0`. A categorical one takes its
    levels, the baseline first, as a list or with their coefficients: `ses=["farmer", "lower"]` or
    `ses={"farmer": 0, "lower": -0.1}`. The parameters are then `income` and `ses_lower`.
    """

    coefficients: dict[str, Scalar]
    _levels: tuple[tuple[str, Levels], ...] = eqx.field(static=True)

    def __init__(self, **covariates: float | Sequence[Hashable] | Mapping[Any, float]) -> None:
        self.coefficients, levels = {}, {}
        for name, given in covariates.items():
            if not isinstance(given, Sequence | Mapping):
                self.coefficients[name], levels[name] = as_numbers(given), None
                continue
            values = dict(given) if isinstance(given, Mapping) else dict.fromkeys(given, 0.0)
            if isinstance(given, str) or len(values) < max(len(given), 2) or next(iter(values.values())) != 0:
                raise InputError(
                    f"Effects: `{name}` must list two or more distinct levels, the first with coefficient 0, "
                    f"but is {given!r}."
                )
            levels[name] = tuple(values)
            self.coefficients |= {f"{name}_{level}": as_numbers(values[level]) for level in levels[name][1:]}
        self._levels, self._fixed, self._shared = tuple(levels.items()), (), ()

    @property
    def clocks(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self._levels)

    def on(self, clock: str) -> Self:
        return self

    @property
    def _stepwise(self) -> bool:
        return True

    def _covariates(self) -> dict[str, Levels]:
        return dict(self._levels)

    def _own(self) -> Iterator[tuple[str, Scalar, Domain]]:
        for name, levels in self._levels:
            for key in [name] if levels is None else [f"{name}_{level}" for level in levels[1:]]:
                yield key, self.coefficients[key], Domain(per=name if levels is None else None)

    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        total = jnp.zeros(())
        for name, levels in self._levels:
            if levels is None:
                total += self.coefficients[name] * clocks[name]
            else:
                effects = jnp.array([0.0, *(self.coefficients[f"{name}_{level}"] for level in levels[1:])])
                total += effects[jnp.asarray(clocks[name]).astype(int)]
        return jnp.exp(total)
