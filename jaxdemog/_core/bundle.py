"""Several forces or models as one component."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import equinox as eqx

from .components import Component
from .errors import InputError


class Bundle(Component, Mapping[str, Any]):
    """What a dictionary of forces becomes when it is calibrated. It still reads as one, and unpacks with `**`."""

    members: tuple[Any, ...]
    labels: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, members: Sequence[Component]) -> Self:
        """Members that have no names, but are to form one batch."""
        return cls(tuple(members), tuple(map(str, range(len(members)))))

    def _parts(self) -> dict[str, Component]:
        return dict(zip(self.labels, self.members, strict=True))

    def __getitem__(self, label: str) -> Any:
        return self._parts()[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)


def as_component(model: object) -> Component:
    if isinstance(model, Component):
        return model
    if isinstance(model, Mapping) and model:
        return Bundle(tuple(map(as_component, model.values())), tuple(map(str, model)))
    raise InputError(f"`model` must be a force, a model, or a dictionary of these, but is {model!r}.")
