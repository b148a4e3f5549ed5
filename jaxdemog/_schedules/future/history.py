"""The past that a forecast is made from."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..grid import Grid

FEWEST_YEARS, FEWEST_PERIODS = 5, 3


class History(NamedTuple):
    """Some populations' years up to their jump-offs."""

    grid: Grid
    jump_off: Int[np.ndarray, " populations"]  # the year in which each one's last step begins
    step: int  # years

    @property
    def years(self) -> Int[np.ndarray, "populations years"]:
        return self.jump_off[:, None] + self.step * np.arange(1 - self.grid.open.shape[1], 1)

    def without(self, years: Bool[np.ndarray, "populations years"]) -> "History":
        counts = {name: getattr(self.grid, name) * ~years[..., None] for name in ("events", "exposure")}
        return self._replace(grid=self.grid.replace(**counts))


def window(grid: Grid, last: Int[np.ndarray, " populations"], years: int) -> Grid:
    """So many years of a batch, up to each population's own `last`. Those outside the grid's are not given."""
    steps = last[:, None] + np.arange(1 - years, 1)
    places = np.clip(steps, 0, grid.open.shape[1] - 1)
    chosen, inside = grid[np.arange(len(grid))[:, None], places], steps == places
    cells = {name: getattr(chosen, name) * inside[..., None] for name in ("events", "exposure", "given")}
    return chosen.replace(open=chosen.open & inside, **cells)
