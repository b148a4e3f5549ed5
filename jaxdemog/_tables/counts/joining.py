"""The joining of events to exposure."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from ..formats.origin import origin
from ..labels import label
from .age_labels import AND_OVER, AND_UNDER, EDGE, RANGE, UP_TO
from .ages import ROUNDING, fill_widths, next_age
from .cells import Cells, check_distinct, counted
from .grouping import combine, year_column
from .roles import GROUPS, plain


def stacked(first: Any, second: Any) -> np.ndarray:
    """Codes for two columns of labels, end to end. Labels that print alike match, whatever their types."""
    (a, a_labels), (b, b_labels) = (column.factorize(use_na_sentinel=False) for column in (first, second))
    shared = pd.factorize(np.array(["" if pd.isna(x) else label(x) for x in (*a_labels, *b_labels)], dtype=object))[0]
    return shared[np.concatenate([a, b + len(a_labels)])]


def shared_groups(events: Cells, exposure: Cells) -> dict[str, str]:
    """The grouping columns of `events` that join it to `exposure`, each with its name there.

    One that has a single label in each file, and not the same, describes the file, unless it is known to group.
    """
    folded = {plain(name): name for name in exposure.groups}
    shared = {
        name: name if name in exposure.groups else folded[plain(name)]
        for name in events.groups
        if plain(name) in folded
    }
    years = year_column(events.groups), year_column(exposure.groups)
    if years[0] and years[1] and years[0] not in shared and years[1] not in shared.values():
        shared[years[0]] = years[1]

    def describes_files(name: str, other: str) -> bool:
        if plain(name) in GROUPS or name == years[0]:
            return False
        in_events, in_exposure = events.groups[name].unique(), exposure.groups[other].unique()
        return (
            len(in_events) == len(in_exposure) == 1
            and str(in_events[0]) != str(in_exposure[0])
            and not _may_be_places(name, in_events[0], in_exposure[0])
        )

    return {name: other for name, other in shared.items() if not describes_files(name, other)}


def _may_be_places(name: str, *labels: object) -> bool:
    """Two short codes, such as SE and NO, more likely name populations than files."""
    return "unit" not in plain(name) and all(str(label).isupper() and len(str(label)) <= 3 for label in labels)


def join(events: Cells, exposure: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each cell of the populations in both files: its row in each (-1 if none), and its run of ages."""
    files = [origin(cells.table).name for cells in (events, exposure)]
    if (events.clocks.keys(), events.has_age) != (exposure.clocks.keys(), exposure.has_age):
        raise InputError(f"{files[0]} and {files[1]} have different clocks. Give both the same edges and widths.")
    shared = shared_groups(events, exposure)
    if apart := [name for name in events.groups if name in exposure.groups and name not in shared]:
        pairs = (f"{name} ({events.population(0, [name])}; {exposure.population(0, [name])})" for name in apart)
        remark(
            "files-differ",
            f"The files differ in {listing(pairs, 4)}, which is taken to describe each file. "
            "Check that they belong together.",
        )
    n, total = len(events.age), len(events.age) + len(exposure.age)
    population = combine((stacked(events.groups[a], exposure.groups[b]) for a, b in shared.items()), total)
    run = population
    if events.clocks:
        run = combine([run, *(np.concatenate([v, exposure.clocks[c]]) for c, v in events.clocks.items())], total)
    age, ages = pd.factorize(np.concatenate([events.age, exposure.age]))
    key = pd.factorize(run * len(ages) + age)[0]

    sides = ((events, slice(n), list(shared)), (exposure, slice(n, None), list(shared.values())))
    rows = np.full((2, key.max() + 1), -1)
    present = np.zeros((2, population.max() + 1), dtype=bool)
    for i, (cells, part, names) in enumerate(sides):
        check_distinct(cells, key[part], [name for name in cells.groups if name not in names])
        rows[i, key[part]] = np.arange(len(cells.age))
        present[i, population[part]] = True
    both = present[0] & present[1]
    notes = []
    for (cells, part, names), file in zip(sides, files, strict=True):
        if len(alone := np.flatnonzero(~both[population[part]])):
            firsts = alone[np.unique(population[part][alone], return_index=True)[1]]
            notes.append(f"only {file} has {_populations(cells, firsts, names)}")
    if not both.any():
        raise InputError(f"No population is in both files: {'; '.join(notes)}. Give both the same labels.")
    if notes:
        remark("unmatched", f"Left out the populations that are not in both files: {'; '.join(notes)}.")
    source = np.where(rows[0] >= 0, rows[0], n + rows[1])
    keep = both[population[source]]
    return rows[0, keep], rows[1, keep], run[source[keep]]


def _populations(cells: Cells, rows: np.ndarray, names: list[str]) -> str:
    """Name populations briefly, with consecutive years as ranges: "NOR 1956-1985, NOR 1990"."""
    spans: list[list[Any]] = []
    for *labels, last in zip(*(cells.groups[name].iloc[rows].tolist() for name in names), strict=True):
        if spans and spans[-1][0] == labels and isinstance(last, int) and str(spans[-1][2]) == str(last - 1):
            spans[-1][2] = last
        else:
            spans.append([labels, last, last])
    return listing(" ".join([*map(str, labels), str(a) if a is b else f"{a}-{b}"]) for labels, a, b in spans)


def at_fertile_ages(births: Cells, exposure: Cells) -> tuple[Cells, Cells]:
    """Pair the open groups of births, "-14" and "49+", with the nearest women alone, as the HFD does."""
    first, last = (births.age == age for age in (births.age.min(), births.age.max()))
    low, high = -np.inf, births.age.max() if (births.kind[last] == AND_OVER).all() else np.inf
    if np.isin(births.kind[first], (AND_UNDER, UP_TO)).all():
        low = births.age.min()
        ending = (exposure.kind == RANGE) & (exposure.age + exposure.width == low + 1)
        if ending.any():  # "under 20" goes with "15-19"
            low, width = exposure.age[ending].max(), exposure.width[ending].min()
            fields = {"kind": RANGE, "age": low, "width": width}
            births = replace(births, **{key: np.where(first, new, getattr(births, key)) for key, new in fields.items()})
    within = (exposure.age >= low) & (exposure.age <= high)
    if within.all() or not within.any():
        return births, exposure
    ends = " and ".join(f"{age:g}" for age in (low, high) if np.isfinite(age))
    remark(
        "open-births",
        f"The open groups of births are set against the exposure at {ends} alone, and the ages beyond are left out.",
    )
    return births, exposure.take(np.flatnonzero(within))


def age_groups(
    top: Cells,
    bottom: Cells,
    rows: np.ndarray,
    partners: np.ndarray,
    run: np.ndarray,
    limits: tuple[float, float],
    from_birth: bool = False,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which cells are within `limits`, and the edge and width of each. Those within must line up and not overlap."""

    def sides(field: str, blank: float) -> tuple[np.ndarray, np.ndarray]:
        of_top, of_bottom = getattr(top, field)[rows], getattr(bottom, field)[partners]
        return np.where(rows >= 0, of_top, blank), np.where(partners >= 0, of_bottom, blank)

    def cell(i: int) -> str:
        cells, row = (top, rows[i]) if rows[i] >= 0 else (bottom, partners[i])
        return f"{cells.place(row)} ({cells.describe(row)})"

    stated, kind = np.fmax(*sides("age", np.nan)), np.maximum(*sides("kind", EDGE))
    top_width, bottom_width = sides("width", np.nan)
    order = np.lexsort((stated, run))
    back = np.empty_like(order)
    back[order] = np.arange(len(order))
    filled = fill_widths(kind[order], stated[order], np.fmax(top_width, bottom_width)[order], run[order], from_birth)
    age, width, doubt, following = (values[back] for values in (*filled, next_age(stated[order], run[order])))

    low, high = limits
    keep = (age + width > low + ROUNDING) & (age < high - ROUNDING)
    if not keep.any():
        raise InputError(f"No cell lies within ages {low:g} to {high:g}: they run from {age.min():g} to {age.max():g}.")
    # An open group of events beyond all the exposure is a cell without any, and no sign that the groups differ.
    beyond = ((kind == UP_TO) & (stated < bottom.age.min())) | (
        (kind == AND_OVER) & (stated >= np.max(bottom.age + np.fmax(bottom.width, 1))) & (bottom.kind != AND_OVER).all()
    )
    line_up = "Give both files the same age groups, or keep the ages they share with ages=."
    faults: list[tuple[np.ndarray, Callable[[int], str]]] = [
        ((partners < 0) & ~beyond, lambda i: f"has no exposure in {origin(bottom.table).name}. {line_up}"),
        (
            ~np.isclose(top_width, bottom_width, 0, ROUNDING) & ~np.isnan(top_width + bottom_width),
            lambda i: f"has another width in {bottom.place(partners[i])}. {line_up}",
        ),
        (rows < 0, lambda i: f"has no events in {origin(top.table).name}. {line_up}"),
        (
            following < np.where(kind == AND_OVER, np.inf, age + width - ROUNDING),
            lambda i: (
                f"overlaps the group from age {following[i]:g}. Remove any subtotals, give both ends in completed "
                "years (15-19, 20-24), or leave the group out with ages=."
            ),
        ),
        (
            (age < low - ROUNDING) | (age + width > high + ROUNDING),
            lambda i: f"runs from {age[i]:g} to {age[i] + width[i]:g}, and the limits of ages cut it. Move the limit.",
        ),
    ]
    for bad, explain in faults:
        if found := np.flatnonzero(bad & keep)[:1].tolist():
            raise InputError(f"{cell(found[0])} {explain(found[0])}")
    if len(found := np.flatnonzero(doubt & keep)):
        i = int(found[0])
        remark(
            "ages-read",
            f"The ages leave the width of {counted(len(found))} in doubt: {cell(i)} is taken to "
            f"end at {age[i] + width[i]:g}. To settle it, write groups as 15-19 or add a column age_width.",
        )
    if len(found := np.flatnonzero(keep & (kind == UP_TO) & (width > 1) & ((age > 0) | (width > 5)) & (partners >= 0))):
        i = int(found[0])
        remark(
            "ages-read",
            f"The first group, under {stated[i] + 1:g}, is taken to begin at {age[i]:g}. For another age, give labels= "
            f"that turn it into one such as {age[i]:g}-{stated[i]:g}.",
        )
    return keep, age, width
