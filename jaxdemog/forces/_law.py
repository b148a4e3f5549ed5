"""The base class of laws, which are forces that read one clock, and the names of laws and surfaces."""

import abc
import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Numbers, Scalar
from .._core.components import Edges, descendants, with_values
from .._core.errors import InputError, listing
from .._core.identity import run_users_code, runs_user_code
from ._base import Clocks
from ._force import Constant, Force
from ._modules import HeldModule, held
from ._quadrature import Landmarks
from ._schedule import Schedule
from ._surface import Surface

Guess = dict[str, Numbers]
_T = TypeVar("_T")


class Law(Force):
    """A force that reads one clock, `age` unless told otherwise.

    To add a law, subclass this: declare each parameter with `parameter`, and write `hazard`. A field may also hold any
    Equinox module, whose arrays are then parameters. To fit the class with no start, write `guesses`. If the law has
    jumps, kinks or humps, write `breaks` or `bumps` too.
    """

    clock: str = eqx.field(static=True, default="age", kw_only=True)

    formula: ClassVar[str] = ""

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self) if runs_user_code(type(self)) else ():
            if not field.metadata.get("static"):
                object.__setattr__(self, field.name, held(getattr(self, field.name), field.name))

    @abc.abstractmethod
    def hazard(self, x: Float[Array, "*x"]) -> Float[Array, "*x"]:
        """The force at `x`. It and its derivatives must be finite for all x >= 0."""

    def guesses(self, seen: Schedule) -> list[Guess]:
        """One or more sets of starting values, from a population's own data. By default, the values that it has."""
        return [{}]

    def breaks(self) -> Sequence[Numbers]:
        """Where the force or one of its derivatives jumps, the ends of its support included."""
        return ()

    def bumps(self) -> Sequence[tuple[Scalar, Scalar]]:
        """The centre and width of each hump, so that no solver steps over one."""
        return ()

    @classmethod
    def _blank(cls, edges: Edges) -> Self:
        """An instance whose values `guesses` will supply, for data in bands with the edges that `edges()` gives."""
        if cls.guesses is Law.guesses:
            raise InputError(f"{cls.__name__} has no `guesses` to start from. Fit an instance, `{cls.__name__}(...)`.")
        law = object.__new__(cls)
        for field in dataclasses.fields(cls):
            if "domain" not in field.metadata and field.default is dataclasses.MISSING:
                raise InputError(f"{cls.__name__} needs `{field.name}`. Fit an instance, `{cls.__name__}(...)`.")
            object.__setattr__(law, field.name, np.asarray(np.nan) if "domain" in field.metadata else field.default)
        return law

    @property
    def clocks(self) -> tuple[str, ...]:
        return (self.clock,)

    def on(self, clock: str) -> Self:
        return self._evolve(clock=clock)

    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        return self._run(lambda law: law.hazard(jnp.asarray(clocks[self.clock])))

    def _run(self, method: Callable[[Self], _T]) -> _T:
        """A user's code gets the law with its modules as they were given."""
        if not runs_user_code(type(self)):
            return method(self)
        modules = {name: part for name, part in self._parts().items() if isinstance(part, HeldModule)}
        return run_users_code(lambda: method(self._evolve(**{name: part._thawed() for name, part in modules.items()})))

    def _own_landmarks(self, clock: str) -> Landmarks:
        return Landmarks.at(self.breaks(), self.bumps()) if clock == self.clock else Landmarks()

    def _probe(self) -> object:
        ages = jnp.arange(20.0, 24.0)
        try:
            guesses = self.guesses(Schedule(ages, ages + 1, ages, 10 * ages))
        except Exception:  # a law that is never started from data may have none that work
            guesses = None
        return super()._probe(), guesses

    def _guesses(self, schedules: Mapping[str, Schedule]) -> Sequence[Force]:
        return [with_values(self, guess) for guess in self._run(lambda law: law.guesses(schedules[self.clock]))]


class LawOfTheLiving(Law):
    """A law of fertility, marriage or migration. An open age group is never weighted by survival under it."""

    _may_be_mortality: ClassVar[bool] = False


def _hyphenated(law: type) -> str:
    return re.sub(r"(?<=[a-z])(?<!Mc)(?=[A-Z\d])", "-", law.__name__).lower()


def laws() -> dict[str, type[Force]]:
    """Every law that has been defined, by its name on the command line."""
    found = [Constant, *(law for law in descendants(Law) if not law.__name__.startswith("_"))]
    return {_hyphenated(law): law for law in found}


def law_named(name: str) -> type[Force]:
    """The law called `name`, in any letter case and with or without hyphens."""
    surfaces = {_hyphenated(law): law for law in descendants(Surface) if not law.__name__.startswith("_")}
    for known, law in (laws() | surfaces).items():
        if known.replace("-", "") == re.sub(r"[-_ ]", "", name.lower()):
            return law
    raise InputError(f"There is no law called {name!r}. Choose from {listing(sorted(laws() | surfaces), 40)}.")
