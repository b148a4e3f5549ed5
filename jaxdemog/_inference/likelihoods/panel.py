"""Likelihoods of states that are seen only now and then: at visits, or once, in a census."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from ..._core.products import dot
from ..._solvers.expectation import expectation
from ..._solvers.markov import equations as markov
from ..._solvers.problem import Clockwork, Problem, Tally
from ...forces._quadrature import clip
from ...models._model import Model, Process
from ..likelihood import Evidence, Observations, Point, log_or_zero
from ..space import Space

# The Poisson series below has this many terms, which is exact to rounding while its mean is at most _MOST_JUMPS.
_TERMS, _MOST_JUMPS = 48, 12.0


class Visits(Observations[Model]):
    """Pairs of consecutive visits. A state that is entered at a known time contributes a density, not a probability."""

    x: Float[Array, " observations"]
    y: Float[Array, " observations"]
    source: Int[Array, " observations"]
    target: Int[Array, " observations"]
    exact: Bool[Array, " observations"]
    clockwork: Clockwork  # of each observation
    # If the forces are constant between a few ages, for a few kinds of people: the kind of each, and their covariates.
    kind: Int[Array, " observations"] | None
    kinds: dict[str, Float[Array, " kinds"]]

    def log_probabilities(self, model: Model) -> Float[Array, " observations"]:
        graph, model = model._graph, model._continued()
        initial = jax.nn.one_hot(self.source, len(graph.states), dtype=self.x.dtype)
        p, arriving = self._by_series(model, initial) if self.kind is not None else self._by_solver(model, initial)
        at_visit = jax.nn.one_hot(self.target, len(graph.states), dtype=p.dtype)
        return log_or_zero(jnp.where(self.exact, jnp.sum(p * arriving, -1), jnp.sum(p * at_visit, -1)), self.weights)

    def _by_solver(self, model: Model, initial: Array) -> tuple[Array, Array]:
        """The chance of each state at the second visit, and the force from each into the state that was seen."""
        graph, tally = model._graph, Tally(final=np.eye(initial.shape[1]))

        def solve(initial: Array, x: Array, y: Array, clockwork: Clockwork) -> Array:
            answer = markov.forward(model, Problem(initial[None], x, None, y, clockwork, tally), 1e-6, None)
            return answer.value[0] * jnp.where(answer.verdict == 0, 1, jnp.nan)

        rates = model._rates(self.clockwork.at(_just_before(self.y)))
        entering = (graph.targets == self.target[:, None]) & (graph.sources != graph.targets)
        arriving = dot(rates * entering, np.eye(len(graph.states))[graph.sources])
        return jax.vmap(solve)(initial, self.x, self.y, self.clockwork), arriving

    def _pieces(self, model: Model) -> tuple[np.ndarray, Array, Array]:
        """The ages where the forces change, each kind's generator between each two, and everyone's time under it."""
        graph, breaks = model._graph, model._landmarks("age").known
        edges = np.concatenate([[-np.inf], breaks, [np.inf]])
        inside = (
            np.concatenate([breaks[:1] - 1, (breaks[1:] + breaks[:-1]) / 2, breaks[-1:] + 1]) if len(breaks) else [0.0]
        )
        one = np.eye(len(graph.states))
        stencils = one[graph.sources][:, :, None] * (one[graph.targets] - one[graph.sources])[:, None]
        rates = model._rates({"age": jnp.asarray(inside)[None]} | {name: v[:, None] for name, v in self.kinds.items()})
        generators = jnp.sum(rates[..., None, None] * stencils, axis=2)
        times = jnp.diff(clip(edges[:, None], self.x, self.y), axis=0) * (
            np.arange(len(rates))[:, None, None] == self.kind
        )
        return breaks, generators.reshape(-1, *one.shape), times.reshape(-1, len(self.x))

    def _by_series(self, model: Model, initial: Array) -> tuple[Array, Array]:
        """As `_by_solver`, by uniformisation: exp(Qt) is the Poisson(ct) average of the powers of I + Q/c.

        The powers are shared by all observations, and the Poisson weights have no derivative, so this is far faster.
        """
        breaks, generators, times = self._pieces(model)
        size, n = initial.shape[1], np.arange(_TERMS)

        def carry_through(p: Array, piece: tuple[Array, Array]) -> tuple[Array, None]:
            generator, time = piece
            pace = _pace(generator, time)
            jump = jnp.eye(size) + generator / pace
            powers = jax.lax.scan(lambda power, _: (dot(power, jump), power), jnp.eye(size), length=_TERMS)[1]
            mean = jnp.maximum(pace * time, 1e-30)[:, None]
            weights = jnp.exp(n * jnp.log(mean) - mean - gammaln(n + 1.0))
            return jnp.sum(p[:, :, None] * dot(weights, powers.reshape(_TERMS, -1)).reshape(-1, size, size), 1), None

        p, _ = jax.lax.scan(carry_through, initial, (generators, times))
        piece = jnp.sum(self.y[:, None] > breaks, axis=1)
        return p, (generators * (1 - np.eye(size)))[self.kind * (len(breaks) + 1) + piece, :, self.target]  # pyright: ignore[reportOptionalOperand]

    def evidence(self, space: Space, u: Point) -> Evidence:
        evidence = super().evidence(space, u)
        if self.kind is None:
            return evidence
        _, generators, times = self._pieces(space.model(u)._continued())
        too_many = jnp.any(jax.vmap(_pace)(generators, times)[:, None] * times > _MOST_JUMPS)
        return evidence._replace(coarseness=jnp.where(too_many, jnp.inf, 0))

    def refined(self) -> Self:
        return dataclasses.replace(self, kind=None)


def _pace(generator: Float[Array, "states states"], times: Float[Array, " observations"]) -> Float[Array, ""]:
    """The fastest rate of leaving a state, and a little more so that it is never zero, in any unit of time."""
    return stop_gradient(jnp.max(-jnp.diagonal(generator))) + 1e-3 / jnp.maximum(times.max(), 1)


def _just_before(age: Array) -> Array:
    """An event on a jump of its force belongs to the side from which it came."""
    return age - 8 * jnp.finfo(age.dtype).eps * (1 + abs(age))


class Survivors(Observations[Process]):
    """Counts of the living by age and state. They follow the model purged at the age at which they are counted."""

    start: float = eqx.field(static=True)
    ages: tuple[tuple[float, ...], ...] = eqx.field(static=True)  # for each age group, the ages that represent it
    shares: tuple[float, ...] = eqx.field(static=True)  # the weights of those ages
    group: Int[Array, " observations"]
    members: Float[Array, "observations states"]  # the living states that each row counts

    def log_probabilities(self, model: Process) -> Float[Array, " observations"]:
        alive = model._graph.alive
        p = expectation(model, self.start, np.array(self.ages), Tally(final=np.diag(alive * 1.0)), {}).value
        p = jnp.sum(p / p.sum(-1, keepdims=True) * np.array(self.shares)[:, None], axis=1)
        return log_or_zero(jnp.sum(p[self.group] * self.members, -1), self.weights)
