"""Times to conception, birth intervals and parity counts, as data for `fit`."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from .._core.components import Component
from .._core.errors import InputError
from .._inference.likelihood import Observations
from .._inference.likelihoods.waits import BirthCounts, CycleCounts, Event, Outcomes
from .._solvers.problem import Clockwork
from .._tables.columns import factorise, numbers, refuse_rows
from .._tables.formats.reading import Source
from ..brass import BetaGeometric, Brass, Geometric
from ..conception._cohorts import MONTH
from ..conception._course import Woman
from ..conception._model import Conception, require_conception
from ..conception._solve import first_solver_size
from .base import Data, Prepared, Request, spreads, survey
from .populations import Rows

Column: TypeAlias = str | float  # the name of a column, or one number for all rows
_SURELY = 0  # the entry of 1 that a table of `Outcomes` begins with


class _Women(Data):
    """A row for each woman, or for each group of like women."""

    _models: tuple[type, ...] = (Conception,)

    def __init__(self, table: Source, weight: str | None, age: Column) -> None:
        super().__init__(table)
        self._counts, self._age = self._weights(weight), age

    def _blank(self, law: type[Component]) -> Component:
        self._require(issubclass(law, self._models), law)
        return law._blank(lambda *_: np.zeros(0))  # these data have no bands

    def _require(self, suits: bool, kind: type) -> None:
        if not suits:
            names = " or ".join(model.__name__ for model in self._models)
            raise InputError(f"{type(self).__name__} data need a {names} model, but got {kind.__name__}.")

    def _read(self, given: Column, argument: str, *, whole: bool = False) -> Float[np.ndarray, " rows"]:
        if not isinstance(given, str):
            if not (isinstance(given, int | float | np.number) and 0 <= given < np.inf and not (whole and given % 1)):
                kind = "whole number" if whole else "number"
                raise InputError(f"`{argument}` must be a column's name or a {kind} of at least 0, but is {given!r}.")
            return np.full(len(self.table), float(given))
        values = numbers(self.table, given, f", named as `{argument}`", least=0)
        refuse_rows(self.table, whole & (values % 1 != 0), given, "It must be a whole number.")
        return values

    def _flags(self, given: str | None, argument: str) -> np.ndarray:
        values = self._read(1 if given is None else given, argument)
        refuse_rows(self.table, ~np.isin(values, (0, 1)), given, "It must be 1 for an event, or 0 if censored.")
        return values == 1

    def _prepared(
        self, request: Request, kind: type[Observations], *fields: PyTree, scales: dict[str, float] | None = None
    ) -> Prepared:
        weights = request.rows.pad(self._counts, 0.0)
        likelihood = kind(weights, survey(self._clusters(request), request.rows.pad), *fields)
        return Prepared(likelihood, weights.sum(1) > 0, spreads=scales or {})

    def _starts(self, model: Conception, covariates: dict[str, np.ndarray], parity: np.ndarray, event: Event) -> Woman:
        """Each row's woman, with only what the model tells apart, so that like ones share a solve."""
        zero = np.zeros(len(self.table))
        x = self._read(self._age, "age") if {"age", "age_at_status"} & {*model.clocks} else zero
        running, still = {}, dict(covariates)
        if "year" in model._timed_clocks:
            running["year"] = numbers(self.table, "year", ", which a force reads") - x
        if {"since_status", "age_at_status"} & {*model.clocks}:
            known = parity.any() or "since_status" in self.table.columns
            married = numbers(self.table, "since_status", ", the years since marriage", least=0) if known else zero
            running["since_status"], still["age_at_status"] = married - x, x - married
        parity = np.minimum(parity, model._distinct).astype(int)
        return Woman(x, parity, zero if event == "birth" else None, Clockwork(running, still), zero + 1)  # pyright: ignore

    def _outcomes(
        self,
        request: Request,
        event: Event,
        parity: np.ndarray,
        times: Float[np.ndarray, "ends rows"],
        entries: Callable[..., tuple[np.ndarray, np.ndarray]],
    ) -> Prepared:
        """`entries` turns where each of the `times` is in the table into the two entries that each row lies between."""
        model, rows = require_conception(request.model).gross(), request.rows
        covariates = self._covariates(dataclasses.replace(request, model=model))
        women = self._starts(model, covariates, parity, event)
        start, first = factorise([rows.population, *jax.tree.leaves(women)], len(self.table))
        starts = rows[first]
        start_of_time = np.tile(start, len(times))
        time, first_time = factorise([start_of_time, times.ravel()], times.size)
        asked = Rows(start_of_time[first_time], len(first))
        table = asked.pad(times.ravel()[first_time], 0.0)

        width = model.parities + 1 if event == "parity" else 1
        places = (starts.places[start] * table.shape[1] + asked.places[time].reshape(times.shape)) * width + 1
        return self._prepared(
            request,
            Outcomes,
            jax.tree.map(lambda values: starts.pad(values[first]), women),
            table[starts.pad(np.arange(len(first)))],
            *map(rows.pad, entries(*places)),
            event,
            first_solver_size(model, float(times.max()), onward=event == "parity"),
            scales=spreads(covariates),
        )

    def _waits(
        self,
        request: Request,
        event: Event,
        parity: np.ndarray,
        lo: np.ndarray,
        hi: np.ndarray,
        happened: Bool[np.ndarray, " rows"],
    ) -> Prepared:
        """The event came between `lo` and `hi` years after the start, or else had not by `lo`."""
        times = np.stack([lo, np.where(happened, hi, lo)])
        return self._outcomes(request, event, parity, times, lambda lo, hi: (np.where(happened, hi, _SURELY), lo))


class ConceptionTimes(_Women):
    """Cycles to the first conception, whatever its outcome, for `Geometric`, `BetaGeometric` or `Conception`.

    Args:
        cycles: The column of the cycle of conception, from 1, or of the cycles observed without one.
        conceived: The column that is 1 for a conception and 0 if censored. `None` if all conceived.
        weight: The column of the number of women in each row.
        age: The age at the start, which is read only if a force needs it.
        parity: The parity at the start.
        cycle: The length of a cycle in years, for `Conception`.
    """

    _models = (Geometric, BetaGeometric, Conception)

    def __init__(
        self,
        table: Source,
        cycles: str = "cycles",
        conceived: str | None = "conceived",
        *,
        weight: str | None = None,
        age: Column = "age",
        parity: Column = 0,
        cycle: float = MONTH,
    ) -> None:
        super().__init__(table, weight, age)
        self._cycles = self._read(cycles, "cycles", whole=True).astype(int)
        self._conceived, self._parity = self._flags(conceived, "conceived"), self._read(parity, "parity", whole=True)
        refuse_rows(self.table, self._conceived & (self._cycles == 0), cycles, "Count the cycle of conception from 1.")
        self._cycle = _length("cycle", cycle)

    def _prepare(self, request: Request) -> Prepared:
        self._require(isinstance(request.model, self._models), type(request.model))
        cycles, conceived, pad = self._cycles, self._conceived, request.rows.pad
        if isinstance(request.model, Conception):
            lo, hi = (cycles - conceived) * self._cycle, cycles * self._cycle
            return self._waits(request, "conception", self._parity, lo, hi, conceived)
        return self._prepared(request, CycleCounts, pad(cycles), pad(conceived), max(int(cycles.max()), 1))


class BirthIntervals(_Women):
    """Years from a birth, or from marriage at parity 0, to the next birth or to censoring, for `Conception`.

    Args:
        length: The column of the interval's length.
        event: The column that is 1 for a birth and 0 if censored. `None` if all end in a birth.
        age: The age at the start of the interval, which is read only if a force needs it.
        parity: The parity then.
        weight: The column of the number of intervals in each row.
        resolution: Lengths are grouped in bands this wide.
        pool_under: A birth that follows another sooner than this counts only as having come that soon.
    """

    def __init__(
        self,
        table: Source,
        length: str = "length",
        event: str | None = "event",
        *,
        age: Column = "age",
        parity: Column = "parity",
        weight: str | None = None,
        resolution: float = MONTH,
        pool_under: float | None = None,
    ) -> None:
        super().__init__(table, weight, age)
        self._name, self._born = length, self._flags(event, "event")
        self._parity, resolution = self._read(parity, "parity", whole=True), _length("resolution", resolution)
        years = self._read(length, "length")
        pooled = np.where(self._parity > 0, 0 if pool_under is None else _length("pool_under", pool_under), 0)
        # Rounding a censored interval to the nearest edge neither gains nor loses exposure on average.
        lo = pooled + resolution * np.floor((years - pooled) / resolution + np.where(self._born, 1e-6, 0.5))
        soon = self._born & (lo < pooled)
        self._lo, self._hi = np.where(soon, 0, np.maximum(lo, 0)), np.where(soon, pooled, lo + resolution)

    def _prepare(self, request: Request) -> Prepared:
        model, parity = request.model, self._parity.astype(int)
        self._require(isinstance(model, Conception), type(model))
        model = require_conception(model)
        gestation, postpartum = (np.array([np.min(v) for v in model._listed(n)]) for n in ("gestation", "postpartum"))
        least = gestation.take(parity, mode="clip") + (parity > 0) * postpartum.take(parity - 1, mode="clip")
        refuse_rows(
            self.table,
            self._born & (self._hi <= least) & (self._counts > 0),
            self._name,
            "The model's gestation and post-partum period allow no birth so soon. Start from shorter ones, or set "
            "`pool_under` above their sum. At parity 0, leave out births that were conceived before the marriage.",
        )
        return self._waits(request, "birth", self._parity, self._lo, self._hi, self._born)


class ParityCounts(_Women):
    """Children ever born, for `Brass` or `Conception`.

    To estimate a shift too, fit a model that has one, `Brass.of(k, a, shift)`.

    Args:
        births: The column of the number of births.
        exposure: The years in which they could come, as a column or one number.
        weight: The column of the number of women in each row.
        age: The age at marriage, which is read only if a force needs it.
    """

    _models = (Brass, Conception)

    def __init__(
        self, table: Source, births: str = "births", *, exposure: Column, weight: str | None = None, age: Column = "age"
    ) -> None:
        super().__init__(table, weight, age)
        self._name, self._births = births, self._read(births, "births", whole=True).astype(int)
        self._exposure = self._read(exposure, "exposure")
        refuse_rows(self.table, (self._exposure == 0) & (self._births > 0), births, "But its exposure is 0.")

    def _prepare(self, request: Request) -> Prepared:
        model, births, pad = request.model, self._births, request.rows.pad
        self._require(isinstance(model, self._models), type(model))
        if isinstance(model, Brass):
            return self._prepared(request, BirthCounts, pad(births), pad(self._exposure), int(births.max()))
        model = require_conception(model)
        remedy = f"The model tells parities apart only below {model.parities}. Raise its `parities`."
        refuse_rows(self.table, births >= model.parities, self._name, remedy)
        return self._outcomes(
            request, "parity", 0 * births, self._exposure[None], lambda at: (at + births, at + births + 1)
        )


def _length(name: str, years: object) -> float:
    if not (isinstance(years, int | float | np.number) and 0 < years < np.inf):
        raise InputError(f"`{name}` must be a number of years above 0, but is {years!r}.")
    return float(years)
