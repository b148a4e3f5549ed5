"""The fertility or mortality of a projection, with its uncertainty: from counts, a `Forecast`, or a table of limits."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int

from ...._core.errors import InputError, check_limit, remark
from ...._data.grids import Grids, Part, to_grid
from ...._data.serving import Dates, Served, of_the_future, owners, rows_for
from ...._data.stocks import Base, of_sex, one_each
from ...._engine.batches import shared, single, take
from ...._results.forecast import Forecast, Unpacked
from ...._results.intervals import critical_value
from ...._results.statuses import WORDS
from ...._schedules.future import draws, noise
from ...._schedules.future.history import FEWEST_PERIODS, FEWEST_YEARS
from ...._schedules.future.outlooks import Outlooks
from ...._schedules.future.recipes import RECIPES, basis_on
from ...._schedules.future.years import USUAL_CORRELATION
from ...._schedules.grid import Grid, Kind
from ...._schedules.outcome import Status, for_each, worst
from ...._schedules.projecting.shocks import OfForce, OfOutlook, Streams, rates_of_force
from ...._tables.columns import numbers, refuse_rows
from ...._tables.counts.sexes import FEMALE, MALE, sex_column
from ...._tables.counts.years import has_years, year_column
from ...by_age.assumptions import remark_on_assumptions
from ..futures import outlooks_of
from ..histories import Series, names_of, without_sex
from ..options import MOST_NUMBERS, Options
from .rates import (
    MOTHERS,
    NAMES,
    ByYear,
    Component,
    Level,
    as_given,
    by_sex,
    level_rates,
    of_all,
    served_by_sex,
)

_MOTHERS_GROUPS = np.arange(10, MOTHERS, 5)  # in which the draws of fertility are centred
_LIMITS = "rate_lower", "rate_upper"


class Drawing(NamedTuple):
    """How a projection is drawn."""

    options: Options
    forecast: bool  # whether tables of the past are to be forecast
    apart: bool  # whether each population needs shocks of its own, as it does if any are added up
    blind: bool  # whether nothing from the base's year on may be taken as known, as in a backtest

    def forecasts(self, table: pd.DataFrame, base: Base, name: str) -> bool:
        """Whether a table is one to forecast from. A population in it that has no past then gets no projection."""
        if not self.forecast:
            return False
        if (self.blind and has_years(table)) or not of_the_future(table, base, FEWEST_YEARS, name).all():
            return True
        remark(
            "not-forecast",
            f"`{name}` has no past to forecast from. It is taken as known, and has no part in the limits.",
        )
        return False

    def orders(self, keys: pd.DataFrame) -> Callable[[np.ndarray], Int[np.ndarray, "populations draws"]]:
        """For some of these populations, the order in which each takes the draws."""
        names, (seed, size) = (
            names_of(without_sex(keys).drop(columns="_base", errors="ignore")),
            (self.options.seed, self.options.draws),
        )

        def order(name: str) -> np.ndarray:
            return np.random.default_rng([seed, zlib.crc32(name.encode())]).permutation(size)

        return lambda chosen: np.array(
            [order(name) if self.apart else np.arange(size) for name in names[chosen]], np.int32
        )

    def streams(self, kind: Kind, sexes: int, steps: int) -> Streams:
        check_limit(
            self.options.draws * steps * 128, MOST_NUMBERS // 4, "The forecast", "numbers", "Take fewer `draws`."
        )
        unit, pool, *of_sexes = (
            noise.stream(self.options.seed, name, kind, range(steps + 1), self.options.draws)
            for name in ("unit", "pool", FEMALE, MALE)[: 2 + sexes]
        )
        return Streams(jax.tree.map(lambda *each: np.stack(each), *of_sexes), unit.future, pool.future)


def component_of(source: pd.DataFrame | Forecast, base: Base, years: int, kind: Kind, drawing: Drawing) -> Component:
    dates = base.dates(np.arange(years))
    has_limits = isinstance(source, Forecast) or set(_LIMITS) <= set(source.columns)
    if has_limits and drawing.blind:
        raise InputError(
            f"A backtest makes forecasts of its own. Give `{NAMES[kind]}` the counts or rates of the past."
        )
    if isinstance(source, Forecast):
        return of_forecast(source, base, dates, kind)
    if has_limits and drawing.forecast:
        return _with_limits(source, base, dates, kind, drawing)
    if drawing.forecasts(source, base, NAMES[kind]):
        return _from_counts(source, base, dates, kind, drawing)
    return as_given(source, base, dates, kind)


def remark_on_later_years(name: str) -> None:
    remark(
        "later-years",
        f"`{name}` is forecast from the years before the base, and its later ones are left out. To take those as "
        "known, give them alone.",
    )


def _from_counts(table: pd.DataFrame, base: Base, dates: Dates, kind: Kind, drawing: Drawing) -> Component:
    series, whose = _series(table, base, kind, drawing.options.pool)
    pasts = series.histories(None, drawing.options)
    order = np.argsort(np.concatenate([part.populations for part in series.parts]))
    jump_offs = np.concatenate([past.jump_off for past in pasts])[order]
    step = np.maximum((dates[:, None] - jump_offs[whose][..., None]) // series.period - 1, 0).astype(np.int32)
    parts = outlooks_of(series, pasts, drawing.options.pool, int(step.max()) + 2)
    rates, status = of_all(
        (part.populations, _at_jump_off(found, base.followed)) for part, found in zip(series.parts, parts, strict=True)
    )
    if np.all(status[whose].max(1) > Status.BOUNDARY):
        raise InputError(
            f"`{NAMES[kind]}` cannot be forecast. It needs all ages in {FEWEST_YEARS} years or {FEWEST_PERIODS} "
            "periods before the base. To hold its rates as they are, give one year's, with no column of years."
        )
    ageless = [(found.outlook._replace(rates=None, exposure=None), *found[-2:]) for found in parts]
    outlook, within_unit, within_pool = jax.tree.map(lambda *each: np.concatenate(each)[order], *ageless)
    basis, orders = basis_on(RECIPES[kind].knots, np.arange(rates.shape[-1] + 1.0)), drawing.orders(series.keys)

    def central(populations: np.ndarray) -> ByYear:
        chosen = whose[populations]
        # Between the middles of periods the central path is a straight line, so that births have no steps.
        since = dates[populations, None] - jump_offs[chosen][..., None] - (series.period - 1) / 2
        before, share = np.divmod(np.maximum(since / series.period, 0), 1)
        changes = np.pad(outlook.changes[chosen], ((0, 0), (0, 0), (1, 0), (0, 0)))
        ends = [np.take_along_axis(changes, before.astype(int)[..., None] + later, axis=2) for later in (0, 1)]
        factors = np.exp((ends[0] + share[..., None] * (ends[1] - ends[0])) @ basis.T)
        by_year = rates[chosen][:, :, None] * (factors if kind == Kind.DEATHS else factors[..., None, :])
        return by_year.swapaxes(1, 2), np.repeat(status[chosen].max(1)[:, None], dates.shape[1], axis=1)

    def shocks(populations: np.ndarray) -> OfOutlook:
        chosen = whose[populations]
        some = jax.tree.map(lambda values: values[chosen], outlook)._replace(rates=_in_groups(rates[chosen], kind))
        in_order = np.repeat(orders(chosen[:, 0])[:, None], chosen.shape[1], axis=1)
        frame = _frame(kind, series.period)
        return OfOutlook(some, step[populations], within_unit[chosen], within_pool[chosen], in_order, frame)

    method = f"The default forecast, from the years before the base{', pooled' * drawing.options.pool}."
    return Component(central, method, shocks, drawing.streams(kind, whose.shape[1], int(step.max()) + 1))


def _series(
    table: pd.DataFrame, base: Base, kind: Kind, pool: bool
) -> tuple[Series, Int[np.ndarray, "populations sexes"]]:
    """The table's years before the base, and which of its series serves each population and sex."""
    needed = list(by_sex(table, base, kind))
    sexes = needed if kind == Kind.BIRTHS else [FEMALE, MALE]  # women are forecast with their men, if there are any
    table = pd.concat([of_sex(table, sex).assign(sex=sex) for sex in sexes])
    labels, rows, owner = owners(table, base.keys, NAMES[kind])
    if not pool:
        table = table.loc[np.isin(rows.population, owner)]
    if "age" in table.columns:
        one_each(table, [*labels.columns, "sex", year_column(table), "age"], f"the {NAMES[kind]}")
    by, keys = [*labels.columns, "sex"], base.keys
    if len(np.unique(owner + 1j * base.years)) > len(np.unique(owner)):  # rows that serve several bases, once for each
        table, by = pd.concat([table.assign(_base=year) for year in np.unique(base.years)]), [*by, "_base"]
        keys = keys.assign(_base=base.years)
    grids = to_grid(table, by, kind, along="year")
    whose = np.stack([rows_for(grids.keys, keys.assign(sex=sex), NAMES[kind]) for sex in needed], axis=1)
    ends = np.full(len(grids.keys), np.inf)
    np.minimum.at(ends, whose, np.broadcast_to(base.years[:, None], whose.shape))
    ends[np.isinf(ends)] = base.years.min()
    grids = _before(grids, ends, NAMES[kind])
    remark_on_assumptions(grids, None)
    return Series.of(grids), whose


def _before(grids: Grids, ends: np.ndarray, name: str) -> Grids:
    parts = []
    for populations, grid, years in grids.parts:
        known = years + grids.period <= ends[populations, None]
        if np.any(grid.given.any(2) & ~known):
            remark_on_later_years(name)
        cells = {cell: getattr(grid, cell) * known[..., None] for cell in ("events", "exposure", "given")}
        parts.append(Part(populations, grid.replace(open=grid.open & known, **cells), years))
    return grids._replace(parts=parts)


def _at_jump_off(found: Outlooks, ages: int) -> Level:
    kind, sound = (
        found.frame.kind,
        (found.status <= Status.BOUNDARY) & np.isfinite(np.asarray(found.outlook.rates)).all(1),
    )
    stand_ins = np.where(sound[:, None], found.outlook.rates, 0.1)  # so that one that failed does not stop the batch
    cells, is_open = (stand_ins, np.ones_like(stand_ins), stand_ins >= 0), np.full(len(sound), kind == Kind.DEATHS)
    rates, status = level_rates(Grid(*cells, is_open, found.outlook.male, found.frame.edges, kind, False), ages)
    rates[~sound] = np.nan
    return rates, worst({Status.NOT_IDENTIFIED: ~sound}, found.status, status * sound)


def _frame(kind: Kind, step: int) -> draws.Frame:
    return draws.Frame(kind, tuple(_MOTHERS_GROUPS.tolist()), step)


def _in_groups(rates: np.ndarray, kind: Kind) -> np.ndarray | None:
    """The errors of births are centred with the rates, and a few groups are enough for that."""
    return np.add.reduceat(rates.sum(-2), _MOTHERS_GROUPS[:-1], axis=-1) if kind == Kind.BIRTHS else None


def _with_limits(table: pd.DataFrame, base: Base, dates: Dates, kind: Kind, drawing: Drawing) -> Component:
    """The limits give the size of the errors, and the default forecast how they go together over ages and years."""
    given, level = as_given(table, base, dates, kind), table.attrs.get("level", drawing.options.level)
    if "level" not in table.attrs:
        remark("level-assumed", f"The limits in `{NAMES[kind]}` are taken to be of {100 * level:g}%, as `level` is.")
    ages, knots, years = given.central(np.arange(1))[0].shape[-1], len(RECIPES[kind].knots), dates.shape[1]
    spreads = [
        (_spreads(served, ages, level), served.schedule) for _, served in served_by_sex(table, base, dates, kind)
    ]
    streams, none = drawing.streams(kind, len(spreads), years), np.zeros((knots, knots))
    usual = draws.Outlook(
        np.ones(ages), np.zeros(ages), np.zeros((years, knots)), none, none, *map(np.array, (1.0, 0.0, 0.0))
    )
    frame, normals = draws.Frame(kind, tuple(np.arange(ages + 1.0)), 1), take(streams.of_sexes, np.arange(1))
    usual_spreads = for_each(draws.by_age, shared(usual), normals, cost=2**18, settings=(frame,))[0, 1]
    labels, _, owner = owners(table, base.keys, NAMES[kind])

    def shocks(populations: np.ndarray) -> OfOutlook:
        scale = np.stack([sizes[schedule[populations]] for sizes, schedule in spreads], axis=1) / usual_spreads
        order = drawing.orders(labels)(owner[populations])[:, None]
        outlook, step, within_unit, within_pool = jax.tree.map(
            lambda values: np.broadcast_to(values, (*scale.shape[:2], *np.shape(values))),
            (usual._replace(exposure=None), np.arange(years, dtype=np.int32), USUAL_CORRELATION, 0.0),
        )
        outlook = outlook._replace(rates=_in_groups(given.central(populations)[0][:, 0], kind))
        return OfOutlook(outlook, step, within_unit, within_pool, order.repeat(len(spreads), 1), _frame(kind, 1), scale)

    method = f"The rates of the table, drawn within their {100 * level:g}% limits."
    return Component(given.central, method, shocks, streams, len(np.unique(owner)) == 1)


def _spreads(served: Served, ages: int, level: float) -> np.ndarray:
    """The standard deviations of each schedule's log rates, by single age."""
    table, schedule = served.table, served.rows.population
    lower, upper = (numbers(table, name, least=0) for name in _LIMITS)
    refuse_rows(
        table, (upper < lower) | ((lower == 0) & (upper > 0)), _LIMITS[0], "It must be above 0 and under the upper."
    )
    spreads = np.log(np.where(lower > 0, upper, 1) / np.where(lower > 0, lower, 1)) / (2 * critical_value(level))
    order = np.argsort(cells := schedule + 1j * numbers(table, "age"))
    wanted = np.arange(served.rows.populations)[:, None]
    row = np.searchsorted(cells[order], wanted + 1j * (np.arange(ages) + 0.5)) - 1
    return spreads[order[np.maximum(row, np.searchsorted(schedule[order], wanted))]]


def of_forecast(forecast: Forecast, base: Base, dates: Dates, kind: Kind, *, past: bool = False) -> Component:
    """In the `past`, the years that it lacks have no data."""
    name, keys, template = NAMES[kind], forecast._keys, single(forecast._templates)
    edges = np.asarray(template._landmarks("year").known)
    first, last = edges[np.isfinite(edges)].min(), edges[np.isfinite(edges)].max()
    if not past and not first <= dates.min() <= dates.max() < last:
        raise InputError(
            f"The forecast of `{name}` is of {first:g} to {last - 1:g}, and must have every year from the base's on. "
            "Give `forecast` a later `until`, or project fewer `years`, or give the base's `start`."
        )
    if kind == Kind.DEATHS and template._support("age").first > 0:
        raise InputError("The forecast of `mortality` must be of deaths at all ages from birth. Give such a one.")
    numbered = keys.assign(_row=np.arange(len(keys)))
    if len(base.sexes) == 1 and sex_column(keys) is None:
        numbered = numbered.assign(sex=FEMALE)
    whose = [some["_row"].to_numpy()[rows_for(some, base.keys, name)] for some in by_sex(numbered, base, kind).values()]
    whose, space = np.stack(whose, axis=1), Unpacked(forecast._templates, forecast._drawn)
    shape, codes = (
        (2, MOTHERS) if kind == Kind.BIRTHS else (base.followed,),
        pd.Index(WORDS).get_indexer(forecast._status),
    )

    def central(populations: np.ndarray) -> ByYear:
        chosen, years = whose[populations], np.repeat(dates[populations], whose.shape[1], axis=0)
        batches = take(space, chosen.ravel()), forecast._draws[chosen.ravel(), 0], years
        rates = for_each(rates_of_force, *batches, cost=2**16, settings=(shape,))
        rates = rates.reshape(*chosen.shape, -1, *shape).swapaxes(1, 2)
        if kind == Kind.BIRTHS and np.any(rates[..., :5] > 0):
            raise InputError("The forecast of `fertility` looks like one of deaths. Give the births first.")
        unknown = (
            np.isnan(rates).any(tuple(range(2, rates.ndim)))
            | (dates[populations] < first)
            | (dates[populations] >= last)
        )
        return rates, worst({Status.NO_DATA: unknown}, codes[chosen].max(1)[:, None])

    def shocks(populations: np.ndarray) -> OfForce:
        chosen = whose[populations]
        spaces = jax.tree.map(lambda values: values[np.minimum(chosen, len(values) - 1)], space)
        return OfForce(
            spaces, forecast._draws[chosen, 1:], np.repeat(base.years[populations, None], chosen.shape[1], 1)
        )

    return Component(
        central, "The draws of a forecast that was given.", shocks, None, forecast._pooled or np.ptp(whose[:, 0]) == 0
    )
