"""The covariates of the people in a table, for a measure to be averaged over."""

import copy
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from jaxtyping import Float

from .._core.components import Levels
from .._core.errors import InputError, check_limit, listing
from .._solvers.problem import Mix
from .._tables.columns import as_names, column, factorise, numbers, refuse_rows
from .._tables.formats.reading import Source
from .base import as_table
from .populations import Rows, describe, split

_MOST_KINDS = 20_000


class Sample(Mix):
    """People with their own covariates. As the `covariates` of a measure, they make it that of them all together.

    They are the people at the measure's first age, in the state that it starts from.

    Args:
        people: A table, or its path, with a row for each person. Rows that share an `id` are one person's.
        weight: A column of weights.
        by: Columns that divide the people into groups, each of which then has an element of the result. They
            broadcast against any array of ages.
    """

    def __init__(self, people: Source, *, weight: str | None = None, by: str | Sequence[str] | None = None) -> None:
        self.table = table = as_table(people)
        self._assigned: dict[str, object] = {}
        self._keys, (rows,) = split([table], as_names(by))
        if "id" in table.columns:
            refuse_rows(table, table["id"].isna().to_numpy(), "id", "Every row needs its person, or drop the column.")
        person = table["id"] if "id" in table.columns else np.arange(len(table))
        self._person, self._first = factorise([person], len(table))
        self._group = self._each_persons(rows.population, next(iter(self._keys.columns), ""), "")
        weights = np.ones(len(table)) if weight is None else numbers(table, weight, " of weights", least=0)
        self._weights = self._each_persons(weights, weight or "", "")
        if (empty := np.bincount(self._group, self._weights) == 0).any():
            raise InputError(f"The weights in `{weight}` are all 0 in {describe(self._keys, empty)}. Leave it out.")

    def __repr__(self) -> str:
        return f"Sample of {len(self._first):,} people" + (f", by {listing(self._keys)}" if self._groups else "")

    def assign(self, **covariates: object) -> Self:
        """The same people and groups, but with a value or a path for some covariates in place of their own."""
        changed = copy.copy(self)
        changed._assigned = self._assigned | covariates
        return changed

    def _each_persons(self, values: np.ndarray, name: str, remedy: str) -> np.ndarray:
        changing = values != values[self._first][self._person]
        refuse_rows(self.table, changing, name, f"It must be the same in all the rows of one `id`. {remedy}".strip())
        return values[self._first]

    def _covariate(self, name: str, levels: Levels) -> np.ndarray:
        remedy = f"To give it a path, use `assign({name}=...)`."
        if levels is None:
            return self._each_persons(numbers(self.table, name, ", which a force reads"), name, remedy)
        values = column(self.table, name, ", which a force reads")
        known = f"The levels that the model knows are {listing(levels, 20)}."
        refuse_rows(self.table, ~values.isin(levels).to_numpy(), name, known)
        return self._each_persons(values.to_numpy(object), name, remedy)

    @property
    def _groups(self) -> Sequence[str] | None:
        labels = [", ".join(f"{name} {value}" for name, value in row.items()) for row in self._keys.to_dict("records")]
        return None if self._keys.columns.empty else labels

    def _kinds(self, levels: Mapping[str, Levels]) -> tuple[dict[str, object], Float[np.ndarray, "*groups kinds"]]:
        if unread := [name for name in self._assigned if name not in levels]:
            raise InputError(f"No force reads {listing(unread)}. The model's covariates are [{listing(levels)}].")
        if several := [name for name, value in self._assigned.items() if np.ndim(np.array(value, object))]:
            raise InputError(f"`assign` gives all one value or path of {listing(several)}. For more, change the table.")
        read = {name: self._covariate(name, known) for name, known in levels.items() if name not in self._assigned}
        kind, examples = factorise([self._group, *read.values()], len(self._group))
        check_limit(len(examples), _MOST_KINDS, "The sample", "kinds of people", "Round its numeric covariates.")
        rows = Rows(self._group[examples], len(self._keys))
        chosen = (0 if self._groups is None else slice(None)), slice(rows.counts.max())
        weights = rows.pad(np.bincount(kind, self._weights), 0)[chosen]
        person = rows.pad(examples)[chosen]
        shares = weights / weights.sum(-1, keepdims=True)
        return {name: values[person] for name, values in read.items()} | self._assigned, shares
