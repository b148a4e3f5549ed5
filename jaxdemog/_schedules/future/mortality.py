"""Forecasts of one population's life expectancy, by a surface such as Lee and Carter's."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.components import slots, with_values
from ..._inference.likelihoods.counts import Block
from ..._inference.likelihoods.surfaces import Identification, SurfaceCounts, determined
from ..._inference.space import Space
from ...forces._quadrature import Point
from ...forces._surface import Surface
from ...measures._tabulated import from_the_end, within_groups
from ..closing import FEW_LEFT
from ..fitting import fit_alone, status_of
from ..grid import Grid
from ..outcome import Codes, Outcome, Status, worst
from .walks import JUMP_OFF_YEARS, Noise, Uncertainty, futures, jump_off_ratios, lengthened

_OLD, OLDEST = 65.0, 100.0  # the open group begins between these ages, unless the table's own begins earlier
_DEATHS_A_YEAR = 20.0  # that it holds at least


class WalkingSurface(eqx.Module):
    """A forecaster. The surface is on the ages of the past, and on its years counted from 0."""

    surface: Surface
    noise: Noise
    horizon: int = eqx.field(static=True)
    shares: tuple[float, ...] = eqx.field(static=True)  # of the quantiles

    cost: ClassVar[int] = 2**20
    solves: ClassVar[bool] = True

    def __call__(self, past: Grid) -> Outcome:
        top, past = _with_one_open_group(past)
        middles = {"age": past.edges[:-1] + past.widths / 2, "year": np.arange(len(past.events))[:, None] + 0.5}
        fitted, doubt, status = _fitted(self.surface, past, middles)
        future, paths = lengthened(fitted, self.horizon), futures(fitted, doubt, self.noise, self.horizon)

        exposed = jnp.any(past.exposure > 0, axis=1)
        recent = (jnp.arange(len(exposed)) > jnp.max(jnp.arange(len(exposed)) * exposed) - JUMP_OFF_YEARS)[:, None]
        expected = jnp.where(past.exposure > 0, past.exposure * fitted._rate(middles), 0)
        ratios = jump_off_ratios(jnp.sum(past.events * recent, axis=0), jnp.sum(expected * recent, axis=0))

        # Rounding in float32 is as nothing beside the chance in the draws, and this is most of the work.
        paths, ratios, edges, male = jax.tree.map(jnp.float32, (paths, ratios, past.edges, past.male[-1]))

        def life_expectancy(parameters: dict[str, Array], year: Array) -> Array:
            rates = with_values(future, parameters)._rate({"age": middles["age"], "year": year}) * ratios
            _, dying, lived = within_groups(rates, edges, male, top <= past.groups, False)
            return from_the_end(lived, 1 - dying)[0]

        years = len(past.events) + 0.5 + jnp.arange(self.horizon)
        draws = jax.lax.map(lambda year: jax.vmap(life_expectancy, (1, None))(paths, year)[1:], years)
        quantiles = jnp.quantile(draws, jnp.array(self.shares), axis=1)
        status = worst({Status.NOT_IDENTIFIED: jnp.isnan(quantiles[0])}, status)
        return Outcome({"quantiles": jnp.where(status > Status.BOUNDARY, jnp.nan, quantiles)}, status)


def _with_one_open_group(past: Grid) -> tuple[Int[Array, ""], Grid]:
    """The oldest ages are too thin for parameters of their own. The group that holds them all, and the counts."""
    groups, events, exposure = past.groups, jnp.asarray(past.events), jnp.asarray(past.exposure)

    def above(values: Array) -> Array:
        return from_the_end(values, jnp.ones_like(values))

    # An age that a year lacks is unknown, unless it is within that year's open group, or so old that nobody is left.
    lacking = (exposure == 0) & (past.edges[:-1] < FEW_LEFT) & ~(past.open[:, None] & (groups > past.last[:, None]))
    incomplete = (above(1.0 * lacking) > 0) | ~past.given.any(1, keepdims=True)
    enough = jnp.where(incomplete, jnp.inf, above(events)).min(0) >= _DEATHS_A_YEAR
    top = jnp.maximum(jnp.sum(enough & (past.edges[:-1] <= OLDEST)) - 1, np.sum(past.edges < _OLD))
    top = jnp.minimum(top, jnp.where(past.open, past.last, jnp.max(past.last)).min())
    weights = 1.0
    if not past.counted:  # rates are weighed by their own survivors
        hazards = jnp.nan_to_num(past.rates) * past.widths
        weights = past.widths * jnp.exp(hazards / 2 - jnp.cumsum(hazards, axis=1))
    events, exposure = (
        jnp.where(groups < top, counts, above(counts) * ((groups == top) & ~incomplete))
        for counts in (events * weights, exposure * weights)
    )
    return top, past.replace(events=events, exposure=exposure)


def _fitted(surface: Surface, past: Grid, middles: dict[str, np.ndarray]) -> tuple[Surface, Uncertainty, Codes]:
    """What no cell with exposure reads, such as a year that is missing, need not be determined."""
    age, year = (values.ravel() for values in np.broadcast_arrays(middles["age"], middles["year"]))
    events, exposure = jnp.ravel(past.events), jnp.ravel(past.exposure)
    cells = {"age": Point(jnp.asarray(age)), "year": Point(jnp.asarray(year))}
    counts = SurfaceCounts(
        (Block(force=None, cells=cells, moves=None, cell=None, events=events, exposure=exposure),), None
    )

    def seen_in(marks: Bool[Array, " cells"]) -> dict[str, Float[Array, " elements"]]:
        sizes = {name: len(getattr(surface, name)) for name, _ in surface._reads(age, year)}
        return {name: jax.ops.segment_sum(1.0 * marks, place, sizes[name]) for name, place in surface._reads(age, year)}

    constraints = [Identification(determined(surface, seen_in(events > 0)))] * bool(surface._constraints())
    found, read = fit_alone(surface, counts, *constraints), seen_in(exposure > 0)
    optimum, unread = found.optimum, jnp.concatenate([read[slot.name] == 0 for slot in slots(surface)])
    undetermined = optimum.uninformed | jnp.isnan(optimum.reported) | unread
    doubt = Uncertainty(optimum.covariance * past.counted, undetermined, jnp.isinf(optimum.reported))
    return Space(surface, {}).model(found.u), doubt, status_of(found, jnp.any(exposure > 0), unread)
