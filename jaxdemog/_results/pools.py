"""The pool's mean and spread, on the user's scale."""

import numpy as np
import pandas as pd

from .._engine.batches import single
from .._engine.chunks import map_rows
from .._engine.pooling import Pool
from .._inference.space import Space, free_names
from .intervals import critical_value
from .summary import labels_for

_DRAWS = 2000  # in pairs about the mean, so that it is exact for a parameter that has no bounds


def describe_pool(space: Space, pool: Pool, dtype: np.dtype) -> pd.DataFrame:
    """A row for each parameter: its `mean` and `sd` among the populations, and the range of 95% of them."""
    covariance, size = np.linalg.inv(pool.precision), len(pool.mean)
    draws = np.random.default_rng(0).standard_normal((max(_DRAWS // 2, 2 * size), size))
    draws = np.linalg.solve(np.linalg.cholesky(draws.T @ draws / len(draws)), draws.T).T  # exactly uncorrelated
    shifts = draws @ np.linalg.cholesky(covariance).T
    # Along its own regression line, each element reaches its own quantile.
    reach = critical_value(0.95) * covariance / np.sqrt(np.diag(covariance))[:, None]
    points = (pool.mean + np.vstack([-reach, reach, shifts, -shifts])).astype(dtype)
    rows = np.arange(len(points))
    values = map_rows(Space.values, (space, 0 * rows), (points, rows), cost=size, solves=False)
    ends, sample = np.diagonal(values[: 2 * size].reshape(2, size, size), 0, 1, 2), values[2 * size :]
    names = free_names(space.template)
    columns = {"parameter": names, "mean": sample.mean(0), "sd": sample.std(0), "lower": ends.min(0)}
    return pd.DataFrame(columns | {"upper": ends.max(0)} | labels_for(single(space.template), names))
