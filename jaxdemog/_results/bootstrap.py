"""Errors and limits from fits to reweighted data, all of which are one batch."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PyTree

from .._core.errors import InputError, remark
from .._core.progress import progress_bar
from .._data.populations import describe
from .._engine.batches import by_size
from .._engine.search import Method, is_large, map_objective, optimise
from .._inference.covariance import Errors
from .._inference.objective import Objective
from . import statuses
from .intervals import critical_value, critical_values
from .quantities import Quantities
from .record import Record

_MOST_NUMBERS = 2**25  # in the data of one batch
_FEWEST_DRAWS, _FEW_LOST = 20, 0.05


def _resampled(objective: Objective, seed: Int[Array, " 2"], dispersion: Float[Array, ""], errors: Errors) -> Objective:
    return objective.resampled(jax.random.fold_in(jax.random.key(seed[0]), seed[1]), errors, dispersion)


def _refitted(
    fit: Record, populations: np.ndarray, draws: int, seed: int
) -> Float[np.ndarray, "populations draws free"]:
    """NaN where a search failed. Each starts from the estimates."""
    assert fit._problem is not None
    method, errors = Method(fit._problem[1], "poisson"), fit.errors
    dispersion = np.where(errors == "quasi-poisson", fit._statistics["dispersion"], 1).astype(fit._u.dtype)
    seeds = np.stack([np.full(draws, seed), np.arange(draws)], 1).astype(np.uint32)
    points = np.full((len(populations), draws, fit._u.shape[1]), np.nan)
    with progress_bar("Bootstrapping", points[..., 0].size) as done:
        for group, ((objective, rows),) in by_size([(fit._objective, populations)]):
            numbers = sum(leaf[0].size for leaf in jax.tree.leaves(objective))
            member, draw = np.divmod(np.arange(len(group) * draws), draws)
            slabs = min(1 + len(member) * numbers // _MOST_NUMBERS, len(member))
            for slab in np.array_split(np.arange(len(member)), slabs):
                whose = populations[group[member[slab]]]
                batches = (objective, rows[member[slab]]), (seeds, draw[slab]), (dispersion, whose)
                batch = map_objective(_resampled, *batches, settings=(errors,))
                optima = optimise(batch, np.arange(len(slab)), method, resume=fit._u[whose])
                # A network's search ends when it gains little, which is as far as its own fit went.
                sound = np.isfinite(optima.loss) & (optima.converged | is_large(fit._space.template))
                points[group[member[slab]], draw[slab]] = np.where(sound[:, None], optima.u, np.nan)
                done(len(slab))
    return points


def bootstrapped(
    table: pd.DataFrame, fn: Callable[[Any], PyTree], fit: Record, level: float, draws: int, seed: int
) -> pd.DataFrame:
    """`table` is that of the delta method. What rests on a bound keeps its profile limits, for no draw leaves one."""
    quantities = Quantities(fn, [fit._estimates], [0])
    populations = np.flatnonzero(np.isfinite(fit._u).all(1))
    points = _refitted(fit, populations, draws, seed)
    population, draw = np.nonzero(np.isfinite(points).all(-1))
    values = np.full((len(fit._u), draws, quantities.size), np.nan)
    values[populations[population], draw] = quantities.at(populations[population], points[population, draw])

    frame = pd.DataFrame(values.swapaxes(0, 1).reshape(draws, -1))
    lost = frame.isna().mean().to_numpy()
    lower, middle, upper = frame.quantile([(1 - level) / 2, 0.5, (1 + level) / 2]).to_numpy()
    # Errors that rest on few clusters or cells are as uncertain here as by the delta method.
    wider = np.repeat(critical_values(level, fit._statistics["freedom"]) / critical_value(level), quantities.size)
    with np.errstate(invalid="ignore", divide="ignore"):
        in_logs = [middle * (end / middle) ** wider for end in (lower, upper)]
    lower, upper = np.where(lower > 0, in_logs, [middle + wider * (end - middle) for end in (lower, upper)])
    replaced = np.asarray(np.isfinite(table["value"]) & (table["status"] != statuses.BOUNDARY))
    if (unsound := (replaced & (lost > _FEW_LOST)).reshape(len(fit._u), -1).any(1)).any():
        remark(
            "draws-lost",
            f"In {describe(fit._keys, unsound)} up to {lost[replaced].max():.0%} of the draws gave no value, so the "
            "limits from the rest may be too narrow. Try a simpler model, or fit with a larger `max_steps`.",
            fit._keys.loc[unsound],
        )
    columns = {"se": frame.std().to_numpy(), "lower": lower, "upper": upper}
    return table.assign(**{name: np.where(replaced, values, table[name]) for name, values in columns.items()})


def check_bootstrap(fit: Record, draws: int, seed: int) -> None:
    if fit._problem is None or fit.targets is not None or fit.pool is not None or fit.errors == "no":
        raise InputError(
            "A bootstrap needs a fresh fit to counts or records, with no targets and no pool. A saved fit has no data."
        )
    if not isinstance(draws, int | np.integer) or draws < _FEWEST_DRAWS:
        raise InputError(f"`draws` must be a whole number, {_FEWEST_DRAWS} or more, but is {draws!r}.")
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise InputError(f"`seed` must be a whole number from 0 to 2**32, but is {seed!r}.")
