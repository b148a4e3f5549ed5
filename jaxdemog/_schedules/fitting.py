"""Fitting a law to counts by age group that are already arrays."""

from collections.abc import Callable
from typing import Literal, TypeAlias, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.arrays import any_of_each, is_traced, namespace_of
from .._core.derivatives import as_root_of, undifferentiated
from .._core.products import dot
from .._engine import rounds
from .._engine.rounds import Best
from .._engine.search import MOST_SCORING_STEPS, Optima
from .._inference.likelihood import Likelihood, Point, Smoothing
from .._inference.likelihoods.averaged import SurvivalWeighted, end_of_open_group
from .._inference.likelihoods.counts import Block, Counts
from .._inference.linalg import solve
from .._inference.objective import Objective
from .._inference.scoring import Scoring
from .._inference.space import Space
from ..forces._force import Force
from ..forces._quadrature import Band, Rule
from .grid import Cells, Grid, Kind
from .outcome import Codes, Status, worst

Weighting: TypeAlias = Literal["uniform", "survival"]

_ASSUMED_WIDTH, _ASSUMED_OPEN_WIDTH = 5.0, 45.0  # where JAX is tracing the edges. They only set the number of nodes


def block_of(lo: Cells, hi: Cells, events: Cells, exposure: Cells, weighting: Weighting, clock: str = "age") -> Block:
    """Groups in which the exposure is even, or is that of a cohort which the fitted force thins."""
    known, ends = not is_traced((lo, hi)), cast(tuple[Array, Array], (lo, hi))  # NumPy's, in a batch
    widest = round(float(np.max(hi - lo)), 9) if known else np.inf
    fields = {"force": None, "moves": None, "cell": None, "events": events * (exposure > 0), "exposure": exposure}
    if weighting == "uniform":
        rule = Rule.for_width(widest if known else _ASSUMED_WIDTH)
        return Block(cells={clock: Band(*ends, rule, widest)}, **fields)
    band = Band(*ends, SurvivalWeighted.rule_for(widest if known else _ASSUMED_OPEN_WIDTH), widest)
    return SurvivalWeighted(cells={clock: band}, **fields, deadly=(None,), youngest=float(np.min(lo)) if known else 0.0)


def counts_of(grid: Grid, youngest: float = -np.inf) -> Counts:
    """The likelihood of one population or of a batch, in its groups that go beyond the age `youngest`.

    Deaths are weighted by survival in the open group, and in groups of more than a year.
    """
    xp, batch = namespace_of(grid.events), (1,) * grid.open.ndim
    is_open, thinned = grid.is_open, (grid.widths > 1) & (grid.kind == Kind.DEATHS)
    blocks = []
    for weighting, chosen in zip(get_args(Weighting), (~thinned, thinned), strict=True):
        if len(groups := np.flatnonzero(chosen & (grid.edges[1:] > youngest))):
            lo, hi = (ends[groups].reshape(*batch, -1) for ends in (grid.edges[:-1], grid.edges[1:]))
            exposure = (grid.exposure * ~is_open)[..., groups]
            blocks.append(block_of(lo, hi, grid.events[..., groups], exposure, weighting))
    if grid.kind == Kind.DEATHS:
        lo = xp.asarray(grid.edges)[grid.last][..., None]
        events, exposure = ((counts * is_open).sum(-1, keepdims=True) for counts in (grid.events, grid.exposure))
        blocks.append(block_of(lo, end_of_open_group(lo), events, exposure, "survival"))
    return Counts(tuple(blocks), None)


def objective_of(space: Space, *terms: Likelihood) -> Objective:
    """With the law's own penalty, if it has one."""
    rough = jax.eval_shape(lambda: space.template._roughness())
    return Objective(space, (*terms, *[Smoothing()] * bool(rough)))


def fit_alone(law: Force, *terms: Likelihood, wanted: Bool[ArrayLike, ""] = True) -> Best:
    """One population's fit inside a kernel, from the law's own starting values. For derivatives, see `as_optimum`."""
    objective, optimiser = objective_of(Space(law, {}), *terms), Scoring(MOST_SCORING_STEPS)
    return undifferentiated(lambda: rounds.alone(objective, optimiser, from_data=True, wanted=wanted))


def inverse_where(free: Bool[Array, " free"], matrix: Float[Array, "free free"]) -> Float[Array, "free free"]:
    """The inverse of the block of a symmetric matrix that is `free`, and zero elsewhere."""
    inside = free[:, None] & free
    return solve(jnp.where(inside, matrix, 0), jnp.eye(len(free), dtype=matrix.dtype))[0] * inside


def as_optimum(objective: Objective, found: Best) -> Point:
    """The point that was found, with the derivatives that keep the loss level there as the objective's arrays change.

    What the data do not determine stays as it is, and so does a search that failed.
    """
    free, optimum = ~found.optimum.held & jnp.isfinite(found.loss), jax.lax.stop_gradient(jnp.nan_to_num(found.u))

    def equation(u: Point) -> Point:
        return jnp.where(free, objective.local(jnp.where(free, u, optimum)).gradient, u - optimum)

    def divide(slope: Callable[[Point], Point], change: Point) -> Point:
        identity = jnp.eye(len(change), dtype=change.dtype)
        return dot(solve(jax.vmap(slope)(identity), identity)[0], change)

    return as_root_of(equation, optimum, divide)


def status_of(found: Best | Optima, observed: ArrayLike = True, excused: Bool[Array, " free"] | bool = False) -> Codes:
    """Beside a bound it is usual for other parameters to lose their meaning, so that counts as the bound's doing.

    Parameters that are `excused` need not be determined.
    """
    optimum, matters = found.optimum, namespace_of(excused).logical_not(excused)
    at_bound = any_of_each(optimum.heading != 0)
    arbitrary = any_of_each(optimum.uninformed & matters) | (any_of_each(optimum.unidentified & matters) & ~at_bound)
    return worst(
        {
            Status.NO_DATA: namespace_of(observed).logical_not(observed),
            Status.IMPOSSIBLE: ~(abs(found.loss) < np.inf),
            Status.NOT_CONVERGED: ~found.converged,
            Status.NOT_IDENTIFIED: arbitrary,
            Status.BOUNDARY: at_bound,
        }
    )
