"""The errors, coverage and width of forecasts."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._results.frames import Piece
from ..._schedules.outcome import Codes


@dataclasses.dataclass
class Scores:
    """Sums over forecasts, for outcomes that are laid out alike in each."""

    level: float
    sums: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    status: Codes = dataclasses.field(default_factory=lambda: np.zeros((), np.int8))

    def add(self, seen: np.ndarray, quantiles: Float[np.ndarray, "shares ..."], status: Codes) -> None:
        value, lower, upper, lower_50, upper_50 = quantiles
        met, miss = ~np.isnan(seen + value), np.maximum(lower - seen, 0) + np.maximum(seen - upper, 0)
        terms = {
            "forecasts": 1,
            "error": value - seen,
            "absolute_error": abs(value - seen),
            "coverage": miss == 0,
            "coverage_50": (lower_50 <= seen) & (seen <= upper_50),
            "width": upper - lower,
            "interval_score": upper - lower + 2 / (1 - self.level) * miss,
        }
        self.sums = {name: self.sums.get(name, 0) + np.where(met, term, 0) for name, term in terms.items()}
        self.status = np.maximum(self.status, status * met)

    def piece(self, populations: np.ndarray, labels: dict[str, Any]) -> Piece:
        count = self.sums["forecasts"]
        means = [(name, total / np.maximum(count, 1)) for name, total in self.sums.items()][1:]
        return Piece(
            populations,
            labels | dict([("forecasts", count), *means[:3], ("status", self.status), *means[3:]]),
            count > 0,
        )
