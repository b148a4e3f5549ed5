"""Writing a file whole or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from .errors import InputError


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a draft to write, which takes the place of `path` only if all goes well. Links are followed."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield draft
        with draft.open("rb+") as file:  # or a power cut could leave the new name on an empty file
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def create(path: Path, text: str) -> None:
    """Write a file unless there is one. Of several processes that try at once, just one does."""
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with replacing(draft) as first:
            first.write_text(text)
        os.link(draft, path)
    except FileExistsError:
        pass
    except OSError:  # a file system without links, where the file is empty for an instant
        with contextlib.suppress(FileExistsError), path.open("x") as file:
            file.write(text)
    finally:
        draft.unlink(missing_ok=True)
