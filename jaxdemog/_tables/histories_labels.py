"""Codes and names as text, so that 1, 1.0 and "1" are one code whichever file or argument they came from."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .numerals import MISSING

_WHOLE = re.compile(r"(-?\d+)\.0*")


def label(value: object) -> str:
    text = str(value).strip()
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def labels(column: Any, names: Mapping[Any, str] | None = None) -> np.ndarray:
    """Each value's name in `names`, or else its own label; None where it is missing."""
    names = {label(code): name for code, name in (names or {}).items()}
    codes, values = pd.factorize(column)
    texts = [names.get(text, None if text in MISSING else text) for text in map(label, values)]
    return np.array([*texts, None], object)[codes]
