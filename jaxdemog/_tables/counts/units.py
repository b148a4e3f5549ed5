"""Counts that are given in thousands or millions."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from ..formats.origin import origin
from .roles import plain

_FACTORS = {"units": 1.0, "tens": 10.0, "hundreds": 100.0, "thousands": 1e3, "ths": 1e3, "millions": 1e6}
_PERHAPS = re.compile(r"(?<!per )(?:thousands|millions|['’(]1?,?000s?\b)", re.IGNORECASE)

Scale = float | Mapping[str, float] | None


def scale_column(table: pd.DataFrame) -> str | None:
    """One whose labels are all multiples, not all of them units."""
    for name, column in table.items():
        labels = {plain(label) for label in column.unique()[:10]} if column.dtype.kind == "O" else set()
        if labels - {"units"} and labels <= _FACTORS.keys():
            return str(name)
    return None


def scales(table: pd.DataFrame, names: Sequence[str], given: Scale) -> np.ndarray | float:
    """What the values in the columns `names` are to be multiplied by: as given, or as the file says."""
    source = origin(table)
    if isinstance(given, Mapping):
        if unknown := [name for name in given if plain(name) not in map(plain, table.columns)]:
            raise InputError(f"scale= names {listing(unknown)}, but {source.name} has {listing(table.columns, 40)}.")
        factors = {plain(name): factor for name, factor in given.items()}
        return np.array([factors.get(plain(name), 1.0) for name in names])
    if given is not None:
        return given
    if column := scale_column(table):
        remark(f"{source.name}: multiplied the values as column {column!r} says. If that is wrong, give scale=.")
        return np.array([_FACTORS[plain(label)] for label in table[column]])[:, None]

    # A title may speak of any of the columns, or of a rate's unit, so it is never acted on.
    for name in names:
        if _PERHAPS.search(f"{source.title} {name}".replace("_", " ")):
            remark(
                f"{source.name} may count in thousands or millions. Column {name!r} is taken to count single units. "
                "If not, give scale=."
            )
            break
    return 1.0
