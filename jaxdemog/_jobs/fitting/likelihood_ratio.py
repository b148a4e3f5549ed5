"""The likelihood-ratio test of nested fits."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import binom, chdtrc

from ..._core.components import Component, slots
from ..._core.errors import InputError, remark
from ..._data.populations import Rows, describe, split
from ..._results import statuses
from ..._results.fit import Fit
from ..._results.tests import chi_squared
from ...forces import Constant, Gompertz, Hadwiger, HadwigerMixture, Kannisto, Makeham, Siler
from ...forces._general import Table

_NO_GAIN = 1e-6  # a statistic this small is that of an estimate on its bound

# The laws that have each of these as a special case.
_WIDER: dict[type, tuple[type, ...]] = {
    Constant: (Gompertz, Makeham, Siler, Kannisto, Table),
    Gompertz: (Makeham, Siler),
    Makeham: (Siler,),
    Hadwiger: (HadwigerMixture,),
}


def likelihood_ratio_test(restricted: Fit, full: Fit) -> pd.DataFrame:
    """Test a fit against one to the same data that has it as a special case: `statistic`, `df`, `p_value`, `status`.

    `full` may be by more columns than `restricted`, to test whether those populations differ. If it has quasi-Poisson
    errors, the statistic is divided by its dispersion. If only `full` has a variance of frailty or a share sterile,
    the p-value allows for 0 being on their bound.
    """
    if not (isinstance(restricted, Fit) and isinstance(full, Fit)):
        raise InputError("`restricted` and `full` must both be results of `fit`.")
    by = list(restricted._keys.columns)
    if not set(by) <= set(full._keys.columns):
        raise InputError("`full` must be by the same columns as `restricted`, or more. Swap them, or fit them alike.")
    keys, groups = split([restricted._keys, full._keys], by)

    def totals(fit: Fit, rows: Rows) -> dict[str, np.ndarray]:
        statistics, sound = fit._statistics, np.isin(fit._status, [statuses.CONVERGED, statuses.BOUNDARY])
        pearson = np.nan_to_num(statistics["dispersion"]) * (statistics["cells"] - statistics["parameters"])
        parts = statistics | {"loglik": np.where(sound, statistics["loglik"], np.nan), "pearson": pearson}
        return {name: np.bincount(rows.population, part, len(keys)) for name, part in parts.items()}

    first, second = totals(restricted, groups[0]), totals(full, groups[1])
    alike = all(np.allclose(first[name], second[name], rtol=1e-5, atol=0.01) for name in ("cells", "size"))
    alike &= not np.any(abs(first["checksum"] - second["checksum"]) > 1e-9 * second["checksum"])
    if not alike or any((rows.counts == 0).any() for rows in groups):
        raise InputError("The two fits are not to the same data. Fit both to one table.")
    small, few, large, many = first["loglik"], first["parameters"], second["loglik"], second["parameters"]
    if np.all(many <= few):
        raise InputError("`full` has no more parameters than `restricted`. Give the smaller model first.")
    if not _seems_nested(restricted._space.template, full._space.template):
        remark(
            "not-nested",
            "The restricted model is not plainly a special case of the full one. If it is not, compare their `aic`.",
        )
    if (worse := large < small - 1e-3).any():
        remark(
            "not-nested",
            f"In {describe(keys, worse)} the full model fits worse, so it is not nested or missed its maximum.",
            keys.loc[worse],
        )
    if (unsound := np.isnan(small + large)).any():
        remark(
            "no-maximum",
            f"In {describe(keys, unsound)} a fit has no proper maximum, so there is no test. See its status.",
            keys.loc[unsound],
        )
    if "sandwich" in (restricted.errors, full.errors):
        remark(
            "survey-weights",
            "A likelihood-ratio test ignores clusters and weights. For a survey, test a difference with `estimate`.",
        )
    scale = second["pearson"] / (second["cells"] - many) if full.errors == "quasi-poisson" else 1
    status = statuses.first_that_holds(
        {
            name: groups[0].totals(restricted._status == name) + groups[1].totals(full._status == name) > 0
            for name in statuses.WORST_FIRST
        }
    )
    table = chi_squared(keys, np.where(worse, np.nan, 2 * (large - small) / scale), np.round(many - few, 6), status)
    freed = _free_differences(full._space.template) - _free_differences(restricted._space.template)
    if any(name.startswith(("multiplier_", "share_")) for name in freed):
        remark("not-nested", "The statistic for a further latent class is not chi-squared. Compare the `aic` instead.")
        return table.assign(p_value=np.nan)
    if not freed:
        return table
    # Each population's estimate falls on the bound half the time (Self and Liang 1987). With a variance and a share
    # sterile together, this is the largest p-value that any correlation of theirs could give (Kodde and Palm 1986).
    statistic, df, populations = table["statistic"].to_numpy(), table["df"].to_numpy(), groups[1].counts
    on_bound = np.arange(populations.max() + 1)[:, None]
    tails = np.where(df > on_bound, chdtrc(np.maximum(df - on_bound, 1e-9), statistic), 0)
    p_value = np.sum(binom(populations, on_bound) / 2.0**populations * tails, axis=0)
    return table.assign(
        p_value=np.where(np.isnan(table["p_value"]), np.nan, np.where(statistic < _NO_GAIN, 1, p_value))
    )


def _free_differences(model: Component) -> set[str]:
    """The free parameters that make women differ, and that are 0 if they do not."""
    return {slot.name for slot in slots(model) if slot.role == "free" and slot.domain.mixing}


def _laws(model: Component) -> Iterator[Component]:
    if not model._parts():
        yield model
    for part in model._parts().values():
        yield from _laws(part)


def _within(small: Component, large: Component) -> bool:
    if type(small) is not type(large):
        return isinstance(large, _WIDER.get(type(small), ()))
    if isinstance(small, Table) and isinstance(large, Table):
        return bool(np.isin(small.edges, large.edges).all())
    return set(getattr(small, "clocks", ())) <= set(getattr(large, "clocks", ()))


def _fixed(model: Component) -> dict[str, np.ndarray]:
    """By their short names, for a law may have a prefix in one model and none in the other."""
    return {slot.name.rpartition(".")[2]: slot.value for slot in slots(model) if slot.role == "fixed"}


def _seems_nested(restricted: Component, full: Component) -> bool:
    """Whether each law of the one is a special case of some law of the other, and keeps what that holds fixed."""
    kept, shared = _fixed(restricted), {slot.name.rpartition(".")[2] for slot in slots(restricted)}
    for name, value in _fixed(full).items():
        if name in shared and not (name in kept and np.isin(value, kept[name]).all()):
            return False
    return all(any(_within(small, large) for large in _laws(full)) for small in _laws(restricted))
