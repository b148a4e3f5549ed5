"""Whether a user's code has changed: two functions are the same just when JAX traces them to the same program.

`jit` tells functions apart by identity. It would miss a change in a variable that one reads, and would compile each new
lambda afresh. A digest of the traced program has neither fault. Digests find programs in memory, and never on disk.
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
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import PyTree

from .components import Component, over_batch
from .errors import InputError
from .products import exact_products
from .tracing import with_inputs_changed

_T = TypeVar("_T")

# The digests of the user's code that is being traced. JAX remembers what it has traced, such as the body of a loop, by
# the function's identity and by this. So it never hands back a trace from before an edit.
USERS_CODE = jax.make_user_context(())
LIBRARY_PREFIX = "jaxdemog_"  # of the library's compiled functions, which set that for themselves

# A solver's program is long, and JAX hands out the same object for it each time.
_DIGESTS: "weakref.WeakKeyDictionary[Jaxpr, str]" = weakref.WeakKeyDictionary()
# The rules of a custom derivative are traced only when they are needed, so they go by where they are written.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
# That is enough for those in these places. Any other, or a call to the host, can change unseen.
_IN_A_PACKAGE = re.compile(
    r"\W(jax\W_src\W(nn|numpy(?!\Wufunc_api)|scipy|lax(?!\Wcontrol_flow))|equinox\Winternal|diffrax"
    r"|jaxdemog\W(_core|_solvers|forces|brass|conception|reproduction))\W"
)
_INCOMPLETE = "+"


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


def run_users_code(fn: Callable[[], _T]) -> _T:
    """`fn()`, with its matrix products unrounded, on copies of the NumPy arrays that it reads.

    JAX takes such an array to be unchanged for as long as any program holds it, so none of ours may.
    """
    with exact_products():
        if jax.config.jax_disable_jit:
            return fn()
        return with_inputs_changed(fn, lambda array: array.copy() if isinstance(array, np.ndarray) else array)


def known_part(digest: str) -> str:
    return digest.partition(_INCOMPLETE)[0]


def _hashed(description: object) -> str:
    """The mark of anything incomplete in it is passed on."""
    text = repr(description)
    return hashlib.sha256(text.encode()).hexdigest() + _INCOMPLETE * (f"{_INCOMPLETE}'" in text)


def _source(traced: object) -> str:
    return getattr(getattr(traced, "debug_info", None), "func_src_info", None) or ""


def _describe(value: object) -> object:
    """`value` as plain data whose `repr` tells all of it."""
    if isinstance(value, Tracer):  # its value cannot be known
        return _INCOMPLETE
    if isinstance(program := getattr(value, "jaxpr", value), Jaxpr):  # with its constants, or without
        return _digest_of_program(program), _describe(getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return [_describe(item) for item in value]
    if hasattr(value, "__array__") and not isinstance(value, type):
        is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)  # pyright: ignore[reportArgumentType]
        return array.shape, str(array.dtype), hashlib.sha256(array.tobytes()).hexdigest()
    return value


def _describe_setting(key: str, value: object) -> object:
    if key == "callback" or (key == "_prim" and not _IN_A_PACKAGE.search(f".{type(value).__module__}.")):
        return _INCOMPLETE
    if key not in _RULES:
        return _describe(value)
    source = _source(value)
    name = source.partition(" at ")[0]  # the rest differs from one installation to another
    return name if not source or _IN_A_PACKAGE.search(source) else name + _INCOMPLETE


def _digest_of_program(program: Jaxpr) -> str:
    if (known := _DIGESTS.get(program)) is not None:
        return known
    numbers: dict[object, int] = {}

    def name(atom: Var | Literal) -> object:
        return _describe(atom.val) if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers))

    inputs = [(name(atom), str(atom.aval)) for atom in (*program.constvars, *program.invars)]
    steps = [
        (
            step.primitive.name,
            {key: _describe_setting(key, value) for key, value in step.params.items()},
            *map(name, (*step.invars, *step.outvars)),
        )
        for step in program.eqns
    ]
    _DIGESTS[program] = digest = _hashed((inputs, steps, [name(atom) for atom in program.outvars]))
    return digest


def _may_be_remembered(step: JaxprEqn) -> bool:
    """Whether JAX may have taken some of a user's code in this step from an earlier trace."""
    if step.primitive.name == "jit" and step.params["name"].startswith(LIBRARY_PREFIX):
        return False
    inner = list(jaxprs_in_params(step.params))
    is_call = step.primitive.name in ("jit", "custom_jvp_call")
    if is_call and all(_IN_A_PACKAGE.search(_source(program)) for program in inner):
        return any(_may_be_remembered(step) for program in inner for step in program.eqns)
    return bool(inner)


def digest_of(fn: Callable[..., object], *arguments: object) -> str:
    """What `fn` computes from arguments of these shapes. If that is not known in full, no two digests are equal."""

    def trace(context: tuple[str, ...]) -> tuple[Any, object]:
        layout: list[object] = []

        def run(*arguments: object) -> object:
            result = fn(*arguments)
            layout.extend([str(jax.tree.structure(result)), *(result if isinstance(result, dict) else ())])
            return result

        with USERS_CODE(context), exact_products(), differentiable():
            return jax.make_jaxpr(run)(*arguments), layout

    program, layout = trace(())
    # JAX never forgets a context, so a new one is spent only where it is needed.
    if any(map(_may_be_remembered, program.jaxpr.eqns)):
        program, layout = trace((uuid.uuid4().hex,))
    digest = _hashed((_describe(program), layout))
    return digest + uuid.uuid4().hex if _INCOMPLETE in digest else digest


@dataclasses.dataclass(frozen=True)
class Traced:
    """A function that is equal to any other with the same digest, so that it can be a key to compiled code."""

    fn: Callable[..., Any] = dataclasses.field(compare=False)
    digest: str
    arguments: tuple[object, ...] = dataclasses.field(default=(), compare=False)  # that it was traced with

    @classmethod
    def of(cls, fn: Callable[..., Any], *arguments: object) -> "Traced":
        return cls(fn, digest_of(fn, *arguments), arguments)

    def has_changed(self) -> bool:
        return known_part(digest_of(self.fn, *self.arguments)) != known_part(self.digest)

    def __call__(self, *args: object, **kwargs: object) -> Any:
        with USERS_CODE((self.digest,)):
            return run_users_code(lambda: self.fn(*args, **kwargs))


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

    def visit(node: PyTree) -> PyTree:
        if not runs_user_code(type(node)):
            return node
        digests.append(digest_of(lambda part: over_batch(_probe, part), example(node)))
        return node._keyed(digests[-1])

    return jax.tree.map(visit, tree, is_leaf=lambda node: runs_user_code(type(node))), tuple(digests)
