"""The delay equations of one woman, for all parities together. Times are counted from her starting age.

With S_j = ρ_j Q_j, the chance Q_j = Q_j^(3) of being susceptible at parity j obeys

    Q_j'(x) = -S_j(x) + θ_j S_j (x - c_j) + (1 - θ_j-1) S_j-1 (x - g_j-1 - postpartum_j-1).
"""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from .._core.arrays import Scalar
from .._solvers.delay.collocation import Route, arrivals, solve_chain
from .._solvers.delay.mesh import Integral, Mesh
from .._solvers.problem import Clockwork
from ..forces._base import Clocks
from ..forces._force import Constant, Force, stacked
from ._knots import Timeline, echoes
from ._model import Conception

# How many delays in a row carry the start, and a jump of a force, before they are too smooth to need a knot.
_START_ECHOES, _JUMP_ECHOES = 5, 3
# Beyond this many jumps, their last echoes are left out: the mesh is fine by then, and they would double it.
_MANY_JUMPS = 12

ByParity = Inexact[Array, "... parities"]


class Woman(eqx.Module):
    """Who is followed."""

    x: Float[Array, ""]
    parity: Int[Array, ""]
    since_birth: Float[Array, ""] | None  # if None, she is susceptible at `x`
    clockwork: Clockwork
    mark: Inexact[Array, ""] | complex = (
        1.0  # the s of a generating function: each fetal loss multiplies her weight by it
    )


class SolverSize(NamedTuple):
    """What fixes the size of a compiled solver."""

    onward: bool  # whether she is followed beyond her first conception that ends in a live birth
    steps: int
    span: float  # no fewer years than she is followed for
    types: int  # the values of a heterogeneous fecundability


class Course(NamedTuple):
    """Her chances at each time, and her expected events up to it, by the parity at conception."""

    alive: Float[Array, "... 1"]  # Q^(1)
    at_risk: Float[Array, "... 1"]  # Q^(2)
    susceptible: ByParity  # Q^(3)
    fecundability: ByParity  # R
    lost: ByParity  # conceptions that end in a fetal loss
    conceived: ByParity  # those that do not
    # The rest are there only if she is followed onward.
    births: ByParity | None = None
    gross_births: ByParity | None = None  # if she is alive
    ages: ByParity | None = None  # the sum of the ages at the births
    lived_after: ByParity | None = None  # the years lived since them
    lived: Float[Array, "... 1"] | None = None
    bearing: ByParity | None = None  # the births per year
    mortality: Float[Array, "... 1"] | None = None


class Faults(NamedTuple):
    """Each is the worse the larger it is."""

    error: Float[Array, ""]
    mixing: Float[Array, ""]  # the error of the average over a heterogeneous fecundability
    negative: Float[Array, ""]  # infinite if a force is not finite
    fetal_loss: Float[Array, ""]


def _negative(*values: Array) -> Float[Array, ""]:
    value = stop_gradient(jnp.concatenate([v.ravel() for v in values]))
    return jnp.max(jnp.where(jnp.isfinite(value), -value, jnp.inf))


def _by_parity(forces: Sequence[Force], parities: Int[Array, " parities"], clocks: Clocks) -> ByParity:
    """A list's force at each parity, or its only force once. A list of laws of one kind compiles once."""
    age = clocks["age"]

    def rate(force: Force) -> Array:
        return jnp.broadcast_to(force._rate(clocks), age.shape).astype(age.dtype)

    if len(forces) == 1:
        return rate(forces[0])[..., None]
    groups = stacked(forces)
    rates = jnp.concatenate(
        [jax.vmap(rate, out_axes=-1, axis_size=len(members))(batch) for members, batch in groups], -1
    )
    column = np.argsort([i for members, _ in groups for i in members])
    return rates[..., jnp.asarray(column)[jnp.minimum(parities, len(forces) - 1)]]


def duration(model: Conception, name: str, parity: Int[ArrayLike, "..."]) -> Array:
    values = jnp.stack(model._listed(name))
    return values[jnp.clip(parity, 0, len(values) - 1)]


class _Delays(NamedTuple):
    """By the parity at conception, or one for all parities."""

    after_loss: Float[Array, " parities"]
    gestation: Float[Array, " parities"]
    postpartum: Float[Array, " parities"]

    @classmethod
    def of(cls, model: Conception, parities: Int[Array, " parities"]) -> "_Delays":
        lists = [len(model._listed(name)) > 1 for name in cls._fields]
        return cls(
            *(
                duration(model, name, parities if by_parity else parities[:1])
                for name, by_parity in zip(cls._fields, lists, strict=True)
            )
        )

    @property
    def after_live(self) -> Float[Array, " parities"]:
        return self.gestation + self.postpartum


class _Decrements(NamedTuple):
    """The integrals of the forces of death and of terminal events, if the model has either."""

    fecund: Float[Array, ""]  # q_0
    mesh: Mesh | None = None
    hazards: Integral | None = None
    lived: Integral | None = None

    def __call__(self, t: Float[Array, "*times columns"], inward: Float[ArrayLike, "..."] = 0.0) -> tuple[Array, Array]:
        """Q^(1) and Q^(2)."""
        if self.mesh is None or self.hazards is None:
            return jnp.ones_like(t), jnp.full_like(t, self.fecund)
        hazards = self.hazards.at(self.mesh.locate(t[..., None], jnp.expand_dims(inward, -1)))
        return jnp.exp(-hazards[..., 0]), self.fecund * jnp.exp(-hazards[..., 1])

    def years_lived(self, t: Float[Array, "times 1"]) -> Float[Array, "times 1"]:
        return t if self.mesh is None or self.lived is None else self.lived.at(self.mesh.locate(t))


def _decrements(model: Conception, woman: Woman, line: Timeline, end: Array) -> tuple[_Decrements, Faults]:
    zero = jnp.zeros_like(end)
    from_a_birth = woman.since_birth is not None and woman.parity > 0  # which shows that she was not sterile
    fecund = 1 - (zero if model.sterile is None else jnp.where(from_a_birth, zero, model.sterile))
    if model.mortality is None and model.terminal is None:
        return _Decrements(fecund), Faults(zero, zero, zero, zero)
    forces = [Constant(0.0) if force is None else force for force in (model.mortality, model.terminal)]
    jumps = line.jumps(forces, zero, end, span=np.inf)
    mesh = line.mesh(jumps, line.humps(forces))
    forces, clocks = jumps.sided(forces, line.clocks(mesh.nodes), mesh)
    rates = jnp.concatenate([_by_parity([force], woman.parity, clocks) for force in forces], axis=-1)
    hazards = mesh.integrate(rates)
    left = jnp.exp(-hazards.at_nodes)
    lived = mesh.integrate(left[..., :1])
    # A force may be as large as it likes once nobody is left to meet it.
    error = jnp.sum(hazards.errors * stop_gradient(left[:, 0])) + lived.errors.sum()
    return _Decrements(fecund, mesh, hazards, lived), Faults(error, zero, _negative(rates), zero)


def _rest_of_postpartum(model: Conception, woman: Woman) -> Float[Array, ""]:
    if woman.since_birth is None:
        return jnp.zeros_like(woman.x)
    left = duration(model, "postpartum", woman.parity - 1) - woman.since_birth
    return jnp.where((woman.parity > 0) & (left >= 0), left, 0)


def _kinks(
    model: Conception, woman: Woman, line: Timeline, size: SolverSize, jumps: Float[Array, " jumps"], gestations: Array
) -> Float[Array, " kinks"]:
    """Where the solution or an integrand is rough, the roughest first. The first of `jumps` is the start."""
    uneven = any(len(model._listed(name)) > 1 for name in _Delays._fields)

    def carried(times: Array, parities: Sequence[Int[Array, ""] | int], depth: int) -> list[Array]:
        found = []
        for parity in parities:
            delays = _Delays.of(model, parity + jnp.arange(depth))
            lags = echoes(delays.after_loss, delays.after_live if size.onward else None, depth)
            found.append([(times[:, None] + level).ravel() for level in lags])
        return [jnp.concatenate(level) for level in zip(*found, strict=True)]

    of_start = carried(jumps[:1], [woman.parity], _START_ECHOES)
    parities = range(model._distinct) if uneven and size.onward else [woman.parity]
    of_jumps = carried(jumps[1:], parities, _JUMP_ECHOES - (len(parities) * (len(jumps) - 1) > _MANY_JUMPS))
    rough = [level for pair in zip_longest(of_start, of_jumps) for level in pair if level is not None]

    deaths, endings = (line.breaks(force, size.span) for force in (model.mortality, model.terminal))
    in_pregnancy = [(deaths[:, None] - gestations).ravel()] if size.onward else []
    humps = line.humps([*model._listed("fecundability"), *model._listed("fetal_loss")])
    return jnp.concatenate([*rough, endings, deaths, *in_pregnancy, humps])


def follow(
    model: Conception, woman: Woman, t: Float[Array, " times"], size: SolverSize, factor: Scalar
) -> tuple[Course, Faults]:
    """The course of a woman whose fecundability is `factor` times the model's."""
    model, horizon, t = model._continued(), stop_gradient(t.max()), t[:, None]
    line = Timeline(woman.x, woman.clockwork, horizon, size.steps)
    # The last parity feeds itself, so it must come after all that are listed.
    parities = jnp.arange(max(model.parities, model._distinct) + 1) if size.onward else woman.parity[None]
    delays = _Delays.of(model, parities)
    # The hazards go on to the births of those who are pregnant at the last time.
    decrements, faults = _decrements(model, woman, line, horizon + stop_gradient(delays.gestation.max()) * size.onward)

    wait, forces = _rest_of_postpartum(model, woman), (model._listed("fecundability"), model._listed("fetal_loss"))
    jumps = line.jumps(forces, jnp.where(wait <= horizon, wait, horizon), horizon, size.span)
    gestations = jnp.stack(model._listed("gestation"))
    mesh = line.mesh(jumps, _kinks(model, woman, line, size, jumps.times[:-1], gestations))
    (fecundability, fetal_loss), clocks = jumps.sided(forces, line.clocks(mesh.nodes), mesh)
    rate, loss = factor * _by_parity(fecundability, parities, clocks), _by_parity(fetal_loss, parities, clocks)

    routes = (Route(woman.mark * loss, delays.after_loss), Route(1 - loss, delays.after_live))[: 1 + size.onward]
    first = (parities == woman.parity) * jnp.where(wait <= horizon, 1.0, 0.0)
    flow = rate * solve_chain(mesh, woman.x, first, rate, routes)

    # Each quantity is the integral of a part of the flow of conceptions, up to some time before `t`.
    nodes, inward = mesh.nodes[..., None], mesh.inward[..., None]
    now, a_gestation_ago = mesh.locate(t), mesh.locate(t - delays.gestation)
    living, spared = decrements(nodes, inward)
    live = flow * (1 - loss) * spared
    left, lost, conceived = map(mesh.integrate, (flow, flow * loss * living * spared, live * living))
    returned = [mesh.integrate(flow * route.share).at(mesh.locate(t - route.delay)) for route in routes]
    susceptible = first * (t >= wait) - left.at(now) + arrivals(*returned)

    alive, at_risk = decrements(t)
    rate_now = factor * _by_parity(forces[0], parities, line.clocks(t[:, 0]))
    course = Course(
        alive, at_risk, susceptible, rate_now * susceptible * alive * at_risk, lost.at(now), conceived.at(now)
    )
    checked = [left, lost, conceived]
    if size.onward:
        delivers = decrements(nodes + delays.gestation, inward)[0]
        births, gross = mesh.integrate(live * delivers), mesh.integrate(live)
        course = course._replace(
            births=births.at(a_gestation_ago),
            gross_births=gross.at(a_gestation_ago),
            ages=mesh.integrate(live * delivers * (woman.x + nodes + delays.gestation)).at(a_gestation_ago),
            lived_after=mesh.integrate(gross.at_nodes * delivers).at(a_gestation_ago),
            lived=decrements.years_lived(t),
            bearing=jax.jvp(lambda t: births.at(mesh.locate(t - delays.gestation)), (t,), (jnp.ones_like(t),))[1],
            mortality=_by_parity([model.mortality or Constant(0.0)], parities, line.clocks(t[:, 0])),
        )
        checked += [births, gross]

    error = jnp.max(jnp.stack([integral.errors.sum(0) for integral in checked]))
    negative = jnp.maximum(faults.negative, _negative(rate, loss, *delays))
    return course, Faults(faults.error + error, faults.mixing, negative, stop_gradient(loss.max()))
