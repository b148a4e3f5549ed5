"""Results that no human population has, and what usually causes them."""

import numpy as np
import pandas as pd

from ..._core.errors import remark
from ..._data.grids import Grids
from ..._data.populations import describe

_LIFE, _CHILDREN = (35.0, 97.0), (0.01, 10.0)  # beyond which only a famine or a war takes a whole table
# By whether the table has counts, and whether the result is too high.
_CAUSES_OF_LIFE = {
    (True, False): "the deaths are of more people or more years than the exposure, or that is in thousands",
    (True, True): "the deaths are of one sex, one cause or part of a year, and the exposure is of all",
    (False, False): "the table mixes several indicators, or holds chances of dying, or rates per 100 or 1,000",
    (False, True): "the rates are of one cause, or were divided by their unit twice",
}
_CAUSES_OF_CHILDREN = {
    (True, True): "the exposure is in thousands, or of fewer years or women than the births",
    (False, True): "the values are the births in each whole age group, or rates per 100 or 1,000",
} | dict.fromkeys([(True, False), (False, False)], "the exposure or the unit of the rates is too large")


def _beyond(table: pd.DataFrame, name: str, usual: tuple[float, float]) -> tuple[float, bool] | None:
    """The median, and whether it is too high, if most of the populations are surely beyond the usual range."""
    value = table[name].to_numpy()
    lower, upper = (
        np.where(np.isnan(limit), value, limit) for limit in table[[f"{name}_lower", f"{name}_upper"]].to_numpy().T
    )
    known = np.isfinite(value) & (value > 0)
    for too_high, beyond in ((False, upper < usual[0]), (True, lower > usual[1])):
        if 2 * np.sum(known & beyond) > known.sum():
            return float(np.median(value[known & beyond])), too_high
    return None


def _remark(found: tuple[float, bool] | None, grids: Grids, finding: str, causes: dict[tuple[bool, bool], str]) -> None:
    if found:
        median, too_high = found
        where = describe(grids.keys, np.ones(1, bool)) if len(grids.keys) == 1 else "most of the populations"
        remark("implausible", f"In {where} {finding.format(median)}. Check whether {causes[grids.counted, too_high]}.")


def remark_on_life_expectancy(table: pd.DataFrame, grids: Grids) -> None:
    found = _beyond(table.loc[table["age"].to_numpy() == 0], "ex", _LIFE)
    _remark(found, grids, "life expectancy at birth is about {:.0f}, which hardly any population has", _CAUSES_OF_LIFE)


def remark_on_fertility(table: pd.DataFrame, grids: Grids) -> None:
    found = _beyond(table, "tfr", _CHILDREN)
    _remark(found, grids, "total fertility is about {:.2g}, which no population has", _CAUSES_OF_CHILDREN)
