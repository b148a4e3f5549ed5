"""Life tables as one long table, built up a slab at a time so that no column is held twice."""

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from ..._data.populations import describe
from ..._results import statuses
from ..._results.intervals import critical_value
from ...measures._tabulated import Columns
from .rows import STATUSES, Table

_NUMBERS = ("age", "age_width", *Columns._fields, "ex_lower", "ex_upper")
_PER_RADIX = ("lx", "dx", "Lx", "Tx")
_MEANINGS = {
    statuses.NO_DATA: "some ages have no exposure, and nothing to fill them from",
    statuses.INTERPOLATED: "some ages have no exposure, and their rates are interpolated from those on either side",
    statuses.NOT_IDENTIFIED: "life expectancy is NaN, for want of some ages or of enough deaths in old age",
    statuses.BOUNDARY: "the oldest ages have so little exposure that their law is at its limit",
    statuses.NOT_CONVERGED: "the law for the oldest ages could not be fitted",
    statuses.IMPOSSIBLE: "the standard gives some deaths no chance",
}


class Frame:
    def __init__(self, keys: pd.DataFrame, radix: float, level: float, *, with_errors: bool) -> None:
        if clash := [name for name in keys.columns if name in (*_NUMBERS, "status")]:
            raise InputError(f"The result has its own column called {listing(clash)}. Rename the column named in `by`.")
        self._keys, self._radix, self._reach, self._with_errors = keys, radix, critical_value(level), with_errors
        self._numbers = {name: np.empty(0) for name in _NUMBERS}
        self._status: list[np.ndarray] = []
        self._populations: list[np.ndarray] = []
        self._lengths: list[np.ndarray] = []
        self._troubled = {name: np.zeros(len(keys), bool) for name in _MEANINGS}

    def add(self, populations: np.ndarray, table: Table) -> None:
        shown = table.shown
        new = {name: np.asarray(values[shown], float) for name, values in table.columns._asdict().items()}
        new |= {name: new[name] * self._radix for name in _PER_RADIX}
        new["age"] = np.broadcast_to(table.edges[:-1], shown.shape)[shown]
        new["age_width"] = np.where(table.is_open, np.inf, np.diff(table.edges))[shown]
        new["ex_se"] = np.where((new["ex_se"] > 0) & self._with_errors, new["ex_se"], np.nan)
        factor = np.exp(self._reach * new["ex_se"] / new["ex"])  # on the scale of logarithms, so that both are positive
        new["ex_lower"], new["ex_upper"] = new["ex"] / factor, new["ex"] * factor
        for name, column in self._numbers.items():
            column.resize(len(column) + len(new[name]), refcheck=False)
            column[len(column) - len(new[name]) :] = new[name]
        self._status.append(table.status[shown])
        self._populations.append(populations)
        self._lengths.append(shown.sum(axis=1))
        for name, troubled in self._troubled.items():
            troubled[populations] = np.any(shown & (table.status == STATUSES.index(name)), axis=1)

    def finished(self) -> pd.DataFrame:
        said = [
            f"{name} in {describe(self._keys, own)}: {_MEANINGS[name]}"
            for name, own in self._troubled.items()
            if own.any()
        ]
        if said:
            remark("statuses", f"See the column `status`. It is {'; '.join(said)}.")
        populations, lengths = np.concatenate(self._populations), np.concatenate(self._lengths)
        labels = {
            name: self._keys[name].iloc[populations].array.repeat(lengths.tolist()) for name in self._keys.columns
        }
        status = pd.Categorical.from_codes(np.concatenate(self._status), pd.Index(STATUSES))
        occurring = [name for name in STATUSES if name == statuses.CONVERGED or np.any(self._troubled.get(name))]
        table = pd.DataFrame(labels | self._numbers | {"status": status.set_categories(occurring)}, copy=False)
        if np.all(np.diff(populations) > 0):
            return table
        return table.iloc[np.argsort(np.repeat(populations, lengths), kind="stable")].reset_index(drop=True)
