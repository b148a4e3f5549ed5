"""Several fits to the same data, side by side."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from .._core.errors import InputError, remark
from .._data.populations import describe
from .._data.schedules import long_table
from .._results import statuses
from .._results.fit import Fit


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """A row for each population and each of `fits`, which is a list or a dictionary by name.

    The columns are `law`, `parameters`, `loglik`, `deviance`, `aic`, `delta_aic`, `best` and `status`. `delta_aic` is
    the distance from the population's lowest AIC. A fit that reached no maximum takes no part.
    """
    given = list(fits.values() if isinstance(fits, Mapping) else fits) if isinstance(fits, Mapping | Sequence) else []
    if len(given) < 2 or not all(isinstance(fit, Fit) for fit in given):
        raise InputError("`compare` takes a list or a dictionary of two or more results of `fit`.")
    names = list(fits) if isinstance(fits, Mapping) else [type(fit._space.template).__name__ for fit in given]
    names = [f"{name} {names[: i + 1].count(name)}" if names.count(name) > 1 else name for i, name in enumerate(names)]
    keys = given[0]._keys
    for name, fit in zip(names, given, strict=True):
        if not fit._keys.astype(object).equals(keys.astype(object)):
            raise InputError(f"{name} and {names[0]} are of different populations. Fit each with the same `by`.")
        if fit.errors == "no":
            raise InputError(f"{name} has no likelihood, for it is not a fit to counts or records. Give it those.")
        sums = fit._statistics["checksum"], given[0]._statistics["checksum"]
        if (differ := abs(sums[0] - sums[1]) > 1e-9 * abs(sums[1])).any():
            raise InputError(
                f"{name} and {names[0]} are fits to different data in {describe(keys, differ)}. Use one table."
            )

    usable = [statuses.CONVERGED, statuses.BOUNDARY, statuses.NOT_IDENTIFIED]
    aic = np.array([np.where(np.isin(fit._status, usable), fit._statistics["aic"], np.nan) for fit in given])
    if (failed := np.isnan(aic).any(0)).any():
        remark(f"In {describe(keys, failed)} some law reached no maximum, and takes no part. See the column `status`.")
    pieces = []
    for name, fit, distance in zip(names, given, aic - np.fmin.reduce(aic, axis=0), strict=True):
        columns = {"law": np.full(len(keys), name, object)}
        columns |= {column: fit._statistics[column] for column in ("parameters", "loglik", "deviance", "aic")}
        pieces.append(
            (np.arange(len(keys)), columns | {"delta_aic": distance, "best": distance == 0, "status": fit._status})
        )
    return long_table(keys, pieces)
