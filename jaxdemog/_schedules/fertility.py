"""Total fertility and its relatives, from one population's observed rates."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import namespace_of
from ..measures._period import hfd_totals, stepwise_totals, tempo_adjusted_fertility
from ..measures._states import ratio
from .grid import Edges, Grid, Marks
from .outcome import Outcome, Status, with_errors, worst

FERTILE = 15.0, 50.0  # outside these ages a rate that is not known is taken to be too small to matter
MEASURES = "tfr", "mean_age", "sd_age"
# The Human Fertility Database publishes no rate for a cell with this many person-years or fewer.
HFD_LEAST_EXPOSURE = 5.0
_NOTICEABLE = 1e-3  # the share by which unknown rates may move a measure


def _between_any(marks: Marks) -> Marks:
    """From the first that is true to the last."""
    cumsum = namespace_of(marks).cumsum
    return (cumsum(marks, axis=-1) > 0) & (cumsum(marks[..., ::-1], axis=-1)[..., ::-1] > 0)


def fertile(grid: Grid) -> Bool[np.ndarray, " ages"]:
    return (grid.edges[1:] > FERTILE[0]) & (grid.edges[:-1] < FERTILE[1])


def unknown_rates(grid: Grid) -> Marks:
    """The cells with no exposure in which there may well be births."""
    return grid.within & (fertile(grid) | _between_any(grid.events > 0)) & (grid.exposure == 0)


def fertility_measures(rates: Float[Array, " ages"], edges: Edges) -> Float[Array, " 3"]:
    """Births count at the middle of their age group."""
    births, ages = rates * np.diff(edges), (edges[:-1] + edges[1:]) / 2
    mean = ratio(jnp.sum(births * ages), births.sum())
    variance = ratio(jnp.sum(births * (ages - jnp.nan_to_num(mean)) ** 2), births.sum())
    spread = jnp.where(variance > 1e-8, jnp.sqrt(jnp.where(variance > 1e-8, variance, 1)), 0 * variance)
    return jnp.stack([births.sum(), mean, spread])


def fertility_table(grid: Grid) -> Outcome:
    """The `value` and `se` of each of the `MEASURES`."""
    rates, variances = jnp.nan_to_num(grid.rates), jnp.nan_to_num(grid.variances)
    value, se, _ = with_errors(lambda rates: fertility_measures(rates, grid.edges), rates, variances)
    tests = {
        Status.NO_DATA: ~jnp.any(grid.exposure > 0),
        Status.NOT_IDENTIFIED: unknown_rates(grid).any(),
        Status.BOUNDARY: ~jnp.any(rates > 0),
    }
    status = worst(tests)
    blank = jnp.where(status > Status.BOUNDARY, jnp.nan, 0)
    return Outcome({"value": value + blank, "se": se + blank}, status)


def tempo_table(grid: Grid, period: int) -> Outcome:
    """For one birth order, by year: the `value` and `variance` of its total, that adjusted, and the mean age."""
    years, status = jax.vmap(fertility_table)(grid)
    (total, mean_age, _), (of_total, of_age, _) = years["value"].T, jnp.nan_to_num(years["se"].T) ** 2
    adjusted = tempo_adjusted_fertility(total[:, None], mean_age[:, None] / period)[:, 0]
    # The three years are independent, so each adds its own variance.
    inflation, of_ages = adjusted / total, jnp.pad(of_age[2:] + of_age[:-2], 1)
    of_adjusted = inflation**2 * (of_total + (adjusted / (2 * period)) ** 2 * of_ages)
    sound = jnp.pad(status <= Status.BOUNDARY, 1)
    flanked = sound[2:] & sound[:-2]
    adjusted, of_adjusted = (jnp.where(flanked & (total == 0), 0, values) for values in (adjusted, of_adjusted))
    tests = {Status.UNDEFINED: ~flanked, Status.IMPOSSIBLE: flanked & sound[1:-1] & jnp.isnan(adjusted)}
    value, variance = jnp.stack([total, adjusted, mean_age], -1), jnp.stack([of_total, of_adjusted, of_age], -1)
    return Outcome({"value": value, "variance": variance + 0 * value}, worst(tests, status))


def parity_measures(births: Array, ages: Array, reached: Float[Array, " parities+1"]) -> Float[Array, " 3+parities"]:
    """Total fertility, the share childless, the mean age at birth, and the progression ratios."""
    return jnp.append(jnp.stack([births, 1 - reached[1], ratio(ages, births)]), ratio(reached[1:], reached[:-1]))


def parity_table(grid: Grid, hfd: bool, open_ended: bool, steps: int) -> Outcome:
    """The `value` and `se` of those, from a grid by parity and age. Hoem's estimator D/M has the variance D/M²."""

    def measures(rates: Float[Array, "parities ages"]) -> Array:
        if hfd:
            return parity_measures(*hfd_totals(rates, jnp.array(grid.edges), open_ended))
        return parity_measures(*stepwise_totals(rates, jnp.array(grid.edges), open_ended, steps))

    usable = grid.exposure > HFD_LEAST_EXPOSURE * hfd
    rates, variances = jnp.where(usable, grid.rates, 0), jnp.where(usable, grid.variances, 0)
    value, se, slopes = with_errors(measures, rates, variances)

    # Within a population's own ages, a cell with no exposure has an unknown rate, taken to be as large as any other.
    empty = (~grid.given if hfd else grid.exposure == 0) & _between_any(grid.given.any(0))
    doubt = jnp.sum(abs(slopes) * empty, axis=(1, 2)) * grid.events.sum() / grid.exposure.sum()
    arbitrary, observed = doubt > _NOTICEABLE * jnp.fmax(abs(value), 1), jnp.any(grid.exposure > 0)
    known = observed & ~arbitrary & ~jnp.isnan(value)
    tests = {
        Status.NO_DATA: ~observed,
        Status.NOT_IDENTIFIED: arbitrary.any(),
        Status.BOUNDARY: jnp.any(known & (se == 0)) & grid.counted,
        Status.UNDEFINED: jnp.isnan(value).any(),
    }
    return Outcome({"value": jnp.where(known, value, jnp.nan), "se": jnp.where(known, se, jnp.nan)}, worst(tests))
