"""The counts table itself, from the cells of one file or two."""

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from ..._core.errors import InputError
from ..formats.origin import origin
from .age_labels import AND_OVER, RANGE
from .ages import OPEN_FROM
from .cells import Cells, check_distinct, usable, without_unused
from .grouping import combine
from .joining import age_groups, join, shared_groups
from .options import Options
from .roles import among, as_list


def counts_table(top: Cells, bottom: Cells | None, options: Options, *, from_birth: bool = False) -> pd.DataFrame:
    """The long table of the events in `top` and the exposure in `bottom`, or with no `bottom` of the rates in `top`.

    Several columns of values are parities. A first group such as "under 25" may run `from_birth`.
    """
    other = top if bottom is None else bottom
    if other is top:
        rows = partners = np.arange(len(top.age))
        run = top.runs()
        check_distinct(top, combine([run, top.age], len(rows)))
    else:
        rows, partners, run = join(top, other)
    keep, age, width = age_groups(top, other, rows, partners, run, options.limits, from_birth)
    rows, partners, run, age, width = (values[keep] for values in (rows, partners, run, age, width))
    kinds = top.values.shape[1] // (2 if bottom is top else 1)
    events = top.values[rows, :kinds] / (
        width[:, None] if options.tfr is not None or options.holds == "contributions" else 1
    )  # from births in a whole group
    exposure = None if bottom is None else np.where(partners[:, None] < 0, np.nan, bottom.values[partners, -kinds:])
    if options.age_at == "year-end":
        age, width = np.maximum(age - 0.5, 0), width + np.minimum(age - 0.5, 0)

    cell, parity = np.nonzero(usable(events, exposure))
    if kinds > 1 or origin(top.table).across:
        order = np.lexsort((age[cell], parity, run[cell]))
        cell, parity = cell[order], parity[order]
    shared = shared_groups(top, other).values()
    columns: dict[str, ExtensionArray | np.ndarray] = {
        name: column.array.take(rows[cell]) for name, column in top.groups.items()
    }
    columns |= {
        name: column.array.take(partners[cell])
        for name, column in other.groups.items()
        if name not in {*shared, *top.groups}
    }
    columns = {name: without_unused(labels) for name, labels in columns.items()}
    if kinds > 1:
        if "parity" in columns:
            raise InputError(
                f"{origin(top.table).name} has parity both across and in a column. Choose one with events=."
            )
        columns["parity"] = parity
    columns |= {"age": age[cell], "age_width": width[cell]} if top.has_age else {}
    columns |= {name: values[rows[cell]] for name, values in top.clocks.items()}
    if exposure is None:
        columns["rate"] = events[cell, parity]
    else:
        columns |= {"events": events[cell, parity], "exposure": exposure[cell, parity]}
    for name in (name for name in among(top.table, as_list(options.keep)) if name not in columns):
        columns[name] = top.table[name].array.take(rows[cell])
    is_open = (top.kind[rows] == AND_OVER) | (other.kind[partners] == AND_OVER)
    is_open &= (age >= OPEN_FROM - 0.5) | ("age_open" in top.table.columns)
    # If the open group's values are missing, the column still says that the last group which is left is not open.
    # So does a last label such as 80-84.
    oldest = age == age.max()
    says = is_open.any() or (age.max() >= OPEN_FROM and np.all((top.kind[rows] == RANGE)[oldest] & (width[oldest] > 1)))
    return pd.DataFrame(columns | ({"age_open": is_open[cell]} if says else {}), copy=False)
