"""The fit of a law for those whose counts are already arrays, and may be on a device."""

import dataclasses
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import Numbers, as_numbers, is_traced, namespace_of
from .._core.compiling import compiled, is_concrete
from .._core.components import batch_shape, core_shape, slots, with_values
from .._core.derivatives import undifferentiated, with_derivatives_of
from .._core.devices import current_device
from .._core.errors import InputError, listing
from .._engine import rounds
from .._engine.batches import shared, take
from .._engine.chunks import map_rows
from .._engine.plans import is_accelerator, plan_for
from .._engine.rounds import Best
from .._engine.search import REFINEMENTS, chosen_optimiser, is_large, may_be_plain
from .._engine.tiles import Chunk
from .._inference.covariance import reported_covariance
from .._inference.likelihood import Point
from .._inference.likelihoods.averaged import end_of_open_group
from .._inference.likelihoods.counts import Counts
from .._inference.objective import Objective
from .._inference.optimisers import Optimiser
from .._inference.space import Space, free_names
from ..forces._force import Force, parts_of
from ..forces._quadrature import Rule
from .fitting import Weighting, as_optimum, block_of, inverse_where, objective_of, status_of
from .outcome import Status


class ArrayFit(NamedTuple):
    """What `fit_arrays` returns: a pytree of arrays, each with the leading axes of the counts.

    `covariance` is that of the free parameters, in the order of `Fit.names`. `converged` is true where `fit` would give
    that status. Where nothing was observed, or the counts are impossible, the numbers are NaN.
    """

    model: Force
    covariance: Float[Array, "*batch free free"]
    deviance: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]


_Fields: TypeAlias = tuple[dict[str, Array], Array, Array, Array]  # of an `ArrayFit`, with the parameters by name


class _Counts(NamedTuple):
    """All that differs between populations, along a first axis unless there is only one."""

    events: Float[Array, "*populations cells"]
    exposure: Float[Array, "*populations cells"]
    start: dict[str, Array]  # the parameters of a law that is a batch


@dataclasses.dataclass(frozen=True)
class _Method:
    edges: tuple[float, ...] | None  # if they are known
    open_ended: bool
    weighting: Weighting
    optimiser: Optimiser
    from_data: bool


class _Found(NamedTuple):
    best: Best
    refined: Int[Array, "*populations"]  # how many times its quadrature was


def fit_arrays(
    law: Force | type[Force],
    edges: Numbers,
    events: Numbers,
    exposure: Numbers,
    *,
    weighting: Weighting = "uniform",
    max_steps: int | None = None,
) -> ArrayFit:
    """Fit a law to Poisson counts by the same search as `fit`, in JAX's own precision, without leaving the device.

    It works under `jit` and `vmap`. Derivatives in the counts, the edges and any fixed parameters are those of the
    optimum itself, and not of the steps that found it.

    Args:
        law: A law's class, which finds its own starting values, or a force of one clock, which is the start.
        edges: Those of the cells. For mortality the last may be infinite, if JAX is not tracing them.
        events, exposure: With a last axis over the cells. Any others are of populations, and broadcast. A cell with
            no exposure is left out.
        weighting: As in `Counts`.
        max_steps: As in `fit`.
    """
    edges = edges if is_traced(edges) else as_numbers(jax.device_get(edges))
    events, exposure = (_checked_counts(*given) for given in (("events", events), ("exposure", exposure)))
    _check_cells(edges, events, exposure)
    start = _start(law, edges)
    _check_batch(start, events, exposure)
    if is_traced(edges):  # they could not be checked
        events = jnp.where(jnp.all(jnp.diff(edges) > 0), events, jnp.nan)
    known = None if is_traced(edges) else tuple(edges.tolist())
    optimiser = chosen_optimiser(None, start, max_steps)
    method = _Method(known, bool(known) and known[-1] == np.inf, weighting, optimiser, isinstance(law, type))
    _check_weighting(start, method)
    values, *rest = _fitted(start, None if known else edges, events, exposure, method)
    return ArrayFit(with_values(start, values), *rest)


def _fitted(law: Force, edges: Array | None, events: Numbers, exposure: Numbers, method: _Method) -> _Fields:
    """On a CPU the populations that plain steps settle go through the engine, which shares them out among the cores."""
    shape = np.broadcast_shapes(events.shape[:-1], exposure.shape[:-1], batch_shape(law))
    if not shape or not is_concrete((law, edges, events, exposure)) or is_accelerator(current_device()):
        return _in_one_program(law, edges, events, exposure, method)
    _, one, counts = _by_population(jax.tree.map(np.asarray, law), np.asarray(events), np.asarray(exposure))
    rows, cost = np.arange(math.prod(shape)), counts.events.shape[1] * Rule().order * len(free_names(law))
    found = map_rows(_plainly, (shared(one), rows), (counts, rows), cost=cost, settings=(method,), solves=False)
    if found is None or not found[1].any():
        return _in_one_program(law, edges, events, exposure, method)
    fields, settled = found
    if len(left := np.flatnonzero(~settled)):
        events, exposure, start = take(counts, np.resize(left, 1 << (len(left) - 1).bit_length()))  # few sizes compile
        others = _in_one_program(with_values(one, start), edges, events, exposure, method)
        for whole, part in zip(jax.tree.leaves(fields), jax.device_get(jax.tree.leaves(others)), strict=True):
            whole[left] = part[: len(left)]
    return jax.device_put(jax.tree.map(lambda values: values.reshape(shape + values.shape[1:]), fields))


def _plainly(law: Force, counts: _Counts, method: _Method) -> tuple[_Fields, Bool[Array, ""]] | None:
    objective = _objective(law, None, counts, method, 0)
    if not may_be_plain(objective, method.optimiser):
        return None
    if (found := rounds.plainly(objective, None, method.optimiser, method.from_data, "poisson")) is None:
        return None
    best = found[0]
    fields = _fields(objective, best, counts, best.u, best.optimum.covariance, best.optimum.goodness.deviance)
    return fields, best.converged & ~best.optimum.coarse


def _in_one_program(law: Force, edges: Array | None, events: Numbers, exposure: Numbers, method: _Method) -> _Fields:
    placed = jax.device_put((law, edges, events, exposure))
    problem = placed[0], placed[1], placed[2], placed[3], method
    if is_traced(problem):
        return _report(*problem, undifferentiated(lambda: _search_when_traced(*problem)), True)
    found = _search(*problem, None, 0)
    for level in range(1, REFINEMENTS + 1):
        if np.any(jax.device_get(found.best.optimum.coarse)):
            found = _search(*problem, found, level)
    return _report(*problem, found, False)


def _checked_counts(name: str, given: Numbers) -> Numbers:
    """To look at counts that are on a device would fetch them, so there a bad one gives NaN."""
    if isinstance(given, jax.Array):
        return given
    values = as_numbers(given)
    if not is_traced(values) and not 0 <= values.min(initial=0) <= values.max(initial=0) < np.inf:
        bad = ~np.isfinite(values) | (values < 0)
        raise InputError(
            f"`{name}` must be finite and 0 or more, but is {values[bad][0]:g} at {np.argwhere(bad)[0].tolist()}. "
            "To leave a cell out, give it 0 events and 0 exposure."
        )
    return values


def _check_cells(edges: Numbers, events: Numbers, exposure: Numbers) -> None:
    if (
        edges.ndim != 1
        or edges.size < 2
        or not (is_traced(edges) or (np.isfinite(edges[0]) and all(np.diff(edges) > 0)))
    ):
        raise InputError(f"`edges` must be two or more increasing numbers, but is {edges}.")
    try:
        shape = np.broadcast_shapes(events.shape, exposure.shape)
    except ValueError:
        shape = ()
    if shape[-1:] != (len(edges) - 1,) or not math.prod(shape):
        raise InputError(
            f"{len(edges)} `edges` need `events` and `exposure` that broadcast to a last axis of {len(edges) - 1} "
            f"cells, but their shapes are {events.shape} and {exposure.shape}."
        )


def _check_batch(law: Force, events: Numbers, exposure: Numbers) -> None:
    counts = np.broadcast_shapes(events.shape, exposure.shape)[:-1]
    try:
        np.broadcast_shapes(counts, batch_shape(law))
    except ValueError:
        raise InputError(
            f"`law` is a batch of shape {batch_shape(law)}, but the counts are of {counts}. Start from one law, or "
            "from one for each population."
        ) from None


def _start(law: Force | type[Force], edges: Numbers) -> Force:
    def edges_of(clock: str = "age") -> np.ndarray:
        if is_traced(edges) or clock != "age":
            raise InputError("This class is laid out on the table's edges. Give `fit_arrays` an instance of it.")
        return edges if np.isfinite(edges[-1]) else np.append(edges[:-1], end_of_open_group(edges[-2]))

    start = law._blank(edges_of) if isinstance(law, type) and issubclass(law, Force) else law
    if not isinstance(start, Force):
        raise InputError(f"`law` must be a law's class or a force, but is {law!r}. For a model, use `fit`.")
    if len(start.clocks) > 1 or start._covariates():
        raise InputError(f"The force reads {listing(start.clocks)}, but the cells are of one clock. Use `fit`.")
    if not free_names(start) or is_large(start):
        raise InputError("`law` must have some free parameters, and few enough for a covariance. Use `fit`.")
    return start


def _check_weighting(law: Force, method: _Method) -> None:
    if method.weighting not in ("uniform", "survival"):
        raise InputError(f"`weighting` must be 'uniform' or 'survival', but is {method.weighting!r}.")
    of_deaths = law._first_clock == "age" and all(part._may_be_mortality for part in parts_of(law))
    if (method.open_ended or method.weighting == "survival") and not of_deaths:
        raise InputError("Only mortality by age can have an open group, or weight its cells by survival. End the last.")


def _objective(law: Force, edges: Array | None, counts: _Counts, method: _Method, level: int) -> Objective:
    """Bad counts become NaN."""
    ends, bad = np.array(method.edges) if edges is None else edges, ~((counts.events >= 0) & (counts.exposure >= 0))
    counts = counts._replace(events=jnp.where(bad, jnp.nan, counts.events), exposure=jnp.where(bad, 1, counts.exposure))
    closed, blocks = len(ends) - 1 - method.open_ended, []
    if closed:
        cells = counts.events[..., :closed], counts.exposure[..., :closed]
        blocks.append(block_of(ends[:closed], ends[1 : closed + 1], *cells, method.weighting, law._first_clock))
    if method.open_ended:
        cells = counts.events[..., closed:], counts.exposure[..., closed:]
        blocks.append(block_of(ends[-2:-1], end_of_open_group(ends[-2:-1]), *cells, "survival"))
    objective = objective_of(Space(law, {}), Counts(tuple(blocks), None))
    objective = objective.replace(space=Space(with_values(law, counts.start), {}))
    for _ in range(level):
        objective = objective.refined()
    return jax.tree.map(jnp.asarray, objective)


def _by_population(law: Force, events: Numbers, exposure: Numbers) -> tuple[tuple[int, ...], Force, _Counts]:
    """The batch's shape, one population's law, and the rest along one axis."""
    shape, xp = np.broadcast_shapes(events.shape[:-1], exposure.shape[:-1], batch_shape(law)), namespace_of(events)
    rows, cells = (-1,) * bool(shape), np.broadcast_shapes(events.shape, exposure.shape)[-1:]

    def along_one_axis(values: Numbers, core: tuple[int, ...]) -> Numbers:
        return xp.broadcast_to(xp.asarray(values, jnp.result_type(float)), shape + core).reshape(rows + core)

    batched = [slot for slot in slots(law) if slot.value.ndim > slot.domain.ndim]
    start = {slot.name: along_one_axis(slot.value, core_shape(slot)) for slot in batched}
    counts = _Counts(along_one_axis(events, cells), along_one_axis(exposure, cells), start)
    return shape, with_values(law, {name: values[0] for name, values in start.items()}), counts


@compiled
def _search(
    law: Force, edges: Array | None, events: Array, exposure: Array, method: _Method, earlier: _Found | None, level: int
) -> _Found:
    """From the start, or else again with finer quadrature for those populations that need it."""
    shape, law, counts = _by_population(law, events, exposure)
    resume = None if earlier is None else earlier.best.u
    wanted = True if earlier is None else earlier.best.optimum.coarse & jnp.isfinite(earlier.best.loss)
    if shape:
        best = _search_batch(law, edges, counts, method, level, resume, wanted)
    else:
        objective = _objective(law, edges, counts, method, level)
        best = rounds.alone(objective, method.optimiser, from_data=method.from_data, resume=resume, wanted=wanted)
    found = _Found(best, jnp.full(best.loss.shape, level, jnp.int32))
    if earlier is None:
        return found
    return jax.tree.map(lambda new, old: jnp.where(wanted, new.T, old.T).T, found, earlier)


def _search_batch(
    law: Force,
    edges: Array | None,
    counts: _Counts,
    method: _Method,
    level: int,
    resume: Float[Array, "populations free"] | None,
    wanted: Bool[Array, " populations"] | bool,
) -> Best:
    """The whole batch is one chunk, which copies of its last population fill up to whole tiles."""
    size, one = len(counts.events), _objective(law, edges, jax.tree.map(lambda rows: rows[0], counts), method, level)
    lanes = plan_for(current_device(), size, one.terms[0].cost() * method.optimiser.width(one), solves=False).lanes()
    rows = np.minimum(np.arange(size + -size % lanes.width), size - 1)
    objective = _objective(law, edges, jax.tree.map(lambda values: values[rows], counts), method, level)
    varies = tuple(many.ndim > few.ndim for many, few in zip(*map(jax.tree.leaves, (objective, one)), strict=True))
    chunk = Chunk((objective,), jnp.int32(size), varies, len(rows))
    chunk = chunk if resume is None else chunk.beside(resume[rows])
    best = rounds.whole(chunk, method.optimiser, method.from_data, lanes, jnp.broadcast_to(wanted, size)[rows])
    return jax.tree.map(lambda values: values[:size], best)


def _search_when_traced(law: Force, edges: Array | None, events: Array, exposure: Array, method: _Method) -> _Found:
    """Each refinement has to be compiled whether or not it is needed, so there is only one."""
    found = _search(law, edges, events, exposure, method, None, 0)
    again = jnp.any(found.best.optimum.coarse)
    return jax.lax.cond(again, lambda: _search(law, edges, events, exposure, method, found, 1), lambda: found)


@compiled
def _report(
    law: Force, edges: Array | None, events: Array, exposure: Array, method: _Method, found: _Found, traced: bool
) -> _Fields:
    shape, law, counts = _by_population(law, events, exposure)

    def of_population(counts: _Counts, found: _Found) -> _Fields:
        objective, best = _objective(law, edges, counts, method, 0), found.best
        numbers = best.u, best.optimum.covariance, best.optimum.goodness.deviance
        if traced:
            numbers = with_derivatives_of(
                _smoothly(objective, _objective(law, edges, counts, method, 1), found), numbers
            )
        return _fields(objective, best, counts, *numbers)

    results = jax.vmap(of_population)(counts, found) if shape else of_population(counts, found)
    return jax.tree.map(lambda values: values.reshape(shape + values.shape[bool(shape) :]), results)


def _fields(objective: Objective, best: Best, counts: _Counts, u: Point, covariance: Array, deviance: Array) -> _Fields:
    """Those of one population, with NaN for whatever its status does not support."""
    optimum = best.optimum
    status = status_of(best._replace(converged=best.converged & ~optimum.coarse), jnp.any(counts.exposure != 0))
    blank = jnp.where(status >= Status.IMPOSSIBLE, jnp.nan, 0)
    arbitrary = optimum.uninformed | (jnp.isnan(optimum.reported) & best.converged)
    model = objective.space.model(u + blank + jnp.where(arbitrary, jnp.nan, 0))
    no_error = jnp.isnan(optimum.se) | (status >= Status.NOT_CONVERGED)
    covariance = reported_covariance(objective.space, u, jnp.nan_to_num(covariance))
    covariance = jnp.where(no_error[:, None] | no_error, jnp.nan, covariance)
    return (
        {slot.name: slot.value for slot in slots(model)},
        covariance,
        deviance + blank,
        jnp.equal(status, Status.CONVERGED),
    )


def _smoothly(objective: Objective, finer: Objective, found: _Found) -> tuple[Point, Array, Array]:
    """The optimum, its covariance and its deviance as differentiable functions of the objective's arrays."""

    def under(objective: Objective) -> tuple[Point, Array, Array]:
        u = as_optimum(objective, found.best)
        evidence = objective.evidence(u)
        covariance = inverse_where(~found.best.optimum.held, evidence.information + evidence.penalty)
        return u, covariance, jnp.asarray(evidence.deviance)

    return jax.tree.map(lambda fine, usual: jnp.where(found.refined > 0, fine, usual), under(finer), under(objective))
