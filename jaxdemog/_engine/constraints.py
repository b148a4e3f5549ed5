"""Meeting targets exactly, by the method of multipliers (Hestenes 1969; Powell 1969)."""

from collections.abc import Sequence

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from .._inference.likelihoods.targets import Figures
from .._inference.objective import Objective
from .search import Method, Optima, merged, optimise

Values = Float[np.ndarray, "populations figures"]

_ROUNDS = 14
_SLOW, _GROWTH = 0.01, 20.0  # a round that leaves more than this share of the miss raises the weight by this factor
_STUCK = 1e-4  # a round that changes the miss by less than this share is the last
_MARGIN = 10  # the search aims this many times closer than it must come
_TOO_MANY_ERRORS = 4  # by which a target with an error counts as out of reach


def default_tolerance(dtype: DTypeLike) -> float:
    """The relative miss at which a target counts as met."""
    return 1e-6 if np.dtype(dtype) == np.float64 else 1e-4


def figures_in(objective: Objective) -> list[Figures]:
    return [term for term in objective.terms if isinstance(term, Figures)]


def misses(term: Figures, values: Values) -> Values:
    """In units of each target's scale."""
    return np.where(np.isnan(term.target), 0, (values - term.target) / term.scale)


def constrained(
    objective: Objective,
    optima: Optima,
    method: Method,
    tolerance: float,
    rows: Int[np.ndarray, " rows"],
    *,
    every: bool = False,
) -> Optima:
    """Carry the searches of `rows` on until the exact targets, or else `every` target, are met or no longer get nearer.

    Each round shifts the targets by what is still missing, and raises their weight if the miss fell little. The arrays
    of the objective's `Figures` change in place.
    """
    last = np.full(len(optima.u), np.inf)
    for _ in range(_ROUNDS if len(rows) else 0):
        reached = zip(figures_in(objective), optima.figures, strict=True)
        missed = [(term, misses(term, values)) for term, values in reached if term.exact or every]
        relative = [miss * term.scale / np.where(term.target == 0, 1, abs(term.target)) for term, miss in missed]
        worst = np.max([np.nan_to_num(abs(miss)).max(1) for miss in relative], axis=0)
        total = np.sqrt(np.sum([np.sum(miss**2, axis=1) for _, miss in missed], axis=0))

        stuck = abs(total[rows] / last[rows] - 1) < _STUCK
        rows = rows[(np.asarray(worst)[rows] > tolerance / _MARGIN) & ~stuck & np.isfinite(total[rows])]
        if not len(rows):
            break
        growth = np.where(total[rows] > _SLOW * last[rows], _GROWTH, 1.0)
        for term, miss in missed:
            term.shift[rows] = (term.shift[rows] + miss[rows]) / growth[:, None]
            term.weight[rows] *= growth
        last = total
        optima = merged(optima, rows, optimise(objective, rows, method.quietly(), resume=optima.u[rows]))
    return optima


def out_of_reach(
    terms: Sequence[Figures], values: Sequence[Values], tolerance: float, *, penalties: bool = True
) -> Bool[np.ndarray, " populations"]:
    """Whether an exact target is missed by more than the tolerance, or else a penalty by too many errors."""
    met = [
        (abs(misses(term, reached)) <= (tolerance if term.exact else _TOO_MANY_ERRORS)).all(1)
        for term, reached in zip(terms, values, strict=True)
        if term.exact or penalties
    ]
    return ~np.all(met, axis=0)
