"""Rows of a counts table that count the same people twice."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._core.errors import InputError, listing, remark
from .._tables.columns import factorise, refuse_rows
from .._tables.counts.roles import YEARS, among
from .._tables.formats.origin import rows_named
from .populations import Rows

_ROUNDING = 1e-9
_MEASURES = ("events", "exposure", "rate", "age", "age_width", "age_open")


def bands_overlap(lo: np.ndarray, hi: np.ndarray) -> bool:
    """Whether any two different bands do."""
    first = factorise([lo, hi], len(lo))[1]
    return bool(np.any(lo[first[1:]] < np.maximum.accumulate(hi[first[:-1]]) - _ROUNDING))


def _codes(table: pd.DataFrame, names: list[str]) -> list[np.ndarray]:
    return [pd.factorize(table[name], use_na_sentinel=False)[0] for name in names]


def check_copies(table: pd.DataFrame, rows: Rows) -> None:
    """Two rows may agree by chance. All of a table's rows do not, if they have ages."""
    code, first = factorise([rows.population, *_codes(table, list(table.columns))], len(table))
    if len(first) == len(table):
        return
    copies, owner = np.bincount(code), rows.population[first]
    fewest = np.full(rows.populations, len(table))
    np.minimum.at(fewest, owner, copies)
    distinct = np.bincount(owner, minlength=rows.populations)
    doubled = (distinct > 1) & (fewest > 1) & (fewest * distinct == rows.counts)
    later = np.arange(len(table)) != first[code]
    banded = "age_width" in table.columns
    if banded and doubled.all():
        refuse_rows(table, later, "age", "It repeats an earlier row, as does the whole table. Drop the copies.")
    if banded or doubled.any():
        remark(
            "repeated-rows",
            f"Some rows repeat an earlier one in every column ({rows_named(table, later)}), and count as more people.",
        )


def check_overlaps(table: pd.DataFrame, rows: Rows, band: tuple[np.ndarray, np.ndarray]) -> None:
    """Refuse a row that is the sum of others, and remark on any other overlap of ages."""
    labels = [name for name in table.columns if name not in _MEASURES]
    run = factorise([rows.population, *_codes(table, labels)], len(table))[0]
    order = np.lexsort((-band[1], band[0], run))
    # End to end along one line, the runs cannot overlap each other.
    edges, places = np.unique(np.round(band, 9), return_inverse=True)
    lo, hi = (places.reshape(2, -1) + run * len(edges))[:, order]
    begin, end = np.arange(len(table)) + 1, np.searchsorted(lo, hi)
    last = np.maximum(end - 1, 0)
    overlapping = (end > begin) & ((lo[last] != lo) | (hi[last] != hi))
    if not overlapping.any():
        return
    subtotal = overlapping & (end > begin + 1)
    for name in ("events", "exposure"):
        values = table[name].to_numpy(float)[order]
        totals = np.append(0, np.cumsum(values))
        subtotal &= np.isclose(totals[end] - totals[begin], values, rtol=1e-6)
    back = np.argsort(order)
    refuse_rows(
        table, subtotal[back], "age", "It is the total of narrower groups, whose people it counts again. Drop it."
    )
    remark(
        "overlapping-ages",
        f"The ages of some rows overlap those of others ({rows_named(table, overlapping[back])}). They count as "
        "different people. If they are not, the errors are too small.",
    )


def check_shared_exposure(table: pd.DataFrame, rows: Rows, apart: Sequence[str]) -> None:
    """Refuse rows that are about to be added up, if they split the events of the same people, as causes do."""
    apart = [name for name in table.columns if name in ("age", *apart, *among(table, YEARS))]
    cell, first = factorise([rows.population, *_codes(table, apart)], len(table))
    exposure, later = table["exposure"].to_numpy(float), np.arange(len(table)) != first[cell]
    unlike = rows.totals(exposure != exposure[first[cell]]) > 0
    shared = later & (exposure > 0) & ~unlike[rows.population]
    others = [name for name in table.columns if name not in (*_MEASURES, *apart)]
    codes = dict(zip(others, _codes(table, others), strict=True))
    if splitting := [name for name in others if np.any(shared & (codes[name] != codes[name][first[cell]]))]:
        raise InputError(
            f"Rows that differ in {listing(splitting)} share their exposure, as causes do, so they cannot be added up. "
            "Add that to `by`, or add up their events and count the exposure once."
        )
