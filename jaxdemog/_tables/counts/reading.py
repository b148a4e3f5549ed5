"""Read events and exposure, or rates, or a stock, into a counts table."""

import itertools
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, recording_remarks, remark, say
from ..._core.progress import job
from ..columns import numeric_columns
from ..formats.file import File, as_file
from ..formats.origin import origin, rows_named, with_origin
from ..formats.reading import Source, read_table
from . import matching, meaning, rates, stocks
from .assembly import counts_table
from .cells import Cells, Choices, read_cells, usable
from .databases import check_pair, check_title, says_births, says_deaths, says_net_migration, says_rates
from .derived import exposure_from_stock, remark_on_totals, summed
from .grouping import combine
from .options import Holds, Options
from .preparing import age_definition, prepared
from .roles import (
    LIFE_TABLE_COLUMNS,
    YEARS,
    Columns,
    age_columns,
    among,
    are_orders_of_all_women,
    as_list,
    counts_beside_rates,
    exposure_beside,
    plain,
    rate_columns,
    stock_column,
    value_columns,
)
from .sexes import are_sexes, sex_named
from .tidy import as_it_stands
from .units import scales


@job("Reading")
def read_counts(
    events_file: Source,
    exposure_file: Source | None = None,
    *,
    events: Columns | None = None,
    exposure: Columns | None = None,
    ages: tuple[float, float] | None = None,
    groups: Columns | None = None,
    select: Mapping[str, object] | None = None,
    sum_over: Columns | None = None,
    age_column: str | None = None,
    age_at: Literal["event", "year-end"] | None = None,
    overlap: Literal["narrow", "wide"] = "narrow",
    stock: Literal["end", "start", "mid"] | None = None,
    per: float | None = None,
    tfr: float | Source | None = None,
    negatives: Literal["raise", "drop", "keep"] = "raise",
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
    keep: Columns | None = None,
    holds: Holds | None = None,
) -> pd.DataFrame:
    """Read events and exposure, or rates alone, from the files of databases and statistical offices or tidy tables.

    Cells without exposure or events, rows of totals or of unknown age, and populations that only one file has are
    left out, each with a `Remark`. Years across the columns become a column `year`.

    Args:
        events_file: A text, Excel, Parquet, Stata or R file, or a pandas, Polars or Arrow table, with events or rates.
        exposure_file: Likewise for the exposure, if `events_file` does not hold it too.
        events: The column of events or rates, if its name is not a usual one, or to choose a sex ("Female"). A list
            names births by order, from the first, or both sexes, which become a first column `sex`.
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
        negatives: "raise" refuses negative counts; "drop" takes them as missing, with a `Remark`. "keep" is for net
            migrants, and is needed only if neither the column, the title nor the file is called so.
        decimal: "." or ",", for numbers such as 1.234 when nothing else in the file shows which is meant.
        encoding: The encoding of text that has no byte-order mark and is not UTF-8.
        sheet: The name of the sheet or data frame, when a workbook or an R file has several tables.
        header, rows, separator, missing, zero, labels, scale: As in `File`, for every file. To give any option to one
            file alone, pass that file as a `File`.
        share_over: For a stock alone, the column over whose labels to give each count's `share`.
        keep: Further columns of `events_file` to carry along, if it has them, such as a prevalence.
        holds: What the values of a file without counts are: "rates", the chances of dying "qx", the survivors "lx", or
            the "contributions" of whole age groups to total fertility. By default their numbers and names tell.

    Returns:
        A row for each cell: the grouping columns, `age`, `age_width`, any other clock and its width, then `events`
        and `exposure`, or else `rate`, `qx` or `lx`, or for a stock alone `count`. Births by order also give
        `parity`, the parity before the birth, or with the exposure of all women `order`. A last column `age_open`
        marks open groups from age 60 up, such as 85+, if there are any.

    Raises:
        InputError: A file is ambiguous or wrong. The message names the line and the remedy.
    """
    given = dict(locals())
    if are_sexes(as_list(events)):
        return _by_sex(given, as_list(events), as_list(exposure))
    options = Options(**{field.name: given[field.name] for field in fields(Options)})
    options.check(two_files=exposure_file is not None)
    for_each = {field.name: given[field.name] for field in fields(File) if field.name not in ("source", "select")}
    files = [as_file(source, **for_each) for source in (events_file, exposure_file) if source is not None]
    limits, tables = options.limits, [read_table(replace(file, scale=None, select=None)) for file in files]

    plain_reading = len(files) == 1 and not options.reshapes and files[0].scale is None and files[0].select is None
    if plain_reading and (counts := as_it_stands(tables[0], limits)) is not None:
        return counts.copy() if isinstance(files[0].source, pd.DataFrame) else counts

    tables = prepared(tables, files, options)
    first = tables[0]
    rated = [] if len(tables) > 1 or stock is not None else rate_columns(first, events, options.declares_rates)
    if (
        len(tables) == 1
        and exposure is None
        and (counts := _Reader(options, files).stock(first, bool(rated))) is not None
    ):
        return counts
    reader = _Reader(replace(options, age_at=age_definition(first, age_at)), files)
    if rated and share_over is None and (exposure is None or len(rated) == 1):
        return reader.rates(first, rated)
    if len(tables) == 1 and (events, exposure, stock) == (None, None, None) and (pair := counts_beside_rates(first)):
        return reader.events_and_rates(first, *pair)
    if share_over is not None:
        raise InputError("share_over= is for a table that holds a stock alone. Leave it out.")
    if are_orders_of_all_women(tables[-1], as_list(events), as_list(exposure)):
        counts, sizes = _one_below_another(given, as_list(events), as_list(exposure) * len(as_list(events)))
        counts.insert(list(counts.columns).index("age"), "order", np.repeat(np.arange(len(sizes)) + 1, sizes))
        return counts
    return reader.events_and_exposure(tables[0], tables[-1])


def read_by_order(births: Source, exposure: Source) -> pd.DataFrame:
    """From a file with a column of births for each order, named as the Human Fertility Database does."""
    table = read_table(births)
    if len(orders := [name for name in table.columns if re.fullmatch(r"[bB]\d+\D*", str(name))]) < 2:
        raise InputError(
            f"{origin(table).name} has no columns B1, B2 and so on. Read it with `read_counts`, naming the columns of "
            "the birth orders in events=, and give that table alone."
        )
    return read_counts(births, exposure, events=orders)


def _by_sex(arguments: dict[str, Any], events: list[str], exposure: list[str]) -> pd.DataFrame:
    if len(exposure) not in (0, len(events)):
        raise InputError("Give exposure= a column for each sex in events=, in the same order, or leave it out.")
    if any(plain(name) == "sex" for name in arguments["select"] or ()):
        raise InputError("Each sex has a column of its own. Choose with events=, and leave the sex out of select=.")
    table, sizes = _one_below_another(arguments, events, exposure)
    table.insert(0, "sex", pd.Categorical(np.repeat(events, sizes), events))
    return table


def _one_below_another(
    arguments: dict[str, Any], events: list[str], exposure: list[str]
) -> tuple[pd.DataFrame, list[int]]:
    """The tables of several columns of events, and the rows that each has. A remark on them all is made once."""
    tables, said, told = [], {}, defaultdict[str, list[str]](list)
    for top, bottom in itertools.zip_longest(events, exposure):
        for_column: dict[str, Any] = arguments | {"events": top, "exposure": bottom}
        with recording_remarks(silently=True) as remarks:
            tables.append(read_counts(**for_column))
        for text, one in {str(one): one for one in remarks}.items():
            said[text] = one
            told[text].append(top)
    for text, columns in told.items():
        say(said[text] if columns == events else said[text]._with_prefix(listing(columns)))
    if any("age_open" in table.columns for table in tables):
        tables = [table.assign(age_open=table.get("age_open", False)) for table in tables]
    return pd.concat(tables, ignore_index=True), [len(table) for table in tables]


def _of_sex(counts: pd.DataFrame, column: str) -> pd.DataFrame:
    """A life table's rule for infants needs the sex, which no column tells once one has been chosen."""
    if sex := sex_named(column):
        counts.attrs["sex"] = sex
    return counts


def _without_repeats(table: pd.DataFrame, names: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """Rates that are given twice, unlike counts, cannot be of other people.

    A life table's other columns repeat them too, but for `ex`, which closes it. Its name is given back.
    """
    if (copies := table.duplicated().to_numpy()).any():
        remark(
            "repeated-rows",
            f"Left out the rates that repeat an earlier row in every column ({rows_named(table, copies)}).",
        )
    others = [column for column in table.columns if plain(column) in LIFE_TABLE_COLUMNS and column not in names]
    ex = [column for column in others if plain(column) == "ex"]
    return with_origin(table.loc[~copies].drop(columns=[column for column in others if column not in ex]), table), ex


@dataclass(frozen=True)
class _Reader:
    """A method for each kind of table."""

    options: Options
    files: list[File]

    def stock(self, table: pd.DataFrame, like_rates: bool) -> pd.DataFrame | None:
        """None if the table is not a stock alone. Fractions are one only if they are shares."""
        options, name = self.options, stock_column(table, self.options.events)
        if name is None or options.declares_rates or (like_rates and says_rates(table)):
            return None
        if options.negatives == "raise" and says_net_migration(table, name):
            return replace(self, options=replace(options, negatives="keep")).stock(table, like_rates)
        is_net = options.negatives == "keep"
        like_rates = like_rates and self.files[0].scale is None and not is_net  # thousands of people have fractions too
        with recording_remarks(silently=True) as remarks:  # rates are read afresh, and make their own
            cells = self._cells(table, [name], 1, "rates" if like_rates else "counts")
        if (
            options.share_over is None
            and not is_net
            and not among(table, ["population", "pop"])
            and meaning.are_survivors(cells)
        ):
            return self.rates(table, [name])
        if options.share_over is None and not stocks.are_shares(cells):
            if like_rates:
                return None
            meaning.check_one_indicator(cells, refuse=True)
        say(*remarks)
        options = replace(options, age_at=age_definition(table, options.age_at, ask=False))
        return stocks.table_of(counts_table(self._summed(cells), None, options), cells, options.share_over, is_net)

    def rates(self, table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        """Or whatever stands in their place. With an exposure beside them they give events."""
        check_title(table, "rates")
        options, name, exposure = self.options, names[0], exposure_beside(table, self.options.exposure)
        if options.sum_over:
            raise InputError("Rates cannot be added up. Use select= in place of sum_over=.")
        table, ex = _without_repeats(table, names)
        options = replace(options, keep=[*as_list(options.keep), *as_list(exposure), *ex])
        cells = replace(self, options=options)._cells(table, names, len(names), "rates")
        if options.tfr is None:
            holds, values = meaning.interpreted(cells, name, options)
        else:
            reading = {option: getattr(self.files[0], option) for option in ("decimal", "encoding", "sheet")}
            holds, values = "rates", rates.births_in_groups(cells, cells.runs(), options.tfr, reading)

        from_birth = holds in ("qx", "lx") or says_deaths(table, names)
        counts = counts_table(replace(cells, values=values), None, replace(options, holds=holds), from_birth=from_birth)
        if holds in ("qx", "lx"):
            return _of_sex(counts.rename(columns={"rate": holds} | dict.fromkeys(ex, "ex")), name)
        counts = counts.drop(
            columns=[column for column in ex if column not in among(counts, as_list(self.options.keep))]
        )
        return _of_sex(counts if exposure is None else self._with_events(counts, exposure, table), name)

    def _with_events(self, counts: pd.DataFrame, exposure: str, table: pd.DataFrame) -> pd.DataFrame:
        scale = np.ravel(scales(table, [exposure], self.files[0].scale))[0]
        people = scale * numeric_columns(with_origin(counts.copy(), table), [exposure], flags=True)[0]
        counts = counts.drop(columns=exposure).assign(events=counts["rate"] * people, exposure=people)
        return counts.loc[usable(counts["events"].to_numpy(), people)].reset_index(drop=True)

    def events_and_rates(self, table: pd.DataFrame, events: str, rate: str) -> pd.DataFrame:
        """The exposure is their quotient. Where there are no events it is that of the nearest rows of the same age."""
        cells = self._cells(table, [events, rate], 1, "events")
        of_rates = replace(cells, values=cells.values[:, 1:])
        per = self.options.per or rates.unit(of_rates, rate, cells.runs(), tidy=True)
        counted, rated = cells.values.T
        exposure = pd.Series(per * counted / np.where(rated > 0, rated, np.nan))
        alike = [labels for name, labels in cells.groups.items() if labels.dtype == "category" or plain(name) in YEARS]
        by_age = exposure.groupby(combine([cells.age, *alike], len(exposure)))
        exposure = exposure.mask(counted == 0, by_age.ffill().fillna(by_age.bfill()))
        remark("stock", f"{origin(table).name} has no exposure, so it is taken as the events over their rates.")
        both = self._summed(replace(cells, values=np.column_stack([counted, exposure])))
        return counts_table(both, both, self.options, from_birth=True)

    def events_and_exposure(self, first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
        options = self.options
        check_title(first, "events")
        if second is not first:
            check_title(second, "exposure")
            check_pair(first, second)
        events, exposure = value_columns(first, second, options.events, options.exposure, options.stock is not None)
        births = says_births(first, [*events, *age_columns(first), *among(first, ["child_sex"])])
        from_birth, parities = not births and says_deaths(first, events), len(events)

        if second is first and options.stock is None:
            top = bottom = self._summed(self._cells(first, events + exposure, parities, "events"), parities)
        else:
            if second is first:
                first, second = first.drop(columns=exposure), first.drop(columns=events)
            top = self._summed(self._cells(first, events, parities, "events"))
            bottom = self._summed(self._cells(second, exposure, parities, "exposure"), 0)
            if options.stock is not None:
                bottom = exposure_from_stock(bottom, options.stock, options.age_at == "year-end")
            top, bottom = matching.matched(top, bottom, births)
        remark_on_totals(top)
        return _of_sex(counts_table(top, bottom, options, from_birth=from_birth), events[0])

    def _summed(self, cells: Cells, exposure_from: int | None = None) -> Cells:
        return summed(cells, as_list(self.options.sum_over), exposure_from)

    def _cells(self, table: pd.DataFrame, names: list[str], leading: int, role: str) -> Cells:
        options, file = self.options, self.files[-1 if role == "exposure" else 0]
        wanted = dict.fromkeys([*as_list(options.groups), *as_list(options.sum_over)])
        by = None if options.groups is None else [name for name in wanted if among(table, [name])]
        ages = options.age_column if options.age_column and among(table, [options.age_column]) else None
        if options.negatives == "keep" and role != "counts":
            raise InputError(f'negatives="keep" is for net migrants alone, and not for {role}. Leave it out.')
        choices = Choices(
            options.limits, options.overlap, options.negatives, file.scale, tuple(among(table, as_list(options.keep)))
        )
        cells = read_cells(table, names, leading, role, ages, by, choices)
        if not cells.has_age and any(option is not None for option in (options.ages, options.age_at, options.tfr)):
            raise InputError(f"There are no ages in {origin(table).name}, so leave out ages=, age_at= and tfr=.")
        return cells
