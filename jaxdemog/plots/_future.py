"""Fan charts and population pyramids."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter

from .._core.errors import InputError, listing
from .._data.base import as_table
from .._data.populations import split
from .._tables.columns import find_column
from .._tables.counts.sexes import sex_column
from .._tables.formats.reading import Source
from . import _style as style
from ._choice import Select, selected, title, too_many

_MOST_PANELS = 12
_ENDS = "lower", "upper"
_RESULTS = {
    "population": "People",
    "births": "Births in the year",
    "deaths": "Deaths in the year",
    "net_migrants": "Net migrants in the year",
    "under_15": "Share under 15",
    "from_65": "Share aged 65 and over",
    "old_age_ratio": "People of 65 and over for each of 15 to 64",
    "median_age": "Median age (years)",
}


def _panels(table: Any, select: Select, before: str, size: tuple[float, float]) -> list[tuple[Any, Any]]:
    """The Axes and the rows of each population."""
    table = as_table(table)
    table = table.loc[selected(table, select)].reset_index(drop=True)
    keys, (rows,) = split([table], list(table.columns[: list(table.columns).index(find_column(table, before))]))
    if len(keys) > _MOST_PANELS:
        raise too_many(keys, np.arange(len(keys)), _MOST_PANELS)
    axes, order = style.panels(len(keys), size=size), [name for name in ("year", "age") if name in table.columns]
    for i, ax in enumerate(axes):
        style.heading(ax, title(keys, i))
    return [(ax, table.loc[rows.population == i].sort_values(order)) for i, ax in enumerate(axes)]


def fan(table: Source, column: str | None = None, *, select: Select = None, since: float | None = None) -> Figure:
    """A fan chart of each population in a `forecast_table`, or of a `column` in a `projection_table`.

    By default a forecast shows up to 60 years before its jump-off, and a projection the population.
    """
    table = as_table(table)
    if "quantity" not in table.columns and "population" in table.columns:
        return _fan_of_projection(table, column or "population", select, since)
    if column is not None:
        raise InputError("`column` is for a `projection_table` that is not by age. Leave it out, or give such a table.")
    panels = _panels(table, select, "quantity", (5.6, 3.7))
    for ax, rows in panels:
        future = rows.dropna(subset="value")
        first = (future if len(future) else rows.iloc[-1:])["year"].min() - 60 if since is None else since
        past, name = rows.loc[rows["year"] >= first], rows["quantity"].iloc[0]
        entries = {"Observed": ax.plot(past["year"], past["observed"], color=style.INK, linewidth=1.3)[0]}
        entries["Median"] = ax.plot(future["year"], future["value"], gid="value", **style.line(0))[0]
        for words, end, alpha in (("Middle half", "_50", 0.35), (_interval(rows.loc[:, "quantity":]), "", 0.18)):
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


def _interval(results: Any) -> str:
    return f"{100 * results['level'].iloc[0]:g}% prediction interval" if "level" in results else "Prediction interval"


def _fan_of_projection(table: Any, name: str, select: Select, since: float | None) -> Figure:
    if table[name := find_column(table, name)].dtype.kind != "f":
        raise InputError(f"The column {name!r} is not a result. Choose one such as 'population' or 'old_age_ratio'.")
    table = table if since is None else table.loc[table["year"] >= since]
    panels = _panels(table, select, "year", (5.6, 3.7))
    for ax, rows in panels:
        entries = {"Median": ax.plot(rows["year"], rows[name], gid="value", **style.line(0))[0]}
        if f"{name}_lower" in rows:
            limits, look = (rows[f"{name}_{end}"] for end in _ENDS), {"color": style.BLUE, "alpha": 0.2, "linewidth": 0}
            entries[_interval(rows.loc[:, "year":])] = ax.fill_between(rows["year"], *limits, gid="band", **look)
            style.legend(ax, entries if ax is panels[0][0] else {})
        ax.set(xlabel="Year", ylabel=_RESULTS.get(name) or style.label(name))
        if rows[name].abs().max() >= 1e4:
            ax.yaxis.set_major_formatter(FuncFormatter(_in_words))
        ax.grid(axis="y", color="#E5E5E5")
        ax.set_axisbelow(True)
    return panels[0][0].figure


def _in_words(value: float, _: object) -> str:
    return EngFormatter(sep="")(value).replace("G", "bn")


def _share_between_sexes(panels: list[tuple[Any, Any]]) -> None:
    firsts = {}
    for ax, rows in panels:
        labels = rows.iloc[:1, : list(rows.columns).index("quantity") + 1]
        unit = tuple(str(labels[name].iloc[0]) for name in labels.columns if name != sex_column(labels))
        if (first := firsts.setdefault(unit, ax)) is not ax:
            ax.sharey(first)
            ax.autoscale(axis="y")


def pyramid(table: Source, years: Sequence[float] | None = None, *, select: Select = None) -> Figure:
    """From `projection_table(..., by_age=True)`: the first year filled in, and later `years` in outline, with any
    limits as a band."""
    if not {"sex", "age", "count"} <= set((table := as_table(table)).columns):
        raise InputError("A pyramid needs the people by age. Give it a `projection_table` with by_age=True.")
    panels, years = _panels(table, select, "year", (5.2, 4.4)), None if years is None else np.ravel(years).tolist()
    for ax, rows in panels:
        present, entries = np.unique(rows["year"]), {}
        if unknown := [year for year in years or () if year not in present]:
            raise InputError(f"The table has no year {listing(unknown)}. It runs from {present[0]} to {present[-1]}.")
        for i, year in enumerate(years or present[[0, -1]]):
            for sex, bars in rows.loc[rows["year"] == year].groupby("sex", observed=True):
                edges, side = np.append(bars["age"], bars["age"].max() + 1), -1 if sex == "male" else 1
                line = style.line(i) | {"linestyle": "-"}
                look = {"fill": True, "color": style.BLUE, "alpha": 0.35} if i == 0 else line
                entries[f"{year:g}"] = ax.stairs(side * bars["count"], edges, orientation="horizontal", gid=sex, **look)
                if "count_lower" in bars and (bars["count_lower"] < bars["count_upper"]).any():
                    lower, upper = (side * bars[f"count_{end}"].to_numpy() for end in _ENDS)
                    look = {"fill": True, "color": line["color"], "alpha": 0.2, "linewidth": 0, "gid": f"{sex} band"}
                    band = ax.stairs(upper, edges, baseline=lower, orientation="horizontal", **look)
                    entries[_interval(bars.loc[:, "year":]).replace("prediction interval", "limits")] = band
        ax.axvline(0, color=style.GREY, linewidth=0.8)
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, place: _in_words(abs(value), place)))
        ax.set(
            xlabel="Men | women, by year of age" if (rows["sex"] == "male").any() else "Women, by year of age",
            ylabel=f"Age (years; the top bar is {rows['age'].max():g} and over)",
        )
        style.legend(ax, entries, loc="upper right")
    return panels[0][0].figure
