"""Files that outlive a process, each under the digest of all that shapes it. Trouble with them costs time alone."""

import contextlib
import functools
import hashlib
import os
import stat
from pathlib import Path

from .atomic import replacing
from .errors import InputError, remark

_LARGEST = 2**29  # bytes in the folder
_SUFFIX, _CHECKSUM_BYTES = ".program", 32


def folder() -> Path | None:
    """`JAXDEMOG_CACHE` names it, or else `JAX_COMPILATION_CACHE_DIR`. If that is empty there is none."""
    if (named := os.environ.get("JAXDEMOG_CACHE")) is not None:
        return _private(Path(named).expanduser()) if named else None
    if (named := os.environ.get("JAX_COMPILATION_CACHE_DIR")) is not None:
        return _private(Path(named, "jaxdemog")) if named and "://" not in named else None
    from platformdirs import user_cache_path

    return _private(user_cache_path("jaxdemog"))


def _private(path: Path) -> Path | None:
    """What is loaded from the folder is run, so nobody else may be able to write to it."""
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        about = path.stat()
    except OSError:
        return None
    if hasattr(os, "getuid") and (about.st_uid != os.getuid() or about.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        _remark_once(
            "cache-not-private",
            f"Others can write to {path}, so no compiled programs are kept there. Set JAXDEMOG_CACHE to your own.",
        )
        return None
    return path


_remark_once = functools.cache(remark)


def read(folder: Path, key: str) -> bytes | None:
    """None if the entry is absent or damaged. The next `write` then replaces it."""
    path = folder / (key + _SUFFIX)
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        path.touch()  # the entries used least recently go first
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if checksum == _checksum(key, content) else None


def write(folder: Path, key: str, content: bytes) -> None:
    with contextlib.suppress(InputError, OSError):
        with replacing(folder / (key + _SUFFIX)) as draft:
            draft.write_bytes(_checksum(key, content) + content)
        _trim(folder)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _trim(folder: Path) -> None:
    entries = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}")]
    total = 0
    for about, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += about.st_size
        if total > _LARGEST:
            path.unlink(missing_ok=True)
