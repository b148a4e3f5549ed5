"""Where one population's rates stand at the jump-off and how fast they change, smoothed over age by Poisson likelihood.

Paces and errors are broken lines in age, with a value at each of a few knots. Each has a normal prior, so that an age
with few events follows its neighbours, and what the counts leave in doubt is known.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.products import dot
from ..._inference.linalg import gram, solve
from ..grid import Edges, Grid, Kind
from ..outcome import Codes, Status, worst
from . import old_age
from .recipes import Recipe, Spread, basis_on

ByAge = Float[Array, " ages"]
ByKnot = Float[Array, " knots"]
Covariance = Float[Array, "knots knots"]

_PACE_STEPS, _LEVEL_STEPS, _PATTERN_STEPS = 3, 2, 10
_LONGEST_STEP = 0.2  # of Newton's, in a yearly pace
_LONGEST_GAP = 10.0  # years of age with no exposure that may be bridged
_FEWEST_DEATHS = 10.0


class Recent(NamedTuple):
    rates: Float[Array | np.ndarray, " ages"]  # those of deaths go on to old age
    doubt: Float[Array | np.ndarray, "knots knots"]  # the covariance of their logarithms
    # What the counts say of the yearly changes in those, in each memory from the longest on.
    information: Float[Array | np.ndarray, "memories knots knots"]
    pulls: Float[Array | np.ndarray, "memories knots"]  # the paces that are seen, times that
    status: Codes


class _Past(NamedTuple):
    events: Float[Array, "years ages"]
    exposure: Float[Array, "years ages"]
    times: Float[Array, "years ages"]  # before the jump-off, as far as each cell's rate shows them
    years: Float[np.ndarray, "years 1"]
    basis: Float[np.ndarray, "ages knots"]

    def weights(self, half_life: float) -> Float[np.ndarray, "years 1"]:
        return 2 ** (self.years / half_life)

    def trended(self, pace: ByKnot) -> Float[Array, "years ages"]:
        """The events that each cell would expect at a rate of 1 at the jump-off."""
        return self.exposure * jnp.exp(self.times * dot(self.basis, pace))


def recent(grid: Grid, recipe: Recipe, step: int) -> Recent:
    """From the years up to the jump-off, which are `step` apart."""
    of_deaths = grid.kind == Kind.DEATHS
    years = step * np.arange(1.0 - len(grid.events), 1)[:, None]
    events, exposure, is_open = old_age.with_one_open_group(grid)
    times = jnp.where(is_open, old_age.elasticity(events.sum(0), exposure.sum(0)), 1) * years
    past = _Past(events, exposure, times, years, basis_on(recipe.knots, grid.edges))

    longest, *shorter = recipe.half_lives
    first = _pace(past, longest, jnp.full(len(recipe.knots), recipe.usual_pace), recipe.paces, recipe)
    found = [first, *(_pace(past, half_life, first[0], recipe.turns, recipe) for half_life in shorter)]
    paces, information, pulls = (jnp.stack(parts) for parts in zip(*found, strict=True))

    # The pattern over age comes from many years, and is then moved to meet the last few.
    trended = past.trended(paces[1:].mean(0))
    counts = [jnp.sum(past.weights(recipe.pattern_half_life) * cells, axis=0) for cells in (events, trended)]
    by_law = old_age.by_law(grid.edges, counts[0], counts[1] > 0, is_open) if of_deaths else jnp.zeros_like(is_open)
    smooth = _pattern(counts[0] * ~by_law, counts[1] * ~by_law, grid.edges, recipe)
    if of_deaths:
        smooth = old_age.closed(smooth, grid.edges, by_law, is_open, *counts)
    in_cells = jnp.where(is_open, old_age.open_rates(smooth, grid.edges), smooth)
    rough = jnp.where(by_law, 1, (counts[0] + recipe.rough_events) / (counts[1] * in_cells + recipe.rough_events))
    change, doubt = _level(past, trended * in_cells * rough, by_law, recipe)
    doubt += jnp.diag(1 / (dot(counts[0], past.basis) + recipe.pattern_events))
    rates = smooth * rough * change * (events.sum() > 0)
    return Recent(rates, doubt, information, pulls, _status(grid, past, by_law, recipe))


def _posterior(
    basis: np.ndarray, precisions: ByAge, pulls: ByAge, prior: Spread, recipe: Recipe
) -> tuple[ByKnot, Covariance]:
    """Of a line that is seen at each age with some precision. The `pulls` are what is seen, times that."""
    root = np.linalg.cholesky(prior.covariance(recipe.knots))
    loadings = (basis @ root).T
    inverse, _ = solve(jnp.eye(len(root)) + gram(jnp.asarray(loadings), precisions), jnp.asarray(root.T))
    covariance = dot(root, inverse)
    return dot(covariance, dot(pulls, basis)), covariance


def _ratio(numerator: Array, denominator: Array) -> Array:
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)


def _pace(past: _Past, half_life: float, around: ByKnot, prior: Spread, recipe: Recipe) -> tuple[Array, Array, Array]:
    """A log-linear trend with the past discounted and a level for each age, and the evidence for it."""
    weights = past.weights(half_life)
    total = jnp.sum(weights * past.events, axis=0)

    def step(pace: ByKnot, _: None) -> tuple[ByKnot, tuple[ByAge, ByAge]]:
        expected = past.trended(pace) * weights
        shares = _ratio(expected, expected.sum(0))
        times = past.times - jnp.sum(shares * past.times, axis=0)
        score = jnp.sum(weights * past.events * times, axis=0)
        information, variance = (total * jnp.sum(factor * shares * times**2, axis=0) for factor in (1, weights))
        precisions = _ratio(information, _ratio(variance, information) + recipe.rough_pace**2 * information)
        # An age whose events cease has a score without bound.
        seen = dot(past.basis, pace) + jnp.clip(_ratio(score, information), -_LONGEST_STEP, _LONGEST_STEP)
        change = _posterior(past.basis, precisions, precisions * (seen - dot(past.basis, around)), prior, recipe)[0]
        return around + change, (precisions, seen)

    pace, (precisions, seen) = jax.lax.scan(step, around, length=_PACE_STEPS)
    return pace, gram(jnp.asarray(past.basis.T), precisions[-1]), dot(precisions[-1] * seen[-1], past.basis)


def _pattern(events: ByAge, exposure: ByAge, edges: Edges, recipe: Recipe) -> ByAge:
    """Rates whose logarithm is a broken line with many knots, which bends no more than is usual."""
    knots, bends = np.array(recipe.bends).T
    basis, slopes = basis_on(knots, edges), np.diff(np.eye(len(knots)), axis=0) / np.diff(knots)[:, None]
    roughness = np.vstack([np.diff(slopes, axis=0) / bends[1:-1, None], slopes / bends.max()])
    seen = exposure > 0

    def step(logs: ByAge, _: None) -> tuple[ByAge, None]:
        expected = exposure * jnp.exp(logs)
        information = gram(jnp.asarray(basis.T), expected) + roughness.T @ roughness
        coefficients = solve(information, dot(expected * logs + events - expected, basis)[:, None])[0]
        return dot(basis, coefficients[:, 0]), None

    start = jnp.log((events + 0.1) / jnp.where(seen, exposure, 1))
    return jnp.exp(jax.lax.scan(step, start, length=_PATTERN_STEPS)[0])


def _level(
    past: _Past, expected: Float[Array, "years ages"], by_law: Bool[Array, " ages"], recipe: Recipe
) -> tuple[ByAge, Covariance]:
    """The factor by which the last years differ from what is `expected` of them."""
    weights = past.weights(recipe.level_half_life)
    events, variance = jnp.sum(weights * past.events, axis=0), jnp.sum(weights**2 * expected, axis=0)
    expected = jnp.sum(weights * expected, axis=0)
    worth = _ratio(expected, variance)  # of a discounted event, in whole ones

    def step(state: tuple[ByKnot, Covariance], _: None) -> tuple[tuple[ByKnot, Covariance], None]:
        logs = dot(past.basis, state[0])
        fitted = expected * jnp.exp(logs)
        trust = worth * recipe.rough_events / (worth * fitted + recipe.rough_events)
        return _posterior(
            past.basis, trust * fitted, trust * (fitted * logs + events - fitted), recipe.levels, recipe
        ), None

    start = jnp.zeros(len(recipe.knots))
    (change, doubt), _ = jax.lax.scan(step, (start, jnp.zeros(start.shape * 2)), length=_LEVEL_STEPS)
    smooth = jnp.exp(dot(past.basis, change))
    rough = (worth * events + recipe.rough_events) / (worth * expected * smooth + recipe.rough_events)
    return smooth * jnp.where(by_law, 1, rough), doubt


def _status(grid: Grid, past: _Past, by_law: Bool[Array, " ages"], recipe: Recipe) -> Codes:
    unseen = (
        (past.exposure.sum(0) == 0) & ~by_law & (grid.edges[1:] > recipe.ages[0]) & (grid.edges[:-1] < recipe.ages[1])
    )
    events, of_deaths = past.events.sum(), grid.kind == Kind.DEATHS
    bridged = of_deaths & ~unseen[0] & (dot(1.0 * unseen, grid.widths) <= _LONGEST_GAP)
    tests = {
        Status.NO_DATA: past.exposure.sum() == 0,
        Status.NOT_IDENTIFIED: (unseen.any() & ~bridged) | (of_deaths & (events < _FEWEST_DEATHS)),
        Status.BOUNDARY: events == 0,
        Status.INTERPOLATED: unseen.any(),
    }
    return worst(tests)
