"""Nour and Wegman's (1973) model of conceptions, fetal losses and births."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeAlias, TypeVar

import equinox as eqx
import numpy as np

from .._core.arrays import Scalar, as_numbers, is_traced
from .._core.components import Domain, Edges, mixing_parameter
from .._core.errors import InputError, listing
from ..forces._force import Constant, Force, as_force, refuse_clashes
from ..models._graph import BIRTH, CLOCKS, DEATH, Graph, Move, State
from ..models._model import Process

Forces: TypeAlias = Force | float | Sequence[Force | float]
Durations: TypeAlias = Scalar | Sequence[Scalar]
_T = TypeVar("_T")

_DURATIONS = ("after_loss", "gestation", "postpartum")


class Conception(Process):
    """Women who conceive at a rate while they are susceptible, and cannot for a fixed time after each conception.

    Each of the first five arguments is one value, or a list by the parity at conception whose last value goes on at all
    higher parities. Durations are in years.

    Args:
        fecundability: ρ, the conceptions per year of a susceptible woman.
        fetal_loss: θ, the chance that a conception does not end in a live birth.
        after_loss: c, the time from such a conception until she is susceptible again.
        gestation: g, the time from a conception to its live birth.
        postpartum: The time from that birth until she is susceptible again.
        mortality: The force of mortality, which gives Q^(1).
        terminal: The force of sterility, divorce and widowhood, which gives Q^(2).
        sterile: 1 - q_0, the share who are not at risk from the start. A woman who is followed from a birth is not
            one of them.
        heterogeneity: The variance of a lifelong factor on each woman's fecundability, which is gamma with mean 1.
        parities: The highest parity that results tell apart. It stands for that many births or more.
    """

    fecundability: Force | tuple[Force, ...]
    fetal_loss: Force | tuple[Force, ...]
    after_loss: Scalar | tuple[Scalar, ...]
    gestation: Scalar | tuple[Scalar, ...]
    postpartum: Scalar | tuple[Scalar, ...]
    mortality: Force | None
    terminal: Force | None
    parities: int = eqx.field(static=True)
    sterile: Scalar | None = mixing_parameter(1.0)
    heterogeneity: Scalar | None = mixing_parameter(closed=False)

    def __init__(
        self,
        fecundability: Forces,
        fetal_loss: Forces,
        after_loss: Durations,
        gestation: Durations,
        postpartum: Durations,
        *,
        mortality: Force | float | None = None,
        terminal: Force | float | None = None,
        sterile: Scalar | None = None,
        heterogeneity: Scalar | None = None,
        parities: int = 25,
    ) -> None:
        if not isinstance(parities, int) or parities < 1:
            raise InputError(f"`parities` must be a whole number, 1 or more, but is {parities!r}.")
        self.fecundability = _by_parity("fecundability", fecundability, _force)
        self.fetal_loss = _by_parity("fetal_loss", fetal_loss, _chance)
        for name, given in zip(_DURATIONS, (after_loss, gestation, postpartum), strict=True):
            setattr(self, name, _by_parity(name, given, _duration))
        self.mortality, self.terminal = _decrement("mortality", mortality), _decrement("terminal", terminal)
        self.sterile, self.heterogeneity, self.parities = sterile, heterogeneity, parities
        self._fixed, self._shared = (), ()
        refuse_clashes(self._forces)

    @classmethod
    def _blank(cls, edges: Edges) -> Self:
        raise InputError("No data tell all of this model's parameters. Fit an instance, with some of them fixed.")

    def gross(self) -> Self:
        """The model with no mortality. Terminal events stay."""
        return self._evolve(mortality=None)

    @property
    def clocks(self) -> tuple[str, ...]:
        """The clocks and covariates that some force reads."""
        return tuple(dict.fromkeys(clock for force in self._forces for clock in force.clocks))

    @property
    def _graph(self) -> Graph:
        return _graph(self.parities, self.mortality is not None)

    @property
    def _named_forces(self) -> dict[str, Force]:
        return {name: part for name, part in self._parts().items() if isinstance(part, Force)}

    @property
    def _forces(self) -> list[Force]:
        return list(self._named_forces.values())

    @property
    def _distinct(self) -> int:
        """The length of the longest list by parity."""
        return max(len(self._listed(name)) for name in ("fecundability", "fetal_loss", *_DURATIONS))

    def _listed(self, name: str) -> tuple[Any, ...]:
        value = getattr(self, name)
        return value if isinstance(value, tuple) else (value,)

    def _own(self) -> Iterator[tuple[str, Scalar, Domain]]:
        for name in _DURATIONS:
            for i, value in enumerate(self._listed(name)):
                yield f"{name}_{i}" if isinstance(getattr(self, name), tuple) else name, value, Domain(0.0, closed=True)
        yield from super()._own()


def require_conception(model: object) -> Conception:
    if not isinstance(model, Conception):
        raise InputError(f"Expected a `jaxdemog.conception.Conception`, but got {type(model).__name__}.")
    return model


def _by_parity(name: str, given: Any, read: Callable[[str, Any], _T]) -> _T | tuple[_T, ...]:
    if not isinstance(given, list | tuple):
        return read(name, given)
    if not given:
        raise InputError(f"`{name}` is an empty list. Give one value, or a list by parity.")
    return tuple(read(f"{name}_{parity}", value) for parity, value in enumerate(given))


def _duration(name: str, given: object) -> Scalar:
    if given is None or isinstance(given, Force):
        raise InputError(f"`{name}` must be a number of years, or a list of them by parity, but is {given!r}.")
    return as_numbers(given)


def _force(name: str, given: Force | float) -> Force:
    force = as_force(given, f"`{name}`")
    kept = [clock for clock in CLOCKS if clock != "since_birth"]
    if unknown := [clock for clock in force.clocks if clock not in (*kept, *force._covariates())]:
        raise InputError(
            f"`{name}` reads {listing(unknown)}, which the conception model does not keep. Its clocks are "
            f"{listing(kept)}; anything else must be a covariate."
        )
    return force


def _chance(name: str, given: Force | float) -> Force:
    force = _force(name, given)
    if isinstance(force, Constant) and not is_traced(force) and np.any(np.asarray(force.rate) > 1):
        raise InputError(f"`{name}` is a probability, so it must be at most 1, but is {force.rate}.")
    return force


def _decrement(name: str, given: Force | float | None) -> Force | None:
    if isinstance(given, list | tuple):
        raise InputError(f"`{name}` is the same at all parities in this model. Give one force, not a list.")
    return None if given is None else _force(name, given)


@functools.cache
def _graph(top: int, mortal: bool) -> Graph:
    """The living by parity and then the dead; the births at each parity and then the deaths."""
    names = [f"parity {m}" + "+" * (m == top) for m in range(top + 1)]
    states = [State(name, True, m) for m, name in enumerate(names)]
    moves = [Move(m, min(m + 1, top), "fecundability", BIRTH) for m in range(top + 1)]
    if mortal:
        states += [State(f"dead, {name}", False, m) for m, name in enumerate(names)]
        moves += [Move(m, top + 1 + m, "mortality", DEATH) for m in range(top + 1)]
    return Graph(tuple(states), tuple(moves), starts_married=True)
