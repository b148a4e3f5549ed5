"""Hoem's (1969, "Primary marital fertility", §4) theory of occurrence/exposure rates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from ..._core.errors import InputError, listing, remark
from ..._core.progress import job
from ..._data.base import as_table
from ..._data.cells import band_of
from ..._data.counts import Counts
from ..._data.grids import to_grid
from ..._data.populations import describe, split
from ..._results import statuses
from ..._results.intervals import critical_value
from ..._results.tests import chi_squared
from ..._schedules.grid import Kind
from ..._tables.columns import column, flags, numbers, refuse_rows, spelling
from ..._tables.formats.reading import Source
from .poisson import poisson_rates
from .standardising import Population, standardised

Edges = Mapping[Any, Any]

_CELLS = "age", "age_width", "age_open", "events", "exposure"


def _clocks(table: pd.DataFrame) -> list[str]:
    return [name for name in table.columns if f"{name}_width" in table.columns]


def _rebanded(table: pd.DataFrame, edges: Edges) -> pd.DataFrame:
    """The table with each cell labelled by the wider band that holds it."""
    for clock, given in edges.items():
        cuts, (lo, hi) = np.asarray(given, float), Counts(table)._band(clock)
        if cuts.ndim != 1 or len(cuts) < 2 or not np.all(np.diff(cuts) > 0):
            raise InputError(f"The `edges` of `{clock}` must be two or more increasing numbers, but are {given}.")
        band, cut = band_of(cuts, lo, hi)
        refuse_rows(table, cut, clock, "An edge cuts its band. Use the table's own.")
        inside = (band >= 0) & (band < len(cuts) - 1)
        if not inside.all():
            held = numbers(table, "events")[~inside].sum()
            remark(
                "outside-edges",
                f"Left out {np.sum(~inside):,} cells outside the edges of {clock}, which held {held:,.6g} events.",
            )
        table = table.loc[inside].assign(**{clock: cuts[band[inside]], f"{clock}_width": np.diff(cuts)[band[inside]]})
    return table


def _summed(
    counts: Source, by: str | Sequence[str] | None, edges: Edges | None, extra: Sequence[str] = ()
) -> pd.DataFrame:
    """D and M of Hoem's equations 4 and 5: the events and exposure in each band of each cause's own partition."""
    table = as_table(counts)
    table = table.drop(columns=["rate"] * ("events" in table.columns), errors="ignore")
    table = table.assign(**{name: numbers(table, name, least=0) for name in ("events", "exposure")})
    data = Counts(table)
    data._remark_on_weights()
    data._check_repeats(split([table], [])[1][0])
    if edges and "age_open" in data.table.columns:
        table = table.assign(age_open=data.table["age_open"])
    bands = [name for clock in _clocks(table) for name in (clock, f"{clock}_width")]
    totals = ["events", "exposure", *["age_open"] * ("age_open" in table.columns)]
    table = table.assign(**{name: flags(table, name) for name in totals[2:]})
    others = [name for name in table.columns if name not in (*bands, *totals)]
    labels = others if by is None else spelling(table, by, "by")
    labels = list(dict.fromkeys([*labels, *extra, *(["cause"] if "cause" in table.columns else [])]))
    edges = edges or {}
    by_cause = {cause: partition for cause, partition in edges.items() if isinstance(partition, Mapping)}
    table = _rebanded(table, {clock: cuts for clock, cuts in edges.items() if clock not in by_cause})
    if by_cause:
        causes = column(table, "cause", ", which `edges` by cause need")
        if unknown := [cause for cause in by_cause if cause not in set(causes)]:
            raise InputError(
                f"`edges` names the unknown cause {listing(unknown)}. Choose from {listing(causes.unique())}."
            )
        table = pd.concat(
            [_rebanded(rows, by_cause.get(cause, {})) for cause, rows in table.groupby("cause", observed=True)]
        )
    groups = table.groupby([*labels, *bands] or np.zeros(len(table)), observed=True, dropna=False)
    return pd.DataFrame(groups[totals].sum()).reset_index(drop=not labels + bands)


@job("Computing rates")
def rates(
    counts: Source,
    by: str | Sequence[str] | None = None,
    *,
    edges: Edges | None = None,
    level: float = 0.95,
    standardise: Population | None = None,
) -> pd.DataFrame:
    """Each cell's `rate` D/M, its `se` √D/M, and Garwood's exact limits `lower` and `upper`, which hold for any count.

    A cell with no events has the `status` `boundary` and no error, and one with no exposure has `no_data`.

    Args:
        counts: A counts table.
        by: The columns to keep apart, besides the clocks and `cause`. By default all of them.
        edges: Wider bands for some clocks, as in `{"age": [15, 30, 50]}`. For each cause to have its own, give such a
            dictionary by cause.
        level: The coverage of the limits.
        standardise: A standard population by age, as a table or a dictionary; `"total"` for all the exposure; or
            `"esp2013"`, `"who2000"` or `"us2000"` for the European, the WHO's and that of the United States. Each
            population then has one row, with its directly standardised rate and Fay and Feuer's limits.
    """
    critical_value(level)
    table = as_table(counts)
    if standardise is not None and edges is None and "rate" in table.columns and "events" not in table.columns:
        others = [name for name in table.columns if name not in (*_CELLS, "rate")]
        by = others if by is None else [*spelling(table, by, "by"), *{"cause"} & set(others)]
        return _standardised(table, list(dict.fromkeys(by)), standardise, level)
    oldest = numbers(table, "age").max() if standardise is not None else np.inf
    table = _summed(table, by, edges)
    if standardise is not None:
        if "age_open" not in table.columns and np.max(np.asarray(table["age"] + table["age_width"])) <= oldest:
            table = table.assign(age_open=False)  # the edges have cut off the older ages
        table = table.assign(**({"age_open": table["age_open"] > 0} if "age_open" in table.columns else {}))
        return _standardised(table, [name for name in table.columns if name not in _CELLS], standardise, level)
    *columns, (_, status) = poisson_rates(table["events"].to_numpy(), table["exposure"].to_numpy(), level).items()
    last = {"age_open": table.pop("age_open") > 0} if "age_open" in table.columns else {}
    return statuses.appended(table.assign(**dict(columns), **last), statuses.WORDS[status])


def _standardised(cells: pd.DataFrame, labels: list[str], population: Population, level: float) -> pd.DataFrame:
    grids = to_grid(cells, labels, Kind.OTHER)
    grid, keys = grids.together(), grids.keys
    columns = {"events": grid.events.sum(1), "exposure": grid.exposure.sum(1)} | standardised(grid, population, level)
    unknown, unobserved = np.isnan(np.asarray(columns["rate"])), columns["exposure"] == 0
    if not grids.counted:
        grids.remark_on_errors()
        columns = {name: values * (1 if name == "rate" else np.nan) for name, values in columns.items()}
    if unknown.any():
        remark(
            "missing-cells",
            f"In {describe(keys, unknown)} an age group has no exposure, so the rate is NaN. Use wider `edges`.",
            keys.loc[unknown],
        )
    tests = {statuses.NO_DATA: unobserved, statuses.NOT_IDENTIFIED: unknown}
    status = statuses.first_that_holds(tests | {statuses.BOUNDARY: columns["rate"] == 0})
    return statuses.appended(keys.assign(**columns), status)


@job("Testing")
def rates_test(
    counts: Source, between: str | Sequence[str], by: str | Sequence[str] | None = None, *, edges: Edges | None = None
) -> pd.DataFrame:
    """Hoem's (§4.15) likelihood-ratio test that the populations in `between` have the same rate in every cell.

    With R cells and S populations it has R(S - 1) degrees of freedom, less one for each cell that a population lacks.
    Every column that is not in `between` tells cells apart. There is a test for each value of `by`, and `edges` is as
    in `rates`. The columns are `statistic`, `df`, `p_value` and `status`.
    """
    counts = as_table(counts)
    between, by = spelling(counts, between, "between"), spelling(counts, by, "by")
    table = _summed(counts, None, edges, [*between, *by]).drop(columns="age_open", errors="ignore")
    if (lost := table.loc[table["exposure"] == 0, "events"].sum()) > 0:
        remark("no-exposure", f"Left out the cells with no exposure, which held {lost:,.6g} events.")
    table = table.assign(events=table["events"].where(exposed := table["exposure"] > 0, 0), exposed=exposed)
    labels = [name for name in table.columns if name not in (*between, "events", "exposure")]
    cells = table.groupby(labels, observed=True, dropna=False)
    expected = table["exposure"] * cells["events"].transform("sum") / cells["exposure"].transform("sum")
    terms = table.assign(
        statistic=2 * (xlogy(table["events"], table["events"]) - xlogy(table["events"], expected)),
        df=exposed & (cells.cumcount() > 0),
    )
    if empty := np.sum(terms["df"] & (expected == 0)):
        remark(
            "empty-cells",
            f"Cells in which no population has an event give {empty:,} of the degrees of freedom, which makes the test "
            "too mild. Leave them out, or widen the bands with `edges`.",
        )
    totals = pd.DataFrame(
        terms.groupby(by or np.zeros(len(table)), observed=True, dropna=False)[["statistic", "df"]].sum()
    ).reset_index(drop=not by)
    return chi_squared(totals.loc[:, by], totals["statistic"], totals["df"])
