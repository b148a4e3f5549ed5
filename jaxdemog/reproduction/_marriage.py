"""Reproduction through marriages: the indices of Karmel and of Clark and Dyne (Pollard 1948, §2.5 to §2.8)."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core.bundle import Bundle
from .._core.compiling import compiled
from .._core.components import over_batch
from .._core.errors import InputError, listing
from .._core.products import dot
from ..forces._endings import continued
from ..forces._force import Force, as_force
from ._maternity import NetMaternity, check_groups, checked, checked_edges, common_shape, from_points
from ._panels import Panels, roughness
from ._sources import Mortality, checked_end, extent
from ._status import refined


def clark_dyne(
    marriages: Force | ArrayLike,
    births: Force | ArrayLike,
    mortality: Mortality = None,
    *,
    edges: ArrayLike | None = None,
    durations: ArrayLike | None = None,
    end: float | None = None,
    step: float | None = None,
) -> NetMaternity:
    """The births by age (§2.7) that follow from marriages by age, and births by age at marriage and duration (6).

    `one_sex` of the result gives C0 and γ, and `two_sex` of the men's and the women's gives the joint rate of §6.7.
    Births are per marriage contracted, so they already allow for the marriages that have ended.

    Args:
        marriages: A force, the marriages per person alive. Or the marriages per person born, in each age group.
        births: A force that reads `since_status` and `age_at_status`. Or a table with a row for each age group, of the
            births in each calendar year from that of the marriage.
        mortality: With forces, the mortality up to the marriage.
        edges: With tables, the edges of the age groups. Marriages are at their midpoints.
        durations: With tables, the mean duration of each column, if it is not 0, 1, 2 and so on.
        end: With forces, the age at marriage and the duration at which to stop.
        step: With forces, the widest panel in years.
    """
    if isinstance(marriages, Force) != isinstance(births, Force):
        raise InputError("`marriages` and `births` must be both forces or both tables.")
    as_forces = isinstance(marriages, Force)
    others = (
        {"edges": edges, "durations": durations} if as_forces else {"mortality": mortality, "end": end, "step": step}
    )
    if unused := [name for name, value in others.items() if value is not None]:
        raise InputError(f"`{unused[0]}` has no use with {'forces' if as_forces else 'tables'}. Leave it out.")
    if as_forces:
        forces = as_force(marriages), as_force(births), as_force(0.0 if mortality is None else mortality, "`mortality`")
        require_clocks(
            forces, {"marriages": ["age"], "births": ["since_status", "age_at_status"], "mortality": ["age"]}
        )
        return refined(lambda step: ((one := _of_forces(Bundle.of(forces), checked_end(end), step)), one.status), step)

    edges, marriages, births = checked_edges(edges), checked("marriages", marriages), checked("births", births)
    check_groups("marriages", marriages, len(edges) - 1)
    check_groups("births", births, len(edges) - 1, axis=-2)
    durations = checked("durations", np.arange(births.shape[-1]) if durations is None else durations)
    if durations.shape != births.shape[-1:]:
        raise InputError(f"`births` has {births.shape[-1]} columns, but `durations` has the shape {durations.shape}.")
    common_shape(marriages.shape[:-1], births.shape[:-2])
    return _of_tables(((edges[:-1] + edges[1:]) / 2)[:, None] + durations[None], marriages[..., None], births)


def karmel(
    marriages: Force | ArrayLike,
    births: Force | ArrayLike,
    mortality: Mortality = None,
    *,
    edges: ArrayLike | None = None,
    durations: ArrayLike | None = None,
    end: float | None = None,
    step: float | None = None,
) -> NetMaternity:
    """As `clark_dyne`, with births by duration alone, whatever the age at marriage (5). `one_sex` gives K0 and κ."""
    if isinstance(births, Force):
        require_clocks([births], {"births": ["since_status"]})
    elif not isinstance(marriages, Force):
        births = jnp.atleast_1d(checked("births", births))
        births = jnp.repeat(births[..., None, :], len(checked_edges(edges)) - 1, axis=-2)
    return clark_dyne(marriages, births, mortality, edges=edges, durations=durations, end=end, step=step)


def require_clocks(forces: Sequence[Force], allowed: dict[str, list[str]]) -> None:
    for force, (name, clocks) in zip(forces, allowed.items(), strict=True):
        if others := [clock for clock in force.clocks if clock not in clocks]:
            raise InputError(f"`{name}` reads {listing(others)}, but may read only {listing(clocks)}. Use `on`.")


@jax.jit
def _of_tables(ages: Array, marriages: Array, births: Array) -> NetMaternity:
    ages, marriages, births = (v.reshape(*v.shape[:-2], -1) for v in jnp.broadcast_arrays(ages, marriages, births))
    return from_points(ages, marriages * births, lowest=jnp.minimum(marriages, births).min(-1))


@compiled
def _of_forces(forces: Bundle, end: float | None, step: float | None) -> NetMaternity:
    (last_age, late), (longest, long) = (
        extent(forces.members[:1], "age", end),
        extent(forces.members[1:2], "since_status", end),
    )

    def integrate(forces: Bundle) -> NetMaternity:
        nuptiality, fertility, mortality = forces.members
        members = nuptiality, fertility, continued(mortality, of_death=True)
        ages = Panels.lay(members, {"age": 0.0, "age_at_status": 0.0}, last_age, step)
        durations = Panels.lay([fertility], {"since_status": 0.0}, longest, step)
        y, d = ages.ages[:, :, None, None], durations.ages[None, None]
        (nuptiality, fertility, mortality), clocks = ages.sided(members, {"age": y, "age_at_status": y}, trailing=3)
        rate, dying = (jnp.broadcast_to(force._rate(clocks), y.shape)[..., 0, 0] for force in (nuptiality, mortality))
        (fertility,), clocks = durations.sided([fertility], {**clocks, "since_status": d})
        bearing = fertility._rate(clocks)
        alive, alive_error = ages.survival(dying)
        net = (alive * rate)[:, :, None, None] * jnp.broadcast_to(bearing, (y + d).shape)
        by_age = jnp.sum(net * durations.weights[None, None], (2, 3))
        by_duration = jnp.sum(net * ages.weights[:, :, None, None], (0, 1))
        births = net * ages.weights[:, :, None, None] * durations.weights[None, None]
        error = (
            roughness(by_age * ages.weights).sum() + roughness(births).sum() + dot(alive_error, births.sum((1, 2, 3)))
        )
        return from_points(
            (y + d).ravel(),
            births.ravel(),
            at_end=late * by_age[-1, -1] + long * by_duration[-1, -1],
            error=error,
            lowest=jnp.minimum(jnp.minimum(rate, dying).min(), bearing.min()),
        )

    return over_batch(integrate, forces)
