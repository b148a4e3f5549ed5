"""Birth and marital histories, checked and reduced to dated events."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from ..formats.reading import Source
from ..labels import labels, remark_on_lookalikes
from .codes import coded_numbers
from .dates import YEAR, Ticks, next_day
from .naming import Columns, DateColumns
from .records import Histories

MARRIED, DISSOLVED = "married", "formerly married"
_AFTER_MARRIAGE = ("divorced", "separated", "widowed", DISSOLVED)


def birth_events(
    histories: Histories, source: Source, date: DateColumns, order: Columns | None, death: Ticks, twins: str
) -> pd.DataFrame:
    """The `woman` and `time` of each birth."""
    table = histories.read(source, "births")
    births = histories.records(table, {"time": date}, {"order": (order, coded_numbers)} if order else {})
    _check_dates(histories, table, births, death, "a birth")
    if order:
        births = in_order(births, "order", "time")
        step = births["order"] - previous(births, "order").fillna(0)
        wait = births["time"] - previous(births, "time")
        together = _one_confinement(births)
        histories.fault(table, births, step.isna(), "a birth has no order")
        histories.fault(table, births, wait < 0, "a birth is dated before that of the order before it")
        histories.fault(table, births, step > 1, "a gap in the birth orders: an earlier birth is missing")
        histories.fault(table, births, (step < 1) & ~together, "a birth order is repeated, or is under 1")
    births = in_order(births, "time")

    age = (births["time"].to_numpy() - histories.born[births["woman"]]) / YEAR
    if (odd := ((age > 0) & (age < 8)) | (age > 70)).any():
        ids = listing(histories.ids.take(births.loc[odd, "woman"].unique()), 4)
        remark(
            "odd-ages",
            f"Mothers are under 8 or over 70 at {odd.sum():,} births (id {ids}). Check the dates, and dates=.",
        )
    if twins == "once" and (later := _one_confinement(births)).any():
        remark(
            "twins",
            f"{later.sum():,} of {len(births):,} births share a date with the one before and count with it as one "
            "confinement. Give twins='each' to count every child.",
        )
        births = births.loc[~later]
    return pd.DataFrame(births[["woman", "time"]])


def marital_events(
    histories: Histories,
    source: Source,
    columns: Mapping[str, Any],
    names: Mapping[Any, str] | None,
    first: str,
    moves: Collection[tuple[str, str]] | None,
    death: Ticks,
    exit: Ticks,
) -> pd.DataFrame:
    """The `woman` and `time` of each move, in order, and the statuses that it goes `from` and `to`.

    `columns` names the records' `start` and `status` and, if they are spells, their `end` and how they `ended`.
    Among the women's own columns, a date with no status is that of a marriage.
    """
    table = histories.read(source, "marital events")
    if columns["ended"] and not columns["end"]:
        raise InputError("`ended` says how spells end, so give `end` too: the column of the dates on which they do.")
    dates_alone = table is histories.table and "status" not in table.columns.str.casefold()
    if not columns["end"] and not dates_alone:
        columns = {**columns, "status": columns["status"] or "status"}

    def statuses(table: pd.DataFrame, name: str) -> np.ndarray:
        return labels(table[name], names)

    dates = {field: columns[field] for field in ("start", "end") if columns[field]}
    others = {field: (columns[field], statuses) for field in ("status", "ended") if columns[field]}
    events = histories.records(table, dates, others)
    if not columns["end"] and not columns["status"]:
        events = events.assign(status=MARRIED)
    events = events.rename(columns={"start": "time", "status": "to"})
    events = (
        _from_spells(histories, table, events, np.fmin(death, exit)) if columns["end"] else in_order(events, "time")
    )
    histories.fault(table, events, events["to"].isna(), "a marital record has no status")
    # A history may open by stating the status in which everyone starts.
    events = events.loc[events["to"].notna() & ~((events["to"] == first) & previous(events, "woman").isna())]
    _check_dates(histories, table, events, death, "a marital event")

    events = events.assign(**{"from": previous(events, "to").fillna(first)})
    remark_on_lookalikes([first, *events["to"].unique()], "statuses")
    pairs = pd.MultiIndex.from_frame(events[["from", "to"]])
    kinds = events.groupby(["from", "to"], sort=False).ngroup().to_numpy()
    refused = np.array([not _allowed(old, new, first, moves) for old, new in pairs.unique()], bool)[kinds]
    refused &= ~histories.faulty[events["woman"]]  # once a history is out of order, its moves say nothing
    texts = [f"an impossible move from {old} to {new}" for old, new in pairs[refused]]
    histories.fault(table, events, refused, texts)
    return pd.DataFrame(events[["woman", "time", "from", "to"]])


def _allowed(old: str, new: str, first: str, moves: Collection[tuple[str, str]] | None) -> bool:
    if moves is not None:
        return (old, new) in moves
    return new not in (old, first) and not (old == first and new.casefold() in _AFTER_MARRIAGE)


def _from_spells(histories: Histories, table: pd.DataFrame, spells: pd.DataFrame, last_seen: Ticks) -> pd.DataFrame:
    """An event for the start of each spell, and one for its end if that leads to another status."""
    spells = in_order(spells, "time", "end")
    if "ended" not in spells:
        spells = spells.assign(ended=None)
        spells.loc[spells["end"].notna() & ("to" not in spells), "ended"] = DISSOLVED
    if "to" not in spells:
        spells = spells.assign(to=MARRIED)
    start, end, named = spells["time"], spells["end"], spells["ended"].notna()
    following = spells.groupby("woman")["time"].shift(-1)
    unexplained = ~named & (end < following.fillna(pd.Series(last_seen[spells["woman"]], spells.index).fillna(np.inf)))
    histories.fault(table, spells, end < start, "a spell ends before it starts")
    histories.fault(table, spells, end.fillna(np.inf) > following, "a spell overlaps the next")
    histories.fault(table, spells, unexplained & (end >= start), "a gap: a spell ends and nothing says what follows")

    # A status that is both how one spell ended and the whole of the next is entered once.
    restated = (end == following) & (spells["ended"] == spells.groupby("woman")["to"].shift(-1))
    ends = spells.assign(time=end, to=spells["ended"]).loc[named & ~restated]
    return pd.concat([spells, ends]).sort_index(kind="stable", ignore_index=True)


def _check_dates(histories: Histories, table: pd.DataFrame, events: pd.DataFrame, death: Ticks, what: str) -> None:
    time, woman = events["time"].to_numpy(), events["woman"].to_numpy()
    histories.fault(table, events, np.isnan(time), f"{what} has no date")
    histories.fault(table, events, time <= histories.born[woman], f"{what} is not after her own birth")
    histories.fault(table, events, time > death[woman], f"{what} is after her death")


def _one_confinement(births: pd.DataFrame) -> np.ndarray:
    """Which births are on the date of the one before or, for twins born round midnight, on the next day."""
    earlier, time = previous(births, "time").to_numpy(), births["time"].to_numpy()
    return (time == earlier) | next_day(earlier, time)


def in_order(records: pd.DataFrame, *keys: str) -> pd.DataFrame:
    """Each woman's records together and in order of `keys`, missing ones last. Ties keep their order."""
    order = np.lexsort([records[key].to_numpy() for key in reversed(["woman", *keys])])
    return records.take(order).reset_index(drop=True)


def previous(records: pd.DataFrame, name: str) -> Any:
    """The field of the same woman's record before."""
    return records[name].shift().where(records["woman"].diff() == 0)
