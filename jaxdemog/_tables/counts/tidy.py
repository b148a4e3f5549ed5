"""The short way for a table that is a counts table already, and may have tens of millions of rows."""

from typing import Any

import numpy as np
import pandas as pd

from .ages import ROUNDING
from .cells import as_labels, remark_on_slips, usable, without_unused
from .grouping import combine
from .roles import clock_columns


def as_it_stands(table: pd.DataFrame, limits: tuple[float, float]) -> pd.DataFrame | None:
    """The counts table, if each population's cells come together, in order of age, and nothing is wrong.

    Otherwise None, and the general way must read the table, or say what is wrong with it.
    """
    if not {"age", "age_width", "events", "exposure"} <= set(table.columns) or "rate" in table or "age_open" in table:
        return None
    pairs = clock_columns(table, None)
    numeric = [*(name + end for name in pairs for end in ("", "_width")), "events", "exposure"]
    if not all(name in table and isinstance(table[name].dtype, np.dtype) for name in numeric):
        return None
    if any(table[name].dtype.kind not in "iuf" for name in numeric) or table.columns.str.startswith("Unnamed: ").any():
        return None
    columns: dict[str, Any] = {
        name: table[name].astype(float) if table[name].dtype != float else table[name] for name in numeric
    }
    values = {name: column.to_numpy() for name, column in columns.items()}
    for name, column in values.items():
        low, high = column.min(), column.max()  # NaN if any is
        if not (np.isfinite([low, high]).all() and (name in pairs or low > 0 or (low == 0 and name in numeric[-2:]))):
            return None
    groups = {name: as_labels(table[name]) for name in table.columns if name not in numeric}
    if any(labels.hasnans for labels in groups.values()):
        return None

    age, end = values["age"], values["age"] + values["age_width"]
    keys = [
        labels.cat.codes.to_numpy() if labels.dtype == "category" else labels.to_numpy() for labels in groups.values()
    ]
    keys += [values[name] for name in numeric[2:-2]]
    first = np.zeros(len(table), bool)
    first[0] = True
    for key in keys:
        first[1:] |= key[1:] != key[:-1]
    end -= ROUNDING
    runs = int(np.count_nonzero(first))
    if not (first[1:] | (age[1:] >= end[:-1])).all() or combine((key[first] for key in keys), runs).max() + 1 < runs:
        return None
    keep = (end > limits[0]) & (age < limits[1] - ROUNDING)
    if not keep.any() or (keep & ((age < limits[0] - ROUNDING) | (end > limits[1]))).any():
        return None
    del end

    counts = pd.DataFrame({name: column.array for name, column in (groups | columns).items()}, copy=False)
    keep = usable(values["events"], values["exposure"], keep)
    counts = counts if keep.all() else counts.loc[keep].reset_index(drop=True)
    for name, labels in groups.items():
        remark_on_slips(labels)
        counts[name] = without_unused(counts[name].array)
    return counts
