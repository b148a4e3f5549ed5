"""The joint test that some quantities of a fit are all zero."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree
from scipy.special import fdtrc

from ..._core.components import slots
from ..._core.errors import InputError, listing, remark
from ..._core.precision import precision
from ..._core.progress import job
from ..._data.populations import describe
from ..._engine.batches import single
from ..._results import statuses
from ..._results.delta import derive
from ..._results.fit import Fit
from ..._results.tests import chi_squared

_DEPENDENT = 1e-9  # an eigenvalue of the correlations under this is that of a quantity which follows from the others


@job("Testing")
def wald_test(fit: Fit, what: str | Sequence[str] | Callable[[Any], PyTree]) -> pd.DataFrame:
    """Test that some quantities are all 0, by the fit's own errors: `statistic`, `df`, `p_value`, `status`.

    `what` names coefficients, with wildcards as in `"*.education_*"`, or is a function of the model as in `estimate`.
    Where the errors rest on few clusters, the p-value is that of Korn and Graubard's (1990) adjusted F.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"`fit` must be a result of `fit`, but is a {type(fit).__name__}.")
    if fit._covariance.ndim == 2 or fit.errors == "no":
        raise InputError("This fit has no covariance, so it has no Wald test. Fit a law to counts or to records.")
    quantities, derived, of_fit = derive(what if callable(what) else _coefficients(fit, what), [fit._estimates])
    with precision(fit._u.dtype):
        _, slopes = quantities.with_slopes(np.arange(len(fit._keys)))
    known = np.isfinite(derived.value + derived.se).all(1)
    covariance = np.nan_to_num(slopes) @ np.nan_to_num(fit._covariance) @ np.nan_to_num(slopes).swapaxes(1, 2)
    statistic, df = _quadratic_forms(np.nan_to_num(derived.value), covariance)

    freedom = fit._statistics["freedom"]
    left = freedom - (df - 1) * (fit.errors == "sandwich")
    known &= (left > 0) & (df > 0) & ~np.isnan(statistic)
    status = np.where((of_fit == statuses.BOUNDARY) & ~derived.at_bound.any(1), statuses.CONVERGED, of_fit)
    status = np.where(~known & (status == statuses.CONVERGED), statuses.UNDEFINED, status)
    if not known.all():
        remark(
            "no-test",
            f"In {describe(fit._keys, ~known)} there is no test: a quantity is fixed or has no standard error, or the "
            "quantities contradict one another or outnumber the clusters. See `estimate`, and test fewer.",
            fit._keys.loc[~known],
        )
    table = chi_squared(fit._keys, np.where(known, statistic, np.nan), df, status)
    with np.errstate(invalid="ignore", divide="ignore"):
        by_f = fdtrc(df, left, table["statistic"] * left / (freedom * df))
    return table.assign(p_value=np.where(np.isfinite(freedom), by_f, table["p_value"]))


def _quadratic_forms(
    values: Float[np.ndarray, "populations quantities"], covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Also the rank of each covariance. A quantity that cannot vary and yet is not 0 makes the statistic infinite."""
    se = np.sqrt(np.maximum(np.diagonal(covariance, 0, 1, 2), 0))
    scale = np.where(se > 0, se, 1)
    sizes, directions = np.linalg.eigh(covariance / scale[:, None] / scale[..., None])
    along, free = np.einsum("pq,pqd->pd", values / scale, directions), sizes > _DEPENDENT
    statistic = np.sum(np.where(free, along**2 / np.where(free, sizes, 1), 0), axis=1)
    at_odds = np.any(~free & (abs(along) > 1e-3 * (1 + np.sqrt(statistic)[:, None])), axis=1)
    statistic = np.where(at_odds, np.nan, statistic)
    return np.where(np.any((se == 0) & (values != 0), axis=1), np.inf, statistic), free.sum(1)


def _coefficients(fit: Fit, patterns: str | Sequence[str]) -> Callable[[Any], PyTree]:
    model = single(fit._space.template)
    patterns = [patterns] if isinstance(patterns, str) else list(patterns)
    chosen = {name for pattern in patterns for name in model._select(pattern)}
    free = [slot for slot in slots(model) if slot.name in chosen and slot.role == "free"]
    if bounded := [slot.name for slot in free if slot.domain.above is not None or slot.domain.below is not None]:
        raise InputError(
            f"0 is not inside the range of {listing(bounded)}. Give a function that is 0 under the hypothesis, or use "
            "`likelihood_ratio_test`."
        )
    if not free:
        raise InputError(f"`what` names no free parameter. Choose from {listing(fit.names, 30)}.")
    return lambda model: {slot.name: model.parameters[slot.name] for slot in free}
