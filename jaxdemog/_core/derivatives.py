"""Derivatives that do not follow the steps of a computation, and are right to any order in both modes."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax.core import eval_jaxpr
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PyTree

from .tracing import with_inputs_changed

_T = TypeVar("_T")
_P = ParamSpec("_P")
_Root = Float[Array, "*root"]


def with_rule(fn: Callable[_P, _T], rule: Callable[[tuple, tuple], tuple[_T, _T]]) -> Callable[_P, _T]:
    """`fn` with `rule` for its derivative, as in `jax.custom_jvp`. The rule must take its value from what this returns.

    When JAX 0.10 differentiates a `scan` in reverse, it drops the rules inside, so that the next derivative is silently
    that of the function's own steps. It leaves a checkpoint whole.
    """
    # Under `vmap` the value must have its batch axis where the rule puts it, first. An inner checkpoint sees to that.
    custom = jax.custom_jvp(jax.checkpoint(fn, prevent_cse=False))
    custom.defjvp(rule)
    return jax.checkpoint(custom, prevent_cse=False, policy=jax.checkpoint_policies.everything_saveable)


def undifferentiated(fn: Callable[[], _T]) -> _T:
    """`fn()`, with no derivative in anything that it reads."""
    return with_inputs_changed(fn, stop_gradient)


def with_derivatives_of(twin: PyTree, value: PyTree) -> PyTree:
    """`value`, with the derivatives of its `twin`. The compiler drops the twin if nothing is differentiated."""
    return _second(twin, value)


_second = with_rule(lambda twin, value: value, lambda primals, tangents: (_second(*primals), tangents[0]))


def as_root_of(equation: Callable[[_Root], _Root], root: _Root, divide: Callable[[Callable, _Root], _Root]) -> _Root:
    """`root`, with the derivatives that keep `equation(root)` at zero as the arrays that it reads change.

    `divide(slope, y)` solves `slope(x) = y`, where `slope` is the equation's linear part at the root. It may read no
    other array that JAX is tracing.
    """
    program = jax.make_jaxpr(equation)(root)

    def residual(root: _Root, inputs: list[Array]) -> _Root:
        return eval_jaxpr(program.jaxpr, inputs, root)[0]

    def rule(primals: tuple[_Root, list[Array]], tangents: tuple[_Root, list[Array]]) -> tuple[_Root, _Root]:
        root, inputs = implicit(*primals), primals[1]
        _, shift = jax.jvp(lambda inputs: residual(root, inputs), (inputs,), (tangents[1],))
        return root, -divide(jax.linearize(lambda x: residual(x, inputs), root)[1], shift)

    implicit = with_rule(lambda root, inputs: root, rule)
    return implicit(stop_gradient(root), list(program.consts))
