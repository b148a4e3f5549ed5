"""A function of one population, run for many with the populations along the last axis of every array.

`jax.vmap` puts them first, so a processor's vector instructions run along whatever axis comes last, which may be one of
three parameters. With the populations last, each is one lane of every instruction, whatever the law. So the function is
traced for one population, and its program is run again with one more axis. A step that has no rule here, such as a
scan, is left to `jax.vmap`. So is the whole function if any step is unknown, for such a step may look across the lanes.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Array, PyTree

from .._core.tracing import step_name
from . import logarithms

_BY_ELEMENT = frozenset(
    """abs add add_any and ceil clamp convert_element_type copy cos digamma div eq erf erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign
    sin sqrt square stop_gradient sub tanh xor""".split()  # noqa: SIM905
)
# Their parameters count axes from the first, so a new last axis changes nothing.
_BY_AXIS = frozenset(
    """argmax argmin concatenate cummax cummin cumprod cumsum reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rev split squeeze stack unstack""".split()  # noqa: SIM905
)
# Calls, with the parameter that holds the program called. Derivatives have been taken by now, so their rules can go.
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# Steps that keep to their own lane, so that `jax.vmap` can take them one at a time.
_OTHERS = frozenset(
    """SearchSorted broadcast_in_dim cond dot_general dynamic_slice dynamic_update_slice empty gather iota le_to lt_to
    optimization_barrier pad platform_index polynomial reshape scan scatter scatter-add slice sort tile transpose
    while""".split()  # noqa: SIM905
)
_KNOWN = _BY_ELEMENT | _BY_AXIS | _OTHERS | _CALLS.keys()

# On a CPU, XLA leaves these steps unvectorised, and with them whatever it fuses to them. So reductions are written out
# as sums of slices, logarithms as arithmetic, and what is joined is stored.
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_LOGARITHMS = {"log": logarithms.log, "log1p": logarithms.log1p}
_JOINS = ("concatenate", "stack")
_MOST_SLICES, _FOLD = 12, 4  # a longer axis is first folded on itself, this many times over
_SHORT_PRODUCT = 4096  # multiplications, up to which a matrix product is faster as such a sum


class Value(NamedTuple):
    array: Any
    varies: bool  # whether it has a last axis over the lanes

    @property
    def shape(self) -> tuple[int, ...]:
        """In one lane."""
        return jnp.shape(self.array)[: jnp.ndim(self.array) - self.varies]


class Lanes(NamedTuple):
    width: int
    on_cpu: bool
    last: bool  # if not, the whole function is left to `jax.vmap`

    def map(self, fn: Callable[..., PyTree], varies: PyTree, *arguments: PyTree) -> PyTree:
        """`fn(*arguments)` in each lane. Where `varies`, an argument has a last axis over them, as all results do."""
        leaves, structure = jax.tree.flatten(arguments)
        marks = jax.tree.leaves(jax.tree.broadcast(varies, arguments))
        values = [Value(leaf, mark) for leaf, mark in zip(leaves, marks, strict=True)]

        def flat(*leaves: Array) -> PyTree:
            return fn(*structure.unflatten(leaves))

        if self.width == 1:
            alone = flat(*(value.array[..., 0] if value.varies else value.array for value in values))
            return jax.tree.map(lambda result: jnp.asarray(result)[..., None], alone)
        if not self.last:
            return self._by_vmap(flat, values)
        examples = [jax.ShapeDtypeStruct(value.shape, value.array.dtype) for value in values]
        program, shapes = jax.make_jaxpr(flat, return_shape=True)(*examples)
        if not _is_known(program.jaxpr):
            return self._by_vmap(flat, values)
        if self.on_cpu:  # or each use of an argument would gather it from its rows again
            values = [Value(lax.optimization_barrier(v.array), True) if v.varies else v for v in values]
        results = [self._widened(value) for value in self._run(program, values)]
        return jax.tree.structure(shapes).unflatten(lax.optimization_barrier(results) if self.on_cpu else results)

    def _run(self, closed: Any, inputs: Sequence[Value]) -> list[Value]:
        program: Jaxpr = getattr(closed, "jaxpr", closed)
        constants = [Value(constant, False) for constant in getattr(closed, "consts", ())]
        known = dict(zip((*program.constvars, *program.invars), (*constants, *inputs), strict=True))

        def read(atom: Var | Literal) -> Value:
            return Value(atom.val, False) if isinstance(atom, Literal) else known[atom]

        for step in _needed(program):
            known.update(zip(step.outvars, self._take(step, [read(atom) for atom in step.invars]), strict=True))
        return [read(atom) for atom in program.outvars]

    def _take(self, step: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name, arrays = step.primitive.name, [value.array for value in inputs]
        if not any(value.varies for value in inputs):
            return [Value(array, False) for array in _bind(step, *arrays)]
        if name in _CALLS:
            return self._run(step.params[_CALLS[name]], inputs)
        if name == "while":
            return self._while(step, inputs)
        if name == "optimization_barrier":
            return [Value(array, value.varies) for array, value in zip(_bind(step, *arrays), inputs, strict=True)]

        results = (self.on_cpu and self._vectorised(step, inputs)) or self._directly(step, inputs)
        results = results or self._by_vmap(functools.partial(_bind, step), inputs)
        if self.on_cpu and name in _JOINS:
            results = lax.optimization_barrier(results)
        return [Value(array, True) for array in results]

    def _while(self, step: JaxprEqn, inputs: list[Value]) -> list[Value]:
        """It turns for as long as any lane goes on. The others keep their state."""
        test, body = step.params["cond_jaxpr"], step.params["body_jaxpr"]
        for_test, inputs = inputs[: step.params["cond_nconsts"]], inputs[step.params["cond_nconsts"] :]
        for_body, start = inputs[: step.params["body_nconsts"]], inputs[step.params["body_nconsts"] :]

        def run(program: Any, constants: list[Value], state: list[Array]) -> list[Array]:
            results = self._run(program, [*constants, *(Value(array, True) for array in state)])
            return [self._widened(value) for value in results]

        def turn(carried: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            going, state = carried
            state = [jnp.where(going, new, old) for new, old in zip(run(body, for_body, state), state, strict=True)]
            return run(test, for_test, state)[0], state

        state = [self._widened(value) for value in start]
        _, state = lax.while_loop(lambda carried: carried[0].any(), turn, (run(test, for_test, state)[0], state))
        return [Value(array, True) for array in state]

    def _by_vmap(self, fn: Callable[..., PyTree], inputs: list[Value]) -> PyTree:
        axes = [-1 if value.varies else None for value in inputs]
        return jax.vmap(fn, axes, -1, axis_size=self.width)(*(value.array for value in inputs))

    def _widened(self, value: Value, shape: tuple[int, ...] | None = None) -> Array:
        """With an axis over the lanes, after those of `shape`."""
        shape = value.shape if shape is None else shape
        if value.varies and value.shape == shape:
            return value.array
        return self._spread(value, shape, range(len(value.shape)))

    def _spread(self, value: Value, shape: tuple[int, ...], places: Sequence[int]) -> Array:
        return lax.broadcast_in_dim(value.array, (*shape, self.width), [*places, *[len(shape)] * value.varies])

    def _directly(self, step: JaxprEqn, inputs: list[Value]) -> list[Array] | None:
        """The same step, with one more entry in any parameter that has one for each axis."""
        name, given, x = step.primitive.name, step.params, inputs[0].array
        shape = getattr(step.outvars[0].aval, "shape", ())
        if name in _BY_ELEMENT:
            return _bind(step, *(self._widened(value, shape) for value in inputs))
        if name in _BY_AXIS:
            return _bind(step, *map(self._widened, inputs))
        match name:
            case "broadcast_in_dim":
                return [self._spread(inputs[0], shape, given["broadcast_dimensions"])]
            case "reshape" if given["dimensions"] is None:
                return [lax.reshape(x, (*shape, self.width))]
            case "transpose":
                return [lax.transpose(x, (*given["permutation"], len(shape)))]
            case "slice":
                strides = given["strides"] and (*given["strides"], 1)
                return [lax.slice(x, (*given["start_indices"], 0), (*given["limit_indices"], self.width), strides)]
            case "dynamic_slice" if not any(value.varies for value in inputs[1:]):
                starts = [value.array for value in inputs[1:]]
                return [step.primitive.bind(x, *starts, jnp.zeros_like(starts[0]), slice_sizes=(*shape, self.width))]
            case "pad" if not inputs[1].varies:
                return [lax.pad(x, inputs[1].array, (*given["padding_config"], (0, 0, 0)))]
            case "gather" if not inputs[1].varies and not given["dimension_numbers"].operand_batching_dims:
                axes = given["dimension_numbers"]
                axes = axes._replace(offset_dims=(*axes.offset_dims, len(shape)))
                wider = given | {"dimension_numbers": axes, "slice_sizes": (*given["slice_sizes"], self.width)}
                return [step.primitive.bind(x, inputs[1].array, **wider)]
        return None

    def _vectorised(self, step: JaxprEqn, inputs: list[Value]) -> list[Array] | None:
        name, x = step.primitive.name, inputs[0].array
        if name in _REDUCTIONS and x.size:
            return [_reduced(_REDUCTIONS[name], x, tuple(step.params["axes"]))]
        if name in _LOGARITHMS and x.dtype == np.float64:
            return [lax.optimization_barrier(_LOGARITHMS[name](x))]
        return self._product(step, *inputs) if name == "dot_general" else None

    def _product(self, step: JaxprEqn, left: Value, right: Value) -> list[Array] | None:
        """The terms have the axes that are summed, those that are paired, the left's others, and the right's."""
        (summed, paired), result = step.params["dimension_numbers"], step.outvars[0].aval
        shape = (*(left.shape[axis] for axis in summed[0]), *result.shape)  # pyright: ignore[reportAttributeAccessIssue]
        if not 0 < math.prod(shape) <= _SHORT_PRODUCT or {left.array.dtype, right.array.dtype} != {result.dtype}:  # pyright: ignore[reportAttributeAccessIssue]
            return None
        common = used = len(summed[0]) + len(paired[0])
        factors = []
        for value, matched in ((left, (*summed[0], *paired[0])), (right, (*summed[1], *paired[1]))):
            others = [axis for axis in range(len(value.shape)) if axis not in matched]
            ordered = lax.transpose(value.array, [*matched, *others, *[len(value.shape)] * value.varies])
            factors.append(
                self._spread(Value(ordered, value.varies), shape, [*range(common), *range(used, used + len(others))])
            )
            used += len(others)
        return [_reduced(lax.add, lax.mul(*factors), tuple(range(len(summed[0]))))]


def _is_known(program: Jaxpr) -> bool:
    return all(
        step_name(step) in _KNOWN and all(map(_is_known, jaxprs_in_params(step.params))) for step in program.eqns
    )


def _needed(program: Jaxpr) -> list[JaxprEqn]:
    """The steps that some result depends on."""
    wanted, steps = {atom for atom in program.outvars if not isinstance(atom, Literal)}, []
    for step in reversed(program.eqns):
        if step.effects or wanted.intersection(step.outvars):
            wanted.update(atom for atom in step.invars if not isinstance(atom, Literal))
            steps.append(step)
    return steps[::-1]


def _bind(step: JaxprEqn, *arrays: Array) -> list[Array]:
    with step.ctx.manager:
        result = step.primitive.bind(*arrays, **step.primitive.get_bind_params(step.params))
    return result if step.primitive.multiple_results else [result]


@functools.partial(jax.jit, static_argnums=(0, 2))
def _reduced(combine: Callable[[Array, Array], Array], x: Array, axes: Sequence[int]) -> Array:
    for axis in sorted(axes, reverse=True):
        left_over = []
        while x.shape[axis] > _MOST_SLICES:
            length, rest = divmod(x.shape[axis], _FOLD)
            parts = lax.split(x, [length] * _FOLD + [1] * rest, axis)
            x = lax.optimization_barrier(functools.reduce(combine, parts[:_FOLD]))
            left_over += parts[_FOLD:]
        slices = [*lax.split(x, [1] * x.shape[axis], axis), *left_over]
        x = lax.squeeze(functools.reduce(combine, slices), [axis])
        x = lax.optimization_barrier(x) if len(slices) > _FOLD else x  # or each use would add them up again
    return x
