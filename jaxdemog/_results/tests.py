"""The table that every statistical test returns."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from . import statuses


def chi_squared(
    keys: pd.DataFrame, statistic: ArrayLike, df: ArrayLike, status: np.ndarray | None = None
) -> pd.DataFrame:
    """Where there is nothing to compare, the status is `no_data`, unless it is given."""
    statistic, df = np.maximum(np.asarray(statistic), 0), np.asarray(df)
    p_value = np.where(df > 0, chdtrc(df, statistic), np.nan)
    of_test = statuses.first_that_holds({statuses.NO_DATA: ~(df > 0), statuses.UNDEFINED: np.isnan(p_value)})
    status = of_test if status is None else np.where(status == statuses.CONVERGED, of_test, status)
    return statuses.appended(keys.assign(statistic=statistic, df=df, p_value=p_value), status)
