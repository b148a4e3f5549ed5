"""Covariates that follow a path, and measures over a sample's own covariates."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdemog as jd
from jaxdemog import measures
from jaxdemog.forces import Constant, Effects, Piecewise
from tests.helpers import central_difference

FORCE = Piecewise([15, 45], [0.1]) * Effects(enrolled=-1.5, school={"low": 0, "high": -0.3})
MODEL = jd.models.age(FORCE, parities=3)
PEOPLE = pd.DataFrame(
    {"school": ["low", "high", "high", "low"], "enrolled": [0, 0, 1, 0], "w": [1, 2, 3, 4], "area": list("aabb")}
)


def births(enrolled_for, high):
    return 0.1 * np.exp(-0.3 * high) * (enrolled_for * np.exp(-1.5) + 30 - enrolled_for)


def test_a_path_of_steps():
    covariates = {"enrolled": Piecewise([0, 23], [1.0]), "school": "high"}
    assert measures.expected_births(MODEL, 15, 45, covariates=covariates) == pytest.approx(births(8, 1), rel=1e-6)


@given(st.lists(st.floats(-1, 2), min_size=3, max_size=3))
def test_any_values_on_a_path(values):
    covariates = {"enrolled": dict(zip([0, 20, 35], values, strict=True)), "school": "low"}
    expected = 0.1 * np.exp(-1.5 * np.array(values)) @ [5, 15, 10]
    assert measures.expected_births(MODEL, 15, 45, covariates=covariates) == pytest.approx(expected, rel=1e-5)


def test_paths_of_labels_and_a_gradient():
    def total(effect):
        model = MODEL.replace(**{"fertility.effects.school_high": effect})
        return measures.expected_births(model, 15, 45, covariates={"enrolled": 0, "school": {0: "low", 25: "high"}})

    assert total(-0.3) == pytest.approx(1 + 2 * np.exp(-0.3), rel=1e-6)
    assert jax.grad(total)(-0.3) == pytest.approx(central_difference(total, -0.3), rel=1e-5)


def test_a_path_leaves_durations_intact():
    """The same model has the path written into its forces of age."""
    spacing = Piecewise([0, 2, np.inf], [0.02, 0.3]).on("since_birth")
    effects, by_age = Effects(enrolled=-1.0), Piecewise([0, 22.3, np.inf], [np.exp(-1), 1])
    on_path, written_in = (
        jd.models.parity([Constant(0.2) * factor, spacing * factor], open_ended=True) for factor in (effects, by_age)
    )
    covariates = {"enrolled": {0: 1, 22.3: 0}}
    expected = float(measures.expected_births(written_in, 15, 30))
    assert measures.expected_births(on_path, 15, 30, covariates=covariates) == pytest.approx(expected, rel=2e-5)

    lives = jd.simulate(on_path, 40_000, 15, 30, covariates=covariates)
    each = (lives["cause"] == "birth").groupby(lives["id"]).sum()
    assert each.mean() == pytest.approx(expected, abs=4 * each.sem())
    assert ((lives["age"] + lives["length"] / 2 < 22.3) == lives["enrolled"]).all()
    cut = lives[lives["cause"].isna() & (lives["enrolled"] == 1)]
    np.testing.assert_allclose(lives["since_birth"][cut.index + 1], cut["since_birth"] + cut["length"])


def test_a_sample_is_averaged_over_before_any_ratio():
    each, sample = births(30 * PEOPLE["enrolled"], PEOPLE["school"] == "high"), jd.Sample(PEOPLE, weight="w")
    reached = np.average([np.ones(4), 1 - np.exp(-each), 1 - np.exp(-each) * (1 + each)], 1, PEOPLE["w"])
    ratios = measures.parity_progression(MODEL, 15, 45, covariates=sample)
    np.testing.assert_allclose(ratios[:2], reached[1:] / reached[:-1], rtol=1e-5)


def test_groups_counterfactuals_and_their_labels():
    lives = jd.simulate(
        MODEL, 4000, 15, 45, covariates={name: np.tile(PEOPLE[name], 1000) for name in FORCE.clocks[1:]}
    )
    fit, sample = jd.fit(MODEL, jd.Episodes(lives)), jd.Sample(PEOPLE, weight="w", by="area")
    until_20 = sample.assign(enrolled={0: 1, 20: 0})
    table = fit.estimate(lambda model: measures.expected_births(model, 15, 45, covariates=until_20))

    def closed_form(model):
        rate, enrolled, high = model.parameters.values()
        of_low = rate[0] * (5 * jax.numpy.exp(enrolled) + 25)
        return of_low * (1 + np.array([2 / 3, 3 / 7]) * jax.numpy.expm1(high))

    assert list(table["label"]) == ["area a", "area b"]
    pd.testing.assert_frame_equal(table.drop(columns="label"), fit.estimate(closed_form), rtol=1e-5)
    listed = {"enrolled": 0, "school": ["low", "high"]}
    table = fit.estimate(lambda model: measures.parity_distribution(model, 15, 45, covariates=listed))
    assert list(table["label"][3:5]) == ["school low, parity 3", "school high, parity 0"]


def test_reproduction_rates_take_a_path_and_no_groups():
    on_path = {"enrolled": Piecewise([0, 23], [1.0]), "school": "low"}
    assert jd.reproduction.gross_reproduction_rate(FORCE, covariates=on_path) == pytest.approx(births(8, 0), rel=1e-5)
    with pytest.raises(jd.InputError, match="one group"):
        jd.reproduction.gross_reproduction_rate(MODEL, covariates=jd.Sample(PEOPLE, by="area"))


def test_survivors_of_a_sample_are_a_selection():
    model = jd.models.age(FORCE, Constant(0.01) * Effects(enrolled=2.0), parities=3).purged(45)
    weights = np.exp(-0.3 * np.exp(2 * PEOPLE["enrolled"]))
    expected = np.average(births(30 * PEOPLE["enrolled"], PEOPLE["school"] == "high"), weights=weights)
    assert measures.expected_births(model, 15, 45, covariates=jd.Sample(PEOPLE)) == pytest.approx(expected, rel=1e-5)


def test_a_person_with_several_rows_counts_once():
    with pytest.raises(jd.InputError, match="needs its person"):
        jd.Sample(PEOPLE.assign(id=[1, 2, None, None]))
    rows = PEOPLE.assign(id=[1, 2, 2, 3])
    with pytest.raises(jd.InputError, match=r"assign\(enrolled=...\)"):
        measures.expected_births(MODEL, 15, 45, covariates=jd.Sample(rows))
    found = measures.expected_births(MODEL, 15, 45, covariates=jd.Sample(rows).assign(enrolled=0))
    assert found == pytest.approx(2 + np.exp(-0.3), rel=1e-6)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"enrolled": {18: 1, 23: 0}, "school": "low"}, "no value at age 15"),
        ({"enrolled": {}, "school": "low"}, "must map ages to values"),
        ({"enrolled": 0, "school": Piecewise([0, 20], [1.0])}, "its value from each age on"),
        ({"enrolled": 0, "school": {0: "low", 20: "higher"}}, "higher"),
        (jd.Sample(PEOPLE.drop(columns="school")), "school"),
        (jd.Sample(PEOPLE.assign(school="none")), "levels that the model knows"),
        (jd.Sample(PEOPLE.assign(enrolled=np.nan)), "enrolled"),
        (jd.Sample(PEOPLE).assign(enroled=0), "No force reads"),
    ],
)
def test_bad_covariates(covariates, message):
    with pytest.raises(jd.InputError, match=message):
        measures.expected_births(MODEL, 15, 45, covariates=covariates)
