"""The delay equations of one woman, solved parity by parity. Times are counted from her starting age.

With S_j = ρ_j Q_j, the chance Q_j = Q_j^(3) of being susceptible at parity j obeys

    Q_j'(x) = -S_j(x) + θ_j S_j (x - c_j) + (1 - θ_j-1) S_j-1 (x - g_j-1 - postpartum_j-1).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Inexact, Int

from .._solvers.delay import outflow
from .._solvers.delay_mesh import Mesh, Running, carried, echoes
from .._solvers.problem import Clockwork
from ..forces._force import Constant, Force
from ..forces._quadrature import Band, Landmarks
from ._model import Conception

# How many delays in a row carry the start, and a jump of a force, before they are too smooth to need a knot.
_START_ECHOES, _JUMP_ECHOES = 4, 2

ByParity = Inexact[Array, "... parities"]


class Woman(eqx.Module):
    """Who is followed."""

    x: Float[Array, ""]
    parity: Int[Array, ""]
    since_birth: Float[Array, ""] | None  # if None, she is susceptible at `x`
    clockwork: Clockwork
    mark: Any = 1.0  # the s of a generating function: each fetal loss multiplies her weight by it


class Plan(NamedTuple):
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


class Faults(NamedTuple):
    """Each is the worse the larger it is."""

    error: Float[Array, ""]
    mixing: Float[Array, ""]  # the error of the average over a heterogeneous fecundability
    negative: Float[Array, ""]  # infinite if a force is not finite
    fetal_loss: Float[Array, ""]


def _negative(*values: Array) -> Float[Array, ""]:
    value = stop_gradient(jnp.concatenate([v.ravel() for v in values]))
    return jnp.max(jnp.where(jnp.isfinite(value), -value, jnp.inf))


def _rate(forces: Sequence[Force], parity: Array, clocks: Any) -> Array:
    """The force for a parity. A list of laws of one kind compiles once."""

    def rate(force: Force) -> Array:
        return jnp.broadcast_to(force._rate(clocks), clocks["age"].shape).astype(clocks["age"].dtype)

    if len(forces) == 1:
        return rate(forces[0])
    index = jnp.minimum(parity, len(forces) - 1)
    if len({(jax.tree.structure(f), *map(jnp.shape, jax.tree.leaves(f))) for f in forces}) == 1:
        return rate(jax.tree.map(lambda *leaves: jnp.stack(leaves)[index], *forces))
    return jax.lax.switch(index, [lambda force=force: rate(force) for force in forces])


def duration(model: Conception, name: str, parity: Any) -> Array:
    values = jnp.stack(model._listed(name))
    return values[jnp.clip(parity, 0, len(values) - 1)]


class _Setting(NamedTuple):
    """What all parities have in common."""

    model: Conception
    woman: Woman
    plan: Plan
    t: Float[Array, " times"]

    @property
    def horizon(self) -> Float[Array, ""]:
        return stop_gradient(self.t.max())

    def clocks(self, t: Array) -> dict[str, Array]:
        return self.woman.clockwork.at(self.woman.x + t)

    def mesh(self, knots: Array, start: Array, end: Array) -> Mesh:
        size = 1 + 2 * abs(self.woman.x) + self.horizon + self.woman.clockwork.magnitude()
        return Mesh.through(knots, start, end, self.plan.steps, stop_gradient(2 * jnp.finfo(end.dtype).eps * size))

    def landmarks(self, *forces: Force | None) -> tuple[Array, Array]:
        """The times at which the forces jump, and some that outline their humps."""
        marks = Landmarks.join(self.woman.clockwork.landmarks(force) for force in forces if force is not None)
        x = self.woman.x
        humps = jnp.array([centre + side * width for centre, width in marks.bumps for side in (-4, 0, 4)], x.dtype)
        jumps = Band(x, x + self.horizon, widest=self.plan.span + 1).cuts(marks) - x
        return jumps, stop_gradient(humps - x)


class _Decrements(NamedTuple):
    """The integrals of the forces of death and of terminal events, if the model has either."""

    hazards: Running | None
    sterile: Any

    def __call__(self, t: Array, inward: Any = 0.0) -> tuple[Array, Array]:
        """Q^(1) and Q^(2)."""
        if self.hazards is None:
            return jnp.ones_like(t), jnp.full_like(t, 1 - self.sterile)
        mesh = self.hazards.mesh
        place = mesh.locate(t, inward)
        alive, spared = jnp.exp(-jax.vmap(lambda each: Running(mesh, each).at(place))(self.hazards.coefficients))
        return alive, (1 - self.sterile) * spared


def _decrements(setting: _Setting, beyond: Array) -> tuple[_Decrements, Running | None, Faults]:
    """Also the years lived. The hazards go on `beyond` the last time, to the births of those who are pregnant then."""
    model, zero = setting.model, jnp.zeros_like(beyond)
    sterile, forces = 0.0 if model.sterile is None else model.sterile, (model.mortality, model.terminal)
    if all(force is None for force in forces):
        return _Decrements(None, sterile), None, Faults(zero, zero, zero, zero)
    mesh = setting.mesh(jnp.concatenate(setting.landmarks(*forces)), zero, setting.horizon + beyond)
    clocks = setting.clocks(mesh.nodes + mesh.inward)
    rates = jnp.stack([_rate([Constant(0.0) if force is None else force], zero, clocks) for force in forces])
    hazards = Running(mesh, jax.vmap(lambda rate: mesh.integrate(rate).coefficients)(rates))
    left = jnp.exp(-hazards.at_nodes)
    lived = mesh.integrate(left[0])
    # A force may be as large as it likes once nobody is left to meet it.
    error = jnp.sum(hazards.errors * stop_gradient(left[..., 0])) + lived.errors.sum()
    return _Decrements(hazards, sterile), lived, Faults(error, zero, _negative(rates), zero)


def follow(
    model: Conception, woman: Woman, t: Float[Array, " times"], plan: Plan, factor: Any
) -> tuple[Course, Faults]:
    """The course of a woman whose fecundability is `factor` times the model's."""
    setting = _Setting(model, woman, plan, t)
    # The last parity feeds itself. Two before it share its delays, so that their echoes are its own too.
    top = max(model.parities, model._distinct + 1)
    parities = jnp.arange(top + 1) if plan.onward else woman.parity[None]
    after_loss, gestation, postpartum = (
        duration(model, n, parities) for n in ("after_loss", "gestation", "postpartum")
    )
    after_live = gestation + postpartum

    lead = jnp.zeros((), t.dtype)
    if woman.since_birth is not None:
        left = duration(model, "postpartum", woman.parity - 1) - woman.since_birth
        lead = jnp.where((woman.parity > 0) & (left >= 0), left, 0)
    onsets = lead + jnp.sum(
        jnp.where((parities >= woman.parity) & (parities < parities[:, None]), after_live, 0), axis=1
    )

    decrements, lived, faults = _decrements(setting, stop_gradient(gestation.max()) * plan.onward)
    jumps, humps = setting.landmarks(*model._listed("fecundability"), *model._listed("fetal_loss"))
    jumps = jnp.where(jumps > lead, jumps, -1e3)  # earlier ones have no echo
    deaths, endings = (jnp.concatenate(setting.landmarks(force)) for force in (model.mortality, model.terminal))
    alive, at_risk = decrements(t)

    def knots(levels: Sequence[Array], g: Array) -> Array:
        rough = carried(levels, (lead[None], _START_ECHOES), (jumps, _JUMP_ECHOES))
        return jnp.concatenate([rough, endings, deaths, *([deaths - g] if plan.onward else []), humps])

    def spell(arrivals: tuple[Running, Array] | None, own: Any) -> Any:
        """The time at one parity. `arrivals` are the live conceptions of the one before, and the delay after them."""
        parity, onset, c, g, d, levels = own
        mesh = setting.mesh(knots(levels, g), onset, setting.horizon)
        # A parity that is out of reach has a sliver of a mesh after the last time, where a force may mean nothing.
        nodes = jnp.where(mesh.nodes > setting.horizon + mesh.margin, setting.horizon, mesh.nodes)
        rate = factor * _rate(model._listed("fecundability"), parity, setting.clocks(nodes + mesh.inward))
        loss = _rate(model._listed("fetal_loss"), parity, setting.clocks(nodes + mesh.inward))

        def entered(t: Array, inward: Any = 0.0) -> Array:
            first = (parity == woman.parity) & (t + inward >= lead)
            return first + (0.0 if arrivals is None else arrivals[0](t - arrivals[1], inward))

        loops = [(woman.mark * loss, c), *([((parity == top) * (1 - loss), d)] if plan.onward else [])]
        shares, delays = (jnp.stack(each) for each in zip(*loops, strict=True))
        flow = outflow(mesh, rate, entered(mesh.nodes, mesh.inward), shares, delays)

        # Each integrand, and how long before a time its integral is read.
        here, spared = decrements(nodes, mesh.inward)
        live = flow * (1 - loss) * spared
        streams = [(flow, 0), (flow * loss * here * spared, 0), (live * here, 0), (flow * shares[0], c)]
        if plan.onward:
            delivered = decrements(nodes + g, mesh.inward)[0]
            streams += [(flow * (1 - loss), d), (live * delivered, g), (live, g)]
            streams += [(live * delivered * (woman.x + nodes + g), g), (mesh.integrate(live).at_nodes * delivered, g)]
        integrands, lags = (jnp.stack(each) for each in zip(*streams, strict=True))
        integrals = jax.vmap(lambda integrand: mesh.integrate(integrand).coefficients)(integrands)
        left, lost, conceived, returned, *later = jax.vmap(lambda v, lag: Running(mesh, v)(t - lag))(integrals, lags)

        susceptible = entered(t) - left + returned + (later[0] * (parity == top) if plan.onward else 0)
        now = factor * _rate(model._listed("fecundability"), parity, setting.clocks(t))
        error = Running(mesh, integrals[:7]).errors.sum(1).max()  # the last two are in years
        found = (susceptible, now * susceptible * alive * at_risk, lost, conceived, *later[1:])
        onward = (Running(mesh, integrals[4]), d) if plan.onward else None
        return onward, (found, error, _negative(rate, loss), stop_gradient(loss.max()))

    levels = echoes(after_loss, after_live if plan.onward else None, _START_ECHOES)
    each = (parities, onsets, after_loss, gestation, after_live, levels)
    if plan.onward:
        cells = plan.steps + len(knots([lags[0] for lags in levels], lead))
        nobody = Running.nothing(cells, jnp.result_type(t, woman.mark)), jnp.zeros_like(lead)
        # Recomputing a parity for the reverse pass takes far less memory than storing it.
        found, error, negative, loss = jax.lax.scan(jax.checkpoint(spell, prevent_cse=False), nobody, each)[1]
    else:
        found, error, negative, loss = jax.tree.map(
            lambda v: v[None], spell(None, jax.tree.map(lambda v: v[0], each))[1]
        )

    course = Course(alive[:, None], at_risk[:, None], *(values.T for values in found))
    if plan.onward:
        course = course._replace(lived=(t if lived is None else lived(t))[:, None])
    negative = jnp.max(jnp.array([faults.negative, negative.max(), _negative(after_loss, gestation, postpartum)]))
    return course, Faults(faults.error + error.max(), faults.mixing, negative, loss.max())
