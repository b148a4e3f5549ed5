"""What an optimiser and a covariance need from any kind of data."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .linalg import dot, gram
from .space import Space

Point = Float[Array, " free"]


class Local(NamedTuple):
    """The loss near a point. The loss is minus the log-likelihood, up to a constant."""

    loss: Float[Array, ""]
    gradient: Float[Array, " free"]
    curvature: Float[Array, "free free"]  # never indefinite


class Evidence(NamedTuple):
    """What the data say at the optimum. That of independent data adds up."""

    loglik: Float[Array, ""]
    information: Float[Array, "free free"]
    variability: Float[Array, "free free"] | float  # of the score, as observed: the meat of the sandwich
    deviance: Float[Array, ""] | float = jnp.nan
    pearson: Float[Array, ""] | float = jnp.nan
    cells: Float[Array, ""] | float = 0.0
    size: Float[Array, ""] | float = 0.0  # a total of the data, which tells them from other data
    coarseness: Float[Array, ""] | float = 0.0  # what finer quadrature would change, as a chi-squared
    spanned: Float[Array, "free free"] | float = 0.0  # added to the information, the optimiser's curvature
    penalty: Float[Array, "free free"] | float = 0.0  # the curvature that comes from smoothing, not from data


def linearise(fn: Callable[[Point], Any], u: Point) -> tuple[Any, Any]:
    """The value of `fn`, and its derivatives with the parameters along the first axis."""
    return jax.vmap(lambda tangent: jax.jvp(fn, (u,), (tangent,)), out_axes=(None, 0))(jnp.eye(len(u), dtype=u.dtype))


def total(parts: Sequence[Any]) -> Any:
    return functools.reduce(lambda a, b: jax.tree.map(jnp.add, a, b), parts)


class Survey(eqx.Module):
    """The cluster of each observation, and the stratum of each cluster."""

    cluster: Int[Array, " observations"]
    stratum: Int[Array, " clusters"]

    def variability(self, scores: Float[Array, "free observations"]) -> Float[Array, "free free"]:
        """The linearised variance of the total score, for clusters drawn with replacement within strata."""
        size = len(self.stratum)
        sums = jax.ops.segment_sum(scores.T, self.cluster, size)
        count = jax.ops.segment_sum(jnp.ones(size), self.stratum, size)[self.stratum]
        centred = sums - jax.ops.segment_sum(sums, self.stratum, size)[self.stratum] / count[:, None]
        return gram(centred.T, count / jnp.maximum(count - 1, 1))


class Likelihood(eqx.Module):
    """One kind of data from one population."""

    # Roughly the numbers that evaluating it takes, if that is more than its largest array holds.
    cost: ClassVar[int] = 0

    @abc.abstractmethod
    def loss(self, model: Any) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def local(self, space: Space, u: Point) -> Local: ...

    @abc.abstractmethod
    def evidence(self, space: Space, u: Point, sandwich: bool) -> Evidence: ...

    @abc.abstractmethod
    def size(self) -> Float[Array, ""]:
        """Roughly the number of events, which sets the rounding error of the loss."""

    def guesses(self, model: Any) -> Sequence[Any]:
        """`model` with starting values from the data."""
        return [model]

    def refined(self) -> Self:
        """The same likelihood with finer quadrature."""
        return self

    def constraints(self, space: Space, u: Point) -> list[Float[Array, "free _"]]:
        """The gradients of the quantities that this term holds exactly."""
        return []

    def sample(self, key: PRNGKeyArray, size: int) -> Self:
        """A minibatch whose loss estimates the whole one. Data that do not override this are used whole."""
        return self


def subsample(rows: Any, key: PRNGKeyArray, size: int) -> tuple[Any, float]:
    """`size` rows at random from each array of a pytree, and the factor that scales them up to all."""
    count = len(jax.tree.leaves(rows)[0])
    chosen = jax.random.randint(key, (size,), 0, count) if size < count else slice(None)
    return jax.tree.map(lambda values: values[chosen], rows), max(count / size, 1)


class Observations(Likelihood):
    """Independent observations, each with a log-probability and a weight.

    The optimiser's curvature is the outer product of their scores, which needs first derivatives alone. Errors come
    from the observed information.
    """

    weights: Float[Array, " observations"]  # 0 where the array is padded
    survey: Survey | None

    @abc.abstractmethod
    def log_probabilities(self, model: Any) -> Float[Array, " observations"]:
        """Finite, with finite derivatives, where the weight is 0."""

    def loss(self, model: Any) -> Float[Array, ""]:
        return -dot(self.weights, self.log_probabilities(model))

    def local(self, space: Space, u: Point) -> Local:
        values, scores = linearise(lambda u: self.log_probabilities(space.model(u)), u)
        return Local(-dot(self.weights, values), -dot(scores, self.weights), gram(scores, self.weights))

    def evidence(self, space: Space, u: Point, sandwich: bool) -> Evidence:
        def gradient(u: Point) -> tuple[Array, Any]:
            values, scores = linearise(lambda u: self.log_probabilities(space.model(u)), u)
            return -dot(scores, self.weights), (values, scores)

        information, (values, scores) = jax.jacfwd(gradient, has_aux=True)(u)
        meat = gram(scores, self.weights) if self.survey is None else self.survey.variability(scores * self.weights)
        # What is left of the gradient can make a flat likelihood look curved, but the scores then depend on each other.
        products = gram(scores, self.weights)
        return Evidence(dot(self.weights, values), information, meat, size=self.size(), spanned=products - information)

    def size(self) -> Float[Array, ""]:
        return self.weights.sum()


def log_or_zero(probability: Array, weights: Array) -> Array:
    """The logarithm where there is any weight."""
    return jnp.log(jnp.where(weights > 0, probability, 1))


class Squares(Likelihood):
    """A loss of half a sum of squares."""

    @abc.abstractmethod
    def residuals(self, model: Any) -> Float[Array, " residuals"]: ...

    def loss(self, model: Any) -> Float[Array, ""]:
        return jnp.sum(self.residuals(model) ** 2) / 2

    def local(self, space: Space, u: Point) -> Local:
        residuals, slopes = linearise(lambda u: self.residuals(space.model(u)), u)
        return Local(jnp.sum(residuals**2) / 2, dot(slopes, residuals), gram(slopes))

    def size(self) -> Float[Array, ""]:
        return jnp.zeros(())


class Smoothing(Squares):
    """The roughness penalties of splines."""

    def residuals(self, model: Any) -> Float[Array, " residuals"]:
        return 2**0.5 * jnp.concatenate(model._roughness())

    def evidence(self, space: Space, u: Point, sandwich: bool) -> Evidence:
        curvature = self.local(space, u).curvature
        return Evidence(jnp.zeros(()), 0 * curvature, 0.0, 0.0, 0.0, penalty=curvature)


class Prior(eqx.Module):
    """A loss of half the squared length of `root` times the distance from `centre`."""

    centre: Float[Any, " free"]
    root: Float[Any, "free free"] | Float[Any, "1"]

    def _residuals(self, u: Point) -> Point:
        return self.root * (u - self.centre) if self.root.ndim == 1 else dot(self.root, u - self.centre)

    def loss(self, u: Point) -> Float[Array, ""]:
        return jnp.sum(self._residuals(u) ** 2) / 2

    def local(self, u: Point) -> Local:
        residuals, slopes = linearise(self._residuals, u)
        return Local(self.loss(u), dot(slopes, residuals), gram(slopes))

    def evidence(self, u: Point) -> Evidence:
        """A matrix is a belief about the parameters, and counts as smoothing does. A number only breaks ties."""
        curvature = self.local(u).curvature
        information, penalty = (curvature, 0.0) if self.root.ndim == 1 else (0 * curvature, curvature)
        return Evidence(jnp.zeros(()), information, 0.0, 0.0, 0.0, penalty=penalty)


class Objective(eqx.Module):
    """Everything that bears on one population's parameters."""

    space: Space
    terms: tuple[Likelihood, ...]
    prior: Prior | None = None

    @property
    def _priors(self) -> list[Prior]:
        return [] if self.prior is None else [self.prior]

    def loss(self, u: Point) -> Float[Array, ""]:
        model = self.space.model(u)
        loss = total([term.loss(model) for term in self.terms] + [prior.loss(u) for prior in self._priors])
        return jnp.where(self.space.allows(u), loss, jnp.inf)

    def local(self, u: Point) -> Local:
        local = total([term.local(self.space, u) for term in self.terms] + [prior.local(u) for prior in self._priors])
        return local._replace(loss=jnp.where(self.space.allows(u), local.loss, jnp.inf))

    def evidence(self, u: Point, sandwich: bool) -> Evidence:
        return total(
            [term.evidence(self.space, u, sandwich) for term in self.terms] + [p.evidence(u) for p in self._priors]
        )

    def size(self) -> Float[Array, ""]:
        return total([term.size() for term in self.terms])

    def starts(self, from_data: bool) -> Float[Array, "starts free"]:
        models = self.terms[0].guesses(self.space.template) if from_data else [self.space.template]
        return jnp.stack([self.space.vector(model) for model in models])

    def refined(self) -> Self:
        return dataclasses.replace(self, terms=tuple(term.refined() for term in self.terms))

    def sample(self, key: PRNGKeyArray, size: int) -> Self:
        return dataclasses.replace(self, terms=tuple(term.sample(key, size) for term in self.terms))
