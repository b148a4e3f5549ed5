"""The women, their records in long or wide form, and the faults found in them."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from numpy.typing import ArrayLike

from ..._core.errors import InputError, listing, remark
from ..columns import as_names, find_column
from ..formats.origin import Origin, origin
from ..formats.reading import Source, read_table
from ..labels import labels, spellings
from .codes import Coding, Dates
from .dates import IF_A_CODE, YEAR, Ticks
from .naming import Columns, DateColumns, Slot, check_pairing, one_date, slots

Reader = Callable[[pd.DataFrame, str], np.ndarray]

LIFE = 130 * YEAR  # longer than any on record
_GENERATION = 20 * YEAR  # a negative number so far before every woman's birth is a code
_GREAT_AGE = 90 * YEAR


class Histories:
    """The table of women, against which records are read and faults are noted."""

    def __init__(self, women: Source, id: Columns | None, born: Columns, coding: Coding, **reading: str | None) -> None:
        self._coding, self._reading = coding, reading
        self._faults: list[pd.DataFrame] = []
        self._women, self.table = women, self._read(women, "women")
        self.key = as_names(id)
        if id == "id" and "id" not in self.table.columns.str.casefold():
            self.key = []
            remark(
                "no-id",
                f"There is no column 'id' in {origin(self.table).name}, so each row is a woman. Give id= if not.",
            )
        self.ids: Any = self._ids_in(self.table)
        self.rows = pd.DataFrame({"woman": np.arange(len(self.table)), "position": np.arange(len(self.table))})
        self.faulty = np.zeros(len(self.table), bool)
        self._undated = np.zeros(len(self.table) + 1, bool)  # the last stands for any unknown woman, and stays false
        self._impossible = False
        self.fault_women(self.ids.isna().to_numpy(), "the id is missing")
        self.fault_women((self.ids.duplicated(keep=False) & self.ids.notna()).to_numpy(), "several women have this id")

        slot = one_date(self.table, born)
        found = coding.read(self.table, slot)
        self._earliest = np.fmin.reduce(found.time[~found.suspect], initial=np.inf)
        self.born = self._checked(self.table, self.rows["woman"].to_numpy(), slot, found, np.nan)
        self.fault_women(np.isnan(self.born), "her date of birth is missing")

    def _ids_in(self, table: pd.DataFrame) -> Any:
        """The id of each row: its column, several columns joined as in 1/12/2, or else the row's number."""
        if not self.key:
            if table is not self.table:
                raise InputError(
                    f"Nothing links {origin(table).name} to the women in {origin(self.table).name}, which has "
                    f"{listing(self.table.columns, 40)}. Name the column, or columns, that both have in id=."
                )
            return pd.Series(table.index, table.index)
        columns = [table[find_column(table, name)] for name in self.key]
        if len(columns) == 1:
            return columns[0]
        texts = [pd.Series(labels(column), table.index, dtype="string") for column in columns]
        first, *others = (text.str.replace(r"([/\\])", r"\\\1", regex=True) for text in texts)
        joined: Any = first.str.cat(others, sep="/")
        return joined.astype(object).where(joined.notna(), None)

    def read(self, source: Source, role: str) -> pd.DataFrame:
        """A table of records, which may be the table of women itself."""
        same = source is self._women or (isinstance(source, str | PathLike) and str(source) == origin(self.table).name)
        return self.table if same else self._read(source, role)

    def _read(self, source: Source, role: str) -> pd.DataFrame:
        if isinstance(source, pd.DataFrame) and origin(source).name == Origin().name:
            source = source.copy(deep=False)
            source.attrs = {"origin": asdict(replace(origin(source), name=f"the table of {role}"))}
        return read_table(source, **self._reading)

    def dates(self, given: Columns | None, until: Ticks | float = np.inf) -> Ticks:
        """One date of each woman. It may lie beyond any life if observation of her stops anyway, at `until`."""
        if not given:
            return np.full(len(self.table), np.nan)
        slot = one_date(self.table, given)
        latest = np.where(until > self.born + LIFE, self.born + LIFE, np.inf)
        return self._checked(
            self.table, self.rows["woman"].to_numpy(), slot, self._coding.read(self.table, slot), latest
        )

    def fault_centenarians(self, interviewed: Ticks) -> None:
        """A few women who were born long before all the rest have a code in place of a date."""
        old = interviewed - self.born > _GREAT_AGE
        earliest = np.fmin.reduce(self.born[~old], initial=np.inf)
        coded = old & (self.born < earliest - _GENERATION) & (2 * old.sum() <= len(old))
        self._impossible |= bool(coded.any())
        self.fault_women(
            coded, "she would be over 90 at her exit, and far older than any other, so her date of birth is a code"
        )

    def _checked(
        self, table: pd.DataFrame, woman: np.ndarray, slot: Slot, found: Dates, latest: Ticks | float
    ) -> Ticks:
        """The dates, with a fault in place of each that is unknown or impossible."""
        impossible = found.impossible | (found.time > latest)
        impossible |= found.suspect & (found.time < self._earliest - _GENERATION)
        self._impossible |= bool(impossible.any())
        for bad, text in ((impossible, "no life could have the date"), (found.unknown, "a date is unknown")):
            if len(position := np.flatnonzero(bad)):
                values = table[list(slot)].take(position).astype(object).itertuples(index=False)
                texts = [f"{text}: {', '.join(map(_shown, parts))}" for parts in values]
                rows = pd.DataFrame({"woman": woman[position], "position": position, "column": ", ".join(slot)})
                self._note(table, rows, texts, declared=bad is found.unknown)
                self._undated[woman[bad & (woman >= 0)]] = True
        return np.where(impossible, np.nan, found.time)

    def records(
        self, table: pd.DataFrame, dates: Mapping[str, DateColumns], others: Mapping[str, tuple[Columns, Reader]]
    ) -> pd.DataFrame:
        """A row for each record in `table`: its `woman` and `position` in their tables, its `column`, and its fields.

        Among the women's own columns, or where a field has several columns, a slot with all fields empty is no record.
        Nor, anywhere, is one whose first date is coded as no event and which has no other.
        """
        given = {**dates, **{field: columns for field, (columns, _) in others.items()}}
        named = {field: slots(table, columns) for field, columns in given.items()}
        shown = [[", ".join(slot) for slot in field_slots] for field_slots in named.values()]
        check_pairing(table, shown)
        if split := [field for field in others if any(len(slot) > 1 for slot in named[field])]:
            raise InputError(f"Only dates come in parts. Give `{split[0]}` one column for each record.")
        lead = shown[0]
        woman = np.arange(len(table)) if table is self.table else self._women_of(table)
        latest = np.append(self.born + LIFE, np.nan)[woman]

        fields, absent = {}, []
        for field in dates:
            found = {slot: self._coding.read(table, slot) for slot in named[field]}
            times = [self._checked(table, woman, slot, found[slot], latest) for slot in named[field]]
            fields[field] = np.concatenate(times)
            absent.append(np.concatenate([found[slot].absent for slot in named[field]]))
        for field, (_, read) in others.items():
            fields[field] = np.concatenate([read(table, name) for (name,) in named[field]])
        places = {
            "woman": np.tile(woman, len(lead)),
            "position": np.tile(np.arange(len(table)), len(lead)),
            "column": pd.Categorical(lead).repeat(len(table)),
        }
        no_event = absent[0] & np.isnan([fields[field] for field in dates]).all(axis=0)
        records = pd.DataFrame(places | fields).loc[~no_event]
        if len(lead) > 1 or table is self.table:
            records = records.dropna(how="all", subset=list(fields))
        self.fault(table, records, records["woman"] < 0, "no woman has this id")
        return records.loc[records["woman"] >= 0]

    def _women_of(self, table: pd.DataFrame) -> Int[np.ndarray, " row"]:
        known, asked = self.ids, self._ids_in(table)
        if not (pd.api.types.is_numeric_dtype(known) and pd.api.types.is_numeric_dtype(asked)):
            known, asked = pd.Series(labels(known)), labels(asked)
        first = np.flatnonzero(~known.duplicated() & known.notna())
        return np.append(first, -1)[pd.Index(known.take(first)).get_indexer(asked)]

    def fault(self, table: pd.DataFrame, records: pd.DataFrame, bad: ArrayLike, text: str | list[str]) -> None:
        """Note a fault in the `records` of `table` that are `bad`. `text` is one for all, or one for each bad one."""
        found = records.loc[np.asarray(bad)].assign(text=text)
        found = found.loc[~self._undated[found["woman"]]]  # what follows from the lack of a date is no further fault
        self._note(table, found, found["text"].to_numpy(object), declared=False)

    def _note(self, table: pd.DataFrame, found: pd.DataFrame, text: list[str] | np.ndarray, declared: bool) -> None:
        if found.empty:
            return
        woman, position = found["woman"].to_numpy(), found["position"].to_numpy()
        self.faulty[woman[woman >= 0]] = True
        columns = {
            "id": (self.ids if table is self.table else self._ids_in(table)).array.take(position),
            "table": origin(table).name,
            "row": table.index[position],
            "column": found["column"].to_numpy(object) if "column" in found else None,
            "fault": text,
            "unit": origin(table).unit,
            "woman": woman,
            "declared": declared,
        }
        self._faults.append(pd.DataFrame(columns))

    def fault_women(self, bad: Bool[np.ndarray, " woman"], text: str) -> None:
        self.fault(self.table, self.rows, bad, text)

    def faults(self) -> pd.DataFrame:
        """A row for each fault, in the order of the women."""
        return self._all_faults().drop(columns=["unit", "woman", "declared"])

    def _all_faults(self) -> pd.DataFrame:
        if not self._faults:
            return pd.DataFrame(
                columns=pd.Index(["id", "table", "row", "column", "fault", "unit", "woman", "declared"])
            )
        faults = pd.DataFrame([row for found in self._faults for row in found.to_dict("records")])
        return faults.sort_values("woman", kind="stable", ignore_index=True)

    def report(self, drop: bool) -> None:
        """Raise the faults, or remark on them if their women are to be left out, as those with unknown dates are."""
        faults = self._all_faults()
        if faults.empty:
            return
        if not drop and len(refused := faults.loc[~faults["declared"]]):
            codes = f" Check dates=. {IF_A_CODE}" if self._impossible else ""
            raise InputError(
                f"Faults in the histories, {len(refused):,} in all:{_lines(refused)}\nCorrect them, or give "
                f"faults='drop' to leave those women out. faults='list' returns them all as a table.{codes}"
            )
        strays = np.count_nonzero(faults["woman"] < 0)
        also = f", and {strays:,} records of unknown women," if strays else ""
        remark(
            "faulty-records",
            f"Left out {self.faulty.sum():,} of {len(self.faulty):,} women{also} for these faults:{_lines(faults)}",
        )


def _lines(faults: pd.DataFrame) -> str:
    lines = [
        f"id {id}: {fault} ({table}, {unit} {row}{f', {column}' if isinstance(column, str) else ''})"
        for id, table, row, column, fault, unit, *_ in faults.head(10).itertuples(index=False)
    ]
    return "\n  ".join(["", *lines, *([f"and {len(faults) - 10:,} more"] if len(faults) > 10 else [])])


def _shown(value: Any) -> str:
    """A field as a message shows it: 9998, or 9998 "Don't know" if it has a label."""
    text, code = spellings(value)
    return "empty" if pd.isna(value) else text if text == code else f'{code} "{text}"'
