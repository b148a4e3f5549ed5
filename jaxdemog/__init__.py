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
    from ._data.sample import Sample as Sample
    from ._data.targets import Target as Target
    from ._data.waits import BirthIntervals as BirthIntervals
    from ._data.waits import ConceptionTimes as ConceptionTimes
    from ._data.waits import ParityCounts as ParityCounts
    from ._inference.unconstrained import unconstrain as unconstrain
    from ._jobs.by_age.fertility import fertility_table as fertility_table
    from ._jobs.by_age.multistate import multistate_life_table as multistate_life_table
    from ._jobs.by_age.parity import parity_table as parity_table
    from ._jobs.by_age.rates import rates as rates
    from ._jobs.by_age.rates import rates_test as rates_test
    from ._jobs.by_age.splitting import split_ages as split_ages
    from ._jobs.by_age.tempo import tempo_table as tempo_table
    from ._jobs.decomposing.decompose import decompose as decompose
    from ._jobs.fitting.calibrate import calibrate as calibrate
    from ._jobs.fitting.compare import compare as compare
    from ._jobs.fitting.density import log_density as log_density
    from ._jobs.fitting.fit import fit as fit
    from ._jobs.fitting.likelihood_ratio import likelihood_ratio_test as likelihood_ratio_test
    from ._jobs.fitting.parts import fit_in_parts as fit_in_parts
    from ._jobs.fitting.wald import wald_test as wald_test
    from ._jobs.future.backtest import backtest as backtest
    from ._jobs.future.cohorts import complete_cohorts as complete_cohorts
    from ._jobs.future.forecast import forecast as forecast
    from ._jobs.future.forecast_table import forecast_table as forecast_table
    from ._jobs.future.projecting.table import projection_table as projection_table
    from ._jobs.life_tables.table import life_table as life_table
    from ._jobs.records.aalen_johansen import aalen_johansen as aalen_johansen
    from ._jobs.records.logrank import logrank_test as logrank_test
    from ._jobs.records.simulate import simulate as simulate
    from ._results.fit import Fit as Fit
    from ._results.fit import estimate as estimate
    from ._results.fit import load as load
    from ._results.forecast import Forecast as Forecast
    from ._schedules.arrays import ArrayFit as ArrayFit
    from ._schedules.arrays import fit_arrays as fit_arrays
    from ._tables.counts.reading import read_counts as read_counts
    from ._tables.formats.file import File as File
    from ._tables.histories.covariates import History as History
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
    "Sample": "._data.sample",
    "Target": "._data.targets",
    "aalen_johansen": "._jobs.records.aalen_johansen",
    "calibrate": "._jobs.fitting.calibrate",
    "decompose": "._jobs.decomposing.decompose",
    "episodes": "._tables.histories.episodes",
    "estimate": "._results.fit",
    "fit": "._jobs.fitting.fit",
    "fit_arrays": "._schedules.arrays",
    "ArrayFit": "._schedules.arrays",
    "fit_in_parts": "._jobs.fitting.parts",
    "likelihood_ratio_test": "._jobs.fitting.likelihood_ratio",
    "life_table": "._jobs.life_tables.table",
    "fertility_table": "._jobs.by_age.fertility",
    "split_ages": "._jobs.by_age.splitting",
    "compare": "._jobs.fitting.compare",
    "complete_cohorts": "._jobs.future.cohorts",
    "forecast": "._jobs.future.forecast",
    "Forecast": "._results.forecast",
    "forecast_table": "._jobs.future.forecast_table",
    "backtest": "._jobs.future.backtest",
    "projection_table": "._jobs.future.projecting.table",
    "load": "._results.fit",
    "log_density": "._jobs.fitting.density",
    "logrank_test": "._jobs.records.logrank",
    "parity_table": "._jobs.by_age.parity",
    "rates": "._jobs.by_age.rates",
    "rates_test": "._jobs.by_age.rates",
    "read_counts": "._tables.counts.reading",
    "simulate": "._jobs.records.simulate",
    "tabulate": "._tables.lexis.tabulate",
    "transition_probabilities": ".measures",
    "History": "._tables.histories.covariates",
    "wald_test": "._jobs.fitting.wald",
    "tempo_table": "._jobs.by_age.tempo",
    "multistate_life_table": "._jobs.by_age.multistate",
    "unconstrain": "._inference.unconstrained",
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
