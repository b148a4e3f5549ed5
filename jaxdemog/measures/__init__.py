"""Demographic quantities, each a differentiable function of a model."""

from ._durations import duration_probabilities
from ._fertility import (
    childlessness,
    expected_births,
    further_births,
    mean_age_at_birth,
    mean_wait,
    mean_wait_for_birth,
    parity_attainment,
    parity_distribution,
    parity_progression,
    wait_distribution,
)
from ._forces import transition_forces
from ._life_table import LifeTable, life_expectancy, life_table, survival
from ._period import tempo_adjusted_fertility
from ._states import average_force, expected_events, state_probabilities, time_spent, transition_probabilities

__all__ = [
    "LifeTable",
    "average_force",
    "childlessness",
    "duration_probabilities",
    "expected_births",
    "expected_events",
    "further_births",
    "life_expectancy",
    "life_table",
    "mean_age_at_birth",
    "mean_wait",
    "mean_wait_for_birth",
    "parity_attainment",
    "parity_distribution",
    "parity_progression",
    "state_probabilities",
    "survival",
    "tempo_adjusted_fertility",
    "time_spent",
    "transition_forces",
    "transition_probabilities",
    "wait_distribution",
]
