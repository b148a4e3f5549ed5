"""Fits to times to conception, birth intervals and parity counts."""

import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxdemog as jd
from jaxdemog import brass
from jaxdemog._data.base import Request
from jaxdemog._data.populations import split
from jaxdemog.conception import Conception
from jaxdemog.forces import Constant, Effects, Piecewise
from tests.conception import exact

pytestmark = pytest.mark.slow


def test_the_weinberg_gladen_fit(data):
    folder = data / "histories" / "weinberg_gladen"
    reference, times = (
        pd.read_csv(folder / "ref_beta_geometric.csv"),
        jd.ConceptionTimes(folder / "counts.csv", weight="women"),
    )
    ours = jd.fit(brass.BetaGeometric, times, by="group").to_frame()
    assert list(ours.status) == ["converged"] * 2
    np.testing.assert_allclose(ours[["mu", "theta", "loglik"]], reference[["mu", "theta", "loglik"]], rtol=1e-5)
    np.testing.assert_allclose(ours[["mu_se", "theta_se"]], reference[["se_mu", "se_theta"]], rtol=1e-4)
    plain = jd.fit(brass.Geometric, times, by="group").to_frame()
    np.testing.assert_allclose(plain[["p", "loglik"]], reference[["geometric_p", "geometric_loglik"]], rtol=1e-5)


def test_underdispersed_parities_are_at_a_boundary(data):
    table = pd.read_csv(data / "histories" / "countr_fertility" / "parity_distribution.csv")
    with pytest.warns(jd.Remark, match="boundary.*heterogeneity"):
        fit = jd.fit(brass.Brass, jd.ParityCounts(table, "children", exposure=30, weight="women"))
    mean = np.average(table.children, weights=table.women)
    assert fit.status == "boundary"
    assert fit.model.heterogeneity < 1e-6
    assert 30 * fit.model.rate == pytest.approx(mean, rel=1e-6)
    assert fit.loglik == pytest.approx(table.women @ stats.poisson.logpmf(table.children, mean), abs=1e-5)


def test_brass_with_exposure_times_and_two_cohorts():
    rng, fits, variances, expected = np.random.default_rng(0), [], [], []
    for k, a, left in [(2.0, 10.0, 15), (3.0, 18.0, 20)]:
        years = rng.uniform(0, 20, 800)
        births = np.minimum(rng.poisson(years * rng.gamma(k, 1 / a, 800)), 12)
        fit = jd.fit(brass.Brass, jd.ParityCounts(pd.DataFrame({"births": births, "years": years}), exposure="years"))

        def loss(p, births=births, years=years):
            return -stats.nbinom.logpmf(births, 1 / p[1], 1 / (1 + p[0] * p[1] * years)).sum()

        best = optimize.minimize(loss, [0.2, 0.5], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-11})
        np.testing.assert_allclose(
            [fit.model.rate, fit.model.heterogeneity, -fit.loglik], [*best.x, best.fun], rtol=1e-4
        )
        steps = 1e-4 * np.eye(2)
        information = [
            [
                (loss(best.x + u + v) - loss(best.x + u - v) - loss(best.x - u + v) + loss(best.x - u - v)) / 4e-8
                for u in steps
            ]
            for v in steps
        ]
        slope = left * np.array([1 + best.x[1], best.x[0]])  # of the Palm mean, (k + 1) t / a
        fits.append(fit)
        expected.append(left * best.x[0] * (1 + best.x[1]))
        variances.append(slope @ np.linalg.solve(information, slope))
    found = jd.estimate(lambda *models: brass.compare_cohorts(*models, 15.0, lag=5.0, had=(1, 1)), *fits)
    difference = found.set_index("quantity").loc["difference"]
    np.testing.assert_allclose(
        [difference.value, difference.se], [expected[1] - expected[0], sum(variances) ** 0.5], rtol=1e-3
    )


def log_probabilities(model, source, by=()):
    """What `fit` would maximise, with a row for each population."""
    request = Request(model, split([source.table], list(by))[1][0], list(by))
    return jax.jit(jax.vmap(lambda term: term.log_probabilities(model)))(source._prepare(request).likelihood)


def test_times_to_conception_under_the_conception_model():
    """With a gamma fecundability, the chance of no conception in t years is (1 + variance rate t)^(-1 / variance)."""
    table = pd.DataFrame({"cycles": [1, 2, 7, 12, 0, 3], "conceived": [1, 1, 1, 0, 0, 1], "smokes": [0, 1, 0, 1, 0, 0]})
    model = Conception(Constant(4.0) * Effects(smokes=-0.4), 0.25, 1 / 3, 0.75, 0.5, heterogeneity=0.3)
    rate = 4 * np.exp(-0.4 * table.smokes)
    before, after = ((1 + 0.3 * rate * cycles / 12) ** (-1 / 0.3) for cycles in (table.cycles - 1, table.cycles))
    expected = np.log(np.where(table.conceived, before - after, after))
    np.testing.assert_allclose(log_probabilities(model, jd.ConceptionTimes(table))[0], expected, atol=1e-8)


def test_birth_intervals_are_grouped_and_pooled():
    table = pd.DataFrame(
        {
            "parish": list("aaabbb"),
            "length": [0.8, 0.9, 2.0, 3.3, 2.51, 1.0],
            "event": [1, 1, 1, 0, 1, 0],
            "parity": [0, 1, 2, 1, 7, 1],
            "age": [20, 20, 31, 22, 35, 22],
        }
    )
    model = Conception(Piecewise([15, 30, 50], [2.0, 1.0]), 0.25, 1 / 3, 0.75, [0.4, 0.6], mortality=0.1)
    ours = log_probabilities(model, jd.BirthIntervals(table, resolution=0.25, pool_under=1.5), by=["parish"])
    bands = [(0.75, 1), (0, 1.5), (2, 2.25), (3.25, 1e3), (2.5, 2.75), (1, 1e3)]
    rates, waits = [2, 2, 1, 2, 1, 2], [0.75, 1.15, 1.35, 1.15, 1.35, 1.15]
    expected = [
        np.diff(exact.conceived(np.array(b) - w, r, 0.25, 1 / 3))[0]
        for b, r, w in zip(bands, rates, waits, strict=True)
    ]
    np.testing.assert_allclose(ours.ravel(), np.log(expected), atol=1e-7)


def test_parity_counts_under_the_conception_model():
    table = pd.DataFrame({"births": [0, 2, 3, 1], "years": [2.0, 5.0, 5.0, 1.0]})
    model = Conception(1.5, 0.25, 1 / 3, 0.75, 0.5, parities=4)
    chances = -np.diff(exact.attainment(table.years.to_numpy(), 1.5, 0.25, 1 / 3, 0.75, 0.5, 4))
    ours = log_probabilities(model, jd.ParityCounts(table, exposure="years"))[0]
    np.testing.assert_allclose(ours, np.log(chances[range(4), table.births]), atol=1e-7)


def test_the_manuals_fit_to_swedish_birth_intervals(data, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "conception.md").read_text(encoding="utf-8")
    monkeypatch.chdir(data / "histories" / "eha_fert")
    names = {"jd": jd, "pd": pd, "Piecewise": jd.forces.Piecewise, "Gompertz": jd.forces.Gompertz}
    exec(re.search(r"```py\n([^`]*fert\.csv[^`]*)```", page)[1], names)
    fit, intervals = names["fit"], names["intervals"]
    assert fit.status == "converged"
    assert "are {:.2f}, {:.2f} and {:.2f},".format(*fit.model.fecundability.rates) in page
    assert f"period {fit.model.postpartum:.3f} years" in page

    def no_birth(model):
        """The chance of no next birth, by the mother's age at the last (rows) and the months since (columns)."""
        ages, conceived = np.arange(16.0, 48)[:, None], np.maximum(np.arange(330) / 12 - 9 / 12, 0)
        return np.asarray(jd.conception.waiting(model, ages, ages + conceived, parity=1, since_birth=0.0))

    misses, fitted = [], no_birth(fit.model)
    for _, mothers in intervals.query("age >= 20").sort_values("next.ivl").groupby(intervals.age // 10):
        kaplan_meier = np.cumprod(1 - mothers.event / np.arange(len(mothers), 0, -1))
        misses.append(np.interp(2, mothers["next.ivl"], kaplan_meier) - fitted[mothers.age - 16, 24].mean())
    assert f"misses by up to {max(misses):.2f}" in page

    # The log-likelihood, from the public function, has its maximum and its curvature where the fit says.
    born, age = intervals.event.to_numpy() == 1, intervals.age.to_numpy() - 16
    month = np.floor(12 * intervals["next.ivl"].to_numpy() + np.where(born, 1e-6, 0.5)).astype(int)
    lo, hi = np.where(born & (month < 18), 0, month), np.maximum(month + 1, 18)

    def loglik(postpartum):
        left = no_birth(fit.model.replace(postpartum=postpartum))
        return np.log(left[age, lo] - born * left[age, hi]).sum()

    below, at, above = (loglik(fit.model.postpartum + step) for step in (-1e-4, 0, 1e-4))
    information = np.linalg.inv(fit.covariance)[(fit.names.index("postpartum"),) * 2]
    assert at == pytest.approx(fit.loglik, abs=1e-3)
    assert abs(above - below) / 2e-4 < 1e-2 * information**0.5
    assert (2 * at - above - below) / 1e-8 == pytest.approx(information, rel=1e-2)


TABLE = pd.DataFrame({"n": [1, 30], "half": [0.5, 1], "zero": [0, 1], "event": [1, 2], "one": 1, "parity": 1})
MODEL = Conception(Constant(2.4), 0.25, 1 / 3, 0.75, 0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jd.ConceptionTimes(TABLE, "half", "one"), "Row 0 has `half` = 0.5. It must be a whole number"),
        (lambda: jd.ConceptionTimes(TABLE, "zero", "one"), "Count the cycle of conception from 1"),
        (lambda: jd.BirthIntervals(TABLE, "n"), "Row 1 has `event` = 2"),
        (lambda: jd.BirthIntervals(TABLE, "n", "one", resolution=0), "`resolution` must be"),
        (lambda: jd.ParityCounts(TABLE, "n", exposure="zero"), "exposure is 0"),
        (lambda: jd.ParityCounts(TABLE, "n", exposure=-1), "`exposure` must be"),
        (lambda: jd.fit(MODEL, jd.BirthIntervals(TABLE, "n", "one")), "Row 0 .* `pool_under`"),
        (lambda: jd.fit(MODEL, jd.ParityCounts(TABLE, "n", exposure=30)), "Raise its `parities`"),
        (lambda: jd.fit(brass.Brass, jd.BirthIntervals(TABLE, "n", "one")), "need a Conception model"),
        (lambda: jd.fit(Constant(1.0), jd.ParityCounts(TABLE, "n", exposure=30)), "need a Brass or Conception model"),
        (lambda: jd.fit(Conception, jd.ParityCounts(TABLE, "n", exposure=30)), "Fit an instance"),
    ],
)
def test_bad_data(call, message):
    with pytest.raises(jd.InputError, match=message):
        call()
