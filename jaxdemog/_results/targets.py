"""How near a fit came to each of its targets."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from .._inference.likelihoods.targets import Figures
from .statuses import WORDS


def report(
    keys: pd.DataFrame,
    labels: list[pd.DataFrame],
    terms: list[Figures],
    values: list[np.ndarray],
    status: Int[np.ndarray, " populations"],
) -> pd.DataFrame:
    """A row for each population and target."""
    label, target, value = pd.concat(labels), np.hstack([term.target for term in terms]), np.hstack(values)
    frame = keys.iloc[np.repeat(np.arange(len(keys)), len(label))].reset_index(drop=True)
    frame = frame.assign(**{name: np.tile(label[name], len(keys)) for name in label.columns})
    frame = frame.assign(
        target=target.ravel(),
        value=value.ravel(),
        miss=(value - target).ravel(),
        status=WORDS[status].repeat(len(label)),
    )
    return frame.dropna(subset="target").reset_index(drop=True)
