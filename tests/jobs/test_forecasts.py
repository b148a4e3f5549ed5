"""Forecasts against the theory of a random walk, and completed cohorts against what happened."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxdemog as jd
from jaxdemog.forces import AgePeriodCohort, LeeCarter
from tests.cli.test_commands import table as command
from tests.jobs import made
from tests.plots.drawn import band

pytestmark = pytest.mark.slow

AGES, YEARS = np.arange(60.0, 64), np.arange(2000, 2020)
WALK = np.cumsum(np.random.default_rng(0).normal(-0.02, 0.03, 20))


def deaths(exposure, walk=WALK):
    rates = 0.01 * np.exp(0.1 * (AGES[:, None] - 60) + walk)
    return pd.DataFrame({"year": np.tile(YEARS, 4), "age": np.repeat(AGES, 20), "age_width": 1.0}).assign(
        events=exposure * rates.ravel(), exposure=exposure
    )


def log_rate_in_2029(force):
    return jnp.log(force(60.5, year=2029.5))


@pytest.mark.parametrize("law", [LeeCarter, AgePeriodCohort])
def test_the_interval_is_students_for_a_random_walk_with_drift(law):
    future = jd.forecast(jd.fit(law, deaths(1e9)), 2029, draws=20_000)
    steps = np.diff(WALK)
    centre, spread = np.log(0.01) + WALK[-1] + 10 * steps.mean(), steps.std(ddof=1) * np.sqrt(10 + 100 / 19)
    row = future.predict(log_rate_in_2029).iloc[0]
    assert_allclose(
        row[["value", "lower", "upper"]].astype(float), stats.t.ppf([0.5, 0.025, 0.975], 18, centre, spread), atol=0.01
    )
    assert log_rate_in_2029(future.central) == pytest.approx(centre, abs=1e-5)
    assert (row["interval"], "se" in row) == ("prediction", False)
    assert future.model.k.shape == (20_000, 30)


@pytest.mark.remarks("not-identified", "statuses", "too-few-years")
def test_few_deaths_widen_it_and_neighbours_do_not_change_it():
    parts = {"large": deaths(1e9), "small": deaths(3e3), "brief": deaths(1e9).query("year < 2003")}
    fit = jd.fit(LeeCarter, pd.concat(parts, names=["area"]).reset_index(0), "area")
    table = jd.forecast(fit, 2029).predict(log_rate_in_2029).set_index("area")
    widths = table["upper"] - table["lower"]
    assert widths["small"] > 1.3 * widths["large"]
    assert np.isnan(table.loc["brief", "value"])
    assert table.loc["brief", "status"] == "not_identified"
    alone = jd.fit(LeeCarter, parts["small"].assign(area="small"), "area")
    assert jd.forecast(alone, 2040).predict(log_rate_in_2029)["upper"][0] == pytest.approx(
        table.loc["small", "upper"], rel=1e-4
    )


@pytest.fixture(scope="module")
def hfd(data):
    return jd.read_counts(data / "hfd/birthsRR.txt", data / "hfd/exposRR.txt", ages=(15, 45))


@pytest.mark.remarks("odd-years")
def test_cohorts_seen_to_30_beat_the_simple_methods(hfd):
    rates = hfd.assign(cohort=hfd["Year"] - hfd["age"], rate=hfd["events"] / hfd["exposure"])
    truth = rates.groupby(["Code", "cohort"], observed=True)["rate"].agg(truth="sum", ages="size").query("ages == 30")
    forecasts = [
        jd.complete_cohorts(hfd[hfd["Year"] <= year], "Code").query("last_age == 30") for year in range(1970, 2001, 5)
    ]
    rows = pd.concat(forecasts).merge(truth, on=["Code", "cohort"])
    assert len(rows) == 195
    assert np.mean(abs(rows["value"] - rows["truth"])) < 0.049
    assert 0.88 < rows["truth"].between(rows["lower"], rows["upper"]).mean() < 0.98

    sweden = jd.complete_cohorts(hfd[hfd["Code"] == "SWE"])
    finished = sweden.merge(truth.loc["SWE"], on="cohort")
    assert_allclose(finished[["value", "lower", "upper"]].T, [finished["truth"]] * 3)
    assert set(sweden.query("cohort < 1876")["status"]) == {"not_identified"}


@given(st.integers(0, 1000), st.sampled_from([3.0, 100.0, 1e5]), st.integers(1, 40))
def test_thin_counts_give_finite_ordered_limits(seed, women, years):
    age, year = np.tile(np.arange(15.0, 50), years), np.repeat(np.arange(years), 35)
    births = np.random.default_rng(seed).poisson(women * 0.12 * np.exp(-(((age - 28) / 7) ** 2)))
    table = jd.complete_cohorts(
        pd.DataFrame({"year": year, "age": age, "age_width": 1.0, "events": births, "exposure": women})
    )
    known = table.query("cohort >= -15")
    assert np.all(np.diff(known[["observed", "lower", "value", "upper"]], axis=1) >= -1e-12)
    assert known["value"].max() < (4 if women > 3 else 25)


def test_the_command_forecasts_e0_and_backtests_it(data, tmp_path):
    arguments = "forecast", data / "hmd/NOR.Deaths_1x1.txt", data / "hmd/NOR.Exposures_1x1.txt", "--events", "Female"
    arguments += "--horizon", 10, "--draws", 300
    table = command(*arguments, "--jump-off", 2000, "--plot", tmp_path / "fan.png").set_index("year", drop=False)
    assert table.loc[2000, "observed"] == pytest.approx(81.38, abs=0.02)
    assert table.loc[2001, "value"] == pytest.approx(81.5, abs=0.25)
    assert_allclose(
        band(jd.plots.fan(table).axes[0], [2010], 1).ravel(), table.loc[2010, ["lower", "upper"]].astype(float)
    )
    scores = command(*arguments, "--backtest", "2000")
    assert_allclose(scores["error"], (table["value"] - table["observed"]).dropna())


@pytest.mark.remarks("overdispersion", "rows-merged", "too-few-years", "odd-years")
def test_total_fertility_and_bad_input(hfd):
    scores = jd.backtest(hfd, [1980, 1995], "Code", horizon=5).query("ahead == 5")
    assert 0.85 < np.average(scores["coverage"], weights=scores["forecasts"]) < 1
    with pytest.raises(jd.InputError, match="out of `by`"):
        jd.complete_cohorts(hfd, ["Code", "Year"])
    with pytest.raises(jd.InputError, match="takes a fit of LeeCarter"):
        jd.forecast(jd.fit(jd.forces.Constant, deaths(1e4)), 2030)


@pytest.mark.remarks("not-identified")
def test_a_jump_off_uses_only_the_cells_that_were_fitted():
    whole = deaths(1e6).assign(events=lambda t: t["events"] * np.where((t["year"] > 2014) & (t["age"] == 61), 1.2, 1))
    fitted = whole.query("age > 60 and year < 2018 and year != 2010")
    fit = jd.fit(LeeCarter, fitted)
    assert np.isnan(fit.model.k[10])
    from_fitted, from_whole = (jd.forecast(fit, 2020, draws=2, jump_off=own) for own in (fitted, whole))
    assert_allclose(from_whole.central(AGES[1:], year=2019.5), from_fitted.central(AGES[1:], year=2019.5))
    assert from_whole.predict(lambda force: force(61.0, year=2019.5))["status"][0] == "converged"
    with pytest.raises(jd.InputError, match="runs from 2000 to 2010"):
        jd.fit(LeeCarter(np.arange(60, 65), np.arange(2000, 2011)), whole)


@pytest.mark.remarks("extrapolated")
def test_old_ages_that_a_year_lacks_are_not_nobody():
    men = jd.read_counts(jd.examples.simulated_file("deaths"), select={"sex": "male"})
    whole, cut = (
        jd.forecast_table(own, horizon=1, draws=200).iloc[-1] for own in (men, men.query("year < 2018 or age < 80"))
    )
    assert cut["value"] == pytest.approx(whole["value"], abs=0.15)


@pytest.mark.remarks("open-births", "rows-left-out", "stock", "unmatched", "whose-sex")
def test_ages_reached_in_the_year_give_the_cohorts(data, hfd):
    files = data / "offices/scb-births.csv", data / "offices/scb-women.csv"
    ours = jd.complete_cohorts(jd.read_counts(*files, stock="end", age_at="year-end", ages=(15, 46)))
    both = ours.merge(jd.complete_cohorts(hfd[hfd["Code"] == "SWE"]), on="cohort").query("1956 <= cohort <= 1970")
    assert len(both) == 15
    assert_allclose(both["value_x"], both["value_y"], atol=0.02)


@pytest.mark.remarks("extrapolated", "open-group", "sex-unknown")
def test_a_surface_that_stops_at_89_goes_on_by_a_law():
    """The truth levels off sooner than the law does. To hold the last rate level would add six years."""
    counts = made.deaths(5e8, starts=np.arange(101)).query("55 <= age < 90")
    with pytest.warns(jd.Remark, match="follows Kannisto's law"):
        future = jd.forecast(jd.fit(LeeCarter, counts), 2080, draws=100)
    row = future.predict(lambda force: jd.measures.life_expectancy(force, 65.0, cohort=1960.0)).iloc[0]
    assert row["value"] == pytest.approx(
        made.expectancy(np.diagonal(made.death_rates(np.arange(45, 91))[:, 65:])), abs=0.5
    )
    assert future.model.b.sum(1) == pytest.approx(1)
    row = jd.forecast_table(counts, law=LeeCarter, horizon=20, draws=200).iloc[-1]
    assert row["value"] == pytest.approx(made.expectancy(made.death_rates(59)[55:]), abs=0.4)


@pytest.mark.parametrize("starts", [np.r_[0, 1, 5:90:5], np.arange(60, 91)])
def test_the_rate_of_an_open_group_goes_on_as_it_is(starts):
    fit = jd.fit(LeeCarter, made.deaths(starts=np.union1d(0, starts)).query("age >= @starts[0]"))
    central = jd.forecast(fit, 2030, draws=2).central
    assert jd.measures.life_expectancy(central, starts[-1], period=2025.5) == pytest.approx(
        1 / central(starts[-1], year=2025.5)
    )


@pytest.mark.remarks("statuses", "sex-unknown", "odd-years")
@pytest.mark.parametrize("size", [1e5, 2e4])
def test_a_law_does_not_take_poisson_noise_for_its_trend(size):
    areas = pd.concat(made.deaths(size, seed, area=seed) for seed in range(10))
    table = jd.forecast_table(areas, "area", law=LeeCarter, horizon=20, draws=200).query("year == 2039")
    truth = made.expectancy(made.death_rates(59))
    assert np.mean((table["lower"] < truth) & (truth < table["upper"])) >= 0.8
    assert np.median(table["upper"] - table["lower"]) < 1500 / size**0.5


def test_a_rate_past_until_is_remarked_on_with_a_jump_off_too():
    counts = deaths(1e6)
    future = jd.forecast(jd.fit(LeeCarter, counts), 2029, draws=2, jump_off=counts)
    with pytest.warns(jd.Remark, match="level outside"):
        future.predict(lambda force: force(61.0, year=2070.5))


@pytest.mark.remarks("overdispersion")
def test_slopes_that_add_up_to_nothing_give_sound_limits_and_births_a_remark():
    fit = jd.fit(LeeCarter, made.births(mean=27 + 0.1 * np.arange(40)))
    with pytest.warns(jd.Remark, match="look like fertility"):
        future = jd.forecast(fit, 2030, draws=200)
    row = future.predict(lambda force: force(np.arange(15, 50) + 0.5, year=2029.5).sum()).iloc[0]
    assert 1.7 < row["lower"] < row["upper"] < 2.4


def test_the_sexes_of_a_fit_share_shocks_and_a_crossing_is_remarked_on():
    men = deaths(1e9, 0.5 + 0.7 * WALK + np.cumsum(np.random.default_rng(1).normal(-0.03, 0.02, 20)))
    counts = pd.concat([deaths(1e9).assign(sex="female"), men.assign(sex="male", events=men["events"] * 1.5)])
    with pytest.warns(jd.Remark, match="sexes cross"):
        future = jd.forecast(fit := jd.fit(LeeCarter, counts, "sex"), 2060)
    seen = np.corrcoef(np.diff(fit.model.k))[0, 1]
    assert np.corrcoef(future.model.k[..., -1])[0, 1] == pytest.approx(seen, abs=0.1)
