"""Age groups split into single ages, smoothly, and so that each group keeps its rate."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._core.errors import InputError, remark, remarks_once
from .._data.counts import Counts
from .._data.populations import split
from .._data.schedules import Grid, Schedules, long_table, schedules_of
from .._tables.columns import as_names, factorise, spelling
from .._tables.counts.sexes import sex_column
from .._tables.formats.reading import Source
from ..models._graph import BIRTH

Weighting = Literal["uniform", "survival"]
Edges = Float[np.ndarray, " edges"]

_NAMED = {"single": np.arange(131.0), "abridged": np.r_[0, 1, np.arange(5.0, 131, 5)]}
_LAST_BIRTHS = 65.0  # a table that goes beyond this age is taken for one of deaths
_STEPS = 30
# The weight of third differences beside second ones. The logarithm of a hump of births is near a parabola, and that of
# mortality near a line.
_CUBIC = {"uniform": 1000.0, "survival": 10.0}


def checked_ages(ages: str | Sequence[float] | None) -> Edges | None:
    if ages is None or (isinstance(ages, str) and ages in _NAMED):
        return None if ages is None else _NAMED[ages]
    try:
        edges = np.array(list(ages), float)
    except (TypeError, ValueError):
        edges = np.array([])
    if (
        edges.ndim != 1
        or not edges.size
        or not np.all(np.diff(edges) > 0)
        or not np.all((edges >= 0) & (edges < np.inf))
    ):
        raise InputError(f"`age_groups` must be 'single', 'abridged' or a list of increasing ages, but is {ages!r}.")
    return edges


def _smoothest(
    middles: np.ndarray, averaging: Float[np.ndarray, "groups ages"], cubic: float
) -> Float[np.ndarray, "groups ages"]:
    """The matrix from means over groups to the least bent curve that has them."""
    size, groups = len(middles), len(averaging)
    slopes = np.diff(np.eye(size), axis=0) / np.diff(middles)[:, None]
    bends = np.diff(slopes, axis=0)
    twists = np.diff(bends, axis=0)
    roughness = 1e-9 * slopes.T @ slopes + bends.T @ bends + cubic * twists.T @ twists
    system = np.block([[roughness, averaging.T], [averaging, np.zeros((groups, groups))]])
    return np.linalg.solve(system, np.eye(size + groups)[:, size:])[:size].T


def _childhood(edges: Edges, first_rate: np.ndarray) -> Grid:
    """The usual fall of mortality after birth, as a factor. The lower mortality is, the more of it is in infancy."""
    middles = (edges[:-1] + edges[1:]) / 2
    infants = np.clip(1.3 * (0.05 / first_rate[:, None]) ** 0.33, 1, 6)
    return (1 + (4 / (middles + 1)) ** 2) * np.where(middles < 1, infants, 1)


def _shares(rates: Grid, widths: np.ndarray, member: np.ndarray, weighting: Weighting) -> Grid:
    """Each age's share of its group's exposure."""
    lived = np.broadcast_to(widths, rates.shape)
    if weighting == "survival":
        hazards = np.clip(rates * widths, 1e-12, 30)
        earlier = hazards @ np.triu(member.T @ member, 1)
        lived = widths * np.exp(-earlier) * -np.expm1(-hazards) / hazards
    return lived / (lived @ member.T @ member)


def _split_alike(
    events: Grid, exposure: Grid, edges: Edges, member: np.ndarray, weighting: Weighting
) -> tuple[Grid, Grid]:
    """For populations that have all these groups. `member` is 1 where an age is in a group."""
    widths, inside = np.diff(edges), member.any(0)
    averaging = member * widths / (member @ widths)[:, None]
    curve = _smoothest((edges[:-1] + edges[1:]) / 2, averaging, _CUBIC[weighting])[:, inside]
    rates, aims = events / exposure, np.where(events > 0, events, 0.5) / exposure  # a logarithm needs some events
    shape = _childhood(edges, aims[:, 0])[:, inside] if weighting == "survival" else np.ones(1)
    widths, member = widths[inside], member[:, inside]

    means = np.log(aims) - np.log(shape * np.ones(len(widths))) @ (member / member.sum(1)[:, None]).T
    for _ in range(_STEPS):
        single = shape * np.exp(means @ curve)
        means += np.log(aims / ((single * _shares(single, widths, member, weighting)) @ member.T))
    # What little is left is made up within each group.
    single, shares = shape * np.exp(means @ curve), np.ones(1)
    for _ in range(_STEPS if weighting == "survival" else 1):
        shares = _shares(single, widths, member, weighting)
        single = single * ((aims / ((single * shares) @ member.T)) @ member)
    split_exposure = shares * (exposure @ member)
    return split_exposure * single * ((rates / aims) @ member), split_exposure


def split_schedules(own: Schedules, ages: Edges, weighting: Weighting, *, only_if_cut: bool = False) -> Schedules:
    """In single ages, and cut at `ages` too. An open group stays whole."""
    cuts = ages[(ages > own.edges[0]) & (ages < own.edges[-2 if own.open.all() else -1])]
    if only_if_cut and np.isin(cuts.round(9), own.edges.round(9)).all():
        return own
    end = own.edges[-2] + 1 if own.open.all() else own.edges[-1]
    edges = np.unique(np.r_[own.edges[:-1], cuts, np.arange(np.ceil(own.edges[0]), end), end].round(9))
    parent, starts = np.searchsorted(own.edges, edges[:-1] + 1e-9) - 1, np.searchsorted(edges, own.edges - 1e-9)
    events, exposure = (np.zeros((len(own), len(parent))) for _ in range(2))

    # Open groups and infants keep their counts, and tell nothing of the ages beside them.
    infants = (own.edges[1:] <= 1) & (np.diff(starts) == 1) & (weighting == "survival")
    whole = infants | (own.open[:, None] & (own.groups == own.last[:, None]))
    row, group = np.nonzero(whole)
    events[row, starts[group]], exposure[row, starts[group]] = own.events[whole], own.exposure[whole]
    known = (own.exposure > 0) & ~whole
    pattern, examples = factorise(list(np.packbits(known, axis=1).T), len(own))
    for kind, groups in enumerate(np.flatnonzero(known[example]) for example in examples):
        if len(groups):
            rows, (lo, hi) = np.flatnonzero(pattern == kind), starts[[groups[0], groups[-1] + 1]]
            member = 1.0 * (groups[:, None] == parent[lo:hi])
            counts = own.events[np.ix_(rows, groups)], own.exposure[np.ix_(rows, groups)]
            cells = np.ix_(rows, lo + np.flatnonzero(member.any(0)))
            events[cells], exposure[cells] = _split_alike(*counts, edges[lo : hi + 1], member, weighting)
    last = np.where(own.open, starts[own.last], np.minimum(starts[own.last + 1], len(parent)) - 1)
    return dataclasses.replace(own, edges=edges, events=events, exposure=exposure, first=starts[own.first], last=last)


@remarks_once()
def split_ages(
    counts: Source, by: str | Sequence[str] | None = None, *, weighting: Weighting | None = None
) -> pd.DataFrame:
    """A counts table in single years of age. The logarithm of the rate bends as little as keeps each group's rate.

    Events and exposure add up to the group's. But the exposure is only shared out, evenly or by survival, and is no
    estimate of the age structure. An open group stays whole.

    Args:
        counts: A counts table, with counts or rates.
        by: The columns that tell populations apart. A column `sex` always does.
        weighting: `"survival"` for deaths, whose groups are thinned by their own rates, and whose infants are a class
            apart. `"uniform"` for births. By default, a table from birth, or to beyond 65, is of deaths.
    """
    if weighting not in (None, "uniform", "survival"):
        raise InputError(f"`weighting` must be 'uniform' or 'survival', but is {weighting!r}.")
    data = Counts(counts)
    by = spelling(data.table, [*as_names(by), *as_names(sex_column(data.table))], "by")
    keys, (rows,) = split([data.table], by)
    schedules, pieces = schedules_of(data, rows, by), []
    if weighting is None:
        of_deaths = any(own.edges[-1] > _LAST_BIRTHS or own.edges[0] == 0 for own in schedules)
        weighting = "survival" if of_deaths and data._causes != {BIRTH} else "uniform"
    for own in schedules:
        old = own.edges[own.last + 1] > _LAST_BIRTHS
        if weighting == "survival" and "age_open" not in data.table.columns and old.any():
            remark(
                "open-group",
                "The last group is taken to hold all older people too. If not, add a column `age_open` of False.",
            )
            own = dataclasses.replace(own, open=old)
        own = split_schedules(own, _NAMED["single"], weighting)
        row, group = np.nonzero(own.own & (own.exposure > 0))
        columns = {"age": own.edges[group], "age_width": np.diff(own.edges)[group]}
        values = {"rate": own.rates} if data._rates_alone else {"events": own.events, "exposure": own.exposure}
        columns |= {name: grid[row, group] for name, grid in values.items()}
        pieces.append((own.populations[row], columns | {"age_open": own.open[row] & (group == own.last[row])}))
    table = long_table(keys, pieces)
    table.attrs = dict(data.table.attrs) if "sex" in data.table.attrs else {}
    return table if table["age_open"].to_numpy().any() or "age_open" in data.table else table.drop(columns="age_open")
