"""What each job on tables does with input that only it can meet. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import jaxdemog as jd
from tests.jobs.test_conformance import counts

pytestmark = [pytest.mark.slow, pytest.mark.remarks("rates-go-on")]

PEOPLE = pd.DataFrame({"sex": ["female", "male"]}).merge(pd.DataFrame({"age": np.arange(0.0, 95, 5)}), how="cross")
BIRTHS = counts("births").query("year == 2019").drop(columns=["area", "year"])
DEATHS = counts("deaths").query("year == 2019").drop(columns=["area", "year"])


def project(people=PEOPLE, births=BIRTHS, **options):
    deaths = pd.concat([DEATHS, DEATHS.assign(sex="male")])
    return jd.projection_table(people.assign(count=1e3), births, deaths, **{"years": 2} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sex_ratio": 105}, "boys born for each girl"),
        ({"years": 10**9, "migration": PEOPLE.assign(count=1.0)}, "limit of 1,500 years"),
        ({"start": "2019"}, "`start` must be a calendar year"),
        ({"births": pd.DataFrame({"quantity": "tfr", "year": [2020], "value": 1.5})}, "is a summary"),
        (
            {"people": pd.concat([PEOPLE.assign(area="a"), PEOPLE[:19].assign(area="b")]), "by": "area"},
            "no men in 1",
        ),
    ],
)
def test_a_projection_refuses_absurd_input(options, message):
    with pytest.raises(jd.InputError, match=message):
        project(**options)


def test_migrants_with_no_sex_are_shared():
    migrants = PEOPLE.assign(count=100.0 * (PEOPLE["age"] == 50))
    with pytest.warns(jd.Remark, match="half of the migrants"):
        shared = project(migration=migrants[:19].drop(columns="sex"))
    pd.testing.assert_frame_equal(shared, project(migration=migrants.assign(count=migrants["count"] / 2)))
    assert shared["men"][1] - project()["men"][1] == pytest.approx(50, abs=0.2)
    with pytest.warns(jd.Remark, match="no rows for the male sex"):
        assert project(migration=migrants[:19])["men"][1] == pytest.approx(project()["men"][1])


def test_a_population_that_would_go_negative_is_impossible_from_then_on():
    with pytest.warns(jd.Remark, match="more people are to leave some age"):
        table = project(migration=PEOPLE.assign(count=-5000.0 * (PEOPLE["age"] == 25)))
    assert list(table["status"]) == ["converged", "impossible", "impossible"]


@pytest.mark.parametrize(
    ("options", "message"), [({"sex": "femal"}, "`sex` must be"), ({"jump_off": "2015"}, "jump-off")]
)
def test_a_forecast_refuses_a_slip(options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.forecast_table(counts("deaths").drop(columns="sex"), **options)


def test_a_neighbour_does_not_turn_births_into_deaths():
    fathers = pd.DataFrame({"age": np.arange(15.0, 70, 5), "age_width": 5.0, "exposure": 1e4, "sex": "male"})
    fathers = fathers.assign(events=1e3 * np.exp(-(((fathers["age"] - 31) / 10) ** 2)))
    together = jd.split_ages(pd.concat([BIRTHS.drop(columns="age_open"), fathers]))
    np.testing.assert_allclose(together.query("sex == 'female'")["events"], jd.split_ages(BIRTHS)["events"])
    np.testing.assert_allclose(together.query("sex == 'male'")["exposure"], 2e3)  # deaths would thin it


def test_an_unfinished_cohort_is_extrapolated_with_a_remark(tmp_path):
    ages, path = np.arange(111), tmp_path / "cMx_1x1.txt"
    lines = ["Nowhere, Death rates (cohort 1x1), \tLast modified: 01 Jan 2020", "", "Year Age Female Male Total"]
    for year, last in ((1900, 110), (1950, 75)):
        rates = [f"{2e-5 * np.exp(0.1 * (age + 0.5)):.6f} " * 3 if age <= last else ". . ." for age in ages]
        lines += [f"{year} {age}{'+' * int(age == 110)} {rate}" for age, rate in zip(ages, rates, strict=True)]
    path.write_text("\n".join(lines))
    found = []
    for years in ([1950], [1900, 1950]):
        with pytest.warns(jd.Remark) as said:
            table = jd.life_table(jd.read_counts(path, events="Female", select={"Year": years}), "Year")
        assert "extrapolated" in [one.message.code for one in said]
        found.append(table.query("Year == 1950 and age == 65")["ex"].item())
    assert found[0] == pytest.approx(found[1])
    assert found[0] == pytest.approx(17.92, abs=0.15)  # the integral of Gompertz's survivors


def areas(sizes, levels):
    rng, rates = np.random.default_rng(0), (DEATHS["events"] / DEATHS["exposure"]).to_numpy()
    tables = [DEATHS.assign(area=i, exposure=DEATHS["exposure"] * size) for i, size in enumerate(sizes)]
    events = [1.0 * rng.poisson(table["exposure"] * rates * level) for table, level in zip(tables, levels, strict=True)]
    return pd.concat([table.assign(events=deaths) for table, deaths in zip(tables, events, strict=True)])


def test_a_count_that_the_pool_makes_absurd_takes_no_part():
    table = areas([0.005] * 24, np.exp(np.random.default_rng(1).normal(0, 0.1, 24)))
    with pytest.warns(jd.Remark, match="absurd beside those of the others"):
        pooled = jd.life_table(table.assign(events=table["events"] * (table["area"] > 0)), "area", pool=True)
    assert set(pooled.query("area == 0")["status"]) == {"impossible"}
    assert pooled.query("area == 0")["ex"].isna().all()
    others = jd.life_table(table.query("area > 0"), "area", pool=True)
    np.testing.assert_allclose(pooled.query("area > 0")["ex"], others["ex"], rtol=2e-3)


def test_a_pool_of_areas_that_differ_by_size_draws_a_remark():
    sizes = np.geomspace(0.002, 0.1, 24)
    with pytest.warns(jd.Remark, match="large populations differ from the small"):
        jd.life_table(areas(sizes, (sizes / 0.01) ** -0.15), "area", pool=True)


def test_the_limits_of_a_parity_table():
    """With one parity at one rate, the share childless is exp(-D/M t), and its error follows."""
    cells = pd.DataFrame({"parity": [0], "age": 20.0, "age_width": 10.0, "events": 50.0, "exposure": 500.0})
    row = jd.parity_table(cells, open_ended=False, level=0.9).iloc[0]
    share = np.exp(-1)
    reach = 1.644854 * 10 * np.sqrt(50) / 500 / (1 - share)
    assert [row["childless_lower"], row["childless_upper"]] == pytest.approx(expit(logit(share) + np.r_[-reach, reach]))
    assert row["tfr_lower"] < row["tfr"] < row["tfr_upper"]


@pytest.mark.remarks("extrapolated")
def test_draws_that_are_made_in_blocks_all_differ():
    fit = jd.fit(jd.forces.LeeCarter, counts("deaths"))
    index = jd.forecast(fit, 2021, draws=9000).model.k[:, -1]
    assert len(np.unique(index)) == 9000
    assert index.mean() == pytest.approx(jd.forecast(fit, 2021, draws=9000).central.k[-1], abs=index.std() / 20)


def test_age_groups_before_the_first_age_add_no_rows():
    table = jd.life_table(DEATHS.query("age >= 20"), age_groups="abridged")
    assert list(table["age"]) == list(range(20, 95, 5))
    assert table["dx"].sum() == pytest.approx(1e5)


def test_a_population_is_not_split_for_its_neighbours_sake():
    short = DEATHS.query("age < 90").assign(age_open=lambda table: table["age"] == 85, area="a")
    options = {"by": "area", "age_groups": [0, 20, 60, 87]}
    together = jd.life_table(pd.concat([short, DEATHS.assign(area="b")]), **options)
    np.testing.assert_allclose(together.query("area == 'a'")["ax"], jd.life_table(short, **options)["ax"], rtol=1e-9)


@pytest.mark.parametrize("year", [None, np.nan, "2015", 2015.7])
def test_a_backtest_refuses_what_is_no_year(year):
    with pytest.raises(jd.InputError, match=r"jump.off"):
        jd.backtest(counts("births"), [year])


def test_no_births_at_all_give_no_limits_to_trust():
    for job in (jd.complete_cohorts, lambda table: jd.forecast_table(table, horizon=2)):
        with pytest.warns(jd.Remark, match="boundary"):
            assert job(counts("births").assign(events=0.0))["status"].iloc[-1] == "boundary"


def test_the_program_for_many_life_tables_gives_those_of_few():
    many = DEATHS.merge(pd.DataFrame({"area": range(2**12)}), how="cross")
    deaths = np.random.default_rng(0).poisson(many["events"] / 400)
    many = many.assign(events=1.0 * deaths, exposure=many["exposure"] / 400)
    many.loc[many["area"] == 1, "events"] = 0.0
    with pytest.warns(jd.Remark, match="not_identified in 1 of"):
        found, expected = jd.life_table(many, "area").query("area < 3"), jd.life_table(many.query("area < 3"), "area")
    np.testing.assert_allclose(found[["ex", "ex_se"]], expected[["ex", "ex_se"]], rtol=1e-6)
    assert list(found["status"]) == list(expected["status"])
