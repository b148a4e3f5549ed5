"""Taking a fit apart, labelling its numbers, and setting fits side by side."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdemog as jd
from jaxdemog.forces import Constant, Function, Gompertz, Piecewise

pytestmark = [pytest.mark.remarks("boundary"), pytest.mark.slow]

# Made-up figures.
COUNTS = pd.DataFrame(
    {"area": np.repeat(["a", "b"], 3), "Year": np.repeat([2000, 2001], 3), "age": [20.0, 25, 30] * 2, "age_width": 5.0}
).assign(events=[10.0, 20, 40, 0, 30, 90], exposure=1000.0)
EDGES = [20, 25, 30, 35]


@pytest.fixture(scope="module")
def fit():
    return jd.fit(Piecewise, COUNTS, ["area", "Year"])


@pytest.mark.parametrize("choice", [{"area": "b"}, {"year": 2001}, 1, -1, ("b", 2001)])
@pytest.mark.remarks("statuses")
def test_one_population_is_as_if_fitted_alone(fit, choice):
    one = fit.population(**choice) if isinstance(choice, dict) else fit.population(choice)
    assert one.status == "boundary"
    assert_allclose(one.model.rates, [0, 0.03, 0.09], atol=1e-8)
    whole = fit.estimate(lambda law: law.rates)
    pd.testing.assert_frame_equal(one.estimate(lambda law: law.rates), whole.iloc[3:, 2:].reset_index(drop=True))


@pytest.mark.parametrize(
    ("choice", "message"), [(2001, "If it is a label"), ("b", "a label for each"), (("b", 2000), "0 populations")]
)
def test_a_population_that_is_not_there(fit, choice, message):
    with pytest.raises(jd.InputError, match=message):
        fit.population(choice)


@pytest.mark.remarks("statuses")
def test_elements_have_labels(fit):
    assert "age 25 to 30" in repr(fit.population(0))
    table = fit.estimate(lambda law: {"rates": law.rates, "at": law([22, 31]), "other": law.rates[::-1]})
    assert list(table["label"][:8]) == ["age 20 to 25", "age 25 to 30", "age 30 to 35", "age 22", "age 31", "", "", ""]


@pytest.mark.remarks("overdispersion")
def test_one_element_can_be_fixed(tmp_path):
    start = Piecewise(EDGES, [0.1, 0.1, 0.1]).fix(rates_1=0.5)
    fit = jd.fit(start, COUNTS[:3])
    assert fit.names == ["rates_0", "rates_2"]
    assert_allclose(
        fit.to_frame().filter(like="rates").iloc[0], [0.01, 10**0.5 / 1000, 0.5, 0, 0.04, 40**0.5 / 1000], rtol=1e-6
    )
    fit.save(tmp_path / "fit.zip")
    assert_allclose(jd.load(tmp_path / "fit.zip").model.rates, [0.01, 0.5, 0.04], rtol=1e-6)
    moved = jd.calibrate(Piecewise(EDGES, [0.1] * 3), lambda law: law.rates.sum(), 0.7, free="rates_2")
    assert_allclose(moved.model.rates, [0.1, 0.1, 0.5], rtol=1e-5)
    with pytest.raises(jd.InputError, match="Every parameter is fixed"):
        jd.fit(start.fix("rates_0", "rates_2"), COUNTS)


@pytest.mark.remarks("overdispersion")
def test_a_function_may_have_vector_parameters():
    def steps(x, levels):
        return levels[jnp.searchsorted(jnp.array([25.0, 30.0]), x, side="right")]

    def line(x, beta):
        return jnp.exp(beta[0] + beta[1] * (x - 25))

    fit = jd.fit(Function(steps, {"levels": [0.1] * 3}, positive=["levels"], breaks=[25, 30]), COUNTS[:3])
    assert_allclose(fit.model.parameters["levels"], [0.01, 0.02, 0.04], rtol=1e-6)
    both = jd.fit(Function(line, {"beta": [-3.0, 0.0]}), COUNTS, "area")
    assert both.to_frame()["beta_1"][0] == pytest.approx(np.log(2) / 5)
    assert both.model(25.0).shape == (2,)


@pytest.mark.remarks("overdispersion")
def test_laws_side_by_side(fit):
    fits = [jd.fit(law, COUNTS, "area") for law in (Constant, Gompertz)]
    table = jd.compare(fits)
    assert list(table["law"]) == ["Constant", "Gompertz"] * 2
    assert list(table["best"]) == [False, True] * 2
    assert_allclose(table["delta_aic"][::2], fits[0].deviance - fits[1].deviance - 2)
    with pytest.raises(jd.InputError, match="different data"):
        jd.compare([fits[0], jd.fit(Constant, COUNTS.assign(events=5.0), "area")])


def test_a_decomposition_of_fits_has_errors():
    first, second = (jd.fit(Piecewise, rows) for rows in (COUNTS[:3], COUNTS[3:].assign(events=[25.0, 30, 90])))
    table = jd.decompose(lambda law: law.integral(20.0, 35.0), first, second, ages=EDGES)
    assert list(table.columns) == ["force", "age", "age_width", "contribution", "status", "se", "lower", "upper"]
    assert_allclose(table["contribution"], np.array([15, 10, 50]) / 200, rtol=1e-5)
    assert_allclose(table["se"], np.sqrt([35, 50, 130]) / 200, rtol=1e-5)


def test_the_pool_shows_its_mean_and_spread(tmp_path):
    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(-3, 0.3, 300))
    counts = pd.DataFrame({"area": range(300), "events": rng.poisson(2000 * rates), "exposure": 2000.0})
    fit = jd.fit(Constant, counts, "area", pool=True)
    row = fit.pool.iloc[0]
    assert_allclose([row["mean"], row["sd"]], [rates.mean(), rates.std()], rtol=0.06)
    assert 0.92 < np.mean((row["lower"] < rates) & (rates < row["upper"])) < 0.98
    assert "The pool" in repr(fit)
    fit.save(tmp_path / "fit.zip")
    pd.testing.assert_frame_equal(jd.load(tmp_path / "fit.zip").pool, fit.pool)
