"""Forces of transition: the laws of fertility, mortality, nuptiality and migration, and the means to write your own."""

from .._core.components import parameter
from ._effects import Effects
from ._fertility import (
    Beta,
    CoaleTrussell,
    CoaleTrussellMarital,
    Gamma,
    Hadwiger,
    HadwigerMixture,
    PeristeraKostaki1,
    PeristeraKostaki2,
    Schmertmann,
)
from ._force import Constant, Force
from ._general import Function, Piecewise, Spline, Topals
from ._law import Law
from ._migration import RogersCastro
from ._mortality import Gompertz, HeligmanPollard, Kannisto, Makeham, Siler
from ._neural import Neural
from ._nuptiality import CoaleMcNeil, Hernes
from ._schedule import Schedule
from ._surfaces import AgePeriodCohort, CairnsBlakeDowd, LeeCarter, PiecewiseSurface, SplineSurface

__all__ = [
    "AgePeriodCohort",
    "Beta",
    "CairnsBlakeDowd",
    "CoaleMcNeil",
    "CoaleTrussell",
    "CoaleTrussellMarital",
    "Constant",
    "Effects",
    "Force",
    "Function",
    "Gamma",
    "Gompertz",
    "Hadwiger",
    "HadwigerMixture",
    "HeligmanPollard",
    "Hernes",
    "Kannisto",
    "Law",
    "LeeCarter",
    "Makeham",
    "Neural",
    "PeristeraKostaki1",
    "PeristeraKostaki2",
    "Piecewise",
    "PiecewiseSurface",
    "RogersCastro",
    "Schedule",
    "Schmertmann",
    "Siler",
    "Spline",
    "SplineSurface",
    "Topals",
    "parameter",
]
