"""Where one woman's delay equations are rough: the jumps of her forces, and the echoes that the delays make of them."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int

from .._solvers.delay.mesh import Mesh
from .._solvers.problem import Clockwork
from ..forces._base import Clocks, Span
from ..forces._force import Force
from ..forces._knots import Knots, landmarks_of
from ..forces._quadrature import Band

_Forces = TypeVar("_Forces")

_OUTLINE = (-4, 0, 4)  # the knots of a hump, in widths from its centre


class Jumps(NamedTuple):
    """The breaks of some forces between two times, with those two times at the ends."""

    knots: Knots
    times: Float[Array, " most+1"]
    segments: Int[Array, " most"]

    def sided(self, forces: _Forces, clocks: Clocks, mesh: Mesh) -> tuple[_Forces, dict[str, Array]]:
        """The forces and the clocks at the nodes of `mesh`, each on its own cell's side of every jump."""
        return self.knots.sided(forces, clocks, mesh.segments[:, None])


class Timeline(NamedTuple):
    """The years since a woman's starting age `x`, up to `horizon`."""

    x: Float[Array, ""]
    clockwork: Clockwork
    horizon: Float[Array, ""]
    steps: int

    @property
    def margin(self) -> Float[Array, ""]:
        """The rounding error of a time."""
        return 2 * jnp.finfo(self.horizon.dtype).eps * (2 + self.horizon)

    def clocks(self, t: Float[Array, "*times"]) -> dict[str, Array]:
        return self.clockwork.at(self.x + t)

    def jumps(self, forces: object, start: Float[Array, ""], end: Float[Array, ""], span: float) -> Jumps:
        """`span` is no less than the years from `start` to `end`, and so limits the breaks that can lie between."""
        shortest = 4 * self.steps * self.margin  # even a mesh over no time needs cells of some width
        end = stop_gradient(jnp.maximum(end, start + shortest))
        leads = {clock: lead + self.x for clock, lead in self.clockwork.leads.items()}
        knots = Knots.of(forces, leads, jnp.stack([start, end]), Span(start, end))
        most = sum(landmarks_of(forces, clock).most_within(span + 1) for clock in leads)
        return Jumps(knots, *knots.between(knots.marks[0], knots.marks[1], most + 1))

    def breaks(self, force: Force | None, span: float) -> Float[Array, " breaks"]:
        """Times that include all the breaks of `force` up to the horizon."""
        band = Band(self.x, self.x + self.horizon, widest=span + 1)
        return band.cuts(self.clockwork.landmarks([force])) - self.x

    def humps(self, forces: object) -> Float[Array, " humps"]:
        """Times that outline each hump of the forces."""
        bumps = self.clockwork.landmarks(forces).bumps
        ages = jnp.array([centre + side * width for centre, width in bumps for side in _OUTLINE], self.x.dtype)
        return stop_gradient(ages - self.x)

    def mesh(self, jumps: Jumps, kinks: Float[Array, " kinks"]) -> Mesh:
        return Mesh.through(jumps.times, jumps.segments, kinks, self.steps, self.margin)


def echoes(
    back: Float[Array, " parities"], onward: Float[Array, " parities"] | None, depth: int
) -> list[Float[Array, " _"]]:
    """The lengths of all chains of 1 to `depth` delays. Each delay carries a jump forward, one derivative smoother.

    The delays are by parity from the one at which the chain begins, or there is one for all parities.
    """
    delays = jnp.concatenate([back] if onward is None else [back, onward])
    # A chain is the parities that it has climbed, and the places in `delays` of its links, in any order.
    chains: set[tuple[int, tuple[int, ...]]] = {(0, ())}
    levels = []
    for _ in range(depth):
        longer = {(up, (*links, min(up, len(back) - 1))) for up, links in chains}
        if onward is not None:
            longer |= {(up + 1, (*links, len(back) + min(up, len(onward) - 1))) for up, links in chains}
        chains = {(up, tuple(sorted(links))) for up, links in longer}
        levels.append(delays[np.array(sorted(links for _, links in chains))].sum(axis=1))
    return levels
