"""From people as a user has them, by age group and perhaps by state, to people by single age and living state."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.arrays import Numbers, as_numbers, is_traced, namespace_of
from .._core.errors import InputError, listing
from ..forces._force import Force
from ..models._model import Model
from ._steps import People, living

_Array = TypeVar("_Array", Array, np.ndarray)

OLDEST = 110  # an open group is followed to this age, so that its people go on ageing


def _slopes(density: Float[_Array, "... groups"], middles: np.ndarray) -> Float[_Array, "... groups"]:
    """Of its logarithm: the harmonic mean of those to either side, or 0 at a peak. So it never overshoots."""
    xp, both = namespace_of(density), (density[..., 1:] > 0) & (density[..., :-1] > 0)
    between = xp.where(both, xp.diff(xp.log(xp.where(density > 0, density, 1))) / np.diff(middles), 0)
    before, after = xp.concatenate([between[..., :1], between], -1), xp.concatenate([between, between[..., -1:]], -1)
    agree = before * after > 0
    return xp.where(agree, 2 * before * after / xp.where(agree, before + after, 1), 0)


class Ages(NamedTuple):
    """The groups in which people are given. The last is open."""

    starts: tuple[int, ...]

    @classmethod
    def of(cls, ages: Numbers | None, size: int) -> "Ages":
        starts = np.arange(size) if ages is None else np.asarray(ages, float)
        if (
            starts.shape != (size,)
            or size < 2
            or starts[0] != 0
            or np.any(starts % 1)
            or not np.all(np.diff(starts) > 0)
        ):
            raise InputError(
                f"The people need a last axis of two or more ages, and `ages` the whole year at which each of those "
                f"{size} groups begins, from 0 up."
            )
        return cls(tuple(map(int, starts)))

    @property
    def shown(self) -> int:
        """Single ages, of which the last is open."""
        return self.starts[-1] + 1

    @property
    def followed(self) -> int:
        return max(self.shown, OLDEST + 1)

    @property
    def widths(self) -> Int[np.ndarray, " closed"]:
        return np.diff(self.starts)

    def single(self, people: Float[_Array, "... groups"], *, smoothly: bool) -> Float[_Array, "... shown"]:
        """Each group keeps its total. Net migrants may be negative, so they are spread evenly."""
        if len(self.starts) == self.shown:
            return people
        xp, widths, closed = namespace_of(people), self.widths, people[..., :-1]
        group, ages = np.repeat(np.arange(len(widths)), widths), np.arange(self.starts[-1]) + 0.5
        shares = 1 / widths[group]
        if smoothly and len(widths) > 1:
            middles, within = self.starts[:-1] + widths / 2, np.arange(widths.max()) + 0.5
            slopes = _slopes(closed / widths, middles)
            in_group = slopes[..., None] * (within - widths[:, None] / 2) * (within < widths[:, None])
            totals = xp.sum(xp.exp(in_group) * (within < widths[:, None]), axis=-1)
            shares = xp.exp(slopes[..., group] * (ages - middles[group])) / totals[..., group]
        return xp.concatenate([closed[..., group] * shares, people[..., -1:]], axis=-1)

    def spread(self, people: Float[Array, "... shown"], states: tuple[int, ...], stationary: People) -> People:
        """Among these states, and the open group among its ages, in the shares that the model's own cohort has."""
        chosen = np.isin(np.arange(stationary.shape[1]), states)
        first = np.arange(stationary.shape[1]) == states[0]
        youngest = (np.arange(self.followed) < self.shown)[:, None]
        weights = stationary * chosen + 1e-25 * (first & youngest)  # where the cohort has nobody
        open_group = weights[self.shown - 1 :]
        shares = jnp.vstack(
            [weights[: self.shown - 1] / weights[: self.shown - 1].sum(1, keepdims=True), open_group / open_group.sum()]
        )
        return people[..., np.minimum(np.arange(self.followed), self.shown - 1), None] * shares

    def gathered(self, people: Float[Array, "followed ..."]) -> Float[Array, "shown ..."]:
        if self.shown == self.followed:
            return people
        return jnp.concatenate([people[: self.shown - 1], people[self.shown - 1 :].sum(0, keepdims=True)])


def states_named(model: Model, label: Hashable, argument: str) -> tuple[int, ...]:
    """The places, among the living states, of a state, a status or a parity."""
    states = [model._graph.states[i] for i in living(model)]
    for field in ("name", "status", "parity"):
        if found := tuple(i for i, state in enumerate(states) if getattr(state, field) == label):
            return found
    raise InputError(
        f"`{argument}` names {label!r}, which is no living state, status or parity. The states are "
        f"{listing(repr(state.name) for state in states)}."
    )


def by_label(given: object) -> Mapping[Hashable, Numbers | Force]:
    """People who are not given by state have the label None."""
    return {} if given is None else given if isinstance(given, Mapping) else {None: given}


def as_people(given: Numbers, argument: str, *, net: bool) -> Numbers:
    people = as_numbers(given)
    if not people.ndim or not (is_traced(people) or np.all(np.isfinite(people) & (net | (people >= 0)))):
        raise InputError(
            f"`{argument}` must be finite numbers{'' if net else ', 0 or more,'} with a last axis of ages."
        )
    return people
