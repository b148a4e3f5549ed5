"""Projections from tables that are taken as they are, against a plain loop, matrix exponentials and the UN's own."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import brentq

import jaxdemog as jd
from jaxdemog.forces import RogersCastro
from tests.helpers import central_difference
from tests.jobs.made import AGES, expectancy
from tests.projection import made
from tests.projection.made import FERTILITY, FORCES, MIGRANTS, PEOPLE, by_loop, by_sex, old_age_ratio

pytestmark = [pytest.mark.slow, pytest.mark.remarks("rates-go-on", "migrants-sex")]

YEARS, CLOSE = 20, 2e-4  # a life table's rules make a little more of the death rates than a level force does


def project(people=None, by=None, **options):
    base, fertility, mortality = made.tables()
    people = base if people is None else people
    return jd.projection_table(people, fertility, mortality, by, **{"years": YEARS} | options)


def counts(table, column="count"):
    return table[column].to_numpy().reshape(-1, 2, len(AGES))


@pytest.mark.main_job
def test_every_column_is_that_of_a_plain_loop():
    table = project(migration=by_sex(MIGRANTS))
    people, births, deaths = by_loop(YEARS, migrants=MIGRANTS)
    both = people.sum(1)
    stocks = {
        "population": both.sum(1),
        "men": people[:, 1].sum(1),
        "under_15": both[:, :15].sum(1) / both.sum(1),
        "old_age_ratio": old_age_ratio(people),
        "median_age": [np.interp(0.5, np.cumsum(year) / year.sum(), AGES + 1) for year in both],
    }
    flows = {"births": births, "deaths": deaths, "net_migrants": MIGRANTS.sum(), "tfr": 1.8}
    for name, values in stocks.items():
        assert_allclose(table[name], values, rtol=5 * CLOSE, err_msg=name)
    for name, values in (flows | {"e0_men": expectancy(FORCES[1])}).items():
        assert_allclose(table[name][:-1], values, rtol=10 * CLOSE, err_msg=name)
    assert list(table.columns[8:11]) == ["momentum", "status", "net_migrants"]


@given(st.integers(0, 1000), st.sampled_from([1, 30, 1000]))
@pytest.mark.remarks("statuses")
def test_people_are_conserved_and_no_more_leave_than_there_are(seed, size):
    migration = by_sex(size * np.random.default_rng(seed).normal(size=PEOPLE.shape))
    table, people = project(migration=migration), project(migration=migration, by_age=True)
    change = table["births"] - table["deaths"] + table["net_migrants"]
    assert_allclose(np.diff(table["population"]), change[:-1], atol=1e-6)
    assert people["count"].min() >= 0
    assert_allclose(people.groupby("year")["net_migrants"].sum()[:-1], table["net_migrants"][:-1], atol=1e-6)


def test_emigrants_who_are_not_there_are_a_status():
    with pytest.warns(jd.Remark, match="only those leave"):
        table = project(migration=by_sex(np.where(AGES == 30, -5e4, 0) * [[1], [1]]))
    assert list(table["status"][:2]) == ["converged", "impossible"]
    assert table["net_migrants"][0] == pytest.approx(-PEOPLE[:, 29:31].sum(), rel=0.01)


@pytest.mark.parametrize("law", [None, RogersCastro(0.0, 0.1, 0.05, 60.0, 0.2, 0.5, 0.0)])
def test_totals_are_spread_by_rates_of_moving(law):
    totals = pd.DataFrame({"year": [2020, 2030], "count": [3000.0, -2000.0]})
    table = project(migration=totals, migrant_ages=law, by_age=True)
    migrants, people = counts(table, "net_migrants")[:-1], counts(table)[:-1]
    assert_allclose(migrants.sum(2).T, [np.repeat([1500, -1000], 10)] * 2)
    weights = people * np.asarray((law or RogersCastro(0.02, 0.1, 0.06, 20.0, 0.1, 0.4, 0.003))(AGES + 0.5))
    assert_allclose(migrants / migrants.sum(2, keepdims=True), weights / weights.sum(2, keepdims=True), atol=1e-12)


@pytest.mark.parametrize(("gap", "width", "error"), [(1, 1, 0.01), (5, 1, 0.03), (5, 5, 0.15)])
def test_residual_migration_is_what_was_put_in(gap, width, error):
    truth = project(migration=by_sex(MIGRANTS), by_age=True).drop(columns=["age_width", "status", "net_migrants"])
    seen = truth.query("year % @gap == 0 and year <= 2030").assign(age=lambda rows: rows["age"] // width * width)
    seen = seen.groupby(["year", "sex", "age"], as_index=False).sum()
    table = project(seen, migration="residual", start=2020, by_age=True)
    found = counts(table, "net_migrants")[:-1]
    assert_allclose(found.sum((1, 2)), MIGRANTS.sum(), rtol=error / 5)
    assert abs(found - MIGRANTS).max() < error * MIGRANTS.max()
    assert table.query("year == 2030")["count"].sum() == pytest.approx(truth.query("year == 2030")["count"].sum(), 1e-4)


def test_a_population_with_one_year_has_no_residual_and_leaves_the_others_alone():
    sound = pd.concat(by_sex(people, year=2019 + i) for i, people in enumerate(by_loop(1, migrants=MIGRANTS)[0]))
    with pytest.warns(jd.Remark, match="past migration of 1 of 2|See the column"):
        table = project(
            pd.concat([sound.assign(area="a"), by_sex(PEOPLE, year=2020, area="b")]), "area", migration="residual"
        )
    assert table.groupby("area")["status"].last().tolist() == ["converged", "no_data"]
    assert_allclose(table["population"][: YEARS + 1], project(sound, migration="residual")["population"])


def test_the_sex_ratio_may_change():
    ratios = pd.DataFrame({"year": [2020, 2025], "sex_ratio": [1.2, 1.0]})
    expected = by_loop(YEARS, ratio=lambda year: 1.2 if year < 5 else 1.0)[0]
    assert_allclose(project(sex_ratio=ratios)["men"], expected[:, 1].sum(1), rtol=CLOSE)


def test_a_total_is_the_sum_whatever_the_age_groups():
    grouped = by_sex(PEOPLE, year=2020).assign(age=lambda rows: np.minimum(rows["age"] // 5 * 5, 85))
    people = pd.concat(
        [
            by_sex(2 * PEOPLE, year=2020, area=1),
            grouped.groupby(["year", "sex", "age"], as_index=False).sum().assign(area=2),
        ]
    )
    table, by_age = (project(people, "area", total=True, by_age=by_age) for by_age in (False, True))
    parts, total = table.query("area != 'Total'"), table.query("area == 'Total'").set_index("year")
    assert_allclose(total[["population", "deaths"]][:-1], parts.groupby("year")[["population", "deaths"]].sum()[:-1])
    by_age = by_age.assign(age=np.minimum(by_age["age"], 85)).pivot_table("count", ["year", "age"], "area", "sum")
    assert_allclose(by_age["Total"], by_age["1"] + by_age["2"])
    assert_allclose(total["old_age_ratio"], old_age_ratio(by_age["Total"].to_numpy().reshape(-1, 1, 86)))


def test_float32_agrees():
    single, double = (project(migration=by_sex(MIGRANTS), dtype=dtype) for dtype in ("float32", "float64"))
    assert_allclose(single.select_dtypes(float), double.select_dtypes(float), rtol=2e-4)


def test_a_scenario_holds_from_its_first_year_until_it_is_ended():
    scenario = {"tfr": {2025: 1.0, 2030: 2.0, 2031: None}, "e0_men": {2022: 60, 2023: 90}, "net_migrants": -500}
    table = project(scenario=scenario, migration=by_sex(MIGRANTS))
    tfr = np.r_[[1.8] * 5, np.linspace(1, 2, 6), [1.8] * 9]
    assert_allclose(table[["tfr", "net_migrants"]][:-1].T, [tfr, [-500] * YEARS])
    assert_allclose(table["e0_men"][1:5], [table["e0_men"][0], 60, 90, 90])
    expected = by_loop(YEARS, births=lambda year: FERTILITY * tfr[year] / 1.8)[1]
    by_area = pd.DataFrame({"area": "b", "year": range(2020, 2040), "tfr": tfr})
    people = pd.concat(by_sex(PEOPLE, year=2020, area=area) for area in "ab")
    births = project(people, "area", scenario=by_area)["births"].dropna()
    assert_allclose(births, np.r_[by_loop(YEARS)[1], expected], rtol=CLOSE)


def test_the_fertility_or_migration_that_meets_a_target():
    def miss(tfr):
        return old_age_ratio(by_loop(YEARS, births=FERTILITY * tfr / 1.8)[0][-1]) - aim

    aim = 0.97 * old_age_ratio(by_loop(YEARS)[0][-1])
    assert_allclose(project(target={"old_age_ratio": aim}, adjust="tfr")["tfr"][:-1], brentq(miss, 0, 9), rtol=0.01)
    for factor, sign in ((1.0, 1), (1.2, -1)):
        needed = project(target={"old_age_ratio": factor * aim})["net_migrants"][0]
        assert np.sign(needed) == sign
        assert project(migration=pd.DataFrame({"count": [needed]}))["old_age_ratio"].iloc[-1] == pytest.approx(
            factor * aim
        )
    with pytest.warns(jd.Remark, match="unreachable"):
        table = project(target={"old_age_ratio": 2 * aim}, adjust="tfr")
    assert set(table["status"]) == {"unreachable"}
    assert table["population"][1:].isna().all()


@pytest.mark.parametrize(
    ("result", "of_loop"),
    [
        ("old_age_ratio", lambda people, births, deaths: old_age_ratio(people[-1])),
        (lambda results: results["births"].sum() / results["count"][5, 1, 30], lambda p, b, d: b.sum() / p[5, 1, 30]),
    ],
    ids=["a column", "a function"],
)
def test_derivatives_are_the_loops_finite_differences(result, of_loop):
    table = project(migration=by_sex(MIGRANTS), derivatives_of=result).set_index(["assumption", "year", "sex", "age"])
    usual = {"people": PEOPLE, "births": FERTILITY, "forces": FORCES, "migrants": MIGRANTS}
    cases = [("population", "people", 0, 0, 20, 1.0), ("fertility", "births", 1, 0, 28, 1e-3)]
    cases += [("mortality", "forces", 2, 1, 27, 1e-5), ("migration", "migrants", 3, 0, 25, 1.0)]
    for assumption, name, year, sex, age, unit in cases:
        cell = np.zeros_like(PEOPLE)
        cell[sex, age] = unit
        cell = cell[0] if name == "births" else cell

        def changed(by, name=name, cell=cell, year=year):
            value = usual[name] + by * cell
            rates = value if name == "people" else lambda now: value if now == year else usual[name]
            return of_loop(*by_loop(YEARS, **usual | {name: rates}))

        row = table.loc[assumption, 2020 + year, made.SEXES[sex], age]
        slope = central_difference(changed, 0.0, 0.1) / unit
        assert row["derivative"] == pytest.approx(slope, rel=2e-3), assumption
        assert row["elasticity"] == pytest.approx(slope * np.sum(usual[name] * cell) / unit / changed(0), rel=2e-3)


def test_the_derivative_at_an_age_that_has_nobody():
    people = PEOPLE * (AGES != 30)
    table = project(by_sex(people, year=2020), derivatives_of="population")
    slope = by_loop(YEARS, people + (AGES == 30) * [[1], [0]])[0][-1].sum() - by_loop(YEARS, people)[0][-1].sum()
    assert table.query("assumption == 'population' and age == 30")["derivative"].iloc[0] == pytest.approx(slope, 1e-3)


def test_the_residual_uses_only_the_years_whose_rates_are_known_with_their_own_sex_ratios():
    past = by_loop(6, migrants=MIGRANTS, births=lambda year: FERTILITY * (1 + (year > 2)))[0]
    people = pd.concat(by_sex(counts, year=2014 + i) for i, counts in enumerate(past))
    births = pd.concat(made.fertility(year=year) for year in (2014, 2015, 2016))
    options = {"migration": "residual", "sex_ratio": pd.DataFrame({"year": [2000, 2020], "sex_ratio": [1.05, 1.3]})}
    table = jd.projection_table(people, births, made.mortality(), years=YEARS, by_age=True, **options)
    assert_allclose(counts(table, "net_migrants")[0], MIGRANTS, atol=1)
    with pytest.warns(jd.Remark, match="only those leave"):
        project(people, migration="residual", scenario={"net_migrants": -3e5})


AREAS = {"north": 1.0, "south": 0.3, "isles": 0.0}
RATES = np.array([[0, 0.05, 0.01], [0.3, 0, 0], [1.5, 0.2, 0]])


def areas(**options):
    people = pd.concat(by_sex(share * PEOPLE, year=2020, area=area) for area, share in AREAS.items())
    return project(people, "area", **options)


def moves(**columns):
    pairs = pd.MultiIndex.from_product([AREAS, AREAS], names=["origin", "destination"]).to_frame(index=False)
    return pairs.assign(**columns).query("origin != destination")


def test_regions_follow_a_matrix_exponential():
    table = areas(moves=moves(rate=RATES.ravel()), total=True)
    size = table.pivot(index="year", columns="area", values="population")
    generator, first = RATES - np.diag(RATES.sum(1)), np.array(list(AREAS.values())) / 1.3
    assert_allclose(
        size[list(AREAS)].div(size["Total"], axis=0), [first @ expm(t * generator) for t in range(YEARS + 1)]
    )
    assert_allclose(size["Total"], 1.3 * project()["population"])
    change = table["births"] - table["deaths"] + table["moves_in"] - table["moves_out"]
    assert_allclose(table.groupby("area")["population"].diff().dropna(), change.dropna(), atol=1e-6)
    lived = np.mean([first @ expm(t * generator) for t in np.linspace(0.005, 0.995, 100)], axis=0)
    out = table.query("year == 2020").set_index("area")["moves_out"][list(AREAS)]
    assert_allclose(out, size["Total"][:2].mean() * lived * RATES.sum(1), rtol=2e-3)


def test_moves_by_age_sex_and_year_and_as_counts():
    pair = pd.DataFrame({"origin": ["north"], "destination": "isles"})
    given = pd.concat(pair.assign(sex="male", age=age, year=year, rate=rate) for age, year, rate in
                      [("20-29", 2020, 0.1), ("30+", 2020, 0.0), ("20-29", 2021, 0.0), ("30+", 2021, 0.0)])  # fmt: skip
    isles = counts(areas(moves=given, by_age=True).query("area == 'isles'"))
    halves = 1 * ((AGES >= 20) & (AGES < 30)) + ((AGES >= 21) & (AGES < 31))
    assert_allclose(isles[1], -np.expm1(-0.05 * halves) * by_loop(1)[0][1] * [[0], [1]], rtol=CLOSE)
    assert isles[5].sum() < isles[1].sum()
    with pytest.warns(jd.Remark, match="ends at age 25"):
        bare = areas(moves=pd.concat(pair.assign(age=age, rate=0.01) for age in (18, 19, 24)))
    assert bare["moves_in"].iloc[0] == pytest.approx(0.01 * PEOPLE[:, [18, 19, 24]].sum(), rel=0.03)
    table = areas(moves=pair.assign(count=1000.0))
    assert table.query("area == 'isles'")["moves_in"].iloc[0] == pytest.approx(1000, rel=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moves": moves(rate=0.1).replace("isles", "abroad")}, "must be an area"),
        ({"moves": moves(rate=50.0)}, "not per 1,000"),
        ({"moves": moves(rate=-0.1)}, "at least 0"),
        ({"moves": moves(count=5.0)}, "nobody of that age"),
        ({"moves": pd.concat([moves(rate=0.1)] * 2)}, "same areas and ages"),
        ({"moves": moves(rate=0.1), "migration": "residual"}, "Leave one out"),
        ({"migration": "residual"}, "two or more years"),
        ({"scenario": {"e0": 80}}, "can set only tfr"),
        ({"scenario": {"tfr": 2100}}, "from 0 to 20"),
        ({"scenario": {"tfr": {2090: 2.0}}}, "no year of the projection"),
        ({"scenario": pd.DataFrame({"area": ["nort"], "tfr": 2.0})}, "No population has that label"),
        ({"target": {"old_age_ratio": 0.3}, "adjust": "e0"}, "`adjust` must be"),
        ({"target": {"old_age_ratio": 0.3}, "scenario": {"net_migrants": 0}}, "Leave it out of one"),
        ({"variance_of": "population"}, "Nothing is drawn"),
        ({"derivatives_of": lambda results: results["births"]}, "must give one number"),
        ({"migration": pd.DataFrame({"count": [5.0]}), "migrant_ages": 20}, "one force of age"),
        ({"leave_out": [2020]}, "Give forecast=True"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jd.InputError, match=message):
        areas(**options)


def test_the_uns_projection_of_2012(data):
    people, deaths = (pd.read_csv(data / f"wpp2012/{name}.csv.gz").query("code < 900") for name in ("population", "mx"))
    table = jd.projection_table(
        people.query("year == 2010")[["code", "sex", "year", "age"]].assign(count=people["population"]),
        people.dropna(subset="asfr")[["code", "year", "age"]].assign(age_width=5, rate=people["asfr"]),
        deaths.rename(columns={"mx": "rate"}).assign(age_width=deaths["age"].map({0: 1, 1: 4}).fillna(5)),
        "code",
        years=40,
        migration=people.dropna(subset="migration")[["code", "sex", "year", "age"]].assign(
            count=people["migration"] / 5
        ),
    )
    ours, theirs = (rows.query("year == 2050").groupby("code")["population"].sum() for rows in (table, people))
    assert len(ours) == 201
    assert np.median(abs(ours / theirs - 1)) < 0.003
