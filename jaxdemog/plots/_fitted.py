"""Observed against expected shares, for a fit to episodes or to a panel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from .._core.errors import InputError
from .._data.episodes import Episodes
from .._data.panel import Panel
from .._data.populations import split
from .._results.fit import Fit
from ..models._graph import Grouping
from . import _style as style
from ._choice import Select, selected, title, too_many

_MOST_PANELS, _MOST_LINES = 12, 8
_FEW_PEOPLE = 20  # with fewer, an observed share would mostly show noise


def fitted(
    fit: Fit,
    data: Episodes | Panel,
    *,
    of: Grouping | None = None,
    ages: ArrayLike | None = None,
    by: str | Sequence[str] | None = None,
    select: Select = None,
    ax: Axes | None = None,
) -> Axes | list[Axes]:
    """The share in each parity or state by age: as observed (points), and as the fit expects (lines).

    There is a panel for each population and group, among which `select` chooses. Of more than eight states, the
    commonest are drawn. A point is hollow if it rests on under 20 people. The other arguments are as in `Fit.fitted`.
    """
    if not isinstance(fit, Fit) or not isinstance(data, Episodes | Panel):
        raise InputError("Give a fit, and its `jd.Episodes` or `jd.Panel`. For counts, use `plots.rates`.")
    table = fit.fitted(data, of=of, ages=ages, by=by)
    place = list(table.columns).index("age")
    groups, states = list(table.columns[:place]), table.columns[place + 1]
    keys, (rows,) = split([table], groups)
    if len(chosen := np.flatnonzero(selected(keys, select))) > _MOST_PANELS:
        raise too_many(keys, chosen, _MOST_PANELS)
    shares: Any = table.groupby(states, observed=True, sort=False)[["observed", "expected"]]
    largest = shares.max().max(axis=1)
    common = set(largest.loc[largest > 0].nlargest(_MOST_LINES).index)
    shown = [label for label in largest.index if label in common]

    axes, entries = style.panels(len(chosen), ax), {}
    for panel, number in zip(axes, chosen.tolist(), strict=True):
        group = table.loc[rows.population == number]
        for i, label in enumerate(shown):
            of_state, look = group.loc[group[states] == label], style.line(i)
            words = f"Parity {label}" if states == "parity" and label != "dead" else str(label).capitalize()
            entries[words] = panel.plot(of_state["age"], of_state["expected"], gid="expected", **look)[0]
            filling = np.where(of_state["people"] < _FEW_PEOPLE, "none", look["color"])
            marks = {"s": 11, "marker": style.MARKERS[i], "edgecolors": look["color"], "facecolors": filling}
            panel.scatter(of_state["age"], of_state["observed"], linewidths=0.7, gid="observed", **marks)
        panel.set(xlabel=style.label("age"), ylabel="Share of those followed", ylim=(-0.02, 1.02))
        style.heading(panel, title(keys, number), group.iloc[0, -1])
    entries["Expected"] = Line2D([], [], color=style.GREY)
    entries["Observed"] = Line2D([], [], color=style.GREY, linestyle="none", marker="o", markersize=3.5)
    if len(axes) == 1:
        style.legend(axes[0], entries, **style.BESIDE)
        return axes[0]
    style.legend(axes[0].figure, entries, loc="outside lower center", ncols=min(len(entries), 5))
    return axes
