"""Observed and fitted rates, a panel for each population and force."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._core.components import Component
from .._core.errors import InputError, listing
from .._data.counts import Counts
from .._data.moves import forces_of
from .._data.populations import split
from .._engine.batches import single
from .._results.delta import variances_of
from .._results.expected import Cells, cells
from .._results.fit import Fit
from .._results.intervals import critical_value
from .._tables.columns import numbers
from .._tables.formats.reading import Source
from ..forces import Force, Gompertz
from ..models._model import Model
from . import _style as style
from ._choice import SOUND, Select, counts_of, forces_among, title, too_many

_MOST_PANELS = 36
_SLICES = 5  # of each cell, so that a law fitted to wide age groups is still drawn as a curve


class _Rates(NamedTuple):
    """Rates in bands of one clock."""

    lo: np.ndarray
    hi: np.ndarray
    rate: np.ndarray
    se: np.ndarray

    @property
    def middle(self) -> np.ndarray:
        return (self.lo + self.hi) / 2


def rates(
    fit: Fit,
    counts: Source,
    *,
    select: Select = None,
    force: str | Sequence[str] | None = None,
    clock: str | None = None,
    log: bool | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Figure:
    """The observed rates as points, and the fitted force as a line within its pointwise confidence band.

    Args:
        fit: A fitted law or model.
        counts: Its counts table.
        select: The rows to draw, as in `{"Code": "SWE", "Year": [1950, 2000]}`. Each population has a panel.
        force: Some of a model's forces, by name. By default each force that has rows has a panel.
        clock: The horizontal axis: by default the force's first clock. Over any other clocks and covariates, both the
            observed and the fitted rates are averaged with the exposure as weights.
        log: Whether the rates are on a logarithmic scale. By default those of mortality are.
        level: The coverage of the band.
        ax: Where to draw, if there is one panel.
    """
    z = critical_value(level)
    table, rates_alone = counts_of(fit, counts, select)
    keys = split([table], list(fit._keys.columns))[0]
    if len(keys) > _MOST_PANELS:
        raise too_many(keys, np.arange(len(keys)), _MOST_PANELS)
    model = single(fit._space.template)
    forces = {name or "": one for name, one in forces_of(model, "Count").items()}
    banded = fit._covariance.ndim == 3 and not rates_alone
    whole = cells(fit, table, slopes=banded)
    names, populations = forces_among(whole.force, list(forces), force), np.unique(whole.population)
    if len(names) * len(keys) > _MOST_PANELS:
        raise InputError(
            f"{len(keys)} populations by {len(names)} forces make over {_MOST_PANELS} panels. "
            "Choose fewer with `select` or `force`."
        )
    clocks = {name: _clock(table, forces[name], clock) for name in names}
    curves = dict.fromkeys(names, (table, whole))
    for along in set(clocks.values()):
        if smooth := [name for name in names if clocks[name] == along and forces[name].clocks == (along,)]:
            sliced = _sliced(table.loc[np.isin(whole.force, smooth)], along)
            curves |= dict.fromkeys(smooth, (sliced, cells(fit, sliced, slopes=banded)))

    axes, entries = style.panels(len(keys) * len(names), ax), {}
    for panel, (i, name) in zip(axes, ((i, name) for i in populations for name in names), strict=True):
        observed = _pooled(table, whole._replace(expected=numbers(table, "events"), slopes=None), fit, i, name, clocks)
        fitted, status = _pooled(*curves[name], fit, i, name, clocks), str(fit._status[i])
        logarithmic = _is_mortality(model, name, forces[name], observed.rate) if log is None else log
        entries |= _draw_observed(panel, observed, logarithmic)
        entries |= _draw_fitted(panel, fitted, forces[name]._stepwise, status, z, f"{100 * level:g}% band")
        _set_limits(panel, observed, fitted if status in SOUND else observed)
        panel.set(xlabel=style.label(clocks[name]), ylabel="Rate (per person-year)")
        style.heading(panel, ", ".join(filter(None, [title(fit._keys, i), name])), status)
    figure: Any = axes[0].get_figure(root=True)
    if len(axes) == 1:
        style.legend(axes[0], entries)
    else:
        style.legend(figure, entries, loc="outside lower center", ncols=len(entries))
        if len(names) == 1:
            _share_limits(axes)
    return figure


def _clock(table: pd.DataFrame, force: Force, clock: str | None) -> str:
    present = [name for name in table.columns if f"{name}_width" in table.columns]
    if clock is None and present:
        return next(name for name in (*force.clocks, "age", *present) if name in present)
    if clock is None or clock not in present:
        remedy = f"Choose from {listing(present)}." if present else "Give it the columns `age` and `age_width`."
        raise InputError(f"The table has no bands of {clock or 'any clock'} to draw along. {remedy}")
    return clock


def _sliced(table: pd.DataFrame, clock: str) -> pd.DataFrame:
    lo, hi = (np.repeat(ends, _SLICES) for ends in Counts(table)._band(clock))
    width, part = (hi - lo) / _SLICES, np.tile(np.arange(_SLICES), len(table))
    return table.iloc[np.repeat(np.arange(len(table)), _SLICES)].assign(
        **{clock: lo + part * width, f"{clock}_width": width}
    )


def _pooled(table: pd.DataFrame, found: Cells, fit: Fit, i: int, name: str, clocks: dict[str, str]) -> _Rates:
    """Expected events over exposure in each band, for one population and force, with errors by the delta method."""
    rows = (found.population == i) & (found.force == name)
    bands, band = np.unique(np.stack(Counts(table)._band(clocks[name]))[:, rows].round(9), axis=1, return_inverse=True)

    def total(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((bands.shape[1], *values.shape[1:]))
        np.add.at(sums, band.ravel(), values[rows])
        return sums

    exposure, variance = total(numbers(table, "exposure")), np.nan
    if found.slopes is not None:
        slopes = total(found.slopes)
        variance = variances_of(fit._estimates, i, slopes)
    return _Rates(bands[0], bands[1], total(found.expected) / exposure, np.sqrt(variance) / exposure)


def _is_mortality(model: Component, name: str, force: Force, observed: np.ndarray) -> bool:
    """By where the force leads, by its law, or else by a steep rise to the last ages."""

    def by_law(force: Force) -> bool:
        return type(force).__module__ == Gompertz.__module__ or any(map(by_law, force._inner))

    rates = observed[observed > 0]
    if not rates.size:
        return False
    if isinstance(model, Model):
        graph = model._graph
        if not any(graph.alive[move.target] for move in graph.moves if move.force == name):
            return True
    return by_law(force) or bool(rates[-1] > max(30 * rates.min(), 3 * np.median(rates)))


def _draw_observed(ax: Axes, observed: _Rates, log: bool) -> Mapping[str, Artist]:
    ax.set_yscale("log" if log else "linear")
    shown = (observed.rate > 0) | (not log)
    lo, hi, rate = (values[shown] for values in observed[:3])
    size = 2.2 if len(rate) > 60 else 3.5
    entries = {"Observed": ax.plot((lo + hi) / 2, rate, "o", color=style.INK, ms=size, zorder=3, gid="observed")[0]}
    if not np.allclose(hi - lo, 1):
        ax.hlines(rate, lo, hi, color=style.INK, linewidth=0.7)
    if shown.all():
        return entries
    marks = style.along_bottom(ax, observed.middle[~shown], marker="v", color=style.INK, mfc="none", ms=4, gid="zero")
    return entries | {"No events": marks}


def _draw_fitted(ax: Axes, fitted: _Rates, steps: bool, status: str, z: float, band: str) -> dict[str, Artist]:
    if np.isnan(fitted.rate).all():
        return {}
    x = np.column_stack([fitted.lo, fitted.hi]).ravel() if steps else fitted.middle
    rate, se = (np.repeat(values, 1 + steps) for values in fitted[2:])
    if status not in SOUND:
        return {"Where the search stopped": ax.plot(x, rate, "--", color=style.VERMILION, gid="unsound")[0]}
    entries: dict[str, Artist] = {"Fitted": ax.plot(x, rate, **style.line(0), zorder=4, gid="fitted")[0]}
    if np.isfinite(se).any():
        # The band is symmetric in the logarithm, so that it stays above zero.
        factor = np.exp(np.minimum(z * se / np.where(rate > 0, rate, 1), 50))
        entries[band] = ax.fill_between(x, rate / factor, rate * factor, color=style.BLUE, alpha=0.25, lw=0, gid="band")
    return entries


def _set_limits(ax: Axes, observed: _Rates, fitted: _Rates) -> None:
    """Limits from the rates, for a band or a tail may run off by many powers of ten."""
    seen = observed.rate[observed.rate > 0]
    if not seen.size:
        return
    values = np.concatenate([seen, fitted.rate[fitted.rate > 0]])
    if ax.get_yscale() == "log":
        ax.set_ylim(max(values.min(), seen.min() / 100) / 2, min(values.max(), 100 * seen.max()) * 1.5)
    else:
        top = max(values.max(), min(ax.dataLim.y1, 1.5 * values.max()))
        ax.set_ylim(-0.02 * top, 1.06 * top)


def _share_limits(axes: list[Axes]) -> None:
    """Populations are compared by eye, so they have one scale."""
    drawn = [ax for ax in axes if np.any(ax.lines[0].get_ydata())]
    if len({ax.get_yscale() for ax in drawn}) == 1:
        x, y = np.array([ax.get_xlim() for ax in drawn]), np.array([ax.get_ylim() for ax in drawn])
        for ax in drawn:
            ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
