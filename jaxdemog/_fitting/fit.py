"""Maximum likelihood for a batch of populations."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from .._errors import InputError, remark
from .._inference.covariance import Errors
from .._inference.likelihood import Objective
from .._inference.space import free_names
from . import diagnosis, targets
from .batches import chunk_size, each, precision
from .counts import NO_ERRORS, Counts
from .groups import as_names
from .pooling import pooled
from .progress import progress_bar
from .result import Fit
from .search import Found, Method, chosen_optimiser, optimise
from .setup import Job, set_up

_ERRORS: dict[str, Errors] = {
    "poisson": "poisson",
    "quasi": "quasi-poisson",
    "quasipoisson": "quasi-poisson",
    "sandwich": "sandwich",
}


def fit(
    model: Any,
    data: Any,
    by: str | Sequence[str] | None = None,
    *,
    errors: Errors | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    start: Literal["model", "data"] | None = None,
    pool: bool = False,
    optimizer: Any = None,
    batch_size: int | None = None,
    seed: int = 0,
    max_steps: int | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Fit:
    """Fit a force or a model to each population by maximum likelihood.

    Args:
        model: A law's class, which finds its own starting values, or a force or model, which is the start.
        data: A counts table, another kind of data such as `Panel`, or a list of independent ones and of `Target`s.
        by: The columns that tell populations apart. Without it all rows are one population.
        errors: `"poisson"` takes the likelihood at its word, and is the default. `"quasi-poisson"` scales the
            covariance by the dispersion. `"sandwich"` takes the spread of the scores from the data.
        cluster: The column of a survey's clusters, for sandwich errors by its design.
        strata: The column of its strata.
        start: `"data"` makes each law in a force or model find its own starting values too.
        pool: Whether the populations borrow strength from one another.
        optimizer: An Optax optimiser. The default is Fisher scoring for few parameters and L-BFGS for many.
        batch_size: The cells or episodes in a minibatch, for which the default optimiser is Adam.
        seed: Sets the minibatches.
        max_steps: The most steps that the optimiser may take from each start.
        dtype: `"float64"` or `"float32"`, whatever JAX's own setting.
        progress: Whether to show a progress bar. By default long work on a terminal has one.
    """
    kind: Any = _chosen_errors(errors, cluster, strata)
    if start not in (None, "model", "data"):
        raise InputError(f"`start` must be 'model' or 'data', but is {start!r}. To start from values, fit an instance.")
    with precision(dtype):
        job = set_up(model, data, as_names(by), cluster, strata, kind == "sandwich")
        keys, template, remarks = job.keys, job.objective.space.template, job.remarks
        if kind == "quasi-poisson" and not all(isinstance(source, Counts) for source in job.sources):
            raise InputError("Only counts have a dispersion for quasi-Poisson errors. Use `errors='sandwich'`.")
        optimiser = chosen_optimiser(optimizer, template, max_steps, batch_size, seed)
        with progress_bar("Fitting", len(keys), progress) as done:
            objective, found = _maximise(job, Method(optimiser, kind, done, job.from_data or start == "data"), pool)
        figures = targets.figures_in(objective)
        values = targets.achieved(objective, found.u) if figures else []

    unreachable = targets.out_of_reach(figures, values, targets.default_tolerance(dtype), penalties=False)
    status = diagnosis.statuses(found, job.observed, unreachable)
    remarks += diagnosis.explanations(found, status, keys, free_names(template))
    if any(isinstance(source, Counts) and source.rates_alone for source in job.sources):
        kind, found = "no", found.without("se", "covariance", "loglik", "deviance", "dispersion")
        remarks.append(NO_ERRORS)
    if kind == "poisson":
        remarks += diagnosis.overdispersion(found, status, keys)
    for message in remarks:
        remark(message)
    report = targets.report(keys, job.labels, figures, values) if figures else None
    return Fit._of(keys, objective.space, found, status, kind, remarks, targets=report, problem=(objective, optimiser))


def _maximise(job: Job, method: Method, pool: bool) -> tuple[Objective, Found]:
    """The objective, with a prior if the populations are pooled, and its optimum under any constraints."""
    objective, everyone = job.objective, np.arange(len(job.keys))
    constraints = [term for term in targets.figures_in(objective) if term.exact]
    for term in constraints:  # a constraint has to outweigh the data from the first round
        data_alone = Objective(objective.space, objective.terms[: len(job.sources)])
        term.weight[:] = 10 * (1 + each(Objective.size, (data_alone, everyone), chunk=chunk_size(len(everyone), 1)))
    if pool:
        objective, found, settled = pooled(objective, len(everyone), method)
        if not settled:
            job.remarks.append("The pooling did not settle, so its weight is uncertain. Try a simpler law.")
    else:
        found = optimise(objective, everyone, method)
    if constraints:
        found = targets.constrained(objective, found, method, targets.default_tolerance(found.u.dtype), everyone)
    return objective, found


def _chosen_errors(errors: Any, cluster: str | None, strata: str | None) -> Errors:
    if strata is not None and cluster is None:
        raise InputError("`strata` needs `cluster`. If people were sampled one by one, name the column of their ids.")
    name = ("poisson" if cluster is None else "sandwich") if errors is None else str(errors).lower().replace("-", "")
    if name not in _ERRORS:
        raise InputError(f"`errors` must be 'poisson', 'quasi-poisson' or 'sandwich', but is {errors!r}.")
    if cluster is not None and name != "sandwich":
        raise InputError(f"`cluster` gives sandwich errors, so `errors` cannot be {errors!r}. Leave it out.")
    return _ERRORS[name]
