"""From a model and tables to a batch of objectives."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..._core.components import Component, core_shape, element_names, slots, with_values
from ..._core.errors import InputError, listing, remark
from ..._data.base import Data, Prepared, Request
from ..._data.counts import Counts
from ..._data.populations import Rows, split
from ..._data.targets import Target
from ..._engine.batches import as_batch, shared, single
from ..._engine.smoothing import smoothing_slots
from ..._inference.likelihood import Smoothing
from ..._inference.likelihoods.surfaces import Identification
from ..._inference.objective import Objective
from ..._inference.smoothing import LEAST_WEIGHT
from ..._inference.space import Space, free_names
from ..._tables.formats.reading import Source
from ...forces._general import Spline, Table, Topals
from ...forces._surface import Surface
from ...models._frailty import Frailty
from ...models._model import Model
from ..standards import topals_on_total
from .centring import centres, centring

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
    reading: dict[str, Any]  # how to read counts as this job did
    checksum: Float[np.ndarray, " populations"]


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
    centred: Literal["apart", "together"] | None = None,
    smoothing: float | None = None,
) -> Job:
    sources, targets = _sources_and_targets(data)
    from_data = isinstance(model, type) and issubclass(model, Component)
    if model is Topals and isinstance(sources[0], Counts):
        start = topals_on_total(sources[0], len(split([sources[0].table], by)[0]), pooled=centred == "together")
        remark(
            "total-as-standard",
            "The standard of TOPALS is the total of all the populations. For another, fit an instance.",
        )
    else:
        start = sources[0]._blank(model) if isinstance(model, type) and from_data else model
    if not isinstance(start, Component):
        raise InputError(f"`model` must be a law's class, a force or a model, but is {model!r}.")
    if smoothing is None and model is Spline and _is_interpolation(start, sources[0]):
        smoothing = LEAST_WEIGHT
    if smoothing is not None:
        weights = {slot.name: np.full(core_shape(slot), float(smoothing)) for slot in smoothing_slots(start)}
        start = with_values(start, weights)

    # Each table becomes a likelihood for every population.
    tables = [source.table for source in sources]
    keys, rows = split(tables, by)
    for source, source_rows in zip(sources, rows, strict=True):
        start = source._anchored(start, source_rows)
    middles = {} if centred is None else centres(start, tables, rows, pooled=centred == "together")
    first_age = next((source._first_age for source in sources if source._first_age is not None), None)
    request = Request(start, rows[0], list(keys.columns), cluster, strata, sandwich, middles, first_age)
    prepared = [
        source._prepare(dataclasses.replace(request, rows=source_rows))
        for source, source_rows in zip(sources, rows, strict=True)
    ]
    if any(
        a.forces == b.forces and np.array_equal(a.checksum, b.checksum) for a, b in itertools.combinations(prepared, 2)
    ):
        remark("same-data", "Two of the tables seem to be the same, but they count as different people.")
    whole, start = start, _hold_uninformed(start, prepared)
    if from_data and isinstance(sources[0], Counts):
        _remark_on_borrowed_edges(start, sources[0], rows[0])
    checked_names(start, list(keys.columns))

    # The likelihoods, any smoothing and any targets are the terms of one loss.
    spreads = {name: spread for table in prepared for name, spread in table.spreads.items()}
    space = Space(as_batch(start, len(keys)), shared(spreads))
    space = dataclasses.replace(space, centring=centring(Space(start, spreads), whole, middles))
    example = single(space.template)
    figures = [target._figures(example, keys) for target in targets]
    penalties = [Smoothing()] if example._roughness() else []
    identifying = [Identification(prepared[0].determined)] if _needs_constraints(example) else []
    terms = (*(table.likelihood for table in prepared), *penalties, *identifying, *(term for term, _ in figures))
    return Job(
        keys=keys,
        objective=Objective(space, terms),
        observed=np.any([table.observed for table in prepared], axis=0),
        from_data=from_data,
        sources=sources,
        labels=[labels for _, labels in figures],
        reading=_reading(sources, first_age),
        checksum=np.sum([np.broadcast_to(table.checksum, len(keys)) for table in prepared], axis=0),
    )


def _sources_and_targets(data: Given | Sequence[Given]) -> tuple[list[Data], list[Target]]:
    if isinstance(data, type | Component):
        raise InputError("The model comes first and the data second, as in `fit(Hadwiger, counts)`.")
    given = data if isinstance(data, list | tuple) else [data]
    sources = [item if isinstance(item, Data) else Counts(item) for item in given if not isinstance(item, Target)]
    if not sources:
        raise InputError("`data` holds no table. To match targets alone, use `calibrate`.")
    alone = [isinstance(source, Counts) and source._rates_alone for source in sources]
    if any(alone) and not all(alone):
        raise InputError(
            "A table of rates alone cannot be weighed against other data. Give it a column `exposure`, or make its "
            "figures a `Target` with an `se`."
        )
    return sources, [item for item in given if isinstance(item, Target)]


def _needs_constraints(model: Component) -> bool:
    """Not if the user has fixed or shared part of a surface, for a constraint could then restrict the fit."""
    owners = _constrained(model)
    of_surfaces = [slot for slot in slots(model) if slot.name.rpartition(".")[0] in owners]
    return bool(of_surfaces) and all(slot.role == "free" and not slot.held and not slot.leader for slot in of_surfaces)


def _constrained(part: Component, name: str = "") -> set[str]:
    if isinstance(part, Surface):
        return {name} if part._constraints() else set()
    return {
        found
        for label, subpart in part._parts().items()
        for found in _constrained(subpart, f"{name}.{label}".strip("."))
    }


def _is_interpolation(spline: Component, data: Data) -> bool:
    """Rates alone show no noise to smooth away, so a spline that can match every group should."""
    return isinstance(data, Counts) and data._rates_alone and len(free_names(spline)) > len(data._edges("age"))


def _reading(sources: Sequence[Data], first_age: float | None) -> dict[str, Any]:
    options = next((source._options for source in sources if isinstance(source, Counts)), {})
    return options | {"first_age": first_age}


def _remark_on_borrowed_edges(law: Component, counts: Counts, rows: Rows) -> None:
    """A class of table takes its edges from all the rows, which is the one way for a population to bear on another."""
    if rows.populations == 1 or not isinstance(law, Table | Surface) or "age_width" not in counts.table.columns:
        return
    lo, hi = (rows.pad(ends, np.nan) for ends in counts._band("age"))
    if np.ptp(np.nanmin(lo, axis=1)) == np.ptp(np.nanmax(hi, axis=1)) == 0:
        return
    remark(
        "shared-edges",
        "The populations cover different ages, and all get the edges of the whole table. For others, fit an instance.",
    )


def _hold_uninformed(model: Component, prepared: Sequence[Prepared]) -> Component:
    """Fix the forces of a model that no table bears on, such as mortality when the counts are of births."""
    if not isinstance(model, Model | Frailty) or any(table.forces is None for table in prepared):
        return model
    informed = {name for table in prepared for name in table.forces or ()}
    owner = {slot.name: name for slot in slots(model) for name in model.forces if slot.name.startswith(f"{name}.")}
    free = [slot for slot in slots(model) if slot.role == "free" and slot.name in owner]
    reached = {slot.leader or slot.name for slot in free if owner[slot.name] in informed}
    idle = [slot.name for slot in free if (slot.leader or slot.name) not in reached]
    if idle:
        remark("forces-held", f"No data bear on {listing(dict.fromkeys(map(owner.get, idle)))}, which stay as given.")
    return model.fix(*idle)
