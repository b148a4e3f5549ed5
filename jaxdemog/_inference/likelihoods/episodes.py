"""The exact likelihood of fully observed episodes: the log force at each event, less the force's integral over all."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.products import dot
from ...forces._quadrature import Rule
from ...forces._schedule import Schedule
from ..likelihood import Evidence, Likelihood, Local, Point, Scores, Survey, linearise, log_or_zero, subsample
from ..linalg import gram
from ..space import Space
from .counts import Rated, force_in, guessed


class Moments(eqx.Module):
    """Weighted moments in lives, with what every clock read then."""

    running: dict[str, Float[Array, " moments"]]
    still: dict[str, Float[Array, " moments"]]
    weights: Float[Array, " moments"]


class AtRisk(eqx.Module):
    """What informs one force: its events, and the time at risk in pieces within which the force is smooth."""

    force: str | None = eqx.field(static=True)
    rule: Rule = eqx.field(static=True)
    events: Moments
    pieces: Moments  # their starts, weighted by their person-years
    lengths: Float[Array, " pieces"]

    def expected(self, model: Rated) -> Float[Array, "nodes pieces"]:
        x, w = (v[:, None] for v in self.rule.points())
        clocks = {clock: start + self.lengths * x for clock, start in self.pieces.running.items()} | self.pieces.still
        return force_in(model, self.force)._rate(clocks) * self.pieces.weights * w

    def log_rates(self, model: Rated) -> Float[Array, " events"]:
        events = self.events
        return events.weights * log_or_zero(
            force_in(model, self.force)._rate(events.running | events.still), events.weights
        )

    def schedules(self) -> dict[str, Schedule]:
        """The events and the time at risk, by whole years of each clock."""
        events, exposure = self.events.weights, self.pieces.weights
        counts = jnp.concatenate([events, 0 * exposure]), jnp.concatenate([0 * events, exposure])
        pairs = {
            clock: (self.events.running[clock], start + self.lengths / 2)
            for clock, start in self.pieces.running.items()
        }
        bands = {clock: jnp.floor(jnp.concatenate(pair)) for clock, pair in pairs.items()} or {"": 0 * counts[0]}
        return {clock: Schedule(lo, lo + 1, *counts).pooled() for clock, lo in bands.items()}


def _loss(log_rates: Float[Array, " events"], expected: Sequence[Array]) -> Float[Array, ""]:
    return sum(jnp.where(mean < 0, jnp.inf, mean).sum() for mean in expected) - log_rates.sum()


class Spells(Likelihood[Rated]):
    blocks: tuple[AtRisk, ...]
    survey: Survey | None  # over each block's events, and then each block's pieces

    def _terms(self, model: Rated) -> tuple[Array, list[Array]]:
        return jnp.concatenate([b.log_rates(model) for b in self.blocks]), [b.expected(model) for b in self.blocks]

    def loss(self, model: Rated) -> Float[Array, ""]:
        log_rates, expected = self._terms(model)
        return _loss(log_rates, expected)

    def _expand(self, space: Space, u: Point) -> tuple[Local, Float[Array, "free observations"], list[Array]]:
        """The loss with the information that the time at risk leads one to expect, and each observation's score."""
        (log_rates, expected), (event_slopes, slopes) = linearise(lambda u: self._terms(space.model(u)), u)
        information = jnp.zeros((len(u), len(u)), u.dtype)
        for mean, slope in zip(expected, slopes, strict=True):
            information += gram(
                slope.reshape(len(u), -1), jnp.where(mean > 0, 1 / jnp.where(mean > 0, mean, 1), 0).ravel()
            )
        scores = jnp.concatenate([event_slopes, *(-slope.sum(1) for slope in slopes)], axis=1)
        loss = _loss(log_rates, expected)
        return Local(loss, -scores.sum(1), information), scores, expected

    def local(self, space: Space, u: Point) -> Local:
        return self._expand(space, u)[0]

    def evidence(self, space: Space, u: Point) -> Evidence:
        local, _, expected = self._expand(space, u)
        finer = self._with_rule(lambda rule: rule._replace(order=rule.order + 1))._terms(space.model(u))[1]
        changes = jnp.stack([abs(a.sum(0) - b.sum(0)).sum() for a, b in zip(finer, expected, strict=True)])
        coarseness = dot(changes**2, 1 / (1 + jnp.stack([mean.sum() for mean in expected])))
        size = self.size() + sum(block.pieces.weights.sum() for block in self.blocks)
        return Evidence(
            loglik=-local.loss,
            information=local.curvature,
            size=size,
            coarseness=100 * coarseness,
        )

    def scores(self, space: Space, u: Point) -> Scores:
        _, scores, expected = self._expand(space, u)
        # The information comes from the time at risk, not from the events.
        means = jnp.concatenate(
            [jnp.zeros_like(block.events.weights) for block in self.blocks] + [m.sum(0) for m in expected]
        )
        return Scores(
            scores, jnp.where(means > 0, scores * jax.lax.rsqrt(jnp.where(means > 0, means, 1)), 0), self.survey
        )

    def size(self) -> Float[Array, ""]:
        return jnp.stack([block.events.weights.sum() for block in self.blocks]).sum()

    def guesses(self, model: Rated) -> Sequence[Rated]:
        return guessed(model, {block.force: block.schedules() for block in self.blocks})

    def _with_rule(self, change: Callable[[Rule], Rule]) -> Self:
        return dataclasses.replace(self, blocks=tuple(dataclasses.replace(b, rule=change(b.rule)) for b in self.blocks))

    def refined(self) -> Self:
        """The nodes crowd toward the start of each piece too, where a force such as Weibull's may be infinite."""
        return self._with_rule(lambda rule: Rule(order=6, panels=3 * rule.panels, graded=True))

    def sample(self, key: PRNGKeyArray, size: int) -> Self:
        def draw(block: AtRisk) -> AtRisk:
            events, up = subsample(block.events, key, size)
            (pieces, lengths), more = subsample((block.pieces, block.lengths), key, size)
            events, pieces = (dataclasses.replace(m, weights=m.weights * s) for m, s in ((events, up), (pieces, more)))
            return AtRisk(block.force, block.rule, events, pieces, lengths)

        return dataclasses.replace(self, blocks=tuple(map(draw, self.blocks)))
