"""Residuals on a Lexis surface."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from .._core.errors import InputError, listing
from .._data.counts import Counts
from .._data.moves import forces_of
from .._data.populations import split
from .._engine.batches import single
from .._results.expected import Residual, cells
from .._results.expected import residuals as residuals_of
from .._results.fit import Fit
from .._tables.columns import column, numbers
from .._tables.formats.reading import Source
from . import _style as style
from ._choice import SOUND, Select, counts_of, forces_among, title, varying_among, year_column

_LABELS = {
    "deviance": "Deviance residual",
    "pearson": "Pearson residual",
    "relative": "Observed above fitted (%)",
}


def residuals(
    fit: Fit,
    counts: Source,
    *,
    select: Select = None,
    force: str | None = None,
    x: str | None = None,
    y: str = "age",
    residual: Residual | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The residual in each cell of `x` and `y`: red where more happened than the fit expects, and blue where less.

    Args:
        fit: A fitted law or model.
        counts: Its counts table. A population's rows that fall in one cell are added up.
        select: The rows to draw, as in `{"Code": "SWE"}`.
        force: Which of a model's forces, if several have rows.
        x: The column along the bottom: by default the year, or else the one column that tells the populations apart.
        y: The column up the side.
        residual: As in `Fit.fitted`. The default is `"deviance"`, or `"relative"` for rates alone.
        ax: Where to draw.
    """
    table, rates_alone = counts_of(fit, counts, select)
    residual = residual or ("relative" if rates_alone else "deviance")
    if rates_alone and residual != "relative":
        raise InputError(f"Rates alone have no {residual} residuals. Leave out `residual`.")
    varying = varying_among(table, fit._keys.columns)
    x = x or year_column([*varying, *table.columns]) or next(iter(varying), None)
    if x is None:
        raise InputError(f"The table has no years. Name a column as `x`, from {listing(table.columns, 20)}.")
    if others := [name for name in varying if name not in (x, y)]:
        raise InputError(f"Populations that differ in {listing(others)} would overlap. Choose one with `select`.")
    found = cells(fit, table)
    names = forces_among(found.force, [name or "" for name in forces_of(single(fit._space.template), "Count")], force)
    if len(names) > 1:
        raise InputError(f"The rows inform several forces. Choose a `force` from {listing(names, 30)}.")

    of_force = found.force == names[0]
    table, population = table.loc[of_force], found.population[of_force]
    (left, right, x_names), (bottom, top, y_names) = _extent(table, x), _extent(table, y)
    boxes, (rows,) = split([pd.DataFrame({"l": left, "r": right, "b": bottom, "t": top})], list("lrbt"))
    events, expected, unsound = (
        np.bincount(rows.population, values)
        for values in (numbers(table, "events"), found.expected[of_force], ~np.isin(fit._status, SOUND)[population])
    )
    values = residuals_of(events, expected, residual) * (100 if residual == "relative" else 1)
    corners, sound = boxes[list("lbrbrtlt")].to_numpy().reshape(-1, 4, 2), unsound == 0

    (ax,) = style.panels(1, ax, (7.6, 4.6))
    _surface(ax, corners[sound], values[sound], residual)
    if not sound.all():
        look: dict[str, Any] = {"facecolor": "#DDDDDD", "edgecolor": style.GREY, "hatch": "////", "linewidth": 0}
        ax.add_collection(PolyCollection(list(corners[~sound]), gid="unsound", **look))
        words = listing(sorted({s.replace("_", " ") for s in fit._status[population] if s not in SOUND}))
        style.legend(ax, {words.capitalize(): Patch(**look)}, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)
    ax.set(xlim=(left.min(), right.max()), ylim=(bottom.min(), top.max()), facecolor="#BBBBBB")
    for axis, name, categories in ((ax.xaxis, x, x_names), (ax.yaxis, y, y_names)):
        axis.set_label_text(style.label(name))
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
        if categories:
            style.category_ticks(axis, categories)
    same = fit._keys.drop(columns=[name for name in (x, y) if name in fit._keys.columns])
    style.heading(ax, ", ".join(filter(None, [title(same, population[0]), names[0]])))
    return ax


def _extent(table: pd.DataFrame, name: str) -> tuple[np.ndarray, np.ndarray, list[Hashable]]:
    """Where each row's cell starts and ends on an axis, and the names along it if they are not times."""
    values = column(table, name, " for an axis")
    if f"{name}_width" in table.columns:
        return *Counts(table)._band(name), []
    if year_column([name]) and values.dtype.kind in "iuf":
        start = numbers(table, name)
        steps = np.diff(np.unique(start))
        return start, start + (steps.min() if steps.size else 1), []
    keys, (rows,) = split([table], [name])
    return rows.population - 0.5, rows.population + 0.5, list(keys[name])


def _surface(ax: Axes, corners: np.ndarray, values: np.ndarray, kind: str) -> None:
    # A few wild cells must not pale the rest, nor may mere noise look like a pattern.
    finite = abs(values[np.isfinite(values)])
    reach = max(np.quantile(finite, 0.98) if finite.size else 0, 1 if kind == "relative" else 3)
    reach = min(reach, 100) if kind == "relative" else reach
    shown = np.nan_to_num(values, nan=np.nan, posinf=2 * float(reach))
    cells = PolyCollection(list(corners), array=shown, cmap="RdBu_r", clim=(-reach, reach), gid="residuals")
    cells.set(linewidth=0, antialiased=False, rasterized=len(values) > 2000)
    ax.add_collection(cells)
    extend = ("neither", "min", "max", "both")[int(np.any(shown < -reach)) + 2 * int(np.any(shown > reach))]
    ax.figure.colorbar(cells, ax=ax, label=_LABELS[kind], extend=extend)
