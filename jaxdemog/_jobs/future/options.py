"""The options that the forecasts share, checked."""

import dataclasses
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from ..._core.errors import InputError
from ..._results.intervals import critical_value
from ..._schedules.future.history import FEWEST_YEARS
from ...forces._force import Force
from ...forces._surface import Surface

MOST_NUMBERS = 2**30  # in the draws of a forecast


def is_year(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < 1e4 and float(value) % 1 == 0


@dataclasses.dataclass(frozen=True)
class Options:
    """See `forecast_table`."""

    horizon: int = 30
    base_years: int = 50
    law: type[Force] | None = None
    sex: str | None = None
    draws: int = 1000
    seed: int = 0
    level: float = 0.95
    dtype: DTypeLike = "float64"
    pool: bool = False
    leave_out: Any = ()
    keep_odd: bool = False
    by_age: bool = False

    def __post_init__(self) -> None:
        critical_value(self.level)
        for name, least in (("draws", 2), ("seed", 0)):
            if not isinstance(value := getattr(self, name), int | np.integer) or value < least:
                raise InputError(f"`{name}` must be a whole number, {least} or more, but is {value!r}.")
        for name, least in (("horizon", 1), ("base_years", FEWEST_YEARS)):
            if not isinstance(value := getattr(self, name), int | np.integer) or not least <= value <= 1000:
                raise InputError(f"`{name}` must be a number of years from {least} to 1,000, but is {value!r}.")
        for name in ("pool", "keep_odd", "by_age"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"`{name}` must be True or False, but is {value!r}.")
        given = () if self.leave_out is None else self.leave_out
        years = tuple(given) if isinstance(given, Iterable) else (given,)
        if not all(map(is_year, years)):
            raise InputError(f"`leave_out` must be calendar years, such as [2020, 2021], but is {given!r}.")
        object.__setattr__(self, "leave_out", years)
        if self.law is None:
            return
        if not (isinstance(self.law, type) and issubclass(self.law, Surface) and self.law._by_year):
            raise InputError(f"`law` must be LeeCarter, CairnsBlakeDowd or AgePeriodCohort, but is {self.law!r}.")
        if self.pool:
            raise InputError("A `law` is fitted to each population by itself. Leave out either it or `pool`.")

    @property
    def shares(self) -> tuple[float, ...]:
        """Of the quantiles that are reported: the median, the limits, and those of the middle half."""
        return 0.5, (1 - self.level) / 2, (1 + self.level) / 2, 0.25, 0.75

    def steps(self, period: int) -> int:
        return -(-int(self.horizon) // period)
