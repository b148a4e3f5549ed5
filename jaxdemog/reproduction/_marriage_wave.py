"""What a change in the proportions married does to R0, K0 and C0 while fertility stays as it is (Pollard 1948, §3)."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.arrays import Numbers, Scalar, as_numbers, is_traced
from .._core.bundle import Bundle
from .._core.compiling import compiled
from .._core.components import over_batch, parameter
from .._core.errors import InputError, listing, remark
from ..forces._base import Clocks
from ..forces._endings import continued
from ..forces._force import Force, as_force
from ..forces._general import Function
from ..forces._quadrature import Landmarks
from ._marriage import require_clocks
from ._maternity import check_groups, checked, checked_edges, common_shape, over_axes
from ._panels import Panels, roughness
from ._status import Status, first_of, refined, tolerance, void

Case = Literal["permanent increase", "permanent decrease", "temporary increase", "temporary decrease"]


class MarriageWave(NamedTuple):
    """Series for the calendar years from t to t + 1, for t in `years`. Marriages are per girl born in a year."""

    years: Float[Array, " years"]
    marriages: Float[Array, "*batch years groups"]  # (10)
    net_reproduction_rate: Float[Array, "*batch years"]  # R0, which is the births of (11) (§3.5)
    karmel: Float[Array, "*batch years"]  # K0 (§3.6)
    clark_dyne: Float[Array, "*batch years"]  # C0 (§3.7)


class _Blend(Force):
    """Pollard's cosine (12), up over `years` and, if there is a `plateau`, down again after it."""

    years: Scalar = parameter(0.0)
    plateau: Scalar | None = parameter(0.0, closed=True)
    inverted: bool = eqx.field(static=True, default=False)
    clock: str = eqx.field(static=True, default="year")

    @property
    def clocks(self) -> tuple[str, ...]:
        return (self.clock,)

    def on(self, clock: str) -> Self:
        return self._evolve(clock=clock)

    @property
    def _starts(self) -> list[Scalar]:
        return [0.0] if self.plateau is None else [0.0, self.years + self.plateau]

    def _rate(self, clocks: Clocks) -> Float[Array, "..."]:
        up, *down = (
            jnp.sin(jnp.clip((clocks[self.clock] - t) / self.years, 0, 1) * math.pi / 2) ** 2 for t in self._starts
        )
        return 1 - up + sum(down) if self.inverted else up - sum(down)

    def _own_landmarks(self, clock: str) -> Landmarks:
        return Landmarks(tuple(t + n for t in self._starts for n in (0.0, self.years)) * (clock == self.clock))


def marriage_path(case: Case, years: Scalar, plateau: Scalar | None = None) -> Force:
    """φ(t) for one of Pollard's four cases (§3.4): a change over `years` that, if temporary, holds for `plateau`."""
    cases = [f"{kind} {way}" for kind in ("permanent", "temporary") for way in ("increase", "decrease")]
    if case not in cases:
        raise InputError(f"There is no case {case!r}. Choose from {listing(cases)}.")
    if case.startswith("permanent") and plateau is not None:
        raise InputError("A permanent change has no `plateau`. Leave it out.")
    held = 0.0 if plateau is None and case.startswith("temporary") else plateau
    return _Blend(years, held, case.endswith("decrease"))


def marriage_coefficients(
    low: Force, high: Force, mortality: Force | float, edges: ArrayLike, *, step: float | None = None
) -> Float[Array, "*batch 3 groups"]:
    """A, B and C of §3.3 for each age group, per girl born, from two schedules of the proportion married by age.

    When the proportion is `low` + (`high` - `low`) φ(t), the marriages in a year are A + B φ + C φ'.
    """
    forces = as_force(low, "`low`"), as_force(high, "`high`"), as_force(mortality, "`mortality`")
    require_clocks(forces, {"low": ["age"], "high": ["age"], "mortality": ["age"]})
    limits = tuple(checked_edges(edges).tolist())
    return refined(lambda step: _coefficients(Bundle.of(forces), limits, step), step)


@compiled
def _coefficients(forces: Bundle, edges: tuple[float, ...], step: float | None) -> tuple[Array, Array]:
    limits = np.array(edges)

    def integrate(forces: Bundle) -> tuple[Array, Array]:
        schedules = (*forces.members[:2], continued(forces.members[2], of_death=True))
        panels = Panels.lay(schedules, {"age": 0.0}, edges[-1], step, also=limits)
        low, high, mortality = panels.sample(schedules, {"age": panels.ages})
        (alive, alive_error), groups = panels.survival(mortality), panels.membership(limits)
        terms = jnp.stack([low * mortality, high * mortality, high - low]) * (alive * panels.weights)[None]
        sums = jnp.sum(terms.sum(-1)[..., None] * groups[None], 1)
        # Each group ends just before its upper edge.
        before = panels.edges[1:, None] <= limits[None]
        survivors = jnp.exp(-jnp.sum((mortality * panels.weights).sum(-1)[:, None] * before, 0))
        married = [survivors * force._rate({"age": _just_before(limits)}) for force in forces.members[:2]]
        a, a_and_b = (jnp.diff(ends) + died for ends, died in zip(married, sums[:2], strict=True))
        status = first_of(
            (jnp.stack([low, high, mortality]).min() < 0, Status.NEGATIVE),
            (~jnp.isfinite(sums.sum()), Status.NOT_FINITE),
            (roughness(terms).sum() + alive_error[-1] > tolerance() * (1 + abs(terms).sum()), Status.INACCURATE),
        )
        return jnp.stack([a, a_and_b - a, sums[2]]) * void(status), status

    return over_batch(integrate, forces)


def _just_before(times: np.ndarray) -> Array:
    return jnp.asarray(times - 4 * jnp.finfo(jnp.result_type(float)).eps * (1 + abs(times)))


def marriage_wave(
    coefficients: ArrayLike,
    daughters: ArrayLike,
    edges: ArrayLike,
    path: Force | Callable[[Array], ArrayLike],
    years: int = 50,
) -> MarriageWave:
    """R0, K0 and C0 in each of `years` years, in a population that had constant births until year 0.

    Args:
        coefficients: Rows A, B and C for each group of ages at marriage, per girl born: see `marriage_coefficients`.
        daughters: A row for each group, of the girls born per marriage in each calendar year from that of the marriage.
        edges: The edges of the groups, in whole years. K0 needs them, for the girls born after year 0 marry in turn.
        path: φ(t), which is 0 at the low proportions married and 1 at the high: from `marriage_path`, or any force of
            one clock, or a function. It is read before year 0 too.
        years: The number of years to follow.
    """
    edges, daughters = checked_edges(edges), checked("daughters", daughters)
    coefficients = jnp.asarray(as_numbers(coefficients))
    if np.any(edges % 1) or edges[0] < 1:
        raise InputError(f"`edges` must be whole years of age, from 1 or above, not {edges}.")
    if not isinstance(years, int | np.integer) or years < 1:
        raise InputError(f"`years` must be a whole number, 1 or more, but is {years!r}.")
    if coefficients.shape[-2:] != (3, len(edges) - 1):
        raise InputError(
            f"`coefficients` needs 3 rows of {len(edges) - 1} groups, but its shape is {coefficients.shape}."
        )
    check_groups("daughters", daughters, len(edges) - 1, axis=-2)
    path = path if isinstance(path, Force) or not callable(path) else Function(path, clocks="year")

    t, path = np.arange(1.0 - daughters.shape[-1], years + 1), as_force(path, "`path`")
    level, change = path.integral(t[:-1], t[1:]), jnp.diff(path(_just_before(t)))
    shape = common_shape(coefficients.shape[:-2], daughters.shape[:-2], level.shape[:-1])
    tables = [
        jnp.broadcast_to(v, shape + v.shape[-2:]) for v in (coefficients, daughters, jnp.stack([level, change], -2))
    ]
    ages = np.arange(edges[-1]) + 1
    members = ((edges[:-1, None] < ages) & (ages <= edges[1:, None])) / np.diff(edges)[:, None]
    wave = MarriageWave(jnp.arange(years) * 1.0, *_waves(tables, members[:, 1:], len(shape)))
    if not is_traced(wave) and np.any(wave.marriages < 0):
        remark(
            "negative-marriages",
            "In some years the proportion married falls faster than by deaths, which takes negative marriages.",
        )
    return wave


@compiled
def _waves(tables: list[Array], members: Numbers, axes: int) -> tuple[Array, ...]:
    return over_axes(lambda *one: _wave(*one, members=members), axes)(*tables)


def _wave(
    coefficients: Float[Array, "3 groups"],
    daughters: Float[Array, "groups durations"],
    path: Float[Array, "2 past+years"],
    members: Float[Array, "groups ages"],
) -> tuple[Array, ...]:
    (a, b, c), (level, change), past = coefficients[:, None], path[..., None], daughters.shape[1] - 1
    steady = a + b * level
    marriages, fertility = steady + c * change, daughters.T[::-1]  # the oldest marriages first

    def year(state: tuple[Array, Array], recent: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """`cohorts` are the girls born 1, 2, ... years ago, and `sizes` their mean by recent year and group."""
        cohorts, sizes = state
        sizes = jnp.concatenate([sizes[1:], jnp.sum(members * cohorts[None], 1)[None]])
        actual = recent * sizes
        born = jnp.sum(actual * fertility, 1)
        cohorts = jnp.concatenate([born.sum()[None], cohorts[:-1]])
        return (cohorts, sizes), (jnp.sum(recent * fertility), jnp.sum(born / actual.sum(1)))

    windows = marriages[np.arange(len(marriages) - past)[:, None] + np.arange(past + 1)]
    start = jnp.ones(members.shape[1], fertility.dtype), jnp.ones_like(fertility)
    _, (births, per_marriage) = jax.lax.scan(year, start, windows)
    steady = steady[past:]
    return marriages[past:], births, per_marriage * steady.sum(1), jnp.sum(steady * daughters.sum(1)[None], 1)
