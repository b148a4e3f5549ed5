"""Decide what each column of a table of counts is: events, exposure, a clock or a grouping."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listing, remark
from .databases import ORDERS, PARITIES
from .files import find_column, origin

_NAMES = {
    "events": {"events", "event", "births", "livebirths", "deaths", "marriages", "divorces", "occurrences", "cases"},
    "exposure": {"exposure", "exposures", "personyears", "womanyears", "womenyears", "pyears", "pyrs", "py"},
}
_AGES = {"age", "ages", "agegroup", "ageclass", "ageband", "ageyears"}
_SEXES = {"female", "male"}
_ANY_COUNT = {"total", "count", "counts", "value", "number", "n"}
_RATES = {"rate", "rates", "asfr", "mx", "qx"}
_VALUES = {"population", "pop", "women"}.union(
    *_NAMES.values(), _SEXES, _ANY_COUNT, _RATES, (name.lower() for name in ORDERS + PARITIES)
)
_GROUPS = {"year", "period", "code", "country", "region", "sex", "parity"}


def _plain(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def _among(table: pd.DataFrame, names: Iterable[str]) -> list[str]:
    wanted = {_plain(name) for name in names}
    return [column for column in table.columns if _plain(column) in wanted]


def _ask(table: pd.DataFrame, what: str, option: str, found: Sequence[str] = ()) -> InputError:
    source = origin(table).name
    if found:
        return InputError(f"The {what} in {source} may be {' or '.join(found)}. Choose one with {option}=.")
    return InputError(f"Found no {what} in {source}, which has {listing(table.columns, 40)}. Name it with {option}=.")


def _value_column(table: pd.DataFrame, role: str, name: str | None, alone: bool) -> str:
    """The column for `role`. A file that is `alone` in its role may call it Total, Value or the like."""
    if name is not None:
        if _plain(column := find_column(table, name)) in _RATES:
            raise InputError(f"Column {column!r} of {origin(table).name} holds rates. Give counts of {role}.")
        return column
    found = _among(table, [role]) or _among(table, _NAMES[role]) or (_among(table, _ANY_COUNT) if alone else [])
    if len(found) == 1:
        return found[0]
    if not found and alone and _among(table, _NAMES["events" if role == "exposure" else "exposure"]):
        raise InputError(f"{origin(table).name} has no column of {role}. Give the events first, then the exposure.")
    if not found and not alone and role == "exposure":
        raise InputError(f"{_ask(table, 'column of exposure', role)} Or give a second file that holds it.")
    raise _ask(table, f"column of {role}", role, found or _among(table, _SEXES | set(PARITIES)))


def _partner(name: str | None, names: Sequence[str], partners: Sequence[str], table: pd.DataFrame) -> str | None:
    """The column of `table` that goes with `name` in the other file."""
    pairs = {_plain(own): partner for own, partner in zip(names, partners, strict=True)}
    found = _among(table, [pairs[_plain(name)]]) if name is not None and _plain(name) in pairs else []
    return found[0] if found else None


def value_columns(
    first: pd.DataFrame, second: pd.DataFrame, events: str | None, exposure: str | None
) -> tuple[list[str], list[str]]:
    """The columns of events in `first` and of exposure in `second`: one of each, or one for each parity."""
    two = first is not second
    if events is None and exposure is None:
        orders, parities = _among(first, ORDERS), _among(second, PARITIES)
        if len(orders) == len(parities) == len(ORDERS):
            return sorted(orders, key=_plain), sorted(parities, key=_plain)
    by_sex = [bool(_among(table, _SEXES)) for table in (first, second)]
    if two:
        sexes = ("Female", "Male", "Total") if all(by_sex) else ()
        exposure = exposure or _partner(events, ORDERS + sexes, PARITIES + sexes, second)
        events = events or _partner(exposure, PARITIES + sexes, ORDERS + sexes, first)
        for table, role, name, own in ((first, "events", events, by_sex[0]), (second, "exposure", exposure, by_sex[1])):
            if name is None and own and not all(by_sex):  # the other file's sex is not known
                raise _ask(table, f"column of {role}", role, _among(table, _SEXES | {"total"}))
    chosen = _value_column(first, "events", events, two), _value_column(second, "exposure", exposure, two)
    if not two and chosen[0] == chosen[1]:
        raise InputError(f"Column {chosen[0]!r} cannot be both the events and the exposure. Name another.")
    if events is None and by_sex[0] and _plain(chosen[0]) == "total":
        remark(f'Both sexes are counted together ({chosen[0]}). For one, give events="Female" or events="Male".')
    return [chosen[0]], [chosen[1]]


def clock_columns(table: pd.DataFrame, age: str | None) -> dict[str, tuple[str, str | None]]:
    """Each clock's columns of lower edges and of widths, age first. Only age may lack widths."""
    clocks: dict[str, tuple[str, str | None]] = {}
    for width in table.columns:
        if match := re.fullmatch(r"(.+)[_ ]width", width, re.IGNORECASE):
            edges = [match[1]] if match[1] in table.columns else _among(table, [match[1]])
            clocks |= {edge: (edge, width) for edge in edges[:1]}
    found = [find_column(table, age)] if age is not None else _among(table, ["age"]) or _among(table, _AGES)
    found = ["age"] if "age" in found else found
    if len(found) > 1 or not (found or clocks):
        raise _ask(table, "column of ages", "age_column", found)
    return {"age": clocks.pop(found[0], (found[0], None))} | clocks if found else clocks


def combine(columns: Iterable[Any], rows: int) -> np.ndarray:
    """Number the distinct rows of `columns` from 0, in order of first appearance."""
    codes = np.zeros(rows, dtype=np.int64)
    for column in columns:
        own, labels = pd.factorize(column)
        codes = pd.factorize(codes * (len(labels) + 1) + own + 1)[0]
    return codes


def grouping_columns(
    table: pd.DataFrame, taken: Iterable[str], edges: Sequence[np.ndarray], *, tidy: bool, bare: bool
) -> list[str]:
    """The columns that tell populations apart, among those not `taken`. A `tidy` counts table has no others.

    `bare` ages take their widths from their neighbours, so a column such as a row number must not part them.
    """
    rest = [name for name in table.columns if name not in {*taken, "age", "age_width", "events", "exposure"}]
    rest = [name for name in rest if not name.startswith("Unnamed: ")]
    if tidy:
        return rest
    groups = [name for name in rest if _plain(name) not in _VALUES]
    doubtful = [name for name in groups if _plain(name) not in _GROUPS]
    ignored = []
    for name in sorted(doubtful, key=lambda name: -len(table[name].unique())):
        column: Any = table[name]
        others = combine((table[other] for other in groups if other != name), len(table))
        needed = combine([others, *edges], len(table)).max() + 1 < len(table)
        scatters = column.nunique() > 1 and 2 * combine([others, column], len(table)).max() >= len(table)
        fractions = column.dtype.kind == "f" and (column.dropna() % 1 != 0).any()
        if fractions or (not needed and ((bare and scatters) or column.isna().any())):
            groups.remove(name)
            ignored.append(name)
    if ignored:
        remark(
            f"{origin(table).name}: left out the columns that describe cells, not populations ({listing(ignored)}). "
            "To choose the grouping columns, give by=."
        )
    return groups
