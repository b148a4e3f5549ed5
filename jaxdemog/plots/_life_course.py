"""What a model implies for a cohort as it ages."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Unpack

import jax
import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .. import measures
from .._core.components import batch_shape, with_values
from .._core.errors import InputError
from .._core.precision import precision
from .._results.fit import Fit
from .._solvers.expectation import graph_of
from .._solvers.problem import Options
from ..models._frailty import Frailty
from ..models._model import Model, Process
from . import _style as style
from ._choice import Select, selected, title, too_many

_AGES = 71
_MOST_LAYERS = 13


def parity(
    model: Process | Fit,
    x: float,
    y: float,
    *,
    select: Select = None,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Axes:
    """The share of a cohort that is alive at each parity, and the share dead, at each age from `x` to `y`.

    `model` may be a fit, and `select` then chooses its population. The `options` are those of every measure.
    """
    one, name, status = _population(model, select)
    graph, ages = graph_of(one), _ages(x, y)
    with precision("float64"):
        shares = np.asarray(measures.parity_distribution(one, x, ages, alive=True, **options)).T
    shares, names = _pooled(shares, graph.labels("parity"), graph.open_ended)
    colours = list(mpl.colormaps["viridis"](np.linspace(0.95, 0.1, len(names))))
    if (dead := 1 - shares.sum(0)).max() > 1e-5:
        # In the first-birth model a marriage can end in other ways too.
        words = "Dead" if all(str(s.name).startswith("dea") for s in graph.states if not s.alive) else "Dead or left"
        shares, names, colours = np.vstack([shares, dead]), [*names, words], [*colours, np.array([0.8, 0.8, 0.8, 1])]

    (ax,) = style.panels(1, ax)
    layers = ax.stackplot(ages, shares, colors=colours, edgecolor="white", linewidth=0.6)
    inner = slice(_AGES // 10, -_AGES // 10)
    for words, share, top, colour in zip(names, shares, shares.cumsum(0), colours, strict=True):
        i = inner.start + np.argmax(share[inner])
        if share[i] > 0.05:
            ink = "black" if colour[:3] @ [0.3, 0.6, 0.1] > 0.5 else "white"
            ax.text(ages[i], top[i] - share[i] / 2, words.removeprefix("Parity "), color=ink, ha="center", va="center")
    ax.set(xlim=(x, y), ylim=(0, 1), xlabel=style.label("age"), ylabel=f"Share of the cohort (followed from age {x:g})")
    style.legend(ax, dict(zip(names[::-1], layers[::-1], strict=True)), handlelength=1.5, **style.BESIDE)
    style.heading(ax, name, status)
    return ax


def net_gross_purged(
    model: Model | Frailty | Fit,
    x: float,
    y: float,
    *,
    measure: Callable[..., ArrayLike] = measures.expected_births,
    z: float | None = None,
    select: Select = None,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Axes:
    """`measure(model, x, ages)` at ages up to `y`: with mortality, without it, and given survival to age `z`.

    `z` is `y` unless given. The other arguments are as in `parity`.
    """
    one, name, status = _population(model, select)
    if not isinstance(one, Model | Frailty) or one.purged_at is not None:
        raise InputError("`model` must be a `Model` that is not purged. The plot makes its gross and purged forms.")
    ages, z = _ages(x, y)[1:], y if z is None else z
    forms = {"Net: with mortality": one, "Gross: without mortality": one.gross()}
    forms[f"Purged: the survivors to age {z:g}"] = one.purged(z)
    with precision("float64"):
        curves = {words: np.asarray(measure(form, x, ages, **options)) for words, form in forms.items()}
    if any(curve.shape != ages.shape for curve in curves.values()):
        raise InputError("`measure` must give one number for each age. Pick one, as in `lambda *a: f(*a)[..., 0]`.")

    (ax,) = style.panels(1, ax)
    # Gross and purged are equal unless mortality is selective, and then one must show through the other.
    looks: tuple[dict[str, Any], ...] = (
        style.line(0),
        style.line(1) | {"color": style.ORANGE, "linewidth": 3},
        style.line(2) | {"color": style.INK},
    )
    drawn = {words: ax.plot(ages, curves[words], **look)[0] for words, look in zip(curves, looks, strict=True)}
    quantity = getattr(measure, "__name__", "<lambda>").replace("<lambda>", "Measure")
    ax.set(xlim=(x, y), xlabel=style.label("age"), ylabel=style.label(quantity))
    style.legend(ax, drawn)
    style.heading(ax, name, status)
    return ax


def _pooled(shares: np.ndarray, parities: Sequence[Hashable], open_ended: bool) -> tuple[np.ndarray, list[str]]:
    """The shares and names of the parities. The highest are one layer if they are too many, or too thin to see."""
    at_least = shares[::-1].cumsum(0)[::-1]
    last = min(int(np.sum(at_least.max(1) > 0.01)), _MOST_LAYERS - 1, len(shares) - 1)
    names = [f"Parity {m}" for m in parities[: last + 1]]
    names[-1] += "+" * bool(open_ended or last < len(shares) - 1)
    return np.vstack([shares[:last], at_least[last]]), names


def _ages(x: float, y: float) -> np.ndarray:
    if np.ndim(x) or np.ndim(y) or not x < y < np.inf:
        raise InputError(f"`x` and `y` must be two ages, the younger first, but are {x} and {y}.")
    return np.linspace(x, y, _AGES)


def _population(source: Process | Fit, select: Select) -> tuple[Process, str, str]:
    """One population's model, name and status."""
    if not isinstance(source, Fit):
        graph_of(source)
        if select is not None or batch_shape(source):
            raise InputError("Give one population's model, or else a fit, whose populations `select` chooses among.")
        return source, "", "converged"
    rows = np.flatnonzero(selected(source._keys, select))
    if len(rows) > 1:
        raise too_many(source._keys, rows, 1)
    i = int(rows[0])
    if np.isnan(source._values[i]).any():
        raise InputError(f"This population has no estimates to draw: its status is {source._status[i]}.")
    values = jax.tree.map(lambda batch: np.asarray(batch[i]), source._parameters)
    return with_values(source.model, values), title(source._keys, i), source._status[i]
