"""A fit in a file: a zip archive of JSON, NumPy arrays and Parquet tables. See the manual's page on files."""

import io
import json
import os
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import InputError, check_limit
from .._inference.space import Space
from .._tables.formats.atomic import replacing
from .encoding import decode, encode
from .record import Record

FORMAT, VERSION = "jaxdemog fit", 1
_LARGEST = 2**36  # bytes, unpacked
_ARRAYS = ("u", "values", "se", "covariance", "uninformed", "statistics", "history")


def write(fit: Record, path: str | os.PathLike[str]) -> None:
    arrays: dict[str, np.ndarray] = {}
    content = {name: getattr(fit, f"_{name}") for name in _ARRAYS}
    content |= {"model": fit._space.template, "spreads": fit._space.spreads, "status": fit._status.astype(str)}
    content |= {"errors": fit.errors, "remarks": fit.remarks, "by": list(fit._keys.columns)}
    header = {"format": FORMAT, "version": VERSION} | {name: encode(value, arrays) for name, value in content.items()}
    with replacing(path) as draft, zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("fit.json", json.dumps(header))
        for key, values in arrays.items():
            with archive.open(f"arrays/{key}.npy", "w", force_zip64=True) as file:
                np.save(file, values, allow_pickle=False)
        for name, table in (("keys", fit._keys), ("targets", fit.targets)):
            if table is not None and not table.columns.empty:
                archive.writestr(f"{name}.parquet", table.to_parquet(index=False))


def read(path: str | os.PathLike[str], functions: Mapping[str, Callable[..., Any]]) -> dict[str, Any]:
    """The arguments of `Fit`."""
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            check_limit(
                sum(item.file_size for item in archive.infolist()),
                _LARGEST,
                str(path),
                "bytes unpacked",
                "Save fewer populations in one file.",
            )
            header = json.loads(archive.read("fit.json"))
            if header["format"] != FORMAT or header["version"] > VERSION:
                raise InputError(
                    f"{path} has format {header['version']}, and this release knows {VERSION}. Upgrade jaxdemog."
                )
            members = [(Path(name), io.BytesIO(archive.read(name))) for name in archive.namelist()]
        arrays = {name.stem: np.load(file, allow_pickle=False) for name, file in members if name.suffix == ".npy"}
        tables = {name.stem: pd.read_parquet(file) for name, file in members if name.suffix == ".parquet"}
        content = {name: decode(value, arrays, functions) for name, value in header.items()}
        return {f"_{name}": content[name] for name in _ARRAYS} | {
            "_keys": tables["keys"].set_axis(content["by"], axis=1) if content["by"] else pd.DataFrame(index=range(1)),
            "_space": Space(content["model"], content["spreads"]),
            "_status": content["status"].astype(object),
            "errors": content["errors"],
            "remarks": content["remarks"],
            "targets": tables.get("targets"),
        }
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except Exception as error:  # a damaged archive fails in as many ways as it has parts
        raise InputError(
            f"{path} is not a saved fit, or is damaged ({error!r}). Save it again with `Fit.save`."
        ) from error
