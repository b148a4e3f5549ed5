"""Everything that bears on one population's parameters, as one loss."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.products import dot
from .likelihood import Evidence, Likelihood, Local, Observations, Point, Scores, Squares, linearise, total
from .linalg import gram
from .space import Space

_ROUNDINGS = 30  # about as many go into one expected count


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
        return Local(loss=self.loss(u), gradient=dot(slopes, residuals), curvature=gram(slopes))

    def evidence(self, u: Point) -> Evidence:
        """A matrix is a belief about the parameters, and counts as smoothing does. A number only breaks ties."""
        curvature = self.local(u).curvature
        if self.root.ndim == 1:
            return Evidence.of_no_data(information=curvature)
        return Evidence.of_no_data(information=0 * curvature, penalty=curvature)


class Objective(eqx.Module):
    """The sum of some likelihoods and penalties, as a function of the unconstrained parameters `u`."""

    space: Space
    terms: tuple[Likelihood, ...]
    prior: Prior | None = None

    @property
    def _priors(self) -> list[Prior]:
        return [] if self.prior is None else [self.prior]

    @property
    def _with_spaces(self) -> list[tuple[Likelihood, Space]]:
        """Data hold their covariates centred, but a target's measure is of the model as the user sees it."""
        return [(term, self.space if isinstance(term, Squares) else self.space.centred()) for term in self.terms]

    @property
    def can_vanish(self) -> bool:
        """Whether the loss is one of targets alone."""
        return all(isinstance(term, Squares) for term in self.terms)

    @property
    def solves(self) -> bool:
        return any(term.solves for term in self.terms)

    @property
    def saturates(self) -> bool:
        """Whether forces of the wrong scale mislead a search, as they do unless the loss is a Poisson count's."""
        misled = (
            isinstance(term, Observations) or (term.solves and not isinstance(term, Squares)) for term in self.terms
        )
        return any(misled) and any(self.space.levels)

    def loss(self, u: Point) -> Float[Array, ""]:
        of_terms = [term.loss(space.model(u)) for term, space in self._with_spaces]
        loss = total(of_terms + [prior.loss(u) for prior in self._priors])
        return jnp.where(self.space.allows(u), loss, jnp.inf)

    def local(self, u: Point) -> Local:
        local = total(
            [term.local(space, u) for term, space in self._with_spaces] + [prior.local(u) for prior in self._priors]
        )
        return local._replace(loss=jnp.where(self.space.allows(u), local.loss, jnp.inf))

    def evidence(self, u: Point) -> Evidence:
        of_terms = [term.evidence(space, u) for term, space in self._with_spaces]
        lists = {name: sum((getattr(one, name) for one in of_terms), ()) for name in ("constraints", "figures")}
        sums = [one._replace(constraints=(), figures=()) for one in of_terms]
        return total(sums + [prior.evidence(u) for prior in self._priors])._replace(**lists)

    def scores(self, u: Point) -> list[Scores]:
        return [scores for term, space in self._with_spaces if (scores := term.scores(space, u)) is not None]

    def size(self) -> Float[Array, ""]:
        return total([term.size() for term in self.terms])

    def rounding(self, dtype: DTypeLike) -> Float[Array, ""]:
        """The squared distance from the optimum, in standard errors, that rounding alone can seem to leave."""
        return self.size() * (_ROUNDINGS * jnp.finfo(dtype).eps) ** 2

    def starts(self, from_data: bool) -> Float[Array, "starts free"]:
        if not from_data:
            return self.space.vector(self.space.template)[None]
        return jnp.stack([self.space.centred().vector(model) for model in self.terms[0].guesses(self.space.template)])

    def replace(self, *, space: Space) -> Self:
        return dataclasses.replace(self, space=space)

    def refined(self) -> Self:
        return dataclasses.replace(self, terms=tuple(term.refined() for term in self.terms))

    def sample(self, key: PRNGKeyArray, size: int) -> Self:
        return dataclasses.replace(self, terms=tuple(term.sample(key, size) for term in self.terms))

    def resampled(self, key: PRNGKeyArray, errors: str, dispersion: Float[Array, ""]) -> Self:
        keys = jax.random.split(key, len(self.terms))
        terms = (term.resampled(key, errors, dispersion) for term, key in zip(self.terms, keys, strict=True))
        return dataclasses.replace(self, terms=tuple(terms))
