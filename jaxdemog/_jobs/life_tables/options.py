"""The options of a life table, checked."""

import dataclasses
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..._core.errors import InputError, listing
from ..._results.intervals import critical_value
from ..._schedules.grid import Edges
from ..._schedules.life_tables.further import OF_RATES_ALONE
from ..._schedules.splitting import SINGLE_AGES

_NAMED_AGES = {"single": SINGLE_AGES, "abridged": np.r_[0, 1, SINGLE_AGES[5::5]]}
# Options that cannot go together, and why.
_APART = {
    ("pool", "hmd"): "The HMD's protocol pools nothing.",
    ("standard", "hmd"): "The HMD's protocol has no standard.",
    ("pool", "cohort"): "Cohorts are seen at different ages, so they make no pool.",
    ("standard", "cohort"): "A standard would guess the ages that a cohort has not reached.",
    ("pool", "by_cause"): "A pool smooths all the deaths, and not their causes.",
    ("standard", "by_cause"): "A standard smooths all the deaths, and not their causes.",
    ("by_cause", "without"): "The table by cause is of all causes.",
    ("complete", "hmd"): "The HMD's protocol forecasts nothing.",
    ("complete", "by_cause"): "The forecast has no causes.",
    ("complete", "prevalence"): "The forecast has no prevalence.",
    **{
        ("by_cause", name): "The table by cause has no such columns."
        for name in ("prevalence", "measures", "until", "interest")
    },
}


def _as_tuple(given: object) -> tuple[Any, ...]:
    return (
        ()
        if given is None
        else tuple(given)
        if isinstance(given, Iterable) and not isinstance(given, str)
        else (given,)
    )


def _is_given(value: object) -> bool:
    return bool(value) if isinstance(value, bool | np.bool_ | tuple) else value is not None


@dataclasses.dataclass
class Options:
    """See `life_table`."""

    method: str = "standard"
    age_groups: Any = None
    sex: str | None = None
    open_ended: bool | None = None
    pool: bool = False
    standard: Any = None
    radix: float = 1.0
    level: float = 0.95
    cohort: bool = False
    complete: bool = False
    without: Any = ()
    by_cause: bool = False
    prevalence: str | None = None
    measures: Any = ()
    until: float | None = None
    interest: float | None = None
    pool_on: Any = ()

    def __post_init__(self) -> None:
        critical_value(self.level)
        self.without, self.measures, self.pool_on = map(_as_tuple, (self.without, self.measures, self.pool_on))
        self.cohort, self.pool = self.cohort or self.complete, self.pool or bool(self.pool_on)
        if self.method not in ("standard", "hmd"):
            raise InputError(f"`method` must be 'standard' or 'hmd', but is {self.method!r}.")
        for name, above in (("radix", 0), ("until", 0), ("interest", -1)):
            value = getattr(self, name)
            if (value is not None or name == "radix") and not (
                isinstance(value, Real) and above < float(value) < np.inf
            ):
                raise InputError(f"`{name}` must be above {above}, but is {value!r}.")
        if self.interest is not None and self.interest >= 1:
            raise InputError(f"`interest` is a share, such as 0.03, but is {self.interest}. Divide it by 100.")
        if unknown := [name for name in self.measures if name not in OF_RATES_ALONE]:
            raise InputError(
                f"There is no measure {listing(map(repr, unknown))}. Choose from {listing(OF_RATES_ALONE)}. For a "
                "temporary life expectancy give `until`, and for annuities `interest`."
            )
        given = {name for name, value in vars(self).items() if _is_given(value)}
        for pair, reason in _APART.items():
            if set(pair) <= given | ({self.method} - {"standard"}):
                raise InputError(f"{reason} Leave out `{pair[0]}` or `{pair[1].replace('hmd', 'method')}`.")
        self.ages = _checked_ages(self.age_groups)

    @property
    def asks_further(self) -> bool:
        return (
            self.by_cause
            or self.complete
            or bool(self.measures)
            or (self.prevalence, self.until, self.interest) != (None,) * 3
        )


def _checked_ages(ages: str | Sequence[float] | None) -> Edges | None:
    if ages is None or (isinstance(ages, str) and ages in _NAMED_AGES):
        return None if ages is None else _NAMED_AGES[ages]
    try:
        edges = np.array(list(ages), float)
    except (TypeError, ValueError):
        edges = np.array([])
    if edges.ndim != 1 or not edges.size or not (np.all(np.diff(edges) > 0) and edges[0] >= 0 and edges[-1] < np.inf):
        raise InputError(f"`age_groups` must be 'single', 'abridged' or a list of increasing ages, but is {ages!r}.")
    return edges
