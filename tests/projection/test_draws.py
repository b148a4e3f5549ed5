"""Projections with limits, against a plain loop over a forecast's draws and against what happened."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdemog as jd
from tests.cli.test_commands import run
from tests.cli.test_commands import table as command
from tests.jobs import made as counted
from tests.jobs.made import AGES
from tests.plots.drawn import find, legend
from tests.projection import made
from tests.projection.made import MIGRANTS, PEOPLE, SEXES, by_loop, by_sex, old_age_ratio

pytestmark = [pytest.mark.slow, pytest.mark.remarks("no-migration", "not-forecast", "migrants-sex", "rates-go-on")]

YEARS, DRAWS = 20, 400
ENDS = ["", "_lower", "_upper"]
BIRTHS = counted.births()
DEATHS = pd.concat(
    counted.deaths(starts=AGES, level=level, sex=sex) for sex, level in zip(SEXES, (1, 1.5), strict=True)
)
ARRIVALS = pd.DataFrame({"year": range(1990, 2020), "count": 6000 + 3000 * np.sin(np.arange(30) / 2)})


def project(people=None, births=BIRTHS, deaths=DEATHS, by=None, **options):
    people = by_sex(PEOPLE, year=2020) if people is None else people
    return jd.projection_table(
        people, births, deaths, by, **{"years": YEARS, "draws": DRAWS, "forecast": True} | options
    )


def last(table, name):
    return table[[name + end for end in ENDS]].dropna().iloc[-1].to_numpy()


def quantiles(values):
    return np.quantile(values, [0.5, 0.025, 0.975])


@pytest.fixture(scope="module")
def forecasts():
    return jd.forecast(BIRTHS, 2040, draws=DRAWS), jd.forecast(DEATHS, 2040, draws=DRAWS)


@pytest.fixture(scope="module")
def by_draw(forecasts):
    """The people of the last year, and its births, in each of the forecasts' draws."""
    years = 2020.5 + np.arange(YEARS)[:, None]
    births, forces = (np.asarray(forecast.model(AGES + 0.5, year=years)) for forecast in forecasts)
    runs = [
        by_loop(YEARS, births=births[i].__getitem__, forces=forces[:, i].swapaxes(0, 1).__getitem__)
        for i in range(DRAWS)
    ]
    return np.array([run[0][-1] for run in runs]), np.array([run[1][-1] for run in runs])


def test_the_draws_of_a_forecast_are_projected_one_by_one(forecasts, by_draw):
    table, by_age = (project(None, *forecasts, forecast=False, by_age=by_age) for by_age in (False, True))
    people, births = by_draw
    for name, values in {
        "population": people.sum((1, 2)),
        "old_age_ratio": old_age_ratio(people),
        "births": births,
    }.items():
        assert_allclose(last(table, name), quantiles(values), rtol=1e-4, err_msg=name)
    assert_allclose(last(by_age.query("sex == 'male' and age == 85"), "count"), quantiles(people[:, 1, 85]), rtol=1e-4)
    assert_allclose(table.loc[0, ["population_lower", "population_upper"]].astype(float), PEOPLE.sum(), rtol=1e-12)
    with pytest.raises(jd.InputError, match="later `until`"):
        project(None, *forecasts, years=30)


@pytest.mark.parametrize("given", ["counts", "limits"])
def test_counts_and_tables_of_limits_give_the_limits_of_a_forecast(by_draw, given):
    tables = BIRTHS, DEATHS
    if given == "limits":
        tables = [jd.forecast_table(counts, horizon=YEARS, by_age=True, level=0.8) for counts in tables]
    table = project(None, *tables)
    for name, values in {"population": by_draw[0].sum((1, 2)), "old_age_ratio": old_age_ratio(by_draw[0])}.items():
        ours, theirs = last(table, name), quantiles(values)
        assert_allclose(ours, theirs, atol=0.12 * np.ptp(theirs), err_msg=name)  # the draws are others


def test_nothing_after_the_base_is_used_and_a_longer_projection_begins_alike():
    people, options = by_sex(PEOPLE, year=2010), {"migration": ARRIVALS}
    with pytest.warns(jd.Remark, match="later ones are left out"):
        whole = project(people, **options)
    births, deaths, arrivals = (table.query("year < 2010") for table in (BIRTHS, DEATHS, ARRIVALS))
    pd.testing.assert_frame_equal(whole, project(people, births, deaths, migration=arrivals))
    assert_allclose(
        project(people, births, deaths, migration=arrivals, years=5)["population_upper"],
        whole["population_upper"][:6],
        1e-6,
    )


def test_migration_reverts_and_its_doubt_is_in_the_limits():
    boom = ARRIVALS.assign(count=np.where(ARRIVALS["year"] > 2016, 30_000, 5000))
    table, closed = project(migration=boom), project()
    assert 15_000 < table["net_migrants"][0] < 30_000
    assert np.all(np.diff(table["net_migrants"][:-1:3]) < 0)
    assert 0 < table["net_migrants"][YEARS - 1] < 9000
    assert np.ptp(last(table, "population")) > 2 * np.ptp(last(closed, "population"))
    assert project(migration=boom, leave_out=[2017, 2018, 2019])["net_migrants"][0] < 5000


def test_a_flight_never_leaves_fewer_than_nobody():
    table = project(migration=ARRIVALS.assign(count=-0.2 * PEOPLE.sum()), by_age=True)
    assert table["count_lower"].min() >= 0
    assert set(table["status"]) == {"converged"}


def test_residual_migration_keeps_its_pattern():
    past = by_loop(10, migrants=MIGRANTS)[0]
    people = pd.concat(by_sex(counts, year=2010 + i) for i, counts in enumerate(past))
    table = project(people, made.fertility(), made.mortality(), migration="residual", derivatives_of="population")
    first = table.query("assumption == 'migration' and year == 2020")["value"].to_numpy().reshape(2, -1)
    assert abs(first - MIGRANTS).max() < 0.2 * MIGRANTS.max()


def test_shares_of_variance_are_those_of_the_derivatives(forecasts):
    """To first order a result's variance is that of its derivatives times the draws."""
    table = project(None, *forecasts, forecast=False, variance_of="old_age_ratio")
    slopes = project(None, *forecasts, forecast=False, derivatives_of="old_age_ratio").set_index("assumption")
    births, forces = (np.asarray(one.model(AGES + 0.5, year=2020.5 + np.arange(YEARS)[:, None])) for one in forecasts)
    of_births = births[..., :61].reshape(DRAWS, -1) @ slopes.loc["fertility", "derivative"]
    of_deaths = forces.transpose(1, 2, 0, 3).reshape(DRAWS, -1) @ slopes.loc["mortality", "derivative"]
    shares = table.filter(like="variance_")
    assert_allclose(
        shares.iloc[-1],
        np.array([of_births.var(), of_deaths.var(), 0]) / (of_births.var() + of_deaths.var()),
        rtol=0.15,
    )
    assert_allclose(shares.iloc[10], [0, 1, 0], atol=1e-6)


def test_what_a_scenario_sets_is_known():
    table = project(migration=ARRIVALS, scenario={"tfr": 2.0, "net_migrants": 100}, variance_of="population")
    assert_allclose(table.filter(like="variance_").iloc[-1], [0, 1, 0], atol=1e-6)
    assert_allclose(last(table, "net_migrants"), 100, rtol=1e-3)


def several(make, areas="abcd"):
    return pd.concat(make(seed).assign(area=area) for seed, area in enumerate(areas))


def test_a_total_comes_from_joint_draws():
    people, alike = several(lambda _: by_sex(PEOPLE, year=2020)), 1.8 * np.exp(0.1 * np.sin(np.arange(40) / 2))

    def ratio(births):
        table = project(people, births, made.mortality(), "area", pool=True, total=True).query("year == 2040")
        widths = (table["population_upper"] - table["population_lower"]).to_numpy()
        assert table["population"].iloc[-1] == pytest.approx(table["population"][:-1].sum(), rel=0.01)
        return widths[-1] / widths[:-1].sum()

    assert ratio(BIRTHS) == pytest.approx(1, abs=1e-3)  # one table serves all, and so do its draws
    assert ratio(several(lambda seed: counted.births(seed=seed, total=alike))) > 0.85
    unlike = 1.8 * np.exp(0.05 * np.random.default_rng(0).normal(size=(4, 40)))
    assert 0.45 < ratio(several(lambda seed: counted.births(seed=seed, total=unlike[seed]))) < 0.7
    with pytest.raises(jd.InputError, match="Give pool=True"):
        project(people, by="area", total=True)


@pytest.mark.parametrize("short", ["births", "deaths", "migration"])
def test_a_neighbour_that_fails_changes_nothing(short):
    tables = {"births": BIRTHS, "deaths": DEATHS, "migration": ARRIVALS}
    alone, few = project(**tables), tables[short].query("year > 2017")
    tables[short] = pd.concat([tables[short].assign(area="a"), few.assign(area="b", year=few["year"] + 1)])
    with warnings.catch_warnings(action="ignore"):
        table = project(several(lambda _: by_sex(PEOPLE, year=2020), "ab"), by="area", **tables)
    assert_allclose(last(table.query("area == 'a'"), "population"), last(alone, "population"), rtol=1e-6)
    assert set(table.query("area == 'b'")["status"]) == {"no_data"}
    assert table.query("area == 'b' and year > 2020").filter(like="population").isna().all(axis=None)


@pytest.mark.remarks("later-years")
def test_a_neighbour_with_an_earlier_base_changes_nothing():
    table = project(several(lambda place: by_sex(PEOPLE, year=2020 - 15 * place), "ab"), by="area")
    assert_allclose(last(table.query("area == 'a'"), "population"), last(project(), "population"), rtol=1e-6)


@pytest.mark.remarks("too-few-years", "later-years")
def test_a_backtest_knows_nothing_later_and_a_total_needs_joint_draws(forecasts):
    people = pd.concat(by_sex(PEOPLE, year=year) for year in (2000, 2010))
    for births, message in (
        (forecasts[0], "forecasts of its own"),
        (BIRTHS.query("year > 1997"), "cannot be forecast"),
    ):
        with pytest.raises(jd.InputError, match=message):
            jd.backtest(people, [2000], fertility=births, mortality=DEATHS, horizon=YEARS, draws=DRAWS)
    apart = jd.forecast(several(lambda _: BIRTHS, "ab"), 2040, "area", draws=DRAWS)
    with pytest.raises(jd.InputError, match="joint draws"):
        project(several(lambda _: by_sex(PEOPLE, year=2020), "ab"), apart, by="area", pool=True, total=True)


def test_regions_with_limits_conserve_people():
    people = several(lambda _: by_sex(PEOPLE, year=2020), "ab")
    moves = pd.DataFrame({"origin": ["a"], "destination": "b", "rate": 0.02})
    table = project(people, by="area", moves=moves, pool=True, total=True)
    whole = last(project(pool=True), "population")
    assert_allclose(last(table, "population"), 2 * whole, rtol=1e-4)
    assert_allclose(last(table, "old_age_ratio"), last(project(pool=True), "old_age_ratio"), rtol=1e-4)
    assert_allclose(last(table, "median_age"), last(project(pool=True), "median_age"), atol=0.02)
    assert_allclose(last(table.query("area == 'a'"), "population"), np.exp(-0.4) * whole, rtol=1e-4)


def test_the_fan_and_the_pyramid_draw_the_limits():
    table, people = project(level=0.8), project(by_age=True)
    ax = jd.plots.fan(table, "old_age_ratio").axes[0]
    assert_allclose(find(ax, "value")[0].get_ydata(), table["old_age_ratio"])
    assert find(ax, "band")[0].get_paths()[0].vertices[:, 1].max() == table["old_age_ratio_upper"].max()
    assert "80% prediction interval" in legend(ax)
    (band,) = find(jd.plots.pyramid(people).axes[0], "male band")
    men = people.query("year == 2040 and sex == 'male'")
    assert_allclose([-band.get_data().baseline, -band.get_data().values], men[["count_lower", "count_upper"]].T)


@pytest.mark.remarks("*")
def test_the_record_in_the_hmd_and_the_hfd(data):
    deaths = jd.read_counts(data / "hmd/countries.csv.gz")
    births = jd.read_counts(data / "hfd/birthsRR.txt", data / "hfd/exposRR.txt").rename(columns={"Code": "country"})
    deaths = deaths.loc[deaths["country"].isin(births["country"])]
    before = deaths.groupby(["country", "sex", "age"], observed=True)["exposure"].shift()
    people = deaths[["country", "sex", "year", "age"]].assign(count=(deaths["exposure"] + before) / 2).dropna()
    options = {"fertility": births, "mortality": deaths, "migration": "residual", "horizon": YEARS, "draws": DRAWS}
    scores = jd.backtest(people, [1980, 1990, 2000], "country", **options).query("ahead in [10, 20]")
    means = (
        scores.assign(width=scores["width"] / scores["observed"])
        .groupby(["quantity", "ahead"])[["coverage", "width"]]
        .mean()
    )
    assert means.loc[["population", "old_age_ratio"], "coverage"].min() >= 0.85
    assert means.loc["population", "width"].max() < 0.4
    seen = people.query("country == 'NOR' and year in [1990, 2000, 2010]")["count"].sum() / 3
    assert scores.query("country == 'NOR' and quantity == 'population'")["observed"].iloc[0] == pytest.approx(seen)


def test_the_command_goes_from_the_uns_files_to_a_workbook(data, tmp_path):
    folder, book = data / "wpp2019", tmp_path / "out.xlsx"
    files = {"men": "popM", "fertility": "percentASFR", "tfr": "tfr", "mortality": "mxF", "male-mortality": "mxM"}
    arguments = ["project", folder / "popF.txt", "--scale", 1000, "--select", "name=Norway", "--years", YEARS]
    arguments += [part for flag, name in files.items() for part in (f"--{flag}", folder / f"{name}.txt")]
    totals = ["--migration", folder / "migration.txt", "--migration-scale", 200, "--sex-ratio", folder / "sexRatio.txt"]
    given = command(*arguments, *totals, "--scenario", "tfr=2020:1.5,2039:2")
    assert_allclose(given.loc[[0, 19], "tfr"], [1.5, 2])
    assert given["net_migrants"][0] == pytest.approx(
        200 * pd.read_csv(folder / "migration.txt", sep="\t").set_index("name").loc["Norway", "2020-2025"]
    )

    more = "--forecast", "--migration", "residual", "--draws", DRAWS, "-o", book, "--plot", tmp_path / "fan.png"
    result = run(*arguments, *more)
    assert result.exit_code == 0, result.stderr
    table, notes = pd.read_excel(book), pd.read_excel(book, "Notes", header=None, index_col=0)[1]
    theirs = sum(
        pd.read_csv(folder / f"pop{sex}projMed.txt", sep="\t").query("name == 'Norway'")["2040"].sum() for sex in "FM"
    )
    assert table["population_lower"].iloc[-1] < 1000 * theirs < table["population_upper"].iloc[-1]
    assert f"{DRAWS} trajectories" in notes["Limits"]
    assert notes["Version"].startswith("jaxdemog 0.")
    assert [f"note: {text}" for text in notes["Remark"]] == result.stderr.splitlines()
    assert "must be as in" in run(*arguments, "--scenario", "tfr=high").stderr
