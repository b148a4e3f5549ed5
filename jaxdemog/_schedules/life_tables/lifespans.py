"""Measures of the length of life besides its mean, each for those who are alive at the start of each age group."""

import functools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from ..._core.products import dot
from ..._inference.linalg import solve
from ...forces._quadrature import Rule
from ...measures._tabulated import from_the_end
from ..grid import Edges
from .rates import ByAge, Groups

_ADULT = 30.0  # the mode is sought above this age
_BANDWIDTH, _DEGREE = 7.0, 4  # in years, of the polynomial that smooths the deaths about the mode
_WIDEST, _CLEAR = 5.0, 0.5  # of a group that shows the mode; and the hazard in closed groups that must lie beyond it


class Lifespans(NamedTuple):
    """Within a closed group the density of deaths is a line, with the mean `a`. In a level one the force is."""

    edges: Edges
    is_level: Bool[Array, " ages"]

    @property
    def _widths(self) -> Float[np.ndarray, " ages"]:
        return np.diff(self.edges)

    def _tilt(self, groups: Groups) -> ByAge:
        return jnp.clip(3 - 6 * groups.a / self._widths, -1, 1)

    def _dead(self, groups: Groups, part: Float[np.ndarray, "points ages"]) -> Float[Array, "points ages"]:
        """Of those who enter a closed group, by this part of the way through it."""
        return groups.q[None] * (part + self._tilt(groups)[None] * part * (1 - part))

    def _mean_of(self, values: Float[Array, "points ages"]) -> ByAge:
        return jnp.sum(Rule(3).points()[1][:, None] * values, 0)

    @property
    def _points(self) -> Float[np.ndarray, "points ages"]:
        return Rule(3).points()[0][:, None] + 0 * self._widths

    def _hazards(self, groups: Groups) -> ByAge:
        """Over each closed group."""
        return -jnp.log1p(-jnp.where(self.is_level | (groups.q >= 1), 0, groups.q))

    def healthy_ex(self, groups: Groups, ill: ByAge) -> ByAge:
        """Sullivan's (1971)."""
        return from_the_end(groups.lived * (1 - ill), 1 - groups.q)

    def chance_of_cause(self, groups: Groups, of_deaths: ByAge) -> ByAge:
        return from_the_end(groups.q * of_deaths, 1 - groups.q)

    def temporary_ex(self, groups: Groups, until: Float[Array, ""]) -> ByAge:
        years = until - self.edges[:-1]
        part = jnp.clip(years / self._widths, 0, 1)
        lost = groups.q * (part**2 / 2 + self._tilt(groups) * (part**2 / 2 - part**3 / 3))
        in_closed = jnp.where(part < 1, self._widths * (part - lost), groups.lived)
        lived = jnp.where(self.is_level, -jnp.expm1(-groups.m * years) / groups.m, in_closed)
        return from_the_end(jnp.where(years > 0, lived, 0), jnp.where(years > self._widths, 1 - groups.q, 0))

    def annuity(self, groups: Groups, interest: Float[Array, ""]) -> ByAge:
        """Of 1 at the start of each year."""
        years, discount = np.arange(np.ceil(self._widths.max()))[:, None], 1 / (1 + interest)
        paid = discount**years * (1 - self._dead(groups, years / self._widths)) * (years < self._widths)
        kept = discount * jnp.exp(-groups.m)
        for_ever = jnp.where(kept < 1, 1 / (1 - kept), jnp.nan)
        return from_the_end(jnp.where(self.is_level, for_ever, paid.sum(0)), discount**self._widths * (1 - groups.q))

    def continuous_annuity(self, groups: Groups, interest: Float[Array, ""]) -> ByAge:
        force = jnp.log1p(interest)
        lost = self._mean_of(-jnp.expm1(-force * self._points * self._widths) * (1 - self._dead(groups, self._points)))
        for_ever = jnp.where(groups.m + force > 0, 1 / (groups.m + force), jnp.nan)
        paid = jnp.where(self.is_level, for_ever, groups.lived - self._widths * lost)
        return from_the_end(paid, jnp.exp(-force * self._widths) * (1 - groups.q))

    def disparity(self, groups: Groups) -> ByAge:
        """e†, the mean years that a death takes away (Vaupel and Canudas-Romo 2003): the integral of -l log l."""
        dead, later = self._dead(groups, self._points), jnp.roll(from_the_end(groups.lived, 1 - groups.q), -1)
        # To first order the integrand is the share who have died, whose integral is known exactly.
        rest = self._mean_of(-(1 - dead) * jnp.log1p(-dead) - dead)
        within = jnp.where(self.is_level, groups.lived, self._widths * (1 + rest) - groups.lived)
        beyond = jnp.where(groups.q >= 1, 0, (1 - groups.q) * self._hazards(groups) * later)
        return from_the_end(within + beyond, 1 - groups.q)

    def median_age(self, groups: Groups) -> ByAge:
        hazards, group = self._hazards(groups), np.arange(len(self._widths))
        unknown = jnp.isnan(hazards)
        hazards = jnp.where(unknown, 0, hazards)
        after = jax.lax.scan(lambda total, hazard: (total + hazard, total + hazard), 0 * hazards[0], hazards)[1]
        before = after - hazards
        stops = (after[None] > before[:, None] + np.log(2)) | ((groups.q >= 1) | unknown)[None]
        then = jnp.argmax(stops & (group >= group[:, None]), axis=1)
        earlier, tilt, q, m = jnp.stack([before, self._tilt(groups), groups.q, groups.m])[:, then]
        left = before + np.log(2) - earlier
        share = -jnp.expm1(-left) / q
        part = 2 * share / (1 + tilt + jnp.sqrt((1 + tilt) ** 2 - 4 * tilt * share))
        years = jnp.where(self.is_level[then], left / m, jnp.asarray(self._widths)[then] * part)
        return jnp.asarray(self.edges)[then] + years

    def modal_age(self, groups: Groups) -> Float[Array, " 1"]:
        """One age's deaths are noisy, so those near the peak are smoothed, by a polynomial in their logarithm."""
        (lo, hi), hazards = (self.edges[:-1], self.edges[1:]), self._hazards(groups)
        usable = ~self.is_level & (lo >= _ADULT) & ~jnp.isnan(hazards)
        hazards = jnp.where(usable, hazards, 0)
        density = jnp.exp(hazards - jnp.cumsum(hazards)) * -jnp.expm1(-hazards) / self._widths
        near = stop_gradient(self._widths * (density / density.max()) ** 6)
        centre = jnp.sum(near * (lo + hi) / 2) / near.sum()

        places, heights = ((lo + hi) / 2 - centre) / _BANDWIDTH, stop_gradient(density / density.max())
        powers = jnp.stack([places**power for power in range(_DEGREE + 1)])
        weighted = powers * (self._widths * jnp.exp(-(places**2) / 2) * heights**2)[None]
        fitting, logs = solve(dot(weighted, powers.T), weighted)[0], jnp.log(jnp.where(density > 0, density, 1))

        def slope_and_bend(at: Array, terms: Array) -> list[Array]:
            each = [[terms[k] * math.perm(k, n) * at ** (k - n) for k in range(n, _DEGREE + 1)] for n in (1, 2)]
            return [functools.reduce(operator.add, parts) for parts in each]

        # A group's mean density is not quite that at its middle.
        slope, bend = slope_and_bend(places, stop_gradient(dot(fitting, logs)))
        terms = dot(
            fitting, logs - jnp.log1p(jnp.clip((self._widths / _BANDWIDTH) ** 2 / 24 * (bend + slope**2), -0.5, 0.5))
        )

        def nearer(_: object, at: Array) -> Array:
            slope, bend = slope_and_bend(at, stop_gradient(terms))
            return at + jnp.clip(slope / abs(bend), -0.3, 0.3)

        top = jax.lax.fori_loop(0, 8, nearer, jnp.zeros_like(centre))
        slope, bend = slope_and_bend(top, terms)
        mode = centre + _BANDWIDTH * (top - slope / bend)
        nearby = jnp.sum(usable & (self._widths <= _WIDEST) & (abs((lo + hi) / 2 - mode) < 2 * _BANDWIDTH))
        beyond = jnp.sum(hazards * jnp.clip((hi - mode) / self._widths, 0, 1))
        flanked = jnp.any(usable & (hi < mode)) & (nearby > _DEGREE) & (beyond > _CLEAR)
        return jnp.where(flanked & (bend < 0) & (abs(slope / bend) < 0.01), mode, jnp.nan)[None]
