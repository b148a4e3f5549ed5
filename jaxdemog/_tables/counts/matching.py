"""Bringing the cells of two files to one shape: the same sexes, years and age groups."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import remark
from ..columns import numeric_columns
from ..formats.origin import origin
from .age_labels import AND_OVER, EDGE, RANGE, UP_TO
from .ages import ROUNDING
from .cells import Cells
from .derived import summed
from .grouping import combine, total_among, totals_by, year_column
from .joining import at_fertile_ages, shared_groups
from .roles import among, is_sex, plain

_BOYS_PER_GIRL = 1.0, 1.15


def matched(events: Cells, exposure: Cells, births: bool) -> tuple[Cells, Cells]:
    if births:
        events, exposure = at_fertile_ages(_all_children(events, exposure), exposure)
        if "sex" in map(plain, shared_groups(events, exposure)):
            remark(
                "whose-sex",
                "The births' sex is taken for the parent's. If it is the child's, rename it child_sex with labels=.",
            )
    events, exposure = _with_parts_matched(events, exposure)
    return _in_common_groups(events, _in_every_year(events, exposure))


def _are_boys_and_girls(labels: pd.Series, values: np.ndarray) -> bool:
    """Whether two labels share the values as the sexes do births. A third may be their total."""
    sums = np.sort(totals_by(labels, values))
    sums = sums[:2] if len(sums) == 3 and np.isclose(sums[2], sums[:2].sum(), rtol=0.01) else sums
    return len(sums) == 2 and _BOYS_PER_GIRL[0] * sums[0] < sums[1] < _BOYS_PER_GIRL[1] * sums[0]


def has_sex_of_child(table: pd.DataFrame, ages: np.ndarray) -> bool:
    """Whether values that nothing names are births by the child's sex: at fertile ages, and in its ratio."""
    sexes, values = among(table, ["sex"]), among(table, ["value", "obs_value"])
    if not (sexes and values and len(ages)) or ages.min() < 9 or ages.max() > 60:
        return False
    return _are_boys_and_girls(pd.Series(table[sexes[0]]), numeric_columns(table, values[:1], flags=True)[0])


def _all_children(births: Cells, women: Cells) -> Cells:
    """Boys and girls together, if the women's file does not tell them apart."""
    shared = shared_groups(births, women)
    for name, labels in births.groups.items():
        named = name == "child_sex" or any(map(is_sex, labels.unique()[:4]))
        if name not in shared and named and _are_boys_and_girls(labels, births.values[:, 0]):
            remark(
                "whose-sex",
                f"{name} in {origin(births.table).name} is taken for the child's sex, and both are counted. "
                "For one, give select=.",
            )
            return summed(births, [name])
    return births


def _in_every_year(events: Cells, exposure: Cells) -> Cells:
    """An exposure with no years, repeated for each of the events'."""
    name = year_column(events.groups)
    if name is None or year_column(exposure.groups) is not None or len(years := events.groups[name].unique()) == 1:
        return exposure
    remark(
        "exposure-reused",
        f"{origin(exposure.table).name} has no years, so it is taken as the exposure of each of the {len(years):,} in "
        f'{origin(events.table).name}. If it is that of all together, give sum_over="{name}".',
    )
    return _repeated(exposure, {name: pd.array(years)})


def _repeated(exposure: Cells, labels: dict[str, Any]) -> Cells:
    """Once for each row of these columns of labels."""
    size, times = len(exposure.age), len(next(iter(labels.values())))
    repeated, which = exposure.take(np.tile(np.arange(size), times)), np.repeat(np.arange(times), size)
    columns = {name: pd.Series(values.take(which), repeated.table.index) for name, values in labels.items()}
    return replace(repeated, groups=repeated.groups | columns)


def _with_parts_matched(events: Cells, exposure: Cells) -> tuple[Cells, Cells]:
    """Where only the events are divided: causes all have the whole exposure, and otherwise only a total has it."""
    shared = shared_groups(events, exposure)
    for name in (name for name in events.groups if name not in shared and name != year_column(events.groups)):
        labels, twins = events.groups[name], events.with_twins([name])
        if plain(name) == "cause":
            first = np.flatnonzero(~labels.duplicated().to_numpy())
            return events, _repeated(exposure, {twin: events.groups[twin].array.take(first) for twin in twins})
        if found := total_among(labels, events.cell_without(twins), events.values[:, 0]):
            remark(
                "totals",
                f"{origin(exposure.table).name} has no {name}, so it is set against {found[0]!r}, the total in "
                f"{origin(events.table).name}.",
            )
            return _with_parts_matched(events.take(np.flatnonzero(np.asarray(labels == found[0]))), exposure)
    return events, exposure


def _spans(cells: Cells) -> tuple[np.ndarray, np.ndarray] | None:
    """The ages that each cell covers, if the labels leave no doubt. Bare ages must be single ones."""
    bare = np.unique(cells.age[(cells.kind == EDGE) & np.isnan(cells.width)])
    if len(bare) > 1 and np.diff(bare).min() != 1:
        return None
    high = np.where(cells.kind == AND_OVER, np.inf, cells.age + np.where(np.isnan(cells.width), 1, cells.width))
    return np.where(cells.kind == UP_TO, -np.inf, cells.age), high


def _in_common_groups(events: Cells, exposure: Cells) -> tuple[Cells, Cells]:
    """Where one file's age groups are made up of the other's, add up the narrower ones."""
    event_spans, exposure_spans = _spans(events), _spans(exposure)
    if event_spans is None or exposure_spans is None or not events.has_age:
        return events, exposure
    return _into(events, event_spans, exposure, exposure_spans), _into(exposure, exposure_spans, events, event_spans)


def _into(
    cells: Cells, spans: tuple[np.ndarray, np.ndarray], wider: Cells, wide: tuple[np.ndarray, np.ndarray]
) -> Cells:
    (low, high), size = spans, len(cells.age)
    kind, age, width, grouped = cells.kind.copy(), cells.age.copy(), cells.width.copy(), np.zeros(size, bool)
    candidates = np.flatnonzero(np.isin(wider.kind, (RANGE, UP_TO, AND_OVER)) | (wider.width > 0))
    for i in candidates[np.unique(combine([ends[candidates] for ends in wide], len(candidates)), return_index=True)[1]]:
        lo, hi = wide[0][i], wide[1][i]
        inside = (low >= lo) & (high <= hi)
        whole = inside.any() and low[inside].min() <= max(lo, 0) and high[inside].max() == hi
        if whole and not np.any((low == lo) & (high == hi)) and len(np.unique(low[inside])) > 1:
            kind[inside], age[inside], width[inside], grouped = (
                wider.kind[i],
                wider.age[i],
                wider.width[i],
                grouped | inside,
            )
    if not grouped.any():
        return cells

    run = cells.runs()
    key = combine([run, age, np.where(grouped, -1, np.arange(size))], size)
    first = np.unique(key, return_index=True)[1]
    values = np.column_stack([np.bincount(key, column) for column in cells.values.T])
    # A group that lacks one of its parts is not known. Each should have as many as the fullest of its kind.
    parts = np.bincount(key)
    lacking = parts < pd.Series(parts).groupby(age[first]).transform("max").to_numpy()
    lacking |= np.bincount(key, high - low) < width[first] - ROUNDING
    values[lacking & grouped[first]] = np.nan
    remark(
        "ages-merged", f"{origin(cells.table).name}: added up its ages into the groups of {origin(wider.table).name}."
    )
    return replace(replace(cells, kind=kind, age=age, width=width).take(first), values=values)
