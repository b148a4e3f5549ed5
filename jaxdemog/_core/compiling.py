"""`jit`, made safe for NumPy's arrays and for a user's own code, with programs that are kept between processes."""

import functools
import pickle
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend.core import find_top_trace
from jaxtyping import PyTree

from . import cache
from .arrays import new_views
from .devices import current_device
from .identity import OUTLINING, keyed
from .keys import Unnamed, key_of, sources_unchanged
from .programs import program, shape_of

_T = TypeVar("_T")
_P = ParamSpec("_P")


def compiled(fn: Callable[_P, _T]) -> Callable[_P, _T]:
    """`fn` under `jit`, with whatever is not an array held static. It compiles again if a user's code has changed."""

    def run(digests: tuple[str, ...], args: tuple, kwargs: dict) -> _T:
        return fn(*args, **kwargs)

    run.__name__ = fn.__name__  # for profiles
    jitted = eqx.filter_jit(run)

    @functools.wraps(fn)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        arguments, digests = keyed(new_views((args, kwargs)))
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        # The types are there because 1, 1.0 and True are equal.
        settings = (
            call,
            structure,
            tuple(None if eqx.is_array(leaf) else (leaf, type(leaf).__name__) for leaf in leaves),
        )
        if _is_plain(leaves):
            return eqx.combine(*_unwrapped(program(_called, [arrays], settings, digests=digests)(arrays)))
        if OUTLINING.value and not digests and (outline := _outline(arrays, settings, lambda: jitted((), *arguments))):
            return outline[0]
        return jitted(digests, *arguments)

    return call


def _is_plain(leaves: list[Any]) -> bool:
    """Whether this is a call on numbers, on the usual device, with nothing of JAX's to transform or debug it."""
    if type(find_top_trace(())).__name__ != "EvalTrace" or jax.config.jax_disable_jit or jax.config.jax_debug_nans:
        return False
    return all(leaf.devices() == {current_device()} for leaf in leaves if isinstance(leaf, jax.Array))


def _called(arrays: list[Any], call: Any, structure: Any, others: tuple[Any, ...]) -> PyTree:
    args, kwargs = structure.unflatten(
        own if other is None else other[0] for own, other in zip(arrays, others, strict=True)
    )
    results, rest = eqx.partition(call.__wrapped__(*args, **kwargs), eqx.is_array)
    return results, _Rest(tuple(jax.tree.leaves(rest)), jax.tree.structure(rest))


class _Rest(eqx.Module):
    """The results that are not arrays."""

    leaves: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)


def _unwrapped(results: tuple[PyTree, _Rest]) -> tuple[PyTree, PyTree]:
    return results[0], results[1].structure.unflatten(results[1].leaves)


def _outline(arrays: list[Any], settings: tuple[Any, ...], trace: Callable[[], PyTree]) -> tuple[PyTree] | None:
    """For a digest, one step that stands for the whole call. Only the shapes of its results are needed."""
    leaves = jax.tree.leaves(arrays)
    try:
        key = key_of("outline", settings, [repr(shape_of(leaf)) for leaf in leaves])
    except Unnamed:
        return None
    folder = cache.folder()
    if folder and (content := cache.read(folder, key)):
        shapes = pickle.loads(content)
    else:
        with OUTLINING(False):
            shapes = jax.eval_shape(trace)
        try:
            key_of(jax.tree.structure(shapes))
        except Unnamed:
            return None
        if folder and sources_unchanged():
            cache.write(folder, key, cache.pickled(shapes))
    results = jax.ffi.ffi_call(key, jax.tree.leaves(shapes), vmap_method="broadcast_all")(*leaves)
    return (jax.tree.structure(shapes).unflatten(results),)
