"""A force given by a neural network."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Numbers, Scalar, as_numbers
from .._core.components import Domain, Levels, parameter
from .._core.errors import InputError
from .._core.products import exact_products
from ._base import Clocks
from ._force import Force
from ._quadrature import Landmarks
from ._schedule import Schedule


# As modules the activations hold no function, so that the network is a pytree of arrays alone.
class _Tanh(eqx.Module):
    def __call__(self, x: Array) -> Array:
        return jnp.tanh(x)


def perceptron(inputs: int, width: int, depth: int, *, seed: int) -> eqx.nn.MLP:
    """The same network for the same seed, whatever JAX's precision."""
    return eqx.nn.MLP(
        inputs, "scalar", width, depth, _Tanh(), eqx.nn.Identity(), dtype=jnp.float32, key=jax.random.key(seed)
    )


class Neural(Force):
    """`level` times the exponential of a multilayer perceptron of clocks and covariates.

    `clocks` gives each clock with the range of its values, which is scaled to run from -1 to 1. `covariates` gives each
    numeric covariate likewise as a tuple, and each categorical one as a list of its levels. `fit` subtracts `decay`
    times the sum of the squared weights from the log-likelihood.
    """

    network: eqx.nn.MLP
    _ranges: tuple[tuple[str, tuple[float, float]], ...] = eqx.field(static=True)
    _constants: tuple[tuple[str, Levels], ...] = eqx.field(static=True)
    level: Scalar = parameter(0.0)
    decay: Scalar = parameter(0.0, closed=True)

    _settings: ClassVar[tuple[str, ...]] = ("decay",)

    def __init__(
        self,
        clocks: Mapping[str, tuple[float, float]],
        covariates: Mapping[str, tuple[float, float] | list[Any]] | None = None,
        *,
        width: int = 16,
        depth: int = 2,
        level: Scalar = 0.05,
        decay: Scalar = 0.01,
        seed: int = 0,
    ) -> None:
        covariates = covariates or {}
        ranges = dict(clocks) | {name: given for name, given in covariates.items() if not isinstance(given, list)}
        for name, given in ranges.items():
            if np.shape(given) != (2,) or not given[0] < given[1]:
                raise InputError(
                    f"Neural: `{name}` needs a range (lowest, highest), or a list of levels, not {given!r}."
                )
        self._ranges = tuple((name, (float(lo), float(hi))) for name, (lo, hi) in ranges.items())
        self._constants = tuple((name, None if name in ranges else tuple(given)) for name, given in covariates.items())
        inputs = len(ranges) + sum(len(levels or ()) for _, levels in self._constants)
        self.network = jax.tree.map(as_numbers, perceptron(inputs, width, depth, seed=seed))
        self.level, self.decay = level, decay
        self._fixed, self._shared = (), ()

    @property
    def clocks(self) -> tuple[str, ...]:
        return tuple(dict(self._ranges) | dict(self._constants))

    def on(self, clock: str) -> Self:
        raise InputError("A network names its clocks itself. Give them in `clocks`.")

    def _covariates(self) -> dict[str, Levels]:
        return dict(self._constants)

    def _own(self) -> Iterator[tuple[str, Numbers, Domain]]:
        yield from super()._own()
        for i, layer in enumerate(self.network.layers):
            yield f"weights{i}", layer.weight, Domain(ndim=2, listed=False)
            yield f"biases{i}", layer.bias, Domain(ndim=1, listed=False)

    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        inputs = [2 * (clocks[name] - lo) / (hi - lo) - 1 for name, (lo, hi) in self._ranges]
        inputs += [clocks[name] == code for name, levels in self._constants for code in range(len(levels or ()))]
        with exact_products():
            output = jnp.vectorize(self.network, signature="(n)->()")(jnp.stack(jnp.broadcast_arrays(*inputs), -1))
        return self.level * jnp.exp(output)

    def _own_landmarks(self, clock: str) -> Landmarks:
        return Landmarks(longest_step=2.0)

    def _guesses(self, schedules: Mapping[str, Schedule]) -> Sequence[Force]:
        return [self._evolve(level=next(iter(schedules.values())).rate())]

    def _roughness(self) -> list[Float[Array, " _"]]:
        return [jnp.sqrt(self.decay) * jnp.ravel(layer.weight) for layer in self.network.layers]
