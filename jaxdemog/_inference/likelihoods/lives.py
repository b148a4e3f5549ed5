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
from jaxtyping import Array, Float, Int

from ..._core.products import dot
from ..._solvers.duration.entrants import Entrants
from ...models._frailty import Frailty
from ...models._mixture import Mixture
from ..likelihood import Evidence, Observations, Point, linearise, total
from ..linalg import gram
from ..space import Space
from .counts import guessed
from .episodes import AtRisk

ByWoman = Float[Array, " women"]


class _Sums(NamedTuple):
    """All that the likelihood needs of the forces."""

    plain: ByWoman  # the terms without Z
    expected: ByWoman  # H
    waited: ByWoman  # the same for her time in the first state before she was observed
    entering: Mixture  # at the start of that time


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

    def _sums(self, model: Frailty) -> _Sums:
        def expected(blocks: Sequence[AtRisk]) -> ByWoman:
            return total([0 * self.weights, *(block.expected_by_woman(model, len(self.weights)) for block in blocks)])

        log_rates = total([block.log_rates_by_woman(model, len(self.weights)) for block in self._observed])
        mixture = model._mixture
        if self.entrants is not None:
            later = self.entrants.mixtures(model)
            mixture = jax.tree.map(lambda *parts: jnp.hstack(parts)[:, self.cell], mixture, later)
        return _Sums(log_rates - expected(self.others), expected(self.scaled), expected(self.unobserved), mixture)

    def _at_entry(self, sums: _Sums) -> Mixture:
        return sums.entering.after_waiting(sums.waited) if self.unobserved else sums.entering

    def at_entry(self, model: Frailty) -> Mixture:
        """The distribution of each woman's multiplier, given how she came under observation."""
        return self._at_entry(self._sums(model))

    def _logs(self, sums: _Sums) -> ByWoman:
        events = jnp.where(self.weights > 0, self.events, 0)
        logs = sums.plain + self._at_entry(sums).log_marginal(events, sums.expected, self.most)
        return jnp.where(self.weights > 0, logs, 0)

    def log_probabilities(self, model: Frailty) -> ByWoman:
        return self._logs(self._sums(model))

    def evidence(self, space: Space, u: Point) -> Evidence:
        """Louis's (1982) information: that if the multipliers were known, less what is lost by not knowing them."""
        sums, slopes = linearise(lambda u: self._sums(space.model(u)), u)

        def moved(step: Point) -> _Sums:
            return jax.tree.map(lambda value, slope: value + dot(jnp.moveaxis(slope, 0, -1), step), sums, slopes)

        def loss(sums: _Sums) -> Float[Array, ""]:
            return -dot(self.weights, self._logs(sums))

        # The loss changes with a woman's integrated force by her weight times the mean of her multiplier.
        by_sum = jax.grad(loss)(sums)
        factors = (self.scaled, by_sum.expected), (self.others, self.weights), (self.unobserved, by_sum.waited)
        known = total([block.information(space, u, factor) for blocks, factor in factors for block in blocks])
        information = known + jax.hessian(lambda step: loss(moved(step)))(0 * u)
        _, scores = linearise(lambda step: self._logs(moved(step)), 0 * u)
        years = total([dot(block.pieces.weights, self.weights[block.pieces.woman]) for block in self._observed])
        return Evidence(
            loglik=-loss(sums),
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
