"""Women who differ in fertility: Brass's (1958) negative binomial births, and geometric waits for a conception."""

from ._births import Brass, births, compare_cohorts, expected_births, from_moments, palm, shifted_gamma
from ._waits import BetaGeometric, Geometric, conceptions, waiting

__all__ = [
    "BetaGeometric",
    "Brass",
    "Geometric",
    "births",
    "compare_cohorts",
    "conceptions",
    "expected_births",
    "from_moments",
    "palm",
    "shifted_gamma",
    "waiting",
]
