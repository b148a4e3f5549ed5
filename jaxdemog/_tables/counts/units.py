"""Counts that are given in thousands or millions."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from ..formats.origin import origin
from .roles import plain

_FACTORS = {"thousand": 1e3, "tens": 10.0, "hundreds": 100.0, "thousands": 1e3, "ths": 1e3, "millions": 1e6}
_PERHAPS = re.compile(r"(?<!per )(?:thousands|millions|['’(]1?,?000s?\b)", re.IGNORECASE)

Scale = float | Mapping[str, float] | None


def multiples(table: pd.DataFrame) -> tuple[str, np.ndarray] | None:
    """A column that says what each row's value is in, and those factors, unless they are all 1."""
    for name, column in table.items():
        if plain(str(name)) == "unitmult" and column.dtype.kind in "iuf":  # SDMX gives a power of 10
            factors = 10.0 ** column.fillna(0).to_numpy(float)
        elif column.dtype.kind == "O" and len(labels := column.unique()) <= 10:
            words = {label: str(label).casefold().removesuffix("_per") for label in labels}
            factors = np.array([_FACTORS.get(words[label], 1.0) for label in labels])[
                pd.Index(labels).get_indexer(column)
            ]
        else:
            continue
        if np.any(factors != 1):
            remark(
                "units", f"{origin(table).name}: multiplied the values as column {name!r} says. If not, give scale=."
            )
            return str(name), factors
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
    if (found := multiples(table)) is not None:
        return found[1][:, None]

    # A title may speak of any of the columns, or of a rate's unit, so it is never acted on.
    for name in names:
        if _PERHAPS.search(f"{source.title} {name}".replace("_", " ")):
            remark(
                "units",
                f"{source.name} may count in thousands or millions. Column {name!r} is taken to count single units. "
                "If not, give scale=.",
            )
            break
    return 1.0
