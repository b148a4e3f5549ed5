"""Forces written as text, such as `hadwiger(2.1, 28, 5.5) * piecewise([0.75, 99], [1]).on("since_birth")`.

The text is parsed, never run.
"""

import ast
import math
import operator
import re
from collections.abc import Callable
from typing import Any

from .._core.errors import InputError
from ..forces._force import Force
from ..forces._law import law_named

_METHODS = ("on", "fix", "share")
_ARITHMETIC = {ast.Add: operator.add, ast.Mult: operator.mul, ast.Div: operator.truediv}


def parse_forces(text: str) -> dict[str, Force | type[Force]]:
    """Several of them, by their text, with commas between."""
    depth, parts = 0, [""]
    for mark in text:
        depth += (mark in "([") - (mark in ")]")
        parts = [*parts, ""] if mark == "," and not depth else [*parts[:-1], parts[-1] + mark]
    return {part.strip(): parse_force(part) for part in parts}


def parse_force(text: str) -> Force | type[Force]:
    """A force, a number, or the class of a law that is named without values."""
    if re.fullmatch(r"[A-Za-z][\w -]*", text.strip()):
        return law_named(text)
    # A law's name may have hyphens, which Python would read as subtraction.
    source = re.sub(r"\b[A-Za-z]+(?:-\w+)+(?=\s*\()", lambda name: name[0].replace("-", "_"), text.strip())
    try:
        return _value(ast.parse(source, mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, TypeError, ValueError, ZeroDivisionError, RecursionError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else str(error).replace(".__init__", "")
        raise InputError(f"Cannot read the force {text!r}: {reason}. Write it as in hadwiger(2.1, 28, 5.5).") from None


def _value(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=int() | float() | str() as value):
            return value
        case ast.Name(id="inf"):
            return math.inf
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [_value(item) for item in items]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_value(operand)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
            operands = _value(left), _value(right)
            if all(isinstance(operand, int | float | Force) for operand in operands):
                return _ARITHMETIC[type(op)](*operands)
        case ast.Call(func=ast.Name(id=name)):
            return _call(law_named(name), node)
        case ast.Call(func=ast.Attribute(value=owner, attr=method)) if method in _METHODS:
            if isinstance(force := _value(owner), Force):
                return _call(getattr(force, method), node)
    raise ValueError(f"{ast.unparse(node)} is not a law, a number or a list")


def _call(function: Callable[..., Force], node: ast.Call) -> Force:
    return function(*map(_value, node.args), **{str(keyword.arg): _value(keyword.value) for keyword in node.keywords})
