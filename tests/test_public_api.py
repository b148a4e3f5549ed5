"""The public names and signatures, which programs rely on. A line may be added to the list, but never changed."""

import dataclasses
import inspect
import types
from pathlib import Path

import typer

import jaxdemog as jd
from jaxdemog._cli import app
from jaxdemog._solvers.problem import Options


def arguments(function):
    """A line for each argument, so that a new optional one adds a line and changes none."""
    for position, p in enumerate(p for p in inspect.signature(function).parameters.values() if p.name != "self"):
        if not p.name.startswith("_"):
            place = {p.KEYWORD_ONLY: "keyword", p.VAR_KEYWORD: "**", p.VAR_POSITIONAL: "*"}.get(p.kind, position)
            yield f"{place} {p.name}" + (
                "" if p.default is p.empty else f"={getattr(p.default, '__name__', p.default)!r}"
            )


def describe(name, thing):
    yield name
    if isinstance(thing, types.ModuleType):
        for member in thing.__all__:
            yield from describe(f"{name}.{member}", getattr(thing, member))
    elif isinstance(thing, type):
        if (
            not issubclass(thing, BaseException | int)
            and not inspect.isabstract(thing)
            and thing not in (jd.Fit, jd.Forecast)
        ):
            yield from (
                f"{name}({line})" for line in arguments(thing.__new__ if issubclass(thing, tuple) else thing.__init__)
            )
        fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        ours = [base for base in thing.__mro__ if base.__module__.startswith("jaxdemog")]
        inherited = {key for base in (jd.forces.Force, jd.forces.Law) if base in thing.__mro__[1:] for key in dir(base)}
        for member in dict.fromkeys([*fields, *(key for base in ours for key in vars(base))]):
            if not member.startswith("_") and member not in inherited:
                yield from describe(f"{name}.{member}", getattr(thing, member, None))
    elif callable(thing):
        yield from (f"{name}({line})" for line in arguments(thing))


def surface():
    lines = {*describe("jd", jd), *(f"jd.measures keyword {name}" for name in Options.__annotations__)}
    for name, command in typer.main.get_command(app).commands.items():
        lines |= {f"jaxdemog {name} {flag}" for p in command.params for flag in (*p.opts, *p.secondary_opts)}
    return lines


def test_the_public_surface_is_as_pinned():
    pinned = set(Path(__file__).with_name("public_api.txt").read_text(encoding="utf-8").splitlines())
    assert sorted(pinned - surface()) == [], "these have gone or changed, which breaks programs"
    assert sorted(surface() - pinned) == [], "these are new: if they are to stay for ever, add them to public_api.txt"
