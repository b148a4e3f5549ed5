"""Age groups that hold one another, and the widths that a file leaves unsaid."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .age_labels import AND_OVER, AND_UNDER, EDGE, RANGE, UP_TO

ROUNDING = 1e-8  # years; edges such as twelfths do not add up exactly
OPEN_FROM = 60  # an open group that begins earlier is taken for one of births, whose ages end soon after
_BROADEST = 10  # years; a wider group that holds others is always a subtotal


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

    def total(rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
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
    kind: np.ndarray, age: np.ndarray, width: np.ndarray, run: np.ndarray, from_birth: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower edge and width of every cell, and whether the width is in doubt. Cells are sorted by run and age.

    A bare age reaches to the next one, unless that step looks like missing cells: a multiple of the least step that
    is not part of a series of five- or ten-year groups. A first group such as "under 25" is as wide as the next,
    or else runs `from_birth`.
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

    known: pd.Series = pd.Series(np.where(np.isnan(width) & ~gap & ~under & (kind != AND_OVER), step, width))
    filled = known.groupby(run).ffill().groupby(run).bfill().to_numpy()
    filled = np.fmin(np.where(np.isnan(filled), least, filled), np.where(gap, step, np.nan))
    width = np.where(
        np.isnan(width), np.where(under, np.minimum(np.inf if from_birth else filled, age + 1), filled), width
    )
    return np.where(under, age + 1 - width, age), width, doubt
