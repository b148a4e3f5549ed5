"""Which of a life table's rates are observed, and the law that gives the others."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from ..._core.components import slots
from ..._core.errors import Remark, recording_remarks
from ..._data.counts import Counts
from ..._data.schedules import Schedules
from ..._engine.batches import shared
from ..._inference.space import Space
from ..._results import statuses
from ...forces._force import Force
from ...forces._mortality import _KannistoAtMidAges, _KannistoOfUsualSlope
from ..fit import fit
from ..standards import of_pooling

Groups = Int[np.ndarray, " populations"]

OLDEST = 110.0  # a law is followed to this age, and is level after it
OLD, LEAST_OLD = 80.0, 60.0  # a law may replace rates from the first age, and be fitted from the second
FEW_LEFT = 95.0  # from this age, a missing row may mean only that nobody is left
_FEW_DEATHS, _HMD_LATEST = 100.0, 95.0
_ENOUGH_DEATHS = 50.0  # to fit a law to
_BEYOND_BELIEF = 115.0  # as a mean age at death
_FALLING = -0.01  # a slope at which a law would let people live for centuries
_NEVER = 10**6  # the place of a group that no table has


class Law(NamedTuple):
    """A force for each population, which gives its rates from one group on."""

    space: Space
    u: Float[np.ndarray, "populations free"]
    covariance: Float[np.ndarray, "populations free free"]
    status: np.ndarray
    replaces: Groups
    fitted_from: Groups


def taken_as_open(own: Schedules, marked: bool, counted: bool) -> Bool[np.ndarray, " populations"]:
    """Unless the table has marks, an old last group is open. But not if its people or deaths are too few."""
    if marked:
        return own.open
    rows, age, width = np.arange(len(own)), own.edges[own.last], np.diff(own.edges)[own.last]
    shrinking = own.exposure[rows, own.last] < own.exposure[rows, np.maximum(own.last - 1, 0)]
    deaths, years = own.events[rows, own.last], own.exposure[rows, own.last]
    too_few = years > (_BEYOND_BELIEF - age) * (deaths + 2 * np.sqrt(deaths) + 3)  # deaths, for people who all must die
    return (age >= LEAST_OLD) & ~((width <= 1) & shrinking & counted) & ~(too_few & (age < OLD))


def extended(own: Schedules, hmd: bool) -> Schedules:
    """With empty groups up to the oldest age, for a law to fill."""
    step = 1.0 if hmd else float(np.clip(np.diff(own.edges)[-2:].min(), 1, 5))
    edges = own.edges[:-1] if np.all(own.open | (own.last < own.groups[-1])) else own.edges
    more = np.arange(
        edges[-1] + step, max(OLDEST + step, edges[-1] + step * (len(edges) < len(own.edges))) + 1e-6, step
    )
    edges = np.append(edges, more)
    padding = (0, 0), (0, len(edges) - len(own.edges))
    return dataclasses.replace(
        own, edges=edges, events=np.pad(own.events, padding), exposure=np.pad(own.exposure, padding)
    )


def _first(chosen: Bool[np.ndarray, "populations ages"]) -> Groups:
    return np.where(chosen.any(1), chosen.argmax(1), _NEVER)


def hmd_closing_ages(own: Schedules) -> Float[np.ndarray, " populations"]:
    """For each population by itself. The protocol takes the lower of the two sexes'."""
    thin = (own.edges[:-1] >= OLD) & (own.events <= _FEW_DEATHS)
    return np.minimum(own.edges[np.minimum(_first(thin), len(own.edges) - 1)], _HMD_LATEST)


def _is_open(own: Schedules) -> Bool[np.ndarray, "populations ages"]:
    return own.open[:, None] & (own.groups == own.last[:, None])


def closed_by_law(own: Schedules, counted: bool, hmd_ages: np.ndarray | None, dtype: DTypeLike) -> Law:
    """Kannisto's law, from the first old group that has few deaths, or from the last group if that is not open."""
    old, oldish = (((own.edges[1:] > age) | _is_open(own)) & own.own for age in (OLD, LEAST_OLD))
    if hmd_ages is None:
        replaces = _first(old & (own.events <= _FEW_DEATHS * counted))
        deaths_above = np.cumsum(own.events[:, ::-1], axis=1)[:, ::-1]
        enough = np.sum(deaths_above >= _ENOUGH_DEATHS, axis=1) - 1  # the last group from which there are enough
        before_last = own.last - 2 * (
            ~own.open | (not counted)
        )  # a law that goes beyond the data has to see their slope
        fitted_from = np.maximum(np.minimum(np.minimum(_first(old), enough), before_last), _first(oldish))
    else:
        replaces, fitted_from = np.searchsorted(own.edges, hmd_ages - 1e-9), _first(old)
    reaches_old_age = fitted_from <= own.last
    replaces = np.where(own.open, replaces, np.minimum(replaces, own.last + ~reaches_old_age))
    replaces = np.where(replaces > own.last + ~own.open, _NEVER, replaces)
    if not counted:  # rates alone are weighed by their own survivors
        hazards = np.nan_to_num(own.rates) * np.diff(own.edges) * (own.groups >= fitted_from[:, None])
        survivors = np.exp(hazards - np.cumsum(hazards, axis=1))
        own = dataclasses.replace(own, events=own.events * survivors, exposure=own.exposure * survivors)

    law = _KannistoOfUsualSlope if hmd_ages is None else _KannistoAtMidAges
    kept = (own.groups >= fitted_from[:, None]) & own.own & ((own.events > 0) | counted)  # a rate of 0 is no rate
    wanted, possible = replaces != _NEVER, np.any(kept & (own.events > 0), axis=1)
    status = statuses.first_that_holds({statuses.NOT_IDENTIFIED: wanted & ~possible})
    u, covariance = np.full((len(own), 2), np.nan), np.zeros((len(own), 2, 2))
    if (rows := wanted & possible).any():
        _, u[rows], covariance[rows], status[rows], *_ = _fitted(law, own[rows], kept[rows], False, dtype)
    space = Space(law(1.0, 0.0), {})
    falling = u[:, 1] * space.unit(slots(space.template)[1]) < _FALLING
    u[falling], status[falling] = np.nan, statuses.NOT_IDENTIFIED
    return Law(shared(space), u, covariance, status, replaces, fitted_from)


def pooled_law(model: Force, own: Schedules, dtype: DTypeLike) -> tuple[Law, list[Remark]]:
    """TOPALS, at every age."""
    with recording_remarks(silently=True) as remarks:
        law = _fitted(model, own, own.own, True, dtype)
    return law, of_pooling(remarks)


def _fitted(model: Force | type[Force], own: Schedules, kept: np.ndarray, pool: bool, dtype: DTypeLike) -> Law:
    wide = np.any(np.diff(own.edges)[np.any(kept & ~_is_open(own), axis=0)] > 1)
    counts = Counts(own.to_counts(kept), weighting="survival" if wide else "uniform")
    with recording_remarks(silently=not pool):
        result = fit(model, counts, "population", pool=pool, dtype=dtype)
    sound = (result._status == statuses.CONVERGED) | (result._status == statuses.BOUNDARY)
    u = np.where(sound[:, None], result._u, np.nan)
    return Law(result._space, u, np.nan_to_num(result._covariance), result._status, 0 * own.first, 0 * own.first)
