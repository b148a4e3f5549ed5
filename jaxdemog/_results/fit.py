"""What `fit` and `calibrate` return."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from .._core.components import element_names, slots, with_values
from .._core.errors import InputError, remark
from .._core.precision import precision
from .._core.progress import job
from .._data.episodes import Episodes
from .._data.panel import Panel
from .._data.populations import position
from .._engine.batches import single
from .._engine.chunks import map_rows
from .._engine.search import Method
from .._inference.covariance import reported_covariance
from .._inference.space import free_names
from .._tables.formats.reading import Source
from ..models._graph import Grouping
from . import storage
from .bootstrap import bootstrapped, check_bootstrap
from .delta import delta_method
from .expected import Residual, fitted
from .intervals import critical_values
from .profile import profiled
from .record import Record
from .summary import STATISTICS, Summary, summarise


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Record):
    """A fitted model for each population.

    With `by`, each attribute has a first axis over the populations, in the order of `to_frame()`.
    """

    def _plain(self, values: np.ndarray) -> Any:
        """Without `by` there is no axis of populations."""
        if not self._keys.columns.empty:
            return values
        return values[0].item() if isinstance(values[0], np.generic) else values[0]

    @functools.cached_property
    def _parameters(self) -> dict[str, np.ndarray]:
        return self._by_name(self._reported)

    @functools.cached_property
    def model(self) -> Any:
        """The fitted force or model. A parameter that no observation depends on is NaN in it."""
        values = self._by_name(np.where(self._uninformed, np.nan, self._values))
        plain = {name: array if len(self._keys.columns) else array[0, ...] for name, array in values.items()}
        return with_values(single(self._space.template), plain)

    @property
    def status(self) -> Any:
        """`converged`, `boundary`, `not_identified`, `not_converged`, `impossible`, `unreachable` or `no_data`."""
        return self._plain(self._status)

    @property
    def loglik(self) -> Any:
        """The log-likelihood, with all its constants and without any penalty."""
        return self._plain(self._statistics["loglik"])

    @property
    def deviance(self) -> Any:
        """The Poisson deviance of counts."""
        return self._plain(self._statistics["deviance"])

    @property
    def dispersion(self) -> Any:
        """Pearson's statistic over its degrees of freedom."""
        return self._plain(self._statistics["dispersion"])

    @property
    def aic(self) -> Any:
        """Akaike's criterion, with the effective number of parameters if they are smoothed."""
        return self._plain(self._statistics["aic"])

    @property
    def names(self) -> list[str]:
        """The free parameters, in the order of `covariance`."""
        return free_names(self._space.template)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance matrix of the free parameters, on the scale on which they are reported."""
        if self._covariance.ndim == 2:
            raise InputError("A network, or a model with this many parameters, has no covariance.")
        rows = np.arange(len(self._keys))
        batches = [(batch, rows) for batch in (self._space, self._u, np.nan_to_num(self._covariance))]
        with precision(self._u.dtype):
            matrix = map_rows(reported_covariance, *batches, cost=self._covariance[0].size, solves=False)
        lacking = np.isnan(self._se)
        return self._plain(np.where(lacking[:, None] | lacking[:, :, None], np.nan, matrix))

    @property
    def history(self) -> pd.DataFrame:
        """The loss after each of the optimiser's steps, from the start that did best."""
        order = np.argsort(self._history[0], kind="stable")
        owner, loss = (values[order] for values in self._history)
        step = np.arange(len(owner)) - np.searchsorted(owner, owner)
        return self._keys.iloc[owner].reset_index(drop=True).assign(step=step, loss=loss)

    def to_frame(self) -> pd.DataFrame:
        """A row per population, with its status, each parameter and its standard error, and measures of fit.

        A fixed parameter has an error of 0. One at a bound has no error, and one that the data do not determine has no
        value either. With `smoothing="auto"` the last columns are the weight chosen, and the effective number of
        parameters `edf`.
        """
        template, index = self._space.template, {name: i for i, name in enumerate(self.names)}
        columns = {"status": self._status} | {name: self._statistics[name] for name in STATISTICS[:2]}
        for slot in slots(template):
            if slot.role == "setting" or not slot.domain.listed:
                continue
            values = self._parameters[slot.name].reshape(len(self._keys), -1)
            leaders = element_names(slot._replace(name=slot.leader or slot.name))
            for name, leader, value in zip(element_names(slot), leaders, values.T, strict=True):
                i = index.get(leader)
                columns[name] = value
                columns[f"{name}_se"] = np.zeros_like(value) if i is None else self._se[:, i]
        columns |= {name: self._statistics[name] for name in STATISTICS[2:]}
        if chosen := [name for name in self._statistics if "smoothing" in name]:
            columns |= {name: self._statistics[name] for name in chosen} | {"edf": self._statistics["parameters"]}
        return pd.DataFrame({name: self._keys[name].array for name in self._keys.columns} | columns)

    def population(self, which: Hashable = None, /, **labels: Hashable) -> "Fit":
        """The fit of one population, as if it had been fitted without `by`.

        Give its labels, as in `population(Code="NOR", Year=2000)` or `population("Oslo")`. A whole number alone is a
        position in `to_frame()`, never a label.
        """
        return self._only(position(self._keys, which, labels))

    @job("Estimating")
    def estimate(
        self,
        fn: Callable[[Any], PyTree],
        *,
        level: float = 0.95,
        method: Literal["delta", "symmetric", "profile", "bootstrap"] = "delta",
        draws: int = 200,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Any differentiable `fn(model)`, with its standard error by the delta method, an interval and a status.

        `fn` gets one population's model, and returns a number, an array, or a dictionary of these. The columns are
        those in `by`, `quantity` for a dictionary, `element` for an array, `value`, `se`, `lower`, `upper`, `status`.
        The limits stay within the quantity's range. `method="symmetric"` makes them the value plus or minus some
        errors, and `method="profile"` takes them from the profile likelihood, which is slower.
        `method="bootstrap"` takes the error and limits from so many `draws`, each a fit to the data with random
        weights. It needs no covariance, so it serves for a network too.
        """
        if method not in ("delta", "symmetric", "profile", "bootstrap"):
            raise InputError(f"`method` must be 'delta', 'symmetric', 'profile' or 'bootstrap', but is {method!r}.")
        if method == "bootstrap":
            check_bootstrap(self, draws, seed)
            table = estimate(fn, self, level=level)
            with precision(self._u.dtype):
                return bootstrapped(table, fn, self, level, draws, seed)
        if method != "profile":
            return estimate(fn, self, level=level, method=method)
        if self._problem is None or self.errors not in ("poisson", "quasi-poisson"):
            raise InputError(
                "A profile needs a fresh fit to data, with Poisson or quasi-Poisson errors. Use the delta method."
            )
        objective, optimiser, table = self._objective, self._problem[1], estimate(fn, self, level=level)
        scale = self._statistics["dispersion"] if self.errors == "quasi-poisson" else np.ones(len(self._keys))
        cutoff = critical_values(level, self._statistics["freedom"]) * np.sqrt(scale)
        with precision(self._u.dtype):
            return profiled(table, fn, objective, self._u, Method(optimiser, "poisson"), cutoff)

    @job("Comparing")
    def fitted(
        self,
        counts: Source | Episodes | Panel,
        *,
        residual: Residual = "deviance",
        of: Grouping | None = None,
        ages: ArrayLike | None = None,
        by: str | Sequence[str] | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """`counts` with each row's `expected` events, `residual` and `status`. Rows that `fit` leaves out have NaN.

        For `Episodes` or a `Panel` there is instead a row for each age and state, with the `people` who are followed
        then, the `observed` share, the share `expected` of the same people, and their gap in standard errors. Where
        people leave for good, as by death, both are those of a cohort that is followed from the youngest age.

        Args:
            counts: A counts table, `Episodes` or a `Panel`.
            residual: Its kind, for counts. The other arguments are for episodes and panels.
            of: Whether the shares are of each "state", "parity" or "status". By default, of parity if there is any.
            ages: The exact ages. By default, each whole year.
            by: Columns that divide the people into groups, as they stand in each one's first row.
            seed: Sets the simulated lives from which the expected shares come, to within about 0.001.
        """
        if isinstance(counts, Episodes | Panel):
            from .prevalence import prevalence  # most fits start sooner without the simulator

            return prevalence(self, counts, of, ages, by, seed)
        if not (of is None and ages is None and by is None):
            raise InputError(
                "`of`, `ages` and `by` are for `jd.Episodes(table)` or `jd.Panel(table)`. Give one of those."
            )
        return fitted(self, counts, residual)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file that `load` opens. A failure leaves an earlier file whole."""
        storage.write(self, path)

    @property
    def _summary(self) -> Summary:
        return summarise(self._space.template, self.to_frame(), self.errors, self.remarks, self.pool)

    def __repr__(self) -> str:
        return self._summary.text()

    def _repr_html_(self) -> str:
        return self._summary.html()


def load(path: str | os.PathLike[str], *, functions: Mapping[str, Callable[..., Any]] | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote. It holds no code, so give that of any `Function` in `functions`, by name."""
    return Fit(**storage.read(path, functions or {}))


@job("Estimating")
def estimate(
    fn: Callable[..., PyTree], *fits: Fit, level: float = 0.95, method: Literal["delta", "symmetric"] = "delta"
) -> pd.DataFrame:
    """As `Fit.estimate`, for a function of one model from each of several independent fits.

    Fits with `by` are matched on the columns that they have in common. One fit may be given more than once.
    """
    if not callable(fn) or not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise InputError("`estimate` takes a function of the model, such as `lambda law: law.tfr`, and then any fits.")
    if method not in ("delta", "symmetric"):
        raise InputError(f"`method` must be 'delta' or 'symmetric', but is {method!r}.")
    distinct = list(dict.fromkeys(fits))
    for first, second in itertools.combinations(distinct, 2):
        _remark_on_dependence(first, second)
    parts, arguments = [fit._estimates for fit in distinct], [distinct.index(fit) for fit in fits]
    return delta_method(fn, parts, arguments, level, "in range" if method == "delta" else "symmetric")


def _remark_on_dependence(first: Fit, second: Fit) -> None:
    fewer, more = sorted((fit._statistics["checksum"] for fit in (first, second)), key=len)
    if shared := len(np.intersect1d(first._clusters, second._clusters)):
        remark(
            "same-data",
            f"Two of the fits share {shared:,} clusters, but the errors take them as independent. If they are from one "
            "survey, fit both groups at once, with `Effects` for the difference.",
        )
    elif np.isin(fewer, more).all():
        remark("same-data", "Two of the fits seem to be to the same data, but the errors take them as independent.")
