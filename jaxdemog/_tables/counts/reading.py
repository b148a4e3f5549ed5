"""Read events and exposure, or rates, into a counts table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from ..columns import find_column
from ..formats.file import as_file
from ..formats.origin import origin
from ..formats.reading import Source, read_table
from . import matching, rates, stocks
from .age_labels import AND_OVER, TOTAL, read_labels
from .ages import OPEN_FROM
from .cells import Cells, Choices, check_distinct, read_cells, usable, without_unused
from .databases import check_pair, check_title, says_births, says_deaths, says_rates
from .derived import STOCKS, exposure_from_stock, remark_on_totals, summed
from .grouping import combine
from .joining import age_groups, at_fertile_ages, join, shared_groups
from .roles import Columns, age_columns, among, as_list, plain, rate_columns, stock_column, value_columns
from .stubs import filled_down, selected, unpacked, with_measures_across, with_sections
from .tidy import as_it_stands
from .wide import lengthened

AgeAt = Literal["event", "year-end"] | None

_AGE_DEFINITIONS = {"COMPLET": "event", "ACY": "event", "REACH": "year-end", "ARDY": "year-end"}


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
    header: int | Sequence[int] | None = None,
    rows: tuple[int | None, int | None] | None = None,
    separator: str | None = None,
    missing: str | Sequence[str] | None = None,
    zero: str | Sequence[str] | None = None,
    labels: Mapping[Any, str] | None = None,
    scale: float | Mapping[str, float] | None = None,
    share_over: str | None = None,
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
        header, rows, separator, missing, zero, labels, scale: As in `File`, for every file. To give any option to one
            file alone, pass that file as a `File`.
        share_over: For a stock alone, the column over whose labels to give each count's `share`.

    Returns:
        A row for each cell: the grouping columns, `age`, `age_width`, any other clock and its width, then `events`
        and `exposure`, or else `rate`, or for a stock alone `count`. Births by order also give `parity`, the parity
        before the birth. A last column `age_open` marks open groups from age 60 up, such as 85+, if there are any.

    Raises:
        InputError: A file is ambiguous or wrong. The message names the line and the remedy.
    """
    choices = Choices(_limits(ages), overlap, negatives)
    counted = exposure_file is not None or exposure is not None or stock is not None
    _check_options(choices, age_at, stock, per, tfr, select, counted)
    reading = {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    layout = {
        "header": header,
        "rows": rows,
        "separator": separator,
        "missing": missing,
        "zero": zero,
        "labels": labels,
        "scale": scale,
    }
    files = [as_file(source, **reading, **layout) for source in (events_file, exposure_file) if source is not None]
    tables = [read_table(replace(file, scale=None, select=None)) for file in files]
    shaping = (
        exposure_file,
        events,
        exposure,
        groups,
        select,
        sum_over,
        age_column,
        age_at,
        stock,
        per,
        tfr,
        files[0].scale,
        files[0].select,
    )
    if all(option is None for option in shaping) and (counts := as_it_stands(tables[0], choices.ages)) is not None:
        return counts.copy() if isinstance(files[0].source, pd.DataFrame) else counts

    # A row for each cell, and only the rows that are wanted.
    named, over = [*as_list(events), *as_list(exposure)], as_list(sum_over)
    tables = [
        with_measures_across(lengthened(filled_down(with_sections(unpacked(own))), named, age_column), named)
        for own in tables
    ]
    if len(tables) > 1:
        tables[0] = _with_child_sex(tables[0])
    for name in (*as_list(groups), *over, *(select or ()), *as_list(age_column)):
        if not any(among(table, [name]) for table in tables):
            find_column(tables[0], name)
    for table, file in zip(tables, files, strict=True):
        for name in file.select or ():
            find_column(table, (among(table, [name]) or [name])[0])
    tables = [
        selected(table, {**(select or {}), **(file.select or {})}) for table, file in zip(tables, files, strict=True)
    ]
    first, second = tables[0], tables[-1]
    age_at = _age_definition(first, age_at)

    def cells(table: pd.DataFrame, names: list[str], leading: int, role: str) -> Cells:
        wanted = dict.fromkeys([*as_list(groups), *over])
        by = None if groups is None else [name for name in wanted if among(table, [name])]
        own = age_column if age_column and among(table, [age_column]) else None
        scaled = replace(choices, scale=files[-(role == "exposure")].scale)
        found = read_cells(table, names, leading, role, own, by, scaled)
        if (ages is not None or age_at is not None or tfr is not None) and not found.has_age:
            raise InputError(f"There are no ages in {origin(table).name}, so leave out ages=, age_at= and tfr=.")
        return found

    declared = per is not None or tfr is not None
    rated = [] if counted else rate_columns(first, events, declared)
    alone = stock_column(first, events) if second is first and exposure is None and not declared else None
    if alone and not (rated and says_rates(first)):
        top = cells(first, [alone], 1, "rates" if rated else "counts")
        if not rated or share_over or stocks.are_shares(top):
            return stocks.table_of(_counts_table(summed(top, over), None, choices.ages, age_at), top, share_over)
    elif share_over is not None:
        raise InputError("share_over= is for a table that holds a stock alone. Leave it out.")

    if rated:
        check_title(first, "rates")
        if over:
            raise InputError("Rates cannot be added up without their exposure. Use select= in place of sum_over=.")
        top = cells(first, rated, len(rated), "rates")
        if tfr is None:
            tidy = rated == ["rate"] and "age_width" in first
            values = top.values / (per or rates.unit(top, rated[0], top.runs(), tidy=tidy))
        else:
            values = rates.births_in_groups(top, top.runs(), tfr, reading)
        options = {"per_group": tfr is not None, "from_birth": says_deaths(first, rated)}
        return _counts_table(replace(top, values=values), None, choices.ages, age_at, **options)

    check_title(first, "events")
    if second is not first:
        check_title(second, "exposure")
        check_pair(first, second)
    event_names, exposure_names = value_columns(first, second, events, exposure, stock is not None)
    kinds, births = (
        len(event_names),
        says_births(first, [*event_names, *age_columns(first), *among(first, ["child_sex"])]),
    )
    from_birth = not births and says_deaths(first, event_names)
    if second is first and stock is None:
        top = summed(cells(first, event_names + exposure_names, kinds, "events"), over, kinds)
        remark_on_totals(top)
        return _counts_table(top, top, choices.ages, age_at, from_birth=from_birth)
    if second is first:
        first, second = first.drop(columns=exposure_names), first.drop(columns=event_names)
    top = summed(cells(first, event_names, kinds, "events"), over)
    bottom = summed(cells(second, exposure_names, kinds, "exposure"), over, 0)
    if stock is not None:
        bottom = exposure_from_stock(bottom, stock, age_at == "year-end")
    if births:
        top, bottom = at_fertile_ages(matching.all_children(top, bottom), bottom)
        if "sex" in map(plain, shared_groups(top, bottom)):
            remark(
                "The births' sex is taken for the parent's. If it is the child's, rename that column child_sex "
                "with labels=."
            )
    top, bottom = matching.in_common_groups(top, matching.in_every_year(top, bottom))
    remark_on_totals(top)
    return _counts_table(top, bottom, choices.ages, age_at, from_birth=from_birth)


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
    if not (sexes := among(table, ["sex"])) or not (names := age_columns(table)):
        return table
    words = " ".join([origin(table).title, *names]).casefold()
    if not (("mother" in words or "father" in words) and says_births(table, names)):
        groups = read_labels([str(label) for label in table[names[0]].dropna().unique()])
        ages = np.array([group.age for group in groups if group and group.kind < TOTAL])
        if says_deaths(table, table.columns) or not matching.has_sex_of_child(table, ages):
            return table
        remark(
            f"{origin(table).name} is taken for births by the child's sex, by its ages and its ratio of the sexes. "
            'If it is not, name its values, as in labels={"value": "deaths"}.'
        )
    return table.rename(columns={sexes[0]: "child_sex"})


def _age_definition(table: pd.DataFrame, age_at: AgeAt) -> AgeAt:
    """Eurostat and the Human Fertility Collection say how ages are defined, and may give both ways in one file."""
    for name in among(table, ["agedef"]):
        labels = set(table[name].unique())
        meant = {_AGE_DEFINITIONS[label] for label in labels if label in _AGE_DEFINITIONS}
        if len(meant) > 1 or (age_at and meant - {age_at}):
            raise InputError(
                f"Column {name!r} of {origin(table).name} has {listing(sorted(labels))}. Keep one kind of age, as in "
                f'select={{"{name}": "{min(labels)}"}}. Ages reached in the year go with age_at="year-end".'
            )
        if meant == {"year-end"} and age_at is None:
            remark(
                f"By column {name!r} the ages are those reached during the year, so cells begin half a year earlier."
            )
            return "year-end"
    return age_at


def _limits(ages: Any) -> tuple[float, float]:
    try:
        low, high = (-np.inf, np.inf) if ages is None else map(float, () if isinstance(ages, str) else ages)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(f"ages must be a lower and a higher age, such as (15, 50), not {ages!r}.")
    return low, high


def _counts_table(
    top: Cells,
    bottom: Cells | None,
    limits: tuple[float, float],
    age_at: str | None,
    *,
    per_group: bool = False,
    from_birth: bool = False,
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
    keep, age, width = age_groups(top, other, rows, partners, run, limits, from_birth)
    rows, partners, run, age, width = (values[keep] for values in (rows, partners, run, age, width))
    kinds = top.values.shape[1] // (2 if bottom is top else 1)
    events = top.values[rows, :kinds] / (width[:, None] if per_group else 1)
    exposure = None if bottom is None else np.where(partners[:, None] < 0, np.nan, bottom.values[partners, -kinds:])
    if age_at == "year-end":
        age, width = np.maximum(age - 0.5, 0), width + np.minimum(age - 0.5, 0)

    cell, parity = np.nonzero(usable(events, exposure))
    if kinds > 1 or origin(top.table).across:
        order = np.lexsort((age[cell], parity, run[cell]))
        cell, parity = cell[order], parity[order]
    shared = shared_groups(top, other).values()
    columns: dict[str, Any] = {name: column.array.take(rows[cell]) for name, column in top.groups.items()}
    columns |= {
        name: column.array.take(partners[cell])
        for name, column in other.groups.items()
        if name not in {*shared, *top.groups}
    }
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
