"""The table that every statistical test returns."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc


def chi_squared(keys: pd.DataFrame, statistic: ArrayLike, df: ArrayLike) -> pd.DataFrame:
    statistic, df = np.maximum(statistic, 0), np.asarray(df)
    return keys.assign(statistic=statistic, df=df, p_value=np.where(df > 0, chdtrc(df, statistic), np.nan))
