"""The parts of a difference, as bars by age."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._data.base import as_table
from .._data.populations import split
from .._tables.columns import column
from . import _style as style
from ._choice import Select, selected, title, too_many

_MOST_PANELS, _MOST_PARTS = 12, 7
_PARTS = "cause", "order", "force"
_HATCHES = "", "//", "..", "\\\\", "xx", "--", "++", "oo"


def decomposition(table: Any, *, select: Select = None, ax: Axes | None = None) -> Axes | list[Axes]:
    """The contributions from `jaxdemog.decompose`, with a panel for each pair.

    Causes, orders or forces are stacked, the seven largest by name. Without them each bar has its interval.
    """
    table = as_table(table)
    column(table, "contribution", ". Give the result of `decompose`")
    table, names = table.loc[selected(table, select)], list(table.columns)
    part = next((name for name in _PARTS if name == names[names.index("age") - 1]), None)
    keys, (rows,) = split([table], names[: names.index(part or "age")])
    if len(keys) > _MOST_PANELS:
        raise too_many(keys, np.arange(len(keys)), _MOST_PANELS)
    parts = pd.Series(table[part] if part else "", table.index).astype(str)
    largest = table["contribution"].abs().groupby(parts, observed=True, sort=False).sum().nlargest(_MOST_PARTS).index
    shown = [name for name in parts.unique() if name in largest] + ["Others"] * (parts.nunique() > _MOST_PARTS)
    table = table.assign(_part=parts.where(parts.isin(shown), "Others"))

    axes, entries = style.panels(len(keys), ax), {}
    for number, panel in enumerate(axes):
        pair = table.loc[rows.population == number]
        entries |= _stacked(panel, pair, shown)
        if len(shown) == 1 and "lower" in pair.columns:
            panel.vlines(np.arange(len(pair)), pair["lower"], pair["upper"], color="black", linewidth=0.8, gid="limits")
        total = f"a gap of {pair['contribution'].sum(skipna=False):.3g}"
        style.heading(panel, ": ".join(filter(None, [title(keys, number), total])), str(pair["status"].iloc[0]))
    if len(shown) > 1:
        style.legend(axes[-1], {f"Order {n}" if part == "order" else n: v for n, v in entries.items()}, **style.BESIDE)
    return axes[0] if len(axes) == 1 else axes


def _stacked(ax: Axes, pair: pd.DataFrame, parts: list[str]) -> dict[str, Any]:
    cells: Any = pair.groupby(["age", "age_width", "_part"], observed=True, dropna=False)["contribution"]
    sums = cells.sum(min_count=1).unstack()
    above, below, bars = np.zeros(len(sums)), np.zeros(len(sums)), {}
    for i, name in enumerate(parts):
        values = np.nan_to_num(sums.reindex(columns=[name]).to_numpy(float)[:, 0])
        look = {"color": style.COLOURS[i], "hatch": _HATCHES[i], "edgecolor": "white", "linewidth": 0}
        bars[name] = ax.bar(np.arange(len(sums)), values, bottom=np.where(values < 0, below, above), **look)
        above, below = above + np.maximum(values, 0), below + np.minimum(values, 0)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ages = ["Any" if np.isnan(age) else f"{age:g}" + "+" * bool(np.isinf(width)) for age, width in sums.index]
    style.category_ticks(ax.xaxis, ages, 12)
    ax.set(xlabel="Age at the start of the group (years)", ylabel="Contribution")
    return bars
