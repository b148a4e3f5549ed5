"""Fan charts and population pyramids."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter

from .._core.errors import InputError, listing
from .._data.base import as_table
from .._data.populations import split
from .._tables.columns import column
from .._tables.counts.sexes import sex_column
from .._tables.formats.reading import Source
from . import _style as style
from ._choice import Select, selected, title, too_many

_MOST_PANELS = 12


def _panels(table: Any, select: Select, before: str, size: tuple[float, float]) -> list[tuple[Any, Any]]:
    """The Axes and the rows of each population."""
    table = as_table(table)
    table = table.loc[selected(table, select)]
    keys, (rows,) = split([table], list(table.columns[: list(table.columns).index(column(table, before).name)]))
    if len(keys) > _MOST_PANELS:
        raise too_many(keys, np.arange(len(keys)), _MOST_PANELS)
    axes = style.panels(len(keys), size=size)
    for i, ax in enumerate(axes):
        style.heading(ax, title(keys, i))
    return [(ax, table.loc[rows.population == i]) for i, ax in enumerate(axes)]


def fan(table: Source, *, select: Select = None, since: float | None = None) -> Figure:
    """A fan chart of each population in a `forecast_table`. By default it shows up to 60 years before the jump-off."""
    panels = _panels(table, select, "quantity", (5.6, 3.7))
    for ax, rows in panels:
        future = rows.dropna(subset="value")
        first = (future if len(future) else rows.iloc[-1:])["year"].min() - 60 if since is None else since
        past, name = rows.loc[rows["year"] >= first], rows["quantity"].iloc[0]
        entries = {"Observed": ax.plot(past["year"], past["observed"], color=style.INK, linewidth=1.3)[0]}
        entries["Median"] = ax.plot(future["year"], future["value"], gid="value", **style.line(0))[0]
        has_level = "level" in rows.loc[:, "quantity":].columns
        level = f"{100 * rows['level'].iloc[0]:g}% prediction" if has_level else "Prediction"
        for words, end, alpha in (("Middle half", "_50", 0.35), (f"{level} interval", "", 0.18)):
            limits = future[f"lower{end}"], future[f"upper{end}"]
            entries[words] = ax.fill_between(
                future["year"], *limits, color=style.BLUE, alpha=alpha, linewidth=0, gid="band"
            )
        ax.set(
            xlabel="Year", ylabel=style.label("tfr") if name == "tfr" else f"Life expectancy at age {name[1:]} (years)"
        )
        ax.grid(axis="y", color="#E5E5E5")
        ax.set_axisbelow(True)
        style.legend(ax, entries if ax is panels[0][0] else {})
    _share_between_sexes(panels)
    return panels[0][0].figure


def _share_between_sexes(panels: list[tuple[Any, Any]]) -> None:
    firsts = {}
    for ax, rows in panels:
        labels = rows.iloc[:1, : list(rows.columns).index("quantity") + 1]
        unit = tuple(str(labels[name].iloc[0]) for name in labels.columns if name != sex_column(labels))
        if (first := firsts.setdefault(unit, ax)) is not ax:
            ax.sharey(first)
            ax.autoscale(axis="y")


def pyramid(table: Source, years: Sequence[float] | None = None, *, select: Select = None) -> Figure:
    """From `projection_table(..., by_age=True)`: the first year filled in, and later `years` in outline."""
    panels = _panels(table, select, "year", (5.2, 4.4))
    for ax, rows in panels:
        present, entries = np.unique(rows["year"]), {}
        if unknown := [year for year in years or () if year not in present]:
            raise InputError(f"The table has no year {listing(unknown)}. It runs from {present[0]} to {present[-1]}.")
        for i, year in enumerate(years or present[[0, -1]]):
            for sex, bars in rows.loc[rows["year"] == year].groupby("sex"):
                edges, people = (
                    np.append(bars["age"], bars["age"].max() + 1),
                    bars["count"] * (-1 if sex == "male" else 1),
                )
                look = (
                    {"fill": True, "color": style.BLUE, "alpha": 0.35} if i == 0 else style.line(i) | {"linestyle": "-"}
                )
                entries[f"{year:g}"] = ax.stairs(people, edges, orientation="horizontal", gid=sex, **look)
        ax.axvline(0, color=style.GREY, linewidth=0.8)
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: EngFormatter(sep="")(abs(value))))
        ax.set(
            xlabel="Men | women, by year of age" if (rows["sex"] == "male").any() else "Women, by year of age",
            ylabel=f"Age (years; the top bar is {rows['age'].max():g} and over)",
        )
        style.legend(ax, entries, loc="upper right")
    return panels[0][0].figure
