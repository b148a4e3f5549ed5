"""Each population's status, and the remarks that explain those that are not `converged`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from .._core.errors import listing
from .._data.populations import describe
from .._engine.search import Optima
from .._inference.covariance import singular_below

CONVERGED, BOUNDARY, NOT_IDENTIFIED = "converged", "boundary", "not_identified"
NOT_CONVERGED, IMPOSSIBLE, NO_DATA, UNREACHABLE = "not_converged", "impossible", "no_data", "unreachable"


def judge(optima: Optima, observed: Bool[Any, " populations"], unreachable: Any = False) -> np.ndarray:
    optimum = optima.optimum
    tests = {
        NO_DATA: ~observed,
        IMPOSSIBLE: ~np.isfinite(optima.loss),
        UNREACHABLE: unreachable,
        NOT_CONVERGED: ~optima.converged,
        NOT_IDENTIFIED: optimum.uninformed.any(1) | (optimum.singular & ~optima.at_bound.any(1)),
        BOUNDARY: optima.at_bound.any(1),
    }
    return np.array([*tests, CONVERGED], dtype=object)[np.select(list(tests.values()), range(len(tests)), len(tests))]


def _confounded(information: np.ndarray) -> Bool[np.ndarray, "populations free"]:
    """The parameters that take part in a direction along which the likelihood is flat."""
    scale = np.sqrt(abs(np.diagonal(information, axis1=1, axis2=2)))
    empty, scale = scale == 0, np.where(scale == 0, 1, scale)
    scaled = information / scale[:, None] / scale[:, :, None] + empty[:, None] * np.eye(scale.shape[1])
    values, vectors = np.linalg.eigh(np.nan_to_num(scaled))
    flat = values < 10 * singular_below(information.dtype)
    return np.any((abs(vectors) > 0.01) & flat[:, None], axis=2)


def explanations(optima: Optima, status: np.ndarray, keys: pd.DataFrame, names: Sequence[str]) -> Iterator[str]:
    def culprits(marked: np.ndarray) -> str:
        return listing(np.array(names)[marked.any(0)])

    if (chosen := status == NO_DATA).any():
        yield f"No data: {describe(keys, chosen)} had nothing observed."
    if (chosen := status == IMPOSSIBLE).any():
        yield (
            f"Impossible: in {describe(keys, chosen)} the model gives the data no chance at its starting values, as "
            "when events lie at ages where the force is zero, or a solver fails. Restrict the ages, or choose "
            "another law or start."
        )
    if (chosen := status == UNREACHABLE).any():
        yield (
            f"Out of reach: in {describe(keys, chosen)} the search found no model that meets the targets. The result "
            "is the nearest found; `targets` shows each miss. Free more parameters, or check the targets."
        )
    if optima.optimum.covariance.ndim == 2:
        yield "A network, or a model with this many parameters, gets no standard errors."
    if (chosen := status == NOT_CONVERGED).any():
        yield (
            f"Not converged: {describe(keys, chosen)} reached no optimum, so no errors are given. Try another start, a "
            "simpler law, or a larger `max_steps`."
        )
    if (chosen := status == NOT_IDENTIFIED).any():
        marked = np.asarray(optima.optimum.uninformed)[chosen] | _confounded(
            np.asarray(optima.optimum.information)[chosen]
        )
        yield (
            f"Not identified: in {describe(keys, chosen)} the data do not determine {culprits(marked)}, so errors are "
            "NaN. Hold some of these fixed, or simplify the model. In `model`, one with no data keeps its start."
        )
    if (chosen := status == BOUNDARY).any():
        yield (
            f"At a boundary: in {describe(keys, chosen)} there is no finite maximum inside the bounds of "
            f"{culprits(optima.at_bound[chosen])}. Such a parameter has no error, and other errors take it as fixed."
        )


def overdispersion(optima: Optima, status: np.ndarray, keys: pd.DataFrame) -> Iterator[str]:
    """A remark if the counts vary more than Poisson counts could by chance, over a batch of this size."""
    goodness = optima.optimum.goodness
    with np.errstate(invalid="ignore", divide="ignore"):
        # Wilson and Hilferty's normal approximation to the chi-squared distribution of the deviance.
        variance = 2 / (9 * goodness.freedom)
        z = (np.cbrt(goodness.deviance / goodness.freedom) - 1 + variance) / np.sqrt(variance)
    beyond_chance = z > np.sqrt(2 * np.log(100 * len(status)))
    chosen = ((status == CONVERGED) | (status == BOUNDARY)) & beyond_chance & (goodness.dispersion > 1.5)
    if chosen.any():
        typical = np.median(goodness.dispersion[chosen])
        yield (
            f"In {describe(keys, chosen)} the {'median ' if chosen.sum() > 1 else ''}dispersion is {typical:,.4g}, "
            f"so Poisson errors are about {np.sqrt(typical):.3g} times too narrow. "
            "To allow for it, give `errors='quasi-poisson'`."
        )
