"""Surfaces and the cohort clock, against R's gnm, a Poisson regression in NumPy, and sums along the Lexis diagram."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.linalg import null_space

import jaxdemog as jd
from jaxdemog._inference.linalg import solve
from jaxdemog.forces import AgePeriodCohort, CairnsBlakeDowd, Constant, LeeCarter, Piecewise, SplineSurface
from tests.helpers import central_difference

pytestmark = pytest.mark.slow

AGE, YEAR = (grid.ravel() for grid in np.meshgrid(np.arange(60.0, 68), np.arange(2000, 2010), indexing="ij"))


def simulated(seed=0):
    rates = 0.01 * np.exp(0.1 * (AGE - 60) - 0.03 * (YEAR - 2000) * (1 + (68 - AGE) / 8))
    events = np.random.default_rng(seed).poisson(5e4 * rates).astype(float)
    return pd.DataFrame({"Year": YEAR, "age": AGE, "age_width": 1.0, "events": events, "exposure": 5e4})


def regression(design, counts, penalty=0):
    """The expected counts of a log-linear model, by Newton's method."""
    events, exposure = counts[["events", "exposure"]].to_numpy().T
    beta = np.linalg.lstsq(design, np.log(events / exposure), rcond=None)[0]
    for _ in range(20):
        expected = exposure * np.exp(design @ beta)
        score = design.T @ (events - expected) - np.dot(penalty, beta)
        beta += np.linalg.pinv(design.T * expected @ design + penalty, 1e-12) @ score
    return expected


def dummies(values):
    return 1.0 * (values[:, None] == np.unique(values))


@pytest.mark.main_job
@pytest.mark.remarks("unmatched")
def test_lee_carter_has_gnms_deviance_and_the_constrained_covariance(data):
    files = data / "hmd/NOR.Deaths_1x1.txt", data / "hmd/NOR.Exposures_1x1.txt"
    counts = jd.read_counts(*files, events="Female", ages=(55, 90)).query("Year >= 1961")
    fit = jd.fit(LeeCarter, counts)
    law = fit.model
    assert (fit.status, fit.deviance) == ("converged", pytest.approx(2107.875, abs=1e-3))
    assert_allclose([law.b.sum(), law.k.sum(), fit.aic], [1, 0, 2 * (130 - fit.loglik)], atol=1e-5)

    ages, years = dummies(counts["age"].to_numpy()), dummies(counts["Year"].to_numpy())
    design = np.hstack([ages, ages * (years @ law.k)[:, None], years * (ages @ law.b)[:, None]])
    information = design.T * fit.fitted(counts)["expected"].to_numpy() @ design
    free = null_space(np.repeat([[0, 1, 0], [0, 0, 1]], [35, 35, 62], axis=1))
    covariance = free @ np.linalg.inv(free.T @ information @ free) @ free.T
    assert_allclose(fit.to_frame().filter(like="_se").iloc[0], np.sqrt(np.diag(covariance)), rtol=1e-4)


@pytest.mark.remarks("no-data", "no-exposure", "not-identified")
def test_a_batch_with_missing_years_and_a_failed_neighbour(tmp_path):
    short = simulated(1).query("Year < 2008").drop(11)
    parts = {"a": simulated(), "b": short, "c": simulated().assign(exposure=0.0, events=0.0)}
    counts = pd.concat(parts, names=["area"]).reset_index(0)
    fit = jd.fit(LeeCarter, counts, "area")
    assert list(fit.status) == ["converged", "not_identified", "no_data"]
    alone = jd.fit(LeeCarter, short)
    assert_allclose(fit.model.k[1], [*alone.model.k, np.nan, np.nan], atol=1e-4)
    assert_allclose(fit.to_frame()["b_3_se"][1], alone.to_frame()["b_3_se"][0], rtol=1e-4)
    assert_allclose(jd.fit(LeeCarter, counts, "area", dtype="float32").model.k[0], fit.model.k[0], atol=2e-3)
    fit.save(tmp_path / "fit.zip")
    assert jd.load(tmp_path / "fit.zip").model(63.5, year=2004.5)[0] == fit.model(63.5, year=2004.5)[0]


def test_age_period_cohort_is_a_poisson_regression():
    counts = simulated()
    fit = jd.fit(AgePeriodCohort, counts)
    expected = regression(np.hstack([dummies(own) for own in (AGE, YEAR, YEAR - AGE)]), counts)
    assert fit.status == "converged"
    assert_allclose(fit.fitted(counts)["expected"], expected, rtol=1e-5)
    assert_allclose([fit.model.k.sum(), fit.model.g.sum(), fit.model.g @ np.arange(17)], 0, atol=1e-6)
    assert "cohort 1933" in repr(fit)


def test_cairns_blake_dowd_gives_back_its_logits():
    k1, k2 = np.linspace(-3, -3.5, 10), np.linspace(0.09, 0.12, 10)
    q = 1 / (1 + np.exp(-k1[YEAR - 2000] - k2[YEAR - 2000] * (AGE + 0.5 - 64)))
    fit = jd.fit(CairnsBlakeDowd, simulated().assign(events=-5e4 * np.log1p(-q)))
    assert_allclose([fit.model.k1, fit.model.k2], [k1, k2], rtol=1e-6)


def test_a_spline_surface_is_a_penalised_regression():
    counts, edges = simulated(), (np.array([60.0, 64, 68]), np.array([2000.0, 2005, 2010]))
    bases = [
        BSpline.design_matrix(x + 0.5, own[0] + (own[1] - own[0]) * np.arange(-3, 6), 3).toarray()
        for x, own in zip((AGE, YEAR), edges, strict=True)
    ]
    bends = np.diff(np.eye(5), 2, axis=0).T @ np.diff(np.eye(5), 2, axis=0)
    penalty = 2 * (3 * np.kron(bends, np.eye(5)) + 50 * np.kron(np.eye(5), bends))
    expected = regression((bases[0][:, :, None] * bases[1][:, None]).reshape(80, 25), counts, penalty)
    given = SplineSurface(*edges, smoothing=[3, 50])
    assert_allclose(jd.fit(given, counts).fitted(counts)["expected"], expected, rtol=1e-5)
    chosen = jd.fit(given, counts, smoothing="auto").to_frame().iloc[0]
    assert (chosen["status"], chosen["edf"]) == ("converged", pytest.approx(4.5, abs=1))  # the truth is bilinear


def test_the_cohort_clock_in_counts_and_in_measures():
    effect = Piecewise([1900, 1940, 2000], [1.0, 1.0]).on("cohort")
    fit = jd.fit(effect, simulated().assign(events=np.where(YEAR - AGE < 1940, 500.0, 250.0)))
    assert_allclose(fit.model.rates, [0.01, 0.005], rtol=1e-6)

    def survival(edge, **when):
        deaths = Piecewise(jax.numpy.array([1800, edge, 2100]), [0.01, 0.005]).on("cohort")
        return jd.measures.survival(jd.models.age(Constant(0.1), deaths, parities=1), 50.0, 70.0, **when)

    assert survival(1940.0, cohort=1939.0) == pytest.approx(np.exp(-0.2), rel=1e-6)
    value, slope = jax.value_and_grad(survival)(1940.0, period=2003.0)
    assert value == pytest.approx(np.exp(-13 * 0.005 - 7 * 0.01), rel=1e-6)
    assert slope == pytest.approx(
        central_difference(lambda x: np.exp(-(2003 - x - 50) * 0.005 - (70 - 2003 + x) * 0.01), 1940.0), rel=1e-5
    )


def test_a_surface_is_read_along_a_cohorts_diagonal():
    rates = np.random.default_rng(0).uniform(0.01, 0.1, (3, 4))
    model = jd.Model({("alive", "dead"): jd.forces.PiecewiseSurface([60, 61, 62, 63], np.arange(2000, 2005), rates)})
    crossed = np.trace(rates) + np.trace(rates, 1)
    assert jd.measures.survival(model, 60.0, 63.0, cohort=1940.5) == pytest.approx(np.exp(-crossed / 2), rel=1e-6)
    with pytest.warns(jd.Remark, match="taken to stay level"):
        assert jd.measures.survival(model, 60.0, 63.0, cohort=1950.0) == pytest.approx(np.exp(-rates[:, -1].sum()))


def test_large_systems_are_solved_by_blocks():
    root, right = (np.random.default_rng(0).normal(size=(67, n)) for n in (90, 2))
    solution, pivots = jax.jit(solve)(root @ root.T, right)
    assert_allclose(solution, np.linalg.solve(root @ root.T, right), rtol=1e-9)
    assert np.all(pivots > 0)
    assert not np.all(jax.jit(solve)(root @ root.T - 20 * np.eye(67), right)[1] > 0)
