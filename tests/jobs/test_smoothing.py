"""Automatic smoothing, against the marginal likelihood maximised by SciPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.optimize import minimize_scalar

import jaxdemog as jd
from jaxdemog.forces import Gompertz, Spline
from tests.helpers import hadwiger, simulated_counts

pytestmark = pytest.mark.slow

AGES = np.arange(15.0, 50)


def births(area, women, seed):
    return simulated_counts(lambda x: hadwiger(x, 1.8, 29, 5.5), AGES, women, seed=seed, area=area)


def best_weight(counts, edges):
    """By Laplace's approximation, with the spline read at mid-ages."""
    step = edges[1] - edges[0]
    basis = BSpline.design_matrix(AGES + 0.5, edges[0] + step * np.arange(-3, len(edges) + 3), 3).toarray()
    differences = np.diff(np.eye(basis.shape[1]), 2, axis=0)
    events, exposure = counts[["events", "exposure"]].to_numpy().T

    def loss(log_weight):
        penalty, beta = 2 * np.exp(log_weight) * differences.T @ differences, np.full(basis.shape[1], -2.0)
        for _ in range(40):
            expected = exposure * np.exp(basis @ beta)
            curvature = basis.T * expected @ basis + penalty
            beta += np.linalg.solve(curvature, basis.T @ (events - expected) - penalty @ beta)
        misfit = np.sum(expected - events * np.log(expected)) + beta @ penalty @ beta / 2
        return misfit + np.linalg.slogdet(curvature)[1] / 2 - len(differences) * log_weight / 2

    return np.exp(minimize_scalar(loss, bounds=(-5, 8), method="bounded").x)


@pytest.mark.remarks("boundary")
def test_each_population_gets_its_own_weight_whatever_its_neighbours(tmp_path):
    tables = [births("a", 300.0, 1), births("b", 30_000.0, 2), births("c", 1.0, 3).assign(events=0.0)]
    fit = jd.fit(Spline, pd.concat(tables), "area", smoothing="auto")
    frame = fit.to_frame()
    assert list(frame["status"]) == ["converged", "converged", "boundary"]
    assert_allclose(frame["smoothing"][:2], [best_weight(own, fit.model.edges) for own in tables[:2]], rtol=0.2)
    assert 3 < frame["edf"][0] < frame["edf"][1] < 11
    alone = jd.fit(Spline, tables[0], "area", smoothing="auto").to_frame()
    assert_allclose(alone.iloc[0, 2:].astype(float), frame.iloc[0, 2:].astype(float), rtol=1e-6)
    given = jd.fit(Spline, tables[0], smoothing=frame["smoothing"][0])
    assert given.deviance == pytest.approx(frame["deviance"][0], rel=1e-5)
    fit.save(tmp_path / "fit.zip")
    pd.testing.assert_frame_equal(jd.load(tmp_path / "fit.zip").to_frame(), frame)


def test_a_straight_line_is_left_straight():
    counts = simulated_counts(lambda x: 1e-3 * np.exp(0.05 * x), AGES, 1e4)
    assert jd.fit(Spline, counts, smoothing="auto").to_frame()["edf"][0] == pytest.approx(2, abs=0.05)


@pytest.mark.remarks("no-errors")
def test_the_class_has_knots_for_groups_and_for_infants():
    births = pd.DataFrame({"age": AGES[::5], "age_width": 5.0, "rate": [0.01, 0.06, 0.12, 0.11, 0.05, 0.01, 0.0005]})
    assert_allclose(jd.fit(Spline, births).fitted(births, residual="relative")["expected"], births["rate"], rtol=1e-3)
    deaths = simulated_counts(lambda x: 0.02 * np.exp(-8 * x) + 1e-4 + 2e-5 * np.exp(0.1 * x), np.arange(90), 1e5)
    fitted = jd.fit(Spline, deaths, smoothing="auto").fitted(deaths)
    assert fitted["expected"][0] == pytest.approx(deaths["events"][0], rel=0.05)


@pytest.mark.parametrize(
    ("law", "options", "message"),
    [
        (Gompertz, {}, "the model has none"),
        (Spline, {"pool": True}, "Leave out"),
        (Spline, {"smoothing": -1}, "0 or more"),
    ],
)
def test_bad_input(law, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.fit(law, births("a", 300.0, 1), **{"smoothing": "auto"} | options)
