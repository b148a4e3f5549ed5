"""Maximum likelihood for a batch of populations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from jax.typing import DTypeLike

from ..._core.components import Component
from ..._core.progress import job
from ..._inference.covariance import Errors
from ..._results.fit import Fit
from ..._tables.columns import as_names
from .maximising import Options, maximised
from .setup import Given

if TYPE_CHECKING:  # Optax is slow to import
    import optax


@job("Fitting")
def fit(
    model: Component | type[Component],
    data: Given | Sequence[Given],
    by: str | Sequence[str] | None = None,
    *,
    errors: Errors | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    start: Literal["model", "data"] | None = None,
    pool: bool = False,
    smoothing: float | Literal["auto"] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    batch_size: int | None = None,
    seed: int = 0,
    max_steps: int | None = None,
    dtype: DTypeLike = "float64",
    progress: bool | None = None,
) -> Fit:
    """Fit a force or a model to each population by maximum likelihood.

    Args:
        model: A law's class, which finds its own starting values, or a force or model, which is the start.
        data: A counts table, another kind of data such as `Panel`, or a list of independent ones and of `Target`s.
        by: The columns that tell populations apart. Without it all rows are one population.
        errors: `"poisson"` takes the likelihood at its word, and is the default. `"quasi-poisson"` scales the
            covariance by the dispersion. `"sandwich"` takes the spread of the scores from the data.
        cluster: The column of a survey's clusters, for sandwich errors by its design.
        strata: The column of its strata.
        start: `"data"` makes each law in a force or model find its own starting values too.
        pool: Whether the populations borrow strength from one another. The class `Topals` then takes their total for
            its standard.
        smoothing: The weight of every spline's penalty, in place of its own. `"auto"` chooses each population's by
            marginal likelihood.
        optimizer: An Optax optimiser. The default is Fisher scoring for few parameters and L-BFGS for many.
        batch_size: The cells or episodes in a minibatch, for which the default optimiser is Adam.
        seed: Sets the minibatches.
        max_steps: The most steps that the optimiser may take from each start.
        dtype: `"float64"` or `"float32"`, whatever JAX's own setting.
        progress: Whether to show a progress bar. By default long work on a terminal has one.
    """
    search = optimizer, batch_size, seed, max_steps, dtype, progress
    return maximised(model, data, as_names(by), Options(errors, cluster, strata, start, pool, smoothing, *search))
