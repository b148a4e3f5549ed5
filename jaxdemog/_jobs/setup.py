"""From a model and tables to a batch of objectives."""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool

from .._core.components import Component, slots
from .._core.errors import InputError, listing
from .._data.base import Data, Prepared, Request
from .._data.counts import Counts
from .._data.populations import split
from .._data.targets import Target
from .._engine.batches import as_batch, shared, single
from .._inference.likelihood import Smoothing
from .._inference.objective import Objective
from .._inference.space import Space, element_names, free_names
from .._tables.formats.reading import Source
from ..models._model import Model

Given: TypeAlias = Source | Data | Target  # a bare table holds counts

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
    model: Component | type[Component],
    data: Given | Sequence[Given],
    by: Sequence[str],
    cluster: str | None = None,
    strata: str | None = None,
    sandwich: bool = False,
) -> Job:
    sources, targets = _sources_and_targets(data)
    from_data = isinstance(model, type) and issubclass(model, Component)
    start = sources[0]._blank(model) if isinstance(model, type) and from_data else model
    if not isinstance(start, Component):
        raise InputError(f"`model` must be a law's class, a force or a model, but is {model!r}.")

    # Each table becomes a likelihood for every population.
    remarks: list[str] = []
    keys, rows = split([source.table for source in sources], by)
    prepared = [
        source._prepare(Request(start, own, list(keys.columns), cluster, strata, remarks.append, sandwich))
        for source, own in zip(sources, rows, strict=True)
    ]
    start = _hold_uninformed(start, prepared, remarks)
    checked_names(start, list(keys.columns))

    # The likelihoods, any smoothing and any targets are the terms of one loss.
    spreads = {name: spread for table in prepared for name, spread in table.spreads.items()}
    space = Space(as_batch(start, len(keys)), shared(spreads))
    example = single(space.template)
    figures = [target._figures(example, keys) for target in targets]
    smoothing = [Smoothing()] if example._roughness() else []
    terms = (*(table.likelihood for table in prepared), *smoothing, *(term for term, _ in figures))
    return Job(
        keys=keys,
        objective=Objective(space, terms),
        observed=np.any([table.observed for table in prepared], axis=0),
        from_data=from_data,
        sources=sources,
        labels=[labels for _, labels in figures],
        remarks=remarks,
    )


def _sources_and_targets(data: Given | Sequence[Given]) -> tuple[list[Data], list[Target]]:
    if isinstance(data, type | Component):
        raise InputError("The model comes first and the data second, as in `fit(Hadwiger, counts)`.")
    given = data if isinstance(data, list | tuple) else [data]
    sources = [item if isinstance(item, Data) else Counts(item) for item in given if not isinstance(item, Target)]
    if not sources:
        raise InputError("`data` holds no table. To match targets alone, use `calibrate`.")
    return sources, [item for item in given if isinstance(item, Target)]


def _hold_uninformed(model: Component, prepared: Sequence[Prepared], remarks: list[str]) -> Component:
    """Fix the forces of a model that no table bears on, such as mortality when the counts are of births."""
    if not isinstance(model, Model) or any(table.forces is None for table in prepared):
        return model
    informed = {name for table in prepared for name in table.forces or ()}
    free = [slot for slot in slots(model) if slot.role == "free"]
    owner = {slot.name: next(name for name in model.forces if slot.name.startswith(f"{name}.")) for slot in free}
    reached = {slot.leader or slot.name for slot in free if owner[slot.name] in informed}
    idle = [slot.name for slot in free if (slot.leader or slot.name) not in reached]
    if idle:
        remarks.append(f"No data bear on {listing(dict.fromkeys(map(owner.get, idle)))}, which stay as given.")
    return model.fix(*idle)
