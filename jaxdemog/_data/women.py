"""The women in an episodes table, and how each came under observation, which selects her multiplier."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._core.errors import InputError, listing, remark
from .._engine.batches import padded_size
from .._solvers.duration.entrants import Entrants, cell_numbers
from .._solvers.problem import Clockwork, start_clocks
from .._tables.columns import column, factorise, numbers, refuse_rows
from ..forces._force import timed_clocks
from ..models._frailty import Frailty
from ..models._graph import DURATIONS
from ..models._model import Process
from .moves import state_columns, states_with
from .populations import Rows

Index = Int[np.ndarray, " rows"]

_CHILDHOOD = 15  # until which too little has happened to select women
_SAME_AGE = 1e-6
# By the number of durations that the forces read: the step on the way to the entries, and the kinds of women followed.
_STEP, _MOST_KINDS = (1 / 4, 1 / 4, 1.0), (256, 16, 8)
_FEW_AGES = 64  # of entry, each of which then ends a step


def states_of(table: pd.DataFrame, model: Process) -> Index:
    """The first living state that each row may be in, or -1."""
    names = state_columns(table, model)
    if "parity" in names:
        table = table.assign(parity=numbers(table, "parity", least=0).astype(int))
    kind, examples = factorise([pd.factorize(table[name])[0] for name in names], len(table))
    found = [states_with(model, {name: table[name].iloc[row] for name in names}) for row in examples]
    return np.array([states[0] if states else -1 for states in found])[kind]


@dataclasses.dataclass(frozen=True)
class Women:
    """They are numbered through all the populations."""

    table: pd.DataFrame
    woman: Index  # of each row
    order: Index  # the rows, by woman and then by time
    rows: Rows  # the population of each woman

    @classmethod
    def of(cls, table: pd.DataFrame, rows: Rows) -> "Women":
        ids = column(table, "id", ", which tells the episodes of one woman. If each row is a woman, number them")
        refuse_rows(table, ids.isna().to_numpy(), "id", "Every episode needs a woman.")
        woman, examples = factorise([rows.population, ids], len(table))
        keys = [numbers(table, name) for name in ("age", "parity") if name in table.columns]
        return cls(table, woman, np.lexsort([*keys, woman]), rows[examples])

    @functools.cached_property
    def first(self) -> Index:
        """Each one's first row."""
        return self.order[np.diff(self.woman[self.order], prepend=-1) != 0]

    @functools.cached_property
    def entries(self) -> pd.DataFrame:
        return self.table.iloc[self.first]

    def constant(self, values: np.ndarray, name: str) -> np.ndarray:
        """A value for each woman, from one for each row."""
        hers = values[self.first]
        refuse_rows(self.table, values != hers[self.woman], name, "It must be the same in all the rows of one woman.")
        return hers

    def remark_on_gaps(self, births: Bool[np.ndarray, " rows"]) -> None:
        if "parity" not in self.table.columns:
            return
        parity, earlier, later = numbers(self.table, "parity"), self.order[:-1], self.order[1:]
        skipped = (self.woman[earlier] == self.woman[later]) & (parity[later] != parity[earlier] + births[earlier])
        if skipped.any():
            remark(
                "unseen-births",
                f"In {len(np.unique(self.woman[later[skipped]])):,} histories the parity of an episode does not follow "
                f"from the one before, first for id {self.table['id'].iloc[later[skipped][0]]}. Births that no episode "
                "ends in are not counted, which biases the frailty. Give whole histories, and each woman her own `id`.",
            )


def _entered_model(women: Women, model: Frailty) -> Float[np.ndarray, " women"]:
    """For a woman in the first state, the age at which her durations began, as they do at marriage in some tables."""
    age = numbers(women.entries, "age")
    known = [duration for duration in model._entry_clocks if duration in women.table.columns]
    began = [age - np.asarray(pd.to_numeric(women.entries[duration], errors="coerce"), float) for duration in known]
    unknown = age if model._graph.starts_married and "since_status" not in known else 0 * age
    return functools.reduce(np.fmax, began, unknown)


def _is_in_first_state(women: Women, model: Frailty) -> Bool[np.ndarray, " women"]:
    """In the first-birth model every area is a first state."""
    return (states_of(women.entries, model) == 0) | model._graph.starts_married


def with_start(women: Women, model: Frailty) -> Frailty:
    """`model`, with the age at which its women are unselected, if that is not given and the episodes tell it."""
    if model.start is not None:
        return model
    first = _is_in_first_state(women, model)
    if "age" not in women.table.columns or not first.any():
        if not first.all():
            remark(
                "late-entry",
                "The episodes do not show how women reach the states in which they enter, so the frailty is that of "
                "the women as they enter, whatever their state. To say so yourself, give `start='entry'`.",
            )
        return model._evolve(start="entry")
    age, began = numbers(women.entries, "age"), _entered_model(women, model)
    by_age = any("age" in timed_clocks(model.forces[name]) for name in model._scaled_forces)
    populations = pd.Series(age).groupby(women.rows.population).indices.values()
    starts = {_start_of(age[some], began[some], first[some], by_age) for some in populations if first[some].any()}
    if len(starts) > 1:
        raise InputError(
            "The women of the populations seem to begin their risk at different ages. Give `frailty` that age as "
            "`start`, or `start='entry'` if each woman's begins when she enters."
        )
    return model._evolve(start=starts.pop())


def _start_of(age: np.ndarray, began: np.ndarray, first: np.ndarray, by_age: bool) -> float | None:
    """In one population. Forces that do not read the age cannot say when risk begins, but a cohort that enters can."""
    if np.ptp(began := began[first]) > _SAME_AGE:
        return None
    youngest = age < age.min() + _SAME_AGE
    together = not by_age and first[youngest].all() and (youngest.sum() > 1 or youngest.all())
    start = age.min() if together and began[0] < _SAME_AGE else began[0]
    return round(float(start), 6) if start > _SAME_AGE else None


@dataclasses.dataclass(frozen=True)
class Entries:
    waited: Float[np.ndarray, " women"]  # the years in the first state before she was observed
    later: Bool[np.ndarray, " women"]  # whether a solver must tell how she came to her state


def entries_of(women: Women, model: Frailty, covariates: dict[str, np.ndarray]) -> Entries:
    nobody = np.zeros(len(women.first), bool)
    if model.start == "entry":
        return Entries(0.0 * nobody, nobody)
    age, first, graph = numbers(women.entries, "age"), _is_in_first_state(women, model), model._graph
    began = _entered_model(women, model)
    waited = np.where(first, np.maximum(age - np.maximum(began, model._first_age), 0), 0)
    returning = not graph.starts_married and any(move.target == 0 for move in graph.moves)
    later = (~first | (returning & (waited > _SAME_AGE))) & (states_of(women.entries, model) >= 0)
    if model.start is None and np.ptp(began[first]) > _SAME_AGE and later.any():
        remark(
            "late-entry",
            f"Women begin at ages of their own, so the {later.sum():,} who enter in a later state are taken to have "
            "the whole distribution of multipliers. If all begin at one age, give it to `frailty` as `start`.",
        )
        later = nobody
    elif model.start is None and (selected := later | (waited > _SAME_AGE) & (age > _CHILDHOOD)).any():
        remark(
            "late-entry",
            f"{selected.sum():,} of {len(age):,} women enter late, and are taken to be those of a cohort that has been "
            "at risk until then. If their risk begins when they enter, give `frailty` `start='entry'`.",
        )
    late = later | (waited > _SAME_AGE)
    if late.any() and not state_columns(women.table, model) and len(set(graph.sources)) > 1:
        raise InputError(
            f"{late.sum():,} women enter late, and their states then tell of their frailty. Add a column `parity` or "
            "`from`, or give `frailty` `start='entry'`."
        )
    changing = [name for name, values in covariates.items() if np.any(values != values[women.first][women.woman])]
    if changing and (count := np.sum(late & (age > _CHILDHOOD))):
        remark(
            "late-entry",
            f"The {count:,} women who enter late are taken to have always had the {listing(changing)} that they "
            "have then. If that has changed, the fit is biased: give their whole histories.",
        )
    return Entries(np.where(later | (waited <= _SAME_AGE), 0, waited), later)


def _grouped(columns: dict[str, np.ndarray], numeric: list[str], population: Index, most: int) -> dict[str, np.ndarray]:
    """With the `numeric` columns put into fewer and fewer classes, until no population has more than `most` kinds."""
    classes, grouped = 2 * most, columns
    while numeric and classes > 2:
        _, examples = factorise([population, *grouped.values()], len(population))
        if np.bincount(population[examples]).max() <= most:
            break
        classes //= 2
        grouped = columns | {name: _class_means(columns[name], classes) for name in numeric}
    return grouped


def _class_means(values: np.ndarray, classes: int) -> np.ndarray:
    if len(np.unique(values)) <= classes:
        return values
    group = np.searchsorted(np.quantile(values, np.arange(1, classes) / classes), values)
    return (np.bincount(group, values) / np.maximum(np.bincount(group), 1))[group]


def _steps(model: Frailty, age: np.ndarray, step: float) -> Float[np.ndarray, " ages"]:
    first = model._first_age
    last, entering = max(age.max(), first + step), np.unique(age.round(9))
    common = entering if len(entering) <= _FEW_AGES else []
    marks = np.arange(first, last, step), model._landmarks("age").known, common
    ages = np.unique(np.concatenate([*marks, [last]]).round(9))
    return ages[(ages >= round(first, 9)) & (ages <= round(last, 9))]


def entrants(
    women: Women, model: Frailty, later: Bool[np.ndarray, " women"], covariates: dict[str, np.ndarray]
) -> tuple[Entrants, Index]:
    """The cells in which women enter later states, and the number of each woman's, from 1.

    Her covariates are taken to have been as they are when she enters.
    """
    table, population, baseline = women.entries.loc[later], women.rows.population[later], model.baseline
    age, state = numbers(table, "age"), states_of(table, model)
    spread = [duration for duration in DURATIONS if any(baseline._spread_states(duration))]
    ages = _steps(model, age, _STEP[len(spread)])
    step = np.searchsorted((ages[1:] + ages[:-1]) / 2, age).clip(1) - 1
    restarts = {duration: age - numbers(table, duration, ", which a force reads") for duration in spread}
    cohorts = {d: np.minimum(np.searchsorted(ages, at - _SAME_AGE), step + 1) for d, at in restarts.items()}
    cell = cell_numbers(baseline, len(ages) - 1, state, cohorts)

    levels = model._covariates()
    traits = {name: values[women.first][later] for name, values in covariates.items()}
    if "year" in model._timed_clocks:
        traits["cohort"] = numbers(table, "cohort") if "year" not in table.columns else numbers(table, "year") - age
    numeric = [name for name in traits if levels.get(name) is None]
    traits = _grouped(traits, numeric, population, _MOST_KINDS[len(spread)])
    kind, examples = factorise([population, *traits.values()], len(age))
    of_kinds = Rows(population[examples], women.rows.populations)

    # Each distinct cell gets a slot among those of its kind and step.
    distinct, cells = factorise([kind, step, cell], len(age))
    together = factorise([kind[cells], step[cells]], len(cells))[0]
    slot = Rows(together, together.max() + 1).places[distinct]
    shape = int(of_kinds.counts.max()), len(ages) - 1, padded_size(int(slot.max()) + 1)
    table_of_cells, place = np.zeros((of_kinds.populations, *shape), int), (of_kinds.places[kind], step, slot)
    table_of_cells[population, *place] = cell
    number = np.zeros(len(later), int)
    number[later] = 1 + np.ravel_multi_index(place, shape)

    by_kind = {name: of_kinds.pad(values[examples])[:, : shape[0]] for name, values in traits.items()}
    arrays: Any = _clockwork(model, by_kind, table_of_cells.shape[:2]), table_of_cells
    return Entrants(tuple(ages.tolist()), *arrays), number


def _clockwork(model: Frailty, traits: dict[str, np.ndarray], shape: tuple[int, ...]) -> Clockwork:
    """That of each population's kinds of women, at the first age. Their covariates are numbers already."""
    levels = model._covariates()
    start: Any = {"covariates": {name: known[0] if known else 0.0 for name, known in levels.items()}}
    start |= {"cohort": traits["cohort"]} if "year" in model._timed_clocks else {}
    clockwork = start_clocks(model, np.asarray(model._first_age), 0, start)
    clocks = clockwork.running, clockwork.still | {name: traits[name] for name in levels}
    return Clockwork(*({name: np.broadcast_to(v, shape) for name, v in of.items()} for of in clocks))  # pyright: ignore
