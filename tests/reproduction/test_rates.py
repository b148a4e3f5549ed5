import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq

import jaxdemog as jd
from jaxdemog import reproduction as rep
from jaxdemog.forces import Constant, Function, Gamma, Hadwiger, Makeham, Piecewise
from tests.reproduction.compare import approx


def transform(function, rate=0.0, power=0):
    return quad(lambda x: x**power * np.exp(-rate * x) * function(x), 0, 130, points=[20, 28, 40], epsabs=1e-13)[0]


def root(*functions):
    return brentq(lambda rate: np.prod([transform(f, rate) for f in functions]) - 1, -0.2, 0.2, xtol=1e-14)


def test_one_sex_against_scipy(forces, net):
    women, result = net(*forces[2:]), rep.one_sex(*forces[2:])
    r0, r1, r2 = (transform(women, power=n) for n in range(3))
    assert result.rate == approx(root(women), abs=1e-11)
    assert rep.intrinsic_rate(*forces[2:]) == approx(root(women), abs=1e-11)
    assert (result.net_reproduction_rate, result.mean_age) == approx((r0, r1 / r0), rel=1e-9)
    assert result.generation_length == approx(np.log(r0) / root(women), rel=1e-8)
    assert result.rate_quadratic == approx(
        np.roots([((r1 / r0) ** 2 - r2 / r0) / 2, r1 / r0, -np.log(r0)]).min()
    )  # (3)
    spread = r0 * r2 - r1**2
    assert result.rate_wicksell == approx(r0 * r1 / spread * (r0 ** (spread / r1**2) - 1))  # (4)
    assert rep.gross_reproduction_rate(forces[2], sex_ratio=1.05) == approx(1.25 / 2.05)
    ages = np.array([0.0, 17.3, 28.0, 44.4, 200.0])
    np.testing.assert_allclose(rep.net_maternity(*forces[2:])(ages), women(ages), atol=1e-8)


def test_generation_length_at_replacement(forces, net):
    level = rep.one_sex(forces[2].replace(tfr=1.25 / transform(net(*forces[2:]))), forces[3])
    assert level.rate == approx(0, abs=1e-11)
    assert level.generation_length == approx(level.mean_age)


def test_two_sex_against_scipy(forces, net):
    men, women = net(*forces[:2]), net(*forces[2:])
    result = rep.two_sex(*forces, sex_ratio=1.05, split=True)
    assert (result.rate, rep.joint_rate(*forces)) == approx((root(men, women),) * 2, abs=1e-11)
    assert result.implied_sex_ratio == approx(1 / transform(men, root(men, women)))
    assert result.male.rate == approx(root(lambda x: men(x) * 1.05), abs=1e-11)
    assert result.female.rate == approx(root(lambda x: women(x) / 1.05), abs=1e-11)
    assert result.rate_weighted == approx(result.rate, abs=1e-5)

    def type_iii(function, rate):
        m0, m1, m2 = (transform(function, power=n) for n in range(3))
        return m0 / (1 + rate * (m0 * m2 - m1**2) / (m0 * m1)) ** (m1**2 / (m0 * m2 - m1**2))

    assert type_iii(men, float(result.rate_wicksell)) * type_iii(women, float(result.rate_wicksell)) == approx(
        1
    )  # (23)
    usual = forces[0].replace(tfr=1.3 * 2.05), forces[1], forces[2].replace(tfr=1.25 * 2.05 / 1.05), forces[3]
    assert rep.joint_rate(*usual, sex_ratio=1.05) == approx(result.rate)
    assert rep.two_sex(*usual, sex_ratio=1.05).female.rate == approx(result.female.rate)


laws = st.builds(Hadwiger, st.floats(0.2, 4), st.floats(24, 38), st.floats(3, 7.5))


@given(laws, laws, st.floats(0.9, 1.2))
def test_joint_rate_lies_between_and_has_the_sign_of_log_s0(forces, men, women, sex_ratio):
    both = rep.two_sex(men, forces[1], women, forces[3], sex_ratio=sex_ratio)
    low, high = sorted([both.male.rate, both.female.rate])
    assert low - 1e-12 <= both.rate <= high + 1e-12
    assert np.sign(both.rate) == np.sign(np.log(both.joint_reproduction_rate))
    assert both.joint_reproduction_rate == approx(both.male.net_reproduction_rate * both.female.net_reproduction_rate)


def test_any_positive_reproduction_rate():
    levels = 10.0 ** np.array([-250, -40, -8, -1.3, 0, 6, 40, 250])

    def log_transform(r):  # of a rate of 1 from age 20 to 40
        return -r * (20 if r > 0 else 40) + np.log(-np.expm1(-20 * abs(r)) / abs(r))

    expected = [
        brentq(lambda r, level=level: np.log(level) + log_transform(r), -30, 31, xtol=1e-14) for level in levels
    ]
    np.testing.assert_allclose(rep.intrinsic_rate(Piecewise([20, 40], levels[:, None])), expected, rtol=1e-9)


def test_narrow_humps_late_births_and_singular_laws(forces, net):
    for law in (Hadwiger(1.2, 28.0, 0.15), Hadwiger(3.0, 55.0, 14.0)):
        assert rep.intrinsic_rate(law, forces[1]) == approx(root(net(law, forces[1])), abs=1e-9)
    # Without mortality a gamma law's transform is exp(-r start) (1 + r scale)^-shape. This one is rough at its start.
    law, shape, scale = Gamma(1.5, 24.0, 6.0, 15.0), 2.25, 4.0
    rate = jax.jit(rep.intrinsic_rate)(law)
    assert 1.5 * np.exp(-15 * rate) * (1 + rate * scale) ** -shape == approx(1, rel=1e-8)


def test_fertility_without_end():
    endless = Constant(0.05), Constant(0.02)
    with pytest.raises(jd.InputError, match="`end=`"):
        rep.intrinsic_rate(*endless)
    assert np.isnan(jax.jit(rep.intrinsic_rate)(*endless))
    assert rep.intrinsic_rate(*endless, end=1500) == approx(0.03, abs=1e-10)


@pytest.mark.parametrize(
    ("fn", "error", "status"),
    [
        (lambda x: 0.06 * ((x > 18.3) & (x < 41.7)), jd.SolverError, "inaccurate"),
        (lambda x: 0.1 - x / 400, jd.InputError, "negative"),
    ],
)
def test_bad_forces_are_reported(fn, error, status):
    with pytest.raises(error):
        rep.net_maternity(Function(fn), end=50, step=2.0)
    traced = jax.jit(lambda k: rep.net_maternity(Function(fn), end=50, step=2.0) * k)(1.0)
    assert rep.Status.words(traced.status) == status
    assert np.isnan(traced.births).all()


def test_no_fertility_leaves_the_rest_of_a_batch_alone(forces):
    batch = rep.one_sex(forces[2].replace(tfr=[0.0, 1.25]), forces[3])
    assert list(rep.Status.words(batch.status)) == ["no fertility", "converged"]
    assert batch.net_reproduction_rate[0] == 0
    assert np.isnan([batch.rate[0], batch.rate_quadratic[0], batch.rate_wicksell[0], batch.generation_length[0]]).all()
    assert batch.rate[1] == approx(rep.intrinsic_rate(*forces[2:]), abs=1e-15)
    assert np.isnan(rep.joint_rate(*forces[:2], forces[2].replace(tfr=0.0), forces[3]))


def test_derivatives_to_second_order(forces):
    def rate(p):
        return rep.joint_rate(forces[0].replace(tfr=p[0], sd=p[1]), forces[1], forces[2], forces[3].replace(c=p[2]))

    p = np.array([1.3, 7.5, 2e-3])
    steps = np.diag([1e-3, 1e-2, 1e-3])

    def slope(fn, p):
        return np.array([(fn(p + h) - fn(p - h)) / (2 * h.sum()) for h in steps])

    def gradient_twice(p):
        return (jax.grad(rate)(p),) * 2

    hessian, gradient = jax.jit(jax.jacfwd(gradient_twice, has_aux=True))(p)
    np.testing.assert_allclose(gradient, slope(rate, p), rtol=1e-5)
    np.testing.assert_allclose(hessian, slope(lambda q: slope(rate, q), p), rtol=1e-3, atol=1e-9)


def test_derivative_in_an_edge_that_meets_a_cut():
    def total(edge):
        return rep.net_maternity(Piecewise(jnp.stack([15.0, edge, 45.0]), [0.1, 0.03])).births.sum()

    assert jax.jit(jax.grad(total))(30.0) == approx(0.07)


def test_float32_and_accelerators(forces):
    expected = rep.joint_rate(*forces)
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):
        both = jax.jit(jax.value_and_grad(lambda forces: rep.joint_rate(*forces)))
        single = jax.tree.map(jnp.asarray, forces)
        value, gradient = both(single)
        program = jax.export.export(both, platforms=["cuda", "tpu"])(single).mlir_module()
    assert value.dtype == np.float32
    assert value == approx(expected, abs=1e-7)
    assert gradient[1].c + gradient[3].c == approx(-1, abs=1e-5)  # the same extra mortality for all is lost growth
    assert "callback" not in program
    assert "f64" not in program


def test_sensitivities(forces, net):
    women, edges = net(*forces[2:]), np.array([0.0, 20, 30, np.inf])
    rate = root(women)
    generation = transform(women, rate, 1)
    by_age = rep.sensitivity(rep.intrinsic_rate, *forces[2:], ages=edges)
    births = [quad(lambda x: np.exp(-rate * x) * women(x), a, min(b, 130))[0] for a, b in zip(edges, edges[1:])]  # noqa: B905, RUF007
    np.testing.assert_allclose(by_age.log_derivatives[0], np.array(births) / generation, rtol=1e-7)  # Hamilton's
    assert by_age.derivatives[1].sum() == approx(-1)
    assert by_age.elasticities[0].sum() == approx(1 / (rate * generation))

    batch = rep.sensitivity(rep.joint_rate, forces[0].replace(tfr=[1.3, 0.0]), *forces[1:])
    moved = [rep.joint_rate(*forces[:2], forces[2].replace(mean=28 + h), forces[3]) for h in (1e-3, -1e-3)]
    assert batch.derivatives[2]["mean"][0] == approx((moved[0] - moved[1]) / 2e-3, rel=1e-6)
    assert batch.elasticities[2]["mean"][0] == approx(batch.derivatives[2]["mean"][0] * 28 / batch.value[0])
    assert np.isnan(batch.derivatives[2]["mean"][1])


def test_pooled_rate(forces, net):
    men, women = net(*forces[:2]), net(*forces[2:])
    assert rep.pooled(*forces, sex_ratio=1.05).rate == approx(
        root(lambda x: (1.05 * men(x) + women(x)) / 4.1), abs=1e-10
    )
    # Where 40% are men, Karmel's b_T is the same for both sexes, who each survive by their own life table.
    terms = [
        (w * s / 4.1, net(f, m))
        for w, f in [(0.4, forces[0]), (0.6, forces[2])]
        for s, m in [(1.05, forces[1]), (1, forces[3])]
    ]
    expected = root(lambda x: sum(weight * function(x) for weight, function in terms))
    assert rep.pooled(*forces, sex_ratio=1.05, male_share=0.4).rate == approx(expected, abs=1e-10)


def test_karmels_dominance_model():
    x, y = np.array([20.0, 30, 40]), np.array([25.0, 35, 45, 55])
    male, female = np.random.default_rng(0).uniform(0, 3, (2, 3, 4))
    couples = rep.compromise_marriages(male, female, 0.3, sex_ratio=1.05)
    np.testing.assert_allclose(couples, (1.05 * male) ** 0.3 * female**0.7)
    fertility = Function(lambda age, other: 0.2 - age / 400 - other / 1000, clocks=["age", "husband_age"])
    births = np.asarray(couples) * (0.2 - x[:, None] / 400 - y / 1000)
    result = rep.dominance_model(couples, fertility, x, y, 0.3)
    r = float(result.rate)

    def girls(wives_born, husbands_born):  # (21), with exponential births
        return np.exp(r * wives_born) ** 0.7 * np.exp(r * husbands_born) ** 0.3 * births

    assert girls(-x[:, None], -y).sum() == approx(1)
    assert result.female_progeny == approx(girls(0, x[:, None] - y).sum())
    assert result.male_progeny == approx(girls(y - x[:, None], 0).sum())
    assert np.sum(result.couples * births / couples) == approx(1)
    assert abs(result.rate_quadratic - r) < abs(result.rate_linear - r) / 10 < 1e-4
    assert np.sum(
        births.sum(1) * np.exp(-x * float(rep.dominance_model(couples, fertility, x, y, 0.0).rate))
    ) == approx(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: rep.intrinsic_rate(*f[2:], sex_ratio=105), "boys born for each girl"),
        (lambda f: rep.intrinsic_rate(*f[2:], stop=50), "Unknown keyword"),
        (lambda f: rep.intrinsic_rate(f[2].on("since_birth")), "Build a model"),
        (lambda f: rep.intrinsic_rate(f[2].on("year")), "`cohort=`"),
        (lambda f: rep.intrinsic_rate(jd.models.age(*f[2:]), f[3]), "its own mortality"),
        (lambda f: rep.intrinsic_rate(Hadwiger, Makeham), "is the class"),
        (lambda f: rep.two_sex(f[0], f[2]), "men's fertility and mortality"),
        (lambda f: rep.NetMaternity.from_groups([15, 20], [0.1], [937.0]), "at most 1"),
        (lambda f: rep.NetMaternity.from_groups([15, 20], [0.1, 0.2]), "needs 1 age groups"),
        (lambda f: rep.dominance_model([[1.0]], 0.1, [20], [25], 1.5), "`dominance`"),
    ],
)
def test_bad_input(forces, call, message):
    with pytest.raises(jd.InputError, match=message):
        call(forces)
