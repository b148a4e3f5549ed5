"""Open and wide age groups, and counts that lump states together. All data here are simulated."""

import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd
from jaxdemog.conception import Conception
from jaxdemog.forces import Constant, Gompertz, Hadwiger, Piecewise

pytestmark = pytest.mark.slow

A, B = 1e-5, 0.103


def stationary(step, top, accidents=0.0):
    """The exact deaths and years lived of a cohort under Gompertz's law, with the last group open."""
    x = np.arange(50, 130, 0.002) + 0.001
    lived = 200 * np.exp(-A / B * (np.exp(B * x) - np.exp(B * 50)) - accidents * (x - 50))
    table = pd.DataFrame({"deaths": lived * A * np.exp(B * x), "exposure": lived})
    table = table.groupby(np.minimum(x // step * step, top).astype(int)).sum()
    labels = [f"{age}+" if age == top else f"{age}-{age + step - 1}" for age in table.index]
    return jd.read_counts(table.reset_index(drop=True).assign(age=labels))


@pytest.mark.parametrize(("step", "top"), [(1, 85), (5, 85), (5, 75)])
def test_an_open_group_is_averaged_by_survival(step, top):
    assert jd.fit(Gompertz, stationary(step, top)).model.b == pytest.approx(B, rel=0.005)


@pytest.mark.main_job
def test_wide_groups_are_too_on_request(tmp_path):
    counts = stationary(10, 100)
    fit = jd.fit(Gompertz, jd.Counts(counts, weighting="survival"))
    assert (fit.model.a, fit.model.b) == pytest.approx((A, B), rel=1e-4)
    fit.save(tmp_path / "fit.zip")
    np.testing.assert_allclose(jd.load(tmp_path / "fit.zip").fitted(counts)["expected"], counts["events"], rtol=1e-4)
    low = jd.fit(Gompertz, jd.Counts(counts, weighting="survival"), dtype="float32")
    assert low.model.b == pytest.approx(B, rel=1e-3)


def test_every_cause_of_death_thins_the_group():
    counts = stationary(10, 80, accidents=0.05)
    both = pd.concat([counts.assign(cause="age"), counts.assign(cause="accident", events=0.05 * counts["exposure"])])
    model = jd.Model({("alive", "dead", "age"): Gompertz(2e-5, 0.1), ("alive", "dead", "accident"): Constant(0.01)})
    row = jd.fit(model, jd.Counts(both, weighting="survival")).to_frame().iloc[0]
    assert (row["alive_to_dead_age.b"], row["alive_to_dead_accident.rate"]) == pytest.approx((B, 0.05), rel=1e-4)


def test_a_table_of_rates_goes_on_through_its_open_group():
    counts = stationary(10, 80)
    np.testing.assert_allclose(jd.fit(Piecewise, counts).model.rates, counts["events"] / counts["exposure"], rtol=1e-6)


def test_the_mark_survives_a_file_and_may_be_an_infinite_width(tmp_path):
    counts = stationary(5, 85)
    assert (counts.columns[-1], list(counts["age_open"])) == ("age_open", [False] * 7 + [True])
    for name, write in {"counts.csv": counts.to_csv, "counts.parquet": counts.to_parquet}.items():
        write(tmp_path / name, index=False)
        pd.testing.assert_frame_equal(jd.read_counts(tmp_path / name), counts)
    endless = counts.assign(age_width=np.where(counts["age_open"], np.inf, 5)).drop(columns="age_open")
    assert jd.fit(Gompertz, endless).model.b == pytest.approx(jd.fit(Gompertz, counts).model.b)
    assert list(jd.rates(counts).columns[-3:]) == ["upper", "age_open", "status"]


def test_fertility_is_never_weighted_by_survival():
    with pytest.raises(jd.InputError, match="needs a force of mortality"):
        jd.fit(Hadwiger, jd.Counts(stationary(5, 85), weighting="survival"))
    with pytest.raises(jd.InputError, match="`weighting` must be"):
        jd.Counts(stationary(5, 85), weighting="even")


def by_age(episodes):
    counts = jd.tabulate(episodes, clocks={"age": np.arange(15, 46, 5)})
    return counts.loc[counts["cause"] == "birth", ["age", "age_width", "events", "exposure"]]


def test_births_by_age_and_a_census_give_back_a_parity_model():
    truth = np.array([0.12, 0.25, 0.06])
    model = jd.models.parity([Constant(rate) for rate in truth], open_ended=True)
    births = by_age(jd.simulate(model, 20_000, 15.0, 45.0, seed=1))
    women = jd.simulate(model, 5_000, 15.0, 40.0, seed=2).groupby("id")["parity"].max()
    census = jd.Census(women.value_counts().rename("women").reset_index().assign(age=40.0), start=15.0)
    fit = jd.fit(jd.models.parity([Constant(0.1)] * 3, open_ended=True), [births, census])
    row = fit.to_frame().iloc[0]
    values, errors = (row[[f"fertility_{m}.rate{end}" for m in range(3)]].to_numpy(float) for end in ("", "_se"))
    assert fit.status == "converged"
    assert np.all(abs(values - truth) < 3 * errors)
    assert np.all(errors < 0.05 * truth)
    np.testing.assert_allclose(fit.fitted(births)["expected"], births["events"], rtol=0.03)


def test_births_to_all_women_give_back_a_rate_of_marriage():
    """Only the married have births, so the rate is theirs times their share, which has a closed form."""
    age = np.arange(15.0, 45, 5)
    married = 1 - np.exp(-0.1 * (age - 15)) * -np.expm1(-0.5) / 0.5
    births = pd.DataFrame({"age": age, "age_width": 5.0, "events": 300 * married, "exposure": 1000.0})
    model = jd.models.marital({"s": None, "m": [Constant(0.2)]}, {("s", "m"): Constant(0.2)}, open_ended=True)
    fit = jd.fit(model, jd.Counts(births, start=15.0))
    np.testing.assert_allclose(sorted(fit.model.parameters[name] for name in fit.names), [0.1, 0.3], rtol=1e-5)
    with pytest.raises(jd.InputError, match="starts at age 20"):
        jd.fit(model, jd.Counts(births, start=20.0))


@pytest.mark.remarks("first-age")
def test_births_by_age_give_back_a_fecundability():
    """With no losses, a woman's births are a renewal process with a dead time, which is simple to simulate."""
    waits = np.random.default_rng(0).exponential(1 / 1.5, (20_000, 12))
    ages = 20 + np.cumsum(waits + 1.5, axis=1) - 0.75
    events = np.histogram(ages, np.arange(20, 27))[0]
    births = pd.DataFrame({"age": np.arange(20.0, 26), "age_width": 1.0, "events": events, "exposure": 20_000.0})
    model = Conception(Constant(1.0), 0.0, 0.3, 0.75, 0.75, parities=4).fix("after_loss", "gestation", "postpartum")
    fit = jd.fit(model, births)
    assert "at age 20" in fit.remarks[0]
    row = fit.to_frame().iloc[0]
    assert abs(row["fecundability.rate"] - 1.5) < 3 * row["fecundability.rate_se"] < 0.1


def test_a_table_of_rates_goes_on_through_a_young_open_group():
    counts = stationary(5, 65)
    fit = jd.fit(Piecewise, counts)
    np.testing.assert_allclose(fit.model.rates, counts["events"] / counts["exposure"], rtol=1e-6)
    assert jd.measures.life_expectancy(fit.model, 50.0) == pytest.approx(counts["exposure"].sum() / 1e5, rel=0.002)
    with pytest.raises(jd.InputError, match="ends at age 70, within the open group"):
        jd.fit(Piecewise([50, 65, 70], [0.1, 0.1]), counts)
