"""A long run in parts, which resumes after a kill and shares itself out among hosts."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import pyarrow as pa

from ..._core.components import Component
from ..._core.errors import InputError, Remark, listing, recording_remarks, remark, say
from ..._core.progress import job, progress_bar
from ..._core.shipping import Parcel
from ..._data.blocks import Blocks
from ..._data.populations import describe, split
from ..._results import statuses
from ..._results.folders import claim, code_of, different
from ..._tables.columns import as_names
from ..._tables.formats.output import write_table
from ..._tables.formats.reading import Source
from ...forces._general import Table, Topals
from ...forces._surface import Surface
from .maximising import Options, maximised

_OPTIONS = ("errors", "start", "max_steps", "dtype")
_PART_SIZE, _WAIT, _IN_FLIGHT = 2**15, 86_400.0, 16
_SAME_VALUE, _SAME_WITHIN_ERROR = 1e-5, 1e-3  # above the rounding of float32, and above where a search stops
# The columns that say which forces the data bear on, and those that give a class of table its edges.
_STATES, _AGES = ("cause", "parity", "marital", "from", "to"), ("age", "age_width", "age_open")

Reader = Callable[[pd.DataFrame], pd.DataFrame]


class _Part(NamedTuple):
    number: int
    table: pd.DataFrame
    stand_ins: pd.DataFrame  # rows of other populations, whose results are dropped


class _Task(NamedTuple):
    """What is to be done with each part."""

    model: Component | type[Component]
    code: list[str]  # the digests of any that the user wrote
    by: list[str]
    options: Mapping[str, Any]
    read: Reader | None


class _Result(NamedTuple):
    number: int
    table: pd.DataFrame
    remarks: list[Remark]


@job("Fitting parts")
def fit_in_parts(
    model: Component | type[Component],
    counts: Source,
    by: str | Sequence[str],
    folder: str | os.PathLike[str],
    *,
    part_size: int = _PART_SIZE,
    wait: float = _WAIT,
    progress: bool | None = None,
    executor: Any = None,
    in_flight: int = _IN_FLIGHT,
    **options: Any,
) -> pd.DataFrame:
    """As `fit(...).to_frame()`, in parts of `part_size` populations that are each written to `folder` when done.

    A Parquet file of counts is read a part at a time, fastest if it is in the order of `by`. Called again, it fits only
    the parts that are missing or damaged, and it refuses to go on if the counts, the model or the options differ. The
    `options` are `errors`, `start`, `max_steps` and `dtype`, as in `fit`.

    An `executor`, which is a Dask client or one of `concurrent.futures`, is given up to `in_flight` parts at a time.
    Its workers need neither the file nor the folder. Or else, after `jax.distributed.initialize`, each process takes
    its share of the parts, and waits for the rest in the shared folder for up to `wait` seconds.
    """
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise InputError(f"`fit_in_parts` cannot take {listing(unknown)}. Its options are {listing(_OPTIONS)}.")
    for name, value in (("part_size", part_size), ("in_flight", in_flight)):
        if not isinstance(value, int) or value < 1:
            raise InputError(f"`{name}` must be 1 or more, but is {value!r}.")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"`executor` must be a Dask client or one of `concurrent.futures`, but is {executor!r}.")
    if executor is not None and hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    return run_in_parts(model, counts, as_names(by), folder, options, part_size, wait, progress, executor, in_flight)


def run_in_parts(
    model: Component | type[Component],
    counts: Source,
    by: list[str],
    folder: str | os.PathLike[str],
    options: Mapping[str, Any],
    part_size: int = _PART_SIZE,
    wait: float = _WAIT,
    progress: bool | None = None,
    executor: futures.Executor | None = None,
    in_flight: int = _IN_FLIGHT,
    *,
    read: Reader | None = None,
) -> pd.DataFrame:
    """`read` makes a counts table of each part's rows."""
    if not by:
        raise InputError("`by` must name the columns that tell populations apart.")
    if isinstance(model, type) and issubclass(model, Topals | Surface):
        raise InputError(
            f"The class {model.__name__} is laid out from all the populations, but a part has only some. "
            "Give an instance, from Python."
        )
    takes_edges = isinstance(model, type) and issubclass(model, Table)
    folder, source = Path(folder).expanduser(), Blocks(counts, by, part_size, _STATES + _AGES * takes_edges)
    settings = {name: None if options.get(name) is None else str(options[name]) for name in _OPTIONS}
    run = {"counts": source.digest, "by": list(source.keys.columns), "part_size": part_size}
    run["order of populations"] = source.order
    task = _Task(model, code_of(model), by, options, read)
    version, same_code = claim(folder, model, task.code, run | settings)

    paths = [folder / f"part-{i:06}.parquet" for i in range(-(-len(source.keys) // part_size))]
    # To ask JAX for the processes starts its backend, which would take most of a GPU's memory from the workers.
    process, processes = (jax.process_index(), jax.process_count()) if jax.distributed.is_initialized() else (0, 1)
    assigned, said = range(process, len(paths), processes), {}
    tables = {i: table for i in assigned if (table := _stored(paths[i])) is not None}
    if version == 1 and source.shaping:  # its parts had no stand-ins
        tables = {i: table for i, table in tables.items() if source.stand_ins(source.part(i)).empty}

    def load(number: int) -> _Part:
        table = source.part(number)
        return _Part(number, table, source.stand_ins(table))

    if not same_code and tables:
        (again,) = _fitted([load(min(tables))], Parcel(task), executor, 1)
        if not _agree(tables[again.number], again.table):
            raise different(folder, ["code"])

    with progress_bar("Fitting parts", len(assigned), progress) as done:
        done(len(tables))
        parts = _read_ahead(load, [i for i in assigned if i not in tables])
        for result in _fitted(parts, Parcel(task), executor, in_flight):
            write_table(result.table, paths[result.number])
            tables[result.number] = result.table
            # One remark of each kind is enough: they differ in their numbers alone.
            for one in result.remarks:
                said.setdefault(one.code, one._with_prefix(f"Part {result.number}"))
            done(1)
    say(*said.values())

    deadline = time.monotonic() + wait
    while missing := [i for i in range(len(paths)) if i not in tables]:
        tables |= {i: table for i in missing if (table := _stored(paths[i])) is not None}
        if len(tables) < len(paths) and time.monotonic() > deadline:
            names = listing(paths[i].name for i in missing)
            raise InputError(f"Other processes have not written {names} to {folder}. Check that they share it.")
        time.sleep(0.2 * (len(tables) < len(paths)))
    results = pd.concat([tables.pop(i) for i in range(len(paths))], ignore_index=True)
    if (unsound := results["status"].to_numpy() != statuses.CONVERGED).any():
        keys = results.loc[:, source.keys.columns]
        remark(
            "statuses",
            f"See the column `status`. It is not `converged` in {describe(keys, unsound)}.",
            keys.loc[unsound],
        )
    return results


def _stored(path: Path) -> pd.DataFrame | None:
    """None if the part is missing or damaged."""
    try:
        table = pd.read_parquet(path)
    except (OSError, ValueError, pa.ArrowException):
        return None
    return table if "status" in table.columns else None


def _agree(stored: pd.DataFrame, fresh: pd.DataFrame) -> bool:
    """Whether two fits of one part reached the same parameters, to a small share of their errors."""
    names = [name for name in stored.columns if f"{name}_se" in stored.columns]
    if len(stored) != len(fresh) or not set(names) <= set(fresh.columns):
        return False
    sound = (stored["status"] == statuses.CONVERGED).to_numpy()  # the others may stop anywhere
    old, new = (table.loc[sound, names].to_numpy(float) for table in (stored, fresh))
    errors = np.nan_to_num(stored.loc[sound, [f"{name}_se" for name in names]].to_numpy(float))
    return bool(np.isclose(new, old, rtol=_SAME_VALUE, atol=_SAME_WITHIN_ERROR * errors, equal_nan=True).all())


def _read_ahead(load: Callable[[int], _Part], numbers: list[int]) -> Iterator[_Part]:
    with futures.ThreadPoolExecutor(1) as reader:
        coming = [reader.submit(load, number) for number in numbers[:1]]
        for place in range(1, len(numbers) + 1):
            part = coming.pop().result()
            coming += [reader.submit(load, number) for number in numbers[place : place + 1]]
            yield part


def _fitted(
    parts: Iterable[_Part], task: Parcel[_Task], executor: futures.Executor | None, in_flight: int
) -> Iterator[_Result]:
    """In the order in which they finish."""
    if executor is None:
        yield from (_fit_part(part, task) for part in parts)
        return
    pending: set[futures.Future[_Result]] = set()
    try:
        for part in parts:
            pending.add(executor.submit(_fit_part, part, task))
            finished, pending = futures.wait(pending, 0 if len(pending) < in_flight else None, futures.FIRST_COMPLETED)
            yield from (future.result() for future in finished)
        yield from (future.result() for future in futures.as_completed(pending))
    finally:
        for future in pending:
            future.cancel()


def _fit_part(part: _Part, task: Parcel[_Task]) -> _Result:
    model, code, by, options, read = task.content
    if code_of(model) != code:
        raise InputError(
            "Your code computes something else in a worker than it does here. Set the variables that it reads when its "
            "module is imported, and give all workers the same JAX."
        )
    table = part.table if part.stand_ins.empty else pd.concat([part.table, part.stand_ins])
    with recording_remarks(silently=True) as remarks:
        counts = table if read is None else read(table)
        results = maximised(model, counts, by, Options(progress=False, **options)).to_frame()
    if part.stand_ins.empty:
        return _Result(part.number, results, remarks)
    _, (fitted, others) = split([results, part.stand_ins], by)
    without_stand_ins = results.loc[~pd.Index(fitted.population).isin(others.population)].reset_index(drop=True)
    return _Result(part.number, without_stand_ins, [one for one in remarks if one.populations is None])
