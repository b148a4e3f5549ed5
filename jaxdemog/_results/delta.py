"""The delta method over a batch."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool

from .._core.errors import InputError, listing, remark
from .._core.identity import Traced, differentiable
from .._core.precision import precision
from .._core.products import dot
from .._data.populations import describe
from .._engine.batches import chunk_size, map_rows, single
from .._engine.progress import progress_bar
from .._solvers.effort import MOST_EFFORT, with_effort
from .intervals import critical_value
from .record import Estimates


def _propagate(*arguments: Any) -> Any:
    """The value and standard error of each quantity, for one population, with its place among them."""
    *parts, fn = arguments

    def quantities(us: list[Array]) -> Any:
        result = fn(*((space, u) for (space, *_), u in zip(parts, us, strict=True)))
        named = result if isinstance(result, Mapping) else {"": result}
        values = {(i, str(name)): jnp.asarray(value, us[0].dtype) for i, (name, value) in enumerate(named.items())}
        return values, values

    us = [u for _, u, *_ in parts]
    free = sum(map(len, us))
    few = free <= 8 or free <= 4 * sum(v.size for v in jax.eval_shape(quantities, us)[0].values())
    slopes, values = (jax.jacfwd if few else jax.jacrev)(quantities, has_aux=True)(us)

    def with_error(value: Array, slopes: list[Array]) -> tuple[Array, Array]:
        variance, unknown = 0, False
        for slope, (_, _, covariance, uninformed) in zip(slopes, parts, strict=True):
            variance += jnp.sum(slope * (slope * covariance if covariance.ndim == 1 else dot(slope, covariance)), -1)
            unknown |= jnp.any((slope != 0) & uninformed, -1)
        return jnp.where(unknown, jnp.nan, value), jnp.where(unknown, jnp.nan, jnp.sqrt(jnp.maximum(variance, 0)))

    return {key: with_error(value, slopes[key]) for key, value in values.items()}


def _aligned(parts: Sequence[Estimates]) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """The populations that result from matching the parts' keys, and the row of each part for each."""
    rows = [f"row of fit {i}" for i in range(len(parts))]

    def match(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
        common = [name for name in left.columns if name in right.columns]
        return left.merge(right, on=common, how="outer") if common else left.merge(right, how="cross")

    tables = [part.keys.assign(**{row: np.arange(len(part.keys))}) for part, row in zip(parts, rows, strict=True)]
    joined = functools.reduce(match, tables)
    keys = joined.drop(columns=rows)
    if (unmatched := joined[rows].isna().any(axis=1).to_numpy()).any():  # pyright: ignore[reportAttributeAccessIssue]
        raise InputError(
            f"Not every fit has {describe(keys, unmatched)}. Fit the same values of {listing(keys.columns)}."
        )
    return keys, [joined[row].to_numpy(int) for row in rows]


def _lost(results: Any, parts: Sequence[Estimates], rows: list[np.ndarray]) -> Bool[np.ndarray, " populations"]:
    """Which populations have a quantity that is NaN, though their parameters are not."""
    fitted = np.all([np.isfinite(part.u[row]).all(1) for part, row in zip(parts, rows, strict=True)], axis=0)
    return fitted & np.any([np.isnan(value.reshape(len(fitted), -1)).any(1) for value, _ in results.values()], axis=0)


def _over_the_batch(
    fn: Callable[..., Any], parts: Sequence[Estimates], rows: list[np.ndarray], done: Callable[[float], None]
) -> Any:
    """With more steps for the solvers, if that could be why a quantity is NaN."""

    def count(results: Any) -> None:
        done(len(jax.tree.leaves(results)[0]))

    arguments = [(tuple(part[1:]), row) for part, row in zip(parts, rows, strict=True)]
    chunk, results, tried = chunk_size(len(rows[0]), 64 * sum(part.u.shape[1] for part in parts)), None, None
    for level in range(MOST_EFFORT + 1):
        harder = Traced.of(with_effort(fn, level), *(single((part.space, part.u)) for part in parts))
        if harder == tried:  # there is no solver in it
            break
        results = map_rows(_propagate, *arguments, chunk=chunk, settings=(harder,), done=None if level else count)
        tried = harder
        if not _lost(results, parts, rows).any():
            break
    return results


def values_and_errors(fn: Callable[..., Any], parts: Sequence[Estimates]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The populations, and each quantity's values and standard errors by name. A lone quantity has the name ""."""
    keys, rows = _aligned(parts)
    batches = [tuple(part[1:]) for part in parts]

    def of_vectors(*points: Any) -> Any:
        return fn(*(space.model(u) for space, u in points))

    with precision(parts[0].u.dtype), differentiable(), progress_bar("Estimating", len(keys)) as done:
        if len(keys) == 1 and all(np.isfinite(part.u).all() for part in parts):
            # Outside `jit` a solver can refine its steps, and can say why it failed.
            one = _propagate(*jax.tree.map(lambda leaf: jnp.array(leaf[0]), batches), of_vectors)
            results = jax.tree.map(lambda leaf: np.asarray(leaf)[None], one)
        else:
            results = _over_the_batch(of_vectors, parts, rows, done)

    if (lost := _lost(results, parts, rows)).any():
        remark(
            f"A quantity is NaN in {describe(keys, lost)}: it is not defined there, it rests on a parameter with no "
            "data, or a solver missed its tolerance. Call the function on `fit.model` to learn which."
        )
    return keys, {name: result for (_, name), result in sorted(results.items())}


def delta_method(fn: Callable[..., Any], parts: Sequence[Estimates], level: float) -> pd.DataFrame:
    z = critical_value(level)
    keys, results = values_and_errors(fn, parts)
    value, se = (np.hstack([result[i].reshape(len(keys), -1) for result in results.values()]) for i in (0, 1))
    sizes = [result[0][0].size for result in results.values()]
    columns = {}
    if "" not in results:
        columns["quantity"] = np.tile(np.repeat(list(results), sizes), len(keys))
    if any(result[0].ndim > 1 for result in results.values()):
        columns["element"] = np.tile(np.concatenate([np.arange(size) for size in sizes]), len(keys))
    value, se = value.ravel(), se.ravel()
    columns |= {"value": value, "se": se, "lower": value - z * se, "upper": value + z * se}
    return keys.iloc[np.repeat(np.arange(len(keys)), sum(sizes))].reset_index(drop=True).assign(**columns)
