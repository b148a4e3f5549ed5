"""The manifest of a folder of parts, which says what run the folder belongs to."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from .._core.atomic import create
from .._core.components import Component
from .._core.errors import InputError, listing
from .._core.identity import keyed, known_part, runs_user_code
from .._core.keys import SOURCES
from .encoding import encode

VERSION = 3


def _describe(model: Component | type[Component], version: int) -> str:
    """The model's structure and numbers. Format 1 added the bytecode of its functions, in place of `code_of`."""
    if isinstance(model, type):
        return model.__qualname__
    arrays: dict[str, np.ndarray] = {}
    digest = hashlib.sha256(json.dumps(encode(model, arrays)).encode())
    for values in arrays.values():
        digest.update(np.ascontiguousarray(values).tobytes())
    for node in jax.tree.leaves(model, is_leaf=lambda node: hasattr(node, "fn")) if version == 1 else ():
        if code := getattr(getattr(node, "fn", None), "__code__", None):
            constants = [constant for constant in code.co_consts if isinstance(constant, int | float)]
            digest.update(code.co_code + repr((code.co_names, constants)).encode())
    return digest.hexdigest()


def code_of(model: Component | type[Component]) -> list[str]:
    """What any code of the user's in the model computes."""
    if isinstance(model, type) and not runs_user_code(model):
        return []
    with jax.enable_x64(True):
        digests = keyed(model._blank(lambda *_: np.arange(2.0)) if isinstance(model, type) else model)[1]
    return [known_part(digest) for digest in digests]


def _tracer() -> str:
    """Digests of code can be compared only if the same JAX and the same library made them."""
    return f"JAX {jax.__version__}, jaxdemog {SOURCES}"


def _manifest(model: Component | type[Component], run: Mapping[str, object], version: int) -> dict[str, object]:
    run = {key: value for key, value in run.items() if version > 1 or key != "order of populations"}
    return {"format": version, "model": _describe(model, version), **run}


class Claim(NamedTuple):
    version: int  # of the folder's format
    same_code: bool  # whether the manifest shows that any code of the user's is unchanged


def different(folder: Path, changed: list[str]) -> InputError:
    return InputError(f"{folder} holds a run with different {listing(changed)}. Restore that, or choose a new folder.")


def claim(folder: Path, model: Component | type[Component], code: list[str], run: Mapping[str, object]) -> Claim:
    """Start a run in `folder`, or check that the one there is this one."""
    manifest = folder / "_run.json"  # readers of Parquet folders pass over names that begin with an underscore
    try:
        folder.mkdir(parents=True, exist_ok=True)
        holds_files = any(not path.name.startswith((".", "_run")) for path in folder.iterdir())
        if not holds_files and not manifest.exists():
            about = _manifest(model, run, VERSION) | {"code": code, "traced by": _tracer()}
            create(manifest, json.dumps(about, indent=1))
        earlier = json.loads(manifest.read_text()) if manifest.exists() else None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot use the folder {folder}: {error}. Choose another.") from None
    if not isinstance(earlier, dict):
        raise InputError(
            f"{folder} holds files that are not from a run of `fit_in_parts`. Choose a new or empty folder."
        )
    version = earlier["format"] if earlier.get("format") in (1, 2) else VERSION
    comparable = earlier.get("traced by") == _tracer()
    wanted = _manifest(model, run, version) | ({"code": code} if comparable else {})
    if changed := [key for key in wanted if earlier.get(key) != wanted[key]]:
        raise different(folder, changed)
    return Claim(version, same_code=comparable or not (code or earlier.get("code")))
