"""Fits to a survey are compared by a design-based AIC. All data here are simulated."""

import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd
from jaxdemog.forces import Constant, Effects

MODEL = Constant(0.1) * Effects(noise=0.0)
LAWS = {"noise": MODEL, "null": MODEL.fix("effects.noise")}


def lives(unit, size=4000):
    rng = np.random.default_rng(2)
    columns = {"age": 20.0, "length": 5.0, "event": rng.binomial(1, 0.4, size), "noise": rng.integers(0, 2, size) * 1.0}
    return pd.DataFrame(columns | {"psu": rng.integers(0, 100, size), "w": unit * rng.uniform(0.5, 1.5, size)})


def as_counts(table):
    return jd.tabulate(table, by=["psu", "noise"], event="event", weight="w", clocks={"age": [20, 25]})


def as_episodes(table):
    return jd.Episodes(table, event="event", weight="w")


@pytest.mark.parametrize(("read", "design"), [(as_counts, {"cluster": "psu"}), (as_episodes, {"errors": "sandwich"})])
def test_the_unit_of_the_weights_does_not_matter(read, design):
    tables = [
        jd.compare({name: jd.fit(law, read(lives(unit)), **design) for name, law in LAWS.items()}) for unit in (1, 8e3)
    ]
    assert tables[0].loc[tables[0]["best"], "law"].item() == "null"
    np.testing.assert_allclose(*(table[["aic", "delta_aic"]] for table in tables), rtol=1e-6)


def test_it_is_lumley_and_scotts():
    """The rates of the two groups are ratios, so each design effect is a variance by clusters over the events."""
    table = lives(50.0).assign(births=lambda own: own["w"] * own["event"], years=lambda own: own["w"] * own["length"])

    def loglik_and_optimism(groups):
        events, years = (table[name].groupby(groups).transform("sum") for name in ("births", "years"))
        residuals = ((table["births"] - table["years"] * events / years) / np.sqrt(events)).groupby(
            [groups, table["psu"]]
        )
        return np.sum(table["births"] * (np.log(events / years) - 1)), 100 / 99 * np.sum(residuals.sum() ** 2)

    (full, both), (null, one) = map(loglik_and_optimism, (table["noise"], 0 * table["noise"]))
    found = jd.compare({name: jd.fit(law, as_counts(table), cluster="psu") for name, law in LAWS.items()})
    assert found["aic"].diff()[1] == pytest.approx(2 * (full - null + one - both) / (both / 2), rel=1e-5)


@pytest.mark.remarks("survey-weights")
def test_weighted_fits_with_poisson_errors_draw_a_remark():
    fits = [jd.fit(law, as_episodes(lives(8e3))) for law in LAWS.values()]
    with pytest.warns(jd.Remark, match="plain AIC depends on the unit"):
        jd.compare(fits)
