"""Maximum likelihood for a batch of populations."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from .._errors import InputError, listing, remark
from .._inference.covariance import Errors
from .._inference.likelihood import Objective, Smoothing
from .._inference.optimisers import Scoring
from .._inference.space import Space, free_names
from ..forces._component import Component, slots
from . import diagnosis
from .batches import as_batch, precision, shared
from .counts import Counts
from .data import Data, Prepared, Request
from .groups import as_names, split
from .progress import progress_bar
from .result import Fit, reserved_names
from .search import optimise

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
    max_steps: int | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Fit:
    """Fit a force or a model to each population by maximum likelihood.

    Args:
        model: A law's class, which finds its own starting values, or a force or model, which is the start.
        data: A counts table, another kind of data such as `Panel`, or a list of independent ones.
        by: The columns that tell populations apart. Without it all rows are one population.
        errors: `"poisson"` takes the likelihood at its word, and is the default. `"quasi-poisson"` scales the covariance
            by the dispersion. `"sandwich"` takes the spread of the scores from the data.
        cluster: The column of a survey's clusters, for sandwich errors by its design.
        strata: The column of its strata.
        start: `"data"` makes each law in a force or model find its own starting values too.
        max_steps: The most steps that the optimiser may take from each start.
        dtype: `"float64"` or `"float32"`, whatever JAX's own setting.
        progress: Whether to show a progress bar. By default long work on a terminal has one.
    """
    by = as_names(by)
    sources = [
        each if isinstance(each, Data) else Counts(each)
        for each in (data if isinstance(data, list | tuple) else [data])
    ]
    errors = _chosen_errors(errors, cluster, strata, sources)
    if start not in (None, "model", "data"):
        raise InputError(f"`start` must be 'model' or 'data', but is {start!r}. To start from values, fit an instance.")
    if isinstance(model, type) and issubclass(model, Component) and hasattr(model, "_blank"):
        model, start = sources[0]._blank(model), "data"
    if not isinstance(model, Component):
        raise InputError(f"`model` must be a law's class, a force or a model, but is {model!r}.")
    if clash := sorted(reserved_names(model).intersection(by)):
        raise InputError(f"The result has its own column called {listing(clash)}. Rename the column named in `by`.")

    remarks: list[str] = []
    keys, rows = split([source.table for source in sources], by)
    requests = [Request(model, own, by, cluster, strata, remarks.append) for own in rows]
    prepared = [source._prepare(request) for source, request in zip(sources, requests, strict=True)]
    model = _hold_uninformed(model, prepared, remarks)
    if not (names := free_names(model)):
        raise InputError("Every parameter is fixed, so there is nothing to fit. Use a law, not a number, for a force.")

    with precision(dtype), progress_bar("Fitting", len(keys), progress) as done:
        space = Space(as_batch(model, len(keys)), shared({k: v for each in prepared for k, v in each.spreads.items()}))
        terms = [each.likelihood for each in prepared] + [Smoothing()] * bool(model._roughness())
        optimiser = Scoring(max_steps or 1000)
        found = optimise(Objective(space, tuple(terms)), len(keys), optimiser, errors, done, from_data=start == "data")

    status = diagnosis.statuses(found, np.any([each.observed for each in prepared], axis=0))
    remarks += diagnosis.explanations(found, status, keys, names)
    if errors == "poisson":
        remarks += diagnosis.overdispersion(found, status, keys)
    for message in remarks:
        remark(message)
    return Fit.of(keys, space, found, status, errors, remarks)


def _chosen_errors(errors: Any, cluster: str | None, strata: str | None, sources: Sequence[Data]) -> Errors:
    if not sources:
        raise InputError("`data` is an empty list, so there is nothing to fit.")
    if strata is not None and cluster is None:
        raise InputError("`strata` needs `cluster`. If people were sampled one by one, name the column of their ids.")
    name = ("poisson" if cluster is None else "sandwich") if errors is None else str(errors).lower().replace("-", "")
    if name not in _ERRORS:
        raise InputError(f"`errors` must be 'poisson', 'quasi-poisson' or 'sandwich', but is {errors!r}.")
    if cluster is not None and name != "sandwich":
        raise InputError(f"`cluster` gives sandwich errors, so `errors` cannot be {errors!r}. Leave it out.")
    if _ERRORS[name] == "quasi-poisson" and not all(isinstance(source, Counts) for source in sources):
        raise InputError("Only counts have a dispersion for quasi-Poisson errors. Use `errors='sandwich'`.")
    return _ERRORS[name]


def _hold_uninformed(model: Any, prepared: Sequence[Prepared], remarks: list[str]) -> Any:
    """Fix the forces of a model that no data bear on, such as mortality when the counts are of births."""
    if any(each.forces is None for each in prepared):
        return model
    informed = {name for each in prepared for name in each.forces or ()}
    free = [slot for slot in slots(model) if slot.role == "free"]
    owner = {slot.name: next(name for name in model.forces if slot.name.startswith(f"{name}.")) for slot in free}
    reached = {slot.leader or slot.name for slot in free if owner[slot.name] in informed}
    idle = [slot.name for slot in free if (slot.leader or slot.name) not in reached]
    if idle:
        remarks.append(f"No data bear on {listing(dict.fromkeys(map(owner.get, idle)))}, which stay as given.")
    return model.fix(*idle)
