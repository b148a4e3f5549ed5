"""Life tables and fertility tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from .._core.errors import recording_remarks, remark
from .._data.base import as_table
from .._data.populations import split
from .._tables.columns import column
from .._tables.counts.sexes import sex_column
from . import _style as style
from ._choice import Select, looks_of, selected, title
from ._measure import measure

_MOST_LINES = 8


def _spread_through(keys: pd.DataFrame) -> np.ndarray:
    """The places of a few populations. Each sex gets the same choice, so that they can be compared."""
    sex = sex_column(keys)
    places = (
        [np.arange(len(keys))] if sex is None else list(keys.groupby(sex, observed=True, dropna=False).indices.values())
    )
    most = _MOST_LINES if len(keys) <= _MOST_LINES else max(_MOST_LINES // len(places), 1)
    return np.unique([rows[round(i)] for rows in places for i in np.linspace(0, len(rows) - 1, most)])


def _some(table: pd.DataFrame, before: str) -> tuple[list[str], Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]]:
    """The columns that tell populations apart, and the name, rows and look of a few spread evenly through them."""
    labels = list(table.columns[: list(table.columns).index(column(table, before).name)])
    keys, (rows,) = split([table], labels)
    chosen = _spread_through(keys)
    if len(chosen) < len(keys):
        remark(
            "plot-shows-some",
            f"The curves by age are of {len(chosen)} of the {len(keys):,} populations. Choose with `select`.",
        )
    looks = looks_of(keys.iloc[chosen])
    return labels, (
        (title(keys, i), table.loc[rows.population == i], look) for i, look in zip(chosen, looks, strict=True)
    )


def _middles(rows: pd.DataFrame) -> np.ndarray:
    """An open group is drawn where it begins."""
    return rows["age"].to_numpy(float) + np.nan_to_num(rows["age_width"].to_numpy(float), posinf=0) / 2


def _banded(ax: Axes, x: ArrayLike, rows: pd.DataFrame, names: tuple[str, str, str], look: dict[str, Any]) -> Line2D:
    value, lower, upper = (rows[name].to_numpy(float) for name in names)
    ax.fill_between(x, lower, upper, color=look["color"], alpha=0.18, linewidth=0, gid="band")
    return ax.plot(x, value, gid="value", **look)[0]


def _as_estimates(rows: pd.DataFrame, labels: list[str], quantity: str, names: list[str]) -> pd.DataFrame:
    columns = dict(zip(("value", "se", "lower", "upper"), (rows[name] for name in names), strict=True))
    status = rows["status"].astype(object).replace("interpolated", "converged")
    return rows.loc[:, labels].assign(quantity=quantity, **columns, status=status)


def life_table(table: Any, *, select: Select = None) -> Figure:
    """The death rates, the survivors, and life expectancy with its interval, from `jaxdemog.life_table`.

    With more than two populations, the last panel shows the first age's life expectancy in each.
    """
    table = as_table(table)
    column(table, "lx", ". A table by cause has no such plot")
    table = table.loc[selected(table, select)]
    labels, populations = _some(table, "age")
    youngest = table.loc[table["age"] == table["age"].min()]
    rates, survivors, expectancy = style.panels(3, size=(4.4, 3.4))
    entries = {}
    for name, rows, look in populations:
        mx = column(rows, "mx").to_numpy(float)
        (entries[name],) = rates.plot(_middles(rows), np.where(mx > 0, mx, np.nan), marker=".", markersize=2, **look)
        survivors.plot(rows["age"], rows["lx"] / rows["lx"].max(), **look)
        if len(youngest) <= 2:
            _banded(expectancy, rows["age"], rows, ("ex", "ex_lower", "ex_upper"), look)
    rates.set(xlabel=style.label("age"), ylabel="Death rate (per year)", yscale="log")
    survivors.set(xlabel=style.label("age"), ylabel="Survivors (share)", ylim=(0, 1.02))
    if len(youngest) <= 2:
        expectancy.set(xlabel=style.label("age"), ylabel=style.label("life_expectancy"), ylim=(0, None))
    else:
        measure(
            _as_estimates(youngest, labels, "life_expectancy", ["ex", "ex_se", "ex_lower", "ex_upper"]), ax=expectancy
        )
        expectancy.set_ylabel(f"Life expectancy at age {table['age'].min():g} (years)")
    style.legend(survivors, entries if labels else {}, loc="lower left")
    return rates.figure  # pyright: ignore[reportReturnType]


def fertility(table: Any, *, select: Select = None) -> Figure:
    """From `jaxdemog.fertility_table`: total fertility and the mean age, or the rates if it is `by_age`."""
    table = as_table(table)
    table = table.loc[selected(table, select)]
    if "rate" not in table.columns:
        total, ages = style.panels(2, size=(5.4, 3.6))
        labels = list(table.columns[: list(table.columns).index(column(table, "tfr").name)])
        measure(_as_estimates(table, labels, "tfr", ["tfr", "tfr_se", "tfr_lower", "tfr_upper"]), ax=total)
        with recording_remarks(silently=True):  # it would say the same
            measure(table, "mean_age", ax=ages)
        return total.figure  # pyright: ignore[reportReturnType]
    (ax,) = style.panels(1)
    labels, populations = _some(table, "age")
    names = ("rate", "lower", "upper")
    entries = {name: _banded(ax, _middles(rows), rows, names, look) for name, rows, look in populations}
    peak = table["rate"].max()  # the limits at ages with few women can be far higher
    ax.set(
        xlabel=style.label("age"), ylabel="Fertility rate (per year)", ylim=(0, min(ax.get_ylim()[1], 2 * peak or 1))
    )
    style.legend(ax, entries if labels else {})
    return ax.figure  # pyright: ignore[reportReturnType]
