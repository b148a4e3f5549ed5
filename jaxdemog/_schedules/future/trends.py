"""Forecasts of one population's fertility rates by damped trends, weighed by how they have done in its own past.

Each candidate carries on the recent slope in the square root of each age's rate, ever more faintly. The root suits a
rate near zero, which a logarithm would let explode. Nothing after the last year, or from another population, is used.
"""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.arrays import namespace_of
from ..._core.products import dot
from ..fertility import FERTILE
from ..grid import Cells, Grid
from ..outcome import Outcome, Status, worst

Rates = Float[Array, "years ages"]

_WINDOWS = 2, 3, 5, 9  # years over which a slope is taken
_DAMPINGS = 0.6, 0.8, 0.9, 0.97  # the share of a slope that is left a year later
_REACHES = 0.0, 2.0  # years of age over which slopes are averaged
_TRIAL_YEARS, _TRIAL_HORIZON = 30, 10
_SHARPNESS = 4.0  # a candidate with twice the squared error gets 1/16 of the weight
YEARS_READ = _TRIAL_YEARS + max(_WINDOWS)

_USUAL_YEARS = 8.0  # with a short past, the size of the changes is nearer to the usual one
_YEARS_PER_FREEDOM = 3  # for the errors of neighbouring years are much alike
_ALIKE_AGES = 20.0  # years between ages whose errors have a correlation of 0.6
# The degrees of freedom of that size, for each number of trials that it may rest on.
FREEDOMS = (np.arange(_TRIAL_YEARS * _TRIAL_HORIZON + 1) / _TRIAL_HORIZON + _USUAL_YEARS) / _YEARS_PER_FREEDOM


class Changes(NamedTuple):
    """Each year's unforeseen relative change in the rates. Errors grow as a sum of changes that each persist."""

    persistence: float  # the share of one that happens again the next year
    size: float | Float[Array, ""]  # its standard deviation
    trials: int | Int[Array, ""] = 0  # that this rests on


_USUAL_OF_RATES, _USUAL_OF_TOTAL = Changes(0.8, 0.025), Changes(0.5, 0.03)


class Trend(NamedTuple):
    rates: Float[Array, "horizon ages"]
    of_rates: Changes  # as the errors at each age show them
    of_total: Changes  # as those in total fertility do, where the effects of postponement partly cancel
    noise: Float[Array, " ages"]  # the Poisson variance of the rates at the jump-off


class DampedTrends(eqx.Module):
    """A forecaster of total fertility in each year, or of the births still to come to each cohort, youngest first."""

    reaches: Float[Array | np.ndarray, "quantiles freedoms"]  # Student's, for each of the `FREEDOMS`
    span: int = eqx.field(static=True)  # the years to forecast. For cohorts it is the number of ages
    of_cohorts: bool = eqx.field(static=True, default=False)

    cost: ClassVar[int] = 2**14
    solves: ClassVar[bool] = False

    def __call__(self, past: Grid) -> Outcome:
        """The limits are on the scale of square roots, like the trend, so that none is negative."""
        trend = _trend(past, self.span)
        changes = trend.of_rates if self.of_cohorts else trend.of_total
        value, of_changes, of_chance = (_cohorts if self.of_cohorts else _totals)(trend, changes.persistence)
        # Chance enters at the jump-off, in the slope taken there, and in what then happens.
        error = jnp.sqrt(changes.size**2 * of_changes + 3 * of_chance)
        scale = jnp.sqrt(jnp.maximum(4 * value, error))
        reach = jnp.asarray(self.reaches)[:, changes.trials, None] * error / jnp.where(scale > 0, scale, 1)
        quantiles = jnp.maximum(jnp.sqrt(value) + reach, 0) ** 2
        tests = {Status.NOT_IDENTIFIED: jnp.isnan(value), Status.BOUNDARY: ~jnp.any(past.events > 0)}
        return Outcome({"quantiles": quantiles}, worst(tests))


def known_rates(grid: Grid) -> Cells:
    """By year and single age, with NaN for what is unknown."""
    xp, ages = namespace_of(grid.events), grid.edges[:-1]
    negligible = ((ages < FERTILE[0]) | (ages >= FERTILE[1])) & grid.given.any(-1, keepdims=True)
    return xp.where(negligible, xp.nan_to_num(grid.rates), grid.rates)


def _slopes(roots: Rates) -> Float[Array, "kinds origins ages"]:
    """At each year of trial, and last at the jump-off. A year that is unknown is left out of a slope."""
    origins, ages, slopes = np.arange(max(_WINDOWS) - 1, YEARS_READ), np.arange(roots.shape[1]), []
    for window in _WINDOWS:
        values = jnp.stack([roots[origins[0] - lag : YEARS_READ - lag] for lag in reversed(range(window))])
        known = ~jnp.isnan(values)
        time = np.arange(float(window))[:, None, None] * known
        time = (time - time.sum(0) / jnp.maximum(known.sum(0), 1)) * known
        slope = jnp.sum(time * jnp.nan_to_num(values), 0) / jnp.maximum(jnp.sum(time**2, 0), 1e-9)
        for reach in _REACHES:
            kernel = np.exp(-(((ages[:, None] - ages) / (reach or 1)) ** 2) / 2)
            slopes.append(dot(slope, kernel / kernel.sum(0)) if reach else slope)
    return jnp.stack(slopes)


def _steps(horizon: int) -> Float[np.ndarray, "dampings horizon"]:
    """The multiple of a slope that has been added by each year."""
    return np.cumsum(np.array(_DAMPINGS)[:, None] ** np.arange(1.0, horizon + 1), axis=1)


def _carried_on(roots: Array, slopes: Array, steps: np.ndarray) -> Array:
    return jnp.maximum(roots + steps * slopes, 0) ** 2


def _averaged(
    weights: Float[Array, "dampings kinds"], roots: Rates, slopes: Float[Array, "kinds origins ages"], horizon: int
) -> Float[Array, "horizon origins ages"]:
    """The candidates' forecasts. A sum that is written out is one pass over the cells, which a reduction is not."""
    steps = _steps(horizon)[..., None, None]
    terms = (weights[i, j] * _carried_on(roots, slopes[j], steps[i]) for i, j in np.ndindex(weights.shape))
    return functools.reduce(jnp.add, terms)


def _growth(horizon: int, persistence: float) -> Float[np.ndarray, "horizon shocks"]:
    """What a change of 1 in each year has added to the error by each year."""
    lags = np.arange(horizon)[:, None] - np.arange(horizon)
    return np.where(lags >= 0, (1 - persistence ** (np.maximum(lags, 0) + 1)) / (1 - persistence), 0)


def _trend(past: Grid, horizon: int) -> Trend:
    rates = jnp.asarray(known_rates(past))
    roots, slopes = jnp.sqrt(rates[-_TRIAL_YEARS - 1 :]), _slopes(jnp.sqrt(rates))
    origins, later = np.arange(YEARS_READ - 1 - _TRIAL_YEARS, YEARS_READ - 1), np.arange(1, _TRIAL_HORIZON + 1)
    padded = jnp.pad(rates, ((0, _TRIAL_HORIZON), (0, 0)), constant_values=np.nan)
    happened, has_a_past = padded[later[:, None] + origins], origins >= jnp.argmax(past.given.any(1)) + 2
    tried = ~jnp.isnan(happened + roots[:-1]) & has_a_past[:, None]
    happened, trials = jnp.where(tried, happened, 0), (jnp.nan_to_num(roots[:-1]), slopes[:, :-1])

    variances = np.sum(_growth(_TRIAL_HORIZON, _USUAL_OF_RATES.persistence) ** 2, axis=1)
    misses = (
        (_carried_on(*trials, steps[:, None, None, None]) - happened[ahead]) ** 2 * (tried[ahead] / variances[ahead])
        for ahead, steps in enumerate(_steps(_TRIAL_HORIZON).T)
    )
    squares = functools.reduce(jnp.add, misses).reshape(len(_DAMPINGS), len(slopes), -1)
    losses = dot(squares, jnp.ones(squares.shape[-1])) + 1e-30
    weights = (losses / losses.min()) ** -_SHARPNESS
    weights /= weights.sum()

    foreseen = _averaged(weights, *trials, _TRIAL_HORIZON) * tried
    errors, together = foreseen - happened, _together(foreseen)
    return Trend(
        rates=_averaged(weights, roots[-1:], slopes[:, -1:], horizon)[:, 0],
        of_rates=_changes(jnp.sum(errors**2, axis=2).T, jnp.sum(foreseen**2, axis=2).T, _USUAL_OF_RATES),
        of_total=_changes(errors.sum(2).T ** 2, together.T, _USUAL_OF_TOTAL),
        noise=jnp.nan_to_num(past.variances[-1]) * past.counted,
    )


def _changes(squares: Float[Array, "origins horizon"], scales: Array, usual: Changes) -> Changes:
    """From past squared errors, against what changes of 1 would give, drawn toward the usual size."""
    expected = scales * np.sum(_growth(_TRIAL_HORIZON, usual.persistence) ** 2, axis=1)
    ratios, trials = squares / jnp.where(expected > 0, expected, jnp.inf), jnp.sum(expected > 0)
    variance = (ratios.sum() / _TRIAL_HORIZON + _USUAL_YEARS * usual.size**2) / (trials / _TRIAL_HORIZON + _USUAL_YEARS)
    return usual._replace(size=jnp.sqrt(variance), trials=trials)


def _together(rates: Float[Array, "... ages"]) -> Float[Array, "..."]:
    """The variance of their sum, if each has a relative error of 1."""
    ages = np.arange(rates.shape[-1])
    return jnp.sum(dot(rates, np.exp(-(((ages[:, None] - ages) / _ALIKE_AGES) ** 2) / 2)) * rates, axis=-1)


def _totals(trend: Trend, persistence: float) -> tuple[Array, Array, Array]:
    """Each year's sum of rates, its variance from changes of 1, and that from the Poisson noise of one year."""
    growth = np.sum(_growth(len(trend.rates), persistence) ** 2, axis=1)
    return trend.rates.sum(1), _together(trend.rates) * growth, trend.noise.sum()


def _cohorts(trend: Trend, persistence: float) -> tuple[Array, Array, Array]:
    """The same for the sum along each cohort's remaining ages."""
    ages = np.arange(len(trend.rates))
    ahead, to_come = np.maximum(ages - ages[:, None] - 1, 0), ages > ages[:, None]
    rates = jnp.where(to_come, trend.rates[ahead, ages], 0)
    by_shock = rates[:, None] * _growth(len(ages), persistence)[ahead].swapaxes(1, 2)
    return rates.sum(1), _together(by_shock).sum(1), dot(1.0 * to_come, trend.noise)
