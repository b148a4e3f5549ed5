"""The figures that `--plot` writes."""

import os
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from .._core.atomic import replacing
from .._core.errors import InputError, Remark, listing, remark
from .._data.populations import split
from .._results.fit import Fit
from . import _style as style
from ._choice import varying_among
from ._decomposition import decomposition
from ._future import fan, pyramid
from ._measure import key_columns, measure
from ._rates import rates
from ._tables import fertility, life_table

_SUFFIXES = (".png", ".svg", ".pdf")
_MOST_POPULATIONS = 12

# The columns of results that share a panel.
_PANELS = (
    "tfr",
    "childless",
    r"ppr_\d+",
    "(gross_|net_|male_net_|female_net_)reproduction_rate",
    "(intrinsic|male|female|joint)_rate",
    "mean_age",
    "implied_sex_ratio",
)


def check(path: Path) -> None:
    """Refuse a file that could not be written, before any long work."""
    target = Path(os.path.realpath(path.expanduser()))
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"Cannot draw {path}: end its name with one of {listing(_SUFFIXES)}.")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise InputError(f"Cannot draw {path}: it is a folder, or is read-only. Choose another name.")
    except OSError as error:
        raise InputError(f"Cannot draw {path} in {target.parent}: {error.strerror}. Choose another place.") from None


def _save(figure: Any, path: Path) -> None:
    try:
        with replacing(path) as draft:
            figure.savefig(draft, format=path.suffix.lower()[1:], dpi=150)
    finally:
        plt.close(figure)


def draw_fit(fit: Fit, counts: pd.DataFrame, path: Path, heading: str = "") -> None:
    """The observed and fitted rates of every population, or of some spread evenly through a large batch."""
    keys = fit._keys
    if len(keys) > _MOST_POPULATIONS:
        chosen = keys.iloc[np.linspace(0, len(keys) - 1, _MOST_POPULATIONS).round().astype(int)]
        counts = counts.loc[
            pd.MultiIndex.from_frame(counts.loc[:, keys.columns]).isin(pd.MultiIndex.from_frame(chosen))
        ]
        share = f"{_MOST_POPULATIONS} of the {len(keys):,} populations, spread evenly through the table"
        remark("plot-shows-some", f"The plot shows {share}.")
        heading = f"{heading}: {share}" if heading else share
    figure = rates(fit, counts)
    figure.suptitle(heading)
    _save(figure, path)


def draw_table(table: pd.DataFrame, path: Path) -> None:
    """The main measures in a table of parity or of reproduction."""
    keys = key_columns(table)
    results = [str(name) for name in table.columns if name not in keys]
    groups = [names for pattern in _PANELS if (names := [name for name in results if re.fullmatch(pattern, name)])]
    if len(varying_among(table, keys)) > 1:  # the lines are needed for the populations
        groups = [[name] for names in groups for name in names]
    axes = style.panels(len(groups), size=(5.0, 3.3))
    with warnings.catch_warnings():
        for ax, names in zip(axes, groups, strict=True):
            measure(table, names, ax=ax)
            if names[0].endswith("_rate"):  # replacement
                ax.axhline(float("reproduction" in names[0]), color=style.GREY, linewidth=0.8)
            warnings.simplefilter("ignore", Remark)  # the other panels would say the same
    _save(axes[0].figure, path)


def draw_life_table(table: pd.DataFrame, path: Path) -> None:
    _save(life_table(table), path)


def draw_fertility(table: pd.DataFrame, path: Path) -> None:
    _save(fertility(table), path)


def draw_decomposition(table: pd.DataFrame, path: Path) -> None:
    before = next(name for name in ("cause", "order", "age") if name in table.columns)
    _save(np.ravel(np.array(decomposition(_a_few(table, before)), object))[0].figure, path)


def draw_forecast(table: pd.DataFrame, path: Path) -> None:
    _save(fan(_a_few(table, "quantity")), path)


def draw_projection(table: pd.DataFrame, column: str, path: Path) -> None:
    _save(fan(_a_few(table, "year"), column), path)


def draw_pyramid(table: pd.DataFrame, path: Path) -> None:
    _save(pyramid(_a_few(table, "year")), path)


def _a_few(table: pd.DataFrame, before: str) -> pd.DataFrame:
    keys, (rows,) = split([table], list(table.columns[: list(table.columns).index(before)]))
    if len(keys) > _MOST_POPULATIONS:
        remark(
            "plot-shows-some",
            f"The plot shows {_MOST_POPULATIONS} of the {len(keys):,} populations, spread evenly through the table.",
        )
    return table.loc[np.isin(rows.population, np.linspace(0, len(keys) - 1, _MOST_POPULATIONS).round())]
