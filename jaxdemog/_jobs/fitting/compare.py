"""Several fits to the same data, side by side."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._core.errors import InputError, remark
from ..._data.populations import describe
from ..._results import statuses
from ..._results.fit import Fit
from ..._results.frames import Piece, to_frame


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """A row for each population and each of `fits`, which is a list or a dictionary by name.

    The columns are `law`, `parameters`, `loglik`, `deviance`, `aic`, `delta_aic`, `best` and `status`. `delta_aic` is
    the distance from the population's lowest AIC. A fit that reached no maximum takes no part.

    For a survey, with sandwich errors and clusters or weights, it is Lumley and Scott's (2015) design-based AIC, in
    units of the design effect of the fit with the most parameters. So it does not depend on the unit of the weights.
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
    criteria = _criteria(given)
    aic = np.where([np.isin(fit._status, usable) for fit in given], criteria, np.nan)
    if (failed := np.isnan(aic).any(0)).any():
        remark(
            "no-maximum",
            f"In {describe(keys, failed)} some law has no maximum or AIC, so takes no part. See the column `status`.",
            keys.loc[failed],
        )
    pieces = []
    for name, fit, criterion, distance in zip(names, given, criteria, aic - np.fmin.reduce(aic, axis=0), strict=True):
        columns = {"law": name} | {column: fit._statistics[column] for column in ("parameters", "loglik", "deviance")}
        columns |= {"aic": criterion, "delta_aic": distance, "best": distance == 0}
        pieces.append(Piece(np.arange(len(keys)), columns | {"status": statuses.codes_of(fit._status)}))
    return to_frame(keys, pieces)


def _criteria(fits: Sequence[Fit]) -> Float[np.ndarray, "fits populations"]:
    def of_each(name: str) -> Float[np.ndarray, "fits populations"]:
        return np.array([fit._statistics[name] for fit in fits])

    if not any(len(fit._clusters) or np.any(fit._statistics.get("weighted")) for fit in fits):
        return of_each("aic")
    if not all(fit.errors == "sandwich" and "optimism" in fit._statistics for fit in fits):
        remark(
            "survey-weights",
            "These data are a survey's, so the plain AIC depends on the unit of their weights, and ignores their "
            "clusters. For one that does not, fit every law again with `cluster`, or with `errors='sandwich'`.",
        )
        return of_each("aic")

    # Unlike the log-likelihood of counts, their deviance is in proportion to the weights.
    misfit = np.where(np.isnan(of_each("deviance")).any(0), -2 * of_each("loglik"), of_each("deviance"))
    optimism, parameters = of_each("optimism"), of_each("parameters")
    largest = np.argmax(np.where(optimism > 0, parameters, -1), axis=0)[None]
    with np.errstate(invalid="ignore", divide="ignore"):
        design_effect = np.take_along_axis(optimism / parameters, largest, axis=0)
    return (misfit + 2 * optimism) / np.where(design_effect > 0, design_effect, 1)
