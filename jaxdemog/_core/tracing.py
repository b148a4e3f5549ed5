"""What JAX is doing to the code that is running, and control over what it traces."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.core import eval_context, eval_jaxpr
from jax.extend.core import JaxprEqn, get_opaque_trace_state
from jaxtyping import ArrayLike

_T = TypeVar("_T")

with eval_context():
    _NO_TRANSFORMATION = get_opaque_trace_state()


def is_transforming() -> bool:
    """Whether this code runs under `jit`, `vmap`, `grad` or the like."""
    return get_opaque_trace_state() != _NO_TRANSFORMATION


def with_inputs_changed(fn: Callable[[], _T], change: Callable[[ArrayLike], ArrayLike]) -> _T:
    """`fn()`, with `change` made to each array that it reads."""
    program, shapes = jax.make_jaxpr(fn, return_shape=True)()
    return jax.tree.structure(shapes).unflatten(eval_jaxpr(program.jaxpr, list(map(change, program.consts))))


def step_name(step: JaxprEqn) -> str:
    """JAX 0.12 has steps that stand for a whole function, and are all of one primitive."""
    return type(step.params["_prim"]).__name__ if "_prim" in step.params else step.primitive.name
