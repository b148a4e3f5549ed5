"""Values that remember what a statistical file says of them, through any copy or selection of their table."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import pandas as pd


class Labelled(str):
    """A value label. It is text wherever it goes, and keeps the `code` that it stands for."""

    code: Hashable
    missing: bool = False  # whether its file declares that it stands for no value


class Year(int):
    """A number that its file declares to be a calendar year."""


def code_of(value: object) -> object:
    return value.code if isinstance(value, Labelled) else value


def is_declared_missing(value: object) -> bool:
    return isinstance(value, Labelled) and value.missing


def with_codes(column: pd.Categorical, codes: Mapping[Any, Hashable], missing: Collection[Any] = ()) -> pd.Categorical:
    """The same categories, of which each that is a label now keeps its code."""
    categories = [Labelled(name) if isinstance(name, str) else name for name in column.categories]
    for category in categories:
        if isinstance(category, Labelled):
            category.code, category.missing = codes[category], category in missing
    if not any(isinstance(category, Labelled) for category in categories):
        return column
    return pd.Categorical.from_codes(column.codes, pd.Index(categories, dtype=object))
