"""Draws of one population's future rates, and what they come to.

The error of a log rate is a broken line in age. At each knot it begins with the doubt about the jump-off. It then takes
lasting shocks, and drifts at a pace that is itself uncertain and wanders.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.products import dot
from ...measures._tabulated import from_the_end, within_groups
from ..cohorts import years_in_cells
from ..grid import Cells, Edges, Kind
from . import old_age
from .recipes import RECIPES, Spread, basis_on

Errors = Float[Array, "steps knots draws"]


class Outlook(NamedTuple):
    """All that one population's future rests on."""

    rates: Float[Array | np.ndarray, " ages"]  # in the last year that is used
    exposure: Float[Array | np.ndarray, " ages"]  # then. It is 0 for rates alone
    changes: Float[Array | np.ndarray, "steps knots"]  # in their logarithms since then, on the central path
    level_root: Float[Array | np.ndarray, "knots knots"]  # of the covariance of their errors
    pace_root: Float[Array | np.ndarray, "knots knots"]  # and of those in the pace that was estimated
    shock_size: Float[Array | np.ndarray, ""]  # as a multiple of the usual
    male: Float[Array | np.ndarray, ""]
    lag: Float[Array | np.ndarray, ""]  # the years from then to the jump-off


class Noise(NamedTuple):
    """Standard normal numbers."""

    of_estimates: Float[Array | np.ndarray, "2 knots draws"]  # for the level and the pace
    of_counts: Float[Array | np.ndarray, " draws"]  # for the chance in what will be observed
    future: Float[Array | np.ndarray, "steps+1 2 knots draws"]  # for the pace and the shocks, from the jump-off on


class Frame(NamedTuple):
    """What the outlooks of a batch have in common."""

    kind: Kind
    edges: tuple[float, ...]
    step: int  # years

    @property
    def basis(self) -> Float[np.ndarray, "ages knots"]:
        return basis_on(RECIPES[self.kind].knots, np.array(self.edges))


def central_rates(outlook: Outlook, frame: Frame) -> Float[Array, "steps ages"]:
    return jnp.exp(dot(outlook.changes, frame.basis.T)) * outlook.rates


def errors(outlook: Outlook, noise: Noise, frame: Frame) -> Errors:
    """In float32, whose rounding is as nothing beside the chance in the draws."""
    recipe, outlook = RECIPES[frame.kind], jax.tree.map(jnp.float32, outlook)
    kept, left, calmed = (float(np.exp(-frame.step / n)) for n in (recipe.memory, recipe.lasting, recipe.calming))

    def of_size(size: Array, spread: Spread, normals: Array) -> Array:
        return dot(size * np.linalg.cholesky(spread.covariance(recipe.knots)).astype(np.float32), normals)

    def go_on(state: tuple[Array, Array, Array], normals: Array) -> tuple[tuple[Array, Array, Array], Array]:
        level, pace, size = state
        later = kept * pace + (1 - kept**2) ** 0.5 * of_size(size, recipe.wandering, normals[0])
        change = frame.step * (pace + later) / 2 + frame.step**0.5 * of_size(size, recipe.shocks, normals[1])
        level = left * level + left**0.5 * change
        return (level, later, size**calmed), level + of_size(size, recipe.passing, normals[1])

    present, size = jnp.asarray(noise.future[0]), jnp.asarray(outlook.shock_size)
    pace = dot(outlook.pace_root, noise.of_estimates[1]) + of_size(size, recipe.wandering, present[0])
    level = dot(outlook.level_root, noise.of_estimates[0])
    level += outlook.lag * pace + jnp.sqrt(outlook.lag) * of_size(size, recipe.shocks, present[1])
    levels = jax.lax.scan(go_on, (level, pace, size), jnp.asarray(noise.future[1:]))[1]
    if frame.kind == Kind.DEATHS:
        return levels
    # Errors that differ by age would raise the median of a sum of rates.
    shares = outlook.rates * np.diff(frame.edges).astype(np.float32) + 1e-30
    shares, basis = shares / shares.sum(), frame.basis.astype(np.float32)

    def excess(of_step: Float[Array, "knots draws"]) -> Array:
        logs = dot(basis, of_step)
        return jnp.mean(jnp.log(dot(shares, jnp.exp(logs - dot(shares, logs)))))

    return levels - jax.lax.map(excess, levels)[:, None, None]


def paths(outlook: Outlook, noise: Noise, frame: Frame) -> tuple[Float[Array, "steps ages"], Errors]:
    return central_rates(outlook, frame), errors(outlook, noise, frame)


def _in_each_step(
    fn: Callable[[Float[Array, "ages draws"]], Array], outlook: Outlook, noise: Noise, frame: Frame
) -> Array:
    """`fn` of the rates of every draw."""
    basis, central = frame.basis.astype(np.float32), jnp.float32(central_rates(outlook, frame))
    steps = central, errors(outlook, noise, frame)
    return jax.lax.map(lambda step: fn(step[0][:, None] * jnp.exp(dot(basis, step[1]))), steps)


def life_expectancy(rates: Float[Array, " ages"], edges: Edges, male: Cells) -> Float[Array, ""]:
    _, dying, lived = within_groups(
        rates, jnp.asarray(edges, rates.dtype), jnp.asarray(male), edges[1:] == edges[-1], False
    )
    return from_the_end(lived, 1 - dying)[0]


def _under_level_forces(rates: Float[Array, "ages draws"], edges: Edges) -> Float[Array, " draws"]:
    """Life expectancy for a fraction of the work. It is a little off, but alike in all draws."""

    def step_back(later: Array, group: tuple[Array, Array]) -> tuple[Array, None]:
        rate, width = group
        dying = -jnp.expm1(-rate * width)
        return dying / rate + (1 - dying) * later, None

    return jax.lax.scan(step_back, 1 / rates[-1], (rates[:-1], jnp.float32(np.diff(edges)[:-1])), reverse=True)[0]


def _count_variances(outlook: Outlook, rates: Float[Array, "... ages"]) -> Float[Array, "... ages"]:
    """Those of such rates as they would be observed, with the last exposure."""
    return rates / jnp.where(outlook.exposure > 0, outlook.exposure, jnp.inf)


def _as_observed(draws: Float[Array, "rows draws"], central: Array, variances: Array, noise: Noise) -> Array:
    spread = jnp.float32(jnp.sqrt(variances) / jnp.where(central > 0, central, 1))
    return draws * jnp.maximum(1 + spread[:, None] * noise.of_counts / 2, 0) ** 2


def summaries(outlook: Outlook, noise: Noise, frame: Frame) -> Float[Array, "steps draws"]:
    """Life expectancy at the first age, or total fertility, as it will be observed."""
    edges, central = np.array(frame.edges), central_rates(outlook, frame)
    if frame.kind == Kind.BIRTHS:
        value, slopes = dot(central, np.diff(edges)), np.diff(edges)
        draws = _in_each_step(lambda rates: dot(np.diff(edges).astype(np.float32), rates), outlook, noise, frame)
    else:
        value, slopes = jax.vmap(jax.value_and_grad(lambda rates: life_expectancy(rates, edges, outlook.male)))(central)
        draws = _in_each_step(lambda rates: _under_level_forces(rates, edges), outlook, noise, frame)
        draws += jnp.float32(value - _under_level_forces(central.T, edges))[:, None]
    return _as_observed(draws, value, jnp.sum(slopes**2 * _count_variances(outlook, central), axis=1), noise)


def births_to_come(outlook: Outlook, noise: Noise, frame: Frame) -> Float[Array, "ages draws"]:
    """For the cohort at each single age in the last year of the jump-off."""
    ages, central = np.arange(len(frame.edges) - 1), central_rates(outlook, frame)
    ahead = ages - ages[:, None] - 1

    def along_cohorts(rates: Float[Array, "steps ages ..."]) -> Float[Array, "ages ..."]:
        return jnp.sum(
            jnp.moveaxis(rates[np.maximum(ahead, 0) // frame.step, ages], (0, 1), (-2, -1)) * (ahead >= 0), -1
        ).T

    draws = along_cohorts(_in_each_step(lambda rates: rates, outlook, noise, frame))
    return _as_observed(draws, along_cohorts(central), along_cohorts(_count_variances(outlook, central)), noise)


def deaths_to_come(outlook: Outlook, noise: Noise, frame: Frame, groups: int) -> tuple[Array, Array, Array]:
    """The central rates by step and age, and those of an open group from each age.

    Also the covariance of the errors in the logarithms of each living cohort's rates in the first `groups`. The
    cohorts are those born at the start of the jump-off's step, of the one before, and so on.
    """
    edges, central = np.array(frame.edges), central_rates(outlook, frame)
    born = -frame.step * np.arange(len(central))
    years = years_in_cells(born, frame.step * np.arange(1, len(central) + 1), frame.step, edges[: groups + 1])
    shares = (years / np.diff(edges[: groups + 1])[:, None, None]).astype(np.float32)
    drawn = errors(outlook, noise, frame)
    drawn = dot(frame.basis[:groups].astype(np.float32), drawn - drawn.mean(-1, keepdims=True))
    drawn = dot(shares, drawn.swapaxes(0, 1)).swapaxes(0, 1)
    covariance = dot(drawn, drawn.swapaxes(1, 2)) / drawn.shape[-1]
    return central, old_age.open_rates(central, edges), covariance


def by_age(outlook: Outlook, noise: Noise, frame: Frame) -> Float[Array, "2 steps ages"]:
    """The central rates, and the standard deviations of their logarithms."""
    drawn = errors(outlook, noise, frame)
    drawn -= drawn.mean(-1, keepdims=True)
    covariances = dot(drawn, drawn.swapaxes(1, 2)) / drawn.shape[-1]
    years = 1 + outlook.lag + frame.step * np.arange(1, len(drawn) + 1)[:, None]
    rough = RECIPES[frame.kind].rough ** 2 * years / np.maximum(np.diff(frame.edges), 1)
    variances = jnp.sum(dot(frame.basis, covariances) * frame.basis, axis=-1) + rough
    return jnp.stack([central_rates(outlook, frame), jnp.sqrt(variances)])


def limits_by_age(
    central: Float[Array, "steps ages"], spreads: Array, oldest: Int[Array, ""], reaches: Array, frame: Frame
) -> Float[Array, "reaches steps ages"]:
    """The rates so many standard deviations from the central ones. Of deaths, the `oldest` group is open."""
    rates, edges = central * jnp.exp(reaches[:, None, None] * spreads), np.array(frame.edges)
    if frame.kind == Kind.BIRTHS:
        return rates
    return jnp.where(np.arange(len(edges) - 1) == oldest, old_age.open_rates(rates, edges), rates)
