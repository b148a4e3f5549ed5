"""A measure across a batch of populations, with its intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from .._core.errors import InputError, listing, remark
from .._data.base import as_table
from .._data.populations import split
from .._results.intervals import critical_value
from .._tables.columns import as_names, column, refuse_rows
from . import _style as style
from ._choice import SOUND, Select, looks_of, selected, title, varying_among, year_column

_MOST_NAMED = 16
_ESTIMATE = ["value", "se", "lower", "upper"]


def measure(
    table: Any,
    quantity: str | Sequence[str] | None = None,
    *,
    select: Select = None,
    x: str | None = None,
    lines: str | Sequence[str] | None = None,
    level: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Estimates and their intervals: lines within bands if `x` holds numbers, and otherwise points with bars.

    Args:
        table: From `Fit.estimate`, `Fit.to_frame` or `parity_table`, or a file that a command wrote.
        quantity: One or several columns, or values of the column `quantity`.
        select: The rows to draw, as in `{"Code": ["SWE", "NOR"]}`.
        x: The column along the bottom: by default the year, or else the last column that tells populations apart.
        lines: The columns whose values each have a line. By default all the others that tell populations apart.
        level: The coverage of intervals made from the standard errors. By default it is the table's own, or 0.95. A
            table's `lower` and `upper` are drawn unless it is given.
        ax: Where to draw.
    """
    table, own_level = as_table(table), getattr(table, "attrs", {}).get("level")
    table = table.loc[selected(table, select)]
    rows, names, coverage = _tidy(table, as_names(quantity), level, own_level)
    keys = key_columns(table)
    varying = varying_among(table, keys)
    x = x or year_column(varying) or next((name for name in varying[::-1] if name not in as_names(lines)), None)
    lines = [name for name in varying if name != x] if lines is None else as_names(lines)
    for name in [*lines, *as_names(x)]:
        rows[name] = column(table, name, " to draw by").array.take(rows["_row"].to_numpy())
    words, axis_label = _words(names)
    several = ["_quantity"] * (len(names) > 1)
    series = lines if x is None else [*lines, *several]
    if rows.duplicated([*lines, *as_names(x), "_quantity"]).any():
        raise InputError(f"Several rows fall on one point. Tell them apart with `lines` or `select`: {listing(keys)}.")

    if x is not None:
        refuse_rows(table, table[x].isna().to_numpy(), x, "Every row needs a place on the axis.")
    categories = words if x is None else []
    if x is not None and (rows[x].dtype.kind not in "iuf" or x not in varying_among(rows, [x])):
        levels, (codes,) = split([rows], [x])
        rows["_x"], categories = codes.population, list(levels[x])
    else:
        rows["_x"] = rows[x or "_quantity"].astype(float)
    groups, (members,) = split([rows], series)
    crowded = len(groups) > _MOST_NAMED
    if crowded:
        remark(
            "plot-shows-some",
            f"The {len(groups):,} lines are too many to name, so they look alike. Choose a few with `select`.",
        )

    (ax,) = style.panels(1, ax)
    entries, marks, looks = {}, {}, looks_of(groups)
    for i, points in rows.groupby(members.population):
        i, points = int(i), points.sort_values("_x")  # pyright: ignore[reportArgumentType]
        look: dict[str, Any] = style.line(0) | {"linewidth": 0.7, "alpha": 0.6} if crowded else looks[i]
        if categories:
            points = points.assign(_x=points["_x"] + (i - (len(groups) - 1) / 2) * min(0.15, 0.7 / len(groups)))
            look |= {"linestyle": "none", "marker": style.MARKERS[0 if crowded else (i + i // 8) % 8], "markersize": 5}
        name = [title(groups.loc[:, lines], i), *(words[groups[label].iloc[i]] for label in series[len(lines) :])]
        entries[", ".join(filter(None, name))] = _draw(ax, points, look, bool(categories))
        marks |= _mark(ax, points, look["color"])
    if x is None and len(groups) == 1:
        for place, value in rows.loc[~rows["_failed"], ["_x", "_value"]].to_numpy():
            ax.annotate(f"{value:.4g}", (place, value), (6, 0), textcoords="offset points", va="center", size="small")

    ax.set(xlabel="" if x is None else style.label(x), ylabel=axis_label)
    if categories:
        style.category_ticks(ax.xaxis, categories)
        ax.set_xlim(-0.6, len(categories) - 0.4)
    elif not np.any(rows["_x"] % 1):
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.ticklabel_format(axis="y", useOffset=False)
    if rows["_failed"].to_numpy().all():
        ax.set_yticks([])
    ax.grid(axis="y", color="#E5E5E5")
    ax.set_axisbelow(True)
    shown = entries if 1 < len(groups) <= _MOST_NAMED else {}
    style.legend(ax, shown | marks, **(style.BESIDE if len(shown) > 3 else {}))
    population = title(table.loc[:, [name for name in keys if name not in (*varying, x, "element")]], 0)
    intervals = coverage if np.isfinite(rows["_lower"].to_numpy()).any() else "no standard errors"
    style.heading(ax, f"{population} ({intervals})" if population else intervals.capitalize())
    return ax


def key_columns(table: pd.DataFrame) -> list[str]:
    """The columns that tell rows apart, which in every table of results come before the results."""
    names = list(table.columns)
    results = (i for i, name in enumerate(names) if name in ("status", "value") or f"{name}_se" in names)
    return [name for name in names[: next(results, 0)] if name != "quantity"]


def _tidy(
    table: pd.DataFrame, names: list[str], level: float | None, own_level: float | None
) -> tuple[pd.DataFrame, list[str], str]:
    """A row for each point, the names of the quantities, and words for the intervals."""
    drawn_level = (own_level or 0.95) if level is None else level
    z, long = critical_value(drawn_level), set(_ESTIMATE) <= set(table.columns)
    labels = table["quantity"].to_numpy() if long and "quantity" in table.columns else None
    if long:
        present = ["value"] if labels is None else list(pd.unique(labels))
    else:
        others = key_columns(table)
        present = [n for n in table.select_dtypes("number") if n not in others and not str(n).endswith("_se")]
    if unknown := [name for name in names if name not in present]:
        raise InputError(f"The table has no quantity {listing(unknown)}. Choose from {listing(present, 20)}.")
    if not names and len(present) != 1:
        raise InputError(f"Name the `quantity` to draw. Choose from {listing(present, 20)}.")

    names, given_limits, parts = names or present, long and level is None, []
    for i, name in enumerate(names):
        value, se = table.reindex(columns=_ESTIMATE[:2] if long else [name, f"{name}_se"]).to_numpy(float).T
        lower, upper = table[_ESTIMATE[2:]].to_numpy(float).T if given_limits else (value - z * se, value + z * se)
        status = table["status"].to_numpy(object) if "status" in table.columns else SOUND[0]
        columns = {"_row": np.arange(len(table)), "_quantity": i, "_status": status}
        part = pd.DataFrame(columns | {"_value": value, "_lower": lower, "_upper": upper})
        part = part if labels is None else part.loc[labels == name]
        part = part.assign(_failed=~part["_status"].isin(SOUND) | ~np.isfinite(part["_value"]))
        # A table may have no status, and then a lone missing error is the only sign of a failed fit.
        parts.append(part.assign(_doubtful=part["_lower"].isna() & part["_lower"].notna().any() & ~part["_failed"]))
    coverage = "limits as in the table" if given_limits and own_level is None else f"{100 * drawn_level:g}% intervals"
    return pd.concat(parts, ignore_index=True), names, coverage


def _words(names: list[str]) -> tuple[list[str], str]:
    """What tells each quantity from the others, and the label of their axis, which has what they have in common."""
    words, units = zip(*map(style.named, names), strict=True)
    if len(names) == 1:
        return list(words), style.label(names[0])
    if len(set(units)) > 1 or not units[0]:
        return [f"{w} ({unit})" if unit else w for w, unit in zip(words, units, strict=True)], "Value"
    parts = [phrase.split() for phrase in words]
    agree = ([len(set(place)) == 1 for place in zip(*(p[::way] for p in parts), strict=False)] for way in (1, -1))
    start, end = ([*same, False].index(False) for same in agree)
    if not all(p[start : len(p) - end] for p in parts):
        start = end = 0
    common = " ".join(parts[0][:start] + parts[0][len(parts[0]) - end :]) or "Value"
    return [" ".join(p[start : len(p) - end]) for p in parts], style.with_unit(common[0].upper() + common[1:], units[0])


def _draw(ax: Axes, rows: pd.DataFrame, look: dict[str, Any], bars: bool) -> Line2D:
    x, sound = rows["_x"].to_numpy(), ~(rows["_failed"] | rows["_doubtful"]).to_numpy()
    value, lower, upper = (np.where(sound, rows[name], np.nan) for name in ("_value", "_lower", "_upper"))
    (drawn,) = ax.plot(x, value, gid="value", **look)
    alone = np.ones(len(x), bool) if bars else sound & ~np.append(False, sound[:-1]) & ~np.append(sound[1:], False)
    if not bars:
        ax.fill_between(x, lower, upper, color=look["color"], alpha=0.2, linewidth=0, gid="band")
        ax.plot(x[alone], value[alone], ".", color=look["color"])
    ax.vlines(x[alone], lower[alone], upper[alone], color=look["color"], linewidth=1.2, gid="bars")
    return drawn


def _mark(ax: Axes, rows: pd.DataFrame, colour: str) -> dict[str, Line2D]:
    """Set apart what is not a sound estimate, and return the entries for the legend."""
    entries = {}
    for status, failed in rows.loc[rows["_failed"]].groupby("_status", dropna=False):
        style.along_bottom(ax, failed["_x"], marker="x", color=colour, gid="unsound")
        words = "No value" if status in SOUND else str(status).replace("_", " ").capitalize()
        entries[words] = Line2D([], [], marker="x", color=style.INK, linestyle="none")
    at_bound = (rows["_status"] == "boundary") & ~rows["_failed"]
    doubtful = rows["_doubtful"] & ~at_bound
    for words, chosen, marker in (("At a boundary", at_bound, "s"), ("No error: see its status", doubtful, "o")):
        if np.any(chosen):
            look: dict[str, Any] = {"marker": marker, "markerfacecolor": "none", "linestyle": "none"}
            ax.plot(rows["_x"][chosen], rows["_value"][chosen], color=colour, gid="doubtful", **look)
            entries[words] = Line2D([], [], color=style.INK, **look)
    return entries
