"""Codes and names as text, so that 1, 1.0 and "1" are one code whichever file or argument they came from."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import remark
from .formats.coded import code_of
from .formats.numerals import MISSING

_WHOLE = re.compile(r"(-?\d+)\.0*")


def label(value: object) -> str:
    text = unicodedata.normalize("NFKC", str(value)).strip()
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def spellings(value: object) -> tuple[str, str]:
    """The two ways in which an argument may name a value: by its label, or by the code behind that."""
    return label(value), label(code_of(value))


def labels(column: Any, names: Mapping[Any, str] | None = None) -> np.ndarray:
    """Each value's name in `names`, or else its own label; None where it is missing."""
    names = {label(code): name for code, name in (names or {}).items()}
    codes, values = pd.factorize(column)
    texts = [
        names.get(text, names.get(code, None if text in MISSING else text)) for text, code in map(spellings, values)
    ]
    return np.array([*texts, None], object)[codes]


def remark_on_lookalikes(values: Iterable[object], what: str) -> None:
    """Remark on names that differ only in case, outer blanks or a final full stop, which is most often a slip."""
    seen: dict[str, str] = {}
    for value in values:
        if isinstance(value, str) and (other := seen.setdefault(label(value).casefold().rstrip("."), value)) != value:
            remark(
                "similar-labels",
                f"{other!r} and {value!r} count as different {what}. If they are the same, spell them alike.",
            )
            return
