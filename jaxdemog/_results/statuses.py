"""Each population's status, and the remarks that explain those that are not `converged`."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool
from numpy.typing import ArrayLike

from .._core.arrays import any_of_each
from .._core.errors import listing, remark
from .._data.populations import describe
from .._engine.search import Optima
from .._schedules.fitting import status_of
from .._schedules.outcome import Status, worst

WORDS = np.array([status.name.lower() for status in Status], object)
CONVERGED, INTERPOLATED, UNDEFINED, BOUNDARY, NOT_IDENTIFIED, NOT_CONVERGED, UNREACHABLE, IMPOSSIBLE, NO_DATA = WORDS
WORST_FIRST = tuple(WORDS[::-1])

# With fewer events than this, intervals can cover under 90% (benchmarks/intervals.py): by the likelihood, for a law of
# several parameters, and by the data's own spread.
_FEW_EVENTS, _FEW_FOR_A_SPREAD = 20, 50


def codes_of(words: np.ndarray) -> np.ndarray:
    return pd.Index(WORDS).get_indexer(pd.Index(words)).astype(np.int8)


def first_that_holds(tests: Mapping[str, ArrayLike]) -> np.ndarray:
    """For each row, the worst status whose test holds, or else `converged`."""
    return WORDS[worst({Status[name.upper()]: np.asarray(holds, bool) for name, holds in tests.items()})]


def worst_of(several: Sequence[np.ndarray]) -> np.ndarray:
    """Row by row."""
    return several[0] if len(several) == 1 else WORDS[np.max([codes_of(words) for words in several], axis=0)]


def appended(table: pd.DataFrame, status: np.ndarray) -> pd.DataFrame:
    """`table` with a last column `status`. If that name is taken, as by marital status, it is `fit_status`."""
    return table.assign(**{"fit_status" if "status" in table.columns else "status": status})


def judge(optima: Optima, observed: Bool[np.ndarray, " populations"], unreachable: ArrayLike = False) -> np.ndarray:
    """The code of each status."""
    return np.asarray(worst({Status.UNREACHABLE: np.asarray(unreachable)}, status_of(optima, observed)))


def explain(optima: Optima, status: np.ndarray, keys: pd.DataFrame, names: Sequence[str]) -> None:
    optimum = optima.optimum
    arbitrary, no_error = np.isnan(np.asarray(optimum.reported)), np.isnan(np.asarray(optimum.se))

    def culprits(marked: np.ndarray) -> str:
        return listing(np.array(names)[marked.any(0)])

    if (chosen := status == Status.NO_DATA).any():
        remark("no-data", f"No data: {describe(keys, chosen)} had nothing observed.", keys.loc[chosen])
    if (chosen := status == Status.IMPOSSIBLE).any():
        remark(
            "impossible",
            f"Impossible: in {describe(keys, chosen)} the model gives the data no chance at its starting values, as "
            "when events lie at ages where the force is zero, or a solver fails. Restrict the ages, or choose "
            "another law or start.",
            keys.loc[chosen],
        )
    if (chosen := status == Status.UNREACHABLE).any():
        remark(
            "unreachable",
            f"Out of reach: in {describe(keys, chosen)} the search found no model that meets the targets. The result "
            "is the nearest found; `targets` shows each miss. Free more parameters, or check the targets.",
            keys.loc[chosen],
        )
    if optima.optimum.covariance.ndim == 2:
        remark(
            "no-errors",
            "A network, or a model with this many parameters, gets no standard errors. "
            "For those of a quantity, give `estimate` method='bootstrap'.",
        )
    if (chosen := status == Status.NOT_CONVERGED).any():
        remark(
            "not-converged",
            f"Not converged: {describe(keys, chosen)} reached no optimum, so no errors are given. Try another start, a "
            "simpler law, or a larger `max_steps`.",
            keys.loc[chosen],
        )
    if (chosen := status == Status.NOT_IDENTIFIED).any():
        remark(
            "not-identified",
            f"Not identified: in {describe(keys, chosen)} the data do not determine {culprits(arbitrary[chosen])}, "
            "which are NaN, as is whatever rests on them. Hold some of these fixed, or simplify the model.",
            keys.loc[chosen],
        )
    if (chosen := status == Status.BOUNDARY).any():
        remark(
            "boundary",
            f"At a boundary: in {describe(keys, chosen)} there is no finite maximum inside the bounds of "
            f"{culprits((no_error & ~arbitrary)[chosen])}. Such a parameter has no error, and other errors take it as "
            "fixed. `estimate` gives limits that allow for it.",
            keys.loc[chosen],
        )
    if (chosen := (status == Status.CONVERGED) & any_of_each(arbitrary)).any():
        remark(
            "out-of-range",
            f"In {describe(keys, chosen)} the value of {culprits(arbitrary[chosen])} where the covariates are 0 is too "
            "small or too large for a number, so it is NaN. Subtract a constant from the covariate, such as 2020.",
            keys.loc[chosen],
        )


def caution(optima: Optima, status: np.ndarray, keys: pd.DataFrame, errors: str, pooled: bool) -> None:
    """Remarks on the errors of fits that are otherwise sound."""
    optimum, goodness = optima.optimum, optima.optimum.goodness
    if optimum.covariance.ndim == 2:
        return
    sound = (status == Status.CONVERGED) | (status == Status.BOUNDARY)
    unknown = any_of_each(np.isnan(np.diagonal(optimum.covariance, 0, 1, 2)))
    if errors != "poisson" and (chosen := sound & unknown).any():
        remark(
            "no-spread",
            f"In {describe(keys, chosen)} too few cells or clusters are left to show their spread, or they show none, "
            f"so some {errors} errors are NaN. Use `errors='poisson'`, or fewer parameters.",
            keys.loc[chosen],
        )
    least = _FEW_EVENTS if errors == "poisson" else _FEW_FOR_A_SPREAD
    few = np.asarray((goodness.events < least) & ((goodness.parameters > 1.5) | (errors != "poisson")))
    if not pooled and (chosen := (status == Status.CONVERGED) & few & ~unknown).any():
        remark(
            "few-events",
            f"With fewer than {least} events, in {describe(keys, chosen)}, a 95% interval may cover the truth "
            "under 90% of the time. Use fewer parameters, wider areas, or `pool=True`.",
            keys.loc[chosen],
        )
    if errors == "poisson":
        _remark_on_overdispersion(optima, sound, keys)


def _remark_on_overdispersion(optima: Optima, sound: np.ndarray, keys: pd.DataFrame) -> None:
    goodness, chosen = optima.optimum.goodness, sound & optima.overdispersed
    if chosen.any():
        typical = np.median(goodness.dispersion[chosen])
        remark(
            "overdispersion",
            f"In {describe(keys, chosen)} the {'median ' if chosen.sum() > 1 else ''}dispersion is {typical:,.4g}. If "
            f"that is noise from cell to cell, Poisson errors are about {np.sqrt(typical):.3g} times too narrow: give "
            "`errors='quasi-poisson'`. If the law misses the shape, as is usual in national data, no standard error "
            "measures that: look at the residuals, or try a more flexible law.",
            keys.loc[chosen],
        )


def remark_on_quantities(status: np.ndarray, keys: pd.DataFrame) -> None:
    """For a derived table, given a status, or a row of them, for each of its populations."""
    meanings = {
        NO_DATA: "there are no data",
        IMPOSSIBLE: "the fit failed",
        UNREACHABLE: "the targets were missed",
        NOT_CONVERGED: "the values are only where the search stopped",
        NOT_IDENTIFIED: "what the data do not determine is NaN",
        BOUNDARY: "what rests on a parameter at a bound has a profile limit on that side",
    }
    found = {name: (status == name).reshape(len(keys), -1).any(1) for name in meanings}
    parts = [f"{name} in {describe(keys, found[name])}, where {meanings[name]}" for name in found if found[name].any()]
    if parts:
        remark(
            "statuses", f"See the column `status`. It is {'; '.join(parts)}.", keys.loc[np.any([*found.values()], 0)]
        )
