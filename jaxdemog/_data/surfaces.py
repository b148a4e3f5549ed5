"""A counts table under a surface: whether each cell may be read at its middle, and what the data determine."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from .._core.components import Component, slots
from ..forces._surface import Surface
from .cells import band_of
from .populations import Rows

Bands = Mapping[str, tuple[np.ndarray, np.ndarray]]


def reads_middles(surface: Surface, bands: Bands) -> bool:
    """Unless a step of the surface lies within a cell. For a smooth one it is the usual convention."""
    edges = zip(surface.clocks, (surface.ages, surface.years), strict=True)
    return not surface._stepwise or not any(band_of(steps, *bands[clock])[1].any() for clock, steps in edges)


def is_wholly_free(surface: Component) -> bool:
    parameters = [slot for slot in slots(surface) if slot.role != "setting"]
    return all(
        slot.role == "free" and not slot.held and not slot.leader and slot.domain.above is None for slot in parameters
    )


def cells_with_events(
    surface: Surface, bands: Bands, rows: Rows, events: np.ndarray
) -> dict[str, Float[np.ndarray, "populations elements"]]:
    """How many read each element of each parameter."""
    middles = ((bands[clock][0] + bands[clock][1]) / 2 for clock in surface.clocks)
    found = {}
    for name, place in surface._reads(*middles):
        size = np.shape(getattr(surface, name))[-1]
        found[name] = np.bincount(rows.population * size + place, events > 0, rows.populations * size).reshape(-1, size)
    return found
