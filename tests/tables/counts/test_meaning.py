"""What a file's numbers are. The figures are made up, from one force of mortality and one schedule of fertility."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdemog as jd
from tests.jobs.life_tables.gompertz import ABRIDGED, alive, stationary

AGES = ABRIDGED[:-3]
LABELS = ["0", "1-4", *(f"{age:g}-{age + 4:g}" for age in AGES[2:-1]), f"{AGES[-1]:g}+"]
CHANCES = np.append(1 - alive(AGES[1:]) / alive(AGES[:-1]), 1)
FERTILE = [f"{age}-{age + 4}" for age in range(15, 50, 5)]
RATES = np.array([0.01, 0.05, 0.1, 0.09, 0.04, 0.009, 0.001])


@given(st.sampled_from(["value", "死亡率", "Wert", "rate"]), st.sampled_from([1, 100, 1000, 100_000]))
def test_chances_of_dying_are_known_by_their_last_value(name, unit):
    with pytest.warns(jd.Remark, match="chances of dying"):
        counts = jd.read_counts(pd.DataFrame({"age": LABELS, name: unit * CHANCES}))
    np.testing.assert_allclose(counts["qx"], CHANCES)


def test_chances_without_the_last_are_too_high_for_rates():
    table = pd.DataFrame({"age": LABELS, "value": CHANCES})[:-1]
    with pytest.raises(jd.InputError, match="too high for death rates"):
        jd.read_counts(table)
    np.testing.assert_allclose(jd.read_counts(table, holds="qx")["qx"], CHANCES[:-1])
    np.testing.assert_allclose(jd.read_counts(table, holds="rates")["rate"], CHANCES[:-1])


def test_survivors_are_known_by_their_fall_and_rates_stay_rates():
    survivors = np.round(1e5 * alive(AGES))
    np.testing.assert_allclose(jd.read_counts(pd.DataFrame({"age": LABELS, "value": survivors}))["lx"], survivors)
    rates = stationary(AGES).eval("events / exposure")
    np.testing.assert_allclose(jd.read_counts(pd.DataFrame({"age": LABELS, "value": rates}))["rate"], rates)


@pytest.mark.parametrize(("factor", "total"), [(5, 1.5), (1, 1.5), (1, 0.3)])
def test_a_row_of_totals_tells_contributions_from_rates(factor, total):
    table = pd.DataFrame({"age": ["total", *FERTILE], "2019": [total, *factor * RATES]})
    table["2020"] = [np.nan, *factor * RATES]
    np.testing.assert_allclose(jd.read_counts(table)["rate"], np.tile(RATES, 2))


def test_contributions_with_no_total_can_be_declared():
    counts = jd.read_counts(pd.DataFrame({"age": FERTILE, "value": 5000 * RATES}), holds="contributions", per=1000)
    np.testing.assert_allclose(counts["rate"], RATES)


@pytest.mark.parametrize("heading", ["Âge atteint dans l'année", "age reached during the year", "age_at_end_of_year"])
def test_a_heading_that_hints_at_ages_reached(read, heading):
    text = f"{heading};asfr / 20 ans;0,1 / 21 ans;0,2 / 22 ans;0,1"
    with pytest.raises(jd.InputError, match='age_at="year-end"'):
        read(text)
    assert list(read(text, age_at="year-end")["age"]) == [19.5, 20.5, 21.5]
    assert list(read(text, age_at="event")["age"]) == [20, 21, 22]


def test_exposure_beside_rates_gives_events_and_events_beside_rates_exposure(read):
    counts = read("age,asfr,exposure / 20,0.1,50 / 21,0.2,200 / 22,0.1,0")
    assert counts[["events", "exposure"]].to_numpy().tolist() == [[5, 50], [40, 200]]
    counts = read("age,births,rate per 1000 / 20,5,100 / 21,40,200")
    assert counts[["events", "exposure"]].to_numpy().tolist() == [[5, 50], [40, 200]]


def test_one_sex_in_the_events_and_not_in_the_exposure(read):
    deaths, people = "sex,age,deaths / F,60,1 / F,61,2 / M,60,3 / M,61,4", "age,exposure / 60,100 / 61,100"
    with pytest.raises(jd.InputError, match="does not tell the sexes apart"):
        read(deaths, people, select={"sex": "F"})
    assert list(read(deaths, people, sum_over="sex")["events"]) == [4, 6]


@pytest.mark.parametrize(("last", "is_open"), [("80-84", False), ("80+", True)])
def test_the_last_label_says_whether_the_group_is_open(read, last, is_open):
    counts = read(f"age,deaths,exposure / 70-74,1,50 / 75-79,2,40 / {last},3,30")
    assert list(counts["age_open"]) == [False, False, is_open]


def test_deaths_by_age_at_the_years_end_keep_age_0(read):
    deaths = "year,age,deaths / 2021,0,3 / 2021,1,2 / 2021,2,1"
    stock = "year,age,population / " + " / ".join(f"{year},{age},100" for year in (2021, 2022) for age in range(3))
    counts = read(deaths, stock, stock="start", age_at="year-end")
    expected = [[0, 0.5, 3, 50], [0.5, 1, 2, 100], [1.5, 1, 1, 100]]
    assert counts[["age", "age_width", "events", "exposure"]].to_numpy().tolist() == expected


@pytest.mark.slow
def test_results_that_no_population_has():
    with pytest.warns(jd.Remark, match="total fertility is about 15.*per 100"):
        jd.fertility_table(pd.DataFrame({"age": range(15, 50, 5), "age_width": 5, "rate": 10 * RATES}))
    with pytest.warns(jd.Remark, match="hardly any population has.*in thousands"):
        jd.life_table(stationary().eval("events = 100 * events"))


def test_chances_of_a_low_mortality_draw_a_remark():
    chances = CHANCES[:-2] * 0.16 / CHANCES[15:18].mean()
    with pytest.warns(jd.Remark, match="so few infants die"):
        jd.read_counts(pd.DataFrame({"age": LABELS[:-2], "value": [0.003, *chances[1:]]}))


def test_a_plain_sum_of_high_rates_is_no_total_fertility():
    table = pd.DataFrame({"age": [*FERTILE, "total"], "asfr": [*3.5 * RATES, 3.5 * RATES.sum()]})
    np.testing.assert_allclose(jd.read_counts(table)["rate"], 3.5 * RATES)


def test_other_totals_tell_contributions_too():
    across = pd.DataFrame([[2020, 1.5, *5 * RATES], [2021, 1.5, *5 * RATES]], columns=["year", "TFR", *FERTILE])
    np.testing.assert_allclose(jd.read_counts(across)["rate"], np.tile(RATES, 2))
    down = pd.DataFrame({"age": ["15-49", *FERTILE], "value": [1.5, *5 * RATES]})
    np.testing.assert_allclose(jd.read_counts(down)["rate"], RATES)


def test_a_whole_life_table_one_indicator_below_another():
    indicators = {"Dödsrisker (promille)": 1000 * CHANCES, "Kvar, av 100 000": 1e5 * alive(AGES), "År": 90 - 0.9 * AGES}
    table = pd.concat(pd.DataFrame({"what": k, "age": LABELS, "value": v})[:-1] for k, v in indicators.items())
    with pytest.raises(jd.InputError, match="several indicators"):
        jd.read_counts(table)
    np.testing.assert_allclose(jd.read_counts(table, select={"what": "Dödsrisker (promille)"})["qx"], CHANCES[:-1])
    cut_at_its_comma = jd.read_counts(table, select={"what": ["Kvar", "av 100 000"]})
    np.testing.assert_allclose(cut_at_its_comma["lx"], 1e5 * alive(AGES[:-1]))


def test_one_sex_in_the_events_and_both_in_the_exposure(read):
    deaths = "køn,age,deaths / Kvinder,60,1 / Mænd,60,3"
    people = "Sex,age,exposure / Total,60,100 / Females,60,40 / Males,60,60"
    for options in ({"select": {"køn": "Kvinder", "Sex": "Total"}}, {"select": {"køn": "Kvinder"}, "sum_over": "Sex"}):
        with pytest.raises(jd.InputError, match="taken for both sexes"):
            read(deaths, people, **options)
    assert list(read(deaths, people, select={"køn": "Kvinder", "Sex": "Females"})["exposure"]) == [40]


def test_a_population_beside_rates_weighs_them(read):
    assert list(read("age,rate,population / 20,0.1,50 / 21,0.2,200")["events"]) == [5, 40]


def test_eurostats_label_for_ages_reached(read):
    counts = read("age,agedef,rate / 20,Age reached during the year,0.1 / 21,Age reached during the year,0.2")
    assert list(counts["age"]) == [19.5, 20.5]
