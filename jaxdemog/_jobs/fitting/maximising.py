"""Maximum likelihood for a batch of populations, for `fit` and for the jobs that rest on one."""

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from ..._core.components import Component
from ..._core.errors import InputError, Remark, recording_remarks, remark, say
from ..._core.precision import precision
from ..._core.progress import progress_bar
from ..._data.counts import NO_ERRORS, Counts
from ..._data.populations import describe
from ..._engine.constraints import constrained, default_tolerance, figures_in, out_of_reach
from ..._engine.pooling import Pool, pooled
from ..._engine.search import Method, Optima, chosen_optimiser, map_objective, optimise
from ..._engine.smoothing import smoothed, smoothing_slots
from ..._inference.covariance import Errors
from ..._inference.objective import Objective
from ..._inference.space import free_names
from ..._results import statuses
from ..._results.fit import Fit
from ..._results.pools import describe_pool
from ..._results.targets import report
from ..._tables.columns import spelling
from .setup import Given, Job, set_up

if TYPE_CHECKING:  # Optax is slow to import
    import optax

# A constraint has to outweigh the data from the first round, so its weight is this many times their events.
_OUTWEIGHING = 10
_REWEIGHINGS = 3  # of targets by the dispersion, which itself moves a little with them

_ERRORS: dict[str, Errors] = {
    "poisson": "poisson",
    "quasi": "quasi-poisson",
    "quasipoisson": "quasi-poisson",
    "sandwich": "sandwich",
}


class Options(NamedTuple):
    """As in `fit`."""

    errors: Errors | None = None
    cluster: str | None = None
    strata: str | None = None
    start: Literal["model", "data"] | None = None
    pool: bool = False
    smoothing: float | Literal["auto"] | None = None
    optimizer: "optax.GradientTransformation | None" = None
    batch_size: int | None = None
    seed: int = 0
    max_steps: int | None = None
    dtype: DTypeLike = "float64"
    progress: bool | None = None


def maximised(
    model: Component | type[Component], data: Given | Sequence[Given], by: Sequence[str], options: Options
) -> Fit:
    errors, cluster, strata, start, pool, smoothing, optimizer, batch_size, seed, max_steps, dtype, progress = options
    kind = _chosen_errors(errors, cluster, strata)
    if start not in (None, "model", "data"):
        raise InputError(f"`start` must be 'model' or 'data', but is {start!r}. To start from values, fit an instance.")
    _check_smoothing(smoothing, pool)
    with precision(dtype), recording_remarks(silently=True) as remarks:  # bad input gets one message alone
        centred, weight = "together" if pool else "apart", None if smoothing == "auto" else smoothing
        job = set_up(model, data, by, cluster, strata, kind == "sandwich", centred, weight)
        if kind == "quasi-poisson" and not all(isinstance(source, Counts) for source in job.sources):
            raise InputError("Only counts have a dispersion for quasi-Poisson errors. Use `errors='sandwich'`.")
        optimiser = chosen_optimiser(optimizer, job.objective.space.template, max_steps, batch_size, seed)
        with progress_bar("Fitting", len(job.keys), progress) as done:
            method = Method(optimiser, errors=kind, done=done, from_data=job.from_data or start == "data")
            maximum = _maximise(job, method, pool, smoothing == "auto")
        result = _conclude(job, maximum, method, _cluster_hashes(job, cluster, strata), remarks)
    say(*remarks)
    return result


class _Maximum(NamedTuple):
    objective: Objective  # with the pool's prior, or the smoothing that was chosen
    optima: Optima
    pool: Pool | None
    smoothing: dict[str, np.ndarray]


def _maximise(job: Job, method: Method, pooling: bool, choosing_smoothing: bool) -> _Maximum:
    objective, everyone, pool, weights = job.objective, np.arange(len(job.keys)), None, {}
    constraints = [term for term in figures_in(objective) if term.exact]
    for term in constraints:
        term.weight[:] = _OUTWEIGHING * (1 + _events(job))
    if pooling:
        if not _events(job).any():
            raise InputError("No population has any events, so there is nothing to pool. Leave out `pool`.")
        objective, optima, pool, settled = pooled(objective, len(everyone), method)
        if not settled:
            remark("pool-unsettled", "The pooling did not settle, so its weight is uncertain. Try a simpler law.")
    elif choosing_smoothing and _of_rates_alone(job):
        smoothing_slots(objective.space.template)
        remark("no-smoothing", "Rates alone do not tell how noisy they are, so no smoothing was chosen. Give counts.")
        optima = optimise(objective, everyone, method)
    elif choosing_smoothing:
        objective, optima, weights, settled = smoothed(objective, len(everyone), method)
        if (unsettled := ~settled & optima.converged & ~optima.at_bound).any():
            remark(
                "smoothing-unsettled",
                f"The choice of smoothing did not settle in {describe(job.keys, unsettled)}.",
                job.keys.loc[unsettled],
            )
    else:
        optima = optimise(objective, everyone, method)
    if method.errors == "quasi-poisson":
        optima = _with_targets_unscaled(objective, optima, method)
    if constraints:
        optima = constrained(objective, optima, method, default_tolerance(optima.u.dtype), everyone)
    return _Maximum(objective, optima, pool, weights)


def _of_rates_alone(job: Job) -> bool:
    return any(isinstance(source, Counts) and source._rates_alone for source in job.sources)


def _events(job: Job) -> np.ndarray:
    data_alone = Objective(job.objective.space, job.objective.terms[: len(job.sources)])
    return map_objective(Objective.size, (data_alone, np.arange(len(job.keys))))


def _with_targets_unscaled(objective: Objective, optima: Optima, method: Method) -> Optima:
    """The dispersion scales the variance of the counts alone, so against them a target weighs that many times more."""
    soft = [term for term in figures_in(objective) if not term.exact]
    for _ in range(_REWEIGHINGS if soft else 0):
        dispersion = np.asarray(optima.optimum.goodness.dispersion)
        for term in soft:
            term.weight[:] = np.where(dispersion > 0, dispersion, 1)
        optima = optimise(objective, np.arange(len(optima.u)), method.quietly(), resume=optima.u)
    return optima


def _cluster_hashes(job: Job, cluster: str | None, strata: str | None) -> np.ndarray:
    """They let `estimate` see that two fits share clusters."""
    names = [name for name in (strata, cluster) if name is not None]
    labels = [
        source.table[spelling(source.table, names, "cluster")].drop_duplicates() for source in job.sources if names
    ]
    hashes = [pd.util.hash_pandas_object(clusters.astype(str), index=False) for clusters in labels]  # pyright: ignore[reportAttributeAccessIssue]
    return np.unique(np.concatenate([np.zeros(0, np.uint64), *hashes]))


def _conclude(job: Job, maximum: _Maximum, method: Method, clusters: np.ndarray, remarks: list[Remark]) -> Fit:
    """Give each population its status, and say what the user should know. `remarks` is the record of that."""
    objective, optima, pool, smoothing = maximum
    figures, reached = figures_in(objective), optima.figures
    unreachable = out_of_reach(figures, reached, default_tolerance(optima.u.dtype), penalties=False)
    status = statuses.judge(optima, job.observed, unreachable)

    errors: str = method.errors
    statuses.explain(optima, status, job.keys, free_names(objective.space.template))
    if _of_rates_alone(job):
        errors, optima = "no", optima.without_errors().without_goodness("loglik", "deviance", "dispersion")
        remark("no-errors", NO_ERRORS)
    else:
        statuses.caution(optima, status, job.keys, errors, pool is not None)

    targets = report(job.keys, job.labels, figures, reached, status) if figures else None
    return Fit._of(
        job.keys,
        objective.space,
        optima,
        status,
        errors,
        remarks,
        targets=targets,
        pool=pool and describe_pool(objective.space, pool, optima.u.dtype),
        smoothing=smoothing,
        problem=(objective, method.optimiser),
        checksum=job.checksum,
        clusters=clusters,
        weighted=any(source._is_weighted(errors == "sandwich") for source in job.sources),
        reading=job.reading,
    )


def _check_smoothing(smoothing: object, pool: bool) -> None:
    if smoothing not in (None, "auto") and not (isinstance(smoothing, Real) and 0 <= float(smoothing) < np.inf):
        raise InputError(f"`smoothing` must be 'auto' or a number, 0 or more, but is {smoothing!r}.")
    if smoothing == "auto" and pool:
        raise InputError("A pool learns how much its populations may vary. Leave out `smoothing` or `pool`.")


def _chosen_errors(errors: str | None, cluster: str | None, strata: str | None) -> Errors:
    if strata is not None and cluster is None:
        raise InputError("`strata` needs `cluster`. If people were sampled one by one, name the column of their ids.")
    name = ("poisson" if cluster is None else "sandwich") if errors is None else str(errors).lower().replace("-", "")
    if name not in _ERRORS:
        raise InputError(f"`errors` must be 'poisson', 'quasi-poisson' or 'sandwich', but is {errors!r}.")
    if cluster is not None and name != "sandwich":
        raise InputError(f"`cluster` gives sandwich errors, so `errors` cannot be {errors!r}. Leave it out.")
    return _ERRORS[name]
