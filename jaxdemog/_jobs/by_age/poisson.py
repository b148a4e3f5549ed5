"""Exact limits for Poisson counts."""

import numpy as np
from numpy.typing import ArrayLike

from ..._schedules.outcome import Status, worst


def exact_limits(events: ArrayLike, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Garwood's (1936), for the mean of a count."""
    from scipy.special import gammaincinv  # slow to import

    events = np.asarray(events, float)
    lower = np.where(events > 0, gammaincinv(np.maximum(events, 1e-300), (1 - level) / 2), 0)
    return lower, gammaincinv(events + 1, (1 + level) / 2)


def poisson_rates(events: ArrayLike, exposure: ArrayLike, level: float) -> dict[str, np.ndarray]:
    """The columns of `rates`, for cells in arrays of any shape."""
    events, exposure = np.asarray(events), np.where(np.asarray(exposure) > 0, exposure, np.nan)
    lower, upper = exact_limits(events, level)
    counts = {"rate": events, "se": np.sqrt(np.where(events > 0, events, np.nan)), "lower": lower, "upper": upper}
    status = worst({Status.NO_DATA: np.isnan(exposure), Status.BOUNDARY: events == 0})
    return {name: values / exposure for name, values in counts.items()} | {"status": np.asarray(status)}
