"""Draws of a fitted surface's future. Each array has the central path first along its last axis, and then the draws."""

import zlib
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from ..._core.arrays import namespace_of
from ..._core.components import slots
from ..._core.products import dot
from ..._inference.space import free_places, free_slots
from ...forces._base import _Known
from ...forces._surface import Surface
from .history import FEWEST_YEARS

_S = TypeVar("_S", bound=Surface)
_N = TypeVar("_N", np.ndarray, Array)

JUMP_OFF_YEARS = 2
_JUMP_OFF_EVENTS = 100.0  # a prior of this many events says that an age's rate misses its fit by about a tenth
_MOST_PERSISTENT = 0.98
_STRIDE = 5


class Uncertainty(NamedTuple):
    """Of a surface's free elements."""

    covariance: Float[Array | np.ndarray, "free *free"]
    undetermined: Bool[Array | np.ndarray, " free"]
    at_bound: Bool[Array | np.ndarray, " free"]


class Noise(NamedTuple):
    """Standard normal numbers, which are 0 on the central path."""

    parameters: Float[Array, "free paths"]
    spread: Float[Array, "past paths"]
    years: Float[Array, "years series paths"]  # the first is for the drift
    cohorts: Float[Array, "cohorts series paths"]


def seeds_of(seed: int, labels: str = "", count: int = 1) -> UInt32[np.ndarray, "count 2"]:
    return np.random.SeedSequence([seed, zlib.crc32(labels.encode())]).generate_state(2 * count).reshape(count, 2)


def noise_for(surface: Surface, seed: UInt32[Array, " 2"], more: int, draws: int) -> Noise:
    """Each row has a key of its own, so that a longer forecast begins with the same draws. So does one in float32."""
    key, past = jax.random.wrap_key_data(seed, impl="threefry2x32"), len(surface.years) - 1
    cohorts = max((len(getattr(surface, name)) + more for name in surface._by_cohort), default=0)
    shapes = (
        (sum(len(free_places(slot)) for slot in free_slots(surface)),),
        (past,),
        (past + more, len(surface._by_year)),
        (cohorts, len(surface._by_cohort)),
    )
    counts = [int(np.prod(shape)) for shape in shapes]
    labels = np.concatenate([len(shapes) * np.arange(count) + part for part, count in enumerate(counts)])
    rows = jax.vmap(lambda label: jax.random.normal(jax.random.fold_in(key, label), (draws,), jnp.float32))(labels)
    parts = jnp.split(jnp.pad(rows.astype(float), ((0, 0), (1, 0))), np.cumsum(counts)[:-1])
    return Noise(*(part.reshape(*shape, draws + 1) for part, shape in zip(parts, shapes, strict=True)))


def lengthened(surface: _S, more: int) -> _S:
    """With room for so many more years."""
    past, longer = surface.years, {name: getattr(surface, name) for name in (*surface._by_year, *surface._by_cohort)}
    years = np.append(past, past[-1] + np.diff(past)[-1] * np.arange(1, more + 1))
    longer = {name: namespace_of(values).pad(values, (0, more)) for name, values in longer.items()}
    return surface._evolve(_years=_Known(tuple(years.tolist())), **longer)


def jump_off_ratios(events: _N, expected: _N) -> _N:
    """By age, the factor from the fitted rates to those of the last years (Lee and Miller 2001)."""
    return (events + _JUMP_OFF_EVENTS) / (expected + _JUMP_OFF_EVENTS)


def futures(surface: Surface, doubt: Uncertainty, noise: Noise, more: int) -> dict[str, Float[Array, "elements paths"]]:
    """The parameters of the `lengthened` surface. One that the data do not determine is NaN, unless it is forecast.

    All are NaN if there are too few years.
    """
    covariance = jnp.nan_to_num(doubt.covariance)
    root = _root(covariance if covariance.ndim == 2 else jnp.diag(covariance))
    errors = jnp.where(doubt.undetermined[:, None], jnp.nan, dot(root, noise.parameters))

    paths, known, used, future = {}, {}, 0, lengthened(surface, more)
    free = {slot.name: free_places(slot) for slot in free_slots(surface)}
    for slot in slots(future):
        values, places = getattr(surface, slot.name), free.get(slot.name, np.zeros(0, int))
        values = jnp.pad(values, (0, len(slot.value) - len(values)), constant_values=np.nan)
        elements, used = slice(used, used + len(places)), used + len(places)
        paths[slot.name] = jnp.tile(values[:, None], errors.shape[1]).at[places].add(errors[elements])
        known[slot.name] = ~jnp.isnan(paths[slot.name][:, 0]).at[places].max(doubt.at_bound[elements])

    for name in surface._slopes:
        paths[name], paths[surface._by_year[0]] = _steadied(paths[name], paths[surface._by_year[0]])
    years = jnp.all(jnp.stack([known[name] for name in surface._by_year]), axis=0)
    series = jnp.stack([paths[name] for name in surface._by_year], axis=1)
    walked = _random_walk(series, jnp.asarray((future.years[:-1] + future.years[1:]) / 2), years, noise)
    paths |= {name: walked[:, place] for place, name in enumerate(surface._by_year)}
    for name in surface._slopes:  # back to the scale of the estimate
        scale = jnp.nansum(paths[name], axis=0) / jnp.nansum(paths[name][:, 0])
        paths[name], paths[surface._by_year[0]] = paths[name] / scale, paths[surface._by_year[0]] * scale
    for place, name in enumerate(surface._by_cohort):
        paths[name] = _autoregression(paths[name], known[name], noise.cohorts[:, place])
    return {name: jnp.where(years.sum() >= FEWEST_YEARS, values, jnp.nan) for name, values in paths.items()}


def _steadied(slopes: Float[Array, "ages paths"], index: Float[Array, "years paths"]) -> tuple[Array, Array]:
    """Draws of two vectors that multiply, whose errors are normal only while they are small.

    An error that only moves scale from one to the other is taken out. Then a slope that rests on few events is drawn
    toward those of the other ages, under a prior as wide as they are large.
    """
    known = ~jnp.isnan(slopes[:, :1])
    estimate, errors = jnp.where(known, slopes[:, :1], 0), jnp.where(known, slopes - slopes[:, :1], 0)

    def weighted_mean(values: Array, errors: Array) -> Array:
        variances = jnp.mean(errors**2, axis=1, keepdims=True)
        weights = known / (variances + 1e-3 * jnp.nanmedian(jnp.where(known, variances, jnp.nan)) + 1e-30)
        return jnp.sum(weights * values, axis=0) / weights.sum()

    rescaled = weighted_mean(estimate * errors, errors) / weighted_mean(estimate**2, errors)
    errors -= rescaled * estimate
    prior = weighted_mean(estimate**2, errors)
    kept = prior / (prior + jnp.mean(errors**2, axis=1, keepdims=True))
    usual = jnp.sum((1 - kept) * estimate) / jnp.maximum(jnp.sum(1 - kept), 1e-30)  # which keeps the slopes' sum
    drawn = (usual + kept * (estimate - usual) + jnp.sqrt(kept) * errors).at[:, 0].set(estimate[:, 0])
    return jnp.where(known, drawn, jnp.nan), index + rescaled * index[:, :1]


def _root(covariance: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """Cholesky's. An element that follows from those before it, as under a constraint, adds no noise of its own."""
    least = jnp.finfo(covariance.dtype).eps ** 0.65 * jnp.diagonal(covariance)

    def add_row(place: Array, upper: Array) -> Array:
        row = covariance[place] - dot(upper[:, place], upper)
        adds = row[place] > least[place]
        return upper.at[place].set(row * adds / jnp.sqrt(jnp.where(adds, row[place], 1)))

    return jax.lax.fori_loop(0, len(covariance), add_row, jnp.zeros_like(covariance)).T


def _random_walk(
    paths: Float[Array, "times series paths"], times: Float[Array, " times"], known: Bool[Array, " times"], noise: Noise
) -> Float[Array, "times series paths"]:
    """The series go on from the last `known` time as one random walk with drift, whose drift and spread are uncertain.

    The spread is that of the estimate's steps, less what their sampling error adds to it.
    """
    places = jnp.arange(len(times))
    latest = jax.lax.cummax(jnp.where(known, places, -1))
    first, last, before = jnp.argmax(known), latest[-1], jnp.append(-1, latest[:-1])
    span, stepped = times[last] - times[first], (known & (before >= 0))[:, None]
    drift, gaps = (paths[last] - paths[first]) / span, jnp.where(before >= 0, times - times[before], 1)[:, None]
    surprises = (paths - paths[before] - drift * gaps[..., None]) / jnp.sqrt(gaps[..., None])
    surprises, freedom = jnp.where(stepped[..., None], surprises, 0), stepped.sum() - 1
    seen, sampling = surprises[..., 0], jnp.sum((surprises - surprises[..., :1]) ** 2, axis=0).mean(-1) / freedom

    chi_squared = jnp.sum(noise.spread**2 * (jnp.arange(len(noise.spread)) < freedom)[:, None], axis=0)
    squares = jnp.maximum(jnp.sum(seen**2, axis=0), 1e-30)[:, None]
    inflation, sampling = freedom / jnp.where(chi_squared > 0, chi_squared, 1), sampling[:, None]
    by_steps = jnp.maximum(inflation * squares / freedom - sampling, 0)
    # Where that error is most of a step, it is a far smaller part of a stride of several.
    strides, spans = paths[_STRIDE:, :, 0] - paths[:-_STRIDE, :, 0], (times[_STRIDE:] - times[:-_STRIDE])[:, None]
    strode = (known[_STRIDE:] & known[:-_STRIDE])[:, None]
    strides = jnp.where(strode, (strides - drift[:, 0] * spans) ** 2 / spans, 0).sum(0) / jnp.maximum(strode.sum(), 1)
    by_strides = jnp.maximum(inflation * strides[:, None] - sampling / _STRIDE, 0)
    noisy = jnp.minimum(2 * sampling * freedom / squares, 1) ** 2 * (strode.sum() >= 2 * _STRIDE)
    shares = (by_steps + noisy * (by_strides - by_steps)) / squares
    shocks = jnp.sum(_root(dot(seen.T, seen))[:, :, None] * noise.years[:, None], axis=2) * jnp.sqrt(shares)
    ahead = (jnp.diff(times, prepend=times[0]) * (places > last))[:, None, None]
    steps = (drift + shocks[0] / jnp.sqrt(span)) * ahead + shocks[jnp.maximum(places - last, 0)] * jnp.sqrt(ahead)
    _, walked = jax.lax.scan(lambda level, step: (level + step, level + step), paths[last], steps)
    return jnp.where(ahead > 0, walked, paths)


def _autoregression(
    paths: Float[Array, "times paths"], known: Bool[Array, " times"], noise: Float[Array, "times paths"]
) -> Float[Array, "times paths"]:
    """A series with no level or trend goes on from the last `known` time by fading, with noise."""
    pairs, places = known[:-1] & known[1:], jnp.arange(len(known))
    before, after = (jnp.where(pairs, values, 0) for values in (paths[:-1, 0], paths[1:, 0]))
    persistence = jnp.clip(dot(before, after) / jnp.maximum(dot(before, before), 1e-30), 0, _MOST_PERSISTENT)
    spread = jnp.sqrt(jnp.sum((after - persistence * before) ** 2) / pairs.sum())
    last = jnp.max(places * known)

    def step(previous: Array, place: Array) -> tuple[Array, Array]:
        value = jnp.where(place > last, persistence * previous + spread * noise[place - last], paths[place])
        return value, value

    return jax.lax.scan(step, paths[0], places)[1]
