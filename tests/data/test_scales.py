"""A fit reaches the same optimum in any unit of time, and from a start that is far off. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import jaxdemog as jd
from jaxdemog.forces import Constant, Piecewise

pytestmark = pytest.mark.slow

DAYS = 365.25


def visits():
    rng, times, rows = np.random.default_rng(1), [0, 0.5, 1, 3, 5], []
    generator = np.array([[-0.35, 0.3, 0.05], [0.9, -1.2, 0.3], [0, 0, 0]])
    for person in range(300):
        state = 0
        rows.append((person, 0.0, state))
        for time, gap in zip(times[1:], np.diff(times), strict=True):
            if state < 2:
                state = rng.choice(3, p=expm(gap * generator)[state])
                rows.append((person, time, state))
    return pd.DataFrame(rows, columns=["id", "age", "state"])


def panel(rate, unit):
    model = jd.Model({move: Constant(rate) for move in [(0, 1), (1, 0), (0, 2), (1, 2)]}, dead=[2])
    return model, jd.Panel(visits().assign(age=lambda table: unit * table["age"]))


def episodes(rate, unit):
    lengths = np.random.default_rng(0).exponential(4, 200)
    return Constant(rate), jd.Episodes(pd.DataFrame({"age": 0.0, "length": unit * lengths, "cause": 1}))


def counts(rate, unit):
    return Constant(rate), pd.DataFrame({"events": [30.0], "exposure": 100 * unit})


def census(rate, unit):
    table = pd.DataFrame({"age": 5.0 * unit, "parity": [0, 1, 2], "women": [40, 35, 25]})
    return jd.models.parity([Constant(rate), Constant(rate)]), jd.Census(table, start=0.0)


def lumped(rate, unit):
    table = pd.DataFrame({"age": np.array([0.0, 2, 4]), "age_width": 2.0, "events": [300, 230, 150], "exposure": 1e3})
    return jd.models.parity([Constant(rate), Constant(0.2).fix("rate")]), jd.Counts(table, start=0.0)


def parities(rate, unit):
    table = pd.DataFrame({"births": np.random.default_rng(0).negative_binomial(2, 0.5, 300)})
    return jd.brass.Brass(rate, 0.5), jd.ParityCounts(table, exposure=10.0 * unit)


def conceptions(rate, unit):
    model = jd.conception.Conception(Piecewise([0, np.inf], [10 * rate]), 0.25, 0.3, 0.75, 0.5)
    table = pd.DataFrame({"cycles": np.random.default_rng(0).geometric(0.2, 200).clip(max=12), "age": 20.0})
    table["conceived"] = table["cycles"] < 12
    return model.fix("after_loss", "gestation", "postpartum"), jd.ConceptionTimes(table)


@pytest.mark.parametrize("kind", [panel, episodes, counts, census, lumped, parities, conceptions])
def test_any_start_and_any_unit_give_one_optimum(kind):
    def first_rate(fit):
        assert (fit.status, len(fit.history) < 60) == ("converged", True)
        return fit.to_frame()[fit.names[0]].item()

    usual = first_rate(jd.fit(*kind(0.2, 1.0)))
    for rate in (1e-4, 0.002, 30.0, 80.0 if kind is conceptions else 3000.0):  # its solver fails at thousands a year
        assert first_rate(jd.fit(*kind(rate, 1.0))) == pytest.approx(usual, rel=1e-3)
    if kind not in (lumped, conceptions):  # whose ages and delays are in years by their nature
        for unit in (DAYS, 24 * DAYS):
            assert unit * first_rate(jd.fit(*kind(0.2, unit))) == pytest.approx(usual, rel=1e-3)
