"""Both sexes together, named standard populations, and small areas."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import jaxdemog as jd
from tests.cli.test_commands import run, table
from tests.jobs.life_tables.gompertz import ABRIDGED, SINGLE, as_rates, stationary, with_causes


def kannisto(counts):
    old = counts.query("age >= 80")

    def loss(point):
        rates = special.expit(point[0] + point[1] * (old["age"] - 79.5))
        return np.sum(rates * old["exposure"] - old["events"] * np.log(rates))

    level, slope = optimize.minimize(loss, [-2.5, 0.1], method="Nelder-Mead", options={"xatol": 1e-9}).x
    return special.expit(level + slope * (SINGLE - 79.5))


@pytest.mark.slow
@pytest.mark.remarks("*")
def test_the_hmds_table_for_both_sexes_against_its_protocol(data):
    files = data / "hmd/NOR.Deaths_1x1.txt", data / "hmd/NOR.Exposures_1x1.txt"
    counts = jd.read_counts(*files, events=["Female", "Male", "Total"], select={"Year": [1900, 2015]})
    tables = jd.life_table(counts, "Year", method="hmd").query("sex == 'Total'").drop(columns="sex")
    for year, found in tables.groupby("Year"):
        women, men = (
            counts[(counts["Year"] == year) & (counts["sex"] == sex)].set_index("age", drop=False)
            for sex in ("Female", "Male")
        )
        start = min(95, *(rows.query("age >= 80 and events <= 100").index[0] for rows in (women, men)))
        people = (women["exposure"] + men["exposure"]).dropna()
        old, logits = people.loc[80:], np.log(women["exposure"] / men["exposure"]).dropna().loc[80:]
        share = special.expit(np.polyval(np.polyfit(old.index, logits, 2, w=np.sqrt(old)), SINGLE))
        observed = ((women["events"] + men["events"]) / people).reindex(SINGLE)
        rates = np.where(
            start > SINGLE,
            observed,
            share * kannisto(women.reset_index(drop=True)) + (1 - share) * kannisto(men.reset_index(drop=True)),
        )
        np.testing.assert_allclose(found["mx"], rates, rtol=2e-3)
    added = jd.life_table(counts.query("sex != 'Total'"), "Year", method="hmd", sex="both")
    pd.testing.assert_frame_equal(added, tables.reset_index(drop=True))
    printed = table("life-table", *files, "--by", "Year", "--select", "Year=1900,2015", "--method", "hmd")
    np.testing.assert_allclose(printed["ex"], added["ex"], rtol=1e-6)
    with pytest.warns(jd.Remark, match="or only their total"):
        jd.life_table(counts.query("sex == 'Total'"), "Year", method="hmd")


def test_both_sexes_are_added_up():
    women, men = stationary(mode=86), stationary(mode=80)
    both = jd.life_table(pd.concat([women.assign(sex="F"), men.assign(sex="M")]), sex="both")
    total = women.assign(events=women["events"] + men["events"], exposure=women["exposure"] + men["exposure"])
    pd.testing.assert_frame_equal(both.drop(columns="ax"), jd.life_table(total).drop(columns="ax"), rtol=1e-5)
    men_among_infants = men["events"][0] / total["events"][0]
    assert both["ax"][1] == pytest.approx(1.522 + men_among_infants * (1.651 - 1.522), abs=1e-3)
    with pytest.warns(jd.Remark, match="status"):
        gap = jd.life_table(
            pd.concat([women.assign(sex="F"), men.query("not 60 <= age < 75").assign(sex="M")]), sex="both"
        )
    assert np.isnan(gap["ex"][0])
    with pytest.raises(jd.InputError, match="adds up the deaths and exposure of the two sexes"):
        jd.life_table(pd.concat([women.assign(sex="F", area=1), men.assign(sex="M", area=2)]), "area", sex="both")


@pytest.mark.parametrize(
    ("name", "young", "old"), [("esp2013", 0.16, 0.195), ("who2000", 0.2615, 0.0823), ("us2000", 0.2147, 0.126386)]
)
def test_the_published_shares_under_15_and_from_65(name, young, old):
    for ages in (SINGLE, ABRIDGED[:-4]):
        counts = stationary(ages)
        marks = {"young": counts["age"] < 15, "old": counts["age"] >= 65}
        counts = pd.concat(counts.assign(who=who, events=counts["exposure"] * marked) for who, marked in marks.items())
        np.testing.assert_allclose(jd.rates(counts, standardise=name)["rate"], [old, young], atol=1e-4)
    with pytest.raises(jd.InputError, match="one of total, esp2013"):
        jd.rates(counts, standardise="segi")


@pytest.mark.remarks("no-errors", "ages-merged")
def test_a_named_standard_for_rates_alone():
    counts = stationary(SINGLE)
    rates = [jd.rates(table, standardise="us2000")["rate"][0] for table in (counts, as_rates(counts))]
    assert rates[1] == pytest.approx(rates[0], rel=1e-3)
    usual = stationary(SINGLE, mode=87).eval("events = events / 100")
    rates = [jd.rates(table, standardise="us2000")["rate"][0] for table in (usual, as_rates(usual))]
    assert rates[1] == pytest.approx(rates[0], rel=0.02)


@pytest.mark.remarks("missing-cells", "outside-edges", "standard-cut")
def test_all_populations_get_the_same_ages_of_a_standard():
    counts = stationary().replace(np.inf, 5)
    areas = pd.concat([counts.assign(area="all"), counts.query("age >= 15").assign(area="adults")])
    assert list(jd.rates(areas, standardise="esp2013")["rate"].isna()) == [True, False]
    young = jd.rates(counts.query("age < 75").assign(age_open=False), standardise="esp2013")["rate"]
    np.testing.assert_allclose(jd.rates(counts, edges={"age": ABRIDGED[:17]}, standardise="esp2013")["rate"], young)


@pytest.mark.slow
@pytest.mark.remarks("pool-by-size")
def test_a_pool_draws_each_area_toward_those_like_it():
    rng, rows = np.random.default_rng(0), stationary(ABRIDGED[:-3], births=1)
    areas = pd.DataFrame({"area": range(200), "poor": rng.uniform(size=200)}).eval("births = 1500 / 30**poor")
    rows = (
        areas.merge(rows, how="cross").eval("exposure = exposure * births").eval("events = events * births * 1.5**poor")
    )
    truth = jd.life_table(rows.eval("events = 1e6 * events").eval("exposure = 1e6 * exposure"), "area").query(
        "age == 0"
    )
    rows["events"], truth, poorest = (
        rng.poisson(rows["events"]),
        truth["ex"].to_numpy(),
        areas["poor"].to_numpy() > 0.75,
    )
    for options, holds in [({"pool": True}, False), ({"pool_on": "poor"}, True), ({"pool_on": "size"}, True)]:
        e0 = jd.life_table(rows, "area", **options).query("age == 0")
        covered = ((e0["ex_lower"] < truth) & (truth < e0["ex_upper"]))[poorest].mean()
        assert (abs(np.mean((e0["ex"] - truth)[poorest])) < 0.3 and covered > 0.88) == holds
    with pytest.raises(jd.InputError, match="same in all the rows of one population"):
        jd.life_table(rows, "area", pool_on="age")
    with pytest.raises(jd.InputError, match="follows from others"):
        jd.life_table(rows.eval("rich = 1 - poor"), "area", pool_on=["poor", "rich"])


@pytest.mark.slow
@pytest.mark.remarks("*")
def test_shapes_from_other_countries_beat_topals(data):
    """Its published errors at this size are 0.237 in the log rates and 1.04 in e0."""
    true = pd.read_csv(data / "regions/small_area_truths.csv.gz").eval("rate = exp(log_rate)").assign(age_width=1)
    held = true["schedule"].str[:3].isin(true["schedule"].str[:3].unique()[::3])
    areas = pd.DataFrame({"draw": range(10)}).merge(true[held], how="cross").sort_values(["schedule", "draw", "age"])
    areas["exposure"] *= 1e4 / areas.groupby(["schedule", "draw"])["exposure"].transform("sum")
    areas["events"] = np.random.default_rng(0).poisson(areas["exposure"] * areas["rate"])
    options, standard = {"by": ["schedule", "draw"], "sex": "both", "open_ended": False}, true[~held]
    found = jd.life_table(
        areas.drop(columns="rate"), standard=standard[["schedule", "age", "age_width", "rate"]], **options
    )
    suppressed = areas[:100].drop(columns="rate").eval("events = 0").eval("exposure = 2 * exposure")
    schedules = standard[["schedule", "age", "age_width", "rate"]]
    assert set(jd.life_table(suppressed, standard=schedules, **options)["status"]) == {"impossible"}
    exact = jd.life_table(areas.drop(columns=["events", "exposure"]), **options)
    assert abs(np.log(found["mx"] / exact["mx"])).mean() < 0.18
    found, exact = found.query("age == 0"), exact.query("age == 0")["ex"]
    assert abs(found["ex"] - exact).mean() < 1.0
    assert exact.between(found["ex_lower"], found["ex_upper"]).mean() > 0.92


@pytest.mark.slow
@pytest.mark.remarks("no-errors")
def test_the_commands(tmp_path):
    def written(name, counts):
        counts = counts.rename(columns={"events": "deaths"}).drop(columns="age_width")
        counts.assign(age=counts["age"].astype(int).astype(str).replace("105", "105+")).to_csv(
            tmp_path / name, index=False
        )
        return tmp_path / name

    first, second = (with_causes(stationary(mode=mode)).assign(ill=0.25, surveyed=100) for mode in (80, 84))
    files = written("first.csv", first), written("second.csv", second)
    printed = table("life-table", files[0], "--without", "heart,cancer", "--prevalence", "ill", "--until", "65")
    expected = jd.life_table(first, without=["heart", "cancer"], prevalence="ill", until=65)
    np.testing.assert_allclose(printed.filter(like="_ex"), expected.filter(like="_ex"), rtol=1e-6)
    printed = table("decompose", "ex", *files, "--age-groups", "0,65", "--plot", tmp_path / "gap.png")
    np.testing.assert_allclose(printed["contribution"], jd.decompose("ex", first, second, ages=[0, 65])["contribution"])
    assert (tmp_path / "gap.png").stat().st_size > 10_000
    printed = table("rates", files[0], "--standardise", "esp2013", "--by", "cause")
    np.testing.assert_allclose(printed["rate"], jd.rates(first, "cause", standardise="esp2013")["rate"])
    assert "no cause 'flu'" in run("life-table", files[0], "--without", "flu").stderr
    chances = written("chances.csv", jd.life_table(stationary())[["age", "age_width", "qx", "lx", "ex"]])
    np.testing.assert_allclose(table("life-table", chances)["ex"], jd.life_table(stationary())["ex"], rtol=1e-6)
