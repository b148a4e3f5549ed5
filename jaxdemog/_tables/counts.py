"""Read events and exposure into a counts table."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listing, remark
from .ages import AND_OVER, EDGE, fill_widths, next_age
from .cells import Cells, check_distinct, join, read_cells, shared_groups
from .columns import combine, value_columns
from .databases import check_pair, check_title
from .files import Source, origin, read_table

_ROUNDING = 1e-8  # years; edges such as twelfths do not add up exactly


def read_counts(
    events_file: Source,
    exposure_file: Source | None = None,
    *,
    events: str | None = None,
    exposure: str | None = None,
    ages: tuple[float, float] | None = None,
    by: str | Sequence[str] | None = None,
    age_column: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read events and exposure from files of the Human Fertility or Mortality Database, or from tidy tables.

    Cells without exposure or events, rows of totals or of unknown age, and populations that only one file has are
    left out, each with a `Remark`.

    Args:
        events_file: A text, Parquet or Excel file, or a pandas or Arrow table, that holds the events.
        exposure_file: Likewise for the exposure, if `events_file` does not hold it too.
        events: The column of events, if its name is not a usual one, or to choose a sex ("Female").
        exposure: The column of exposure. A sex or a birth order named for one file is implied for the other.
        ages: `(low, high)` keeps the cells within [low, high). A limit may not cut an age group.
        by: The grouping columns. By default, all that tell populations apart.
        age_column: The column of ages, if its name is not a usual one.
        decimal: "." or ",", for numbers such as 1.234 when nothing else in the file shows which is meant.
        encoding: The encoding of text that has no byte-order mark and is not UTF-8.
        sheet: The name of the sheet, when a workbook has several tables.

    Returns:
        A row for each cell: the grouping columns, `age`, `age_width`, any other clock and its width, `events` and
        `exposure`. Births by order with exposure by parity also give `parity`, the parity before the birth.

    Raises:
        InputError: A file is ambiguous or wrong. The message names the line and the remedy.
    """
    limits = _limits(ages)
    by = [by] if isinstance(by, str) else by
    first = second = read_table(events_file, decimal=decimal, encoding=encoding, sheet=sheet)
    check_title(first, "events")
    if exposure_file is not None:
        second = read_table(exposure_file, decimal=decimal, encoding=encoding, sheet=sheet)
        check_title(second, "exposure")
        check_pair(first, second)
    event_names, exposure_names = value_columns(first, second, events, exposure)
    kinds = len(event_names)

    if second is first:
        top = bottom = read_cells(first, event_names + exposure_names, kinds, "events", age_column, by)
        rows = partners = np.arange(len(top.age))
        run = combine([*top.groups.values(), *top.clocks.values()], len(rows))
        check_distinct(top, combine([run, top.age], len(rows)))
    else:
        top = read_cells(first, event_names, kinds, "events", age_column, by)
        bottom = read_cells(second, exposure_names, kinds, "exposure", age_column, by)
        rows, partners, run = join(top, bottom)
    if ages is not None and not top.has_age:
        raise InputError(f"There are no ages in {origin(first).name}, so leave out ages=.")

    keep, age, width = _age_groups(top, bottom, rows, partners, run, limits)
    rows, partners = rows[keep], partners[keep]
    shared = shared_groups(top, bottom).values()
    columns: dict[str, Any] = {name: column.array.take(rows) for name, column in top.groups.items()}
    columns |= {name: column.array.take(partners) for name, column in bottom.groups.items() if name not in shared}
    clocks = {"age": age[keep], "age_width": width[keep]} if top.has_age else {}
    clocks |= {name: values[rows] for name, values in top.clocks.items()}
    return _counts_table(columns, clocks, top.values[rows, :kinds], bottom.values[partners, -kinds:], run[keep])


def _limits(ages: Any) -> tuple[float, float]:
    try:
        low, high = (-np.inf, np.inf) if ages is None else map(float, () if isinstance(ages, str) else ages)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(f"ages must be a lower and a higher age, such as (15, 50), not {ages!r}.")
    return low, high


def _age_groups(
    top: Cells, bottom: Cells, rows: np.ndarray, partners: np.ndarray, run: np.ndarray, limits: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which cells are within `limits`, and the edge and width of each. Those within must line up and not overlap."""

    def sides(field: str, blank: float) -> tuple[np.ndarray, np.ndarray]:
        own, other = getattr(top, field)[rows], getattr(bottom, field)[partners]
        return np.where(rows >= 0, own, blank), np.where(partners >= 0, other, blank)

    def cell(i: int) -> str:
        cells, row = (top, rows[i]) if rows[i] >= 0 else (bottom, partners[i])
        return f"{cells.place(row)} ({cells.describe(row)})"

    label, kind = np.fmax(*sides("age", np.nan)), np.maximum(*sides("kind", EDGE))
    own, other = sides("width", np.nan)
    order = np.lexsort((label, run))
    back = np.empty_like(order)
    back[order] = np.arange(len(order))
    filled = fill_widths(kind[order], label[order], np.fmax(own, other)[order], run[order])
    age, width, doubt, following = (values[back] for values in (*filled, next_age(label[order], run[order])))

    low, high = limits
    keep = (age + width > low + _ROUNDING) & (age < high - _ROUNDING)
    if not keep.any():
        raise InputError(f"No cell lies within ages {low:g} to {high:g}: they run from {age.min():g} to {age.max():g}.")
    line_up = "Give both files the same age groups, or keep the ages they share with ages=."
    faults: list[tuple[np.ndarray, Callable[[int], str]]] = [
        (partners < 0, lambda i: f"has no exposure in {origin(bottom.table).name}. {line_up}"),
        (abs(own - other) > _ROUNDING, lambda i: f"has another width in {bottom.place(partners[i])}. {line_up}"),
        (rows < 0, lambda i: f"has no events in {origin(top.table).name}. {line_up}"),
        (
            following < np.where(kind == AND_OVER, np.inf, age + width - _ROUNDING),
            lambda i: (
                f"overlaps the group from age {following[i]:g}. Remove any subtotals, give both ends in completed "
                "years (15-19, 20-24), or leave the group out with ages=."
            ),
        ),
        (
            (age < low - _ROUNDING) | (age + width > high + _ROUNDING),
            lambda i: f"runs from {age[i]:g} to {age[i] + width[i]:g}, and the limits of ages cut it. Move the limit.",
        ),
    ]
    for bad, explain in faults:
        if len(found := np.flatnonzero(bad & keep)):
            raise InputError(f"{cell(found[0])} {explain(found[0])}")
    if len(found := np.flatnonzero(doubt & keep)):
        i = found[0]
        remark(
            f"The ages leave the width of {_cells(len(found))} in doubt: {cell(i)} is taken to "
            f"end at {age[i] + width[i]:g}. To settle it, write groups as 15-19 or add a column age_width."
        )
    return keep, age, width


def _cells(count: int) -> str:
    return f"{count:,} cell{'s' * (count != 1)}"


def _counts_table(
    groups: dict[str, Any], clocks: dict[str, np.ndarray], events: np.ndarray, exposure: np.ndarray, run: np.ndarray
) -> pd.DataFrame:
    """The long table of the cells that have both counts. Several columns of counts are parities."""
    exposed, known = exposure > 0, ~np.isnan(events)
    notes = []
    if count := int((~exposed).sum()):
        notes.append(f"{_cells(count)} with no exposure, holding {round(np.nansum(events[~exposed]), 2):,.10g} events")
    if count := int((exposed & ~known).sum()):
        notes.append(f"{_cells(count)} whose events are missing")
    row, parity = np.nonzero(exposed & known)
    if not len(row):
        raise InputError(f"No cell has both events and exposure: there are {listing(notes)}. Check the columns chosen.")
    if notes:
        remark(f"Left out {', and '.join(notes)}.")
    if by_parity := events.shape[1] > 1:
        order = np.lexsort((parity, run[row]))
        row, parity = row[order], parity[order]

    columns = {name: labels.take(row) for name, labels in groups.items()}
    for name, labels in columns.items():
        if isinstance(labels, pd.Categorical):
            columns[name] = labels.remove_unused_categories()
    columns |= {"parity": parity} if by_parity else {}
    columns |= {name: values[row] for name, values in clocks.items()}
    table = pd.DataFrame(columns | {"events": events[row, parity], "exposure": exposure[row, parity]})
    if events[row, parity].sum() > 20 * exposure[row, parity].sum():
        remark("There are over 20 events for each year of exposure. Check that the two are not swapped.")
    return table
