"""Compiled programs: a bounded number in memory, and on disk, so that a later process neither traces nor compiles."""

import collections
import contextlib
import contextvars
import functools
import hashlib
import os
import pickle
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

from . import cache
from .devices import Device, current_device
from .errors import recording_remarks, remark
from .keys import Unnamed, circumstances, key_of, sources_unchanged

# Each holds some hundreds of memory maps, and Linux allows a process 65,530.
_MOST_IN_MEMORY = 48

# What storing raises for some devices, and for a program that calls a function of the user's on the host.
_UNSTORABLE = ValueError, TypeError, AttributeError, pickle.PicklingError, jax.errors.JaxRuntimeError

Options = Mapping[str, Any]  # XLA's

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


class Program(NamedTuple):
    """A function of arrays of fixed shapes. It compiles in the background, and the first call waits for that."""

    executable: Future[Compiled]
    results: PyTree  # their shapes

    def __call__(self, *arguments: PyTree) -> PyTree:
        return jax.tree.structure(self.results).unflatten(self.executable.result()(*jax.tree.leaves(arguments)))


class _Stored(NamedTuple):
    executable: tuple[bytes, Any, Any]
    results: PyTree  # or None if they hold something of the user's
    remarks: list[str]  # made while it was traced


_RECENT: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
_LOCK = threading.Lock()


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(os.cpu_count() or 1, 4), "jaxdemog-compiler")


def shape_of(array: Any) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(np.shape(array), dtype, weak_type=getattr(array, "weak_type", False))


def program(
    fn: Callable[..., PyTree],
    arguments: Sequence[PyTree],
    settings: tuple[Hashable, ...] = (),
    *,
    digests: tuple[str, ...] = (),
    device: Device = None,
    options: Options | None = None,
) -> Program:
    """`fn(*arguments, *settings)` for arguments of these shapes. The `digests` are those of any user's code in them."""
    device, options = device or current_device(), dict(options or {})
    leaves, structure = jax.tree.flatten(tuple(arguments))
    shapes = tuple((leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)) for leaf in leaves)
    target = (device.platform, device.device_kind, device.id, device.client.platform_version, *options.items())
    recipe = fn, structure, shapes, settings, digests, target
    in_memory = recipe, circumstances()
    with _LOCK:
        if (found := _RECENT.get(in_memory)) is not None and not _failed(found):
            _RECENT.move_to_end(in_memory)
            return found

    def trace() -> tuple[Lowered, PyTree]:
        results = []

        def flat(*leaves: Any) -> list[Any]:
            result = fn(*structure.unflatten(leaves), *settings)
            results.append(jax.tree.map(lambda leaf: shape_of(jax.typeof(leaf)), result))
            return jax.tree.leaves(result)

        flat.__name__ = fn.__name__  # for profiles
        where = jax.sharding.make_single_device_sharding(device)
        examples = (shape_of(leaf).update(sharding=where) for leaf in leaves)
        return jax.jit(flat, out_shardings=where).lower(*examples), results[0]

    found = _load_or_compile(recipe, target, digests, trace, device, options)
    with _LOCK:
        _RECENT[in_memory] = found
        while len(_RECENT) > _MOST_IN_MEMORY:
            _RECENT.popitem(last=False)
    return found


def _failed(found: Program) -> bool:
    return found.executable.done() and found.executable.exception() is not None


def _load_or_compile(
    recipe: object,
    target: object,
    digests: tuple[str, ...],
    trace: Callable[[], tuple[Lowered, PyTree]],
    device: Device,
    options: Options,
) -> Program:
    """A recipe with a user's own code or objects in it is traced in any case, and known by the text that results."""
    folder = cache.folder()
    key = None if folder is None or digests else _key_or_none(recipe)
    if folder and key and (loaded := _load(folder, key, device)) and loaded[1].results is not None:
        for message in loaded[1].remarks:
            remark(message)
        return Program(loaded[0], loaded[1].results)

    with recording_remarks() as remarks:
        lowered, results = trace()
    if folder and not key:
        key = _key_of_text(lowered, target)
    if folder and key and (loaded := _load(folder, key, device)):
        return Program(loaded[0], results)

    portable = results if _key_or_none(jax.tree.structure(results)) else None

    def compile_and_store() -> Compiled:
        executable = lowered.compile(dict(options))
        # What comes out of JAX's own cache cannot be written again.
        if folder and key and not jax.config.jax_compilation_cache_dir and sources_unchanged():
            with contextlib.suppress(*_UNSTORABLE):
                stored = _Stored(serialize_executable.serialize(executable), portable, remarks)
                cache.write(folder, key, cache.pickled(stored))
        return executable

    return Program(_compilers().submit(compile_and_store), results)


def _key_or_none(recipe: object) -> str | None:
    try:
        return key_of(recipe)
    except Unnamed:
        return None


def _key_of_text(lowered: Lowered, target: object) -> str | None:
    text = lowered.as_text()
    # The text shows neither a function on the host nor the values of a large constant.
    if "callback" in text or "jax.const" in text:
        return None
    # Nor does it show the arguments that were dropped as unused. Told to keep them, JAX would never free the program.
    kept = sorted(lowered._lowering.compile_args["kept_var_idx"])
    return key_of(hashlib.sha256(text.encode()).hexdigest(), kept, str(lowered.in_avals), target)


def _load(folder: Path, key: str, device: Device) -> tuple[Future[Compiled], _Stored] | None:
    if (content := cache.read(folder, key)) is None:
        return None
    executable: Future[Compiled] = Future()
    try:
        stored: _Stored = pickle.loads(content)
        executable.set_result(serialize_executable.deserialize_and_load(*stored.executable, device.client, [device]))
    except (ValueError, jax.errors.JaxRuntimeError):  # as after a change of driver
        return None
    return executable, stored
