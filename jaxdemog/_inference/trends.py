"""Forecasts of one population's fertility rates by damped trends, weighed by how they have done in its own past.

Each candidate carries on the recent slope in the square root of each age's rate, ever more faintly. The root suits a
rate near zero, which a logarithm would let explode. Nothing after the last year, or from another population, is used.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Rates = Float[np.ndarray, "years ages"]

_WINDOWS = 2, 3, 5, 9  # years over which a slope is taken
_DAMPINGS = 0.6, 0.8, 0.9, 0.97  # the share of a slope that is left a year later
_REACHES = 0.0, 2.0  # years of age over which slopes are averaged
_TRIAL_YEARS, _TRIAL_HORIZON = 30, 10
_SHARPNESS = 4.0  # a candidate with twice the squared error gets 1/16 of the weight

# Errors grow as a sum of changes that each persist. With a short past, their size is nearer to the usual one.
_PERSISTENCE, _USUAL_CHANGE, _USUAL_YEARS = 0.8, 0.025, 8.0
_ALIKE_AGES = 20.0  # years between ages whose errors have a correlation of 0.6


class Trend(NamedTuple):
    rates: Float[np.ndarray, "horizon ages"]
    change: float  # the standard deviation of each year's unforeseen relative change in a rate
    freedom: float  # the degrees of freedom of that
    noise: Float[np.ndarray, " ages"]  # the Poisson variance of the rates at the jump-off


def _candidates(
    roots: Rates, origins: np.ndarray, horizon: int
) -> Float[np.ndarray, "candidates origins horizon ages"]:
    """A year that is unknown is left out of a slope."""
    ages, found = np.arange(roots.shape[1]), []
    for window, reach in itertools.product(_WINDOWS, _REACHES):
        years = origins[:, None] + np.arange(1 - window, 1)
        values = np.where((years >= 0)[..., None], roots[np.maximum(years, 0)], np.nan)
        known = ~np.isnan(values)
        time = np.arange(window)[:, None] * known
        time = (time - time.sum(1, keepdims=True) / np.maximum(known.sum(1, keepdims=True), 1)) * known
        slopes = np.sum(time * np.nan_to_num(values), 1) / np.maximum(np.sum(time**2, 1), 1e-9)
        kernel = np.exp(-(((ages[:, None] - ages) / (reach or 1e-3)) ** 2) / 2)
        slopes = slopes @ (kernel / kernel.sum(0))
        for damping in _DAMPINGS:
            steps = np.cumsum(damping ** np.arange(1.0, horizon + 1))[:, None]
            found.append(np.maximum(roots[origins, None] + steps * slopes[:, None], 0) ** 2)
    return np.array(found)


def _growth(horizon: int) -> Float[np.ndarray, "horizon shocks"]:
    """What a change of 1 in each year has added to the error by each year."""
    lags = np.arange(horizon)[:, None] - np.arange(horizon)
    return np.where(lags >= 0, (1 - _PERSISTENCE ** (np.maximum(lags, 0) + 1)) / (1 - _PERSISTENCE), 0)


def _alike(ages: int) -> Float[np.ndarray, "ages ages"]:
    return np.exp(-(((np.arange(ages)[:, None] - np.arange(ages)) / _ALIKE_AGES) ** 2) / 2)


def trend(rates: Rates, exposure: Rates, horizon: int) -> Trend:
    """From single ages in consecutive years, with NaN for what is unknown."""
    roots, last = np.sqrt(rates), len(rates) - 1
    origins = np.arange(max(last - _TRIAL_YEARS, min(2, last)), last)
    targets = origins[:, None] + np.arange(1, _TRIAL_HORIZON + 1)
    happened = np.where((targets <= last)[..., None], rates[np.minimum(targets, last)], np.nan)
    trials = _candidates(roots, origins, _TRIAL_HORIZON)
    spreads = np.sqrt(np.sum(_growth(_TRIAL_HORIZON) ** 2, axis=1))

    losses = np.nansum(((trials - happened) / spreads[:, None]) ** 2, axis=(1, 2, 3)) + 1e-30
    weights = (losses / losses.min()) ** -_SHARPNESS
    weights /= weights.sum()
    forecast = np.tensordot(weights, _candidates(roots, np.array([last]), horizon)[:, 0], 1)

    # The size of past errors, against what a change of 1 would give.
    tried = np.tensordot(weights, trials, 1)
    errors = (tried - happened) ** 2
    expected = np.sum(np.where(np.isnan(errors), 0, tried**2), axis=2) * spreads**2
    squares = np.nansum(errors, axis=2)[expected > 0] / expected[expected > 0]
    years = len(squares) / _TRIAL_HORIZON
    change = np.sqrt((squares.sum() / _TRIAL_HORIZON + _USUAL_YEARS * _USUAL_CHANGE**2) / (years + _USUAL_YEARS))
    noise = rates[last] / np.where(exposure[last] > 0, exposure[last], np.nan)
    return Trend(forecast, float(change), (years + _USUAL_YEARS) / 3, noise)


def errors_of_sums(own: Trend, chosen: Float[np.ndarray, "sums horizon ages"]) -> Float[np.ndarray, " sums"]:
    """The standard deviation of the error in each weighted sum of the forecast rates."""
    horizon, ages = own.rates.shape
    by_shock = np.einsum("sha,hk->ska", chosen * np.nan_to_num(own.rates), _growth(horizon))
    of_changes = own.change**2 * np.sum((by_shock @ _alike(ages)) * by_shock, axis=(1, 2))
    # Chance enters at the jump-off, in the slope taken there, and in what then happens.
    return np.sqrt(of_changes + 3 * chosen.sum(1) ** 2 @ np.nan_to_num(own.noise))
