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
_USUAL_OF_RATES, _USUAL_OF_TOTAL, _USUAL_YEARS = (0.8, 0.025), (0.5, 0.03), 8.0
_YEARS_PER_FREEDOM = 3  # for the errors of neighbouring years are much alike
_ALIKE_AGES = 20.0  # years between ages whose errors have a correlation of 0.6


class Changes(NamedTuple):
    """Each year's unforeseen relative change in the rates."""

    persistence: float  # the share of one that happens again the next year
    size: float  # its standard deviation
    freedom: float = np.inf  # the degrees of freedom of that


class Trend(NamedTuple):
    rates: Float[np.ndarray, "horizon ages"]
    of_rates: Changes  # as the errors at each age show them
    of_total: Changes  # as those in total fertility do, where the effects of postponement partly cancel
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


def _growth(horizon: int, persistence: float) -> Float[np.ndarray, "horizon shocks"]:
    """What a change of 1 in each year has added to the error by each year."""
    lags = np.arange(horizon)[:, None] - np.arange(horizon)
    return np.where(lags >= 0, (1 - persistence ** (np.maximum(lags, 0) + 1)) / (1 - persistence), 0)


def _alike(ages: int) -> Float[np.ndarray, "ages ages"]:
    return np.exp(-(((np.arange(ages)[:, None] - np.arange(ages)) / _ALIKE_AGES) ** 2) / 2)


def trend(rates: Rates, exposure: Rates, horizon: int) -> Trend:
    """From single ages in consecutive years, with NaN for what is unknown."""
    roots, last = np.sqrt(rates), len(rates) - 1
    origins = np.arange(max(last - _TRIAL_YEARS, min(2, last)), last)
    targets = origins[:, None] + np.arange(1, _TRIAL_HORIZON + 1)
    happened = np.where((targets <= last)[..., None], rates[np.minimum(targets, last)], np.nan)
    trials = _candidates(roots, origins, _TRIAL_HORIZON)
    spreads = np.sqrt(np.sum(_growth(_TRIAL_HORIZON, _USUAL_OF_RATES[0]) ** 2, axis=1))

    losses = np.nansum(((trials - happened) / spreads[:, None]) ** 2, axis=(1, 2, 3)) + 1e-30
    weights = (losses / losses.min()) ** -_SHARPNESS
    weights /= weights.sum()
    forecast = np.tensordot(weights, _candidates(roots, np.array([last]), horizon)[:, 0], 1)

    tried = np.where(np.isnan(happened), np.nan, np.tensordot(weights, trials, 1))
    errors, tried = np.nan_to_num(tried - happened), np.nan_to_num(tried)
    return Trend(
        rates=forecast,
        of_rates=_changes(np.sum(errors**2, axis=2), np.sum(tried**2, axis=2), Changes(*_USUAL_OF_RATES)),
        of_total=_changes(
            errors.sum(2) ** 2, np.sum(tried @ _alike(rates.shape[1]) * tried, axis=2), Changes(*_USUAL_OF_TOTAL)
        ),
        noise=rates[last] / np.where(exposure[last] > 0, exposure[last], np.nan),
    )


def _changes(squares: Float[np.ndarray, "origins horizon"], scales: np.ndarray, usual: Changes) -> Changes:
    """From past squared errors, against what changes of 1 would give, drawn toward the usual size."""
    expected = scales * np.sum(_growth(_TRIAL_HORIZON, usual.persistence) ** 2, axis=1)
    ratios = squares[expected > 0] / expected[expected > 0]
    years = len(ratios) / _TRIAL_HORIZON + _USUAL_YEARS
    size = np.sqrt((ratios.sum() / _TRIAL_HORIZON + _USUAL_YEARS * usual.size**2) / years)
    return usual._replace(size=float(size), freedom=years / _YEARS_PER_FREEDOM)


def errors_of_sums(
    own: Trend, changes: Changes, chosen: Float[np.ndarray, "sums horizon ages"]
) -> Float[np.ndarray, " sums"]:
    """The standard deviation of the error in each weighted sum of the forecast rates."""
    horizon, ages = own.rates.shape
    by_shock = np.einsum("sha,hk->ska", chosen * np.nan_to_num(own.rates), _growth(horizon, changes.persistence))
    of_changes = changes.size**2 * np.sum((by_shock @ _alike(ages)) * by_shock, axis=(1, 2))
    # Chance enters at the jump-off, in the slope taken there, and in what then happens.
    return np.sqrt(of_changes + 3 * chosen.sum(1) ** 2 @ np.nan_to_num(own.noise))
