"""Read events and exposure, or rates, into a counts table."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from ..columns import find_column
from ..formats.origin import origin
from ..formats.reading import Source, read_table
from . import rates
from .ages import AND_OVER, OPEN_FROM
from .cells import Cells, Choices, check_distinct, read_cells, usable, without_unused
from .databases import check_pair, check_title, says_births
from .derived import STOCKS, exposure_from_stock, summed
from .joining import age_groups, at_fertile_ages, join, shared_groups
from .roles import Columns, age_columns, among, as_list, combine, plain, rate_columns, value_columns
from .tidy import as_it_stands
from .wide import lengthened, selected, unpacked


def read_counts(
    events_file: Source,
    exposure_file: Source | None = None,
    *,
    events: Columns | None = None,
    exposure: Columns | None = None,
    ages: tuple[float, float] | None = None,
    groups: Columns | None = None,
    select: Mapping[str, Any] | None = None,
    sum_over: Columns | None = None,
    age_column: str | None = None,
    age_at: Literal["event", "year-end"] | None = None,
    overlap: Literal["narrow", "wide"] = "narrow",
    stock: Literal["end", "start", "mid"] | None = None,
    per: float | None = None,
    tfr: float | Source | None = None,
    negatives: Literal["raise", "drop"] = "raise",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read events and exposure, or rates alone, from the files of databases and statistical offices or tidy tables.

    Cells without exposure or events, rows of totals or of unknown age, and populations that only one file has are
    left out, each with a `Remark`. Years across the columns become a column `year`.

    Args:
        events_file: A text, Excel, Parquet, Stata or R file, or a pandas, Polars or Arrow table, with events or rates.
        exposure_file: Likewise for the exposure, if `events_file` does not hold it too.
        events: The column of events or rates, if its name is not a usual one, or to choose a sex ("Female"). A list
            names births by order, from the first.
        exposure: The column of exposure, or a list by parity, from the childless. A sex or a birth order named for
            one file is implied for the other.
        ages: `(low, high)` keeps the cells within [low, high). A limit may not cut an age group.
        groups: The grouping columns. By default, all that tell populations apart.
        select: The labels of the rows to keep, as in `{"geo": ["SE", "NO"]}`, in each file that has the column.
        sum_over: Columns over which to add up the counts, in each file that has them.
        age_column: The column of ages, if its name is not a usual one.
        age_at: "event" if the ages are completed years at the event. "year-end" if they are those reached by the end
            of its year; the cell of age x then runs from x - 1/2.
        overlap: Where a file gives ages both in groups and in their parts, whether to keep the "narrow" or the "wide".
        stock: Turns a population counted at the "end", "start" or "mid" of each year into exposure. The first two
            need `age_at`.
        per: The person-years that rates are per, such as 1000. It also says that the values are rates.
        tfr: For a distribution of births over ages, the total fertility rate: a number, or a table by population.
        negatives: "raise" refuses negative counts; "drop" takes them as missing, with a `Remark`.
        decimal: "." or ",", for numbers such as 1.234 when nothing else in the file shows which is meant.
        encoding: The encoding of text that has no byte-order mark and is not UTF-8.
        sheet: The name of the sheet or data frame, when a workbook or an R file has several tables.

    Returns:
        A row for each cell: the grouping columns, `age`, `age_width`, any other clock and its width, then `events`
        and `exposure`, or else `rate`. Births by order also give `parity`, the parity before the birth. A last
        column `age_open` marks open groups from age 60 up, such as 85+, if there are any.

    Raises:
        InputError: A file is ambiguous or wrong. The message names the line and the remedy.
    """
    choices = Choices(_limits(ages), overlap, negatives)
    counted = exposure_file is not None or exposure is not None or stock is not None
    _check_options(choices, age_at, stock, per, tfr, select, counted)
    reading = {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    sources = [events_file] if exposure_file is None else [events_file, exposure_file]
    tables = [read_table(source, **reading) for source in sources]
    shaping = (exposure_file, events, exposure, groups, select, sum_over, age_column, age_at, stock, per, tfr)
    if all(option is None for option in shaping) and (counts := as_it_stands(tables[0], choices.ages)) is not None:
        return counts.copy() if isinstance(events_file, pd.DataFrame) else counts

    named = [*as_list(events), *as_list(exposure)]
    tables = [lengthened(unpacked(table), named, age_column) for table in tables]
    if len(tables) > 1:
        tables[0] = _with_child_sex(tables[0])
    over = as_list(sum_over)
    for name in (*as_list(groups), *over, *(select or ()), *as_list(age_column)):
        if not any(among(table, [name]) for table in tables):
            find_column(tables[0], name)
    tables = [selected(table, select or {}) for table in tables]
    first, second = tables[0], tables[-1]
    _check_age_definition(first, age_at)

    def cells(table: pd.DataFrame, names: list[str], leading: int, role: str) -> Cells:
        wanted = dict.fromkeys([*as_list(groups), *over])
        labels = None if groups is None else [name for name in wanted if among(table, [name])]
        own = age_column if age_column and among(table, [age_column]) else None
        found = read_cells(table, names, leading, role, own, labels, choices)
        if (ages is not None or age_at is not None or tfr is not None) and not found.has_age:
            raise InputError(f"There are no ages in {origin(table).name}, so leave out ages=, age_at= and tfr=.")
        return found

    if not counted and (names := rate_columns(first, events, declared=per is not None or tfr is not None)):
        check_title(first, "rates")
        if over:
            raise InputError("Rates cannot be added up without their exposure. Use select= in place of sum_over=.")
        top = cells(first, names, len(names), "rates")
        if tfr is None:
            tidy = names == ["rate"] and "age_width" in first
            values = top.values / (per or rates.unit(top, names[0], top.runs(), tidy=tidy))
        else:
            values = rates.births_in_groups(top, top.runs(), tfr, reading)
        return _counts_table(replace(top, values=values), None, choices.ages, age_at, per_group=tfr is not None)

    check_title(first, "events")
    if second is not first:
        check_title(second, "exposure")
        check_pair(first, second)
    event_names, exposure_names = value_columns(first, second, events, exposure, stock is not None)
    kinds = len(event_names)
    if second is first and stock is None:
        top = summed(cells(first, event_names + exposure_names, kinds, "events"), over, kinds)
        return _counts_table(top, top, choices.ages, age_at)
    if second is first:
        first, second = first.drop(columns=exposure_names), first.drop(columns=event_names)
    top = summed(cells(first, event_names, kinds, "events"), over)
    bottom = summed(cells(second, exposure_names, kinds, "exposure"), over, 0)
    if stock is not None:
        bottom = exposure_from_stock(bottom, stock, age_at == "year-end")
    if says_births(first, [*event_names, *age_columns(first)]):
        top, bottom = at_fertile_ages(top, bottom)
        if "sex" in map(plain, shared_groups(top, bottom)):
            remark("The births' sex is taken for the parent's. If it is the child's, rename that column child_sex.")
    return _counts_table(top, bottom, choices.ages, age_at)


def _check_options(choices: Choices, age_at: Any, stock: Any, per: Any, tfr: Any, select: Any, counted: bool) -> None:
    for name, value, allowed in (
        ("overlap", choices.overlap, ("narrow", "wide")),
        ("negatives", choices.negatives, ("raise", "drop")),
        ("age_at", age_at, (None, "event", "year-end")),
        ("stock", stock, (None, *STOCKS)),
    ):
        if value not in allowed:
            raise InputError(f"{name}= must be {' or '.join(filter(None, allowed))}, not {value!r}.")
    if stock in ("end", "start") and age_at is None:
        raise InputError(
            'Which people in a stock are at risk depends on how the events\' ages are defined. Give age_at="event" for '
            'the age when the event happened, or age_at="year-end" for the age reached by the end of its year.'
        )
    if per is not None and not (isinstance(per, Real) and 0 < float(per) < np.inf):
        raise InputError(f"per= must be a number above 0, such as 1000, not {per!r}.")
    if counted + (per is not None) + (tfr is not None) > 1:
        raise InputError("per= is for rates and tfr= for a distribution over ages. Give one alone, and no exposure.")
    if not isinstance(select, Mapping | None):
        raise InputError('select= must give the labels for each column, as in {"geo": ["SE", "NO"]}.')


def _with_child_sex(table: pd.DataFrame) -> pd.DataFrame:
    """In births by a parent's age, sex is the child's, and must not be matched with the sex of those at risk."""
    words = " ".join([origin(table).title, *age_columns(table)]).casefold()
    if ("mother" in words or "father" in words) and says_births(table, age_columns(table)):
        return table.rename(columns=dict.fromkeys(among(table, ["sex"])[:1], "child_sex"))
    return table


def _check_age_definition(table: pd.DataFrame, age_at: str | None) -> None:
    """Eurostat says how ages are defined, and may give both ways in one file."""
    for name in among(table, ["agedef"]):
        if (labels := set(table[name].unique())) & {"REACH", "COMPLET"} - {
            "REACH" if age_at == "year-end" else "COMPLET"
        }:
            raise InputError(
                f"Column {name!r} of {origin(table).name} has {listing(sorted(labels))}. Keep ages in completed years "
                f'with select={{"{name}": "COMPLET"}}, or ages reached with select={{"{name}": "REACH"}} and '
                'age_at="year-end".'
            )


def _limits(ages: Any) -> tuple[float, float]:
    try:
        low, high = (-np.inf, np.inf) if ages is None else map(float, () if isinstance(ages, str) else ages)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(f"ages must be a lower and a higher age, such as (15, 50), not {ages!r}.")
    return low, high


def _counts_table(
    top: Cells, bottom: Cells | None, limits: tuple[float, float], age_at: str | None, *, per_group: bool = False
) -> pd.DataFrame:
    """The long table of the events in `top` and the exposure in `bottom`, or with no `bottom` of the rates in `top`.

    Several columns of values are parities. Rates `per_group` are summed over the years of an age group.
    """
    other = top if bottom is None else bottom
    if other is top:
        rows = partners = np.arange(len(top.age))
        run = top.runs()
        check_distinct(top, combine([run, top.age], len(rows)))
    else:
        rows, partners, run = join(top, other)
    keep, age, width = age_groups(top, other, rows, partners, run, limits)
    rows, partners, run, age, width = (values[keep] for values in (rows, partners, run, age, width))
    kinds = top.values.shape[1] // (2 if bottom is top else 1)
    events = top.values[rows, :kinds] / (width[:, None] if per_group else 1)
    exposure = None if bottom is None else bottom.values[partners, -kinds:]
    if age_at == "year-end":
        age, width = np.maximum(age - 0.5, 0), width + np.minimum(age - 0.5, 0)

    cell, parity = np.nonzero(usable(events, exposure))
    if kinds > 1 or origin(top.table).across:
        order = np.lexsort((age[cell], parity, run[cell]))
        cell, parity = cell[order], parity[order]
    shared = shared_groups(top, other).values()
    columns: dict[str, Any] = {name: column.array.take(rows[cell]) for name, column in top.groups.items()}
    columns |= {name: column.array.take(partners[cell]) for name, column in other.groups.items() if name not in shared}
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
    is_open = ((top.kind[rows] == AND_OVER) | (other.kind[partners] == AND_OVER))[cell]
    is_open &= (age[cell] >= OPEN_FROM - 0.5) | ("age_open" in top.table.columns)
    return pd.DataFrame(columns | ({"age_open": is_open} if is_open.any() else {}), copy=False)
