"""The exact likelihood of fully observed episodes: the log force at each event, less the force's integral over all."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...forces._quadrature import Rule
from ...forces._schedule import Schedule
from ..levels import Directions
from ..likelihood import (
    Evidence,
    Likelihood,
    Local,
    Point,
    Scores,
    Survey,
    linearise,
    log_or_zero,
    random_counts,
    subsample,
    total,
)
from ..space import Space
from .counts import Rated, force_in, guessed

_T = TypeVar("_T")
_R = TypeVar("_R", bound="Moments")

_BLOCK_NUMBERS, _FEWEST_IN_A_BLOCK = 2**17, 1024


class Moments(eqx.Module):
    """Weighted moments in lives, with what every clock read then."""

    running: dict[str, Float[Array, " moments"]]
    still: dict[str, Float[Array, " moments"]]
    weights: Float[Array, " moments"]
    woman: Int[Array, " moments"] | None = eqx.field(default=None, kw_only=True)  # if her records are taken together


class Pieces(Moments):
    """Stretches of time at risk within which a force is smooth: their starts, weighted by their person-years."""

    lengths: Float[Array, " moments"]


class ByWoman(NamedTuple):
    """Sums over each woman's records."""

    log_rates: Float[Array, "... women"]
    expected: Float[Array, "... women"]


class AtRisk(eqx.Module):
    """What informs one force."""

    force: str | None = eqx.field(static=True)
    rule: Rule = eqx.field(static=True)
    events: Moments
    pieces: Pieces
    schedules: dict[str, Schedule]  # the same by whole years of each clock, for starting values

    def expected(self, model: Rated, pieces: Pieces) -> Float[Array, "nodes pieces"]:
        x, w = (v[:, None] for v in self.rule.points())
        clocks = {clock: start + pieces.lengths * x for clock, start in pieces.running.items()} | pieces.still
        return force_in(model, self.force)._rate(clocks) * pieces.weights * w

    def log_rates(self, model: Rated, events: Moments) -> Float[Array, " events"]:
        rates = force_in(model, self.force)._rate(events.running | events.still)
        return events.weights * log_or_zero(rates, events.weights)

    def loss(self, model: Rated) -> Float[Array, ""]:
        of_events = _summed(lambda events: self.log_rates(model, events).sum(), self.events, 1)
        return (
            _summed(lambda pieces: _possible(self.expected(model, pieces)).sum(), self.pieces, self.nodes) - of_events
        )

    def local(self, space: Space, u: Point) -> Local:
        """The curvature is the information that the time at risk leads one to expect."""

        directions = Directions.of(space.template, self.force)

        def of_events(events: Moments) -> tuple[Array, Array]:
            values, slopes = directions.linearise(lambda u: self.log_rates(space.model(u), events), u, events.still)
            return values.sum(), slopes.total()

        def of_pieces(pieces: Pieces) -> Local:
            expected, slopes = directions.linearise(lambda u: self.expected(space.model(u), pieces), u, pieces.still)
            return Local(_possible(expected).sum(), slopes.total(), slopes.gram(_reciprocal(expected)))

        log_rates, scores = _summed(of_events, self.events, directions.size)
        at_risk = _summed(of_pieces, self.pieces, self.nodes * directions.size)
        return Local(at_risk.loss - log_rates, at_risk.gradient - scores, at_risk.curvature)

    def by_woman(self, model: Rated, women: int) -> ByWoman:
        return ByWoman(
            log_rates=_added_by_woman(lambda events: self.log_rates(model, events), self.events, women, 1),
            expected=_added_by_woman(lambda pieces: self._by_piece(model, pieces), self.pieces, women, self.nodes),
        )

    def linearised_by_woman(self, space: Space, u: Point, women: int) -> tuple[ByWoman, ByWoman]:
        """Also the derivatives, with the parameters along a first axis."""
        directions = Directions.of(space.template, self.force).without_levels()

        def added(fn: Callable[[Rated, _R], Array], records: _R, nodes: int) -> tuple[Array, Array]:
            def with_slopes(records: _R) -> Float[Array, "records 1+directions"]:
                values, slopes = directions.linearise(lambda u: fn(space.model(u), records), u, {})
                return jnp.vstack([values, slopes.values]).T

            sums = _added_by_woman(with_slopes, records, women, nodes * directions.size).T
            return sums[0], jnp.zeros((len(u), women), u.dtype).at[directions.others].set(sums[1:])

        both = added(self.log_rates, self.events, 1), added(self._by_piece, self.pieces, self.nodes)
        values, slopes = map(ByWoman, *both)
        return values, slopes

    def _by_piece(self, model: Rated, pieces: Pieces) -> Float[Array, " pieces"]:
        return functools.reduce(operator.add, _possible(self.expected(model, pieces)))

    def information(self, space: Space, u: Point, factors: Float[Array, " women"]) -> Float[Array, "free free"]:
        """The curvature of `local`, with each woman's time at risk multiplied by her factor."""
        directions = Directions.of(space.template, self.force)

        def of_pieces(pieces: Pieces) -> Array:
            expected, slopes = directions.linearise(lambda u: self.expected(space.model(u), pieces), u, pieces.still)
            return slopes.gram(_reciprocal(expected) * factors[pieces.woman][None])

        return _summed(of_pieces, self.pieces, self.nodes * directions.size)

    def refined(self) -> Self:
        """The nodes crowd toward the start of each piece too, where a force such as Weibull's may be infinite."""
        return dataclasses.replace(self, rule=Rule(6, 3 * self.rule.panels, graded=True))

    def coarseness(self, model: Rated) -> Float[Array, ""]:
        """Roughly what one more node would change, as a chi-squared, if all its changes were of one sign."""
        finer = dataclasses.replace(self, rule=self.rule._replace(order=self.rule.order + 1))

        def of_pieces(pieces: Pieces) -> tuple[Array, Array]:
            expected = self.expected(model, pieces).sum(0)
            return abs(finer.expected(model, pieces).sum(0) - expected).sum(), expected.sum()

        change, expected = _summed(of_pieces, self.pieces, finer.nodes)
        return change**2 / (1 + expected)

    def scores(self, space: Space, u: Point) -> tuple[Array, Array, Array]:
        """Those of the events and of the pieces, a row for each; and the events that each piece leads one to expect."""

        def of_events(events: Moments) -> Array:
            return linearise(lambda u: self.log_rates(space.model(u), events), u)[1].T

        def of_pieces(pieces: Pieces) -> tuple[Array, Array]:
            expected, slopes = linearise(lambda u: self.expected(space.model(u), pieces).sum(0), u)
            return -slopes.T, expected

        return _joined(of_events, self.events, len(u)), *_joined(of_pieces, self.pieces, self.nodes * len(u))

    @property
    def nodes(self) -> int:
        return self.rule.order * self.rule.panels


def _possible(expected: Array) -> Array:
    return jnp.where(expected < 0, jnp.inf, expected)


def _reciprocal(values: Array) -> Array:
    return jnp.where(values > 0, 1 / jnp.where(values > 0, values, 1), 0)


def _in_blocks(records: _R, numbers: int) -> _R | None:
    """With a first axis over blocks, so that memory is bounded however many there are. None if one block holds all."""
    count, most = len(records.weights), max(_BLOCK_NUMBERS // numbers, _FEWEST_IN_A_BLOCK)
    # A padded size is a small number times a power of 2.
    size = math.gcd(count, 1 << most.bit_length() - 1)
    if count <= most or size < _FEWEST_IN_A_BLOCK // 4:
        return None
    return jax.tree.map(lambda values: values.reshape(-1, size), records)


def _summed(fn: Callable[[_R], _T], records: _R, numbers: int) -> _T:
    """`fn(records)`, which is a sum over them that takes so many `numbers` for each."""
    if (blocks := _in_blocks(records, numbers)) is None:
        return fn(records)
    fn = jax.jit(jax.checkpoint(fn))  # traced once; and a reverse pass keeps no block's working
    shapes = jax.eval_shape(fn, jax.tree.map(lambda values: values[0], blocks))
    zero = jax.tree.map(jnp.zeros_like, shapes)
    return jax.lax.scan(lambda so_far, block: (total([so_far, fn(block)]), None), zero, blocks)[0]


def _added_by_woman(fn: Callable[[_R], Array], records: _R, women: int, numbers: int) -> Array:
    """Likewise, if it has a row for each, and these are added up for each woman."""
    blocks = _in_blocks(records, numbers) or jax.tree.map(lambda values: values[None], records)
    fn = jax.jit(jax.checkpoint(fn))
    shape = jax.eval_shape(fn, jax.tree.map(lambda values: values[0], blocks))
    zero = jnp.zeros((women, *shape.shape[1:]), shape.dtype)
    return jax.lax.scan(lambda so_far, block: (so_far.at[block.woman].add(fn(block)), None), zero, blocks)[0]


def _joined(fn: Callable[[_R], _T], records: _R, numbers: int) -> _T:
    """Likewise, if it has a row for each, and these are kept."""
    if (blocks := _in_blocks(records, numbers)) is None:
        return fn(records)
    return jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), jax.lax.map(fn, blocks))


class Spells(Likelihood[Rated]):
    blocks: tuple[AtRisk, ...]
    survey: Survey | None  # over each block's events, and then each block's pieces

    solves: ClassVar[bool] = False

    def cost(self) -> int:
        return max(block.pieces.weights.shape[-1] * block.nodes for block in self.blocks)

    def loss(self, model: Rated) -> Float[Array, ""]:
        return total([block.loss(model) for block in self.blocks])

    def local(self, space: Space, u: Point) -> Local:
        return total([block.local(space, u) for block in self.blocks])

    def evidence(self, space: Space, u: Point) -> Evidence:
        local = self.local(space, u)
        return Evidence(
            loglik=-local.loss,
            information=local.curvature,
            size=self.size() + sum(block.pieces.weights.sum() for block in self.blocks),
            coarseness=100 * total([block.coarseness(space.model(u)) for block in self.blocks]),
        )

    def scores(self, space: Space, u: Point) -> Scores:
        events, pieces, expected = map(
            jnp.concatenate, zip(*(block.scores(space, u) for block in self.blocks), strict=True)
        )
        # The information comes from the time at risk, not from the events.
        roots = pieces * jnp.sqrt(_reciprocal(expected))[:, None]
        return Scores(jnp.vstack([events, pieces]).T, jnp.vstack([jnp.zeros_like(events), roots]).T, self.survey)

    def size(self) -> Float[Array, ""]:
        return jnp.stack([block.events.weights.sum() for block in self.blocks]).sum()

    def guesses(self, model: Rated) -> Sequence[Rated]:
        return guessed(model, {block.force: block.schedules for block in self.blocks})

    def refined(self) -> Self:
        return dataclasses.replace(self, blocks=tuple(block.refined() for block in self.blocks))

    def sample(self, key: PRNGKeyArray, size: int) -> Self:
        def draw(records: _R) -> _R:
            drawn, up = subsample(records, key, size)
            return dataclasses.replace(drawn, weights=drawn.weights * up)

        drawn = (
            dataclasses.replace(block, events=draw(block.events), pieces=draw(block.pieces)) for block in self.blocks
        )
        return dataclasses.replace(self, blocks=tuple(drawn))

    def resampled(self, key: PRNGKeyArray, errors: str, dispersion: Float[Array, ""]) -> Self:
        def weights_in(spells: "Spells") -> list[Array]:
            return [block.events.weights for block in spells.blocks] + [block.pieces.weights for block in spells.blocks]

        weights, size = weights_in(self), len(self.blocks)
        if self.survey is None:  # given the time at risk, the events are Poisson
            drawn = [*map(random_counts, jax.random.split(key, size), weights[:size]), *weights[size:]]
        else:
            drawn = list(map(jnp.multiply, weights, self.survey.random_factors(key)))
        return eqx.tree_at(weights_in, self, drawn)
