"""Differentiable demography.

A population is a set of forces of transition, and every demographic quantity is a differentiable function of them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import InputError, Remark, SolverError

if TYPE_CHECKING:
    from . import examples as examples
    from . import forces as forces
    from . import measures as measures
    from . import models as models
    from . import reproduction as reproduction
    from ._fitting.fit import fit as fit
    from ._fitting.parity import parity_table as parity_table
    from ._fitting.result import Fit as Fit
    from ._fitting.result import estimate as estimate
    from ._fitting.simulate import simulate as simulate
    from ._tables.counts import read_counts as read_counts
    from ._tables.episodes import episodes as episodes
    from ._tables.tabulate import tabulate as tabulate
    from .measures import transition_probabilities as transition_probabilities
    from .models import Model as Model

# Names load on first use, so that `import jaxdemog` and `jaxdemog --help` import neither JAX nor pandas.
_MODULES = ("examples", "forces", "measures", "models", "reproduction")
_HOMES: dict[str, str] = {
    "Fit": "._fitting.result",
    "Model": ".models",
    "estimate": "._fitting.result",
    "fit": "._fitting.fit",
    "parity_table": "._fitting.parity",
    "simulate": "._fitting.simulate",
    "transition_probabilities": ".measures",
    "read_counts": "._tables.counts",
    "episodes": "._tables.episodes",
    "tabulate": "._tables.tabulate",
}

__all__ = ["InputError", "Remark", "SolverError", *_MODULES, *_HOMES]  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module 'jaxdemog' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
