"""The women, their records in long or wide form, and the faults found in them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from fnmatch import fnmatchcase
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ..._core.errors import InputError, listing, remark
from ..columns import find_column
from ..formats.origin import Origin, origin, where
from ..formats.reading import Source, read_table
from ..labels import labels
from .dates import Ticks, ticks

Columns = str | Sequence[str]
Reader = Callable[[pd.DataFrame, str], np.ndarray]


class Histories:
    """The table of women, against which records are read and faults are noted."""

    def __init__(self, women: Source, id: str, born: str, dates: str | None, **reading: Any) -> None:
        self._id, self._dates, self._reading = id, dates, reading
        self._faults: list[pd.DataFrame] = []
        self._women, self.table = women, self._read(women, "women")
        self.ids: Any = self.table[find_column(self.table, id)]
        self.rows = pd.DataFrame({"woman": np.arange(len(self.table)), "position": np.arange(len(self.table))})
        self.faulty = np.zeros(len(self.table), bool)
        self.born = self.dates(self.table, born)
        self.fault_women(self.ids.isna().to_numpy(), "the id is missing")
        self.fault_women((self.ids.duplicated(keep=False) & self.ids.notna()).to_numpy(), "several women have this id")
        self.fault_women(np.isnan(self.born), "her date of birth is missing")

    def read(self, source: Source, role: str) -> pd.DataFrame:
        """A table of records, which may be the table of women itself."""
        same = source is self._women or (isinstance(source, str | PathLike) and str(source) == origin(self.table).name)
        return self.table if same else self._read(source, role)

    def _read(self, source: Source, role: str) -> pd.DataFrame:
        if isinstance(source, pd.DataFrame) and origin(source).name == Origin().name:
            source = source.copy(deep=False)
            source.attrs = {"origin": asdict(replace(origin(source), name=f"the table of {role}"))}
        return read_table(source, **self._reading)

    def dates(self, table: pd.DataFrame, name: str) -> Ticks:
        column: Any = table[find_column(table, name)]
        return ticks(column, self._dates, lambda i: f"{where(table, table.index[i])}: column {name!r}")

    def records(self, table: pd.DataFrame, fields: dict[str, tuple[Columns, Reader]]) -> pd.DataFrame:
        """A row for each record in `table`: its `woman` and `position` in their tables, its `column`, and `fields`.

        Among the women's own columns, or where a field has several columns, a slot with all fields empty is no record.
        """
        names = {field: _columns(table, given) for field, (given, _) in fields.items()}
        lead = next(iter(names.values()))
        if uneven := [columns for columns in names.values() if len(columns) != len(lead)]:
            raise InputError(
                f"In {origin(table).name}, the columns {listing(lead)} do not pair with {listing(uneven[0])}. "
                "Give each as many as the other."
            )
        woman = np.arange(len(table)) if table is self.table else self._women_of(table)
        records = pd.DataFrame(
            {
                "woman": np.tile(woman, len(lead)),
                "position": np.tile(np.arange(len(table)), len(lead)),
                "column": pd.Categorical(lead).repeat(len(table)),
            }
            | {
                field: np.concatenate([read(table, name) for name in names[field]])
                for field, (_, read) in fields.items()
            }
        )
        if len(lead) > 1 or table is self.table:
            records = records.dropna(how="all", subset=list(fields))
        self.fault(table, records, records["woman"] < 0, "no woman has this id")
        return records.loc[records["woman"] >= 0]

    def _women_of(self, table: pd.DataFrame) -> Int[np.ndarray, " row"]:
        known: Any = self.ids
        asked: Any = table[find_column(table, self._id)]
        if not (pd.api.types.is_numeric_dtype(known) and pd.api.types.is_numeric_dtype(asked)):
            known, asked = pd.Series(labels(known)), labels(asked)
        first = np.flatnonzero(~known.duplicated() & known.notna())
        return np.append(first, -1)[pd.Index(known.take(first)).get_indexer(asked)]

    def fault(self, table: pd.DataFrame, records: pd.DataFrame, bad: Any, text: Any) -> None:
        """Note a fault in the `records` of `table` that are `bad`. `text` is one for all, or one for each bad one."""
        found = records.loc[np.asarray(bad)]
        if found.empty:
            return
        woman, position = found["woman"].to_numpy(), found["position"].to_numpy()
        self.faulty[woman[woman >= 0]] = True
        columns = {
            "id": table[find_column(table, self._id)].array.take(position),
            "table": origin(table).name,
            "row": table.index[position],
            "column": found["column"].to_numpy(object) if "column" in found else None,
            "fault": text,
            "unit": origin(table).unit,
            "woman": woman,
        }
        self._faults.append(pd.DataFrame(columns))

    def fault_women(self, bad: Bool[np.ndarray, " woman"], text: str) -> None:
        self.fault(self.table, self.rows, bad, text)

    def faults(self) -> pd.DataFrame:
        """A row for each fault, in the order of the women."""
        return self._all_faults().drop(columns=["unit", "woman"])

    def _all_faults(self) -> pd.DataFrame:
        if not self._faults:
            return pd.DataFrame(columns=pd.Index(["id", "table", "row", "column", "fault", "unit", "woman"]))
        faults = pd.DataFrame([row for found in self._faults for row in found.to_dict("records")])
        return faults.sort_values("woman", kind="stable", ignore_index=True)

    def report(self, drop: bool) -> None:
        """Raise the faults, or remark on them if their women are to be left out."""
        faults = self._all_faults()
        if faults.empty:
            return
        lines = [
            f"id {id}: {fault} ({table}, {unit} {row}{f', {column}' if isinstance(column, str) else ''})"
            for id, table, row, column, fault, unit, _ in faults.head(10).itertuples(index=False)
        ]
        shown = "\n  ".join(["", *lines, *([f"and {len(faults) - 10:,} more"] if len(faults) > 10 else [])])
        if not drop:
            raise InputError(
                f"Faults in the histories, {len(faults):,} in all:{shown}\nCorrect them, or give faults='drop' to "
                "leave those women out. faults='list' returns them all as a table."
            )
        strays = np.count_nonzero(faults["woman"] < 0)
        also = f", and {strays:,} records of unknown women," if strays else ""
        remark(f"Left out {self.faulty.sum():,} of {len(self.faulty):,} women{also} for these faults:{shown}")


def _columns(table: pd.DataFrame, given: Columns) -> list[str]:
    """The columns named by a name, a list of names, or a pattern such as "mardat*"."""
    if not isinstance(given, str):
        return [find_column(table, name) for name in given] or [find_column(table, "")]
    if given in table.columns or "*" not in given:
        return [find_column(table, given)]
    matches = [name for name in table.columns if fnmatchcase(name.casefold(), given.casefold())]
    matches.sort(key=lambda name: [int(number) for number in re.findall(r"\d+", name)])
    return matches or [find_column(table, given)]
