"""Calibration, targets beside a likelihood, and profile intervals."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxdemog as jd
from jaxdemog import measures as M
from jaxdemog.forces import Constant, Gompertz, Hadwiger, Piecewise

pytestmark = pytest.mark.slow


def progression(model):
    return M.parity_progression(model, 0.0, 50.0)


def test_the_forward_solver_gives_back_known_parameters():
    def model(levels):
        return jd.models.parity([Hadwiger(level, 25.0 + 3 * m, 5.0) for m, level in enumerate(levels)], 0.005)

    truths = np.array([[2.2, 1.8, 0.6], [1.0, 3.0, 0.2]])
    targets = np.vstack([progression(model(truths.T)), [0.99, 0.7, 0.3]])
    with pytest.warns(jd.Remark, match="Out of reach: in 1 of 3"):
        result = jd.calibrate(model([1.0] * 3), measure=progression, target=targets, free="*.tfr")
    frame = result.to_frame()
    assert list(result.status) == ["converged", "converged", "unreachable"]  # too many die before a first birth
    np.testing.assert_allclose(frame[result.names][:2], truths, rtol=1e-5)
    assert frame[[f"{name}_se" for name in result.names]].isna().all(axis=None)
    assert list(result.targets) == ["population", "quantity", "element", "target", "value", "miss", "status"]
    assert result.targets["miss"][:6].abs().max() < 1e-6 < 0.01 < -result.targets["miss"][6]


def test_the_duration_solver_gives_back_known_parameters():
    def model(a, b):
        return jd.models.parity([0.3, Gompertz(a, b).on("since_birth")])

    def second_births(model):
        return M.expected_births(model, 20.0, np.array([24.0, 30.0]))

    result = jd.calibrate(model(0.2, 0.0), second_births, second_births(model(0.6, -0.3)))
    assert result.status == "converged"
    np.testing.assert_allclose([result.model.parameters[name] for name in result.names], [0.6, -0.3], rtol=1e-4)


def test_the_delay_solver_gives_back_known_parameters():
    def model(fecundability, after_loss):
        return jd.conception.Conception(Constant(fecundability), 0.25, after_loss, gestation=0.75, postpartum=0.5)

    # The closed form of Q at 6 and 12 months, for a fecundability of 0.2 a month and 4 months after a loss.
    target = [0.368226216516, 0.180463139770]
    free = ["fecundability*", "after_loss"]
    result = jd.calibrate(
        model(2.0, 0.25), lambda c: jd.conception.susceptible(c, 20.0, [20.5, 21.0]), target, free=free
    )
    assert result.status == "converged"
    assert sorted(result.to_frame().loc[0, result.names]) == pytest.approx([1 / 3, 2.4], rel=1e-5)


def test_australia_is_brought_to_a_joint_rate_of_zero():
    names = ["daughters_of_men", "male_mortality", "sons_of_women", "female_mortality"]
    australia, free = dict(zip(names, jd.examples.australia_1944(), strict=True)), names[::2]

    def sigma(forces):
        return jd.reproduction.joint_rate(**forces)

    result = jd.calibrate(australia, sigma, 0.0, free=free)
    assert (result.status, sigma(result.model)) == ("converged", pytest.approx(0, abs=1e-8))
    # The change is the smallest just when it is parallel to the gradient.
    slopes = jax.grad(sigma)(dict(result.model))
    change = np.concatenate([np.log(result.model[name].rates / australia[name].rates) for name in free])
    gradient = np.concatenate([slopes[name].rates * result.model[name].rates for name in free])
    np.testing.assert_allclose(change / np.linalg.norm(change), -gradient / np.linalg.norm(gradient), atol=1e-4)

    # With one free parameter, the root gives it back.
    def scaled(level):
        return australia | {"sons_of_women": australia["sons_of_women"] * Constant(level)}

    recovered = jd.calibrate(scaled(1.0), sigma, sigma(scaled(0.8)), free="*.constant.rate")
    assert recovered.to_frame()[recovered.names].squeeze() == pytest.approx(0.8, rel=1e-6)


def test_solvers_get_the_steps_that_the_start_needs():
    model = jd.Model({("a", "b"): Constant(12.0), ("b", "a"): 24.0})
    result = jd.calibrate(model, lambda m: M.state_probabilities(m, 15.0, 50.0)[1], 0.4)
    assert result.model.parameters["a_to_b.rate"] == pytest.approx(16, rel=1e-5)


def test_what_is_free_and_what_is_a_target():
    pair = (Hadwiger(1.0, 22.0, 3.0) + Hadwiger(1.0, 30.0, 3.0)).share("*.sd")
    assert "hadwiger1.sd" in jd.calibrate(pair, lambda f: [f(20.0), f(35.0)], [0.1, 0.05], free="hadwiger1").names
    table = pd.DataFrame({"year": [2, 1], "rate": [0.2, 0.1], "rat": 5.0})
    with pytest.warns(jd.Remark, match="nothing called rat,"):
        result = jd.calibrate(Constant([1.0, 2.0]), lambda f: {"rate": f.rate}, table, "year")
    np.testing.assert_allclose(result.model.rate, [0.1, 0.2], rtol=1e-6)
    # A slope changes by no more, in its effect at 50, than the level does.
    slope = jd.calibrate(Gompertz(5e-5, 0.09), lambda f: f(50.0), 5e-5 * np.exp(4.5 + 0.2)).model.b
    assert slope == pytest.approx(0.092, rel=1e-5)


WIDTHS, START = np.array([5.0, 10, 20]), np.array([0.02, 0.1, 0.03])
SCHEDULE = Piecewise([15, 20, 30, 50], START)


def tfr(force):
    return force.rates @ WIDTHS


def test_the_smallest_change():
    wanted = np.array([2.1, 0.9, 5.0])
    result = jd.calibrate(SCHEDULE, tfr, wanted)
    assert set(result.status) == {"converged"}
    for rates, level in zip(result.model.rates, wanted, strict=True):
        constraint = {"type": "eq", "fun": lambda v, level=level: START * np.exp(v) @ WIDTHS - level}
        best = optimize.minimize(lambda v: v @ v, np.zeros(3), constraints=constraint, tol=1e-14)
        np.testing.assert_allclose(rates, START * np.exp(best.x), rtol=1e-4)

    # Three targets that say one thing leave as much room as one.
    again = jd.calibrate(SCHEDULE, lambda f: tfr(f) * jnp.arange(1, 4), 2.1 * np.arange(1, 4))
    assert again.status == "converged"
    np.testing.assert_allclose(again.model.rates, result.model.rates[0], rtol=1e-4)


def test_errors_weight_conflicting_targets():
    table = pd.DataFrame({"area": ["x", "y"], "census": [0.10, 0.2], "survey": [0.13, np.nan]})
    se = {"census": 0.01, "survey": 0.02}
    frame = jd.calibrate(Constant(1.0), lambda f: dict.fromkeys(se, f.rate), table, by="area", se=se).to_frame()
    assert frame["area"].tolist() == ["x", "y"]
    np.testing.assert_allclose(frame[["rate", "rate_se"]], [[0.106, 12500**-0.5], [0.2, 0.01]], rtol=1e-6)
    # With room to spare, a target's error passes through to the measure.
    estimate = jd.calibrate(SCHEDULE, tfr, 2.1, se=0.05).estimate(tfr).loc[0]
    np.testing.assert_allclose(estimate[["value", "se"]].astype(float), [2.1, 0.05], rtol=0.02)


def test_east_germany_by_birth_order(data):
    def published(item, prefix):
        table = pd.read_csv(data / f"hfd/DEUTE{item}.txt", sep=r"\s+", skiprows=2).drop_duplicates()
        return table[[prefix + order for order in ("1", "2", "3", "4", "5p")]].to_numpy()

    def by_order(model):
        return {
            "births": M.expected_births(model, 12, 55, by="order"),
            "age": M.mean_age_at_birth(model, 12, 55, by="order"),
        }

    start = jd.models.parity([Hadwiger(1.5, 25.0 + m, 5.0) for m in range(5)], open_ended=True)
    target = {"births": published("patfr", "PATFR"), "age": published("pmab", "TMAB")}
    result = jd.calibrate(start, by_order, target)
    assert list(result.status) == ["converged"] * 4
    for name, values in by_order(result.model).items():
        np.testing.assert_allclose(values, target[name], rtol=2e-6)


COUNTS = pd.DataFrame({"age": [15, 20, 30], "age_width": WIDTHS, "events": [4.0, 50, 9], "exposure": [200.0, 500, 300]})


def best_with(level):
    """The constrained maximum: Lagrange's condition is rate = D / (M + multiplier * width)."""
    events, exposure = COUNTS["events"].to_numpy(), COUNTS["exposure"].to_numpy()
    multiplier = optimize.brentq(lambda m: events / (exposure + m * WIDTHS) @ WIDTHS - level, -14.99, 1e4, xtol=1e-13)
    rates = events / (exposure + multiplier * WIDTHS)
    return rates, 2 * np.sum(events * np.log(events / exposure / rates) - events + rates * exposure)


@pytest.mark.remarks("unreachable")
def test_a_target_as_a_constraint_and_as_a_penalty():
    free, held = jd.fit(SCHEDULE, COUNTS), jd.fit(SCHEDULE, [COUNTS, jd.Target(tfr, 2.1)])
    rates, deviance = best_with(2.1)
    assert held.status == "converged"
    np.testing.assert_allclose(held.model.rates, rates, rtol=1e-5)
    assert held.estimate(tfr)["se"].item() < 1e-4
    np.testing.assert_allclose(
        jd.likelihood_ratio_test(held, free).loc[0, ["statistic", "df"]], [deviance, 1], rtol=1e-4
    )

    pulled = jd.fit(SCHEDULE, [COUNTS, jd.Target(tfr, 2.1, se=0.2)])
    best = optimize.minimize_scalar(lambda level: best_with(level)[1] + ((level - 2.1) / 0.2) ** 2, (1.5, 2.2))
    assert pulled.targets["value"].item() == pytest.approx(best.x, rel=1e-5)
    assert jd.fit(SCHEDULE, [COUNTS, jd.Target(tfr, -1.0)]).status == "unreachable"


def test_a_profile_interval():
    interval = jd.fit(SCHEDULE, COUNTS).estimate(tfr, method="profile").loc[0]
    limits = [optimize.brentq(lambda level: best_with(level)[1] - 3.841459, *ends) for ends in ((1, 1.7), (1.7, 3))]
    np.testing.assert_allclose(interval[["lower", "upper"]].astype(float), limits, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((tfr, [[1.0, 2.0]]), {}, r"of shape \(\)"),
        ((tfr, np.inf), {}, "finite"),
        ((tfr, 2.0), {"se": 0.0}, "`se` must be above 0"),
        ((tfr, 2.0), {"free": "level"}, "No parameter matches 'level'"),
        ((lambda f: {"tfr": tfr(f)}, {"TFR": 2.0}), {}, "Use its names"),
        ((2.0, 2.0), {}, "must be a function"),
        ((tfr, 2.0), {"optimizer": "adam"}, "one of Optax's"),
    ],
)
def test_bad_targets_are_refused(arguments, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.calibrate(SCHEDULE, *arguments, **options)
