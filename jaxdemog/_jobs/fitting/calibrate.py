"""Calibration: the model that matches published figures, with the smallest change from the start."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from ..._core.bundle import as_component
from ..._core.components import Component, batch_shape, element_names, slots
from ..._core.errors import InputError, recording_remarks
from ..._core.precision import precision
from ..._core.progress import job, progress_bar
from ..._data.populations import split
from ..._data.targets import Target
from ..._engine.batches import as_batch, single
from ..._engine.constraints import constrained, default_tolerance, figures_in, out_of_reach
from ..._engine.search import Method, Optima, chosen_optimiser, map_objective, merged, optimise, starting_points
from ..._inference.likelihoods.targets import Figures
from ..._inference.objective import Objective, Prior
from ..._inference.space import Space
from ..._results import statuses
from ..._results.fit import Fit
from ..._results.targets import report
from ..._solvers.effort import MOST_EFFORT
from ..._tables.columns import as_names
from .setup import checked_names

if TYPE_CHECKING:  # Optax is slow to import
    import optax

# The weight of exact targets: at first beside the squared change in the parameters, and when they stand alone.
_FIRST_WEIGHT, _WEIGHT_ALONE = 1e2, 1e6


@job("Calibrating")
def calibrate(
    model: Component | Mapping[str, Component],
    measure: Callable[[Any], PyTree],
    target: Any,
    by: str | Sequence[str] | None = None,
    *,
    se: Any = None,
    free: str | Sequence[str] | None = None,
    tolerance: float | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int | None = None,
    dtype: DTypeLike = "float64",
    progress: bool | None = None,
) -> Fit:
    """Change a model's parameters until `measure(model)` matches `target`.

    Where the targets leave room, the result is the one nearest the start: it has the least sum of squared changes in
    the logarithms of positive parameters, the logits of bounded ones, and the others as they are.

    Args:
        model: The start: a force, a model, or a dictionary of these. It may be a batch.
        measure: A differentiable function of the model, which returns a number, an array, or a dictionary of these.
        target: The figures, in the same form, as for `Target`. An extra first axis, or a table, makes a batch.
        by: The columns of a table of targets that tell populations apart.
        se: The targets' standard errors. They weight targets that conflict, and give the parameters their errors.
        free: The parameters that may change, by name or wildcard. By default all that are not fixed.
        tolerance: The relative miss at which a target counts as met: by default 1e-6, or 1e-4 in float32.
        optimizer, max_steps, dtype, progress: As in `fit`.
    """
    model, wanted, by = _freed(as_component(model), free), Target(measure, target, se), as_names(by)
    names = checked_names(model, by)
    with precision(dtype):
        tolerance = tolerance or default_tolerance(dtype)
        keys = _populations(model, wanted, by)
        space = Space(as_batch(model, len(keys)), {})
        with progress_bar("Calibrating", len(keys), progress) as done:
            method = Method(chosen_optimiser(optimizer, model, max_steps), "sandwich", done)
            figures, labels = wanted._figures(single(space.template), keys)
            optima = _nearest(Objective(space, (figures,)), method, tolerance)
            if not np.isfinite(optima.loss).all():
                figures = _solvable(wanted, space, keys)
                optima = _nearest(Objective(space, (figures,)), method.quietly(), tolerance)

    values = optima.figures
    status = statuses.judge(optima, ~np.isnan(figures.target).all(1), out_of_reach([figures], values, tolerance))
    with recording_remarks() as remarks:
        statuses.explain(optima, status, keys, names)
    optima = optima.without_goodness("loglik", "deviance")
    if se is None:  # exact figures say nothing of their errors
        optima = optima.without_errors()
    errors = "no" if se is None else "the targets'"
    return Fit._of(
        keys, space, optima, status, errors, remarks, targets=report(keys, [labels], [figures], values, status)
    )


def _solvable(wanted: Target, space: Space, keys: pd.DataFrame) -> Figures:
    """The targets, with as many more steps for the solvers as the start needs."""
    everyone = np.arange(len(keys))
    for level in range(1, MOST_EFFORT):
        figures, _ = wanted._figures(single(space.template), keys, level)
        if np.isfinite(map_objective(_loss_at_start, (Objective(space, (figures,)), everyone))).all():
            return figures
    return wanted._figures(single(space.template), keys, MOST_EFFORT)[0]


def _loss_at_start(objective: Objective) -> Float[Array, ""]:
    return objective.loss(objective.starts(False)[0])


def _nearest(objective: Objective, method: Method, tolerance: float) -> Optima:
    """Meet the targets. Where they leave room, anchor the parameters to the start and impose them as constraints."""
    (figures,) = figures_in(objective)
    everyone = np.arange(len(figures.target))
    start = starting_points(objective, everyone, method)[:, 0]
    prior = Prior(start, np.zeros((len(start), 1)))
    objective = Objective(objective.space, objective.terms, prior)
    # The first round weighs relative misses alike, whether or not the targets have errors.
    relative = figures.scale / np.where(figures.target == 0, 1, np.nan_to_num(figures.target, nan=np.inf))
    first_weight = _FIRST_WEIGHT * np.max(relative**2, axis=1)

    def anchor(rows: np.ndarray) -> None:
        prior.root[rows], figures.weight[rows] = 1, first_weight[rows]

    figures.weight[:] = _WEIGHT_ALONE if figures.exact else 1
    anchor(np.flatnonzero(np.sum(~np.isnan(figures.target), axis=1) < start.shape[1]))
    optima = optimise(objective, everyone, method, resume=start)
    # As many targets as parameters can still leave room, if some say the same thing.
    loose = np.flatnonzero((prior.root[:, 0] == 0) & optima.unidentified)
    if len(loose):
        anchor(loose)
        optima = merged(optima, loose, optimise(objective, loose, method.quietly(), resume=start[loose]))
    return constrained(objective, optima, method, tolerance, np.flatnonzero(prior.root[:, 0]), every=True)


def _freed(model: Component, free: str | Sequence[str] | None) -> Component:
    if free is None:
        return model
    elements = {key: element[0] for key in as_names(free) if (element := model._element(key))}
    whole = {name for pattern in as_names(free) if pattern not in elements for name in model._select(pattern)}
    in_part = set(elements.values()) - whole
    groups = {slot.name: slot.leader or slot.name for slot in slots(model)}
    others = [name for name in model.parameters if groups[name] not in map(groups.get, whole | in_part)]
    others += [n for slot in slots(model) if slot.name in in_part for n in element_names(slot) if n not in elements]
    return model.fix(*others)


def _populations(model: Component, wanted: Target, by: list[str]) -> pd.DataFrame:
    """The keys of the batch: the table's own, or else a running number."""
    if by:
        if not isinstance(wanted.value, pd.DataFrame):
            raise InputError("`by` names columns of a table of targets. For arrays, leave it out.")
        return split([wanted.value], by)[0]
    shapes = wanted._shapes(single(as_batch(model, max(batch_shape(model), default=1))))
    size = max([len(wanted._rows("value", shapes, None)), *batch_shape(model)])
    return pd.DataFrame({"population": np.arange(size)}) if size > 1 else pd.DataFrame(index=range(1))
