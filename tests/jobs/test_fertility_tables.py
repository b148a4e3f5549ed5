"""Fertility tables, standardised rates, and splitting age groups."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import PchipInterpolator
from scipy.stats import gamma

import jaxdemog as jd
from tests.helpers import hadwiger

AGES = np.arange(15.0, 50, 5)
RATES = hadwiger(AGES + 2.5, 1.8, 29, 5.5)


def areas(size, women, factors=1.0, seed=0):
    events = np.random.default_rng(seed).poisson(np.broadcast_to(factors, size)[:, None] * RATES * women).ravel()
    return pd.DataFrame(
        {
            "area": np.repeat(np.arange(size), 7),
            "age": np.tile(AGES, size),
            "age_width": 5.0,
            "events": events * 1.0,
            "exposure": women,
        }
    )


def test_the_hfds_totals_and_mean_ages(data):
    counts = jd.read_counts(data / "hfd/DEUTEbirthsRR.txt", data / "hfd/DEUTEexposRR.txt")
    table = jd.fertility_table(counts, "Year")
    for name, file, tolerance in (("tfr", "tfr", 6e-4), ("mean_age", "mab", 6e-3)):
        published = pd.read_csv(data / f"hfd/DEUTE{file}RR.txt", sep=r"\s+", skiprows=2)
        assert_allclose(table[name], published.iloc[:, 1], atol=tolerance)


def test_errors_are_the_spread_over_samples_and_limits_cover():
    table = jd.fertility_table(areas(3000, 150.0), "area")
    for name in ("tfr", "mean_age", "sd_age"):
        assert table[f"{name}_se"].mean() == pytest.approx(table[name].std(), rel=0.06)
    assert 0.935 < np.mean((table["tfr_lower"] < 5 * RATES.sum()) & (5 * RATES.sum() < table["tfr_upper"])) < 0.965


@pytest.mark.parametrize("births", [0, 1, 10])
def test_with_equal_weights_the_limits_are_the_exact_poisson_ones(births):
    counts = pd.DataFrame({"age": AGES, "age_width": 5.0, "events": [0, births, 0, 0, 0, 0, 0], "exposure": 25.0})
    exact = np.nan_to_num(gamma.ppf([0.025, 0.975], [births, births + 1]))
    assert_allclose(jd.fertility_table(counts).loc[0, ["tfr_lower", "tfr_upper"]].to_numpy(float), exact * 5 / 25)


def test_pooling_lowers_the_error():
    factors = np.exp(np.random.default_rng(1).normal(0, 0.1, 300))
    counts, truth = areas(300, 150.0, factors), 5 * RATES.sum() * factors
    alone, pooled = (jd.fertility_table(counts, "area", pool=pool) for pool in (False, True))
    assert np.mean((pooled["tfr"] - truth) ** 2) < 0.6 * np.mean((alone["tfr"] - truth) ** 2)
    assert 0.92 < np.mean((pooled["tfr_lower"] < truth) & (truth < pooled["tfr_upper"])) < 0.99
    rates = jd.fertility_table(counts, "area", pool=True, by_age=True)
    assert_allclose(5 * rates.groupby("area")["rate"].sum(), pooled["tfr"])


@pytest.mark.remarks("missing-cells", "no-data", "statuses")
def test_the_edges_have_statuses():
    one = areas(1, 1000.0).drop(columns="area")
    cases = {
        "a": one,
        "b": one.drop(3),
        "c": one.assign(events=0.0),
        "d": one.assign(events=0.0, exposure=0.0),
        "e": one[2:3],
    }
    with pytest.warns(jd.Remark, match="do not run from under 20"):
        table = jd.fertility_table(pd.concat(cases, names=["case"]).reset_index(0), "case")
    assert list(table["status"]) == ["converged", "not_identified", "boundary", "no_data", "converged"]
    assert_allclose(table["tfr"], [one["events"].sum() / 200, np.nan, 0, np.nan, one["events"][2] / 200])
    assert table.loc[2, "tfr_lower"] == 0 < table.loc[2, "tfr_upper"] < 0.02
    assert np.isnan(table.loc[2, "mean_age"])
    assert jd.fertility_table(one.drop(3), by_age=True)["status"][3] == "no_data"


@pytest.mark.remarks("short-ages")
def test_a_directly_standardised_rate_worked_by_hand():
    counts = pd.DataFrame({"age": [20.0, 30], "age_width": 10.0, "events": [4.0, 30], "exposure": [100.0, 200]})
    row = jd.rates(counts, standardise={0: 9, 20: 1, 25: 2, 30: 1, 40: 9}).iloc[0]
    rate, variance, most = 0.75 * 0.04 + 0.25 * 0.15, 0.0075**2 * 4 + 0.00125**2 * 30, 0.0075
    upper = gamma.ppf(0.975, (rate + most) ** 2 / (variance + most**2), scale=(variance + most**2) / (rate + most))
    assert_allclose([row["rate"], row["se"], row["upper"]], [rate, variance**0.5, upper])
    assert jd.fertility_table(counts, standardise="total")["standardised_rate"][0] == pytest.approx(34 / 300)
    with pytest.raises(jd.InputError, match="no group that begins at age 30"):
        jd.rates(counts, standardise={20: 1})


def test_splitting_beats_monotone_interpolation(data):
    counts = jd.read_counts(data / "hfd/birthsRR.txt", data / "hfd/exposRR.txt", ages=(15, 50))
    truth = (counts["events"] / counts["exposure"]).to_numpy().reshape(-1, 35)
    grouped = truth.reshape(-1, 7, 5).mean(2)
    table = pd.DataFrame(
        {"id": np.repeat(np.arange(2244), 7), "age": np.tile(AGES, 2244), "age_width": 5.0, "rate": grouped.ravel()}
    )
    ours = jd.split_ages(table, "id")["rate"].to_numpy().reshape(truth.shape)
    cumulative = PchipInterpolator(np.arange(15, 51, 5), np.pad(5 * grouped.cumsum(1), ((0, 0), (1, 0))), axis=1)
    assert_allclose(ours.reshape(-1, 7, 5).mean(2), grouped, rtol=1e-9)
    assert np.mean((ours - truth) ** 2) < np.mean((np.diff(cumulative(np.arange(15, 51))) - truth) ** 2) / 3


@given(
    st.lists(st.integers(0, 60), min_size=6, max_size=6),
    st.sampled_from([[0, 1, 5, 30, 60, 75], [0, 5, 10, 15, 70, 80]]),
)
def test_split_deaths_add_up_and_keep_each_groups_rate(deaths, ages):
    counts = pd.DataFrame({"age": ages, "age_width": np.diff(ages, append=85), "events": deaths, "exposure": 900.0})
    single = jd.split_ages(counts.assign(age_open=counts["age"] == ages[-1]))
    assert list(single["age"]) == list(range(ages[-1] + 1))
    group = np.searchsorted(ages, single["age"], "right") - 1
    assert_allclose(single.groupby(group)[["events", "exposure"]].sum(), counts[["events", "exposure"]], atol=1e-9)
    rates = (single["events"] / single["exposure"]).to_numpy()
    survivors = np.exp(rates - np.cumsum(rates))
    years = survivors * np.where(rates > 0, -np.expm1(-rates) / np.where(rates > 0, rates, 1), 1)
    assert_allclose(np.bincount(group, years * rates) / np.bincount(group, years), counts["events"] / 900, rtol=1e-3)


@pytest.mark.remarks("unmatched")
def test_infants_keep_their_rate_and_are_found_within_a_wider_group(data):
    counts = jd.read_counts(
        data / "hmd/NOR.Deaths_1x1.txt", data / "hmd/NOR.Exposures_1x1.txt", events="Female", ages=(0, 90)
    )
    counts = counts[counts["Year"] % 10 == 0]
    truth = jd.rates(counts).query("age == 0")["rate"]
    for edges, tolerance in (([0, 1, *range(5, 91, 5)], 1e-12), (range(0, 91, 5), 0.3)):
        grouped = jd.rates(counts, edges={"age": edges})[["Year", "age", "age_width", "events", "exposure"]]
        infants = jd.split_ages(grouped.assign(age_open=False), "Year").query("age == 0")
        assert_allclose(infants["events"] / infants["exposure"], truth, rtol=tolerance)


def test_each_population_is_standardised_over_its_own_ages():
    counts = pd.DataFrame({"area": list("aabbb"), "age": [60.0, 70, 60, 70, 80], "age_width": 10.0, "exposure": 100.0})
    counts = counts.assign(events=[1.0, 4, 1, 2, 9], age_open=[False, True, False, False, True])
    assert_allclose(jd.rates(counts, standardise=dict.fromkeys([60, 70, 80], 1))["rate"], [0.03, 0.04])


@pytest.mark.remarks("no-exposure")
def test_a_pool_allows_for_the_errors_of_its_own_standard():
    counts = areas(5, 500.0)
    whole = jd.fertility_table(counts.groupby(["age", "age_width"], as_index=False).sum().drop(columns="area"))
    assert (jd.fertility_table(counts, "area", pool=True)["sd_age_se"] / whole["sd_age_se"][0]).between(1, 1.5).all()
    with pytest.raises(jd.InputError, match="no exposure at age 30"):
        jd.fertility_table(counts.assign(exposure=500.0 * (counts["age"] != 30)), "area", pool=True)


@pytest.mark.remarks("short-ages")
def test_no_births_at_very_young_ages_still_have_an_upper_limit():
    table = jd.fertility_table(pd.DataFrame({"age": [14.0], "age_width": 1.0, "events": 0.0, "exposure": 1000.0}))
    assert table["tfr_upper"].item() == pytest.approx(gamma.ppf(0.975, 1) / 1000)


@pytest.mark.parametrize("job", [jd.fertility_table, jd.rates, lambda counts: jd.fit(jd.forces.Constant, counts)])
@pytest.mark.remarks("short-ages")
def test_poisson_errors_of_a_surveys_weighted_counts_draw_a_remark(job):
    episodes = pd.DataFrame({"age": [20.0, 22.0], "length": [3.0, 5.0], "event": [1, 0], "w": [0.7, 1.3]})
    with pytest.warns(jd.Remark, match="weighted by `w`"):
        job(jd.tabulate(episodes, clocks={"age": [20, 25, 30]}, event="event", weight="w"))
