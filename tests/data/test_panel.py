"""Likelihoods through the solver: panel data against R's msm, and retrospective data against simulated women."""

import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd
from jaxdemog.forces import Constant, Effects, Gompertz, Hadwiger, Piecewise

pytestmark = pytest.mark.slow

MOVES = {(1, 2): 0.25, (1, 4): 0.25, (2, 1): 0.166, (2, 3): 0.166, (2, 4): 0.166, (3, 2): 0.25, (3, 4): 0.25}


@pytest.fixture(scope="module")
def cav(data):
    return jd.Panel(data / "histories/msm_cav/cav.csv", id="PTNUM", time="years", state="state", exact=[4])


def heart(force):
    return jd.Model({move: force(rate) for move, rate in MOVES.items()})


def test_constant_forces(data, cav):
    fit = jd.fit(heart(Constant), cav)
    assert (fit.status, round(-2 * fit.loglik, 3)) == ("converged", 3968.798)
    reference = pd.read_csv(data / "histories/msm_cav/ref_parameters.csv").query("model == 'constant'")
    rates = np.array(list(fit.model.parameters.values()))
    np.testing.assert_allclose(rates, reference["estimate"], rtol=2e-4)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance)) / rates, reference["se_log"], rtol=1e-3)


def test_a_change_at_five_years(cav):
    fit = jd.fit(heart(lambda rate: Piecewise([0, 5, np.inf], [rate, rate])), cav)
    assert (fit.status, round(-2 * fit.loglik, 3)) == ("converged", 3919.996)


def test_no_finite_maximum(cav):
    with pytest.warns(jd.Remark, match="no finite maximum inside the bounds of 2_to_4.effects.sex"):
        fit = jd.fit(heart(lambda rate: Constant(rate) * Effects(sex=0.0)), cav)
    assert fit.status == "boundary"
    assert -2 * fit.loglik == pytest.approx(3954.7767, abs=1e-3)


def visits(model, n, times):
    """Simulated people, seen at `times` while alive and at the moment of death."""
    lives = jd.simulate(model, n, times[0], times[-1] + 1e-9)
    seen = lives.merge(pd.DataFrame({"time": times}), how="cross").query("age <= time < age + length")
    deaths = lives[lives["to"] == "dead"].eval("time = age + length")
    return pd.concat([seen.assign(state=seen["from"]), deaths.assign(state="dead")])[["id", "time", "state"]]


def illness(a=2e-3, b=0.06, c=0.15):
    return jd.Model({("well", "ill"): Gompertz(a, b), ("ill", "well"): 0.1, ("ill", "dead"): Constant(c)})


def test_a_smooth_force_and_two_kinds_of_data():
    panel = jd.Panel(visits(illness(), 1500, np.arange(50.0, 71, 5)), time="time", exact=["dead"])
    fit = jd.fit(illness(0.05, 0.0, 0.5), panel)
    row = fit.to_frame().loc[0]
    assert fit.status == "converged"
    assert all(abs(row[name] - illness().parameters[name]) < 3 * row[f"{name}_se"] for name in fit.names)

    register = pd.DataFrame({"from": ["ill"], "to": "dead", "events": 15_000.0, "exposure": 100_000.0})
    joint = jd.fit(fit.model, [panel, register]).to_frame().loc[0]
    precision = 1 / row["ill_to_dead.rate_se"] ** 2, 1e10 / 15_000
    assert joint["ill_to_dead.rate"] == pytest.approx(
        np.average([row["ill_to_dead.rate"], 0.15], weights=precision), abs=1e-4
    )
    assert joint["ill_to_dead.rate_se"] == pytest.approx(sum(precision) ** -0.5, rel=0.02)


def test_a_force_too_fast_for_the_series_goes_to_the_solver():
    # Half have left after 0.02 years, and the last visit tells nothing more.
    table = pd.DataFrame({"id": [1, 1, 2, 2, 2], "age": [0, 0.02, 0, 0.02, 1.0], "state": list("abaab")})
    assert jd.fit(jd.Model({("a", "b"): Constant(1.0)}), jd.Panel(table)).model.parameters[
        "a_to_b.rate"
    ] == pytest.approx(50 * np.log(2), rel=1e-4)


@pytest.mark.parametrize(
    ("ages", "states", "message"),
    [
        ([50, 55], ["well", "sick"], "Row 1 has `state` = sick"),
        ([50, 50], ["well", "ill"], "another visit then"),
        ([55, 50], ["well", "dead"], "Row 0 has `state` = well. The model has no way there"),
    ],
)
def test_bad_visits_are_refused(ages, states, message):
    with pytest.raises(jd.InputError, match=message):
        jd.fit(illness(), jd.Panel(pd.DataFrame({"id": 1, "age": ages, "state": states})))


def test_retrospective_data_need_the_purged_likelihood():
    truth = jd.models.parity([Hadwiger(2.0, 26.0, 5.0), Hadwiger(2.0, 29.0, 5.0)], [0.002, 0.02, 0.05])
    interview = np.repeat([22.0, 26, 30, 35, 45], 20_000)
    lives = jd.simulate(truth, len(interview), 15, interview, seed=1)
    survivors = lives[lives["cause"].isna()]
    census = (
        survivors.assign(age=interview[survivors["id"]]).value_counts(["age", "parity"]).rename("women").reset_index()
    )
    oldest = lives[lives["id"].isin(survivors["id"]) & (interview[lives["id"]] == 45)]
    histories = jd.tabulate(oldest, by=["parity"], clocks={"age": np.arange(15, 45.1, 0.5)}, causes=["birth"])

    def errors(model, data):
        fit = jd.fit(model.replace(**{"*.tfr": 1.5, "*.mean": 27.0}), data)
        assert fit.status == "converged"
        return np.array([fit.model.parameters[name] - truth.parameters[name] for name in fit.names]) / np.sqrt(
            np.diag(fit.covariance)
        )

    assert abs(errors(truth, jd.Census(census, start=15))).max() < 3.5
    assert abs(errors(truth.purged(45.0), histories)).max() < 3.5
    assert abs(errors(truth.gross(), histories)).max() > 8
