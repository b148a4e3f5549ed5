"""The marginal likelihood of each woman's whole history, when she has a multiplier that nobody sees.

Given the multiplier Z, her episodes have the likelihood Z^N exp(-Z H) times terms without Z, where N counts her events
of the scaled causes and H is their integrated force. Its mean over the women who enter as she does has a closed form.
"""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.products import dot
from ..._solvers.duration.entrants import Entrants
from ...models._frailty import Frailty
from ...models._mixture import Mixture
from ..likelihood import Evidence, Local, Observations, Point, linearise, total
from ..linalg import gram
from ..space import Space, free_names
from .counts import guessed
from .episodes import AtRisk, ByWoman

OfWomen = Float[Array, " women"]


class _Sums(NamedTuple):
    """All that the likelihood needs of the forces."""

    plain: OfWomen  # the terms without Z
    expected: OfWomen  # H
    waited: OfWomen  # the same for her time in the first state before she was observed
    entering: Mixture  # at the start of that time


def _chained(partials: _Sums, slopes: _Sums) -> Float[Array, "free women"]:
    """The chain rule, from derivatives in each woman's sums to those in the parameters."""
    terms = (partial[None] * slope for partial, slope in zip(*map(jax.tree.leaves, (partials, slopes)), strict=True))
    return total([term if term.ndim == 2 else total(list(term.swapaxes(0, 1))) for term in terms])


class Lives(Observations[Frailty]):
    """An observation is a woman. The records in the blocks have no weights of their own."""

    events: Int[Array, " women"]  # N
    most: int = eqx.field(static=True)  # that any woman has
    scaled: tuple[AtRisk, ...]
    others: tuple[AtRisk, ...]
    unobserved: tuple[AtRisk, ...]
    entrants: Entrants | None
    cell: Int[Array, " women"] | None  # of a woman who enters in a later state, from 1; and 0 for the others

    solves: ClassVar[bool] = False

    @property
    def _observed(self) -> tuple[AtRisk, ...]:
        return self.scaled + self.others

    @property
    def _blocks(self) -> tuple[AtRisk, ...]:
        return self._observed + self.unobserved

    def _entering(self, model: Frailty) -> Mixture:
        if self.entrants is None:
            return model._mixture
        later = self.entrants.mixtures(model)
        return jax.tree.map(lambda *parts: jnp.hstack(parts)[:, self.cell], model._mixture, later)

    def _gathered(self, of_blocks: Sequence[ByWoman], entering: Mixture) -> _Sums:
        """It is linear, so it serves for derivatives too."""
        first, second = len(self.scaled), len(self._observed)
        scaled, others, unobserved = (
            total([jnp.zeros_like(of_blocks[0].expected), *(sums.expected for sums in some)])
            for some in (of_blocks[:first], of_blocks[first:second], of_blocks[second:])
        )
        return _Sums(total([sums.log_rates for sums in of_blocks[:second]]) - others, scaled, unobserved, entering)

    def _sums(self, model: Frailty) -> _Sums:
        of_blocks = [block.by_woman(model, len(self.weights)) for block in self._blocks]
        return self._gathered(of_blocks, self._entering(model))

    def _linearised_sums(self, space: Space, u: Point) -> tuple[_Sums, _Sums]:
        of_blocks = zip(
            *(block.linearised_by_woman(space, u, len(self.weights)) for block in self._blocks), strict=True
        )
        sums, slopes = map(self._gathered, of_blocks, linearise(lambda u: self._entering(space.model(u)), u))
        return sums, slopes

    def _partials(self, sums: _Sums) -> tuple[OfWomen, _Sums]:
        """Each woman's log-probability, and its derivatives in her own sums."""
        entering = jax.tree.map(lambda v: jnp.broadcast_to(v, (len(v), len(self.weights))), sums.entering)
        logs, backward = jax.vjp(self._logs, sums._replace(entering=entering))
        # Without the barrier XLA would work them out again for every parameter.
        return jax.lax.optimization_barrier((logs, *backward(jnp.ones_like(logs))))

    def linearised(self, space: Space, u: Point) -> tuple[OfWomen, Float[Array, "free women"]]:
        sums, slopes = self._linearised_sums(space, u)
        logs, partials = self._partials(sums)
        return logs, _chained(partials, slopes)

    def _at_entry(self, sums: _Sums) -> Mixture:
        return sums.entering.after_waiting(sums.waited) if self.unobserved else sums.entering

    def at_entry(self, model: Frailty) -> Mixture:
        """The distribution of each woman's multiplier, given how she came under observation."""
        return self._at_entry(self._sums(model))

    def _logs(self, sums: _Sums) -> OfWomen:
        events = jnp.where(self.weights > 0, self.events, 0)
        logs = sums.plain + self._at_entry(sums).log_marginal(events, sums.expected, self.most)
        return jnp.where(self.weights > 0, logs, 0)

    def log_probabilities(self, model: Frailty) -> OfWomen:
        return self._logs(self._sums(model))

    def local(self, space: Space, u: Point) -> Local:
        """A variance or a share grows as the exponential of its element, so the scores alone would overshoot."""
        local, of_frailty = super().local(space, u), np.array(["." not in name for name in free_names(space.template)])
        growth = jnp.where(of_frailty, jnp.maximum(-local.gradient, 0), 0)
        return local._replace(curvature=local.curvature + jnp.diag(growth))

    def evidence(self, space: Space, u: Point) -> Evidence:
        """Louis's (1982) information: that if the multipliers were known, less what is lost by not knowing them."""
        sums, slopes = self._linearised_sums(space, u)
        (logs, partials), second = jax.linearize(self._partials, sums)

        def row(slope: _Sums) -> Point:
            return dot(_chained(second(slope)[1], slopes), self.weights)

        # A woman's log-probability falls with her integrated force by the mean of her multiplier.
        factors = (self.scaled, -partials.expected), (self.others, 1), (self.unobserved, -partials.waited)
        known = [block.information(space, u, self.weights * factor) for blocks, factor in factors for block in blocks]
        lost = jax.lax.map(row, slopes)
        information, scores = total(known) - (lost + lost.T) / 2, _chained(partials, slopes)
        years = total([dot(block.pieces.weights, self.weights[block.pieces.woman]) for block in self._observed])
        return Evidence(
            loglik=dot(self.weights, logs),
            information=information,
            size=self.size() + years,
            coarseness=100 * total([block.coarseness(space.model(u)) for block in self._observed]),
            spanned=gram(scores, self.weights) - information,
        )

    def size(self) -> Float[Array, ""]:
        return total([dot(block.events.weights, self.weights[block.events.woman]) for block in self._observed])

    def cost(self) -> int:
        return max(block.pieces.weights.shape[-1] * block.nodes for block in self._observed)

    def guesses(self, model: Frailty) -> Sequence[Frailty]:
        baselines = guessed(model.baseline, {block.force: block.schedules for block in self._observed})
        return [model._evolve(baseline=baseline) for baseline in baselines]

    def refined(self) -> Self:
        names = "scaled", "others", "unobserved"
        return dataclasses.replace(self, **{name: tuple(b.refined() for b in getattr(self, name)) for name in names})
