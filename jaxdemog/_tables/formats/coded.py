"""Values that remember what a statistical file says of them, through any copy or selection of their table."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd


class Labelled(str):
    """A value label. It is text wherever it goes, and keeps the `code` that it stands for."""

    code: Hashable


class Year(int):
    """A number that its file declares to be a calendar year."""


def code_of(value: object) -> object:
    return value.code if isinstance(value, Labelled) else value


def with_codes(column: pd.Categorical, codes: Mapping[Any, Hashable]) -> pd.Categorical:
    """The same categories, of which each that is a label now keeps its code."""
    categories = [Labelled(name) if isinstance(name, str) else name for name in column.categories]
    for category in categories:
        if isinstance(category, Labelled):
            category.code = codes[category]
    if not any(isinstance(category, Labelled) for category in categories):
        return column
    return pd.Categorical.from_codes(column.codes, pd.Index(categories, dtype=object))
