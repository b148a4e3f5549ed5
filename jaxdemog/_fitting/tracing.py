"""A user's function as a key to compiled code."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .._errors import InputError
from .._solvers.problem import effort

MOST_EFFORT = 2


@contextlib.contextmanager
def differentiable() -> Iterator[None]:
    """Say plainly when a user's function is one that JAX cannot follow."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            "The function must be differentiable by JAX. Write it with `jax.numpy`, not with NumPy, `math`, `float` "
            "or an `if` on a value."
        ) from error


class Traced:
    """`fn`, equal to another function just when the two compute the same on these `models`.

    `jit` tells functions apart by identity, so it would miss a change in a variable that one reads, and would compile
    each new lambda afresh. With a `level` above 0, solvers take more steps, which under `jit` they cannot decide alone.
    """

    def __init__(self, fn: Callable[..., Any], *models: Any, level: int = 0) -> None:
        self.fn, self.level = fn, level
        order: list[Any] = []  # JAX sorts a dictionary's entries

        def run(*models: Any) -> Any:
            result = self(*models)
            order.extend(result if isinstance(result, dict) else ())
            return result

        with differentiable():
            closed, result = jax.make_jaxpr(run, return_shape=True)(*models)
        program, numbers = closed.jaxpr, {}

        def name(atom: Any) -> Any:
            return _contents(atom.val) if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers))

        inputs = tuple(map(name, [*program.constvars, *program.invars]))
        steps = [(e.primitive, *e.params.items(), *map(name, [*e.invars, *e.outvars])) for e in program.eqns]
        outputs = jax.tree.structure(result), *order, *map(name, program.outvars)
        self._key = (inputs, *steps, outputs, *map(_contents, closed.consts))
        self._hash = hash(self._key)

    def __call__(self, *models: Any) -> Any:
        with effort(self.level):
            return self.fn(*models)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._key == other._key


def _contents(value: Any) -> tuple[Any, ...]:
    is_key = hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(value) if is_key else value)
    return array.shape, array.dtype, array.tobytes()
