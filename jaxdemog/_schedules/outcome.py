"""What a kernel returns, and how it is run for a batch."""

import enum
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._core.arrays import namespace_of
from .._engine.chunks import map_rows
from .grid import Cells

Codes: TypeAlias = Int[np.ndarray, "*rows"] | Int[Array, "*rows"]  # of statuses


class Status(enum.IntEnum):
    """From the best to the worst. A table shows each in lower case."""

    CONVERGED = 0
    INTERPOLATED = 1  # of a life table: a rate that it rests on was taken from the ages on either side
    UNDEFINED = 2  # of a quantity: the fit is sound, but the quantity is NaN or infinite there
    BOUNDARY = 3
    NOT_IDENTIFIED = 4
    NOT_CONVERGED = 5
    UNREACHABLE = 6
    IMPOSSIBLE = 7
    NO_DATA = 8


class Outcome(NamedTuple):
    """Named arrays, and a status for each row of them."""

    values: Mapping[str, Cells]
    status: Codes


def worst(tests: Mapping[Status, ArrayLike], *inherited: Codes) -> Codes:
    """For each row, the worst of the statuses whose tests hold, and of those of whatever it rests on."""
    xp = namespace_of((list(tests.values()), inherited))
    codes = [xp.asarray(holds, np.int8) * np.int8(status) for status, holds in tests.items()]
    return functools.reduce(xp.maximum, [*codes, *inherited]).astype(np.int8)


def for_each(
    kernel: Callable[..., PyTree],
    *batches: PyTree,
    cost: int,
    settings: tuple[Hashable, ...] = (),
    solves: bool = False,
    planned_for: int = 0,
) -> PyTree:
    """`kernel(*one population of each batch, *settings)` for every population, with numbers in float64."""
    rows = np.arange(max(len(leaf) for leaf in jax.tree.leaves(batches)))
    selections = ((batch, rows) for batch in batches)
    results = map_rows(kernel, *selections, cost=cost, settings=settings, solves=solves, planned_for=planned_for)
    return jax.tree.map(
        lambda values: values.astype(float, copy=False) if values.dtype.kind == "f" else values, results
    )


def with_errors(
    measures: Callable[[Array], Float[Array, " measures"]], rates: Array, variances: Array
) -> tuple[Float[Array, " measures"], Float[Array, " measures"], Float[Array, "measures *cells"]]:
    """Some measures of independent rates, their standard errors, and their derivatives."""
    slopes, values = jax.jacrev(lambda rates: (measures(rates),) * 2, has_aux=True)(rates)
    terms = jnp.where(slopes == 0, 0, slopes**2 * variances)
    return values, jnp.sqrt(terms.reshape(len(values), -1).sum(1)), slopes
