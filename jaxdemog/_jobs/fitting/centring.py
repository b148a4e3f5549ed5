"""Covariates that lie far from zero, such as the calendar year, are fitted about their means.

The fit is the same, but the level of the force no longer has to undo the covariate's effect at zero.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._core.components import Component, element_names, slots
from ..._data.populations import Rows
from ..._inference.space import Space, free_names
from ...forces._effects import Effects
from ...forces._force import Product, level_names

Centres = dict[str, Float[np.ndarray, " populations"]]

_FAR = 3.0  # standard deviations from zero


def _readers(
    part: Component, covariate: str, prefix: str = "", levels: Sequence[str] = ()
) -> Iterator[tuple[str, Sequence[str]]]:
    """The name of each coefficient of a covariate, with those of the levels that it multiplies."""
    if isinstance(part, Effects) and covariate in part.clocks:
        yield prefix + covariate, levels
    elif covariate in part._covariates() and not any(
        covariate in subpart._covariates() for subpart in part._parts().values()
    ):
        yield "", ()  # some other kind of force reads it
    for label, subpart in part._parts().items():
        inner = level_names(part, prefix) if isinstance(part, Product) else ()
        yield from _readers(subpart, covariate, f"{prefix}{label}." if label else prefix, inner)


def _offsets(model: Component, covariate: str) -> list[tuple[str, str]]:
    """Pairs of a level and the coefficient that it must make up for. None, unless every level is free to."""
    found = {slot.name: slot for slot in slots(model)}
    tied = {name for slot in found.values() if slot.leader for name in (slot.name, slot.leader)}
    pairs = []
    for coefficient, levels in _readers(model, covariate):
        if (
            not levels
            or any(found[name].role != "free" or found[name].held for name in (coefficient, *levels))
            or tied.intersection(levels)
        ):
            return []
        pairs += [(level, found[coefficient].leader or coefficient) for level in levels]
    return pairs


def centres(model: Component, tables: Sequence[pd.DataFrame], rows: Sequence[Rows], pooled: bool) -> Centres:
    """Each population has its own, so that its fit owes nothing to the others, unless they are to be pooled."""
    found = {}
    for name, levels in model._covariates().items():
        if levels is not None or not all(name in table.columns for table in tables) or not _offsets(model, name):
            continue
        values = pd.concat([pd.Series(pd.to_numeric(table[name], errors="coerce"), dtype=float) for table in tables])
        groups = values.groupby(np.concatenate([table_rows.population for table_rows in rows]) * (not pooled))
        mean, spread = np.asarray(groups.mean()), np.asarray(groups.std())
        if (far := np.isfinite(mean) & (abs(mean) > _FAR * spread) & (spread > 0)).any():
            found[name] = np.broadcast_to(np.where(far, mean, 0), rows[0].populations)
    return found


def centring(space: Space, model: Component, chosen: Centres) -> Float[np.ndarray, "populations free free"] | None:
    """The matrices for `Space.centring`, given one population's space, and its model before any force was held."""
    if not chosen:
        return None
    names = free_names(space.template)
    found = {slot.name: slot for slot in slots(model)}
    matrix = np.zeros((len(next(iter(chosen.values()))), len(names), len(names)))
    for covariate, centre in chosen.items():
        for level, coefficient in _offsets(model, covariate):
            if not set(element_names(found[level])) <= set(names):  # no data bear on its force
                continue
            elements = [names.index(name) for name in element_names(found[level])]
            scale = space.unit(found[coefficient]) / space.unit(found[level])
            matrix[:, elements, names.index(coefficient)] += centre[:, None] * scale
    return matrix
