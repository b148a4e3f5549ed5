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

from .._core.atomic import replacing
from .._core.errors import InputError, check_limit
from .._inference.space import Space
from .edges import SAVED_LEVEL
from .encoding import decode, encode
from .record import Record

FORMAT, VERSION = "jaxdemog fit", 2
_LARGEST = 2**36  # bytes, unpacked
_ARRAYS = ("u", "values", "se", "covariance", "uninformed", "statistics", "history")
_SINCE_2 = ("reported", "flat", "heading", "clusters", "reading")


def write(fit: Record, path: str | os.PathLike[str]) -> None:
    arrays: dict[str, np.ndarray] = {}
    content = {name: getattr(fit, f"_{name}") for name in (*_ARRAYS, *_SINCE_2)}
    content |= {"edges": fit._edges_at(SAVED_LEVEL), "centring": fit._space.centring}
    content |= {"model": fit._space.template, "spreads": fit._space.spreads, "status": fit._status.astype(str)}
    content |= {"errors": fit.errors, "remarks": fit.remarks, "by": list(fit._keys.columns)}
    header = {"format": FORMAT, "version": VERSION} | {name: encode(value, arrays) for name, value in content.items()}
    with replacing(path) as draft, zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("fit.json", json.dumps(header))
        for key, values in arrays.items():
            with archive.open(f"arrays/{key}.npy", "w", force_zip64=True) as file:
                np.save(file, values, allow_pickle=False)
        for name, table in (("keys", fit._keys), ("targets", fit.targets), ("pool", fit.pool)):
            if table is not None and not table.columns.empty:
                archive.writestr(f"{name}.parquet", table.to_parquet(index=False))


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """It held each parameter at a bound still, which shows as a variance of 0, and kept no profile limits."""
    u, covariance, uninformed, size = content["u"], content["covariance"], content["uninformed"], len(content["u"])
    if covariance.ndim == 2:
        flat = heading = np.zeros_like(u)
    else:
        held = (np.diagonal(covariance, 0, 1, 2) == 0) & np.isnan(content["se"])
        flat, heading = held[..., None] * np.eye(u.shape[1], dtype=u.dtype), np.sign(u) * (held & ~uninformed)
    statistics = {"freedom": np.full(size, np.inf), "checksum": np.full(size, np.nan)} | content["statistics"]
    return content | {
        "reported": np.where(uninformed, np.nan, content["values"]),
        "flat": flat,
        "heading": np.nan_to_num(heading),
        "clusters": np.zeros(0, np.uint64),
        "statistics": statistics,
        "reading": {},
        "edges": None,
        "centring": None,
    }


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
        content = _from_format_1(content) if header["version"] == 1 else content
        return {f"_{name}": content[name] for name in (*_ARRAYS, *_SINCE_2)} | {
            "_edges": {} if content["edges"] is None else {SAVED_LEVEL: content["edges"]},
            "_keys": tables["keys"].set_axis(content["by"], axis=1) if content["by"] else pd.DataFrame(index=range(1)),
            "_space": Space(content["model"], content["spreads"], content["centring"]),
            "_status": content["status"].astype(object),
            "errors": content["errors"],
            "remarks": content["remarks"],
            "targets": tables.get("targets"),
            "pool": tables.get("pool"),
        }
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except Exception as error:  # a damaged archive fails in as many ways as it has parts
        raise InputError(
            f"{path} is not a saved fit, or is damaged ({error!r}). Save it again with `Fit.save`."
        ) from error
