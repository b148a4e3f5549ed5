"""Know a file's format by its first bytes, and get its content, unpacked."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..._core.errors import InputError, check_limit
from . import limits
from .frames import FORMATS

SIGNATURE_BYTES = 32
_SIGNATURES = {
    "parquet": rb"PAR1",
    "xlsx": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
    **{name: own.signature for name, own in FORMATS.items()},
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh\d1AY",
    "xz": rb"\xfd7zXZ\0",
}
_UNPACKERS = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_PIECE = 1 << 24


def format_of(head: bytes) -> str:
    return next((name for name, signature in _SIGNATURES.items() if re.match(signature, head)), "text")


def _pieces(file: Any, subject: str) -> Iterator[bytes]:
    size = 0
    while piece := file.read(_PIECE):
        size += len(piece)
        check_limit(size, limits.FILE_BYTES, subject, "bytes", "Split it, or save it as Parquet.")
        yield piece


def load(name: str) -> tuple[str, bytes | Path]:
    """A file's format and bytes. Parquet stays on disk where it can, so that it is not held twice."""
    path = Path(name).expanduser()
    try:
        with path.open("rb") as file:
            if format_of(file.peek(SIGNATURE_BYTES)) == "parquet" and path.is_file():
                return "parquet", path
            check_limit(path.stat().st_size, limits.FILE_BYTES, name, "bytes", "Split it, or save it as Parquet.")
            raw = file.read() if path.is_file() else b"".join(_pieces(file, name))  # a pipe tells no size
    except OSError as error:
        raise InputError(f"Cannot read {name}: {(error.strerror or str(error)).lower()}.") from error
    if (kind := format_of(raw)) in _UNPACKERS:
        try:
            with _UNPACKERS[kind](io.BytesIO(raw)) as file:
                for _ in _pieces(file, f"{name}, unpacked,"):  # measured first, and not kept
                    pass
                file.seek(0)
                raw = file.read()
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"{name} is not a readable {kind} file ({error}). Fetch or save it again.") from error
        if format_of(raw) in _UNPACKERS:
            raise InputError(f"{name} is compressed twice. Unpack it first.")
    return format_of(raw), raw
