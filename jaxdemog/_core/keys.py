"""The keys of what is kept on disk. A stale program would be a silent wrong answer, so there are just two kinds.

An executable is kept under the text of the very program that was compiled. A recipe, which saves tracing that text
again, has a key only if it is made wholly of plain data and the library's own code.
"""

import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import re
import sys
import types
from pathlib import Path
from typing import Any

import jax

_PACKAGES = ("jax", "jaxlib", "equinox", "diffrax", "optax", "numpy", "scipy")
_KNOWN_CODE = ("jaxdemog", "builtins", "numpy", "jax")
# JAX's settings that only change what is logged or stored.
_HARMLESS = re.compile("cache|_log_|logging|traceback|dump|transfer_guard")


def _sources() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


SOURCES = _sources()


def sources_unchanged() -> bool:
    """After an upgrade or an edit, a running process may hold a mixture of old code and new."""
    return _sources() == SOURCES


@functools.cache
def _installation() -> tuple[object, ...]:
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        processor = [line for line in lines if line.startswith(("model name", "flags", "Features", "CPU part"))]
    except OSError:
        processor = [platform.processor(), platform.node()]
    return sys.version, [importlib.metadata.version(name) for name in _PACKAGES], platform.machine(), processor


def circumstances() -> tuple[tuple[tuple[str, object], ...], str]:
    """What shapes a program besides its function and arguments, and can change within a process."""
    return tuple(jax.config.values.items()), os.environ.get("XLA_FLAGS", "")


def _key(kind: str, content: bytes) -> str:
    settings, flags = circumstances()
    relevant = sorted(f"{name}={value}" for name, value in settings if not _HARMLESS.search(name))
    return hashlib.sha256(repr((kind, _installation(), relevant, flags)).encode() + content).hexdigest()


class _KnownCodePickler(pickle.Pickler):
    """Pickle takes a function or class by its name, and refuses one that the name does not lead back to."""

    def reducer_override(self, obj: object) -> Any:
        is_code = isinstance(obj, type | types.FunctionType | types.BuiltinFunctionType)
        if is_code and (obj.__module__ or "").partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError
        return NotImplemented


def pickled_if_known(value: object) -> bytes | None:
    """None unless all the code in `value` is the library's."""
    pickler = _KnownCodePickler(file := io.BytesIO())
    pickler.fast = True  # equal values then give equal bytes, whether or not they are one object
    try:
        pickler.dump(value)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return file.getvalue()


def key_of_recipe(recipe: object) -> str | None:
    content = pickled_if_known(recipe)
    return None if content is None else _key(f"recipe of {SOURCES}", content)


def key_of_text(text: str, *particulars: object) -> str | None:
    """None if the text does not show the whole program, as with a function on the host, or a large constant."""
    if "callback" in text or "jax.const" in text:
        return None
    return _key(f"executable for {particulars!r}", text.encode())
