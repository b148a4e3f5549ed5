"""From the arrays that kernels return to one long table, with its statuses in words and a remark on them."""

from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int
from numpy.typing import ArrayLike

from .._core.errors import InputError, listing, remark
from .._data.populations import describe
from .._schedules.grid import Marks
from .._schedules.outcome import Status
from .intervals import critical_value
from .statuses import WORDS


class Piece(NamedTuple):
    """Some populations' rows. Each column has a first axis over them, or can be broadcast to the shape of `shown`."""

    populations: Int[np.ndarray, " populations"]
    columns: Mapping[str, ArrayLike]  # a column `status` holds codes
    shown: Marks | bool = True


def to_frame(
    keys: pd.DataFrame, pieces: Iterable[Piece], meanings: Mapping[Status, str] | None = None, *, compact: bool = False
) -> pd.DataFrame:
    """The rows come in the order of the populations. A column that some pieces lack is NaN there.

    The user is told of the statuses that have `meanings`. In a `compact` table the statuses are categories.
    """
    columns: dict[str, np.ndarray] = {}
    populations, lengths, size = [], [], 0
    for piece in pieces:  # one at a time, so that no column is held twice
        if clash := [name for name in keys.columns if name in piece.columns]:
            raise InputError(f"The result has its own column called {listing(clash)}. Rename the column named in `by`.")
        shape = np.broadcast_shapes(np.shape(piece.shown), *map(np.shape, piece.columns.values()))
        shown = np.broadcast_to(piece.shown, (len(piece.populations), *shape[1:]))
        populations.append(piece.populations)
        lengths.append(shown.reshape(len(shown), -1).sum(1))
        for name in columns | dict(piece.columns):
            new = np.broadcast_to(piece.columns.get(name, np.nan), shown.shape)[shown]
            new = new.astype(object) if new.dtype.kind == "U" else new
            column = columns.setdefault(name, np.full(size, np.nan) if size else new[:0].copy())
            column.resize(size + len(new), refcheck=False)
            column[size:] = new
        size += lengths[-1].sum()

    populations, lengths = np.concatenate(populations), np.concatenate(lengths)
    labels = {name: keys[name].iloc[populations].array.repeat(lengths.tolist()) for name in keys.columns}
    table = pd.DataFrame(labels | columns, copy=False)
    if "status" in columns:
        codes = columns["status"]
        occurring = np.union1d(np.flatnonzero(np.bincount(codes)), Status.CONVERGED)
        categories = pd.Categorical.from_codes(codes, pd.Index(WORDS)).set_categories(WORDS[occurring])
        table["status"] = categories if compact else WORDS[codes]
        troubled = {
            code: np.isin(np.arange(len(keys)), np.repeat(populations, lengths)[codes == code])
            for code in sorted(set(occurring) & set(meanings or {}), reverse=True)
        }
        _remark_on_statuses(keys, troubled, meanings or {})
    if np.all(np.diff(populations) >= 0):
        return table
    return table.iloc[np.argsort(np.repeat(populations, lengths), kind="stable")].reset_index(drop=True)


def _remark_on_statuses(keys: pd.DataFrame, troubled: Mapping[int, np.ndarray], meanings: Mapping[Status, str]) -> None:
    said = [f"{WORDS[code]} in {describe(keys, has)}: {meanings[Status(code)]}" for code, has in troubled.items()]
    if said:
        chosen = np.any(list(troubled.values()), axis=0)
        remark("statuses", f"See the column `status`. It is {'; '.join(said)}.", keys.loc[chosen])


def limits(
    name: str, value: np.ndarray, se: np.ndarray, level: float, scale: Literal["plain", "log", "logit"]
) -> dict[str, np.ndarray]:
    """The columns `NAME_lower` and `NAME_upper`. They are symmetric on a `scale` that keeps them in their range."""
    reach = critical_value(level) * se
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        if scale == "plain":
            lower, upper = value - reach, value + reach
        elif scale == "log":
            factor = np.exp(reach / value)
            lower, upper = value / factor, value * factor
        else:
            factor = np.exp(reach / (value * (1 - value)))
            lower, upper = value / (value + (1 - value) * factor), value / (value + (1 - value) / factor)
    return {f"{name}_lower": lower, f"{name}_upper": upper}
