"""The look that the figures share: colours, line styles, labels, and panels."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine

from .._core.errors import InputError

# Okabe and Ito's palette for colour-blind readers, with grey for its yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
BLUE, VERMILION, GREEN, _, ORANGE = COLOURS[:5]
INK, GREY = "#222222", "#777777"
DASHES = ("-", "--", ":", "-.", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)), (0, (2, 3)), (0, (8, 2, 2, 2)))
MARKERS = "os^Dv<>P"

_NAMES = {
    "age": ("Age", "years"),
    "since_birth": ("Time since the last birth", "years"),
    "since_status": ("Time in the status", "years"),
    "age_at_status": ("Age on entering the status", "years"),
    "year": ("Year", ""),
    "cohort": ("Cohort", "year of birth"),
    "tfr": ("Total fertility", "births per woman"),
    "childless": ("Childless", "share of women"),
    "mean": ("Mean age", "years"),
    "sd": ("Standard deviation of age", "years"),
    "mean_age": ("Mean age at birth", "years"),
    "mean_age_at_birth": ("Mean age at birth", "years"),
    "expected_births": ("Expected births", "per woman"),
    "survival": ("Survival", "probability"),
    "time_spent": ("Time lived", "years"),
    "mean_wait": ("Mean wait", "years"),
    "life_expectancy": ("Life expectancy", "years"),
    "generation_length": ("Length of a generation", "years"),
    "gross_reproduction_rate": ("Gross reproduction rate", "per generation"),
    "net_reproduction_rate": ("Net reproduction rate", "per generation"),
    "male_net_reproduction_rate": ("Male reproduction rate", "per generation"),
    "female_net_reproduction_rate": ("Female reproduction rate", "per generation"),
    "joint_reproduction_rate": ("Joint reproduction rate", "per two generations"),
    "intrinsic_rate": ("Intrinsic rate of increase", "per year"),
    "male_rate": ("Male rate of increase", "per year"),
    "female_rate": ("Female rate of increase", "per year"),
    "joint_rate": ("Joint rate of increase", "per year"),
    "implied_sex_ratio": ("Implied sex ratio at birth", "boys per girl"),
}


def plain(text: object) -> str:
    """`text` such that Matplotlib prints it as it is, and not as mathematics."""
    return str(text).replace("$", r"\$")


def named(name: object) -> tuple[str, str]:
    """The words and the unit for a clock or a measure. One that we do not know keeps its name."""
    if match := re.fullmatch(r"ppr_(\d+)", str(name)):
        return f"Parity progression {match[1]}→{int(match[1]) + 1}", "probability"
    return _NAMES.get(str(name).lower(), (str(name), ""))


def with_unit(words: str, unit: str) -> str:
    return plain(f"{words} ({unit})" if unit else words)


def label(name: object) -> str:
    return with_unit(*named(name))


def line(i: int) -> dict[str, Any]:
    """The look of the i-th series. The first 64 all differ."""
    return {"color": COLOURS[i % 8], "linestyle": DASHES[(i + i // 8) % 8], "linewidth": 1.7}


def panels(count: int, ax: Axes | None = None, size: tuple[float, float] | None = None) -> list[Axes]:
    """The user's own axes, or else a new figure with this many."""
    if ax is not None:
        if not isinstance(ax, Axes):
            raise InputError(f"`ax` must be one Axes of Matplotlib, but is a {type(ax).__name__}.")
        if count > 1:
            raise InputError(f"There are {count} panels to draw, and `ax` is one. Choose one, or leave out `ax`.")
        return [ax]
    columns = count if count < 4 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    width, height = size or ((6.8, 4.2) if count == 1 else (3.7, 2.9))
    layout = ConstrainedLayoutEngine(hspace=0.05)
    figure = plt.figure(figsize=(width * columns, height * rows + 0.4 * (count > 1)), layout=layout)
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def heading(ax: Axes, words: str, status: str = "converged") -> None:
    """A panel's title, which tells of any status but `converged`."""
    if status == "converged":
        ax.set_title(plain(words), fontsize="medium")
    else:
        warning = "at a boundary" if status == "boundary" else status.replace("_", " ")
        ax.set_title(
            plain(f"{words}: {warning}" if words else warning.capitalize()), fontsize="medium", color=VERMILION
        )


def legend(owner: Any, entries: Mapping[str, Artist | tuple[Artist, ...]], **options: Any) -> None:
    """A legend for an Axes or a Figure."""
    if entries:
        style = {"frameon": False, "fontsize": "small", "handlelength": 2.8}
        owner.legend(list(entries.values()), [plain(words) for words in entries], **(style | options))


BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}


def along_bottom(ax: Axes, x: np.ndarray | pd.Series, **style: Any) -> Artist:
    """Marks for values that have no place on the vertical axis."""
    return ax.plot(x, np.full(len(x), 0.025), linestyle="none", transform=ax.get_xaxis_transform(), **style)[0]


def category_ticks(axis: Any, names: Sequence[object], most: int = 40) -> None:
    """Names at 0, 1, 2, ..., thinned out if there are many."""
    places = range(0, len(names), math.ceil(len(names) / most))
    words = [plain(names[i]) for i in places]
    crowded = axis.axis_name == "x" and len(words) * max(map(len, words)) > 36
    turned = {"rotation": 90 if len(words) > 16 else 35, "ha": "right", "rotation_mode": "anchor"}
    axis.set_ticks(places, words, **(turned | {"va": "center" if len(words) > 16 else "top"} if crowded else {}))
