"""Age labels, and the widths of age groups that a file leaves unsaid."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..formats.numerals import MISSING
from ..formats.origin import where

# What a label says of its group. "15-" may be the last age of a first group or the first of any; "-15" is the last.
EDGE, RANGE, AND_UNDER, UP_TO, AND_OVER, TOTAL, UNKNOWN = range(7)
ROUNDING = 1e-8  # years; edges such as twelfths do not add up exactly

_OLDEST = 150  # anything above is a code, such as 999
OPEN_FROM = 60  # an open group that begins earlier is taken for one of births, whose ages end soon after
_BROADEST = 10  # years; a wider group that holds others is always a subtotal
_AGE = r"(\d+(?:[.,]\d+)?)"
_WORDS = re.compile(
    r"^(?:y_?(?=\d|[lg][te]|open)|aged? ?(?=\d|under)|from (?=.* to ))"
    r"|(?<=[\d+-]) ?(?:years?(?: old)?|yrs?|år|ans?|jahre?|años?)\b"
)
# Each pattern, its kind, and what to add to its last number to get an age in completed years.
_PATTERNS = [
    (_AGE, EDGE, 0),
    (r"(\d+) ?(?:[-_]|to) ?(\d+)", RANGE, 0),
    (rf"\[{_AGE}, ?{_AGE}\)", RANGE, -1),
    (rf"{_AGE} ?-", AND_UNDER, 0),
    (rf"(?:-|<=|≤|le) ?{_AGE}", UP_TO, 0),
    (r"(\d+) (?:and|or) (?:under|younger|below|less)", UP_TO, 0),
    (r"(?:<|lt|under|below|less than|younger than) ?(\d+)", UP_TO, -1),
    (rf"{_AGE} ?(?:\+|plus|(?:and|or|&) (?:over|older|above|more))", AND_OVER, 0),
    (r"(?:>=|≥|ge) ?(\d+)", AND_OVER, 0),
    (r"(?:>|gt) ?(\d+)", AND_OVER, 1),
    (r"(?:(?:grand |sub-?)?totals?|tot|all|sum)(?:,? (?:all )?ages)?:?", TOTAL, 0),
    (
        r"(?:age |data )?(?:unk|unknown|not (?:known|stated|specified|available)|unspecified|missing)(?: age)?",
        UNKNOWN,
        0,
    ),
    (r"open", UNKNOWN, 0),  # Eurostat's last group, whose first age is not given
]


def parse_label(label: str) -> tuple[int, float, float] | None:
    """The kind, the age that the label names first, and the width, NaN where the label does not give one."""
    if label in MISSING:
        return UNKNOWN, np.nan, np.nan
    text = _WORDS.sub("", re.sub("[‐‑–—−]", "-", label.casefold()))
    for pattern, kind, offset in _PATTERNS:
        if match := re.fullmatch(pattern, text):
            ages = [float(age.replace(",", ".")) for age in match.groups()] or [np.nan]
            ages[-1] += offset
            width = ages[1] + 1 - ages[0] if kind == RANGE else np.nan
            return None if width <= 0 or ages[0] < 0 or ages[0] > _OLDEST else (kind, ages[0], width)
    return None


def parse_ages(table: pd.DataFrame, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's kind of label, lower edge, and width where the labels give it."""
    column: Any = table[name]
    codes, labels = column.factorize(use_na_sentinel=False)
    parsed = []
    for code, label in enumerate(labels):
        text = "" if pd.isna(label) else " ".join(str(label).split())
        if (group := parse_label(text)) is None:
            raise InputError(
                f"{where(table, table.index[np.argmax(codes == code)])}: {text!r} in column {name!r} is not an age. "
                "Write ages in years, as 15, 15-19, -14 or 55+, or as 'total' or 'unknown'."
            )
        parsed.append(group)
    kind, age, width = np.array(parsed).T
    for code in np.flatnonzero((kind == UP_TO) & ~np.isin(age + 1, age)):
        if str(labels[code]).strip().startswith("-"):
            raise InputError(
                f"{where(table, table.index[np.argmax(codes == code)])}: {labels[code]} in column {name!r} would mean "
                f"up to age {age[code]:g}, but no group follows from {age[code] + 1:g}. For a code, write unknown."
            )
    return kind.astype(np.int8)[codes], age[codes], width[codes]


def _spans(kind: np.ndarray, age: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ages that labels cover, where groups are labelled by their ends and a bare age is therefore one year."""
    high = np.where(kind == AND_OVER, np.inf, age + np.where(kind == RANGE, width, 1))
    return np.where(kind == UP_TO, -np.inf, age), high


def nestings(kind: np.ndarray, age: np.ndarray, width: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each label that holds others, narrowest first: which rows have it, and which have a label within it."""
    if not np.isin(kind, (RANGE, UP_TO, AND_OVER)).any():
        return
    spans = _spans(kind, age, width)
    codes = pd.factorize(pd.factorize(spans[0])[0] * len(age) + pd.factorize(spans[1])[0])[0]
    lows, highs = np.empty((2, codes.max() + 1))
    lows[codes], highs[codes] = spans
    for i in np.lexsort((-lows, highs, highs - lows)):
        within = (lows >= lows[i]) & (highs <= highs[i])
        within[i] = False
        # An open group is a subtotal only of ages that share its edge: "65+" before "66" is more likely a slip.
        shared = (lows == lows[i]) | (highs == highs[i]) | np.isfinite(highs[i] - lows[i])
        if (within & shared).any():
            yield codes == i, within[codes]


def counted_twice(
    kind: np.ndarray, age: np.ndarray, width: np.ndarray, run: np.ndarray, known: np.ndarray, wide: bool
) -> np.ndarray:
    """Which cells to leave out where a run gives ages both as a group and as its parts.

    The parts stay unless `wide` asks for the group, or unless only the group has all its values `known`.
    """
    (low, high), runs = _spans(kind, age, width), run.max() + 1
    out = np.zeros(len(age), bool)

    def total(rows: np.ndarray, weights: Any = None) -> np.ndarray:
        return np.bincount(run[rows], None if weights is None else weights[rows], runs)

    for group, parts in nestings(kind, age, width):
        span, parts = (high - low)[group][0], parts & ~out
        whole, has_group, has_parts = total(group & known) > 0, total(group) > 0, total(parts) > 0
        covered = total(parts & known, high - low)
        if span > _BROADEST:
            keep_group = whole & (covered == 0)
        else:
            keep_group = whole | (covered == 0) if wide else whole & (covered < span - ROUNDING)
        out |= (has_group & has_parts)[run] & np.where(keep_group[run], parts, group)
    return out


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
    under = (kind == UP_TO) | ((kind == AND_UNDER) & np.isnan(before) & (step == 1))
    doubt = np.isnan(width) & (wider | (np.isnan(step) & np.isnan(before)))

    known: Any = pd.Series(np.where(np.isnan(width) & ~gap & ~under & (kind != AND_OVER), step, width))
    filled = known.groupby(run).ffill().groupby(run).bfill().to_numpy()
    filled = np.fmin(np.where(np.isnan(filled), least, filled), np.where(gap, step, np.nan))
    width = np.where(np.isnan(width), np.where(under, np.minimum(filled, age + 1), filled), width)
    return np.where(under, age + 1 - width, age), width, doubt
