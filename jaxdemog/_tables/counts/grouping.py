"""Which columns tell populations apart, and which of their labels are totals. Arithmetic decides, not names."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import listing, remark
from ..columns import are_years
from ..formats.origin import origin
from .databases import is_database
from .roles import GROUPS, YEARS, holds_values, plain

_ADDS_UP = 0.005  # the share by which a total may miss its parts, as when they are rounded


def combine(columns: Iterable[Any], rows: int) -> np.ndarray:
    """Number the distinct rows of `columns` from 0, in order of first appearance."""
    codes = np.zeros(rows, dtype=np.int64)
    for column in columns:
        label_codes, labels = pd.factorize(column)
        codes = pd.factorize(codes * (len(labels) + 1) + label_codes + 1)[0]
    return codes


def follows_from(column: Any, codes: np.ndarray) -> bool:
    """Whether rows with the same code have the same label."""
    return combine([codes, column], len(codes)).max() == combine([codes], len(codes)).max()


def year_column(groups: Mapping[str, pd.Series]) -> str | None:
    """By its name, or else by its labels."""
    found = [name for name in groups if plain(name) in YEARS] or [name for name in groups if are_years(groups[name])]
    return found[0] if found else None


def grouping_columns(
    table: pd.DataFrame, taken: Iterable[str], edges: Sequence[np.ndarray], *, tidy: bool
) -> list[str]:
    """Of the columns not `taken`, those that are needed to tell cells apart, and those that are constant within them.

    A `tidy` counts table has no others.
    """
    rest = [name for name in table.columns if name not in {*taken, "age", "age_width", "events", "exposure", "rate"}]
    if tidy:
        return [name for name in rest if not name.startswith("Unnamed: ")]
    if is_database(table):
        return [name for name in rest if plain(name) in GROUPS]
    rest = [name for name in rest if not holds_values(name) and np.any(table[name].notna())]
    codes = {name: combine([table[name]], len(table)) for name in rest}
    fractions = [name for name in rest if table[name].dtype.kind == "f" and np.any(table[name].dropna() % 1 != 0)]

    def cells(names: Iterable[str]) -> int:
        return combine([*(codes[name] for name in names), *edges], len(table)).max()

    # A nameless column with a label for each row only numbers them.
    key = [
        name
        for name in rest
        if name not in fractions and not (name.startswith("Unnamed: ") and codes[name].max() == len(table) - 1 > 0)
    ]
    doubtful = [name for name in key if plain(name) not in GROUPS]
    whole = cells(key) if doubtful else 0
    for name in sorted(doubtful, key=lambda name: (not table[name].hasnans, -codes[name].max())):
        if cells(other for other in key if other != name) == whole:
            key.remove(name)
    population = combine((codes[name] for name in key), len(table))
    describing = [name for name in doubtful if not table[name].hasnans and follows_from(codes[name], population)]
    groups = [name for name in rest if name in key or (name in describing and not name.startswith("Unnamed: "))]
    if ignored := [name for name in rest if name not in groups and not name.startswith("Unnamed: ")]:
        remark(
            "columns-left-out",
            f"{origin(table).name}: left out the columns that describe cells, not populations ({listing(ignored)}). "
            "To choose the grouping columns, give groups=. To carry others along, give keep=.",
        )
    return groups


def totals_by(labels: pd.Series, values: np.ndarray) -> np.ndarray:
    """In the order in which the labels appear."""
    return np.bincount(pd.factorize(labels)[0] + 1, np.nan_to_num(values))[1:]


def total_among(labels: Any, cell: np.ndarray, values: np.ndarray) -> tuple[Hashable, int] | None:
    """The label whose value in each `cell` is the sum of the others', and how many times over those count everyone."""
    codes, distinct = pd.factorize(labels)
    sums = totals_by(labels, values)
    if len(sums) < 3 or not sums.max() > 0:
        return None
    top = int(sums.argmax())
    times = round(sums.sum() / sums[top]) - 1
    total, others = (np.bincount(cell[rows], values[rows], cell.max() + 1) for rows in (codes == top, codes != top))
    compared = (total > 0) & (others > 0)
    close = abs(others - times * total) <= _ADDS_UP * times * total + 1e-9
    # Labels with equal values are no total and its parts.
    stands_out = sums[top] > np.sort(sums)[-2] * (1 + _ADDS_UP)
    return (
        (distinct[top], times)
        if 0 < times < 4 and stands_out and compared.any() and close[compared].mean() > 0.9
        else None
    )
