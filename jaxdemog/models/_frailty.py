"""Women who differ by a multiplier that each keeps for life."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from types import SimpleNamespace
from typing import Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import Numbers, Scalar, as_numbers, is_traced, side_by_side
from .._core.components import Component, Domain, Edges, mixing_parameter
from .._core.errors import InputError
from ..forces._base import Clocks
from ..forces._force import Force
from ..forces._quadrature import Point, Spread
from ._graph import DURATIONS, Graph
from ._mixture import Mixture, gamma_rule
from ._model import Model, Process, sharing_what_is_left

MULTIPLIER = "the multiplier"  # the clock from which a solver's forces read it

# A narrower gamma is a mix of this one and of the value 1, for the derivatives of its rule would be lost in rounding.
_LEAST_VARIANCE = {"float64": 1e-4, "float32": 1e-2}


class _Multiplied(Force):
    """A force as it acts on a woman whose multiplier is given."""

    force: Force

    @property
    def clocks(self) -> tuple[str, ...]:
        return self.force.clocks

    def on(self, clock: str) -> Self:
        return self._evolve(force=self.force.on(clock))

    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        return self.force._rate(clocks) * clocks[MULTIPLIER]

    def _average(self, cells: Mapping[str, Spread]) -> Float[Array, "..."]:
        multiplier = cells[MULTIPLIER]
        assert isinstance(multiplier, Point)
        return self.force._average(cells) * multiplier.value


def _left_for(share: int, siblings: SimpleNamespace) -> Numbers:
    return 1 - sum((getattr(siblings, f"share_{earlier}") for earlier in range(1, share)), np.zeros(()))


class Frailty(Process):
    """A model whose women differ by a lifelong multiplier on some of its forces. `frailty` builds one.

    `baseline` is the model of a woman whose multiplier is 1.
    """

    baseline: Model
    _multipliers: tuple[Scalar, ...] | None
    _shares: tuple[Scalar, ...] | None  # of the classes after the first, which has the rest
    on: tuple[str, ...] = eqx.field(static=True)
    start: float | Literal["entry"] | None = eqx.field(static=True)
    variance: Scalar | None = mixing_parameter()
    sterile: Scalar = mixing_parameter(1.0)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={np.round(value, 5)}" for name, value, _ in self._own() if not is_traced(value))
        return f"Frailty({values}) on {', '.join(self.on)} in a {self.baseline!r}"

    @classmethod
    def _blank(cls, edges: Edges) -> Self:
        raise InputError("Frailty needs a model to act on. Fit an instance, `jd.models.frailty(model)`.")

    def _own(self) -> Iterator[tuple[str, Numbers, Domain]]:
        yield from super()._own()
        for i, multiplier in enumerate(self._multipliers or ()):
            yield f"multiplier_{i}", multiplier, Domain(0.0, closed=True, mixing=True)
        for i, share in enumerate(self._shares or (), 1):
            most = 1.0 if i == 1 else functools.partial(_left_for, i)
            yield f"share_{i}", share, Domain(0.0, most, closed=True, mixing=True)

    def _parts(self) -> dict[str, Component]:
        return {"": self.baseline}

    @property
    def _graph(self) -> Graph:
        return self.baseline._graph

    @property
    def _named_forces(self) -> dict[str, Force]:
        return self.baseline.forces

    @property
    def forces(self) -> dict[str, Force]:
        """The forces by name, as they act on a woman whose multiplier is 1."""
        return self.baseline.forces

    @property
    def causes(self) -> tuple[str, ...]:
        """The names of the causes of moves. Those that the multiplier scales are in `on`."""
        return self.baseline.causes

    @property
    def clocks(self) -> tuple[str, ...]:
        """The clocks and covariates that some force reads."""
        return self.baseline.clocks

    @property
    def purged_at(self) -> Scalar | None:
        """The age to which everyone survives, if the model is purged."""
        return self.baseline.purged_at

    @property
    def multipliers(self) -> Float[Any, "*batch classes"]:
        """The multiplier of each latent class. With a gamma distribution there is one class, whose mean is 1."""
        return side_by_side(self._multipliers or (np.ones(()),))

    @property
    def shares(self) -> Float[Any, "*batch classes"]:
        """Each class's share of the women who are not sterile."""
        later = self._shares or ()
        return side_by_side((1 - sum(later, np.zeros(())), *later))

    def without(self, *causes: str) -> Self:
        """The model with these causes switched off."""
        return self._around(self.baseline.without(*causes))

    def gross(self) -> Self:
        """The model with no mortality of any cause."""
        return self._around(self.baseline.gross())

    def semi_partial(self) -> Self:
        """The model with no mortality except in childbirth."""
        return self._around(self.baseline.semi_partial())

    def purged(self, z: Scalar) -> Self:
        """The model given survival to age `z`, which makes some multipliers more common than others."""
        return self._around(self.baseline.purged(z))

    def _around(self, baseline: Model) -> Self:
        return sharing_what_is_left(self._evolve(baseline=baseline))

    @property
    def _scaled_moves(self) -> Bool[np.ndarray, " moves"]:
        return np.array([move.cause in self.on for move in self._graph.moves], bool)

    @property
    def _scaled_forces(self) -> set[str]:
        return {move.force for move in self._graph.moves if move.cause in self.on}

    @property
    def _given_multiplier(self) -> Model:
        """The net or purged model of one woman, whose forces read her multiplier from a clock."""
        scaled = self._scaled_forces
        forces = tuple(_Multiplied(force) if name in scaled else force for name, force in self.forces.items())
        return self.baseline._evolve(_forces=forces, _fixed=(), _shared=())

    @property
    def _first_age(self) -> float:
        """The age at which women are in the first state and unselected, or a later one if nothing can happen before."""
        leaving = [self.forces[move.force] for move in self._graph.moves if move.source == 0]
        begins = [force._support("age").first for force in leaving]
        given = self.start if isinstance(self.start, float) else 0.0
        return given if is_traced(begins) or not begins else max(given, float(np.min(begins)))

    @property
    def _entry_clocks(self) -> list[str]:
        """The durations that began when a woman came into the first state, if her forces there make that matter."""
        graph = self._graph
        read = {clock for move in graph.moves if move.source == 0 for clock in self.forces[move.force].clocks}
        read |= {"since_status"} if graph.starts_married or "age_at_status" in read else set()
        return [duration for duration in DURATIONS if duration in read and 0 not in graph.after_restart(duration)]

    @property
    def _mixture(self) -> Mixture:
        """The sterile, and then each class."""
        sterile, classes = jnp.asarray(self.sterile), jnp.asarray(self.multipliers)
        shares = jnp.append(sterile, (1 - sterile) * jnp.asarray(self.shares))
        variances = jnp.zeros(len(classes)) if self.variance is None else jnp.asarray(self.variance)[None]
        return Mixture(shares[:, None], jnp.pad(classes, (1, 0))[:, None], jnp.pad(variances, (1, 0))[:, None])

    def _types(self, size: int) -> tuple[Float[Array, " types"], Float[Array, " types"], np.ndarray]:
        """The multipliers that stand for all women, their weights, and the class in `_mixture` of each.

        A gamma distribution takes `size` of them, which come last.
        """
        shares, means, _ = (values[:, 0] for values in self._mixture)
        if self.variance is None:
            return means, shares, np.arange(len(means))
        least = _LEAST_VARIANCE[shares.dtype.name]
        narrow = self.variance < least
        values, weights = gamma_rule(jnp.where(narrow, least, self.variance), size)
        varied = jnp.where(narrow, self.variance / least, 1)
        weights = jnp.append(shares[0], shares[1] * jnp.append(1 - varied, varied * weights))
        return jnp.append(means, values), weights, np.minimum(np.arange(size + 2), 1)


def baseline_of(model: Any) -> Any:
    """The model without its frailty, if it has any."""
    return model.baseline if isinstance(model, Frailty) else model


def frailty(
    model: Model,
    variance: Scalar | None = None,
    sterile: Scalar = 0.0,
    *,
    on: str | Sequence[str] | None = None,
    multipliers: Sequence[Scalar] | None = None,
    shares: Sequence[Scalar] | None = None,
    start: float | Literal["entry"] | None = None,
) -> Frailty:
    """`model` for women who differ by a multiplier that each keeps for life. Every measure is then that of them all.

    A `variance` or a share `sterile` that is given as 0 stays fixed. To fit it, start it above 0.

    Args:
        model: The model of a woman whose multiplier is 1.
        variance: That of a gamma distribution with mean 1, among those who are not sterile. The default is 0.5.
        sterile: The share whose multiplier is 0.
        on: The causes that the multiplier scales: by default the births.
        multipliers: In place of the gamma, that of each of a few latent classes. The first stays fixed.
        shares: Each class's share of those who are not sterile. By default they are equal.
        start: The age at which all women are in the first state, and have this distribution. Those who are found in a
            state at a later age are a selection. `"entry"` gives it to each woman at the age at which she is first
            followed, whatever her state. For the default see the manual's page on frailty.
    """
    if not isinstance(model, Model):
        remedy = "Build one with `jaxdemog.models`, as in `models.age(force)`."
        remedy = "Give it `heterogeneity=` and `sterile=`." if hasattr(model, "heterogeneity") else remedy
        remedy = "Give its `baseline`, for it has frailty already." if isinstance(model, Frailty) else remedy
        raise InputError(f"`frailty` needs a `Model`, but got {type(model).__name__}. {remedy}")
    if not (start in (None, "entry") or (isinstance(start, Real) and 0 <= float(start) < np.inf)):
        raise InputError(f"`start` must be an age, or 'entry', but is {start!r}.")
    if multipliers is not None and variance is not None:
        raise InputError("Give `variance` for a gamma distribution, or `multipliers` for latent classes, not both.")
    classes, later_shares = _classes(multipliers, shares)
    variance = 0.5 if variance is None and not classes else variance
    age = float(start) if isinstance(start, Real) else start
    built = Frailty(model, classes, later_shares, _causes(model._graph, on), age, variance, sterile)
    none = [name for name in ("variance", "sterile") if _is_zero(getattr(built, name))]
    return built.fix(*none, *["multiplier_0"] * bool(classes))


def _is_zero(value: Scalar | None) -> bool:
    return value is not None and not is_traced(value) and not np.any(value)


def _causes(graph: Graph, on: str | Sequence[str] | None) -> tuple[str, ...]:
    if on is None and not any(move.cause == "birth" for move in graph.moves):
        raise InputError(f"The model has no births. Name the causes to scale in `on`, from {', '.join(graph.causes)}.")
    moves = graph.births if on is None else graph.caused_by(*([on] if isinstance(on, str) else on))
    if not moves.any():
        raise InputError(f"`on` names no cause. Choose from {', '.join(graph.causes)}.")
    return tuple(dict.fromkeys(move.cause for move, scaled in zip(graph.moves, moves, strict=True) if scaled))


def _classes(
    multipliers: Sequence[Scalar] | None, shares: Sequence[Scalar] | None
) -> tuple[tuple[Scalar, ...] | None, tuple[Scalar, ...] | None]:
    if multipliers is None:
        if shares is not None:
            raise InputError("`shares` are those of latent classes, so give their `multipliers` too.")
        return None, None
    values = as_numbers(multipliers)
    if values.ndim != 1 or len(values) < 2 or not (is_traced(values) or values[0] > 0):
        raise InputError(f"`multipliers` must list two or more numbers, the first above 0, but is {multipliers}.")
    parts = as_numbers(np.full(len(values), 1 / len(values)) if shares is None else shares)
    if parts.shape != values.shape or not (is_traced(parts) or (abs(parts.sum() - 1) < 1e-6 and parts.min() > 0)):
        raise InputError(f"`shares` must be {len(values)} numbers above 0 that add up to 1, but is {shares}.")
    return tuple(map(as_numbers, values)), tuple(map(as_numbers, parts[1:]))
