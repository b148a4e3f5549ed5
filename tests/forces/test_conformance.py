"""What every law must do. A new law fails here until it has an example."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdemog as jd
from jaxdemog import forces as F
from jaxdemog.forces._law import laws
from tests.helpers import simulated_counts

pytestmark = pytest.mark.slow

FERTILE, LIFE, ADULT = (15, 50), (0, 100), (40, 100)
EXAMPLES = {
    "constant": (F.Constant(0.1), FERTILE),
    "piecewise": (F.Piecewise([15, 20, 30, 50], [0.05, 0.15, 0.03]), FERTILE),
    "spline": (F.Spline([15, 25, 35, 50], [-7, -3, -1.5, -2, -4, -9], smoothing=0.0), FERTILE),
    "topals": (F.Topals(F.Makeham(5e-5, 0.09, 1e-3), [0, 30, 70, 100], [0.3, -0.2, 0.1, 0], smoothing=0.0), LIFE),
    "function": (F.Function(lambda x, a, b: a / (1 + b * x), {"a": 0.3, "b": 0.1}, positive=["a", "b"]), FERTILE),
    "hadwiger": (F.Hadwiger(2.1, 28.0, 5.5), FERTILE),
    "hadwiger-mixture": (F.HadwigerMixture(0.5, 21.0, 2.5, 1.4, 30.0, 4.5), FERTILE),
    "gamma": (F.Gamma(2.1, 28.0, 5.5, 12.5), FERTILE),
    "beta": (F.Beta(2.1, 28.0, 5.5, 13.5, 55.0), FERTILE),
    "peristera-kostaki-1": (F.PeristeraKostaki1(0.15, 26.0, 6.0, 9.0), FERTILE),
    "peristera-kostaki-2": (F.PeristeraKostaki2(0.06, 21.0, 3.0, 0.12, 30.0, 6.5), FERTILE),
    "schmertmann": (F.Schmertmann(0.15, 14.3, 26.0, 33.5), FERTILE),
    "coale-trussell": (F.CoaleTrussell(0.7, 1.2, 23.0, 4.5), FERTILE),
    "coale-trussell-marital": (F.CoaleTrussellMarital(0.9, 0.8), FERTILE),
    "gompertz": (F.Gompertz(5e-5, 0.09), ADULT),
    "makeham": (F.Makeham(5e-5, 0.09, 1e-3), ADULT),
    "siler": (F.Siler(0.1, 1.2, 1e-3, 5e-5, 0.09), LIFE),
    "kannisto": (F.Kannisto(2e-5, 0.11), ADULT),
    "heligman-pollard": (F.HeligmanPollard(1e-3, 0.02, 0.11, 6e-4, 10.0, 21.0, 4e-5, 1.1), LIFE),
    "coale-mcneil": (F.CoaleMcNeil(0.9, 25.0, 5.0), FERTILE),
    "hernes": (F.Hernes(0.9, 0.9, 0.15), FERTILE),
    "rogers-castro": (F.RogersCastro(0.02, 0.1, 0.06, 20.0, 0.1, 0.4, 0.003), LIFE),
    "sum": (F.Gompertz(5e-5, 0.09) + F.Hadwiger(0.02, 22.0, 4.0), LIFE),
    "product": (F.Hadwiger(2.1, 28.0, 5.5) * F.Piecewise([0, 30.5, 99], [1.0, 0.6]).fix("rates"), FERTILE),
}
NEED_AN_INSTANCE = {"piecewise", "spline", "topals", "function", "sum", "product"}
AGES = np.concatenate([[0, 1e-9], np.arange(0.25, 130, 0.25)])

each_law = pytest.mark.parametrize("name", EXAMPLES)


def test_every_law_has_an_example():
    assert {name for name, law in laws().items() if law.__module__.startswith("jaxdemog")} <= set(EXAMPLES)


def scaled(law, factor):
    """The law with all its numbers changed a little."""
    return jax.tree.map(lambda leaf: leaf * factor, law)


@each_law
def test_values_and_gradients_under_jit_and_vmap(name):
    law = EXAMPLES[name][0]
    factors = 1.003 + np.array([0, -1e-7, 1e-7])

    @jax.jit
    def evaluate(factors):
        values = jax.vmap(lambda factor: scaled(law, factor)(AGES))(factors)
        # Reverse mode, where a NaN in a branch that is not taken would show.
        slopes = jax.grad(lambda law, ages: jnp.log1p(law(ages)).sum(), (0, 1))
        return values, scaled(law, factors[0])(AGES), slopes(scaled(law, factors[0]), AGES)

    values, alone, (by_parameter, _) = evaluate(factors)
    at_round_values = evaluate(np.ones(3))
    assert np.all(np.isfinite(values) & (values >= 0))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(at_round_values))
    np.testing.assert_allclose(values[0], alone, rtol=1e-11)
    along = sum(np.sum(g * p) for g, p in zip(jax.tree.leaves(by_parameter), jax.tree.leaves(law), strict=True))
    assert along == pytest.approx((np.log1p(values[2]) - np.log1p(values[1])).sum() / 2e-7, rel=1e-5)


def by_half_years(law, hi):
    """The integral over each half year by the midpoint rule, on so fine a grid that it needs no word of the kinks."""
    return np.asarray(law((np.arange(4000 * hi) + 0.5) / 4000)).reshape(-1, 2000).sum(1) / 4000


@each_law
def test_integral_against_quadrature(name):
    law, (lo, hi) = EXAMPLES[name]
    pieces = by_half_years(law, hi)
    np.testing.assert_allclose(law.integral([0, lo], hi), [pieces.sum(), pieces[2 * lo :].sum()], rtol=1e-7)


@each_law
def test_recovers_known_parameters(name):
    law, (lo, hi) = EXAMPLES[name]
    counts = simulated_counts(np.zeros_like, range(lo, hi), 1e5)
    start = (
        law.replace(**{k: v * 1.2 for k, v in law.parameters.items() if not k.startswith("piecewise")})
        if name in NEED_AN_INSTANCE
        else type(law)
    )
    fit = jd.fit(start, counts.assign(events=1e5 * by_half_years(law, hi).reshape(-1, 2).sum(1)[lo:]))
    assert fit.status == "converged"
    assert fit.deviance < 1e-3
    for key, value in law.parameters.items():
        np.testing.assert_allclose(fit.model.parameters[key], value, rtol=1e-3, atol=1e-6, err_msg=key)
