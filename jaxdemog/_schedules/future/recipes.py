"""The constants of the default forecasts, for deaths and for births."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..closing import FEW_LEFT
from ..fertility import FERTILE
from ..grid import Edges, Kind

_AGE_AT_BIRTH = 26.0
_POINTS = 35  # within an age group, over which a line is averaged


class Spread(NamedTuple):
    """The standard deviations of something that varies smoothly with age."""

    common: float  # to all ages
    by_age: float
    reach: float = 20.0  # years of age over which the correlation of the second part falls by a factor of e
    timing: float = 0.0  # for each decade from the usual age at birth, with opposite signs on either side of it

    def covariance(self, knots: Sequence[float]) -> Float[np.ndarray, "knots knots"]:
        tilt = self.timing * (np.array(knots) - _AGE_AT_BIRTH) / 10
        smooth = np.exp(-abs(np.subtract.outer(knots, knots)) / self.reach)
        return self.common**2 + self.by_age**2 * smooth + np.outer(tilt, tilt)


class Recipe(NamedTuple):
    ages: tuple[float, float]  # between which every age must have some exposure
    knots: tuple[float, ...]
    bends: tuple[tuple[float, float], ...]  # ages, each with the usual change there in the slope of the log rate
    half_lives: tuple[float, ...]  # of the memories in which paces are taken, the longest first
    pattern_half_life: float
    level_half_life: float
    usual_pace: float
    paces: Spread  # about the usual one
    turns: Spread  # of a recent pace about the longest
    unlike_paces: Spread  # of one population's longest pace about that of its relatives
    unlike_turns: Spread
    of_pool: float  # the least share of the pool's pace in a population's
    levels: Spread  # of the last years about the trend
    rough_pace: float  # by which one age's pace may differ from a smooth line
    rough_events: float  # at which an age's own rate counts as much as the smooth one
    pattern_events: float
    odd_run: int  # the most years in a row that can be odd
    least_odd: float  # by which the logarithm of an odd year's level misses the trend
    usual_change: float  # in that logarithm, for the root of each year
    memory: float  # the years in which a pace's error falls by a factor of e
    lasting: float  # and those in which a level's does
    calming: float  # and the logarithm of the size of a population's shocks, over the usual size
    wandering: Spread  # of the true pace about the central one
    shocks: Spread  # that last, for the root of each year
    passing: Spread  # that are gone a year later
    rough: float  # by which one age's log rate differs from the broken line, now and for the root of each year


DEATHS = Recipe(
    ages=(0.0, FEW_LEFT),
    knots=(0.5, 3.0, *map(float, range(10, 101, 10))),
    bends=(
        (0.5, 1.0),
        (1.5, 3.0),
        (3.0, 0.5),
        *((age, 0.15) for age in (6, 10, 13, 16, 19, 22)),
        (26, 0.05),
        *((age, 0.015) for age in range(30, 101, 5)),
    ),
    half_lives=(30.0, 8.0, 3.0),
    pattern_half_life=8.0,
    level_half_life=0.5,
    usual_pace=-0.015,
    paces=Spread(0.02, 0.012, 40.0),
    turns=Spread(0.008, 0.008),
    unlike_paces=Spread(0.004, 0.005),
    unlike_turns=Spread(0.005, 0.005),
    of_pool=0.3,
    levels=Spread(0.03, 0.04),
    rough_pace=0.005,
    rough_events=1000.0,
    pattern_events=10.0,
    odd_run=5,
    least_odd=0.06,
    usual_change=0.022,
    memory=30.0,
    lasting=np.inf,
    calming=np.inf,
    wandering=Spread(0.0045, 0.007),
    shocks=Spread(0.011, 0.016),
    passing=Spread(0.005, 0.005),
    rough=0.015,
)
BIRTHS = Recipe(
    ages=FERTILE,
    knots=tuple(np.arange(15.0, 46, 3).tolist()),
    bends=tuple((age, 0.3 if age < 20 or age > 40 else 0.12) for age in range(10, 61, 2)),
    half_lives=(2.5, 0.6),
    pattern_half_life=3.0,
    level_half_life=0.25,
    usual_pace=0.0,
    paces=Spread(0.015, 0.025, 15.0),
    turns=Spread(0.015, 0.015, 15.0),
    unlike_paces=Spread(0.01, 0.01, 15.0),
    unlike_turns=Spread(0.01, 0.01, 15.0),
    of_pool=0.2,
    levels=Spread(0.04, 0.04, 15.0),
    rough_pace=0.005,
    rough_events=1000.0,
    pattern_events=10.0,
    odd_run=2,
    least_odd=0.15,
    usual_change=0.045,
    memory=5.0,
    lasting=60.0,
    calming=15.0,
    wandering=Spread(0.008, 0.023, 10.0, 0.029),
    shocks=Spread(0.022, 0.015, 10.0, 0.012),
    passing=Spread(0.002, 0.002),
    rough=0.01,
)
RECIPES = {Kind.DEATHS: DEATHS, Kind.BIRTHS: BIRTHS}


def basis_on(knots: Sequence[float] | np.ndarray, edges: Edges) -> Float[np.ndarray, "groups knots"]:
    """It takes a broken line's values at the knots to its mean in each group. Beyond the knots the line is level."""
    shares = (np.arange(_POINTS) + 0.5) / _POINTS
    ages = edges[:-1, None] + np.diff(edges)[:, None] * np.where(np.diff(edges)[:, None] > 1, shares, 0.5)
    return np.stack([np.interp(ages, knots, hat).mean(1) for hat in np.eye(len(knots))], axis=1)
