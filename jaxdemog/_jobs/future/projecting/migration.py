"""The net migration of a projection: as it is given, as the past implies it, or forecast from either."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ...._core.components import batch_shape
from ...._core.errors import InputError, remark
from ...._data.migrants import migrants_of
from ...._data.populations import describe
from ...._data.serving import Dates, of_the_future
from ...._data.stocks import Base, every_year
from ...._results.forecast import Forecast
from ...._schedules.future.history import FEWEST_YEARS
from ...._schedules.grid import Kind
from ...._schedules.outcome import Codes, Status, for_each, worst
from ...._schedules.projecting import migration as default
from ...._schedules.projecting.assumptions import Assumptions, Migration
from ...._schedules.projecting.residuals import residual_migrants
from ...._schedules.projecting.shocks import OfMigration
from ...._tables.columns import factorise
from ...._tables.counts.years import year_bands
from ....forces._force import Force
from .forecasts import Drawing, of_forecast, remark_on_later_years
from .rates import as_given

_PAST, _LATEST = 50, 5  # the years that a forecast uses, and those whose mean goes on without one
_AT_ONCE = 128  # populations
_AGES = np.arange(131) + 0.5
# The fundamental parameters of Rogers and Castro (1981).
_STANDARD = 0.02 * np.exp(-0.1 * _AGES) + 0.06 * np.exp(-0.1 * (_AGES - 20) - np.exp(-0.4 * (_AGES - 20))) + 0.003


class Migrating(NamedTuple):
    """Its functions take some of the populations."""

    central: Callable[[np.ndarray], tuple[Migration, Codes]]
    method: str
    is_given: bool  # so that emigrants who are not there are a fault
    shocks: Callable[[np.ndarray], OfMigration] | None = None
    paths: Float[np.ndarray, "2 steps draws"] | None = None


class Sources(NamedTuple):
    """What past migration is worked out from."""

    population: pd.DataFrame
    fertility: pd.DataFrame | Forecast
    mortality: pd.DataFrame | Forecast
    sex_ratios: Callable[[Dates], Dates]


class _Spells(NamedTuple):
    """Stretches of years, each with the net migrants in one of its years and the mean people."""

    population: Int[np.ndarray, " spells"]
    first: Int[np.ndarray, " spells"]  # counted from the base
    years: Int[np.ndarray, " spells"]
    migrants: Float[np.ndarray, "spells sexes ages"]
    people: Float[np.ndarray, "spells sexes ages"]

    def in_years(self, populations: int, first: int, last: int) -> Int[np.ndarray, "populations years"]:
        """The spell that each year from `first` up to `last` is in, or -1."""
        spell, year = np.nonzero(
            abs(np.arange(first, last) + 0.5 - (self.first + self.years / 2)[:, None]) < self.years[:, None] / 2
        )
        found = np.full((populations, last - first), -1)
        found[self.population[spell], year] = spell
        return found

    def totals(self, values: np.ndarray, spell: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each population, the sum of its spells' `values` with the `weights` of their years."""
        of_spells = np.bincount(spell.ravel() + 1, weights.ravel(), len(values) + 1)[1:]
        sums = np.zeros((len(spell), *values.shape[1:]))
        np.add.at(sums, self.population, of_spells[:, None, None] * values)
        return sums


def schedule_of(law: Force | None, ages: int) -> Float[np.ndarray, " ages"]:
    if law is None:
        return np.interp(np.arange(ages) + 0.5, _AGES, _STANDARD)
    if not isinstance(law, Force) or set(law.clocks) - {"age"} or batch_shape(law):
        raise InputError(f"`migrant_ages` must be one force of age, such as a `RogersCastro`, but is {law!r}.")
    rates = np.asarray(law(np.arange(ages) + 0.5), float)
    if not (np.isfinite(rates).all() and rates.min() >= 0 and rates.max() > 0):
        raise InputError("`migrant_ages` must be finite, and above 0 at some age. Check its parameters.")
    return rates


def migration_of(
    source: pd.DataFrame | Sources | None, base: Base, years: int, schedule: np.ndarray, drawing: Drawing
) -> Migrating:
    """With no `source` there are no migrants, until a scenario sets them."""

    def made_of(populations: np.ndarray, **parts: np.ndarray) -> Migration:
        size, sexes = len(populations), len(base.sexes)
        by_age, pattern = np.zeros((size, years, sexes, base.followed)), np.zeros((size, sexes, base.followed))
        none = Migration(by_age, by_age[..., 0], by_age[..., 0, 0], pattern, np.tile(schedule, (size, 1)))
        return none._replace(**parts)

    sound = np.zeros((len(base.keys), 1), np.int8)
    if source is None:
        return Migrating(lambda some: (made_of(some), sound[some]), "None.", True)
    if isinstance(source, Sources):
        spells = _residuals(source, base, drawing.forecast)
        return (
            _forecast(spells, base, years, made_of, drawing)
            if drawing.forecast
            else _going_on(spells, base, years, made_of)
        )
    if drawing.forecasts(source, base, "migration"):
        return _forecast(_recorded(source, base, schedule, drawing.blind), base, years, made_of, drawing)
    counts = migrants_of(source, base, base.dates(np.arange(years))).counts

    def central(populations: np.ndarray) -> tuple[Migration, Codes]:
        some = counts[populations]
        parts = {"totals": some[..., 0]} if some.shape[-1] == 1 else {"by_age": base.only(populations).single(some)}
        return made_of(populations, **parts), sound[populations]

    spread = ", spread over the ages by a schedule" * (counts.shape[-1] == 1)
    return Migrating(central, f"The net migrants of the table{spread}. The latest go on.", True)


def _recorded(table: pd.DataFrame, base: Base, schedule: np.ndarray, blind: bool) -> _Spells:
    """Each year of a table of net migrants. Their rates are taken over the people of the base."""
    if year_bands(table)[1].max() > base.years.max():
        remark_on_later_years("migration")
    counts, known = migrants_of(table, base, base.dates(np.arange(-_PAST, 0)), past=True)
    known &= blind | ~of_the_future(table, base, FEWEST_YEARS, "migration")[:, None]
    (population, year), people = np.nonzero(known), base.single(base.people, smoothly=True)
    if counts.shape[-1] == 1:
        mobile = schedule * (people + 1e-9)
        migrants = counts[known] * (mobile / mobile.sum(-1, keepdims=True))[population]
    else:
        migrants = base.single(counts)[known]
    return _Spells(population, year - _PAST, np.ones_like(year), migrants, people[population])


def _residuals(sources: Sources, base: Base, forecast: bool) -> _Spells:
    """Those between each two years of the population for which the births and deaths are known."""
    owner, stocks = every_year(sources.population, base.keys, base.years.min() - _PAST)
    ahead = (stocks.years - base.years[owner]).astype(int)
    last = np.full(len(base.keys), 0)
    np.maximum.at(last, owner, ahead * (not forecast))
    wanted = (ahead[1:] <= last[owner[1:]]) & (
        ahead[1:] > (-_PAST if forecast else np.minimum(last - _LATEST, 0)[owner[1:]])
    )
    first = np.flatnonzero((np.diff(owner) == 0) & wanted & (ahead[:-1] >= -_PAST))
    if stocks.sexes != base.sexes:
        raise InputError("The population has men in some years alone. Give the same sexes in all.")
    spells = list(_between(sources, base, stocks, first, owner, ahead)) if len(first) else []
    if not spells:
        raise InputError(
            'For migration="residual" the population must have two or more years, and the births and deaths all the '
            "years between. Add them, or give a table of net migrants."
        )
    return _Spells(*map(np.concatenate, zip(*spells, strict=True)))


def _between(
    sources: Sources, base: Base, stocks: Base, first: np.ndarray, owner: np.ndarray, ahead: np.ndarray
) -> Iterator[_Spells]:
    earliest, gaps = ahead[first].min(), ahead[first + 1] - ahead[first]
    dates = base.dates(np.arange(earliest, ahead[first + 1].max()))
    components = [
        (of_forecast if isinstance(source, Forecast) else as_given)(source, base, dates, kind, past=True)  # pyright: ignore[reportArgumentType]
        for source, kind in ((sources.fertility, Kind.BIRTHS), (sources.mortality, Kind.DEATHS))
    ]
    ratios = sources.sex_ratios(dates)
    step, examples = factorise([gaps, owner[first] // _AT_ONCE], len(first))
    for number, gap in enumerate(gaps[examples].tolist()):
        chosen = first[step == number]
        populations, place = np.unique(owner[chosen], return_inverse=True)
        cells = place[:, None], ahead[chosen, None] - earliest + np.arange(gap)
        (births, of_births), (deaths, of_deaths) = (part.central(populations) for part in components)
        known = np.maximum(of_births, of_deaths)[cells].max(1) <= Status.BOUNDARY
        if not known.any():
            continue
        chosen, cells = chosen[known], (cells[0][known], cells[1][known])
        before, after = stocks.only(chosen), stocks.only(chosen + 1)
        ages = np.arange(base.followed)
        starts = np.zeros((len(chosen), base.followed), bool)  # of the groups that both years have
        followed = stocks.ages < base.followed
        starts[:, stocks.ages[followed].astype(int)] = (before.has & after.has)[:, followed]
        people = (some.single(some.people, smoothly=True) for some in (before, after))
        before, after = (np.add.reduceat(some, ages, axis=-1) for some in people)  # to the base's oldest age
        ratio, open_age = ratios[populations][cells], np.max(starts * ages, axis=1)
        given = Assumptions(before, open_age, births[cells][:, :, 0], deaths[cells], ratio, None)
        found = for_each(residual_migrants, given, after, starts.cumsum(1), cost=2**12 * gap, planned_for=64)
        yield _Spells(owner[chosen], ahead[chosen], np.full(len(chosen), gap), *found)


def _status(known: np.ndarray, base: Base) -> Codes:
    if not known.any():
        raise InputError("`migration` has no years before the base to forecast from. Add some, or drop its years.")
    if not known.all():
        remark(
            "too-few-years",
            f"The past migration of {describe(base.keys, ~known)} is not known, so there is no projection.",
            base.keys.loc[~known],
        )
    return worst({Status.NO_DATA: ~known[:, None]})


def _going_on(spells: _Spells, base: Base, years: int, made_of: Callable[..., Migration]) -> Migrating:
    """The years that are known have their own migrants, and the others the mean of the latest."""
    size = len(base.keys)
    spell = spells.in_years(size, -_PAST, max(years, np.max(spells.first + spells.years)))
    latest = (spell >= 0) & (np.cumsum(spell[:, ::-1] >= 0, axis=1)[:, ::-1] <= _LATEST)
    with np.errstate(invalid="ignore"):
        means = spells.totals(spells.migrants, spell, 1.0 * latest) / latest.sum(1)[:, None, None]
    status, spell = _status(latest.any(1), base), spell[:, _PAST : _PAST + years]
    if np.any(spell < 0):
        remark("rates-go-on", f"The mean net migrants of the last {_LATEST} years that are known are taken to go on.")
    counts, row = np.concatenate([means, spells.migrants]), np.where(spell < 0, np.arange(size)[:, None], size + spell)
    method = f"What the population's years imply, and then the mean of the last {_LATEST}."
    return Migrating(lambda some: (made_of(some, by_age=counts[row[some]]), status[some]), method, False)


def _forecast(
    spells: _Spells, base: Base, years: int, made_of: Callable[..., Migration], drawing: Drawing
) -> Migrating:
    spell, options = spells.in_years(len(base.keys), -_PAST, 0), drawing.options
    left_out = np.isin(base.dates(np.arange(-_PAST, 0)), options.leave_out)
    heads = spells.people.sum((1, 2))
    per_head = np.append(spells.migrants.sum((1, 2)) / np.where(heads > 0, heads, np.nan), np.nan)
    rates = np.where(left_out, np.nan, per_head[spell])
    status, lag = _status(~np.isnan(rates).all(1), base), np.argmax(~np.isnan(rates)[:, ::-1], axis=1)
    outlook, step = (
        default.outlook_of(rates, base.people.sum((1, 2))),
        (lag[:, None] + np.arange(years)).astype(np.int32),
    )
    weights = default.pattern_weights(rates)
    pattern = default.pattern_of(*(spells.totals(values, spell, weights) for values in spells[-2:]))
    central, sizes, orders = outlook.per_head(step + 1), outlook.sizes(step + 1), drawing.orders(base.keys)
    within_pool = np.full(len(rates), default.correlation(rates) if options.pool else 0.0)
    return Migrating(
        lambda some: (made_of(some, per_head=central[some], pattern=pattern[some]), status[some]),
        "Net migration per head reverts toward a long-run level, with the past's pattern by age and sex.",
        False,
        lambda some: OfMigration(sizes[some], step[some], within_pool[some], orders(some)),
        np.stack(
            [default.error_paths(options.seed, name, int(step.max()) + 1, options.draws) for name in ("own", "pool")]
        ),
    )
