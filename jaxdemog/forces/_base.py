"""What every module of forces builds on, and all that the knots and the integral need of a force."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Scalar, is_traced
from .._core.components import Component
from .._core.errors import listing
from ._quadrature import Landmarks

Clocks: TypeAlias = Mapping[str, Float[Array, "..."]]
_Force = TypeVar("_Force", bound="BaseForce")
_Tree = TypeVar("_Tree")


class Span(NamedTuple):
    """A stretch of one clock. Its ends stay plain numbers unless JAX is tracing them."""

    first: Scalar = -np.inf
    last: Scalar = np.inf

    @classmethod
    def covering(cls, spans: Sequence["Span"]) -> "Span":
        firsts, lasts = (jnp if is_traced(spans) else np).array(spans).T
        return cls(firsts.min(), lasts.max())

    @classmethod
    def common_to(cls, spans: Sequence["Span"]) -> "Span":
        firsts, lasts = (jnp if is_traced(spans) else np).array(spans).T
        return cls(firsts.max(), lasts.min())


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, repr=False)
class _Known:
    """Edges that are part of the pytree's structure, so that solvers can merge those that forces have in common."""

    values: tuple[float, ...]

    def __repr__(self) -> str:
        return f"[{listing((f'{value:g}' for value in self.values), 6)}]"


class BaseForce(Component):
    """A rate, and where it is rough. It lies below `Force`, which alone derives from it, and uses the integral."""

    @property
    @abc.abstractmethod
    def _first_clock(self) -> str:
        """The clock along which the force is integrated."""

    @abc.abstractmethod
    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        """The force for one population. The clocks broadcast against one another."""

    @property
    @abc.abstractmethod
    def _inner(self) -> Sequence["BaseForce"]:
        """The forces directly inside this one."""

    @abc.abstractmethod
    def _sided(self, between: Span, clock: str) -> "BaseForce":
        """The same force, reading `clock` from between two of its breaks."""

    def _own_landmarks(self, clock: str) -> Landmarks:
        """The landmarks that do not come from a force inside this one."""
        return Landmarks()

    def _landmarks(self, clock: str) -> Landmarks:
        return Landmarks.join([self._own_landmarks(clock), *(force._landmarks(clock) for force in self._inner)])

    def _map(self, change: Callable[[_Force], _Force]) -> Self:
        """The force with `change` made to each force directly inside it."""
        return map_forces(change, self) if self._inner else self


def map_forces(change: Callable[[_Force], _Force], tree: _Tree) -> _Tree:
    """`tree`, such as a model or a list, with `change` made to each of the outermost forces inside it."""

    def is_inner_force(node: object) -> bool:
        return isinstance(node, BaseForce) and node is not tree

    return jax.tree.map(lambda node: change(node) if is_inner_force(node) else node, tree, is_leaf=is_inner_force)
