"""Differentiable demography.

A population is a set of forces of transition, and every demographic quantity is a differentiable function of them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._core.errors import InputError, Remark, SolverError

if TYPE_CHECKING:
    from . import brass as brass
    from . import conception as conception
    from . import examples as examples
    from . import forces as forces
    from . import measures as measures
    from . import models as models
    from . import plots as plots
    from . import projection as projection
    from . import reproduction as reproduction
    from ._data.census import Census as Census
    from ._data.counts import Counts as Counts
    from ._data.episodes import Episodes as Episodes
    from ._data.panel import Panel as Panel
    from ._data.targets import Target as Target
    from ._data.waits import BirthIntervals as BirthIntervals
    from ._data.waits import ConceptionTimes as ConceptionTimes
    from ._data.waits import ParityCounts as ParityCounts
    from ._jobs.aalen_johansen import aalen_johansen as aalen_johansen
    from ._jobs.calibrate import calibrate as calibrate
    from ._jobs.cohorts import complete_cohorts as complete_cohorts
    from ._jobs.compare import compare as compare
    from ._jobs.decompose import decompose as decompose
    from ._jobs.density import log_density as log_density
    from ._jobs.fertility import fertility_table as fertility_table
    from ._jobs.fit import fit as fit
    from ._jobs.forecast.drawing import forecast as forecast
    from ._jobs.forecast.tables import backtest as backtest
    from ._jobs.forecast.tables import forecast_table as forecast_table
    from ._jobs.life_table.job import life_table as life_table
    from ._jobs.likelihood_ratio import likelihood_ratio_test as likelihood_ratio_test
    from ._jobs.logrank import logrank_test as logrank_test
    from ._jobs.parity import parity_table as parity_table
    from ._jobs.parts import fit_in_parts as fit_in_parts
    from ._jobs.projection import projection_table as projection_table
    from ._jobs.rates import rates as rates
    from ._jobs.rates import rates_test as rates_test
    from ._jobs.simulate import simulate as simulate
    from ._jobs.splitting import split_ages as split_ages
    from ._results.fit import Fit as Fit
    from ._results.fit import estimate as estimate
    from ._results.fit import load as load
    from ._results.forecast import Forecast as Forecast
    from ._tables.counts.reading import read_counts as read_counts
    from ._tables.formats.file import File as File
    from ._tables.histories.episodes import episodes as episodes
    from ._tables.lexis.tabulate import tabulate as tabulate
    from .measures import transition_probabilities as transition_probabilities
    from .models import Model as Model

# Names load on first use, so that `import jaxdemog` and `jaxdemog --help` import neither JAX nor pandas.
_MODULES = ("brass", "conception", "examples", "forces", "measures", "models", "plots", "projection", "reproduction")
_HOMES: dict[str, str] = {
    "BirthIntervals": "._data.waits",
    "Census": "._data.census",
    "ConceptionTimes": "._data.waits",
    "Counts": "._data.counts",
    "Episodes": "._data.episodes",
    "File": "._tables.formats.file",
    "Fit": "._results.fit",
    "Model": ".models",
    "Panel": "._data.panel",
    "ParityCounts": "._data.waits",
    "Target": "._data.targets",
    "aalen_johansen": "._jobs.aalen_johansen",
    "calibrate": "._jobs.calibrate",
    "decompose": "._jobs.decompose",
    "episodes": "._tables.histories.episodes",
    "estimate": "._results.fit",
    "fit": "._jobs.fit",
    "fit_in_parts": "._jobs.parts",
    "likelihood_ratio_test": "._jobs.likelihood_ratio",
    "life_table": "._jobs.life_table.job",
    "fertility_table": "._jobs.fertility",
    "split_ages": "._jobs.splitting",
    "compare": "._jobs.compare",
    "complete_cohorts": "._jobs.cohorts",
    "forecast": "._jobs.forecast.drawing",
    "Forecast": "._results.forecast",
    "forecast_table": "._jobs.forecast.tables",
    "backtest": "._jobs.forecast.tables",
    "projection_table": "._jobs.projection",
    "load": "._results.fit",
    "log_density": "._jobs.density",
    "logrank_test": "._jobs.logrank",
    "parity_table": "._jobs.parity",
    "rates": "._jobs.rates",
    "rates_test": "._jobs.rates",
    "read_counts": "._tables.counts.reading",
    "simulate": "._jobs.simulate",
    "tabulate": "._tables.lexis.tabulate",
    "transition_probabilities": ".measures",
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
