"""Age labels, and the widths of age groups that a file leaves unsaid."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .files import where
from .numerals import MISSING

# What a label says of its group.
EDGE, RANGE, AND_UNDER, AND_OVER, TOTAL, UNKNOWN = range(6)

_OLDEST = 150  # anything above is a code, such as 999
_AGE = r"(\d+(?:[.,]\d+)?)"
_PATTERNS = {
    EDGE: _AGE,
    RANGE: r"(\d+) ?(?:[-‐‑–—−]|to) ?(\d+)",
    AND_UNDER: rf"{_AGE} ?[-–−]",
    AND_OVER: rf"{_AGE} ?(?:\+|(?:and|or) (?:over|older|above|more))",
    TOTAL: r"(?:(?:grand |sub-?)?totals?|tot|all|sum)(?:,? (?:all )?ages)?:?",
    UNKNOWN: r"(?:age )?(?:unk|unknown|not (?:known|stated|specified)|unspecified|missing)(?: age)?",
}


def _parse_label(label: str) -> tuple[int, float, float] | None:
    """The kind, the lower edge and the width, NaN where the label does not give one."""
    if label in MISSING:
        return UNKNOWN, np.nan, np.nan
    for kind, pattern in _PATTERNS.items():
        if match := re.fullmatch(pattern, label, re.IGNORECASE):
            ages = [float(age.replace(",", ".")) for age in match.groups()] or [np.nan]
            width = ages[1] + 1 - ages[0] if kind == RANGE else np.nan
            return None if width <= 0 or ages[0] > _OLDEST else (kind, ages[0], width)
    return None


def parse_ages(table: pd.DataFrame, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's kind of label, lower edge, and width where the labels give it."""
    column: Any = table[name]
    codes, labels = column.factorize(use_na_sentinel=False)
    parsed = []
    for code, label in enumerate(labels):
        text = "" if pd.isna(label) else " ".join(str(label).split())
        if (group := _parse_label(text)) is None:
            raise InputError(
                f"{where(table, table.index[np.argmax(codes == code)])}: {text!r} in column {name!r} is not an age. "
                "Write ages in years, as 15, 15-19, 12- or 55+, or as 'total' or 'unknown'."
            )
        parsed.append(group)
    kind, age, width = np.array(parsed).T
    return kind.astype(np.int8)[codes], age[codes], width[codes]


def _shifted(values: np.ndarray, run: np.ndarray, by: int) -> np.ndarray:
    """The value `by` cells further on (1 or -1) in the same run, or NaN."""
    same = np.roll(run, -by) == run
    same[-1 if by > 0 else 0] = False
    return np.where(same, np.roll(values, -by), np.nan)


def next_age(age: np.ndarray, run: np.ndarray) -> np.ndarray:
    """The next age in each run of cells, which are sorted by run and age."""
    return _shifted(age, run, 1)


def fill_widths(
    kind: np.ndarray, age: np.ndarray, width: np.ndarray, run: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower edge and width of every cell, and whether the width is in doubt. Cells are sorted by run and age.

    A bare age reaches to the next one, unless that step looks like missing cells: a multiple of the least step that
    is not part of a series of five- or ten-year groups.
    """
    step = np.round(next_age(age, run) - age, 9)
    steps = step[~np.isnan(step)]
    if np.isnan(width).all() and len(steps) and steps.min() == steps.max() == 1:
        return age, np.ones(len(age)), np.zeros(len(age), dtype=bool)

    labelled = np.isin(run, run[kind == RANGE])
    width = np.where(np.isnan(width) & labelled & (kind == EDGE), 1.0, width)  # 0 among 1-4, 5-9
    before, after = _shifted(step, run, -1), _shifted(step, run, 1)
    abridged = ((age == 0) & (step == 1) & (after == 4)) | ((age == 1) & (before == 1) & (step == 4))
    least = min(np.unique(step[(step > 0) & ~abridged]), default=1.0)
    wider = (step > least) & ~abridged
    series = (age % 5 == 0) & (step % 5 == 0) & ((step == before) | (step == after))
    gap = wider & ~series & (step > 1) & np.isclose(step / least, np.round(step / least))
    under = (kind == AND_UNDER) & np.isnan(before) & (step == 1)
    doubt = np.isnan(width) & (wider | (np.isnan(step) & np.isnan(before)))

    known: Any = pd.Series(np.where(np.isnan(width) & ~gap & ~under & (kind != AND_OVER), step, width))
    filled = known.groupby(run).ffill().groupby(run).bfill().to_numpy()
    filled = np.fmin(np.where(np.isnan(filled), least, filled), np.where(gap, step, np.nan))
    width = np.where(np.isnan(width), np.where(under, np.minimum(filled, age + 1), filled), width)
    return np.where(under, age + 1 - width, age), width, doubt
