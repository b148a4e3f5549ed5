"""Keeping compiled programs between runs of a command."""

import os
import sys
import tempfile
from pathlib import Path

_LARGEST = 2**29  # bytes


def use_cache() -> None:
    """Use the user's cache folder, unless `JAX_COMPILATION_CACHE_DIR` names another, or is empty for none."""
    if "jax" in sys.modules:  # called from a program, whose settings are its own
        return
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        from platformdirs import user_cache_path

        folder = user_cache_path("jaxdemog")
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            _trim(folder)
        except OSError:  # a home that cannot be written to costs time, and nothing else
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # for profilers alone, and slow to record


def _trim(folder: Path) -> None:
    """Remove the oldest programs beyond the size allowed."""
    total = 0
    for stat, path in sorted(((p.stat(), p) for p in folder.glob("jit_*-cache")), key=lambda item: -item[0].st_mtime):
        if (total := total + stat.st_size) > _LARGEST:
            path.unlink(missing_ok=True)
