"""Second derivatives through every solver and root, in reverse mode too, and inside a user's own loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdemog as jd
from jaxdemog import conception as C
from jaxdemog import measures as M
from jaxdemog import reproduction as R
from jaxdemog._core.derivatives import as_root_of, with_derivatives_of
from jaxdemog.forces import CoaleMcNeil, Constant, Gompertz, Hadwiger, Makeham, Piecewise


def in_a_loop(fn):
    """JAX 0.10 drops the rules of derivatives in a scan, where they depend on what is carried."""
    return lambda s: jax.lax.scan(lambda carried, _: (fn(0.1 * carried + s) ** 2, None), 0 * s, length=2)[0]


def curvatures(fn, at, h=2e-3):
    """By differentiating the gradient, and by differences of that gradient, which is itself checked."""

    @jax.jit
    def both(s):
        return jax.jvp(jax.value_and_grad(fn), (s,), (1.0,))

    ((below, falling), _), ((_, slope), (_, curvature)), ((above, rising), _) = map(both, (at - h, at, at + h))
    assert float(falling + 4 * slope + rising) / 6 == pytest.approx(float(above - below) / (2 * h), rel=1e-4)  # Simpson
    return float(curvature), float(rising - falling) / (2 * h)


def forward(s):
    return M.survival(jd.Model({("alive", "dead"): Gompertz(0.02 * s, 0.1)}), 0.0, 10.0 * s, tolerance=1e-7)


def backward(s):
    model = jd.models.parity([Constant(0.1 * s)], [Constant(0.01), Constant(0.05 * s)])
    return M.transition_forces(model.purged(45.0 * s), 25.0, tolerance=1e-7, max_steps=256)[0, 1] * 10


def life_table(s):
    return M.life_expectancy(Gompertz(1e-4 * s, 0.1), 60.0, max_steps=256) / 20


def duration(s):
    later = Piecewise(jnp.stack([0.7 * s, 99.0]), [0.4]).on("since_birth")
    return M.expected_births(jd.models.parity([Constant(0.3 * s), later]), 20.0, 24.0)


def delay(s):
    return C.waiting(C.Conception(Constant(2.0 * s), 0.25, 0.3 * s, 0.75, 0.5), 20.0, 21.0)


def lotka(s):
    return 100 * R.intrinsic_rate(Hadwiger(1.5 * s, 28.0, 5.5), Makeham(5e-5, 0.09, 1e-3))


def two_sexes(s):
    men, women = (
        R.NetMaternity.from_groups(np.array([20.0, 30, 40]), jnp.stack([0.1 * s, v]), 0.9) for v in (0.05, 0.1)
    )
    both = R.two_sex(men, women)
    return 30 * (both.rate + both.rate_wicksell)


def brass(s):
    return jd.brass.expected_births(jd.brass.Brass.of(2.0, 12.0 * s, 0.08 * s), 5.0, had=2, elapsed=5.0)


def nuptiality(s):
    return CoaleMcNeil(0.9, 24.0 * s, 5.0).integral(15.0, 30.0)


@pytest.mark.parametrize("fn", [forward, backward, life_table, duration, delay, lotka, two_sexes, brass, nuptiality])
def test_the_derivative_of_a_gradient(fn):
    found, expected = curvatures(in_a_loop(fn), 1.03)
    assert abs(expected) > 1e-3
    assert found == pytest.approx(expected, rel=2e-3)


def cube_root(s):
    return as_root_of(lambda x: x**3 - s, s ** (1 / 3), lambda slope, y: y / slope(1.0))


def borrowed(s):
    return with_derivatives_of(s ** (1 / 3), jax.lax.stop_gradient(s ** (1 / 3)))


@pytest.mark.parametrize("fn", [cube_root, borrowed])
@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
def test_the_rules_hold_to_the_third_order(fn, outer):
    def third(fn):
        return float(jax.jit(outer(jax.grad(jax.grad(in_a_loop(fn)))))(1.3))

    assert third(fn) == pytest.approx(third(lambda s: s ** (1 / 3)), rel=1e-10)


@pytest.mark.parametrize(
    "fn", [borrowed, lambda s: as_root_of(lambda x: x - s ** (1 / 3), s ** (1 / 3), lambda _, y: y)]
)
def test_the_rules_hold_where_the_batch_is_not_the_first_axis(fn):
    x = jnp.arange(1.0, 10).reshape(3, 3)
    np.testing.assert_allclose(jax.jvp(jax.vmap(fn, 1, 1), (x,), (x,)), [x ** (1 / 3), x ** (1 / 3) / 3])
