"""Pytrees with named parameters, each of which may be bounded, held fixed or shared."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .arrays import Numbers, as_numbers, is_traced
from .errors import InputError, listing

Bound: TypeAlias = float | Callable[[SimpleNamespace], Numbers] | None
Levels: TypeAlias = tuple[Hashable, ...] | None  # of a categorical covariate; None for a numeric one
Edges: TypeAlias = Callable[
    ..., Float[np.ndarray, " edges"]
]  # of some data's bands of age, or of a clock that is named
_T = TypeVar("_T")


@dataclasses.dataclass(frozen=True)
class Domain:
    """The values that a parameter may take. A bound is a number, or a function of the parameters declared before."""

    above: Bound = None
    below: Bound = None
    closed: bool = False  # whether the bounds themselves are allowed
    ndim: int = 0
    unit: float = 1.0  # if it has no bounds, a change as large as a factor of e in one that is positive
    per: str | None = None  # the covariate that it multiplies, whose spread tells its natural size
    listed: bool = True  # whether results list it; a network's weights mean nothing one by one
    # Whether it says how women differ, as a variance of frailty or a share sterile does.
    mixing: bool = dataclasses.field(default=False, metadata={"optional": True})

    def bounds(self, siblings: Mapping[str, Numbers]) -> tuple[Numbers | None, Numbers | None]:
        others = SimpleNamespace(**siblings)
        above, below = (bound(others) if callable(bound) else bound for bound in (self.above, self.below))
        return above, below

    def contains(self, value: Numbers, siblings: Mapping[str, Numbers]) -> Bool[Array | np.ndarray, "..."]:
        above, below = self.bounds(siblings)
        inside = abs(value) < np.inf
        if above is not None:
            inside &= value >= above if self.closed else value > above
        if below is not None:
            inside &= value <= below if self.closed else value < below
        return inside

    def describe(self, siblings: Mapping[str, Numbers]) -> str:
        words = ("at least", "at most") if self.closed else ("above", "below")
        limits = [f"{word} {b}" for word, b in zip(words, self.bounds(siblings), strict=True) if b is not None]
        return " and ".join(["finite", *limits])


def parameter(
    above: Bound = None, below: Bound = None, *, closed: bool = False, ndim: int = 0, unit: float = 1.0, **field: Any
) -> Any:
    """Declare a parameter of a law, with its bounds.

    `closed` allows the bounds themselves, and a vector has `ndim=1`. For a parameter with no bounds, `unit` is a change
    that alters the force by about a factor of e.
    """
    return eqx.field(converter=as_numbers, metadata={"domain": Domain(above, below, closed, ndim, unit)}, **field)


def mixing_parameter(below: Bound = None, *, closed: bool = True) -> Any:
    """Declare one that says how women differ."""
    return eqx.field(converter=as_numbers, metadata={"domain": Domain(0.0, below, closed, mixing=True)})


class Slot(NamedTuple):
    """One parameter, as seen from the root of a tree of components."""

    name: str
    value: Numbers
    domain: Domain
    role: Literal["free", "fixed", "setting"] = "free"
    leader: str | None = None  # the parameter whose value this one shares
    held: frozenset[int] = frozenset()  # the places of its fixed elements, if others are free


def core_shape(slot: Slot) -> tuple[int, ...]:
    """The shape of a parameter in one population."""
    return np.shape(slot.value)[max(np.ndim(slot.value) - slot.domain.ndim, 0) :]


def element_names(slot: Slot) -> list[str]:
    """`rates` becomes `rates_0`, `rates_1` and so on."""
    return ["_".join([slot.name, *map(str, index)]) for index in np.ndindex(core_shape(slot))]


class Component(eqx.Module):
    """A force or a model: a pytree whose parameters have names such as `sd` or `fertility_0.sd`.

    A method that takes names also takes the name of a whole part (`"mortality"`) and wildcards (`"*.sd"`). `fix` and
    `replace` take one element of a vector too (`"rates_3"`).
    """

    _fixed: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)
    _shared: tuple[tuple[str, ...], ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)

    # Numbers that configure the component. They are never fitted, and results do not list them.
    _settings: ClassVar[tuple[str, ...]] = ()
    # Whether it holds a user's function. A class that a user wrote counts as doing so in any case.
    _holds_function: ClassVar[bool] = False

    def __check_init__(self) -> None:
        values = {name: value for name, value, _ in self._own()}
        if is_traced(values):
            return
        for name, value, domain in self._own():
            if value.ndim < domain.ndim:
                raise InputError(f"{type(self).__name__}: `{name}` must be a list of numbers, but is {value}.")
            if not np.all(domain.contains(value, values)):
                raise InputError(f"{type(self).__name__}: `{name}` must be {domain.describe(values)}, but is {value}.")

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            """Equinox makes a pytree of each bound method, which takes longer than most private ones do to run."""
            return (object if name.startswith("_") else eqx.Module).__getattribute__(self, name)

    def __repr__(self) -> str:
        shown = (f"{name}={_brief(value)}" for name, value in self.parameters.items())
        return f"{type(self).__name__}({listing(shown, 12)})"

    @classmethod
    def _blank(cls, edges: Edges) -> Self:
        """An instance to be started from data, which are in bands with the edges that `edges()` gives."""
        raise InputError(f"{cls.__name__} finds no starting values of its own. Fit an instance, `{cls.__name__}(...)`.")

    def _covariates(self) -> dict[str, Levels]:
        """What the component reads that never changes for a person, each with its levels if it is categorical."""
        return {name: levels for part in self._parts().values() for name, levels in part._covariates().items()}

    def _own(self) -> Iterator[tuple[str, Numbers, Domain]]:
        """The parameters that this component holds itself."""
        for name, domain in _domains(type(self)):
            if domain is not None and (value := getattr(self, name)) is not None:
                yield name, value, domain

    def _parts(self) -> dict[str, "Component"]:
        """The components inside this one, by the prefix of their parameters' names. An empty name adds no prefix."""
        parts = {}
        for name in (name for name, domain in _domains(type(self)) if domain is None):
            value = getattr(self, name)
            items = enumerate(value) if isinstance(value, tuple) else [(None, value)]
            parts |= {name + ("" if i is None else f"_{i}"): v for i, v in items if isinstance(v, Component)}
        return parts

    def _roughness(self) -> list[Float[Array, " _"]]:
        """Terms whose sum of squares `fit` subtracts from the log-likelihood."""
        return [term for part in self._parts().values() for term in part._roughness()]

    def _constraints(self, seen: Mapping[str, Bool[ArrayLike, "..."]] | None = None) -> list[Float[Array, " _"]]:
        """Terms that `fit` makes zero, to choose among parameters that give the same force."""
        return [term for part in self._parts().values() for term in part._constraints()]

    def _labels(self, name: str) -> Sequence[str] | None:
        """What each element of one of its own vectors stands for, such as an age group."""
        return None

    def _probe(self) -> object:
        """All that the component's own code computes for a solver. It is traced, to tell whether that has changed."""
        return None

    def _keyed(self, digest: str) -> Self:
        """The component with any function that it holds known by `digest`, and no longer by its identity."""
        return self

    def _evolve(self, **fields: object) -> Self:
        new = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(new, name, value)
        return new

    @property
    def parameters(self) -> dict[str, Numbers]:
        """Every parameter's value, by name."""
        return {slot.name: slot.value for slot in slots(self) if slot.role != "setting"}

    def replace(self, **values: Numbers) -> Self:
        """A copy with other values for some parameters, and for those that share them."""
        leaders, current, new = {slot.name: slot.leader or slot.name for slot in slots(self)}, self.parameters, {}
        for key, value in values.items():
            if (element := self._element(key)) is None:
                new |= {leaders[name]: as_numbers(value) for name in self._select(key)}
                continue
            name, chosen = element
            vector, number = new.get(leaders[name], current[name]), as_numbers(value)
            number = number.reshape(number.shape + (1,) * chosen.ndim)
            new[leaders[name]] = (jnp if is_traced((vector, number)) else np).where(chosen, number, vector)
        for slot in (slot for slot in slots(self) if slot.name in new):
            value = new[slot.name]
            if core_shape(slot._replace(value=value)) != core_shape(slot) or not (
                is_traced(value) or np.isfinite(value).all()
            ):
                raise InputError(f"`{slot.name}` must be finite, and of shape {core_shape(slot)}, but is {value}.")
        changed = with_values(self, {name: new[leader] for name, leader in leaders.items() if leader in new})
        _check(changed)
        return changed

    def fix(self, *names: str, **values: Numbers) -> Self:
        """A copy in which `fit` leaves some parameters alone: `law.fix("sd")` or `law.fix(sd=5.0)`."""
        fixed = [name for key in (*names, *values) for name in ([key] if self._element(key) else self._select(key))]
        return (self.replace(**values) if values else self)._evolve(_fixed=tuple(dict.fromkeys([*self._fixed, *fixed])))

    def share(self, *names: str) -> Self:
        """A copy in which some parameters are one, with the value of the first: `model.share("*.sd")`."""
        chosen = {name for key in names for name in self._select(key)}
        values = {name: value for name, value in self.parameters.items() if name in chosen}
        if len(values) < 2 or len({np.shape(value) for value in values.values()}) > 1:
            raise InputError(f"`share` needs two or more parameters of one size, but got {listing(values) or 'none'}.")
        first = next(iter(values))
        return self._evolve(_shared=(*self._shared, tuple(values))).replace(**{first: values[first]})

    def _element(self, key: str) -> tuple[str, np.ndarray] | None:
        """If `key` names one element of a vector, the vector's name and a mask of that element."""
        if key in self.parameters:
            return None
        for slot in slots(self):
            if slot.role != "setting" and key.startswith(slot.name) and key in (names := element_names(slot)):
                return slot.name, (np.array(names) == key).reshape(core_shape(slot))
        return None

    def _select(self, pattern: str) -> list[str]:
        found = [name for name in self.parameters if _matches(name, pattern)]
        if not found:
            raise InputError(f"No parameter matches {pattern!r}. Choose from {listing(self.parameters, 30)}.")
        return found


@functools.cache
def _domains(cls: type[Component]) -> tuple[tuple[str, Domain | None], ...]:
    """The fields that hold leaves, each with its domain if it is a parameter."""
    return tuple((f.name, f.metadata.get("domain")) for f in dataclasses.fields(cls) if not f.metadata.get("static"))


def _brief(value: object) -> str:
    if is_traced(value) or not eqx.is_array(value):
        return repr(value)
    return np.array2string(np.asarray(value), threshold=6, separator=", ", formatter={"float": "{:.5g}".format})


def _matches(name: str, pattern: str) -> bool:
    return name == pattern or name.startswith(f"{pattern}.") or fnmatchcase(name, pattern)


def _check(component: Component) -> None:
    # The populations of a batch that could not be fitted are NaN.
    if not any(not is_traced(value) and np.isnan(value).any() for _, value, _ in component._own()):
        Component.__check_init__(component)
    for part in component._parts().values():
        _check(part)


def slots(component: Component) -> list[Slot]:
    """Every parameter of `component` and of its parts."""
    found = [Slot(*declared) for declared in component._own()]
    for label, part in component._parts().items():
        prefix = f"{label}." if label else ""
        found += [s._replace(name=prefix + s.name, leader=s.leader and prefix + s.leader) for s in slots(part)]
    for group in component._shared:
        leaders = {slot.leader or slot.name for slot in found if slot.name in group}
        tied = [slot.name for slot in found if (slot.leader or slot.name) in leaders]
        found = [slot._replace(leader=tied[0]) if slot.name in tied[1:] else slot for slot in found]
    held, settings = set(component._fixed), component._settings
    fixed = {slot.leader or slot.name for slot in found if slot.role == "fixed" or slot.name in held}

    def with_role(slot: Slot) -> Slot:
        if slot.role == "setting" or any(_matches(slot.name, name) for name in settings):
            return slot._replace(role="setting")
        return slot._replace(role="fixed") if (slot.leader or slot.name) in fixed else slot

    found = [with_role(slot) for slot in found] if fixed or settings else found
    elements = held.difference(slot.name for slot in found)
    return _with_held(found, elements) if elements or any(slot.held for slot in found) else found


def _with_held(found: list[Slot], elements: set[str]) -> list[Slot]:
    """An element that is fixed in one vector is fixed in all that share it."""
    places: dict[str, frozenset[int]] = {}
    for slot in found:
        named = {i for i, name in enumerate(element_names(slot)) if name in elements}
        places[slot.leader or slot.name] = places.get(slot.leader or slot.name, frozenset()) | slot.held | named

    def holding(slot: Slot) -> Slot:
        held = places[slot.leader or slot.name]
        if slot.role != "free" or len(held) == len(element_names(slot)):
            return slot._replace(role="fixed" if slot.role == "free" else slot.role, held=frozenset())
        return slot._replace(held=held)

    return [holding(slot) for slot in found]


def element_labels(component: Component, prefix: str = "") -> dict[str, Sequence[str]]:
    """What the elements of each vector stand for, where that is known, by the vector's full name."""
    found = {prefix + name: labels for name, _, _ in component._own() if (labels := component._labels(name))}
    for label, part in component._parts().items():
        found |= element_labels(part, f"{prefix}{label}." if label else prefix)
    return found


_C = TypeVar("_C", bound=Component)


def descendants(cls: type[_C]) -> Iterator[type[_C]]:
    """The classes under `cls` that can have instances."""
    for child in cls.__subclasses__():
        if not inspect.isabstract(child):
            yield child
        yield from descendants(child)


def with_values(component: _C, values: Mapping[str, Numbers]) -> _C:
    """`component` with the named parameters replaced, unchecked."""
    if not values:
        return component
    names = [slot.name for slot in slots(component) if slot.name in values]
    return eqx.tree_at(
        lambda tree: [slot.value for slot in slots(tree) if slot.name in values],
        component,
        [values[name] for name in names],
    )


def batch_shape(component: Component) -> tuple[int, ...]:
    """The leading axes that make `component` a batch of populations."""
    shapes = {s.name: np.shape(s.value)[: np.ndim(s.value) - s.domain.ndim] for s in slots(component)}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        sizes = listing(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(f"The parameters are batches of different sizes: {sizes}. Give them one size.") from None


def over_batch(fn: Callable[[_C], _T], component: _C) -> _T:
    """`fn` of each population in `component`, stacked along the batch's axes."""
    shape = batch_shape(component)
    if not shape:
        return fn(component)
    values = {
        slot.name: jnp.broadcast_to(slot.value, shape + core_shape(slot))
        for slot in slots(component)
        if slot.value.ndim > slot.domain.ndim
    }
    mapped = lambda values: fn(with_values(component, values))  # noqa: E731
    for _ in shape:
        mapped = jax.vmap(mapped)
    return mapped(values)
