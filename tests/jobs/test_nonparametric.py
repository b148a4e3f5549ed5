"""Rates, tests and the Aalen-Johansen estimator, against SciPy, R and examples worked by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxdemog as jd
from jaxdemog.forces import Constant

COUNTS = pd.DataFrame(
    {
        "area": list("aabbaabb"),
        "cause": ["birth"] * 4 + ["death"] * 4,
        "age": [20, 25] * 4,
        "age_width": 5,
        "events": [30, 10, 12, 28, 0, 1, 0, 2],
        "exposure": [100, 50, 80, 120] * 2,
    }
)


def test_each_cause_has_its_own_partition():
    table = jd.rates(COUNTS, by=[], edges={"death": {"age": [20, 30]}})
    assert table[["cause", "age", "age_width", "events", "exposure"]].to_numpy().tolist() == [
        ["birth", 20, 5, 42, 180],
        ["birth", 25, 5, 38, 170],
        ["death", 20, 10, 3, 350],
    ]
    np.testing.assert_allclose(table["se"] ** 2, table["rate"] / table["exposure"])
    with pytest.raises(jd.InputError, match="An edge cuts its band"):
        jd.rates(COUNTS, edges={"age": [20, 22, 30]})


@given(st.floats(0.01, 30))
def test_limits_hold_for_small_counts(mean):
    table = jd.rates(pd.DataFrame({"k": range(120), "events": range(120), "exposure": 10.0}))
    assert (table.loc[0, "lower"], table.loc[0, "upper"]) == (0, pytest.approx(-np.log(0.025) / 10))
    covers = (table["lower"] <= mean / 10) & (mean / 10 <= table["upper"])
    assert stats.poisson(mean).pmf(range(120))[covers].sum() >= 0.95
    np.testing.assert_allclose(stats.poisson.sf(table["k"][1:] - 1, 10 * table["lower"][1:]), 0.025)


@pytest.mark.remarks("empty-cells", "rows-merged")
def test_hoems_test_is_the_likelihood_ratio_of_nested_fits():
    births = COUNTS[COUNTS["cause"] == "birth"]
    expected = [42 * 100 / 180, 38 * 50 / 170, 42 * 80 / 180, 38 * 120 / 170]
    reference = stats.power_divergence(births["events"], expected, ddof=1, lambda_="log-likelihood")
    result = jd.rates_test(COUNTS, "area", by="cause").loc[0]
    np.testing.assert_allclose(
        result[["statistic", "df", "p_value"]].astype(float), [reference.statistic, 2, reference.pvalue]
    )

    common, apart = jd.fit(Constant, births, "age"), jd.fit(Constant, births, ["age", "area"])
    nested = jd.likelihood_ratio_test(common, apart)
    np.testing.assert_allclose(nested[["statistic", "df"]].sum(), [reference.statistic, 2])
    with pytest.raises(jd.InputError, match="not to the same data"):
        jd.likelihood_ratio_test(jd.fit(Constant, births.assign(events=5), "age"), apart)
    with pytest.raises(jd.InputError, match="Swap them"):
        jd.likelihood_ratio_test(apart, common)


@given(st.integers(0, 1000))
def test_the_logrank_test_against_scipy(seed):
    rng = np.random.default_rng(seed)
    spells = pd.DataFrame({"group": [0, 1] * 20, "length": rng.integers(1, 9, 40) / 3, "event": rng.random(40) < 0.7})
    samples = [stats.CensoredData.right_censored(own["length"], ~own["event"]) for _, own in spells.groupby("group")]
    result = jd.logrank_test(spells, "group", event="event", time=0).loc[0]
    assert (result["df"], result["p_value"]) == (1, pytest.approx(stats.logrank(*samples).pvalue))

    # Cutting an episode in two makes its second part a late entry, and changes nothing.
    halves = pd.concat([spells.assign(age=0.0, event=False), spells.assign(age=spells["length"] / 2)]).eval(
        "length = length / 2"
    )
    assert jd.logrank_test(halves, "group", event="event", time="age")["statistic"].item() == pytest.approx(
        result["statistic"]
    )
    layered = jd.logrank_test(
        pd.concat([spells.assign(s=1), spells.assign(s=2)]), "group", event="event", strata="s", time=0
    )
    assert layered["statistic"].item() == pytest.approx(2 * result["statistic"])


def test_aalen_johansen_by_hand():
    spells = pd.DataFrame(
        {
            "age": [0, 0, 0, 1, 1],
            "length": [1, 2, 3, 1, 2],
            "from": list("aaaba"),
            "to": ["b", "c", None, "c", None],
            "w": 2,
        }
    )
    table = jd.aalen_johansen(spells, state="from", event="to")
    # At 1, one of three leaves a; the late entrant is not yet at risk. At 2, one of three leaves a, and b empties.
    assert table["state"].tolist() == list("abcabc")
    np.testing.assert_allclose(table["value"], [2 / 3, 1 / 3, 0, 4 / 9, 0, 5 / 9])
    assert table["se"][3] == pytest.approx(4 / 9 * np.sqrt(2 / 6))
    weighted = jd.aalen_johansen(spells, state="from", event="to", weight="w")
    pd.testing.assert_frame_equal(weighted, jd.aalen_johansen(pd.concat([spells] * 2), state="from", event="to"))


def test_aalen_johansen_against_r(data):
    folder = data / "histories/etm_abortion"
    spells, reference = (
        pd.read_csv(folder / "abortion.csv").eval("length = exit - entry"),
        pd.read_csv(folder / "ref_aalen_johansen.csv"),
    )
    table = jd.aalen_johansen(spells, "group", time="entry")
    table["state"] = [0 if state == "none" else state for state in table["state"]]
    both = reference.merge(
        table.astype({"state": int, "entry": int}),
        left_on=["group", "week", "state"],
        right_on=["group", "entry", "state"],
    )
    assert len(both) == len(reference)
    np.testing.assert_allclose(both[["value", "se"]], both[["prob", "se_greenwood_etm"]], atol=1e-8)


def test_a_model_can_be_held_against_the_estimator():
    model = jd.Model({("well", "ill"): Constant(0.2), ("ill", "well"): Constant(0.3), ("ill", "dead"): Constant(0.1)})
    last = (
        jd.aalen_johansen(jd.simulate(model, 2000, 0, 5), state="from", event="to")
        .tail(3)
        .set_index("state")
        .loc[list(model.states)]
    )
    assert np.all(abs(last["value"] - np.asarray(jd.transition_probabilities(model, 0, 5)[0])) < 3.5 * last["se"])


def test_a_test_of_rates_keeps_every_group():
    counts = pd.DataFrame({"region": ["n", "n", None, None, "e", "e"], "g": list("ababab")})
    counts = counts.assign(events=[10, 30, 5, 50, 0, 0], exposure=[100, 100, 100, 100, 0, 0])
    table = jd.rates_test(counts, "g", by="region")
    assert table[["df", "status"]].to_numpy().tolist() == [[0, "no_data"], [1, "converged"], [1, "converged"]]
    with pytest.warns(jd.Remark, match="give 1 of the degrees of freedom"):
        jd.rates_test(counts.assign(exposure=100), "g")


def test_aalen_johansen_at_its_edges():
    lives = pd.DataFrame({"g": list("aabb"), "age": 0.0, "length": [1, 2, 2, 2], "cause": ["x", "x", None, None]})
    last = jd.aalen_johansen(lives, by="g").query("age == 2 and state == 'none'")
    both = np.exp(-stats.chi2.ppf(0.95, 1) / 4)  # the chance for each of two people, at the profile limit
    np.testing.assert_allclose(last[["value", "lower", "upper"]], [[0, 0, 1 - both], [1, both, 1]])
    with pytest.warns(jd.Remark, match="nobody is at risk"):
        jd.aalen_johansen(lives.assign(age=[0, 0, 10, 10]))
