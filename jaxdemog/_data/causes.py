"""Tables whose rows divide the events of the same people, as causes of death and birth orders do."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._core.errors import InputError, listing, remark
from .._tables.columns import factorise, numbers, refuse_rows
from .._tables.counts.grouping import total_among
from .._tables.counts.roles import YEARS, plain
from ..models._graph import BIRTH, DEATH

_TOTAL = re.compile(
    r"all(causes?|deaths).*|(all|total)(causes?|deaths|births|orders)?(ofdeath)?(a00\w*)?|a00[uyz]\d\d|arvy"
)
_NOMINAL = 1e5  # people, whose deaths stand for a rate
_ROUNDING = 0.005  # the share by which published causes may exceed their total


class Causes(NamedTuple):
    """The table has a row for each cell, with all its events."""

    table: pd.DataFrame
    labels: list[Hashable]
    events: Float[np.ndarray, "1+causes rows"]  # all of them, and then each cause's

    def without(self, chosen: Sequence[Hashable]) -> pd.DataFrame:
        if unknown := [label for label in chosen if label not in self.labels]:
            raise InputError(
                f"The table has no cause {listing(map(repr, unknown))}. Choose from {listing(self.labels, 30)}."
            )
        removed = self.events[[1 + self.labels.index(label) for label in dict.fromkeys(chosen)]].sum(0)
        share = removed / np.where(self.events[0] > 0, self.events[0], 1)
        if np.any(share > 1 + _ROUNDING):
            raise InputError(f"{listing(chosen)} come to more than all the deaths. If one includes another, name one.")
        name = "events" if "events" in self.table.columns else "rate"
        return self.table.assign(**{name: self.table[name] * np.where(share < 1 - 1e-12, 1 - share, 0)})

    @property
    def carried(self) -> dict[str, np.ndarray]:
        return {f"cause {i}": events for i, events in enumerate(self.events)}


def _says_the_same(column: pd.Series, cause: np.ndarray, causes: int) -> bool:
    """As the code of a cause does, or a finer or a coarser one."""
    codes, first = factorise([column], len(cause))
    return len(first) > 1 and len(factorise([codes, cause], len(cause))[1]) == max(len(first), causes)


def gathered(table: pd.DataFrame, name: str, by: Sequence[str], alike: Sequence[str] = ()) -> Causes:
    """By the labels in the column `name`. One that a cell lacks has no events there.

    The columns `alike` describe a cell's people.
    """
    refuse_rows(table, table[name].isna().to_numpy(), name, "Give it a label, such as 'unknown'.")
    cause, labels = pd.factorize(table[name], sort=table[name].dtype.kind in "iuf")
    if len(labels) > 1 and {BIRTH, DEATH} & set(labels):
        raise InputError(f"The table has the causes {listing(sorted(labels))}, which share their exposure. Keep one.")
    table = table.rename(columns={"mx": "rate"} if "rate" not in table.columns else {})
    value = "events" if "events" in table.columns or "rate" not in table.columns else "rate"
    values = numbers(table, value, "; see `read_counts`", least=0)

    def labels_cells(column: str) -> bool:
        return column in ("age", *by) or plain(column) in {*YEARS, "cohort", "sex"}

    columns = [column for column in table.columns if column not in (name, "events", "exposure", "rate")]
    columns = [column for column in columns if labels_cells(column) or table[column].dtype.kind != "f"]
    twins = [c for c in columns if not labels_cells(c) and _says_the_same(table.loc[:, c], cause, len(labels))]
    cell, first = factorise([table[column] for column in columns if column not in twins], len(table))
    row, distinct = factorise([cell, cause, *(table[column] for column in twins)], len(table))
    refuse_rows(table, distinct[row] != np.arange(len(table)), name, "An earlier row has the same cell. Remove one.")

    events = np.bincount(cause * len(first) + cell, values, len(labels) * len(first)).reshape(len(labels), -1)
    named = [label for label in labels if _TOTAL.fullmatch(plain(str(label)))]
    found = (named[0],) if named else total_among(table[name], cell, values)
    total, labels = events.sum(0), list(labels)
    if found and len(labels) > 1:
        remark("totals", f"The {name} {found[0]!r} is taken to be the total, of which the others are parts.")
        place = labels.index(found[0])
        lacking = np.bincount(cell, cause == place)[cell] == 0
        refuse_rows(
            table,
            lacking | (values > events[place, cell] * (1 + _ROUNDING)),
            name,
            f"Its cell's {found[0]!r} is missing, or is less than it.",
        )
        total, events, labels = events[place], np.delete(events, place, 0), labels[:place] + labels[place + 1 :]

    for column in alike:
        codes = pd.factorize(table[column])[0]
        refuse_rows(table, codes != codes[first][cell], column, f"It must be the same for each {name} of a cell.")
    cells = table.iloc[first].drop(columns=[name, *twins, *{"rate"} & set(table.columns) - {value}])
    people = _NOMINAL
    if "exposure" in table.columns:
        exposure = numbers(table, "exposure", least=0)
        unlike = abs(exposure - exposure[first][cell]) > 1e-9 * exposure
        refuse_rows(table, unlike, "exposure", f"Each {name} of a cell must have the exposure of all its people.")
        people = exposure[first]
    return Causes(
        cells.assign(**{value: total}), labels, np.vstack([total, events]) * (people if value == "rate" else 1)
    )
