"""A stock alone, such as the women of each marital status: counts or shares, with no events and no exposure."""

import numpy as np
import pandas as pd

from ..._core.errors import remark
from ..columns import find_column
from ..formats.origin import origin
from .cells import Cells
from .grouping import combine, total_among
from .roles import among, plain


def are_shares(cells: Cells) -> bool:
    """Whether the values add up to 1, 100 or 1,000 over the labels of some column, at every age."""
    for name, labels in cells.groups.items():
        sums = np.bincount(cells.cell_without(cells.with_twins([name])), cells.values[:, 0])
        if labels.nunique() > 1 and any(np.allclose(sums, whole, rtol=0.005) for whole in (1, 100, 1000)):
            return True
    return False


def table_of(table: pd.DataFrame, cells: Cells, share_over: str | None, is_net: bool) -> pd.DataFrame:
    """`table`, which was laid out as one of rates, with a `count`, and with its `share` of a column's labels."""
    table = table.rename(columns={"rate": "count"})
    if not (is_net or among(cells.table, ["population", "pop"])):
        remark(
            "counts-alone",
            f"{origin(cells.table).name} has one column of values and no exposure, so they are given as a `count`. For "
            "events, give their exposure too; for rates, their unit with per=.",
        )
    marital = [name for name in cells.groups if "marital" in plain(name) and name in table.columns]
    if share_over is None and not marital:
        return table
    name = find_column(table, share_over or marital[0], ", named in `share_over`")
    apart = [column for column in table.columns if column not in (*cells.with_twins([name]), "count")]
    cell, counts = combine((table[column] for column in apart), len(table)), table["count"].to_numpy()
    total, _ = total_among(table[name], cell, counts) or (None, 0)
    part = np.asarray(table[name] != total)
    # Without a total, a cell that lacks one of the labels has no known whole.
    whole = np.bincount(cell, counts * (part if total is None else ~part))
    known = (whole > 0) & ((np.bincount(cell) == table[name].nunique()) | (total is not None))
    return table.assign(share=counts / np.where(known, whole, np.nan)[cell])
