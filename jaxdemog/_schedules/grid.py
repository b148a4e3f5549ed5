"""Events and exposure as arrays, with all that is known of their age groups."""

import dataclasses
import enum
from typing import Self, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import namespace_of
from .._core.errors import InputError

# They are NumPy's in a batch, and JAX's inside a kernel.
Cells: TypeAlias = Float[np.ndarray, "*axes ages"] | Float[Array, "*axes ages"]
Marks: TypeAlias = Bool[np.ndarray, "*axes"] | Bool[Array, "*axes"]
Groups: TypeAlias = Int[np.ndarray, "*axes"] | Int[Array, "*axes"]  # places among the age groups
Edges: TypeAlias = Float[np.ndarray, " ages+1"]

ROUNDING = 1e-9  # years


class Kind(enum.IntEnum):
    """What the events are."""

    DEATHS = 0
    BIRTHS = 1
    OTHER = 2


class Grid(eqx.Module):
    """The last axis runs over the ages. Before it come any for the year or the parity, and first a batch's."""

    events: Cells
    exposure: Cells
    given: Marks  # whether the table has a row for the cell. One that it lacks has no exposure
    open: Marks  # whether the oldest group that is given holds all older people too
    male: Cells  # 1 for men, 0 for women, and 1/2 for both; like `open`, it has no axis of ages
    _edges: tuple[float, ...] = eqx.field(static=True, converter=lambda edges: tuple(map(float, edges)))
    kind: Kind = eqx.field(static=True)
    counted: bool = eqx.field(static=True)  # if not, there are rates alone, and the exposure is nominal

    def __len__(self) -> int:
        return len(self.events)

    def __getitem__(self, chosen: slice | np.ndarray | tuple[np.ndarray, ...]) -> Self:
        return jax.tree.map(lambda values: values[chosen], self)

    def replace(self, *, edges: Edges | None = None, **arrays: Cells | Marks) -> Self:
        return dataclasses.replace(self, **arrays, _edges=self._edges if edges is None else edges)

    @property
    def edges(self) -> Edges:
        return np.array(self._edges)

    @property
    def widths(self) -> Float[np.ndarray, " ages"]:
        return np.diff(self._edges)

    @property
    def groups(self) -> Int[np.ndarray, " ages"]:
        return np.arange(len(self._edges) - 1)

    @property
    def first(self) -> Groups:
        return self.given.argmax(-1)

    @property
    def last(self) -> Groups:
        """-1 if no group is given."""
        return (len(self.groups) - self.given[..., ::-1].argmax(-1)) * self.given.any(-1) - 1

    @property
    def within(self) -> Marks:
        """The cells from the youngest that is given to the oldest."""
        return (self.first[..., None] <= self.groups) & (self.groups <= self.last[..., None])

    @property
    def is_open(self) -> Marks:
        """For each cell."""
        return self.open[..., None] & (self.groups == self.last[..., None])

    @property
    def rates(self) -> Cells:
        """NaN where there is no exposure."""
        where = namespace_of(self.exposure).where
        return where(self.exposure > 0, self.events / where(self.exposure > 0, self.exposure, 1), np.nan)

    @property
    def variances(self) -> Cells:
        """Those of the rates, for Poisson events."""
        return self.rates / namespace_of(self.exposure).where(self.exposure > 0, self.exposure, 1)

    def between(self, first: int, last: int) -> Self:
        """Only these age groups."""
        cells = {name: getattr(self, name)[..., first : last + 1] for name in ("events", "exposure", "given")}
        return self.replace(edges=self.edges[first : last + 2], **cells)

    def padded(self, edges: Edges) -> Self:
        """With empty groups after its own."""
        padding = [(0, 0)] * self.open.ndim + [(0, len(edges) - len(self._edges))]
        pad = namespace_of(self.events).pad
        cells = {name: pad(getattr(self, name), padding) for name in ("events", "exposure", "given")}
        return self.replace(edges=edges, **cells)

    def flattened(self) -> Self:
        """A batch in which each population's every year or parity is a population."""
        return jax.tree.map(lambda values: values.reshape(-1, *values.shape[self.open.ndim :]), self)

    def total(self) -> Self:
        """A batch's populations as one."""
        if np.any(self.open & (self.last < self.last.max())):
            raise InputError("The open age groups begin at different ages, so they cannot be pooled. Give all one.")
        return self.replace(
            events=self.events.sum(0)[None],
            exposure=self.exposure.sum(0)[None],
            given=self.given.any(0)[None],
            open=self.open.any(keepdims=True),
            male=self.male.mean(keepdims=True),
        )
