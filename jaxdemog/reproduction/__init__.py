"""The measures of reproductivity in Pollard (1948) and its discussion, for one sex and for two."""

from ._discussion import Dominance, compromise_marriages, dominance_model, pooled
from ._marriage import clark_dyne, karmel
from ._marriage_wave import MarriageWave, marriage_coefficients, marriage_path, marriage_wave
from ._maternity import NetMaternity
from ._population import StablePopulation, crude_rate, replacement_index, stable_population
from ._rates import OneSex, TwoSex, gross_reproduction_rate, intrinsic_rate, joint_rate, one_sex, two_sex
from ._renewal import Waves
from ._sensitivity import Sensitivity, sensitivity
from ._sources import net_maternity
from ._status import Status

__all__ = [
    "Dominance",
    "MarriageWave",
    "NetMaternity",
    "OneSex",
    "Sensitivity",
    "StablePopulation",
    "Status",
    "TwoSex",
    "Waves",
    "clark_dyne",
    "compromise_marriages",
    "crude_rate",
    "dominance_model",
    "gross_reproduction_rate",
    "intrinsic_rate",
    "joint_rate",
    "karmel",
    "marriage_coefficients",
    "marriage_path",
    "marriage_wave",
    "net_maternity",
    "one_sex",
    "pooled",
    "replacement_index",
    "sensitivity",
    "stable_population",
    "two_sex",
]
