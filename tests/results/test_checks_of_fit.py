"""Observed against expected shares, the Wald test, and which results rest on a bound."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import jaxdemog as jd
from jaxdemog.forces import Constant, Effects, Piecewise

SCHOOLS = ["low", "middle", "high"]
MODEL = jd.models.age(Piecewise([15, 50], [0.1]) * Effects(school=SCHOOLS), parities=3)


def women(model, n=3000):
    rng = np.random.default_rng(0)
    lives = jd.simulate(model, n, 15, rng.uniform(25, 45, n), covariates={"school": rng.choice(SCHOOLS, n)})
    return lives.assign(village=lives["id"] % 12)


@pytest.fixture(scope="module")
def lives():
    return women(MODEL.replace(**{"fertility.effects.school_high": -0.2}))


@pytest.fixture(scope="module")
def fit(lives):
    return jd.fit(MODEL, jd.Episodes(lives))


def test_shares_by_parity_against_a_count_and_poissons_law(lives, fit):
    table = fit.fitted(jd.Episodes(lives), ages=[20, 30], by="school").query("school == 'high' and age == 30")
    at_30 = lives.query("school == 'high' and age < 30 <= age + length")
    assert set(table["people"]) == {len(at_30)}
    np.testing.assert_allclose(table["observed"], np.bincount(at_30["parity"].clip(0, 3)) / len(at_30))
    law = stats.poisson(15 * fit.model.forces["fertility"](20.0, school="high"))
    np.testing.assert_allclose(table["expected"], [*law.pmf(range(3)), law.sf(2)], atol=0.008)
    assert table["residual"].abs().max() < 3.5


def test_too_few_childless_are_remarked_on_until_the_model_has_frailty():
    episodes = jd.Episodes(women(jd.models.frailty(MODEL, 0, 0.15)))
    with pytest.warns(jd.Remark, match="parity 0 it expects"):
        jd.fit(MODEL, episodes).fitted(episodes)
    table = jd.fit(jd.models.frailty(MODEL, 0, 0.1), episodes).fitted(episodes)
    assert table["residual"].abs().max() < 4


def test_the_dead_against_kaplan_and_meier():
    model, rng = jd.models.age(Constant(0.1), Constant(0.03), parities=2), np.random.default_rng(0)
    lives = jd.simulate(model, 2000, 15, rng.uniform(20, 60, 2000))
    fit = jd.fit(model, jd.Episodes(lives))
    table = fit.fitted(jd.Episodes(lives), ages=[25, 45])
    last = lives.groupby("id").tail(1)
    ends = stats.CensoredData.right_censored(last["age"] + last["length"], last["cause"].isna())
    dead = table.query("parity == 'dead'")
    np.testing.assert_allclose(dead["observed"], stats.ecdf(ends).cdf.evaluate([25, 45]))
    np.testing.assert_allclose(dead["expected"], 1 - jd.measures.survival(fit.model, 15, [25, 45]), atol=0.005)
    np.testing.assert_allclose(table.groupby("age")[["observed", "expected"]].sum(), 1)


def test_a_panel_against_the_matrix_exponential():
    rates = {("well", "ill"): 0.2, ("ill", "well"): 0.1, ("ill", "dead"): 0.15}
    model = jd.Model({move: Constant(rate) for move, rate in rates.items()})
    lives = jd.simulate(model, 2000, 0, 6.001)
    seen = lives.merge(pd.DataFrame({"time": [0, 2, 4, 6]}), how="cross").query("age <= time < age + length")
    deaths = lives[lives["to"] == "dead"].eval("time = age + length").assign(state="dead")
    visits = jd.Panel(pd.concat([seen.assign(state=seen["from"]), deaths]), time="time", exact=["dead"])
    fit = jd.fit(model, visits)
    table = fit.fitted(visits, ages=[4])
    a, b, c = fit.model.parameters.values()
    np.testing.assert_allclose(
        table["expected"], linalg.expm(4 * np.array([[-a, a, 0], [b, -b - c, c], [0, 0, 0]]))[0], atol=0.01
    )
    counts = [*seen.query("time == 4")["from"].value_counts()[["well", "ill"]], (deaths["time"] < 4).sum()]
    np.testing.assert_allclose(table["observed"], np.array(counts) / 2000)


@pytest.mark.slow
@pytest.mark.remarks("*")
def test_too_few_childless_women_in_the_nsfg(data):
    folder = data / "histories/nsfg2002"
    names = {"id": "caseid", "born": "cmbirth", "exit": "cmintvw", "birth": "datend"}
    rows = jd.episodes(folder / "women.csv", folder / "live_births.csv", dates="cmc", ages=(10, None), **names)
    episodes = jd.Episodes(rows, weight="finalwgt")
    model = jd.models.parity([Piecewise([10, 18, 46], [0.02, 0.1]), Constant(0.1)], open_ended=True)
    with pytest.warns(jd.Remark, match="The model misses"):
        plain = jd.fit(model, episodes).fitted(episodes).query("age == 40").iloc[0]
    frail = jd.fit(jd.models.frailty(model, 0, 0.05), episodes).fitted(episodes, ages=[40]).iloc[0]
    at_40 = rows.query("age < 40 <= age + length")
    assert plain["observed"] == pytest.approx(np.average(at_40["parity"] == 0, weights=at_40["finalwgt"]))
    assert abs(frail["residual"]) < 2 < plain["residual"]


def test_the_plot_draws_the_table(lives, fit):
    axes = jd.plots.fitted(fit, jd.Episodes(lives), by="school")
    table = fit.fitted(jd.Episodes(lives), by="school")
    assert len(axes) == 3
    childless = table[(table["school"] == table["school"][0]) & (table["parity"] == 0)]
    np.testing.assert_allclose(axes[0].lines[0].get_ydata(), childless["expected"])
    np.testing.assert_allclose(axes[0].collections[0].get_offsets(), childless[["age", "observed"]])


def test_a_wald_test_against_the_closed_form(lives, fit):
    totals = lives.assign(births=lives["cause"] == "birth").groupby("school")[["births", "length"]].sum()
    logs = np.log(totals["births"] / totals["length"])
    statistic = totals["births"] @ (logs - np.average(logs, weights=totals["births"])) ** 2
    test = jd.wald_test(fit, "*.school_*").iloc[0]
    assert (test["statistic"], test["df"]) == (pytest.approx(statistic, rel=1e-4), 2)
    assert test["p_value"] == pytest.approx(stats.chi2.sf(statistic, 2), rel=1e-2)

    def all_pairs(model):
        _, middle, high = model.parameters.values()
        return {"middle": middle, "high": high, "gap": high - middle}

    pd.testing.assert_series_equal(jd.wald_test(fit, all_pairs).iloc[0], test)
    with pytest.raises(jd.InputError, match="0 is not inside the range"):
        jd.wald_test(fit, "*rates")


@pytest.mark.remarks("few-clusters")
def test_a_wald_test_by_design(lives):
    fit = jd.fit(MODEL, jd.Episodes(lives), cluster="village")
    effects = np.array(list(fit.model.parameters.values())[1:])
    statistic = effects @ np.linalg.solve(fit.covariance[1:, 1:], effects)
    test = jd.wald_test(fit, "*.school_*").iloc[0]
    assert test["statistic"] == pytest.approx(statistic)
    # Twelve clusters of nearly equal size leave just under 11 degrees of freedom.
    assert test["p_value"] == pytest.approx(stats.f.sf(statistic * 10 / 22, 2, 10), rel=0.01)


@pytest.mark.remarks("boundary", "statuses")
def test_an_empty_cell_marks_only_what_rests_on_it():
    counts = pd.DataFrame({"age": [10, 15, 20], "age_width": 5, "events": [0, 30, 90], "exposure": 1000.0})
    fit = jd.fit(Piecewise, counts)
    table = fit.estimate(lambda force: {"young": force(12.0), "older": force(22.0), "all": force.rates.sum()})
    assert fit.status == "boundary"
    assert dict(zip(table["quantity"], table["status"], strict=True)) == {
        "young": "boundary",
        "older": "converged",
        "all": "boundary",
    }
