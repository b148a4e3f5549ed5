"""A long run in parts, which resumes after a kill and shares itself out among hosts."""

import hashlib
import json
import os
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from .._errors import InputError, Remark, listing, remark
from .._tables.atomic import replacing
from .._tables.output import write_table
from .data import as_table
from .encoding import encode
from .fit import fit
from .groups import as_names, column, split
from .progress import progress_bar

_VERSION = 1
_OPTIONS = ("errors", "start", "max_steps", "dtype")


class _Source:
    """A counts table in blocks, of which only those that hold a part's populations are read for it."""

    def __init__(self, counts: Any, by: list[str], size: int) -> None:
        self.by, self.size, digest = by, size, hashlib.sha256()
        if isinstance(counts, str | os.PathLike) and Path(counts).suffix.lower() == ".parquet":
            try:
                self.file, self.table = pq.ParquetFile(counts), None
            except (OSError, pa.ArrowException) as error:
                raise InputError(f"Cannot read {counts}: {error}. It must be a counts table in Parquet.") from None
            with open(counts, "rb") as file:
                digest = hashlib.file_digest(file, "sha256")
            for name in by:
                column(pd.DataFrame(columns=self.file.schema_arrow.names), name, ", named in `by`")
            sizes = [self.file.metadata.row_group(i).num_rows for i in range(self.file.num_row_groups)]
        else:
            self.table = as_table(counts)
            digest.update(repr(list(self.table.columns)).encode())
            digest.update(np.asarray(pd.util.hash_pandas_object(self.table, index=False)).tobytes())  # pyright: ignore[reportAttributeAccessIssue]
            sizes = [len(self.table)]
        self.digest, self.offsets = digest.hexdigest(), np.cumsum([0, *sizes])
        self.blocks = [i for i, rows in enumerate(sizes) if rows]
        if not self.blocks:
            raise InputError(f"{counts} has no rows, so there is nothing to fit.")
        self.keys, ranks = split([split([self._read(i, by)], by)[0] for i in self.blocks], by)
        self.parts = [rows.population // size for rows in ranks]  # of each block's populations, in order
        self.last: tuple[int, pd.DataFrame, np.ndarray] | None = None

    def _read(self, block: int, columns: list[str] | None = None) -> pd.DataFrame:
        if self.table is not None:
            return self.table
        table = self.file.read_row_group(block, columns).to_pandas(ignore_metadata=True)
        return table.set_axis(pd.RangeIndex(self.offsets[block] + 1, self.offsets[block + 1] + 1))

    def part(self, number: int) -> pd.DataFrame:
        pieces = []
        for block, parts in zip(self.blocks, self.parts, strict=True):
            if number in parts:
                if self.last is None or self.last[0] != block:
                    table = self._read(block)
                    self.last = block, table, parts[split([table], self.by)[1][0].population]
                pieces.append(self.last[1].loc[self.last[2] == number])
        return pd.concat(pieces)


def _describe(model: Any) -> str:
    """What tells this model from another, its numbers and the code of its functions included."""
    if isinstance(model, type):
        return model.__qualname__
    arrays: dict[str, np.ndarray] = {}
    digest = hashlib.sha256(json.dumps(encode(model, arrays)).encode())
    for values in arrays.values():
        digest.update(np.ascontiguousarray(values).tobytes())
    for node in jax.tree.leaves(model, is_leaf=lambda node: hasattr(node, "fn")):
        if code := getattr(getattr(node, "fn", None), "__code__", None):
            digest.update(
                code.co_code + repr((code.co_names, [c for c in code.co_consts if isinstance(c, int | float)])).encode()
            )
    return digest.hexdigest()


def _claim(folder: Path, run: dict[str, Any]) -> None:
    """Start a run in `folder`, or check that the one there is this one."""
    manifest = folder / "_run.json"  # readers of Parquet folders pass over names that begin with an underscore
    try:
        folder.mkdir(parents=True, exist_ok=True)
        holds_files = any(not path.name.startswith((".", "_run")) for path in folder.iterdir())
        earlier = json.loads(manifest.read_text()) if manifest.exists() else None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot use the folder {folder}: {error}. Choose another.") from None
    if earlier is None and holds_files:
        raise InputError(
            f"{folder} holds files that are not from a run of `fit_in_parts`. Choose a new or empty folder."
        )
    if earlier is None:
        with replacing(manifest) as draft:
            draft.write_text(json.dumps(run, indent=1))
    elif changed := [key for key in run if earlier.get(key) != run[key]]:
        raise InputError(
            f"{folder} holds a run with different {listing(changed)}. Restore that, or choose a new folder."
        )


def fit_in_parts(
    model: Any,
    counts: Any,
    by: str | Sequence[str],
    folder: str | os.PathLike[str],
    *,
    part_size: int = 2**15,
    wait: float = 86_400.0,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """As `fit(...).to_frame()`, in parts of `part_size` populations that are each written to `folder` when done.

    A Parquet file of counts is read a part at a time, fastest if it is in the order of `by`. Called again, it fits only
    the parts that are missing, and it refuses to go on if the counts, the model or the options differ. After
    `jax.distributed.initialize`, each process takes its share of the parts, and waits for the rest in the shared folder
    for up to `wait` seconds. The `options` are `errors`, `start`, `max_steps` and `dtype`, as in `fit`.
    """
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise InputError(f"`fit_in_parts` cannot take {listing(unknown)}. Its options are {listing(_OPTIONS)}.")
    if not (by := as_names(by)) or not isinstance(part_size, int) or part_size < 1:
        raise InputError("`by` must name the columns that tell populations apart, and `part_size` must be 1 or more.")
    folder, source = Path(folder).expanduser(), _Source(counts, by, part_size)
    run = {"format": _VERSION, "counts": source.digest, "model": _describe(model), "by": by, "part_size": part_size}
    _claim(folder, run | {name: None if options.get(name) is None else str(options[name]) for name in _OPTIONS})

    paths = [folder / f"part-{i:06}.parquet" for i in range(-(-len(source.keys) // part_size))]
    own, said = range(jax.process_index(), len(paths), jax.process_count()), {}
    with progress_bar("Fitting parts", len(own), progress) as done:
        for i in own:
            if not paths[i].exists():
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", Remark)
                    fitted = fit(model, source.part(i), by, progress=False, **options)
                write_table(fitted.to_frame(), paths[i])
                # One remark of each kind is enough: they differ in their numbers alone.
                said = {"".join(filter(str.isalpha, text))[:12]: f"Part {i}: {text}" for text in fitted.remarks} | said
            done(1)
    for text in said.values():
        remark(text)

    deadline = time.monotonic() + wait
    while missing := [path.name for path in paths if not path.exists()]:
        if time.monotonic() > deadline:
            raise InputError(
                f"Other processes have not written {listing(missing)} to {folder}. Check that they share it."
            )
        time.sleep(0.2)
    return pd.concat(map(pd.read_parquet, paths), ignore_index=True)
