"""What `read_counts` is told about the meaning of its files, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Literal, get_args

import numpy as np

from ..._core.errors import InputError
from ..formats.reading import Source
from .derived import STOCKS
from .roles import Columns

AgeAt = Literal["event", "year-end"] | None
Holds = Literal["rates", "qx", "lx", "contributions"]


@dataclass(frozen=True)
class Options:
    """As in `read_counts`. Those of a single file are in its `File`."""

    events: Columns | None
    exposure: Columns | None
    groups: Columns | None
    select: Mapping[str, object] | None
    sum_over: Columns | None
    age_column: str | None
    age_at: AgeAt
    stock: str | None
    per: float | None
    tfr: float | Source | None
    share_over: str | None
    keep: Columns | None
    holds: Holds | None
    # These three leave a tidy table's shape as it is.
    ages: tuple[float, float] | None
    overlap: str
    negatives: str

    def check(self, two_files: bool) -> None:
        for name, allowed in (
            ("overlap", ("narrow", "wide")),
            ("negatives", ("raise", "drop", "keep")),
            ("age_at", (None, "event", "year-end")),
            ("stock", (None, *STOCKS)),
            ("holds", (None, *get_args(Holds))),
        ):
            if (value := getattr(self, name)) not in allowed:
                raise InputError(f"{name}= must be {' or '.join(filter(None, allowed))}, not {value!r}.")
        if self.stock in ("end", "start") and self.age_at is None:
            raise InputError(
                "Which people in a stock are at risk depends on how the events' ages are defined. Give "
                'age_at="event" for the age when the event happened, or age_at="year-end" for the age reached by the '
                "end of its year."
            )
        if self.per is not None and not (isinstance(self.per, Real) and 0 < float(self.per) < np.inf):
            raise InputError(f"per= must be a number above 0, such as 1000, not {self.per!r}.")
        if (two_files or self.stock is not None) + (self.per is not None) + (self.tfr is not None) > 1:
            raise InputError(
                "per= is for rates and tfr= for a distribution over ages. Give one alone, and no exposure."
            )
        if self.holds is not None and (two_files or self.stock is not None or self.tfr is not None):
            raise InputError("holds= says what the values of one file are. Leave it out, or give that file alone.")
        if self.keep is not None and self.sum_over is not None:
            raise InputError("The columns in keep= cannot be added up. Leave out it or sum_over=.")
        if self.select is not None and not hasattr(self.select, "items"):
            raise InputError('select= must give the labels for each column, as in {"geo": ["SE", "NO"]}.')

    @property
    def declares_rates(self) -> bool:
        return any(given is not None for given in (self.per, self.tfr, self.holds))

    @property
    def reshapes(self) -> bool:
        return any(getattr(self, field.name) is not None for field in fields(self)[:-3])

    @property
    def limits(self) -> tuple[float, float]:
        ages = self.ages
        try:
            low, high = (-np.inf, np.inf) if ages is None else map(float, () if isinstance(ages, str) else ages)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high:
            raise InputError(f"ages must be a lower and a higher age, such as (15, 50), not {ages!r}.")
        return low, high
