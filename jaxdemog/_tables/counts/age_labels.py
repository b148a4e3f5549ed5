"""What labels of ages say. The usual forms are known, and any other is read from its numbers and its neighbours."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from ..formats.numerals import MISSING
from ..formats.origin import origin, where

# What a label says of its group. "15-" may be the last age of a first group or the first of any; "-15" is the last.
EDGE, RANGE, AND_UNDER, UP_TO, AND_OVER, TOTAL, UNKNOWN = range(7)

_HUGE = 1e100  # values beyond it cannot be added up, and are refused later
_OLDEST = 150  # anything above is a code, such as 999
_NOT_YEARS = re.compile(
    r"(?<![^\W\d])(months?|weeks?|days?|hours?|mois|semaines?|jours?|monate?n?|wochen?|tage?n?|mes(es|e|i)?|"
    r"semanas?|settiman[ae]|d[ií]as?|giorn[oi]|maand(en)?|weken|dag(en|er|ar)?|m[åa]nede?r?)\b",
    re.IGNORECASE,
)
_CODE = re.compile(r"[A-Z]+\d+")  # such as A59, which stands for 5-9
_ADDS_UP = 0.005  # the share by which a total may miss its parts, as when they are rounded
_AGE = r"(\d+(?:[.,]\d+)?)"
_WORDS = re.compile(
    r"^(?:y_?(?=\d|[lg][te]|open)|aged? ?(?=\d|under)|from (?=.* to ))"
    r"|(?<=[\d+-]) ?(?:years?(?: old)?|yrs?|år|ans?|jahre?|años?)\b"
)
_NOT_KNOWN = "unk|unknown|not (?:known|stated|specified|available)|unspecified|missing"
_ALL_AGES = "todas las edades|tous (?:les )?âges|ensemble|insgesamt|(?:alder )?i alt|totalt|totaal|alls|yhteensä|総数"
# Each pattern, its kind, and what to add to its last number to get an age in completed years. A number after words is
# that of a footnote.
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
    (r"(?:(?:grand |sub-?)?totals?|tot|all|sum)(?:,? (?:all )?ages)?:?(?: \d\d?)?", TOTAL, 0),
    (_ALL_AGES, TOTAL, 0),
    (rf"(?:age |data )?(?:{_NOT_KNOWN})(?: age)?(?: \d\d?| \(.*\))?", UNKNOWN, 0),
    (r"open(?:-ended age class)?", UNKNOWN, 0),  # Eurostat's last group, whose first age is not given
]


class Group(NamedTuple):
    kind: int
    age: float  # the first that the label names; for a group with no lower end, the last in it
    width: float = np.nan


def known_form(label: str) -> Group | None:
    if label in MISSING:
        return Group(UNKNOWN, np.nan)
    text = _WORDS.sub("", re.sub("[‐‑–—−]", "-", label.casefold()))
    for pattern, kind, offset in _PATTERNS:
        if match := re.fullmatch(pattern, text):
            ages = [float(age.replace(",", ".")) for age in match.groups()] or [np.nan]
            ages[-1] += offset
            width = ages[1] + 1 - ages[0] if kind == RANGE else np.nan
            return None if width <= 0 or ages[0] < 0 or ages[0] > _OLDEST else Group(kind, ages[0], width)
    return None


def _numbers(label: str) -> list[int]:
    """None that cannot be whole years of age."""
    numbers = [int(number) for number in re.findall(r"\d+", label)]
    doubtful = _NOT_YEARS.search(label) or _CODE.fullmatch(label) or re.search(r"\d[.,]\d", label)
    return [] if doubtful or max(numbers, default=0) > _OLDEST else numbers


def _shared_words(labels: Sequence[str]) -> str:
    """Those that all the labels begin with."""
    starts = (
        [labels[0][: gap.end()] for gap in re.finditer(r"[\s,:_]+", re.split(r"\d", labels[0])[0])] if labels else []
    )
    return max((start for start in starts if all(label.startswith(start) for label in labels)), key=len, default="")


def _intervals(labels: Sequence[str]) -> list[Group | None]:
    """Labels such as (14, 19] and [85, inf), from `cut` in pandas or R.

    Those that hold their upper end are of whole ages, unless the ends are round, as those of exact ages are.
    """
    matches = [re.fullmatch(r"([(\[])(-?[\d.]+|-inf), ?([\d.]+|inf)([)\]])", label, re.IGNORECASE) for label in labels]
    try:
        ends = [match and (float(match[2]), float(match[3])) for match in matches]
    except ValueError:
        return [None] * len(labels)
    inner = [hi for _, hi in filter(None, ends) if 1 < hi < _OLDEST]
    whole = not all(hi % 5 == 0 for hi in inner) and all(hi % 1 == 0 for hi in inner)

    def group(match: re.Match[str], lo: float, hi: float) -> Group | None:
        shift = whole and match[4] == "]"
        lo, hi = max(np.floor(lo) + 1 if shift and match[1] == "(" else lo, 0), hi + shift
        return (
            None if not lo < hi or lo > _OLDEST else Group(AND_OVER, lo) if hi > _OLDEST else Group(RANGE, lo, hi - lo)
        )

    return [match and pair and group(match, *pair) for match, pair in zip(matches, ends, strict=True)]


def _without_shared_ends(groups: list[Group | None]) -> list[Group | None]:
    """In 0-1, 1-5, 5-10 each group ends where the next begins."""
    ranges = sorted(group for group in groups if group and group.kind == RANGE)
    ends_meet = all(own.age < own.age + own.width - 1 == after.age for own, after in itertools.pairwise(ranges))
    if len(ranges) < 3 or not ends_meet:
        return groups
    return [group._replace(width=group.width - 1) if group in ranges and group else group for group in groups]


def read_labels(labels: Sequence[str]) -> list[Group | None]:
    """The groups that some distinct labels name, and None for any that is not understood."""
    shared = _shared_words([label for label in labels if label])
    groups = [known_form(label) or known_form(label.removeprefix(shared)) for label in labels]
    groups = [cut or group for cut, group in zip(_intervals(labels), _without_shared_ends(groups), strict=True)]
    numbers = [_numbers(label) if group is None else [] for label, group in zip(labels, groups, strict=True)]

    # Two numbers are the ends of a group. The second is outside it if other groups begin there.
    starts = {found[0] for found in numbers if found} | {group.age for group in groups if group}
    pairs = {i: found for i, found in enumerate(numbers) if len(found) == 2 and found[0] < found[1]}
    for i, (lo, hi) in pairs.items():
        after = [sum(end + gap in starts for _, end in pairs.values()) for gap in (1, 0)]
        inclusive = after[0] > after[1] or (after[0] == after[1] and (hi - lo) % 5 != 0)
        groups[i] = Group(RANGE, lo, hi - lo + inclusive)

    # Among single ages, one number is another, unless it is the first or the last and has words of its own.
    alone = {i: found[0] for i, found in enumerate(numbers) if len(found) == 1}
    wording = {i: re.sub(r"[\d\s]", "", labels[i]).casefold() for i in alone}
    singles = [*alone.values(), *(group.age for group in groups if group and group.kind == EDGE)]
    if len(singles) > sum(bool(group and group.kind == RANGE) for group in groups) + 1:
        for i, age in alone.items():
            if min(singles) < age < max(singles) or list(wording.values()).count(wording[i]) > 1:
                groups[i] = Group(EDGE, age)

    # Any other is the end of an open group, which must adjoin the rest.
    closed = [group for group in groups if group and group.kind in (EDGE, RANGE)]
    first, ends = (
        min((group.age for group in closed), default=0),
        {group.age + np.fmax(group.width, 1) for group in closed},
    )
    for i, age in alone.items():
        if groups[i] is None and first > 0 and age in (first - 1, first):
            groups[i] = Group(UP_TO, first - 1)
        elif groups[i] is None and ends and (age in ends or age + 1 == max(ends)):
            groups[i] = Group(AND_OVER, age if age in ends else age + 1)

    # "80 -" after all the others is an open group too.
    ages = [group.age for group in groups if group and group.kind < TOTAL]
    last = max(ages) if len(ages) > 1 else None
    return [
        group._replace(kind=AND_OVER) if group and (group.kind, group.age) == (AND_UNDER, last) else group
        for group in groups
    ]


def _by_arithmetic(groups: list[Group | None], labels: Sequence[str], sums: np.ndarray) -> None:
    """A label with no number is a total if its values add up to those of the ages, with or without one other such."""
    wordless = [i for i, group in enumerate(groups) if group is None and not re.search(r"\d", labels[i])]
    ages = [(group, value) for group, value in zip(groups, sums, strict=True) if group and group.kind < TOTAL]
    unknown = sum(value for group, value in zip(groups, sums, strict=True) if group and group.kind == UNKNOWN)
    if not wordless or len(ages) < 2 or not np.all(abs(sums) < _HUGE):
        return
    totals = [i for i, group in enumerate(groups) if group and group.kind == TOTAL]
    wordless += totals if len(totals) == 1 and sums[wordless].max() < 0.05 * sums[totals[0]] else []
    whole, width = sum(value for _, value in ages), np.nanmax([1, *(group.width for group, _ in ages)])
    total, others = max(wordless, key=lambda i: sums[i]), sorted(wordless, key=lambda i: sums[i])[:-1]
    rest = unknown + sums[others].sum()
    # The ages may be given twice, in groups and singly. Rates add up to a total fertility rate.
    candidates = np.array([whole + rest, whole / 2 + rest, whole * width, whole * width / 1000])
    if sums[total] > 0 and np.any(abs(candidates - sums[total]) <= _ADDS_UP * sums[total]) and len(others) < 2:
        groups[total] = Group(TOTAL, np.nan)
        for i in others:
            groups[i] = Group(UNKNOWN, np.nan) if sums[i] < 0.05 * whole else None


def parse_ages(table: pd.DataFrame, name: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's kind of label, lower edge, and width where the labels give it."""
    column: Any = table[name]
    codes, distinct = column.factorize(use_na_sentinel=False)
    labels = ["" if pd.isna(label) else " ".join(str(label).split()) for label in distinct]
    groups = read_labels(labels)
    _by_arithmetic(groups, labels, np.bincount(codes, np.nan_to_num(values)))

    def place(code: int) -> str:
        return where(table, table.index[np.argmax(codes == code)])

    if None in groups:
        code = groups.index(None)
        example = "85+" if re.search(r"\d", labels[code]) else "total"
        raise InputError(
            f"{place(code)}: {labels[code]!r} in column {name!r} is not an age. Write ages in years, as 15, 15-19, -14 "
            f"or 55+, or as 'total' or 'unknown'. Or say what it means, "
            f'as in labels={{"{labels[code]}": "{example}"}}.'
        )
    kind, age, width = np.array(groups).T
    for code in np.flatnonzero((kind == UP_TO) & ~np.isin(age + 1, age)).tolist():
        if labels[code].startswith("-"):
            raise InputError(
                f"{place(code)}: {labels[code]} in column {name!r} would mean up to age {age[code]:g}, but no group "
                f"follows from {age[code] + 1:g}. For a code, write unknown."
            )
    if guessed := [i for i, label in enumerate(labels) if kind[i] < TOTAL and known_form(label) is None]:
        readings = (
            f"{labels[i]!r} as {_written(kind[i], age[i], width[i])}" for i in dict.fromkeys([guessed[0], guessed[-1]])
        )
        remark(
            "ages-read",
            f"{origin(table).name}: read ages in years from their numbers, {listing(readings)}. If not, give labels=.",
        )
    return kind.astype(np.int8)[codes], age[codes], width[codes]


def _written(kind: int, age: float, width: float) -> str:
    return {RANGE: f"{age:g}-{age + width - 1:g}", UP_TO: f"under {age + 1:g}", AND_OVER: f"{age:g}+"}.get(
        kind, f"{age:g}"
    )


def look_like_ages(labels: Sequence[str], hinted: bool = False) -> bool:
    """Whether labels are ages: groups of them, or a long run of single ones, or a few if their heading hints so."""
    groups = [group for group in read_labels(labels) if group and group.kind < TOTAL]
    if 3 * len(groups) < 2 * len(labels) - 3 or len(groups) < 2:
        return False
    steps = np.diff(np.unique([group.age for group in groups]))
    ranges = sum(group.kind == RANGE for group in groups)
    return hinted or 2 * ranges >= len(groups) or (len(groups) > 12 and steps.max(initial=0) <= 10)
