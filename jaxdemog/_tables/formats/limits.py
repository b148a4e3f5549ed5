"""How large a table may be. Each limit is checked before the memory is asked for; docs/limits.md lists them."""

from ..._core.errors import check_limit

FILE_BYTES = 2 << 30  # of a file that is read whole, once unpacked
WORKBOOK_BYTES = 1 << 30  # once unpacked
PARQUET_BYTES = 32 << 30  # once unpacked
COLUMNS = 50_000
SHEET_CELLS = 50_000_000
TABLE_CELLS = 1_000_000_000
EDGES = 1_000_000  # of one clock
GRID_CELLS = 200_000_000  # that `tabulate` may fill

SPLIT = "Split it into smaller files."


def check_shape(rows: int, columns: int, subject: str) -> None:
    check_limit(columns, COLUMNS, subject, "columns", "Keep only the columns that are needed.")
    check_limit(rows * columns, TABLE_CELLS, subject, "cells", SPLIT)
