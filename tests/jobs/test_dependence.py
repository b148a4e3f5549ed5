"""Rows, fits and covariates that are not as independent or as tame as they look. All data here are simulated."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize, root

import jaxdemog as jd
from jaxdemog._core.components import slots, with_values
from jaxdemog.forces import Constant, Effects, Function, Gompertz, Hadwiger
from tests.forces.test_conformance import EXAMPLES
from tests.helpers import simulated_counts

pytestmark = pytest.mark.slow

DEATHS = simulated_counts(Gompertz(2e-5, 0.1), np.arange(60, 80), 1000.0, seed=0)


@pytest.mark.remarks("overlapping-ages", "repeated-rows")
def test_rows_that_count_people_twice_are_refused_or_remarked_on():
    groups = DEATHS.groupby(DEATHS["age"] // 5 * 5)[["events", "exposure"]].sum().reset_index().assign(age_width=5.0)
    with pytest.raises(jd.InputError, match="repeats an earlier row"):
        jd.fit(Gompertz, pd.concat([DEATHS, DEATHS]))
    with pytest.raises(jd.InputError, match="total of narrower groups"):
        jd.fit(Gompertz, pd.concat([DEATHS, groups]))
    assert "repeat an earlier one" in jd.fit(Gompertz, pd.concat([DEATHS, DEATHS[:3]])).remarks[0]
    assert "overlap" in jd.fit(Gompertz, pd.concat([DEATHS, groups.assign(exposure=4000.0)])).remarks[0]
    assert not jd.fit(Gompertz, pd.concat([DEATHS.assign(g=0), groups.assign(g=1)]), "g").remarks


def test_sandwich_errors_take_a_persons_episodes_together():
    events = np.random.default_rng(0).negative_binomial(1, 0.2, 400)
    person = np.repeat(np.arange(400), events + 1)
    last = np.diff(person, append=-1) != 0
    episodes = pd.DataFrame({"id": person, "length": 20 / (events + 1)[person], "cause": ~last * 1})
    fit = jd.fit(Constant, jd.Episodes(episodes), errors="sandwich")
    assert fit.to_frame()["rate_se"][0] == pytest.approx(events.std(ddof=1) / 20 / np.sqrt(400))


@pytest.mark.remarks("survey-weights")
def test_weights_that_gross_up_draw_a_remark():
    rng = np.random.default_rng(0)
    episodes = pd.DataFrame({"length": rng.exponential(5, 100), "cause": 1, "arm": [0, 1] * 50, "w": 25})
    assert not jd.fit(Constant, jd.Episodes(episodes, weight="w")).remarks
    episodes["w"] = rng.uniform(2000, 9000, 100).round()
    assert "survey's weights" in jd.fit(Constant, jd.Episodes(episodes, weight="w")).remarks[0]
    with pytest.warns(jd.Remark, match="survey's weights"):
        jd.logrank_test(episodes, "arm", time=0, weight="w")


@pytest.mark.remarks("overdispersion")
def test_fits_that_share_clusters_or_data_draw_a_remark():
    survey = pd.DataFrame({"psu": np.repeat(range(10), 2), "g": ["a", "b"] * 10, "exposure": 300.0})
    survey["events"] = np.random.default_rng(0).poisson(30, 20)
    a, b = (jd.fit(Constant, survey[survey["g"] == g], cluster="psu") for g in "ab")
    with pytest.warns(jd.Remark, match="share 10 clusters"):
        jd.estimate(lambda a, b: jnp.log(b.rate / a.rate), a, b)
    with pytest.warns(jd.Remark, match="same data"):
        jd.estimate(lambda a, b: a.rate - b(70.0), jd.fit(Constant, DEATHS), jd.fit(Gompertz, DEATHS))
    assert jd.estimate(lambda x, y: x.rate - y.rate, a, a)["se"][0] == 0


@pytest.mark.remarks("overdispersion")
def test_a_likelihood_ratio_needs_the_same_data_and_nested_laws(recwarn):
    full = jd.fit(Gompertz, DEATHS)
    recwarn.clear()
    assert jd.likelihood_ratio_test(jd.fit(Constant, DEATHS), full)["status"][0] == "converged"
    assert not [w for w in recwarn if "special case" in str(w.message)]
    for other in (DEATHS.assign(exposure=1001.0), DEATHS.assign(events=DEATHS["events"].to_numpy()[::-1])):
        with pytest.raises(jd.InputError, match="not to the same data"):
            jd.likelihood_ratio_test(jd.fit(Constant, other), full)
    births = simulated_counts(Hadwiger(1.8, 29.0, 5.5), np.arange(20, 40), 1000.0, seed=0)
    with pytest.warns(jd.Remark, match="not plainly a special case"):
        jd.likelihood_ratio_test(jd.fit(Gompertz, births), jd.fit(Hadwiger, births))


def test_the_dispersion_does_not_scale_a_targets_error():
    counts = pd.DataFrame({"events": [40, 90, 50, 20], "exposure": 1000.0})
    fit = jd.fit(Constant(0.05), [counts, jd.Target(lambda f: f.rate, 0.05, se=0.001)], errors="quasi-poisson")
    assert fit.to_frame()["rate_se"][0] == pytest.approx((4000 / 0.05 / fit.dispersion + 1e6) ** -0.5)


@pytest.mark.remarks("out-of-range", "undefined")
def test_the_calendar_year_as_a_covariate():
    year, slopes = np.arange(2018.0, 2024), [-0.25, 0.05, 0.4]
    tables = [pd.DataFrame({"s": s, "cal": year, "events": np.round(500 * np.exp(s * (year - 2018)))}) for s in slopes]
    fit = jd.fit(Constant(0.1) * Effects(cal=0.0), pd.concat(tables).assign(exposure=1e4), "s")
    design = np.column_stack([np.ones(6), year - 2020])
    for (_, row), table in zip(fit.to_frame().iterrows(), tables, strict=True):
        events = table["events"].to_numpy()
        beta = root(lambda beta, y=events: design.T @ (y - np.exp(design @ beta)), [7, row["s"]], tol=1e-13).x
        se = np.sqrt(np.linalg.inv(design.T * np.exp(design @ beta) @ design)[1, 1])
        assert (row["status"], row["effects.cal"], row["effects.cal_se"]) == pytest.approx(("converged", beta[1], se))
    rates = fit.estimate(lambda force: force(cal=2020.0))["value"]
    np.testing.assert_allclose(rates[:2], 0.05 * np.exp(2 * np.array(slopes[:2])), rtol=2e-3)


@pytest.mark.parametrize("name", [name for name, (law, _) in EXAMPLES.items() if law._level])
def test_the_level_that_a_law_declares_scales_it(name):
    law, ages = EXAMPLES[name][0], np.arange(0.5, 120)
    own = [slot for slot in slots(law) if slot.name in law._level]
    doubled = {slot.name: slot.value + np.log(2) if slot.domain.above is None else 2 * slot.value for slot in own}
    np.testing.assert_allclose(with_values(law, doubled)(ages), 2 * law(ages), rtol=1e-10)


def test_a_force_that_is_infinite_at_entry():
    times = 3 * np.random.default_rng(0).weibull(0.5, 150)
    length, died = np.minimum(times, 6), (times < 6) * 1
    law = Function(lambda x, k, s: k / s * (x / s) ** (k - 1), {"k": 1.0, "s": 2.0}, positive=["k", "s"])
    fit = jd.fit(law, jd.Episodes(pd.DataFrame({"age": 0.0, "length": length, "cause": died})))

    def loss(u):
        k, s = np.exp(u)
        return np.sum((length / s) ** k - died * np.log(k / s * (length / s) ** (k - 1)))

    assert fit.status == "converged"
    np.testing.assert_allclose(fit.to_frame().loc[0, ["k", "s"]].astype(float), np.exp(minimize(loss, [0, 1]).x), 1e-4)


def test_a_panel_reads_nothing_at_a_last_visit():
    state = np.random.default_rng(0).choice(["a", "b"], 80)
    first = pd.DataFrame({"id": range(80), "age": 0.0, "state": "a", "z": np.arange(80) % 2, "w": 1.0})
    model = jd.Model({("a", "b"): Constant(0.1) * Effects(z=0.0)})
    visits = pd.concat([first, first.assign(age=1.0, state=state, z=np.nan, w=np.nan)])
    rate = jd.fit(model, jd.Panel(visits, weight="w")).to_frame()["a_to_b.constant.rate"][0]
    assert rate == pytest.approx(-np.log(np.mean(state[::2] == "a")), rel=1e-4)


@pytest.mark.remarks("repeated-rows", "same-data")
def test_other_jobs_and_data_see_copies_too():
    twice = pd.concat([DEATHS, DEATHS])
    for job in (jd.rates, lambda table: jd.parity_table(table.assign(parity=0))):
        with pytest.raises(jd.InputError, match="repeats an earlier row"):
            job(twice)
    assert "seem to be the same" in jd.fit(Gompertz, [DEATHS, DEATHS]).remarks[0]
    lives = pd.DataFrame({"id": [1, 2, 3], "length": [1.0, 2, 4], "cause": 1})
    assert "repeat an earlier one" in jd.fit(Constant, jd.Episodes(pd.concat([lives, lives]))).remarks[0]


def test_a_parameter_fixed_at_another_value_is_not_nested():
    fits = (jd.fit(law.fix("b"), DEATHS) for law in (Gompertz(2e-5, 0.08), jd.forces.Makeham(2e-5, 0.1, 1e-3)))
    with pytest.warns(jd.Remark) as said:
        jd.likelihood_ratio_test(*fits)
    assert any("not plainly a special case" in str(own.message) for own in said)
