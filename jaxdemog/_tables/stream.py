"""Read a table in batches, so that a file of any size fits in memory."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from .._core.errors import InputError
from .columns import find_column
from .formats import text
from .formats.cutting import cut_table
from .formats.detection import format_of
from .formats.numerals import pc, typed_columns
from .formats.origin import Origin
from .formats.reading import Source, read_table

csv: Any = pyarrow.csv  # type checkers cannot see its names

WHOLE = 1 << 25  # bytes; a smaller file is read at once
BATCH_ROWS = 1 << 19  # of Parquet
BATCH_BYTES = 1 << 22  # of text
_HEAD = 1 << 18  # bytes in which the header is looked for


class Batch(NamedTuple):
    table: pd.DataFrame
    done: float  # the share of the source read so far
    raw_labels: bool = False  # whether the label columns are untyped text, since no one batch can tell their type


def batches(source: Source, values: Sequence[str], labels: Sequence[str], **reading: str | None) -> Iterator[Batch]:
    """The rows of `source`, with at least the columns `values` and `labels`. `reading` is as for `read_table`."""
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    if path and os.path.isfile(path) and os.access(path, os.R_OK) and path.stat().st_size > WHOLE:
        with path.open("rb") as file:
            head = file.read(_HEAD)
        try:
            if format_of(head) == "parquet":
                yield from _parquet(path, [*values, *labels], Origin(str(source), decimal=reading["decimal"]))
                return
            if format_of(head) == "text":
                place = Origin(str(source), "line", decimal=reading["decimal"])
                yield from _delimited(path, head, values, labels, place, reading["encoding"])
                return
        except (pa.ArrowException, OSError, UnicodeError) as error:
            remedy = "Give its encoding=." if "UTF8" in str(error) else "Correct the file."
            raise InputError(f"Cannot read {source} ({str(error)[:300]}). {remedy}") from error
    yield Batch(read_table(source, **reading), 1.0)


def _placed(table: pd.DataFrame, rows: Any, source: Origin) -> pd.DataFrame:
    table.index = rows
    table.attrs = {"origin": asdict(source)}
    return table


def _found(wanted: Sequence[str], names: Sequence[str], source: Origin) -> list[str]:
    header = _placed(pd.DataFrame(columns=pd.Index(names)), [], source)
    return list(dict.fromkeys(find_column(header, name) for name in wanted))


def _parquet(path: Path, wanted: Sequence[str], source: Origin) -> Iterator[Batch]:
    from pyarrow.parquet import ParquetFile

    # Unless told otherwise, Arrow holds whole row groups, and keeps those it has read.
    with ParquetFile(path, pre_buffer=False, buffer_size=BATCH_BYTES) as file:
        read = 0
        for batch in file.iter_batches(BATCH_ROWS, columns=_found(wanted, file.schema_arrow.names, source)):
            rows = pd.RangeIndex(read + 1, read + 1 + len(batch))
            read += len(batch)
            yield Batch(_placed(batch.to_pandas(ignore_metadata=True), rows, source), read / file.metadata.num_rows)


def _delimited(
    path: Path, head: bytes, values: Sequence[str], labels: Sequence[str], source: Origin, encoding: str | None
) -> Iterator[Batch]:
    encoding = text.encoding_of(head, source.name, encoding)
    sample = head.decode(encoding, errors="replace")
    size = path.stat().st_size * len(sample.encode()) / len(head)  # as UTF-8, which is what Arrow counts
    sample = text.decode(sample.encode(), source.name, None).rpartition("\n")[0]
    if sample.count('"') % 2:  # the sample ends inside a quoted line break
        sample = sample[: sample.rindex('"')].rpartition("\n")[0]
    separator = text.find_separator(sample)
    if separator == text.SPACES:
        raise InputError(f"{source.name} is too large to read with blanks between its columns. Save it as CSV.")
    grid = text.split(sample, separator, source.name)
    cut = cut_table(grid, source.name, source.unit)
    first, names = cut.lines[0], cut.names
    raw, wanted = _found(labels, names, source), _found([*values, *labels], names, source)

    blank: list[int] = []
    ragged: list[int] = []

    def skip_row(row: Any) -> str:
        (ragged if row.text.strip() else blank).append(row.number)
        return "skip"

    with pa.OSFile(str(path)) as file:
        reader = csv.open_csv(
            file,
            csv.ReadOptions(
                use_threads=False, skip_rows=first - 1, column_names=names, block_size=BATCH_BYTES, encoding=encoding
            ),
            csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=skip_row
            ),
            csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pa.large_string())),
        )
        for number, batch in enumerate(reader, 1):
            if ragged:
                break
            texts = {name: pc.utf8_trim_whitespace(batch[name]) for name in wanted}
            filled = np.any([pc.binary_length(column).to_numpy() for column in texts.values()], axis=0)
            lines = first + np.flatnonzero(filled)
            lines += np.searchsorted(np.array(blank) - np.arange(len(blank)), lines, side="right")
            first += len(batch)
            if not len(lines):
                continue
            if not filled.all():
                texts = {name: column.filter(pa.array(filled)) for name, column in texts.items()}
            columns = typed_columns(
                {name: column for name, column in texts.items() if name not in raw},
                source.decimal,
                lambda i, lines=lines: f"{source.name}, line {lines[i]}",
                usual="." if separator == "," else None,
            )
            columns |= {name: texts[name].dictionary_encode().to_pandas().array for name in raw}
            done = min(number * BATCH_BYTES / size, 1.0)
            yield Batch(_placed(pd.DataFrame(columns, copy=False), lines, source), done, raw_labels=True)
    if ragged:
        raise InputError(
            f"{source.name}, line {ragged[0]}: not one field for each of the {len(names)} columns. Correct the line."
        )
