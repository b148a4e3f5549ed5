"""Reproduction rates and rates of natural increase, for one sex (Pollard 1948, §2) and for two (§5)."""

from typing import NamedTuple, Unpack

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._core.arrays import Numbers
from .._core.compiling import compiled
from .._core.errors import InputError
from ..models._frailty import Frailty
from ..models._model import Model, Process
from . import _renewal, _roots
from ._maternity import NetMaternity, aligned, checked
from ._sources import Fertility, Mortality, Settings, measure

Value = Float[Array, "*batch"]


class _Growth(eqx.Module):
    """A root of the renewal equation, with the net maternity functions that it belongs to."""

    rate: Value
    rate_quadratic: Value
    rate_wicksell: Value
    status: Int[Array, "*batch"]
    _cycle: tuple[NetMaternity, ...] = eqx.field(repr=False)

    def __repr__(self) -> str:
        shown = (f"{name}={value}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(shown)})"


class OneSex(_Growth):
    """The measures of one sex. `rate` is Lotka's ρ (2), with its approximations (3) and (4)."""

    net_reproduction_rate: Value
    mean_age: Value  # of parents in the life table
    variance: Value  # of that age
    generation_length: Value  # the years in which the stable population grows by the net reproduction rate

    def project(self, past: ArrayLike, steps: int, *, step: float = 1.0) -> Float[Array, "*batch steps"]:
        """The births in each of the next `steps` periods of `step` years, from those in the `past`, oldest first."""
        return _renewal.project(self._cycle, self.rate, [past], steps, step)[..., 0, :]

    def waves(self, past: ArrayLike = 1.0, count: int = 1, *, step: float = 1.0) -> _renewal.Waves:
        """The real root and the `count` leading complex roots, with their coefficients after these `past` births."""
        roots, coefficients = _renewal.waves(self._cycle, self.rate, [past], count, step)
        return _renewal.Waves(roots, coefficients[..., 0, :])


class TwoSex(_Growth):
    """The measures of two sexes. `rate` is Pollard's σ (19), with its approximations (22), (23) and (32).

    `male`, `female` and `rate_weighted` need a stated sex ratio, and are None without one.
    """

    joint_reproduction_rate: Value
    implied_sex_ratio: Value  # boys born for each girl in the stable population
    rate_weighted: Value | None
    male: OneSex | None
    female: OneSex | None

    def project(
        self, boys: ArrayLike, girls: ArrayLike, steps: int, *, step: float = 1.0
    ) -> Float[Array, "*batch 2 steps"]:
        """The boys and the girls born in each of the next `steps` periods (13, 14), from past births, oldest first."""
        return _renewal.project(self._cycle, self.rate, [boys, girls], steps, step)

    def waves(
        self, boys: ArrayLike = 1.0, girls: ArrayLike = 1.0, count: int = 1, *, step: float = 1.0
    ) -> _renewal.Waves:
        """The real root and the `count` leading complex roots of (18), with coefficients for boys and for girls."""
        return _renewal.waves(self._cycle, self.rate, [boys, girls], count, step)


class _Root(NamedTuple):
    rate: Value
    status: Int[Array, "*batch"]


def checked_ratio(sex_ratio: ArrayLike | None) -> Numbers:
    if sex_ratio is None:
        return None
    return checked("`sex_ratio`, the boys born for each girl (such as 1.05),", sex_ratio, positive=True, at_most=10.0)


def _of_sex(maternity: NetMaternity, sex_ratio: Value | None, *, boys: bool) -> NetMaternity:
    """The children of one sex, if a sex ratio says that `maternity` counts both."""
    return maternity if sex_ratio is None else maternity * ((sex_ratio if boys else 1) / (1 + sex_ratio))


@compiled
def _root(cycle: tuple[NetMaternity, ...]) -> _Root:
    return _Root(*_roots.exact(aligned(cycle)[0]))


def intrinsic_rate(
    daughters: Fertility,
    female_mortality: Mortality = None,
    *,
    sex_ratio: ArrayLike | None = None,
    **settings: Unpack[Settings],
) -> Value:
    """Lotka's ρ, the root of ∫ exp(-ρx) l(x) f(x) dx = 1 (Pollard 1948, 2). NaN if there is no fertility.

    With a `sex_ratio`, the fertility counts children of both sexes. A model or a `NetMaternity` may stand for the two
    forces.
    """
    ratio, parents = checked_ratio(sex_ratio), [(daughters, female_mortality)]
    return measure(lambda women: _root((_of_sex(women, ratio, boys=False),)), parents, settings).rate


def joint_rate(
    daughters_of_men: Fertility,
    male_mortality: Mortality,
    sons_of_women: Fertility,
    female_mortality: Mortality,
    *,
    sex_ratio: ArrayLike | None = None,
    **settings: Unpack[Settings],
) -> Value:
    """Pollard's σ, the root of ∫ exp(-σx) φ(x) dx ∫ exp(-σy) ξ(y) dy = 1 (19). NaN if either sex has no fertility.

    With a `sex_ratio`, each fertility counts children of both sexes.
    """
    ratio = checked_ratio(sex_ratio)

    def solve(men: NetMaternity, women: NetMaternity) -> _Root:
        return _root((_of_sex(men, ratio, boys=False), _of_sex(women, ratio, boys=True)))

    return measure(solve, [(daughters_of_men, male_mortality), (sons_of_women, female_mortality)], settings).rate


def gross_reproduction_rate(
    daughters: Fertility, *, sex_ratio: ArrayLike | None = None, **settings: Unpack[Settings]
) -> Value:
    """The daughters of a woman who does not die (§2.3), from a force or a model."""
    if isinstance(daughters, NetMaternity | Process) and not isinstance(daughters, Model | Frailty):
        raise InputError(f"Mortality cannot be taken out of a {type(daughters).__name__}. Pass a force or a `Model`.")
    ratio, gross = checked_ratio(sex_ratio), daughters.gross() if isinstance(daughters, Model | Frailty) else daughters
    return measure(lambda women: _of_sex(women, ratio, boys=False), [(gross, None)], settings).births.sum(-1)


def one_sex(
    fertility: Fertility,
    mortality: Mortality = None,
    *,
    sex_ratio: ArrayLike | None = None,
    **settings: Unpack[Settings],
) -> OneSex:
    """R0, ρ and the measures that go with them, from two forces, a model or a `NetMaternity`.

    The fertility counts children of the parent's own sex. With a `sex_ratio` it counts all the children of women.
    """
    ratio = checked_ratio(sex_ratio)
    return measure(lambda one: summarise(_of_sex(one, ratio, boys=False)), [(fertility, mortality)], settings)


@compiled
def summarise(maternity: NetMaternity) -> OneSex:
    (rate, status), moments = _root((maternity,)), maternity._moments()
    return OneSex(
        rate=rate,
        rate_quadratic=_roots.quadratic([moments]),
        rate_wicksell=_roots.wicksell([moments]),
        status=status,
        _cycle=(maternity,),
        net_reproduction_rate=moments.total,
        mean_age=moments.mean,
        variance=moments.variance,
        generation_length=_generation_length(maternity, rate),
    )


def _generation_length(maternity: NetMaternity, rate: Value) -> Value:
    """log R0 / ρ. Near ρ = 0, where that is 0/0, it is the average of the mean age of parents over rates up to ρ."""
    near = abs(rate) < 2e-3
    ages = [maternity._log_transform(rate * (0.5 + side / 12**0.5))[1] for side in (-1, 1)]
    return jnp.where(near, sum(ages) / 2, jnp.log(maternity._moments().total) / jnp.where(near, 1, rate))


def two_sex(
    *parents: Fertility | Mortality,
    sex_ratio: ArrayLike | None = None,
    split: bool = False,
    **settings: Unpack[Settings],
) -> TwoSex:
    """S0, σ and the measures that go with them.

    `parents` are the four forces of `joint_rate`, or a model or `NetMaternity` for the men and one for the women. They
    count the daughters of men and the sons of women. With a `sex_ratio` they count all children, unless `split` is set.
    """
    if len(parents) == 2 and all(isinstance(parent, NetMaternity | Process) for parent in parents):
        parents = parents[0], None, parents[1], None
    if len(parents) != 4:
        raise InputError(
            "`two_sex` takes the men's fertility and mortality and then the women's, or a model or a `NetMaternity` "
            "for each sex."
        )
    ratio = checked_ratio(sex_ratio)
    unsplit = None if split else ratio

    def solve(men: NetMaternity, women: NetMaternity) -> TwoSex:
        return _two_sex(_of_sex(men, unsplit, boys=False), _of_sex(women, unsplit, boys=True), ratio)

    return measure(solve, [(parents[0], parents[1]), (parents[2], parents[3])], settings)


@compiled
def _two_sex(men: NetMaternity, women: NetMaternity, sex_ratio: Value | None) -> TwoSex:
    (men, women), _ = aligned([men, women], 1.0 if sex_ratio is None else sex_ratio)
    (rate, status), moments = _root((men, women)), [men._moments(), women._moments()]
    male = female = weighted = None
    if sex_ratio is not None:
        male, female = summarise(men * sex_ratio), summarise(women * (1 / sex_ratio))
        weighted = (male.mean_age * male.rate + female.mean_age * female.rate) / (male.mean_age + female.mean_age)
        status = jnp.maximum(status, jnp.maximum(male.status, female.status))
    return TwoSex(
        rate=rate,
        rate_quadratic=_roots.quadratic(moments),
        rate_wicksell=_roots.wicksell(moments),
        status=status,
        _cycle=(men, women),
        joint_reproduction_rate=moments[0].total * moments[1].total,
        implied_sex_ratio=jnp.exp(women._log_transform(rate)[0]),
        rate_weighted=weighted,
        male=male,
        female=female,
    )
