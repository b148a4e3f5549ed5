"""A counts table that is read a part at a time."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from .._core.errors import InputError
from .._tables.columns import factorise, spelling
from .._tables.formats.reading import Source
from .base import as_table
from .populations import split


def _open(path: str | os.PathLike[str]) -> pq.ParquetFile:
    try:
        return pq.ParquetFile(path)
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {path}: {error}. It must be a counts table in Parquet.") from None


def _digest(table: pd.DataFrame) -> str:
    return hashlib.sha256(_row_hashes(table)).hexdigest()


def _row_hashes(table: pd.DataFrame) -> bytes:
    return np.asarray(pd.util.hash_pandas_object(table, index=False)).tobytes()  # pyright: ignore[reportAttributeAccessIssue]


def is_tidy_parquet(path: Path) -> bool:
    if path.suffix.lower() != ".parquet":
        return False
    numeric = {
        field.name
        for field in _open(path).schema_arrow
        if pa.types.is_integer(field.type) or pa.types.is_floating(field.type)
    }
    return {"age", "age_width", "events", "exposure"} <= numeric


class Blocks:
    """A counts table in blocks, of which only those that hold a part's populations are read for it.

    A fit depends on which kinds of row its whole table has, as told by the columns `shaping` and by whether a row has
    exposure. So one row of each kind is kept, to stand in wherever a part has none.
    """

    def __init__(self, counts: Source, by: list[str], size: int, shaping: Sequence[str]) -> None:
        self.by, self.size, digest = by, size, hashlib.sha256()
        if isinstance(counts, str | os.PathLike) and Path(counts).suffix.lower() == ".parquet":
            self.file, self.table, self.origin = _open(counts), None, {"name": str(counts)}
            with open(counts, "rb") as file:
                digest = hashlib.file_digest(file, "sha256")
            columns = self.file.schema_arrow.names
            self.by = by = spelling(pd.DataFrame(columns=columns), by, "by")
            sizes = [self.file.metadata.row_group(i).num_rows for i in range(self.file.num_row_groups)]
        else:
            self.table = as_table(counts)
            columns, sizes = list(self.table.columns), [len(self.table)]
            digest.update(repr(columns).encode())
            digest.update(_row_hashes(self.table))
        self.digest, self.offsets = digest.hexdigest(), np.cumsum([0, *sizes])
        self.blocks = [i for i, rows in enumerate(sizes) if rows]
        if not self.blocks:
            raise InputError(f"{counts} has no rows, so there is nothing to fit.")
        self.keys, ranks = split([split([self._read(i, by)], by)[0] for i in self.blocks], by)
        self.order = _digest(self.keys)  # categories can be reordered, which changes no value
        self.parts = [rows.population // size for rows in ranks]  # of each block's populations, in order
        self.last: tuple[int, pd.DataFrame, np.ndarray] | None = None

        self.shaping = [name for name in columns if str(name).casefold() in shaping]
        self.examples = self._one_of_each(self._read(self.blocks[0]))
        for block in self.blocks[1:]:
            if not self.shaping and self._exposed(self.examples).any():
                break
            self.examples = self._one_of_each(pd.concat([self.examples, self._one_of_each(self._read(block))]))

    def _read(self, block: int, columns: list[str] | None = None) -> pd.DataFrame:
        if self.table is not None:
            return self.table
        table = self.file.read_row_group(block, columns).to_pandas(ignore_metadata=True, split_blocks=True)
        table.index = pd.RangeIndex(self.offsets[block] + 1, self.offsets[block + 1] + 1)
        table.attrs = {"origin": self.origin}
        return table

    def _exposed(self, table: pd.DataFrame) -> np.ndarray:
        exposure: Any = pd.to_numeric(table.get("exposure", 1), errors="coerce")
        return np.broadcast_to(np.asarray(exposure, float) > 0, len(table))

    def _one_of_each(self, table: pd.DataFrame) -> pd.DataFrame:
        kinds = [pd.factorize(table[name], use_na_sentinel=False)[0] for name in self.shaping]
        return table.iloc[np.sort(factorise([*kinds, self._exposed(table) * 1], len(table))[1])]

    def part(self, number: int) -> pd.DataFrame:
        pieces = []
        for block, parts in zip(self.blocks, self.parts, strict=True):
            if number in parts:
                if self.last is None or self.last[0] != block:
                    table = self._read(block)
                    whole = parts.min() == parts.max()
                    self.last = block, table, parts[:1] if whole else parts[split([table], self.by)[1][0].population]
                _, table, part_of_row = self.last
                pieces.append(table if len(part_of_row) == 1 else table.loc[part_of_row == number])
        return pd.concat(pieces)

    def stand_ins(self, part: pd.DataFrame) -> pd.DataFrame:
        """Rows of other populations, of the kinds that `part` lacks."""
        exposed = self._exposed(part)
        if not self.shaping:
            return self.examples.loc[self._exposed(self.examples) & ~exposed.any()]
        present = self._one_of_each(part)
        return self._one_of_each(pd.concat([present, self.examples])).iloc[len(present) :]
