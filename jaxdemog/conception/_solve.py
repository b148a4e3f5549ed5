"""Following a batch of women: one solve for each start serves all the ages, and what fails is refined or reported."""

import dataclasses
import math
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.arrays import Numbers, as_numbers, is_traced
from .._core.compiling import compiled
from .._core.components import batch_shape, over_batch
from .._core.errors import InputError
from .._solvers.expectation import check, start_of
from .._solvers.problem import Options, Verdict, check_keywords, remark_on_tables, start_clocks
from ..models._graph import CLOCKS
from ._course import Course, Faults, SolverSize, Woman
from ._mixture import average
from ._model import Conception, require_conception

_Tree = TypeVar("_Tree")

TOLERANCE = 1e-7
_STEPS_A_YEAR, _MOST_STEPS = 5, 8192
_MOST_CELLS = 2**20  # in a whole batch, so that one faulty member cannot exhaust the memory
_TYPES, _MOST_TYPES = 48, 768
# The years that the steps are counted for when JAX is tracing the ages.
_USUAL_SPAN = 40


def woman_at(model: Conception, x: Numbers, options: Options) -> Woman:
    """The woman that the keywords of a measure describe."""
    check_keywords(options, Options)
    state = start_of(require_conception(model), options)
    if not model._graph.alive[state]:
        raise InputError(f"The state {model.states[state]!r} is one of the dead. Start from a living one.")
    x = as_numbers(x)
    clockwork = start_clocks(model, x, state, options)
    return Woman(x, np.asarray(state), as_numbers(options.get("since_birth")), clockwork, np.ones(()))  # pyright: ignore


def with_axis(tree: _Tree) -> _Tree:
    """`tree` with a last axis of length 1, along which something else can vary."""
    return jax.tree.map(lambda leaf: leaf[..., None], tree)


def either(condition: Bool[ArrayLike, "..."], yes: Numbers, no: Numbers) -> Numbers:
    """As `jnp.where`, but known ages stay known under `jit`, so that the steps can be counted for their span."""
    return (jnp if is_traced((condition, yes, no)) else np).where(condition, yes, no)


def pair(first: Numbers, second: Numbers) -> Numbers:
    """Two sets of ages along a new last axis."""
    return either(np.array([True, False]), *with_axis((as_numbers(first), as_numbers(second))))


def first_solver_size(model: Conception, span: float | None, onward: bool, most: int = _MOST_STEPS) -> SolverSize:
    """Spans are rounded up to five years, so that similar ones share their compiled code."""
    years = _USUAL_SPAN if span is None else 5 * max(math.ceil(span / 5 - 1e-9), 1)
    longest = min(model._landmarks(clock).longest_step for clock in CLOCKS)
    steps = max(min(years * _STEPS_A_YEAR, most), math.ceil(years / longest))
    return SolverSize(onward, steps, math.inf if span is None else years, _TYPES)


def attainable(tolerance: Numbers, dtype: DTypeLike) -> Float[Array, ""]:
    return jnp.maximum(tolerance, 100 * jnp.finfo(dtype).eps)


def courses(model: Conception, woman: Woman, ages: Numbers, options: Options, *, onward: bool) -> Course:
    """The course at `ages`, with the axes of the model's batch, then those of the woman's numbers and of the ages."""
    course, verdict = attempt(model, woman, ages, options, onward=onward)
    check(verdict)
    return course


def attempt(
    model: Conception, woman: Woman, ages: Numbers, options: Options, *, onward: bool
) -> tuple[Course, Int[Array, "..."]]:
    """As `courses`, with NaN where the verdict is not `SOLVED`."""
    tolerance, most = options.get("tolerance", TOLERANCE), options.get("max_steps", _MOST_STEPS)
    if not tolerance > 0 or not (isinstance(most, int) and most > 0):
        raise InputError(f"`tolerance` and the whole number `max_steps` must be above 0, but are {tolerance}, {most}.")
    ages, span = as_numbers(ages), None
    if not np.size(ages):
        raise InputError("The list of ages is empty. Give at least one.")
    if not is_traced((woman.x, ages)):
        if not np.all(np.isfinite(ages - woman.x) & (woman.x <= ages)):
            raise InputError(f"The ages must be finite, and none below the starting age {woman.x}, but are {ages}.")
        span = float(np.max(ages - woman.x))

    remark_on_tables(model, woman.clockwork, woman.x, ages)
    layout = _Layout.of(woman, ages, padded=not (batch_shape(model) or is_traced((model, woman, ages))))
    women, t = _flatten(layout, woman, ages)
    size = first_solver_size(model, span, onward, most)
    while True:
        course, verdict, faults = _solve(model, women, t, np.asarray(tolerance), size)
        if (finer := _refined(size, verdict, faults, options)) == size:
            return _restore(layout, (course, verdict), len(batch_shape(model)))
        size = finer


def _refined(size: SolverSize, verdict: Array, faults: Faults, options: Options) -> SolverSize:
    """A size that should mend the `faults`, whose errors are in multiples of the tolerance."""
    if is_traced(verdict):  # nothing can be learnt, so take all the steps that the user has allowed
        return size._replace(steps=max(size.steps, options.get("max_steps", 0)))
    if np.all((fetal_loss := np.asarray(faults.fetal_loss)) > 1):
        raise InputError(f"`fetal_loss` is a probability, but it reaches {fetal_loss.max():g}. Keep it at most 1.")
    failed = np.any(np.asarray(verdict) == Verdict.INACCURATE, axis=-1)
    error, mixing = (np.max(np.nan_to_num(v, nan=1e30), where=failed, initial=1) for v in map(np.asarray, faults[:2]))
    most = options.get("max_steps", min(_MOST_STEPS, _MOST_CELLS // failed.size))
    # The error falls at least as the fifth power of the step, unless a jump has not been declared.
    steps = min(size.steps * 2 ** math.ceil(min(math.log2(error) / 5, 5)), most)
    return size._replace(steps=max(steps, size.steps), types=min(size.types * (2 if mixing > 1 else 1), _MOST_TYPES))


def verdict_of(faults: Faults, tolerance: Numbers) -> Int[Array, ""]:
    tests = {
        Verdict.NOT_FINITE: faults.negative == jnp.inf,
        Verdict.NEGATIVE: (faults.negative > 0) | (faults.fetal_loss > 1),
        Verdict.INACCURATE: ~((faults.error <= tolerance) & (faults.mixing <= tolerance)),
    }
    return jnp.select(list(tests.values()), [int(verdict) for verdict in tests], int(Verdict.SOLVED))


@compiled
def _solve(
    model: Conception, women: Woman, t: Float[Array, "women times"], tolerance: Numbers, size: SolverSize
) -> tuple[Course, Array, Faults]:
    tolerance = attainable(tolerance, t.dtype)

    def one(model: Conception, woman: Woman, t: Array) -> tuple[Course, Array, Faults]:
        in_order = (t >= 0) & jnp.isfinite(t)
        course, faults = average(model, woman, jnp.where(in_order, t, 0), size)
        verdict = jnp.where(in_order, verdict_of(faults, tolerance), Verdict.AGES_OUT_OF_ORDER)
        course = jax.tree.map(lambda v: v * jnp.where(verdict == Verdict.SOLVED, 1, jnp.nan)[:, None], course)
        return course, verdict, faults._replace(error=faults.error / tolerance, mixing=faults.mixing / tolerance)

    axes = jax.tree.map(lambda leaf: 0 if leaf.ndim else None, women)
    return over_batch(lambda population: jax.vmap(one, (None, axes, 0))(population, women, t), model)


@dataclasses.dataclass(frozen=True)
class _Layout:
    """A result's axes as two: one along which the women differ, and one along which a solve is read at many ages."""

    shape: tuple[int, ...]
    women: tuple[int, ...]  # `shape`, with 1 where they are alike
    padding: int

    @classmethod
    def of(cls, woman: Woman, ages: Numbers, padded: bool) -> Self:
        """If `padded`, a lone woman gets more ages than she needs, so that most calls share one compiled solver."""
        women = np.broadcast_shapes(*map(np.shape, jax.tree.leaves(woman)))
        shape = np.broadcast_shapes(women, np.shape(ages))
        size = math.prod(shape)
        padding = max(64, 1 << (size - 1).bit_length()) - size if padded and math.prod(women) == 1 else 0
        return cls(shape, (1,) * (len(shape) - len(women)) + women, padding)

    @property
    def order(self) -> list[int]:
        return sorted(range(len(self.shape)), key=lambda axis: self.women[axis] == 1)


@compiled
def _flatten(layout: _Layout, woman: Woman, ages: Array) -> tuple[Woman, Float[Array, "women times"]]:
    t = jnp.broadcast_to(ages - woman.x, layout.shape).transpose(layout.order).reshape(math.prod(layout.women), -1)
    flat = jax.tree.map(lambda v: v.reshape(()) if v.size == 1 else jnp.broadcast_to(v, layout.women).ravel(), woman)
    return flat, jnp.pad(t, ((0, 0), (0, layout.padding)), mode="edge")


@compiled
def _restore(layout: _Layout, results: _Tree, batch: int) -> _Tree:
    def restore(values: Array) -> Array:
        values = jax.lax.slice_in_dim(values, 0, values.shape[batch + 1] - layout.padding, axis=batch + 1)
        sizes = [layout.shape[axis] for axis in layout.order]
        values = values.reshape((*values.shape[:batch], *sizes, *values.shape[batch + 2 :]))
        return jnp.moveaxis(values, range(batch, batch + len(sizes)), [batch + axis for axis in layout.order])

    return jax.tree.map(restore, results)


def probability(values: Array) -> Array:
    """`values`, less any error that has taken them just outside [0, 1]. Derivatives stay as they are."""
    return values + jax.lax.stop_gradient(jnp.clip(values, 0, 1) - values)
