"""A counts table that is read a part at a time."""

import hashlib
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from .._core.errors import InputError
from .._tables.columns import spelling
from .._tables.formats.reading import Source
from .base import as_table
from .populations import split


class Blocks:
    """A counts table in blocks, of which only those that hold a part's populations are read for it."""

    def __init__(self, counts: Source, by: list[str], size: int) -> None:
        self.by, self.size, digest = by, size, hashlib.sha256()
        if isinstance(counts, str | os.PathLike) and Path(counts).suffix.lower() == ".parquet":
            try:
                self.file, self.table = pq.ParquetFile(counts), None
            except (OSError, pa.ArrowException) as error:
                raise InputError(f"Cannot read {counts}: {error}. It must be a counts table in Parquet.") from None
            with open(counts, "rb") as file:
                digest = hashlib.file_digest(file, "sha256")
            self.by = by = spelling(pd.DataFrame(columns=self.file.schema_arrow.names), by, "by")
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
