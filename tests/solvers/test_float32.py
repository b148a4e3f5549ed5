"""Float32, JAX's default, against float64: values, and derivatives in both modes, compiled as a user's would be."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxdemog as jd
from jaxdemog import conception as C
from jaxdemog import measures as M
from jaxdemog import reproduction as R
from jaxdemog.forces import CoaleMcNeil, Constant, Gompertz, Hadwiger, Makeham, Piecewise
from tests.conception import exact
from tests.helpers import central_difference

pytestmark = pytest.mark.slow

# The suite's one flag turns optimisation off, and this turns it on again.
DEFAULT_FLAGS = {"xla_backend_optimization_level": 3}
DEATHS, MARRIAGE_AGES = Makeham(5e-5, 0.09, 1e-3), np.array([15.0, 20, 25, 30])


def in_float32(fn, *arguments):
    with jax.enable_x64(False):
        result = jax.jit(fn, compiler_options=DEFAULT_FLAGS)(*(jnp.asarray(np.array(a)) for a in arguments))
    assert {leaf.dtype for leaf in jax.tree.leaves(result)} == {np.dtype("float32")}
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), result)


def forward(tfr, mean, sd):
    return M.expected_births(jd.models.age(Hadwiger(tfr, mean, sd), DEATHS), 0.0, 50.0)


def backward(first, second, deaths):
    model = jd.models.parity([Constant(first), Constant(second)], [Constant(0.01), Constant(deaths), Constant(0.1)])
    return M.expected_births(model.purged(45.0), 20.0, 30.0)


def duration(dead_time, rate, first):
    later = Piecewise(jnp.stack([dead_time, 99.0]), rate[None]).on("since_birth")
    return M.expected_births(jd.models.parity([Constant(first), later]), 20.0, 28.0)


def delay(fecundability, after_loss, postpartum):
    model = C.Conception(Constant(fecundability), 0.25, after_loss, 0.75, postpartum, parities=6)
    return M.expected_births(model, 20.0, 28.0)


def root(tfr, mean, level):
    return R.intrinsic_rate(Hadwiger(tfr, mean, 5.5), Makeham(level, 0.09, 1e-3))


SOLVERS = {
    forward: ([1.2, 25, 4], [5, 32, 7]),
    backward: ([0.05, 0.05, 0.02], [0.2, 0.2, 0.05]),
    duration: ([0.5, 0.1, 0.1], [1.5, 0.5, 0.4]),
    delay: ([1, 0.1, 0.2], [4, 0.5, 1.2]),
    root: ([1.3, 25, 2e-5], [3, 32, 1e-4]),
}


MARKS = {forward: pytest.mark.main_job}


@pytest.mark.parametrize("solver", [pytest.param(fn, id=fn.__name__, marks=MARKS.get(fn, ())) for fn in SOLVERS])
def test_gradients_at_200_random_points(solver):
    points = np.random.default_rng(0).uniform(*SOLVERS[solver], (200, 3))

    def of_point(point):
        return solver(*point)

    def in_both_modes(point):
        return jax.value_and_grad(of_point)(point), jax.jacfwd(of_point)(point)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(of_point)))(points)
    (single, reverse), tangents = in_float32(jax.vmap(in_both_modes), points)
    np.testing.assert_allclose(single, values, rtol=1e-5)
    # A small derivative is a difference of terms as large as the value, so it is lost in some 25 roundings of that.
    allowed = 1e-4 * abs(slopes) + 3e-6 * abs(values[:, None] / points)
    assert np.max(abs(reverse - slopes) / allowed) < 1
    assert np.max(abs(tangents - slopes) / allowed) < 1


@pytest.mark.main_job
def test_births_are_proportional_to_the_tfr_one_population_at_a_time():
    points = np.random.default_rng(0).uniform(*SOLVERS[forward], (200, 3)).tolist()
    with jax.enable_x64(False):
        both = jax.jit(jax.value_and_grad(forward), compiler_options=DEFAULT_FLAGS)
        values, slopes = np.array([both(*point) for point in points]).T
    np.testing.assert_allclose(slopes * np.array(points)[:, 0], values, rtol=1e-5)


# In what follows `s` is near 1, and moves a level, a shape and an age.
def parities(s):
    return jd.models.parity([Hadwiger(2.2 * s, 26.0 * s, 5.0), Hadwiger(2.0, 29.0, 5.0 * s)], [0.002, 0.004, 0.008])


def marriages(s):
    fertility = {"single": None, "married": [Gompertz(0.4 * s, -0.1).on("since_status")]}
    return jd.models.marital(fertility, {("single", "married"): Constant(0.2 * s)}, 0.01)


def women(s):
    return C.Conception(
        Constant(2.4 * s), 0.25, s / 3, 0.75, 0.5 * s, mortality=0.01, terminal=0.02, sterile=0.05, parities=3
    )


def men_and_women(s):
    return Hadwiger(1.2 * s, 32.0, 7.0), DEATHS, Hadwiger(1.1, 28.0 * s, 5.0), Makeham(4e-5 * s, 0.09, 1e-3)


def of_a_model(measure, **options):
    return lambda s: measure(parities(s), 15.0, 34.0 * s, **options)


def of_a_woman(measure, **options):
    return lambda s: measure(women(s), 20.0, 22.3 * s, **options)


def rates_of(result):
    return result.rate, result.rate_quadratic, result.rate_wicksell


def by_marriages(index):
    def measure(s):
        births = Gompertz(0.3 * s, -0.15).on("since_status")
        return R.one_sex(index(Hadwiger(0.9, 24.0 * s, 4.0), births, DEATHS, end=50.0)).rate

    return measure


def dominance(s):
    ages = np.array([25.0, 35.0])
    return R.dominance_model(s * jnp.array([[5.0, 3.0], [1.0, 6.0]]), 0.1, ages, ages + 3, 0.4 * s)[:4]


def marriage_coefficients(s):
    return R.marriage_coefficients(Hadwiger(8.0, 35.0, 12.0), Hadwiger(9.0 * s, 33.0, 12.0), DEATHS, MARRIAGE_AGES)


def marriage_wave(s):
    path = R.marriage_path("permanent increase", 3.3 * s)
    return R.marriage_wave([[0.2] * 3, [0.05] * 3, [0.5] * 3], s * jnp.full((3, 4), 0.4), MARRIAGE_AGES, path, 6)[2:]


FEW_ARGUMENTS = (
    *("expected_births", "mean_age_at_birth", "mean_wait", "mean_wait_for_birth", "parity_attainment"),
    "childlessness",
    *("parity_distribution", "parity_progression", "state_probabilities", "survival", "time_spent"),
    *("transition_probabilities", "average_force"),
)
MEASURES = {getattr(M, name): of_a_model(getattr(M, name)) for name in FEW_ARGUMENTS} | {
    M.expected_events: of_a_model(M.expected_events, cause="death"),
    M.wait_distribution: of_a_model(M.wait_distribution, waits=8.0),
    M.further_births: lambda s: M.further_births(parities(s), 15.0, 25.0 * s, 50.0),
    M.duration_probabilities: lambda s: M.duration_probabilities(marriages(s), 20.0, 26.0, status_within=2.1 * s),
    M.transition_forces: lambda s: M.transition_forces(parities(s).purged(45.0 * s), np.array([22.0, 30.0])),
    M.life_expectancy: lambda s: M.life_expectancy(Gompertz(2e-5, 0.11 * s), 60.0 * s),
    M.life_table: lambda s: M.life_table(Gompertz(2e-5 * s, 0.11), [0, 60, 90])[1:],
    M.tempo_adjusted_fertility: lambda s: M.tempo_adjusted_fertility(
        s * jnp.ones((3, 1)), 25 + s * jnp.array([[0.0], [0.25], [0.5]])
    )[1],
    C.alive: of_a_woman(C.alive),
    C.at_risk: of_a_woman(C.at_risk),
    C.susceptible: of_a_woman(C.susceptible),
    C.waiting: of_a_woman(C.waiting),
    C.unconditional_fecundability: of_a_woman(C.unconditional_fecundability),
    C.fetal_losses: of_a_woman(C.fetal_losses, most=12),
    C.truncation_factor: lambda s: C.truncation_factor(women(s), 20.0, 20.6, 22.0),
    C.parity_transitions: lambda s: [v[:2] for v in C.parity_transitions(women(s), 20.0, 21.6, 0.5)],
    C.age_at_birth: lambda s: C.age_at_birth(women(s), 20.0, [20, 22.1, 24.1]),
    C.cohort: lambda s: C.cohort(women(s), 20.0, [23.0]),
    R.intrinsic_rate: lambda s: R.intrinsic_rate(*men_and_women(s)[2:]),
    R.joint_rate: lambda s: R.joint_rate(*men_and_women(s)),
    R.gross_reproduction_rate: lambda s: R.gross_reproduction_rate(men_and_women(s)[0]),
    R.net_maternity: lambda s: R.net_maternity(*men_and_women(s)[2:])(27.0),
    R.one_sex: lambda s: (*rates_of(one := R.one_sex(*men_and_women(s)[2:])), one.generation_length / 1000),
    R.two_sex: lambda s: rates_of(R.two_sex(*men_and_women(s))),
    R.pooled: lambda s: R.pooled(*men_and_women(s), sex_ratio=1.05).rate,
    R.karmel: by_marriages(R.karmel),
    R.clark_dyne: by_marriages(R.clark_dyne),
    R.dominance_model: dominance,
    R.compromise_marriages: lambda s: R.compromise_marriages(s, 0.5, 0.4 * s, sex_ratio=1.05),
    R.crude_rate: lambda s: R.crude_rate(CoaleMcNeil(0.9, 24.0 * s, 5.0), [15, 25, 50], [100.0, 200.0]),
    R.replacement_index: lambda s: R.replacement_index(100.0, 400.0, men_and_women(s)[3] * s),
    R.stable_population: lambda s: R.stable_population(0.01 * s, men_and_women(s)[3]),
    R.sensitivity: lambda s: R.sensitivity(R.intrinsic_rate, *men_and_women(s)[2:]).log_derivatives,
    R.marriage_coefficients: marriage_coefficients,
    R.marriage_wave: marriage_wave,
    R.marriage_path: lambda s: R.marriage_path("permanent increase", 6.0 * s)(2.0),
    jd.brass.births: lambda s: jd.brass.births(jd.brass.Brass(0.2 * s, 0.5), 10.0, had=2, elapsed=5.0 * s, cap=5),
    jd.brass.palm: lambda s: jd.brass.palm(jd.brass.Brass.of(2.0, 12.0, 0.08 * s), 10.0, cap=5),
    jd.brass.expected_births: lambda s: jd.brass.expected_births(jd.brass.Brass(0.2, 0.5 * s), 10.0, cap=5),
    jd.brass.conceptions: lambda s: jd.brass.conceptions(jd.brass.BetaGeometric(0.3 * s, 0.1), [1, 6]),
    jd.brass.waiting: lambda s: jd.brass.waiting(jd.brass.Geometric(0.3 * s), [1, 6]),
}


@pytest.mark.parametrize("measure", MEASURES, ids=lambda fn: f"{fn.__module__.split('.')[1]}.{fn.__name__}")
def test_a_measure_and_its_derivative(measure):
    def flat(s):
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(MEASURES[measure](s))])

    double = jax.jit(flat)
    value, slope = np.asarray(double(1.0)), central_difference(double, 1.0)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, value.shape)

    def in_both_modes(s, weights):
        value, tangent = jax.linearize(flat, s)
        return value, tangent(jnp.ones_like(s)), jax.linear_transpose(tangent, s)(weights)[0]

    single, forward_slope, reverse_slope = in_float32(in_both_modes, 1.0, weights)
    # These are small differences of running totals near 1, so their rounding error is absolute.
    floor = 1e-5 * (measure in (C.susceptible, C.waiting, C.unconditional_fecundability))
    assert abs(slope).max() > 1e-3 * abs(value).max()
    np.testing.assert_allclose(single, value, rtol=0, atol=max(2e-5 * abs(value).max(), floor))
    np.testing.assert_allclose(forward_slope, slope, rtol=0, atol=max(1e-4 * abs(slope).max(), floor))
    assert reverse_slope == pytest.approx(weights @ slope, abs=max(1e-4 * weights @ abs(slope), floor))


def test_no_measure_is_left_out():
    functions = {getattr(module, name) for module in (M, C, R) for name in module.__all__}
    assert {fn.__name__ for fn in functions if not isinstance(fn, type)} == {
        fn.__name__ for fn in MEASURES if "brass" not in fn.__module__
    }


@pytest.mark.parametrize("last", [100, 120])
def test_life_tables_to_ages_that_nobody_reaches(last):
    a, b = np.array([[5e-5, 1e-5, 3e-6, 5e-5, 1e-6], [0.09, 0.11, 0.12, 0.11, 0.135]])[..., None]
    ages = np.linspace(0, last, 11)
    ex = in_float32(lambda a, b: M.life_table(Gompertz(a, b), ages).ex, a[:, 0], b[:, 0])
    np.testing.assert_allclose(ex, special.hyperu(1, 1, a / b * np.exp(b * ages)) / b, rtol=1e-5)


def test_the_average_force_of_a_parity_that_few_have():
    def reached(years):
        return exact.attainment(years, 2.4, 0.25, 1 / 3, 0.75, 0.5, 10)[0]

    share, flow = -np.diff(reached(20.0)), (reached(20 + 1e-5) - reached(20 - 1e-5))[1:] / 2e-5
    model = C.Conception(2.4, 0.25, 1 / 3, 0.75, 0.5)
    forces = in_float32(lambda: M.average_force(model, 20.0, 40.0, by="parity"))
    # A chance is right to about 1e-6, so a force is right to that over the chance. Below 1e-5 it is not given.
    assert np.all(abs(forces[5:10] - flow[5:] / share[5:]) < 2e-6 / share[5:])
    assert np.isnan(forces[:4]).all()


def test_mild_conception_models_are_not_refused():
    rho, theta, postpartum = np.array([[2.4, 0.25, 2.0], [2.4, 0.25, 30.0], [0.01, 0.25, 0.5], [0.01, 0.99, 0.5]]).T
    model = C.Conception(Constant(rho), Constant(theta), 0.3, 0.75, postpartum, parities=6)
    expected = [
        exact.attainment(10.0, r, t, 0.3, 0.75, p, 9)[0, 1:].sum()
        for r, t, p in zip(rho, theta, postpartum, strict=True)
    ]
    np.testing.assert_allclose(in_float32(lambda: M.expected_births(model, 20.0, 30.0)), expected, rtol=1e-5)
