"""Know a file's format by its first bytes, and get its content, unpacked."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ..._core.errors import InputError, check_limit, listing
from . import limits
from .frames import FORMATS

SIGNATURE_BYTES = 32
_SIGNATURES = {
    "parquet": rb"PAR1",
    "xlsx": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
    **{name: form.signature for name, form in FORMATS.items()},
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh\d1AY",
    "xz": rb"\xfd7zXZ\0",
}
_UNPACKERS = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_NOT_A_TABLE = re.compile(
    r"/$|^__MACOSX|(^|/)\.|meta_?data|read_?me|licen[cs]e|\.(pdf|html?|xml|json|docx?)$", re.IGNORECASE
)
_PIECE = 1 << 24


def format_of(head: bytes) -> str:
    return next((name for name, signature in _SIGNATURES.items() if re.match(signature, head)), "text")


def _pieces(file: IO[bytes] | io.BufferedIOBase, subject: str) -> Iterator[bytes]:
    size = 0
    while piece := file.read(_PIECE):
        size += len(piece)
        check_limit(size, limits.FILE_BYTES, subject, "bytes", "Split it, or save it as Parquet.")
        yield piece


def load(name: str, sheet: str | None) -> tuple[str, bytes | Path, str | None]:
    """A file's format and bytes, and `sheet` unless it named a file in an archive. Parquet stays on disk if it can."""
    path = Path(name).expanduser()
    try:
        with path.open("rb") as file:
            if format_of(file.peek(SIGNATURE_BYTES)) == "parquet" and path.is_file():
                return "parquet", path, sheet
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
    if format_of(raw) == "xlsx":
        raw, sheet = _from_archive(raw, name, sheet)
    return format_of(raw), raw, sheet


def _from_archive(raw: bytes, name: str, sheet: str | None) -> tuple[bytes, str | None]:
    """The one table in a zip archive, unless that is a workbook."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if "[Content_Types].xml" in archive.namelist():
                return raw, sheet
            if "mimetype" in archive.namelist():
                raise InputError(f"{name} is an OpenDocument file, not an Excel workbook. Save it as .xlsx or CSV.")
            files = [member for member in archive.namelist() if not _NOT_A_TABLE.search(member)]
            named = [member for member in files if sheet in (member, Path(member).name)]
            if len(chosen := named or files) != 1:
                raise InputError(f"{name} is a zip archive of {listing(files) or 'no table'}. Choose one with sheet=.")
            with archive.open(chosen[0]) as file:
                content = b"".join(_pieces(file, f"{name}, unpacked,"))
    except (zipfile.BadZipFile, RuntimeError, EOFError, zlib.error) as error:
        raise InputError(
            f"{name} is not a readable Excel workbook or zip archive ({error}). Fetch or save it again."
        ) from error
    if format_of(content) in _UNPACKERS:
        raise InputError(f"{name} is compressed twice. Unpack it first.")
    return content, None if named else sheet
