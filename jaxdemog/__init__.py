"""Differentiable demography.

A population is a set of forces of transition, and every demographic quantity is a differentiable function of them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import InputError, Remark, SolverError

if TYPE_CHECKING:
    from . import brass as brass
    from . import conception as conception
    from . import examples as examples
    from . import forces as forces
    from . import measures as measures
    from . import models as models
    from . import plots as plots
    from . import reproduction as reproduction
    from ._fitting.calibrate import calibrate as calibrate
    from ._fitting.comparison import likelihood_ratio_test as likelihood_ratio_test
    from ._fitting.decompose import decompose as decompose
    from ._fitting.density import log_density as log_density
    from ._fitting.fit import fit as fit
    from ._fitting.nonparametric import aalen_johansen as aalen_johansen
    from ._fitting.nonparametric import logrank_test as logrank_test
    from ._fitting.panel import Census as Census
    from ._fitting.panel import Panel as Panel
    from ._fitting.parity import parity_table as parity_table
    from ._fitting.parts import fit_in_parts as fit_in_parts
    from ._fitting.rates import rates as rates
    from ._fitting.rates import rates_test as rates_test
    from ._fitting.result import Fit as Fit
    from ._fitting.result import estimate as estimate
    from ._fitting.result import load as load
    from ._fitting.simulate import simulate as simulate
    from ._fitting.spells import Episodes as Episodes
    from ._fitting.targets import Target as Target
    from ._fitting.waits import BirthIntervals as BirthIntervals
    from ._fitting.waits import ConceptionTimes as ConceptionTimes
    from ._fitting.waits import ParityCounts as ParityCounts
    from ._tables.counts import read_counts as read_counts
    from ._tables.episodes import episodes as episodes
    from ._tables.tabulate import tabulate as tabulate
    from .measures import transition_probabilities as transition_probabilities
    from .models import Model as Model

# Names load on first use, so that `import jaxdemog` and `jaxdemog --help` import neither JAX nor pandas.
_MODULES = ("brass", "conception", "examples", "forces", "measures", "models", "plots", "reproduction")
_HOMES: dict[str, str] = {
    "BirthIntervals": "._fitting.waits",
    "Census": "._fitting.panel",
    "ConceptionTimes": "._fitting.waits",
    "ParityCounts": "._fitting.waits",
    "Episodes": "._fitting.spells",
    "Panel": "._fitting.panel",
    "Target": "._fitting.targets",
    "aalen_johansen": "._fitting.nonparametric",
    "calibrate": "._fitting.calibrate",
    "decompose": "._fitting.decompose",
    "likelihood_ratio_test": "._fitting.comparison",
    "log_density": "._fitting.density",
    "logrank_test": "._fitting.nonparametric",
    "rates": "._fitting.rates",
    "rates_test": "._fitting.rates",
    "fit_in_parts": "._fitting.parts",
    "load": "._fitting.result",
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
