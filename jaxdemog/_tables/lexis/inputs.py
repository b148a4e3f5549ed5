"""What `tabulate` is given, checked and turned into arrays: clocks, numbers, groups and events."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..._core.errors import InputError, check_limit, listing, remark
from ..columns import find_column, numbers, refuse_rows, refuse_unknown_events
from ..formats import limits
from ..formats.numerals import MISSING
from ..formats.origin import origin, where
from ..labels import label, remark_on_lookalikes, spellings
from .cutting import Bands

Edges = Iterable[float]
ClockSpec = Edges | tuple[str | float, Edges]

_NO = frozenset({"no", "false", "non", "não", "nein", "nee", "nej", "nei", "nie"})


@dataclass(frozen=True)
class Clock:
    name: str
    start: str | float  # the column of readings at each episode's start, or one reading for all
    bands: Bands

    @classmethod
    def of(cls, name: str, given: Any) -> "Clock":
        paired = isinstance(given, tuple | list) and len(given) == 2 and not isinstance(given[1], Real)
        start, given = given if paired else (name, given)
        if not (isinstance(start, str) or (isinstance(start, Real) and np.isfinite(float(start)))):
            raise InputError(f"Clock {name!r} must start from a column's name or a number, not {start!r}.")
        try:
            edges = np.array([] if isinstance(given, str) else list(islice(given, limits.EDGES + 1)), float)
        except (TypeError, ValueError):
            edges = np.zeros(0)
        check_limit(len(edges), limits.EDGES, f"Clock {name!r}", "edges", "Use wider bands.")
        if edges.ndim != 1 or len(edges) < 2 or not np.isfinite(edges[:-1]).all() or not (np.diff(edges) > 0).all():
            raise InputError(
                f"Clock {name!r} needs two or more edges that rise, such as 15, 20, 25, of which only the last "
                f"may be infinite. It has {listing(edges) if edges.size else repr(given)}."
            )
        return cls(name, start if isinstance(start, str) else float(start), Bands(edges))

    def readings(self, table: pd.DataFrame) -> Float[np.ndarray, " row"]:
        if isinstance(self.start, str):
            return numbers(table, self.start, kind="a clock's reading")
        return np.full(len(table), self.start)


def lengths(table: pd.DataFrame, span: Sequence[str]) -> Float[np.ndarray, " row"]:
    """`span` is the column of the episodes' lengths, or those of their times of entry and exit."""
    if len(span) == 1:
        return numbers(table, span[0], least=0, kind="a length")
    entry, exit = (numbers(table, name, kind="a time") for name in span)
    refuse_rows(table, exit < entry, span[1], f"That is before its {span[0]!r}. Correct the row or leave it out.")
    return exit - entry


def tolerance(table: pd.DataFrame, span: Sequence[str], clocks: Sequence[Clock]) -> float:
    """How near an edge a reading must be to lie on it: a billionth, or the rounding of the columns if that is more."""
    widest = 1e-9
    for clock in clocks:
        edges = clock.bands.edges
        columns = [table[find_column(table, name)] for name in (*span, clock.start) if isinstance(name, str)]
        single = any(str(column.dtype).lower() in ("float32", "float[pyarrow]") for column in columns)
        precision = float(np.finfo(np.float32 if single else np.float64).eps)
        widest = max(widest, 2 * precision * np.abs(edges[np.isfinite(edges)]).max())
    return widest


def _codes(table: pd.DataFrame) -> tuple[Int[np.ndarray, " row"], int]:
    """A number for each distinct row, in order of first appearance, and how many there are."""
    codes, count = np.zeros(len(table), np.intp), 1
    for _, column in table.items():
        refined, values = pd.factorize(column, use_na_sentinel=False)
        if count > 1:
            refined, values = pd.factorize(codes * len(values) + refined)
        codes, count = refined, len(values)
    return codes, count


class Groups:
    """Numbers the groups in the order in which they are met, over any number of batches."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self.labels = pd.DataFrame()  # a row for each group

    def number(self, table: pd.DataFrame) -> Int[np.ndarray, " row"]:
        columns = pd.DataFrame({name: table[find_column(table, name)] for name in self.names}, table.index, copy=False)
        codes, count = _codes(columns)
        example = np.empty(count, np.intp)
        example[codes] = np.arange(len(codes))
        met, known = columns.take(example).reset_index(drop=True), len(self.labels)
        if not known or not self.names:
            self.labels = met
            return codes
        both = pd.DataFrame({name: _joined(self.labels[name], met[name]) for name in self.names})
        codes_of_both = _codes(both)[0]
        self.labels = both.take(np.unique(codes_of_both, return_index=True)[1]).reset_index(drop=True)
        return codes_of_both[known:].take(codes)


def _joined(old: Any, new: Any) -> Any:
    if isinstance(old.dtype, pd.CategoricalDtype) and isinstance(new.dtype, pd.CategoricalDtype):
        categories = pd.Index([*old.cat.categories, *new.cat.categories]).unique()
        old, new = (column.cat.set_categories(categories) for column in (old, new))
    return pd.concat([old, new], ignore_index=True)


class Events:
    """Reads the event column, which holds either counts or causes, over any number of batches."""

    def __init__(self, column: str, causes: Iterable[Hashable] | Mapping[Hashable, str] | None) -> None:
        self.column = column
        if causes is not None and not isinstance(causes, Mapping):
            causes = {value: label(value) for value in ([causes] if isinstance(causes, str) else causes)}
        if causes is not None and not causes:
            raise InputError("`causes` is empty. Name at least one value of the event column, or leave it out.")
        self._names = None if causes is None else {label(value): str(name) for value, name in causes.items()}
        self.causes = dict.fromkeys((self._names or {}).values())  # an ordered set; empty for plain counts
        self._values: dict[str, str] = {}  # the code behind each label met
        self._declared = causes is not None
        self._blank: pd.DataFrame | None = None
        self._most: float | None = None  # the largest count met

    def read(self, table: pd.DataFrame) -> Iterator[tuple[str | None, Int[np.ndarray, " event"], np.ndarray | float]]:
        """For each cause, or for None if there are no causes: the rows with events, and how many each has."""
        column: Any = table[find_column(table, self.column)]
        categorical = isinstance(column.dtype, pd.CategoricalDtype)
        refuse_unknown_events(table, self.column, self._names or ())
        if not categorical and column.isna().all():
            self._blank = table.iloc[:1].copy()
        elif self._names is None and (column := column.infer_objects()).dtype.kind in "biuf":
            counts = numbers(table, self.column, least=0, kind="a count of events")
            self._most = max(self._most or 0, counts.max())
            rows = np.flatnonzero(counts != 0)
            yield None, rows, counts.take(rows)
        else:
            codes, values = (
                (column.cat.codes.to_numpy(), column.cat.categories) if categorical else pd.factorize(column)
            )
            self._declared |= categorical
            if not self._declared:
                self._refuse_spoilt_counts(table, codes, values)
            for position, (value, code) in enumerate(map(spellings, values)):
                if self._names:
                    name = self._names.get(value, self._names.get(code))
                else:
                    name = None if value in MISSING else value
                self._values[value] = code
                if name is not None:
                    self.causes[name] = None
                    yield name, np.flatnonzero(codes == position), 1.0
        if self._most is not None and self.causes:
            raise InputError(f"Column {self.column!r} of {origin(table).name} mixes numbers and text. Give causes=.")
        if self._most is not None and self._blank is not None:
            numbers(self._blank, self.column, least=0, kind="a count of events")

    def _refuse_spoilt_counts(
        self, table: pd.DataFrame, codes: Int[np.ndarray, " row"], values: Iterable[object]
    ) -> None:
        """One slip turns a column of counts into text, and its 0 and 1 must not then pass for causes."""
        texts = [label(value) for value in values]
        counts = np.array([text.isdecimal() or text.lower() in ("true", "false") for text in texts])
        if counts.any() and (bad := ~np.append(counts, False)[codes]).any():
            row = int(bad.argmax())
            raise InputError(
                f"{where(table, table.index[row])}: {self.column!r} is {[*map(repr, texts), 'missing'][codes[row]]}, "
                f"but other rows hold counts such as {texts[counts.argmax()]}. Correct it, or give causes=."
            )

    def finish(self) -> list[str | None]:
        """The causes in the order of the result, after any remarks on the column as a whole."""
        if self._most is not None and self._most > 1:
            remark(
                "events-read",
                f"Column {self.column!r} holds numbers up to {self._most:g}, each taken as that many events. "
                "If they are codes of competing causes, list them in causes=.",
            )
        met = {*self._values, *self._values.values()}
        if absent := [value for value in self._names or () if value not in met]:
            remark(
                "events-read",
                f"No episode ends in {listing(absent)}. Column {self.column!r} holds {listing(self._values)}.",
            )
        if self._most is None and not self.causes:
            remark("events-read", f"Column {self.column!r} is empty, so every episode is taken to be censored.")
        causes = [*(self.causes if self._declared else sorted(self.causes))]
        if denials := self._denials():
            causes = [cause for cause in causes if cause not in denials]
            remark(
                "events-read",
                f"In column {self.column!r}, {listing(map(repr, denials))} is no event but censoring, as is an empty "
                "field. Give causes= to choose the values that are events.",
            )
        remark_on_lookalikes(self.causes, "causes")
        return [*causes] or [None]

    def _denials(self) -> list[str]:
        """The values that say that nothing happened: No, the N of Y and N, or the 0 of codes 0 and 1."""
        if self._names:
            return []
        codes = {cause: self._values[cause].casefold() for cause in self.causes}
        no = next((no for no, yes in ("01", "ny") if set(codes.values()) <= {no, yes}), None)
        by_word = [cause for cause in codes if cause.casefold() in _NO]
        return by_word or [cause for cause, code in codes.items() if code == no]
