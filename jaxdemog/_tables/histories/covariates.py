"""Histories of schooling, work, residence and the like, reduced to dated changes of a covariate."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..formats.reading import Source
from ..labels import labels, remark_on_lookalikes
from .events import in_order, previous
from .naming import Columns, DateColumns
from .records import Histories


@dataclasses.dataclass(frozen=True)
class History:
    """A covariate that changes in the course of a life, for `episodes` to cut the spells at.

    With no `value` it is 1 from each `start` until each `end`, and else 0. With `end` alone it is 1 from birth.

    Args:
        records: A table, or its path, with the women's ids. Without it the columns are among the women's own.
        start: The column of the dates from which a value holds; "date" by default.
        end: If the records are spells, the column of the dates on which they end, empty while they last.
        value: The column of the values, which are numbers or labels.
        first: The value before a woman's first record, and between her spells. With `value` it is missing by default.
        labels: Names for the codes in `value`, as in `{1: "urban", 2: "rural"}`.
    """

    records: Source | None = None
    _: dataclasses.KW_ONLY
    start: DateColumns | None = None
    end: DateColumns | None = None
    value: Columns | None = None
    first: Hashable = None
    labels: Mapping[Any, str] | None = None


class Changes(NamedTuple):
    events: pd.DataFrame  # the `woman`, the `time` and the `value`, in order
    first: Hashable

    def column(self, latest: np.ndarray) -> np.ndarray | pd.Categorical:
        """The value after each of these events, where -1 stands for none."""
        values = pd.Series([*self.events["value"], self.first], dtype=object)
        if pd.api.types.infer_dtype(values) in ("integer", "floating", "mixed-integer-float", "boolean", "empty"):
            return values.to_numpy(float, na_value=np.nan)[latest]
        text = labels(values)
        return pd.Categorical(text, pd.Index(dict.fromkeys(filter(None, [text[-1], *sorted(set(text) - {None})]))))[
            latest
        ]


def changes_in(histories: Histories, name: str, history: History) -> Changes:
    if not isinstance(history, History):
        raise InputError(f"The history of `{name}` must be a `History(table, start=..., value=...)`, not {history!r}.")
    if history.value is None and (history.first is not None or history.labels):
        raise InputError(f"The history of `{name}` has no `value`, so it is 0 or 1. Leave out `first` and `labels`.")
    table = histories.table if history.records is None else histories.read(history.records, name)

    def values(table: pd.DataFrame, column: str) -> np.ndarray:
        if table[column].dtype.kind in "fiub" and not history.labels:
            return table[column].to_numpy(float, na_value=np.nan).astype(object)
        return labels(table[column], history.labels)

    from_birth = history.start is None and history.end is not None
    if from_birth and history.value is not None:
        raise InputError(f"The spells of `{name}` have a `value`, so give the column of their `start` too.")
    dates: Any = {"time": history.end} if from_birth else {"time": history.start or "date", "end": history.end}
    dates = {field: columns for field, columns in dates.items() if columns is not None}
    records = histories.records(table, dates, {"value": (history.value, values)} if history.value else {})
    records = in_order(records, *dates)
    if from_birth:
        histories.fault(table, records, previous(records, "woman").notna(), f"`{name}` ends twice: give its `start`")
        return Changes(records.loc[records["time"].notna()].assign(value=0.0), 1.0)
    histories.fault(table, records, records["time"].isna(), f"a record of `{name}` has no date")
    if history.end is not None:
        histories.fault(table, records, records["end"] < records["time"], f"a spell of `{name}` ends before it starts")
    if history.value is None:
        return Changes(_while_any_lasts(records), 0.0)

    histories.fault(table, records, records["value"].isna(), f"a record of `{name}` has no value")
    remark_on_lookalikes([history.first, *records["value"].unique()], f"values of `{name}`")
    if history.end is not None:
        overlapping = previous(records.fillna({"end": np.inf}), "end") > records["time"]
        histories.fault(table, records, overlapping, f"a spell of `{name}` overlaps the one before")
        ends = records.loc[records["end"].notna()].assign(time=lambda spells: spells["end"], value=history.first)
        records = pd.concat([records, ends.astype({"value": object})]).sort_index(kind="stable", ignore_index=True)
    return Changes(records, history.first)


def _while_any_lasts(spells: pd.DataFrame) -> pd.DataFrame:
    """Spells with no values of their own may overlap, as two jobs do."""
    ends = spells.loc[spells["end"].notna()].assign(time=lambda ended: ended["end"]) if "end" in spells else spells[:0]
    events = in_order(pd.concat([spells.assign(step=1), ends.assign(step=-1)]), "time")
    events = events.assign(value=1.0 * (events.groupby("woman")["step"].cumsum() > 0))
    return events.loc[previous(events, "value") != events["value"]]
