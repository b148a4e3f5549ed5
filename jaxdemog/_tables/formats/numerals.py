"""Turn columns of text into numbers, under either decimal mark, without ever guessing between the two."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute
from pandas.api.extensions import ExtensionArray

from ..._core.errors import InputError

pc: Any = pyarrow.compute  # its functions are generated on import, so type checkers cannot see them

# A dash is not among these: statistical offices use it for zero as often as for "not known".
MISSING = frozenset(
    {"", ".", "..", "...", "…", ":", "?", "[u]", "[x]", "[c]", "[z]"}
    | {"NA", "na", "N/A", "n/a", "n.a.", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None", "\\N"}
)
DASHES = frozenset({"-", "–", "—", "−"})
# What publishers write for a count that they do not give. Letter case does not matter.
WITHHELD = frozenset({"suppressed", "unreliable", "not applicable", "not available", "missing", "np", "n.p.", "x", "*"})
# Eurostat's letters after a blank (but not m or k, which may scale a number), letters in brackets, and asterisks.
_FLAGGED = (
    r"^(:|.*\d)(?:[\s\xa0]+(?:[bcdefinprsuvz]{1,4}(?:@[CNP])?|@[CNP])|\s*(?:\[[bcefprsu]+\]|\([bcefprsu]+\)|[*†]+))$"
)
_SPACERS = " '’\u00a0\u202f\u2009"
_OTHER_MARK = {".": ",", ",": "."}


PERIOD = r"(?:1[5-9]|2[0-2])\d\d(?:[-–/](?:\d\d){1,2})?"  # 1968, 1950-1955
_NUMERAL = re.compile(rf"[-+−]?(?:\d+(?:[.,]\d*|[{_SPACERS}]\d{{3}})*|[.,]\d+)(?:[eE][-+]?\d+)?")


def looks_numeric(field: str) -> bool:
    """Whether one field is a number under some decimal mark, with or without a flag."""
    bare = flagged[1] if (flagged := re.match(_FLAGGED, field)) else field
    return bool(_NUMERAL.fullmatch(bare)) and not re.fullmatch(r"\d\d?\.\d\d?\.\d{4}", bare)


def is_mark(field: str) -> bool:
    """Whether it stands in the place of a number."""
    return bool(field) and (field in MISSING | DASHES or field.casefold() in WITHHELD or field.startswith(": "))


def without_missing(texts: pa.Array) -> pa.Array:
    """Put null in place of each missing mark."""
    missing = pc.is_in(texts, value_set=pa.array(MISSING, texts.type))
    return pc.if_else(missing, None, texts) if missing.true_count else texts


def without_flags(texts: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(pc.replace_substring_regex(texts, r"^:\s.*", ":"), _FLAGGED, r"\1")


def is_number(texts: pa.Array, mark: str) -> pa.Array:
    """Which of `texts` are numbers when `mark` is the decimal mark."""
    whole = rf"(\d+|[1-9]\d{{0,2}}([{_OTHER_MARK[mark]}{_SPACERS}]\d{{3}})+)"
    return pc.match_substring_regex(texts, rf"^[-+−]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$")


def _cast(texts: pa.Array, kind: pa.DataType) -> pa.Array | None:
    try:
        texts[:64].cast(kind)  # Arrow is slow to fail on a long column
        return texts.cast(kind)
    except pa.ArrowInvalid:
        return None


def _plain(texts: pa.Array) -> pa.Array | None:
    """Numbers as a program writes them. Whole numbers stay integers."""
    whole = _cast(texts, pa.int64())
    return whole if whole is not None else _cast(texts, pa.float64())


def _to_numbers(texts: pa.Array, mark: str) -> pa.Array | None:
    bare = pc.replace_substring_regex(texts, rf"^\+|[{_OTHER_MARK[mark]}{_SPACERS}]", "")
    return _plain(pc.replace_substring(pc.replace_substring(bare, ",", "."), "−", "-"))


def _readings(texts: pa.Array) -> dict[str, pa.Array | None]:
    """The column's numbers under each decimal mark that fits all of it."""

    def fits(mark: str) -> bool:
        return not (is_number(texts[:64], mark).false_count or is_number(texts, mark).false_count)

    plain = _plain(texts)
    if plain is None:
        return {mark: _to_numbers(texts, mark) for mark in ".," if fits(mark)}
    if pa.types.is_integer(plain.type):
        return {".": plain, ",": plain}
    return {".": plain, ",": _to_numbers(texts, ",")} if fits(",") else {".": plain}


def parse_numbers(
    columns: dict[str, pa.Array], decimal: str | None, place: Callable[[int], str], *, usual: str | None = None
) -> dict[str, pa.Array]:
    """Those of `columns` that hold only numbers and missing marks, as numbers.

    A column such as 1.234, 5.678 reads both ways. It follows `decimal`, else the mark that the other columns show,
    else the format's `usual` mark if the column has that mark in it. Failing those, it is an error at `place(row)`.
    """
    present = {name: without_missing(texts) for name, texts in columns.items()}
    readings = {name: _readings(texts) for name, texts in present.items() if texts.null_count < len(texts)}
    shown = {mark for marks in readings.values() if len(marks) == 1 for mark in marks}
    settled = decimal or (min(shown) if len(shown) == 1 else None)
    numbers = {}
    for name, marks in readings.items():
        values = [reading for reading in marks.values() if reading is not None]
        if not values:
            continue
        same = len(values) == 1 or values[0] is values[1] or values[0].equals(values[1])
        if same or (row := pc.index(pc.not_equal(*values), True).as_py()) < 0:
            numbers[name] = values[0]
            continue
        text = columns[name][row].as_py()
        mark = settled or (usual if usual and usual in text else None)
        if mark is None:
            point, comma = (f"{reading[row].as_py():g}" for reading in values)
            raise InputError(
                f"{place(row)}: {text!r} in column {name!r} may mean {point} or {comma}. "
                f'Give decimal="." for {point}, or decimal="," for {comma}.'
            )
        numbers[name] = marks[mark]
    return numbers


def first_non_number(texts: pa.Array) -> int:
    """The position of the first value that is no number, under the decimal mark that most of `texts` follow."""
    present = without_missing(texts)
    best = min((is_number(present, mark) for mark in ".,"), key=lambda fits: fits.false_count)
    return pc.index(best, False).as_py()


def _are_codes(texts: pa.Array, numbers: pa.Array) -> bool:
    """Whether numbers would lose something: the zero of 01, or the last digits of a long identifier."""
    if pa.types.is_floating(numbers.type):
        too_long = pc.max(pc.abs(numbers)).as_py() >= 2**63
        return too_long and not pc.utf8_is_digit(without_missing(texts)).false_count
    if numbers.null_count and pc.max(numbers).as_py() > 2**53:
        return True
    return bool(pc.and_(pc.starts_with(texts, "0"), pc.greater(pc.binary_length(texts), 1)).true_count)


def _are_booleans(texts: pa.Array) -> bool:
    return not pc.is_in(pc.utf8_lower(texts), value_set=pa.array(["true", "false"], texts.type)).false_count


def _labels(texts: pa.Array) -> pa.Array:
    """Text as it stands, so that NA is still Namibia. Only an empty field is missing."""
    if pc.starts_with(texts, "'").true_count:  # undo the guard that `write_table` puts before a would-be formula
        texts = pc.replace_substring_regex(texts, r"^'('*\s*[-=+@])", r"\1")
    if pc.string_is_ascii(texts).false_count:  # macOS stores an accent apart from its letter
        coded = texts.dictionary_encode()
        composed = [unicodedata.normalize("NFC", label) for label in coded.dictionary.to_pylist()]
        texts = pa.array(composed, texts.type).take(coded.indices)
    empty = pc.equal(texts, "")
    return pc.if_else(empty, None, texts) if empty.true_count else texts


def typed_columns(
    columns: dict[str, pa.Array], decimal: str | None, place: Callable[[int], str], *, usual: str | None = None
) -> dict[str, ExtensionArray | np.ndarray]:
    """Each column of text as integers, floats, booleans or text, ready for pandas."""
    numbers = parse_numbers(columns, decimal, place, usual=usual)
    typed = {}
    for name, texts in columns.items():
        if name in numbers and not _are_codes(texts, numbers[name]):
            typed[name] = numbers[name].to_numpy(zero_copy_only=False, writable=True)
        elif _are_booleans(texts[:1]) and _are_booleans(texts):
            typed[name] = pc.equal(pc.utf8_lower(texts), "true").to_numpy(zero_copy_only=False, writable=True)
        elif (labels := _labels(texts)).null_count == len(labels):
            typed[name] = np.full(len(labels), np.nan)
        else:
            typed[name] = labels.to_pandas().array
    return typed
