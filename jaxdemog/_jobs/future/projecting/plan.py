"""From a projection's tables and options to the assumptions of each population."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from ...._core.errors import InputError, check_limit, remark
from ...._data.base import as_table
from ...._data.grids import refuse_summary
from ...._data.migrants import moves_of
from ...._data.serving import Dates, figures_of
from ...._data.stocks import Base, base_of
from ...._engine.batches import shared
from ...._results.forecast import Forecast
from ...._schedules.grid import Kind
from ...._schedules.outcome import Codes, for_each, worst
from ...._schedules.projecting.assumptions import Assumptions
from ...._schedules.projecting.kernels import Aim, prepared
from ...._schedules.projecting.moves import Moves
from ...._schedules.projecting.scenarios import Scenario
from ...._schedules.projecting.shocks import Noise, Uncertainty
from ...._tables.counts.roles import among
from ...._tables.formats.reading import Source
from ....forces._force import Force
from ....projection._project import MOST_YEARS
from ....reproduction._rates import checked_ratio
from ..options import Options
from .forecasts import Drawing, component_of
from .migration import Migrating, Sources, migration_of, schedule_of
from .rates import Component
from .scenario import Settings, scenario_of, target_of

_MOST_CELLS = 2**29
_SLAB = 2**21  # rates by age and year that are held at once


class Premises(NamedTuple):
    """See `projection_table`."""

    population: Any  # this and the next three, and `moves`, are tables once they have been read
    fertility: Any
    mortality: Any
    migration: Any = None
    migrant_ages: Force | None = None
    moves: Any = None
    sex_ratio: Source | float = 1.05
    scenario: Settings | None = None
    target: Settings | None = None
    adjust: str = "net_migrants"

    def read(self) -> Self:
        """With tables in place of files."""
        tables: dict[str, Any] = {
            name: getattr(self, name) for name in ("population", "fertility", "mortality", "migration", "moves")
        }
        for name, source in tables.items():
            if isinstance(source, Forecast) and name not in ("fertility", "mortality"):
                raise InputError(f"`{name}` must be a table. Only `fertility` and `mortality` may be a `Forecast`.")
            is_residual = name == "migration" and isinstance(source, str) and source == "residual"
            if not (isinstance(source, Forecast) or is_residual or (source is None and name in ("migration", "moves"))):
                tables[name] = refuse_summary(as_table(source))
        return self._replace(**tables)


class Slab(NamedTuple):
    """Some populations that are worked on at once."""

    populations: Int[np.ndarray, " populations"]
    assumed: Assumptions
    status: Codes  # of the assumptions in each year


@dataclasses.dataclass(frozen=True)
class Plan:
    base: Base
    years: int
    options: Options
    fertility: Component
    mortality: Component
    migration: Migrating | None
    moves: Moves | None
    sex_ratio: Float[np.ndarray, "populations years"]
    scenario: Scenario | None
    aim: Aim | None
    target: Float[np.ndarray, " populations"] | None

    @classmethod
    def of(
        cls,
        given: Premises,
        by: str | Sequence[str] | None,
        start: int | None,
        years: int,
        options: Options,
        *,
        forecast: bool,
        may_migrate: bool = False,
        blind: bool = False,
    ) -> "Plan":
        if not isinstance(years, int | np.integer) or years < 1:
            raise InputError(f"`years` must be a whole number above 0, but is {years!r}.")
        check_limit(years, MOST_YEARS, "The projection", "years", "Give their number, and not the last of them.")
        base, years = base_of(given.population, by, start), int(years)
        check_limit(
            base.people.size * years, _MOST_CELLS, "The projection", "cells", "Take fewer populations or `years`."
        )
        if given.moves is not None and (given.target is not None or isinstance(given.migration, str)):
            raise InputError('With `moves` there can be no `target`, and no migration="residual". Leave one out.')
        ratio = _sex_ratios(given.sex_ratio, base, blind, base.dates(np.full(years, -1) if blind else np.arange(years)))
        scenario = None if given.scenario is None else scenario_of(given.scenario, base, years)
        aim, target = (None, None) if given.target is None else target_of(given.target, given.adjust, base)
        if aim and scenario and not np.isnan(getattr(scenario, aim.adjusted)).all():
            raise InputError(f"`scenario` sets {aim.adjusted}, which `target` is to find. Leave it out of one.")
        moves = None if given.moves is None else moves_of(given.moves, base, years)
        drawing = Drawing(_with_draws_of(given, options), forecast, options.pool or moves is not None, blind)

        source = given.migration
        if isinstance(source, str):
            source = Sources(*given[:3], functools.partial(_sex_ratios, given.sex_ratio, base, True))
        sets_migrants = (aim and aim.adjusted == "net_migrants") or (
            scenario and np.isfinite(np.asarray(scenario.net_migrants)).any()
        )
        if forecast and source is None and moves is None and not sets_migrants:
            remark(
                "no-migration", 'Nobody migrates, so the limits leave that out. Give `migration`, such as "residual".'
            )
        migration = None
        if source is not None or sets_migrants or may_migrate:
            migration = migration_of(source, base, years, schedule_of(given.migrant_ages, base.followed), drawing)
        fertility = component_of(given.fertility, base, years, Kind.BIRTHS, drawing)
        mortality = component_of(given.mortality, base, years, Kind.DEATHS, drawing)
        return cls(base, years, drawing.options, fertility, mortality, migration, moves, ratio, scenario, aim, target)

    @property
    def is_drawn(self) -> bool:
        return any(
            part is not None and part.shocks is not None for part in (self.fertility, self.mortality, self.migration)
        )

    @property
    def method(self) -> dict[str, str]:
        """In words, for the record."""
        words = {"Projection": "By cohorts and components, in single years of age and time."}
        words |= {"Fertility": self.fertility.method, "Mortality": self.mortality.method}
        words["Net migration"] = "None." if self.migration is None else self.migration.method
        if self.moves is not None:
            words["Moves"] = "Between the areas, at the rates of the table."
        if self.scenario is not None:
            names = zip(("fertility", "mortality", "net migration"), self.scenario, strict=True)
            overruled = " and ".join(name for name, values in names if np.isfinite(np.asarray(values)).any())
            words["Scenario"] = f"It overrules the {overruled} in the years that it sets."
        if self.aim is not None:
            words["Target"] = (
                f"In place of the above, {self.aim.adjusted} has the level that meets one for {self.aim.column}."
            )
        if self.is_drawn:
            level, draws, seed = 100 * self.options.level, self.options.draws, self.options.seed
            words["Limits"] = f"Medians and {level:g}% prediction limits of {draws:,} trajectories, with seed {seed}."
        return words

    def slabs(self) -> Iterator[Slab]:
        """Areas that people move between are in one."""
        everyone = np.arange(len(self.base.keys))
        size = max(_SLAB // (self.years * self.base.followed), 1) if self.moves is None else len(everyone)
        for populations in np.split(everyone, range(size, len(everyone), size)):
            (births, of_births), (deaths, of_deaths) = (
                part.central(populations) for part in (self.fertility, self.mortality)
            )
            migration, of_migrants = (
                (None, of_births) if self.migration is None else self.migration.central(populations)
            )
            base = self.base.only(populations)
            people, ratio = base.single(base.people, smoothly=True), self.sex_ratio[populations]
            given = Assumptions(people, base.open_ages, births[:, :, 0], deaths, ratio, migration)
            settings = jax.tree.map(lambda values, rows=populations: values[rows], (self.scenario, self.target))
            assumed, status = self.for_each(prepared, given, *settings, settings=(self.aim,))
            yield Slab(populations, assumed, worst({}, status, of_births, of_deaths, of_migrants))

    def for_each(self, kernel: Callable[..., PyTree], *batches: PyTree, settings: tuple[Hashable, ...]) -> PyTree:
        """All slabs share one program."""
        planned_for = len(self.base.keys) if self.moves is None else 0
        return for_each(kernel, *batches, cost=256 * (self.years + 8), settings=settings, planned_for=planned_for)

    def unset(self, populations: np.ndarray) -> Float[np.ndarray, "populations years 4"]:
        """1 for the fertility, each sex's mortality and the migration that no scenario or target sets, and else 0."""
        varies = np.ones((len(populations), self.years, 4), np.float32)
        if self.scenario is not None:
            tfr, e0, migrants = (values[populations] for values in self.scenario)
            varies *= np.isnan(np.stack([tfr, e0[..., 0], e0[..., -1], migrants], axis=-1))
        if self.aim is not None and self.target is not None:
            varies[..., 0 if self.aim.adjusted == "tfr" else 3] *= np.isnan(self.target[populations, None])
        return varies

    def uncertainty(self, populations: np.ndarray) -> Uncertainty:
        parts: Any = self.fertility, self.mortality, self.migration
        return Uncertainty._make(
            [*(part and part.shocks and part.shocks(populations) for part in parts), self.unset(populations)]
        )

    def noise(self) -> Noise:
        """As a batch, in memory that a CPU reads where it lies."""
        noise = Noise(self.fertility.streams, self.mortality.streams, self.migration and self.migration.paths)
        return shared(jax.device_put(noise))


def _sex_ratios(given: Source | float, base: Base, past: bool, dates: Dates) -> Dates:
    if isinstance(given, int | float | np.number | np.ndarray | jax.Array):
        return np.broadcast_to(np.reshape(checked_ratio(given), 1), dates.shape)
    table = as_table(given)
    column = (among(table, ["sex_ratio", "srb", "count"]) or ["sex_ratio"])[0]
    return np.asarray(checked_ratio(figures_of(table, column, base.keys, dates, "sex_ratio", past)))


def _with_draws_of(given: Premises, options: Options) -> Options:
    """A `Forecast` has its own number of draws."""
    sizes = {
        source._draws.shape[1] - 1 for source in (given.fertility, given.mortality) if isinstance(source, Forecast)
    }
    if len(sizes) > 1:
        raise InputError(
            "The forecasts of `fertility` and `mortality` differ in their `draws`. Make both with the same."
        )
    return dataclasses.replace(options, draws=sizes.pop()) if sizes else options
