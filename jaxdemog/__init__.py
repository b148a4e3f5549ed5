"""Differentiable demography.

A population is a set of forces of transition, and every demographic quantity is a differentiable function of them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import InputError, Remark, SolverError

if TYPE_CHECKING:
    from . import forces as forces
    from . import measures as measures
    from . import models as models
    from .measures import transition_probabilities as transition_probabilities
    from .models import Model as Model
    from ._tables.counts import read_counts as read_counts
    from ._tables.episodes import episodes as episodes
    from ._tables.tabulate import tabulate as tabulate

# Names load on first use, so that `import jaxdemog` and `jaxdemog --help` import neither JAX nor pandas.
_MODULES = ("forces", "measures", "models")
_HOMES: dict[str, str] = {
    "Model": ".models",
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
