"""What an optimiser and a covariance need from any kind of data."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._core.components import Component
from .._core.products import dot
from .linalg import gram
from .space import ModelT, Space

Point = Float[Array, " free"]
_T = TypeVar("_T")

SOLVER_COST = 64  # about the numbers that a solver works on at once
_LEAST_SHAPE = 0.005  # of the factors in a stratum of two clusters, which then fall on one or the other


class Local(NamedTuple):
    """The loss near a point. The loss is minus the log-likelihood, up to a constant."""

    loss: Float[Array, ""]
    gradient: Float[Array, " free"]
    curvature: Float[Array, "free free"]  # never indefinite


class Evidence(NamedTuple):
    """What the data say at the optimum. That of independent data adds up."""

    loglik: Float[Array, ""]
    information: Float[Array, "free free"]
    variability: Float[Array, "free free"] | float = 0.0  # of the score, where that is known and not observed
    deviance: Float[Array, ""] | float = jnp.nan
    pearson: Float[Array, ""] | float = jnp.nan
    cells: Float[Array, ""] | float = 0.0
    size: Float[Array, ""] | float = 0.0  # a total of the data, which tells them from other data
    coarseness: Float[Array, ""] | float = 0.0  # what finer quadrature would change, as a chi-squared
    spanned: Float[Array, "free free"] | float = 0.0  # added to the information, the optimiser's curvature
    penalty: Float[Array, "free free"] | float = 0.0  # the curvature that comes from smoothing, not from data
    constraints: tuple[Float[Array, "free _"], ...] = ()  # the gradients of the quantities that are held exactly
    figures: tuple[Float[Array, " _"], ...] = ()  # the measures of each term that has targets

    @classmethod
    def of_no_data(
        cls, *, information: Array, variability: Array | float = 0.0, penalty: Array | float = 0.0
    ) -> "Evidence":
        """That of a penalty or a target, which adds nothing to the measures of fit."""
        return cls(jnp.zeros(()), information, variability, deviance=0.0, pearson=0.0, penalty=penalty)


def linearise(fn: Callable[[Point], PyTree], u: Point) -> tuple[PyTree, PyTree]:
    """The value of `fn`, and its derivatives with the parameters along the first axis."""
    return jax.vmap(lambda tangent: jax.jvp(fn, (u,), (tangent,)), out_axes=(None, 0))(jnp.eye(len(u), dtype=u.dtype))


def total(parts: Sequence[_T]) -> _T:
    return functools.reduce(lambda a, b: jax.tree.map(jnp.add, a, b), parts)


class Survey(eqx.Module):
    """The cluster of each observation, and the stratum of each cluster."""

    cluster: PyTree[Int[Array, " _"]]  # an array over the observations, or several that make one end to end
    stratum: Int[Array, " clusters"]

    def random_factors(self, key: PRNGKeyArray) -> PyTree[Float[Array, " _"]]:
        """For a bootstrap. Within a stratum they have the moments of Rao and Wu's (1988), but are never quite 0."""
        size = len(self.stratum)
        in_stratum = jax.ops.segment_sum(jnp.ones(size), self.stratum, size)[self.stratum]
        logs = jax.random.loggamma(key, jnp.maximum(1 - 2 / in_stratum, _LEAST_SHAPE))
        draws = jnp.exp(jnp.maximum(logs - jax.ops.segment_max(logs, self.stratum, size)[self.stratum], -10))
        factors = in_stratum * draws / jax.ops.segment_sum(draws, self.stratum, size)[self.stratum]
        return jax.tree.map(lambda cluster: factors[cluster], self.cluster)


def random_counts(key: PRNGKeyArray, counts: Array, dispersion: Array | float = 1.0) -> Array:
    """For a bootstrap: the sum of an exponential weight for each thing counted, as in Rubin (1981)."""
    return jnp.where(counts > 0, dispersion * jax.random.gamma(key, jnp.where(counts > 0, counts, 1) / dispersion), 0)


class Scores(NamedTuple):
    """Each observation's part in the score, and a root of its part in the information."""

    scores: Float[Array, "free observations"]
    roots: Float[Array, "free observations"]
    survey: Survey | None
    people: Float[Array, ""] | None = None  # their number, if an observation stands for several who are independent


class Likelihood(eqx.Module, Generic[ModelT]):
    """One kind of data from one population."""

    solves: ClassVar[bool] = True  # whether a solver may run in it, so that small arrays can mean much work

    def cost(self) -> int:
        """Roughly the numbers that evaluating it takes, if that is more than its largest array holds."""
        return 0

    @abc.abstractmethod
    def loss(self, model: ModelT) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def local(self, space: Space[ModelT], u: Point) -> Local: ...

    @abc.abstractmethod
    def evidence(self, space: Space[ModelT], u: Point) -> Evidence: ...

    def scores(self, space: Space[ModelT], u: Point) -> "Scores | None":
        """What each observation adds to the score, for sandwich errors. A penalty has none."""
        return None

    @abc.abstractmethod
    def size(self) -> Float[Array, ""]:
        """Roughly the number of events, which sets the rounding error of the loss."""

    def guesses(self, model: ModelT) -> Sequence[ModelT]:
        """`model` with starting values from the data."""
        return [model]

    def refined(self) -> Self:
        """The same likelihood with finer quadrature."""
        return self

    def sample(self, key: PRNGKeyArray, size: int) -> Self:
        """A minibatch whose loss estimates the whole one. Data that do not override this are used whole."""
        return self

    def resampled(self, key: PRNGKeyArray, errors: str, dispersion: Float[Array, ""]) -> Self:
        """The data with random weights, which vary as the fit's errors take them to. A penalty stays as it is."""
        return self


def subsample(rows: PyTree, key: PRNGKeyArray, size: int) -> tuple[PyTree, float]:
    """`size` rows at random from each array of a pytree, and the factor that scales them up to all."""
    count = len(jax.tree.leaves(rows)[0])
    chosen = jax.random.randint(key, (size,), 0, count) if size < count else slice(None)
    return jax.tree.map(lambda values: values[chosen], rows), max(count / size, 1)


class Observations(Likelihood[ModelT]):
    """Independent observations, each with a log-probability and a weight.

    The optimiser's curvature is the outer product of their scores, which needs first derivatives alone. Errors come
    from the observed information.
    """

    weights: Float[Array, " observations"]  # 0 where the array is padded
    survey: Survey | None

    @abc.abstractmethod
    def log_probabilities(self, model: ModelT) -> Float[Array, " observations"]:
        """Finite, with finite derivatives, where the weight is 0."""

    def loss(self, model: ModelT) -> Float[Array, ""]:
        return -dot(self.weights, self.log_probabilities(model))

    def linearised(self, space: Space[ModelT], u: Point) -> tuple[Array, Float[Array, "free observations"]]:
        """The log-probabilities and their derivatives."""
        return linearise(lambda u: self.log_probabilities(space.model(u)), u)

    def local(self, space: Space[ModelT], u: Point) -> Local:
        values, scores = self.linearised(space, u)
        return Local(-dot(self.weights, values), -dot(scores, self.weights), gram(scores, self.weights))

    def evidence(self, space: Space[ModelT], u: Point) -> Evidence:
        def gradient(u: Point) -> tuple[Array, tuple[Array, Array]]:
            values, scores = self.linearised(space, u)
            return -dot(scores, self.weights), (values, scores)

        information, (values, scores) = jax.jacfwd(gradient, has_aux=True)(u)
        products = gram(scores, self.weights)
        return Evidence(
            loglik=dot(self.weights, values),
            information=information,
            size=self.size(),
            spanned=products - information,
        )

    def scores(self, space: Space[ModelT], u: Point) -> Scores:
        _, scores = self.linearised(space, u)
        roots = scores * jnp.sqrt(self.weights)
        if self.survey is None:  # a weight then counts as so many people
            return Scores(roots, roots, None, people=self.weights.sum())
        return Scores(scores * self.weights, roots, self.survey)

    def size(self) -> Float[Array, ""]:
        return self.weights.sum()

    def resampled(self, key: PRNGKeyArray, errors: str, dispersion: Float[Array, ""]) -> Self:
        weights = (
            random_counts(key, self.weights) if self.survey is None else self.weights * self.survey.random_factors(key)
        )
        return eqx.tree_at(lambda data: data.weights, self, weights)


def log_or_zero(probability: Array, weights: Array) -> Array:
    """The logarithm where there is any weight."""
    return jnp.log(jnp.where(weights > 0, probability, 1))


class Squares(Likelihood[Component]):
    """A loss of half a sum of squares."""

    @abc.abstractmethod
    def residuals(self, model: Component) -> Float[Array, " residuals"]: ...

    def loss(self, model: Component) -> Float[Array, ""]:
        return jnp.sum(self.residuals(model) ** 2) / 2

    def local(self, space: Space[Component], u: Point) -> Local:
        residuals, slopes = linearise(lambda u: self.residuals(space.model(u)), u)
        return Local(jnp.sum(residuals**2) / 2, dot(slopes, residuals), gram(slopes))

    def size(self) -> Float[Array, ""]:
        return jnp.zeros(())


class Smoothing(Squares):
    """The roughness penalties of splines."""

    solves: ClassVar[bool] = False

    def residuals(self, model: Component) -> Float[Array, " residuals"]:
        return 2**0.5 * jnp.concatenate(model._roughness())

    def evidence(self, space: Space[Component], u: Point) -> Evidence:
        curvature = self.local(space, u).curvature
        return Evidence.of_no_data(information=0 * curvature, penalty=curvature)
