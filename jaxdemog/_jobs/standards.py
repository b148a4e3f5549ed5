"""The standard schedule of TOPALS, and where its knots go."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._core.errors import InputError, Remark
from .._data.base import as_table
from .._data.counts import Counts
from .._data.populations import split
from .._data.schedules import Schedules, only_layout, schedules_of
from .._tables.counts.sexes import sex_column, sex_named
from .._tables.formats.reading import Source
from ..forces._force import Force
from ..forces._general import Piecewise, Topals

_KNOTS_ALONE, _MOST_KNOTS_POOLED = 7, 5
_POPULATIONS_PER_KNOT = 4  # a pool has to estimate how the offsets vary together
_FIRST_SHARE, _LAST_SHARE = 0.001, 0.99  # of all the events, that come before the first knot and before the last


def positive_rates(rates: Float[np.ndarray, " ages"], exposure: Float[np.ndarray, " ages"]) -> np.ndarray:
    """A rate of zero would forbid events. It becomes that of half an event, or that of the nearest ages if lower."""
    if not len(seen := np.flatnonzero(rates > 0)):
        raise InputError("The standard has no events. Give a `standard` that has.")
    nearby = np.exp(np.interp(np.arange(len(rates)), seen, np.log(rates[seen])))
    return np.where(rates > 0, rates, np.minimum(nearby, 0.5 / np.maximum(exposure, 1e-9)))


def schedule_of(standard: Source, sex: str | None = None) -> tuple[Schedules, Counts]:
    """A table of counts, of rates, or a life table, as one population. Of two sexes, the one named."""
    table = as_table(standard)
    if "mx" in table.columns:
        table = pd.DataFrame(table.filter(regex="(?i)^(sex|age|age_width|mx)$")).rename(columns={"mx": "rate"})
    if sex and (name := sex_column(table)):
        table = table.loc[table[name].map(sex_named) == sex]
    if table.empty:
        raise InputError(f"The `standard` has no rows for the {sex} sex. Add them, or drop its column of sexes.")
    data = Counts(table)
    return only_layout(schedules_of(data, split([data.table], [])[1][0], [])), data


def piecewise(total: Schedules) -> Piecewise:
    some = np.flatnonzero(total.events[0])
    if len(some) and len(gap := some[0] + np.flatnonzero(total.exposure[0, some[0] : some[-1]] == 0)):
        raise InputError(f"The standard has no exposure at age {total.edges[gap[0]]:g}. Give a `standard` that has.")
    edges = np.append(total.edges[:-1], np.inf if total.open[0] else total.edges[-1])
    return Piecewise(edges, positive_rates(total.rates[0], total.exposure[0]))


def of_pooling(remarks: list[Remark]) -> list[Remark]:
    """What a job that pools for its user should pass on of the fit's remarks."""
    misfit = "Some populations stray from the standard's shape by more than chance, which their errors leave out."
    strays = [Remark(misfit, one.code) for one in remarks if one.code == "overdispersion"]
    return [one for one in remarks if one.code == "pool-unsettled"] + strays


def topals(standard: Force, total: Schedules, populations: int, *, pooled: bool) -> Topals:
    """Knots go evenly over the ages at which events happen. A pool takes the place of the penalty."""
    if not total.events.any():
        raise InputError("No population has any events, so there is nothing to pool. Leave out `pool`.")
    shares = np.cumsum(total.events[0]) / total.events.sum()
    first, last = np.searchsorted(shares, [_FIRST_SHARE, _LAST_SHARE])
    knots = int(np.clip(populations // _POPULATIONS_PER_KNOT, 2, _MOST_KNOTS_POOLED)) if pooled else _KNOTS_ALONE
    edges = np.linspace(total.edges[first], total.edges[max(last, first + 1)], min(knots, max(last - first + 1, 2)))
    return Topals(standard, edges, smoothing=0.0 if pooled else 1.0)


def topals_on_total(
    data: Counts, populations: int, *, pooled: bool, standard: Force | Source | None = None, sex: str | None = None
) -> Topals:
    """For any kind of event. Without a `standard` it is the total of the rows."""
    table = data.table.filter(["age", "age_width", "events", "exposure", "age_open"])
    bands = [name for name in table.columns if name.startswith("age")]
    if "age" not in bands:
        raise InputError("TOPALS on the total needs the columns `age` and `age_width`. Or fit an instance.")
    total, _ = schedule_of(table.groupby(bands, as_index=False).sum())
    if not isinstance(standard, Force):
        standard = piecewise(total if standard is None else schedule_of(standard, sex)[0])
    return topals(standard, total, populations, pooled=pooled)
