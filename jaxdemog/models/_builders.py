"""Hoem's models of fertility."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

from .._core.errors import InputError, check_limit, listing
from ..forces._force import Force, as_force
from ._graph import BIRTH, CHILDBIRTH, DEATH, MOST_STATES, Graph, Move, State
from ._model import Model, build

ByParity: TypeAlias = Force | float | Sequence[Force | float | None] | None
ByStatus: TypeAlias = ByParity | Mapping[str, ByParity]


def age(fertility: Force | float, mortality: ByStatus = None, *, parities: int = 12) -> Model:
    """Model I (Hoem 1969, §3): the forces read age alone, so births are a Poisson process among the living.

    The states count births up to `parities`, and the last of them stands for that many or more.
    """
    if not isinstance(parities, int) or parities < 1:
        raise InputError(f"`parities` must be a whole number, 1 or more, but is {parities!r}.")
    return _life_course([None], parities, as_force(fertility, "`fertility`"), {}, mortality, None, open_ended=True)


def parity(
    fertility: Sequence[Force | float],
    mortality: ByStatus = None,
    childbirth_mortality: ByParity = None,
    *,
    open_ended: bool = False,
) -> Model:
    """Model II (Hoem 1969, §4): the forces depend on parity.

    With n forces of `fertility` the parities are 0 to n. If `open_ended`, the last force goes on for ever, and parity n
    stands for n or more. `mortality` is one force, a list of n + 1, or a dictionary of either by cause.
    `childbirth_mortality`, a birth and a death at once, is one force or a list of n.
    """
    if not isinstance(fertility, Sequence) or not fertility:
        raise InputError(
            "`fertility` must be a list of forces by parity. For one force at all parities, use `models.age`."
        )
    return _life_course([None], len(fertility), fertility, {}, mortality, childbirth_mortality, open_ended)


def marital(
    fertility: Mapping[str, ByParity],
    nuptiality: Mapping[tuple[str, str], ByParity],
    mortality: ByStatus | Mapping[str, ByStatus] = None,
    childbirth_mortality: ByStatus = None,
    *,
    open_ended: bool = False,
) -> Model:
    """Model III (Hoem 1969, §8), or Model IV (§9) if the forces read `since_birth` or `since_status`.

    The keys of `fertility` are the statuses, or areas, and people start in the first. A status with no births has
    `None`. `nuptiality` maps `(old status, new status)` to one force or a list by parity. Each kind of mortality is as
    in `parity`, or a dictionary of such by status.
    """
    lists = [v for v in fertility.values() if isinstance(v, Sequence) and v] if isinstance(fertility, Mapping) else []
    if not lists:
        raise InputError("`fertility` must map each status to its forces, with a list by parity for at least one.")
    return _life_course(
        list(fertility), len(lists[0]), fertility, nuptiality, mortality, childbirth_mortality, open_ended
    )


def first_birth(
    fertility: Force | Mapping[str, Force],
    mortality: ByStatus = None,
    widowhood: ByStatus = None,
    divorce: ByStatus = None,
    emigration: ByStatus = None,
    *,
    migration: Mapping[tuple[str, str], Force] | None = None,
) -> Model:
    """First births within first marriages, with four other decrements (Hoem 1969, "Primary marital fertility").

    A select force reads `age_at_status`, the age at marriage, and `since_status`, the duration of the marriage. For
    several areas (§3.2), give `fertility` by area, and `migration` between them, which restarts no clock. `gross()`
    removes the four other decrements, and `purged(z)` conditions on none of them before age `z`.
    """
    areas: list[str | None] = list(fertility) if isinstance(fertility, Mapping) else [None]
    states = [State("childless" if area is None else f"childless, {area}", True, 0, area) for area in areas]
    moves, forces = [], {}
    decrements = {"fertility": fertility, "mortality": mortality, "widowhood": widowhood, "divorce": divorce}
    for argument, given in (decrements | {"emigration": emigration}).items():
        cause = {"fertility": BIRTH, "mortality": DEATH}.get(argument, argument)
        for area, _, name in _expand(argument, given, areas, 1, forces):
            moves.append(Move(areas.index(area), len(states), name, cause))
        states.append(State(cause, cause == BIRTH, int(cause == BIRTH)))
    for (old, new), given in _checked_pairs("migration", migration or {}, areas):
        for _, _, name in _expand(f"{old}_to_{new}", given, [old], 1, forces):
            moves.append(Move(areas.index(old), areas.index(new), name, new))
    return _build_with_births(Graph(tuple(states), tuple(moves), starts_married=True), forces)


def _life_course(
    statuses: Sequence[str | None],
    n: int,
    fertility: ByStatus,
    nuptiality: Mapping[tuple[str, str], ByParity],
    mortality: ByStatus | Mapping[str, ByStatus],
    childbirth: ByStatus,
    open_ended: bool,
) -> Model:
    def label(status: str | None, m: int) -> str:
        return ("" if status is None else f"{status}, ") + f"parity {m}" + "+" * (open_ended and m == n)

    check_limit(
        2 * len(statuses) * (n + 1),
        MOST_STATES,
        "The model",
        "states",
        "Use fewer parities, and let the last be open-ended.",
    )
    cells = [(status, m) for status in statuses for m in range(n + 1)]
    at = {cell: i for i, cell in enumerate(cells)}
    dead = len(cells)
    moves, forces = [], {}

    for argument, given, cause in (("fertility", fertility, BIRTH), ("childbirth_mortality", childbirth, CHILDBIRTH)):
        for status, m, name in _expand(argument, given, statuses, n, forces):
            for source in (m, n) if open_ended and m == n - 1 else (m,):
                target = at[status, m + 1] + dead * (cause == CHILDBIRTH)
                moves.append(Move(at[status, source], target, name, cause, ("since_birth",)))
    for (old, new), given in _checked_pairs("nuptiality", nuptiality, statuses):
        for _, m, name in _expand(f"{old}_to_{new}", given, [old], n + 1, forces):
            moves.append(Move(at[old, m], at[new, m], name, new, ("since_status",)))
    by_cause = isinstance(mortality, Mapping) and not {_loosely(key) for key in mortality} & set(
        map(_loosely, statuses)
    )
    for cause, given in (mortality if by_cause and isinstance(mortality, Mapping) else {DEATH: mortality}).items():
        if cause in (BIRTH, CHILDBIRTH):
            raise InputError(f"A cause of death cannot be called {cause!r}, which the model uses. Rename it.")
        for status, m, name in _expand(
            f"mortality_{cause}" if by_cause else "mortality", given, statuses, n + 1, forces
        ):
            moves.append(Move(at[status, m], at[status, m] + dead, name, cause))

    states = [State(label(status, m), True, m, status) for status, m in cells]
    if any(move.target >= dead for move in moves):
        states += [State(f"dead, {label(status, m)}", False, m, status) for status, m in cells]
    return _build_with_births(Graph(tuple(states), tuple(moves)), forces)


def _loosely(name: object) -> str:
    """So that a slip in a status is refused, not taken for a cause of death."""
    return "".join(filter(str.isalnum, str(name).casefold()))


def _build_with_births(graph: Graph, forces: dict[str, Force]) -> Model:
    if BIRTH not in graph.causes:
        raise InputError("`fertility` holds no force. Give at least one.")
    return build(graph, forces)


def _checked_pairs(
    argument: str, given: object, statuses: Sequence[str | None]
) -> Iterator[tuple[tuple[str, str], ByParity]]:
    if not isinstance(given, Mapping):
        raise InputError(f"`{argument}` must map pairs (from, to) to forces.")
    for pair, force in given.items():
        if not (isinstance(pair, tuple) and len(pair) == 2 and pair[0] != pair[1]):
            raise InputError(f"`{argument}` has the key {pair!r}. Each key must be a pair (from, to) that differ.")
        if unknown := [status for status in pair if status not in statuses]:
            raise InputError(
                f"`{argument}` names the unknown state {listing(map(repr, unknown))}. The keys of `fertility` are "
                f"{listing(map(repr, statuses))}: add it there, with None if it has no births."
            )
        yield pair, force


def _expand(
    name: str, given: object, statuses: Sequence[str | None], size: int, forces: dict[str, Force]
) -> Iterator[tuple[str | None, int, str]]:
    """Each status and parity that `given` has a force for, with the name under which it is added to `forces`."""
    if isinstance(given, Mapping):
        if set(given) != set(statuses):
            expected = listing(map(repr, statuses)) if statuses != [None] else "none, for the model has no statuses"
            raise InputError(f"`{name}` has the keys {listing(map(repr, given))}. They should be {expected}.")
        for status in statuses:
            yield from _expand(f"{name}_{status}", given[status], [status], size, forces)
    elif isinstance(given, Sequence) and not isinstance(given, str):
        if len(given) not in (0, size):
            raise InputError(
                f"`{name}` lists {len(given)} forces, but needs {size}, for parities 0 to {size - 1}. "
                "Give that many, or one force for all parities."
            )
        for m, force in enumerate(given):
            yield from (
                (status, m, full_name) for status, _, full_name in _expand(f"{name}_{m}", force, statuses, 1, forces)
            )
    elif given is not None:
        if name in forces:
            raise InputError(f"Two forces would both be called `{name}`. Rename a status or a cause.")
        forces[name] = as_force(given, f"`{name}`")
        yield from ((status, m, name) for status in statuses for m in range(size))
