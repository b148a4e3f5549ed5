"""Which populations and forces to draw."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import matplotlib as mpl
import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from .._core.errors import InputError, listing
from .._data.counts import Counts
from .._data.moves import same
from .._data.populations import split
from .._results import statuses
from .._results.fit import Fit
from .._tables.columns import as_names, column
from .._tables.counts.sexes import sex_named
from .._tables.formats.reading import Source
from . import _style as style

Select: TypeAlias = Mapping[str, Any] | None

# With any other status the estimates are only where the search stopped.
SOUND = (statuses.CONVERGED, statuses.BOUNDARY)


def selected(table: pd.DataFrame, select: Select) -> Bool[np.ndarray, " rows"]:
    """The rows that have, in each column named, the value or one of the values given."""
    if select is not None and not isinstance(select, Mapping):
        raise InputError(f"`select` must map columns to values, as in {{'Year': 1990}}, but is {select!r}.")
    kept = np.ones(len(table), bool)
    for name, given in (select or {}).items():
        values = column(table, name, ", named in `select`")
        present, wanted = values.unique(), list(given) if pd.api.types.is_list_like(given) else [given]
        found = [[label for label in present if same(value, label)] for value in wanted]
        found = [
            exact or [label for label in present if sex_named(value) and sex_named(label) == sex_named(value)]
            for value, exact in zip(wanted, found, strict=True)
        ]
        if not all(found):
            raise InputError(f"No row has {name} {wanted[found.index([])]!r}. Choose from {listing(present, 12)}.")
        kept &= values.isin([label for matches in found for label in matches]).to_numpy()
    if not kept.any():
        raise InputError(f"No row has all of {select}. Change `select`.")
    return kept


def counts_of(fit: Fit, counts: Source, select: Select) -> tuple[pd.DataFrame, bool]:
    """The chosen rows of the fit's table, and whether it held rates alone."""
    if not isinstance(fit, Fit):
        raise InputError(f"`fit` must be a result of `jaxdemog.fit`, but is a {type(fit).__name__}.")
    data = Counts(counts)
    return data.table.loc[selected(data.table, select)], data._rates_alone


def forces_among(names: np.ndarray, order: Sequence[str], force: str | Sequence[str] | None) -> list[str]:
    """The forces asked for, or else all that have rows."""
    with_rows = set(names)
    present = [name for name in order if name in with_rows]
    if unknown := [name for name in as_names(force) if name not in present]:
        remedy = f"Choose from {listing(present, 30)}." if any(present) else "A law fitted alone has no name."
        raise InputError(f"No row informs a `force` called {listing(unknown)}. {remedy}")
    return as_names(force) or present


def title(keys: pd.DataFrame, row: int) -> str:
    """A population's name. A bare number tells little unless it is a year."""
    values = {name: keys[name].iloc[row] for name in keys.columns}
    return ", ".join(
        str(value) if isinstance(value, str) or str(name).lower() == "year" else f"{name} {value}"
        for name, value in values.items()
    )


def too_many(keys: pd.DataFrame, rows: Int[np.ndarray, " chosen"], most: int) -> InputError:
    example = keys.iloc[rows[:1]].to_dict("records")[0]
    return InputError(
        f"There are {len(rows):,} populations, and this plot takes {most}. Choose with `select`, as in {example}."
    )


def varying_among(table: pd.DataFrame, names: Iterable[str]) -> list[str]:
    return [name for name in names if len(column(table, name).unique()) > 1]


def year_column(names: Sequence[str]) -> str | None:
    """The column of calendar time, if there is one."""
    return next((name for word in ("year", "period", "cohort") for name in names if str(name).lower() == word), None)


def looks_of(keys: pd.DataFrame) -> list[dict[str, Any]]:
    """A line for each row of labels. Time has an order, so years run through one range of colour."""
    year = year_column(list(keys.columns))
    years, (times,) = split([keys], as_names(year))
    if len(years) < 3:
        return [style.line(i) for i in range(len(keys))]
    colours = mpl.colormaps["viridis"](0.9 * times.population / (len(years) - 1))
    _, (others,) = split([keys], [name for name in keys.columns if name != year])
    return [style.line(i) | {"color": tuple(colour)} for i, colour in zip(others.population, colours, strict=True)]
