"""The net maternity function of a pair of forces, or of a model."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._core.arrays import Numbers, is_traced
from .._core.compiling import compiled
from .._core.components import over_batch
from .._core.errors import InputError, listing, remarks_once
from .._solvers.expectation import expectation
from .._solvers.people import with_paths
from .._solvers.problem import Clockwork, Options, Tally, check_keywords, remark_on_tables, start_clocks
from ..forces._force import Force, as_force
from ..measures._labels import keywords_that_vary
from ..models._graph import DURATIONS
from ..models._model import Model, Process, with_names
from ._maternity import NetMaternity, assemble
from ._panels import OLDEST, Panels, roughness
from ._status import Status, refined

_T = TypeVar("_T")

# The ages at which a table that falls short is worth a remark, though the integrals run over a whole life.
_CHILDBEARING = (15.0, 50.0)

Fertility: TypeAlias = Force | float | Process | NetMaternity
Mortality: TypeAlias = Force | float | None


class Settings(Options, total=False):
    """The keywords of the functions that take forces or models: those of the measures, and two more."""

    end: float  # the age at which to stop, whatever births may come after it
    step: float  # the widest panel of age, in years


def net_maternity(fertility: Fertility, mortality: Mortality = None, **settings: Unpack[Settings]) -> NetMaternity:
    """l(x) f(x), from forces of fertility and mortality or from a model, which is net, gross or purged as given."""
    return measure(lambda one: one, [(fertility, mortality)], settings)


@remarks_once()
def measure(fn: Callable[..., _T], parents: Sequence[tuple[Any, Any]], settings: Settings) -> _T:
    """`fn` of the net maternity function of each pair in `parents`. Its result has a `status`."""
    check_keywords(settings, Settings)
    if settings and all(isinstance(fertility, NetMaternity) for fertility, _ in parents):
        raise InputError(f"The net maternity function is already made. Pass {listing(settings)} to `net_maternity`.")
    options: Any = dict(settings)
    end, step = checked_end(options.pop("end", None)), options.pop("step", None)
    if many := [key or "covariates" for key, value in keywords_that_vary(options).items() if np.ndim(value)]:
        raise InputError(f"`{many[0]}` must be one value, or one group. Use `jax.vmap` or a loop for several.")

    def attempt(step: float | None) -> tuple[_T, Int[Array, "*batch"]]:
        result: Any = fn(*(_made(fertility, mortality, end, step, options) for fertility, mortality in parents))
        return result, result.status

    return refined(attempt, step, finer=not any(isinstance(f, NetMaternity | Process) for f, _ in parents))


def checked_end(end: float | None) -> float | None:
    if end is not None and (is_traced(end) or np.ndim(end) or not 0 < end < np.inf):
        raise InputError(f"`end` must be one plain number, finite and above 0, but is {end}.")
    return None if end is None else float(end)


class Mixture(tuple[tuple[Force, Mortality], ...]):
    """The men's and the women's pair of fertility and mortality, whose net maternity functions add up."""


def _made(
    fertility: Fertility | Mixture, mortality: Mortality, end: float | None, step: float | None, options: Options
) -> NetMaternity:
    if isinstance(fertility, NetMaternity | Process):
        if mortality is not None:
            raise InputError(f"A {type(fertility).__name__} holds its own mortality. Leave out the force of mortality.")
        return fertility if isinstance(fertility, NetMaternity) else _of_model(fertility, end, step, options)
    lives, clockwork = as_one_model(fertility if isinstance(fertility, Mixture) else [(fertility, mortality)], options)
    remark_on_tables(lives, clockwork, *_CHILDBEARING)
    return _of_forces(lives, clockwork, end, step)


def as_one_model(pairs: Sequence[tuple[Force | float, Mortality]], options: Options) -> tuple[Model, Clockwork]:
    """The pairs of fertility and mortality as one model, which batches them and keeps their clocks."""
    moves = {}
    for i, (fertility, mortality) in enumerate(pairs):
        moves[i, i, "birth"] = as_force(fertility, "The fertility")
        moves[i, "dead"] = as_force(0.0 if mortality is None else mortality, "The mortality")
    sexes = [""] if len(pairs) == 1 else ["male_", "female_"]
    lives = with_names(moves, [sex + force for sex in sexes for force in ("fertility", "mortality")])
    if durations := [clock for clock in lives.clocks if clock in (*DURATIONS, "age_at_status")]:
        raise InputError(f"A force reads `{durations[0]}`. Build a model with `jaxdemog.models`, and pass that.")
    if unused := [key for key in options if key not in ("cohort", "period", "covariates")]:
        raise InputError(f"`{unused[0]}` applies to a model, not to a pair of forces. Leave it out.")
    lives, options = with_paths(lives, options, 0.0)
    return lives, start_clocks(lives, 0.0, 0, options)


def extent(forces: Sequence[Force], clock: str, end: float | None) -> tuple[float, bool]:
    """How far to follow these forces, and whether they may go on after that without the user's consent."""
    ends = [force._support(clock).last for force in forces]
    last = np.inf if is_traced(ends) else float(np.max(ends))
    if end is not None or last < np.inf:
        return max(min(end or np.inf, last), 1e-6), False
    return max(np.max(force._landmarks(clock).known + 1, initial=OLDEST) for force in forces), True


@compiled
def _of_forces(lives: Model, clockwork: Clockwork, end: float | None, step: float | None) -> NetMaternity:
    end, unbounded = extent(lives._forces[::2], "age", end)

    def integrate(lives: Model) -> NetMaternity:
        forces = lives._continued()._forces
        panels = Panels.lay(forces, clockwork.leads, end, step)
        rates = panels.sample(forces, clockwork.at(panels.ages))
        net, error = jnp.zeros_like(panels.ages), 0.0
        for fertility, mortality in zip(rates[::2], rates[1::2], strict=True):
            alive, alive_error = panels.survival(mortality)
            net += alive * fertility
            error += jnp.sum(alive_error * jnp.sum(alive * fertility * panels.weights, -1))
        births = net * panels.weights
        # A hump that lies wholly after the end leaves no trace at the end.
        late = [centre > end for force in lives._forces[::2] for centre, _ in force._landmarks("age").bumps]
        at_end = jnp.where(jnp.any(jnp.array(late)), jnp.inf, net[-1, -1]) if unbounded else 0.0
        lowest = jnp.stack(rates).min()
        error += roughness(births).sum()
        return assemble(panels.ages, births, panels.edges, at_end=at_end, error=error, lowest=lowest)

    return over_batch(integrate, lives)


def _bands(model: Process, end: float | None, step: float | None) -> np.ndarray:
    """Each band costs a solve, so they are narrow only where most births are, and wider when solves are slow."""
    if step is not None:
        return np.append(np.arange(0, (end or 120) - 1e-9, step), end or 120)
    width = 1.0 if isinstance(model, Model) and model._is_markov else 2.5
    edges = np.concatenate([[0, 5], np.arange(10, 50, width), np.arange(50, 70, 2 * width), [70, 75, 80, 90, 100, 120]])
    return edges if end is None else np.append(edges[edges < end], end)


def _of_model(model: Process, end: float | None, step: float | None, options: Options) -> NetMaternity:
    births, edges = model._graph.births[None] * 1.0, _bands(model, end, step)
    tally = Tally(moves=np.vstack([births, 0 * births]), ages=np.vstack([0 * births, births]))
    return _of_bands(edges, expectation(model, 0.0, edges[1:], tally, options, since=edges[:-1]).value, end is None)


@compiled
def _of_bands(edges: Numbers, tallies: Array, unbounded: bool) -> NetMaternity:
    """Two masses in each band, which have its births and their mean age."""
    births, ages = tallies[..., 0], tallies[..., 1]
    panels = Panels.between(jnp.broadcast_to(edges, births.shape[:-1] + edges.shape), order=2)
    early, late = panels.ages[..., 0], panels.ages[..., 1]
    second = (ages - early * births) / (late - early)
    at_end = births[..., -1] / (edges[-1] - edges[-2]) if unbounded else 0.0
    made = assemble(panels.ages, jnp.stack([births - second, second], -1), edges, at_end=at_end)
    # A traced solver reports any failure as NaN.
    status = jnp.where(made.status == Status.NOT_FINITE, int(Status.INACCURATE), made.status)
    return eqx.tree_at(lambda one: one.status, made, status)
