"""A population's death rates at every age, from its counts and the law that closes them; and errors that follow."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._inference.likelihood import linearise
from ...measures._tabulated import Columns, Rates, group_rates, variance_from_parameters, within_groups
from ..closing import Closing
from ..grid import Grid
from ..outcome import Codes, Status, worst

ByAge = Float[Array, " ages"]

_LONGEST_GAP = 10.0  # years without exposure that are filled from their neighbours


class Layout(NamedTuple):
    """Of a batch's life tables."""

    edges: tuple[float, ...]  # they go on to old age
    halves: bool = False  # whether those who die live half of the group, as in the HMD
    to_the_end: bool = False  # whether a table whose last group is closed shows the law's older groups too
    columns: tuple[str, ...] = Columns._fields  # those that are wanted. The others cost nothing
    gaps: bool = True  # whether any cell may lack exposure
    sources: tuple[int, ...] = ()  # for each group, the one in the user's table that it is a part of, or follows


class Closed(NamedTuple):
    rates: Rates
    male: Float[Array, ""]
    is_level: Bool[Array, " ages"]  # whether the force stays the same for ever from the start of the group
    first: Int[Array, ""]  # the first group whose rate is known
    last: Int[Array, ""]  # the last that is shown
    ends: Bool[Array, " ages"]  # whether a group stands for all older ones too. None does if nothing can close them
    status: Codes  # for each group, that of all the rates from there on


def closed(grid: Grid, law: Closing, layout: Layout) -> Closed:
    grid = grid.padded(np.array(layout.edges))
    oldest, by_law = grid.groups[-1], jnp.asarray(law.replaces) <= grid.groups
    as_given = jnp.asarray(grid.rates), jnp.asarray(grid.variances), jnp.zeros_like(by_law)
    observed, variances, filled = _with_gaps_filled(grid, by_law) if layout.gaps else as_given
    fitted, slopes = linearise(lambda u: group_rates(law.space.model(u), jnp.asarray(grid.edges)), jnp.asarray(law.u))
    slopes = jnp.nan_to_num(slopes)
    rates = Rates(
        values=jnp.where(by_law, fitted, observed),
        variances=jnp.where(by_law | (not grid.counted), 0, variances),
        slopes=slopes * by_law,
        overlaps=slopes * (~by_law & (grid.exposure > 0) & (grid.groups >= law.fitted_from)),
        covariance=jnp.asarray(law.covariance) * grid.counted,
    )

    known, unclosed = by_law | ~jnp.isnan(observed), law.replaces == grid.last + 1
    last = jnp.where(layout.to_the_end & ~grid.open & ~unclosed, oldest, grid.last)
    tests = {
        Status.INTERPOLATED: jnp.cumsum(filled[::-1])[::-1] > 0,
        Status.NO_DATA: ~known | ~jnp.any(grid.exposure > 0),
    }
    return Closed(
        rates=rates,
        male=jnp.asarray(grid.male),
        is_level=jnp.where(law.replaces > grid.last + 1, grid.last, oldest) <= grid.groups,
        first=jnp.argmax(known & (grid.groups >= grid.first)),
        last=last,
        ends=(grid.groups == last) & ~unclosed,
        status=worst(tests, law.status),
    )


def _with_gaps_filled(grid: Grid, by_law: Bool[Array, " ages"]) -> tuple[ByAge, ByAge, Bool[Array, " ages"]]:
    """The rates, their variances, and which were filled: a short gap gets the rate of its two neighbours together."""
    rates, variances, edges = (jnp.asarray(values) for values in (grid.rates, grid.variances, grid.edges))
    size, middles = len(rates), (edges[:-1] + edges[1:]) / 2
    usable = (grid.exposure > 0) & (grid.edges[:-1] > 0)  # infants are like no other age
    before = jax.lax.cummax(jnp.where(usable, grid.groups, -1))
    after = jax.lax.cummin(jnp.where(usable, grid.groups, size), reverse=True)
    short = (before >= 0) & (after < size) & (edges[after] - edges[before + 1] <= _LONGEST_GAP)
    filled = short & jnp.isnan(rates) & ~by_law

    share = (middles - middles[before]) / jnp.where(filled, middles[after] - middles[before], 1)
    younger, older = jnp.where(filled, rates[before], 1), jnp.where(filled, rates[after], 1)
    geometric = younger ** (1 - share) * older**share
    between = jnp.where(geometric > 0, geometric, (1 - share) * younger + share * older)
    # It errs along with its neighbours, so this is what it adds to the variance of their sum, for each cell.
    added = (variances[before] + variances[after]) * (after - before + 3) / 4
    return jnp.where(filled, between, rates), jnp.where(filled, added, variances), filled


class Groups(NamedTuple):
    """What a life table is made of. Each element depends on its own group's rate alone."""

    m: ByAge
    a: ByAge
    q: ByAge
    lived: ByAge  # by one who enters the group


def groups_of(table: Closed, layout: Layout) -> tuple[Groups, Groups]:
    """Also their derivatives in the rates."""

    def groups(m: ByAge) -> Groups:
        return Groups(m, *within_groups(m, jnp.array(layout.edges), table.male, table.is_level, layout.halves))

    values, slopes = jax.jvp(groups, (table.rates.values,), (jnp.ones_like(table.rates.values),))
    return values, jax.tree.map(lambda slope: jnp.where(jnp.isfinite(slope), slope, 0), slopes)


class Mortality(NamedTuple):
    """One thing that a measure rests on."""

    rates: Rates
    value: Groups
    slopes: Groups

    def variance(self, measure: Callable[[Groups], Array]) -> Array:
        def changed(change: ByAge) -> Array:
            return measure(jax.tree.map(lambda value, slope: value + slope * change, self.value, self.slopes))

        effects = _effects(changed, jnp.zeros_like(self.value.m))
        gradient, overlap = (
            jnp.sum(of_rates[:, None] * effects[None], -1) for of_rates in (self.rates.slopes, self.rates.overlaps)
        )
        of_observed = _weighed(effects, self.rates.variances)
        return of_observed + variance_from_parameters(gradient, overlap, self.rates.covariance)


class Shares(NamedTuple):
    """Another: shares of the people or of the deaths, whose errors are independent."""

    value: Float[Array, " samples"]
    variances: Float[Array, " samples"]

    def variance(self, measure: Callable[[Array], Array]) -> Array:
        return _weighed(_effects(measure, self.value), self.variances)


def _effects(measure: Callable[[Array], Array], at: Array) -> Float[Array, "measures inputs"]:
    return jax.jacfwd(measure)(at)


def _weighed(effects: Float[Array, "measures inputs"], variances: Array) -> Float[Array, " measures"]:
    return jnp.sum(jnp.where(effects == 0, 0, effects**2 * variances[None]), -1)


def with_errors(measure: Callable[..., Array], *inputs: Mortality | Shares) -> tuple[Array, Array]:
    """Any vector that is a function of some independent inputs, and its standard errors."""
    values: Sequence[object] = [given.value for given in inputs]
    variances = [
        given.variance(lambda value, i=i: measure(*values[:i], value, *values[i + 1 :]))
        for i, given in enumerate(inputs)
    ]
    value = measure(*values)
    return value, jnp.sqrt(jnp.maximum(sum(variances), 0)) + 0 * value
