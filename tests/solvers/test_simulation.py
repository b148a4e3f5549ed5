"""Each model's measures against a million simulated women, and the episodes table itself."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdemog as jd
from jaxdemog import measures as M
from jaxdemog.forces import Constant, Effects, Function, Gompertz, Hadwiger, Piecewise

pytestmark = pytest.mark.slow

WOMEN = 1_000_000
PHI = [Hadwiger(2.5, 25.0, 5.0), Hadwiger(2.0, 28.0, 5.0)]
MU = [Constant(0.002), Constant(0.008), Constant(0.02)]
NUPTIALITY = {("single", "married"): Hadwiger(2.0, 24.0, 5.0), ("married", "single"): Constant(0.03)}
AFTER_BIRTH = Piecewise([0.75, 3, 50], [2.0, 1.0]).on("since_birth")
IN_MARRIAGE = Gompertz(1.5, -0.08).on("since_status")
MODELS = {
    "I": jd.models.age(PHI[0], MU[1], parities=2),
    "II": jd.models.parity(PHI, MU, Constant(0.004), open_ended=True),
    "III": jd.models.marital({"single": [Constant(0.01)] * 2, "married": PHI}, NUPTIALITY, MU),
    "IV": jd.models.marital(
        {"single": [Constant(0.01), None], "married": [PHI[0] * IN_MARRIAGE, PHI[1] * AFTER_BIRTH * IN_MARRIAGE]},
        NUPTIALITY,
        MU,
    ),
}


def agree(per_woman, expected):
    """Within four standard errors of the simulated mean."""
    per_woman = np.asarray(per_woman, float)
    assert np.all(abs(per_woman.mean(0) - expected) <= 4 * per_woman.std(0) / np.sqrt(len(per_woman)) + 1e-9)


def total(lives, values):
    return np.bincount(lives["id"], values, lives["id"].max() + 1)


@pytest.mark.parametrize("name", MODELS)
def test_measures_agree_with_a_million_women(name):
    model = MODELS[name]
    lives = jd.simulate(model, WOMEN, 15, 40, seed=1)
    birth, end = lives["cause"].isin(["birth", "childbirth"]), lives["age"] + lives["length"]
    births, survived = total(lives, birth), total(lives, lives["cause"].isna()) > 0
    agree(births, M.expected_births(model, 15, 40))
    agree(np.minimum(births, 2)[:, None] == range(3), M.parity_distribution(model, 15, 40))
    agree(total(lives, birth * (end - M.mean_age_at_birth(model, 15, 40).item())), 0)
    # Purging is discarding those who die.
    agree(total(lives, birth & (end < 30))[survived], M.expected_births(model.purged(40.0), 15, 30))
    if "marital" in lives:
        married = lives["marital"] == "married"
        agree(total(lives, birth & married), M.expected_births(model, 15, 40, by="status")[1])
        agree(total(lives, lives["length"] * married), M.time_spent(model, 15, 40, by="status")[1])


def test_first_births_agree_with_a_million_women():
    model = jd.models.first_birth(Gompertz(0.9, -0.03).on("age_at_status") * IN_MARRIAGE, *MU, Constant(0.04))
    lives = jd.simulate(model, WOMEN, 24, 50, since_status=1.0).drop_duplicates("id")
    agree(lives["length"], M.mean_wait(model, 24, 50, since_status=1.0))
    agree(lives.loc[lives["cause"] == "birth", "length"], M.mean_wait_for_birth(model, 24, 50, since_status=1.0))


def test_a_purged_model_has_no_early_deaths():
    model = MODELS["II"].purged(40.0)
    lives = jd.simulate(model, 100_000, 15, 30)
    assert lives["id"].nunique() == 100_000
    assert set(lives["cause"].dropna()) == {"birth"}
    agree(total(lives, lives["cause"] == "birth"), M.expected_births(model, 15, 30))


def test_waits_have_their_exact_distribution():
    """A narrow hump that a coarse look at the force would miss, in calendar time, with a covariate."""
    force = Hadwiger(30.0, 1990.0, 0.01).on("year") * Effects(group={"a": 0, "b": 0.5})
    group = np.tile(["a", "b"], 2500)
    lives = jd.simulate(jd.models.parity([force]), 5000, 15, 50, cohort=1960.3, covariates={"group": group})
    first = lives[lives["parity"] == 0]
    integral = force.integral(1975.0, (first["year"] + first["length"]).to_numpy(), group=group)
    assert stats.kstest(integral, "expon").pvalue > 0.01


def test_a_few_people_at_high_risk_are_not_missed():
    force, z = Constant(1e-5) * Effects(z=np.log(1e6)), np.arange(100_000) % 20_000 == 7
    lives = jd.simulate(jd.Model({("alive", "dead"): force}), len(z), 0, 3, covariates={"z": z})
    assert (lives.loc[z, "cause"] == "dead").all()


def test_the_episodes_table():
    x = np.linspace(15, 25, 500)
    lives = jd.simulate(MODELS["IV"], 500, x, 45, seed=3)
    assert list(lives) == [
        "id",
        "from",
        "parity",
        "marital",
        "age",
        "since_birth",
        "since_status",
        "length",
        "cause",
        "to",
    ]
    pd.testing.assert_frame_equal(lives, jd.simulate(MODELS["IV"], 500, x, 45, seed=3))
    assert not lives.equals(jd.simulate(MODELS["IV"], 500, x, 45, seed=4))
    np.testing.assert_allclose(lives.groupby("id")["age"].first(), x)
    before, after = lives.iloc[:-1][np.diff(lives["id"]) == 0], lives.iloc[1:][np.diff(lives["id"]) == 0]
    birth = (before["cause"] == "birth").to_numpy()
    np.testing.assert_allclose(after["age"], before["age"] + before["length"])
    np.testing.assert_allclose(after["since_birth"], (before["since_birth"] + before["length"]) * ~birth, atol=1e-12)
    np.testing.assert_allclose(after["since_status"], (before["since_status"] + before["length"]) * birth, atol=1e-12)
    np.testing.assert_array_equal(after["parity"], before["parity"] + birth)
    assert list(after["from"]) == list(before["to"])


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (MODELS["I"], (0, 15, 50), "`n` must be"),
        (MODELS["I"], (3, [15, 16], 50), "one for each of the 3"),
        (MODELS["I"], (3, 50, 15), "no less than"),
        (jd.models.age(Function(lambda x: 0.3 - x / 100)), (3, 15, 50), "`fertility` is -"),
        (jd.models.age(PHI[0], Constant(1.0)).purged(50.0), (3, 15, 50), "nobody survives"),
    ],
)
def test_bad_input_is_refused(model, arguments, message):
    with pytest.raises(jd.InputError, match=message):
        jd.simulate(model, *arguments)
