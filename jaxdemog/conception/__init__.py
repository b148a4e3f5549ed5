"""Nour and Wegman's (1973) model of conceptions, fetal losses and births, as delay equations."""

from ._cohorts import age_at_birth, cohort, parity_transitions
from ._model import Conception
from ._waits import alive, at_risk, fetal_losses, susceptible, truncation_factor, unconditional_fecundability, waiting

__all__ = [
    "Conception",
    "age_at_birth",
    "alive",
    "at_risk",
    "cohort",
    "fetal_losses",
    "parity_transitions",
    "susceptible",
    "truncation_factor",
    "unconditional_fecundability",
    "waiting",
]
