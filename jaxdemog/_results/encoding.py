"""Models as JSON and plain arrays, so that opening a file runs no code from it."""

import dataclasses
import importlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._core.components import Component, Domain, descendants
from .._core.errors import InputError
from ..forces._base import _Known
from ..forces._modules import HeldModule
from ..forces._neural import perceptron
from ..models._graph import Graph, Move, State

_RECORDS = (Domain, Graph, Move, State, _Known)


def _name(cls: type) -> str:
    """The library's classes go by their name alone, so that they are free to move between modules."""
    return cls.__name__ if cls.__module__.split(".")[0] == "jaxdemog" else f"user.{cls.__name__}"


def _fields(cls: type) -> list[str]:
    return list(getattr(cls, "_fields", None) or (field.name for field in dataclasses.fields(cls)))


def _defaults(cls: type) -> dict[str, object]:
    """Those of the private fields that a file need not hold."""
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    return {field.name: field.default for field in fields if field.metadata.get("optional")}


def encode(node: object, arrays: dict[str, np.ndarray]) -> Any:
    """`node` as JSON, with its arrays put into `arrays`."""
    if node is None or isinstance(node, bool | int | float | str | np.generic):
        return node.item() if isinstance(node, np.generic) else node
    if isinstance(node, np.ndarray | jax.Array):
        key = str(len(arrays))
        arrays[key] = np.asarray(node)
        return {"array": key}
    if isinstance(node, HeldModule):
        return {"held": _encode_module(node._module, arrays), "domains": encode(node._domains, arrays)}
    if isinstance(node, (Component, *_RECORDS)):
        usual = [name for name, default in _defaults(type(node)).items() if getattr(node, name) == default]
        fields = {name: encode(getattr(node, name), arrays) for name in _fields(type(node)) if name not in usual}
        return {"class": _name(type(node)), "fields": fields}
    if isinstance(node, eqx.nn.MLP):
        return {
            "perceptron": [node.in_size, node.width_size, node.depth],
            "weights": encode(jax.tree.leaves(node), arrays),
        }
    if isinstance(node, dict):
        return {"dict": [encode([key, value], arrays) for key, value in node.items()]}
    if isinstance(node, tuple | list):
        items = [encode(item, arrays) for item in node]
        return items if isinstance(node, list) else {"tuple": items}
    if callable(node):
        return {"function": getattr(node, "__name__", type(node).__name__)}
    raise InputError(f"Cannot save {node!r}. Name states and levels with numbers, text, or tuples of these.")


def _usual_functions() -> dict[str, Callable[..., Any]]:
    """The activations that a file can name, so that the user need not supply them."""
    found = {f"jax.nn.{name}": fn for name, fn in vars(jax.nn).items() if callable(fn) and not name.startswith("_")}
    found |= {f"jax.numpy.{name}": getattr(jax.numpy, name) for name in ("tanh", "exp", "sin", "cos")}
    return found | {"identity": inspect.signature(eqx.nn.MLP.__init__).parameters["final_activation"].default}


def _module_name(cls: type) -> str:
    return f"equinox.{cls.__name__}" if cls.__module__.startswith("equinox") else f"user.{cls.__name__}"


def _encode_module(node: object, arrays: dict[str, np.ndarray]) -> Any:
    """A user's Equinox module, or anything inside one."""
    if isinstance(node, eqx.Module):
        fields = {name: _encode_module(getattr(node, name), arrays) for name in _fields(type(node))}
        return {"module": _module_name(type(node)), "fields": fields}
    if isinstance(node, dict):
        return {"dict": [[encode(key, arrays), _encode_module(value, arrays)] for key, value in node.items()]}
    if isinstance(node, tuple | list):
        items = [_encode_module(item, arrays) for item in node]
        return items if isinstance(node, list) else {"tuple": items}
    usual = [name for name, fn in _usual_functions().items() if fn is node]
    return {"usual": usual[0]} if usual else encode(node, arrays)


def decode(node: Any, arrays: Mapping[str, np.ndarray], functions: Mapping[str, Callable[..., Any]]) -> Any:
    def inner(node: Any) -> Any:
        return decode(node, arrays, functions)

    match node:
        case list():
            return [inner(item) for item in node]
        case {"tuple": items}:
            return tuple(inner(items))
        case {"dict": pairs}:
            return dict(inner(pairs))
        case {"array": key}:
            return arrays[key]
        case {"perceptron": sizes, "weights": weights}:
            return jax.tree.structure(eqx.filter_eval_shape(perceptron, *sizes, seed=0)).unflatten(inner(weights))
        case {"held": module, "domains": domains}:
            return HeldModule.of(inner(module))._evolve(_domains=inner(domains))
        case {"module": name, "fields": fields}:
            return _build(_module_class(name), {field: inner(value) for field, value in fields.items()})
        case {"usual": name}:
            return _usual_functions()[name]
        case {"function": name}:
            if name not in functions:
                raise InputError(
                    f"A file holds no code, and this model needs yours. Pass `functions={{{name!r}: ...}}`."
                )
            return functions[name]
        case {"class": name, "fields": fields}:
            return _build(_class(name), {field: inner(value) for field, value in fields.items()})
    return node


def _class(name: str) -> type:
    # A class is known once its module is imported.
    for module in ("_core.bundle", "conception", "brass"):
        importlib.import_module(f"jaxdemog.{module}")
        if found := [cls for cls in (*_RECORDS, *descendants(Component)) if _name(cls) == name]:
            return found[-1]
    raise InputError(
        f"The model is made of a `{name.removeprefix('user.')}`. Define or import that class before loading."
    )


def _module_class(name: str) -> type:
    found = [cls for cls in descendants(eqx.Module) if _module_name(cls) == name]  # pyright: ignore[reportArgumentType]
    if not found:
        raise InputError(
            f"The model holds a `{name.removeprefix('user.')}`. Define or import that class before loading."
        )
    return found[-1]


def _build(cls: type, fields: dict[str, Any]) -> Any:
    fields = _defaults(cls) | fields
    if set(fields) != set(_fields(cls)):
        raise InputError(
            f"`{cls.__name__}` has changed since the fit was saved, when it had {list(fields)}. Restore it."
        )
    if cls in _RECORDS:
        return cls(**fields)
    built = object.__new__(cls)  # so that none of its own code runs
    for name, value in fields.items():
        object.__setattr__(built, name, value)
    return built
