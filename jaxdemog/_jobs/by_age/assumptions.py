"""What the user is told of any life tables that a job rests on."""

import numpy as np

from ..._core.errors import remark
from ..._data.grids import Grids
from ..._data.populations import describe
from ..._schedules import closing
from ..._schedules.grid import Kind
from ..._schedules.outcome import Status
from .. import standards

MEANINGS = {
    Status.NO_DATA: "some ages have no exposure, and nothing to fill them from",
    Status.INTERPOLATED: "some ages have no exposure, and their rates are interpolated from those on either side",
    Status.NOT_IDENTIFIED: "life expectancy is NaN, for want of some ages or of enough deaths in old age",
    Status.BOUNDARY: "the oldest ages have so little exposure that their law is at its limit",
    Status.NOT_CONVERGED: "the law for the oldest ages could not be fitted",
    Status.IMPOSSIBLE: f"the standard gives some deaths no chance, or {standards.ABSURD}",
}
_SEX_MATTERS = 0.02  # the infant death rate from which the two sexes' rules move e0 by a thousandth


def remark_on_assumptions(grids: Grids, sex: str | None, pool: bool = False) -> None:
    """Those on which the life tables of these deaths will rest."""
    extrapolated = np.zeros(len(grids.keys), bool)
    for populations, grid, _ in (part for part in grids.parts if part.grid.kind == Kind.DEATHS):
        age = grid.edges[grid.last]
        unknown = ~grid.open | (np.any(grid.is_open & (grid.exposure == 0), -1) & (not grid.counted))
        early = unknown & (grid.last >= 0) & (age >= closing.LEAST_OLD) & (age < closing.FEW_LEFT)
        extrapolated[populations] = early.reshape(len(grid), -1).any(1) & (not pool)
        if grid.edges[0] == 0 and grid.edges[1] > 1:
            message = f"The first group runs to age {grid.edges[1]:g}, so its share of infant deaths is assumed."
            remark("infant-deaths", message)
        high = (grid.edges[0] == 0) & (grid.events[..., 0] > _SEX_MATTERS * grid.exposure[..., 0])
        if sex is None and np.any(high) and not grids.sexes.any():
            remark(
                "sex-unknown",
                "The sex is not known, so a0 is the mean of the rules for girls and boys. If it is one, give `sex`.",
            )
    if extrapolated.any():
        remark(
            "extrapolated",
            f"In {describe(grids.keys, extrapolated)} the last group is not open, or has no rate, so the rest of life "
            "follows a law that is fitted to the oldest ages.",
            grids.keys.loc[extrapolated],
        )
