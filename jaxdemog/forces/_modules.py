"""Equinox modules inside a user's law, whose arrays are fitted like any other parameters."""

from collections.abc import Hashable, Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._core.arrays import Numbers, as_numbers
from .._core.components import Component, Domain
from .._core.errors import InputError

# A module with more numbers than this, or with a matrix behind another, is a network: its weights mean nothing alone.
_MOST_LISTED = 32


class HeldModule(Component):
    """A module as a pytree of arrays alone. It passes on calls and attributes, so it reads as the module does."""

    _arrays: tuple[Numbers, ...]
    _structure: Any = eqx.field(static=True)
    _others: tuple[Hashable, ...] = eqx.field(static=True)  # the module's leaves, with None in place of each array
    _domains: tuple[tuple[str, Domain | None], ...] = eqx.field(static=True)  # None for an array of whole numbers

    @classmethod
    def of(cls, module: PyTree) -> Self:
        leaves, structure = jax.tree.flatten_with_path(module)
        arrays = {_name(path): leaf for path, leaf in leaves if eqx.is_array(leaf)}
        fitted = [np.shape(array) for array in arrays.values() if eqx.is_inexact_array(array)]
        listed = sum(map(np.prod, fitted)) <= _MOST_LISTED and sum(len(shape) > 1 for shape in fitted) < 2
        domains = {name: Domain(ndim=array.ndim, listed=bool(listed)) for name, array in arrays.items()}
        return cls(
            tuple(as_numbers(array) if eqx.is_inexact_array(array) else array for array in arrays.values()),
            structure,
            tuple(None if eqx.is_array(leaf) else leaf for _, leaf in leaves),
            tuple((name, domains[name] if eqx.is_inexact_array(array) else None) for name, array in arrays.items()),
        )

    @property
    def _module(self) -> Any:
        arrays = iter(self._arrays)
        return self._structure.unflatten([next(arrays) if other is None else other for other in self._others])

    def _thawed(self) -> Any:
        """The module with JAX's arrays, which its own code expects."""
        return self._evolve(_arrays=tuple(map(jnp.asarray, self._arrays)))._module

    def _own(self) -> Iterator[tuple[str, Numbers, Domain]]:
        for (name, domain), array in zip(self._domains, self._arrays, strict=True):
            if domain is not None:
                yield name, array, domain

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._module, name)

    def __getitem__(self, key: Any) -> Any:
        return self._module[key]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._module(*args, **kwargs)


def _name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def held(value: PyTree, field: str) -> PyTree:
    """The value of a law's field, as a `HeldModule` if it is a module, or a list or dictionary of some."""

    def outermost(kind: type) -> list[Any]:
        nodes = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, kind))
        return [node for node in nodes if isinstance(node, kind)]

    if all(isinstance(module, Component) for module in outermost(eqx.Module)):
        return value
    if outermost(Component):
        raise InputError(f"`{field}` holds a force together with an Equinox module. Give the force a field of its own.")
    if any(jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key) for leaf in jax.tree.leaves(value)):
        raise InputError(f"`{field}` holds a random key, but a force is not random. Use the key only to build it.")
    return HeldModule.of(value)
