"""A table's deaths as batches, with whatever else its life tables need of it."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..._core.errors import InputError, listing, remark
from ..._data import prevalence
from ..._data.base import as_table
from ..._data.causes import gathered
from ..._data.grids import Grids, Part, labels_of, to_grid
from ..._data.populations import describe, split
from ..._schedules import closing
from ..._schedules.grid import Grid, Kind
from ..._schedules.life_tables.further import Further
from ..._schedules.outcome import Codes
from ..._tables.counts.roles import among
from ..._tables.counts.sexes import FEMALE, MALE, sex_column, sex_named
from ..._tables.formats.reading import Source
from .options import Options

Carried = dict[str, np.ndarray]

_MANY_PEOPLE = 50.0
_ALL_CAUSES, _WOMEN = "cause 0", ("women's events", "women's exposure")


class Deaths(NamedTuple):
    """Some populations that have the same age groups."""

    populations: Int[np.ndarray, " populations"]
    grid: Grid
    carried: Carried  # further sums over each cell's rows
    unfinished: Bool[np.ndarray, " populations"] | None = None
    forecast: Float[np.ndarray, "populations ages ages"] | None = None  # the covariance of its errors
    status: Codes | None = None  # of the forecast
    columns: Carried | None = None  # with a value for each population

    def only(self, chosen: np.ndarray) -> "Deaths":
        return self if chosen.all() else jax.tree.map(lambda values: values[chosen], self)

    def rules(self, in_wanted_ages: Callable[[Grid], Grid]) -> closing.Rules:
        grid, carried, rules = self.grid, self.carried, closing.Rules(unfinished=self.unfinished)
        if _WOMEN[0] in carried:
            women = grid.replace(events=carried[_WOMEN[0]], exposure=carried[_WOMEN[1]])
            rules = rules._replace(women=in_wanted_ages(women))
        if _ALL_CAUSES in carried and grid.counted:
            rules = rules._replace(all_causes=in_wanted_ages(grid.replace(events=carried[_ALL_CAUSES])))
        return rules

    @property
    def causes(self) -> Float[np.ndarray, "populations 1+causes ages"]:
        size = sum(name.startswith("cause ") for name in self.carried)
        return np.stack([self.carried[f"cause {i}"] for i in range(size)], axis=1)

    def further(self, options: Options) -> Further:
        return Further(
            ill=None if options.prevalence is None else prevalence.shares_in(self.carried),
            causes=self.causes if options.by_cause else None,
            forecast=self.forecast,
            until=None if options.until is None else np.array([options.until], float),
            interest=None if options.interest is None else np.array([options.interest], float),
        )


def read(counts: Source, by: str | Sequence[str] | None, options: Options) -> tuple[Grids, list[Hashable]]:
    """Also the labels of the causes, if the table is to be by cause."""
    table, labels, carried = as_table(counts), [], {}
    along = "year" if options.cohort and not among(table, ["cohort"]) else None
    by = labels_of(table, by, along, lone_sex=True)
    by = [*by, *(name for name in among(table, ["cohort"]) if options.cohort and name not in by)]
    of_survey = among(table, [options.prevalence, f"{options.prevalence}_se", "surveyed"] if options.prevalence else [])
    column = next((name for name in among(table, ["cause"]) if name not in by), None)
    if column is None and (options.by_cause or options.without):
        raise InputError("`without` and `by_cause` need a column `cause`. Add one, and leave it out of `by`.")
    if column is not None and (options.by_cause or options.without or len(table[column].unique()) > 1):
        causes = gathered(table, column, by, of_survey)
        table = causes.without(options.without) if options.without else causes.table
        labels, carried = (causes.labels, causes.carried) if options.by_cause else ([], {})
        carried |= {_ALL_CAUSES: causes.events[0]} if options.without else {}
        if not (options.by_cause or options.without):
            remark("causes-added", f"The table is of all these causes together: {listing(causes.labels)}.")
    if options.prevalence is not None:
        carried |= prevalence.sums_of(table, options.prevalence)
        table = table.drop(columns=of_survey)
    name, hmd = sex_column(table), options.method == "hmd"
    together = options.sex == "both" and name is not None and any(map(sex_named, table[name].unique()))
    sex = None if together else options.sex
    grids = to_grid(
        table, by, Kind.DEATHS, along=along, sex=sex, open_ended=options.open_ended, carried=carried, halves=hmd
    )
    return _with_both_sexes(grids, together) if together or (hmd and grids.counted) else grids, labels


def _with_both_sexes(grids: Grids, alone: bool) -> Grids:
    """A total of the two sexes gets the women's counts. If it is wanted `alone`, it is made from them."""
    if (name := sex_column(grids.keys)) is None:
        return grids
    units, (rows,) = split([grids.keys], [column for column in grids.keys.columns if column != name])
    parts, carried, made = [], [], np.zeros(len(units), bool)
    for part, sums in zip(grids.parts, grids.carried, strict=True):
        unit, sexes = rows.population[part.populations], grids.sexes[part.populations]
        women, men = np.full((2, len(units)), -1)
        women[unit[sexes == FEMALE]], men[unit[sexes == MALE]] = map(np.flatnonzero, (sexes == FEMALE, sexes == MALE))
        paired = (women >= 0) & (men >= 0)
        totals = paired[unit] & pd.isna(sexes)
        if not alone and not totals.all():
            parts.append(part.only(~totals))
            carried.append({key: values[~totals] for key, values in sums.items()})
        if len(chosen := np.flatnonzero(paired) if alone else unit[totals]):
            grid, added = _added(part.grid, sums, women[chosen], men[chosen])
            parts.append(Part(chosen if alone else part.populations[totals], grid, part.steps))
            carried.append(added)
            made[chosen] = True
    if alone and not (made.all() and grids.counted):
        raise InputError(
            f"sex='both' adds up the deaths and exposure of the two sexes, at the same ages. Give those for "
            f"{describe(units, ~made | (not grids.counted))}."
        )
    labels = {"keys": units, "sexes": np.full(len(units), None, object)} if alone else {}
    return grids._replace(parts=parts, carried=carried, **labels)


def _added(grid: Grid, sums: Carried, women: np.ndarray, men: np.ndarray) -> tuple[Grid, Carried]:
    """The rule for infants is that of each sex, weighted by its deaths."""
    first, second = grid[women], grid[men]
    if np.any((first.last != second.last) & (grid.edges[np.minimum(first.last, second.last)] < closing.FEW_LEFT)):
        raise InputError("The ages of the two sexes end differently, so they cannot be added up. Give both the same.")
    # Many people of one sex and none of the other means that a cell is missing.
    fewer, more = (choose(first.exposure, second.exposure) for choose in (np.minimum, np.maximum))
    known = np.asarray((fewer > 0) | (more < _MANY_PEOPLE) | (grid.edges[:-1] >= closing.FEW_LEFT))
    known &= np.any(fewer > 0, axis=-1, keepdims=True)
    first, second = (one.replace(events=one.events * known, exposure=one.exposure * known) for one in (first, second))
    events = first.events + second.events
    male = np.where(events[..., 0] > 0, second.events[..., 0] / np.maximum(events[..., 0], 1e-300), 0.5)
    both = first.replace(
        events=events,
        exposure=first.exposure + second.exposure,
        given=(first.given | second.given) & (known.any(-1, keepdims=True) | (grid.open.ndim == 1)),
        open=np.where(first.last >= second.last, first.open, second.open),
        male=male,
    )
    added = {key: values[women] + values[men] for key, values in sums.items()}
    return both, added | dict(zip(_WOMEN, map(np.asarray, (first.events, first.exposure)), strict=True))


def hmd_ages(
    keys: pd.DataFrame, batches: list[Deaths], grids: list[Grid], of_each: list[closing.Rules]
) -> Float[np.ndarray, " populations"] | None:
    """Those from which the HMD's law takes over: the younger of the two sexes'."""
    ages, whole = np.full(len(keys), np.inf), np.zeros(len(keys), bool)
    for deaths, grid, rules in zip(batches, grids, of_each, strict=True):
        if np.any(grid.widths[: grid.last.max() + 1 - np.all(grid.open | (grid.last < grid.last.max()))] != 1):
            raise InputError("The HMD's protocol needs single years of age. Leave out `method`, or use `split_ages`.")
        events = grid.events if rules.all_causes is None else rules.all_causes.events
        if rules.women is not None:
            events = np.minimum(rules.women.events, grid.events - rules.women.events)
        ages[deaths.populations] = closing.hmd_closing_ages(grid.replace(events=events))
        whole[deaths.populations] = rules.women is not None
    if not batches[0].grid.counted:
        remark(
            "no-smoothing",
            "The HMD's protocol smooths the oldest ages by their deaths. With rates alone, they stay as given.",
        )
        return None
    pair = split([keys], [name for name in keys.columns if name != sex_column(keys)])[1][0]
    if (alone := (pair.counts[pair.population] == 1) & ~whole).any():
        remark(
            "hmd-one-sex",
            f"The HMD smooths old ages by the deaths of each sex, but {describe(keys, alone)} has one sex, or only "
            "their total. That can move e0 by 0.02, and e90 by 0.2. Give both, as in events=['Female', 'Male'], and "
            "for their total sex='both'.",
            keys.loc[alone],
        )
    return pair.pad(ages, np.inf).min(axis=1)[pair.population]
