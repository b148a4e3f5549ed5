"""The default forecast of net migration per head. It reverts to a long-run level, as in Azose and Raftery (2015).

The work is a few numbers for each population, so it is done in NumPy.
"""

import zlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..future.noise import normals

ByYear = Float[np.ndarray, "populations years"]  # up to each population's last, with NaN for what is unknown
ByPopulation = Float[np.ndarray, " populations"]

_RECENT, _LONG_RUN, _PATTERN = 2.0, 12.0, 8.0  # half-lives of the memories in which rates are averaged, in years
_KEPT = 0.45  # of the mean in the long run
_REVERTING = 7.5  # the years in which a departure from that level falls by a factor of e
_USUAL_SIZE, _USUAL_YEARS = 0.012, 1.0  # of such departures, and the years of evidence that this is worth
_LARGE = 2e7  # people, beyond which that size falls as the root of their number
_CALM, _CALMING = 0.005, 100.0  # the size that larger ones turn to, and the years that this takes
_LASTING = 0.45  # the doubt about the long-run level, in those sizes
_TAILS = 4  # degrees of freedom
_SMOOTHING, _PATTERN_ENDS = 1.0, (85.0, 95.0)  # years of age


class Outlook(NamedTuple):
    recent: ByPopulation
    long_run: ByPopulation
    size: ByPopulation  # of the errors

    def per_head(self, ahead: ByYear) -> ByYear:
        """So many years after the last."""
        return self.long_run[:, None] + (self.recent - self.long_run)[:, None] * np.exp(-ahead / _REVERTING)

    def sizes(self, ahead: ByYear) -> ByYear:
        return self.size[:, None] * np.maximum(self.size[:, None] / _CALM, 1) ** np.expm1(-ahead / _CALMING)


def _weights(rates: ByYear, half_life: float) -> ByYear:
    return ~np.isnan(rates) * 2 ** (-np.arange(rates.shape[1])[::-1] / half_life)


def pattern_weights(rates: ByYear) -> ByYear:
    return _weights(rates, _PATTERN)


def _mean(rates: ByYear, half_life: float) -> ByPopulation:
    weights = _weights(rates, half_life)
    return np.nansum(weights * rates, axis=1) / np.where(weights.any(1), weights.sum(1), np.nan)


def outlook_of(rates: ByYear, people: ByPopulation) -> Outlook:
    long_run, years = _KEPT * _mean(rates, _LONG_RUN), _weights(rates, _LONG_RUN).sum(1)
    squares = _mean((rates - long_run[:, None]) ** 2, _LONG_RUN)
    usual = _USUAL_SIZE / np.sqrt(np.maximum(people / _LARGE, 1))
    size = np.sqrt((years * squares + _USUAL_YEARS * usual**2) / (years + _USUAL_YEARS))
    return Outlook(_mean(rates, _RECENT), long_run, size)


def correlation(rates: ByYear) -> float:
    """The mean one of two populations' departures from their own means. The years must be the same for all."""
    departures = rates - _mean(rates, np.inf)[:, None]
    scores = departures / np.sqrt(np.maximum(_mean(departures**2, np.inf), 1e-12))[:, None]
    known = np.sum(~np.isnan(scores), axis=0)
    products = np.nansum(scores, axis=0) ** 2 - np.nansum(scores**2, axis=0)
    return float(np.clip(products.sum() / max(np.sum(known * (known - 1)), 1), 0, 0.95))


def error_paths(seed: int, name: str, steps: int, draws: int) -> Float[np.ndarray, "steps draws"]:
    """Errors of size 1 in each year ahead: an autoregression about a level that is itself in doubt."""
    words, kept = (seed, zlib.crc32(f"migration {name}".encode())), np.exp(-1 / _REVERTING)
    level, paths = _LASTING * normals((*words, 0), (), draws), [np.zeros(draws)]
    for step in range(steps):
        paths.append(level + kept * (paths[-1] - level) + np.sqrt(1 - kept**2) * normals((*words, step + 2), (), draws))
    sizes = np.sqrt(_TAILS / np.random.default_rng([*words, 1]).chisquare(_TAILS, -(-draws // 2)))
    return (np.tile(sizes, 2)[:draws] * np.array(paths[1:])).astype(np.float32)


def pattern_of(migrants: Float[np.ndarray, "... ages"], people: Float[np.ndarray, "... ages"]) -> np.ndarray:
    """Smoothed rates by age. What is found at the oldest ages is mostly the data's errors."""
    ages = np.arange(people.shape[-1])
    near = np.exp(-(np.subtract.outer(ages, ages) ** 2) / (2 * _SMOOTHING**2))
    return (migrants @ near) / np.maximum(people @ near, 1e-9) * np.interp(ages, _PATTERN_ENDS, (1, 0))
