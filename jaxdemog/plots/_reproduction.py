"""Sensitivities, and Pollard's marriage wave."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from .._core.errors import InputError, listing
from ..reproduction import MarriageWave, Sensitivity
from . import _style as style

Kind = Literal["derivatives", "log_derivatives", "elasticities"]

_LABELS = {
    "derivatives": "Change in the measure for a unit added",
    "log_derivatives": "Change in the measure for a relative change",
    "elasticities": "Elasticity (% for a change of 1%)",
}
_HATCHES = ("", "////", "....", "xxxx", "\\\\\\\\", "----", "||||", "++++")


def sensitivity(
    result: Sensitivity,
    *,
    ages: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    kind: Kind = "log_derivatives",
    ax: Axes | None = None,
) -> Axes:
    """A result of `reproduction.sensitivity`: a bar for each parameter or, with `ages`, steps for each force.

    Args:
        result: For one population.
        ages: The edges that it was given, if any. Each group's figure is divided by its width, so that groups compare.
        names: A name for each force or model that the measure took.
        kind: The field of `result` to draw.
        ax: Where to draw.
    """
    if not isinstance(result, Sensitivity) or np.ndim(result.value):
        raise InputError("`result` must be what `reproduction.sensitivity` returns, for one population.")
    if kind not in _LABELS:
        raise InputError(f"There is no `kind` {kind!r}. Choose from {listing(_LABELS)}.")
    entries = getattr(result, kind)
    if names is None:
        names = [f"Force {i + 1}" if len(entries) > 1 else "" for i in range(len(entries))]
    if isinstance(names, str) or len(names) != len(entries) or len(set(names)) < len(names):
        raise InputError(f"`names` must list {len(entries)} different names, one for each argument of the measure.")
    parts = dict(zip(names, entries, strict=True))
    return _by_parameter(parts, _LABELS[kind], ax) if ages is None else _by_age(parts, ages, _LABELS[kind], ax)


def _by_parameter(parts: dict[str, Any], words: str, ax: Axes | None) -> Axes:
    if not all(isinstance(entry, Mapping) for entry in parts.values()):
        raise InputError("These sensitivities are by age. Pass the same `ages` as `reproduction.sensitivity` got.")
    bars = [
        (i, f"{name}[{j}]" if np.ndim(values) else name, value)
        for i, entry in enumerate(parts.values())
        for name, values in entry.items()
        for j, value in enumerate(np.ravel(values))
    ]
    owner, labels, values = map(np.array, zip(*bars, strict=True))
    (ax,) = style.panels(1, ax, (6.8, min(1.4 + 0.28 * len(bars), 16)))
    entries = {}
    for i, name in enumerate(parts):
        look: dict[str, Any] = {"color": style.COLOURS[i % 8], "hatch": _HATCHES[i % 8], "edgecolor": "white"}
        entries[name] = ax.barh(np.flatnonzero(owner == i), values[owner == i], **look)
        ax.bar_label(entries[name], fmt="{:.3g}", padding=3, fontsize="small")
    ax.axvline(0, color=style.INK, linewidth=0.8)
    style.category_ticks(ax.yaxis, list(labels), 80)
    ax.use_sticky_edges = False
    ax.margins(x=0.2)
    ax.set(xlabel=words, ylabel="Parameter", ylim=(len(bars) - 0.4, -0.6))
    style.legend(ax, entries if len(parts) > 1 else {}, **style.BESIDE)
    return ax


def _by_age(parts: dict[str, Any], ages: ArrayLike, words: str, ax: Axes | None) -> Axes:
    edges = np.asarray(ages, float)
    series = {
        ", ".join(filter(None, [owner, name])): np.asarray(values)
        for owner, entry in parts.items()
        for name, values in (entry if isinstance(entry, Mapping) else {"": entry}).items()
    }
    if edges.ndim != 1 or any(values.shape != (len(edges) - 1,) for values in series.values()):
        raise InputError("`ages` must be the edges that `reproduction.sensitivity` got. Leave it out if it got none.")
    if not np.isfinite(edges).all() or np.any(np.diff(edges) <= 0):
        raise InputError("`ages` must be finite and increasing, for each group is drawn by its width.")
    (ax,) = style.panels(1, ax)
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    entries = {
        name: ax.stairs(values / np.diff(edges), edges, baseline=None, **style.line(i))
        for i, (name, values) in enumerate(series.items())
    }
    ax.set(xlabel=style.label("age"), ylabel=f"{words},\nper year of age")
    style.legend(ax, entries if len(series) > 1 else {}, **(style.BESIDE if len(series) > 4 else {}))
    return ax


def marriage_wave(wave: MarriageWave, *, ax: Axes | None = None) -> Axes:
    """R0, K0 and C0 in each year of a result of `reproduction.marriage_wave`, as in Pollard's (1948) Figures 1 to 3."""
    if not isinstance(wave, MarriageWave) or np.ndim(wave.karmel) != 1:
        raise InputError("`wave` must be what `reproduction.marriage_wave` returns, for one population.")
    series = {
        "Net reproduction rate, R0": wave.net_reproduction_rate,
        "Karmel, K0": wave.karmel,
        "Clark-Dyne, C0": wave.clark_dyne,
    }
    (ax,) = style.panels(1, ax)
    middles = np.asarray(wave.years) + 0.5
    drawn = {name: ax.plot(middles, values, **style.line(i))[0] for i, (name, values) in enumerate(series.items())}
    ax.set(xlabel="Time since the change began (years)", ylabel="Daughters per girl born", xlim=(0, middles[-1] + 0.5))
    style.legend(ax, drawn)
    return ax
