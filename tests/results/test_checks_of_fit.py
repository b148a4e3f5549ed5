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


def test_follow_up_that_stops_at_a_birth(lives, fit):
    early = jd.Episodes(lives.query("parity < 2"))
    assert fit.fitted(early)["residual"].abs().max() < 4
    with pytest.raises(jd.InputError, match="her own id"):
        fit.fitted(jd.Episodes(lives.eval("id = id // 2")))


@pytest.mark.slow
def test_deaths_that_are_found_at_visits():
    model = jd.Model({("well", "ill"): Constant(0.2), ("ill", "dead"): Constant(0.15)})
    lives, times = jd.simulate(model, 5000, 0, 12.001), pd.DataFrame({"time": [0, 4, 8, 12]})
    seen = lives.merge(times, how="cross").query("age <= time < age + length").eval("state = `from`")
    found = lives[lives["to"] == "dead"].assign(
        state="dead", time=lambda rows: 4 * np.ceil(rows.eval("age + length") / 4)
    )
    visits = jd.Panel(pd.concat([seen, found.query("time <= 12")]), time="time")
    assert jd.fit(model, visits).fitted(visits)["residual"].abs().max() < 4


@pytest.mark.slow
@pytest.mark.remarks("not-identified")
def test_a_share_that_rests_on_a_rate_without_data_is_unknown():
    rows = pd.DataFrame({"id": range(40), "parity": 0, "age": 20.0, "length": 5.0, "cause": None})
    first = rows[:10].assign(length=2.0, cause="birth")
    episodes = jd.Episodes(pd.concat([first, first.assign(parity=1, age=22.0, length=3.0, cause=None), rows[10:]]))
    second = Piecewise([20, 22, 25], [0.3, 0.1]).fix(rates_1=0.0)
    table = jd.fit(jd.models.parity([Constant(0.1), second]), episodes).fitted(episodes, ages=[24])
    assert list(table["expected"].isna()) == [False, True, True]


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
def test_the_childless_women_of_the_nsfg(data):
    folder = data / "histories/nsfg2002"
    names = {"id": "caseid", "born": "cmbirth", "exit": "cmintvw", "birth": "datend"}
    rows = jd.episodes(folder / "women.csv", folder / "live_births.csv", dates="cmc", ages=(10, None), **names)
    episodes = jd.Episodes(rows, weight="finalwgt")
    level, by_age = (Piecewise(edges, np.full(len(edges) - 1, 0.1)) for edges in ([10, 46], [*range(10, 41, 2), 46]))
    with pytest.warns(jd.Remark, match="parity 0 it expects"):
        jd.fit(jd.models.parity([level]), jd.Episodes(rows.query("parity == 0"), weight="finalwgt")).fitted(episodes)
    table = jd.fit(jd.models.parity([by_age, level], open_ended=True), episodes).fitted(episodes, ages=[20, 30, 40])
    childless, at_40 = table.query("parity == 0"), rows.query("age < 40 <= age + length")
    assert childless["observed"].iloc[-1] == pytest.approx(np.average(at_40["parity"] == 0, weights=at_40["finalwgt"]))
    assert childless["residual"].abs().max() < 2


def test_the_plot_draws_the_table(lives, fit):
    axes = jd.plots.fitted(fit, jd.Episodes(lives), by="school")
    table = fit.fitted(jd.Episodes(lives), by="school")
    assert len(axes) == 3
    childless = table[(table["school"] == table["school"][0]) & (table["parity"] == 0)]
    np.testing.assert_allclose(axes[0].lines[0].get_ydata(), childless["expected"])
    np.testing.assert_allclose(axes[0].collections[0].get_offsets(), childless[["age", "observed"]])


def test_a_wald_test_against_the_closed_form(lives, fit):
    totals = lives.assign(births=lives["cause"] == "birth").groupby("school", observed=True)[["births", "length"]].sum()
    logs = np.log(totals["births"] / totals["length"])
    statistic = totals["births"] @ (logs - np.average(logs, weights=totals["births"])) ** 2
    test = jd.wald_test(fit, "*.school_*").iloc[0]
    assert (test["statistic"], test["df"]) == (pytest.approx(statistic, rel=1e-4), 2)
    assert test["p_value"] == pytest.approx(stats.chi2.sf(statistic, 2), rel=1e-2)

    def all_pairs(model):
        _, middle, high = model.parameters.values()
        return {"middle": middle, "high": high, "gap": high - middle}

    pd.testing.assert_series_equal(jd.wald_test(fit, all_pairs).iloc[0], test)
    with pytest.warns(jd.Remark, match="contradict"):
        assert jd.wald_test(fit, lambda model: all_pairs(model)["high"] + np.array([0.1, 0.3]))["p_value"].isna().all()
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


@pytest.mark.remarks("boundary", "statuses")
def test_quantities_that_rest_on_two_empty_cells():
    """The log-likelihood falls by 1,000 times each rate, and may fall by 1.92 in all."""
    counts = pd.DataFrame({"age": [10, 15, 20], "age_width": 5, "events": [0, 0, 90], "exposure": 1000.0})

    def of_both(force):
        first, second = force.rates[:2]
        return {"product": first * second, "least": force.rates[:2].min(), "ratio": first / second}

    table = jd.fit(Piecewise, counts).estimate(of_both)
    np.testing.assert_allclose(table["value"], [0, 0, np.nan])
    np.testing.assert_allclose(table["upper"], [0.00096**2, 0.00096, np.inf], rtol=0.01)
