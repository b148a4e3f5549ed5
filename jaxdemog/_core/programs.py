"""Compiled programs: a bounded number in memory, and on disk, so that a later process neither traces nor compiles."""

import collections
import contextlib
import contextvars
import functools
import os
import pickle
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jaxtyping import Array, PyTree

from . import cache, keys
from .devices import Device, current_device, sharding_over, without_mesh
from .errors import InputError, Remark, recording_remarks, say
from .identity import USERS_CODE
from .progress import progress_bar

# Each holds some hundreds of memory maps, and Linux allows a process 65,530.
_MOST_IN_MEMORY = 48

# What storing raises on some devices.
_UNSTORABLE = ValueError, TypeError, AttributeError, pickle.PicklingError, jax.errors.JaxRuntimeError

Options = Mapping[str, str | int | bool]  # XLA's

_ONE_OFF = contextvars.ContextVar("one_off", default=False)


@contextlib.contextmanager
def one_off() -> Iterator[None]:
    """Within this, each program will run only a few times, so that the time to compile it counts in full."""
    token = _ONE_OFF.set(True)
    try:
        yield
    finally:
        _ONE_OFF.reset(token)


def is_one_off() -> bool:
    return _ONE_OFF.get()


def _is_array(leaf: object) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _arrays_in(tree: PyTree) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if _is_array(leaf)]


def _with_arrays(tree: PyTree, arrays: Sequence[Array | np.ndarray | jax.ShapeDtypeStruct]) -> PyTree:
    """`tree` with these in place of its own."""
    remaining = iter(arrays)
    return jax.tree.map(lambda leaf: next(remaining) if _is_array(leaf) else leaf, tree)


class Program(NamedTuple):
    """A function of arrays of fixed shapes. It compiles in the background, and the first call waits for that."""

    executable: Future[Callable[..., list[jax.Array]]]
    results: PyTree  # with shapes in place of its arrays

    def __call__(self, *arguments: PyTree) -> PyTree:
        """Only the arrays in the `arguments` count, and their order."""
        if not self.executable.done():
            with progress_bar("Compiling"):
                self.executable.result()
        with without_mesh():
            return _with_arrays(self.results, self.executable.result()(*_arrays_in(arguments)))


class _Tracing(NamedTuple):
    """What came of tracing a recipe."""

    executable: str  # its key
    results: PyTree
    remarks: list[Remark]


_RECENT: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
_LOCK = threading.Lock()


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(os.cpu_count() or 1, 4), "jaxdemog-compiler")


def _shape_of(array: Array | np.ndarray) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(np.shape(array), dtype, weak_type=getattr(array, "weak_type", False))


def _signature(leaf: PyTree) -> Hashable:
    if _is_array(leaf):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    return leaf, type(leaf).__name__  # 1, 1.0 and True are equal


def program(
    fn: Callable[..., PyTree],
    arguments: Sequence[PyTree],
    settings: tuple[Hashable, ...] = (),
    *,
    digests: tuple[str, ...] = (),
    devices: Sequence[Device] = (),
    options: Options | None = None,
) -> Program:
    """`fn(*arguments, *settings)` for arrays of these shapes. The `digests` are those of any user's code in them.

    Several devices each run it on arrays of their own, so that its arguments and results have a first axis over them.
    """
    devices, options = tuple(devices or [current_device()]), dict(options or {})
    leaves, structure = jax.tree.flatten(tuple(arguments))
    signatures = tuple(map(_signature, leaves))
    in_memory = fn, structure, signatures, settings, digests, devices, *options.items(), keys.circumstances()
    with _LOCK:
        if (found := _RECENT.get(in_memory)) is not None and not _failed(found):
            _RECENT.move_to_end(in_memory)
            return found

    shapes = structure.unflatten(_shape_of(leaf) if _is_array(leaf) else leaf for leaf in leaves)
    recipe = _Recipe(fn, shapes, settings, digests)
    with progress_bar("Compiling"):
        found = recipe.uncompiled() if jax.config.jax_disable_jit else _load_or_compile(recipe, devices, options)
    with _LOCK:
        _RECENT[in_memory] = found
        while len(_RECENT) > _MOST_IN_MEMORY:
            _RECENT.popitem(last=False)
    return found


def _failed(found: Program) -> bool:
    return found.executable.done() and found.executable.exception() is not None


def _ready(executable: Callable[..., list[jax.Array]]) -> Future[Callable[..., list[jax.Array]]]:
    future = Future()
    future.set_result(executable)
    return future


class _Recipe(NamedTuple):
    fn: Callable[..., PyTree]
    arguments: tuple[PyTree, ...]  # with shapes in place of their arrays
    settings: tuple[Hashable, ...]
    digests: tuple[str, ...]

    def run(self, arrays: Sequence[jax.Array]) -> PyTree:
        with USERS_CODE(self.digests):
            return self.fn(*_with_arrays(self.arguments, arrays), *self.settings)

    def lowered(self, devices: Sequence[Device]) -> tuple[Lowered, PyTree]:
        """Also the shapes of its results."""
        results = []

        def flat(*arrays: jax.Array) -> list[jax.Array]:
            # Else JAX would drop the unused arguments, and the text would not say which are left.
            result = self.run(jax.lax.optimization_barrier(arrays))
            results.append(_with_arrays(result, [_shape_of(jax.typeof(array)) for array in _arrays_in(result)]))
            return _arrays_in(result)

        def in_each(*arrays: jax.Array) -> list[jax.Array]:
            return [result[None] for result in flat(*(array[0] for array in arrays))]

        where, whole, axes = sharding_over(devices), flat, ()
        if isinstance(where, jax.NamedSharding):
            whole = jax.shard_map(in_each, mesh=where.mesh, in_specs=where.spec, out_specs=where.spec, check_vma=False)
            axes = (len(devices),)
        whole.__name__ = self.fn.__name__  # for profiles
        examples = (shape.update(shape=axes + shape.shape, sharding=where) for shape in _arrays_in(self.arguments))
        with without_mesh(), _in_forward_mode():
            return jax.jit(whole, out_shardings=where).lower(*examples), results[0]

    def uncompiled(self) -> Program:
        """One operation at a time, so that a debugger can follow."""
        with jax.disable_jit(False):
            results = self.lowered([current_device()])[1]
        return Program(_ready(lambda *arrays: _arrays_in(self.run(list(map(jax.numpy.asarray, arrays))))), results)


@contextlib.contextmanager
def _in_forward_mode() -> Iterator[None]:
    try:
        yield
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise
        raise InputError(
            "Your function has derivatives in reverse mode alone, but this needs forward mode. Give Diffrax "
            "`adjoint=diffrax.ForwardMode()`, or write `jax.custom_jvp` in place of `jax.custom_vjp`."
        ) from error


def _load_or_compile(recipe: _Recipe, devices: Sequence[Device], options: Options) -> Program:
    folder = cache.folder()
    target = [(one.platform, one.device_kind, one.id) for one in devices], devices[0].client.platform_version, options
    recipe_key = keys.key_of_recipe((recipe, target)) if folder else None
    if folder and recipe_key and (content := cache.read(folder, recipe_key)):
        earlier: _Tracing = pickle.loads(content)
        if executable := _load(folder, earlier.executable, devices):
            say(*earlier.remarks)
            return Program(_ready(executable), earlier.results)

    with recording_remarks() as remarks:
        lowered, results = recipe.lowered(devices)
    key = folder and keys.key_of_text(lowered.as_text(), _arrays_in((recipe.arguments, results)), target)
    if not folder or not key:
        return Program(_compilers().submit(lowered.compile, dict(options)), results)
    if recipe_key and keys.sources_unchanged() and (content := keys.pickled_if_known(_Tracing(key, results, remarks))):
        cache.write(folder, recipe_key, content)
    if executable := _load(folder, key, devices):
        return Program(_ready(executable), results)
    return Program(_compilers().submit(_compile_and_store, lowered, options, folder, key), results)


def _compile_and_store(lowered: Lowered, options: Options, folder: Path, key: str) -> Compiled:
    executable = lowered.compile(dict(options))
    if not jax.config.jax_compilation_cache_dir:  # what comes out of JAX's own cache cannot be written again
        with contextlib.suppress(*_UNSTORABLE):
            cache.write(folder, key, pickle.dumps(serialize_executable.serialize(executable)))
    return executable


def _load(folder: Path, key: str, devices: Sequence[Device]) -> Compiled | None:
    if (content := cache.read(folder, key)) is None:
        return None
    try:
        stored: tuple[bytes, Any, Any] = pickle.loads(content)
        return serialize_executable.deserialize_and_load(*stored, devices[0].client, list(devices))
    except (ValueError, jax.errors.JaxRuntimeError):  # as after a change of driver
        return None
