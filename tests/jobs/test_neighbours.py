"""One population's result never depends on who shares its table. All data here are simulated."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdemog as jd
from jaxdemog.forces import Constant, Effects, Gompertz

pytestmark = pytest.mark.slow

SEEDS = st.integers(0, 10**6)


def counts(rng, area, parities=3, ages=(15, 25, 35), width=10.0):
    cells = pd.MultiIndex.from_product([range(parities), ages], names=["parity", "age"]).to_frame(index=False)
    events = rng.poisson(rng.choice([0.0, 3, 80]), len(cells))
    return cells.assign(area=area, age_width=width, events=events, exposure=rng.uniform(500, 900, len(cells)))


def episodes(rng, area):
    here = rng.choice(rng.permutation(list("abc"))[:2], 12)
    ending = np.where(rng.random(12) < 0.7, rng.choice(list("bcd"), 12), None)
    return pd.DataFrame(
        {"area": area, "age": rng.integers(0, 3, 12), "length": rng.integers(0, 4, 12), "s": here, "to": ending}
    )


def assert_the_same_alone(function, own, others):
    alone, together = function(own), function(pd.concat([others, own], ignore_index=True))
    together = together.loc[together["area"] == "own", alone.columns].reset_index(drop=True)
    pd.testing.assert_frame_equal(together, alone, check_dtype=False, check_categorical=False, rtol=1e-4, atol=1e-6)


OF_COUNTS = {
    "rates": lambda table: jd.rates(table, "area"),
    "rates_test": lambda table: jd.rates_test(table, "parity", "area"),
    "parity_table": lambda table: jd.parity_table(table, "area", method="hfd"),
    "fit": lambda table: jd.fit(Gompertz, table, "area", errors="quasi-poisson").estimate(lambda law: law(30.0)),
    "covariate": lambda table: (
        jd.fit(Constant(0.1) * Effects(z=0.0), table.assign(z=table["age"] + 200), "area")
        .to_frame()
        .drop(columns=["dispersion", "deviance"])
    ),
}


@pytest.mark.parametrize("name", OF_COUNTS)
@settings(max_examples=6)
@given(seed=SEEDS)
@pytest.mark.remarks(
    "boundary",
    "empty-cells",
    "few-events",
    "no-spread",
    "overdispersion",
    "rows-merged",
    "short-ages",
    "statuses",
    "undefined",
)
def test_functions_of_counts(name, seed):
    rng = np.random.default_rng(seed)
    others = pd.concat([counts(rng, "more parities", 4), counts(rng, "other ages", ages=(10, 15, 20), width=5.0)])
    assert_the_same_alone(OF_COUNTS[name], counts(rng, "own"), others)


@given(seed=SEEDS)
@pytest.mark.remarks("events-read", "nobody-at-risk", "zero-length")
def test_functions_of_episodes(seed):
    rng = np.random.default_rng(seed)
    own, other = episodes(rng, "own"), episodes(rng, "other")
    assert_the_same_alone(lambda table: jd.aalen_johansen(table, "area", state="s", event="to"), own, other)

    def tabulated(table):
        return jd.tabulate(table, event="to", by="area", clocks={"age": [0, 2, 8]}, causes=list("bcd"))

    assert_the_same_alone(tabulated, own, other)


@pytest.mark.remarks("short-ages")
def test_a_parity_table_takes_each_populations_own_parities_and_knows_its_gaps():
    def table(area, parities):
        return counts(np.random.default_rng(0), area, parities, range(15, 50, 5), 5.0).assign(events=100, exposure=1000)

    with pytest.warns(jd.Remark, match="no exposure at some age and parity"):
        result = jd.parity_table(pd.concat([table("A", 4), table("B", 3), table("C", 4).drop(2)]), "area")
    np.testing.assert_allclose(result["tfr"], [3.5, 3.5, np.nan], rtol=1e-5)
    assert list(result["status"]) == ["converged", "converged", "not_identified"]
    assert "ppr_3_se status tfr_lower" in " ".join(result.columns)
    assert list(result["ppr_3"].isna()) == [False, True, True]


@pytest.mark.remarks("zero-length")
def test_an_event_at_entry_has_everyone_who_enters_then_at_risk():
    table = pd.DataFrame({"length": [0.0, 0, 1, 2, 2], "cause": [1, 0, 1, 0, 0], "arm": [0, 0, 1, 0, 1]})
    survival = jd.aalen_johansen(table, time=0).query("state == 'none'")
    np.testing.assert_allclose(survival[["time", "value"]], [[0, 4 / 5], [1, 4 / 5 * 2 / 3]])
    later = table.assign(length=table["length"] + 1)
    pd.testing.assert_frame_equal(jd.logrank_test(table, "arm", time=0), jd.logrank_test(later, "arm", time=0))
