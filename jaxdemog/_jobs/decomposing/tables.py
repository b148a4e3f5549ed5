"""The gap in life expectancy or in total fertility between two tables, by age, and by cause or birth order."""

import re
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from ..._data.base import as_table
from ..._data.causes import gathered
from ..._data.grids import Grids, labels_of, to_grid
from ..._data.populations import matched
from ..._engine.batches import take
from ..._results.frames import Piece, limits, to_frame
from ..._schedules import fertility
from ..._schedules.closing import Rules, closed_by_law
from ..._schedules.grid import ROUNDING, Edges, Grid, Kind
from ..._schedules.life_tables.decomposing import Pairing, Side, contributions
from ..._schedules.life_tables.table import layout_of
from ..._schedules.outcome import Outcome, Status, for_each, worst
from ..._tables.columns import as_names
from ..._tables.counts.roles import among
from ..._tables.counts.sexes import sex_column, sex_named
from ..._tables.formats.reading import Source
from ..by_age.assumptions import MEANINGS, remark_on_assumptions
from ..by_age.fertility import remark_on_short_ages
from ..life_tables.deaths import Deaths

_MEANINGS = MEANINGS | {Status.NOT_IDENTIFIED: "one of the two lacks some ages, or enough deaths in old age"}


class _Table(NamedTuple):
    grids: Grids
    labels: list[Hashable]  # of its causes or orders
    partial: bool  # whether they fall short of its total

    def batch(self, part: int, labels: Sequence[Hashable]) -> tuple[Grid, np.ndarray | None]:
        """With all its events, and then those of each of these causes."""
        populations, grid, _ = self.grids.parts[part]
        if not labels:
            return grid, None
        events = Deaths(populations, grid, self.grids.carried[part]).causes
        rest = np.maximum(events[:, 0] - events[:, 1:].sum(1), 0)
        parts = (events[:, 1 + self.labels.index(label)] if label in self.labels else rest for label in labels)
        return grid, np.stack([events[:, 0], *parts], axis=1)


def _read(source: Source, by: list[str], kind: Kind, column: str) -> _Table:
    table = as_table(source)
    partial = False
    by, labels, carried = labels_of(table, among(table, by), None, lone_sex=False), [], {}
    if name := next((name for name in among(table, [column]) if name not in by), None):
        causes = gathered(table, name, by)
        table, labels, carried = causes.table, causes.labels, causes.carried
        partial = bool(np.any(causes.events[1:].sum(0) < (1 - 1e-9) * causes.events[0]))
    grids = to_grid(table, by, kind, lone_sex=False, carried=carried)
    grids.data._remark_on_weights()
    remark_on_assumptions(grids, None)
    remark_on_short_ages(grids)
    return _Table(grids, labels, partial)


def gaps(
    measure: str, first: Source, second: Source, by: str | Sequence[str] | None, ages: Edges | None, level: float
) -> pd.DataFrame:
    if not re.fullmatch(r"tfr|ex|e\d+", measure):
        raise InputError(f"For two tables, `measure` must be 'ex', one such as 'e65', or 'tfr', but is {measure!r}.")
    kind, column = (Kind.BIRTHS, "order") if measure == "tfr" else (Kind.DEATHS, "cause")
    sources, by = [as_table(source) for source in (first, second)], as_names(by)
    if lacking := [name for name in by if not any(among(table, [name]) for table in sources)]:
        raise InputError(f"Neither table has the column {listing(lacking)}, named in `by`.")
    tables = [_read(source, by, kind, column) for source in sources]
    labels, (old, new) = _common_labels(tables, column), (table.grids for table in tables)
    if old.counted != new.counted:
        remark("some-errors", "One table has rates without counts, which are taken to be exact.")
    elif not old.counted:
        remark("no-errors", "Rates without counts are taken to be exact.")
    keys, rows = matched(_with_sexes_alike(old, new), "table")

    def pieces() -> Iterator[Piece]:
        (part, place), (other_part, other_place) = (_places(t.grids)[:, r] for t, r in zip(tables, rows, strict=True))
        for i, j in np.unique([part, other_part], axis=1).T:
            pairs = np.flatnonzero((part == i) & (other_part == j))
            batches = [table.batch(number, labels) for table, number in zip(tables, (i, j), strict=True)]
            of_kind = _of_births if kind == Kind.BIRTHS else _of_deaths
            edges, (values, status) = of_kind(measure, batches, (place[pairs], other_place[pairs]), ages)
            yield _piece(pairs, edges, Outcome(values, status), {column: labels} if labels else {}, level)

    return to_frame(keys, pieces(), _MEANINGS)


def _common_labels(tables: list[_Table], column: str) -> list[Hashable]:
    first, second = (table.labels for table in tables)
    if bool(first) != bool(second):
        remark("causes-added", f"Only one table has a column `{column}`, so the gap is by age alone.")
        return []
    if unmatched := [label for label in (*first, *second) if label not in first or label not in second]:
        raise InputError(f"Only one table has the {column} {listing(unmatched)}. Name them alike, or add rows of 0.")
    return [*first, *["the rest"] * any(table.partial for table in tables)]


def _with_sexes_alike(old: Grids, new: Grids) -> list[pd.DataFrame]:
    """The keys of each. One sex may be compared with the other, but not with each of both."""
    first, second = (sex_column(grids.keys) for grids in (old, new))
    if first and second:
        spelt = {sex_named(label): label for label in old.keys[first].unique() if sex_named(label)}
        labels = [spelt.get(sex_named(label), label) for label in new.keys[second]]
        return [old.keys, new.keys.drop(columns=second).assign(**{first: labels})]
    if (first and pd.notna(new.sexes).all()) or (second and pd.notna(old.sexes).all()):
        raise InputError("One table has both sexes, and the other one. Keep one sex in each, or both.")
    return [old.keys, new.keys]


def _places(grids: Grids) -> np.ndarray:
    """Each population's part, and its place there."""
    places = np.zeros((2, len(grids.keys)), int)
    for number, part in enumerate(grids.parts):
        places[0, part.populations], places[1, part.populations] = number, np.arange(len(part.populations))
    return places


def _bands(starts: Edges, ages: Edges | None) -> tuple[np.ndarray, np.ndarray]:
    """The band of each group, and the first group of each band."""
    inside = starts if ages is None else ages[(ages > starts[0]) & (ages <= starts[-1])]
    if len(cutting := np.setdiff1d(inside.round(9), starts.round(9))):
        raise InputError(f"No age group of the tables begins at {cutting[0]:g}. Choose `ages` among their own.")
    begins = np.isin(starts.round(9), inside.round(9)) | (starts == starts[0])
    return np.cumsum(begins) - 1, np.flatnonzero(begins)


def _unlike_ages() -> InputError:
    return InputError("The two tables have different age groups. Give them the same, with `rates(counts, edges=...)`.")


def _of_deaths(
    measure: str, batches: list[tuple[Grid, np.ndarray | None]], rows: tuple[np.ndarray, ...], ages: Edges | None
) -> tuple[Edges, Outcome]:
    grids = [grid for grid, _ in batches]
    age = max(grid.edges[0] for grid in grids) if measure == "ex" else float(measure[1:])
    each = [grid.edges[:-1][grid.edges[:-1] > age - ROUNDING] for grid in grids]
    size = min(map(len, each))
    if not size or abs(each[0][0] - age) > ROUNDING:
        raise InputError(f"No age group of both tables begins at {age:g}. Choose another age for `measure`.")
    if not np.allclose(each[0][:size], each[1][:size]):
        raise _unlike_ages()
    band, firsts = _bands(each[0][:size], ages)
    old, new = (layout_of(grid, grid.edges) for grid in grids)
    starts = len(grids[0].groups) - len(each[0]), len(grids[1].groups) - len(each[1])
    sides = [
        take(Side(grid, closed_by_law(grid, Rules()), causes), chosen)
        for (grid, causes), chosen in zip(batches, rows, strict=True)
    ]
    cost = len(old.edges) ** 2 * (1 if sides[0].causes is None else sides[0].causes.shape[1])
    found = for_each(contributions, *sides, cost=cost, settings=(Pairing((old, new), starts, tuple(band.tolist())),))
    return np.append(each[0][firsts], np.inf), found


def _of_births(
    measure: str, batches: list[tuple[Grid, np.ndarray | None]], rows: tuple[np.ndarray, ...], ages: Edges | None
) -> tuple[Edges, Outcome]:
    """An age that one table lacks has no births there, as in its total fertility."""
    edges = np.unique(np.concatenate([grid.edges for grid, _ in batches]).round(9))
    band, firsts = _bands(edges[:-1], ages)
    value, variance, statuses = 0.0, 0.0, []
    for sign, (grid, orders), chosen in zip((-1, 1), batches, rows, strict=True):
        if np.any(np.diff(places := np.searchsorted(edges, grid.edges.round(9))) > 1):
            raise _unlike_ages()
        members = np.eye(len(firsts))[band[places[:-1]]]
        shares = 1 if orders is None else orders[:, 1:] / np.maximum(orders[:, :1], 1e-300)
        rates, variances = (
            np.nan_to_num(v) if orders is None else np.nan_to_num(v)[:, None] * shares
            for v in (grid.rates, grid.variances)
        )
        value = value + sign * ((rates * grid.widths) @ members)[chosen]
        variance = variance + grid.counted * ((abs(variances) * grid.widths**2) @ members)[chosen]
        tests = {
            Status.NO_DATA: ~np.any(grid.exposure > 0, 1),
            Status.NOT_IDENTIFIED: fertility.unknown_rates(grid).any(1),
        }
        statuses.append(worst(tests)[chosen])
    status = np.maximum(*statuses)
    blank = np.where(status > Status.BOUNDARY, np.nan, 0).reshape(-1, *[1] * (np.ndim(value) - 1))
    values = {"contribution": value + blank, "se": np.sqrt(variance) + blank, "last": np.full(len(status), len(firsts))}
    return np.append(edges[firsts], edges[-1]), Outcome(values, status)


def _piece(pairs: np.ndarray, edges: Edges, found: Outcome, labels: dict[str, list[Hashable]], level: float) -> Piece:
    value, se = (np.asarray(found.values[name]) for name in ("contribution", "se"))
    last, status = (np.reshape(v, (-1, *[1] * (value.ndim - 1))) for v in (found.values["last"], found.status))
    band, se = np.arange(len(edges) - 1), np.where(se > 0, se, np.nan)
    columns = {name: pd.Series(values).to_numpy()[:, None] for name, values in labels.items()}
    columns |= {"age": edges[:-1], "age_width": np.where(band == last, np.inf, np.diff(edges))}
    columns |= {"contribution": value, "status": status, "se": se}
    lower, upper = limits("", value, se, level, "plain").values()
    return Piece(pairs, columns | {"lower": lower, "upper": upper}, band <= last)
