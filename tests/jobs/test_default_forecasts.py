"""The default forecasts against known futures, which are simulated, and against what happened in the HMD."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdemog as jd
from jaxdemog._schedules.future import paces
from tests.cli.test_commands import table as command
from tests.jobs import made
from tests.jobs.made import YEARS, births, death_rates, deaths, expectancy
from tests.plots.drawn import legend

pytestmark = [pytest.mark.slow, pytest.mark.remarks("sex-unknown", "no-errors")]

LIMITS = ["value", "lower", "upper"]


def future(counts, by=None, **options):
    return jd.forecast_table(counts, by, **{"horizon": 20} | options).dropna(subset="value")


def truth(years):
    return expectancy(death_rates(np.asarray(years) - 1980))


@pytest.mark.parametrize("starts", [made.ABRIDGED, np.arange(101), np.r_[0, 1, 5:90:5]], ids=["95+", "single", "85+"])
def test_a_steady_trend_is_carried_on(starts):
    table = future(deaths(starts=starts))
    assert_allclose(table["value"], truth(table["year"]), atol=0.3)
    assert np.all(np.diff((table["upper"] - table["lower"])[::3]) > 0)
    assert set(table["status"]) == {"converged"}


@pytest.mark.remarks("extrapolated", "open-group")
def test_a_table_that_stops_at_89_is_closed_by_a_law():
    counts = deaths(starts=np.arange(101)).query("55 <= age < 90")
    rates = jd.forecast_table(counts, horizon=20, by_age=True).query("year == 2039")
    assert_allclose(rates["rate"][:42], death_rates(59)[55:97], rtol=0.12)
    # The true rates level off sooner than Kannisto's, which alone costs 0.17 years.
    assert future(counts)["value"].iloc[-1] == pytest.approx(expectancy(death_rates(59)[55:]), abs=0.3)


@pytest.mark.remarks("statuses", "odd-years")
@pytest.mark.parametrize(("size", "widest"), [(3e5, 8), (2e4, 11)])
def test_small_populations_have_sound_limits_and_a_pool_narrows_their_errors(size, widest):
    areas = pd.concat(deaths(size, seed, area=seed) for seed in range(40))
    alone, pooled = (future(areas, "area", pool=pool).query("year == 2039") for pool in (False, True))
    for table in (alone, pooled):
        assert abs(table["value"].mean() - truth(2039)) < 0.4
        assert np.all((table["lower"] < truth(2039)) & (truth(2039) < table["upper"]))
        assert np.max(table["upper"] - table["lower"]) < widest
    assert pooled["value"].std() < 0.8 * alone["value"].std()


@pytest.mark.remarks("odd-years")
@pytest.mark.parametrize("women", [10, 100])
def test_the_fertility_of_small_areas_does_not_drift_up(women):
    areas = pd.concat(births(women, seed, area=seed) for seed in range(100))
    assert future(areas, "area").query("year == 2029")["value"].mean() == pytest.approx(1.8, abs=0.06)
    assert jd.complete_cohorts(areas, "area").query("cohort == 2000")["value"].mean() == pytest.approx(1.8, abs=0.06)


def test_a_transition_goes_on_and_ends():
    table = future(births(total=np.geomspace(7, 4, 40)), horizon=100).set_index("year")["value"]
    assert table[2039] == pytest.approx(4 * (4 / 7) ** (20 / 39), abs=0.35)
    assert 1.5 < table[2119] < 2.4


@pytest.mark.remarks("statuses")
@pytest.mark.parametrize(("make", "factor"), [(deaths, 1.2), (deaths, 0.5), (births, 0.5), (births, 0.0)])
@pytest.mark.parametrize("years", [[2019], [2018, 2019], [1985]])
def test_an_odd_year_is_named_and_does_not_set_the_future(make, factor, years):
    counts = make()
    odd = counts.assign(events=counts["events"] * np.where(counts["year"].isin(years), factor, 1))
    with pytest.warns(jd.Remark, match="far off the trend") as said:
        table = future(odd)
    (named,) = (one.message.populations for one in said if one.message.code == "odd-years")
    assert list(named["year"]) == years
    pd.testing.assert_frame_equal(table, future(odd, leave_out=years))
    assert_allclose(table["value"], future(counts)["value"], rtol=0.04 if make is births else 0.002)
    if 2019 in years:
        kept = jd.forecast_table(odd, horizon=20, keep_odd=True).query("year == 2020")
        assert kept["value"].item() != pytest.approx(table["value"].iloc[0], rel=0.01)


@pytest.mark.remarks("statuses")
def test_a_war_in_the_last_period_does_not_set_the_future():
    counts = made.in_periods(deaths())
    war = counts.assign(events=counts["events"] * np.where(counts["year"] == 2015, 3, 1))
    with pytest.warns(jd.Remark, match=r"far off the trend: 2015\. "):
        assert_allclose(future(war)["value"], future(counts)["value"], atol=0.3)


def test_mortality_that_has_risen_stops_rising():
    values = future(deaths(pace=-0.02), horizon=80)["value"].to_numpy()
    assert values[0] - 3 < values[-1] < values[0]


@pytest.mark.remarks("statuses")
def test_an_age_whose_births_cease_leaves_the_others_alone():
    counts = made.in_periods(births())
    ceased = counts.assign(events=counts["events"].mask((counts["year"] == 2015) & (counts["age"] >= 45), 0))
    assert_allclose(future(ceased)["value"], future(counts)["value"], atol=0.03)
    assert jd.complete_cohorts(ceased).query("cohort >= 1965")["value"].between(1.7, 1.9).all()


@pytest.mark.remarks("odd-years")
def test_the_limits_of_fertility_stay_human_after_a_stormy_past():
    total = 1.8 * np.exp(0.35 * np.sin(np.arange(40) / 3))
    last = future(births(total=total), horizon=100).iloc[-1]
    assert 0.4 < last["lower"] < last["upper"] < 3.5 * last["value"]


def test_an_early_open_group_draws_a_remark():
    with pytest.warns(jd.Remark, match="An open group begins at 70"):
        future(deaths(starts=np.r_[0, 1, 5:75:5]))


def both_sexes(correlation=0.7, seed=0, **labels):
    """The men start higher, and gain fast enough to overtake the women."""
    common, *each = np.cumsum(np.random.default_rng(seed).normal(0, 0.012, (3, 40)), axis=1)
    shocks = correlation**0.5 * common + (1 - correlation) ** 0.5 * np.array(each)
    women = deaths(5e7, seed, shocks=shocks[0], pace=0.01, sex="female", **labels)
    return pd.concat([women, deaths(5e7, seed + 99, shocks=shocks[1], level=2.2, pace=0.025, sex="male", **labels)])


def test_the_sexes_neither_cross_nor_drift_apart():
    rates = jd.forecast_table(both_sexes(), horizon=100, by_age=True).pivot_table("rate", ["year", "age"], "sex")
    gaps = np.log(rates["male"] / rates["female"]).unstack()
    assert gaps.min(axis=None) > 0
    assert_allclose(gaps.loc[2119, :90], gaps.loc[2079, :90], atol=0.005)


@pytest.mark.parametrize("correlation", [0.2, 0.8])
def test_the_draws_of_the_sexes_are_correlated_as_their_past_was(correlation):
    counts = both_sexes(correlation)
    past = counts.query("60 <= age < 90").pivot_table(["events", "exposure"], "year", ["sex", "age"])
    seen = np.log(past["events"] / past["exposure"]).T.groupby("sex").mean().T.diff().corr().iloc[0, 1]
    drawn = np.log(jd.forecast(counts, 2040).model(77.0, year=2040.5))
    assert np.corrcoef(drawn)[0, 1] == pytest.approx(seen, abs=0.15)


def test_a_pool_shares_its_shocks_and_stays_coherent():
    common = np.cumsum(np.random.default_rng(0).normal(0, 0.015, 40))
    areas = pd.concat(deaths(5e7, i, shocks=common, pace=pace, area=i) for i, pace in enumerate([0.01, 0.015, 0.025]))
    for pool, (least, most) in {False: (-0.15, 0.15), True: (0.6, 0.9)}.items():
        forecast = jd.forecast(areas, 2120, "area", pool=pool)
        assert least < np.corrcoef(np.log(forecast.model(77.0, year=2040.5)))[0, 2] < most
    changes = np.log(forecast.central(77.0, year=2120.5) / forecast.central(77.0, year=2100.5))
    assert np.ptp(changes) < 0.001


@pytest.mark.remarks("statuses", "too-few-years")
def test_a_population_that_fails_does_not_move_its_pool():
    areas = [deaths(seed=i, pace=0.01 * i, area=i) for i in (1, 2)]
    failures = [deaths(area=3).assign(events=0.0), deaths(area=4, pace=0.1).query("year > 2016")]
    table = future(pd.concat(areas + failures), "area", pool=True)
    assert_allclose(table[LIMITS], future(pd.concat(areas), "area", pool=True)[LIMITS], rtol=1e-6)


@pytest.mark.parametrize("pool", [False, True])
def test_nothing_after_the_jump_off_is_learnt(pool):
    areas = pd.concat(both_sexes(seed=seed, area=seed) for seed in range(2))
    spoilt = areas.assign(events=areas["events"] * np.where(areas["year"] > 2005, 3, 1))
    expected = future(areas.query("year <= 2005"), "area", pool=pool)
    assert_allclose(future(spoilt, "area", jump_off=2005, pool=pool)[LIMITS], expected[LIMITS], rtol=1e-6)


@pytest.mark.parametrize("law", [None, jd.forces.LeeCarter])
def test_the_rates_by_age_make_life_tables_and_a_projection(law):
    counts = both_sexes()
    rates = jd.forecast_table(counts, horizon=20, by_age=True, law=law)
    assert list(rates.columns) == ["sex", "year", "age", "age_width", "rate", "rate_lower", "rate_upper", "status"]
    assert np.all((rates["rate_lower"] < rates["rate"]) & (rates["rate"] < rates["rate_upper"]))
    tables = jd.life_table(rates, ["sex", "year"]).query("age == 0")
    assert_allclose(tables["ex"], future(counts, law=law)["value"], atol=0.15)
    people = counts.query("year == 2019").rename(columns={"exposure": "count"})[["sex", "age", "count"]]
    fertility = jd.forecast_table(births(), horizon=20, by_age=True)
    projected = jd.projection_table(people, fertility, rates, start=2020, years=19)
    assert projected["deaths"][0] == pytest.approx(counts.query("year == 2019")["events"].sum(), rel=0.05)


def test_a_forecast_joins_the_observed_past_to_the_future():
    counts = deaths(5e8, starts=np.arange(111))
    forecast = jd.forecast(counts, 2070, draws=200)
    cell = counts.query("year == 1990 and age == 40").iloc[0]
    assert_allclose(forecast.model(40.5, year=1990.5), cell["events"] / cell["exposure"])
    by_age = jd.forecast_table(counts, by_age=True).query("year == 2040 and age == 70").iloc[0]
    assert forecast.central(70.5, year=2040.5) == pytest.approx(by_age["rate"])
    drawn = jd.forecast(counts, 2040).predict(lambda force: force(70.5, year=2040.5)).iloc[0]
    assert_allclose(drawn[LIMITS].astype(float), by_age[["rate", "rate_lower", "rate_upper"]].astype(float), rtol=0.08)

    cohort = forecast.predict(lambda force: jd.measures.life_expectancy(force, 65.0, cohort=1945.0)).iloc[0]
    rates = np.diagonal(death_rates(np.arange(30, 76))[:, 65:])
    assert cohort["value"] == pytest.approx(expectancy(rates), abs=0.15)
    with pytest.warns(jd.Remark, match="level outside"):
        forecast.central(70.0, year=2090.0)


def test_a_longer_forecast_and_a_neighbour_leave_the_draws_as_they_are():
    alone = jd.forecast(births(area="a"), 2025, "area", draws=10)
    together = jd.forecast(pd.concat([births(area="a"), births(area="b").query("year < 2012")]), 2040, "area", draws=10)
    assert_allclose(together.model(30.5, year=2025.5)[0], alone.model(30.5, year=2025.5)[0], rtol=1e-6)
    observed, drawn = np.std(together.model(30.5, year=2015.5), axis=1)
    assert observed < 1e-12 < 1e-3 < drawn


def test_periods_of_five_years_are_forecast_and_tested():
    counts = made.in_periods(deaths())
    table = future(counts)
    assert table[["year", "year_width"]].to_numpy().tolist() == [[year, 5] for year in range(2020, 2040, 5)]
    assert_allclose(table["value"], truth(table["year"] + 2), atol=0.3)
    pd.testing.assert_frame_equal(future(counts, jump_off=2005), future(counts, jump_off=2009))
    assert list(jd.backtest(counts, [2000, 2005], horizon=15)["forecasts"]) == [2, 2, 1]
    cohorts = jd.complete_cohorts(made.in_periods(births())).query("cohort >= 1965")
    assert_allclose(cohorts["value"], 1.8, atol=0.03)
    with pytest.raises(jd.InputError, match="within a period"):
        future(counts, jump_off=2007)


def test_a_backtest_scores_the_forecasts_of_the_table():
    counts, years = both_sexes(), [1999, 2012]
    rows = pd.concat(future(counts, jump_off=year, level=0.3).assign(start=year) for year in years).dropna()
    miss = abs(rows["observed"] - rows["observed"].clip(rows["lower"], rows["upper"]))
    expected = rows.assign(
        ahead=rows["year"] - rows["start"],
        error=rows["value"] - rows["observed"],
        coverage=miss == 0,
        coverage_50=rows["observed"].between(rows["lower_50"], rows["upper_50"]),
        interval_score=rows["upper"] - rows["lower"] + miss * 2 / 0.7,
    )
    names, scores = (
        ["error", "coverage", "coverage_50", "interval_score"],
        jd.backtest(counts, years, horizon=20, level=0.3),
    )
    assert 0 < scores["coverage"].mean() < 1
    assert_allclose(scores[names], expected.groupby(["sex", "ahead"])[names].mean())


@pytest.mark.parametrize("make", [deaths, births])
def test_float32_and_rates_alone_give_much_the_same(make):
    counts = make(1e7)
    expected = future(counts)[LIMITS]
    assert_allclose(future(counts, dtype="float32")[LIMITS], expected, rtol=2e-4)
    rates = counts.assign(rate=counts["events"] / counts["exposure"]).drop(columns=["events", "exposure"])
    assert_allclose(future(rates)[LIMITS], expected, rtol=0.01)


@pytest.mark.remarks("*")
@given(st.integers(0, 1000), st.sampled_from([300, 1e4, 1e9]), st.integers(5, 40), st.floats(0, 0.3))
def test_any_counts_give_ordered_limits_or_a_status(seed, size, years, missing):
    counts = deaths(size, seed, years=YEARS[-years:])
    table = jd.forecast_table(counts.sample(frac=1 - missing, random_state=seed), horizon=20).query("year > 2019")
    sound = table["status"].isin(["converged", "interpolated"])
    assert np.all(np.diff(table.loc[sound, ["lower", "lower_50", "value", "upper_50", "upper"]]) > 0)
    assert table.loc[sound, "value"].between(55, 110).all()
    assert table.loc[~sound, "value"].isna().all()


def test_borrowing_is_the_posterior_of_the_whole_normal_model():
    rng = np.random.default_rng(0)
    information, (prior, between) = (
        roots @ roots.swapaxes(1, 2) for roots in np.split(rng.normal(size=(5, 4, 4)), [3])
    )
    information[0] = 0
    pulls = np.einsum("pij,pj->pi", information, rng.normal(size=(3, 4)))
    found = paces._borrowed(information, pulls, np.zeros(3, int), prior, between)
    precision = np.linalg.inv(np.kron(np.ones((3, 3)), prior) + np.kron(np.eye(3), between))
    covariance = np.linalg.inv(precision + np.einsum("pq,pij->piqj", np.eye(3), information).reshape(12, 12))
    assert_allclose(found.of_each.ravel(), covariance @ pulls.ravel(), atol=1e-8)
    assert_allclose(found.doubt, np.einsum("pipj->pij", covariance.reshape(3, 4, 3, 4)), atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"leave_out": "2020"}, "`leave_out` must be calendar years"),
        ({"leave_out": [2019.5]}, "`leave_out` must be calendar years"),
        ({"pool": "area"}, "True or False"),
        ({"pool": True, "law": jd.forces.LeeCarter}, "either it or `pool`"),
    ],
)
def test_a_slip_is_refused(options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.forecast_table(deaths(), **options)


def test_a_fan_says_its_level_and_the_sexes_share_an_axis():
    women, men = jd.plots.fan(jd.forecast_table(both_sexes(), horizon=20, level=0.8)).axes
    assert "80% prediction interval" in legend(women)
    assert women.get_ylim() == men.get_ylim()
    assert women.get_ylim()[0] < men.lines[0].get_ydata()[0]


def test_the_command_has_the_flags(tmp_path):
    counts = pd.concat(deaths(seed=i, pace=0.01 * i, area=i) for i in (1, 2))
    counts.assign(age_open=counts["age"] == 95, age_width=np.minimum(counts["age_width"], 5)).to_csv(
        tmp_path / "d.csv", index=False
    )
    flags = "--by", "area", "--horizon", 20, "--pool", "--by-age", "--leave-out", "2018,2019", "--keep-odd"
    expected = jd.forecast_table(counts, "area", horizon=20, pool=True, by_age=True, leave_out=[2018, 2019])
    assert_allclose(command("forecast", tmp_path / "d.csv", *flags)["rate"], expected["rate"], rtol=1e-5)


@pytest.fixture(scope="module")
def countries(data):
    return jd.read_counts(data / "hmd/countries.csv.gz")


@pytest.mark.remarks("odd-years", "rows-left-out")
@pytest.mark.parametrize(("pool", "most_error"), [(False, 1.7), (True, 1.4)])
def test_the_record_in_18_countries(countries, pool, most_error):
    scores = jd.backtest(countries.query("year < 2020"), range(1979, 2010, 5), "country", horizon=20, pool=pool)
    scores = scores.query("ahead in (1, 5, 10, 20)")
    assert scores.groupby(["sex", "ahead"], observed=True)["coverage"].mean().min() > 0.9
    assert scores["coverage"].mean() < 0.97
    assert scores.query("ahead == 20")["absolute_error"].mean() < most_error
    assert scores.query("ahead == 20")["width"].mean() < 9


@pytest.mark.remarks("rows-left-out")
@pytest.mark.parametrize(("country", "last"), [("ESP", 2020), ("USA", 2021), ("POL", 2021)])
def test_the_pandemic_does_not_set_the_future(countries, country, last):
    counts = countries.query("country == @country and year >= 1975")
    with pytest.warns(jd.Remark, match=f"far off the trend: {last}"):
        after = future(counts, jump_off=last).query("year == 2035")
    assert_allclose(
        after["value"], future(counts, jump_off=2019, keep_odd=True).query("year == 2035")["value"], atol=0.1
    )


@pytest.mark.remarks("odd-years", "rows-left-out", "open-group")
def test_the_smallest_state_goes_on_from_where_it_is(data):
    states = jd.read_counts(data / "regions/australia_states.csv.gz")
    women = jd.forecast_table(states, "state", pool=True).query("state == 'NT' and sex == 'female'").set_index("year")
    assert women.loc[2021, "value"] == pytest.approx(women.loc[2018:2020, "observed"].mean(), abs=1.2)
    assert 76 < women.loc[2050, "lower"] < women.loc[2050, "upper"] < 96
