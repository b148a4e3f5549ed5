"""Names for compiled programs that hold from one process to the next.

A stale program would be a silent wrong answer. So only what is known in full gets a name: plain data, the library's own
classes and functions, and functions that have a complete digest. Anything else is `Unnamed`.
"""

import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import os
import platform
import re
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .identity import Traced, is_complete

_PACKAGES = ("jax", "jaxlib", "equinox", "diffrax", "optax", "numpy", "scipy")
_PLAIN = (type(None), bool, int, float, str, bytes)
# JAX's settings that only change what is logged or stored.
_HARMLESS = re.compile("cache|_log_|logging|traceback|dump|transfer_guard")


class Unnamed(Exception):
    """Something may differ in another process in a way that its description would not show."""


def _sources() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


_SOURCES = _sources()


def sources_unchanged() -> bool:
    """After an upgrade or an edit, a running process may hold a mixture of old code and new."""
    return _sources() == _SOURCES


@functools.cache
def _installation() -> tuple[object, ...]:
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        processor = [line for line in lines if line.startswith(("model name", "flags", "Features", "CPU part"))]
    except OSError:
        processor = [platform.processor(), platform.node()]
    return (
        _SOURCES,
        sys.version,
        [importlib.metadata.version(name) for name in _PACKAGES],
        platform.machine(),
        processor,
    )


def circumstances() -> tuple[object, ...]:
    """What shapes a program besides its function and arguments, and can change within a process."""
    return tuple(jax.config.values.items()), os.environ.get("XLA_FLAGS", "")


def key_of(*parts: object) -> str:
    """For these parts in the present circumstances. Raises `Unnamed`."""
    settings = [f"{name}={value}" for name, value in jax.config.values.items() if not _HARMLESS.search(name)]
    whole = _installation(), sorted(settings), os.environ.get("XLA_FLAGS", ""), describe(parts)
    return hashlib.sha256(repr(whole).encode()).hexdigest()


def _own_name(value: Any) -> str:
    """That of a class or function which belongs to the library, and is not made afresh by some call."""
    module, name = getattr(value, "__module__", None) or "", getattr(value, "__qualname__", "<")
    if module.partition(".")[0] not in ("jaxdemog", "builtins") or "<" in name:
        raise Unnamed
    found = functools.reduce(lambda owner, part: getattr(owner, part, None), name.split("."), sys.modules[module])
    if found is not value:  # a wrapper that has borrowed the name
        raise Unnamed
    return f"{module}.{name}"


def describe(value: Any) -> object:
    """`value` as plain data whose `repr` tells all of it."""
    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.dtype | np.number | np.bool_ | np.str_):
        return value
    if kind in (tuple, list):
        return kind(map(describe, value))
    if kind is dict:
        return {"dict": describe(list(value.items()))}
    if kind is Traced:
        if not is_complete(value.digest):
            raise Unnamed
        return {"traced": value.digest}
    if kind is PyTreeDef:
        return {"tree": describe((value.node_data(), value.children()))}
    if value is type(None) or (kind.__module__.startswith("equinox.") and repr(value) == "Missing"):
        return {"nothing": repr(value)}
    if isinstance(value, type) or kind is type(describe):
        return {"named": _own_name(value)}
    if isinstance(value, enum.Enum):
        return {_own_name(kind): value.name}
    if isinstance(value, tuple):
        return {_own_name(kind): describe(tuple(value))}
    if dataclasses.is_dataclass(value):
        return {_own_name(kind): [describe(getattr(value, field.name)) for field in dataclasses.fields(value)]}
    raise Unnamed
