"""The central paths of a batch's rates: how each population's recent pace is mixed with its relatives', and turns."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .recipes import BIRTHS, DEATHS, Recipe, basis_on
from .years import ByPopulation, Membership, group_means, group_sums

ByKnot = Float[np.ndarray, "populations knots"]
Covariances = Float[np.ndarray, "populations knots knots"]
Times = Float[np.ndarray, "populations steps"]  # years since the rates that the forecast starts from
Changes = Float[np.ndarray, "populations steps knots"]  # in the logarithms of those rates

AGES = np.arange(112.0)  # the edges on which populations with different age groups are compared

# Deaths.
_OTHER_SEX = 0.4  # its share in a population's first pace
_TURNING = 8.0  # years in which the difference from the last pace falls by a factor of e
_WOMEN = 0.85  # their share in the last pace
_EVEN = np.interp(DEATHS.knots, (80, 100), (0.75, 0.3))  # the share of that which is the mean over all ages
_FIRST_PACES, _LAST_PACES = (-0.08, 0.03), (-0.04, 0.0)  # beyond these a war or a recovery does not go on
_MOST_CLOSING = 0.6  # of the gap between the sexes
# Births.
_FADING, _FADING_OF_TIMING = 4.0, 15.0  # years in which a recent pace falls by a factor of e
_TRANSITION, _LOW, _HIGH = -0.022, 1.8, 3.0  # the usual pace above a high total fertility, which ends at a low one


class Paces(NamedTuple):
    """Yearly changes in log rates, as the mean over the memories."""

    of_each: ByKnot
    of_group: ByKnot
    doubt: Covariances  # of the first


def estimated(information: np.ndarray, pulls: np.ndarray, groups: Membership, recipe: Recipe) -> Paces:
    """The fewer its events, the more a population's longest pace is its group's, and the more its recent turns are."""
    paces = []
    for memory in range(pulls.shape[1]):
        usual = np.full(pulls[:, 0].shape, recipe.usual_pace)
        start = paces[0] if paces else Paces(usual, usual, 0 * information[:, 0])
        surprise = pulls[:, memory] - _times(information[:, memory], start.of_each)
        prior, between = (recipe.turns, recipe.unlike_turns) if paces else (recipe.paces, recipe.unlike_paces)
        found = _borrowed(
            information[:, memory], surprise, groups, *(s.covariance(recipe.knots) for s in (prior, between))
        )
        paces.append(
            Paces(start.of_each + found.of_each, start.of_group + found.of_group, start.doubt + found.doubt / 2)
        )
    return Paces(*(np.stack(values).mean(axis=0) for values in zip(*paces, strict=True)))


def _times(matrices: Covariances, vectors: ByKnot) -> ByKnot:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _borrowed(
    information: Covariances, pulls: ByKnot, groups: Membership, prior: np.ndarray, between: np.ndarray
) -> Paces:
    """The posterior of lines that are normal about their group's, which is normal about 0."""
    trust = np.linalg.inv(np.eye(len(prior)) + information @ between)
    information, pulls = trust @ information, _times(trust, pulls)
    doubt = np.linalg.inv(np.linalg.inv(prior) + group_sums(information, groups))
    mean = _times(doubt, group_sums(pulls, groups))
    of_each = mean + (pulls - _times(information, mean)) @ between
    return Paces(of_each, mean, between @ trust + trust.swapaxes(1, 2) @ doubt @ trust)


def of_deaths(
    first: ByKnot, last: ByKnot, male: ByPopulation, pool: Membership, units: Membership, times: Times
) -> Changes:
    """From the `first` pace to a `last`, which the sexes share, and in which the ages differ less (Li, Lee and Gerland
    2013)."""
    first, last = np.clip(first, *_FIRST_PACES), np.clip(last, *_LAST_PACES)
    first = first + 2 * _OTHER_SEX * (group_means(first, np.ones((len(first), 1)), units) - first)
    last = group_means(last, (_WOMEN + (1 - 2 * _WOMEN) * male)[:, None], pool)
    last = last + _EVEN * (last.mean(1, keepdims=True) - last)
    return last[:, None] * times[..., None] + (first - last)[:, None] * _spent(times, _TURNING)[..., None]


def _spent(times: Times, fading: float) -> Times:
    """The integral of a pace of 1 that fades."""
    return -fading * np.expm1(-times / fading)


def uncrossed(changes: Changes, gaps: Float[np.ndarray, "populations ages"], partners: np.ndarray) -> Changes:
    """So that only a part of the `gaps` closes, by which the log rates are above those of the other sex."""
    near = basis_on(DEATHS.knots, AGES).T > 0
    sign = np.sign(gaps @ near.T)
    room = _MOST_CLOSING * np.min(np.where(near, np.maximum(sign[..., None] * gaps[:, None], 0), np.inf), axis=-1)
    closing = np.maximum(sign[:, None] * (changes[partners] - changes), 0)
    allowed = room[:, None] * np.tanh(closing / np.maximum(room, 1e-9)[:, None])
    return changes + sign[:, None] * (closing - allowed) / 2


def of_births(first: ByKnot, rates: Float[np.ndarray, "populations ages"], times: Times) -> Changes:
    """The `first` pace of the total soon fades, and that of its timing slowly. In place of the former, high fertility
    goes on falling as it has in other transitions."""
    by_knot = rates @ basis_on(BIRTHS.knots, AGES) + 1e-30
    shares = by_knot / by_knot.sum(1, keepdims=True)
    timing = first[:, None] * _spent(times, _FADING_OF_TIMING)[..., None]
    timing -= np.log(np.sum(shares[:, None] * np.exp(timing), axis=-1, keepdims=True))
    faded = np.sum(shares * first, axis=1, keepdims=True) * _spent(times, _FADING)
    totals, spans = by_knot.sum(1, keepdims=True) * np.exp(faded), np.diff(times - _spent(times, _FADING), prepend=0)
    fall = np.zeros((len(times), times.shape[1] + 1))
    for step, (total, span) in enumerate(zip(totals.T, spans.T, strict=True)):
        pace = np.interp(total * np.exp(fall[:, step]), (_LOW, _HIGH), (0, _TRANSITION))
        fall[:, step + 1] = fall[:, step] + pace * span
    return timing + (faded + fall[:, 1:])[..., None]
