"""From women's histories to episodes."""

from collections.abc import Collection, Mapping, Sequence
from datetime import date
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from ..._core.errors import InputError, listing, remark
from ..._core.progress import job
from ..columns import find_column
from ..formats.reading import Source
from ..labels import labels as read_labels
from .codes import Codes, Coding
from .covariates import Changes, History, changes_in
from .dates import KINDS, MONTH, YEAR, Ticks, instant
from .events import MARRIED, birth_events, marital_events
from .naming import Columns, DateColumns
from .records import Histories

_BIRTH, _DEATH = "birth", "death"
_CHANGE = 5  # the turn of a covariate's change among the events of one date, which is last
_OWN_COLUMNS = ("id", "parity", "marital", "age", "year", "since_birth", "since_status", "length", "cause")


@job("Making episodes")
def episodes(
    women: Source,
    births: Source | None,
    marital: Source | None = None,
    *,
    id: Columns | None = "id",
    dates: Literal["years", "cmc", "ymd", "dmy", "mdy", "ym"] | None = None,
    born: Columns = "born",
    entry: Columns | None = None,
    exit: Columns | None = None,
    exit_cause: str | None = None,
    death: Columns | None = None,
    birth: DateColumns = "date",
    order: Columns | None = None,
    twins: Literal["once", "each"] = "once",
    start: DateColumns = "date",
    status: Columns | None = None,
    end: DateColumns | None = None,
    ended: Columns | None = None,
    labels: Mapping[Any, str] | None = None,
    first_status: str = "single",
    moves: Collection[tuple[str, str]] | None = None,
    years: tuple[float | str | date | None, float | str | date | None] = (None, None),
    ages: tuple[float | None, float | None] = (None, None),
    closed: Literal["right", "left"] = "right",
    faults: Literal["raise", "drop", "list"] = "raise",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    unknown: Codes = (),
    no_event: Codes = (),
    last_months: float | None = None,
    histories: Mapping[str, History] | None = None,
) -> pd.DataFrame:
    """Cut each woman's life into episodes: spells at one parity and in one marital status, while she is observed.

    Histories are whole from a woman's birth. Events before she is observed are not counted, but set her state and
    clocks. Where records lie side by side in columns, name those by a list or a pattern such as "mardat*".
    A date may be in parts: `born=("year", "month")`, `birth=[("y1", "m1"), ("y2", "m2")]` or `birth=("y*", "m*")`.

    Args:
        women: A table, or its path, with a row for each woman. Its other columns are carried along.
        births: Likewise with the births, or None if there are none or `birth` names columns of `women`.
        marital: Likewise with changes of marital status, or with spells if `end` is given. It may be left out if
            `start` names columns of `women`.
        id: The column or columns that identify the woman, in every table. With None, her row does.
        dates: What numbers mean: "years" for decimal years, "cmc" for century-month codes, "ym" for digits such as
            198501. For text, the order of year, month and day ("ymd", "dmy", "mdy") if it does not show.
        born: The column of the women's own dates of birth.
        entry: The column of the dates on which observation starts; from birth where it is empty.
        exit: The column of the dates on which observation ends, such as the interview's.
        exit_cause: The column that names an exit as an event, such as "emigration"; censoring where it is empty.
        death: The column of the dates of death, empty for the living.
        birth: The column of `births` with their dates.
        order: The column of `births` with their orders, against which the dates are then checked.
        twins: "once" counts confinements (Hoem 1969, §2.B); "each" counts every row of `births`.
        start: The column of `marital` with the date on which a status starts.
        status: The column with that status; "status" by default. Spells without one are marriages, and so are
            dates without one among the women's columns.
        end: The column with the date on which a spell ends, empty while it lasts.
        ended: The column with the status that follows a spell.
        labels: Names for the codes in `status`, `ended` and `exit_cause`, as in `{1: "divorced"}`.
        first_status: The status in which every woman starts.
        moves: The possible moves, as pairs (from, to). By default, all but those to the same status, back to the
            first, or from the first to divorced, separated or widowed.
        years: The calendar window, in decimal years or as calendar dates. Either end may be None.
        ages: The window of exact ages. Either end may be None.
        closed: "right" counts events in the window (start, end]; "left" counts those in [start, end).
        faults: "raise" refuses faulty histories; "drop" leaves those women out with a `Remark`; "list" returns
            the faults in place of the episodes, with the columns `id`, `table`, `row`, `column` and `fault`.
        decimal: The files' decimal mark, if it does not show.
        encoding: The encoding of text files that are not UTF-8.
        sheet: The sheet of a workbook, or the data frame of an R file, that has several.
        unknown: The codes or value labels that stand for an unknown date or part of one, as in `[98, 9998]`. A woman
            who has one is left out with a `Remark`.
        no_event: Those that stand in place of the date of an event that has not happened.
        last_months: Observe each woman only for this many months before her `exit`.
        histories: Covariates that change, such as `{"enrolled": History(end="left_school")}`. Each becomes a last
            column, and episodes are cut where it changes. An event on the date of a change comes before it.

    Returns:
        A row for each episode: `id`, the women's other columns, `parity`, `marital`, the clocks at its start (`age`,
        `year`, `since_birth`, `since_status`), its `length` in years, and the `cause` that ended it, which is missing
        if it was censored. `marital` and `since_status` are there only if `marital` is given.
    """
    _choose("dates", dates, (None, *KINDS))
    _choose("twins", twins, ("once", "each"))
    _choose("closed", closed, ("right", "left"))
    _choose("faults", faults, ("raise", "drop", "list"))
    period, span = _limits("years", years), _limits("ages", ages)
    if not (exit or death or np.isfinite(period[1]) or np.isfinite(span[1])):
        raise InputError("Say when observation ends: name the column of dates in exit=, or give years= or ages=.")
    if exit_cause and not exit:
        raise InputError("`exit_cause` says why observation ends, so give `exit` too: the column of its dates.")
    if last_months is not None and not (exit and isinstance(last_months, Real) and 0 < last_months < np.inf):
        raise InputError("`last_months` counts back from `exit`. Give that column, and a positive number such as 36.")
    allowed = None if moves is None else {_pair("Each of `moves`", move, '("single", "married")') for move in moves}
    # Columns that are named without a table of their own are the women's.
    if births is None and (order or not _is_default(birth)):
        births = women
    if marital is None and (status or end or ended or not _is_default(start)):
        marital = women

    coding = Coding.of(dates, unknown, no_event)
    records = Histories(women, id, born, coding, decimal=decimal, encoding=encoding, sheet=sheet)
    table, nobody = records.table, np.full(len(records.table), np.nan)
    closes = np.fmin(period[1], records.born + span[1])
    died = records.dates(death, until=closes)
    entered, left = (records.dates(name, until=np.fmin(died, closes)) for name in (entry, exit))
    records.fault_centenarians(np.where(np.isnan(died), left, np.nan))
    reason = read_labels(table[find_column(table, exit_cause)] if exit_cause else nobody, labels)
    opens = np.fmax(np.fmax(entered, period[0]), records.born + span[0])
    if last_months is not None:
        records.fault_women(np.isnan(left), "she has no date of exit from which to count the months")
        opens = np.fmax(opens, left - np.rint(last_months * MONTH))
    # A limit of age ends the histories of a completed cohort, but does not stand in for a missing date of exit.
    endless = np.isnan(np.fmin(left, died)) & ~np.isfinite(period[1] if exit else closes)
    records.fault_women(endless, "nothing says when observation of her ends")
    records.fault_women(pd.notna(reason) & np.isnan(left), "her exit has a cause but no date")
    records.fault_women(np.fmin(left, died) < records.born, "she exits or dies before she is born")
    records.fault_women(np.fmin(left, died) < entered, "she exits or dies before she enters")

    events = []
    if _has_rows(births):
        # On one date: marital moves, but a birth before any move out of marriage, and death or exit last.
        events.append(birth_events(records, births, birth, order, died, twins).assign(cause=_BIRTH, turn=1))
    if _has_rows(marital):
        columns = {"start": start, "status": status, "end": end, "ended": ended}
        found = marital_events(records, marital, columns, labels, first_status, allowed, died, np.fmin(left, closes))
        if clash := {_BIRTH, _DEATH, *pd.unique(reason)} & set(found["to"].unique()):
            raise InputError(f"{min(clash)!r} names both a marital status and another event. Rename it with labels=.")
        married = [name for name in found["from"].unique() if name.casefold() == MARRIED]
        ending = found["from"].isin(married).groupby([found["woman"], found["time"]]).cumsum() > 0
        events.append(found[["woman", "time"]].assign(cause=found["to"], turn=np.where(ending, 2, 0)))
    if clash := [name for name in histories or {} if name in _OWN_COLUMNS]:
        raise InputError(f"Episodes have a column `{clash[0]}` of their own. Give that history another name.")
    changes = {name: changes_in(records, name, history) for name, history in (histories or {}).items()}
    if faults == "list":
        return records.faults()
    records.report(drop=faults == "drop")

    dies = died <= np.fmin(left, np.inf)
    last = pd.DataFrame({"woman": np.arange(len(table)), "time": np.fmin(np.fmin(left, died), np.inf), "turn": 3})
    events.append(last.assign(cause=np.where(dies, _DEATH, reason)))
    for name, (dated, _) in changes.items():
        woman = dated["woman"].to_numpy()
        time = np.maximum(dated["time"].to_numpy(), records.born[woman])
        cuts = pd.DataFrame({"woman": woman, "time": time, "turn": _CHANGE, _change_of(name): np.arange(len(dated))})
        before_exit = time < last["time"].to_numpy()[woman]
        if len(cuts) and not np.any(before_exit & (time > records.born[woman])):
            remark(
                "outside-window",
                f"No date of `{name}` falls between a woman's birth and her exit, so it never changes. Its columns "
                "must hold dates of the same kind as the others, and not ages.",
            )
        events.append(cuts.loc[before_exit])
    lives = _lives(pd.concat(events, ignore_index=True), records, last["time"].to_numpy())
    # An exit that is itself an event belongs to the window, with all else on its date, whichever end is closed.
    closes = np.where(dies | pd.notna(reason), closes, np.fmin(closes, left))
    woman, spells = _observed(lives, records.born, opens, closes, closed, first_status, changes)
    if marital is None:
        del spells["marital"], spells["since_status"]
    if not len(woman):
        raise InputError("No woman is left who is ever observed. Check the dates, dates=, the window and any faults.")
    if len(unseen := np.flatnonzero(~records.faulty & (np.bincount(woman, minlength=len(table)) == 0))):
        ids = listing(records.ids.take(unseen), 4)
        remark("outside-window", f"{len(unseen):,} of {len(table):,} women are never in the window: id {ids}.")
    return pd.DataFrame(_carried(records, woman, [*_OWN_COLUMNS, *changes]) | spells, copy=False)


def _lives(events: pd.DataFrame, histories: Histories, last: Ticks) -> pd.DataFrame:
    """The events of the sound histories in order, each ending with the woman's exit."""
    events = events.loc[~histories.faulty[events["woman"]]]
    if (late := events["time"].to_numpy() > last[events["woman"]]).any():
        ids = listing(histories.ids.take(events.loc[late, "woman"].unique()), 4)
        remark(
            "outside-window", f"{late.sum():,} events are dated after the woman's exit and are not counted: id {ids}."
        )
    events = events.loc[~late]
    return events.take(np.lexsort([events[key].to_numpy() for key in ("turn", "time", "woman")]))


def _observed(
    lives: pd.DataFrame,
    born: Ticks,
    opens: Ticks,
    closes: Ticks,
    closed: str,
    first_status: str,
    changes: Mapping[str, Changes],
) -> tuple[np.ndarray, dict[str, np.ndarray | pd.Categorical]]:
    """The part within the window of the episode that each event ends: its woman, and its columns."""
    woman, time, turn = (lives[name].to_numpy() for name in ("woman", "time", "turn"))
    born, opens, closes = born[woman], opens[woman], closes[woman]
    row = np.arange(len(lives))
    first_row = np.maximum.accumulate(np.where(np.diff(woman, prepend=-1) != 0, row, 0))

    def latest(among: np.ndarray) -> np.ndarray:
        """The row of the woman's last event `among` these before each row's own, or -1."""
        found = np.maximum.accumulate(np.append(-1, np.where(among, row, -1)))[:-1]
        return np.where(found >= first_row, found, -1)

    def since(event: np.ndarray) -> Ticks:
        return np.where(event >= 0, time[event], born)

    is_birth, is_move = turn == 1, turn % 2 == 0
    begin, end = np.maximum(since(latest(row >= 0)), opens), np.minimum(time, closes)
    if closed == "right":  # a window that opens at her birth takes in that day
        counted = ((opens < time) | (opens <= born)) & (time <= closes)
    else:
        counted = (opens <= time) & (time < closes)
    cause, names = pd.factorize(lives["cause"], sort=True)
    counted &= cause >= 0
    keep = np.flatnonzero(counted | (end > begin))

    births_before, move = np.cumsum(is_birth) - is_birth, latest(is_move)
    statuses = list(dict.fromkeys([first_status, *names[np.unique(cause[is_move])]]))
    causes = list(dict.fromkeys([_BIRTH, *names[np.unique(cause[counted])]]))

    def named(codes: np.ndarray, categories: list[str], otherwise: int) -> pd.Categorical:
        known = np.append(pd.Index(categories).get_indexer(names), otherwise)
        return pd.Categorical.from_codes(known[codes[keep]], pd.Index(categories))

    covariates = {}
    for name, history in changes.items():
        number = lives[_change_of(name)].to_numpy(float, na_value=-1).astype(int)
        covariates[name] = history.column(np.append(number, -1)[latest(number >= 0)[keep]])
    return woman[keep], {
        "parity": (births_before - births_before[first_row])[keep],
        "marital": named(np.where(move >= 0, cause[move], -1), statuses, 0),
        "age": (begin - born)[keep] / YEAR,
        "year": begin[keep] / YEAR,
        "since_birth": (begin - since(latest(is_birth)))[keep] / YEAR,
        "since_status": (begin - since(move))[keep] / YEAR,
        "length": (end - begin)[keep] / YEAR,
        "cause": named(np.where(counted, cause, -1), causes, -1),
    } | covariates


def _change_of(name: str) -> str:
    """The column of the events that holds the number of each change in a covariate."""
    return f"change of {name}"


def _carried(histories: Histories, woman: np.ndarray, made: Sequence[str]) -> dict[str, ExtensionArray]:
    """The women's columns for each episode, with `id` first and text as categories."""
    table = histories.table
    id = find_column(table, histories.key[0]) if len(histories.key) == 1 else None
    names = {name: name for name in table.columns if name != id}
    if taken := [name for name in names if name in made]:
        for name in taken:
            while names[name] in (*table.columns, *made):
                names[name] += "_woman"
        renamed = listing(f"{name} as {names[name]}" for name in taken)
        remark(
            "columns-renamed",
            f"Episodes have columns of their own by these names, so the women's are carried along: {renamed}.",
        )
    columns = {"id": histories.ids} | {new: table[old] for old, new in names.items()}
    return {
        name: (column.astype("category") if column.dtype.kind in "OU" else column).array.take(woman)
        for name, column in columns.items()
    }


def _is_default(columns: DateColumns) -> bool:
    return isinstance(columns, str) and columns == "date"


def _has_rows(source: Source | None) -> bool:
    return source is not None and not (isinstance(source, pd.DataFrame) and source.empty)


def _choose(argument: str, value: object, options: tuple[object, ...]) -> None:
    if value not in options:
        raise InputError(f"{argument} must be one of {listing(repr(o) for o in options if o)}, not {value!r}.")


def _pair(what: str, given: object, example: str) -> tuple[Any, Any]:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f"{what} must be a pair such as {example}, not {given!r}.")
    return given[0], given[1]


def _limits(argument: str, given: Sequence[float | str | date | None]) -> tuple[float, float]:
    low, high = _pair(f"`{argument}`", given, "(15, 50)" if argument == "ages" else "(1990, 2000)")
    if argument == "ages" and not all(isinstance(limit, Real | None) for limit in given):
        raise InputError(f"`ages` must be numbers of years, not {given!r}.")
    low, high = -np.inf if low is None else instant(low, argument), np.inf if high is None else instant(high, argument)
    if not low < high:
        raise InputError(f"`{argument}` must run from lower to higher, not {given!r}.")
    return low, high
