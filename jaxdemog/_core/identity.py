"""Whether a user's code has changed: two functions are the same just when JAX traces them to the same program.

`jit` tells functions apart by identity. It would miss a change in a variable that one reads, and would compile each new
lambda afresh. A digest of the traced program has neither fault, and is the same in every process.
"""

import contextlib
import dataclasses
import functools
import hashlib
import re
import uuid
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import Jaxpr, Literal

from .components import Component, over_batch
from .errors import InputError

_T = TypeVar("_T")

# A solver's program is long, and JAX hands out the same object for it each time.
_DIGESTS: "weakref.WeakKeyDictionary[Jaxpr, str]" = weakref.WeakKeyDictionary()
# The rules of a custom derivative are traced only when they are needed, so they go by their names.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
# That is enough for those of packages whose versions are known. Any other, or a call to the host, can change unseen.
_KNOWN_RULE = re.compile(
    r"\W(jax\W_src\W(nn|numpy|scipy|lax)|equinox\Winternal|diffrax|jaxdemog\W(_solvers|reproduction))\W"
)
_INCOMPLETE = "+"

# While this is on, the library's own compiled functions are traced as one step each. JAX keeps such traces apart.
OUTLINING = jax.make_user_context(False)


@contextlib.contextmanager
def differentiable() -> Iterator[None]:
    """Say plainly when a user's function is one that JAX cannot follow."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            "The function must be differentiable by JAX. Write it with `jax.numpy`, not with NumPy, `math`, `float` "
            "or an `if` on a value."
        ) from error


def is_complete(digest: str) -> bool:
    return _INCOMPLETE not in digest


def known_part(digest: str) -> str:
    return digest.partition(_INCOMPLETE)[0]


def _hashed(description: object) -> str:
    """The mark of anything incomplete in it is passed on."""
    text = repr(description)
    return hashlib.sha256(text.encode()).hexdigest() + _INCOMPLETE * (f"{_INCOMPLETE}'" in text)


def _describe(value: object) -> object:
    """`value` as plain data whose `repr` tells all of it."""
    if isinstance(value, Tracer):  # its value cannot be known, so it is like nothing else
        return uuid.uuid4().hex
    if isinstance(program := getattr(value, "jaxpr", value), Jaxpr):  # with its constants, or without
        return _digest_of_program(program), _describe(getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return [_describe(item) for item in value]
    if hasattr(value, "__array__") and not isinstance(value, type):
        is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)  # pyright: ignore[reportArgumentType]
        return array.shape, str(array.dtype), hashlib.sha256(array.tobytes()).hexdigest()
    return value


def _digest_of_program(program: Jaxpr) -> str:
    if (known := _DIGESTS.get(program)) is not None:
        return known
    numbers: dict[object, int] = {}

    def name(atom: Any) -> object:
        return _describe(atom.val) if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers))

    def setting(key: str, value: Any) -> object:
        if key == "callback":
            return _INCOMPLETE
        if key not in _RULES:
            return _describe(value)
        source = getattr(getattr(value, "debug_info", None), "func_src_info", None)
        return source if source is None or _KNOWN_RULE.search(source) else source + _INCOMPLETE

    inputs = [(name(atom), str(atom.aval)) for atom in (*program.constvars, *program.invars)]
    steps = [
        (
            step.primitive.name,
            {key: setting(key, value) for key, value in step.params.items()},
            *map(name, (*step.invars, *step.outvars)),
        )
        for step in program.eqns
    ]
    _DIGESTS[program] = digest = _hashed((inputs, steps, [name(atom) for atom in program.outvars]))
    return digest


def digest_of(fn: Callable[..., object], *arguments: object) -> str:
    """What `fn` computes from arguments of these shapes. If that is not known in full, no two digests are equal."""
    order: list[object] = []  # JAX sorts a dictionary's entries

    def run(*arguments: object) -> object:
        result = fn(*arguments)
        order.extend(result if isinstance(result, dict) else ())
        return result

    with differentiable():
        program, result = jax.make_jaxpr(run, return_shape=True)(*arguments)
    digest = _hashed((_describe(program), str(jax.tree.structure(result)), order))
    return digest if is_complete(digest) else digest + uuid.uuid4().hex


@dataclasses.dataclass(frozen=True)
class Traced:
    """A function that is equal to any other with the same digest, so that it can be a key to compiled code."""

    fn: Callable[..., Any] = dataclasses.field(compare=False)
    digest: str
    arguments: tuple[object, ...] = dataclasses.field(default=(), compare=False)  # that it was traced with

    def has_changed(self) -> bool:
        return known_part(self.of(self.fn, *self.arguments).digest) != known_part(self.digest)

    @classmethod
    def of(cls, fn: Callable[..., Any], *arguments: object) -> "Traced":
        try:
            with OUTLINING(True):
                return cls(fn, digest_of(fn, *arguments), arguments)
        except ValueError:  # an outline has no derivative. Any other error comes again
            return cls(fn, digest_of(fn, *arguments), arguments)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.fn(*args, **kwargs)


@functools.cache
def runs_user_code(cls: type) -> bool:
    return issubclass(cls, Component) and (cls._holds_function or cls.__module__.partition(".")[0] != "jaxdemog")


def _probe(part: Component) -> object:
    values = {name: value for name, value, _ in part._own()}
    return part._probe(), part._roughness(), [domain.bounds(values) for _, _, domain in part._own()]


def keyed(tree: _T, example: Callable[[Component], Component] = lambda part: part) -> tuple[_T, tuple[str, ...]]:
    """`tree` with its functions known by their digests, and a digest for each part of it that runs a user's code.

    `example` gives the part as its own code expects it, if the tree holds it in some other shape.
    """
    digests = []

    def visit(node: Any) -> Any:
        if not runs_user_code(type(node)):
            return node
        digests.append(digest_of(lambda part: over_batch(_probe, part), example(node)))
        return node._keyed(digests[-1])

    return jax.tree.map(visit, tree, is_leaf=lambda node: runs_user_code(type(node))), tuple(digests)
