"""Fits with frailty: against SciPy, R's `survival`, and simulated women."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxdemog as jd
from jaxdemog.forces import Constant, Effects, Piecewise
from jaxdemog.models import frailty


def constant(rate=0.1, **frail):
    return frailty(jd.models.age(Piecewise([15, 50], [rate]), parities=3), **frail)


def recorded(lives):
    return lives.drop(columns="multiplier")


@pytest.fixture(scope="module")
def lives():
    last_age = np.random.default_rng(0).uniform(20, 50, 3000)
    return recorded(jd.simulate(constant(0.15, variance=0.4, sterile=0.1), 3000, 15, last_age))


@pytest.fixture(scope="module")
def fit(lives):
    return jd.fit(constant(sterile=0.2), jd.Episodes(lives))


def test_the_maximum_and_its_errors_are_those_of_a_negative_binomial_with_extra_zeros(lives, fit):
    births, years = (values.groupby(lives["id"]).sum() for values in (lives["cause"] == "birth", lives["length"]))

    def loglik(point):
        variance, sterile, rate = point
        chance = stats.nbinom.pmf(births, 1 / variance, 1 / (1 + variance * rate * years))
        of_times = stats.poisson.logpmf(births, years) + years  # the chance of a count is not that of its dates
        return np.sum(np.log(sterile * (births == 0) + (1 - sterile) * chance) - of_times)

    best = optimize.minimize(lambda p: -loglik(p), [0.4, 0.1, 0.15], method="Nelder-Mead", options={"xatol": 1e-7}).x
    assert fit.status == "converged"
    np.testing.assert_allclose(np.hstack(list(fit.model.parameters.values())), best, rtol=1e-3)
    assert fit.loglik == pytest.approx(loglik(best), abs=1e-4)
    steps = 1e-4 * np.eye(3)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    second = [[sum(i * j * loglik(best + i * a + j * b) for i, j in signs) / 4e-8 for a in steps] for b in steps]
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(-np.array(second)), rtol=0.02)


def test_estimates_and_saved_fits(fit, tmp_path):
    def closed_form(model):
        rate = model.forces["fertility"].rates[0]
        return model.sterile + (1 - model.sterile) * (1 + model.variance * 35 * rate) ** (-1 / model.variance)

    fit.save(tmp_path / "fit")
    loaded = jd.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.to_frame(), fit.to_frame())
    found = loaded.estimate(lambda model: jd.measures.childlessness(model, 15, 50), method="symmetric")
    pd.testing.assert_frame_equal(found, fit.estimate(closed_form, method="symmetric"), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.remarks("*")
@pytest.mark.parametrize("sterile", [0.02, 0.1])
def test_intervals_hold_where_a_variance_and_a_share_sterile_make_up_for_each_other(sterile):
    def childless(model):
        return model.sterile + (1 - model.sterile) * (1 + model.variance * 35 * model.forces["fertility"].rates[0]) ** (
            -1 / model.variance
        )

    truth = constant(0.06, variance=0.4, sterile=sterile)
    lives = recorded(jd.simulate(truth, 400_000, 15, 50)).eval("sample = id // 1000")
    table = jd.fit(truth, jd.Episodes(lives), "sample").estimate(childless).query("status == 'converged'")
    true = float(childless(truth))
    assert 0.005 < (table["upper"] < true).mean() < 0.05
    assert 0.005 < (table["lower"] > true).mean() < 0.05
    np.testing.assert_allclose(table["value"] - table["lower"], 1.96 * table["se"], rtol=0.3)


def test_weights_are_copies_of_women_and_the_rows_may_be_in_any_order(lives, fit):
    few = lives[lives["id"] < 1500]
    copied = pd.concat([few, few[few["id"] % 3 == 0].eval("id = id + 5000")]).sample(frac=1, random_state=0)
    weighted = jd.Episodes(few.assign(w=1 + (few["id"] % 3 == 0)), weight="w")
    both = [jd.fit(fit.model, data, errors="poisson").to_frame() for data in (jd.Episodes(copied), weighted)]
    columns = ["variance", "variance_se", "sterile", "loglik"]
    pd.testing.assert_frame_equal(both[0][columns], both[1][columns], rtol=1e-4)
    with pytest.raises(jd.InputError, match="same in all the rows of one woman"):
        jd.fit(fit.model, jd.Episodes(few.assign(w=1 + few["parity"]), weight="w"))


@pytest.mark.slow
def test_clusters_of_copies_add_no_information(lives, fit):
    doubled = pd.concat([lives, lives.eval("id = id + 5000")]).assign(village=lambda rows: rows["id"] % 5000)
    once = jd.fit(fit.model, jd.Episodes(lives), errors="sandwich")
    twice = jd.fit(fit.model, jd.Episodes(doubled), cluster="village")
    np.testing.assert_allclose(twice.covariance, once.covariance, rtol=0.01)
    np.testing.assert_allclose(np.diag(once.covariance), np.diag(fit.covariance), rtol=0.2)


@pytest.mark.slow
@pytest.mark.remarks("*")
def test_a_batch_with_a_barren_neighbour_and_float32(lives, fit):
    barren = pd.DataFrame({"id": [0, 1], "from": "parity 0", "parity": 0, "age": 15.0, "length": 9.0, "area": "b"})
    both = pd.concat([lives.assign(area="a"), barren])
    for dtype, rtol in [("float64", 1e-4), ("float32", 1e-2)]:
        table = jd.fit(constant(sterile=0.2), jd.Episodes(both), "area", dtype=dtype).to_frame()
        assert table["status"][0] == "converged" != table["status"][1]
        columns = ["variance", "variance_se", "sterile", "sterile_se"]
        np.testing.assert_allclose(table[columns][:1], fit.to_frame()[columns], rtol=rtol)


def assert_recovers(fit, truth):
    table = fit.estimate(lambda model: model.parameters, method="symmetric")
    table["truth"] = np.hstack([truth.parameters[name] for name in table["quantity"].unique()])
    assert fit.status == "converged"
    assert (abs(table["value"] - table["truth"]) <= 3.5 * table["se"]).all(), table


def from_age(lives, entry):
    """What is left of the episodes after each woman's age of entry."""
    waited = np.maximum(entry[lives["id"]] - lives["age"], 0)
    clocks = [clock for clock in ("age", "since_birth", "since_status") if clock in lives]
    later = lives.assign(length=lives["length"] - waited, **{clock: lives[clock] + waited for clock in clocks})
    return later[later["length"] > 0]


@pytest.mark.slow
@pytest.mark.remarks("late-entry")
def test_women_who_enter_late_with_a_covariate():
    rng, n = np.random.default_rng(1), 20_000
    effects = Effects(urban=-0.4)
    births = [Piecewise([15, 50], [0.2]) * effects, Constant(0.2) * effects]
    truth = frailty(jd.models.parity(births, open_ended=True).share("*.urban"), 0.5)
    lives = recorded(jd.simulate(truth, n, 15, 40, covariates={"urban": rng.integers(0, 2, n)}))
    seen = jd.Episodes(from_age(lives, rng.uniform(15, 35, n)))
    assert_recovers(jd.fit(truth.replace(variance=0.2), seen), truth)
    # Without the frailty the same women give the two equal rates as far apart.
    first, later = jd.fit(truth.baseline, seen).model.forces.values()
    assert later(30.0, urban=0) / first(30.0, urban=0) > 1.5


@pytest.mark.slow
def test_model_iv_and_latent_classes():
    later = Piecewise([0, 1, 4, np.inf], [0.02, 0.3, 0.12]).on("since_birth")
    births = {"single": [Constant(0.02), Constant(0.05)], "married": [Constant(0.3), later]}
    baseline = jd.models.marital(births, {("single", "married"): Constant(0.1)}, open_ended=True)
    truth = frailty(baseline, multipliers=[1, 0.2], shares=[0.7, 0.3])
    lives = recorded(jd.simulate(truth, 10_000, 15, 45))
    assert_recovers(jd.fit(frailty(baseline, multipliers=[1, 0.5]), jd.Episodes(lives)), truth)


@pytest.mark.slow
def test_a_census_of_parities():
    ages, parities = np.array([20, 30, 40, 50])[:, None], np.arange(4)
    law = stats.nbinom(2, 1 / (1 + 0.5 * 0.08 * (ages - 15)))
    shares = 0.1 * (parities == 0) + 0.9 * np.where(parities < 3, law.pmf(parities), law.sf(2))
    census = pd.DataFrame({"age": ages.repeat(4), "parity": np.tile(parities, 4), "women": 1e5 * shares.ravel()})
    model = frailty(jd.models.age(Constant(0.1), parities=3), 0.2, 0.2, start=15)
    fit = jd.fit(model, jd.Census(census))
    np.testing.assert_allclose(np.hstack(list(fit.model.parameters.values())), [0.5, 0.1, 0.08], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.remarks("boundary")
def test_a_variance_of_zero_and_its_test():
    """Births every five years vary less than Poisson's, and a few more for some women vary a little more."""

    def both_fits(births):
        rows = [(i, k, 15 + k * 30 / (n + 1), 30 / (n + 1), k < n) for i, n in enumerate(births) for k in range(n + 1)]
        data = jd.Episodes(pd.DataFrame(rows, columns=["id", "parity", "age", "length", "cause"]))
        return jd.fit(constant().baseline, data), jd.fit(constant(), data)

    plain, frail = both_fits([2, 3] * 40)
    assert (frail.status, frail.model.variance) == ("boundary", pytest.approx(0, abs=1e-6))
    assert jd.likelihood_ratio_test(plain, frail)["p_value"][0] == 1
    plain, frail = both_fits([0, 1, 2, 3, 5] * 16)
    test = jd.likelihood_ratio_test(plain, frail).iloc[0]
    assert test["statistic"] > 1
    assert test["p_value"] == pytest.approx(stats.chi2.sf(test["statistic"], 1) / 2)


@pytest.mark.slow
@pytest.mark.remarks("late-entry")
def test_what_late_entry_may_rest_on(lives, fit):
    late = from_age(lives, np.random.default_rng(0).uniform(15, 20, 3000))
    late = late[late.groupby("id")["parity"].transform("min") == 0]
    both = [jd.fit(fit.model, jd.Episodes(rows)).loglik for rows in (late, late.assign(since_birth=0, since_status=0))]
    assert both[0] == pytest.approx(both[1], abs=1e-6)
    with pytest.raises(jd.InputError, match="Add a column `parity`"):
        jd.fit(fit.model, jd.Episodes(late.drop(columns=["parity", "from", "to"])))
    model = frailty(jd.models.age(Piecewise([15, 50], [0.1]) * Effects(working=0.0), parities=3), start=15)
    with pytest.warns(jd.Remark, match="always had the working"):
        jd.log_density(model, jd.Episodes(late.eval("working = parity % 2")))


def test_populations_that_begin_at_different_ages_need_a_start(lives):
    both = pd.concat([lives.assign(area="a"), lives.eval("age = age + 10").assign(area="b")])
    with pytest.raises(jd.InputError, match="begin their risk at different ages"):
        jd.fit(frailty(jd.models.age(Constant(0.1), parities=3)), jd.Episodes(both), "area")


def test_each_episode_needs_its_woman(lives):
    with pytest.raises(jd.InputError, match="`id`"):
        jd.fit(constant(), jd.Episodes(lives.drop(columns="id")))


R = """
library(survival)
d <- read.csv("{path}")
d <- d[d$parity > 0, ]
f <- coxph(Surv(next.ivl, event) ~ I(age - 30) + I(ses == "lower") + frailty(id, eps = 1e-9), d, ties = "breslow",
           outer.max = 50)
write.csv(data.frame(value = c(f$history[[1]]$theta, coef(f))), row.names = FALSE)
"""


@pytest.mark.slow
@pytest.mark.remarks("boundary", "unseen-births")
def test_swedish_histories_against_r(data):
    """A baseline in many steps is nearly Cox's. Twins make some parities jump."""
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    path = data / "histories/eha_fert/fert.csv"
    output = subprocess.run(["Rscript", "-"], input=R.format(path=path), text=True, check=True, capture_output=True)
    reference = pd.read_csv(io.StringIO(output.stdout))["value"]

    rows = pd.read_csv(path).query("parity > 0")
    rows = rows.assign(since_birth=0.0, older=rows["age"] - 30, lower=1.0 * (rows["ses"] == "lower"))
    edges = np.r_[0, np.r_[0.6, 0.75:4:0.125, 4, 4.5, 5, 6, 7, 8, 10, 12, 17.665, np.inf] + 5e-4]
    force = Piecewise(edges, np.full(len(edges) - 1, 0.3)).on("since_birth") * Effects(older=0.0, lower=0.0)
    model = frailty(jd.models.age(force), start="entry")
    fit = jd.fit(model, jd.Episodes(rows, length="next.ivl", event="event"))
    found = fit.to_frame().filter(regex="(variance|older|lower)$").iloc[0]
    errors = fit.to_frame().filter(regex="(variance|older|lower)_se$").iloc[0]
    assert np.all(abs(found.to_numpy() - reference) < 0.1 * errors.to_numpy()), (found, reference)
