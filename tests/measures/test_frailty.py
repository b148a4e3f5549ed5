"""Measures of women who differ: against closed forms, and against an average of models that have no frailty."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxdemog as jd
from jaxdemog import measures
from jaxdemog.forces import Constant, Gompertz, Hadwiger, Piecewise
from jaxdemog.models import frailty
from tests.helpers import central_difference

POISSON = jd.models.age(Piecewise([15, 50], [0.1]), parities=6)


def negative_binomial(mean, variance, sterile=0.0):
    """The chances of 0 to 5 births, and of more."""
    law = stats.nbinom(1 / variance, 1 / (1 + variance * mean)) if variance else stats.poisson(mean)
    return sterile * np.eye(7)[0] + (1 - sterile) * np.append(law.pmf(range(6)), law.sf(5))


@given(st.sampled_from([0.0, 1e-5]) | st.floats(0.01, 4), st.floats(0, 0.5), st.floats(16, 50))
def test_constant_forces_give_the_negative_binomial(variance, sterile, age):
    model = frailty(POISSON, 1.0, 0.1).replace(variance=variance, sterile=sterile)
    expected = negative_binomial(0.1 * (age - 15), variance, sterile)
    np.testing.assert_allclose(measures.parity_distribution(model, 15, age), expected, atol=2e-6)


def test_it_is_brasss_model():
    brass = jd.brass.births(jd.brass.Brass(0.1, 0.4), 20.0)
    np.testing.assert_allclose(measures.parity_distribution(frailty(POISSON, 0.4), 15, 35)[:6], brass[:6], atol=1e-6)


def test_a_later_parity_tells_of_the_multiplier():
    model, variance = frailty(POISSON, 0.5), 0.5
    for parity in (0, 3):
        mean = (1 + variance * parity) / (1 + variance * 1.5)
        assert measures.expected_births(model, 30, 50, parity=parity) == pytest.approx(2 * mean, rel=1e-5)
    forces = measures.transition_forces(model, 30.0)
    np.testing.assert_allclose(np.diag(forces, 1)[:5], 0.1 * (1 + variance * np.arange(5)) / 1.75, rtol=1e-5)
    unread = measures.expected_births(model, 30, 50, parity=3, since_status=1)
    assert unread == pytest.approx(2 * mean, rel=1e-5)
    at_entry = frailty(POISSON, 0.5, start="entry")
    assert measures.expected_births(at_entry, 30, 50, parity=3) == pytest.approx(2, rel=1e-5)


def test_a_cohort_that_starts_late_is_remarked_on():
    with pytest.warns(jd.Remark, match="whole distribution of multipliers"):
        assert measures.expected_births(frailty(POISSON, 0.5), 30, 50) == pytest.approx(2, rel=1e-5)


def test_latent_classes():
    model = frailty(POISSON, multipliers=[1, 0.3, 2], shares=[0.5, 0.3, 0.2], sterile=0.1)
    expected = sum(share * negative_binomial(3.5 * z, 0, 0.1) for z, share in [(1, 0.5), (0.3, 0.3), (2, 0.2)])
    np.testing.assert_allclose(measures.parity_distribution(model, 15, 50), expected, atol=1e-6)
    assert list(model.parameters)[:5] == ["sterile", "multiplier_0", "multiplier_1", "multiplier_2", "share_1"]


def test_frailty_in_mortality_is_the_gamma_gompertz():
    force = Gompertz(2e-5, 0.1)
    model = frailty(jd.Model({("alive", "dead"): force}), 0.2, on="dead")
    ages = np.array([50.0, 90, 110])
    expected = (1 + 0.2 * 2e-4 * np.expm1(0.1 * ages)) ** -5
    np.testing.assert_allclose(measures.state_probabilities(model, 0, ages)[:, 0], expected, atol=2e-6)


def risky(z=1.0):
    """Childbirth is dangerous, so the survivors are the less fecund."""
    births = [Hadwiger(2.5 * z, 26.0, 5.0), Hadwiger(3.0 * z, 29.0, 5.0)]
    return jd.models.parity(births, [Constant(0.002), Constant(0.02), Constant(0.05)])


def gamma_nodes(variance, size=40):
    nodes, weights = special.roots_genlaguerre(size, 1 / variance - 1)
    return nodes * variance, weights / weights.sum()


def test_ratios_are_taken_after_averaging():
    (z, weights), model = gamma_nodes(0.3), frailty(risky(), 0.3)
    reached = weights @ measures.parity_attainment(risky(z), 12, 50)
    np.testing.assert_allclose(measures.parity_progression(model, 12, 50), reached[1:] / reached[:-1], rtol=1e-5)
    births = weights * measures.expected_births(risky(z), 12, 50)
    mean_age = births @ measures.mean_age_at_birth(risky(z), 12, 50) / births.sum()
    assert measures.mean_age_at_birth(model, 12, 50) == pytest.approx(float(mean_age), rel=1e-5)


def test_purging_selects():
    (z, weights), model = gamma_nodes(0.3), frailty(risky(), 0.3)
    alive = weights @ measures.parity_distribution(risky(z), 12, 50, alive=True)
    np.testing.assert_allclose(measures.parity_distribution(model.purged(50), 12, 50), alive / alive.sum(), atol=3e-6)
    lives = jd.simulate(model.purged(50), 20_000, 12, 50)
    survivors = weights * np.asarray(measures.survival(risky(z), 12, 50))
    assert lives.groupby("id")["multiplier"].first().mean() == pytest.approx(survivors @ z / survivors.sum(), abs=0.012)
    assert survivors @ z / survivors.sum() < 0.95


def test_gradients_and_batches():
    def childless(variance, sterile=0.05):
        return measures.childlessness(frailty(POISSON, 1.0, 0.1).replace(variance=variance, sterile=sterile), 15, 50)

    slopes = jax.grad(childless, (0, 1))(0.4, 0.05)
    assert slopes[0] == pytest.approx(central_difference(childless, 0.4), rel=1e-4)
    assert slopes[1] == pytest.approx(central_difference(lambda s: childless(0.4, s), 0.05), rel=1e-4)
    assert jax.grad(childless)(0.0) == pytest.approx(0.95 * np.exp(-3.5) * 3.5**2 / 2, rel=1e-3)
    variances = np.array([0.0, 0.4, 2.0])
    np.testing.assert_allclose(childless(variances), [childless(v) for v in variances], atol=1e-9)


def test_float32():
    with jax.enable_x64(False):
        single = measures.parity_distribution(frailty(POISSON, 0.5, 0.1), 15, 50)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, negative_binomial(3.5, 0.5, 0.1), atol=2e-5)


def model_iv():
    later = Constant(0.3) * Piecewise([0, 1, 4, np.inf], [0.05, 1, 0.4]).on("since_birth")
    births = {"single": [Piecewise([15, 45], [0.02]), later * 0.2], "married": [Piecewise([15, 45], [0.3]), later]}
    return jd.models.marital(births, {("single", "married"): Piecewise([15, 45], [0.1])}, open_ended=True)


@pytest.mark.slow
def test_model_iv_against_simulated_women():
    model, n = frailty(model_iv(), 0.5, 0.05), 200_000
    lives = jd.simulate(model, n, 15, 40)
    births = (lives["cause"] == "birth").groupby(lives["id"]).sum()
    assert measures.expected_births(model, 15, 40) == pytest.approx(births.mean(), abs=4 * births.sem())
    assert measures.childlessness(model, 15, 40) == pytest.approx((births == 0).mean(), abs=0.004)

    # Those who are married at 30 with one child, born four to five years before.
    at_30 = lives.query("age <= 30 < age + length and parity == 1 and marital == 'married'")
    chosen = at_30.loc[(at_30["since_birth"] + 30 - at_30["age"]).between(4, 5), "id"]
    further = births[chosen] - 1
    start = {"parity": 1, "status": "married", "since_birth": 4.5}
    assert measures.expected_births(model, 30, 40, **start) == pytest.approx(further.mean(), abs=4 * further.sem())
    assert measures.expected_births(model.baseline, 30, 40, **start) > further.mean() + 8 * further.sem()
    drawn = jd.simulate(model, 20_000, 30, 40, **start)
    assert (drawn["cause"] == "birth").sum() / 20_000 == pytest.approx(further.mean(), abs=5 * further.sem())


def test_simulated_women_keep_their_multiplier():
    lives = jd.simulate(frailty(POISSON, 0.5, 0.1), 50_000, 15, 50)
    women = lives.groupby("id").agg(low=("multiplier", "min"), z=("multiplier", "max"), parity=("parity", "max"))
    assert (women["low"] == women["z"]).all()
    assert stats.kstest(women["z"][women["z"] > 0], stats.gamma(2, scale=0.5).cdf).pvalue > 0.001
    observed = np.bincount(np.minimum(women["parity"], 6))
    assert stats.chisquare(observed, 50_000 * negative_binomial(3.5, 0.5, 0.1)).pvalue > 0.001


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variance": -1}, "variance"),
        ({"sterile": 1.5}, "sterile"),
        ({"on": "divorce"}, "divorce"),
        ({"variance": 1, "multipliers": [1, 2]}, "not both"),
        ({"multipliers": [1, 2], "shares": [0.5, 0.6]}, "add up to 1"),
        ({"shares": [0.5, 0.5]}, "give their `multipliers`"),
        ({"start": "marriage"}, "an age, or 'entry'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(jd.InputError, match=message):
        frailty(POISSON, **arguments)
