"""Tables of rates with no counts: their unit, which is never taken in silence, and distributions over ages."""

import re
from numbers import Real
from typing import Any

import numpy as np

from ..._core.errors import InputError, listing, remark
from ..columns import numeric_columns
from ..formats.origin import origin, where
from ..formats.reading import Source, read_table
from .cells import Cells
from .databases import is_database
from .grouping import combine
from .joining import stacked
from .roles import among
from .wide import lengthened

_UNIT = re.compile(
    r"(?:per|pour|por(?: cada)?|pro|je|\bpr\.?|\bá)[\s_]*"
    r"(thousand|mille?|10{0,2}[\s,._]?000(?![,.]?\d)|100(?= (?:women|femmes)))|‰",
    re.IGNORECASE,
)


def _is_distribution(cells: Cells, run: np.ndarray, whole: float) -> np.ndarray:
    """Whether the values of each cell's population add up to `whole`, but for rounding. No values at all do too."""
    known = ~np.isnan(cells.values[:, 0])
    sums, count = (np.bincount(run, weights) for weights in (np.where(known, cells.values[:, 0], 0), known))
    return ((count == 0) | ((count > 2) & (abs(sums / whole - 1) < 0.004)))[run]


def subject_of(cells: Cells, name: str) -> str:
    source = origin(cells.table)
    return f"The values in {source.name}" if source.across else f"The values of {name!r} in {source.name}"


def captions(cells: Cells) -> list[str]:
    """The labels that all the cells have, such as that of an indicator which was selected."""
    texts = [column for _, column in cells.table.items() if column.dtype.kind == "O"]
    return [str(column.iloc[0]) for column in texts if column.iloc[:50].nunique() == 1 == column.nunique()]


def stated_unit(cells: Cells, name: str, of: str = "person-years") -> float | None:
    """What the column's name, a caption or the file's title says that the values are per."""
    if not (match := _UNIT.search(" ; ".join([name, *captions(cells), origin(cells.table).title]))):
        return None
    per = float(re.sub(r"\D", "", match[0]) or 1000)
    remark(
        "units",
        f"{subject_of(cells, name)} are read as rates per {per:,g} {of}, for it says {match[0]!r}. If not, give per=.",
    )
    return per


def unit(cells: Cells, name: str, run: np.ndarray, *, tidy: bool) -> float:
    """The person-years that the rates in column `name` are per: as the file says, or else 1 if that is plausible."""
    subject, positive = subject_of(cells, name), cells.values[cells.values > 0]
    if is_database(cells.table) or not len(positive):
        return 1.0
    if per := stated_unit(cells, name):
        return per
    for whole in (100, 1):
        if not tidy and _is_distribution(cells, run, whole).all():
            raise InputError(
                f"{subject} add up to {whole} in each population, so they look like a distribution over ages. "
                "Give the total fertility rates with tfr=, or if these are rates, their unit with per=."
            )
    if np.quantile(positive, 0.9, method="lower") > 1:
        raise InputError(
            f"{subject} reach {positive.max():g}, too high for rates per person-year. Give their unit, as in "
            "per=1000 or per=1. If they are events, give the exposure too; if a population, give scale=."
        )
    if not tidy:
        remark(
            "units", f"{subject} are read as rates per person-year. If they have another unit, give it, as in per=1000."
        )
    return 1.0


def births_in_groups(cells: Cells, run: np.ndarray, tfr: float | Source, reading: dict[str, Any]) -> np.ndarray:
    """The births per woman in each age group, from a distribution over ages and each population's `tfr`."""
    fits = {whole: _is_distribution(cells, run, whole) for whole in (100, 1)}
    whole = max(fits, key=lambda whole: fits[whole].sum())
    if not fits[whole].all():
        row = int(fits[whole].argmin())
        total = np.nansum(cells.values[run == run[row]])
        raise InputError(
            f"{cells.place(row)}: the values of this population add up to {total:g}"
            ", so they are not a distribution over ages, which adds up to 100 or 1. Correct them, or leave out tfr=."
        )
    if isinstance(tfr, Real) and not 0 < float(tfr) < np.inf:
        raise InputError(f"tfr= must be a number above 0, or a table with one for each population, not {tfr}.")
    totals = float(tfr) if isinstance(tfr, Real) else _totals(cells, tfr, reading)[:, None]
    return cells.values / whole * totals


def _totals(cells: Cells, source: Source, reading: dict[str, Any]) -> np.ndarray:
    """Each cell's total fertility rate, NaN where `source` has none."""
    table = lengthened(read_table(source, **reading), ["tfr"], None)
    if not (found := among(table, ["tfr"]) or among(table, ["value"])):
        raise InputError(f"{origin(table).name} needs a column tfr, or years across. It has {listing(table.columns)}.")
    (values,) = numeric_columns(table, found[:1], flags=True)
    shared = {name: matches[0] for name in cells.groups if (matches := among(table, [name]))}
    size = len(table)
    key = combine(
        (stacked(table[column], cells.groups[name]) for name, column in shared.items()), size + len(cells.age)
    )
    repeated = np.bincount(key[:size])[key[:size]] > 1
    for bad, fault in (
        (
            repeated,
            f"other rows have the same {listing(shared) or 'labels'}. Give both files the same grouping columns",
        ),
        ((values < 0) | np.isinf(values), "a total fertility rate is negative or infinite. Correct it"),
    ):
        if bad.any():
            raise InputError(f"{where(table, table.index[bad.argmax()])}: {fault}.")
    totals = np.full(key.max() + 1, np.nan)
    totals[key[:size]] = values
    if (lacking := np.isnan(totals := totals[key[size:]])).any():
        remark(
            "unmatched",
            f"{origin(table).name} has no TFR for some populations, such as {cells.population(lacking.argmax())}.",
        )
    return totals
