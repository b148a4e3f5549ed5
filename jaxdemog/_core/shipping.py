"""Sending a user's code to another process, which cannot import what was written in a script or a notebook."""

import abc
import dataclasses
import functools
import io
import pickle
import types
from typing import Any, Generic, TypeVar

import cloudpickle
import equinox as eqx

_T = TypeVar("_T")

# What Python and Equinox make afresh for every class.
_MADE_WITH_THE_CLASS = ("_abc_impl", "__abstract", "__annotat", "__dataclass_", "__dict__", "__weakref__")


@dataclasses.dataclass(frozen=True)
class Parcel(Generic[_T]):
    """Its `content` pickles with whatever code it needs."""

    content: _T

    def __reduce__(self) -> tuple[object, ...]:
        _Packer(file := io.BytesIO()).dump(self.content)
        return _unpacked, (file.getvalue(),)


@functools.lru_cache(4)  # so that a worker has the same classes for every task, and traces them once
def _unpacked(packed: bytes) -> Parcel:
    return Parcel(pickle.loads(packed))


class _Packer(cloudpickle.Pickler):
    """Cloudpickle makes an empty class and then fills it, but Equinox must see the fields when the class is made."""

    def reducer_override(self, obj: object) -> Any:
        usual = super().reducer_override(obj)
        if usual is NotImplemented or not (isinstance(obj, type) and issubclass(obj, eqx.Module)):
            return usual
        fields = {field.name: _arguments_of(field) for field in dataclasses.fields(obj)}
        rest = {name: value for name, value in vars(obj).items() if not name.startswith(_MADE_WITH_THE_CLASS)}
        return _declare, (obj.__name__, obj.__bases__, fields, "__init__" in rest), rest, None, None, _fill


def _arguments_of(field: dataclasses.Field) -> dict[str, Any]:
    given = {name: getattr(field, name) for name in ("default", "default_factory", "init", "repr", "kw_only")}
    given["metadata"] = dict(field.metadata)
    return {name: value for name, value in given.items() if value is not dataclasses.MISSING}


def _declare(name: str, bases: tuple[type, ...], fields: dict[str, dict[str, Any]], has_init: bool) -> type:
    namespace: dict[str, object] = {name: dataclasses.field(**arguments) for name, arguments in fields.items()}
    namespace["__annotations__"] = dict.fromkeys(fields, Any)
    if has_init:  # a place for it, so that no other is written
        namespace["__init__"] = lambda self: None
    return types.new_class(name, bases, exec_body=lambda body: body.update(namespace))


def _fill(cls: type, members: dict[str, object]) -> None:
    for name, value in members.items():
        setattr(cls, name, value)
    abc.update_abstractmethods(cls)
