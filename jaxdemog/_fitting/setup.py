"""From a model and tables to a batch of objectives."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from .._errors import InputError, listing
from .._inference.likelihood import Objective, Smoothing
from .._inference.space import Space, element_names, free_names
from ..forces._component import Component, slots
from .batches import as_batch, shared, single
from .counts import Counts
from .data import Data, Prepared, Request
from .groups import split
from .targets import Target

_RESULT_COLUMNS = (
    "status",
    "deviance",
    "dispersion",
    "loglik",
    "aic",
    "quantity",
    "element",
    "value",
    "se",
    "lower",
    "upper",
)


@dataclasses.dataclass(frozen=True)
class Job:
    keys: pd.DataFrame
    objective: Objective  # a batch
    observed: Bool[np.ndarray, " populations"]
    from_data: bool  # whether the model was a class, which has no values to start from
    sources: list[Data]
    labels: list[pd.DataFrame]  # of each target's figures
    remarks: list[str]


def checked_names(model: Component, by: Sequence[str]) -> list[str]:
    """The free parameters, of which there must be some, in a result whose columns do not clash."""
    taken = {*_RESULT_COLUMNS, *(name for slot in slots(model) if slot.domain.listed for name in element_names(slot))}
    if clash := sorted(taken.intersection(by)):
        raise InputError(f"The result has its own column called {listing(clash)}. Rename the column named in `by`.")
    if not (names := free_names(model)):
        raise InputError("Every parameter is fixed, so there is nothing to fit. Use a law, not a number, for a force.")
    return names


def set_up(
    model: Any, data: Any, by: list[str], cluster: str | None = None, strata: str | None = None, sandwich: bool = False
) -> Job:
    if isinstance(data, type | Component):
        raise InputError("The model comes first and the data second, as in `fit(Hadwiger, counts)`.")
    given = data if isinstance(data, list | tuple) else [data]
    sources = [each if isinstance(each, Data) else Counts(each) for each in given if not isinstance(each, Target)]
    if not sources:
        raise InputError("`data` holds no table. To match targets alone, use `calibrate`.")
    from_data = isinstance(model, type) and issubclass(model, Component) and hasattr(model, "_blank")
    model = sources[0]._blank(model) if from_data else model
    if not isinstance(model, Component):
        raise InputError(f"`model` must be a law's class, a force or a model, but is {model!r}.")

    remarks: list[str] = []
    keys, rows = split([source.table for source in sources], by)
    requests = [Request(model, own, by, cluster, strata, remarks.append, sandwich) for own in rows]
    prepared = [source._prepare(request) for source, request in zip(sources, requests, strict=True)]
    model = _hold_uninformed(model, prepared, remarks)
    checked_names(model, by)

    space = Space(as_batch(model, len(keys)), shared({k: v for each in prepared for k, v in each.spreads.items()}))
    targets = [each._figures(single(space.template), keys) for each in given if isinstance(each, Target)]
    smoothing = [Smoothing()] * bool(single(space.template)._roughness())
    terms = (*(each.likelihood for each in prepared), *smoothing, *(figures for figures, _ in targets))
    observed = np.any([each.observed for each in prepared], axis=0)
    return Job(keys, Objective(space, terms), observed, from_data, sources, [labels for _, labels in targets], remarks)


def _hold_uninformed(model: Any, prepared: Sequence[Prepared], remarks: list[str]) -> Any:
    """Fix the forces of a model that no table bears on, such as mortality when the counts are of births."""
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
