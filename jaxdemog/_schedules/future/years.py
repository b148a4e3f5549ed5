"""What the level of a batch's rates has done from year to year: odd years, and the size and likeness of its shocks."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..grid import Grid
from .recipes import Recipe

ByYear = Float[np.ndarray, "populations years"]
ByPopulation = Float[np.ndarray, " populations"]
Membership = Int[np.ndarray, " populations"]  # the number of each one's group

_NORMAL_MAD = 0.6745  # the median size of a standard normal number
_ODD_DEVIATIONS = 5.0
_LONG_AGO = 15  # years, after which one has so little weight that it must be twice as far off
_SPAN = 5  # years, over which a change shows more of lasting shocks than of a bad winter
_HALF_LIFE = 15.0  # of the memory of shocks, in years
_GAIN_OF_POOL = 0.15  # the share by which a large pool lessens errors
_USUAL_SPANS, _USUAL_YEARS = 2.0, 5.0  # the evidence that the usual size and the usual correlation count for
USUAL_CORRELATION, _MOST_CORRELATION = 0.7, 0.85


class Levels(NamedTuple):
    """The logarithm of each year's events over those at the population's mean rates. It is NaN without exposure."""

    values: ByYear
    variances: ByYear  # from the chance in Poisson counts

    @classmethod
    def of(cls, grid: Grid) -> "Levels":
        events, exposure = np.asarray(grid.events), np.asarray(grid.exposure)
        with np.errstate(invalid="ignore", divide="ignore"):
            expected = np.einsum("pya,pa->py", exposure, np.nan_to_num(events.sum(1) / exposure.sum(1)))
        expected[expected == 0] = np.nan
        return cls(np.log((events.sum(2) + 0.5) / (expected + 0.5)), 1 / (expected + 0.5))

    def changes(self, steps: int) -> "Levels":
        """Over so many steps, less their mean."""
        changes = self.values[:, steps:] - self.values[:, :-steps]
        mean = np.nansum(changes, axis=1) / np.maximum(np.sum(~np.isnan(changes), axis=1), 1)
        return Levels(changes - mean[:, None], self.variances[:, steps:] + self.variances[:, :-steps])

    def misses(self, reach: int) -> "Levels":
        """Of a robust line through `reach` years on either side, or at an end through as many from one side.

        So a run of up to that many years stands out, and a longer run is taken for a new level.
        """
        size = self.values.shape[1]
        width = min(2 * reach + 1, size)
        near = np.clip(np.arange(size) - reach, 0, size - width)[:, None] + np.arange(width)
        slopes = median(np.diff(self.values[:, near], axis=-1))
        line = median(self.values[:, near] - slopes[..., None] * (near - np.arange(size)[:, None]))
        return Levels(self.values - line, self.variances)


def median(values: np.ndarray) -> np.ndarray:
    """Along the last axis, of those that are known."""
    ordered, known = np.sort(values, axis=-1), np.sum(~np.isnan(values), axis=-1, keepdims=True)
    middles = np.concatenate([np.maximum(known - 1, 0) // 2, known // 2], axis=-1)
    return np.take_along_axis(ordered, middles, axis=-1).mean(-1)


def group_sums(values: np.ndarray, groups: Membership) -> np.ndarray:
    """For each population, the sum over its group of the values that are known."""
    sums = np.zeros((groups.max() + 1, *values.shape[1:]))
    np.add.at(sums, groups, np.nan_to_num(values))
    return sums[groups]


def group_means(values: np.ndarray, weights: np.ndarray, groups: Membership) -> np.ndarray:
    weights = np.where(np.isnan(values), 0, weights)
    total = group_sums(weights, groups)
    return group_sums(weights * values, groups) / np.where(total > 0, total, np.nan)


def are_odd(misses: Levels, ago: ByYear, groups: Membership, recipe: Recipe) -> Bool[np.ndarray, "populations years"]:
    """The years in which a population's group is far off its trend, unless its own counts show that it had no part."""
    weights = 1 / (misses.variances + recipe.usual_change**2)
    mean = group_means(misses.values, weights, groups)
    chance = np.sqrt(group_means(weights * misses.variances, weights, groups) / group_sums(weights, groups))
    usual = median(abs(np.diff(mean, axis=1)))[:, None] / _NORMAL_MAD / np.sqrt(2)
    least = recipe.least_odd * np.where(ago > _LONG_AGO, 2, 1)
    far = abs(mean) / np.maximum(least, _ODD_DEVIATIONS * np.maximum(usual, chance))
    # The longer a departure has lasted, the likelier it is to be a turn of the trend.
    places = np.arange(far.shape[1])
    lasted = places - np.maximum.accumulate(np.where(far > 1, -1, places), axis=1)
    took_part = np.sign(mean) * misses.values + 2 * np.sqrt(misses.variances) > abs(mean) / 2
    return (far > np.maximum(lasted, 1) ** 0.25) & took_part


def shock_sizes(levels: Levels, step: int, pool: Membership | None, recipe: Recipe) -> ByPopulation:
    """As multiples of the usual size, to which they are drawn. In a pool they are drawn to the pool's."""
    steps = max(round(_SPAN / step), 1)
    changes, usual = levels.changes(steps), recipe.usual_change**2 * steps * step
    # The chance in the counts is no shock, and where it is large it leaves little to learn from.
    weights = np.where(np.isnan(changes.values), 0, (usual / (usual + changes.variances)) ** 2 / steps)
    ago = np.cumsum(np.maximum.accumulate(weights[:, ::-1] > 0, axis=1), axis=1)[:, ::-1] * step
    weights *= 2 ** (-ago / _HALF_LIFE)
    squares, spans = np.nansum(weights * (changes.values**2 - changes.variances), axis=1) / usual, weights.sum(1)
    squares, spans = np.maximum(squares, 0), spans * np.maximum(1 - 1 / np.maximum(spans, 1e-9), 0.5)
    prior = gain = 1.0
    if pool is not None:
        by_itself = np.log((squares + _USUAL_SPANS / 4) / (spans + _USUAL_SPANS / 4))
        prior = np.exp(group_sums(spans * by_itself, pool) / (group_sums(spans, pool) + _USUAL_SPANS))
        gain = 1 - _GAIN_OF_POOL * (1 - np.minimum(2 / group_sums(np.ones(len(pool)), pool), 1))
    return gain * np.sqrt((squares + _USUAL_SPANS * prior) / (spans + _USUAL_SPANS))


def correlations(levels: Levels, step: int, groups: Membership, recipe: Recipe) -> ByPopulation:
    """That of the shocks within each population's group, apart from the chance in the counts."""
    changes, usual = levels.changes(1), recipe.usual_change**2 * step
    weights = np.where(np.isnan(changes.values), 0, usual / (usual + changes.variances))

    def in_pairs(terms: ByYear) -> ByYear:
        return group_sums(terms, groups) ** 2 - group_sums(terms**2, groups)

    pairs, excess = in_pairs(weights), group_sums(weights * (changes.values**2 - changes.variances), groups).sum(1)
    with np.errstate(invalid="ignore", divide="ignore"):
        covariance = in_pairs(weights * changes.values).sum(1) / pairs.sum(1)
        seen = np.clip(np.nan_to_num(covariance / np.maximum(excess / group_sums(weights, groups).sum(1), 0)), 0, 1)
    years = np.minimum(pairs / 2, 1).sum(1)
    return np.minimum((years * seen + _USUAL_YEARS * USUAL_CORRELATION) / (years + _USUAL_YEARS), _MOST_CORRELATION)
