"""A long run in parts, which resumes after a kill and shares itself out among hosts."""

import os
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from .._core.components import Component
from .._core.errors import InputError, Remark, listing, remark
from .._data.blocks import Blocks
from .._engine.progress import progress_bar
from .._results.folders import claim
from .._tables.columns import as_names
from .._tables.formats.output import write_table
from .._tables.formats.reading import Source
from .fit import fit

_OPTIONS = ("errors", "start", "max_steps", "dtype")


def fit_in_parts(
    model: Component | type[Component],
    counts: Source,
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
    folder, source = Path(folder).expanduser(), Blocks(counts, by, part_size)
    settings = {name: None if options.get(name) is None else str(options[name]) for name in _OPTIONS}
    claim(folder, model, {"counts": source.digest, "by": list(source.keys.columns), "part_size": part_size} | settings)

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
