"""What a method of forecasting has to be, and the past that it is given."""

from typing import ClassVar, Protocol

import numpy as np
from jaxtyping import Int

from ..grid import Grid
from ..outcome import Outcome

FEWEST_YEARS = 5


class Forecaster(Protocol):
    """A pytree that all the populations of a batch share."""

    cost: ClassVar[int]  # roughly the numbers that a population takes
    solves: ClassVar[bool]  # whether it runs a search, as for a `Likelihood`

    def __call__(self, past: Grid) -> Outcome:
        """From one population's years up to the jump-off, the `quantiles` of a summary in each year to come."""
        ...


def forecast_by(forecaster: Forecaster, past: Grid) -> Outcome:
    return forecaster(past)


def window(grid: Grid, last: Int[np.ndarray, " populations"], years: int) -> Grid:
    """So many years of a batch, up to each population's own `last`. Those before the grid's first are not given."""
    steps = last[:, None] + np.arange(1 - years, 1)
    chosen, inside = grid[np.arange(len(grid))[:, None], np.maximum(steps, 0)], steps >= 0
    cells = {name: getattr(chosen, name) * inside[..., None] for name in ("events", "exposure", "given")}
    return chosen.replace(open=chosen.open & inside, **cells)
